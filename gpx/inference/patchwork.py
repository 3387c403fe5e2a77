"""Overlapping patches: exact GPs on the m rows nearest each of many centres, blended.

A point is answered by its two nearest patches, weighted by inverse variance cubed. The limits are
special cases: one centre is the exact GP, and no centres give each test point a patch of its own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx.inference import dense, matrices
from gpx.inference.posterior import moments
from gpx.inference.rows import Rows
from gpx.inference.selection import kmeans, sites
from gpx.inference.selection.neighbours import Index
from gpx.kernels import calls
from gpx.kernels.distances import squared_distances
from gpx.linalg import jitter, products
from gpx.runtime import blocks, compiler, progress, staging, tuning, workers
from gpx.types import Kernel, Params, Prediction, Scalar

MOST_STORED_BYTES = 2**30  # beyond this, patches are factorised for each call and not kept
BLENDED, SHARPNESS = 2, 3
_AFTER_EXACT, _POINTS_A_CELL, _CHUNK = 256, 128, 2**16
# Rows near a point are weighted by (distance^2 / its mean + share)^-power, from sharp to broad.
_REACHES = ((0.005, 6), (0.05, 4), (0.3, 3))


class Factors(NamedTuple):
    x: Float[Array, "batch m D"]
    weights: Float[Array, "batch m"]
    roots: Float[Array, "batch m m"]
    surprise: Float[Array, "batch m"]  # each row's |leave-one-out error| in stds; -1 for padding


class Answers(NamedTuple):
    mean: Float[Any, " t"]
    variance: Float[Any, " t"]
    surprise: Float[Any, "t reaches"]  # that of the rows around the point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Patchwork(matrices.Supported):
    """The rows are in host memory."""

    params: Params
    x: Float[Any, "n D"]
    y: Float[Any, " n"]
    centres: Float[Any, "patches E"]  # in the kernel's coordinates
    m: int = dataclasses.field(metadata={"static": True})  # may exceed n, as padding
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    surprises: bool = dataclasses.field(default=False, metadata={"static": True})
    known: Float[Any, " n"] | None = None
    # Up to this many rows, an update keeps one exact patch.
    most_exact: int = dataclasses.field(default=0, metadata={"static": True})

    # For cells with margins: each one's rows, and the axes that their centres are given along.
    listed: Int[Any, "patches m"] = None
    axes: Float[Any, "coordinates E"] = None

    @classmethod
    def in_cells(cls, kernel: Kernel, params: Params, rows: Rows, m: int, overlap: float, **more: Any) -> Self:
        """Fewer, larger patches for shuffled rows, which lie in `overlap` of them on average."""
        if m >= rows.size:
            return cls.over(kernel, params, rows, None, rows.size, **more)
        axes = kmeans.principal_axes(calls.coordinates(kernel, params, rows.x[:2048]))
        parts = np.array_split(rows.x, tuning.ceil_div(rows.size, _CHUNK))
        z = np.concatenate([calls.coordinates(kernel, params, part) @ axes for part in parts])
        count = math.ceil(overlap * rows.size / m)
        centres = kmeans.equal_cells(z[: _POINTS_A_CELL * count], count)
        listed = kmeans.with_margins(z, centres, m)
        return cls.over(kernel, params, rows, centres, m, listed=listed, axes=axes, **more)

    def places(self, x: Float[Any, "t D"]) -> Float[Any, "t E"]:
        z = calls.coordinates(self.kernel, self.params, x)
        return z if self.axes is None else z @ self.axes

    @classmethod
    def over(
        cls, kernel: Kernel, params: Params, rows: Rows, centres: Any, m: int, **more: Any
    ) -> Self:
        if m >= rows.size:
            m, centres = tuning.bucket(m), calls.coordinates(kernel, params, rows.x[:1])
        return cls(params, rows.x, rows.y, centres, m, kernel, known=rows.filled().known, **more)

    def rows(self) -> Rows:
        return Rows(self.x, self.y, self.known)

    def answers(self, x: Float[Array, "t D"]) -> Answers:
        """The module's `answers` as a pure JAX function, which searches by brute force."""
        return _by_brute_force(self, x)

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        return Prediction(*self.answers(x)[:2], calls.noise_variance(self.params))

    def compact(self) -> Any:
        if len(self.centres) != 1:
            return self
        store(self)
        return OnePatch(
            self.params, self.stored[0][0], staging.Static((self.kernel, self.surprises))
        )

    def support(self) -> matrices.Support:
        return matrices.Support.of(self.kernel, self.params, self.rows())

    def lowered(self, shift: float) -> Self:
        return dataclasses.replace(self, y=self.y - shift)

    def for_targets(self, data: Rows) -> list[Any]:
        return _with_targets(self, sites.targets_at(self.x, data))

    def update(self, x: Float[np.ndarray, "b D"], y: Float[np.ndarray, " b"], known: Any) -> Self:
        rows, m, centres = self.rows().joined(Rows(x, y, known)), self.m, self.centres
        more: dict[str, Any] = {"surprises": self.surprises, "most_exact": self.most_exact}
        if self.listed is not None:
            overlap = self.listed.size / len(self.y)
            rows = rows.take(np.random.default_rng(0).permutation(rows.size))
            return self.in_cells(self.kernel, self.params, rows, m, overlap, **more)
        if self.most_exact and len(centres) == 1:
            m = rows.size if rows.size <= self.most_exact else _AFTER_EXACT
        if len(centres):
            shuffled = np.random.default_rng(0).permutation(rows.x)
            centres = centres_for(self.kernel, self.params, shuffled, m)
        store(new := self.over(self.kernel, self.params, rows, centres, m, **more))
        return new

    @functools.cached_property
    def row_index(self) -> Index:
        return Index(calls.coordinates(self.kernel, self.params, np.asarray(self.x)))

    @functools.cached_property
    def centre_index(self) -> Index:
        return Index(np.asarray(self.centres), few_queries=self.listed is not None)

    @functools.cached_property
    def stored(self) -> list[tuple[Factors, float]]:
        """Each batch of patches' factors and jitter, once `store` has been called."""
        return []

    @functools.cached_property
    def batched_members(self) -> Int[np.ndarray, "batches batch m"]:
        """The rows behind each item of `stored`."""
        batches = _in_batches(np.arange(len(self.centres)), self.batch)
        return self.members(np.asarray(self.centres), batches.ravel()).reshape(*batches.shape, -1)

    @property
    def jitter(self) -> float:
        return max((amount for _, amount in self.stored), default=0.0)

    @property
    def batch(self) -> int:
        return 1 if len(self.centres) == 1 else min(tuning.batch_size(self.m**2), 64)

    @property
    def group(self) -> int:
        """Test points that a patch answers at once."""
        return {0: 1, 1: 128}.get(len(self.centres), max(self.m // 8, 32) if self.m > 64 else 16)

    @property
    def can_store(self) -> bool:
        floats = len(self.centres) * self.m * (self.m + self.x.shape[1] + 2)
        return len(self.centres) == 1 or 0 < floats * self.y.dtype.itemsize <= MOST_STORED_BYTES

    def members(self, centres: np.ndarray, wanted: Int[np.ndarray, " c"]) -> Int[np.ndarray, "c m"]:
        """The rows of each wanted patch; -1 is padding."""
        if self.listed is not None:
            return np.asarray(self.listed)[wanted]
        centres = centres[wanted]
        if self.m < len(self.y):
            return self.row_index.nearest(centres, self.m)
        every = np.arange(self.m)
        return np.tile(np.where(every < len(self.y), every, -1), (len(centres), 1))


class OnePatch(NamedTuple):
    """The exact GP's factors. Their shape changes only at every 64th row."""

    params: Params
    factors: Factors
    options: staging.Static

    def answers(self, x: Float[Array, "t D"]) -> Answers:
        return _blended(answer(self.options, self.params, self.factors, x[None])[0, :, None])

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        return Prediction(*self.answers(x)[:2], calls.noise_variance(self.params))


def centres_for(
    kernel: Kernel, params: Params, x: Float[np.ndarray, "n D"], m: int, thrift: int = 0
) -> Float[np.ndarray, "patches E"]:
    """Enough that a row lies in 8 patches, or about 5 in few dimensions. `thrift` halves that."""
    z = calls.coordinates(kernel, params, x)
    overlap = (4 if thrift else 5) if z.shape[1] <= kmeans.FEW_DIMENSIONS else 8 >> thrift
    count = 1 if len(z) <= m else min(tuning.ceil_div(overlap * len(z), m), len(z))
    return kmeans.centres(z, count, rounds=1 if thrift else 2)


def factorise(kernel: staging.Static, amount: Scalar, params: Params, patches: Rows) -> Factors:
    def one(patch: Rows) -> Factors:
        block = dense.Block(kernel.value, amount, params, patch)
        weights, root = block.weights(), block.root()
        precision = jnp.where(patch.real, jnp.sum(root**2, 0), 1)
        surprise = jnp.where(patch.real, jnp.abs(weights) / jnp.sqrt(precision), -1)
        return Factors(patch.x, weights, root, surprise)

    return blocks.batched(one)(patches)


def _nearby_surprise(
    kernel: Kernel, params: Params, x: Array, points: Array, surprise: Float[Array, "m #t"]
) -> list[Float[Array, " t"]]:
    rows, own = (calls.coordinates(kernel, params, each) for each in (x, points))
    real = (surprise >= 0).astype(rows.dtype)
    r2 = jnp.maximum(squared_distances(rows - rows[0], own - rows[0]), 0)
    r2 = jnp.minimum(r2 / (jnp.sum(real * r2, 0) / jnp.sum(real, 0).clip(1) + 1e-20), 100)
    weights = (real * (1 / (r2 + share)) ** power for share, power in _REACHES)
    return [jnp.sum(weight * surprise, 0) / (weight.sum(0) + 1e-30) for weight in weights]


def answer_without(
    options: staging.Static,
    params: Params,
    factors: Factors,
    points: Float[Array, "batch t D"],
    left_out: Int[Array, "batch t"],
    seen: Rows,
) -> Float[Array, "batch t answers"]:
    """As `answer`, but from the rows that are real in `seen`, less one for each point (or -1).

    Those rows must come first in their patch, so that theirs is the leading part of its factor.
    """
    kernel, _ = options.value

    def one(patch: Factors, points: Array, left_out: Array, seen: Rows) -> Array:
        root = patch.roots * products.indicator(seen.real, points)[:, None]
        whitened = products.dot(root, seen.y)
        # Leaving out a row removes one direction from the whitened space.
        removed = root[:, left_out] * (left_out >= 0)
        removed /= jnp.linalg.norm(removed, axis=0) + 1e-30
        cross = products.Triangular(root).times(calls.matrix(kernel, params, patch.x, points))
        cross -= removed * jnp.sum(removed * cross, 0)
        variance = calls.diagonal(kernel, params, points) - jnp.sum(cross**2, 0)
        lost = products.dot(products.transposed(root), removed)
        weights = products.dot(whitened, root)[:, None] - lost * products.dot(whitened, removed)
        precision = jnp.maximum(jnp.sum(root**2, 0)[:, None] - lost**2, 1e-30)
        counts = seen.real[:, None] & (jnp.arange(len(root))[:, None] != left_out)
        surprise = jnp.where(counts, jnp.abs(weights) / jnp.sqrt(precision), -1)
        nearby = _nearby_surprise(kernel, params, patch.x, points, surprise)
        return jnp.stack([products.dot(whitened, cross), jnp.maximum(variance, 0), *nearby], 1)

    return blocks.batched(one)(factors, points, left_out, seen)


def answer(
    options: staging.Static, params: Params, factors: Factors, points: Float[Array, "batch t D"]
) -> Float[Array, "batch t answers"]:
    """The columns are the mean, the variance and any surprises."""
    kernel, surprises = options.value

    def one(patch: Factors, points: Array) -> Array:
        cross, root = (
            calls.matrix(kernel, params, patch.x, points),
            products.Triangular(patch.roots),
        )
        columns = list(moments(kernel, params, cross, patch.weights, root, points))
        if surprises:
            columns += _nearby_surprise(kernel, params, patch.x, points, patch.surprise[:, None])
        return jnp.stack(columns, 1)

    return blocks.batched(one)(factors, points)


def _factorising(patchwork: Patchwork, rows: Int[np.ndarray, "batch m"], amount: float) -> tuple:
    patches = patchwork.rows().take(rows)._replace(real=rows >= 0).filled()
    return staging.Static(patchwork.kernel), patches.y.dtype.type(amount), patchwork.params, patches


def begin_compiling(patchwork: Patchwork, start: Callable[..., Any], leaving_out: bool) -> list[tuple]:
    """Starts both programs, and gives their requests. No shape depends on the number of rows."""
    first = factorise, *_factorising(patchwork, np.zeros((patchwork.batch, patchwork.m), int), 0)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), start(*first))
    places = np.zeros((patchwork.batch, patchwork.group), np.int32)
    options = staging.Static((patchwork.kernel, patchwork.surprises))
    second: tuple = answer, options, patchwork.params, shapes, np.asarray(patchwork.x)[places]
    if leaving_out:
        second = answer_without, *second[1:], places, first[-1]
    start(*second)
    return [first, second]


