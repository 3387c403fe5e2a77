"""Checks `gpx.fit(x, y)` against its targets, beside LightGBM. Exits with 1 if any is missed.

Needs the `peers` extra and the named data sets.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags, logging
from tabulate import tabulate

import gpx

PARTS = flags.DEFINE_list("parts", "accuracy,small,wall,growth,mixed,patches", "The checks to run.")
DATASETS = flags.DEFINE_list("datasets", None, "Only these data sets.")
SEEDS = flags.DEFINE_integer("seeds", 3, "Runs to take the median of.", lower_bound=1)

# The most SMSE and MSLL.
TARGETS = {
    "kin40k": (0.0052, -2.65),
    "pol": (0.005, -3.5),
    "elevators": (0.121, -1.08),
    "protein": (0.285, -0.82),
    "power": (0.032, -1.65),
    "sarcos_ias": (0.0001, -5.5),
    "terrain": (0.0008, -3.65),
    "synth8": (0.20, np.inf),
    "synth2": (4e-6, np.inf),
}
REAL = list(TARGETS)[:7]
Rows = Iterator[dict[str, Any]]

_LOAD = "import sys, numpy as np; x, y, x_test = np.load(sys.argv[1]).values(); "
_GPX = _LOAD + "import gpx; gpx.predict(gpx.fit(x, y), x_test)"
_LIGHTGBM = _LOAD + "from peers import boosting; boosting.fit(x, y)[0].predict(x_test)"
_GROWTH = """
import sys, time, numpy as np, gpx
from peers import work
rng = np.random.default_rng(0)
x = rng.uniform(-3, 3, (int(sys.argv[1]), 3))
y = np.sin(3 * x).prod(1) + 0.1 * rng.normal(size=len(x))
began = time.perf_counter()
gpx.predict(gpx.fit(x, y), x[:1000])
print(time.perf_counter() - began, work.peak_gigabytes())
"""
_MIXED = """
import sys, time, numpy as np, pandas as pd, gpx
from peers import work
rng, n = np.random.default_rng(0), int(sys.argv[1])
numbers, codes = rng.normal(size=(n, 15)), rng.integers([3, 8, 20, 100, 10_000], size=(n, 5))
y = np.sin(numbers[:, :2]).prod(1) + np.cos(codes[:, 1]) + 0.3 * rng.normal(size=n)
numbers[rng.random(n) < 0.1, 2] = np.nan
x = pd.DataFrame(numbers).add_prefix("x")
for place, column in enumerate(codes.T):
    x[f"c{place}"] = np.array([f"level {i}" for i in range(10_000)], object)[column]
