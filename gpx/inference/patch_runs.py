"""Runs the programs of `patch` over all of a model's cells, on every core or device.

The programs have fixed shapes. This module does the irregular work around them, in NumPy: it finds
each point's patches, packs the points into those shapes, and puts the results back in order.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx import runtime
from gpx.inference import patch
from gpx.inference.cells import PADDING, Cells, FactorisedBatch, padded
from gpx.inference.patch import PatchPrediction, Queries, UsableRows
from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.linalg.jitter import LARGEST_JITTER, factorisation_error, smallest_jitter
from gpx.runtime import progress, tuning, workers
from gpx.types import Params

T = TypeVar("T")
# The result of `patch.begin_one`, and the root that `patch.finish_one` needs with it.
_Begun = tuple[Float[jax.Array, " m+columns"], Float[np.ndarray, "m m"]]

_POINTS_AT_ONCE = 2**18  # bounds the memory of the tables that route points to patches
_JITTER_GROWTH = 10


def _take_rows(cells: Cells, rows: Int[np.ndarray, " *r"]) -> Rows:
    """Returns the training rows with these numbers, with any padding masked."""
    return cells.rows().take(rows)._replace(mask=rows != PADDING).filled()


def _factorise_call(
    cells: Cells, rows: Int[np.ndarray, "batch m"], jitters: Float[np.ndarray, " batch"]
) -> tuple:
    """Returns the program that factorises a batch of patches, followed by its arguments."""
    kernel = runtime.Static(cells.kernel)
    return patch.factorise_many, kernel, jitters, cells.params, _take_rows(cells, rows)


def _options(cells: Cells) -> runtime.Static:
    return runtime.Static(patch.Options(cells.kernel, cells.with_residuals))


def _usable_rows(
    cells: Cells,
    rows: Int[np.ndarray, "batch m"],
    jitters: Float[np.ndarray, " batch"],
    seen: int | None,
) -> UsableRows | None:
    """Marks the rows before `seen` as usable, or returns None if no row will be left out.

    Only the default method asks for residuals, and it always leaves rows out at some time. So it
    gets the larger program from the start, and compiles only that one.
    """
    if seen is None and not cells.with_residuals:
        return None
    is_usable = (rows != PADDING) & (rows < (seen or len(cells.y)))
    return UsableRows(np.asarray(cells.y)[rows], is_usable, jitters)


def begin_compiling(cells: Cells, start: Callable[..., Any], seen: int | None = None) -> None:
    """Starts to compile both programs, with the `start` of a `runtime.compile_together` block.

    Only the shapes of `cells` matter. Pass `seen` if rows will be left out.
    """
    rows = np.zeros((cells.batch_size, cells.m), int)
    jitters = np.zeros(cells.batch_size, cells.y.dtype)
    outputs = start(*_factorise_call(cells, rows, jitters))
    factors = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), outputs)

    shape = cells.query_shape
    zeros = np.zeros(shape, np.int32)
    queries = Queries(
        visits=np.zeros((cells.batch_size // shape.patches, 3), np.int32),
        is_own=np.zeros(shape.steps, bool),
        points=_take_rows(cells, zeros),
        positions=zeros,
        restricts=np.False_,
        wants_residuals=np.True_,
    )
    usable = _usable_rows(cells, rows, jitters, seen)
    start(patch.answer_many, _options(cells), cells.params, factors, queries, usable)


def compile_for(cells: Cells, seen: int | None = None) -> None:
    """Compiles both programs side by side, for each device of this process."""
    for device in workers.own_devices():
        with workers.on(device), runtime.compile_together() as start:
            begin_compiling(cells, start, seen)


def _factorise(cells: Cells, rows: Int[np.ndarray, "batch m"]) -> FactorisedBatch:
    """Factorises a batch, and tries again with more jitter on just those patches that fail."""
    jitters = np.zeros(len(rows), cells.y.dtype)
    has_rows = (rows != PADDING).any(1)
    while True:
        factors = runtime.dispatch(*_factorise_call(cells, rows, jitters))
        failed = has_rows & ~np.isfinite(factors.weights).all(1)
        if not failed.any():
            return FactorisedBatch(factors, jitters)
        if jitters.max() > LARGEST_JITTER / 2:  # the largest has been tried, to within rounding
            raise factorisation_error()
        raised = np.maximum(_JITTER_GROWTH * jitters, smallest_jitter(jitters.dtype))
        jitters = np.where(failed, raised, jitters).astype(jitters.dtype)


def store(cells: Cells) -> None:
    """Factorises every patch into `cells.stored`, unless that is done or they would not fit."""
    if cells.stored or not cells.can_store:
        return
    progress.note(f"factorising {len(cells.centres):,} patches")
    compile_for(cells)
    batches = workers.each(lambda rows: _factorise(cells, rows), cells.batch_rows, spread=True)
    cells.stored[:] = list(batches)


class _Routing:
    """Some points, each assigned to its nearest patches.

    A pair is one point with one of its patches. Pairs are numbered as in `owners.ravel()`.

    Attributes:
        cells: The model's cells.
        points: The points.
        owners: The patches of each point, with shape (points, blended).
        batches: The batches of patches: the stored ones, or else only the patches that are needed.
        batch_rows: The rows of each patch in `batches`.
        seen: If rows are left out, the number of leading training rows that may be used.
        positions: For each pair, where the point is among the patch's usable rows, or `PADDING`
            if it is new to the patch.
        wants_residuals: Whether to average the residuals around rows that are left out.
    """

    def __init__(self, cells: Cells, points: Rows) -> None:
        self.cells = cells
        self.points = points
        self.owners = cells.nearest_patches(points.x)
        if cells.stored:
            self.batches = cells.batches
            self.batch_rows = cells.batch_rows
        else:
            self.batches = cells.in_batches(np.unique(self.owners))
            self.batch_rows = cells.rows_of(self.batches)
        self.seen: int | None = None
        self.positions = np.full(self.owners.size, PADDING, np.int32)
        self.wants_residuals = True

    def leave_out(self, rows: Int[np.ndarray, " t"], seen: int, wants_residuals: bool) -> None:
        """Declares that the points are these rows. None may use itself, or a row from `seen` on."""
        # The key patch * n + row lets one sorted search find every pair among the patches' rows.
        n = len(self.cells.y)
        is_usable = (self.batch_rows != PADDING) & (self.batch_rows < seen)
        keys = np.where(is_usable, self.batches[..., None] * n + self.batch_rows, PADDING).ravel()
        wanted = (self.owners * n + rows[:, None]).ravel()
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        is_held = keys[found] == wanted
        self.positions = np.where(is_held, found % self.cells.m, PADDING).astype(np.int32)
        self.seen = seen
        self.wants_residuals = wants_residuals

    def _steps(
        self, batch: Int[np.ndarray, " batch"]
    ) -> tuple[Int[np.ndarray, " s"], Int[np.ndarray, "s b t"]]:
        """Packs one batch's pairs into steps. Returns each step's group, and its padded pairs."""
        shape = self.cells.query_shape
        pairs = np.flatnonzero(np.isin(self.owners, batch))
        patches = np.searchsorted(batch[batch != PADDING], self.owners.ravel()[pairs])

        # A step has only one kind of point, so each patch has two queues: new points and own rows.
        kinds = np.where(self.positions[pairs] == PADDING, 0, 1)
        queues = 2 * patches + kinds
        order = np.argsort(queues, kind="stable")
        pairs = pairs[order]
        queues = queues[order]
        kinds = kinds[order]
        groups, patch_in_group = np.divmod(patches[order], shape.patches)

        # Each turn serves the next t points of a queue. A step is one turn of one kind in a group.
        rank_in_queue = np.arange(len(pairs)) - np.searchsorted(queues, queues)
        turns, point_in_turn = np.divmod(rank_in_queue, shape.points)
        keys = (2 * groups + kinds) * len(pairs) + turns
        _, first_of_step, steps = np.unique(keys, return_index=True, return_inverse=True)
        table = np.full((len(first_of_step), shape.patches, shape.points), PADDING)
        table[steps, patch_in_group, point_in_turn] = pairs
        return groups[first_of_step], table

    def _queries(
        self, groups: Int[np.ndarray, " s"], pairs: Int[np.ndarray, "steps b t"]
    ) -> Queries:
        """Makes one call's queries from the groups of its s real steps, and its padded pairs."""
        visited, starts, counts = np.unique(groups, return_index=True, return_counts=True)
        visits = np.c_[visited, starts, starts + counts].astype(np.int32)
        groups_in_batch = self.cells.batch_size // self.cells.query_shape.patches
        positions = np.where(pairs != PADDING, self.positions[pairs], PADDING)
        _, blended = self.owners.shape
        return Queries(
            visits=padded(visits, groups_in_batch, filler=0),
            is_own=(positions != PADDING).any((1, 2)),
            points=self.points.take(pairs // blended).filled(),
            positions=positions.clip(0),
            restricts=np.bool_(self.seen is not None and self.seen < len(self.cells.y)),
            wants_residuals=np.bool_(self.wants_residuals),
        )

    def _predict_batch(
        self, number: int, options: runtime.Static, params: Params
    ) -> list[tuple[Int[np.ndarray, " p"], Float[np.ndarray, "p columns"]]]:
        """Returns, for each call that one batch needs, its pairs and their predictions."""
        cells = self.cells
        rows = self.batch_rows[number]
        factors, jitters = cells.stored[number] if cells.stored else _factorise(cells, rows)
        usable = _usable_rows(cells, rows, jitters, self.seen)
        groups, steps = self._steps(self.batches[number])

        # Every call is dispatched before any result is read, so the host packs while they run.
        pending = []
        steps_per_call = cells.query_shape.steps
        for first in range(0, len(steps), steps_per_call):
            call = slice(first, first + steps_per_call)
            pairs = padded(steps[call], steps_per_call)
            queries = self._queries(groups[call], pairs)
            with workers.on_device_of(factors.roots):
                table = runtime.dispatch(
                    patch.answer_many, options, params, factors, queries, usable
                )
            pending.append((pairs, table))
        return [
            (pairs[pairs != PADDING], np.asarray(table)[pairs != PADDING])
            for pairs, table in pending
        ]

    def predict(
        self, options: runtime.Static, params: Params
    ) -> Float[np.ndarray, "t blended columns"]:
        """Returns the table of each point's prediction from each of its patches."""
        needed = np.flatnonzero(np.isin(self.batches, self.owners).any(1)).tolist()
        by_batch = workers.each(
            lambda number: self._predict_batch(number, options, params), needed, spread=True
        )
        calls = [call for batch in by_batch for call in batch]
        pairs, predictions = map(np.concatenate, zip(*calls, strict=True))
        table = np.empty((self.owners.size, predictions.shape[1]))
        table[pairs] = predictions
        return table.reshape(*self.owners.shape, -1)


def in_chunks(
    count: int, predict: Callable[[Int[np.ndarray, " c"]], T], most: int = _POINTS_AT_ONCE
) -> T:
    """Calls `predict` on chunks of range(count), and joins the pytrees that it returns."""
    chunks = np.array_split(np.arange(count), tuning.ceil_div(count, most))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(predict, chunks))


