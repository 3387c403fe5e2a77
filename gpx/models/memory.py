"""Refusing a job that cannot fit in memory before it starts."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import psutil

from gpx import methods
from gpx.methods import Method, Settings

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The job is refused for its size: both a lack of memory and a setting to change."""


def available_bytes() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file()]
    return min(
        [psutil.virtual_memory().available, *(int(text) for text in limits if text.isdigit())]
    )


def require_room(method: Method, settings: Settings, n: int, dtype: str) -> None:
    def needed(method: Method, settings: Settings) -> float:
        return method.memory(n, settings) * np.dtype(dtype).itemsize

    available = available_bytes()
    if needed(method, settings) <= available:
        return
    smaller = dataclasses.replace(settings, m=min(2048, n), selection="random")
    while smaller.m > 1 and needed(methods.hybrid, smaller) > available / 2:
        smaller = dataclasses.replace(smaller, m=smaller.m // 2)
    raise TooLargeError(
        f"Method {method.name} with m = {settings.m:,} on {n:,} rows needs about "
        f"{needed(method, settings) / 1e9:,.1f} GB of memory, but {available / 1e9:.1f} GB is "
        f"available. Method hybrid with m = {smaller.m} would fit."
    )
