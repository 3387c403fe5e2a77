"""The distribution of a target that comes near its bounds but is never on them."""

import numpy as np
import scipy
from jaxtyping import Float

from gpx.distributions import normal
from gpx.distributions.base import Distribution, Values
from gpx.distributions.support import Support

_REACH = 300.0  # in stds. A further bound is brought in to here, which leaves the shape as it is
_LEAST_ROOM = 1e-6  # in stds, between a mean and a bound
_LEAST_CONCENTRATION = 1e-3  # for a variance that is more than the bounds allow


class Beta(Distribution):
    """The beta distribution of this mean and variance, stretched between two bounds.

    Let the mean lie a above the lower bound and b below the upper. The two shapes are then

        alpha = c a / (a + b)   and   beta = c b / (a + b),   where c = a b / variance - 1.

    As one bound recedes it becomes a gamma distribution, and as both do, a normal one.
    """

    def __init__(
        self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"], support: Support
    ) -> None:
        super().__init__(mean, variance)
        self._low = np.maximum(support.low, mean - _REACH * self._std)
        self._high = np.minimum(support.high, mean + _REACH * self._std)
        a = np.clip((mean - support.low) / self._std, _LEAST_ROOM, _REACH)
        b = np.clip((support.high - mean) / self._std, _LEAST_ROOM, _REACH)
        c = np.maximum(a * b - 1, _LEAST_CONCENTRATION)
        self._alpha = c * a / (a + b)
        self._beta = c * b / (a + b)
        self._width = (a + b) * self._std

    def _value(self, score: Values) -> Values:
        # Each half is measured from its own end, so that both tails are accurate.
        is_lower = score <= 0
        near = np.where(is_lower, self._alpha, self._beta)
        far = np.where(is_lower, self._beta, self._alpha)
        distance = self._width * scipy.special.betaincinv(near, far, normal.cdf(-np.abs(score)))
        y = np.where(is_lower, self._low + distance, self._high - distance)
        return np.clip(y, self._low, self._high)

    def _shares(self, y: Values) -> tuple[Values, Values]:
        """Returns the distances of y from the two ends, as shares of the width."""
        from_low = np.clip((y - self._low) / self._width, 0, 1)
        from_high = np.clip((self._high - y) / self._width, 0, 1)
        return from_low, from_high

    def _score(self, y: Values) -> Values:
        from_low, from_high = self._shares(y)
        below = scipy.special.betainc(self._alpha, self._beta, from_low)
        above = scipy.special.betainc(self._beta, self._alpha, from_high)
        return np.where(below < above, normal.quantile(below), -normal.quantile(above))

    def _logpdf(self, y: Values) -> Values:
        from_low, from_high = self._shares(y)
        log_density = (
            scipy.special.xlogy(self._alpha - 1, from_low)
            + scipy.special.xlogy(self._beta - 1, from_high)
            - scipy.special.betaln(self._alpha, self._beta)
            - np.log(self._width)
        )
        return np.where((self._low <= y) & (y <= self._high), log_density, -np.inf)
