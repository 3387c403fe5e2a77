"""Which training rows each patch holds, and how patches are batched for the compiled programs.

The input space is divided into cells, each of them the points nearest to one centre. A cell's patch
holds the rows in the cell and a margin of rows around it, up to m in all. If m rows are enough for
all the data there is one cell, and its patch is the exact GP. Every patch also holds the few rows
that show a rare but large effect (`selection.rare`).

`patch_runs` computes with these cells, and `patchwork.Patchwork` makes a posterior of them.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference import patch
from gpx.inference.rows import Rows
from gpx.inference.selection import kmeans, rare
from gpx.inference.selection.neighbours import Index
from gpx.kernels import ops
from gpx.runtime import tuning
from gpx.types import Kernel, Params

BLENDED = 2  # the patches that predict each point
PADDING = -1  # in any array of the numbers of rows, patches or points
MOST_STORED_BYTES = 2**30  # beyond this, patches are factorised for each call and not kept
BATCH_FLOATS = 2**24  # the most in the roots of one batch of patches

_MOST_IN_BATCH = 256  # patches, however small they are
_SMALL_BATCH_DIVISOR = 8  # few patches go in smaller batches, so that every core gets some
_SAMPLE_PER_CELL = 128  # rows that place a centre; more would hardly move it
_SHARED_ONE_IN = 16  # of a patch's places, at most, go to rows that every patch holds
_POINTS_LIKE_ONE_ALONE = 16  # places in a step that cost about as much as a point taken alone
_MOST_ONE_BY_ONE = 64  # points; more might crowd into a few patches, where steps are far faster
_ROWS_AT_ONCE = 2**16  # bounds the memory for coordinates, which can be wide before projection


class FactorisedBatch(NamedTuple):
    """The factors of one batch of patches, and the jitter that each patch needed."""

    factors: patch.Factors
    jitters: Float[np.ndarray, " batch"]


class QueryShape(NamedTuple):
    """The shape of `patch.Queries`: steps in a call, patches in a step, and points at a patch."""

    steps: int
    patches: int
    points: int


@dataclasses.dataclass(frozen=True)
class Cells:
    """Training rows in host memory, divided among overlapping patches.

    Attributes:
        params: The hyperparameters, which all patches share.
        x: The training inputs.
        y: The training targets.
        centres: Each cell's centre, in the space that `project` maps to.
        m: The rows in a patch, with padding. A single patch may have more than n.
        kernel: The covariance function.
        with_residuals: Whether predictions include the leave-one-out residuals of nearby rows.
        known_variance: Each row's known noise variance, which adds to the learned noise.
        most_exact: Up to this many rows, an update grows a single patch and does not split it.
        patch_rows: The rows of each patch, with `PADDING`. Cells without them can be compiled for,
            but cannot predict.
        axes: Principal axes of the kernel's coordinates, if the centres are given along those.
    """

    params: Params
    x: Float[Any, "n D"]
    y: Float[Any, " n"]
    centres: Float[Any, "patches E"]
    m: int = dataclasses.field(metadata={"static": True})
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    with_residuals: bool = dataclasses.field(default=False, metadata={"static": True})
    known_variance: Float[Any, " n"] | None = None
    most_exact: int = dataclasses.field(default=0, metadata={"static": True})
    patch_rows: Int[Any, "patches m"] = None
    axes: Float[Any, "coordinates E"] = None

    @classmethod
    def in_cells(
        cls, kernel: Kernel, params: Params, rows: Rows, m: int, overlap: float, **fields: Any
    ) -> Self:
        """Divides rows among patches of m, so that a row lies in `overlap` of them on average.

        The rows must be shuffled, because the first ones serve as a random sample. Each patch lists
        its rows in increasing order. `fields` are further attributes, such as `with_residuals`.
        """
        if m >= rows.size:
            return cls.over(kernel, params, rows, None, m, **fields)
        sample = ops.coordinates(kernel, params, rows.x[: kmeans.SAMPLE_FOR_AXES])
        axes = kmeans.principal_axes(sample)
        chunks = np.array_split(rows.x, tuning.ceil_div(rows.size, _ROWS_AT_ONCE))
        points = np.concatenate([ops.coordinates(kernel, params, x) @ axes for x in chunks])
        count = cls.cells(rows.size, m, overlap)
        centres = kmeans.equal_cells(points[: _SAMPLE_PER_CELL * count], count)
        shared = rare.rows_of_rare_effects(rows, m // _SHARED_ONE_IN)
        patch_rows = _patch_rows(points, centres, m, shared)
        return cls.over(
            kernel, params, rows, centres, m, patch_rows=patch_rows, axes=axes, **fields
        )

    @staticmethod
    def cells(n: int, m: int, overlap: float) -> int:
        """Returns how many patches of m rows cover n rows `overlap` times."""
        return math.ceil(overlap * n / m)

    @classmethod
    def over(
        cls,
        kernel: Kernel,
        params: Params,
        rows: Rows,
        centres: Float[np.ndarray, "patches E"] | None,
        m: int,
        **fields: Any,
    ) -> Self:
        """Makes cells with these centres or, if m rows are enough, one cell that holds them all."""
        if m >= rows.size:
            m = tuning.bucket(m)  # so that many sizes share one compiled program
            centres = ops.coordinates(kernel, params, rows.x[:1])  # any point will do
            fields["patch_rows"] = all_rows_in_one_patch(rows.size, m)
        known_variance = rows.filled().known_variance
        return cls(
            params, rows.x, rows.y, centres, m, kernel, known_variance=known_variance, **fields
        )

    def rows(self) -> Rows:
        """Returns the training rows."""
        return Rows(self.x, self.y, self.known_variance)

    @property
    def is_exact(self) -> bool:
        """Whether one patch holds every row."""
        return len(self.centres) == 1

    def project(self, x: Float[Any, "t D"]) -> Float[Any, "t E"]:
        """Maps inputs to the space of the centres, in NumPy or JAX."""
        coordinates = ops.coordinates(self.kernel, self.params, x)
        return coordinates if self.axes is None else coordinates @ self.axes

    def nearest_patches(self, x: Float[np.ndarray, "t D"]) -> Int[np.ndarray, "t blended"]:
        """Returns the patches that predict each point: those with the nearest centres."""
        if self.is_exact:
            return np.zeros((len(x), 1), int)
        return self._centre_index.nearest(self.project(x), BLENDED)

    @functools.cached_property
    def _centre_index(self) -> Index:
        # Principal axes are few enough for a tree. Without them, the index chooses its own way.
        return Index(np.asarray(self.centres), few_queries=self.axes is not None)

    def rows_of(self, patches: Int[np.ndarray, " *c"]) -> Int[np.ndarray, "*c m"]:
        """Returns the rows of each of these patches. A patch that is padding has only padding."""
        rows = np.full((*patches.shape, self.m), PADDING)
        is_real = patches != PADDING
        rows[is_real] = np.asarray(self.patch_rows)[patches[is_real]]
        return rows

    @functools.cached_property
    def stored(self) -> list[FactorisedBatch]:
        """The factors of each of `batches`. It is empty until `patch_runs.store` fills it."""
        return []

    @functools.cached_property
    def device_params(self) -> Params:
        """The hyperparameters as JAX arrays, which a very short call then need not convert."""
        return jax.device_put(self.params)

    @functools.cached_property
    def can_store(self) -> bool:
        """Whether the factors of all the patches may be kept in memory."""
        if self.is_exact:
            return True
        coordinates = ops.coordinates(self.kernel, self.params, np.asarray(self.x[:1]))
        floats_per_row = self.m + self.x.shape[1] + coordinates.size + 3  # as in `patch.Factors`
        floats = self.batches.size * self.m * floats_per_row
        return floats * self.y.dtype.itemsize <= MOST_STORED_BYTES

    @property
    def jitter(self) -> float:
        """The largest jitter that any stored patch needed."""
        return max((float(batch.jitters.max()) for batch in self.stored), default=0.0)

    @property
    def batch_size(self) -> int:
        """The patches in one call of a program. It is one of two sizes, so few are compiled."""
        if self.is_exact:
            return 1
        size = min(BATCH_FLOATS // self.m**2, _MOST_IN_BATCH)
        fills_two_batches = len(self.centres) > 1.5 * size  # well enough
        if not fills_two_batches:
            size //= _SMALL_BATCH_DIVISOR
        group = patch.group_size(self.m)
        return group * max(size // group, 1)

    def in_batches(self, patches: Int[np.ndarray, " c"]) -> Int[np.ndarray, "batches batch"]:
        """Splits these patches into batches that are about equally full."""
        size = self.batch_size
        parts = np.array_split(patches, tuning.ceil_div(len(patches), size))
        return np.array([padded(part, size) for part in parts])

    @functools.cached_property
    def batches(self) -> Int[np.ndarray, "batches batch"]:
        """All the patches, in batches."""
        return self.in_batches(np.arange(len(self.centres)))

    @functools.cached_property
    def places(self) -> Int[np.ndarray, "patches 2"]:
        """For each patch, which of `batches` it is in, and where."""
        return np.argwhere(self.batches != PADDING).astype(np.int32)

    @functools.cached_property
    def batch_rows(self) -> Int[np.ndarray, "batches batch m"]:
        """The rows of each patch in `batches`."""
        return self.rows_of(self.batches)

    @property
    def query_shape(self) -> QueryShape:
        """The shape of one call's queries. It trades padding against the overhead of a step."""
        if self.is_exact:
            return QueryShape(steps=16, patches=1, points=128)
        # Larger patches have larger cells, into which more points fall.
        if self.m >= 512:
            points = 64
        elif self.m > 64:
            points = 32
        else:
            points = 16
        group = min(patch.group_size(self.m), self.batch_size)
        steps = max(4 * self.batch_size // group, 64)  # at least four for each group
        return QueryShape(steps, group, points)

    def are_few(self, count: int) -> bool:
        """Returns whether so few points are best taken one by one.

        Steps of `query_shape` would then be nearly all padding. Without stored factors that does
        not matter, as factorising takes far longer.
        """
        pairs = count * min(BLENDED, len(self.centres))
        places = len(self.centres) * self.query_shape.points
        is_sparse = pairs * _POINTS_LIKE_ONE_ALONE <= places
        return bool(self.stored) and is_sparse and count <= _MOST_ONE_BY_ONE


def _patch_rows(
    points: Float[np.ndarray, "n E"],
    centres: Float[np.ndarray, "patches E"],
    m: int,
    shared: Int[np.ndarray, " s"],
) -> Int[np.ndarray, "patches m"]:
    """Returns each patch's rows in increasing order: the shared ones, and those around its cell."""
    if not len(shared):
        return kmeans.with_margins(points, centres, m)
    others = np.delete(np.arange(len(points)), shared)
    chosen = kmeans.with_margins(points[others], centres, m - len(shared))
    nearby = np.where(chosen == PADDING, PADDING, others[chosen])
    return np.sort(np.c_[nearby, np.tile(shared, (len(centres), 1))], axis=1).astype(np.int32)


def padded(values: Int[np.ndarray, "k ..."], size: int, filler: int = PADDING) -> np.ndarray:
    """Lengthens the first axis to `size`."""
    padding = np.full((size - len(values), *values.shape[1:]), filler, values.dtype)
    return np.concatenate([values, padding])


def all_rows_in_one_patch(n: int, m: int) -> Int[np.ndarray, "1 m"]:
    """Returns the `patch_rows` of the exact GP on n rows, padded to m."""
    return padded(np.arange(n, dtype=np.int32), m)[None]
