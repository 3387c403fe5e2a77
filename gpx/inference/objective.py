"""Makes a likelihood with a closed-form gradient into a function that JAX can differentiate.

Automatic differentiation through a factorisation would store its intermediate results. The closed
forms need less time and memory, so they are given to JAX as a custom derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from gpx.linalg.jitter import retry_with_jitter
from gpx.runtime import target
from gpx.types import Scalar


def evaluate(
    value_and_gradient: Callable[..., tuple[Scalar, tuple]], *arguments: Any, start: float = 0.0
) -> Scalar:
    """Returns a likelihood's value at the least jitter that works, with its gradient attached.

    Args:
      value_and_gradient: a function of (jitter, *arguments). It returns the value, and a tuple of
        its derivatives in the leading arguments. The other arguments, such as masks, are constants.
      *arguments: where to evaluate it.
      start: the first jitter to try. It is raised until the value is finite.
    """
    jitted = target.pinned(jax.jit(value_and_gradient))

    def attempt(jitter: Scalar, *arguments: Any) -> tuple[Scalar, tuple]:
        # JAX restates the mesh for a derivative. Doing so here too lets both share one trace.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(jitter, *arguments)

    def attempt_value(jitter: Scalar, *arguments: Any) -> tuple[Scalar]:
        value, _ = attempt(jitter, *arguments)  # XLA drops the work for the unused gradient
        return (value,)

    @jax.custom_jvp
    def likelihood(*arguments: Any) -> Scalar:
        (value,), _ = retry_with_jitter(attempt_value, *arguments, start=start)
        return value

    def likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        """The change is gradient . tangent. That is linear, so it serves reverse mode too."""
        (value, gradient), _ = retry_with_jitter(attempt, *primals, start=start)
        derivatives = jax.tree.leaves(gradient)
        directions = jax.tree.leaves(tangents[: len(gradient)])
        change = jnp.zeros_like(value)
        for derivative, direction in zip(derivatives, directions, strict=True):
            if not isinstance(direction, SymbolicZero) and direction.dtype != jax.dtypes.float0:
                change += jnp.sum(derivative * direction).astype(value.dtype)
        return value, change

    likelihood.defjvp(likelihood_jvp, symbolic_zeros=True)
    return likelihood(*arguments)
