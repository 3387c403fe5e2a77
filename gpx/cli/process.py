"""What every gpx program does around its work: errors and Ctrl-C."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path


def say(text: object) -> None:
    print(text, file=sys.stderr, flush=True)


def guarded(name: str, work: Callable[[], int | None]) -> int:
    """The exit status of `work`. A mistake in the input ends it with one line, not a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale cannot print every name
        sys.stdout.reconfigure(errors="backslashreplace")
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
