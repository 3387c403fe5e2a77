"""Time each phase of each method on the device that JAX finds.

"evaluate" is one likelihood and gradient. The share of peak counts the operations that the
mathematics needs, against this device's measured matrix product. Writes bench.json and bench.png.
For default and auto it times a whole fit, and gives the share of it during which no compiled
program ran, and the number of round trips: calls of such a program.

With --routes it instead times the exact GP's gradient by each route and size of tile, checks each
answer against textbook JAX, and prints the setting that selects the fastest. Writes routes.json.

Example:
  gpx bench --routes --m=2048,4096
  gpx bench --methods=sod,fitc,local --m=128,512 --n=8192,32768 --dtype=float32 --out=results/bench
"""

import contextlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import tqdm
from absl import flags
from tabulate import tabulate

from gpx.checks import whole_number
from gpx.cli import model_flags
from gpx.harness import benchmark, plots, results, route_timings
from gpx.kernels import ops
from gpx.methods import Method, Settings
from gpx.model.fitting import memory
from gpx.runtime import cache, devices, files
from gpx.types import Kernel

FORMAT_VERSION = 1  # of bench.json and routes.json


class _Cell(NamedTuple):
    """One method to time, on `n` training rows, with the size and kernel in `settings`."""

    method: Method
    n: int
    settings: Settings


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `gpx bench`."""
    flags.DEFINE_list(
        "methods",
        "sod,fitc,hybrid,local",
        f"Any of {model_flags.METHOD_HELP}",
        values,
    )
    flags.DEFINE_bool(
        "routes", False, "Time the ways to factorise m rows, in place of the methods.", values
    )
    flags.DEFINE_list(
        "m", None, "The sizes to time. Default: a few that suit each method, or the device.", values
    )
    flags.DEFINE_list("n", "8192,32768", "The numbers of training rows.", values)
    flags.DEFINE_integer("dimensions", 21, "The number of input columns.", 1, flag_values=values)
    flags.DEFINE_string("kernel", "se_ard", model_flags.KERNEL_HELP, values)
    model_flags.define_dtype(values)
    flags.DEFINE_float(
        "seconds", 0.2, "How long to repeat each timing for; the best counts.", flag_values=values
    )
    flags.DEFINE_string("out", "results/bench", "The folder to write to.", values)


def run(values: flags.FlagValues) -> None:
    """Times the methods or the routes on generated data, and saves and prints the results."""
    sizes = model_flags.numbers("m", values.m, int)
    kernel = ops.bound(model_flags.kernel(values.kernel), None, values.dimensions)
    if values.routes:
        _time_routes(values, sizes, kernel)
    else:
        _time_methods(values, sizes, kernel)


def _folder(values: flags.FlagValues) -> Path:
    out = Path(values.out).expanduser()
    out.mkdir(parents=True, exist_ok=True)
    return out


@contextlib.contextmanager
def _measuring(dtype: str) -> Iterator[None]:
    """Computes in this dtype, and without the caches, so that compile times are real ones."""
    jax.config.update("jax_enable_compilation_cache", False)
    with jax.enable_x64(dtype == "float64"), cache.turned_off():
        yield


def _circumstances(values: flags.FlagValues, kernel: Kernel) -> results.Record:
    """Returns the fields with which each saved file begins."""
    return {
        "format_version": FORMAT_VERSION,
        **results.environment(),
        "dtype": values.dtype,
        "dimensions": values.dimensions,
        "kernel": ops.name_of(kernel),
    }


def _time_routes(values: flags.FlagValues, sizes: list[int] | None, kernel: Kernel) -> None:
    """Writes routes.json, and prints its table and the best setting for each size."""
    if values["methods"].present or values["n"].present:
        raise ValueError("--routes times the exact GP on --m rows. Leave out --methods and --n.")
    sizes = [whole_number("m", m, 1) for m in sizes or route_timings.default_sizes()]
    route_timings.require_room(max(sizes), values.dtype)
    out = _folder(values)

    with _measuring(values.dtype):
        by_size = [
            route_timings.measure(m, kernel, values.dimensions, values.dtype, values.seconds)
            for m in tqdm.tqdm(sizes, leave=False)
        ]
    timings = list(itertools.chain.from_iterable(by_size))
    summary = _circumstances(values, kernel) | {"timings": timings}
    with files.replacing(out / "routes.json", "w") as file:
        json.dump(summary, file, indent=1)

    print(f"{summary['device']}, {summary['kernel']}, {summary['dtype']}", end="\n\n")
    print(_routes_table(timings), end="\n\n")
    print(*map(route_timings.advice, by_size), sep="\n", end="\n\n")
    print(f"Saved routes.json in {out}")
    if any(record["agrees"] is False for record in timings):
        raise ValueError(
            "Some routes do not agree with textbook JAX on this device, so do not use them. "
            "Please report this, with routes.json."
        )


def _time_methods(values: flags.FlagValues, sizes: list[int] | None, kernel: Kernel) -> None:
    """Writes bench.json and bench.png, and prints the tables."""
    # An empty --n is checked as 0, and so refused.
    given_row_counts = model_flags.numbers("n", values.n, int) or [0]
    row_counts = [whole_number("n", n, 1) for n in given_row_counts]

    cells: list[_Cell] = []
    timed_whole: list[Method] = []  # these choose their own sizes, so only a whole fit is timed
    for method in map(model_flags.method, values.methods):
        if method.validates_itself or method.has_budget:
            timed_whole.append(method)
        else:
            cells += _cells_of(method, row_counts, sizes, kernel, values.dtype)
    if not cells and not timed_whole:
        raise ValueError("Name at least one method with --methods.")
    out = _folder(values)

    with _measuring(values.dtype):
        peak = benchmark.peak_flops(values.dtype)
        timings = []
        for method, n, settings in tqdm.tqdm(cells, leave=False):
            timings += benchmark.measure(
                method, n, settings, values.dimensions, values.dtype, values.seconds, peak
            )
        whole_fits = []
        for method, n in itertools.product(timed_whole, row_counts):
            x, y, x_test = benchmark.generated(n, values.dimensions)
            whole_fits.append(benchmark.whole_fit(method, x, y, x_test, values.dtype))

    summary = {
        **_circumstances(values, kernel),
        "test_rows": benchmark.TEST_ROWS,
        "peak_flops_per_s": peak,
        "timings": timings,
        "growth": benchmark.growth(timings),
        "whole_fits": whole_fits,
    }
    _save_and_print(summary, out)


def _cells_of(
    method: Method, row_counts: list[int], sizes: list[int] | None, kernel: Kernel, dtype: str
) -> list[_Cell]:
    """Returns the cells to time a method on, once it is clear that each fits in memory."""
    if method.sizes:
        default_sizes = method.sizes[::-2][:3]  # every other size, down from the largest
        grid = benchmark.grid(row_counts, sizes or default_sizes)
    else:  # the method has no size, and uses every row
        grid = [(n, n) for n in row_counts]
    cells = []
    for n, m in grid:
        settings = Settings(m=m, kernel=kernel)
        memory.require_room(method, settings, n, dtype, devices.mesh_of(None))
        cells.append(_Cell(method, n, settings))
    return cells


def _save_and_print(summary: results.Record, out: Path) -> None:
    """Writes bench.json and any plot to `out`, and prints the tables."""
    with files.replacing(out / "bench.json", "w") as file:
        json.dump(summary, file, indent=1)
    saved = "bench.json"

    if summary["timings"]:
        title = f"{summary['device']}, {summary['dtype']}"
        plots.save(plots.benchmark_panels(summary["timings"], title), out / "bench.png")
        saved += " and bench.png"
        print(
            f"{summary['device']}, {summary['kernel']}, {summary['dtype']}: "
            f"matrix products peak at {summary['peak_flops_per_s'] / 1e9:.0f} GFLOP/s",
            end="\n\n",
        )
        print(_timings_table(summary["timings"]), end="\n\n")
        print(_growth_table(summary["growth"]), end="\n\n")
    if summary["whole_fits"]:
        print(_whole_fits_table(summary["whole_fits"]), end="\n\n")
    print(f"Saved {saved} in {out}")


def _in_units(value: float | None, unit: float) -> float | None:
    return None if value is None else value / unit


def _routes_table(timings: list[results.Record]) -> str:
    """Tabulates each route's time and memory, and how far its answer is from the textbook's."""
    verdicts = {True: "yes", False: "NO", None: None}
    rows = [
        {
            "m": record["m"],
            "route": record["route"],
            "compile s": record["compile_s"],
            "run s": record["run_s"],
            "peak MB": _in_units(record["peak_bytes"], 1e6),
            "difference": record["difference"],
            "agrees": verdicts[record["agrees"]],
        }
        for record in timings
    ]
    return tabulate(rows, "keys", floatfmt=".3g", missingval="-")


def _timings_table(timings: list[results.Record]) -> str:
    """Tabulates the time, memory and arithmetic rate of each phase of each cell."""
    rows = [
        {
            "method": record["method"],
            "phase": record["phase"],
            "n": record["n"],
            "m": record["m"],
            "compile s": record["compile_s"],
            "run s": record["run_s"],
            "peak MB": _in_units(record["peak_bytes"], 1e6),
            "GFLOP/s": _in_units(record["flops_per_s"], 1e9),
            "% of peak": _in_units(record["share_of_peak"], 0.01),
        }
        for record in timings
    ]
    return tabulate(rows, "keys", floatfmt=".3g", missingval="-")


def _growth_table(growth: list[results.Record]) -> str:
    """Tabulates the measured powers of n and m in each phase's time, beside the paper's."""
    headers = {
        "method": "method",
        "phase": "phase",
        "in_n": "power of n",
        "paper_in_n": "Table 1",
        "in_m": "power of m",
        "paper_in_m": "Table 1",
    }
    rows = [[record[key] for key in headers] for record in growth]
    return tabulate(rows, list(headers.values()), floatfmt=".2f", missingval="-")


def _whole_fits_table(whole_fits: list[results.Record]) -> str:
    headers = {key: key.replace("_", " ") for key in whole_fits[0]}
    return tabulate(whole_fits, headers, floatfmt=".3g")
