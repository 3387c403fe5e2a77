"""Covariance functions, each called as kernel(params, xa, xb).

They combine with `+` and `*`, and a user's own function of that form works wherever they do.

>>> import jax.numpy as jnp, gpx
>>> k = gpx.kernels
>>> kernel = k.linear + k.se_ard.on([0]) * k.periodic(7.0).on([1]).fix("period")
>>> kernel(kernel.params(2), jnp.ones((3, 2)), jnp.ones((4, 2))).shape
(3, 4)
"""

from gpx.kernels.columnwise import levels, manhattan
from gpx.kernels.conformance import check
from gpx.kernels.dot_product import linear
from gpx.kernels.embedded import flexible, periodic
from gpx.kernels.stationary import (
    matern12_ard,
    matern32_ard,
    matern52_ard,
    rational_quadratic,
    se_ard,
    se_iso,
)

__all__ = [
    "check",
    "flexible",
    "levels",
    "linear",
    "manhattan",
    "matern12_ard",
    "matern32_ard",
    "matern52_ard",
    "periodic",
    "rational_quadratic",
    "se_ard",
    "se_iso",
]
