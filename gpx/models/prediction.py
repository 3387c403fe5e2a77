"""gpx.predict: a model's answers in the user's units, in bounded memory."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gpx import machine, progress
from gpx.core.types import Prediction
from gpx.inference.patchwork import Patchwork
from gpx.models import encoding
from gpx.models.model import Model, require_model
from gpx.runtime import devices, staging

CHUNK_ROWS, _FEWEST_ROWS = 2**14, 16


def timed_prediction(model: Model, x: Float[np.ndarray, "t D"]) -> tuple[Prediction, float]:
    """The prediction for checked inputs, and the seconds that the method's test phase took."""
    with jax.enable_x64(model.dtype == "float64"), devices.using(model._devices):
        standard = model._scaling.inputs(x, model.dtype)
        prediction, seconds = staging.timed(model.method.test, model._posterior, standard)
        prediction = devices.fetch(prediction)
    if np.shape(prediction.mean) != (len(x),) or np.shape(prediction.variance) != (len(x),):
        raise ValueError(
            f"Method {model.method.name} must predict a mean and a variance of shape ({len(x)},)."
        )
    prediction = model._calibration.apply(model._scaling.user_prediction(prediction, x))
    if not all(np.isfinite(part).all() for part in prediction):
        raise ValueError(
            "The prediction is not finite. Check that x_test is in the units of the training "
            "inputs, and that the kernel is finite there."
        )
    return prediction, seconds


def _has_own_shapes(model: Model) -> bool:
    """Patches group the points themselves, and gain from seeing many at once."""
    return isinstance(getattr(model._posterior, "posterior", model._posterior), Patchwork)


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
    machine.refuse_if_forked()
    return at_encoded(model, encoding.apply(require_model(model)._columns, x_test))


def at_encoded(model: Model, x: Float[np.ndarray, "t D"]) -> Prediction:
    if model._targets:
        each = zip(*(at_encoded(part, x) for part in model._targets), strict=True)
        fields: Any = (np.stack(np.broadcast_arrays(*field), -1) for field in each)
        return Prediction(*fields)
    if not len(x):
        at_centre = _predict_chunk(model, model._scaling.x_mean[None])
        return Prediction(*(part[:0] if part.ndim else part for part in at_centre))
    chunks, size = [], CHUNK_ROWS * (8 if _has_own_shapes(model) else 1)
    with progress.showing("gpx.predict"):
        for start in range(0, len(x), size):
            progress.note(f"{start:,} of {len(x):,} rows")
            chunks.append(_predict_chunk(model, x[start : start + size]))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts) if parts[0].ndim else parts[0], *chunks
    )
