"""What every gpx program does around its work: messages, errors, Ctrl-C and its output's path."""

import contextlib
import functools
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from gpx.runtime import files

# These come from the user's input or machine. Any other error is a bug, and keeps its traceback.
_USER_ERRORS = (ValueError, OSError, MemoryError, ImportError)
_STDOUT = 1  # its file descriptor
_INTERRUPTED_STATUS = 128 + signal.SIGINT  # as shells report Ctrl-C


def print_message(text: object) -> None:
    """Prints a message to standard error, so that standard output holds only results."""
    print(text, file=sys.stderr, flush=True)


def run_with_error_messages(name: str, work: Callable[[], int | None]) -> int:
    """Runs `work` as the program called `name`, and returns its exit status.

    A warning, or a mistake in the input, is printed as one line without a traceback. Ctrl-C ends
    the process at once.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale cannot print every name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = functools.partial(_show_once, set())  # type: ignore[assignment]
            return work() or 0
    except _USER_ERRORS as error:
        one_line = " ".join(str(error).split())
        print_message(f"{name}: {one_line or type(error).__name__}")
        return 1
    except KeyboardInterrupt:
        print_message(f"{name}: interrupted. Finished work is kept.")
        sys.stdout.flush()
        os._exit(_INTERRUPTED_STATUS)  # an ordinary exit would wait for the running computation


def output_path(out: str, *inputs: str) -> Path:
    """Returns the path of an output file, and creates its folder.

    Call it before the work, so that a bad path wastes no time.

    Raises:
        ValueError: If `out` is a folder, or is the same file as one of `inputs`.
    """
    path = files.expanded(out)
    if path.is_dir():
        raise ValueError(f"Cannot write to {path}, which is a folder. Name a file.")
    if path.exists() and any(_is_same_file(path, source) for source in inputs):
        raise ValueError(f"Writing to {path} would overwrite an input. Choose another name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def is_standard_output(path: Path) -> bool:
    """Returns whether what is written to `path` goes to standard output, as with /dev/stdout."""
    with contextlib.suppress(OSError):  # there is no such file yet, or standard output is closed
        status = path.stat()
        # Windows gives every pipe and device the number 0.
        return status.st_ino != 0 and os.path.samestat(status, os.fstat(_STDOUT))
    return False


def _show_once(shown: set[str], message: Warning | str, *_: object) -> None:
    """Prints a warning unless it is among those `shown`, as each chunk of a file may repeat it."""
    if str(message) not in shown:
        shown.add(str(message))
        print_message(f"warning: {message}")


def _is_same_file(path: Path, source: str) -> bool:
    """Returns whether `source`, which may be written FILE:SHEET, is the file at `path`."""
    before_colon, _, _ = source.rpartition(":")
    candidates = [files.expanded(source), files.expanded(before_colon)]
    return any(candidate.is_file() and path.samefile(candidate) for candidate in candidates)
