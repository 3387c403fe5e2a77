"""The interface through which the rest of gpx compiles, runs and times its functions.

gpx judges methods by error against compute time, so it must tell computing from compiling, which
for small data takes the longer. `run(function, *arguments)` therefore stands where other JAX code
has `jax.jit(function)(*arguments)`. It gives the same answer, but compiles ahead of time with the
clock stopped, keeps the compiled program in memory and on disk, and waits for the result.

Running a function:
    run: Compiles it if need be, calls it on the devices in use, and waits.
    timed: As `run`, and also returns the seconds taken.
    dispatch: As `run`, on one device and without waiting.
    compiled: Returns the executable, for a caller that will call it many times.
    compile_together: Compiles several functions side by side, before they are needed.
    jit, jit_with: `jax.jit` for functions that may be handed a user's kernel.
    random_key: A random key that takes no compiling to make.

Saying how to compile it:
    Static, with_static_argument: Pass a constant, as `static_argnums` does for `jax.jit`.
    on_host: Do not compile it, for it is ordinary Python.
    fast_compile: Prefer a short compilation to a fast program.
    single_threaded: Use one core, for every core will run a call of its own.

Measuring:
    now, compile_seconds, is_compiling: The clock that leaves out compilation.
    warming_up: Counts a program's first, slower run as compilation.
    recording_programs, cold_compile_seconds: Which programs ran, and what they cost to compile.
    recording_runs: When each program began and ended.

Dropping compiled programs from memory:
    forget_programs: All of them.
    forget_users_programs: Those that hold a user's code, which may have changed since.

Compiler options and programs on disk rest on parts of JAX that change between releases, and only
ever save time. If either fails, the function is compiled by plain `jax.jit` instead. Setting the
environment variable GPX_PLAIN_JIT=1 does that for every function. `programs.py` has the details.

The modules `blocks`, `cache`, `devices`, `files`, `garbage`, `machine`, `progress`, `routes`,
`target`, `tuning` and `workers` are separate tools, which callers import by name. The others
implement the names above.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpx.runtime.clock import compile_seconds, is_compiling, now
    from gpx.runtime.compiler import fast_compile, single_threaded
    from gpx.runtime.ownership import jit, jit_with
    from gpx.runtime.profiling import cold_compile_seconds, recording_programs, recording_runs
    from gpx.runtime.staging import (
        Static,
        compile_together,
        compiled,
        dispatch,
        forget_programs,
        forget_users_programs,
        on_host,
        random_key,
        run,
        timed,
        warming_up,
        with_static_argument,
    )

# The module that defines each name.
_HOMES = {
    "Static": "staging",
    "cold_compile_seconds": "profiling",
    "compile_seconds": "clock",
    "compile_together": "staging",
    "compiled": "staging",
    "dispatch": "staging",
    "fast_compile": "compiler",
    "forget_programs": "staging",
    "forget_users_programs": "staging",
    "is_compiling": "clock",
    "jit": "ownership",
    "jit_with": "ownership",
    "now": "clock",
    "on_host": "staging",
    "random_key": "staging",
    "recording_programs": "profiling",
    "recording_runs": "profiling",
    "run": "staging",
    "single_threaded": "compiler",
    "timed": "staging",
    "warming_up": "staging",
    "with_static_argument": "staging",
}

__all__ = [
    "Static",
    "cold_compile_seconds",
    "compile_seconds",
    "compile_together",
    "compiled",
    "dispatch",
    "fast_compile",
    "forget_programs",
    "forget_users_programs",
    "is_compiling",
    "jit",
    "jit_with",
    "now",
    "on_host",
    "random_key",
    "recording_programs",
    "recording_runs",
    "run",
    "single_threaded",
    "timed",
    "warming_up",
    "with_static_argument",
]


def __getattr__(name: str) -> Any:
    """Imports each name on first use, so that `import gpx` does not import JAX."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gpx.runtime' has no attribute {name!r}")
    home = importlib.import_module(f"gpx.runtime.{_HOMES[name]}")
    globals()[name] = getattr(home, name)
    return globals()[name]
