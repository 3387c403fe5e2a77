"""One checked request to fit, and running it for one target."""

from gpx.kernels import tabular
from gpx.kernels.expression import Expression
from gpx.transforms import features
from gpx.transforms.steps import Logarithm, is_skewed, likeliest_shift
import contextlib
import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from gpx import methods
from gpx.checks import whole_number
from gpx.kernels import calls, parsing
from gpx.kernels.augmented import Augmented
from gpx.linalg import jitter
from gpx.methods import Method, Settings, running
from gpx.model import memory, options, remarks, starts
from gpx.model.fields import row_hashes
from gpx.model.model import Model
from gpx.runtime import devices as meshes
from gpx.runtime import machine, staging
from gpx.tables import encoding
from gpx.transforms.scaling import Scaling
from gpx.types import Kernel, Params


class Job(NamedTuple):
    method: Method
    settings: Settings
    seed: int
    params: Params | None
    dtype: str
    mesh: Mesh
    x: Float[np.ndarray, "n C"]
    first_steps: tuple[Any, ...]  # from x to what is standardised
    columns: encoding.Columns
    feature_names: tuple[str, ...] | None
    asked_m: int | None
    pad: bool  # if not, a method's own phases run at the exact sizes, as a sweep must time them


def prepare(
    x: Any,
    method: str | Method | None,
    m: int | None,
    seed: int,
    params: Params | None,
    dtype: Any,
    devices: Any,
    given: dict[str, Any],
    pad: bool,
) -> Job:
    machine.refuse_if_forked()
    staging.forget_users_programs()
    dtype = options.checked_dtype(dtype)
    seed, (x, columns, names) = whole_number("seed", seed, 0), encoding.learn(x)
    if not len(x):
        raise ValueError("x has no rows. Fitting needs at least one.")
    steps, table_steps = features.for_any_kernel(x, columns), features.for_table_kernel(x, columns)
    table = tabular.table(table_steps[1], len(table_steps[0][-1].order) - table_steps[1])
    implied = options.kernel_for(params, table, len(features.features_of(steps, columns)))
    has_kernel = given.get("kernel") is not None
    if method is None:
        is_foreign = params is not None and (has_kernel or implied is options.OPTIONS["kernel"])
        method = options.default_method(m, is_foreign, given)
    method = methods.resolve(method)
    if not has_kernel:
        given = given | {"kernel": table if method.chooses and params is None else implied}
    settings = options.settings_for(method, m, len(x), given)
    if isinstance(kernel := settings.kernel, tabular.Tabular):
        if (kernel.numbers, kernel.codes) != (table.numbers, table.codes):
            raise ValueError(f"The kernel {kernel.text()} is for a table of another width. Leave it out.")
        steps = table_steps[0]
    else:
        kernel = calls.bound(kernel, names, features.groups_of(steps, columns))
    settings = dataclasses.replace(settings, kernel=kernel)
    if params is not None:
        params = starts.checked(params, kernel, len(features.features_of(steps, columns)))
        settings = dataclasses.replace(settings, start="given")
    elif settings.fixed:
        raise ValueError("fixed=True needs the values to keep. Pass them as params.")
    mesh = meshes.mesh_of(devices, method.splits_cpu)
    if method.reads("budget_s") and jax.process_count() > 1:
        raise ValueError("auto follows one clock and cannot run on several hosts. Name a method.")
    mesh = mesh if method.spreads else meshes.first_of(mesh)
    memory.require_room(method, settings, len(x), dtype, mesh)
    return Job(method, settings, seed, params, dtype, mesh, x, steps, columns, names, m, pad)


def _logarithm(job: Job, y: Float[np.ndarray, " n"]) -> Logarithm | None:
    """With "auto", the default weighs members on logarithms against the others instead."""
    asked = job.settings.transform
    if asked == "log" and y.min() < 0:
        raise ValueError(
            f'transform="log" needs targets that are not negative, but row {y.argmin()} has '
            f'{y.min():.6g}. Use transform="auto", which shifts them first.'
        )
    if asked == "log" or (asked == "auto" and not job.method.chooses and is_skewed(y)):
        return Logarithm.of(y, 0.0 if y.min() > 0 else likeliest_shift(y))
    return None


def scaling_for(job: Job, y: Float[np.ndarray, " n"], y_std: np.ndarray | None) -> Scaling:
    kernel, screened = job.settings.kernel, job.settings.start == "screened"
    has_starts = isinstance(kernel, Expression) and any(term.starts for term in kernel.terms())
    return Scaling.of(
        job.x,
        y,
        y_std,
        job.first_steps,
        kernel,
        isotropic=starts.is_isotropic(job.params, kernel),
        trend=job.settings.trend == "linear",
        robust=screened or (job.method.chooses and job.params is None),
        logarithm=_logarithm(job, y),
        keep_constants=has_starts or (job.params is not None and not isinstance(kernel, tabular.Tabular)),
    )


def whole_kernel(settings: Settings, scaling: Scaling) -> Kernel:
    """The kernel as the phases get it. A user's is copied, so that later edits leave the model."""
    kernel, trend, known = settings.kernel, scaling.detrend.slopes is not None, scaling.known_noise
    if not parsing.is_data(kernel):
        with contextlib.suppress(Exception):  # a user's object can fail in any way
            kernel = copy.deepcopy(kernel)
    return Augmented(kernel, trend, known) if trend or known else kernel


def run(
    job: Job,
    y: Float[np.ndarray, " n"],
    y_std: Float[np.ndarray, " n"] | None = None,
    target_name: str | None = None,
) -> Model:
    method, settings, dtype, kernel = job.method, job.settings, job.dtype, job.settings.kernel
    if y_std is not None and not method.takes_y_std:
        raise ValueError(
            f"Method {method.name} does not take y_std. If its phases leave the covariance to "
            "gpx's functions and settings.kernel, give it takes_y_std=True."
        )
    scaling = scaling_for(job, y, y_std)
    start = jax.tree.map(
        lambda a: np.asarray(a, dtype), starts.standard(job.params, kernel, scaling)
    )
    rows = scaling.rows(job.x, y, y_std, dtype)
    data = scaling.for_phases(rows.x, rows.known), rows.y
    if job.pad or settings.start == "screened":
        method = methods.as_fit_runs_it(method, settings)
    inner = dataclasses.replace(settings, kernel=whole_kernel(settings, scaling))
    with jax.enable_x64(dtype == "float64"), meshes.using(job.mesh):
        fitted = running.fit(method, inner, job.seed, start, *data)
    if meshes.any_nan(fitted.posterior):
        raise jitter.failure()
    return Model(
        method=job.method,
        settings=settings,
        params=starts.reported(fitted.params, kernel, scaling),
        feature_names=job.feature_names,
        target_name=target_name,
        n_train=len(y),
        dtype=dtype,
        evaluations=fitted.evaluations,
        stop_reason=fitted.stop_reason,
        jitter=remarks.jitter_used(fitted.posterior),
        seconds=fitted.seconds,
        warnings=(
            *remarks.suspected_codes(job.x, y, job.columns, target_name),
            *remarks.on_size(job.asked_m, len(y)),
            *remarks.on_fit(job.method, settings, fitted, len(y), dtype, y_std is not None),
        ),
        _posterior=fitted.posterior,
        _scaling=scaling,
        _calibration=fitted.calibration,
        _devices=job.mesh,
        _columns=job.columns,
        optimiser=fitted.optimiser,
        _seen=row_hashes(job.x, y),
    )