began = time.perf_counter()
gpx.predict(gpx.fit(x, y), x[:1000])
print(time.perf_counter() - began, work.peak_gigabytes())
"""


def _datasets(names: Any) -> Iterator[gpx.Dataset]:
    return (gpx.load_dataset(name) for name in names if name in (DATASETS.value or names))


def _scores(data: gpx.Dataset, seed: int) -> list[float]:
    mean, latent, noise = gpx.predict(gpx.fit(data.x_train, data.y_train, seed=seed), data.x_test)
    y, variance = data.y_test, latent + noise
    return [
        gpx.metrics.smse(y, mean, data.y_train),
        gpx.metrics.msll(y, mean, variance, data.y_train),
        float(np.mean((y - mean) ** 2 <= 1.959964**2 * variance)),
        gpx.metrics.rmse(y, mean),
        float(np.mean(np.abs(y - mean))),
        gpx.metrics.crps(y, mean, variance),
    ]


def accuracy() -> Rows:
    for data in _datasets([*TARGETS, "heaton"]):
        medians = np.median([_scores(data, seed) for seed in range(SEEDS.value)], 0)
        if data.name == "heaton":
            met = (medians[3:] <= (1.45, 1.06, 0.78)).all() and 0.92 <= medians[2] <= 0.98
        else:
            met = (medians[:2] <= TARGETS[data.name]).all() and 0.92 <= medians[2] <= 0.985
        names = "SMSE", "MSLL", "coverage", "RMSE", "MAE", "CRPS"
        yield {"data": data.name, **dict(zip(names, medians, strict=True)), "met": met}


def _small_errors(data: gpx.Dataset, n: int, seed: int) -> list[float]:
    from peers import boosting  # the other parts run without LightGBM

    rows = np.random.default_rng(seed).permutation(len(data.y_train))[:n]
    x, y = data.x_train[rows], data.y_train[rows]
    models = gpx.fit(x, y, seed=seed), gpx.fit(x, y, "full", kernel="matern52_ard")
    means = [gpx.predict(model, data.x_test).mean for model in models]
    means.append(boosting.fit(x, y, seed)[0].predict(data.x_test))
    return [gpx.metrics.rmse(data.y_test, mean) for mean in means]


def small() -> Rows:
    for data in _datasets(TARGETS):
        for n in (300, 1000):
            errors = np.array([_small_errors(data, n, seed) for seed in range(SEEDS.value)])
            own, full, boosted = np.median(errors, 0)
            ratio, worst = own / min(full, boosted), np.max(errors[:, 0] / errors[:, 1:].min(1))
            row = {"data": data.name, "rows": n, "default": own, "full": full, "LightGBM": boosted}
            yield row | {"ratio": ratio, "worst seed": worst, "met": ratio <= 1.05}


def _run(code: str, argument: Any, cache: str) -> tuple[float, str]:
    began, folder = time.perf_counter(), Path(__file__).parent
    command, settings = (
        [sys.executable, "-c", code, str(argument)],
        os.environ | {"GPX_CACHE": cache},
    )
    done = subprocess.run(command, cwd=folder, env=settings, check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - began, done.stdout.decode()


def wall() -> Rows:
    """New processes that import, fit and predict: with an empty cache, a warm one, and LightGBM."""
    names, total = ("cold s", "warm s", "LightGBM s"), np.zeros(3)
    for data in _datasets(REAL):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := f"{folder}/data.npz", data.x_train, data.y_train, data.x_test)
            seconds = [_run(code, path, folder)[0] for code in (_GPX, _GPX, _LIGHTGBM)]
        total += seconds
        yield {"data": data.name, **dict(zip(names, seconds, strict=True))}
    met = total[0] <= 1.5 * total[2] and total[1] <= total[2]
    yield {"data": "all", **dict(zip(names, total, strict=True)), "met": met}


def growth() -> Rows:
    seconds = []
    for n in (10**5, 10**6):
        with tempfile.TemporaryDirectory() as folder:
            taken, gigabytes = map(float, _run(_GROWTH, n, folder)[1].split())
        seconds.append(taken)
        yield {
            "rows": n,
            "s": taken,
            "GB": gigabytes,
            "met": gigabytes <= 4 and taken <= 10 * seconds[0],
        }


def mixed() -> Rows:
    """A million rows of 20 columns, with gaps and text. One column has 10,000 levels."""
    with tempfile.TemporaryDirectory() as folder:
        taken, gigabytes = map(float, _run(_MIXED, 10**6, folder)[1].split())
    yield {"rows": 10**6, "s": taken, "GB": gigabytes, "met": gigabytes <= 6}


def patches() -> Rows:
    for data in _datasets(["kin40k", "terrain", "pol", "protein"]):
        own, sod = (
            np.median([(r["smse"], 1e6 * r["test_s"] / r["n_test"]) for r in records], 0)
            for records in (
                gpx.sweep(data, *cell, runs=SEEDS.value, progress=False)
                for cell in (("patches", 128), ("sod", 2048))
            )
        )
        row = {"data": data.name, "SMSE": own[0], "SoD's": sod[0], "µs": own[1], "SoD's µs": sod[1]}
        yield row | {"met": own[0] < sod[0] and own[1] <= sod[1] / 5}


def main(_: list[str]) -> int:
    logging.set_verbosity(logging.WARNING)  # absl would show JAX's search for backends
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (accuracy, small, wall, growth, mixed, patches)}
    missed = False
    for name in PARTS.value:
        rows = list(parts[name]())
        print(f"\n{name}\n{tabulate(rows, 'keys', 'github', '.3g')}", flush=True)
        missed |= not all(row.get("met", True) for row in rows)
    return int(missed)


if __name__ == "__main__":
    app.run(main)
