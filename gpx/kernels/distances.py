"""Squared distances between two sets of points, with no (a, b, D) array."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gpx.linalg.products import dot

# Up to this many dimensions, plain differences are as fast as a product and lose no digits.
_DIRECT_DIMENSIONS = 4
_ROUNDING = 8  # of a product, in units of the last place of the squared norms


def _columns(x: Float[Array, "n D"]) -> Float[Array, "D n"]:
    """x.T, copied by a product. A loop over pairs with a transpose fused in does not vectorise."""
    width = max(x.shape[1], 2)  # XLA would optimise a product of width one away
    identity = jnp.asarray(np.eye(x.shape[1], width), x.dtype)
    return dot(identity, jnp.broadcast_to(x, (len(x), width)).T)


def squared_distances(
    a: Float[Array, "a D"], b: Float[Array, "b D"], exact_zeros: bool = False
) -> Float[Array, "a b"]:
    """For centred inputs. Equal points come out near zero, on either side, unless `exact_zeros`."""
    if a.shape[1] <= _DIRECT_DIMENSIONS:
        squares = [(p[:, None] - q) ** 2 for p, q in zip(_columns(a), _columns(b), strict=True)]
        return jax.tree.reduce(jnp.add, squares)
    norms = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1)
    r2 = norms - 2 * dot(a, b.T)
    return jnp.where(r2 < _ROUNDING * jnp.finfo(r2.dtype).eps * norms, 0, r2) if exact_zeros else r2
