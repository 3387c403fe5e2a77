"""`gpx.maximise`: the loop of `lbfgs`, for any objective of any pytree.

`gpx.methods.maximise` drives the same loop for a method's learn phase. It knows that its data are
standardised, and so sets bounds of its own.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from gpx import checks
from gpx.learning import lbfgs
from gpx.learning.stopping import Limits, Stop
from gpx.runtime import machine
from gpx.types import Scalar


class Maximum(NamedTuple):
    """The result of `gpx.maximise`.

    Attributes:
      params: the best point seen, with the structure of the start.
      value: the objective there. It is minus infinity if the start was not finite.
      evaluations: how many times the objective and its gradient were computed.
      converged: false if the iterations ran out, the start was not finite, or no step along an
        uphill direction gained, as happens when rounding hides the gain.

    Example:
      >>> import gpx
      >>> params, value, evaluations, converged = gpx.maximise(lambda a: -((a - 2) ** 2), 0.0)
      >>> round(float(params), 2), bool(converged)
      (2.0, True)
    """

    params: PyTree
    value: Scalar
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


def maximise(
    objective: Callable[[PyTree], Scalar],
    params: PyTree,
    *,
    max_iterations: int = 200,
    tolerance: float = 1e-9,
) -> Maximum:
    """Maximises a differentiable function by optax's L-BFGS, under `jax.jit` and `jax.vmap` too.

    A step that leads to a NaN is shortened. No step moves a value by more than 3, which suits
    logarithms and standardised inputs, so rescale values that must travel by hundreds. There are no
    bounds, and reverse-mode differentiation cannot pass through the loop.

    Args:
      objective: a function from a pytree like `params` to a scalar, such as a log likelihood.
      params: where to start. It is any pytree of floats, all of which are learned.
      max_iterations: the most steps to take.
      tolerance: it stops when steps gain less than this times max(1, the size of the objective).
        A tolerance below the dtype's rounding error counts as that.

    Returns:
      A `Maximum`, whose `params` is the best point seen.

    Raises:
      ValueError: if `params` is empty or holds an array of integers, a limit is out of range, or
        the objective or its gradient is not finite at the start. Under `jax.jit` or `jax.vmap` the
        last cannot raise, and `converged` is false instead.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0]) + 0.1 * (-1) ** jnp.arange(20)
      >>> start = gpx.Params(0.0, 0.0, -1.0)
      >>> best = gpx.maximise(lambda params: gpx.exact.log_marginal_likelihood(params, x, y), start)
      >>> round(float(jnp.exp(best.params.log_noise_std)), 1)
      0.1
    """
    machine.refuse_if_forked()
    if not isinstance(max_iterations, jax.core.Tracer):
        checks.whole_number("max_iterations", max_iterations, 1)
    if not isinstance(tolerance, jax.core.Tracer) and not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, but is {tolerance!r}.")
    start = jax.tree.map_with_path(_as_floats, params)
    if not any(leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError("params holds no values, so there is nothing to maximise over.")

    def filled(value: float) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, value), start)

    best, info = lbfgs.minimise(
        lambda values: -objective(values),
        start,
        bounds=(filled(-math.inf), filled(math.inf)),
        limits=Limits(iterations=max_iterations, tolerance=tolerance),
        is_relative=True,
    )
    if not isinstance(info.stop, jax.core.Tracer) and info.stop == Stop.NOT_FINITE.value:
        raise ValueError(
            "The objective or its gradient is not finite at the start. Look for NaN in the data, "
            "or start from other params."
        )
    return Maximum(best, -info.value, info.evaluations, info.stop == Stop.CONVERGED.value)


def _as_floats(path: tuple, leaf: Any) -> Array:
    """Returns a leaf of the start as an array of floats. A Python integer counts as a float."""
    array = jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(
            f"params{jax.tree_util.keystr(path)} is {array.dtype}, and only floats can be learned. "
            "Make it a float, or let the objective close over it."
        )
    return array
