"""Means, variances and correlations of functions of standard normal variables.

Expand such a function in the orthonormal Hermite polynomials, g(z) = sum_k c_k h_k(z). Its mean is
c_0, and by Mehler's formula, if z and z' have the correlation rho then

    Cov(g(z), g'(z')) = sum_{k >= 1} c_k c'_k rho^k.

Each function is given by its values at `NODES`, in NumPy or JAX.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from gpx.kernels.expression import array_namespace

# Expectations use the trapezoid rule, which suits a steep function better than Gauss's rule does.
NODES = np.linspace(-8, 8, 65)
MASSES = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
ORDERS = np.arange(1, 14)

_COMPUTED = ORDERS[:-1]  # the last order stands for all the higher ones
_POLYNOMIALS = hermite_e.hermevander(NODES, _COMPUTED[-1])[:, _COMPUTED]
_POLYNOMIALS /= np.sqrt([math.factorial(order) for order in _COMPUTED])


def _coefficients(values: Float[Any, "t nodes"]) -> tuple[Float[Any, "t k"], Float[Any, "t 1"]]:
    """Returns the c_k that are computed, and the variance that they leave."""
    deviations = values - (values @ MASSES)[:, None]
    c = (deviations * MASSES) @ _POLYNOMIALS
    remainder = deviations**2 @ MASSES - (c**2).sum(1)
    return c, array_namespace(values).maximum(remainder, 0)[:, None]


def variances_by_order(values: Float[Any, "t nodes"]) -> Float[Any, "t orders"]:
    """Returns c_k^2 for each of the `ORDERS`. They sum to the function's variance."""
    c, remainder = _coefficients(values)
    return array_namespace(values).concatenate([c**2, remainder], axis=1)


def correlation(
    values: Float[np.ndarray, "t nodes"],
    of_z: Float[np.ndarray, "t t"],
    share: Float[np.ndarray, " t"] | float = 1.0,
) -> Float[np.ndarray, "t t"]:
    """Returns the correlation matrix of t functions, given that of their arguments.

    If only a `share` of each argument's variance is correlated so, and the rest is independent, the
    result is that of the functions averaged over the rest.
    """
    c, remainder = _coefficients(values)
    c = np.c_[c, np.sqrt(remainder)] * np.sqrt(share)[..., None] ** ORDERS
    c /= np.linalg.norm(c, axis=1, keepdims=True) + np.finfo(float).tiny
    result = np.zeros_like(of_z)
    for coefficients in c.T[::-1]:  # Horner's rule
        result += np.outer(coefficients, coefficients)
        result *= of_z
    np.fill_diagonal(result, 1)  # also for a function that is constant
    return result
