"""Pausing Python's garbage collector around work that makes many objects and little garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """A full collection looks at every object of every library, which takes a tenth of a second."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What an import makes will last, so it goes straight to the oldest generation."""
    with paused():
        yield
        if not gc.get_freeze_count():  # else the user has frozen objects, which must stay so
            gc.freeze()
            gc.unfreeze()
