"""Centres that each have about the same number of points around them."""

import math

import numpy as np
from jaxtyping import Float, Int

from gpx.inference.selection.neighbours import Index

FEW_DIMENSIONS = 3
_AXES_FROM, _MOST_AXES, _NEGLIGIBLE = 2048, 32, 1e-7
_RIVALS, _OWN_SHARE = 8, 0.9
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


def principal_axes(points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "D E"]:
    """The directions that hold nearly all of the spread of these shuffled points."""
    sample = points[:_AXES_FROM] - points[:_AXES_FROM].mean(0)
    sizes, axes = np.linalg.eigh(sample.T @ sample)
    return axes[:, sizes >= _NEGLIGIBLE * sizes[-1]][:, ::-1][:, :_MOST_AXES]


def equal_cells(points: Float[np.ndarray, "n D"], count: int) -> Float[np.ndarray, "count D"]:
    """The means of cells of equal numbers of points, each cut across its longest direction."""
    if count == 1:
        return points.mean(0, keepdims=True)
    order, half = np.argsort(points @ principal_axes(points)[:, 0]), count // 2
    low, high = map(np.sort, np.split(order, [len(points) * half // count]))
    return np.r_[equal_cells(points[low], half), equal_cells(points[high], count - half)]


def with_margins(
    points: Float[np.ndarray, "n D"], centres: Float[np.ndarray, "c D"], size: int
) -> Int[np.ndarray, "c size"]:
    """For each centre, the points in its cell and then those closest to its border; -1 pads."""
    far, near = Index(centres, few_queries=True).measured(points, min(_RIVALS, len(centres)))
    # A little of the plain distance ranks the points within a cell.
    order = np.argsort((far - _OWN_SHARE * far[:, :1]).ravel())
    cells = near.ravel().astype(np.min_scalar_type(len(centres)))  # small integers sort faster
    order = order[np.argsort(cells[order], kind="stable")]
    counts, place = np.bincount(near.ravel(), minlength=len(centres))[:, None], np.arange(size)
    ranks = np.minimum(np.cumsum(counts)[:, None] - counts + place, len(order) - 1)
    return np.sort(np.where(place < counts, order[ranks] // near.shape[1], -1), 1).astype(np.int32)
