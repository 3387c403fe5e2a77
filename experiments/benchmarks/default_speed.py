"""Where the default's time goes, how it shares a machine, and auto against SoD.

Exits with 1 if a target is missed. Needs pandas, the named data sets, and a large table.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from absl import app, flags

import gpx
import limits
from gpx.harness import benchmark
from gpx.harness.sweeping import cell_seconds
from limits import Rows

PARTS = flags.DEFINE_list("parts", "programs,together,auto", "The checks to run.")
TABLE = flags.DEFINE_string("table", None, "A CSV file, target last, to add to `programs`.")
_FIT = "import gpx; data = gpx.load_dataset('kin40k'); gpx.fit(data.x_train, data.y_train)"


def programs() -> Rows:
    named = map(gpx.load_dataset, ("kin40k", "terrain"))
    problems = {data.name: (data.x_train, data.y_train) for data in named}
    if TABLE.value:
        table = pd.read_csv(TABLE.value)
        problems[Path(TABLE.value).name] = table.iloc[:, :-1], table.iloc[:, -1]
    for name, (x, y) in problems.items():
        found = benchmark.whole_fit(gpx.methods.default, x, y, x[:1000], "float64")
        yield f"{name}: share outside programs", found["share_outside_programs"], 0.12
        yield f"{name}: round trips", found["round_trips"], 80


def _seconds_for(processes: int) -> float:
    began = time.perf_counter()
    running = [subprocess.Popen([sys.executable, "-c", _FIT]) for _ in range(processes)]
    if any([each.wait() for each in running]):
        raise RuntimeError("A fit failed.")
    return time.perf_counter() - began


def together() -> Rows:
    alone, both = np.min([[_seconds_for(1), _seconds_for(2)] for _ in range(2)], 0)
    yield f"two fits at once / one alone, of {alone:.2g} s", both / alone, 2.3


def _arm(columns: int, rows: int = 4096) -> gpx.Dataset:
    """The reach of a jointed arm, whose angles are a few of the columns."""
    rng = np.random.default_rng(columns)
    x = rng.uniform(-1, 1, (rows + 1000, columns))
    angles = np.cumsum(1.5 * x[:, rng.permutation(columns)[:4]], 1)
    y = np.sin(angles) @ [1, 0.8, 0.6, 0.4] + 0.15 * rng.normal(size=len(x))
    return gpx.Dataset(f"arm of {columns} columns", x[:rows], y[:rows], x[rows:], y[rows:])


def auto() -> Rows:
    for data in (_arm(8), _arm(32), *map(gpx.load_dataset, ("kin40k", "elevators", "power"))):
        (sod,) = gpx.sweep(data, "sod", 2048, runs=1, progress=False)
        seconds = cell_seconds(sod)
        (own,) = gpx.sweep(data, "auto", budget_s=seconds / 8, runs=1, progress=False)
        yield f"{data.name}: SMSE / SoD's", own["smse"] / sod["smse"], 1
        share = cell_seconds(own) / seconds
        yield f"{data.name}: time / SoD's {seconds:.2g} s", share, 0.25


def main(_: list[str]) -> int:
    return limits.check([programs, together, auto], PARTS.value)


if __name__ == "__main__":
    app.run(main)
