"""Where to start learning: a cheap look at many scales, in NumPy, so that nothing is compiled.

A start is scored by how well it predicts some rows from their few nearest neighbours. That sees a
fast wave, which from a long lengthscale looks like noise with no gradient toward it.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.kernels.stationary import Stationary

_TARGETS, _NEIGHBOURS, _MOST_ROWS = 160, 14, 2**15
_NOISE_RATIOS = (1e-7, 1e-5, 1e-3, 3e-2, 1.0)  # noise variance over signal variance
_SEARCH_ELEMENTS = 2**18
_SCALE_STEP = 2.5
_MOST_PAIRED_COLUMNS, _BINNED_ROWS = 64, 2000


class Guess(NamedTuple):
    loss: float  # the mean negative log density, less a constant
    lengthscale: Float[np.ndarray, " D"]
    signal_std: float
    noise_std: float
    extras: tuple[float, ...]


class Neighbourhoods:
    """The last rows of a shuffled sample, each with its nearest rows under one metric."""

    def __init__(self, z: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> None:
        z, y = z[:_MOST_ROWS] - np.median(z[:_TARGETS], 0), y[:_MOST_ROWS]
        own, k = np.arange(len(z))[-_TARGETS:], min(_NEIGHBOURS, len(z) - 1)
        rows = np.c_[_near_rows(z, own, k), own]
        offsets = z[rows] - z[own, None]
        norms = np.sum(offsets**2, 2)
        self.r2 = np.maximum(norms[..., None] + norms[:, None] - 2 * offsets @ offsets.mT, 0)
        self.y, self.nearest = y[rows], math.sqrt(np.median(norms[:, :-1].min(1)))

    def errors(self, correlations: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's squared error over its variance, and that variance, for a unit signal."""
        count, size = self.y.shape
        bordered = np.empty((count, size + 1, size + 1))  # its factor's last row is y, whitened
        bordered[:, :size, :size] = correlations + ratio * np.eye(size)
        bordered[:, size, :size] = bordered[:, :size, size] = self.y
        bordered[:, size, size] = 1e100
        factor = np.linalg.cholesky(bordered)
        return factor[:, size, size - 1] ** 2, factor[:, size - 1, size - 1] ** 2

    def profiled(self, correlations: np.ndarray, ratio: float) -> tuple[float, float]:
        """The loss at the best signal variance, and that variance."""
        try:
            errors, variances = self.errors(correlations, ratio)
        except np.linalg.LinAlgError:
            return math.inf, 1.0
        signal = max(float(errors.mean()), 1e-12)
        return 0.5 * (math.log(signal) + float(np.log(variances).mean())), signal


def _smallest(values: Float[np.ndarray, "t n"], k: int) -> Int[np.ndarray, "t k"]:
    """The columns of each row's k smallest. They lie in its k groups of smallest minimum."""
    count, groups = len(values), values.shape[1] // 16
    if groups < 4 * k:
        return np.argpartition(values, k - 1, 1)[:, :k]
    best = _smallest(values[:, : 16 * groups].reshape(count, 16, groups).min(1), k)
    columns = (best[:, None] + groups * np.arange(16)[:, None]).reshape(count, -1)
    order = np.argpartition(np.take_along_axis(values, columns, 1), k - 1, 1)[:, :k]
    return np.take_along_axis(columns, order, 1)


