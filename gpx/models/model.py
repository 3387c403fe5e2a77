"""A fitted model."""

import dataclasses
from typing import Any

import jax

from gpx.core.types import Params
from gpx.methods import Method, Settings, resolve
from gpx.methods.calibration import Calibration
from gpx.models import summary
from gpx.models.scaling import Scaling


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
    _devices: Any = None  # the mesh that the posterior is spread over
    _file_columns: tuple[int, tuple[int, ...]] | None = None  # a training file's width and inputs

    def __reduce__(self) -> tuple:
        from gpx.models import storage  # it builds on this module

        return storage.unpickled, storage.pickled(self)

    def __repr__(self) -> str:
        return summary.text(self)


def restored(fields: dict[str, Any]) -> Model:
    """A model from fields in host memory, with its posterior back on the device.

    Pickles from before model format 2 call this by name.
    """
    with jax.enable_x64(fields["dtype"] == "float64"):
        on_host = getattr(resolve(fields["method"]).test, "on_host", False)
        posterior = fields["_posterior"] if on_host else jax.device_put(fields["_posterior"])
    return dataclasses.replace(
        Model(**fields), method=resolve(fields["method"]), _posterior=posterior
    )
