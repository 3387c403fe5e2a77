"""Compare methods by error against time on one data set.

Each finished cell goes to OUT/results.jsonl. Run the same command again to resume.

Example:
  gpx sweep --dataset=terrain --methods=sod,fitc,local --m=32,128 --runs=2 --out=results/terrain
"""

import re
from pathlib import Path

import jax
import numpy as np
from absl import flags

from gpx.cli import data_flags, device_flags, model_flags, process
from gpx.harness import non_gaussian, report, results, sweeping
from gpx.harness.data import dataset, folds, named
from gpx.tables.frames import TableLike

# These say how to read or split a file, so with a named data set they would do nothing.
_FILE_FLAGS = (
    *("test_data", "test_fraction", "target", "features", "ignore", "categorical", "y_std"),
    *("drop_missing", "missing", "dates", "header", "skip_rows", "decimal", "encoding"),
)


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `gpx sweep`."""
    flags.DEFINE_string(
        "dataset", None, f"One of {', '.join(named.LOADERS)}. Default: terrain.", values
    )
    flags.DEFINE_list(
        "methods", None, f"Any of {model_flags.METHOD_HELP} Default: sod,fitc,hybrid,local.", values
    )
    flags.DEFINE_list(
        "m", None, "The sizes to try. Default: each method's range in the paper.", values
    )
    flags.DEFINE_list(
        "budgets", None, "Budgets in seconds for auto, which this adds to the methods.", values
    )
    flags.DEFINE_integer(
        "runs", None, "Seeded runs of each cell. Default: 5, or 1 a fold.", flag_values=values
    )
    flags.DEFINE_integer(
        "folds",
        None,
        "How many of a UCI set's ten standard folds to use, or random folds of other data.",
        flag_values=values,
    )
    flags.DEFINE_list("n", None, "The numbers of training rows to try. Default: all.", values)
    flags.DEFINE_list(
        "metrics", [], "Your own measures, as FILE.py:NAME of f(y_test, distribution).", values
    )
    flags.DEFINE_bool(
        "gold_standard",
        None,
        "Record the distance to the exact GP. Default: for up to 2,000 training rows.",
        values,
    )
    flags.DEFINE_bool(
        "single_thread", False, "Time the cells on one core, as the paper did.", values
    )
    flags.DEFINE_list("formats", ["html"], f"The report's: {', '.join(report.FORMATS)}.", values)
    flags.DEFINE_string(
        "out", None, "The folder for results and report. Default: results/NAME.", values
    )
    flags.DEFINE_float(
        "max_cell_seconds", None, "Skip larger m once a cell takes longer.", flag_values=values
    )
    flags.DEFINE_float(
        "time_limit_s",
        None,
        "Stop a cell after this wall time, and survive its crash.",
        flag_values=values,
    )
    flags.DEFINE_bool(
        "retry_failed", False, "Run again the cells that are recorded as failed.", values
    )
    flags.DEFINE_bool(
        "drop_overlap", False, "Drop training rows whose inputs occur in the test set.", values
    )
    flags.DEFINE_string(
        "shard", "0/1", "i/k runs the i-th of k parts of the sweep, counting from 0.", values
    )
    data_flags.define_reading(values)
    data_flags.define_columns(values)
    flags.DEFINE_string(
        "test_data", None, "A table of test rows. Default: a random split of --data.", values
    )
    flags.DEFINE_float("test_fraction", 0.2, "The share of --data to test on.", flag_values=values)
    flags.DEFINE_integer(
        "data_seed", 0, "The seed of a random split or synthetic draw.", 0, flag_values=values
    )
    model_flags.define(values)
    device_flags.define(values)


def run(values: flags.FlagValues) -> None:
    """Runs the cells of the sweep that --out does not hold yet, and writes the report."""
    non_gaussian.refuse_row_options(name for name in values if values[name].value is not None)
    names = sweeping.PAPER_METHODS if values.methods is None else values.methods
    methods = [model_flags.method(name) for name in names]
    budgets = model_flags.numbers("budgets", values.budgets, float)
    if budgets and not any(method.reads("budget_s") for method in methods):
        methods.append(model_flags.method("auto"))
    sizes = model_flags.numbers("m", values.m, int)
    formats = report.checked_formats(values.formats)
    shard = _parse_shard(values.shard)
    devices = device_flags.start(values)
    if values.dataset and values.data is not None:
        raise ValueError("Give either --dataset or --data, not both.")
    train = None if values.data is None else data_flags.read_training(values, values.data)
    data: folds.Data
    if train is None:
        first, data = _named_data(values)
    elif values.folds is None:
        first = data = _dataset_from_files(values, train)
    else:
        data = _folds_of_file(values, train)
        first = data[0]
    if train is not None:  # the test rows may have levels or gaps that no fit will see
        train = train._replace(x=first.x_train)  # type: ignore[arg-type]
    out = Path(values.out or Path("results", first.name)).expanduser()
    is_first_process = jax.process_index() == 0

    records = sweeping.sweep(
        data,
        methods,
        sizes,
        runs=values.runs,
        n=model_flags.numbers("n", values.n, int),
        metrics=dict(map(model_flags.metric, values.metrics)) or None,
        gold_standard=values.gold_standard,
        single_thread=values.single_thread,
        out=out,
        max_cell_seconds=values.max_cell_seconds,
        time_limit_s=values.time_limit_s,
        retry_failed=values.retry_failed,
        drop_overlap=values.drop_overlap,
        shard=shard,
        devices=devices,
        progress=is_first_process,
        budget_s=budgets,
        **model_flags.options(values, first.x_train.shape[1], train),
    )
    if not records:
        process.print_message("This shard has no cells to run.")
    elif is_first_process:
        print(report.write(results.read_all([out]), out, formats))
        if all(record["status"] != "ok" for record in records):
            raise ValueError(f"Every cell failed. The first: {records[0]['error']}")


def _named_data(values: flags.FlagValues) -> tuple[dataset.Dataset, folds.Data]:
    """Returns the first split of --dataset, and all that is to be swept."""
    for name in _FILE_FLAGS:
        if values[name].present:
            raise ValueError(f"--{name} applies to a file. Give the file with --data.")
    name = values.dataset or "terrain"
    if values.folds is None:
        data = named.load_dataset(name, values.data_seed)
        return data, data
    source = name if name in named.FOLD_FILES else named.load_dataset(name, values.data_seed)
    splits = [fold.data for fold in folds.listed(source, values.folds)]
    return splits[0], splits


def _name_and_target(train: data_flags.LabelledData) -> tuple[str, np.ndarray]:
    if len(train.y.columns) > 1:
        raise ValueError("A sweep scores one target. Run one sweep for each.")
    (y,) = train.y.columns
    return Path(train.table.source.removesuffix(".gz")).stem, y


def _folds_of_file(
    values: flags.FlagValues, train: data_flags.LabelledData
) -> list[dataset.Dataset]:
    """Cuts the rows of --data into random folds."""
    for flag in ("test_data", "test_fraction"):
        if values[flag].present:
            raise ValueError(f"--folds tests every row of --data in turn. Leave out --{flag}.")
    name, y = _name_and_target(train)
    x: TableLike = train.x
    return dataset.random_folds(name, x, y, values.folds, values.data_seed, train.y_std)


def _dataset_from_files(
    values: flags.FlagValues, train: data_flags.LabelledData
) -> dataset.Dataset:
    """Adds test rows to those of --data, from --test_data or else from a random split."""
    name, y_train = _name_and_target(train)
    # A Dataset declares arrays, but the sweep encodes any table that it holds.
    x_train: TableLike = train.x
    if values.test_data is None:
        return dataset.split(
            name, x_train, y_train, values.data_seed, values.test_fraction, train.y_std
        )

    test = data_flags.read_test(values, values.test_data, train)
    x_test: TableLike = test.x
    (y_test,) = test.y.columns
    return dataset.Dataset(
        name, x_train, y_train, x_test, y_test, y_std_train=train.y_std, y_std_test=test.y_std
    )


def _parse_shard(text: str) -> tuple[int, int]:
    """Returns the shard's index and the number of shards, from text such as "0/4"."""
    match = re.fullmatch(r"(?P<index>\d+)/(?P<count>\d+)", text.strip())
    if not match:
        raise ValueError(f"--shard must look like 0/4, but is {text!r}.")
    return int(match["index"]), int(match["count"])
