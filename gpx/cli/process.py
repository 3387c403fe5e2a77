"""What every gpx program does around its work: the compilation cache, errors and Ctrl-C."""

import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax

from gpx.data import sources


def use_compilation_cache() -> None:
    """Keeps compiled programs between commands, unless JAX has been given its own folder."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    folder = sources.cache_folder() / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # the cache only saves time
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def say(text: object) -> None:
    print(text, file=sys.stderr, flush=True)


def guarded(name: str, work: Callable[[], int | None]) -> int:
    """The exit status of `work`. A mistake in the input ends it with one line, not a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            return work() or 0
    except (ValueError, OSError, MemoryError, ImportError) as error:
        say(f"{name}: {' '.join(str(error).split()) or type(error).__name__}")
        return 1
    except KeyboardInterrupt:
        say(f"{name}: interrupted. Finished work is kept.")
        sys.stdout.flush()
        os._exit(130)  # an ordinary exit would wait for the running computation


def output_path(out: str, *inputs: str) -> Path:
    """Checks before the work, not after it, that the result can be written and harms no input."""
    path = Path(out).expanduser()
    if path.is_dir():
        raise ValueError(f"--out must name a file, but {path} is a folder.")
    read = [Path(name).expanduser() for each in inputs for name in (each, each.rpartition(":")[0])]
    if path.exists() and any(source.is_file() and path.samefile(source) for source in read):
        raise ValueError(f"--out={path} would overwrite an input. Choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
