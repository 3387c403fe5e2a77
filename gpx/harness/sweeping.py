"""`gpx.sweep`, which fits and scores every method at every size, several times, and can resume."""

import collections
import contextlib
import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import tqdm

from gpx import likelihoods, runtime
from gpx.checks import whole_number
from gpx.harness import cells, gold, isolation, non_gaussian, results, scoring, splits
from gpx.harness.data import folds as folding
from gpx.harness.results import Record
from gpx.kernels import parsing
from gpx.methods import Method, resolve
from gpx.model.fitting import options as fit_options
from gpx.runtime import devices as meshes
from gpx.runtime import progress as progress_line
from gpx.types import Params

PAPER_METHODS = ("sod", "fitc", "hybrid", "local")
_RUNS_OF_ONE_SPLIT = 5  # as in the paper


class _Task(NamedTuple):
    """A cell on one split.

    Attributes:
      cell: what is fitted.
      split: what it is fitted to.
      shared: the fields of its record that are the same for every cell on that split.
    """

    cell: cells.Cell
    split: splits.Split
    shared: Record

    @property
    def identity(self) -> str:
        """The `cell` field of its record."""
        return self.cell.identity(self.shared)

    @property
    def curve(self) -> tuple:
        """What tasks share if they differ only in size, fold and run."""
        return self.split.data.name, self.split.n, self.cell.series

    @property
    def size(self) -> float:
        """The cell's size. All the rows count as one size, though folds differ by a row."""
        has_every_row = self.cell.method.caps_m and self.cell.size == self.shared["n_train"]
        return math.inf if has_every_row else self.cell.size