class _Programs:
    """The two programs, compiled for each device."""

    def __init__(self, patchwork: Patchwork, leaving_out: bool = False) -> None:
        self.patchwork, self.params = patchwork, jax.device_get(patchwork.params)
        self.options = staging.Static((patchwork.kernel, patchwork.surprises))
        self.compiled = {}
        for device in workers.own_devices():
            with workers.on(device):
                with staging.side_by_side() as start:
                    both = begin_compiling(patchwork, start, leaving_out)
                self.compiled[device] = [staging.compiled(*request) for request in both]

    def factors(self, rows: Int[np.ndarray, "batch m"]) -> tuple[Factors, float]:
        program, amount = self.compiled[workers.own_devices()[0]][0], 0.0
        while True:
            factors = program(*_factorising(self.patchwork, rows, amount))
            if np.isfinite(factors.weights).all():
                return factors, amount
            if amount > jitter.LARGEST / 2:
                raise jitter.failure()
            amount = max(10 * amount, jitter.smallest(self.patchwork.y.dtype))

    def answers(self, factors: Factors, *asked: Any) -> np.ndarray:
        (device,) = factors.roots.devices()
        return np.asarray(self.compiled[device][1](self.options, self.params, factors, *asked))


def _in_batches(values: Int[np.ndarray, " c"], size: int) -> Int[np.ndarray, "batches size"]:
    return np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)


