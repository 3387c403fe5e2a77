"""A checked request to fit, and the steps that run it for one target.

`prepare` turns the arguments of `gpx.fit` into a `Job`. `run` then standardises the data
(`scaling_for`), runs the method (`run_method`), and wraps the result (`build_model`).
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from gpx import methods, runtime
from gpx.checks import whole_number
from gpx.inference.rows import Rows
from gpx.kernels import ops, tabular
from gpx.kernels.expression import Expression
from gpx.learning import space
from gpx.learning.splits import Split
from gpx.linalg.jitter import factorisation_error
from gpx.methods import Method, Settings, running
from gpx.model import split_columns
from gpx.model.fitting import diagnostics, initial_params, layout, memory, observations, options
from gpx.model.model import Model
from gpx.model.state import TrainingData, row_hashes, whole_kernel
from gpx.runtime import devices as meshes
from gpx.runtime import machine
from gpx.tables import encoding
from gpx.tables.encoding import Encoded
from gpx.transforms import features
from gpx.transforms.scaling import Scaling
from gpx.transforms.steps import Logarithm, is_skewed, likeliest_shift
from gpx.types import Params


class Job(NamedTuple):
    """Everything that a fit needs but the targets, so that one job can serve several.

    Attributes:
      method: the method to run.
      settings: its options, with the kernel bound to the table's columns.
      seed: fixes every random choice.
      params: the caller's hyperparameters, in the user's units.
      dtype: the precision to compute in.
      mesh: the devices to run on.
      x: the encoded inputs.
      first_steps: the transforms from x to the columns that are then standardised.
      columns: how each of the user's columns was encoded.
      feature_names: their labels, if they had any.
      asked_m: m as the caller gave it, before it was cut down to the number of rows.
      pad: whether arrays may be padded to a few sizes, to save compiling. `gpx.sweep` says no,
        because it must time each phase at its exact size.
    """

    method: Method
    settings: Settings
    seed: int
    params: Params | None
    dtype: str
    mesh: Mesh
    x: Float[np.ndarray, "n C"]
    first_steps: tuple[Any, ...]
    columns: encoding.Columns
    feature_names: tuple[str, ...] | None
    asked_m: int | None
    pad: bool

    @property
    def exposure(self) -> int | None:
        """The position of the column of exposures, if there is one."""
        return observations.exposure_position(self.settings.exposure, self.columns)

    def with_settings(self, **changes: Any) -> "Job":
        """Returns the job with some of its settings replaced."""
        return self._replace(settings=dataclasses.replace(self.settings, **changes))

    def on_rows(self, rows: Int[np.ndarray, " r"]) -> "Job":
        """Returns the job for only these rows, with m no larger than their number."""
        m = min(self.settings.m, len(rows)) if self.method.takes_m else len(rows)
        return self._replace(x=self.x[rows]).with_settings(m=m)


class Resolved(NamedTuple):
    """A request with every default filled in. The fields are as in `Job`."""

    settings: Settings
    method: Method
    first_steps: tuple[Any, ...]


def resolve(
    table: Encoded,
    method: str | Method | None,
    m: int | None,
    params: Params | None,
    given: dict[str, Any],
) -> Resolved:
    """Decides the method, the kernel and the other settings, from the options that were `given`.

    The kernel decides how the table's columns are presented. The default's own kernel takes a
    categorical column as one whole number for each level, and every other needs it one-hot.
    """
    table = observations.without_exposure(table, given.get("exposure"))
    x, columns, names = table
    steps = features.for_any_kernel(x, columns)
    table_steps, table_kernel, _ = layout.for_default(table, params, given)
    width = len(features.features_of(steps, columns))
    kernel_of_params = options.kernel_for(params, table_kernel, width)
    has_kernel = given.get("kernel") is not None

    if method is None:
        is_other_kernel = has_kernel or kernel_of_params is options.OPTIONS["kernel"]
        method = options.implied_method(m, params is not None and is_other_kernel, given)
    method = methods.resolve(method)
    if not has_kernel:
        is_free = method.chooses_kernel and params is None
        given = given | {"kernel": table_kernel if is_free else kernel_of_params}
    settings = options.settings_for(method, m, len(x), given)

    kernel = settings.kernel
    if not isinstance(kernel, tabular.Tabular):
        if settings.place:
            raise ValueError(
                "place applies to the default's own kernel, and another is given. Leave one out. "
                "In a kernel of your own, se_iso.on([...]) gives two columns one lengthscale."
            )
        kernel = ops.bound(kernel, names, features.groups_of(steps, columns))
        return Resolved(dataclasses.replace(settings, kernel=kernel), method, steps)
    if kernel != table_kernel:
        raise ValueError(
            f"The kernel {kernel.text()} is for a table of other columns. Leave it out."
        )
    return Resolved(settings, method, table_steps)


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
    """Checks the arguments of `gpx.fit`, whose options are `given`, and encodes the inputs."""
    machine.refuse_if_forked()
    if pad:  # `gpx.sweep` does this only once, so that all its fits share compiled programs
        runtime.forget_users_programs()
    dtype = options.checked_dtype(dtype)
    seed = whole_number("seed", seed, 0)
    table = encoding.learn(x)
    if not len(table.x):
        raise ValueError("x has no rows. Fitting needs at least one.")
    settings, method, steps = resolve(table, method, m, params, given)
    has_clock = any(column.clock for column in table.columns)
    if has_clock and not isinstance(settings.kernel, tabular.Tabular):
        table = encoding.learn(x, in_utc=True)  # only the default's kernel knows of the calendar
        inputs = observations.without_exposure(table, settings.exposure)
        steps = features.for_any_kernel(inputs.x, inputs.columns)
    x, columns, names = table
    if settings.split is not None:
        split = Split.parse(settings.split)
        split_columns.require_labels(split, x, columns)
        split_features = split_columns.feature_positions(split, steps, columns)
        settings = dataclasses.replace(settings, split_features=split_features)
    if params is not None:
        width = len(features.features_of(steps, columns))
        params = initial_params.checked(params, settings.kernel, width)
        settings = dataclasses.replace(settings, start="given")
    elif settings.fixed:
        raise ValueError("fixed=True needs the values to keep. Pass them as params.")
    mesh = meshes.mesh_of(devices, method.splits_cpu)
    if method.has_budget and jax.process_count() > 1:
        raise ValueError("auto follows one clock and cannot run on several hosts. Name a method.")
    if not method.spreads:
        mesh = meshes.first_of(mesh)
    memory.require_room(method, settings, len(x), dtype, mesh)
    return Job(
        method=method,
        settings=settings,
        seed=seed,
        params=params,
        dtype=dtype,
        mesh=mesh,
        x=x,
        first_steps=steps,
        columns=columns,
        feature_names=names,
        asked_m=m,
        pad=pad,
    )


def require_transformable(y: Float[np.ndarray, " n"], transform: str) -> None:
    """Raises a ValueError if `transform` cannot take one of the targets. Gaps are ignored."""
    if transform == "log" and np.any(y < 0):
        raise ValueError(
            f'transform="log" needs targets that are not negative, but row {np.nanargmin(y)} has '
            f'{np.nanmin(y):.6g}. Use transform="auto", which shifts them first.'
        )


def logarithm_for(y: Float[np.ndarray, " n"], transform: str) -> Logarithm | None:
    """Returns the logarithm that `transform` asks to be taken of the targets, if any."""
    require_transformable(y, transform)
    if transform == "log" or (transform == "auto" and is_skewed(y)):
        return Logarithm.of(y, 0.0 if y.min() > 0 else likeliest_shift(y))
    return None


def _logarithm(job: Job, y: Float[np.ndarray, " n"]) -> Logarithm | None:
    """Returns the logarithm that is taken before the method sees the targets, if any."""
    is_left_to_method = job.settings.transform == "auto" and job.method.chooses_transform
    return None if is_left_to_method else logarithm_for(y, job.settings.transform)


def scaling_for(job: Job, y: Float[np.ndarray, " n"], y_std: np.ndarray | None) -> Scaling:
    """Returns the transforms that standardise the job's inputs and y. Gaps in y are ignored."""
    kernel = job.settings.kernel
    finds_own_start = job.settings.start == "screened" or (
        job.method.chooses_kernel and job.params is None
    )
    # A constant column is usually switched off by an infinite scale, but a lengthscale that the
    # user gave for it must keep its meaning.
    has_params = job.params is not None and not isinstance(kernel, tabular.Tabular)
    has_starts = isinstance(kernel, Expression) and any(term.starts for term in kernel.terms())
    return Scaling.of(
        job.x,
        y,
        y_std,
        job.first_steps,
        kernel,
        isotropic=initial_params.is_isotropic(job.params, kernel),
        trend=job.settings.trend == "linear",
        robust=finds_own_start,
        logarithm=_logarithm(job, y[~np.isnan(y)]),
        keep_constants=has_starts or has_params,
    )


