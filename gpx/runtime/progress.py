"""A line that shows long work going on, in terminals and notebooks but not in pipes or logs."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.25


class _Task(threading.local):
    notes: list[str] | None = None  # one item, which the drawing thread reads


_task = _Task()


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def note(text: str) -> None:
    """Says what is being done now."""
    if _task.notes is not None:
        _task.notes[0] = text


def _draw(title: str, notes: list[str], done: threading.Event) -> None:
    began, width, stream = time.monotonic(), 0, sys.stderr
    done.wait(DELAY_SECONDS)
    while not done.is_set():
        line = f"{title}, {time.monotonic() - began:.0f} s: {notes[0]}"[:79]
        width = max(width, len(line))
        print(f"\r{line:<{width}}", end="", file=stream, flush=True)
        done.wait(_REFRESH_SECONDS)
    if width:
        print(f"\r{'':<{width}}\r", end="", file=stream, flush=True)


@contextlib.contextmanager
def showing(title: str, shown: bool = True) -> Iterator[None]:
    """The outermost task alone is drawn, so `shown=False` silences all within it."""
    if _task.notes is not None or not _is_watched():
        yield
        return
    _task.notes, done = ["starting"], threading.Event()
    drawer = threading.Thread(target=_draw, args=(title, _task.notes, done), daemon=True)
    if shown:
        drawer.start()
    try:
        yield
    finally:
        _task.notes = None
        done.set()
        if shown:
            drawer.join()
