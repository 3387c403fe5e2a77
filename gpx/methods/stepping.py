"""Learning driven from the host, one evaluation at a time.

The objective is then a small program of its own, the fit can show progress and be interrupted, and
the optimiser's program serves every size of data. `learning.maximise` is L-BFGS in one program.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gpx import progress
from gpx.core.types import Kernel, Params, Scalar
from gpx.inference import information
from gpx.kernels import augmented
from gpx.methods import coarse, newton
from gpx.methods.record import Learned
from gpx.methods.space import Space, inverse_root
from gpx.runtime import compiler, devices, staging, workers
from gpx.solvers import lbfgs
from gpx.solvers.lbfgs import Limits, Stop

Likelihood: TypeAlias = Callable[[Params, Any, Kernel], Scalar]  # of (params, data, kernel)
_DAMPING = 1.0  # nats of curvature granted to any direction, however flat
_NEWTON_PATIENCE = 4  # its last gain is most of what was left, so it may stop at a larger one


class Problem(NamedTuple):
    likelihood: Likelihood
    kernel: Kernel
    data: Any
    rows: int
    offset: float = 0.0  # what padding adds to the log likelihood
    is_one_gp: bool = False  # whether it is the exact likelihood of data = (x, y)


class Optimum(NamedTuple):
    values: Float[np.ndarray, " slots"]
    loss: float  # in nats for each row
    evaluations: int
    stop: int


@compiler.in_haste(lambda _options, _params, data: len(getattr(data, "y", ())))
def _value_and_gradient(options: staging.Static, params: Params, data: Any) -> Array:
    likelihood, kernel = options.value
    value, (vector, signal, noise) = jax.value_and_grad(likelihood)(params, data, kernel)
    return jnp.hstack([value, signal, vector, noise])


@compiler.in_haste(lambda _kernel, _params, data: len(data.y))
def _with_information(kernel: staging.Static, params: Params, data: Any) -> tuple[Array, Array]:
    value, (vector, signal, noise), matrix = information.with_likelihood(
        params, data.x, data.y, kernel.value
    )
    return jnp.hstack([value, signal, vector, noise]), matrix


def _informed(problem: Problem, space: Space, values: Float[np.ndarray, " slots"]) -> newton.Fit:
    arguments = staging.Static(problem.kernel), space.params(values), problem.data
    found, matrix = (
        a.astype(float) for a in devices.fetch(staging.run(_with_information, *arguments))
    )
    sizes, directions = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    root = np.sqrt(sizes.clip(0))[:, None] * directions.T
    return newton.Fit(values, problem.offset - found[0], -found[1:], root, problem.rows)


def _takes_newton_steps(problem: Problem, space: Space) -> bool:
    known = problem.is_one_gp and information.is_known_for(problem.kernel)
    return known and len(space.start) <= newton.MOST_VALUES


def _sees_it_all(problem: Problem, rough: coarse.Coarse) -> bool:
    """Whether NumPy has the very same likelihood, at a size where compiling cannot pay."""
    has_trend = isinstance(problem.kernel, augmented.Augmented) and problem.kernel.trend
    return len(rough.y) == problem.rows <= coarse.ROWS and not has_trend


def _optimiser_arguments(
    space: Space, values: np.ndarray, root: np.ndarray, limits: Limits
) -> tuple:
    moves = np.abs(root).reshape(len(root), -1).any(1)
    if root.ndim == 2:
        inverse = np.linalg.inv(root + np.diag(~moves))
    else:
        inverse = 1 / np.where(moves, root, 1)
    values, *arrays = (
        a.astype(space.dtype) for a in (values, space.lower, space.upper, root, inverse)
    )
    whole = Limits(np.int32(limits[0]), np.int32(limits[1]), space.dtype.type(limits[2]))
    return lbfgs.first_state(values), values[0], values, lbfgs.Setting._make([*arrays, whole])


def plain_root(space: Space) -> Float[np.ndarray, "slots *slots"]:
    """The preconditioner where no curvature is known."""
    return inverse_root(np.zeros((1, len(space.start))), space.strides**-2.0, space.free)


def _requests(problem: Problem, start: Params, rough: coarse.Coarse | None) -> list[tuple]:
    """The programs that are sure to be needed, with arguments of the right shapes."""
    space, options = Space(problem.kernel, start), staging.Static(problem[:2])
    if rough and _takes_newton_steps(problem, space):
        informed = _with_information, staging.Static(problem.kernel), start, problem.data
        return [] if _sees_it_all(problem, rough) else [informed]
    return [
        (_value_and_gradient, options, start, problem.data),
        (lbfgs.advance, *_optimiser_arguments(space, space.start, plain_root(space), Limits())),
    ]


def descend(
    problem: Problem,
    space: Space,
    values: Float[np.ndarray, " slots"],
    root: Float[np.ndarray, "slots *slots"],
    limits: Limits,
    precision: Any = 0.0,
) -> Optimum:
    """Only what `root` spans moves. `precision` is that of a zero-mean prior on each value."""
    options = staging.Static(problem[:2])
    data = devices.spread(problem.data) if devices.active() else jax.device_put(problem.data)
    state, _, _, setting = _optimiser_arguments(space, values, root, limits)
    moves = np.abs(root).reshape(len(root), -1).any(1)
    while not int(state.stop):
        progress.note(f"learning, evaluation {int(state.evaluations) + 1}")
        position = np.asarray(state.position, np.float64)
        found = devices.fetch(
            staging.run(_value_and_gradient, options, space.params(position), data)
        )
        loss = (problem.offset - found[0] + np.sum(precision * position**2) / 2) / problem.rows
        gradient = (precision * position - found[1:]) * moves / problem.rows
        with devices.on_host_alone():
            arguments = space.dtype.type(loss), gradient.astype(space.dtype), setting
            state = staging.run(lbfgs.advance, state, *arguments)
    best = np.asarray(state.best.position, np.float64)
    return Optimum(best, float(state.best.value), int(state.evaluations), int(state.stop))


def _by_newton(
    problem: Problem,
    rough: coarse.Coarse,
    values: Float[np.ndarray, " slots"],
    root: Float[np.ndarray, "slots *slots"],
    limits: Limits,
) -> Optimum:
    """Newton's steps, and L-BFGS from where they end if they have not converged."""
    space, count = rough.space, itertools.count(1)

    def evaluate(values: np.ndarray) -> newton.Fit:
        progress.note(f"learning, evaluation {next(count)}")
        if not _sees_it_all(problem, rough):
            return _informed(problem, space, values)
        fit = rough.evaluate(values, np.arange(problem.rows))
        return fit._replace(loss=fit.loss + problem.rows * math.log(2 * math.pi) / 2)

    tolerance = max(limits.tolerance, 30 * np.finfo(space.dtype).eps)
    enough = _NEWTON_PATIENCE * tolerance * problem.rows
    fit = newton.descend(evaluate, space, values, space.free, limits.iterations, enough)
    if fit.stop in (Stop.CONVERGED, Stop.MAX_ITERATIONS):
        return Optimum(fit.values, fit.loss / problem.rows, fit.evaluations, fit.stop.value)
    rest = descend(problem, space, fit.values, root, limits)
    return rest._replace(evaluations=rest.evaluations + fit.evaluations)


