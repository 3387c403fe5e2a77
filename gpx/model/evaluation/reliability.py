"""How well predicted probabilities came true: of intervals, and of a yes.

If y is drawn from a continuous distribution F, its probability integral transform (PIT), u = F(y),
is uniform. A count, a target on a bound, or a limit only places u within a range. The *randomised*
PIT is drawn uniformly from that range, and is uniform again.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.distributions.base import Distribution
from gpx.methods.calibration import Z95

Vector = Float[np.ndarray, " t"]

_JUST_BELOW = 1e-12  # in predictive stds
_LEAST_RANGE = 1e-9  # of a PIT, so that even a single value has a range to divide by
_MOST_BINS = 10
_FEWEST_IN_A_BIN = 20  # rows


def pit_ranges(
    predicted: Distribution, y: Vector, censored: Int[np.ndarray, " t"] | None = None
) -> tuple[Vector, Vector]:
    """Returns the least and the greatest PIT of each row.

    They are P(Y < y) and P(Y <= y). A truth below a limit has 0 for the first, and one above a
    limit has 1 for the second.
    """
    step = np.maximum(np.spacing(np.abs(y)), _JUST_BELOW * predicted.std())
    low = predicted.cdf(y - step)
    high = predicted.cdf(y)
    if censored is None:
        return low, high
    return np.where(censored < 0, 0, low), np.where(censored > 0, 1, high)


def coverage(
    low: Vector, high: Vector, levels: Float[np.ndarray, " L"], weight: Vector | None = None
) -> Float[np.ndarray, " L"]:
    """Returns the share of randomised PITs that lie in the central interval of each probability.

    It is the expected share, so nothing is drawn.
    """

    def share_below(u: Float[np.ndarray, " L"]) -> Float[np.ndarray, " L"]:
        chances = np.clip((u[:, None] - low) / np.maximum(high - low, _LEAST_RANGE), 0, 1)
        return np.average(chances, 1, weight)

    return share_below((1 + levels) / 2) - share_below((1 - levels) / 2)


class Bin(NamedTuple):
    """Rows of similar probability: its mean, their share of yeses, and that one's 95% interval."""

    predicted: float
    observed: float
    low: float
    high: float


def _bin(probability: Vector, y: Vector, weight: Vector) -> Bin:
    """Returns one bin, with Wilson's interval. For a share p of n rows, and k = z^2 / n, it is

        (p + k / 2 +- sqrt(k p (1 - p) + k^2 / 4)) / (1 + k).

    Weighted rows count as n = sum(w)^2 / sum(w^2).
    """
    p = float(np.average(y, weights=weight))
    k = Z95**2 * np.sum(weight**2) / np.sum(weight) ** 2
    centre = (p + k / 2) / (1 + k)
    reach = np.sqrt(k * p * (1 - p) + k**2 / 4) / (1 + k)
    return Bin(float(np.average(probability, weights=weight)), p, centre - reach, centre + reach)


def bins(probability: Vector, y: Vector, weight: Vector | None = None) -> list[Bin]:
    """Returns the points of a reliability curve, each of about equally many rows."""
    weight = np.ones(len(y)) if weight is None else weight
    count = min(max(len(y) // _FEWEST_IN_A_BIN, 2), _MOST_BINS, len(y))
    groups = np.array_split(np.argsort(probability, kind="stable"), count)
    return [_bin(probability[rows], y[rows], weight[rows]) for rows in groups]
