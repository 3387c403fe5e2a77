"""Drawing from a GP with a unit SE kernel at far more points than a Cholesky factor can hold.

Under N(0, I) inputs the kernel's eigenfunctions are products of Hermite functions (Rasmussen &
Williams 2006, section 4.3.1). The draw sums those up to a total degree with Gaussian weights, and
gives each point the variance d that the truncation missed as an independent term. So every
variance is exact, and the covariance of points i and j is off by at most sqrt(d_i d_j).
"""

import itertools
import math

import numpy as np
from jaxtyping import Float

ROWS = 61_087
NOISE_VARIANCE = {2: 1e-6, 8: 1e-3}
DEGREE = {2: 64, 8: 20}


def _hermite_features(x: Float[np.ndarray, " n"], degree: int) -> Float[np.ndarray, "degrees n"]:
    """Eigenfunctions times the roots of their eigenvalues, in one dimension."""
    a, b, c = 1 / 4, 1 / 2, math.sqrt(5) / 4
    decay = b / (a + b + c)
    features = [np.zeros_like(x), (2 * c / (a + b + c)) ** 0.25 * np.exp(-(c - a) * x**2)]
    for k in range(degree):
        rising = math.sqrt(4 * c * decay / (k + 1)) * x * features[-1]
        features.append(rising - decay * math.sqrt(k / (k + 1)) * features[-2])
    return np.array(features[1:])


def _by_total_degree(
    x: Float[np.ndarray, "n D"], degree: int
) -> list[Float[np.ndarray, "terms n"]]:
    """For each total degree, every product of one feature from each dimension."""
    products = [np.ones((1, len(x))), *[np.empty((0, len(x)))] * degree]
    for column in x.T:
        features = _hermite_features(column, degree)
        products = [
            np.concatenate([products[total - k] * features[k] for k in range(total + 1)])
            for total in range(degree + 1)
        ]
    return products


def draw(
    rng: np.random.Generator, x: Float[np.ndarray, "n D"], degree: int
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Function values at x, and the variance d that the truncation missed at each point."""
    half = x.shape[1] // 2
    # Splitting the dimensions in two turns the sum over millions of terms into matrix products.
    sizes = [[len(p) for p in _by_total_degree(part[:1], degree)] for part in np.hsplit(x, [half])]
    ends = list(itertools.accumulate(sizes[1]))
    weights = [rng.normal(size=(size, ends[degree - k])) for k, size in enumerate(sizes[0])]
    values, captured = np.zeros(len(x)), np.zeros(len(x))
    for start in range(0, len(x), 256):
        rows = slice(start, start + 256)
        left, right = (_by_total_degree(part, degree) for part in np.hsplit(x[rows], [half]))
        right_variance = np.cumsum([np.einsum("tn,tn->n", p, p) for p in right], 0)
        stacked = np.concatenate(right)
        for k, (features, weight) in enumerate(zip(left, weights, strict=True)):
            values[rows] += np.einsum("tn,tn->n", features, weight @ stacked[: weight.shape[1]])
            captured[rows] += np.einsum("tn,tn->n", features, features) * right_variance[degree - k]
    missed = np.maximum(1 - captured, 0)
    return values + np.sqrt(missed) * rng.normal(size=len(x)), missed


def generate(
    dimensions: int, seed: int
) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, " n"]]:
    """Inputs and noisy targets of SYNTH2 or SYNTH8, at the paper's size."""
    rng = np.random.default_rng([seed, dimensions])
    x = rng.normal(size=(ROWS, dimensions))
    values, _ = draw(rng, x, DEGREE[dimensions])
    y = values + math.sqrt(NOISE_VARIANCE[dimensions]) * rng.normal(size=ROWS)
    # Far below the noise, rounding hides the last bits, which differ between processors.
    return x, np.round(y, 6)
