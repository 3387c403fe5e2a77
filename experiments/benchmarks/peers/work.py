"""The problems that every library is given, and how a library's answer is timed."""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.optimize
from jaxtyping import Bool, Float

ROWS, COLUMNS, TEST_ROWS = 44_484, 21, 30_000

Vector: TypeAlias = Float[np.ndarray, " k"]
# A runner does the work once. For a likelihood it returns the value, then the gradient in log
# lengthscales, log signal std and log noise std; for a prediction, means and then variances.
Runner: TypeAlias = Callable[[], Vector]


@dataclasses.dataclass(frozen=True)
class Problem:
    x: Float[np.ndarray, "*rows D"]
    y: Float[np.ndarray, "*rows"]
    lengthscale: Float[np.ndarray, " D"]
    signal_std: float
    noise_std: float
    points: Float[np.ndarray, "t D"] | None = None  # inducing or test points
    mask: Bool[np.ndarray, "clusters size"] | None = None

    def log_params(self) -> Vector:
        return np.log([*self.lengthscale, self.signal_std, self.noise_std])

    def cluster_groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The clusters without padding, as one (x, y) batch for each size."""
        assert self.mask is not None
        sizes = self.mask.sum(1)
        return [(self.x[sizes == s, :s], self.y[sizes == s, :s]) for s in np.unique(sizes)]


class Timing(NamedTuple):
    seconds: float
    answer: Vector


def generated(rows: int, points: int = 0, columns: int = COLUMNS) -> Problem:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    y = np.sin(x[:, :3].sum(1)) + 0.1 * rng.normal(size=rows)
    extra = rng.normal(size=(points, columns))
    return Problem(x, y, np.linspace(3, 6, columns) * (columns / COLUMNS) ** 0.5, 1.2, 0.3, extra)


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e9
    if sys.platform == "linux":  # there `resource` counts the parent's peak too
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def best_time(runner: Runner, seconds: float) -> Timing:
    """The best of as many runs as start within `seconds`."""
    times: list[float] = []
    while sum(times) < seconds:
        start = time.perf_counter()
        answer = runner()
        times.append(time.perf_counter() - start)
    return Timing(min(times), answer)


def time_to_reach(
    make_objective: Callable[[Problem], Callable[[Vector], Vector]], problem: Problem, goal: float
) -> Timing:
    """SciPy's L-BFGS on a library's objective, stopped as soon as it reaches `goal`."""
    start, best = time.perf_counter(), -np.inf
    objective = make_objective(problem)

    def negative(logs: Vector) -> tuple[float, Vector]:
        nonlocal best
        answer = objective(logs)
        best = max(best, answer[0])
        if best >= goal:
            raise StopIteration
        return -answer[0] / len(problem.y), -answer[1:] / len(problem.y)

    with contextlib.suppress(StopIteration):
        scipy.optimize.minimize(
            negative,
            problem.log_params(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 100, "maxcor": 20},
        )
    return Timing(time.perf_counter() - start, np.array([best]))
