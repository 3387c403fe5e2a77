"""Error bars that follow local noise and roughness, fitted to errors on held-out rows.

The log of a factor on the model's variance is linear in a few features: how surprising the nearby
rows were, the model's own variance, the predicted mean, and the inputs. Groups of features are
added only where they pay for themselves by the Bayesian information criterion.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.inference.patchwork import Answers
from gpx.kernels.expression import namespace
from gpx.methods.calibration import FEWEST_ROWS, Z95
from gpx.types import Prediction

_CALMEST = 0.02  # a floor on the surprise, which is zero among copies and on plateaus
_COVERAGE = (0.95, 0.97)
_WORST = 25  # a squared error counts as at most this many variances, so tails cannot rule


def _groups(answers: Answers, noise: Any, x: Float[Any, "t D"]) -> list[Float[Any, "t k"]]:
    xp = namespace(answers.mean)
    return [
        xp.log(answers.variance + noise)[:, None],
        xp.log(answers.surprise + _CALMEST),
        xp.stack([answers.mean, answers.mean**2], 1),
        x,
    ]


class ErrorBars(NamedTuple):
    offset: float
    slopes: Float[np.ndarray, " slopes"]  # empty if none earned its place
    low: Float[np.ndarray, " features"]  # features are held to the range that was seen
    high: Float[np.ndarray, " features"]
    bounds: Float[np.ndarray, " 2"]  # and so is the log factor
    far: float = 1.0  # the factor on any variance beyond the range that was seen
    floor: float = 0.0  # on the whole variance

    def factor(self, answers: Answers, noise: Any, x: Float[Any, "t D"]) -> Float[Any, "*t"]:
        xp = namespace(answers.mean)
        if not len(self.slopes):
            return xp.exp(self.offset)
        features = xp.clip(xp.concatenate(_groups(answers, noise, x), 1), self.low, self.high)
        return xp.exp(xp.clip(self.offset + features @ self.slopes, *self.bounds))

    def apply(self, answers: Answers, noise: Any, x: Float[Any, "t D"]) -> Prediction:
        """The rows nearest to a point in a gap say little about it, so there `far` takes over."""
        factor = self.factor(answers, noise, x)
        beyond = (answers.variance + noise - namespace(answers.mean).exp(self.high[0])).clip(
            0, answers.variance
        )
        latent = factor * (answers.variance - beyond) + self.far * beyond
        latent = namespace(latent).maximum(latent, self.floor - factor * noise)
        return Prediction(answers.mean, latent, factor * noise)


def _regress(
    features: Float[np.ndarray, "t k"], errors: np.ndarray, base: np.ndarray, known: np.ndarray
) -> tuple[float, Float[np.ndarray, " k+1"]]:
    """The loss in nats and the coefficients, by Fisher scoring with a weak prior on the slopes."""
    design = np.c_[np.ones(len(errors)), features]
    ridge = np.diag(np.r_[1e-6, np.full(features.shape[1], 2.0)])
    coefficients = np.zeros(design.shape[1])
    for _ in range(40):
        scaled = base * np.exp(np.clip(design @ coefficients, -30, 30))
        ratio, share = errors / (scaled + known), scaled / (scaled + known)
        pull = design.T @ (share * (np.minimum(ratio, _WORST) - 1)) / 2 - ridge @ coefficients
        step = np.linalg.solve(design.T * share**2 @ design / 2 + ridge, pull)
        coefficients += 0.6 * step / max(np.abs(step).max(), 1)
    robust = np.minimum(ratio, _WORST) + _WORST * np.log(np.maximum(ratio / _WORST, 1))
    return float(np.sum(np.log(scaled + known) + robust) / 2), coefficients


def _floor(
    errors: Float[np.ndarray, " t"], variances: Float[np.ndarray, " t"], clash: float
) -> float:
    """The best by plain log loss, supposing one more error among the surest points.

    Copies of training rows are predicted perfectly, until one turns up with another target. So
    that error is a typical one or, if it is larger, the `clash` already seen between copies.
    """
    floors = np.geomspace(variances.min(), np.quantile(variances, 0.75), 40)[:, None]
    raised = np.maximum(variances, floors)
    losses = np.sum(np.log(raised) + errors / raised, 1)
    losses += max(np.median(variances), clash) / floors[:, 0]
    return float(floors[np.argmin(losses), 0])


def fit(
    noise: float,
    answers: Answers,
    x: Float[np.ndarray, "t D"],
    y: Float[np.ndarray, " t"],
    known: Float[np.ndarray, " t"],
    clash: float = 0.0,
) -> ErrorBars:
    """From random held-out rows, of which 95% to 97% end within their 95% intervals."""
    groups, errors, base = (
        _groups(answers, noise, x),
        (y - answers.mean) ** 2,
        answers.variance + noise,
    )
    raw = np.hstack(groups)
    low, high = np.quantile(raw, [0.005, 0.995], 0)
    if len(y) < FEWEST_ROWS or not np.quantile(errors, _COVERAGE[0]) > 0:
        return ErrorBars(0.0, low[:0], low, high, np.zeros(2))
    errors = np.maximum(errors, 1e-4 * np.mean(np.minimum(errors, np.quantile(errors, 0.95))))
    raw = np.clip(raw, low, high)
    spread = np.where(raw.std(0) > 1e-9, raw.std(0), np.inf)
    features, price = (raw - raw.mean(0)) / spread, math.log(len(y)) / 2
    owner = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
    used = np.zeros(len(owner), bool)
    loss, coefficients = _regress(features[:, used], errors, base, known)
    for group in (1, 0, 2, 3):
        wider = used | (owner == group)
        if 10 * wider.sum() < len(y):
            found = _regress(features[:, wider], errors, base, known)
            if found[0] + price * np.sum(owner == group) < loss:
                used, (loss, coefficients) = wider, found
    slopes = np.zeros(len(owner))
    slopes[used] = coefficients[1:] / spread[used]
    logs = coefficients[0] + features[:, used] @ coefficients[1:]
    needed = (errors / Z95**2 - known) / (base * np.exp(logs))
    least, most = np.quantile(needed, _COVERAGE)
    shift = math.log(np.clip(1, least, most)) if most > 0 else 0.0
    offset = float(coefficients[0] - raw.mean(0) @ slopes + shift)
    far, floor = (
        max(math.exp(np.median(logs) + shift), 1),
        _floor(errors, base * np.exp(logs + shift) + known, clash),
    )
    bounds = np.quantile(logs, [0.01, 1]) + shift
    return ErrorBars(
        offset,
        slopes[: None if used.any() else 0],
        low,
        high,
        bounds,
        far,
        0.0 if known.any() else floor,
    )


def widened_in_gaps(
    bars: ErrorBars,
    noise: float,
    answers: Answers,
    x: Float[np.ndarray, "t D"],
    y: Float[np.ndarray, " t"],
    known: Float[np.ndarray, " t"],
) -> ErrorBars:
    """Raises `far`, by up to a factor of 3, until rows in held-out blocks are covered too."""
    for far in bars.far * np.geomspace(1, 3, 8):
        mean, latent, scaled = (wider := bars._replace(far=float(far))).apply(answers, noise, x)
        if (
            len(y) < 5 * FEWEST_ROWS
            or np.mean((y - mean) ** 2 <= Z95**2 * (latent + scaled + known)) >= _COVERAGE[0]
        ):
            break
    return wider
