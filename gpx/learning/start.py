"""Where learning starts: at the paper's authors' values, or at values chosen from the data.

A start from the data is found in two stages, both cheap beside learning on all the rows:

1. `screening` scores a grid of lengthscales and noise levels.
2. The best of the grid is refined by the likelihood of an exact GP on a few hundred rows.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference import dense
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels import augmented, flexible
from gpx.kernels.embedded import Mixed, Periodic, flexible_ard
from gpx.kernels.expression import Expression
from gpx.kernels.packing import NOISE, SIGNAL, unpack
from gpx.kernels.stationary import Stationary
from gpx.learning import lbfgs, newton, objective, screening
from gpx.learning.objective import Problem, QuadraticModel
from gpx.learning.screening import Guess
from gpx.learning.space import SearchSpace, Values
from gpx.learning.stopping import Limits
from gpx.runtime import workers
from gpx.types import Kernel, Params

CLEARLY_BETTER = 0.1  # nats per row: a gap in the screen's loss that is more than its own noise

# Values of the flexible kernel's Matern 3/2 and Matern 1/2 weights. Its SE part has a weight of 1.
ROUGH_SHAPE = (0.1, 3.0)
SMOOTH_SHAPE = (1e-6, 1e-9)

REFINING_ROWS = 256  # an exact GP on this many takes milliseconds
_REFINING_ITERATIONS = 40
_REFINING_TOLERANCE = 0.2  # nats; a start need not be precise
# With many rows, a rougher second pass on a larger sample costs less than one evaluation on all.
_SECOND_PASS_FROM = 6 * REFINING_ROWS
_SECOND_PASS_ROWS = 2 * REFINING_ROWS
_SECOND_PASS_TOLERANCE = 1.0
# Few rows send the noise or a lengthscale to a flat extreme, from which it is slow to return. A
# Gaussian prior of this precision, about the default start, holds them back while refining.
_PRIOR_PRECISION = 0.3

_FEWEST_ROWS = 12  # fewer say too little to choose a start by
_MOST_UNIT_DIMENSIONS = 8  # up to here the authors' unit lengthscales are kept
_AUTHORS_NOISE_STD = 0.25


def default_start(kernel: Kernel, dimensions: int) -> Params:
    """Returns the authors' start for standardised data: unit lengthscales and signal, noise 0.25.

    Above 8 dimensions the lengthscales are sqrt(dimensions / 8). At unit lengthscales every pair of
    points there would be uncorrelated, and the gradient would vanish.
    """
    if isinstance(kernel, Expression):
        return kernel.packed(np.array([slot.default for slot in kernel.every_slot(dimensions)]))
    shape = () if getattr(kernel, "isotropic", False) else (dimensions,)
    log_lengthscale = 0.5 * math.log(max(dimensions / _MOST_UNIT_DIMENSIONS, 1))
    return Params(
        log_lengthscale=np.full(shape, log_lengthscale),  # type: ignore[arg-type]
        log_signal_std=np.array(0.0),  # type: ignore[arg-type]
        log_noise_std=np.log(_AUTHORS_NOISE_STD),
    )


def can_screen(kernel: Kernel, y: Float[np.ndarray, " n"], iterations: int) -> bool:
    """Returns whether a start can be chosen from the data.

    It takes a lone stationary kernel, enough targets that vary, and at least one iteration. Sums,
    products and periods carry the user's own idea of the scales, which is kept.
    """
    bare = augmented.bare(kernel)
    is_plain = isinstance(bare, Stationary) and not isinstance(bare, Periodic)
    return is_plain and iterations > 0 and len(y) >= _FEWEST_ROWS and bool(np.ptp(y) > 0)


def shuffled(rows: Rows) -> Rows:
    """Returns as many rows as the screen can use, in a fixed random order and without duplicates.

    Duplicates predict each other at any lengthscale, and so would mislead it.
    """
    count = min(rows.size, screening.MOST_ROWS)
    sample = rows.take(np.random.default_rng(0).choice(rows.size, count, replace=False))
    first_of_each, _ = sites.labels(np.c_[sample.x, sample.y])
    return sample.take(first_of_each)


class StartSearch:
    """The coarse search for a start, for a kernel that `can_screen` and rows that are `shuffled`.

    The screen is NumPy in float64, and the refinement runs on one device in the precision of the
    start. It leaves out any linear trend, and does not move the off-diagonal (mixing) entries of a
    full metric, which so few rows would overfit.

    Attributes:
      kernel: the stationary kernel alone.
      space: the search space of the whole kernel.
      rows: the rows whose known noise variance is at most 1, or at most the median. Noisier ones
        would distort the screen, which knows of only one noise level.
      x: the columns of those rows that the kernel reads.
      y: their targets.
      lengthscale_slots: where the lengthscales are among the packed values.
      extra_slots: where the kernel's further hyperparameters are, such as its weights.
      moves: which values the refinement changes.
    """

    def __init__(self, kernel: Kernel, start: Params, rows: Rows) -> None:
        bare = augmented.bare(kernel)
        assert isinstance(bare, Stationary)
        self.kernel = bare
        self.space = SearchSpace(kernel, start)

        rows = rows.filled()
        known_variance = np.asarray(rows.known_variance)
        rows = rows.take(known_variance <= max(1, np.median(known_variance)))
        self.rows = jax.tree.map(lambda field: field.astype(float), rows._replace(mask=None))
        self.x = bare.own_columns(self.rows.x)
        self.y = self.rows.y

        extra_names = [name for name, _ in bare.extras]
        self.lengthscale_slots = np.flatnonzero(self.space.names == "lengthscale")
        self.extra_slots = np.flatnonzero(np.isin(self.space.names, extra_names))
        self.moves = self.space.free & ~self.space.is_mixing

    def screened(self) -> Values:
        """Returns the best of the screen's grid. The flexible kernel tries three smoothnesses."""
        shapes = [tuple(np.exp(self.space.start[self.extra_slots]))]
        if self.kernel.shape is flexible.shape:
            shapes += [ROUGH_SHAPE, SMOOTH_SHAPE]
        is_isotropic = len(self.lengthscale_slots) == 1
        usual, *others = screening.screen(self.kernel, shapes, self.x, self.y, is_isotropic)
        # The usual shape can still become either of the others, but the way back is much slower.
        favoured = usual._replace(loss=usual.loss - CLEARLY_BETTER)
        return self._packed(min([favoured, *others], key=lambda guess: guess.loss))

    def _packed(self, guess: Guess) -> Values:
        """Returns the guess as values within the bounds. Those that the user gave are kept."""
        space = self.space
        values = space.start.copy()
        values[SIGNAL] = np.log(guess.signal_std)
        values[NOISE] = np.log(guess.noise_std)
        values[self.lengthscale_slots] = np.log(guess.lengthscale[: len(self.lengthscale_slots)])
        values[self.extra_slots] = np.log(guess.extras)
        is_given = [slot.given is not None for slot in space.slots]
        return np.where(is_given, space.start, np.clip(values, space.lower, space.upper))

    def screen_loss(self, values: Values) -> float:
        """Returns the screen's loss at these values. Unlike the refinement, it sees every row."""
        guess = Guess(
            loss=math.nan,
            lengthscale=np.exp(values[self.lengthscale_slots]),
            signal_std=math.exp(values[SIGNAL]),
            noise_std=math.exp(values[NOISE]),
            extras=tuple(np.exp(values[self.extra_slots])),
        )
        return screening.loss_of(self.kernel, guess, self.x, self.y)

    def evaluate(self, values: Values, rows: Int[np.ndarray, " m"]) -> QuadraticModel:
        """Returns the loss of an exact GP on some rows, with its gradient and curvature.

        A full metric is evaluated as its diagonal, so both are zero in the mixing entries.
        """
        kernel = self.kernel
        if isinstance(kernel, Mixed):
            kernel = dataclasses.replace(flexible_ard, columns=kernel.columns)
        kept = ~self.space.is_mixing
        shape = self.space.shape if kept.all() else (-1,)
        dtype = self.space.dtype
        space = SearchSpace(kernel, unpack(values[kept], shape, dtype))
        sample = jax.tree.map(lambda field: field.astype(dtype), self.rows.take(rows))
        problem = Problem(dense.log_likelihood, kernel, sample.padded(), len(rows))
        with jax.enable_x64(bool(dtype == np.float64)), workers.on(workers.own_devices()[0]):
            model = objective.quadratic_model(problem, space, values[kept])

        gradient = np.zeros(len(values))
        gradient[kept] = model.gradient
        root = np.zeros((kept.sum(), len(values)))
        root[:, kept] = model.curvature_root
        return model._replace(values=values, gradient=gradient, curvature_root=root)

    def _evaluate_with_prior(self, values: Values, count: int) -> QuadraticModel:
        """As `evaluate` on the first rows, with the prior added to the loss and the gradient."""
        model = self.evaluate(values, np.arange(count))
        offset = np.where(self.moves, values - self.space.start, 0)
        return model._replace(
            loss=model.loss + _PRIOR_PRECISION * (offset @ offset) / 2,
            gradient=model.gradient + _PRIOR_PRECISION * offset,
        )

    def _descend(
        self, values: Values, count: int, tolerance: float, use_newton: bool
    ) -> QuadraticModel:
        """Minimises the loss on the first `count` rows, until a step gains under `tolerance`."""
        evaluate = functools.partial(self._evaluate_with_prior, count=count)
        if use_newton:
            return newton.minimise(
                evaluate,
                self.space,
                values,
                self.moves,
                _REFINING_ITERATIONS,
                tolerance,
                _PRIOR_PRECISION,
            ).best

        def per_row(values: Values) -> tuple[float, Values]:
            model = evaluate(values)
            return model.loss / count, model.gradient / count

        limits = Limits(_REFINING_ITERATIONS, tolerance=tolerance / newton.TOLERANCE_RATIO / count)
        root = self.space.preconditioner(self.moves)
        best, _ = lbfgs.minimise_on_host(per_row, self.space, values, root, limits)
        return newton.with_failure_as_infinity(evaluate(best))

    def refined(self, screened: Values, use_newton: bool) -> QuadraticModel:
        """Returns the start, with the curvature there, which can precondition what follows.

        It is the better of two descents, from the screen's values and from the default start. They
        take Newton's steps, or L-BFGS's if `use_newton` is false.
        """
        n = len(self.y)
        descents = [
            self._descend(values, min(n, REFINING_ROWS), _REFINING_TOLERANCE, use_newton)
            for values in (screened, self.space.start)
        ]
        best = min(descents, key=lambda model: model.loss)
        if n <= REFINING_ROWS:
            return best
        if self.screen_loss(screened) < self.screen_loss(best.values) - CLEARLY_BETTER:
            # The sample was too sparse to show detail that the screen saw. Keep the screen's
            # values, and take the curvature from rows that lie close together.
            z = self.x * np.exp(-screened[self.lengthscale_slots])
            nearest_first = np.argsort(np.sum((z - z[0]) ** 2, 1))
            return self.evaluate(screened, nearest_first[:REFINING_ROWS])
        if n >= _SECOND_PASS_FROM:
            return self._descend(best.values, _SECOND_PASS_ROWS, _SECOND_PASS_TOLERANCE, use_newton)
        return best


def improved(
    kernel: Kernel, start: Params, rows: Rows, iterations: int, use_newton: bool = False
) -> Params:
    """Returns a start chosen from the rows, or `start` itself where `can_screen` says no.

    It is refined by L-BFGS, or by Newton's method if `use_newton` is true.
    """
    sample = shuffled(rows)
    if not can_screen(kernel, sample.y, iterations):
        return start
    with workers.one_blas_thread:
        coarse = StartSearch(kernel, start, sample)
        return coarse.space.params(coarse.refined(coarse.screened(), use_newton).values)
