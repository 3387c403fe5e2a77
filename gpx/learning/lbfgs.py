"""Minimisation within bounds: optax's L-BFGS directions and a weak Wolfe line search.

optax's own line search would put three copies of the objective in the program. Here one loop
holds one copy, which cuts the compile time to a third, and it never leaves the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from gpx.learning import stopping
from gpx.learning.stopping import Limits, Stop
from gpx.linalg.products import dot
from gpx.types import Scalar

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
_LONGEST_MOVE = 3.0  # in any one coordinate; a factor of 20 in a hyperparameter
_MOST_TRIALS = 12
_MEMORY = 20
_PATIENCE = 2  # iterations in a row that must gain less than the tolerance


class Info(NamedTuple):
    value: Scalar
    evaluations: Int[Array, ""]
    stop: Int[Array, ""]


class _Point(NamedTuple):
    position: Float[Array, " p"]
    value: Scalar
    gradient: Float[Array, " p"]


class _Search(NamedTuple):
    origin: _Point
    direction: Float[Array, " p"]
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Int[Array, ""]


class Setting(NamedTuple):
    lower: Float[Array, " p"]
    upper: Float[Array, " p"]
    root: Float[Array, "p *p"]  # times its transpose, a guess at the inverse Hessian; or a diagonal
    inverse: Float[Array, "p *p"]  # of root
    limits: Limits


class State(NamedTuple):
    position: Float[Array, " p"]  # where to evaluate next
    whitened: Float[Array, " p"]  # the search's origin, in the coordinates that `root` makes
    search: _Search
    memory: Any
    best: _Point
    iterations: Int[Array, ""]
    evaluations: Int[Array, ""]
    small_gains: Int[Array, ""]
    stop: Int[Array, ""]


def _longest_step(direction: Array) -> Scalar:
    return _LONGEST_MOVE / jnp.max(jnp.abs(direction))


def _judge(search: _Search, trial: _Point, finite: Array) -> tuple[Bool[Array, ""], _Search]:
    """Whether to accept the trial, and the search's next step if not."""
    origin, step = search.origin, search.step
    moved = trial.position - origin.position
    slope, gain = jnp.sum(origin.gradient * moved), origin.value - trial.value
    decreased = finite & (gain > 0) & (gain >= -_SUFFICIENT_DECREASE * slope)
    flattened = jnp.sum(trial.gradient * moved) >= _CURVATURE * slope
    longest = _longest_step(search.direction)
    accepted = decreased & (flattened | (step >= longest) | (search.trials >= 4))

    low = jnp.where(decreased, step, search.too_short)
    high = jnp.where(decreased, search.too_long, step)
    parabola = jnp.where(finite & (gain + slope < 0), 0.5 * slope / (gain + slope), 0.25)
    between = jnp.where(low > 0, (low + high) / 2, step * jnp.clip(parabola, 0.1, 0.5))
    following = jnp.where(jnp.isinf(high), jnp.minimum(4 * step, longest), between)
    return accepted, _Search(origin, search.direction, following, low, high, search.trials + 1)


def _curvature() -> Any:
    import optax  # slow to import, and not needed where the program comes from the cache

    return optax.scale_by_lbfgs(memory_size=_MEMORY)


def first_state(start: Float[Any, " p"]) -> State:
    """In NumPy but for `start`, so that a host loop compiles nothing for it."""
    zeros, none = np.zeros(len(start), start.dtype), np.int32(0)
    zero, infinity = np.array([0, np.inf], start.dtype)
    history = np.zeros((_MEMORY, len(start)), start.dtype)
    memory = none, zeros, zeros, history, history, history[:, 0]  # the fields of optax's state
    origin = _Point._make([start, infinity, zeros])
    search = _Search._make([origin, zeros, zero, zero, infinity, none])
    fields: Any = start, zeros, search, memory, origin, none, none, none, none
    return State(*fields)


