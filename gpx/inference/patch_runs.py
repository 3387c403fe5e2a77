"""Running the programs of `patch` over a whole `Patchwork`, on every core or device."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference import patch
from gpx.inference.patch import Answers, Factors
from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.linalg import jitter
from gpx.runtime import progress, staging, tuning, workers
from gpx.types import Params

BLENDED = 2
Patchwork = Any  # which builds on this module


def in_batches(values: Int[np.ndarray, " c"], size: int) -> Int[np.ndarray, "batches size"]:
    return np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)


def _rows_at(work: Patchwork, rows: Int[np.ndarray, "batch m"]) -> Rows:
    return work.rows().take(rows)._replace(real=rows >= 0).filled()


def _factorising(work: Patchwork, rows: Int[np.ndarray, "batch m"], amount: float) -> tuple:
    kernel, patches = staging.Static(work.kernel), _rows_at(work, rows)
    return patch.factorise, kernel, patches.y.dtype.type(amount), work.params, patches


def _options(work: Patchwork) -> staging.Static:
    return staging.Static((work.kernel, work.surprises))


def begin_compiling(work: Patchwork, start: Callable[..., Any], leaving_out: bool = False) -> None:
    """No shape depends on the number of rows."""
    request = _factorising(work, np.zeros((work.batch, work.m), int), 0)
    factors = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), start(*request))
    points = _rows_at(work, places := np.zeros((work.batch, work.group), np.int32))
    start(patch.answer, _options(work), work.params, factors, points.x)
    if leaving_out:
        start(patch.answer_without, _options(work), work.params, factors, places, points)
        start(patch.restricted, factors, request[-1].y, request[-1].real)


def compile_for(work: Patchwork, leaving_out: bool = False) -> None:
    for device in workers.own_devices():
        with workers.on(device), staging.side_by_side() as start:
            begin_compiling(work, start, leaving_out)


def _factors(work: Patchwork, rows: Int[np.ndarray, "batch m"]) -> tuple[Factors, float]:
    amount = 0.0
    while not np.isfinite((found := staging.call(*_factorising(work, rows, amount))).weights).all():
        if amount > jitter.LARGEST / 2:
            raise jitter.failure()
        amount = max(10 * amount, jitter.smallest(work.y.dtype))
    return found, amount


def store(work: Patchwork) -> None:
    """Factorises every patch now, if the factors fit in memory."""
    if work.stored or not work.can_store:
        return
    progress.note(f"factorising {len(work.centres):,} patches")
    compile_for(work)
    each = workers.each(lambda rows: _factors(work, rows), work.batched_members, spread=True)
    work.stored[:] = list(each)


class _Round:
    """Some points, each sent to its nearest patches. A slot is one point at one patch."""

    def __init__(self, work: Patchwork, x: Float[np.ndarray, "t D"]) -> None:
        z, centres = work.places(x), np.asarray(work.centres)
        if len(centres) > 1:
            owners = work.centre_index.nearest(z, BLENDED)
        elif len(centres):
            owners = np.zeros((len(z), 1), int)
        else:
            centres, owners = z, np.arange(len(z))[:, None]
        self.work, self.owners = work, owners
        self.counts = np.bincount(owners.ravel(), minlength=len(centres))
        if work.stored:
            self.batches = in_batches(np.arange(len(centres)), work.batch)
            self.members = work.batched_members
        else:  # patches that are about as busy go together
            used = np.argsort(-self.counts, kind="stable")[: np.count_nonzero(self.counts)]
            self.batches = in_batches(used, work.batch)
            members = work.members(centres, self.batches.ravel())
            self.members = members.reshape(*self.batches.shape, -1)
        self.order = np.argsort(owners.ravel(), kind="stable")
        self.starts = np.cumsum(self.counts) - self.counts

    def groups(self, job: int) -> Iterator[tuple[Int[np.ndarray, "batch t"], np.ndarray]]:
        """The slots of one batch of patches, a program's worth at a time, and which are real."""
        own = self.batches[job, :, None]
        for first in range(0, self.counts[own].max(), self.work.group):
            places = first + np.arange(self.work.group)
            ranks = np.minimum(self.starts[own] + places, len(self.order) - 1)
            yield self.order[ranks], places < self.counts[own]

    def served(
        self, serve: Callable[[int, Factors], Iterator[tuple]]
    ) -> Float[np.ndarray, "t p a"]:
        """`serve` gives (slots, real, answers) for one batch of patches."""
        work = self.work

        def run(job: int) -> list[tuple[np.ndarray, np.ndarray]]:
            factors, _ = work.stored[job] if work.stored else _factors(work, self.members[job])
            with workers.beside(factors.roots):
                pending = list(serve(job, factors))
            return [(slots[real], np.asarray(found)[real]) for slots, real, found in pending]

        jobs = np.flatnonzero(self.counts[self.batches].any(1))
        parts = [part for each in workers.each(run, jobs, spread=True) for part in each]
        slots, found = map(np.concatenate, zip(*parts, strict=True))
        table = np.empty((self.owners.size, found.shape[1]))
        table[slots] = found
        return table.reshape(*self.owners.shape, -1)


