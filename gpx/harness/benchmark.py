"""Times each phase of each method on this device, for `gpx bench`.

A time is set against two things: the rate of a plain matrix product, which is about the most that
the device can do, and the growth with n and m in Table 1 of Chalupka et al. (2013).
"""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import runtime
from gpx.harness import resources
from gpx.harness.results import Record
from gpx.learning.start import default_start
from gpx.linalg import products
from gpx.methods import Method, Settings, running
from gpx.model.fitting.fit import fit
from gpx.model.prediction.predict import predict
from gpx.runtime import target

# "evaluate" is the learn phase, cut down to one evaluation of the likelihood and its gradient.
PHASES = ("select", "evaluate", "train", "test")
TEST_ROWS = 8192
_PEAK_SECONDS = 0.4  # spent on each size of matrix product
_PEAK_SIZES_ON_CPU = (512, 1024, 2048)
_PEAK_SIZES_ON_ACCELERATOR = (2048, 8192)  # which only large matrices keep busy


class Theory(NamedTuple):
    """What a phase should cost.

    Attributes:
      operations: the leading floating-point operations, for n rows, size m and d columns.
      in_n: the power of n in Table 1.
      in_m: the power of m in Table 1.
    """

    operations: Callable[[int, int, int], float]
    in_n: int
    in_m: int


# Terms in d count kernel matrices, at 2 d operations an entry. The others count linear algebra.
_ON_SUBSET = Theory(lambda n, m, d: m**3 + 2 * m**2 * d, in_n=0, in_m=3)
_INDUCING_TRAIN = Theory(lambda n, m, d: 2 * n * m * (m + d), in_n=1, in_m=2)
_INDUCING_GRADIENT = Theory(lambda n, m, d: n * m * (7 * m + 6 * d), in_n=1, in_m=2)
_ON_CLUSTERS = Theory(lambda n, m, d: n * m * (m + 2 * d), in_n=1, in_m=2)  # n / m subsets
_PREDICT = Theory(lambda n, m, d: TEST_ROWS * m * (m + 2 * d), in_n=0, in_m=2)
# Other methods and phases are timed, but their operations are not counted.
THEORY = {
    "sod": {"evaluate": _ON_SUBSET, "train": _ON_SUBSET, "test": _PREDICT},
    "fitc": {"evaluate": _INDUCING_GRADIENT, "train": _INDUCING_TRAIN, "test": _PREDICT},
    "vfe": {"evaluate": _INDUCING_GRADIENT, "train": _INDUCING_TRAIN, "test": _PREDICT},
    "hybrid": {"evaluate": _ON_SUBSET, "train": _INDUCING_TRAIN, "test": _PREDICT},
    "local": {"evaluate": _ON_CLUSTERS, "train": _ON_CLUSTERS, "test": _PREDICT},
}


def _theory(method_name: str, phase: str) -> Theory | None:
    return THEORY.get(method_name, {}).get(phase)


def time_calls(seconds: float, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Record]:
    """Calls a function for about `seconds`, and at least twice.

    Returns:
      Its result, and a record of the time to compile it, its quickest run, and the memory of its
      largest program.
    """
    compiled_before = runtime.compile_seconds()
    with runtime.recording_programs() as programs:
        result, elapsed = runtime.timed(function, *arguments)
    times = [elapsed]
    while len(times) < 2 or sum(times) < seconds:
        elapsed = runtime.timed(function, *arguments)[1]  # frees the result at once
        times.append(elapsed)

    return result, {
        "compile_s": runtime.compile_seconds() - compiled_before,
        "run_s": min(times),
        "peak_bytes": resources.largest_program_bytes(programs),
    }


def peak_flops(dtype: str) -> float:
    """Returns the operations a second of a plain matrix product, at the best of a few sizes."""
    sizes = _PEAK_SIZES_ON_CPU if target.is_cpu() else _PEAK_SIZES_ON_ACCELERATOR
    rates = []
    for size in sizes:
        square = jax.device_put(np.full((size, size), 0.5, dtype))
        _, timing = time_calls(_PEAK_SECONDS, products.dot, square, square)
        rates.append(2 * size**3 / timing["run_s"])
    return max(rates)


