"""gpx.fit: check the input, standardise it, run a method, and keep the result in user units."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from gpx import methods
from gpx.core import jitter
from gpx.core.types import Params
from gpx.methods import Method, Settings, learning, running
from gpx.methods.automatic import phases
from gpx.methods.record import whole_number
from gpx.models import arrays, memory
from gpx.models.model import Model
from gpx.models.scaling import Scaling
from gpx.runtime import devices as meshes

DTYPES = ("float64", "float32")
OPTIONS = {field.name: field.default for field in dataclasses.fields(Settings) if field.name != "m"}
_NOT_CONVERGED = {
    "max_iterations": "Learning had not converged at max_iterations. Raise it to learn further.",
    "line_search_failed": "Learning had not converged when its line search failed.",
}


def checked_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, but is {dtype!r}.")
    return name


def require_known(options: dict[str, Any]) -> None:
    if unknown := sorted(set(options) - set(OPTIONS)):
        raise ValueError(f"Unknown option {unknown[0]!r}. The options are {', '.join(OPTIONS)}.")


def settings_for(method: Method, m: int | None, n: int, options: dict[str, Any]) -> Settings:
    require_known(options)
    if method.reads("budget_s") and options.get("budget_s") is None:
        options = options | {"budget_s": phases.DEFAULT_BUDGET_S}
    settings = Settings(m=method.default_m if m is None else m, **options)
    for name in options:
        if not method.reads(name) and getattr(settings, name) != OPTIONS[name]:
            readers = ", ".join(each.name for each in methods.BY_NAME.values() if each.reads(name))
            raise ValueError(f"Method {method.name} has no option {name}. It applies to {readers}.")
    return running.clipped(settings, n) if method.sizes else dataclasses.replace(settings, m=n)


def _checked_start(params: Params, settings: Settings, width: int) -> Params:
    if not isinstance(params, Params):
        raise ValueError(f"params must be a gpx.Params, but is a {type(params).__name__}.")
    if not all(np.isfinite(field).all() for field in params):
        raise ValueError(
            "params has a non-finite value. Its fields are logarithms of positive numbers."
        )
    if np.ndim(params.log_signal_std) or np.ndim(params.log_noise_std):
        raise ValueError("params.log_signal_std and params.log_noise_std must be scalars.")
    if hasattr(settings.kernel, "check"):
        if np.shape(params.log_lengthscale) == (1,) and (
            width > 1 or getattr(settings.kernel, "isotropic", False)
        ):
            params = params._replace(log_lengthscale=np.ravel(params.log_lengthscale)[0])
        settings.kernel.check(params, width)
    return params


def _jitter_used(posterior: Any) -> float:
    parts = jax.tree.leaves(posterior, is_leaf=lambda node: hasattr(node, "jitter"))
    return max((float(part.jitter) for part in parts if hasattr(part, "jitter")), default=0.0)


def _remarks(fitted: running.Fitted, jitter_used: float, dtype: str) -> list[str]:
    remarks = [_NOT_CONVERGED[fitted.stop_reason]] if fitted.stop_reason in _NOT_CONVERGED else []
    if jitter_used > 1.5 * jitter.smallest(dtype):  # inducing methods always have the smallest
        remarks.append(
            f"Jitter of {jitter_used:.0e} times the prior variance was added to factorise the "
            "kernel matrix."
        )
    at_floor = np.any(fitted.params.log_noise_std <= learning.log_noise_floor(dtype) + 1e-3)
    if at_floor and fitted.stop_reason != "fixed":
        remarks.append(
            "The noise is at its floor. The targets may be noise-free, or rows may be repeated."
        )
    return remarks + list(getattr(fitted.posterior, "warnings", ()))


def fit(
    x: Any,
    y: Any,
    method: str | Method | None = None,
    m: int | None = None,
    seed: int = 0,
    *,
    params: Params | None = None,
    dtype: Any = "float64",
    devices: Any = None,
    **options: Any,
) -> Model:
    """Fits a Gaussian process to inputs x, of shape (n, D) or (n,), and targets y.

    Args:
      method: a name or a `gpx.methods.Method`. The default is "hybrid", or "auto" when `budget_s`
        is given.
      m: the subset size, number of inducing points, cluster size or number of neighbours.
      seed: fixes every random choice.
      params: hyperparameters in the units of x and y, to start from or, with `fixed=True`, to keep.
      dtype: "float64", or "float32" for accelerators.
      devices: "all", a count or a list of JAX devices to spread the rows over. See
        docs/scaling.md.
      **options: kernel, max_iterations, fixed, calibrate, selection, optimise_inducing,
        clustering, hyperparameters, budget_s and max_test_s_per_point. See docs/methods.md.

    >>> import numpy as np, gpx
    >>> x = np.linspace(0, 6, 100)
    >>> model = gpx.fit(x, 1000 + 50 * np.sin(x), method="sod", m=32)
    >>> round(gpx.predict(model, [np.pi / 2]).mean[0])
    1050
    """
    if method is None:
        method = "hybrid" if options.get("budget_s") is None else "auto"
    method, dtype, seed = (
        methods.resolve(method),
        checked_dtype(dtype),
        whole_number("seed", seed, 0),
    )
    feature_names = arrays.column_names(x)
    target_name = (arrays.column_names(y) or [getattr(y, "name", None)])[0]
    x = arrays.inputs(x)
    y = arrays.targets(y, len(x))
    n, width = x.shape
    if n == 0:
        raise ValueError("x has no rows. Fitting needs at least one.")
    settings = settings_for(method, m, n, options)
    if settings.fixed and params is None:
        raise ValueError("fixed=True needs the values to keep. Pass them as params.")
    mesh = meshes.mesh_of(devices, method.splits_cpu)
    memory.require_room(method, settings, n, dtype)
    if method.reads("budget_s") and jax.process_count() > 1:
        raise ValueError("auto follows one clock and cannot run on several hosts. Name a method.")
    if not method.spreads:
        mesh = None
    remarks = []
    if m is not None and m > n:
        remarks.append(f"m = {m} is more than the {n} training rows, so m = {n} is used.")
        warnings.warn(remarks[0], stacklevel=2)

    if params is None:
        start = learning.default_start(settings.kernel, width)
    else:
        start = _checked_start(params, settings, width)
    scaling = Scaling.of(x, y, isotropic=np.ndim(start.log_lengthscale) == 0)
    if params is not None:
        start = scaling.standard_params(start)
    start = jax.tree.map(lambda field: np.asarray(field, dtype), start)
    with jax.enable_x64(dtype == "float64"), meshes.using(mesh):
        fitted = running.fit(
            method, settings, seed, start, scaling.inputs(x, dtype), scaling.targets(y, dtype)
        )
    if fitted.stop_reason == "not_finite" or meshes.any_nan(fitted.posterior):
        raise ValueError(
            "The covariance matrix could not be factorised, even with jitter. Check that the "
            "kernel is positive definite and finite, with a finite gradient at distance zero, and "
            "that params is in the units of the data."
        )
    jitter_used = _jitter_used(fitted.posterior)
    return Model(
        method=method,
        settings=settings,
        params=scaling.user_params(fitted.params),
        feature_names=feature_names,
        target_name=target_name if isinstance(target_name, str) else None,
        n_train=n,
        dtype=dtype,
        evaluations=fitted.evaluations,
        stop_reason=fitted.stop_reason,
        jitter=jitter_used,
        seconds=fitted.seconds,
        warnings=(*remarks, *_remarks(fitted, jitter_used, dtype)),
        _posterior=fitted.posterior,
        _scaling=scaling,
        _calibration=fitted.calibration,
        _devices=mesh,
    )
