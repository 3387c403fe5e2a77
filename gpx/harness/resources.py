"""Measures what a cell costs besides its four phases: memory, and the time for the mean alone."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from jaxtyping import Float

from gpx import runtime
from gpx.methods import running
from gpx.model.model import Model
from gpx.model.prediction import predictive
from gpx.runtime.programs import Program

_RESET_PEAK = "5"  # what Linux takes, in /proc/self/clear_refs, to mean that


def largest_program_bytes(programs: Iterable[Program]) -> int | None:
    """Returns the most that one of the programs holds: its arguments, results and temporaries."""
    distinct = {id(program.executable): program.executable for program in programs}
    analyses = [executable.memory_analysis() for executable in distinct.values()]
    sizes = [
        each.argument_size_in_bytes + each.output_size_in_bytes + each.temp_size_in_bytes
        for each in analyses
        if each
    ]
    return max(sizes, default=None)


def reset_peak_resident() -> bool:
    """Has Linux forget this process's peak of resident memory. Returns whether it could."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
        return True
    return False


def peak_resident_bytes() -> int | None:
    """Returns this process's peak of resident memory since `reset_peak_resident`."""
    match = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(match[1]) if match else None


def mean_only_seconds(model: Model, x: Float[np.ndarray, "t C"]) -> float | None:
    """Returns the time to predict the mean alone, or None if the method cannot do only that."""
    phase = running.mean_phase(model.method, model._test_phase)
    if phase is None or model._response is not None:  # a likelihood's mean needs the variance
        return None
    z = predictive.kernel_inputs(model, x)
    with model._running():
        x_test = model._scaling.for_phases(z.astype(model.dtype, copy=False))
        _, seconds = runtime.timed(phase, model._posterior, x_test)
    return seconds
