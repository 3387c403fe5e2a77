"""How do gpx's methods compare with other libraries, by error against time on real data?

This applies the paper's way of comparing methods to the libraries in rivals/, on eight data sets.
It saves a report and arena.png, and prints the tables of standings.py, which docs/arena.md shows.
A rival that is not installed is left out, with a note.

    python experiments/arena.py --rivals=lightgbm_trees,svgp

Leave out --rivals to run them all. --methods chooses among gpx's own in the same way, and an empty
list runs none. Add --quick for a trial at toy sizes.

Run it again to resume. A stored cell is kept even if its code has changed, so delete its line from
results.jsonl to measure it again.
"""

import functools
import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from absl import flags

import gpx
import protocol
import rivals
import standings
from gpx import methods
from gpx.cli import process
from gpx.harness import curves, plots, report, results

METHODS = flags.DEFINE_list("methods", None, "Which of gpx's methods to run. Default: all.")
RIVALS = flags.DEFINE_list("rivals", None, "Files in experiments/rivals. Default: all.")
RIVAL_RUNS = flags.DEFINE_integer("rival_runs", 1, "Runs of each rival.", lower_bound=1)
TIME_LIMIT = flags.DEFINE_float("time_limit_s", 600, "The wall time that a rival's cell may take.")
RETRY = flags.DEFINE_bool("retry_failed", False, "Run failed cells again.")
flags.set_default(protocol.RUNS, 3)

_DATASETS = ("kin40k", "pol", "elevators", "protein", "power", "sarcos_ias", "terrain", "heaton")
# Each of gpx's methods, with the sizes or budgets to run it at.
_OWN_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "auto": {"budget_s": [0.5]},
    "patches": {"m": [128]},
    "sod": {"m": [256, 2048]},
    "fitc": {"m": [32]},
    "hybrid": {"m": [512]},
    "local": {"m": [64]},
}
_QUICK_METHODS: dict[str, dict[str, Any]] = {"default": {}, "sod": {"m": [protocol.QUICK_M]}}
_QUICK_RIVAL_M = 10


def own_methods() -> dict[str, dict[str, Any]]:
    """Returns each wanted method of gpx, with its sizes."""
    known = _QUICK_METHODS if protocol.QUICK.value else _OWN_METHODS
    if METHODS.value is None:
        return known
    for name in METHODS.value:
        if name not in known:
            raise ValueError(f"--methods has {name!r}. Choose from {', '.join(known)}.")
    return {name: known[name] for name in METHODS.value}


def installed_rivals() -> Iterator[methods.Method]:
    """Yields the method of each wanted rival whose library can be imported."""
    names = RIVALS.value
    if names is None:
        names = [module.name for module in pkgutil.iter_modules(rivals.__path__)]
    for name in names:
        try:
            yield importlib.import_module(f"rivals.{name}").method
        except ImportError as error:
            process.print_message(f"Leaving out {name}: {error}.")


def unmeasured_sizes(rival: methods.Method, data: gpx.Dataset, out: Path) -> list[int]:
    """Returns the rival's sizes for which `out` lacks a run on these data.

    `gpx.sweep` knows a rival's cell by a hash of its bytecode. That changes with the version of
    Python, and with an edit that touches only other data sets, so it is ignored here.
    """
    stored = {
        (record["m"], record["run"])
        for record in results.read(out / results.FILE_NAME)
        if (record["dataset"], record["method"]) == (data.name, rival.name)
        and (record["status"] == "ok" or not RETRY.value)
    }
    sizes = (_QUICK_RIVAL_M,) if protocol.QUICK.value else rival.sizes
    runs = range(RIVAL_RUNS.value)
    return [m for m in sizes if any((m, run) not in stored for run in runs)]


def measure(datasets: list[gpx.Dataset], out: Path) -> None:
    """Runs gpx's methods on every data set, and then the rivals."""
    sweep = functools.partial(
        gpx.sweep, seed=protocol.SEED.value, out=out, retry_failed=RETRY.value
    )
    sizes_by_method = own_methods()
    rival_methods = list(installed_rivals())
    for data in datasets:
        for name, sizes in sizes_by_method.items():
            sweep(data, name, runs=protocol.runs(), **sizes)
    for data in datasets:
        for rival in rival_methods:
            if m := unmeasured_sizes(rival, data, out):
                sweep(data, [rival], m, runs=RIVAL_RUNS.value, time_limit_s=TIME_LIMIT.value)


def main() -> None:
    """Measures what is not yet stored, draws the figure and prints the tables."""
    out = protocol.out_folder("arena")
    measure(protocol.datasets(*_DATASETS, note_stand_ins=False), out)
    records = results.read_all([out])
    report.write(records, out)
    comparisons = curves.comparisons(records)
    plots.save(plots.one_for_each(comparisons, ("total_s", "cold_s")), out / "arena.png")
    for title, table in standings.tables(comparisons).items():
        print(f"\n{title}\n\n{table}")


if __name__ == "__main__":
    protocol.run(main)
