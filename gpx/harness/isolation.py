"""Runs cells in another process, so that one that hangs or crashes cannot stop the sweep.

A new process is also the only way to time on one thread, as XLA sizes its pool when it starts.
"""

import contextlib
import dataclasses
import os
import threading
import time
from concurrent import futures
from typing import TYPE_CHECKING

import jax

from gpx.harness import scoring
from gpx.harness.cells import Cell
from gpx.harness.results import Record
from gpx.runtime import routes

if TYPE_CHECKING:
    import loky


_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# In the worker, the first cell that arrived of each series.
_first_cells: dict[str, Cell] = {}


def _run_in_child(cell: Cell, series: str, setup: scoring.Setup) -> Record:
    """Runs a cell with the functions that its series first brought.

    A user's function is unpickled as a new object each time, which would be compiled again.
    """
    first = _first_cells.setdefault(series, cell)
    settings = dataclasses.replace(cell.settings, likelihood=first.settings.likelihood)
    cell = dataclasses.replace(
        cell, method=first.method, settings=settings, given_kernel=first.given_kernel
    )
    return scoring.run(cell, setup)


def _start_child(cpu_devices: int, parent: int, single_thread: bool) -> None:
    """Gives the new process its parent's devices, and makes it exit if the parent is killed."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()
    if single_thread:
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[parent % len(cores)]})  # so that jobs tend to spread out
        cpu_devices = 1
    if cpu_devices > 0:
        jax.config.update("jax_num_cpu_devices", cpu_devices)


class Worker:
    """A process that runs cell after cell, and is replaced when it has been killed or has died.

    It starts with the first cell. Call `close` to end it.
    """

    def __init__(self, single_thread: bool = False) -> None:
        self._single_thread = single_thread
        self._pool: loky.ProcessPoolExecutor | None = None

    def _started(self) -> "loky.ProcessPoolExecutor":
        import loky  # slow to import

        if self._pool is None:
            cpu_devices = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
            route = {routes.VARIABLE: str(routes.current())}
            self._pool = loky.ProcessPoolExecutor(
                1,
                initializer=_start_child,
                initargs=(cpu_devices, os.getpid(), self._single_thread),
                env=route | _ONE_THREAD if self._single_thread else route,
            )
            # Wait for an empty task, so that the imports count toward no cell's time limit.
            self._pool.submit(int).result()
        return self._pool

    def run(self, cell: Cell, setup: scoring.Setup, time_limit_s: float | None) -> Record:
        """Returns the cell's record. That is a failure if it overran or its process died."""
        try:
            future = self._started().submit(_run_in_child, cell, cell.series, setup)
            return future.result(time_limit_s)
        except futures.TimeoutError:
            reason = f"Timeout: it was stopped at the time limit of {time_limit_s:g} s."
        except Exception as error:
            reason = f"{type(error).__name__}: its process died or could not start it. {error}"
        self.close()
        return scoring.failed(cell, setup, reason)

    def close(self) -> None:
        """Kills the process, if there is one."""
        if self._pool is not None:
            with contextlib.suppress(OSError):
                self._pool.shutdown(kill_workers=True)
            self._pool = None
