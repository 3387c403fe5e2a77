"""Centres that each have about the same number of points around them."""

import numpy as np
from jaxtyping import Float

from gpx.selection.neighbours import Index

_POINTS_A_CENTRE = 12  # more would hardly move it


def centres(
    points: Float[np.ndarray, "n D"], count: int, rounds: int = 2
) -> Float[np.ndarray, "c D"]:
    """Lloyd's algorithm from the first `count` points, so shuffle them."""
    found, sample = points[:count], points[: _POINTS_A_CENTRE * count]
    for _ in range(rounds if count > 1 else 0):
        owner = Index(found).nearest(sample, 1)[:, 0]
        sizes = np.bincount(owner, minlength=count)[:, None]
        sums = np.stack([np.bincount(owner, column, count) for column in sample.T], 1)
        found = np.where(sizes > 0, sums / np.maximum(sizes, 1), found).astype(points.dtype)
    return found
