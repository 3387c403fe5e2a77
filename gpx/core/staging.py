"""Ahead-of-time compilation, and a clock that stands still while it happens."""

import contextlib
import dataclasses
import gc
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from gpx.core import devices

T = TypeVar("T")
_MOST_MAPPINGS = 35_000  # Linux allows a process 65,530 by default, and XLA aborts beyond them


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Carries a hashable value into a compiled function as a constant."""

    value: Any


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self.compiling = False
        self.watched: list[Any] | None = None
        self.programs: dict[Any, Any] = {}


_state = _ThreadState()


def now() -> float:
    """Seconds on a clock that leaves out compilation."""
    return time.perf_counter() - _state.compile_seconds


def compile_seconds() -> float:
    """The total that `now` has left out."""
    return _state.compile_seconds


def is_compiling() -> bool:
    return _state.compiling


@contextlib.contextmanager
def _clock_stopped() -> Iterator[None]:
    start, _state.compiling = time.perf_counter(), True
    try:
        yield
    finally:
        _state.compile_seconds += time.perf_counter() - start
        _state.compiling = False


@contextlib.contextmanager
def watching() -> Iterator[list[Any]]:
    """Collects the executables that are run, to ask what they hold and do."""
    _state.watched = []
    try:
        yield _state.watched
    finally:
        _state.watched = None


def _make_room(programs: dict[Any, Any]) -> None:
    """Each CPU executable takes hundreds of memory mappings, and a long sweep can use them up."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as mappings:
        if mappings.read().count(b"\n") > _MOST_MAPPINGS:
            programs.clear()
            jax.clear_caches()  # JAX holds them too
            gc.collect()


@contextlib.contextmanager
def _alike_in_every_process() -> Iterator[None]:
    """Keeps a program that spans processes out of the persistent cache.

    JAX writes the cache from process 0 alone. A program loaded there and compiled afresh in
    another process can wait for ever on its sums between them.
    """

    def enable(cache: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", cache)
        compilation_cache.reset_cache()  # JAX reads the setting only once

    with contextlib.ExitStack() as stack:
        if jax.process_count() > 1 and devices.active():
            stack.callback(enable, jax.config.jax_enable_compilation_cache)  # type: ignore[attr-defined]
            enable(False)
        yield


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """The executable for these argument shapes, compiled at most once."""
    leaves, structure = jax.tree.flatten(arguments)
    key = (
        function,
        structure,
        tuple(map(jax.typeof, leaves)),
        jax.enable_x64.value,
        devices.active(),
    )
    programs = _state.programs
    if key not in programs:
        jax.block_until_ready(leaves)  # no real work may run on a stopped clock
        with _clock_stopped(), _alike_in_every_process():
            _make_room(programs)
            programs[key] = jax.jit(devices.on_shares(function)).lower(*arguments).compile()
    if _state.watched is not None:
        _state.watched.append(programs[key])
    return programs[key]


def run(function: Callable[..., T], *arguments: Any) -> T:
    """function(*arguments), compiled off the clock unless it is `on_host`, and waited for."""
    if not getattr(function, "on_host", False):
        arguments = devices.spread(arguments)
        function = compiled(function, *arguments)
    return jax.block_until_ready(function(*arguments))


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """As `run`, with the seconds that it took."""
    jax.block_until_ready(arguments)
    start = now()
    result = run(function, *arguments)
    return result, now() - start


def on_host(function: Callable[..., T]) -> Callable[..., T]:
    """Marks a phase that is ordinary Python, with NumPy or SciPy inside, and must not be jitted."""
    function.on_host = True  # type: ignore[attr-defined]
    return function


def key(seed: int) -> jax.Array:
    """A random key made without an eager JAX operation, which would compile on the clock."""
    return run(jax.random.key, np.uint32(seed % 2**32))
