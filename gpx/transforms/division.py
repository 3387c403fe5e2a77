"""Division that gives the same bits in JAX as in NumPy.

XLA turns a division by a broadcast array into a multiplication by its reciprocal, which changes the
last bit of about one quotient in four. A kernel that tests inputs for equality would notice.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from gpx.kernels.expression import array_namespace


def as_divisor(divisor: Float[Any, "..."] | float, like: Float[Any, "..."]) -> Any:
    """Returns the divisor in a form that XLA must divide by, for an array `like` the numerator."""
    if array_namespace(like) is not jnp:
        return divisor
    return jax.lax.optimization_barrier(jnp.broadcast_to(divisor, like.shape))
