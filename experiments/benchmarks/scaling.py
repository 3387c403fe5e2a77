"""How do each phase's time and the peak memory grow with the rows, and fall with more devices?

Each method fits and predicts a generated problem at each number of rows and devices. Every such
cell runs in a new process, so that its peak memory is its own. The times leave out compiling.

    python experiments/benchmarks/scaling.py --cells=local:128,hybrid:512 --rows=200000
"""

import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from absl import app, flags
from tabulate import tabulate

from peers import work

CELLS = flags.DEFINE_list("cells", "hybrid:512,local:128,vecchia:32", "METHOD:M pairs.")
ROWS = flags.DEFINE_list("rows", "200000,2000000", "Numbers of training rows.")
DEVICES = flags.DEFINE_list("devices", "1", "Numbers of devices; a CPU is split as needed.")
DIMENSIONS = flags.DEFINE_integer("dimensions", 8, "Input columns.")
TEST_ROWS = flags.DEFINE_integer("test_rows", 100_000, "Rows to predict.")
SELECTION = flags.DEFINE_string("selection", "random", "For methods that choose a subset.")
ITERATIONS = flags.DEFINE_integer("max_iterations", 100, "The most L-BFGS iterations.")


def measure(
    method: str, m: int, *, rows: int, test_rows: int, columns: int, devices: int, **options: Any
) -> dict[str, float]:
    """Returns one cell's figures, under their headings. The options go to `gpx.fit`.

    It must run in a new process, for JAX can split a CPU into devices only before its first use.
    """
    import jax

    jax.config.update("jax_num_cpu_devices", devices)
    import gpx
    from gpx import runtime

    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows + test_rows, columns))
    latent = np.sin(x[:, :4]).prod(axis=1) + np.cos(x[:, 4:].sum(axis=1) / 2)
    y = latent + 0.1 * rng.normal(size=len(x))
    del latent  # it would count toward the peak

    model = gpx.fit(x[:rows], y[:rows], method, m, devices=devices, **options)
    began = runtime.now()
    mean = gpx.predict(model, x[rows:]).mean
    test_s = runtime.now() - began
    return {
        "select s": model.seconds["select_s"],
        "learn s": model.seconds["learn_s"],
        "evaluations": model.evaluations,
        "s each": model.seconds["learn_s"] / model.evaluations,
        "train s": model.seconds["train_s"],
        "test s": test_s,
        "peak GB": work.peak_gigabytes(),
        "SMSE": gpx.metrics.smse(y[rows:], mean, y[:rows]),
    }


def main(_: list[str]) -> None:
    """Prints each cell's figures as it finishes, and then the table."""
    table = []
    for cell, rows, devices in itertools.product(CELLS.value, ROWS.value, DEVICES.value):
        method, m = cell.split(":")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures = pool.submit(
                measure,
                method,
                int(m),
                rows=int(rows),
                test_rows=TEST_ROWS.value,
                columns=DIMENSIONS.value,
                devices=int(devices),
                max_iterations=ITERATIONS.value,
                selection=SELECTION.value,
            ).result()
        row = {"method": method, "m": m, "rows": rows, "devices": devices, **figures}
        print(list(row.values()), flush=True)
        table.append(row)
    print(tabulate(table, headers="keys", tablefmt="github", floatfmt=".3g"))


if __name__ == "__main__":
    app.run(main)
