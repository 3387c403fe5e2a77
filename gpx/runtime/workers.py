"""Running independent jobs on threads: one for each core of a CPU, or for each device.

XLA hardly uses a second core on small matrices. But a compiled program releases Python's
interpreter lock, so several programs can run at once.
"""

import contextlib
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any, TypeVar

import jax

from gpx.runtime import compiler, devices, garbage, machine, routes, threads

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

_MAX_THREADS = 8  # More would only queue for the interpreter lock.
_PENDING_JOBS_PER_THREAD = 2  # Each thread has one job running and one waiting.


def count() -> int:
    """Returns how many cores `each` keeps busy."""
    return min(machine.usable_cores(), _MAX_THREADS)


def own_devices() -> list[jax.Device]:
    """Returns the devices in use that belong to this process."""
    return [device for device in devices.in_use() if device.process_index == jax.process_index()]


@contextlib.contextmanager
def on(device: jax.Device) -> Iterator[None]:
    """Runs the block's programs on one device, outside any mesh."""
    with jax.set_mesh(None), jax.default_device(device):
        yield


def on_device_of(array: jax.Array) -> contextlib.AbstractContextManager[None]:
    """As `on`, for the device that holds this array."""
    return on(next(iter(array.devices())))


def each(
    function: Callable[[Any], Result], jobs: Iterable[Any], spread: bool = False, long: bool = False
) -> Iterator[Result]:
    """Yields `function(job)` for every job, in order, computing several at a time.

    Compile the jobs' programs beforehand. Otherwise each thread compiles them again, while the
    caller's clock runs.

    Args:
        function: What to do with a job.
        jobs: The jobs. They are drawn as they are needed, so few results are held at once.
        spread: Whether to deal the jobs in turn to this process's devices, or use only the first.
        long: Whether the jobs are few and long. They then get two threads to a core, so that no
            core idles while the last one runs.
    """
    targets = own_devices() if spread else own_devices()[:1]
    wanted_threads = 2 * count() if long else count()
    thread_count = max(len(targets), min(wanted_threads, _MAX_THREADS))
    x64 = jax.enable_x64.value
    route = routes.current()

    def run(job: Any, device: jax.Device) -> Result:
        # A new thread has JAX's global settings, and not those of the caller's `with` blocks.
        with jax.enable_x64(x64), routes.route(*route), on(device), compiler.default_semantics():
            return function(job)

    pending: deque[Future[Result]] = deque()
    pool = threads.Pool(thread_count)
    try:
        for job, device in zip(jobs, itertools.cycle(targets)):
            pending.append(pool.submit(run, job, device))
            if len(pending) > _PENDING_JOBS_PER_THREAD * thread_count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def thread_pools() -> "ThreadpoolController":
    """Returns the controller of the native libraries' thread pools. The first call is slow."""
    with garbage.importing():
        import scipy.linalg  # noqa: F401  (Its BLAS must be loaded to be found.)
        from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """A context that limits BLAS to one thread, and that several threads can be in at once.

    On small matrices BLAS's threads gain nothing, and then spin on the cores that XLA needs. The
    limit applies to the whole process, so the first in sets it and the last out lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._limit = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._entered == 0:
                self._limit.enter_context(thread_pools().limit(limits=1, user_api="blas"))
            self._entered += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if self._entered == 0:
                self._limit.close()


one_blas_thread = _OneBlasThread()
