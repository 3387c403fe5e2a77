"""From a function and its arguments' shapes to an executable, by way of the disk cache.

gpx's own functions are found there by name, which skips tracing as well as compiling. Nothing that
holds a user's code is kept on disk.
"""

import contextlib
import functools
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from gpx.runtime import cache, compiler, devices, garbage, ownership, tuning


class Program(NamedTuple):
    executable: jax.stages.Compiled
    seconds: float  # that tracing and compiling took, even if that was in another process
    is_own: bool = True  # whether it holds only gpx's code


class Pending(NamedTuple):
    shapes: Any  # of the result
    finish: Callable[[], Program]  # the slow part, for any thread


def _circumstances(targets: list[Any], options: dict[str, Any]) -> bytes:
    machine = [(d.id, d.device_kind, d.client.platform_version) for d in targets]
    settings = sorted(jax.config.values.items())
    return repr((machine, settings, options, tuning.current())).encode()


@functools.cache
def _prepare_lapack() -> None:
    """jaxlib links LAPACK when it first lowers a call. A loaded program would crash without it."""
    with garbage.importing(), jax.set_mesh(None):
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _loaded(name: str, targets: list[Any]) -> Program | None:
    if (content := cache.read(name)) is None:
        return None
    _prepare_lapack()
    with contextlib.suppress(Exception):  # whatever is wrong with it, compiling is the cure
        seconds, program, in_tree, out_tree = pickle.loads(content)
        load = serialize_executable.deserialize_and_load
        return Program(load(program, in_tree, out_tree, targets[0].client, targets), seconds)
    return None


def _store(name: str, program: Program) -> None:
    # An executable that came from JAX's own persistent cache cannot be serialised again.
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with contextlib.suppress(Exception):  # a host callback, say, has no serial form
            parts = serialize_executable.serialize(program.executable)
            cache.write(name, pickle.dumps((program.seconds, *parts)))


def _ready(program: Program) -> Pending:
    return Pending(program.executable.out_info, lambda: program)


def begin(function: Callable[..., Any], arguments: tuple) -> Pending:
    options, targets = compiler.options(function, arguments), devices.in_use()
    # A program loaded in one process can wait for ever on one compiled afresh in another.
    kept = cache.is_on() and not (jax.process_count() > 1 and devices.active())
    leaves, structure = jax.tree.flatten(arguments)
    call = ownership.description((function, structure, [repr(jax.typeof(leaf)) for leaf in leaves]))
    name = cache.name_for(_circumstances(targets, options) + call) if kept and call else ""
    if name and (found := _loaded(name, targets)):
        return _ready(found)

    began = time.perf_counter()
    with garbage.paused(), compiler.plain_semantics():
        # JAX keeps what it makes for as long as the function lives, so give it a fresh one.
        lowered = jax.jit(devices.on_shares(functools.partial(function))).lower(*arguments)

    options, tracing = compiler.known(options), time.perf_counter() - began

    def finish() -> Program:
        began = time.perf_counter()
        executable = lowered.compile(options)
        program = Program(executable, tracing + time.perf_counter() - began, bool(call))
        if name:
            _store(name, program)
        return program

    return Pending(lowered.out_info, finish)
