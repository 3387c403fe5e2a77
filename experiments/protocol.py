"""The flags and data sets that the paper's experiments share."""

import dataclasses
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl import app, flags, logging

import gpx
from gpx.cli import process
from gpx.harness import cells, results
from gpx.harness.data import dataset, sources, synthetic
from gpx.harness.results import Record
from gpx.harness.sweeping import cell_seconds

OUT = flags.DEFINE_string("out", None, "Folder for results and figures. Default: results/<script>.")
DATASETS = flags.DEFINE_list(
    "datasets", None, "Default: the paper's, with stand-ins for absent files."
)
QUICK = flags.DEFINE_bool("quick", False, "A trial at toy sizes, to check the set-up.")
RUNS = flags.DEFINE_integer("runs", 5, "Seeded runs of each cell.", lower_bound=1)
SLOW_RUNS = flags.DEFINE_integer(
    "slow_runs", None, "Fewer runs for cells above 30 s.", lower_bound=1
)
SEED = flags.DEFINE_integer("seed", 0, "Seed of every random choice.", lower_bound=0)

_STAND_INS = {"chem": "kin40k", "sarcos": "sarcos_ias"}
_SLOW_SECONDS = 30
_QUICK_ROWS = 300


def out_folder(script: str) -> Path:
    folder = Path(OUT.value or f"results/{script}{'-quick' if QUICK.value else ''}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def first_rows(data: gpx.Dataset, train: int, test: int | None = None) -> gpx.Dataset:
    """A seeded sample of the training rows, or all of them where there are fewer."""
    rows = np.random.default_rng(SEED.value).permutation(len(data.y_train))[:train]
    x, y = data.x_train[rows], data.y_train[rows]
    return dataclasses.replace(
        data, x_train=x, y_train=y, x_test=data.x_test[:test], y_test=data.y_test[:test]
    )


def _load(name: str, stand_ins: bool) -> gpx.Dataset:
    if DATASETS.value is None and name in _STAND_INS and not sources.is_on_disk(name):
        process.say(f"The {name} files are not in $GPX_DATA/{name}: {_STAND_INS[name]} stands in.")
        name = _STAND_INS[name]
    data = gpx.load_dataset(name)
    for original, stand_in in _STAND_INS.items():
        if stand_ins and name == stand_in:
            data = dataclasses.replace(
                data, note=f"A stand-in for {original.upper()}. {data.note}".strip()
            )
    return first_rows(data, _QUICK_ROWS, _QUICK_ROWS) if QUICK.value else data


def datasets(*papers: str, stand_ins: bool = True) -> list[gpx.Dataset]:
    default = ["synth2"] if QUICK.value else papers
    return [_load(name, stand_ins) for name in DATASETS.value or default]


def authors_start(data: gpx.Dataset) -> gpx.Params | None:
    """Unit lengthscales, unit signal and noise std 0.25 after standardising."""
    if data.x_train.shape[1] <= 8:
        return None  # that is gpx's own start there
    spread = np.where(np.ptp(data.x_train, 0) > 0, data.x_train.std(0), 1)
    signal = data.y_train.std()
    logs: Any = [np.log(value).round(9) for value in (spread, signal, 0.25 * signal)]
    return gpx.Params(*logs)


def generative(data: gpx.Dataset) -> gpx.Params:
    if not data.name.startswith("synth"):
        raise ValueError(
            f"Only synth2 and synth8 have generative hyperparameters, not {data.name}."
        )
    dimensions = data.x_train.shape[1]
    logs: Any = np.zeros(dimensions), 0.0, 0.5 * math.log(synthetic.NOISE_VARIANCE[dimensions])
    return gpx.Params(*logs)


def sweep(
    data: gpx.Dataset, method: str, out: Path, sizes: Sequence[int] = (), **options: Any
) -> None:
    """One method over the paper's range of m, or over `sizes`."""
    options.setdefault("params", authors_start(data))
    runs = 1 if QUICK.value else RUNS.value
    for m in [32] if QUICK.value else sizes or gpx.methods.resolve(method).sizes:
        few = min(SLOW_RUNS.value or runs, runs)
        records = gpx.sweep(data, method, m, runs=few, seed=SEED.value, out=out, **options)
        if few < runs and np.mean([cell_seconds(record) for record in records]) < _SLOW_SECONDS:
            gpx.sweep(data, method, m, runs=runs, seed=SEED.value, out=out, **options)


def cell(path: Path, data: gpx.Dataset, key: Record, measure: Callable[[], Record]) -> Record:
    """The stored record for this key on this data, measured first if it is not there yet."""
    key = {
        "dataset": data.name,
        "data_fingerprint": dataset.fingerprint(data),
        "seed": SEED.value,
        **key,
    }
    identity = cells.digest(key)
    if stored := [record for record in results.read(path) if record["cell"] == identity]:
        return stored[0]
    process.say(
        ", ".join(
            f"{value}" for name, value in key.items() if name not in ("data_fingerprint", "seed")
        )
    )
    with jax.enable_x64():
        record = key | measure() | {"data_note": data.note} | results.environment()
    record |= {"cell": identity, "format_version": results.FORMAT_VERSION}
    results.append(path, record)
    return record


def run(experiment: Callable[[], None]) -> None:
    def main(argv: list[str]) -> None:
        if argv[1:]:
            raise app.UsageError(f"Unexpected argument {argv[1]!r}.")
        logging.set_verbosity(logging.WARNING)  # absl would show JAX's search for backends
        sys.exit(process.guarded(Path(argv[0]).name, experiment))

    app.run(main)
