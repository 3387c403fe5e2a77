"""A frozen distribution of scipy.stats, as one of gpx's."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.distributions import normal
from gpx.distributions.base import Distribution, Values


class FromScipy(Distribution):
    """The distribution that a likelihood names for a new observation.

    Each tail is computed from its own end, so that small probabilities stay accurate in both.

    Args:
      mean: each row's.
      variance: each row's.
      frozen: a distribution of scipy.stats with those moments, and an entry for each row.
    """

    def __init__(
        self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"], frozen: Any
    ) -> None:
        super().__init__(mean, variance)
        self._frozen = frozen
        self._is_whole = hasattr(frozen, "pmf")

    def _value(self, score: Values) -> Values:
        # scipy returns at once for a level of NaN, so each value is searched for only once.
        tail = normal.cdf(-np.abs(score))
        lower = self._frozen.ppf(np.where(score <= 0, tail, np.nan))
        upper = self._frozen.isf(np.where(score > 0, tail, np.nan))
        least, _ = self._frozen.support()
        return np.maximum(np.where(score <= 0, lower, upper), least)

    def _score(self, y: Values) -> Values:
        below = self._frozen.cdf(y)
        return np.where(below < 0.5, normal.quantile(below), -normal.quantile(self._frozen.sf(y)))

    def _logpdf(self, y: Values) -> Values:
        return self._frozen.logpmf(y) if self._is_whole else self._frozen.logpdf(y)
