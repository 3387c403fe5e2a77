"""How much each kind of member counts: stacking on held-out errors, averaged over resamples."""

import itertools

import numpy as np
from jaxtyping import Float

from gpx.knobs import K

_RESAMPLES = 64
_DOUBT = K("doubt", 1.0)  # rows' worth of belief that the kinds' errors are unrelated
_FEW_ROWS = K("fewrows", 100)
_LEAST = K("least", 0.05)  # a kind with less weight is not worth its time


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


def weights(errors: Float[np.ndarray, "t k"]) -> Float[np.ndarray, " k"]:
    rows, kinds = errors.shape
    if not errors.any():
        return np.full(kinds, 1 / kinds)
    shares = np.random.default_rng(0).exponential(size=(_RESAMPLES, rows))
    pairs = (errors[:, :, None] * errors[:, None]).reshape(rows, -1) / np.mean(errors**2)
    products = (shares @ pairs).reshape(-1, kinds, kinds)
    products = products * (1 + _DOUBT / rows * np.eye(kinds)) + 1e-12 * np.eye(kinds)
    found = _best_on_simplex(products).mean(0)
    # With few rows, lean toward weights that ask only how good each kind is alone.
    alone = (np.min(squares := np.mean(errors**2, 0) + 1e-30) / squares) ** 4
    found += (alone / alone.sum() - found) * _FEW_ROWS / (_FEW_ROWS + rows)
    found[found < _LEAST] = 0
    return found / found.sum()