def store(patchwork: Patchwork) -> None:
    """Factorises every patch now, if the factors fit in memory."""
    if patchwork.stored or not patchwork.can_store:
        return
    progress.note(f"factorising {len(patchwork.centres):,} patches")
    programs = _Programs(patchwork)
    patchwork.stored[:] = list(
        workers.each(programs.factors, patchwork.batched_members, spread=True)
    )
    if len(patchwork.centres) > 1:
        _ = patchwork.centre_index


def _with_targets(patchwork: Patchwork, targets: Float[np.ndarray, "n k"]) -> list[Patchwork]:
    """The same patches for each of these targets, sharing any stored factors."""
    copies = [dataclasses.replace(patchwork, y=y) for y in targets.T]

    def solve(job: int) -> tuple[np.ndarray, np.ndarray]:
        rows, roots = patchwork.batched_members[job], np.asarray(patchwork.stored[job][0].roots)
        weights = matrices.solved(roots, targets[rows])
        sizes = np.sqrt(np.einsum("bij,bij->bj", roots, roots))
        return weights, np.where(rows >= 0, np.abs(weights) / np.where(rows >= 0, sizes, 1), -1)

    with workers.one_blas_thread:
        solved = list(workers.each(solve, range(len(patchwork.stored))))
    for (factors, amount), pair in zip(patchwork.stored, solved, strict=True):
        for copy, weights, surprise in zip(copies, *pair, strict=True):
            copy.stored.append((factors._replace(weights=weights, surprise=surprise), amount))
    return copies


