"""What the program that is being traced will run on: which kind of device, and how many cores.

JAX traces a function before it looks where the arguments lie, or for which platform the program is
wanted. When gpx compiles a function itself it knows the device, and says so with `known`. Under a
user's `jax.jit` or `jax.export` it does not, so `on_any_platform` traces large work both ways and
lets JAX keep one. Small work follows the mesh in use, or else the default device.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

from gpx.runtime import machine

T = TypeVar("T")

# Work on fewer rows takes less time than a second trace would, however it is divided.
_MIN_ROWS_TO_TRACE_TWICE = 2048


class _Target(NamedTuple):
    """What is known of where a program will run.

    Attributes:
        is_cpu: Whether on a CPU, and not on an accelerator.
        is_single_threaded: Whether it has one core, because the others run programs of their own.
    """

    is_cpu: bool
    is_single_threaded: bool


# JAX makes the value of such a context part of the key of every trace that it keeps.
_target = jax.make_user_context(default_value=None)


def known(is_cpu: bool, is_single_threaded: bool = False) -> contextlib.AbstractContextManager:
    """Returns a context in which functions are traced for this target."""
    return _target(_Target(is_cpu, is_single_threaded))


def pinned(function: Callable[..., T]) -> Callable[..., T]:
    """Returns `function`, tied to the present target whenever it is called.

    JAX traces a custom rule for derivatives or `vmap` late, when `known` may no longer apply.
    """
    present = _target.value

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        with _target(present):
            return function(*arguments)

    return call


def is_cpu() -> bool:
    """Returns whether the program will run on a CPU."""
    if _target.value is not None:
        return bool(_target.value.is_cpu)
    device = jax.sharding.get_abstract_mesh().abstract_device
    # The setting holds a device, the name of a platform, or None.
    device = device or jax.config.jax_default_device  # type: ignore[attr-defined]
    platform = getattr(device, "platform", device) or jax.default_backend()
    return platform == "cpu"


def is_single_threaded() -> bool:
    """Returns whether the program is one of several that run side by side, a core to each."""
    return _target.value is not None and bool(_target.value.is_single_threaded)


def cores() -> int:
    """Returns how many of a CPU's cores the program has. The devices of a mesh share them."""
    if is_single_threaded():
        return 1
    devices = max(jax.sharding.get_abstract_mesh().size, 1)
    return max(machine.usable_cores() // devices, 1)


def on_any_platform(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Returns `function(*arguments)`, traced to suit whichever platform it is lowered for."""
    most_rows = max(map(_rows, jax.tree.leaves(arguments)), default=0)
    if _target.value is not None or most_rows < _MIN_ROWS_TO_TRACE_TWICE:
        return function(*arguments)

    with known(is_cpu=True):
        on_cpu = pinned(function)
    with known(is_cpu=False):
        on_accelerator = pinned(function)
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=on_accelerator)


def _rows(array: jax.Array) -> int:
    """Returns the length of a vector, or the number of rows in a matrix or a stack of matrices."""
    return math.prod(array.shape[:-1] or array.shape)
