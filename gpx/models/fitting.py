"""gpx.fit: check the input, standardise it, run a method, and keep the result in user units."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gpx import machine, methods, progress
from gpx.core import jitter
from gpx.core.checks import whole_number
from gpx.core.types import Params
from gpx.data.tables import suspects
from gpx.kernels import calls, embedded
from gpx.kernels.augmented import Augmented
from gpx.methods import Method, Settings, calibration, interactive, running, space
from gpx.methods.automatic import phases
from gpx.models import arrays, encoding, frames, memory, starts
from gpx.models.model import Model
from gpx.models.scaling import Scaling
from gpx.runtime import devices as meshes

DTYPES = ("float64", "float32")
OPTIONS = {field.name: field.default for field in dataclasses.fields(Settings) if field.name != "m"}
_WIDEST_FULL_METRIC = 32
_CODE = "A code for a missing value?"
_ALL_NOISE = 0.9  # of the targets' variance
_NOT_CONVERGED = {
    "max_iterations": "Learning had not converged at max_iterations. Raise it to learn further.",
    "line_search_failed": "Learning had not converged when its line search failed.",
}


class RemarkWarning(UserWarning):
    """One of a model's warnings that is too important to wait until it is printed."""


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


def default_method(m: int | None, params: Params | None, options: dict[str, Any]) -> str:
    """`default`, unless the caller asked for something that only another method has."""
    if options.get("budget_s") is not None:
        return "auto"
    general = ("kernel", "trend", "start")
    particular = (v != OPTIONS.get(name) for name, v in options.items() if name not in general)
    return "hybrid" if m is not None or params is not None or any(particular) else "default"


def settings_for(
    method: Method, m: int | None, shape: tuple[int, ...], options: dict[str, Any]
) -> Settings:
    require_known(options)
    n, width = shape
    if options.get("kernel") is None:
        flexible = embedded.flexible if width <= _WIDEST_FULL_METRIC else embedded.flexible_ard
        options = options | {"kernel": flexible if method.chooses else OPTIONS["kernel"]}
    if method.reads("budget_s") and options.get("budget_s") is None:
        options = options | {"budget_s": phases.DEFAULT_BUDGET_S}
    settings = Settings(m=method.default_m if m is None else m, **options)
    for name in options:
        if not method.reads(name) and getattr(settings, name) != OPTIONS[name]:
            readers = ", ".join(each.name for each in methods.BY_NAME.values() if each.reads(name))
            raise ValueError(f"Method {method.name} has no option {name}. It applies to {readers}.")
    return running.clipped(settings, n) if method.sizes else dataclasses.replace(settings, m=n)


def _jitter_used(posterior: Any) -> float:
    parts = jax.tree.leaves(posterior, is_leaf=lambda node: hasattr(node, "jitter"))
    return max((float(part.jitter) for part in parts if hasattr(part, "jitter")), default=0.0)


def suspected_codes(
    x: np.ndarray, y: np.ndarray, columns: encoding.Columns, target: Any
) -> Iterator[str]:
    places = enumerate(zip(columns, encoding.groups(columns), strict=True))
    named = {
        f"input {column.label or i}": x[:, group.start]
        for i, (column, group) in places
        if column.kind == encoding.NUMBER
    }
    for name, values in (named | {f"the target {target or ''}".strip(): y}).items():
        for value, count in suspects.missing_codes(values):
            yield (
                f"{_CODE} {value:.10g} stands far from the other values of {name}, in {count:,} "
                f"row{'s' * (count > 1)}, and was learned as data. If it is a code, drop those "
                f"rows (in a command, --missing={value:.10g} --drop_missing)."
            )


def _explains_nothing(fitted: running.Fitted, y: np.ndarray) -> bool:
    noise = np.exp(2 * np.min(fitted.params.log_noise_std))
    return len(y) >= calibration.FEWEST_ROWS and noise > _ALL_NOISE


def _remarks(
    fitted: running.Fitted, jitter_used: float, dtype: str, noise_is_given: bool
) -> list[str]:
    remarks = [_NOT_CONVERGED[fitted.stop_reason]] if fitted.stop_reason in _NOT_CONVERGED else []
    if jitter_used > 1.5 * jitter.smallest(dtype):  # inducing methods always have the smallest
        remarks.append(
            f"Jitter of {jitter_used:.0e} times the prior variance was added to factorise the "
            "kernel matrix."
        )
    at_floor = np.any(fitted.params.log_noise_std <= space.log_noise_floor(dtype) + 1e-3)
    if at_floor and not noise_is_given:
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
    y_std: Any = None,
    **options: Any,
) -> Model:
    """Fits a Gaussian process to inputs x, of shape (n, D) or (n,), and targets y.

    Args:
      method: a name or a `gpx.methods.Method`. Without one it is "default", which chooses for
        you; "auto" if `budget_s` is given; and "hybrid" if m, params or a method's option is.
      m: the subset size, number of inducing points, cluster size or number of neighbours.
      seed: fixes every random choice.
      params: hyperparameters in the units of x and y, to start from or, with `fixed=True`, to keep.
      dtype: "float64", or "float32" for accelerators.
      devices: "all", a count or a list of JAX devices to spread the rows over. See
        docs/scaling.md.
      y_std: each row's known noise std, in y's units. Its variance adds to the learned one.
      **options: kernel, trend, start, max_iterations, fixed, calibrate, selection,
        optimise_inducing, clustering, hyperparameters, budget_s and max_test_s_per_point. See
        docs/methods.md.

    >>> import numpy as np, gpx
    >>> x = np.linspace(0, 6, 100)
    >>> model = gpx.fit(x, 1000 + 50 * np.sin(x), method="sod", m=32)
    >>> round(gpx.predict(model, [np.pi / 2]).mean[0])
    1050
    """
    method = default_method(m, params, options) if method is None else method
    options = {"start": "screened"} | options
    with progress.showing("gpx.fit"):
        model = fitted_model(
            x, y, method, m, seed, params, dtype, devices, y_std, options, pad=True
        )
    for remark in model.warnings:
        if remark.startswith((calibration.USELESS, _CODE, "m = ")):
            warnings.warn(remark, RemarkWarning, stacklevel=2)
    return model


