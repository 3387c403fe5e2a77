"""Rounding the number of rows up to a bucket, so that a new size rarely needs compiling.

A row of padding has so much known noise that it says nothing.
"""

import math

import numpy as np
from jaxtyping import Float

from gpx.inference.dense import LOG_2PI
from gpx.kernels.augmented import PADDING_VARIANCE
from gpx.runtime import tuning


def padded(
    x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"], size: int | None = None
) -> tuple[Float[np.ndarray, "bucket D"], Float[np.ndarray, " bucket"]]:
    """For inputs that end with a column of known noise."""
    extra = (size or tuning.bucket(len(y))) - len(y)
    x = np.pad(x, ((0, extra), (0, 0)), mode="edge")
    x[len(y) :, -1] = PADDING_VARIANCE
    return x, np.concatenate([y, np.zeros((extra, *y.shape[1:]), y.dtype)])


def log_likelihood(rows: int) -> float:
    """What this many rows of padding add."""
    return -rows / 2 * (LOG_2PI + math.log(PADDING_VARIANCE))