def sweep(
    data: folding.Data,
    methods: Sequence[str | Method] | str = PAPER_METHODS,
    m: Sequence[int] | int | None = None,
    *,
    runs: int | None = None,
    folds: int | None = None,
    n: Sequence[int] | int | None = None,
    metrics: Mapping[str, scoring.Metric] | None = None,
    gold_standard: bool | None = None,
    single_thread: bool = False,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    params: Params | None = None,
    dtype: Any = "float64",
    devices: Any = None,
    max_cell_seconds: float | None = None,
    time_limit_s: float | None = None,
    retry_failed: bool = False,
    drop_overlap: bool = False,
    shard: tuple[int, int] = (0, 1),
    progress: bool = True,
    **options: Any,
) -> list[Record]:
    """Fits and scores each method at each m, to compare them by error against time.

    One seeded fit of one method at one size is called a cell. Compilation is kept out of its times.
    A cell that fails is recorded with its reason, and the sweep goes on.

    Args:
      data: a data set's name, a `gpx.Dataset`, or a list of them. In a list, the splits that
        share a name are the folds of one data set.
      methods: names or `Method` records. By default, the paper's four.
      m: the sizes to try. By default, each method's range in the paper.
      runs: how many times to repeat each fit, with different seeds. By default 5, or once on
        each fold.
      folds: for a named UCI set, how many of its ten standard folds to use. Other data are pooled,
        and cut into this many random folds.
      n: the numbers of training rows to try with each m. They are nested random samples.
      metrics: more measures to record, by name. Each is a function of the test targets and their
        predictive distribution, as `gpx.distribution` returns it, and gives one number.
      gold_standard: whether to fit the exact GP too, and record each cell's distance from it. By
        default that is done for up to 2,000 training rows.
      single_thread: whether to run the cells in another process that has one core. It needs Linux.
      seed: fixes the seed of every run.
      out: a folder. Cells already in its results.jsonl are not run again, and new ones are
        appended.
      params: the hyperparameters to start from, or to keep under `fixed=True`.
      dtype: as for `gpx.fit`.
      devices: as for `gpx.fit`.
      max_cell_seconds: once a cell takes longer, compilation aside, larger m are skipped.
      time_limit_s: cells run in another process, and one that takes longer than this wall time,
        or crashes, is recorded as failed.
      retry_failed: whether to run again the cells that `out` holds as failed.
      drop_overlap: whether to drop training rows whose inputs occur in the test set.
      shard: (i, k) runs every k-th cell from the i-th, counting from 0.
      progress: whether to report on each cell to standard error.
      **options: those of `gpx.fit`, for the methods that read them. A list is swept over. All
        methods get the same `likelihood`, which is Gaussian unless it is given or the target is
        two classes in text. `censored` and `sample_weight` are refused.

    Returns:
      A dictionary for each cell, with its errors and times. The list goes straight into a pandas
      DataFrame.

    Raises:
      ValueError: if an argument is invalid, the data cannot be scored, or `out` holds results for
        this data set's name with other data, another seed or another dtype.
      FileNotFoundError: if a named data set is not on disk and cannot be downloaded.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> data = gpx.Dataset("sine", x[::2], np.sin(x[::2]), x[1::2], np.sin(x[1::2]))
      >>> records = gpx.sweep(data, "sod", m=8, runs=2, progress=False)
      >>> [(record["m"], record["run"], record["status"]) for record in records]
      [(8, 0, 'ok'), (8, 1, 'ok')]
    """
    chosen_methods = _distinct_methods(methods)
    # A method's own option keeps its name, even where an argument here has the same.
    own_names = {name for method in chosen_methods for name in method.own_options}
    arguments: Record = {"folds": folds, "n": n, "metrics": metrics}
    for name in own_names.intersection(arguments):
        if arguments[name] is not None:
            options[name] = arguments.pop(name)
    non_gaussian.refuse_row_options(set(options) - own_names)
    own_metrics = _checked_metrics(arguments.get("metrics"))
    if runs is not None:
        runs = whole_number("runs", runs, 1)
    seed = whole_number("seed", seed, 0)
    shard_index, shard_count = shard
    if not 0 <= shard_index < shard_count:
        raise ValueError(
            f"Shard {shard_index}/{shard_count} does not exist. Shard i/k needs 0 <= i < k."
        )
    _check_time_limits(max_cell_seconds, time_limit_s, devices)
    if options.get("fixed") and params is None:
        raise ValueError("fixed=True needs the values to keep. Pass them as params.")
    if single_thread:
        _check_single_thread(devices)
    if m is not None and all(each.chooses and not each.takes_m for each in chosen_methods):
        warnings.warn("m is ignored, for these methods choose their own sizes.", stacklevel=2)
    dtype = fit_options.checked_dtype(dtype)
    meshes.mesh_of(devices)  # raises now if there are no such devices
    runtime.forget_users_programs()  # the user's code may have changed since the last call

    def say(text: str) -> None:
        if progress:
            tqdm.tqdm.write(text, sys.stderr)

    # Prepare the data.
    listed = folding.listed(data, arguments.get("folds"))
    row_counts = None if arguments.get("n") is None else cells.as_list(n)
    asked = [] if "likelihood" in own_names else cells.as_list(options.get("likelihood"))
    wants_classes = likelihoods.bernoulli in map(likelihoods.resolve, asked)
    all_splits = list(splits.prepared(listed, row_counts, seed, drop_overlap, wants_classes, say))
    if asked == [None] and options.get("exposure") is None:
        _note_yes_or_no(all_splits, say)
    fewest_rows = min(len(split.data.y_train) for split in all_splits)
    caps_m = any(method.caps_m for method in chosen_methods)
    if caps_m and m is not None and any(size > fewest_rows for size in cells.as_list(m)):
        say(
            f"There are {fewest_rows:,} training rows, so m = {fewest_rows} is used for any "
            "larger m."
        )

    # List the cells.
    if "bounds" in options and not any(map(np.iterable, cells.as_list(options["bounds"]))):
        options["bounds"] = [options["bounds"]]  # one pair, and not two values to sweep over
    if options.get("kernel") is not None:
        options["kernel"] = [parsing.resolve(each) for each in cells.as_list(options["kernel"])]
    if runs is None:
        runs = 1 if any(split.fold for split in all_splits) else _RUNS_OF_ONE_SPLIT
    conditions = {
        "own_metrics": list(own_metrics),
        "seed": seed,
        "dtype": dtype,
        "single_thread": bool(single_thread),
        **results.environment(single_thread),
        "format_version": results.FORMAT_VERSION,
    }
    tasks_by_split = []
    for split in all_splits:
        plan = _checked_cells(split, chosen_methods, m, runs, params, options)
        tasks_by_split.append([_Task(cell, split, split.fields | conditions) for cell in plan])
    planned = _with_folds_together(tasks_by_split)[shard_index::shard_count]

    # Find those that have been run already.
    path = None if out is None else Path(out).expanduser() / results.FILE_NAME
    shared = [split.fields | conditions for split in all_splits]
    finished = {} if path is None else _resume(path, shared, retry_failed)
    wanted = [*own_metrics, *(gold.DISTANCES if gold_standard else ())]
    _note_reuse(planned, finished, wanted, path)

    worker = isolation.Worker(single_thread)
    exact_gp = gold.GoldStandard(say)

    def run_and_store(task: _Task) -> Record:
        cell, split, _ = task
        exact = exact_gp.prediction(cell, split) if _wants_gold(gold_standard, split) else None
        setup = scoring.Setup(
            split.data, split.table, seed, dtype, devices, split.fold, own_metrics, exact
        )
        if time_limit_s is None and not single_thread:
            outcome = scoring.run(cell, setup)
        else:
            outcome = worker.run(cell, setup, time_limit_s)
        record = {"dataset": split.data.name, **outcome, **task.shared, "cell": task.identity}
        # All processes take the first one's times, so that they agree on which cells to skip.
        record = meshes.from_first_process(record)
        if path is not None and _is_first_process():
            results.append(path, record)
        return record

    records: list[Record] = []
    too_slow_at: dict[tuple, float] = {}  # for each curve, the first size past max_cell_seconds
    hide_bar = None if progress else True  # with None, tqdm draws only on a terminal
    with contextlib.closing(worker), progress_line.showing("", shown=False):
        for task in tqdm.tqdm(planned, unit="cell", leave=False, disable=hide_bar):
            if task.identity in finished:
                record = finished[task.identity]
            elif task.size > too_slow_at.get(task.curve, math.inf):
                say(
                    f"{task.cell.method.name} m={task.cell.size:g} run {task.cell.run} skipped: "
                    "past max_cell_seconds"
                )
                continue
            else:
                record = run_and_store(task)
                say(f"[{len(records) + 1}/{len(planned)}] {_summary(record)}")
            records.append(record)
            if max_cell_seconds is not None and cell_seconds(record) > max_cell_seconds:
                too_slow_at.setdefault(task.curve, task.size)
    return records


