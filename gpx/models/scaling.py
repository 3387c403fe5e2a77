"""Standardising with training statistics, and converting back to the user's units."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.core.types import Params, Prediction


def _centre_and_spread(name: str, values: np.ndarray) -> tuple[Any, Any]:
    # Offsets from the first row are exact for a constant column, and small for timestamps.
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = values - values[0]
        centre, spread = values[0] + offsets.mean(0), offsets.std(0)
    if not np.isfinite(spread).all() or np.any((spread < 1e-150) & offsets.any(0)):
        raise ValueError(
            f"The variance of {name} is beyond the range of float64. Change its units."
        )
    return centre, np.where(spread > 0, spread, 1.0)


class Scaling(NamedTuple):
    x_mean: Float[np.ndarray, " D"]
    x_std: Float[np.ndarray, "*D"]  # one for all columns keeps an isotropic kernel isotropic
    y_mean: Float[np.ndarray, ""]
    y_std: Float[np.ndarray, ""]

    @classmethod
    def of(
        cls, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"], isotropic: bool
    ) -> "Scaling":
        x_mean, x_std = _centre_and_spread("x", x)
        if isotropic:
            x_std = np.sqrt(np.mean(x_std**2))
        return cls(*map(np.asarray, (x_mean, x_std, *_centre_and_spread("y", y))))

    def inputs(self, x: Float[np.ndarray, "n D"], dtype: str) -> Float[np.ndarray, "n D"]:
        return ((x - self.x_mean) / self.x_std).astype(dtype, copy=False)

    def targets(self, y: Float[np.ndarray, " n"], dtype: str) -> Float[np.ndarray, " n"]:
        return ((y - self.y_mean) / self.y_std).astype(dtype, copy=False)

    def _shifted(self, params: Params, sign: int) -> Params:
        lengthscale, signal, noise = (np.asarray(field, np.float64) for field in params)
        # A user's kernel may keep other parameters in log_lengthscale; those have no known units.
        if lengthscale.shape[noise.ndim :] == self.x_std.shape:
            lengthscale = lengthscale + sign * np.log(self.x_std)
        shift = sign * np.log(self.y_std)
        fields: Any = lengthscale, signal + shift, noise + shift
        return Params(*fields)

    def standard_params(self, params: Params) -> Params:
        return self._shifted(params, -1)

    def user_params(self, params: Params) -> Params:
        return self._shifted(params, 1)

    def user_prediction(self, prediction: Prediction) -> Prediction:
        mean, variance, noise = (np.asarray(part, np.float64) for part in prediction)
        fields: Any = (
            mean * self.y_std + self.y_mean,
            variance * self.y_std**2,
            noise * self.y_std**2,
        )
        return Prediction(*fields)
