"""Independent jobs on threads: one for each core of a CPU, or for each device.

XLA hardly uses a second core on small matrices, but two programs can run at once.
"""

import contextlib
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from gpx.runtime import devices, garbage
from gpx.runtime.machine import usable_cores

T = TypeVar("T")
_MOST_THREADS = 8  # beyond this they would queue for the interpreter


def own_devices() -> list[Any]:
    return [d for d in devices.in_use() if d.process_index == jax.process_index()]


@contextlib.contextmanager
def on(device: Any) -> Iterator[None]:
    """Leaves any mesh for one device."""
    with jax.set_mesh(None), jax.default_device(device):
        yield


def beside(array: Any) -> contextlib.AbstractContextManager:
    """Works on the device that holds this array."""
    return on(next(iter(array.devices())))


def count() -> int:
    return min(usable_cores(), _MOST_THREADS)


def each(
    function: Callable[[Any], T], jobs: Iterable[Any], spread: bool = False, long: bool = False
) -> Iterator[T]:
    """function(job) for every job, in order, with few results held at once.

    With `spread`, job i runs on device i modulo their number. Compile its programs beforehand.
    A few `long` jobs get two threads to a core, so that no core idles while the last one runs.
    """
    targets, x64 = own_devices()[: None if spread else 1], jax.enable_x64.value
    at_once = max(len(targets), min(count() * (1 + long), _MOST_THREADS))

    def run(job: Any, device: Any) -> T:
        with jax.enable_x64(x64), on(device):  # JAX's settings belong to a thread
            return function(job)

    pending = deque[Future]()
    threads = ThreadPoolExecutor(at_once)
    try:
        for job, device in zip(jobs, itertools.cycle(targets)):
            pending.append(threads.submit(run, job, device))
            if len(pending) > 2 * at_once:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


@functools.cache
def thread_pools() -> Any:
    with garbage.importing():
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
        from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """The limit is the whole process's, so the first to enter sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.inside, self.limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.inside:
                self.limits.enter_context(thread_pools().limit(limits=1, user_api="blas"))
            self.inside += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.limits.close()


# On small matrices BLAS's threads gain nothing, and then spin on the cores that XLA needs.
one_blas_thread = _OneBlasThread()
