"""Nearest neighbours: a k-d tree if the points span few dimensions, else blocked products."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from gpx.kernels.distances import squared_distances
from gpx.runtime import blocks, devices, staging, tuning

_SPARE = 8  # extra candidates, so that float32 rounding cannot change who the neighbours are


def _effective_dimension(points: Float[np.ndarray, "n D"]) -> float:
    """How many directions the spread is shared between, by the participation ratio."""
    sample = points[:: max(len(points) // 256, 1)]
    sample = sample - sample.mean(0)
    covariance = np.einsum("na,nb->ab", sample, sample)
    return float(np.trace(covariance) ** 2 / max(np.sum(covariance**2), 1e-300))


def _prefers_tree(sample: Float[np.ndarray, "s D"], n: int) -> bool:
    # A tree prunes well only while there are many more points than 2^dimension.
    return sample.shape[1] <= 4 or _effective_dimension(sample) <= np.log2(n) - 6


def query_work(sample: Float[np.ndarray, "s D"], n: int) -> float:
    """Rough seconds for one query among n points like those of the sample."""
    if _prefers_tree(sample, n):
        return 3e-6 + 2e-7 * 2 ** _effective_dimension(sample)
    return 1e-9 * n * (1 + sample.shape[1] / 40)


def _candidates(count: staging.Static, points: Array, queries: Array) -> Int[Array, "t count"]:
    def block(queries: Array) -> Array:
        closeness = -squared_distances(queries, points)
        return jax.lax.top_k(closeness.astype(jnp.float32), count.value)[1]

    return blocks.map_blocks(block, queries, tuning.batch_size(len(points) // 8 + 1))


class Index:
    """Finds the nearest of `points`, which must be centred, in Euclidean distance."""

    def __init__(self, points: Float[np.ndarray, "n D"]) -> None:
        self.points = points
        use_tree = _prefers_tree(points, len(points))
        self.tree = (
            cKDTree(points, leafsize=32, balanced_tree=False, compact_nodes=False)
            if use_tree
            else None
        )

    def nearest(self, queries: Float[np.ndarray, "t D"], k: int) -> Int[np.ndarray, "t k"]:
        if self.tree is not None:
            return self.tree.query(queries, k, workers=-1)[1].reshape(len(queries), k)
        count = staging.Static(min(k + _SPARE, len(self.points)))
        found = devices.fetch(staging.run(_candidates, count, self.points, queries))
        parts = []
        for start in range(0, len(queries), 256):
            rows = np.sort(found[start : start + 256], 1)  # so that a tie goes to the earlier row
            offsets = self.points[rows] - queries[start : start + 256, None]
            ranks = np.argsort(np.einsum("tkd,tkd->tk", offsets, offsets), 1, kind="stable")
            parts.append(np.take_along_axis(rows, ranks[:, :k], 1))
        return np.concatenate(parts)


def nearest_earlier(points: Float[np.ndarray, "n D"], first: int, k: int) -> Int[np.ndarray, "t k"]:
    """For each point from `first` on, k near points that come before it; -1 where there are fewer.

    If those points are a small share, they look only before `first`, where one index serves all.
    """
    if first >= max(k, len(points) - first):
        return Index(points[:first]).nearest(points[first:], k)
    found = np.full((len(points) - first, k), -1)
    for start in range(first, len(points), 512):
        rows = np.arange(start, min(start + 512, len(points)))
        distances = cdist(points[rows], points[: rows[-1] + 1], "sqeuclidean")
        distances[np.arange(rows[-1] + 1) >= rows[:, None]] = np.inf
        width = min(k, distances.shape[1])
        nearest = np.argpartition(distances, width - 1, 1)[:, :width]
        found[rows - first, :width] = np.where(nearest < rows[:, None], nearest, -1)
    return found
