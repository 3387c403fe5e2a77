"""Correcting predictive variances on training rows that the fit has not seen."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.types import Prediction

FEWEST_ROWS = 20
USELESS_SMSE = 0.97
USELESS = "The model does no better than predicting the mean"
# The held-out coverage of 95% intervals. A few outliers would otherwise widen all of them.
_COVERAGE = (0.94, 0.95)
Z95 = 1.959964


class Calibration(NamedTuple):
    """Factors on the latent and the noise variance."""

    latent: float = 1.0
    noise: float = 1.0

    def apply(self, prediction: Prediction) -> Prediction:
        mean, variance, noise = prediction
        return Prediction(mean, self.latent * variance, self.noise * noise)


def useless(evidence: str) -> str:
    return (
        f"{USELESS}: {evidence}. The inputs may not explain the target, or there may be too few "
        "rows. Check that rows of x and y line up."
    )


def hold_out(
    seed: int, n: int, most: int
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " held"]]:
    """Rows to fit on, and up to a fifth of the rows to judge on."""
    held = np.random.default_rng(seed).choice(n, min(n // 5, most), replace=False)
    return np.delete(np.arange(n), held), held


def coverage_95(prediction: Prediction, y: Float[np.ndarray, " t"]) -> float:
    """The share of y inside the central 95% intervals."""
    variance = prediction.variance + prediction.noise_variance
    return float(np.mean((y - prediction.mean) ** 2 <= Z95**2 * variance))


def calibrate(prediction: Prediction, y: Float[np.ndarray, " t"]) -> Calibration:
    """The factors of greatest likelihood, scaled together just enough to cover near 95%.

    Two factors, because they fail apart: duplicate rows drive the learned noise toward zero while
    the latent variance stays right.
    """
    mean, latent, noise = (np.asarray(part, np.float64) for part in prediction)
    errors = (y - mean) ** 2
    if len(y) < FEWEST_ROWS or not np.quantile(errors, _COVERAGE[1]) > 0:
        return Calibration()
    ratios: Any = np.logspace(-2, 8, 41)
    variances = latent + ratios[:, None] * noise
    scales = np.mean(errors / variances, 1)
    losses = np.log(scales) + np.mean(np.log(variances), 1)
    # Where the data cannot tell the factors apart, prefer to keep the model's own proportion.
    best = np.argmin(losses + np.abs(np.log(ratios)) / len(y))
    scale = np.clip(scales[best], *np.quantile(errors / variances[best], _COVERAGE) / Z95**2)
    return Calibration(float(scale), float(scale * ratios[best]))
