"""A fitted model, and how it describes itself."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from gpx import kernels
from gpx.core.types import Params
from gpx.methods import Method, Settings, is_built_in, resolve
from gpx.methods.calibration import Calibration
from gpx.models.scaling import Scaling
from gpx.runtime import devices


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
        # JAX would unpickle float64 arrays as float32, and phases may be closures.
        method = self.method.name if is_built_in(self.method) else self.method
        fields = vars(self) | {"_posterior": devices.fetch(self._posterior), "_devices": None}
        return restored, (fields | {"method": method},)

    def __repr__(self) -> str:
        settings, width = self.settings, len(self._scaling.x_mean)
        size = f", m = {settings.m}" if self.method.sizes else ""
        target = f" of {self.target_name}" if self.target_name else ""
        lines = [
            f"gpx model{target}: {self.method.name}{size}, kernel "
            f"{kernels.name_of(settings.kernel)}, "
            f"{self.n_train:,} rows, {width} columns, {self.dtype}"
        ]
        params = typical(self.params)
        if params is not self.params:
            lines.append(f"medians over {len(self.params.log_noise_std)} clusters:")
        lengthscales = np.exp(np.ravel(params.log_lengthscale))
        names = (
            [f"column {i}" for i in range(width)] if not self.feature_names else self.feature_names
        )
        if len(lengthscales) != width:
            names = (
                ["all columns"]
                if len(lengthscales) == 1
                else list(map(str, range(len(lengthscales))))
            )
        rows = [(f"lengthscale, {n}", value) for n, value in zip(names, lengthscales, strict=True)]
        rows += [
            ("signal std", math.exp(params.log_signal_std)),
            ("noise std", math.exp(params.log_noise_std)),
        ]
        longest = max(len(label) for label, _ in rows)
        lines += [f"  {label:<{longest}}  {value:.4g}" for label, value in rows]
        lines.append(
            f"learning: {self.stop_reason.replace('_', ' ')} after {self.evaluations} evaluations"
        )
        if self._calibration != Calibration():
            lines.append(
                "calibrated: latent variance x {:.3g}, noise variance x {:.3g}".format(
                    *self._calibration
                )
            )
        lines.append(
            "seconds: "
            + ", ".join(f"{k.removesuffix('_s')} {v:.3g}" for k, v in self.seconds.items())
        )
        if hasattr(self._posterior, "explain"):
            lines.append(self._posterior.explain())
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])


def typical(params: Params) -> Params:
    """The medians, where each cluster has its own hyperparameters."""
    separate = np.ndim(params.log_noise_std) > 0
    return jax.tree.map(lambda field: np.median(field, 0), params) if separate else params


def restored(fields: dict[str, Any]) -> Model:
    """A model from fields in host memory, with its posterior back on the device."""
    with jax.enable_x64(fields["dtype"] == "float64"):
        posterior = jax.device_put(fields["_posterior"])
    return dataclasses.replace(
        Model(**fields), method=resolve(fields["method"]), _posterior=posterior
    )
