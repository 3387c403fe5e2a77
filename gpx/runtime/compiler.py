"""The options and settings under which XLA compiles gpx's programs.

The options are for CPUs, and are there only for speed. XLA's options come and go between releases,
so any that it does not accept are left out.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax

from gpx.runtime import devices, target

F = TypeVar("F", bound=Callable[..., Any])
Options: TypeAlias = dict[str, Any]

# Linux allows a process 65,530 memory mappings by default, and XLA aborts beyond them.
_MAX_MAPPINGS = 35_000
# Level 1 compiles sooner than XLA's default, and its programs run as fast.
_OPTIMISATION_LEVEL = 1

_CPU: Options = {"xla_cpu_prefer_vector_width": 512}  # It applies only if the CPU has such vectors.
# These halve the compile time. They slow loops, which costs a large matrix less than a tenth.
_CPU_FAST_COMPILE: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,tree_reduction_rewriter",
}
_CPU_SINGLE_THREADED: Options = _CPU_FAST_COMPILE | {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


def single_threaded(function: F) -> F:
    """Marks a function whose program should keep to one core, and compile quickly.

    It is for functions that `workers.each` calls on every core at once, where splitting each call
    between the cores would only add overhead.
    """
    function.is_single_threaded = True  # type: ignore[attr-defined]
    return function


def is_single_threaded(function: Callable[..., Any]) -> bool:
    """Returns whether `single_threaded` has marked this function."""
    return hasattr(function, "is_single_threaded")


def fast_compile(when: Callable[..., bool] = lambda *_: True) -> Callable[[F], F]:
    """Returns a decorator for a function that takes longer to compile than to run.

    Args:
        when: Given the arguments of a call, says whether to trade run time for compile time.
    """

    def mark(function: F) -> F:
        function.fast_compile_when = when  # type: ignore[attr-defined]
        return function

    return mark


def wants_fast_compile(function: Callable[..., Any], arguments: tuple) -> bool:
    """Returns whether `fast_compile` has marked this function for these arguments."""
    when = getattr(function, "fast_compile_when", None)
    return when is not None and when(*arguments)


def options(function: Callable[..., Any], arguments: tuple) -> Options:
    """Returns the compiler options wanted for this call, whether or not this XLA has them."""
    if not target.is_cpu():
        return {}
    wanted = dict(_CPU)
    if wants_fast_compile(function, arguments):
        wanted |= _CPU_FAST_COMPILE
    if is_single_threaded(function):
        wanted |= _CPU_SINGLE_THREADED
    with contextlib.suppress(Exception):  # Without a way to ask, the level is left as it is.
        level = min(_configured_optimisation_level(), _OPTIMISATION_LEVEL)
        wanted["xla_backend_optimization_level"] = level
    return wanted


def _configured_optimisation_level() -> int:
    """Returns XLA's default level, or the one that XLA_FLAGS asks for."""
    from jax.extend.backend import get_compile_options

    configured = get_compile_options(num_replicas=1, num_partitions=1)
    return configured.executable_build_options.debug_options.xla_backend_optimization_level


def supported(wanted: Options) -> Options:
    """Returns those of the options that this XLA accepts.

    Finding out takes a compilation, so it is kept apart from `options`: a program that is loaded
    from disk need not pay for it.
    """
    if not wanted or _are_accepted(*wanted.items()):
        return wanted
    return {name: value for name, value in wanted.items() if _are_accepted((name, value))}


@functools.cache
def _are_accepted(*options: tuple[str, Any]) -> bool:
    """Returns whether an empty program compiles with these options."""
    try:
        with jax.set_mesh(None):
            jax.jit(lambda: ()).lower().compile(dict(options))
    except Exception:
        return False
    return True


def is_short_of_room() -> bool:
    """Returns whether the process is running out of memory mappings.

    Each CPU executable takes hundreds of them, so a long sweep can use them up.
    """
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as mappings:
        return mappings.read().count(b"\n") > _MAX_MAPPINGS
    return False


@contextlib.contextmanager
def compiling_in_every_process() -> Iterator[None]:
    """Turns off JAX's persistent cache while compiling a program that spans processes.

    JAX writes that cache from process 0 alone. A program that is loaded there, and compiled afresh
    in another process, can wait for ever on a sum between the two.
    """
    if not devices.spans_processes():
        yield
        return
    was_enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    try:
        _enable_persistent_cache(False)
        yield
    finally:
        _enable_persistent_cache(was_enabled)


def _enable_persistent_cache(is_enabled: bool) -> None:
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_enable_compilation_cache", is_enabled)
    compilation_cache.reset_cache()  # Otherwise JAX reads the setting only once.


@contextlib.contextmanager
def default_semantics() -> Iterator[None]:
    """Suspends JAX's debugging settings, which a user sets for their own code.

    gpx's code relies on jit, and on the default promotion of ranks and dtypes.
    """
    with (
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
