"""Choosing devices, and sharding arrays by rows over them.

gpx's mesh has a single axis, and may span several hosts. Inside `using(mesh)`, `runtime.run` keeps
every large array sharded between calls, as a `Spread`, and `blocks.py` splits its sums over rows.
With one device, which is the usual case, arrays and functions pass through here unchanged.
"""

import contextlib
import dataclasses
import functools
import json
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree, Shaped

from gpx.runtime import machine, tuning

T = TypeVar("T")
DeviceChoice: TypeAlias = str | int | Sequence[jax.Device] | None

AXIS = "gpx_rows"
# An array with fewer elements, such as the hyperparameters, is copied whole to every device.
_MIN_SIZE_TO_SHARD = 4096


def mesh_of(devices: DeviceChoice, splits_cpu: bool = False) -> Mesh:
    """Returns the mesh for the `devices` argument of a public function.

    Args:
        devices: "all", "auto", a count, a list from `jax.devices()`, or None for JAX's default.
        splits_cpu: Whether the work gains from a CPU that is split into several devices. If so,
            "auto" means all of a CPU's devices. In every other case it means the default device.

    Raises:
        ValueError: If there are no such devices, or if they would leave a process with none.
        RuntimeError: If this process was forked after JAX had started, and so can use no device.
    """
    machine.refuse_if_forked()
    available = jax.devices()
    if isinstance(devices, str) and devices == "auto":
        devices = "all" if splits_cpu and available[0].platform == "cpu" else None
    if devices is None or (devices == 1 and jax.process_count() == 1):
        return _mesh([_default_device()])
    if isinstance(devices, str) and devices == "all":
        devices = available
    elif isinstance(devices, numbers.Integral) and 1 <= int(devices) <= len(available):
        devices = available[: int(devices)]
    if not isinstance(devices, list | tuple) or not _is_selection(devices, available):
        raise ValueError(
            f'devices must be "all", "auto", a count from 1 to {len(available)}, or items of '
            f"jax.devices(), but is {devices!r}. JAX_NUM_CPU_DEVICES splits a CPU into several."
        )
    if len({device.process_index for device in devices}) < jax.process_count():
        raise ValueError('Every process must have a device in the list. Use devices="all".')
    return _mesh(devices)


def _is_selection(chosen: Sequence[jax.Device], available: Sequence[jax.Device]) -> bool:
    """Returns whether `chosen` is one or more of the available devices, with none repeated."""
    distinct = set(chosen)
    return 0 < len(distinct) == len(chosen) and distinct <= set(available)


