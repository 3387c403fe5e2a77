"""What a fitted model holds. `Model` adds printing and pickling, which build on this."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, UInt32

from gpx.inference.selection import sites
from gpx.methods import Method, Settings
from gpx.methods.calibration import Calibration
from gpx.runtime import devices
from gpx.tables.encoding import Columns
from gpx.transforms.scaling import Scaling
from gpx.types import Params


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fields:
    method: Method
    settings: Settings
    params: Params  # in the user's units
    feature_names: tuple[str, ...] | None
    target_name: str | None
    n_train: int
    dtype: str
    evaluations: int
    stop_reason: str
    jitter: float
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    _posterior: Any
    _scaling: Scaling
    _calibration: Calibration
    _devices: Any = None  # the mesh, perhaps of one device, that the posterior is on
    _file_columns: tuple[int, tuple[int, ...]] | None = None  # a training file's width and inputs
    _columns: Columns = ()
    _seen: UInt32[np.ndarray, " n"] | None = None  # hashes of the training rows
    _targets: tuple[Self, ...] = ()  # one for each, if there are several
    optimiser: str | None = None

    @property
    def target_names(self) -> tuple[str | None, ...]:
        return tuple(part.target_name for part in self._targets or [self])

    @contextlib.contextmanager
    def _running(self, on_one_device: bool = False) -> Iterator[None]:
        """JAX's settings for work on the posterior."""
        mesh = devices.first_of(self._devices) if on_one_device else self._devices
        with jax.enable_x64(self.dtype == "float64"), devices.using(mesh):
            yield


def row_hashes(x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> UInt32[np.ndarray, " n"]:
    """In single precision, so that a row is still known after a trip through a text file."""
    with np.errstate(over="ignore"):
        return sites.hashes(np.c_[x, y].astype(np.float32)).astype(np.uint32)
