"""What XLA is asked to do, and kept from doing, when gpx compiles a phase."""

import contextlib
import functools
import gc
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache

from gpx.core import devices, tuning

F = TypeVar("F", bound=Callable[..., Any])
_MOST_MAPPINGS = 35_000  # Linux allows a process 65,530 by default, and XLA aborts beyond them

# Level 1 compiles sooner and runs as fast. Wide vectors are used only where the CPU has them.
_CPU = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
# The older emitters halve compile time. Their loops are slower, which large products hide.
_CPU_LARGE_PRODUCTS = {"xla_cpu_use_fusion_emitters": False}


def one_matrix(side: Callable[..., int]) -> Callable[[F], F]:
    """Marks a function whose work is on one matrix, of side(*arguments) rows."""

    def mark(function: F) -> F:
        function.matrix_side = side  # type: ignore[attr-defined]
        return function

    return mark


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Options come and go between XLA's releases."""
    try:
        with jax.set_mesh(None):
            jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(function: Callable[..., Any], arguments: tuple) -> dict[str, Any]:
    """Compiler options for this call. The user's own XLA_FLAGS come first."""
    if jax.default_backend() != "cpu":
        return {}
    side = getattr(function, "matrix_side", lambda *_: 0)(*arguments)
    wanted = _CPU | (_CPU_LARGE_PRODUCTS if tuning.has_large_tiles(side) else {})
    return {
        name: value
        for name, value in wanted.items()
        if name not in os.environ.get("XLA_FLAGS", "") and _is_known(name, value)
    }


def make_room(programs: dict[Any, Any]) -> None:
    """Each CPU executable takes hundreds of memory mappings, and a long sweep can use them up."""
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as mappings:
        if mappings.read().count(b"\n") > _MOST_MAPPINGS:
            programs.clear()
            jax.clear_caches()  # JAX holds them too
            gc.collect()


@contextlib.contextmanager
def alike_in_every_process() -> Iterator[None]:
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
