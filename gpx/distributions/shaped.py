"""The default method's distribution: y = outline(m + s errors(z)), for a standard normal z.

`outline` follows the quantiles of the training targets, so it is flat at a bound or a spike (a
value that many targets share), and steep in a long tail. `errors` gives the shape that held-out
errors had. For each row, m and s are solved for so that y has the mean and variance that
`gpx.predict` gives (`moments`).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpx.distributions import moments, normal
from gpx.distributions.base import Distribution, Values, normal_logpdf
from gpx.distributions.curve import Curve
from gpx.distributions.moments import PerRow
from gpx.distributions.support import Support

_ROUNDING_VARIANCE = 1 / 12  # what rounding to whole numbers adds, by Sheppard's correction
_NARROW_VARIANCE = 1 / 3  # with less, nearly all the mass is on three whole numbers
_LEAST_MASS = 1e-9  # of each of those three, so that their scores are finite and distinct


class Shape(NamedTuple):
    """What all the rows' distributions share.

    Attributes:
      outline: the map from m + s errors(z) to the target's units.
      errors: the map from z to an error of mean 0 and variance 1.
      is_whole: whether y is rounded to a whole number.
    """

    outline: Curve
    errors: Curve
    is_whole: bool = False

    @classmethod
    def normal(cls) -> "Shape":
        """Returns the shape of the normal distribution."""
        return cls(Curve.straight(), moments.standardised(Curve.straight()))


def _on_three_numbers(errors: Curve, mean: PerRow, variance: PerRow) -> tuple[PerRow, PerRow]:
    """Returns the m and s at which round(m + s errors(z)) has a variance that is small.

    Let c be the whole number nearest the mean, and d = mean - c. On c - 1, c and c + 1, the moments
    fix P(c +- 1) = (variance + d^2 +- d) / 2. Those are the masses beyond c - 1/2 and c + 1/2.
    """
    c = np.round(mean)
    d = mean - c
    below = np.clip((variance + d**2 - d) / 2, _LEAST_MASS, 1 / 2 - _LEAST_MASS)
    above = np.clip((variance + d**2 + d) / 2, _LEAST_MASS, 1 / 2 - _LEAST_MASS)
    lower_error = errors(normal.quantile(below))
    upper_error = errors(-normal.quantile(above))
    s = 1 / (upper_error - lower_error)
    return c - 1 / 2 - s * lower_error, s


class Shaped(Distribution):
    """The distribution that this module's docstring defines.

    Where the shape's outline is straight, or cannot give the wanted moments, as far beyond the
    data, a row takes the plain outline of the support instead. So no row ever leaves the support.
    """

    def __init__(self, mean: PerRow, variance: PerRow, shape: Shape, support: Support) -> None:
        super().__init__(mean, variance)
        self._shape = shape
        self._plain = support.outline()
        self._limits = support.low, support.high
        self._is_whole = shape.is_whole
        self._m = np.zeros(len(mean))
        self._s = np.ones(len(mean))
        self._uses_outline = np.zeros(len(mean), bool)
        variance = self.var()

        if not shape.outline.is_straight:
            # Leave room for the variance that rounding adds. A narrow distribution is left alone,
            # since it lies where the outline is already a staircase.
            rounding = shape.is_whole * _ROUNDING_VARIANCE * np.clip(variance - 1, 0, 1)
            self._m, self._s, self._uses_outline = moments.match(
                shape.outline, shape.errors, mean, variance - rounding
            )
        rows = ~self._uses_outline
        self._m[rows], self._s[rows] = self._on_plain_outline(mean[rows], variance[rows], support)

    def _on_plain_outline(
        self, mean: PerRow, variance: PerRow, support: Support
    ) -> tuple[PerRow, PerRow]:
        """Returns the m and s that come nearest to these moments, with the support's outline."""
        errors = self._shape.errors
        can_round_both_ways = (support.low < np.round(mean)) & (np.round(mean) < support.high)
        is_rounded = self._shape.is_whole & can_round_both_ways
        is_narrow = is_rounded & (variance < _NARROW_VARIANCE)
        rounding = _ROUNDING_VARIANCE * (is_rounded & ~is_narrow)
        m, s, _ = moments.match(self._plain, errors, mean, variance - rounding)
        if is_narrow.any():
            narrow = _on_three_numbers(errors, mean[is_narrow], variance[is_narrow])
            m[is_narrow], s[is_narrow] = narrow
        return m, s

    def _by_outline(self, function: Callable[[Curve], Values]) -> Values:
        """Returns the function of whichever outline each row uses."""
        if self._uses_outline.all():
            return function(self._shape.outline)
        if not self._uses_outline.any():
            return function(self._plain)
        return np.where(self._uses_outline, function(self._shape.outline), function(self._plain))

    def _value(self, score: Values) -> Values:
        u = self._m + self._s * self._shape.errors(score)
        y = self._by_outline(lambda outline: outline(u))
        y = np.clip(y, *self._limits)  # which interpolation may have passed by a rounding error
        return np.round(y) + 0.0 if self._shape.is_whole else y  # adding zero turns -0.0 into 0.0

    def _before_outline(self, y: Values, last: bool) -> Values:
        """Returns the last u = m + s errors(z) that gives at most y, or the first for at least."""
        if self._shape.is_whole:
            y = np.floor(y) + 0.5 if last else np.ceil(y) - 0.5
        return self._by_outline(lambda outline: outline.inverse(y, last))

    def _score(self, y: Values, last: bool = True) -> Values:
        return self._shape.errors.inverse((self._before_outline(y, last) - self._m) / self._s)

    def scores_between(self, y: Values) -> tuple[Values, Values]:
        """Returns the lowest and highest score that give y. They differ at a spike or a count."""
        return self._score(y, last=False), self._score(y)

    def _logpdf(self, y: Values) -> Values:
        """Returns log(Phi(high) - Phi(low)) where scores from low to high all give y.

        Elsewhere it is the log density, phi(z) / (dy/dz), with dy/dz = outline' s errors'.
        """
        errors = self._shape.errors
        low, high = self.scores_between(y)
        u = self._before_outline(y, last=True)
        outline_slope = self._by_outline(lambda outline: outline.slopes[outline.piece(u)])
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = outline_slope * self._s * errors.slopes[errors.piece(high)]
            log_density = np.where(np.isfinite(high), normal_logpdf(high) - np.log(slope), -np.inf)
            # By symmetry, reflect the interval into the lower tail, where log_cdf is accurate.
            log_upper = normal.log_cdf(np.minimum(high, -low))
            log_lower = normal.log_cdf(np.minimum(low, -high))
            log_mass = log_upper + np.log(-np.expm1(log_lower - log_upper))
            return np.where(low < high, log_mass, log_density)