def advance(state: State, value: Scalar, gradient: Float[Array, " p"], setting: Setting) -> State:
    """Takes the objective at `state.position`. If it is not finite, the step only shortens."""
    lower, upper, root, _, limits = setting
    curvature, blank = _curvature(), first_state(gradient).memory
    as_optax = type(curvature.init(gradient))
    tolerance = jnp.maximum(limits.tolerance, stopping.least_gain(gradient.dtype))

    def within_bounds(position: Array, move: Array) -> Array:
        blocked = ((position <= lower) & (move < 0)) | ((position >= upper) & (move > 0))
        return jnp.where(blocked, 0, move)

    def times(matrix: Array, vector: Array) -> Array:
        return dot(matrix, vector) if matrix.ndim == 2 else matrix * vector

    def new_search(point: _Point) -> tuple[_Search, Any, Array]:
        downhill = within_bounds(point.position, -point.gradient)
        moved = point.position - state.search.origin.position
        whitened = state.whitened + times(setting.inverse, moved)
        uphill, memory = curvature.update(
            times(root.T, -downhill), as_optax(*state.memory), whitened
        )
        direction = within_bounds(point.position, -times(root, uphill))
        usable = jnp.sum(direction * downhill) > 0
        plain = downhill * (jnp.sum(root**2, 1) if root.ndim == 2 else root**2)
        memory = jax.tree.map(
            lambda a, b: jnp.where(usable, a, b).astype(b.dtype), tuple(memory), blank
        )
        direction = jnp.where(usable, direction, plain)
        step, zero = jnp.minimum(1, _longest_step(direction)), jnp.zeros_like(value)
        return _Search(point, direction, step, zero, zero + jnp.inf, jnp.int32(0)), memory, whitened

    search, first, trial = (
        state.search,
        state.evaluations == 0,
        _Point(state.position, value, gradient),
    )
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    accepted, continued = _judge(search, trial, finite)
    accepted |= first
    small = search.origin.value - value < tolerance
    small_gains = jnp.where(accepted, small * (state.small_gains + 1), state.small_gains)
    iterations = state.iterations + (accepted & ~first)
    search, memory, whitened = lax.cond(
        accepted, lambda: new_search(trial), lambda: (continued, state.memory, state.whitened)
    )
    promised = -search.step * jnp.sum(search.origin.gradient * search.direction)
    # After a small gain, a small promise from the curvature spares one more evaluation.
    negligible = tolerance * jnp.where(accepted & small, 1, 1e-4)
    reasons = {
        Stop.NOT_FINITE: first & ~finite,
        Stop.CONVERGED: (small_gains >= _PATIENCE) | (finite & (promised < negligible)),
        Stop.MAX_ITERATIONS: iterations >= limits.iterations,
        Stop.BUDGET: state.evaluations + 1 >= limits.evaluations,
        Stop.LINE_SEARCH_FAILED: search.trials >= _MOST_TRIALS,
    }
    stop = jnp.select(list(reasons.values()), [jnp.int32(code) for code in reasons], jnp.int32(0))
    best = lax.cond(finite & (value < state.best.value), lambda: trial, lambda: state.best)
    position = jnp.clip(search.origin.position + search.step * search.direction, lower, upper)
    counts = iterations, state.evaluations + 1, small_gains
    return State(position, whitened, search, memory, best, *counts, stop)


def minimise(
    objective: Callable[[Any], Scalar],
    start: Any,
    bounds: tuple[Any, Any],
    limits: Limits,
    strides: Any = None,
) -> tuple[Any, Info]:
    """The best point seen. `strides` are the natural steps in each value, if they are not all 1."""
    flat, unravel = ravel_pytree(start)
    lower, upper = (ravel_pytree(bound)[0].astype(flat.dtype) for bound in bounds)
    root = jnp.ones_like(flat) if strides is None else ravel_pytree(strides)[0]
    setting = Setting(jnp.minimum(lower, flat), jnp.maximum(upper, flat), root, 1 / root, limits)

    def evaluate_once(state: State) -> State:
        found = jax.value_and_grad(lambda p: objective(unravel(p)))(state.position)
        return advance(state, found[0].astype(flat.dtype), found[1], setting)

    state = lax.while_loop(lambda s: s.stop == Stop.RUNNING.value, evaluate_once, first_state(flat))
    return unravel(state.best.position), Info(state.best.value, state.evaluations, state.stop)
