"""Fits the steps to the training rows, and converts to and from the user's units.

Methods work on standardised inputs and targets, so that one set of starting values and tolerances
suits every data set. Below, x is the user's C columns, and z the D standardised features.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gpx.distributions.support import Support
from gpx.inference.rows import Rows
from gpx.kernels import augmented, se_ard
from gpx.kernels.coregional import Measurements
from gpx.kernels.expression import Expression, Slot
from gpx.kernels.tabular import Tabular
from gpx.likelihoods.ep import PseudoObservations
from gpx.transforms.features import Label
from gpx.transforms.steps import (
    SAMPLE_ROWS,
    Bounds,
    Detrend,
    Logarithm,
    SoftClip,
    Standardise,
    through,
)
from gpx.types import Kernel, Params, Prediction

_UNINFORMATIVE_STDS = 5  # a known noise std of this many times the targets' swamps its row
_MAX_KNOWN_STD = 1e12  # such a row already says nothing, and a larger square could overflow
_SOFT_CLIP_REACH = 3.0  # in widths of a column's bulk
_OUTLIER_WIDTHS = 20  # from the median, in widths of a column's middle four fifths
_MIN_SPREAD = 1e-150  # the square of a smaller std is at the edge of float64's range
_HUGE_SPREAD = 1e30  # scales any change in a constant column to nothing

_RANK_TOLERANCE = 1e-7  # singular values below this share of the largest get no slope
_MIN_DEGREES_OF_FREEDOM = 3  # with fewer, a plane cannot be told from the noise
_MIN_RESIDUAL_STD = 1e-6  # of the targets' std, so that an exact plane still has a scale


def _mean_and_std(name: str, values: Float[np.ndarray, "n *D"]) -> tuple[Any, Any]:
    """Returns the mean and std over the rows. `name` is for the error if float64 cannot."""
    # Offsets from the first row are exact for a constant column, and small for timestamps.
    with np.errstate(over="ignore", invalid="ignore"):
        offsets = values - values[0]
        mean = values[0] + offsets.mean(0)
        std = offsets.std(0)
    underflows = (std < _MIN_SPREAD) & offsets.any(0)
    if not np.isfinite(std).all() or np.any(underflows):
        raise ValueError(
            f"The variance of {name} is beyond the range of float64. Change its units."
        )
    return mean, std


def _without_outliers(x: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "n D"]:
    """Replaces far values by the median, so that a code for "missing" cannot set a scale."""
    sample = x[:: max(len(x) // SAMPLE_ROWS, 1)]
    low, median, high = np.quantile(sample, [0.1, 0.5, 0.9], 0)
    with np.errstate(over="ignore"):
        is_far = (np.abs(x - median) > _OUTLIER_WIDTHS * (high - low)) & (high > low)
    return np.where(is_far, median, x) if is_far.any() else x


def _informative_rows(
    y: Float[np.ndarray, " n"], known_std: Float[np.ndarray, " n"] | None
) -> Bool[np.ndarray, " n"] | slice:
    """Selects the rows whose known noise is small enough for them to set the mean and scale."""
    if known_std is None:
        return slice(None)
    median_std = np.median(known_std)
    scale = max(np.std(y[known_std <= median_std]), median_std)
    return known_std <= _UNINFORMATIVE_STDS * scale


def _tied_spreads(spread: Float[np.ndarray, " D"], kernel: Kernel) -> Float[np.ndarray, " D"]:
    """Gives columns that share a lengthscale one spread, the root mean square of their own."""
    if not isinstance(kernel, Expression):
        return spread
    width = len(spread)
    group = np.arange(width)
    for term in kernel.terms():
        if term.isotropic:  # merge the groups of all its columns
            merged = group[list(term.positions(width))]
            group[np.isin(group, merged)] = merged.min()
    for shared in np.flatnonzero(np.bincount(group) > 1):
        is_member = group == shared
        spread = np.where(is_member, np.sqrt(np.mean(spread[is_member] ** 2)), spread)
    return spread


def _least_squares(
    x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]
) -> tuple[float, Float[np.ndarray, " D"], float]:
    """Returns the offset, slopes and residual std of a plane through standardised data."""
    centre = x.mean(0)
    slopes, _, rank, _ = np.linalg.lstsq(x - centre, y, rcond=_RANK_TOLERANCE)
    degrees_of_freedom = len(y) - rank - 1
    if degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM:  # leave it all to the kernel's own trend
        return 0.0, 0 * slopes, 1.0
    residuals = y - (x - centre) @ slopes
    residual_std = np.sqrt(np.sum(residuals**2) / degrees_of_freedom)
    return -centre @ slopes, slopes, max(residual_std, _MIN_RESIDUAL_STD)


def _fit_standardise(
    x: Float[np.ndarray, "n D"], kernel: Kernel, isotropic: bool, robust: bool, keep_constants: bool
) -> Standardise:
    """Returns the last step for inputs. `Scaling.of` explains the arguments."""
    centre, spread = _mean_and_std("x", x)
    if isinstance(kernel, Tabular):  # the codes of levels stay whole numbers
        centre[kernel.numbers :] = 0
        spread[kernel.numbers :] = 1
        # A map has two dimensions, even on the sphere, and one scale for both.
        spread[kernel.place_columns] = np.sqrt(np.sum(spread[kernel.place_columns] ** 2) / 2)
    elif robust:
        centre, spread = _mean_and_std("x", _without_outliers(x))
    is_constant = spread == 0
    spread = np.where(spread > 0, spread, 1.0)
    if isotropic:
        return Standardise(centre, np.asarray(np.sqrt(np.mean(spread**2))))
    tied = _tied_spreads(spread, kernel)
    if keep_constants:
        return Standardise(centre, tied)

    # A constant column has no scale to measure a change by, so it is ignored, unless all are.
    constant_spread = np.where(centre == 0, 1, np.abs(centre))
    if np.ptp(x, 0).any():
        constant_spread = constant_spread * _HUGE_SPREAD
    return Standardise(centre, np.where(is_constant & (tied == spread), constant_spread, tied))


class Scaling(NamedTuple):
    """The chains of steps from the user's inputs and targets to those that a method sees.

    Attributes:
      input_steps: the steps for inputs, in order. The last is a `Standardise`.
      target_steps: the steps for targets, in order. The last is a `Detrend`.
      known_noise: whether the rows bring a known noise variance.
      unit_weight: if there are sample weights, the one that counts as an ordinary row.
    """

    input_steps: tuple[Any, ...]
    target_steps: tuple[Any, ...]
    known_noise: bool = False
    unit_weight: float | None = None

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "n C"],
        y: Float[np.ndarray, " n"],
        known_std: Float[np.ndarray, " n"] | None = None,
        first_steps: tuple[Any, ...] = (),
        kernel: Kernel = se_ard,
        isotropic: bool = False,
        trend: bool = False,
        robust: bool = False,
        logarithm: Logarithm | None = None,
        keep_constants: bool = False,
    ) -> "Scaling":
        """Fits both chains to the training rows.

        Args:
          x: the inputs.
          y: the targets. A row with NaN counts only towards the scale of the inputs, so that
            several targets with different gaps share that scale.
          known_std: each row's known noise std, if any.
          first_steps: the steps from `features` that come before standardising.
          kernel: decides which columns share a scale, and which hold codes.
          isotropic: whether all the columns share one scale.
          trend: whether to subtract a least-squares plane from the targets, or only their mean.
          robust: whether to leave outliers out of the inputs' means and stds.
          logarithm: a step to apply to the targets first, if any.
          keep_constants: whether a constant column keeps a spread of 1. Otherwise its spread is so
            large that predictions ignore it.

        Raises:
          ValueError: if the variance of x or y is beyond the range of float64.
        """
        x = through(first_steps, x)
        if isinstance(kernel, Tabular):
            soft_clip = SoftClip.of(x, kernel.clipped_columns(), _SOFT_CLIP_REACH)
            first_steps = (*first_steps, soft_clip)
            x = soft_clip.forward(x)
        standard = _fit_standardise(x, kernel, isotropic, robust, keep_constants)

        is_observed = ~np.isnan(y)
        if not is_observed.all():
            x = x[is_observed]
            y = y[is_observed]
            known_std = None if known_std is None else known_std[is_observed]
        if logarithm:
            logs = logarithm.forward(y)
            known_std = None if known_std is None else known_std * logarithm.slope(y)
            y = logs

        rows = _informative_rows(y, known_std)
        centre, spread = _mean_and_std("y", y[rows])
        spread = spread or abs(centre) or 1.0  # constant targets still need a scale
        slopes = None
        if trend:
            offset, slopes, residual_std = _least_squares(
                standard.forward(x[rows]), (y[rows] - centre) / spread
            )
            centre = centre + offset * spread
            slopes = slopes * spread
            spread = residual_std * spread
        detrend = Detrend(np.asarray(centre), np.asarray(spread), slopes)
        target_steps = (logarithm, detrend) if logarithm else (detrend,)
        return cls((*first_steps, standard), target_steps, known_noise=known_std is not None)

    @property
    def standard(self) -> Standardise:
        """The last step for inputs."""
        return self.input_steps[-1]

    @property
    def detrend(self) -> Detrend:
        """The last step for targets."""
        return self.target_steps[-1]

    @property
    def width(self) -> int:
        """The number of features that the kernel sees."""
        return len(self.standard.centre)

    @property
    def logarithm(self) -> Logarithm | None:
        """The step that takes the targets' logarithm, if there is one."""
        return next((step for step in self.target_steps if isinstance(step, Logarithm)), None)

    @property
    def bounds(self) -> Bounds | None:
        """The step that keeps predictions within the targets' range, if there is one."""
        return next((step for step in self.target_steps if isinstance(step, Bounds)), None)

    @property
    def support(self) -> Support:
        """The values that the targets can take."""
        return self.bounds.support if self.bounds else Support()

    def labelled(self, target: int) -> "Scaling":
        """Returns a scaling whose inputs are `Measurements` of one of several correlated targets.

        The numbers of the target and the record pass through standardising unchanged.
        """
        centre = self.standard.centre
        spread = np.broadcast_to(self.standard.spread, centre.shape)
        (wider_centre,) = Measurements(centre[None], target=0, record=0).pack()
        (wider_spread,) = Measurements(spread[None], target=1, record=1).pack()
        label = Label(np.asarray(float(target)))
        standard = Standardise(wider_centre, wider_spread)
        return self._replace(input_steps=(*self.input_steps[:-1], label, standard))

    def recentred(self, shift: float) -> "Scaling":
        """Returns a scaling whose constant mean is higher by `shift` standardised units."""
        centre = np.asarray(self.detrend.centre + shift * self.detrend.spread)
        detrend = self.detrend._replace(centre=centre)
        return self._replace(target_steps=(*self.target_steps[:-1], detrend))

    def inputs(self, x: Float[Any, "n C"]) -> Float[Any, "n D"]:
        """Returns the standardised features z."""
        return through(self.input_steps, x)

    def rows(
        self,
        x: Float[np.ndarray, "n C"],
        y: Float[np.ndarray, " n"],
        y_std: Float[np.ndarray, " n"] | None,
        dtype: str,
    ) -> Rows:
        """Returns the rows in standardised units. A known std is converted to first order."""
        z = self.inputs(x)
        std = 0 * y if y_std is None else y_std
        for step in self.target_steps:
            transformed = step.forward(y, z)
            std = std * step.slope(y)
            y = transformed
        known_variance = np.minimum(std, _MAX_KNOWN_STD) ** 2
        return Rows(z.astype(dtype, copy=False), y.astype(dtype), known_variance.astype(dtype))

    def pseudo_rows(
        self, z: Float[np.ndarray, "n D"], pseudo: PseudoObservations, dtype: str
    ) -> Rows:
        """Returns standardised rows at z, for targets that have been through any other step."""
        y = self.detrend.forward(pseudo.y, z)
        known_variance = np.minimum(pseudo.variance / self.detrend.spread**2, _MAX_KNOWN_STD**2)
        return Rows(z.astype(dtype, copy=False), y.astype(dtype), known_variance.astype(dtype))

    def for_phases(
        self, z: Float[Any, "n D"], known_variance: Float[Any, " n"] | float = 0
    ) -> Float[Any, "n d"]:
        """Returns the inputs that a method's phases take: z, with any column of known noise."""
        return augmented.with_noise_column(z, known_variance) if self.known_noise else z

    def user_prediction(self, prediction: Prediction, z: Float[Any, "t D"]) -> Prediction:
        """Converts a method's prediction at z to the user's units."""
        for step in reversed(self.target_steps):
            prediction = step.moments(prediction, z)
        return prediction

    def log_unit(self, slot: Slot) -> float:
        """Returns the log of one standardised unit of this hyperparameter, in the user's units."""
        if slot.unit == "x":
            return float(np.log(np.broadcast_to(self.standard.spread, self.width)[slot.column]))
        if slot.unit == "y":
            return float(np.log(self.detrend.spread))
        return 0.0

    def standard_params(self, params: Params, kernel: Kernel) -> Params:
        """Converts hyperparameters from the user's units to standardised ones."""
        return self._converted(params, kernel, sign=-1)

    def user_params(self, params: Params, kernel: Kernel) -> Params:
        """Converts hyperparameters from standardised units to the user's."""
        return self._converted(params, kernel, sign=1)

    def _converted(self, params: Params, kernel: Kernel, sign: int) -> Params:
        """Adds `sign` times the log of its unit to each hyperparameter."""
        log_lengthscale = np.asarray(params.log_lengthscale, np.float64)
        log_signal_std = np.asarray(params.log_signal_std, np.float64)
        log_noise_std = np.asarray(params.log_noise_std, np.float64)

        # Clusters that learn their own hyperparameters add a leading axis to every field.
        shape = log_lengthscale.shape[log_noise_std.ndim :]
        if shape and isinstance(kernel, Expression):
            _signal, *slots = kernel.slots(self.width)
            log_units = np.array([self.log_unit(slot) for slot in slots])
            log_lengthscale = log_lengthscale + sign * log_units
        elif shape == self.standard.spread.shape:
            # With any other shape, a user's kernel keeps values there whose units are unknown.
            log_lengthscale = log_lengthscale + sign * np.log(self.standard.spread)

        shift = sign * np.log(self.detrend.spread)
        fields: Any = (log_lengthscale, log_signal_std + shift, log_noise_std + shift)
        return Params(*fields)
