"""A good start, and the curvature there, from an exact GP on a few hundred rows.

It restates `inference/information.py` in NumPy, so that nothing is compiled.
"""

import functools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.core.types import Kernel, Params
from gpx.kernels import augmented, flexible
from gpx.kernels.embedded import Periodic
from gpx.kernels.stationary import Stationary
from gpx.methods import newton, screening
from gpx.methods.newton import Fit
from gpx.methods.screening import Guess
from gpx.methods.space import Space

ROWS = 256
_FEWEST_ROWS = 12
CLEARLY_BETTER = 0.1  # nats a row, in the screen's score
_MOST_STEPS = 40
# Few rows send the noise or a lengthscale to a flat extreme, from which it is slow to return.
_PRIOR_PRECISION = 0.3
_OTHER_SHAPES = [(0.1, 3.0), (1e-6, 1e-9)]  # flexible's weights when rough, and when smooth


def can_start(kernel: Kernel, y: Float[np.ndarray, " n"], iterations: int) -> bool:
    """Sums, products and periods carry the user's own idea of the scales, which is kept."""
    named = augmented.bare(kernel)
    plain = isinstance(named, Stationary) and not isinstance(named, Periodic)
    return plain and iterations > 0 and len(y) >= _FEWEST_ROWS and bool(np.ptp(y) > 0)


class Coarse:
    """For one stationary kernel and shuffled rows. Any mixing stays at zero, and any trend out."""

    def __init__(
        self, kernel: Kernel, start: Params, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]
    ) -> None:
        named = augmented.bare(kernel)
        assert isinstance(named, Stationary)
        known = x[:, -1] if augmented.has_known_noise(kernel) else np.zeros(len(x))
        telling = known <= max(1, np.median(known))
        x = named.chosen(augmented.inputs(kernel, x))
        self.kernel, self.space = named, Space(kernel, start)
        self.x, self.y, self.known = (a[telling].astype(np.float64) for a in (x, y, known))
        self.scales = np.flatnonzero([slot.name == "lengthscale" for slot in self.space.slots])
        self.extras = np.arange(-len(named.extras), 0) + len(self.space.start) - 1
        self.moves = self.space.free & ~self.space.is_mixing

    def _values(self, guess: Guess) -> Float[np.ndarray, " slots"]:
        """The guess, but for the values that the user gave."""
        space, values = self.space, self.space.start.copy()
        values[self.scales] = np.log(guess.lengthscale[: len(self.scales)])
        values[[0, -1, *self.extras]] = np.log([guess.signal_std, guess.noise_std, *guess.extras])
        given = [slot.given is not None for slot in space.slots]
        return np.where(given, space.start, np.clip(values, space.lower, space.upper))

    def rivals(self, several: bool = True) -> list[Float[np.ndarray, " slots"]]:
        """The screen's starts, the best first: one for each smoothness that the kernel can have."""
        shapes = [tuple(np.exp(self.space.start[self.extras]))]
        shapes += _OTHER_SHAPES if several and self.kernel.shape is flexible.shape else []
        first, *others = screening.screen(
            self.kernel, shapes, self.x, self.y, len(self.scales) == 1
        )
        # The usual shape can still become either of the others; the way back is much slower.
        guesses = [first._replace(loss=first.loss - CLEARLY_BETTER), *others]
        return [self._values(guess) for guess in sorted(guesses, key=lambda guess: guess.loss)]

    def screened(self) -> Float[np.ndarray, " slots"]:
        return self.rivals()[0]

    def score(self, values: Float[np.ndarray, " slots"]) -> float:
        """The screen's loss, which sees all the rows."""
        lengthscale, extras = np.exp(values[self.scales]), tuple(np.exp(values[self.extras]))
        guess = Guess(0, lengthscale, math.exp(values[0]), math.exp(values[-1]), extras)
        return screening.loss_of(self.kernel, guess, self.x, self.y)

    def evaluate(self, values: Float[np.ndarray, " slots"], rows: np.ndarray) -> Fit:
        from scipy.linalg import lapack  # slow to import

        z, y = self.x[rows] * np.exp(-values[self.scales]), self.y[rows]
        z -= np.median(z, 0)
        signal, noise = math.exp(2 * values[0]), math.exp(2 * values[-1])
        extras = np.exp(values[self.extras])
        norms = np.sum(z**2, 1)
        r2 = np.maximum(norms[:, None] + norms - 2 * z @ z.T, 0)
        np.fill_diagonal(r2, 0)
        k = signal * self.kernel.shape(r2, *extras)
        diagonal = noise + self.known[rows] + 1e-12 * signal
        factor, failed = lapack.dpotrf(k + np.diag(diagonal), lower=True)
        if failed:
            return Fit(values, math.inf, 0 * values, np.zeros((1, len(values))), len(y))
        root = lapack.dtrtri(factor, lower=True)[0]
        alpha = root.T @ (root @ y)
        weights = (root.T @ root - np.outer(alpha, alpha)) / 2
        gradient, columns = np.zeros(len(values)), np.zeros((len(y), len(values)))

        slopes, a = -2 * signal * self.kernel.slope(r2, *extras), alpha[:, None]
        weighted = weights * slopes
        by_scale = 2 * (weighted.sum(1) @ z**2 - np.sum(z * (weighted @ z), 0))
        along = z**2 * (slopes @ a) - 2 * z * (slopes @ (z * a)) + slopes @ (z**2 * a)
        if len(self.scales) == 1:
            by_scale, along = by_scale.sum(), along.sum(1, keepdims=True)
        gradient[self.scales], columns[:, self.scales] = by_scale, along
        changes: dict[Any, Any] = {0: 2 * k}
        for place, nudged in zip(
            self.extras, extras * (1 + 1e-6 * np.eye(len(extras))), strict=True
        ):
            changes[place] = (signal * self.kernel.shape(r2, *nudged) - k) / 1e-6
        for place, change in changes.items():
            gradient[place], columns[:, place] = np.vdot(weights, change), change @ alpha
        gradient[-1], columns[:, -1] = 2 * noise * np.trace(weights), 2 * noise * alpha
        loss = y @ alpha / 2 + np.log(np.diag(factor)).sum()
        return Fit(values, loss, gradient, root @ columns / math.sqrt(2), len(y))

    def descend(self, values: Float[np.ndarray, " slots"], rows: int, enough: float) -> Fit:
        on_rows = functools.partial(self.evaluate, rows=np.arange(rows))
        return newton.descend(
            on_rows, self.space, values, self.moves, _MOST_STEPS, enough, _PRIOR_PRECISION
        )

    def best(self, screened: Float[np.ndarray, " slots"]) -> Fit:
        """The better of two descents; or the screen's values, if a sample is too sparse."""
        n = len(self.y)
        descents = (self.descend(v, min(n, ROWS), 0.2) for v in (screened, self.space.start))
        fit = min(descents, key=lambda fit: fit.loss)
        if n <= ROWS:
            return fit
        if self.score(screened) < self.score(fit.values) - CLEARLY_BETTER:
            z = self.x * np.exp(-screened[self.scales])
            return self.evaluate(screened, np.argsort(np.sum((z - z[0]) ** 2, 1))[:ROWS])
        if n >= 6 * ROWS:  # a step between is cheap beside one evaluation on them all
            fit = self.descend(fit.values, 2 * ROWS, 1.0)
        return fit
