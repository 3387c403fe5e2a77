"""The moments of the tilted distribution, which is a Gaussian times one row's likelihood.

    tilted(g) = N(g | mean, variance) p(y | g) / Z

All the rows are done at once, in NumPy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.distributions import normal

Vector = Float[np.ndarray, " n"]
LogLikelihood = Callable[
    [Int[np.ndarray, " r"], Float[np.ndarray, "r nodes"]], Float[np.ndarray, "r nodes"]
]

_NODES = 48
_FIRST_REACH = 7.5  # in stds of the Gaussian
_NEGLIGIBLE = 20  # a log density this far below the peak, as a Gaussian's is at 6.3 stds
_WELL_SPANNED = 0.5  # a grid is fine enough if the mass covers this share of it
_MOST_PASSES = 40
_BATCH_ROWS = 1024  # keeps the grids in the processor's cache
_FARTHEST_TAIL = 1e3  # in stds; beyond, the variance of a tail is lost to rounding


class Tilted(NamedTuple):
    """The log of Z, and the mean and variance of g, for each row."""

    log_z: Vector
    mean: Vector
    variance: Vector


def _on_grid(
    grid: Float[np.ndarray, "r nodes"], log_density: Float[np.ndarray, "r nodes"]
) -> Float[np.ndarray, "3 r"]:
    """Returns the fields of `Tilted` by the trapezoid rule, for a density that is 0 at the ends."""
    peak = log_density.max(1)
    density = np.exp(log_density - peak[:, None])
    total = density.sum(1)
    mean = np.einsum("rk,rk->r", density, grid) / total
    variance = np.einsum("rk,rk->r", density, (grid - mean[:, None]) ** 2) / total
    step = grid[:, 1] - grid[:, 0]
    return np.array([peak + np.log(total * step), mean, variance])


def by_quadrature(
    log_likelihood: LogLikelihood, mean: Vector, variance: Vector, typical: Vector
) -> Tilted:
    """Integrates each row's tilted distribution on an even grid that is fitted to it.

    The trapezoid rule is very accurate for a smooth density that dies away at both ends. A grid
    first spans both factors. It is then stretched if mass reaches an end, or narrowed if the mass
    covers little of it, as for a large count.

    Args:
      log_likelihood: (rows, g) -> log p(y | g), with a grid of g for each of those rows.
      mean: of the Gaussian.
      variance: of the Gaussian.
      typical: a g at which each row's likelihood is high.
    """
    reach = _FIRST_REACH * np.sqrt(variance)
    low = np.minimum(mean, typical) - reach
    high = np.maximum(mean, typical) + reach
    log_constant = -np.log(2 * math.pi * variance) / 2
    fields = np.empty((len(Tilted._fields), len(mean)))

    def unfinished_after_pass(rows: Int[np.ndarray, " r"]) -> Int[np.ndarray, " u"]:
        width = high[rows] - low[rows]
        step = width / (_NODES - 1)
        grid = low[rows, None] + step[:, None] * np.arange(_NODES)
        log_density = log_likelihood(rows, grid)
        log_density = log_density - (grid - mean[rows, None]) ** 2 / (2 * variance[rows, None])
        fields[:, rows] = _on_grid(grid, log_density)

        has_mass = log_density > log_density.max(1, keepdims=True) - _NEGLIGIBLE
        empty_below = has_mass.argmax(1)
        empty_above = has_mass[:, ::-1].argmax(1)
        low[rows] += np.where(empty_below, (empty_below - 1) * step, -width / 2)
        high[rows] -= np.where(empty_above, (empty_above - 1) * step, -width / 2)
        is_cut_off = (empty_below == 0) | (empty_above == 0)
        is_coarse = high[rows] - low[rows] < _WELL_SPANNED * width
        return rows[is_cut_off | is_coarse]

    for first in range(0, len(mean), _BATCH_ROWS):
        rows = np.arange(first, min(first + _BATCH_ROWS, len(mean)))
        for _ in range(_MOST_PASSES):
            rows = unfinished_after_pass(rows)
            if not len(rows):
                break
    log_z, tilted_mean, tilted_variance = fields
    return Tilted(log_z + log_constant, tilted_mean, tilted_variance)


def truncated(mean: Vector, variance: Vector, limit: Vector, side: Int[np.ndarray, " n"]) -> Tilted:
    """Returns the moments of a Gaussian that is known to lie above (side 1) or below (-1) a limit.

    With z = side (mean - limit) / std and r = phi(z) / Phi(z), the truncated normal has

        Z = Phi(z),    the mean  mean + side std r,    the variance  variance (1 - r (z + r)).
    """
    std = np.sqrt(variance)
    z = side * (mean - limit) / std
    log_z = normal.log_cdf(z)
    within_reach = np.maximum(z, -_FARTHEST_TAIL)
    r = normal.density_over_cdf(within_reach)
    shift = side * std * (r + within_reach - z)
    return Tilted(log_z, mean + shift, variance * (1 - r * (within_reach + r)))
