"""What the host offers this process."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_limit_files(proc: Path, root: Path) -> Iterator[Path]:
    """A limit may be set on any ancestor of this process's group, as Slurm does for a job."""
    lines = proc.read_text().splitlines() if proc.is_file() else []
    for _, controllers, group in (line.split(":", 2) for line in ["0::/", "0:memory:/", *lines]):
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            top, name = (
                (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            )
            yield from (top / folder / name for folder in (own, *own.parents))


def available_bytes(
    proc: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> int:
    import psutil  # slow to import

    limits = [psutil.virtual_memory().available]
    for path in _cgroup_limit_files(proc, root):
        with contextlib.suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


class TooLargeError(MemoryError, ValueError):
    """The job is refused for its size: both a lack of memory and a setting to change."""


def require_bytes(needed: float, what: str, cure: str) -> None:
    if needed > 1e8 and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, but {available / 1e9:.1f} "
            f"GB is available. {cure}"
        )


_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    _forked_from_jax = bool(getattr(bridge, "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    return _forked_from_jax


def refuse_if_forked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would wait here for ever on "
            "threads that were left behind. Start workers with "
            'multiprocessing.get_context("spawn").'
        )
