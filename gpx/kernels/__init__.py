"""Covariance functions, each called as kernel(params, xa, xb).

A user's own function of that form works wherever these do.

>>> import jax.numpy as jnp, gpx
>>> params = gpx.Params(jnp.zeros(2), 0.0, -1.0)
>>> gpx.kernels.se_ard(params, jnp.ones((3, 2)), jnp.ones((4, 2))).shape
(3, 4)
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gpx.core import checks
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params
from gpx.runtime import devices

__all__ = ["matern32_ard", "matern52_ard", "se_ard", "se_iso"]

# Up to this many dimensions, plain differences are as fast as a product and lose no digits.
_DIRECT_DIMENSIONS = 4


def _columns(x: Float[Array, "n D"]) -> Float[Array, "D n"]:
    """x.T, copied by a product. A loop over pairs with a transpose fused in does not vectorise."""
    width = max(x.shape[1], 2)  # XLA would optimise a product of width one away
    identity = jnp.asarray(np.eye(x.shape[1], width), x.dtype)
    return dot(identity, jnp.broadcast_to(x, (len(x), width)).T)


def squared_distances(a: Float[Array, "a D"], b: Float[Array, "b D"]) -> Float[Array, "a b"]:
    """For centred inputs. Rounding can leave a value just below zero."""
    if a.shape[1] <= _DIRECT_DIMENSIONS:
        squares = [(p[:, None] - q) ** 2 for p, q in zip(_columns(a), _columns(b), strict=True)]
        return jax.tree.reduce(jnp.add, squares)
    return jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * dot(a, b.T)


def centre_and_scale(
    params: Params, xa: Float[Array, "a D"], xb: Float[Array, "b D"]
) -> tuple[Float[Array, "a D"], Float[Array, "b D"]]:
    """Centres on xa alone, so that a column of the kernel never depends on the rest of xb."""
    centre = lax.stop_gradient(jnp.mean(xa, 0))
    scale = jnp.exp(-params.log_lengthscale)
    return (xa - centre) * scale, (xb - centre) * scale


@dataclasses.dataclass(frozen=True, repr=False)
class Stationary:
    """Signal variance times `shape(r^2)`, with r in lengthscales; `slope` is shape's derivative."""

    name: str
    shape: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    isotropic: bool = False

    def __call__(
        self, params: Params, xa: Float[Array, "a D"], xb: Float[Array, "b D"]
    ) -> Float[Array, "a b"]:
        params, xa, xb = checks.inputs(params, self, xa=xa, xb=xb)
        distances = squared_distances(*centre_and_scale(params, xa, xb))
        return jnp.exp(2 * params.log_signal_std) * correlation(self, distances)

    def __repr__(self) -> str:
        return f"gpx.kernels.{self.name}"

    def check(self, params: Params, width: int) -> None:
        shape = jnp.shape(params.log_lengthscale)
        allowed = [(), (1,)] if self.isotropic else [(), (1,), (width,)]
        if shape not in allowed:
            expected = "()" if self.isotropic else f"({width},), or () for one shared by all"
            raise ValueError(
                f"log_lengthscale has shape {shape}, but {self.name} on {width} input columns "
                f"needs shape {expected}."
            )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def correlation(kernel: Stationary, r2: Float[Array, "..."]) -> Float[Array, "..."]:
    return kernel.shape(jnp.maximum(r2, 0))


@correlation.defjvp
def _correlation_jvp(kernel: Stationary, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Autodiff through the square root would give NaN at duplicate points; the slope is finite.
    return correlation(kernel, *primals), kernel.slope(*primals) * tangents[0]


def _safe_sqrt(r2: Array) -> Array:
    return jnp.where(r2 <= 0, 0, jnp.sqrt(jnp.where(r2 <= 0, 1, r2)))


def _se(r2: Array) -> Array:
    return jnp.exp(-0.5 * r2)


def _se_slope(r2: Array) -> Array:
    return -0.5 * _se(jnp.maximum(r2, 0))


def _matern32(r2: Array) -> Array:
    s = math.sqrt(3) * _safe_sqrt(r2)
    return (1 + s) * jnp.exp(-s)


def _matern32_slope(r2: Array) -> Array:
    return -1.5 * jnp.exp(-math.sqrt(3) * _safe_sqrt(r2))


def _matern52(r2: Array) -> Array:
    s = math.sqrt(5) * _safe_sqrt(r2)
    return (1 + s + s**2 / 3) * jnp.exp(-s)


def _matern52_slope(r2: Array) -> Array:
    return -5 / 6 * _matern32(5 / 3 * r2)


se_ard = Stationary("se_ard", _se, _se_slope)
se_iso = Stationary("se_iso", _se, _se_slope, isotropic=True)
matern32_ard = Stationary("matern32_ard", _matern32, _matern32_slope)
matern52_ard = Stationary("matern52_ard", _matern52, _matern52_slope)

BY_NAME = {kernel.name: kernel for kernel in (se_ard, se_iso, matern32_ard, matern52_ard)}


def resolve(kernel: Kernel | str) -> Kernel:
    if callable(kernel):
        return kernel
    if kernel not in BY_NAME:
        raise ValueError(
            f"Unknown kernel {kernel!r}. Use one of {', '.join(BY_NAME)}, or a function."
        )
    return BY_NAME[kernel]


def name_of(kernel: Kernel) -> str:
    if isinstance(kernel, Stationary):
        return kernel.name
    return f"{kernel.__module__}:{getattr(kernel, '__qualname__', type(kernel).__qualname__)}"


def matrix(
    kernel: Kernel, params: Params, xa: Float[Array, "a D"], xb: Float[Array, "b D"]
) -> Float[Array, "a b"]:
    """Calls the kernel so that it may do anything with its arguments, also in a device's share."""
    return kernel(*devices.into_share((params, xa, xb)))


def diagonal(kernel: Kernel, params: Params, x: Float[Array, "n D"]) -> Float[Array, " n"]:
    """The prior variance at each row."""
    if isinstance(kernel, Stationary):
        return jnp.full(len(x), jnp.exp(2 * params.log_signal_std))
    return jax.vmap(lambda row: matrix(kernel, params, row[None], row[None])[0, 0])(x)


def noise_variance(params: Params) -> Float[Array, "..."]:
    return jnp.exp(2 * params.log_noise_std)
