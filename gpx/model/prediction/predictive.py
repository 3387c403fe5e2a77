"""Predicting at encoded inputs, in the user's units and in bounded memory.

`predict_encoded` is what the public functions call. It imputes unknown cells, cuts the rows into
chunks, pads each or drops its repeats, and runs the method's test phase on it. Sweeps use
`timed_prediction` instead.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx import methods, runtime
from gpx.inference.selection import sites
from gpx.kernels import coregional
from gpx.methods import running
from gpx.model.prediction import imputation
from gpx.model.state import ModelState
from gpx.runtime import devices, progress
from gpx.transforms.features import Label
from gpx.transforms.steps import Detrend
from gpx.types import Prediction

_CHUNK_ROWS = 2**14
_CHUNK_ROWS_FOR_PATCHES = 2**17  # the more points share a patch, the less each costs
_FEWEST_PADDED_ROWS = 16  # all smaller calls share one compiled program


def kernel_inputs(model: ModelState, x: Float[np.ndarray, "t C"]) -> Float[np.ndarray, "t D"]:
    """Returns the standardised inputs z that the kernel sees.

    For a correlated target, a point that equals a training row in which this target was missing is
    given that row's record. It then shares noise with the targets that were measured there.
    """
    z = model._scaling.inputs(x)
    if not model._is_correlated or model._rows is None:
        return z
    gaps = np.flatnonzero(np.isnan(model._rows.y))
    if not len(gaps):
        return z
    # Infinity stands for NaN, which would not equal itself.
    matches = sites.first_among(
        np.nan_to_num(model._rows.x[gaps], nan=np.inf), np.nan_to_num(x, nan=np.inf)
    )
    record = np.where(matches < 0, coregional.NEW_RECORD, gaps[matches])
    return coregional.Measurements.unpack(z)._replace(record=record).pack()


def record_noise(model: ModelState) -> float | None:
    """Returns the noise variance that a correlated target has in the kernel, if not yet counted."""
    if not model._is_correlated or model.method.chooses_noise:
        return None
    kernel: Any = model.settings.kernel
    covariance = kernel.noise(model._standard_params, model._scaling.width)
    label = next(step for step in model._scaling.input_steps if isinstance(step, Label))
    return float(np.diag(covariance)[int(label.target)])


def with_record_noise(prediction: Prediction, noise: Any, z: Float[Any, "t D"]) -> Prediction:
    """Returns the prediction with `record_noise` counted as noise, and not as latent variance."""
    if noise is None:
        return prediction
    latent, moved = coregional.split_record_noise(prediction.variance, noise, z)
    return Prediction(prediction.mean, latent, prediction.noise_variance + moved)


def in_users_units(
    model: ModelState, prediction: Prediction, z: Float[np.ndarray, "t D"]
) -> Prediction:
    """Calibrates a method's prediction at z, and carries it to the targets' units in float64."""
    prediction = Prediction._make(np.asarray(field, np.float64) for field in prediction)
    prediction = model._calibration.apply(prediction)
    prediction = with_record_noise(prediction, record_noise(model), z)
    return jax.tree.map(np.asarray, model._scaling.user_prediction(prediction, z))


def _mean_phase(model: ModelState) -> Callable[..., Any] | None:
    """Returns a phase for the mean alone, unless there is none or the user's mean needs more."""
    is_linear = all(isinstance(step, Detrend) for step in model._scaling.target_steps)
    if not is_linear or model._response is not None:
        return None
    return running.mean_phase(model.method, model._test_phase)