def _in_chunks(work: Patchwork, count: int, of_chunk: Callable[[np.ndarray], Any]) -> Any:
    most = 2**18 if len(work.centres) else 2**22 // work.m
    parts = map(of_chunk, np.array_split(np.arange(count), tuning.ceil_div(count, most)))
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _asked(trip: _Round, x: np.ndarray, options: staging.Static, params: Params) -> np.ndarray:
    def serve(job: int, factors: Factors) -> Iterator[tuple]:
        for slots, real in trip.groups(job):
            points = x[slots // trip.owners.shape[1]]
            yield slots, real, staging.call(patch.answer, options, params, factors, points)

    return trip.served(serve)


def answers(work: Patchwork, x_test: Float[Any, "t D"]) -> Answers:
    """From the stored factors if there are any, and otherwise from the patches that are needed."""
    x = np.asarray(x_test)[:, : work.x.shape[1]]
    compile_for(work)

    def of_chunk(at: np.ndarray) -> Answers:
        return patch.blended(_asked(_Round(work, x[at]), x[at], _options(work), work.params))

    return _in_chunks(work, len(x), of_chunk)


def parts(work: Patchwork, x: Float[np.ndarray, "t D"], each: Sequence[Params]) -> list[Answers]:
    """The answers for the parts of the kernel that these params leave on, blended as the whole."""
    store(work)
    without_trend = staging.Static((augmented.bare(work.kernel), work.surprises))

    def of_chunk(at: np.ndarray) -> list[Answers]:
        trip = _Round(work, x[at])
        variances = _asked(trip, x[at], _options(work), work.params)[..., 1:2]
        return [patch.blended(_asked(trip, x[at], without_trend, own), variances) for own in each]

    return _in_chunks(work, len(x), of_chunk)


def left_out(work: Patchwork, rows: Int[np.ndarray, " t"], seen: int | None = None) -> Answers:
    """The answers at its own rows, each without that row and without any from `seen` on.

    For `seen`, it must be one patch or cells with margins, which list their rows in order.
    """
    compile_for(work, leaving_out=True)
    options, n = _options(work), len(work.y)

    def of_chunk(at: np.ndarray) -> Answers:
        trip = _Round(work, np.asarray(work.x)[rows[at]])
        own = np.repeat(rows[at], trip.owners.shape[1])
        is_seen = (trip.members >= 0) & (trip.members < (seen or n))
        keys = np.where(is_seen, trip.batches[..., None] * n + trip.members, -1).ravel()
        wanted, by_key = trip.owners.ravel() * n + own, np.argsort(keys)
        found = by_key[np.searchsorted(keys, wanted, sorter=by_key).clip(max=len(keys) - 1)]
        is_inside, places = keys[found] == wanted, (found % work.m).astype(np.int32)
        trip.order = np.lexsort((is_inside, trip.owners.ravel()))  # so that few groups have both

        def serve(job: int, factors: Factors) -> Iterator[tuple]:
            if (seen or n) < n:
                y = np.asarray(work.y)[trip.members[job]]
                factors = staging.call(patch.restricted, factors, y, is_seen[job])
            for slots, real in trip.groups(job):
                points, given = _rows_at(work, own[slots]), (options, work.params, factors)
                if (inside := real & is_inside[slots]).any():
                    yield (
                        slots,
                        inside,
                        staging.call(patch.answer_without, *given, places[slots], points),
                    )
                if (outside := real & ~inside).any():
                    yield slots, outside, staging.call(patch.answer, *given, points.x)

        return patch.blended(trip.served(serve))

    return _in_chunks(work, len(rows), of_chunk)
