"""Running functions as programs that were compiled ahead of time, off the clock.

"Staging" is JAX's word for tracing, lowering and compiling a function as steps apart from calling
it. This module keeps the compiled programs in memory and calls them; `programs.py` makes them.

Pickles of users' methods name `Static`, `with_static_argument` and `on_host` by this module's path.
"""

import contextlib
import dataclasses
import gc
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from gpx.runtime import clock, compiler, devices, machine, profiling, programs, routes, threads
from gpx.runtime.programs import Program

T = TypeVar("T")

# Enough for several fits of any method, while a sweep over many shapes cannot fill the memory.
_MAX_PROGRAMS = 64
# A first run that takes longer is not repeated: the few milliseconds that it lost do not show.
_MAX_WARM_UP_SECONDS = 0.5


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Carries a value into a compiled function as a constant.

    Attributes:
        value: Anything hashable, such as a kernel. Each distinct value gets its own program.
    """

    value: Any


@dataclasses.dataclass(frozen=True)
class with_static_argument:
    """Adapts a function to receive its first argument wrapped in a `Static`.

    Unlike two lambdas, two adapters of one function are equal, and so share their programs.

    Attributes:
        function: The function, which takes the bare value.
    """

    function: Callable[..., Any]

    def __call__(self, first: Static, *others: PyTree) -> Any:
        """Calls the function with the first argument unwrapped."""
        return self.function(first.value, *others)

    def fast_compile_when(self, *arguments: PyTree) -> bool:
        """Passes on the function's `fast_compile` mark."""
        return compiler.wants_fast_compile(self.function, arguments)


def on_host(function: Callable[..., T]) -> Callable[..., T]:
    """Marks a method's phase as ordinary Python, which gpx calls without compiling it.

    Use it for a phase with NumPy, SciPy or another library inside, which JAX could not trace. All
    of the phase is timed, including any compilation that its own JAX calls set off.

    Args:
        function: The phase. It must accept new attributes, as a `def` or a `lambda` does.

    Returns:
        The same function, marked.

    Raises:
        AttributeError: If `function` cannot be marked, as with a built-in or a bound method.

    Example:
        >>> import gpx
        >>> import numpy as np
        >>> @gpx.methods.on_host
        ... def train(params, chosen, x, y, settings):
        ...     return np.linalg.lstsq(x, y)[0]
        >>> train.on_host
        True
    """
    function.on_host = True  # type: ignore[attr-defined]
    return function


def _is_on_host(function: Callable[..., Any]) -> bool:
    return getattr(function, "on_host", False)


