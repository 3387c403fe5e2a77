"""Making a compiled program from a function and the types of its arguments.

There are three routes, and each falls back on the next:

1. Load it from the disk cache, which skips tracing as well as compiling. Only gpx's own code is
   kept there, because only that can be recognised by name (see `ownership.py`).
2. Trace it with `jax.jit`, and compile it with the options of `compiler.py`.
3. Trace it with `jax.jit`, and compile it with no options: plain `jax.jit`.

The first two rest on experimental parts of JAX and XLA, so any failure in them only costs time.
GPX_PLAIN_JIT=1 goes straight to the third, for a failure that cannot be caught, such as a crash.

Errors of the function itself are never caught. Tracing is outside every handler, and a function
that XLA cannot compile fails on the third route too, with the error that `jax.jit` would give.
"""

import contextlib
import functools
import os
import pickle
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from gpx.runtime import (
    cache,
    compiler,
    devices,
    garbage,
    ownership,
    routes,
    serialisation,
    target,
    tuning,
)
from gpx.runtime.compiler import Options


class Program(NamedTuple):
    """A compiled function.

    Attributes:
        executable: What to call, with arguments of the types that it was compiled for.
        seconds: The time that tracing and compiling took, even if that was in another process.
        has_users_code: Whether code from outside gpx and its libraries was traced into it.
    """

    executable: jax.stages.Compiled
    seconds: float
    has_users_code: bool = False


class Pending(NamedTuple):
    """A program that has been traced, but perhaps not yet compiled.

    Attributes:
        shapes: The function's result, with a `jax.ShapeDtypeStruct` for each array.
        finish: Compiles the program and returns it. Any thread may call it.
    """

    shapes: PyTree
    finish: Callable[[], Program]


def uses_plain_jit() -> bool:
    """Returns whether GPX_PLAIN_JIT has turned off compiler options and programs on disk."""
    setting = os.environ.get("GPX_PLAIN_JIT") or "0"
    if setting not in ("0", "1"):
        raise ValueError(f"GPX_PLAIN_JIT must be 1 for on or 0 for off, but is {setting!r}.")
    return setting == "1"


def begin(function: Callable[..., Any], arguments: tuple) -> Pending:
    """Loads the program of `function` from disk, or else traces it ready for compiling.

    Tracing depends on JAX's settings, which belong to the calling thread, so it is done here. The
    slow part, which does not, is left to `Pending.finish`.
    """
    call = _describe_call(function, arguments)
    if uses_plain_jit():
        options: Options = {}
        name = None
    else:
        options = compiler.options(function, arguments)
        name = _name_on_disk(call, options)

    loaded = _load(name) if name else None
    if loaded is not None:
        return Pending(loaded.executable.out_info, lambda: loaded)

    began = time.perf_counter()
    known_target = target.known(target.is_cpu(), compiler.is_single_threaded(function))
    with garbage.paused(), compiler.default_semantics(), known_target:
        # JAX keeps what it makes of a function for as long as that lives, so give it a new one.
        disposable = functools.partial(function)
        lowered = jax.jit(devices.with_spread_arrays(disposable)).lower(*arguments)
    options = compiler.supported(options)
    tracing_seconds = time.perf_counter() - began

    def finish() -> Program:
        began = time.perf_counter()
        executable = _compile(lowered, options)
        seconds = tracing_seconds + time.perf_counter() - began
        program = Program(executable, seconds, has_users_code=call is None)
        if name:
            _store(name, program)
        return program

    return Pending(lowered.out_info, finish)


def _compile(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Compiles with the options, or without them if that fails."""
    if not options:
        return lowered.compile()
    try:
        return lowered.compile(options)
    except Exception as error:
        reason = str(error).partition("\n")[0]
    executable = lowered.compile()  # If this fails too, the options were not to blame.
    warnings.warn(
        f"JAX {jax.__version__} could not compile with gpx's options ({reason}), so plain jax.jit "
        "was used. Only speed is affected. Set GPX_PLAIN_JIT=1 to skip the attempt.",
        RuntimeWarning,
        stacklevel=1,
    )
    return executable


def _describe_call(function: Callable[..., Any], arguments: tuple) -> bytes | None:
    """Returns bytes that identify the function and its argument types, or None for users' code."""
    leaves, structure = jax.tree.flatten(arguments)
    types = [repr(jax.typeof(leaf)) for leaf in leaves]
    return ownership.description((function, structure, types))


def _name_on_disk(call: bytes | None, options: Options) -> str | None:
    """Returns the program's name in the disk cache, or None if it may not be kept there."""
    # A program loaded in one process can wait for ever on one compiled afresh in another.
    if not cache.is_on() or call is None or devices.spans_processes():
        return None
    with contextlib.suppress(Exception):  # JAX may stop saying what a program depends on.
        hardware = [
            (device.id, device.device_kind, device.client.platform_version)
            for device in devices.in_use()
        ]
        settings = sorted(jax.config.values.items())
        sizes = (tuning.current(), routes.current())
        circumstances = repr((hardware, settings, options, sizes)).encode()
        return cache.name_for(circumstances + call)
    return None


def _load(name: str) -> Program | None:
    """Returns the program of this name on disk, or None if there is none that can be loaded."""
    content = cache.read(name)
    if content is None:
        return None
    with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling is the cure.
        seconds, serialised = pickle.loads(content)
        return Program(serialisation.loads(serialised, devices.in_use()), seconds)
    return None


def _store(name: str, program: Program) -> None:
    """Writes the program to disk, if it can be trusted to load again as it is."""
    # An executable that came from JAX's own persistent cache cannot be serialised again.
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(Exception):  # A host callback, say, cannot be serialised.
        if serialisation.is_faithful():
            serialised = serialisation.dumps(program.executable)
            cache.write(name, pickle.dumps((program.seconds, serialised)))
