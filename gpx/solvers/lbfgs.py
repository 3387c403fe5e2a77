"""Minimisation within bounds: optax's L-BFGS directions and a weak Wolfe line search.

optax's own line search would put three copies of the objective in the program. Here one loop
holds one copy, which cuts the compile time to a third, and it never leaves the device.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from gpx.core.types import Scalar

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
_LONGEST_MOVE = 3.0  # in any one coordinate; a factor of 20 in a hyperparameter
_MOST_TRIALS = 12
_PATIENCE = 2  # iterations in a row that must gain less than the tolerance


class Stop(enum.IntEnum):
    """Why learning ended. Where several optimisers ran, the highest is reported."""

    RUNNING = 0
    FIXED = 1
    CONVERGED = 2
    MAX_ITERATIONS = 3
    BUDGET = 4
    LINE_SEARCH_FAILED = 5
    NOT_FINITE = 6


class Limits(NamedTuple):
    iterations: Any = 100
    evaluations: Any = 2**30
    tolerance: Any = 1e-6  # the least gain in an iteration that is worth going on for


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


class _State(NamedTuple):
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


def minimise(
    objective: Callable[[Any], Scalar], start: Any, bounds: tuple[Any, Any], limits: Limits
) -> tuple[Any, Info]:
    """The best point seen. A trial with a non-finite value or gradient only shortens the step."""
    flat, unravel = ravel_pytree(start)
    lower, upper = (ravel_pytree(bound)[0].astype(flat.dtype) for bound in bounds)
    lower, upper = jnp.minimum(lower, flat), jnp.maximum(upper, flat)
    curvature = optax.scale_by_lbfgs(memory_size=20)
    blank = curvature.init(flat)
    zero, infinity, none = jnp.zeros((), flat.dtype), jnp.array(jnp.inf, flat.dtype), jnp.int32(0)
    tolerance = jnp.maximum(limits.tolerance, 30 * jnp.finfo(flat.dtype).eps)

    def within_bounds(position: Array, move: Array) -> Array:
        blocked = ((position <= lower) & (move < 0)) | ((position >= upper) & (move > 0))
        return jnp.where(blocked, 0, move)

    def new_search(point: _Point, memory: Any) -> tuple[_Search, Any]:
        downhill = within_bounds(point.position, -point.gradient)
        uphill, memory = curvature.update(-downhill, memory, point.position)
        direction = within_bounds(point.position, -uphill)
        usable = jnp.sum(direction * downhill) > 0
        direction, memory = lax.cond(usable, lambda: (direction, memory), lambda: (downhill, blank))
        step = jnp.minimum(1, _longest_step(direction))
        return _Search(point, direction, step, zero, infinity, none), memory

    def evaluate_once(state: _State) -> _State:
        search, first = state.search, state.evaluations == 0
        position = jnp.clip(search.origin.position + search.step * search.direction, lower, upper)
        trial = _Point(position, *jax.value_and_grad(lambda p: objective(unravel(p)))(position))
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
        accepted, continued = _judge(search, trial, finite)
        accepted |= first
        small = search.origin.value - trial.value < tolerance
        small_gains = jnp.where(accepted, small * (state.small_gains + 1), state.small_gains)
        iterations = state.iterations + (accepted & ~first)
        search, memory = lax.cond(
            accepted, lambda: new_search(trial, state.memory), lambda: (continued, state.memory)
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
        stop = jnp.select(list(reasons.values()), [jnp.int32(code) for code in reasons], none)
        best = lax.cond(
            finite & (trial.value < state.best.value), lambda: trial, lambda: state.best
        )
        return _State(search, memory, best, iterations, state.evaluations + 1, small_gains, stop)

    origin = _Point(flat, infinity, jnp.zeros_like(flat))
    search = _Search(origin, jnp.zeros_like(flat), zero, zero, infinity, none)
    state = _State(search, blank, origin, none, none, none, none)
    state = lax.while_loop(lambda state: state.stop == Stop.RUNNING.value, evaluate_once, state)
    return unravel(state.best.position), Info(state.best.value, state.evaluations, state.stop)