def random_key(seed: int) -> PRNGKeyArray:
    """Returns the Threefry key for the low 32 bits of `seed`.

    `jax.random.key` would compile a small program while the clock runs.
    """
    words = jax.device_put(np.array([0, seed % 2**32], np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


# The programs in memory, with the most recently used last.
_programs: OrderedDict[Hashable, Program] = OrderedDict()
_programs_lock = threading.Lock()


def _signature(function: Callable[..., Any], arguments: tuple) -> Hashable:
    """Returns a key that is equal for two calls if one program can serve both."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(jax.typeof, leaves))
    settings = (jax.enable_x64.value, programs.uses_plain_jit(), routes.current())
    return function, structure, types, settings, tuple(devices.in_use())


def _look_up(signature: Hashable) -> Program | None:
    with _programs_lock:
        if signature in _programs:
            _programs.move_to_end(signature)
        return _programs.get(signature)


def _remember(signature: Hashable, program: Program) -> None:
    with _programs_lock:
        _programs[signature] = program
        if len(_programs) > _MAX_PROGRAMS:
            _programs.popitem(last=False)


def forget_programs() -> None:
    """Frees every compiled program in memory, including those that JAX holds."""
    with _programs_lock:
        _programs.clear()
    jax.clear_caches()
    gc.collect()


def forget_users_programs() -> None:
    """Drops the programs that hold a user's code.

    Each fit begins with this, so that it runs the user's code as that now stands.
    """
    with _programs_lock:
        stale = [signature for signature, program in _programs.items() if program.has_users_code]
        for signature in stale:
            del _programs[signature]


@contextlib.contextmanager
def _compiling(arguments: tuple) -> Iterator[None]:
    """Stops the clock, and makes room for new programs if that is short."""
    jax.block_until_ready(arguments)  # No computation may go on while the clock is stopped.
    with clock.stopped():
        if compiler.is_short_of_room():
            forget_programs()
        yield


def compiled(function: Callable[..., Any], *arguments: PyTree) -> jax.stages.Compiled:
    """Returns the executable of `function` for arguments of these shapes and types.

    It is taken from memory, or else loaded from disk or compiled while the clock is stopped.
    """
    machine.refuse_if_forked()
    signature = _signature(function, arguments)
    program = _look_up(signature)
    if program is None:
        with _compiling(arguments), compiler.compiling_in_every_process():
            pending = programs.begin(function, arguments)
            # XLA cannot be interrupted. With it on another thread, Ctrl-C still stops this one.
            thread = threads.Pool(1)
            future = thread.submit(pending.finish)
            thread.shutdown(wait=False)
            program = future.result()
            _remember(signature, program)
    profiling.record_program(program)
    return program.executable


@contextlib.contextmanager
def compile_together() -> Iterator[Callable[..., PyTree]]:
    """Compiles several functions on parallel threads, so that later calls find them ready.

    The clock stops when the first compilation starts. The block ends only when all are done, so
    that compiling never competes with timed work.

    Yields:
        `start(function, *arguments)`, which starts a compilation and returns the shapes of the
        function's result. These can stand as arguments to the next `start`. For an `on_host`
        function, or when several devices are in use, it does nothing and returns None.
    """
    shapes: dict[Hashable, PyTree] = {}
    futures: dict[Hashable, Future[Program]] = {}
    pool = threads.Pool()

    def start(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
        if _is_on_host(function) or devices.active():
            return None
        signature = _signature(function, arguments)
        program = _look_up(signature)
        if program is not None:
            return program.executable.out_info
        if not futures:
            until_the_end.enter_context(_compiling(arguments))
        if signature not in futures:
            pending = programs.begin(function, arguments)
            shapes[signature] = pending.shapes
            futures[signature] = pool.submit(pending.finish)
        return shapes[signature]

    with contextlib.ExitStack() as until_the_end:
        until_the_end.callback(pool.shutdown, wait=False, cancel_futures=True)
        yield start
        for signature, future in futures.items():
            _remember(signature, future.result())


class _WarmUp(threading.local):
    """Whether this thread is inside `warming_up`."""

    is_on = False


_warm_up = _WarmUp()
_warmed_up: weakref.WeakSet[jax.stages.Compiled] = weakref.WeakSet()


@contextlib.contextmanager
def warming_up() -> Iterator[None]:
    """Makes `run` call each new program once off the clock, and then again on it.

    A program's first run costs some milliseconds more than later ones, which would distort the
    shortest timings of a sweep.
    """
    _warm_up.is_on = True
    try:
        yield
    finally:
        _warm_up.is_on = False


def _needs_warm_up(executable: jax.stages.Compiled) -> bool:
    # Several processes could disagree on whether to repeat a run, and then wait for each other.
    return _warm_up.is_on and executable not in _warmed_up and jax.process_count() == 1


def _call_and_wait(executable: jax.stages.Compiled, arguments: tuple) -> PyTree:
    began = time.perf_counter()
    result = jax.block_until_ready(executable(*arguments))
    if profiling.is_recording_runs():
        profiling.record_run(began, time.perf_counter())
    return result


def run(function: Callable[..., T], *arguments: PyTree) -> T:
    """Returns `function(*arguments)`, compiled off the clock, once the result is ready.

    An `on_host` function is called as it is. When several devices are in use, the large arrays of
    a compiled function's result are `devices.Spread`, and `devices.fetch` makes them whole.
    """
    with jax.disable_jit(False):  # An executable refuses to run while jit is disabled.
        if _is_on_host(function):
            return jax.block_until_ready(function(*arguments))

        arguments = devices.spread(arguments)
        executable = compiled(function, *arguments)
        if _needs_warm_up(executable):
            _warmed_up.add(executable)
            began = time.perf_counter()
            result = jax.block_until_ready(executable(*arguments))
            seconds = time.perf_counter() - began
            if seconds > _MAX_WARM_UP_SECONDS:
                return result
            clock.leave_out(seconds)
        return _call_and_wait(executable, arguments)


def timed(function: Callable[..., T], *arguments: PyTree) -> tuple[T, float]:
    """Returns the result of `run`, and the seconds that it took apart from compilation."""
    jax.block_until_ready(arguments)
    began = clock.now()
    result = run(function, *arguments)
    return result, clock.now() - began


def dispatch(function: Callable[..., T], *arguments: PyTree) -> T:
    """Starts `function(*arguments)` on one device, compiled off the clock, and does not wait."""
    executable = compiled(function, *arguments)
    with jax.disable_jit(False):
        if profiling.is_recording_runs():
            return _call_and_wait(executable, arguments)
        return executable(*arguments)
