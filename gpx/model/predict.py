"""gpx.predict: a model's answers in the user's units, in bounded memory."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gpx import methods
from gpx.model.model import Model, checked
from gpx.runtime import devices, progress, staging
from gpx.tables import encoding
from gpx.types import Prediction

CHUNK_ROWS, _FEWEST_ROWS = 2**14, 16


def timed_prediction(model: Model, x: Float[np.ndarray, "t D"]) -> tuple[Prediction, float]:
    """The prediction for checked inputs, and the seconds that the method's test phase took."""
    z = model._scaling.inputs(x)
    with model._running():
        given = model._scaling.for_phases(z.astype(model.dtype, copy=False))
        prediction, seconds = staging.timed(model.method.test, model._posterior, given)
        prediction = devices.fetch(prediction)
    if np.shape(prediction.mean) != (len(x),) or np.shape(prediction.variance) != (len(x),):
        raise ValueError(
            f"Method {model.method.name} must predict a mean and a variance of shape ({len(x)},)."
        )
    prediction = Prediction._make(np.asarray(part, np.float64) for part in prediction)
    prediction = model._scaling.user_prediction(model._calibration.apply(prediction), z)
    prediction = jax.tree.map(np.asarray, prediction)
    if not all(np.isfinite(part).all() for part in prediction):
        raise ValueError(
            "The prediction is not finite. Check that x_test is in the units of the training "
            "inputs, and that the kernel is finite there."
        )
    return prediction, seconds


def _has_own_shapes(model: Model) -> bool:
    """Patches group the points themselves, and gain from seeing many at once."""
    return model.method.chooses or model.method.test is methods.patches.test


def _predict_chunk(model: Model, x: Float[np.ndarray, "t D"]) -> Prediction:
    # Rounding the length up to a power of two keeps the number of compiled shapes small.
    length = len(x) if _has_own_shapes(model) else max(1 << (len(x) - 1).bit_length(), _FEWEST_ROWS)
    padded = np.pad(x, ((0, length - len(x)), (0, 0)), mode="edge")
    prediction, _ = timed_prediction(model, padded)
    return Prediction(*(part[: len(x)] if part.ndim else part for part in prediction))


def predict(model: Model, x_test: Any) -> Prediction:
    """The mean, latent variance and noise variance at each row, as float64 NumPy arrays.

    A data frame's columns are matched by label if the model was fitted on labelled columns.
    With k targets, each field has a last axis of k.
    """
    return at_encoded(model, encoding.apply(checked(model)._columns, x_test))


def at_encoded(model: Model, x: Float[np.ndarray, "t D"]) -> Prediction:
    if model._targets:
        each = zip(*(at_encoded(part, x) for part in model._targets), strict=True)
        fields: Any = (np.stack(np.broadcast_arrays(*field), -1) for field in each)
        return Prediction(*fields)
    if not len(x):
        at_centre = _predict_chunk(model, np.zeros((1, x.shape[1])))
        return Prediction(*(part[:0] if part.ndim else part for part in at_centre))
    chunks, size = [], CHUNK_ROWS * (8 if _has_own_shapes(model) else 1)
    with progress.showing("gpx.predict"):
        for start in range(0, len(x), size):
            progress.note(f"{start:,} of {len(x):,} rows")
            chunks.append(_predict_chunk(model, x[start : start + size]))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts) if parts[0].ndim else parts[0], *chunks
    )