def _optimised(
    problem: Problem, space: Space, rough: coarse.Coarse | None, limits: Limits, mixing: bool
) -> tuple[Optimum, Float[np.ndarray, "slots *slots"]]:
    free = space.free if mixing else space.free & ~space.is_mixing
    plain = plain_root(space) * free
    if rough is None:
        return descend(problem, space, space.start, plain, limits), plain
    if _takes_newton_steps(problem, space):
        optimise = functools.partial(_by_newton, problem, rough)
    else:
        optimise = functools.partial(descend, problem, space)
    progress.note("choosing a start")
    screened = rough.screened()
    fit = rough.best(screened)
    damping = np.where(space.is_mixing, 0.3, _DAMPING / min(problem.rows, coarse.ROWS))
    root = inverse_root(fit.sensitivities / math.sqrt(fit.rows), damping, free)
    best = optimise(fit.values, root, limits)
    # The screen predicting better means that the optimum left structure in its residuals.
    ended = best.stop in (Stop.CONVERGED, Stop.LINE_SEARCH_FAILED) and fit.values is not screened
    if ended and rough.score(screened) < rough.score(best.values) - 3 * coarse.CLEARLY_BETTER:
        again = optimise(screened, plain, limits)
        total = best.evaluations + again.evaluations
        best = min(best, again, key=lambda optimum: optimum.loss)._replace(evaluations=total)
    return best, root


def maximise(
    problem: Problem,
    start: Params,
    limits: Limits,
    sample: tuple | None,
    mixing: bool = True,
    beside: Sequence[tuple] = (),
) -> tuple[Optimum, Float[np.ndarray, "slots *slots"]]:
    """The optimum and the preconditioner. A shuffled `sample` (x, y) gives a better start.

    The calls in `beside` are compiled side by side with its own programs.
    """
    space, rough = Space(problem.kernel, start), None
    if sample and coarse.can_start(problem.kernel, sample[1], limits.iterations):
        rough = coarse.Coarse(problem.kernel, start, *sample)
    with staging.side_by_side() as begin:
        for request in [*_requests(problem, start, rough), *beside]:
            begin(*request)
        workers.thread_pools()  # a slow import, while the compiler is busy
    with workers.one_blas_thread():
        return _optimised(problem, space, rough, limits, mixing)


def learned(optimum: Optimum, kernel: Kernel, start: Params) -> Learned:
    return Learned(Space(kernel, start).params(optimum.values), optimum.evaluations, optimum.stop)
