"""The limits that Linux's control groups put on a container or a batch job.

A process is in one group for each resource, and is bound by that group and by all its ancestors.
Slurm, for one, puts a job's limits on an ancestor. Versions 1 and 2 keep the same figures in files
of different names. Where a file is absent, as on other systems, there is no limit.
"""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MEMBERSHIP = Path("/proc/self/cgroup")
ROOT = Path("/sys/fs/cgroup")


class _MemoryNames(NamedTuple):
    """What one version calls a group's figures of memory, each of which is in bytes.

    Attributes:
        limit: The file of the most that the group may hold.
        usage: The file of what it holds now, with its descendants.
        reclaimable: The lines of memory.stat for the caches that the kernel drops on demand.
            These leave out shared memory and tmpfs, which it cannot drop.
    """

    limit: str
    usage: str
    reclaimable: tuple[str, ...]


_MEMORY_NAMES = {
    1: _MemoryNames(
        limit="memory.limit_in_bytes",
        usage="memory.usage_in_bytes",
        reclaimable=("total_active_file", "total_inactive_file"),
    ),
    2: _MemoryNames(
        limit="memory.max",
        usage="memory.current",
        reclaimable=("active_file", "inactive_file", "slab_reclaimable"),
    ),
}


@functools.cache  # Every prediction asks for the number of cores.
def cpu_quotas(membership: Path, root: Path) -> tuple[float, ...]:
    """Returns the cores' worth of time that each group with a quota allows: quota / period.

    Args:
        membership: The file that lists this process's groups.
        root: The folder where the groups are mounted.
    """
    quotas = []
    for version, group in _groups("cpu", membership, root):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with contextlib.suppress(ValueError):  # The files are absent, or the quota is "max".
            quota, period = (int(word) for name in names for word in _words(group / name))
            if quota > 0:  # Version 1 writes -1 for none.
                quotas.append(quota / period)
    return tuple(quotas)


def free_bytes(membership: Path, root: Path) -> Iterator[int]:
    """Yields the memory left in each group with a limit: limit - (usage - reclaimable).

    The usage includes the page cache, which fills all the room as files are read.

    Args:
        membership: The file that lists this process's groups.
        root: The folder where the groups are mounted.
    """
    for version, group in _groups("memory", membership, root):
        names = _MEMORY_NAMES[version]
        limit = _number(group / names.limit)
        if limit is None:
            continue
        usage = _number(group / names.usage) or 0
        words = _words(group / "memory.stat")
        statistics = dict(zip(words[::2], words[1::2], strict=False))
        reclaimable = sum(int(statistics.get(name, 0)) for name in names.reclaimable)
        in_use = max(usage - reclaimable, 0)
        yield max(limit - in_use, 0)


def _groups(controller: str, membership: Path, root: Path) -> Iterator[tuple[int, Path]]:
    """Yields the version and the folder of each group that may limit a resource for this process.

    Each line of `membership` reads `id:controllers:group`. Version 2 lists no controllers.
    """
    top_groups = ["0::/", f"0:{controller}:/"]  # In a container, these hold its own limits.
    for line in top_groups + _text(membership).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            version = 2
            mount = root
        elif controller in controllers.split(","):
            version = 1
            mount = root / controller
        else:
            continue
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            yield version, mount / folder


def _text(path: Path) -> str:
    """Returns a file's text, which is empty if the file cannot be read."""
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _number(path: Path) -> int | None:
    """Returns the number that a file holds, or None if the file is absent or says "max"."""
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None