def _time_phases(
    method: Method, n: int, settings: Settings, dimensions: int, dtype: str, seconds: float
) -> dict[str, Record]:
    """Returns the timing of each of `PHASES`, on random inputs."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, dimensions)).astype(dtype)
    x_test = rng.normal(size=(TEST_ROWS, dimensions)).astype(dtype)
    y = np.sin(x[:, 0])
    settings = dataclasses.replace(settings, max_iterations=0)  # learning evaluates once
    start = default_start(settings.kernel, dimensions)
    params = jax.tree.map(lambda field: np.asarray(field, dtype), start)
    params, x, y, x_test = jax.device_put((params, x, y, x_test))

    chosen, select = time_calls(
        seconds, method.select, runtime.random_key(0), params, x, y, settings
    )
    _, evaluate = time_calls(seconds, method.learn, params, chosen, x, y, settings)
    posterior, train = time_calls(seconds, method.train, params, chosen, x, y, settings)
    _, test = time_calls(seconds, running.bound_test(method, settings), posterior, x_test)
    return {"select": select, "evaluate": evaluate, "train": train, "test": test}


def grid(rows: Sequence[int], sizes: Sequence[int]) -> list[tuple[int, int]]:
    """Returns the (n, m) to time: every m at the largest n, and every n at the middle m."""
    largest_n = max(rows)
    sizes = sorted({min(m, largest_n) for m in sizes})
    middle_m = sizes[(len(sizes) - 1) // 2]
    varying_m = {(largest_n, m) for m in sizes}
    varying_n = {(n, middle_m) for n in rows if n >= middle_m}
    return sorted(varying_m | varying_n)


def measure(
    method: Method,
    n: int,
    settings: Settings,
    dimensions: int,
    dtype: str,
    seconds: float,
    peak: float,
) -> list[Record]:
    """Returns a record for each phase, which is run for about `seconds`.

    Where a phase's operations are counted, its record has their rate, and that rate's share of
    `peak`, which is the result of `peak_flops`.
    """
    runtime.forget_programs()  # a program shared with an earlier call would show no compile time
    records = []
    for phase, timing in _time_phases(method, n, settings, dimensions, dtype, seconds).items():
        record = {"method": method.name, "phase": phase, "n": n, "m": settings.m, **timing}
        theory = _theory(method.name, phase)
        if theory is None:
            record |= {"flops_per_s": None, "share_of_peak": None}
        else:
            rate = theory.operations(n, settings.m, dimensions) / timing["run_s"]
            record |= {"flops_per_s": rate, "share_of_peak": rate / peak}
        records.append(record)
    return records


def _exponent(records: list[Record], varied: str, held: str) -> float | None:
    """Returns the slope of log time against log `varied`, at the `held` that has most records."""
    held_values = {record[held] for record in records}
    lines = [[record for record in records if record[held] == value] for value in held_values]
    line = max(lines, key=len)
    if len(line) < 2:
        return None
    log_sizes = np.log([record[varied] for record in line])
    log_times = np.log([record["run_s"] for record in line])
    slope, _ = np.polyfit(log_sizes, log_times, 1)
    return float(slope)


def growth(records: list[Record]) -> list[Record]:
    """Returns the fitted powers of n and m in each phase's time, beside those of Table 1."""
    fits = []
    for method in dict.fromkeys(record["method"] for record in records):
        for phase in PHASES:
            own = [each for each in records if each["method"] == method and each["phase"] == phase]
            theory = _theory(method, phase)
            fits.append(
                {
                    "method": method,
                    "phase": phase,
                    "in_n": _exponent(own, varied="n", held="m"),
                    "in_m": _exponent(own, varied="m", held="n"),
                    "paper_in_n": theory.in_n if theory else None,
                    "paper_in_m": theory.in_m if theory else None,
                }
            )
    return fits


def _busy_seconds(runs: list[tuple[float, float]]) -> float:
    """Returns the time covered by at least one (start, end). Threads make them overlap."""
    total = 0.0
    counted_until = -math.inf
    for start, end in sorted(runs):
        if end > counted_until:
            total += end - max(start, counted_until)
            counted_until = end
    return total


def whole_fit(
    method: Method,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    x_test: Float[np.ndarray, "t D"],
    dtype: str,
) -> Record:
    """Times `fit` and `predict` as a whole, for a method that chooses its own sizes.

    It fits twice and times the second, which compiles nothing. `round_trips` counts its calls of
    compiled programs, and `share_outside_programs` is the part of its time when none was running.
    """
    compiled_before = runtime.compile_seconds()
    predict(fit(x, y, method, dtype=dtype), x_test)

    with runtime.recording_runs() as runs:
        began = time.perf_counter()
        model = fit(x, y, method, dtype=dtype)
        fit_s = time.perf_counter() - began
    began = time.perf_counter()
    predict(model, x_test)
    test_s = time.perf_counter() - began
    return {
        "method": method.name,
        "n": len(y),
        **model.seconds,
        "test_s": test_s,
        "compile_s": runtime.compile_seconds() - compiled_before,
        "share_outside_programs": 1 - _busy_seconds(runs) / fit_s,
        "round_trips": len(runs),
    }


def generated(
    n: int, dimensions: int
) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, " n"], Float[np.ndarray, "t D"]]:
    """Returns x, y and x_test for `whole_fit`: a noisy, smooth function of up to three columns."""
    rng = np.random.default_rng(0)
    x, x_test = np.split(rng.normal(size=(n + TEST_ROWS, dimensions)), [n])
    y = np.sin(x[:, :3]).prod(1) + 0.1 * rng.normal(size=n)
    return x, y, x_test
