"""Times likelihood gradients by kernel, and beside another checkout of gpx if one is given.

Exits with 1 if a sum of two kernels costs over 2.5 times one, or se_ard over 1.05 times the other
checkout's.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from tabulate import tabulate

from peers import work

BASELINE = flags.DEFINE_string("baseline", None, "The folder of another checkout.")
_CASES = [("exact", 512), ("exact", 2048), ("fitc", 256), ("local", 128)]
_runners: dict[tuple, work.Runner] = {}


def _seconds(checkout: str, kind: str, m: int, summed: bool) -> float:
    sys.path.insert(0, checkout)
    import jax

    import gpx

    jax.config.update("jax_enable_x64", True)
    if (kind, m, summed) not in _runners:
        problem = work.generated(m if kind == "exact" else 16_384, m)
        kernel: Any = gpx.kernels.se_ard
        params: Any = gpx.Params(np.log(problem.lengthscale), 0.0, -1.0)  # type: ignore[arg-type]
        if summed:
            kernel += gpx.kernels.matern52_ard
            params = kernel.params(work.COLUMNS)
        data: Any = (problem.x, problem.y, problem.points)[: 2 + (kind == "fitc")]
        if kind == "local":
            data = (gpx.local.partition(jax.random.key(0), problem.x, problem.y, m),)
        likelihood = getattr(gpx, kind).log_marginal_likelihood
        gradient = jax.jit(jax.grad(lambda *given: likelihood(*given, kernel)))
        arguments = jax.device_put((params, *data))
        _runners[kind, m, summed] = lambda: np.hstack(gradient(*arguments))
        _runners[kind, m, summed]()
    return work.best_time(_runners[kind, m, summed], 0.05).seconds


def main(_: list[str]) -> int:
    here = str(Path(__file__).parents[2])
    sides = [(here, False), (here, True), *([(BASELINE.value, False)] if BASELINE.value else [])]
    spawn = multiprocessing.get_context("spawn")
    pools = {checkout: ProcessPoolExecutor(1, spawn) for checkout, _ in sides}
    rows: list[list[Any]] = []
    for case in _CASES:
        turns = [
            [pools[c].submit(_seconds, c, *case, s).result() for c, s in sides] for _ in range(25)
        ]
        one, summed, *baseline = np.transpose(
            turns
        )  # ratios within a turn share the machine's mood
        against = np.median(one / baseline[0]) if baseline else None
        rows.append([*case, 1e3 * np.median(one), np.median(summed / one), against])
    headers = ["work", "m", "se_ard, ms", "se_ard + matern52_ard / se_ard", "se_ard / baseline"]
    print(tabulate(rows, headers, "github", ".3g"))
    return int(any(row[3] > 2.5 or (row[4] or 0) > 1.05 for row in rows))


if __name__ == "__main__":
    app.run(main)