def _mesh(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def first_of(mesh: Mesh) -> Mesh:
    """Returns a mesh of this process's first device in `mesh`, for work that is not sharded."""
    return _mesh(mesh.local_devices[:1])


def _default_device() -> jax.Device:
    # The setting holds a device, the name of a platform, or None.
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@contextlib.contextmanager
def using(mesh: Mesh) -> Iterator[None]:
    """Runs the block's programs on the devices of `mesh`."""
    with jax.default_device(mesh.local_devices[0]), jax.set_mesh(mesh if mesh.size > 1 else None):
        yield


@contextlib.contextmanager
def on_host_alone() -> Iterator[None]:
    """Leaves a mesh of several devices, and computes in this host's own memory if JAX can."""
    with contextlib.ExitStack() as stack:
        if active():
            stack.enter_context(jax.set_mesh(None))
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS=cuda leaves no CPU backend.
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        yield


def count_to_split_over() -> int:
    """Returns how many devices a sum can be split over, which inside `jax.shard_map` is one."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[AXIS] if AXIS in mesh.auto_axes else 1


def active() -> Mesh | None:
    """Returns the mesh in use if it has several devices, and otherwise None."""
    return jax.sharding.get_mesh() if count_to_split_over() > 1 else None


def in_use() -> list[jax.Device]:
    """Returns the devices that a program would run on now."""
    mesh = active()
    return [_default_device()] if mesh is None else list(mesh.devices.flat)


def spans_processes() -> bool:
    """Returns whether programs now run on the devices of several processes."""
    return jax.process_count() > 1 and active() is not None


def copy_into_shard(tree: T) -> T:
    """Returns arrays that a function inside `jax.shard_map` has closed over, made fit to index.

    JAX refuses to index them there until they are copied. Elsewhere this does nothing.
    """
    is_in_shard_map = AXIS in jax.sharding.get_abstract_mesh().manual_axes
    return jax.tree.map(jnp.copy, tree) if is_in_shard_map else tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spread:
    """An array that is sharded by rows, whether or not the devices divide its length.

    Attributes:
        padded: The array, with its last row repeated until the shards are equal, as JAX requires.
        rows: The number of rows without that padding.
    """

    padded: Shaped[Array, "padded_rows ..."]
    rows: int = dataclasses.field(metadata={"static": True})

    def __len__(self) -> int:
        """Returns the number of rows without the padding."""
        return self.rows

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without the padding."""
        return (self.rows, *self.padded.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        """The type of the elements."""
        return self.padded.dtype


def _map_arrays(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """As `jax.tree.map`, with each `Spread` as one leaf."""
    return jax.tree.map(function, tree, is_leaf=lambda node: isinstance(node, Spread))


def pad_rows(array: Shaped[Array, "n ..."], length: int) -> Shaped[Array, "length ..."]:
    """Repeats the last row up to `length`. A copy of real data is safe to give to any kernel."""
    extra = length - len(array)
    if not extra:
        return array
    with_zeros = jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1))
    is_original = jnp.expand_dims(jnp.arange(length) < len(array), range(1, array.ndim))
    return jnp.where(is_original, with_zeros, array[-1])


def spread(tree: PyTree) -> PyTree:
    """Places arrays on the active mesh: large ones as a `Spread`, and small ones on every device.

    Each process sends only the rows that its own devices hold.
    """
    mesh = active()
    if mesh is None:
        return tree
    return _map_arrays(lambda leaf: leaf if _is_placed(leaf, mesh) else _place(leaf, mesh), tree)


def _is_placed(leaf: object, mesh: Mesh) -> bool:
    """Returns whether a leaf is on the mesh already, or is a random key, which JAX moves itself."""
    if not isinstance(leaf, jax.Array):
        return isinstance(leaf, Spread)
    is_on_mesh = len(leaf.sharding.device_set) == mesh.size
    return is_on_mesh or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _place(leaf: jax.typing.ArrayLike, mesh: Mesh) -> Array | Spread:
    """Sends one array from the host to the mesh."""
    array = np.asarray(leaf)
    if array.size < _MIN_SIZE_TO_SHARD:
        replicated = NamedSharding(mesh, PartitionSpec())
        return jax.make_array_from_callback(array.shape, replicated, lambda _: array)

    length = tuning.round_up(len(array), mesh.size)
    source_rows = np.minimum(np.arange(length), len(array) - 1)

    def shard(index: tuple[slice, ...] | None) -> np.ndarray:
        row_slice = index[0] if index else slice(None)
        return array[source_rows[row_slice]]

    by_rows = NamedSharding(mesh, PartitionSpec(AXIS))
    padded = jax.make_array_from_callback((length, *array.shape[1:]), by_rows, shard)
    return Spread(padded, len(array))


def with_spread_arrays(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Adapts a function of plain arrays to take and return its large arrays as `Spread`."""
    mesh = active()
    if mesh is None:
        return function

    def unwrap(leaf: Array | Spread) -> Array:
        return leaf.padded[: leaf.rows] if isinstance(leaf, Spread) else leaf

    def wrap(leaf: Array) -> Array | Spread:
        if jnp.size(leaf) < _MIN_SIZE_TO_SHARD:
            return jax.lax.with_sharding_constraint(leaf, PartitionSpec())
        padded = pad_rows(leaf, tuning.round_up(len(leaf), mesh.size))
        return Spread(jax.lax.with_sharding_constraint(padded, PartitionSpec(AXIS)), len(leaf))

    @functools.wraps(function)
    def adapted(*arguments: PyTree) -> PyTree:
        return jax.tree.map(wrap, function(*_map_arrays(unwrap, arguments)))

    return adapted


def fetch(tree: PyTree) -> PyTree:
    """Returns the tree with each array whole, as a NumPy array. Every process must call it."""

    def whole(leaf: Array | Spread) -> np.ndarray:
        if not isinstance(leaf, Spread):
            return jax.device_get(leaf)
        if leaf.padded.is_fully_addressable:
            return np.asarray(leaf.padded)[: leaf.rows]
        is_64_bit = leaf.dtype.itemsize == 8
        with jax.set_mesh(None), jax.enable_x64(is_64_bit):
            return multihost_utils.process_allgather(leaf.padded, tiled=True)[: leaf.rows]

    return _map_arrays(whole, tree)


def any_nan(tree: PyTree) -> bool:
    """Returns whether there is a NaN in the shards that this host holds, without gathering them."""
    return any(map(_has_nan, _local_shards(tree)))


def _local_shards(tree: PyTree) -> Iterator[Array | np.ndarray]:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            yield leaf
        elif isinstance(leaf, jax.Array):
            yield from (shard.data for shard in leaf.addressable_shards)


def _has_nan(shard: Array | np.ndarray) -> bool:
    # In host memory NumPy needs no copy and no compiling. Elsewhere only one flag has to travel.
    if isinstance(shard, np.ndarray) or all(each.platform == "cpu" for each in shard.devices()):
        return bool(np.isnan(np.asarray(shard)).any())
    with jax.set_mesh(None):
        return bool(jnp.isnan(shard).any())


def from_first_process(value: Any) -> Any:
    """Returns the first process's `value`, which must be JSON, on every process."""
    if jax.process_count() == 1:
        return value
    own_bytes = np.frombuffer(json.dumps(value).encode(), np.uint8)
    # A broadcast needs the same shape on every process, so the length goes first.
    length = int(multihost_utils.broadcast_one_to_all(np.int32(len(own_bytes))))
    first_bytes = multihost_utils.broadcast_one_to_all(np.resize(own_bytes, length))
    return json.loads(np.asarray(first_bytes, np.uint8).tobytes())
