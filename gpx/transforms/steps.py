"""Steps that rescale inputs or targets. A model file stores each as its fields.

A step for inputs has `forward(x)`. A step for targets has

    forward(y, z)     the targets after the step
    slope(y)          the derivative of `forward` in y, which converts a known noise std
    moments(inner, z) the prediction before the step, from `inner`, the prediction after it

where z is the inputs at the end of their own chain. Whatever prediction uses takes NumPy and JAX
arrays alike.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from gpx.distributions.support import Support
from gpx.kernels.expression import array_namespace
from gpx.types import Prediction

SAMPLE_ROWS = 4096  # enough rows to estimate a column's quantiles

_BULK_QUANTILES = (0.02, 0.98)  # the ends of what `SoftClip` calls a column's bulk
_WIDE_MARGIN = 10.0  # in widths of the bulk, for a column that has no outliers in training
_NO_MARGIN = 1e150  # never reached, yet finite, so that arithmetic on the limits gives no NaN
_UNITS_IN_RANGE = 10  # `SoftClip` bends over a tenth of the range between its limits

_CEILING_STDS = 2.0  # how far above the largest log target the ceiling lies
_MAX_LOG_VARIANCE = 16.0  # keeps exp(variance) well within float32
_MIN_SKEWNESS = 0.8
_SHIFT_QUANTILES = (0.02, 0.1, 0.3, 0.6, 0.95)  # of y - min(y): the candidates for min(y) + shift
_SHIFT_FOR_SPIKE = _SHIFT_QUANTILES.index(0.3)
_SPIKE_SHARE = 0.05  # a larger share of the targets at their minimum is a spike

_BOUND_SOFTNESS = 0.15  # in predictive stds
_BOUND_RANGE = 30.0  # in predictive stds. A further bound has no effect, and may be infinite
_SOFTPLUS_FLOOR = -2.5  # keeps a mean strictly inside its bound, so its variance is not zero
_OPEN_SOFTPLUS_FLOOR = -1.0  # a normal that is cut off at 2 stds keeps about this far inside
_MOST_VARIATION = 2.0  # a std over the mean's distance from an open bound
_COUNT_MARGIN = 1.02  # keeps a count's variance just above the least that is possible
_TINY_STD = 1e-150  # its square is still a positive float64


class InputStep(Protocol):
    """A step for inputs, from this module or from `features`."""

    def forward(self, x: Any) -> Any:
        """Returns the rows after the step."""


class Feature(NamedTuple):
    """A description of one column of a step's output.

    Attributes:
      owner: the position of the user's column that it comes from, or -1 if there is none.
      note: what follows that column's name in its label, such as " is missing".
      is_code: whether it holds the codes of levels.
    """

    owner: int
    note: str = ""
    is_code: bool = False


def thinned(values: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "m ..."]:
    """Returns at most `SAMPLE_ROWS` evenly spaced rows."""
    return values[:: len(values) // SAMPLE_ROWS + 1]


class Standardise(NamedTuple):
    """The step for inputs z = (x - centre) / spread.

    Attributes:
      centre: each column's mean.
      spread: each column's std, or one for all, which keeps an isotropic kernel isotropic.
    """

    centre: Float[np.ndarray, " D"]
    spread: Float[np.ndarray, "*D"]

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n D"]:
        """Returns z from x."""
        return (x - self.centre) / self.spread

    def inverse(self, z: Float[Any, "n D"]) -> Float[Any, "n D"]:
        """Returns x from z."""
        return z * self.spread + self.centre


class SoftClip(NamedTuple):
    """A step for inputs that draws outliers in, so that they cannot dominate a linear term.

    Between the limits it is the identity. A value at a distance e beyond a limit moves to the
    distance u log(1 + e / u), where u = (high - low) / 10. The slope is continuous at the limit.

    Attributes:
      low: each column's lower limit.
      high: each column's upper limit.
    """

    low: Float[np.ndarray, " D"]
    high: Float[np.ndarray, " D"]

    @classmethod
    def of(cls, x: Float[np.ndarray, "n D"], columns: Sequence[int], reach: float) -> "SoftClip":
        """Chooses the limits from the training inputs.

        Args:
          x: the training inputs.
          columns: the columns to clip. The others pass unchanged.
          reach: how far beyond a column's bulk its limits lie, in widths of that bulk, if any
            training value lies further out. If none does, they lie `_WIDE_MARGIN` widths out.
        """
        low, high = np.quantile(thinned(x), _BULK_QUANTILES, 0, method="nearest")
        width = high - low
        has_outliers = np.maximum(low - x.min(0), x.max(0) - high) > reach * width
        margins = np.where(has_outliers, reach, _WIDE_MARGIN) * width
        is_clipped = (high > low) & np.isin(np.arange(len(low)), columns)
        margins = np.where(is_clipped, margins, _NO_MARGIN)
        return cls(low - margins, high + margins)

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n D"]:
        """Returns x with the values beyond the limits drawn in."""
        xp = array_namespace(x)
        unit = (self.high - self.low) / _UNITS_IN_RANGE
        inside = xp.clip(x, self.low, self.high)
        excess = x - inside
        return inside + xp.sign(excess) * unit * xp.log1p(xp.abs(excess) / unit)


class Logarithm(NamedTuple):
    """The step for targets y -> log(y + shift).

    Attributes:
      shift: what is added before the logarithm is taken.
      ceiling: a predicted logarithm above this is damped. See `limited`.
    """

    shift: Float[np.ndarray, ""]
    ceiling: Float[np.ndarray, ""]

    @classmethod
    def of(cls, y: Float[np.ndarray, " n"], shift: float) -> "Logarithm":
        """Returns the step with this shift, and a ceiling somewhat above the training targets."""
        logs = np.log(y + shift)
        ceiling = logs.max() + _CEILING_STDS * logs.std()
        return cls(np.asarray(shift, float), np.asarray(ceiling))

    def forward(self, y: Float[np.ndarray, " n"], z: object = None) -> Float[np.ndarray, " n"]:
        """Returns log(y + shift), or raises ValueError if a target is too low to have one."""
        if np.any(y + self.shift <= 0):
            raise ValueError(
                f"The model fits log(y + {self.shift:.6g}), but a target is {np.min(y):.6g}. Fit "
                'again on all the rows, or with transform="none".'
            )
        return np.log(y + self.shift)

    def slope(self, y: Float[Any, " n"]) -> Float[Any, " n"]:
        """Returns the derivative of `forward`."""
        return 1 / (y + self.shift)

    def inverse(self, values: Float[Any, "*k n"], z: object = None) -> Float[Any, "*k n"]:
        """Returns the targets that have these logarithms."""
        return array_namespace(values).exp(values) - self.shift

    def limited(self, inner: Prediction) -> Prediction:
        """Caps a prediction of the logarithm, so that its exponential cannot explode.

        A mean of ceiling + e becomes ceiling + log(1 + e), so the target grows only linearly in e.
        """
        xp = array_namespace(inner.mean)
        capped = xp.minimum(inner.mean, self.ceiling)
        excess = xp.maximum(inner.mean - self.ceiling, 0)
        return Prediction(
            capped + xp.log1p(excess),
            xp.minimum(inner.variance, _MAX_LOG_VARIANCE),
            xp.minimum(inner.noise_variance, _MAX_LOG_VARIANCE),
        )

    def moments(self, inner: Prediction, z: object = None) -> Prediction:
        """Returns the moments of a log-normal, split by the law of total variance.

        Let y + shift = exp(f + e), with f ~ N(mean, latent) and e ~ N(0, noise). Then

            size = E[y + shift] = exp(mean + (latent + noise) / 2),
            Var(E[y | f]) = size^2 (exp(latent) - 1),
            E[Var(y | f)] = size^2 exp(latent) (exp(noise) - 1).

        The last two are returned as the latent and the noise variance.
        """
        xp = array_namespace(inner.mean)
        mean, latent, noise = self.limited(inner)
        size = xp.exp(mean + (latent + noise) / 2)
        return Prediction(
            size - self.shift,
            size**2 * xp.expm1(latent),
            size**2 * xp.exp(latent) * xp.expm1(noise),
        )


def is_skewed(y: Float[np.ndarray, " n"]) -> bool:
    """Returns whether y has a long right tail, by its skewness m_3 / m_2^1.5."""
    centred = y - y.mean()
    return bool(np.ptp(y) > 0 and np.mean(centred**3) > _MIN_SKEWNESS * np.mean(centred**2) ** 1.5)


def likeliest_shift(y: Float[np.ndarray, " n"]) -> float:
    """Returns the shift, among a few, under which log(y + shift) is most nearly normal.

    Fit a normal distribution to logs = log(y + shift). With the Jacobian 1 / (y + shift), the
    negative log likelihood of y, for each row, is log(std(logs)) + mean(logs) plus a constant.
    """
    above = y - y.min()
    if above.any():
        offsets = np.quantile(above[above > 0], _SHIFT_QUANTILES)
    else:
        offsets = np.ones(len(_SHIFT_QUANTILES))
    if np.mean(above == 0) > _SPIKE_SHARE:  # the likelihood would send the offset to zero
        return float(offsets[_SHIFT_FOR_SPIKE] - y.min())
    logs = np.log(above + offsets[:, None])
    losses = np.log(logs.std(1)) + logs.mean(1)
    return float(offsets[np.argmin(losses)] - y.min())


class Bounds(NamedTuple):
    """A step for targets that have bounds, declared or learned, or are noisy counts.

    It leaves the targets as they are, and changes only predictions.

    Attributes:
      low: the least possible target, or -inf.
      high: the greatest possible target, or inf.
      step: 1 for whole numbers, and else 0.
      margins: those of `Support`, which are positive for an open bound: one that no target is on.
    """

    low: Float[np.ndarray, ""]
    high: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]
    margins: Float[np.ndarray, " 2"] = np.zeros(2)

    @classmethod
    def of(cls, support: Support) -> "Bounds":
        """Returns the step that keeps predictions within this support."""
        return cls._make(np.asarray(field, float) for field in support)

    @property
    def support(self) -> Support:
        """The values that the targets can take."""
        return Support(float(self.low), float(self.high), bool(self.step), self.margins)

    def forward(self, y: Float[Any, " n"], z: object = None) -> Float[Any, " n"]:
        """Returns y unchanged."""
        return y

    def slope(self, y: Float[Any, " n"]) -> float:
        """Returns the derivative of `forward`."""
        return 1.0

    def moments(self, inner: Prediction, z: object = None) -> Prediction:
        """Returns a nearby mean and variance that such a target can have.

        The mean's distance inside each bound goes through a softplus, which makes it positive.
        The total variance then obeys two limits:

            at least p (1 - p) for whole numbers, where p is the mean's fractional part;
            at most (mean - low) (high - mean), because E[(y - low) (high - y)] >= 0.

        A distribution with no point mass needs more room. At an open bound, the softplus is
        therefore as wide as the latent std, which is nearly to condition on the function being
        inside, and the std is at most twice the mean's distance.

        A cut in the total shrinks both variances in proportion. A rise goes to the noise.
        """
        xp = array_namespace(inner.mean)
        mean, latent, noise = inner
        std = xp.sqrt(latent + noise) + _TINY_STD
        # A push from one bound must not carry the mean past the other.
        reach = xp.minimum(std, self.high - self.low)
        closed_width = _BOUND_SOFTNESS * reach
        widest = _BOUND_SOFTNESS * (self.high - self.low)
        open_width = xp.minimum(xp.sqrt(xp.maximum(latent, closed_width**2)), widest)
        is_open = self.margins > 0
        for end, (inward, bound) in enumerate(((1, self.low), (-1, self.high))):
            width = xp.where(is_open[end], open_width, closed_width)
            floor = xp.where(is_open[end], _OPEN_SOFTPLUS_FLOOR, _SOFTPLUS_FLOOR)
            inside = xp.minimum(inward * (mean - bound), _BOUND_RANGE * reach) / width
            mean = mean + inward * width * (xp.logaddexp(0, xp.maximum(inside, floor)) - inside)
        mean = xp.clip(mean, self.low, self.high)  # against rounding

        room_below = xp.minimum(mean - self.low, _BOUND_RANGE * std)
        room_above = xp.minimum(self.high - mean, _BOUND_RANGE * std)
        most = room_below * room_above
        for end, room in enumerate((room_below, room_above)):
            # With the other bound, this keeps a beta distribution's shape at this end above 1 / 4.
            scale = _MOST_VARIATION**2 * room
            share = scale / (scale + room_below + room_above + _TINY_STD)
            most = xp.where(is_open[end], xp.minimum(most, share * room_below * room_above), most)
        least = _COUNT_MARGIN * self.step * (mean % 1) * (1 - mean % 1)
        total = xp.minimum(xp.maximum(std**2, least), most)
        latent = latent * xp.minimum(total / std**2, 1)
        return Prediction(mean, latent, xp.maximum(total - latent, 0))


class Detrend(NamedTuple):
    """The step for targets y -> (y - centre - z . slopes) / spread.

    Attributes:
      centre: the constant mean.
      spread: the targets' std, about the plane if there is one.
      slopes: the plane's slopes in the standardised inputs z, or None for a constant mean.
    """

    centre: Float[np.ndarray, ""]
    spread: Float[np.ndarray, ""]
    slopes: Float[np.ndarray, " D"] | None = None

    def trend(self, z: Any) -> Float[Any, "*n"]:
        """Returns centre + z . slopes. With no slopes, z is not used and may be None."""
        return self.centre if self.slopes is None else self.centre + z @ self.slopes

    def forward(self, y: Float[Any, " n"], z: Float[Any, "n D"] | None) -> Float[Any, " n"]:
        """Returns the standardised residuals."""
        return (y - self.trend(z)) / self.spread

    def slope(self, y: Float[Any, " n"]) -> Float[Any, "*n"]:
        """Returns the derivative of `forward` in y."""
        return 1 / self.spread

    def inverse(self, values: Float[Any, "*k n"], z: Float[Any, "n D"]) -> Float[Any, "*k n"]:
        """Returns the targets that have these standardised residuals."""
        return values * self.spread + self.trend(z)

    def moments(self, inner: Prediction, z: Float[Any, "n D"] | None) -> Prediction:
        """Returns the prediction of the targets, from that of the standardised residuals."""
        return Prediction(
            self.inverse(inner.mean, z),
            inner.variance * self.spread**2,
            inner.noise_variance * self.spread**2,
        )


def through(steps: Sequence[InputStep], x: Float[Any, "n C"]) -> Float[Any, "n D"]:
    """Returns the inputs after each of the steps in turn."""
    for step in steps:
        x = step.forward(x)
    return x