def _route_new_points(cells: Cells, x: Float[np.ndarray, "t D"]) -> _Routing:
    return _Routing(cells, Rows(x, np.zeros(len(x), x.dtype)))


def one_by_one(
    several: Sequence[Cells], inputs: Sequence[Float[np.ndarray, "t D"]]
) -> list[PatchPrediction]:
    """Predicts a few new points from stored factors, with a call for each point and patch.

    Args:
        several: The cells of one or more models, such as the members of an ensemble.
        inputs: The points as each of them sees them.
    """
    # Finding a program takes about as long as starting it, so each is looked up only once.
    programs: dict[Hashable, jax.stages.Compiled] = {}

    def begin(cells: Cells, point: Float[np.ndarray, " D"], owner: int) -> _Begun:
        batch, number = cells.places[owner]
        factors, _ = cells.stored[batch]
        options = _options(cells)
        arguments = (options, cells.device_params, factors, number, point)
        (device,) = factors.roots.devices()
        key = (options, factors.x.shape, device)
        if key not in programs:
            with workers.on(device):
                programs[key] = runtime.compiled(patch.begin_one, *arguments)
        root = np.asarray(factors.roots)[number]  # on a CPU, not a copy
        return programs[key](*arguments), root

    def begin_all(cells: Cells, x: Float[np.ndarray, "t D"]) -> list[_Begun]:
        points = zip(x, cells.nearest_patches(x), strict=True)
        return [begin(cells, point, owner) for point, owners in points for owner in owners]

    def finish_all(pending: list[_Begun]) -> PatchPrediction:
        table = np.array([patch.finish_one(np.asarray(begun), root) for begun, root in pending])
        return patch.blend(table.reshape(len(inputs[0]), -1, table.shape[1]))

    # Every call is started before any result is read, so that the host works while they run.
    with jax.set_mesh(None), jax.disable_jit(False):
        started = [begin_all(cells, x) for cells, x in zip(several, inputs, strict=True)]
    return [finish_all(pending) for pending in started]


