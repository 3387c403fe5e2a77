"""Spreading arrays over a one-axis mesh of devices, which may span several hosts.

Inside `using(mesh)`, `staging.run` keeps every large array split by rows between calls, and
`blocks` splits every sum over rows. Outside it, everything here does nothing.
"""

import contextlib
import dataclasses
import functools
import json
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

AXIS = "gpx_rows"
_FEWEST_TO_SPREAD = 4096  # smaller arrays are copied to every device


def mesh_of(devices: Any, splits_cpu: bool = False) -> Mesh:
    """The mesh for "all", a count or a list of devices. None is JAX's default device.

    "auto" is all of a CPU's devices for work that gains by it, and otherwise one device.
    """
    available = jax.devices()
    if isinstance(devices, str) and devices == "auto":
        devices = "all" if splits_cpu and available[0].platform == "cpu" else None
    if devices is None or (devices == 1 and jax.process_count() == 1):
        return _mesh([_default_device()])
    if isinstance(devices, str) and devices == "all":
        devices = available
    elif isinstance(devices, numbers.Integral) and 1 <= int(devices) <= len(available):
        devices = available[: int(devices)]
    if (
        not isinstance(devices, list | tuple)
        or not devices
        or not set(devices) <= set(available)
        or len(set(devices)) < len(devices)
    ):
        raise ValueError(
            f'devices must be "all", "auto", a count from 1 to {len(available)}, or items of '
            f"jax.devices(), but is {devices!r}. JAX_NUM_CPU_DEVICES splits a CPU into several."
        )
    if len({device.process_index for device in devices}) < jax.process_count():
        raise ValueError('Every process must have a device in the list. Use devices="all".')
    return _mesh(devices)


def _mesh(devices: Any) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def first_of(mesh: Mesh) -> Mesh:
    """This process's first device, for work that does not spread."""
    return _mesh(mesh.local_devices[:1])


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@contextlib.contextmanager
def using(mesh: Mesh) -> Iterator[None]:
    with jax.default_device(mesh.local_devices[0]), jax.set_mesh(mesh if mesh.size > 1 else None):
        yield


def to_split_over() -> int:
    """The devices that a sum may be split over: one, if it is already inside a device's share."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[AXIS] if AXIS in mesh.auto_axes else 1


def into_share(tree: Any) -> Any:
    """In a device's share, JAX refuses to index arrays from outside until they are copied."""
    inside = AXIS in jax.sharding.get_abstract_mesh().manual_axes
    return jax.tree.map(jnp.copy, tree) if inside else tree


def active() -> Mesh | None:
    return jax.sharding.get_mesh() if to_split_over() > 1 else None


def in_use() -> list[Any]:
    """The devices that a program would run on now."""
    return list(mesh.devices.flat) if (mesh := active()) else [_default_device()]


@contextlib.contextmanager
def on_host_alone() -> Iterator[None]:
    """Leaves the mesh, and computes in this host's own memory if JAX has a CPU backend."""
    with contextlib.ExitStack() as stack:
        if active():
            stack.enter_context(jax.set_mesh(None))
            with contextlib.suppress(RuntimeError):  # as with JAX_PLATFORMS=cuda
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spread:
    """An array split by rows. JAX wants equal shares, so the last row is repeated to fill them."""

    padded: jax.Array
    rows: int = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        return self.rows

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, *self.padded.shape[1:])

    @property
    def dtype(self) -> Any:
        return self.padded.dtype


def _map(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Spread))


def _padded_rows(rows: int, mesh: Mesh) -> np.ndarray:
    return np.minimum(np.arange(rows + -rows % mesh.size), rows - 1)


def spread(tree: Any) -> Any:
    """Places host arrays on the mesh. A process sends only its own devices' rows."""
    if not (mesh := active()):
        return tree

    def place(leaf: Any) -> Any:
        if isinstance(leaf, Spread) or (
            isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) == mesh.size
        ):
            return leaf
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        array = np.asarray(leaf)
        if array.size < _FEWEST_TO_SPREAD:
            return jax.make_array_from_callback(
                array.shape, NamedSharding(mesh, PartitionSpec()), lambda _: array
            )
        rows, sharding = _padded_rows(len(array), mesh), NamedSharding(mesh, PartitionSpec(AXIS))
        padded = jax.make_array_from_callback(
            (len(rows), *array.shape[1:]), sharding, lambda index: array[rows[(index or ())[:1]]]
        )
        return Spread(padded, len(array))

    return _map(place, tree)


def on_shares(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, taking and giving its large arrays as `Spread`."""
    if not (mesh := active()):
        return function

    def wrap(leaf: Any) -> Any:
        if jnp.size(leaf) < _FEWEST_TO_SPREAD:
            return jax.lax.with_sharding_constraint(leaf, PartitionSpec())
        padded = pad_rows(leaf, len(_padded_rows(len(leaf), mesh)))
        return Spread(jax.lax.with_sharding_constraint(padded, PartitionSpec(AXIS)), len(leaf))

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        plain = _map(
            lambda leaf: leaf.padded[: leaf.rows] if isinstance(leaf, Spread) else leaf, arguments
        )
        return jax.tree.map(wrap, function(*plain))

    return wrapped


def pad_rows(array: jax.Array, length: int) -> jax.Array:
    """Repeats the last row, so that padding is as harmless to a kernel as real data."""
    extra = length - len(array)
    if not extra:
        return array
    padded = jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1))
    return jnp.where(
        jnp.expand_dims(jnp.arange(length) < len(array), range(1, array.ndim)), padded, array[-1]
    )


def fetch(tree: Any) -> Any:
    """Whole NumPy arrays on every host."""

    def whole(leaf: Any) -> Any:
        if not isinstance(leaf, Spread):
            return jax.device_get(leaf)
        if leaf.padded.is_fully_addressable:
            return np.asarray(leaf.padded)[: leaf.rows]
        with jax.set_mesh(None), jax.enable_x64(leaf.dtype.itemsize == 8):
            return multihost_utils.process_allgather(leaf.padded, tiled=True)[: leaf.rows]

    return _map(whole, tree)


def any_nan(tree: Any) -> bool:
    """Whether any array that this host holds has a NaN, without gathering it."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | np.ndarray)]
    shares = (
        getattr(share, "data", share) if isinstance(array, jax.Array) else array
        for array in arrays
        for share in getattr(array, "addressable_shards", [array])
    )

    def has_nan(share: Any) -> bool:
        # In host memory NumPy needs no copy and no compiling; elsewhere only one flag travels.
        if isinstance(share, np.ndarray) or share.device.platform == "cpu":
            return bool(np.isnan(np.asarray(share)).any())
        with jax.set_mesh(None):
            return bool(jnp.isnan(share).any())

    return any(map(has_nan, shares))


def from_first_process(value: Any) -> Any:
    """The first process's JSON value, on every process."""
    if jax.process_count() == 1:
        return value
    own = np.frombuffer(json.dumps(value).encode(), np.uint8)
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(own))))
    shared = multihost_utils.broadcast_one_to_all(np.resize(own, length))
    return json.loads(np.asarray(shared, np.uint8).tobytes())
