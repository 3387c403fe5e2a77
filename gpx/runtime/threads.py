"""A pool of threads that still does its work once Python's main thread has ended."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


class Pool(ThreadPoolExecutor):
    """A `ThreadPoolExecutor` that runs a job on the caller's thread if Python allows no other.

    Python closes every executor when the main thread ends. But other threads, such as a server's,
    may go on for long after that, and `atexit` handlers run later still.
    """

    def submit(
        self, function: Callable[..., Result], /, *arguments: Any, **keywords: Any
    ) -> Future[Result]:
        """Starts the call, or else makes it now."""
        try:
            return super().submit(function, *arguments, **keywords)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):  # Python has no public way to ask.
                raise
        done: Future[Result] = Future()
        done.set_result(function(*arguments, **keywords))
        return done
