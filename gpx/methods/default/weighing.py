"""How much each kind of member counts: stacking on held-out errors, averaged over resamples."""

import itertools

import numpy as np
from jaxtyping import Float

_RESAMPLES = 64
_DOUBT = 1.0  # rows' worth of belief that the kinds' errors are unrelated
_FEW_ROWS = 100
_OF_FORECASTS = 0.75
_LEAST = 0.05  # a kind with less weight is not worth its time


def _best_on_simplex(products: Float[np.ndarray, "r k k"]) -> Float[np.ndarray, "r k"]:
    """For each matrix of error products, the weights of least error. Every face is tried."""
    count, kinds, _ = products.shape
    best, least = np.zeros((count, kinds)), np.full(count, np.inf)
    for face in itertools.islice(itertools.product([False, True], repeat=kinds), 1, None):
        used = np.flatnonzero(np.array(face))
        solved = np.linalg.solve(products[:, used[:, None], used], np.ones(len(used)))
        error = 1 / solved.sum(1)
        better = (solved >= 0).all(1) & (error < least)
        best[better], least[better] = 0, error[better]
        best[np.ix_(better, used)] = (solved * error[:, None])[better]
    return best


def weights(
    errors: Float[np.ndarray, "t k"], are_forecasts: bool = False
) -> Float[np.ndarray, " k"]:
    rows, kinds = errors.shape
    if not errors.any():
        return np.full(kinds, 1 / kinds)
    shares = np.random.default_rng(0).exponential(size=(_RESAMPLES, rows))
    pairs = (errors[:, :, None] * errors[:, None]).reshape(rows, -1) / np.mean(errors**2)
    products = (shares @ pairs).reshape(-1, kinds, kinds)
    products = products * (1 + _DOUBT / rows * np.eye(kinds)) + 1e-12 * np.eye(kinds)
    found = _best_on_simplex(products).mean(0)
    # Few rows, or one stretch of time, cannot say more than how good each kind is alone.
    alone = (np.min(squares := np.mean(errors**2, 0) + 1e-30) / squares) ** (
        2 if are_forecasts else 4
    )
    doubt = _OF_FORECASTS if are_forecasts else _FEW_ROWS / (_FEW_ROWS + rows)
    found += doubt * (alone / alone.sum() - found)
    found[found < _LEAST] = 0
    return found / found.sum()
