"""Standardising with training statistics, and converting back to the user's units."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.core.types import Kernel, Params, Prediction
from gpx.kernels import augmented, se_ard
from gpx.kernels.expression import Expression, Slot

_UNINFORMATIVE = 5  # a known noise std of this many times the targets' spread
_FAR = 20  # times the range of a column's middle four fifths
_SMALLEST_RESIDUAL = 1e-6  # of the targets' std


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


def _without_far_values(x: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n D"]:
    """A stray value, such as a code for "missing", must not set a column's scale."""
    low, middle, high = np.quantile(x[:: max(len(x) // 4096, 1)], [0.1, 0.5, 0.9], 0)
    with np.errstate(over="ignore"):
        far = (np.abs(x - middle) > _FAR * (high - low)) & (high > low)
    return np.where(far, middle, x) if far.any() else x


def _informative(y: Float[np.ndarray, " n"], y_std: Float[np.ndarray, " n"] | None) -> Any:
    """Rows whose known noise swamps the signal must not set the mean or the scale."""
    if y_std is None:
        return slice(None)
    typical = np.median(y_std)
    return y_std <= _UNINFORMATIVE * max(np.std(y[y_std <= typical]), typical)


def _tied(x_std: Float[np.ndarray, " D"], kernel: Kernel) -> Float[np.ndarray, " D"]:
    """Columns that share a lengthscale must share a scale."""
    group = np.arange(len(x_std))
    for term in kernel.terms() if isinstance(kernel, Expression) else ():
        if term.isotropic:
            members = group[list(term.positions(len(x_std)))]
            group[np.isin(group, members)] = members.min()
    for shared in np.flatnonzero(np.bincount(group) > 1):
        x_std = np.where(group == shared, np.sqrt(np.mean(x_std[group == shared] ** 2)), x_std)
    return x_std


def _least_squares(
    x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]
) -> tuple[float, Float[np.ndarray, " D"], float]:
    """The offset, slopes and residual std of a plane through standardised data."""
    centre = x.mean(0)
    slopes, _, rank, _ = np.linalg.lstsq(x - centre, y, rcond=1e-7)
    spare = len(y) - rank - 1
    if spare < 3:  # too few rows to tell the plane from the noise: leave it all to the prior
        return 0.0, 0 * slopes, 1.0
    residual = np.sqrt(np.sum((y - (x - centre) @ slopes) ** 2) / spare)
    return -centre @ slopes, slopes, max(residual, _SMALLEST_RESIDUAL)


class Scaling(NamedTuple):
    x_mean: Float[np.ndarray, " D"]
    x_std: Float[np.ndarray, "*D"]  # one for all columns keeps an isotropic kernel isotropic
    y_mean: Float[np.ndarray, ""]
    y_std: Float[np.ndarray, ""]  # about the trend, if there is one
    slopes: Float[np.ndarray, " D"] | None = None  # in y's units, for standardised inputs
    known_noise: bool = False

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "n D"],
        y: Float[np.ndarray, " n"],
        known_std: Float[np.ndarray, " n"] | None = None,
        kernel: Kernel = se_ard,
        isotropic: bool = False,
        trend: bool = False,
        robust: bool = False,
    ) -> "Scaling":
        x_mean, x_std = _centre_and_spread("x", x)
        if robust:
            x_mean, x_std = _centre_and_spread("x", _without_far_values(x))
        x_std = np.sqrt(np.mean(x_std**2)) if isotropic else _tied(x_std, kernel)
        rows, slopes = _informative(y, known_std), None
        y_mean, y_std = _centre_and_spread("y", y[rows])
        if trend:
            offset, slopes, rest = _least_squares(
                (x[rows] - x_mean) / x_std, (y[rows] - y_mean) / y_std
            )
            y_mean, slopes, y_std = y_mean + offset * y_std, slopes * y_std, rest * y_std
        fields: Any = map(np.asarray, (x_mean, x_std, y_mean, y_std))
        return cls(*fields)._replace(slopes=slopes, known_noise=known_std is not None)

    def inputs(
        self, x: Float[np.ndarray, "n D"], dtype: str, known_std: Any = 0.0
    ) -> Float[np.ndarray, "n d"]:
        standard = (x - self.x_mean) / self.x_std
        if self.known_noise:
            # Beyond this a row says nothing, and its variance could overflow.
            ratio = np.minimum(known_std, 1e12 * self.y_std) / self.y_std
            standard = augmented.with_noise_column(standard, ratio**2)
        return standard.astype(dtype, copy=False)

    def mean_at(self, x: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "*n"]:
        if self.slopes is None:
            return self.y_mean
        return self.y_mean + (x - self.x_mean) @ (self.slopes / self.x_std)

    def targets(
        self, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"], dtype: str
    ) -> Float[np.ndarray, " n"]:
        return ((y - self.mean_at(x)) / self.y_std).astype(dtype, copy=False)

    def log_unit(self, slot: Slot) -> float:
        """The log of one standardised unit of this hyperparameter, in the user's units."""
        if slot.unit == "x":
            return np.log(np.broadcast_to(self.x_std, self.x_mean.shape)[slot.column])
        return np.log(self.y_std) if slot.unit == "y" else 0.0

    def _shifted(self, params: Params, kernel: Kernel, sign: int) -> Params:
        lengthscale, signal, noise = (np.asarray(field, np.float64) for field in params)
        shape = lengthscale.shape[noise.ndim :]
        if shape and isinstance(kernel, Expression):
            units = [self.log_unit(slot) for slot in kernel.slots(len(self.x_mean))[1:]]
            lengthscale = lengthscale + sign * np.array(units)
        # A user's kernel may keep other parameters in log_lengthscale; those have no known units.
        elif shape == self.x_std.shape:
            lengthscale = lengthscale + sign * np.log(self.x_std)
        shift = sign * np.log(self.y_std)
        fields: Any = lengthscale, signal + shift, noise + shift
        return Params(*fields)

    def standard_params(self, params: Params, kernel: Kernel) -> Params:
        return self._shifted(params, kernel, -1)

    def user_params(self, params: Params, kernel: Kernel) -> Params:
        return self._shifted(params, kernel, 1)

    def user_prediction(self, prediction: Prediction, x: Float[np.ndarray, "t D"]) -> Prediction:
        mean, variance, noise = (np.asarray(part, np.float64) for part in prediction)
        fields: Any = (
            mean * self.y_std + self.mean_at(x),
            variance * self.y_std**2,
            noise * self.y_std**2,
        )
        return Prediction(*fields)