def _answer_chunk(patchwork: Patchwork, programs: _Programs, x_test: np.ndarray, own_rows: Any = None, seen: int = 0) -> Answers:
    z = patchwork.places(x_test)
    centres = np.asarray(patchwork.centres)
    if len(centres) > 1:
        owners = patchwork.centre_index.nearest(z, BLENDED)
    elif len(centres):
        owners = np.zeros((len(z), 1), int)
    else:
        centres, owners = z, np.arange(len(z))[:, None]
    order = np.argsort(owners.ravel(), kind="stable")
    counts = np.bincount(owners.ravel(), minlength=len(centres))
    starts, last = np.cumsum(counts) - counts, len(order) - 1
    if patchwork.stored:
        batches = _in_batches(np.arange(len(centres)), patchwork.batch)
        members = patchwork.batched_members
    else:  # patches that are about as busy go together
        used = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        batches = _in_batches(used, patchwork.batch)
        members = patchwork.members(centres, batches.ravel()).reshape(*batches.shape, -1)
    results = np.empty((len(order), 2 + (patchwork.surprises or seen > 0) * len(_REACHES)))

    def serve(job: int) -> None:
        factors, _ = patchwork.stored[job] if patchwork.stored else programs.factors(members[job])
        own, rows = batches[job, :, None], members[job]
        visible = patchwork.rows().take(rows)._replace(real=(rows >= 0) & (rows < seen)) if seen else None
        for first in range(0, counts[own].max(), patchwork.group):
            places = first + np.arange(patchwork.group)
            slots, real = order[np.minimum(starts[own] + places, last)], places < counts[own]
            asked = [x_test[points := slots // owners.shape[1]]]
            if visible is not None:
                is_own = rows[:, None] == own_rows[points][..., None]
                asked += [np.where(is_own.any(2), is_own.argmax(2), -1).astype(np.int32), visible.filled()]
            results[slots[real]] = programs.answers(factors, *asked)[real]

    list(workers.each(serve, np.flatnonzero(counts[batches].any(1)), spread=True))
    return _blended(results.reshape(*owners.shape, -1))


def _blended(each: Float[Any, "t patches answers"]) -> Answers:
    variances = each[..., 1:2] + 1e-30
    weights = (variances.min(1, keepdims=True) / variances) ** SHARPNESS
    table = (weights * each).sum(1) / weights.sum(1)
    return Answers(table[:, 0], table[:, 1], table[:, 2:])


def _by_brute_force(work: Patchwork, x: Float[Array, "t D"]) -> Answers:
    kernel, params, rows = work.kernel, work.params, jax.tree.map(jnp.asarray, work.rows())
    rows_z = calls.coordinates(kernel, params, rows.x)

    def nearest(points: Float[Array, "n E"], query: Float[Array, " E"], k: int) -> Array:
        return jax.lax.top_k(-jnp.sum((points - jax.lax.stop_gradient(query)) ** 2, 1), k)[1]

    def attempt(amount: Scalar, patches: Rows) -> tuple[Array, Factors]:
        factors = factorise(staging.Static(kernel), amount, params, patches)
        return factors.weights, factors

    def one(point: Array) -> Float[Array, "patches answers"]:
        centres = work.places(point[None])
        if len(work.centres):
            owners = nearest(work.centres, centres[0], BLENDED)
            centres = jnp.asarray(work.centres)[owners]
        if work.listed is None:
            members = jax.vmap(lambda centre: nearest(rows_z, centre, work.m))(centres)
        else:
            members = jnp.asarray(work.listed)[owners]
        (_, factors), _ = jitter.escalate(attempt, rows.take(members)._replace(real=members >= 0))
        points = jnp.broadcast_to(point, (len(members), 1, len(point)))
        return answer(staging.Static((kernel, work.surprises)), params, factors, points)[:, 0]

    return _blended(blocks.map_items(one, (x,), tuning.batch_size(2 * work.m**2 + rows.size)))


def answers(patchwork: Patchwork, x_test: Float[Any, "t D"]) -> Answers:
    """From the stored factors if there are any, and otherwise from the patches that are needed."""
    x_test = np.asarray(x_test)[:, : patchwork.x.shape[1]]
    programs = _Programs(patchwork)
    most = 2**18 if len(patchwork.centres) else 2**22 // patchwork.m
    chunks = np.array_split(x_test, tuning.ceil_div(len(x_test), most))
    parts = [_answer_chunk(patchwork, programs, chunk) for chunk in chunks]
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def left_out(patchwork: Patchwork, rows: Int[np.ndarray, " t"], seen: int | None = None) -> Answers:
    """The answers at its own rows, each without that row and without any from `seen` on.

    For `seen`, it must be one patch or cells with margins, which list their rows in order.
    """
    programs, x = _Programs(patchwork, leaving_out=True), np.asarray(patchwork.x)
    return _answer_chunk(patchwork, programs, x[rows], rows, seen or len(x))