def _note_yes_or_no(all_splits: list[splits.Split], say: Callable[[str], None]) -> None:
    """Says where 0s and 1s are fitted as numbers, though a default fit takes them for classes."""
    names = [
        split.data.name
        for split in all_splits
        if not split.has_words and np.isin(split.data.y_train, [0, 1]).all()
    ]
    for name in dict.fromkeys(names):
        say(
            f"The target of {name} is 0s and 1s, which every method will fit as numbers. "
            "--likelihood=bernoulli compares them as classifiers."
        )


def _checked_cells(
    split: splits.Split,
    methods: list[Method],
    m: Sequence[int] | int | None,
    runs: int,
    params: Params | None,
    options: Record,
) -> list[cells.Cell]:
    """Returns the cells of one split, having checked that its targets are possible in each."""
    if split.has_words and options.get("likelihood") is None:
        options = options | {"likelihood": likelihoods.bernoulli.name}
    plan = list(cells.plan(methods, m, split.table, runs, params, options))
    for settings in {cell.series: cell.settings for cell in plan}.values():
        non_gaussian.require_possible(settings, split.data, split.table.columns)
    return plan


def _with_folds_together(tasks_by_split: list[list[_Task]]) -> list[_Task]:
    """Returns the tasks with each cell's folds side by side, while its programs are in memory."""
    groups = collections.defaultdict(list)
    for tasks in tasks_by_split:
        for position, task in enumerate(tasks):
            groups[task.split.data.name, task.split.n, position].append(task)
    return [task for group in groups.values() for task in group]


def _wants_gold(asked: bool | None, split: splits.Split) -> bool:
    if asked is not None:
        return asked
    return len(split.data.y_train) <= gold.AFFORDABLE_ROWS and jax.process_count() == 1


