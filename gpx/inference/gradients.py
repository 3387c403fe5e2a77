"""Closed-form gradients: weights contracted with a kernel's derivative, and handed to JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from gpx import kernels
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params, Scalar
from gpx.runtime import devices, tuning


def contract(
    kernel: Kernel,
    params: Params,
    xa: Float[Array, "a D"],
    xb: Float[Array, "b D"],
    weights: Float[Array, "a b"],
) -> tuple[Params, Float[Array, "a D"], Float[Array, "b D"]]:
    """The gradient of sum(weights * kernel(params, xa, xb)) in params, xa and xb."""
    if not isinstance(kernel, kernels.Stationary):
        return jax.vjp(kernel, *devices.into_share((params, xa, xb)))[1](weights)
    a, b = kernels.centre_and_scale(params, xa, xb)
    # A spare row keeps XLA from writing the slopes over the distances. Compiled in haste, a loop
    # that does so is not vectorised.
    spare = int(len(a) > tuning.current().tile // 2)
    r2 = kernels.squared_distances(jnp.pad(a, ((0, spare), (0, 0))), b)[: len(a)]
    variance = jnp.exp(2 * params.log_signal_std)
    slopes = weights * kernel.slope(r2)
    # One product gives every lengthscale's sum of slopes * (a - b)^2, with no (a, b, D) array.
    first, total, total_b = dot(slopes, b), jnp.sum(slopes, 1)[:, None], jnp.sum(slopes, 0)[:, None]
    by_column = (
        -2 * variance * (jnp.sum(a * (total * a - 2 * first), 0) + jnp.sum(total_b * b**2, 0))
    )
    shape = params.log_lengthscale.shape
    if kernel.shape is kernels.se_ard.shape:  # its slope is -1/2 of its value: spare a pass
        by_variance = -2 * jnp.sum(total)
    else:
        by_variance = jnp.sum(weights * kernels.correlation(kernel, r2))
    gradient = jax.tree.map(lambda field: jnp.zeros(field.shape, field.dtype), params)._replace(
        log_lengthscale=by_column if shape == a.shape[1:] else by_column.sum().reshape(shape),
        log_signal_std=2 * variance * by_variance,
    )
    scale = 2 * variance * jnp.exp(-params.log_lengthscale)
    by_xb = scale * (total_b * b - dot(a.T, slopes).T)
    return gradient, scale * (total * a - first), by_xb


def contract_diagonal(
    kernel: Kernel,
    params: Params,
    x: Float[Array, "n D"],
    prior_weights: Float[Array, " n"],
    noise_weight: Scalar,
) -> tuple[Params, Float[Array, "n D"]]:
    """The gradient of weighted prior variances plus the weighted noise variance."""

    def weighted(params: Params, x: Array) -> Scalar:
        prior = jnp.sum(prior_weights * kernels.diagonal(kernel, params, x))
        return prior + noise_weight * kernels.noise_variance(params)

    return jax.grad(weighted, (0, 1))(params, x)


def add(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: sum(leaves[1:], leaves[0]), *trees)


def with_gradient(
    value: Callable[..., Scalar], value_and_gradient: Callable[..., tuple[Scalar, tuple]]
) -> Callable[..., Scalar]:
    """`value`, differentiable in both modes through a gradient given for its leading arguments.

    Arguments beyond those, such as masks, are constants.
    """
    function = jax.custom_jvp(value)

    def jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        result, gradients = value_and_gradient(*primals)
        pairs = zip(*map(jax.tree.leaves, (gradients, tangents[: len(gradients)])), strict=True)
        terms = (jnp.sum(g * t) for g, t in pairs if not isinstance(t, SymbolicZero))
        return result, sum(terms, jnp.zeros_like(result))

    function.defjvp(jvp, symbolic_zeros=True)
    return function
