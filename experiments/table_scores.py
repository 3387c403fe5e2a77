"""How tables.py scores error bars, which every model gives as quantiles at the same levels."""

import numpy as np
from jaxtyping import Float

CRPS_LEVELS = np.arange(1, 50) / 50
LEVELS = np.r_[CRPS_LEVELS, 0.05, 0.95]  # the last two are the ends of a 90% interval

Quantiles = Float[np.ndarray, "t levels"]


def crps(quantiles: Quantiles, y: Float[np.ndarray, " t"]) -> float:
    """Returns the continuous ranked probability score, which is twice the mean pinball loss."""
    errors = y[:, None] - quantiles[:, : len(CRPS_LEVELS)]
    pinball = np.maximum(CRPS_LEVELS * errors, (CRPS_LEVELS - 1) * errors)
    return 2 * pinball.mean()


def coverage(quantiles: Quantiles, y: Float[np.ndarray, " t"]) -> float:
    """Returns the share of the targets that lie in their 90% intervals."""
    low, high = quantiles[:, -2:].T
    return np.mean((low <= y) & (y <= high))