def predict(cells: Cells, x_test: Float[Any, "t D"]) -> PatchPrediction:
    """Predicts at new points. Without stored factors, it factorises the patches that they need."""
    x = np.asarray(x_test)[:, : cells.x.shape[1]]  # without any column of known noise
    if cells.are_few(len(x)):
        return one_by_one([cells], [x])[0]
    compile_for(cells)

    def predict(chunk: Int[np.ndarray, " c"]) -> PatchPrediction:
        routing = _route_new_points(cells, x[chunk])
        return patch.blend(routing.predict(_options(cells), cells.params))

    return in_chunks(len(x), predict)


def parts(
    cells: Cells, x: Float[np.ndarray, "t D"], each: Sequence[Params]
) -> list[PatchPrediction]:
    """Predicts each additive part of the function, given params that leave only that part on.

    A part with kernel k_j has mean k_j . a and variance k_j(x, x) - |R k_j|^2, where a and R are
    the whole kernel's. Patches are blended with the whole's weights, so the parts' means add up.
    """
    store(cells)
    bare = runtime.Static(patch.Options(augmented.bare(cells.kernel), cells.with_residuals))

    def predict(chunk: Int[np.ndarray, " c"]) -> list[PatchPrediction]:
        routing = _route_new_points(cells, x[chunk])
        whole = PatchPrediction.from_table(routing.predict(_options(cells), cells.params))
        return [patch.blend(routing.predict(bare, params), whole.variance) for params in each]

    return in_chunks(len(x), predict)


def leave_one_out(
    cells: Cells, rows: Int[np.ndarray, " t"], seen: int | None = None, with_residuals: bool = True
) -> PatchPrediction:
    """Predicts each of these training rows without itself, and without any row from `seen` on.

    `seen` needs each patch to list its rows in increasing order, as `Cells.in_cells` does.
    Without residuals, a patch that holds the row predicts it in O(1) time, and not in O(m^2).
    """
    usable = seen or len(cells.y)
    compile_for(cells, usable)

    def predict(chunk: Int[np.ndarray, " c"]) -> PatchPrediction:
        routing = _Routing(cells, _take_rows(cells, rows[chunk]))
        routing.leave_out(rows[chunk], usable, with_residuals)
        return patch.blend(routing.predict(_options(cells), cells.params))

    predicted = in_chunks(len(rows), predict)
    if with_residuals:
        return predicted
    return predicted._replace(loo_residual=predicted.loo_residual[:, :0])