def _near_rows(
    z: Float[np.ndarray, "n D"], own: Int[np.ndarray, " t"], k: int
) -> Int[np.ndarray, "t k"]:
    """In blocks that share one buffer, as fresh memory would cost more than the search."""
    points, queries = np.r_[z.T, [np.sum(z**2, 1)]], np.c_[-2 * z[own], np.ones(len(own))]
    size = 4 * max(_SEARCH_ELEMENTS // (4 * len(z)), 1)
    buffer, found = np.empty((min(size, len(own)), len(z))), []
    for start in range(0, len(own), size):
        block = own[start : start + size]
        far = np.matmul(queries[start : start + size], points, out=buffer[: len(block)])
        far[np.arange(len(block)), block] = np.inf
        # Some look among a few rows only, so that the long range counts too.
        far[::4, max(len(z) // 16, 4 * k) :] = np.inf
        found.append(_smallest(far, k))
    return np.concatenate(found)


def _telling_columns(x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> list[list[int]]:
    """The column, and the pair, whose bins explain most of what a plane leaves."""
    x, y = x[:_BINNED_ROWS], y[:_BINNED_ROWS]
    (n, width), y = x.shape, y - y.mean()
    if n > 4 * width:
        y = y - x @ np.linalg.lstsq(x, y)[0]
    ranks = np.array([np.searchsorted(np.sort(column), column) for column in x.T])

    def explained(cells: Int[np.ndarray, " n"]) -> float:
        sizes = np.bincount(cells)
        chance = np.count_nonzero(sizes) * np.mean(y**2)
        return np.sum(np.bincount(cells, y) ** 2 / np.maximum(sizes, 1)) - chance

    single = np.argsort([-explained(rank * max(n // 8, 2) // n) for rank in ranks])
    side = max(math.isqrt(n // 5), 2)
    bins, pairs = ranks * side // n, itertools.combinations(single[:_MOST_PAIRED_COLUMNS], 2)
    pair = max(pairs, key=lambda p: explained(bins[p[0]] * side + bins[p[1]]))
    return [[single[0]], list(pair)][: width - 1]


def _best_ratio(
    near: Neighbourhoods, correlations: np.ndarray, first: int
) -> tuple[int, float, float]:
    """Walks downhill among the noise ratios. Gives the place it ends, its loss and its signal."""
    place, best = first, near.profiled(correlations, _NOISE_RATIOS[first])
    for way in (-1, 1):
        while 0 <= place + way < len(_NOISE_RATIOS) and (place - first) * way >= 0:
            found = near.profiled(correlations, _NOISE_RATIOS[place + way])
            if found[0] > best[0]:
                break
            place, best = place + way, found
    return place, *best


def _best_scale(
    kernel: Stationary, extras: tuple, near: Neighbourhoods, longest: float
) -> tuple[float, float, float, float]:
    """The loss, lengthscale, signal std and noise std."""
    shortest = max(1.5 * near.nearest, 1e-5 * longest)
    count = max(math.ceil(math.log(longest / shortest, _SCALE_STEP)), 1) + 1
    tried, place = [], len(_NOISE_RATIOS) - 2
    for scale in np.geomspace(longest, shortest, count):
        correlations = kernel.shape(near.r2 / scale**2, *extras)
        place, loss, signal = _best_ratio(near, correlations, place)
        tried.append((loss, scale, math.sqrt(signal), math.sqrt(signal * _NOISE_RATIOS[place])))
    return min(tried)


def screen(
    kernel: Stationary,
    shapes: list[tuple[float, ...]],
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    shared: bool,
) -> list[Guess]:
    """The best of a grid for each of `shapes`, which are values of the kernel's extras.

    The rows are shuffled and standardised. With `shared`, all columns have one lengthscale.
    """
    width = x.shape[1]

    def guess(columns: list[int], near: Neighbourhoods, extras: tuple) -> Guess:
        loss, scale, signal, noise = _best_scale(kernel, extras, near, 2 * math.sqrt(len(columns)))
        lengthscale = np.full(width, 3 * math.sqrt(width))  # long, but with a gradient to return by
        lengthscale[columns] = scale
        # Leaving columns out must gain more than the score's own noise.
        return Guess(loss + 0.1 * (len(columns) < width), lengthscale, signal, noise, extras)

    choices = [list(range(width)), *([] if shared or width == 1 else _telling_columns(x, y))]
    views = [(columns, Neighbourhoods(x[:_MOST_ROWS, columns], y)) for columns in choices]
    first, view = min(((guess(*v, shapes[0]), v) for v in views), key=lambda pair: pair[0].loss)
    return [first, *(guess(*view, extras) for extras in shapes[1:])]


def loss_of(
    kernel: Stationary, guess: Guess, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]
) -> float:
    """The score that `screen` would give these values."""
    near = Neighbourhoods(x[:_MOST_ROWS] / guess.lengthscale, y)
    ratio = max((guess.noise_std / guess.signal_std) ** 2, 1e-10)
    return near.profiled(kernel.shape(near.r2, *guess.extras), ratio)[0]
