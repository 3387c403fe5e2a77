"""Choosing the IFGT's centres, order and cut-off from a requested error.

Lengths are in units of sqrt(2) lengthscales, where the kernel is exp(-r^2). Cutting the series of
exp(2 a . b) before order p, for a source at distance a from its centre and a target at distance b,
errs by at most (2 a b)^p / p! exp(-(a - b)^2) for each unit of weight.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_HIGHEST_ORDER = 160
_MOST_CENTRES = 2048
_SAMPLE = 256


class Plan(NamedTuple):
    centres: Float[np.ndarray, "k D"]
    owner: Int[np.ndarray, " n"]
    order: int  # terms of total degree below this are kept
    cutoff: float  # targets farther than this from a centre ignore its cluster
    terms: float
    cost: float


def order_for(radius: float, reach: float, error: float) -> int:
    """The least order for sources within `radius` of a centre and targets within `reach`."""
    if radius == 0:
        return 1
    p = np.arange(1, 100_000 if radius > 5 else 400)
    worst = np.minimum((radius + np.sqrt(radius**2 + 2 * p)) / 2, reach)
    log_factorial = np.cumsum(np.log(p))
    log_bound = p * np.log(2 * radius * worst) - log_factorial - (radius - worst) ** 2
    return int(p[np.argmax(np.append(log_bound[:-1] <= math.log(error), True))])


def _term_count(order: int, dimensions: int) -> float:
    count = math.comb(order - 1 + dimensions, dimensions)
    return float(count) if count < 1e300 else math.inf


def halves(dimensions: int) -> tuple[int, int]:
    return dimensions // 2, dimensions - dimensions // 2


# Costs are rough nanoseconds on two CPU cores. Only their ratios decide anything.
def direct_cost(n: int, dimensions: int) -> float:
    return n**2 * (0.6 + dimensions / 40)


def _cost_per_pair(order: int, dimensions: int) -> float:
    left, right = (_term_count(order, d) for d in halves(dimensions))
    return left * right / 50 + (left + right) * dimensions / 2 + order * dimensions + 40


def choose(u: Float[np.ndarray, "n D"], error: float) -> Plan:
    """Grows a farthest-point clustering while more centres could still pay for themselves."""
    n, dimensions = u.shape
    columns = np.ascontiguousarray(u.T)

    def squared_distances(centre: np.ndarray) -> np.ndarray:
        return np.einsum("dn,dn->n", *[columns - centre[:, None]] * 2)

    # Starting from the middle lets a single cluster have the smallest radius.
    centres = [(columns.min(1) + columns.max(1)) / 2]
    nearest, owner = squared_distances(centres[0]), np.zeros(n, int)
    sample = slice(None, None, max(n // _SAMPLE, 1))
    sampled, reach = [nearest[sample].copy()], math.sqrt(nearest.max())
    best, search_cost = None, 0.0
    while True:
        radius, count = math.sqrt(nearest.max()), len(centres)
        if count & (count - 1) == 0 or radius == 0:
            cutoff = radius + math.sqrt(-math.log(error))
            order = order_for(radius, min(cutoff, reach), error)
            pairs = n * (1 + np.sum(np.array(sampled) <= cutoff**2) / len(sampled[0]))
            cost = 2 * search_cost + (pairs + 256 * count) * _cost_per_pair(order, dimensions)
            terms = _term_count(order, dimensions)
            plan = Plan(
                np.array(centres),
                owner.copy(),
                order,
                cutoff,
                terms,
                cost if order <= _HIGHEST_ORDER else math.inf,
            )
            best = plan if best is None or plan.cost <= best.cost else best
            if (
                radius == 0
                or count >= _MOST_CENTRES
                or 6 * search_cost >= min(best.cost, max(direct_cost(n, dimensions), 1e7))
            ):
                return best
        centres.append(u[nearest.argmax()])
        distances = squared_distances(centres[-1])
        owner[distances < nearest] = count
        nearest = np.minimum(nearest, distances)
        sampled.append(distances[sample].copy())
        reach = max(reach, math.sqrt(distances.max()))
        search_cost += n * (2 + dimensions) + 10_000
