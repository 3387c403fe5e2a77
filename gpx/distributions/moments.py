"""Finds the m and s at which y = outline(m + s errors(z)) has a wanted mean and variance."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gpx.distributions import normal
from gpx.distributions.curve import Curve

PerRow = Float[np.ndarray, " t"]

# Expectations over z use these cells. Within a cell, errors(z) is taken to be uniform.
_CELL_EDGES = np.linspace(-5, 5, 41)
_CELL_CDF = np.array([NormalDist().cdf(score) for score in _CELL_EDGES])
_CELL_MASSES = np.diff(_CELL_CDF) / np.ptp(_CELL_CDF)

# The search for m and s. A residual is in predictive stds for the mean, and relative for the std.
_MAX_STEPS = 30
_TOLERANCE = 1e-3  # a row's search stops once its residuals are this small
_MAX_RESIDUAL = 0.05  # a row that ends further off has no match
_START_DAMPING = 1e-3
_MIN_DAMPING = 1e-9  # less would be lost to rounding, and leave a step undefined
_MAX_DAMPING = 1e3  # a row that reaches this is stuck
_DAMPING_AFTER_SUCCESS = 0.3
_DAMPING_AFTER_FAILURE = 10
_RIDGE = 1e-6  # keeps a step defined where the outline is flat
_MIN_VARIANCE_RATIO = 1e-3  # keeps the log of the variance finite where the outline is flat
_BATCH_ROWS = 2048  # bounds the memory of the (rows, cells) arrays

# Where a search starts.
_LEAST_START = 0.1  # for s, as a share of what the outline's mean slope would call for
_LEAST_DISTANCE = 1e-3  # of a mean from an end of the outline, in stds
_MOST_TAIL_MASS = 0.4  # keeps 2 p a probability
_TAIL_REACH = 0.7  # log(2): a quarter of an exponential tail lies beyond twice this times its mean


class Match(NamedTuple):
    """For each row, the best m and s that were found, and whether they give the wanted moments."""

    m: PerRow
    s: PerRow
    is_found: Bool[np.ndarray, " t"]


def standardised(errors: Curve) -> Curve:
    """Shifts and scales the curve, so that errors(z) has mean 0 and variance 1.

    A variable that is uniform from `low` to `high` has the mean (low + high) / 2, and the mean
    square (low^2 + low high + high^2) / 3.
    """
    edges = errors(_CELL_EDGES)
    low = edges[:-1]
    high = edges[1:]
    mean = _CELL_MASSES @ (low + high) / 2
    variance = _CELL_MASSES @ (low * low + low * high + high * high) / 3 - mean**2
    return errors._replace(values=(errors.values - mean) / np.sqrt(variance))


def _nearest_knot(outline: Curve, y: PerRow) -> Int[np.ndarray, " t"]:
    """Returns the knot whose value is nearest to each y."""
    return np.searchsorted((outline.values[:-1] + outline.values[1:]) / 2, y)


def _residuals(
    outline: Curve,
    edges: Float[np.ndarray, " edges"],
    m: PerRow,
    log_s: PerRow,
    mean: PerRow,
    variance: PerRow,
) -> tuple[Float[np.ndarray, "t 2"], Float[np.ndarray, "t 2 2"]]:
    """Returns how far y's mean and log std are from those wanted, and the Jacobian of that.

    Let u = m + s e, where e is uniform in each cell between the `edges`. Write diff for the change
    across a cell, and let density = mass / diff(e). For a function h with the integral H,

        E[h(u)]        = sum_cells density diff(H(u)) / s,
        s dE[h]/dm     = sum_cells density diff(h(u)),
        dE[h]/dlog(s)  = sum_cells density diff(h(u) e) - E[h].

    Taking h = y gives the mean. Taking h = y (y - 2 mean) gives the mean square error about the
    wanted mean, as mse = E[h] + mean^2. The two residuals are

        (E[y] - mean) / sqrt(variance)   and   log(mse / variance) / 2.

    The Jacobian has a row for each, and columns for m (in units of s) and log(s).
    """
    s = np.exp(log_s)
    origin = _nearest_knot(outline, mean)
    u = m[:, None] + s[:, None] * edges
    y, integral, integral_of_square = outline.with_integrals(u, origin[:, None])
    mean = mean - outline.values[origin]
    density = _CELL_MASSES / np.diff(edges)

    def expectation(h: np.ndarray, h_integral: np.ndarray) -> tuple[PerRow, np.ndarray]:
        expected = np.diff(h_integral) @ density / s
        by_m = np.diff(h) @ density / s
        by_log_s = np.diff(h * edges) @ density - expected
        return expected, np.array([by_m * s, by_log_s])

    wanted = mean[:, None]
    first, first_gradient = expectation(y, integral)
    second, second_gradient = expectation(
        y * (y - 2 * wanted), integral_of_square - 2 * wanted * integral
    )
    mse = np.maximum(second + mean**2, _MIN_VARIANCE_RATIO * variance)
    std = np.sqrt(variance)
    residuals = np.array([(first - mean) / std, np.log(mse / variance) / 2])
    jacobian = np.array([first_gradient / std, second_gradient / (2 * mse)])
    return residuals.T, np.moveaxis(jacobian, 2, 0)


def _search(
    outline: Curve,
    edges: Float[np.ndarray, " edges"],
    m: PerRow,
    log_s: PerRow,
    mean: PerRow,
    variance: PerRow,
) -> tuple[PerRow, PerRow, PerRow]:
    """Returns a better m and log(s) than those given, and the larger residual that is left.

    It uses the Levenberg-Marquardt method. With residuals r and Jacobian J, a step solves
    (J^T J + damping diag(J^T J)) step = J^T r, and is kept only if it lowers |r|.
    """
    m = m.copy()
    log_s = log_s.copy()
    residuals, jacobian = _residuals(outline, edges, m, log_s, mean, variance)
    damping = np.full(len(mean), _START_DAMPING)
    for _ in range(_MAX_STEPS):
        is_active = (np.abs(residuals).max(1) > _TOLERANCE) & (damping < _MAX_DAMPING)
        rows = np.flatnonzero(is_active)
        if not len(rows):
            break
        curvature = jacobian[rows].mT @ jacobian[rows]
        ridge = damping[rows, None, None] * (curvature * np.eye(2) + _RIDGE * np.eye(2))
        gradient = jacobian[rows].mT @ residuals[rows, :, None]
        step = np.linalg.solve(curvature + ridge, gradient)[..., 0].T
        m_step, log_s_step = step / np.maximum(np.abs(step).max(0), 1)  # at most 1 in each
        new_m = m[rows] - m_step * np.exp(log_s[rows])
        new_log_s = log_s[rows] - log_s_step

        new_residuals, new_jacobian = _residuals(
            outline, edges, new_m, new_log_s, mean[rows], variance[rows]
        )
        is_better = np.sum(new_residuals**2, 1) < np.sum(residuals[rows] ** 2, 1)
        damping[rows] *= np.where(is_better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        damping = np.maximum(damping, _MIN_DAMPING)
        improved = rows[is_better]
        m[improved] = new_m[is_better]
        log_s[improved] = new_log_s[is_better]
        residuals[improved] = new_residuals[is_better]
        jacobian[improved] = new_jacobian[is_better]
    return m, log_s, np.abs(residuals).max(1)


def _position(outline: Curve, y: PerRow) -> PerRow:
    """Returns where the outline has the values y, or its last knot on a side that ends flat."""
    u = outline.inverse(y)
    return np.where(np.isfinite(u), u, np.clip(u, outline.at[0], outline.at[-1]))


def _spanning_start(outline: Curve, _: Curve, mean: PerRow, std: PerRow) -> tuple[PerRow, PerRow]:
    """Returns the m and log(s) at which m - s and m + s map to one std on each side of the mean."""
    at, values = outline
    low = _position(outline, mean - std)
    high = _position(outline, mean + std)
    least_s = _LEAST_START * std * np.ptp(at) / np.ptp(values)
    return (low + high) / 2, np.log(np.maximum((high - low) / 2, least_s))


def _tail_start(outline: Curve, errors: Curve, mean: PerRow, std: PerRow) -> tuple[PerRow, PerRow]:
    """Returns the m and log(s) for a mean that is well within one std of an end of the outline.

    Let d be that distance. A variable that is at the end, or with probability p = d^2 / (d^2 +
    std^2) at the distance d / p, has the wanted moments. Spreading that second point into a tail
    leaves about the probability 2 p beyond d / 2, and p / 2 beyond 0.7 d / p.
    """
    at, values = outline
    least, greatest = outline(np.array([-np.inf, np.inf]))
    inward = np.where(mean - least <= greatest - mean, 1, -1)
    end = np.where(inward > 0, values[0], values[-1])
    d = np.maximum(inward * (mean - end), _LEAST_DISTANCE * std)
    p = np.minimum(d**2 / (d**2 + std**2), _MOST_TAIL_MASS)
    near = _position(outline, end + inward * d / 2)
    far = _position(outline, end + inward * _TAIL_REACH * d / p)
    near_error = errors(-inward * normal.quantile(2 * p))
    far_error = errors(-inward * normal.quantile(p / 2))
    least_s = _LEAST_START * d * np.ptp(at) / np.ptp(values)
    s = np.maximum((far - near) / (far_error - near_error), least_s)
    return near - s * near_error, np.log(s)


def _match_batch(outline: Curve, errors: Curve, mean: PerRow, variance: PerRow) -> Match:
    """Searches from each start in turn, for the rows that have no match yet."""
    edges = errors(_CELL_EDGES)
    std = np.sqrt(variance)

    # A row that lies wholly on one rising piece needs no search.
    m = outline.inverse(mean)
    slope = outline.slopes[outline.piece(m)]
    is_rising = slope > 0
    m = np.where(is_rising, m, 0)
    log_s = np.log(std / np.where(is_rising, slope, 1))
    first, last = (outline.piece(m + np.exp(log_s) * edge) for edge in edges[[0, -1]])
    residual = np.where(is_rising & (first == last), 0, np.inf)

    for start in (_spanning_start, _tail_start):
        rows = np.flatnonzero(residual >= _MAX_RESIDUAL)
        if not len(rows):
            break
        new_m, new_log_s, new_residual = _search(
            outline,
            edges,
            *start(outline, errors, mean[rows], std[rows]),
            mean[rows],
            variance[rows],
        )
        is_better = new_residual < residual[rows]
        improved = rows[is_better]
        m[improved] = new_m[is_better]
        log_s[improved] = new_log_s[is_better]
        residual[improved] = new_residual[is_better]
    return Match(m, np.exp(log_s), residual < _MAX_RESIDUAL)


def match(outline: Curve, errors: Curve, mean: PerRow, variance: PerRow) -> Match:
    """Returns the m and s for each row. `errors` must be `standardised`."""
    batches = np.array_split(np.arange(len(mean)), len(mean) // _BATCH_ROWS + 1)
    each = [_match_batch(outline, errors, mean[rows], variance[rows]) for rows in batches]
    return Match._make(np.concatenate(field) for field in zip(*each, strict=True))