@contextlib.contextmanager
def running_on(job: Job) -> Iterator[None]:
    """Sets JAX's precision and devices for the job's work."""
    with jax.enable_x64(job.dtype == "float64"), meshes.using(job.mesh):
        yield


def run_method(job: Job, scaling: Scaling, rows: Rows, start: Params) -> running.Fitted:
    """Runs the job's method on standardised rows, from standardised hyperparameters."""
    method = job.method
    settings = job.settings
    if scaling.known_noise and not method.takes_y_std:
        raise ValueError(
            f"Method {method.name} does not take y_std, which robust=True, likelihoods, censored "
            "targets and sample weights need too. If its phases leave the covariance to gpx's "
            "functions and settings.kernel, give it takes_y_std=True."
        )
    if job.pad or settings.start == "screened":
        method = methods.as_fit_runs_it(method, settings)
    kernel: Any = whole_kernel(settings.kernel, scaling)
    if observations.is_noiseless(method, settings):
        kernel = dataclasses.replace(kernel, holds_noise=True)
        if job.params is None:
            floor: Any = space.log_noise_floor(job.dtype)
            start = start._replace(log_noise_std=floor)
    settings = dataclasses.replace(settings, kernel=kernel)
    start = jax.tree.map(lambda field: np.asarray(field, job.dtype), start)
    with running_on(job):
        x = scaling.for_phases(rows.x, rows.known_variance)
        fitted = running.fit(method, settings, job.seed, start, x, rows.y)
    if meshes.any_nan(fitted.posterior):
        raise factorisation_error()
    return fitted


