"""Refusing a fit or an update that cannot fit in memory before it starts."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from gpx import methods
from gpx.methods import Method, Settings
from gpx.model.state import ModelState, TrainingData
from gpx.runtime import machine
from gpx.runtime.machine import TooLargeError

_LARGEST_SUGGESTED_M = 2048  # the largest that a sweep of hybrid tries
_BYTES_OF_EXACT_UPDATE = 8  # for each float: the bound that `ExactPosterior.update` keeps to


def _available(mesh: Mesh) -> tuple[int, int]:
    """Returns the bytes of the job's smallest memory, and how many memories share its rows."""
    used = [device for device in jax.local_devices() if device in mesh.local_devices]
    statistics = [device.memory_stats() or {} for device in used or jax.local_devices()]
    limits = [each.get("bytes_limit", 0) for each in statistics]
    if all(limits):
        return min(limits), mesh.size
    # CPU devices report no limit, and those of one host share its memory.
    hosts = mesh.size // len(mesh.local_devices)
    return machine.available_bytes(), hosts


def require_room(method: Method, settings: Settings, n: int, dtype: str, mesh: Mesh) -> None:
    """Raises `TooLargeError` if the method's estimate of its memory on n rows exceeds what is free.

    The message suggests an m for hybrid, whose memory does not grow with n.
    """
    available, memories = _available(mesh)

    def needed(method: Method, settings: Settings) -> float:
        return method.memory(math.ceil(n / memories), settings) * np.dtype(dtype).itemsize

    if needed(method, settings) <= available:
        return
    smaller = dataclasses.replace(settings, m=min(_LARGEST_SUGGESTED_M, n), selection="random")
    while smaller.m > 1 and needed(methods.hybrid, smaller) > available / 2:
        smaller = dataclasses.replace(smaller, m=smaller.m // 2)
    where = " on each device" if memories > 1 else ""
    raise TooLargeError(
        f"Method {method.name} with m = {settings.m:,} on {n:,} rows needs about "
        f"{needed(method, settings) / 1e9:,.1f} GB of memory"
        f"{where}, but {available / 1e9:.1f} GB is "
        f"available. Method hybrid with m = {smaller.m} would fit."
    )


def require_room_to_update(model: ModelState, each: Sequence[TrainingData]) -> None:
    """Raises `TooLargeError` if the model, with each target's new rows, would not fit in memory.

    The estimate is the method's own for the old and the new rows together. It leaves out the
    selection of rows, which an update does not repeat.
    """
    method = model.method
    old = [part.n_train for part in model._parts]
    added = [int(np.sum(~np.isnan(new.y))) for new in each]
    if model._is_correlated:  # one posterior holds every target's measurements
        old = [sum(old)]
        added = [sum(added)]

    def updated_m(n_old: int, count: int) -> int:
        if not method.takes_m:
            return n_old + count
        return model.settings.m + count if method.update_grows_m else model.settings.m

    # Targets are updated in turn, so the peak comes with the largest.
    sizes = [(n + count, updated_m(n, count)) for n, count in zip(old, added, strict=True) if count]
    if not sizes:
        return
    *others, (n, m) = sorted(sizes)
    floats = method.memory(n, dataclasses.replace(model.settings, m=m, selection="random"))
    bytes_a_float = np.dtype(model.dtype).itemsize
    if method.update_grows_m:
        floats += sum(size**2 for _, size in others)  # the factors of the other targets
        bytes_a_float = _BYTES_OF_EXACT_UPDATE
    machine.require_bytes(
        floats * bytes_a_float,
        f"Updating method {method.name} to {n:,} rows",
        "Add fewer rows, or fit method hybrid, whose memory does not grow with their number.",
    )
