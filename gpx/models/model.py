"""A fitted model."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from gpx import machine
from gpx.core.types import Params
from gpx.methods import Method, Settings, resolve
from gpx.methods.calibration import Calibration
from gpx.models import encoding, summary
from gpx.models.encoding import Columns
from gpx.models.scaling import Scaling
from gpx.runtime import devices
from gpx.selection import sites


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model:
    """What `gpx.fit` returns. Print it for a summary; pass it to `gpx.predict` or `gpx.save`."""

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
    _targets: tuple["Model", ...] = ()  # one for each, if there are several

    @property
    def target_names(self) -> tuple[str | None, ...]:
        return tuple(part.target_name for part in self._targets or [self])

    def __reduce__(self) -> tuple:
        from gpx.models import storage  # it builds on this module

        return storage.unpickled, storage.pickled(self)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)


def require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(
            f"model must come from gpx.fit or gpx.load, but is a {type(model).__name__}."
        )
    return model


def row_hashes(x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> UInt32[np.ndarray, " n"]:
    """In single precision, so that a row is still known after a trip through a text file."""
    with np.errstate(over="ignore"):
        return sites.hashes(np.c_[x, y].astype(np.float32)).astype(np.uint32)


def restored(fields: dict[str, Any]) -> Model:
    """A model from fields in host memory, with its posterior back on the device.

    Pickles from before model format 2 call this by name.
    """
    model = dataclasses.replace(Model(**fields), method=resolve(fields["method"]))
    columns = model._columns or encoding.plain(len(model._scaling.x_mean), model.feature_names)
    model = dataclasses.replace(
        model, _columns=columns, _targets=tuple(restored(vars(part)) for part in model._targets)
    )
    # An error while unpickling would hang a pool of forked workers, so there it comes on use.
    if machine.is_forked():
        return model
    posterior = model._posterior
    if not getattr(model.method.test, "on_host", False):
        with jax.enable_x64(model.dtype == "float64"):
            posterior = jax.device_put(posterior)
    return dataclasses.replace(model, _posterior=posterior, _devices=devices.mesh_of(None))
