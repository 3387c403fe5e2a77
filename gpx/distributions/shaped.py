"""The default's distribution: y = outline(m + s * errors(z)), for a standard normal z.

`outline` follows the quantiles of the training targets, so it is flat at a spike or a bound and
steep in a long tail. `errors` gives the shape that held-out errors had. For each row, m and s are
solved so that the mean and the variance are those of `gpx.predict`.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.distributions import normal
from gpx.distributions.base import Distribution, Values, normal_logpdf
from gpx.distributions.curve import Curve

_SCORES = np.linspace(-5, 5, 41)
_BELOW = np.array([NormalDist().cdf(score) for score in _SCORES])
_MASSES = np.diff(_BELOW) / np.ptp(_BELOW)
_MOST_STEPS, _SOLVED, _NEAR_ENOUGH = 30, 1e-3, 0.05
_CHUNK = 2048


class Shape(NamedTuple):
    outline: Curve  # in the target's units
    errors: Curve  # of mean 0 and variance 1
    is_whole: bool = False


def standardised(errors: Curve) -> Curve:
    edges = errors(_SCORES)
    low, high = edges[:-1], edges[1:]
    mean = _MASSES @ (low + high) / 2
    variance = _MASSES @ (low * low + low * high + high * high) / 3 - mean**2
    return errors._replace(values=(errors.values - mean) / np.sqrt(variance))


def _misses(
    outline: Curve,
    edges: np.ndarray,
    place: Float[np.ndarray, "2 t"],
    mean: np.ndarray,
    variance: np.ndarray,
) -> tuple[Float[np.ndarray, "t 2"], Float[np.ndarray, "t 2 2"]]:
    """How far the mean and the log std are from those wanted, and the slopes of that in `place`."""
    spread = np.exp(place[1])[:, None]
    value, first, second = outline.with_integrals(place[0][:, None] + spread * edges)
    weights, centre = _MASSES / np.diff(edges), mean[:, None]
    rows = []
    for at_edges, integral in (
        (value, first),
        (value * (value - 2 * centre), second - 2 * centre * first),
    ):
        average = np.diff(integral) @ weights / spread[:, 0]
        by_centre = np.diff(at_edges) @ weights / spread[:, 0]
        rows.append(
            [average, by_centre * spread[:, 0], np.diff(at_edges * edges) @ weights - average]
        )
    found = np.array(rows)
    scatter = np.maximum(found[1, 0] + mean**2, 1e-3 * variance)
    slopes = found[:, 1:] / np.array([np.sqrt(variance), 2 * scatter])[:, None]
    misses = [(found[0, 0] - mean) / np.sqrt(variance), np.log(scatter / variance) / 2]
    return np.transpose(misses), np.moveaxis(slopes, 2, 0)


def _solved(shape: Shape, mean: np.ndarray, variance: np.ndarray) -> Float[np.ndarray, "3 t"]:
    """m, log s and whether they were found, by Levenberg and Marquardt's method."""
    at, values = shape.outline
    middle, unit = np.median(values), np.ptp(values) / np.ptp(at)
    outline, mean, variance = (
        Curve(at, (values - middle) / unit),
        (mean - middle) / unit,
        variance / unit**2,
    )
    edges, std = shape.errors(_SCORES), np.sqrt(variance)
    low, high = (np.interp(mean + side * std, outline.values, at) for side in (-1, 1))
    place = np.array([(low + high) / 2, np.log(np.maximum((high - low) / 2, std / 10).clip(1e-6))])
    misses, slopes = _misses(outline, edges, place, mean, variance)
    damping = np.full(len(mean), 1e-3)
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero((np.abs(misses).max(1) > _SOLVED) & (damping < 1e3))):
            break
        curvature = slopes[rows].mT @ slopes[rows]
        ridge = damping[rows, None, None] * (curvature * np.eye(2) + 1e-6 * np.eye(2))
        step = np.linalg.solve(curvature + ridge, slopes[rows].mT @ misses[rows, :, None])[..., 0].T
        step /= np.maximum(np.abs(step).max(0), 1)
        tried = place[:, rows] - step * [np.exp(place[1, rows]), np.ones(len(rows))]
        new_misses, new_slopes = _misses(outline, edges, tried, mean[rows], variance[rows])
        better = np.sum(new_misses**2, 1) < np.sum(misses[rows] ** 2, 1)
        damping[rows] *= np.where(better, 0.3, 10)
        place[:, rows[better]] = tried[:, better]
        misses[rows[better]], slopes[rows[better]] = new_misses[better], new_slopes[better]
    return np.r_[place, [np.abs(misses).max(1) < _NEAR_ENOUGH]]


class Shaped(Distribution):
    """Where the outline cannot give the wanted moments, as far beyond the data, it is not used."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, shape: Shape) -> None:
        super().__init__(mean, variance)
        self._shape, place = shape, np.zeros((3, len(mean)))
        # Rounding adds this variance, wherever the outline is not already a staircase.
        rounding = np.clip(variance - 1, 0, 1) * shape.is_whole / 12
        for start in range(0, len(mean) if len(shape.outline.at) > 2 else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            place[:, rows] = _solved(shape, mean[rows], self._std[rows] ** 2 - rounding[rows])
        self._follows = place[2] > 0
        self._centre = np.where(self._follows, place[0], mean)
        self._spread = np.where(self._follows, np.exp(place[1]), np.sqrt(self._std**2 - rounding))
        self._rounds = shape.is_whole & (self._follows | (variance > 1))

    def _value(self, score: np.ndarray) -> Values:
        inner = self._centre + self._spread * self._shape.errors(score)
        value = np.where(self._follows, self._shape.outline(inner), inner)
        return np.where(self._rounds, np.round(value) + 0.0, value)

    def _inner(self, y: np.ndarray, last: bool) -> Values:
        y = np.where(self._rounds, np.floor(y) + 0.5 if last else np.ceil(y) - 0.5, y)
        return np.where(self._follows, self._shape.outline.inverse(y, last), y)

    def _score(self, y: np.ndarray, last: bool = True) -> Values:
        return self._shape.errors.inverse((self._inner(y, last) - self._centre) / self._spread)

    def scores_between(self, y: np.ndarray) -> tuple[Values, Values]:
        """The scores that give y. They differ at a spike or a count."""
        return self._score(y, last=False), self._score(y)

    def _logpdf(self, y: np.ndarray) -> Values:
        outline, errors, _ = self._shape
        y = np.where(self._rounds, np.round(y), y)
        low, high = self.scores_between(y)
        steepness = np.where(self._follows, outline.slopes[outline.piece(self._inner(y, True))], 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = steepness * self._spread * errors.slopes[errors.piece(high)]
            density = np.where(np.isfinite(high), normal_logpdf(high) - np.log(slope), -np.inf)
            near, far = (
                normal.log_cdf(np.minimum(high, -low)),
                normal.log_cdf(np.minimum(low, -high)),
            )
            return np.where(low < high, near + np.log(-np.expm1(far - near)), density)
