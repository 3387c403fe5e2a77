"""How close is the exact likelihood's gradient to the least time that LAPACK allows?

An exact gradient must at least factorise and invert an m by m matrix, which LAPACK's dpotrf and
dpotri do. The script times both in a process that has every core and in one that has a single core,
taking turns. It also compares the gradients of the kernels `manhattan` and `matern32_ard`, and
exits with 1 if a ratio misses its limit. It needs Linux, and at least two idle cores.

    python experiments/benchmarks/floor.py --baseline=FOLDER

FOLDER is a checkout of another version of gpx, which this one must keep up with on one core.
Without it, that comparison is left out.
"""

import functools
import multiprocessing
import os
import sys
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags
from scipy.linalg import lapack
from tabulate import tabulate

import gpx

SIZES = flags.DEFINE_list("sizes", "1000,1300,2000,2700,4000", "The numbers of rows.")
BASELINE = flags.DEFINE_string("baseline", None, "A folder that holds another version of gpx.")
TURNS = flags.DEFINE_integer("turns", 5, "How many times to take each timing.", lower_bound=1)

COLUMNS = 21
MOST_OVER_FLOOR = 1.4
MOST_OVER_BASELINE = 1.05  # which allows for the noise of a timing
LEAST_SPEED_UP = 1.5
LEAST_ROWS_FOR_SPEED_UP = 2000
MOST_MANHATTAN_OVER_MATERN = 2
_TURN_S = 0.25  # each piece of work is repeated for this long in a turn
_SPIN_S = 0.15  # BLAS's threads spin for a while after their work, on the cores that XLA needs

Work = Callable[[], object]


def gradient(m: int, kernel: str = "se_ard", columns: int = COLUMNS) -> Work:
    """Returns gpx's value and gradient on m rows, ready compiled."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    params = gpx.Params(jnp.full(columns, 1.5), jnp.zeros(()), jnp.full((), -1.0))
    arguments = jax.device_put((params, rng.normal(size=(m, columns)), rng.normal(size=m)))
    likelihood = functools.partial(
        gpx.exact.log_marginal_likelihood, kernel=getattr(gpx.kernels, kernel)
    )
    compiled = jax.jit(jax.value_and_grad(likelihood)).lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments))


def floor(m: int) -> Work:
    """Returns LAPACK's factorisation and inversion of an m by m matrix."""
    x = np.random.default_rng(0).normal(size=(m, COLUMNS))
    matrix = np.asfortranarray(x @ x.T + np.eye(m))  # any positive definite matrix costs the same

    def invert() -> None:
        factor, _ = lapack.dpotrf(matrix, lower=True)
        lapack.dpotri(factor, lower=True, overwrite_c=True)

    return invert


@functools.cache
def _prepared(make: Callable[..., Work], *arguments: object) -> Work:
    return make(*arguments)


def _one_turn(make: Callable[..., Work], *arguments: object) -> float:
    """Returns the best time of the work that `make` gives. It runs in a worker process."""
    work = _prepared(make, *arguments)
    seconds: list[float] = []
    while sum(seconds) < _TURN_S:
        seconds.append(timeit.timeit(work, number=1))
    if make is floor:
        time.sleep(_SPIN_S)
    return min(seconds)


def _worker(cores: set[int], source: str | None = None) -> ProcessPoolExecutor:
    """Starts a process on these cores, which imports gpx from `source` if that is given.

    XLA and BLAS count the cores when they start, so the process must have them from its birth.
    """
    own_cores = os.sched_getaffinity(0)
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    os.sched_setaffinity(0, cores)
    with mock.patch.object(sys, "path", [source, *sys.path] if source else sys.path):
        worker.submit(int).result()
    os.sched_setaffinity(0, own_cores)
    return worker


def _best_in_turns(jobs: dict[str, tuple]) -> dict[str, float]:
    """Returns the best time of each (worker, make, *arguments). Turns share out slow periods."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(TURNS.value):
        for name, (worker, *job) in jobs.items():
            seconds[name].append(worker.submit(_one_turn, *job).result())
    return {name: min(times) for name, times in seconds.items()}


def against_floor(m: int, workers: dict[str, ProcessPoolExecutor]) -> dict[str, float]:
    """Returns the table's row for m rows."""
    jobs: dict[str, tuple] = {f"gpx {name}": (each, gradient, m) for name, each in workers.items()}
    jobs |= {f"LAPACK {name}": (workers[name], floor, m) for name in ("all", "one")}
    seconds = _best_in_turns(jobs)
    row = {
        "m": m,
        "gpx s": seconds["gpx all"],
        "over LAPACK": seconds["gpx all"] / seconds["LAPACK all"],
        "on one core": seconds["gpx one"] / seconds["LAPACK one"],
        "speed-up": seconds["gpx one"] / seconds["gpx all"],
        "LAPACK's speed-up": seconds["LAPACK one"] / seconds["LAPACK all"],
    }
    if "baseline" in workers:
        row["over baseline"] = seconds["gpx one"] / seconds["gpx baseline"]
    return row


def _misses(row: dict[str, float]) -> list[str]:
    """Returns a line for each ratio in the row that misses its limit."""
    is_missed = {
        "over LAPACK": row["over LAPACK"] > MOST_OVER_FLOOR,
        "speed-up": row["m"] >= LEAST_ROWS_FOR_SPEED_UP and row["speed-up"] < LEAST_SPEED_UP,
        "over baseline": row.get("over baseline", 1) > MOST_OVER_BASELINE,
    }
    return [f"{name} is {row[name]:.2f} at m = {row['m']}" for name in is_missed if is_missed[name]]


def manhattan_over_matern(worker: ProcessPoolExecutor, m: int = 1024, columns: int = 24) -> float:
    """Returns the time of a gradient with `manhattan` over that with `matern32_ard`."""
    kernels = ("manhattan", "matern32_ard")
    seconds = _best_in_turns({name: (worker, gradient, m, name, columns) for name in kernels})
    return seconds["manhattan"] / seconds["matern32_ard"]


def main(_: list[str]) -> int:
    """Prints the ratios, and returns the exit code."""
    cores = os.sched_getaffinity(0)
    if len(cores) < 2:
        raise app.UsageError("This compares one core with several, but has only one.")
    if BASELINE.value and not Path(BASELINE.value, "gpx", "__init__.py").is_file():
        raise app.UsageError(f"--baseline must be a checkout, but {BASELINE.value} holds no gpx.")
    workers = {"all": _worker(cores), "one": _worker({min(cores)})}
    if BASELINE.value:
        workers["baseline"] = _worker({min(cores)}, BASELINE.value)

    rows = [against_floor(int(m), workers) for m in SIZES.value]
    print(tabulate(rows, headers="keys", tablefmt="github", floatfmt=".3g"), flush=True)
    kernel_ratio = manhattan_over_matern(workers["all"])
    print(f"\nmanhattan / matern32_ard: {kernel_ratio:.2f}")

    misses = [miss for row in rows for miss in _misses(row)]
    if kernel_ratio > MOST_MANHATTAN_OVER_MATERN:
        misses.append(f"manhattan / matern32_ard is {kernel_ratio:.2f}")
    for miss in misses:
        print(f"Missed: {miss}.")
    if not BASELINE.value:
        print("Not checked: the time on one core against another version, which needs --baseline.")
    return 1 if misses else 0


if __name__ == "__main__":
    app.run(main)
