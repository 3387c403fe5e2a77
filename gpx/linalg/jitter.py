"""Retrying a failed factorisation with more and more jitter.

A kernel matrix is positive semi-definite, but rounding can leave it with a negative eigenvalue, and
its Cholesky factor is then NaN. Jitter is the small addition to the diagonal that mends this. Here
it is relative: the diagonal is multiplied by 1 + jitter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from gpx.runtime import target
from gpx.types import Scalar

LARGEST_JITTER = 1e-2  # More would change the model, and not only mend rounding.
_GROWTH = 10  # Each attempt has this many times the jitter of the one before.


def smallest_jitter(dtype: DTypeLike) -> float:
    """Returns the first jitter to try: enough for a singular matrix of some hundreds of rows."""
    return 1e-10 if jnp.dtype(dtype) == jnp.float64 else 1e-6


def factorisation_error() -> ValueError:
    """Returns the error to raise when even the largest jitter has failed."""
    return ValueError(
        "The covariance matrix could not be factorised, even with jitter. Check that the kernel is "
        "positive definite and finite, with a finite gradient at distance zero, and that params is "
        "in the units of the data."
    )


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Returns whether no array in the tree has a NaN or an infinity."""
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


class _Search(NamedTuple):
    """The state of the search for a jitter.

    Attributes:
        result: What the latest attempt returned.
        jitter: The jitter of that attempt.
        next_jitter: The jitter for the next.
        worked: Whether the latest attempt worked.
    """

    result: tuple
    jitter: Scalar
    next_jitter: Scalar
    worked: Bool[Array, ""]


def retry_with_jitter(
    attempt: Callable[..., tuple], *arguments: PyTree, start: float = 0.0
) -> tuple[PyTree, Scalar]:
    """Calls `attempt` with ever more jitter until it works, in a loop that can be compiled.

    After `start` it tries ten times as much each time, and at least `smallest_jitter`, until it
    reaches `LARGEST_JITTER`. Derivatives are those of the last attempt, with its jitter held fixed.

    Args:
        attempt: Called as `attempt(jitter, *arguments)`. It returns a tuple, and has worked if the
            first element of that is finite throughout.
        *arguments: All that is to be differentiated. The first floats set the jitter's dtype.
        start: The jitter of the first attempt.

    Returns:
        The result of the last attempt, which is not finite if none worked, and its jitter.
    """
    dtypes = (leaf.dtype for leaf in jax.tree.leaves(arguments))
    dtype = next(each for each in dtypes if jnp.issubdtype(each, jnp.floating))
    # With `jit`, one trace serves both `eval_shape` and the loop.
    attempt = target.pinned(jax.jit(attempt))

    @jax.custom_jvp
    def search(*arguments: PyTree) -> tuple[PyTree, Scalar]:
        def should_retry(state: _Search) -> Bool[Array, ""]:
            # Repeated multiplication can leave the last jitter a rounding error below the largest.
            return ~state.worked & (state.jitter < LARGEST_JITTER / 2)

        def retry(state: _Search) -> _Search:
            jitter = state.next_jitter
            result = attempt(jitter, *arguments)
            next_jitter = jnp.maximum(_GROWTH * jitter, smallest_jitter(dtype))
            return _Search(result, jitter, next_jitter, worked=all_finite(result[0]))

        # The first attempt is made inside the loop too, so that `attempt` is compiled only once.
        first = jnp.asarray(start, dtype)
        placeholder = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first, *arguments))
        initial = _Search(placeholder, first, first, worked=jnp.array(False))
        final = lax.while_loop(should_retry, retry, initial)
        return final.result, final.jitter

    @search.defjvp
    def search_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        # Reverse mode cannot enter a while loop, so differentiate the one attempt that worked.
        _, jitter = search(*primals)
        result, result_tangent = jax.jvp(lambda *each: attempt(jitter, *each), primals, tangents)
        return (result, jitter), (result_tangent, jnp.zeros_like(jitter))

    return search(*arguments)
