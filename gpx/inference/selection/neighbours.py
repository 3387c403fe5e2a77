"""Exact nearest neighbours, from the host.

A k-d tree is used if the points span few dimensions. Otherwise it would prune nothing, and every
query is compared with every point by blocked matrix products, which rest on

    -|p - q|^2 / 2 = [p, -|p|^2 / 2, 1] . [q, 1, -|q|^2 / 2].
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx import runtime
from gpx.linalg.products import dot
from gpx.runtime import tuning, workers
from gpx.runtime.machine import usable_cores

_SPARE = 8  # extra candidates, so that float32 rounding cannot change who the neighbours are
_CANDIDATES_FOR_TWO = 4  # which are enough when only one or two neighbours are wanted
_QUERY_BLOCK = 512
_FEW_POINTS = 256  # comparing with them all takes less time than importing the tree
_FEW_DIMENSIONS = 4  # in these a tree always pays
_SAMPLE_FOR_DIMENSION = 256
_WORTH_THREADS = 2048  # neighbours in all; fewer take less time than starting the threads
_FAR_AWAY = -1e37  # minus half the squared norm of a padding point, and still a float32


def _effective_dimension(points: Float[np.ndarray, "n D"]) -> float:
    """Returns the participation ratio sum(v)^2 / sum(v^2) of the covariance's eigenvalues v."""
    sample = points[:: max(len(points) // _SAMPLE_FOR_DIMENSION, 1)]
    sample = sample - sample.mean(0)
    covariance = np.einsum("na,nb->ab", sample, sample)
    return float(np.trace(covariance) ** 2 / max(np.sum(covariance**2), 1e-300))


def _prefers_tree(points: Float[np.ndarray, "n D"]) -> bool:
    """A tree prunes well only with many more points than 2^dimension: here, 2^6 times as many."""
    n, dimensions = points.shape
    return dimensions <= _FEW_DIMENSIONS or _effective_dimension(points) <= np.log2(n) - 6


def _extended_points(points: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n D+2"]:
    """Returns [p, -|p|^2 / 2, 1] for each point p."""
    ones = np.ones(len(points), points.dtype)
    return np.column_stack([points, np.sum(points**2, 1) / -2, ones])


def _extended_queries(queries: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t D+2"]:
    """Returns [q, 1, -|q|^2 / 2] for each query q."""
    ones = np.ones(len(queries), queries.dtype)
    return np.column_stack([queries, ones, np.sum(queries**2, 1) / -2])


def _candidates(
    count: runtime.Static, points: Float[Array, "n E"], queries: Float[Array, "t E"]
) -> Int[Array, "t count"]:
    """Returns the k = `count` points that have the largest products with each query.

    `top_k` over all n is slow. So the points are dealt into small groups: the k largest products
    must lie in the k groups with the largest maxima, and only those are searched.
    """
    k = count.value
    closeness = dot(queries, points.T).astype(jnp.float32)
    group_size = 16 if k <= 48 else 8
    groups = len(points) // group_size
    if groups < 4 * k:  # too few would be ruled out
        return jax.lax.top_k(closeness, k)[1]

    # Group g has the points g, g + groups, g + 2 groups and so on.
    _, best_groups = jax.lax.top_k(closeness.reshape(-1, group_size, groups).max(1), k)
    offsets = groups * np.arange(group_size, dtype=np.int32)[:, None]
    shortlist = (best_groups[:, None] + offsets).reshape(-1, group_size * k)
    take = functools.partial(jnp.take_along_axis, axis=1, mode="promise_in_bounds")
    _, best = jax.lax.top_k(take(closeness, shortlist), k)
    return take(shortlist, best)


def _compare_with_all(
    extended_points: Float[np.ndarray, "n D+2"], queries: Float[np.ndarray, "t D"], k: int
) -> tuple[Float[np.ndarray, "t k"], Int[np.ndarray, "t k"]]:
    """Returns the distances and indices of the k nearest of a few points, in NumPy and float64."""
    with np.errstate(over="ignore", invalid="ignore"):  # at such a distance, any point will do
        squares = -2 * _extended_queries(queries) @ extended_points.T
    each_query = np.arange(len(queries))
    indices = np.empty((len(queries), k), int)
    smallest = np.empty((len(queries), k))
    for rank in range(k):  # for a small k this beats a partition
        nearest = squares.argmin(1)
        indices[:, rank] = nearest
        smallest[:, rank] = squares[each_query, nearest]
        squares[each_query, nearest] = np.inf
    return np.sqrt(np.maximum(smallest, 0)), indices


class Index:
    """Finds the nearest of some points, in Euclidean distance.

    Args:
        points: The points to search. They must lie around the origin, or products lose precision.
        few_queries: Whether so few queries will come that compiling a search would not pay. The
            index then does without JAX.

    Attributes:
        uses_tree: Whether it searches without JAX, by a tree unless `is_small`.
        is_small: Whether the points are so few that it compares each query with all of them.
    """

    def __init__(self, points: Float[np.ndarray, "n D"], few_queries: bool = False) -> None:
        self.points = points
        self.uses_tree = few_queries or _prefers_tree(points)
        self.is_small = few_queries and len(points) <= _FEW_POINTS
        if self.uses_tree and not self.is_small:
            _ = self._tree  # built now, so that it is not timed as part of the first query

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import cKDTree  # slow to import

        return cKDTree(self.points, leafsize=32, balanced_tree=False, compact_nodes=False)

    @functools.cached_property
    def _centred(self) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, "n D+2"]]:
        """A centre in float64, and the extended points as seen from it."""
        centre = np.median(self.points, 0).astype(float)  # a wild point would drag a mean away
        with np.errstate(over="ignore", invalid="ignore"):
            return centre, _extended_points(self.points - centre)

    @functools.cached_property
    def _padded(self) -> Float[np.ndarray, "bucket D+2"]:
        """The extended points, padded to one of two sizes in each octave so that few compile."""
        n, dimensions = self.points.shape
        step = max((1 << n.bit_length()) // 4, 512)
        extra = step * tuning.ceil_div(n, step) - n
        padded = np.pad(_extended_points(self.points), ((0, extra), (0, 0)))
        padded[n:, dimensions] = _FAR_AWAY  # in the column of -|p|^2 / 2
        return padded

    def nearest(self, queries: Float[np.ndarray, "t D"], k: int) -> Int[np.ndarray, "t k"]:
        """Returns each query's k nearest points, the nearest first. There must be at least k."""
        if not self.uses_tree:
            return self._nearest_by_products(queries, k)
        _, indices = self.measured(queries, k)
        return indices

    def measured(
        self, queries: Float[np.ndarray, "t D"], k: int
    ) -> tuple[Float[np.ndarray, "t k"], Int[np.ndarray, "t k"]]:
        """Returns the distances of the k nearest points, and their indices. It never uses JAX."""
        if self.is_small:
            centre, points = self._centred
            size = 8 * _QUERY_BLOCK
            blocks = (queries[start : start + size] for start in range(0, len(queries) or 1, size))
            parts = [_compare_with_all(points, block - centre, k) for block in blocks]
            distances, indices = zip(*parts, strict=True)
            return np.concatenate(distances), np.concatenate(indices)
        threads = usable_cores() if len(queries) * k > _WORTH_THREADS else 1
        distances, indices = self._tree.query(queries, k, workers=threads)
        indices = np.minimum(indices, len(self.points) - 1)  # SciPy gives n if a distance overflows
        shape = (len(queries), k)
        return np.reshape(distances, shape), np.reshape(indices, shape)

    def _nearest_by_products(
        self, queries: Float[np.ndarray, "t D"], k: int
    ) -> Int[np.ndarray, "t k"]:
        """Shortlists a few more than k by rounded products, then ranks them by true distance."""
        n = len(self.points)
        wanted = k + _SPARE if k > 2 else _CANDIDATES_FOR_TWO
        count = runtime.Static(min(wanted, n))
        size = min(tuning.block_queries(len(self._padded)) // 4 + 1, _QUERY_BLOCK)

        def block_at(start: int) -> Float[np.ndarray, "size D"]:
            return queries.take(np.arange(start, start + size), 0, mode="clip")

        with workers.on(workers.own_devices()[0]):
            points = jax.device_put(self._padded)
            search = runtime.compiled(_candidates, count, points, _extended_queries(block_at(0)))

        def nearest_to(block: Float[np.ndarray, "size D"]) -> Int[np.ndarray, "size k"]:
            shortlist = np.asarray(search(count, points, _extended_queries(block)))
            shortlist = np.sort(np.minimum(shortlist, n - 1), 1)  # a tie goes to the earlier row
            offsets = self.points[shortlist] - block[:, None]
            ranks = np.argsort(np.einsum("tkd,tkd->tk", offsets, offsets), 1, kind="stable")
            return np.take_along_axis(shortlist, ranks[:, :k], 1)

        blocks = map(block_at, range(0, len(queries), size))
        return np.concatenate(list(workers.each(nearest_to, blocks)))[: len(queries)]


def nearest_earlier(points: Float[np.ndarray, "n D"], first: int, k: int) -> Int[np.ndarray, "t k"]:
    """For each point from `first` on, returns k near points that come before it; -1 pads.

    These are the conditioning sets of Vecchia's likelihood. If at least half of the points come
    before `first`, only those are searched, so that one index serves every query.
    """
    if first >= max(k, len(points) - first):
        return Index(points[:first]).nearest(points[first:], k)
    from scipy.spatial.distance import cdist  # slow to import

    neighbours = np.full((len(points) - first, k), -1)
    for start in range(first, len(points), _QUERY_BLOCK):
        stop = min(start + _QUERY_BLOCK, len(points))
        rows = np.arange(start, stop)
        distances = cdist(points[rows], points[:stop], "sqeuclidean")
        distances[np.arange(stop) >= rows[:, None]] = np.inf
        width = min(k, stop)
        nearest = np.argpartition(distances, width - 1, 1)[:, :width]
        neighbours[rows - first, :width] = np.where(nearest < rows[:, None], nearest, -1)
    return neighbours
