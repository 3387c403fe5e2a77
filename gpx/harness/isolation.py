"""Running cells in another process, so that one that hangs or crashes cannot stop the sweep."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax

from gpx.harness.results import Record


def _start(cpu_devices: int, parent: int) -> None:
    def leave_with_the_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    if cpu_devices > 0:
        jax.config.update("jax_num_cpu_devices", cpu_devices)
    import gpx.harness.cells  # noqa: F401  (so that no cell's limit pays for it)


class Worker:
    """One process serves cell after cell, and is replaced when it has been killed or has died."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.pool = seconds, None

    def _ready(self) -> Any:
        import loky  # slow to import

        if self.pool is None:
            setup = jax.config.jax_num_cpu_devices, os.getpid()  # type: ignore[attr-defined]
            self.pool = pool = loky.ProcessPoolExecutor(1, initializer=_start, initargs=setup)
            pool.submit(int).result()
        return self.pool

    def run(self, function: Callable[..., Record], *arguments: Any) -> Record | str:
        """The record, or the reason why there is none."""
        try:
            return self._ready().submit(function, *arguments).result(self.seconds)
        except futures.TimeoutError:
            reason = f"Timeout: it was stopped at the time limit of {self.seconds:g} s."
        except Exception as error:
            reason = f"{type(error).__name__}: its process died or could not start it. {error}"
        self.close()
        return reason

    def close(self) -> None:
        if self.pool is not None:
            with contextlib.suppress(OSError):
                self.pool.shutdown(kill_workers=True)
            self.pool = None