def fitted_model(
    x: Any,
    y: Any,
    method: str | Method,
    m: int | None,
    seed: int,
    params: Params | None,
    dtype: Any,
    devices: Any,
    y_std: Any,
    options: dict[str, Any],
    pad: bool,
) -> Model:
    """Without `pad`, a method's own phases run at the exact sizes, as a sweep must time them."""
    method, dtype, seed = (
        methods.resolve(method),
        checked_dtype(dtype),
        whole_number("seed", seed, 0),
    )
    machine.refuse_if_forked()
    target_name = (frames.names_of(y) or [getattr(y, "name", None)])[0]
    x, columns, feature_names = encoding.learn(x)
    y = arrays.targets(y, len(x))
    n, width = x.shape
    y_std = arrays.known_stds(y_std, n)
    if n == 0:
        raise ValueError("x has no rows. Fitting needs at least one.")
    if params is not None and options.get("kernel") is None:
        options = options | {"kernel": OPTIONS["kernel"]}  # params have always been se_ard's
    settings = settings_for(method, m, x.shape, options)
    if params is not None:
        settings = dataclasses.replace(settings, start="given")
    kernel = calls.bound(settings.kernel, feature_names, encoding.groups(columns))
    settings = dataclasses.replace(settings, kernel=kernel)
    if y_std is not None and not method.takes_y_std:
        raise ValueError(
            f"Method {method.name} does not take y_std. If its phases leave the covariance to "
            "gpx's functions and settings.kernel, give it takes_y_std=True."
        )
    if settings.fixed and params is None:
        raise ValueError("fixed=True needs the values to keep. Pass them as params.")
    mesh = meshes.mesh_of(devices, method.splits_cpu)
    if method.reads("budget_s") and jax.process_count() > 1:
        raise ValueError("auto follows one clock and cannot run on several hosts. Name a method.")
    if not method.spreads:
        mesh = meshes.first_of(mesh)
    memory.require_room(method, settings, n, dtype, mesh)
    remarks = list(suspected_codes(x, y, columns, target_name))
    if m is not None and m > n:
        remarks.append(f"m = {m} is more than the {n} training rows, so m = {n} is used.")

    params = None if params is None else starts.checked(params, kernel, width)
    trend, screened = settings.trend == "linear", settings.start == "screened"
    robust = screened or (method.chooses and params is None)
    scaling = Scaling.of(x, y, y_std, kernel, starts.is_isotropic(params, kernel), trend, robust)
    start = jax.tree.map(lambda a: np.asarray(a, dtype), starts.standard(params, kernel, scaling))
    whole = Augmented(kernel, trend, y_std is not None) if trend or y_std is not None else kernel
    data = scaling.inputs(x, dtype, y_std), scaling.targets(x, y, dtype)
    with jax.enable_x64(dtype == "float64"), meshes.using(mesh):
        phased = interactive.adapted(method, settings) if pad or screened else method
        fitted = running.fit(
            phased, dataclasses.replace(settings, kernel=whole), seed, start, *data
        )
    if meshes.any_nan(fitted.posterior):
        raise jitter.failure()
    jitter_used = _jitter_used(fitted.posterior)
    noise_is_given = settings.fixed or y_std is not None or calls.holds_noise(kernel)
    if not (method.chooses or trend or settings.fixed) and _explains_nothing(fitted, data[1]):
        remarks.append(calibration.useless("the learned noise is as large as the targets' spread"))
    return Model(
        method=method,
        settings=settings,
        params=starts.reported(fitted.params, kernel, scaling),
        feature_names=feature_names,
        target_name=target_name if isinstance(target_name, str) else None,
        n_train=n,
        dtype=dtype,
        evaluations=fitted.evaluations,
        stop_reason=fitted.stop_reason,
        jitter=jitter_used,
        seconds=fitted.seconds,
        warnings=(*remarks, *_remarks(fitted, jitter_used, dtype, noise_is_given)),
        _posterior=fitted.posterior,
        _scaling=scaling,
        _calibration=fitted.calibration,
        _devices=mesh,
        _columns=columns,
    )