def build_model(
    job: Job, scaling: Scaling, fitted: running.Fitted, rows: TrainingData, name: str | None
) -> Model:
    """Returns the model that holds a method's result, in the user's units and with its warnings."""
    is_gap = np.isnan(rows.y)
    x, y, *_ = rows.take(~is_gap) if is_gap.any() else rows
    return Model(
        method=job.method,
        settings=job.settings,
        params=initial_params.reported(fitted.params, job.settings.kernel, scaling),
        feature_names=job.feature_names,
        target_name=name,
        n_train=len(y),
        dtype=job.dtype,
        evaluations=fitted.evaluations,
        stop_reason=fitted.stop_reason,
        jitter=diagnostics.jitter_used(fitted.posterior),
        seconds=fitted.seconds,
        warnings=(
            *diagnostics.on_columns(job.columns),
            *diagnostics.suspected_codes(x, y, job.columns, name),
            *diagnostics.suspected_dates(x, job.columns),
            *diagnostics.on_size(job.method, job.asked_m, len(y)),
            *diagnostics.on_fit(
                job.method, job.settings, fitted, len(y), job.dtype, scaling.known_noise
            ),
        ),
        _posterior=fitted.posterior,
        _scaling=scaling,
        _calibration=fitted.calibration,
        _devices=job.mesh,
        _columns=job.columns,
        optimiser=fitted.optimiser,
        _seen=row_hashes(x, y),
        _rows=rows,
        _objective=fitted.objective,
    )


def run_scaled(job: Job, scaling: Scaling, rows: TrainingData, name: str | None) -> Model:
    """Fits these rows of one target once, under a scaling that has already been chosen."""
    start = initial_params.standard(job.params, job.settings.kernel, scaling)
    fitted = run_method(job, scaling, rows.standardised(scaling, job.dtype), start)
    return build_model(job, scaling, fitted, rows, name)


def run(
    job: Job,
    y: Float[np.ndarray, " n"],
    y_std: Float[np.ndarray, " n"] | None = None,
    target_name: str | None = None,
) -> Model:
    """Fits one target that has no gaps, once. `one_target.run` builds on this."""
    rows = TrainingData(job.x, y.copy(), None if y_std is None else y_std.copy())
    return run_scaled(job, scaling_for(job, y, y_std), rows, target_name)
