"""A predictive distribution for each test row, and the kinds that have closed forms.

Every one is written as y = g(z), for a function g that never falls and a standard normal z, called
the score. Quantiles and draws then need only g, and probabilities only its inverse.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from gpx.checks import whole_number
from gpx.distributions import normal

# A value for each of the t test rows, after any axes that the caller's argument has.
Values = Float[np.ndarray, "*asked t"]

_MIN_VARIANCE = 1e-300  # so that a score never divides by zero
_MIN_MEAN = 1e-150  # of a log-normal, so that its square is still positive


def normal_logpdf(z: Values) -> Values:
    """Returns the log density of the standard normal distribution."""
    return -(z**2 + math.log(2 * math.pi)) / 2


class Distribution(abc.ABC):
    """The distribution of a new observation at each test row, as `gpx.distribution` returns it.

    Arguments broadcast against the rows, so `d.ppf([[0.1], [0.9]])` has two values for each. With
    several targets, the rows have a further last axis, and so that is `[[[0.1]], [[0.9]]]`.
    """

    # Whether every value is a whole number. A discrete subclass sets this, and its `_score` and
    # `_logpdf` then need only be right at whole numbers, of either sign, and at infinity.
    _is_whole: bool | Bool[np.ndarray, " k"] = False

    def __init__(self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"]) -> None:
        self._mean = mean
        self._std = np.sqrt(np.maximum(variance, _MIN_VARIANCE))

    @abc.abstractmethod
    def _value(self, score: Values) -> Values:
        """Returns g(score)."""

    @abc.abstractmethod
    def _score(self, y: Values) -> Values:
        """Returns the highest score with g(score) <= y."""

    @abc.abstractmethod
    def _logpdf(self, y: Values) -> Values:
        """Returns `logpdf`, for a y that is already checked and broadcast."""

    def _checked(self, name: str, given: ArrayLike, is_probability: bool = False) -> Values:
        """Checks the argument called `name`, and broadcasts it against the rows."""
        values = np.asarray(given, float)
        is_out_of_range = is_probability and np.any((values < 0) | (values > 1))
        if np.isnan(values).any() or is_out_of_range:
            wanted = "a probability from 0 to 1" if is_probability else "a number"
            raise ValueError(f"{name} must be {wanted}, but is {given!r:.80}.")
        try:
            return np.broadcast_to(values, np.broadcast_shapes(values.shape, self._mean.shape))
        except ValueError:
            levels = np.reshape([0.1, 0.9], (2,) + (1,) * self._mean.ndim).tolist()
            raise ValueError(
                f"{name} has shape {values.shape}, but the rows have shape {self._mean.shape}. "
                f"Give one value, one for each row, or several on a first axis, as {levels}."
            ) from None

    def _floored(self, y: Values) -> Values:
        """Returns y, rounded down if only whole numbers are possible."""
        return np.where(self._is_whole, np.floor(y), y)

    def _quantile(self, score: Values, is_enough: Callable[[Values], np.ndarray]) -> Values:
        """Returns g(score), which is the least y that `is_enough`.

        A probability that came from `cdf` or `sf` has its score at the very edge between two whole
        numbers, where rounding picks either. So those are tested against the probability itself.
        """
        y = self._value(score)
        if not np.any(self._is_whole):
            return y
        step = self._is_whole & np.isfinite(score)
        return np.select([step & is_enough(y - 1), step & ~is_enough(y)], [y - 1, y + 1], y)

    def mean(self) -> Values:
        """Returns the mean of a new observation.

        Returns:
          A value for each row.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.mean().tolist()
          [0.0, 10.0]
        """
        return self._mean.copy()

    def std(self) -> Values:
        """Returns the standard deviation of a new observation, noise included.

        Returns:
          A value for each row.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.std().tolist()
          [1.0, 2.0]
        """
        return self._std.copy()

    def var(self) -> Values:
        """Returns the variance of a new observation, noise included.

        Returns:
          A value for each row.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.var().tolist()
          [1.0, 4.0]
        """
        return self._std**2

    def median(self) -> Values:
        """Returns the median of a new observation.

        Returns:
          A value for each row.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.median().tolist()
          [0.0, 10.0]
        """
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Values:
        """Returns the quantile: the least value whose `cdf` is at least q.

        Args:
          q: probabilities, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if q is not from 0 to 1, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.ppf([[0.1], [0.9]]).round(1).tolist()
          [[-1.3, 7.4], [1.3, 12.6]]
        """
        levels = self._checked("q", q, is_probability=True)
        return self._quantile(normal.quantile(levels), lambda y: self.cdf(y) >= levels)

    def isf(self, q: ArrayLike) -> Values:
        """Returns `ppf(1 - q)`, accurately even where q is tiny.

        Args:
          q: probabilities, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if q is not from 0 to 1, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.isf(0.1).round(1).tolist()
          [1.3, 12.6]
        """
        levels = self._checked("q", q, is_probability=True)
        return self._quantile(-normal.quantile(levels), lambda y: self.sf(y) <= levels)

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """Returns the central interval that holds an observation with at least this probability.

        Args:
          confidence: probabilities, which broadcast against the rows.

        Returns:
          The lower ends and the upper ends.

        Raises:
          ValueError: if confidence is not from 0 to 1, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> [end.round(1).tolist() for end in d.interval(0.95)]
          [[-2.0, 6.1], [2.0, 13.9]]
        """
        tail = (1 - self._checked("confidence", confidence, is_probability=True)) / 2
        return self.ppf(tail), self.isf(tail)

    def cdf(self, y: ArrayLike) -> Values:
        """Returns the probability of an observation at or below y.

        Args:
          y: values of the target, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if y is NaN, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.cdf([0, 12]).round(2).tolist()
          [0.5, 0.84]
        """
        return normal.cdf(self._score(self._floored(self._checked("y", y))))

    def sf(self, y: ArrayLike) -> Values:
        """Returns the probability of an observation above y.

        Args:
          y: values of the target, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if y is NaN, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.sf([0, 12]).round(2).tolist()
          [0.5, 0.16]
        """
        return normal.cdf(-self._score(self._floored(self._checked("y", y))))

    def logpdf(self, y: ArrayLike) -> Values:
        """Returns the log density, or the log probability where y is a count or a point mass.

        Args:
          y: values of the target, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if y is NaN, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.logpdf([0, 10]).round(2).tolist()
          [-0.92, -1.61]
        """
        values = self._checked("y", y)
        floored = self._floored(values)
        return np.where(floored == values, self._logpdf(floored), -np.inf)

    def pdf(self, y: ArrayLike) -> Values:
        """Returns the density, or the probability where y is a count or a point mass.

        Args:
          y: values of the target, which broadcast against the rows.

        Returns:
          An array of the broadcast shape.

        Raises:
          ValueError: if y is NaN, or does not broadcast.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.pdf([0, 10]).round(2).tolist()
          [0.4, 0.2]
        """
        return np.exp(self.logpdf(y))

    def _shape_of_draws(self, size: int | Sequence[int] | None) -> tuple[int, ...]:
        """Returns the shape that `rvs` gives for this `size`."""
        rows = self._mean.shape
        if size is None:
            return rows
        if not isinstance(size, tuple | list):
            return (whole_number("size", size, 0), *rows)
        shape = tuple(whole_number("size", length, 0) for length in size)
        pairs = zip(reversed(rows), reversed(shape), strict=False)
        if len(shape) < len(rows) or any(own not in (1, asked) for own, asked in pairs):
            raise ValueError(
                f"size is {shape}, but the rows have shape {rows}. Give a number of draws, or a "
                f"shape that ends with theirs, such as {(100, *rows)}."
            )
        return shape

    def rvs(self, size: int | Sequence[int] | None = None, random_state: Any = None) -> Values:
        """Draws observations, independently for each row. `gpx.sample` gives joint draws.

        Args:
          size: the number of draws, or None for one. A tuple is the shape of the whole result, as
            in scipy.stats.
          random_state: a seed, or a NumPy `Generator` or `RandomState`.

        Returns:
          A value for each row, with a first axis of length `size` if that is a number.

        Raises:
          ValueError: if size is not whole, is negative, or is a shape that does not suit the rows.

        Example:
          >>> import numpy as np
          >>> from gpx.distributions.base import Normal
          >>> d = Normal(mean=np.array([0.0, 10.0]), variance=np.array([1.0, 4.0]))
          >>> d.rvs(3, random_state=0).shape
          (3, 2)
        """
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        return self._value(rng.standard_normal(self._shape_of_draws(size)))

    def __repr__(self) -> str:
        return f"<gpx distribution of {len(self._mean):,} rows>"


class Normal(Distribution):
    """The normal distribution: y = mean + std z."""

    def _value(self, score: Values) -> Values:
        return self._mean + self._std * score

    def _score(self, y: Values) -> Values:
        return (y - self._mean) / self._std

    def _logpdf(self, y: Values) -> Values:
        return normal_logpdf(self._score(y)) - np.log(self._std)


class LogNormal(Distribution):
    """The distribution of this mean and variance under which log(y + shift) is normal.

    If log(y + shift) ~ N(m, v), then y + shift has the mean size = exp(m + v / 2) and the variance
    size^2 (exp(v) - 1). So v = log(1 + variance / size^2) and m = log(size) - v / 2.
    """

    def __init__(
        self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"], shift: float
    ) -> None:
        super().__init__(mean, variance)
        size = np.maximum(mean + shift, _MIN_MEAN)
        v = np.log1p(variance / size**2)
        self._logs = Normal(np.log(size) - v / 2, v)
        self._shift = shift

    def _value(self, score: Values) -> Values:
        return np.exp(self._logs._value(score)) - self._shift

    def _score(self, y: Values) -> Values:
        with np.errstate(divide="ignore"):  # below the support, the score is -inf
            return self._logs._score(np.log(np.maximum(y + self._shift, 0)))

    def _logpdf(self, y: Values) -> Values:
        is_possible = y + self._shift > 0
        logs = np.log(np.where(is_possible, y + self._shift, 1))
        log_jacobian = -logs
        return np.where(is_possible, self._logs._logpdf(logs) + log_jacobian, -np.inf)


class Several(Distribution):
    """The marginal distributions of several targets, along a last axis."""

    def __init__(self, parts: Sequence[Distribution]) -> None:
        mean = np.stack([part.mean() for part in parts], -1)
        variance = np.stack([part.var() for part in parts], -1)
        super().__init__(mean, variance)
        self._parts = parts
        self._is_whole = np.array([part._is_whole for part in parts])

    def _per_target(
        self, function: Callable[[Distribution, Values], Values], given: Values
    ) -> Values:
        """Applies the function to each target's distribution and its own slice of `given`."""
        return np.stack([function(part, given[..., i]) for i, part in enumerate(self._parts)], -1)

    def _value(self, score: Values) -> Values:
        return self._per_target(lambda part, own: part._value(own), score)

    def _score(self, y: Values) -> Values:
        return self._per_target(lambda part, own: part._score(own), y)

    def _logpdf(self, y: Values) -> Values:
        return self._per_target(lambda part, own: part._logpdf(own), y)
