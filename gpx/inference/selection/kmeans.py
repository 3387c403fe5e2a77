"""Centres that each have about the same number of points around them."""

import math

import numpy as np
from jaxtyping import Float

from gpx.inference.selection.neighbours import Index

FEW_DIMENSIONS = 3
_POINTS_A_CENTRE = 12  # more would hardly move it


def _cell_means(points: Float[np.ndarray, "n D"], count: int) -> Float[np.ndarray, "c D"]:
    """Halves every cell across its widest side, to the nearest power of two of `count`."""
    depth = min(round(math.log2(count)), len(points).bit_length() - 1)
    cells = points[None, : len(points) >> depth << depth]
    for _ in range(depth):
        widest = np.argmax(cells[:, :256].var(1), 1)[:, None, None]
        order = np.argpartition(np.take_along_axis(cells, widest, 2), cells.shape[1] // 2, 1)
        cells = np.take_along_axis(cells, order, 1).reshape(2 * len(cells), -1, points.shape[1])
    return cells.mean(1)


def centres(
    points: Float[np.ndarray, "n D"], count: int, rounds: int = 2
) -> Float[np.ndarray, "c D"]:
    """About `count` centres for shuffled points, by Lloyd's algorithm.

    The busiest come first, so that a batch of them gets about equal numbers of test points.
    In few dimensions a random start would leave holes, and equal cells need no improving.
    """
    if points.shape[1] <= FEW_DIMENSIONS or count == 1:
        return _cell_means(points, count)
    found, sample = points[:count], points[: _POINTS_A_CENTRE * count]
    for _ in range(rounds):
        owner = Index(found).nearest(sample, 1)[:, 0]
        sizes = np.bincount(owner, minlength=count)[:, None]
        sums = np.stack([np.bincount(owner, column, count) for column in sample.T], 1)
        found = np.where(sizes > 0, sums / np.maximum(sizes, 1), found).astype(points.dtype)
    return found[np.argsort(-sizes[:, 0], kind="stable")]