def _checked_metrics(metrics: Mapping[str, Callable] | None) -> dict[str, scoring.Metric]:
    """Returns the user's metrics, having checked that each can be a field of a record."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise ValueError(
            'metrics must map names to functions, as in {"mae": lambda y, predicted: '
            "abs(y - predicted.median()).mean()}."
        )
    for name in metrics:
        if not isinstance(name, str) or name in scoring.RESERVED_NAMES:
            raise ValueError(f"A metric cannot be named {name!r}. Use text that is no other field.")
    return dict(metrics)


def _check_single_thread(devices: Any) -> None:
    """Raises ValueError unless the cells can be kept to one core."""
    if not hasattr(os, "sched_setaffinity"):
        raise ValueError("single_thread needs Linux, which can keep a process to one core.")
    if (
        jax.default_backend() != "cpu"
        or jax.process_count() > 1
        or devices not in (None, "auto", 1)
    ):
        raise ValueError(
            "single_thread needs one process on the CPU. Leave out devices, and set "
            "JAX_PLATFORMS=cpu."
        )


def _note_reuse(
    planned: list[_Task], finished: dict[str, Record], wanted: list[str], path: Path | None
) -> None:
    """Says where stored cells may not be what the user expects, even in a quiet sweep."""
    if not _is_first_process():
        return
    reused = [task for task in planned if task.identity in finished]
    of_users = [task.cell.method.name for task in reused if task.cell.has_users_code]
    for name, count in collections.Counter(of_users).items():
        print(
            f"Reusing {count} stored cells of {name} from {path}. An edit to a function that your "
            "code calls is not noticed: after one, use another output folder.",
            file=sys.stderr,
        )
    succeeded = [finished[task.identity] for task in reused]
    succeeded = [record for record in succeeded if record["status"] == "ok"]
    for field in wanted:
        lacking = [record for record in succeeded if record.get(field) is None]
        if lacking:
            print(
                f"{len(lacking)} stored cells in {path} have no {field}. To measure it, use "
                "another output folder.",
                file=sys.stderr,
            )


def cell_seconds(record: Record) -> float:
    """Returns the time of a cell's four phases, without compilation. It is 0 for a failed cell."""
    return sum(record[phase] or 0 for phase in ("select_s", "learn_s", "train_s", "test_s"))


def _check_time_limits(
    max_cell_seconds: float | None, time_limit_s: float | None, devices: Any
) -> None:
    """Raises ValueError for a limit that is not positive, or that cannot be enforced."""
    if max_cell_seconds is not None and not max_cell_seconds > 0:
        raise ValueError(f"max_cell_seconds must be positive, but is {max_cell_seconds}.")
    if time_limit_s is None:
        return
    # A worker process cannot join other hosts, nor be sent device objects.
    if not time_limit_s > 0 or jax.process_count() > 1 or isinstance(devices, list | tuple):
        raise ValueError(
            f"time_limit_s is {time_limit_s}. It must be positive, and needs one process, with "
            'devices given as a count or "all".'
        )


def _distinct_methods(methods: Sequence[str | Method] | str) -> list[Method]:
    """Returns each method's record once. Names must differ, for results know a method by name."""
    given = [methods] if isinstance(methods, str | Method) else methods
    distinct = list(dict.fromkeys(resolve(method) for method in given))
    if not distinct or len({method.name for method in distinct}) < len(distinct):
        raise ValueError("A sweep needs at least one method, and a different name for each.")
    return distinct


def _is_first_process() -> bool:
    """On several hosts every process runs the sweep, but only the first touches its file."""
    return jax.process_index() == 0


def _resume(path: Path, shared: list[Record], retry_failed: bool) -> dict[str, Record]:
    """Readies the results file, and returns its records that need no new run, by identity."""
    earlier = meshes.from_first_process(results.read(path) if _is_first_process() else None)
    for fields in shared:
        _require_same_sweep(earlier, fields, path)
    if _is_first_process():
        results.require_writable(path)
    return {each["cell"]: each for each in earlier if each["status"] == "ok" or not retry_failed}


def _require_same_sweep(earlier: list[Record], shared: Record, path: Path) -> None:
    """Refuses results with other data, seed or dtype, which a cell's identity leaves out."""
    labels = {"data_fingerprint": "data", "seed": "seed", "dtype": "dtype"}
    for record in earlier:
        if any(record.get(field) != shared[field] for field in ("dataset", "fold", "n")):
            continue
        for field, label in labels.items():
            if record[field] != shared[field]:
                raise ValueError(
                    f"{path} holds results on {shared['dataset']} with different {label} "
                    f"({record[field]}, now {shared[field]}). Use another output folder."
                )


def _summary(record: Record) -> str:
    """Returns the line of progress for a cell that has just ended."""
    size = f"budget {record['budget_s']:g} s" if record["budget_s"] else f"m={record['m']}"
    heading = f"{record['dataset']} {record['method']} {size} run {record['run']}"
    for field in ("fold", "n"):
        if record[field] is not None:
            heading += f" {field}={record[field]}"
    if record["status"] != "ok":
        return f"{heading} failed: {record['error']}"
    return (
        f"{heading}: SMSE {record['smse']:.4g}, MSLL {record['msll']:.3f}, "
        f"{cell_seconds(record):.3g} s"
    )
