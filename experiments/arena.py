"""gpx's methods beside other libraries, on the named real data sets, by error against time.

Rivals that are not installed are left out, with a note. Run it again to resume.
"""

import importlib
import pkgutil
from collections.abc import Iterator
from typing import Any

from absl import flags

import gpx
import protocol
import rivals
import standings
from gpx import methods
from gpx.cli import process
from gpx.harness import curves, plots, report, results

RIVALS = flags.DEFINE_list("rivals", None, "Files in experiments/rivals. Default: all.")
RIVAL_RUNS = flags.DEFINE_integer("rival_runs", 1, "Runs of each rival.", lower_bound=1)
TIME_LIMIT = flags.DEFINE_float("time_limit_s", 600, "The wall time that a rival's cell may take.")
RETRY = flags.DEFINE_bool("retry_failed", False, "Run failed cells again.")
flags.set_default(protocol.RUNS, 3)

_DATASETS = ("kin40k", "pol", "elevators", "protein", "power", "sarcos_ias", "terrain", "heaton")
_OWN: dict[str, dict[str, Any]] = {
    "default": {},
    "auto": {"budget_s": [0.5]},
    "patches": {"m": [128]},
    "sod": {"m": [256, 2048]},
    "fitc": {"m": [32]},
    "hybrid": {"m": [512]},
    "local": {"m": [64]},
}
_QUICK: dict[str, dict[str, Any]] = {"default": {}, "sod": {"m": [32]}}


def installed_rivals() -> Iterator[methods.Method]:
    names = [module.name for module in pkgutil.iter_modules(rivals.__path__)]
    for name in names if RIVALS.value is None else RIVALS.value:
        try:
            yield importlib.import_module(f"rivals.{name}").method
        except ImportError as error:
            process.say(f"Leaving out {name}: {error}.")


def main() -> None:
    out, quick = protocol.out_folder("arena"), protocol.QUICK.value
    shared: dict[str, Any] = {"seed": protocol.SEED.value, "out": out, "retry_failed": RETRY.value}
    datasets, outside = protocol.datasets(*_DATASETS, stand_ins=False), list(installed_rivals())
    for data in datasets:
        for name, sizes in (_QUICK if quick else _OWN).items():
            gpx.sweep(data, name, runs=1 if quick else protocol.RUNS.value, **sizes, **shared)
    for data in datasets if outside else ():
        limits: dict[str, Any] = {"runs": RIVAL_RUNS.value, "time_limit_s": TIME_LIMIT.value}
        gpx.sweep(data, outside, 10 if quick else None, **limits, **shared)
    records = results.read_all([out])
    report.write(records, out)
    every = curves.comparisons(records)
    plots.save(plots.one_for_each(every, ("total_s", "cold_s")), out / "arena.png")
    for title, table in standings.tables(every).items():
        print(f"\n{title}\n\n{table}")


if __name__ == "__main__":
    protocol.run(main)
