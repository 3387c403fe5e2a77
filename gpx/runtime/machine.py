"""What the host allows this process: its cores, its memory, and whether it can use JAX at all.

`import gpx` imports this module, so it must be quick to import, and does not import JAX.
"""

import math
import os
import sys
from pathlib import Path

from gpx.runtime import cgroups

# A need for less than this is granted without asking, because asking is slow.
_NEGLIGIBLE_BYTES = 1e8
_GIGABYTE = 1e9


def usable_cores(proc: Path = cgroups.MEMBERSHIP, root: Path = cgroups.ROOT) -> int:
    """Returns the number of cores that this process may run on, within any container's CPU quota.

    Args:
        proc: The file that lists this process's Linux control groups.
        root: The folder where the control groups are mounted.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min([cores, *cgroups.cpu_quotas(proc, root)]))


def available_bytes(proc: Path = cgroups.MEMBERSHIP, root: Path = cgroups.ROOT) -> int:
    """Returns the host's free memory, or what a container or batch job has left if that is less.

    Args:
        proc: The file that lists this process's Linux control groups.
        root: The folder where the control groups are mounted.
    """
    import psutil  # It is slow to import.

    return min([psutil.virtual_memory().available, *cgroups.free_bytes(proc, root)])


class TooLargeError(MemoryError, ValueError):
    """A job is refused for its size, which is both a lack of memory and a setting to change."""


def require_bytes(needed: float, what: str, cure: str) -> None:
    """Refuses work that would not fit in memory, before the system kills the process for it.

    Args:
        needed: The bytes that the work needs.
        what: The work, as the subject of the message's first sentence.
        cure: A sentence that tells the user what to do instead.

    Raises:
        TooLargeError: If that much memory is not available.
    """
    if needed <= _NEGLIGIBLE_BYTES:
        return
    available = available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{what} would need about {needed / _GIGABYTE:,.1f} GB of memory, but "
            f"{available / _GIGABYTE:.1f} GB is available. {cure}"
        )


_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask if it started.
    _forked_from_jax = bool(getattr(bridge, "_backends", None))


def watch_for_forks() -> None:
    """Arranges for each forked child to note whether JAX had started in its parent."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    """Returns whether this process was forked after JAX had started, and so cannot use JAX."""
    return _forked_from_jax


def refuse_if_forked() -> None:
    """Raises a RuntimeError that gives the cure, in a process where JAX would hang."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would wait here for ever on "
            "threads that were left behind. Start workers with "
            'multiprocessing.get_context("spawn").'
        )
