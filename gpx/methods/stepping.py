"""L-BFGS driven from the host, one evaluation at a time.

The objective is then a small program of its own, the fit can show progress and be interrupted, and
the optimiser's program serves every size of data. `learning.maximise` is the same in one program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gpx import progress
from gpx.core.types import Kernel, Params, Scalar
from gpx.methods import coarse
from gpx.methods.record import Learned
from gpx.methods.space import Space, inverse_root
from gpx.runtime import compiler, devices, staging
from gpx.solvers import lbfgs
from gpx.solvers.lbfgs import Limits, Stop

Likelihood: TypeAlias = Callable[[Params, Any, Kernel], Scalar]  # of (params, data, kernel)
_DAMPING = 1.0  # nats of curvature granted to any direction, however flat


class Problem(NamedTuple):
    likelihood: Likelihood
    kernel: Kernel
    data: Any
    rows: int
    offset: float = 0.0  # what padding adds to the log likelihood


class Optimum(NamedTuple):
    values: Float[np.ndarray, " slots"]
    loss: float  # in nats for each row
    evaluations: int
    stop: int


@compiler.one_matrix(lambda _options, _params, data: len(getattr(data, "y", ())))
def _value_and_gradient(options: staging.Static, params: Params, data: Any) -> Array:
    likelihood, kernel = options.value
    value, (vector, signal, noise) = jax.value_and_grad(likelihood)(params, data, kernel)
    return jnp.hstack([value, signal, vector, noise])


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


def requests(problem: Problem, start: Params) -> list[tuple]:
    """The programs that `maximise` needs, with arguments of the right shapes."""
    space, options = Space(problem.kernel, start), staging.Static(problem[:2])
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


def maximise(
    problem: Problem, start: Params, limits: Limits, sample: tuple | None, mixing: bool = True
) -> tuple[Optimum, Float[np.ndarray, "slots *slots"]]:
    """The optimum and the preconditioner. A shuffled `sample` (x, y) gives a better start."""
    space = Space(problem.kernel, start)
    free = space.free if mixing else space.free & ~space.is_mixing
    if not (sample and coarse.can_start(problem.kernel, sample[1], limits.iterations)):
        root = plain_root(space) * free
        return descend(problem, space, space.start, root, limits), root
    progress.note("choosing a start")
    rough = coarse.Coarse(problem.kernel, start, *sample)
    screened = rough.screened()
    fit = rough.best(screened)
    damping = np.where(space.is_mixing, 0.3, _DAMPING / min(problem.rows, coarse.ROWS))
    root = inverse_root(fit.sensitivities, damping, free)
    best = descend(problem, space, fit.values, root, limits)
    # The screen predicting better means that the optimum left structure in its residuals.
    ended = best.stop in (Stop.CONVERGED, Stop.LINE_SEARCH_FAILED) and fit.values is not screened
    if ended and rough.score(screened) < rough.score(best.values) - 3 * coarse.CLEARLY_BETTER:
        again = descend(problem, space, screened, plain_root(space) * free, limits)
        total = best.evaluations + again.evaluations
        best = min(best, again, key=lambda optimum: optimum.loss)._replace(evaluations=total)
    return best, root


def learned(optimum: Optimum, kernel: Kernel, start: Params) -> Learned:
    return Learned(Space(kernel, start).params(optimum.values), optimum.evaluations, optimum.stop)