def _test_inputs(model: ModelState, z: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t d"]:
    return model._scaling.for_phases(z.astype(model.dtype, copy=False))


def _finite(prediction: Prediction) -> Prediction:
    """Returns the prediction, or raises a ValueError if it is not finite."""
    if not all(np.isfinite(part).all() for part in prediction):
        raise ValueError(
            "The prediction is not finite. Check that x_test is in the units of the training "
            "inputs, and that the kernel is finite there."
        )
    return prediction


def _finished(
    model: ModelState,
    prediction: Prediction,
    x: Float[np.ndarray, "t C"],
    z: Float[np.ndarray, "t D"],
) -> Prediction:
    """Checks what the test phase returned, and makes of it a prediction of the targets."""
    if np.shape(prediction.mean) != (len(x),) or np.shape(prediction.variance) != (len(x),):
        raise ValueError(
            f"Method {model.method.name} must predict a mean and a variance of shape ({len(x)},)."
        )
    prediction = in_users_units(model, prediction, z)
    if model._response is not None:
        prediction = model._response.predict(prediction, x)
    return _finite(prediction)


def timed_prediction(model: ModelState, x: Float[np.ndarray, "t C"]) -> tuple[Prediction, float]:
    """Runs the test phase once, on exactly these rows. Returns the prediction and its seconds."""
    z = kernel_inputs(model, x)
    with model._running():
        x_test = _test_inputs(model, z)
        prediction, seconds = runtime.timed(model._test_phase, model._posterior, x_test)
        prediction = devices.fetch(prediction)
    return _finished(model, prediction, x, z), seconds


def _prediction(model: ModelState, x: Float[np.ndarray, "t C"], mean_only: bool) -> Prediction:
    """Predicts exactly these rows. With `mean_only`, variances that are not needed are zeros."""
    z = kernel_inputs(model, x)
    mean_phase = _mean_phase(model) if mean_only else None
    with model._running():
        phase = mean_phase or model._test_phase
        result = devices.fetch(runtime.run(phase, model._posterior, _test_inputs(model, z)))
    if mean_phase:
        result = Prediction(result, np.zeros(len(x)), np.zeros(()))
    return _finished(model, result, x, z)


def _take(prediction: Prediction, rows: Int[np.ndarray, " r"] | slice) -> Prediction:
    return Prediction._make(field[rows] if field.ndim else field for field in prediction)


def _padded(model: ModelState, x: Float[np.ndarray, "t C"], mean_only: bool) -> Prediction:
    """Predicts with the rows padded to a power of two, so that few shapes are ever compiled."""
    length = max(1 << (len(x) - 1).bit_length(), _FEWEST_PADDED_ROWS)
    padded = x.take(np.arange(length), axis=0, mode="clip")  # repeats the last row
    return _take(_prediction(model, padded, mean_only), slice(len(x)))


def _without_repeats(model: ModelState, x: Float[np.ndarray, "t C"], mean_only: bool) -> Prediction:
    """Predicts each distinct row once, for a method that takes any number of rows as they are."""
    if len(x) == 1:
        return _prediction(model, x, mean_only)
    first, site = sites.labels(np.nan_to_num(x, nan=np.inf))  # NaN would not equal itself
    return _take(_prediction(model, x[first], mean_only), site)


def _in_chunks(model: ModelState, x: Float[np.ndarray, "t C"], mean_only: bool) -> Prediction:
    has_patches = methods.predicts_from_patches(model.method)
    size = _CHUNK_ROWS_FOR_PATCHES if has_patches else _CHUNK_ROWS
    predict = _without_repeats if has_patches else _padded
    chunks = []
    for start in range(0, len(x), size):
        progress.note(f"{start:,} of {len(x):,} rows")
        chunks.append(predict(model, x[start : start + size], mean_only))
    # A scalar noise variance is the same in every chunk.
    return jax.tree.map(lambda *each: np.concatenate(each) if each[0].ndim else each[0], *chunks)


def stack_targets(each: Iterable[Prediction]) -> Prediction:
    """Returns the targets' predictions as one, whose fields have a last axis for the targets."""
    fields = zip(*each, strict=True)
    return Prediction._make(np.stack(np.broadcast_arrays(*field), -1) for field in fields)


def predict_encoded(
    model: ModelState, x: Float[np.ndarray, "t C"], mean_only: bool = False
) -> Prediction:
    """Returns what `gpx.predict` does, for inputs that are already encoded.

    With `mean_only`, only the mean may be relied on.
    """
    if model._targets:
        return stack_targets(predict_encoded(part, x, mean_only) for part in model._targets)
    if not len(x):  # predict any one point, to learn whether the noise variance is a scalar
        return _take(_in_chunks(model, np.ones((1, x.shape[1])), mean_only), slice(0))
    if model._response is not None:
        # Cells are imputed before the likelihood, so that `sample` too has one Gaussian a row.
        model._response.require_valid(x)
        return _finite(model._response.predict(predict_encoded(model._latent, x), x))
    predict = functools.partial(_in_chunks, model, mean_only=mean_only)
    with progress.showing("gpx.predict"):
        return imputation.averaged_over(model, x, predict)
