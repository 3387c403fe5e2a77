"""The values that a target can take, and the plainest outline that keeps to them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.distributions.curve import Curve

_DEPTHS = np.arange(16, -0.25, -0.5)  # of the knots on the way to an open bound, in e-foldings


def _inward_knots(margin: float, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the positions and values of `Support.outline`, as distances inward from a bound."""
    if not margin:
        return np.array([-width, 0]), np.zeros(2)
    depths = np.r_[_DEPTHS[0] + [2, 1], _DEPTHS]
    return margin * (1 - depths), margin * np.r_[0, 0, np.exp(-_DEPTHS)]


class Support(NamedTuple):
    """The values that a target can take.

    A bound is *closed* if targets can lie on it, as rainfall does on zero, and then has a point
    mass. It is *open* if they only come near it, as most proportions do.

    Attributes:
      low: the least, or -inf.
      high: the greatest, or inf.
      is_whole: whether they are whole numbers.
      margins: for each bound that is open, the distance within which it bends the distribution.
        It is 0 for one that is closed or infinite.
    """

    low: float = -np.inf
    high: float = np.inf
    is_whole: bool = False
    margins: Float[np.ndarray, " 2"] = np.zeros(2)

    @property
    def is_open(self) -> bool:
        """Whether it has a bound, and every bound that it has is open."""
        is_finite = np.isfinite([self.low, self.high])
        return bool(is_finite.any() and np.all(self.margins[is_finite] > 0))

    def outline(self) -> Curve:
        """Returns the identity function, bent so as to stay within the bounds.

        It is flat beyond a closed bound. Within the margin c of an open one, its distance from the
        bound is c exp(d / c - 1), where the identity's is d.
        """
        has_low, has_high = np.isfinite([self.low, self.high])
        if not (has_low or has_high):
            return Curve.straight()
        if not has_low:
            mirror = Support(-self.high, np.inf, margins=self.margins[::-1]).outline()
            return Curve(-mirror.at[::-1], -mirror.values[::-1])

        # Any width would do for the outer pieces, so long as rounding does not lose it.
        width = self.high - self.low if has_high else self.margins[0] + (abs(self.low) or 1)
        at, values = self.low + np.array(_inward_knots(self.margins[0], width))
        if has_high:
            upper_at, upper_values = self.high - np.array(_inward_knots(self.margins[1], width))
        else:
            upper_at = upper_values = at[-1:] + width
        # At a bound far beyond the targets, rounding can make knots coincide.
        at, places = np.unique(np.r_[at, upper_at], return_index=True)
        return Curve(at, np.r_[values, upper_values][places])
