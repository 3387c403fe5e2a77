"""A distribution for each test row. Every one is a rising function of a standard normal score."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from gpx.checks import whole_number
from gpx.distributions import normal

Values = Float[np.ndarray, "*asked t"]


def normal_logpdf(z: np.ndarray) -> np.ndarray:
    return -(z**2 + math.log(2 * math.pi)) / 2


class Distribution(abc.ABC):
    """What `gpx.distribution` returns. Each answer has a value for each test row.

    Arguments broadcast against the rows, so `d.ppf([[0.1], [0.9]])` has two values for each.
    """

    def __init__(self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"]) -> None:
        self._mean, self._std = mean, np.sqrt(np.maximum(variance, 1e-300))

    @abc.abstractmethod
    def _value(self, score: np.ndarray) -> Values: ...

    @abc.abstractmethod
    def _score(self, y: np.ndarray) -> Values:
        """The highest score whose value is at most y."""

    @abc.abstractmethod
    def _logpdf(self, y: np.ndarray) -> Values: ...

    def _checked(self, name: str, given: ArrayLike, is_probability: bool = False) -> np.ndarray:
        values = np.asarray(given, float)
        if np.isnan(values).any() or (is_probability and np.any((values < 0) | (values > 1))):
            wanted = "a probability from 0 to 1" if is_probability else "a number"
            raise ValueError(f"{name} must be {wanted}, but is {given!r:.80}.")
        try:
            return np.broadcast_to(values, np.broadcast_shapes(values.shape, self._mean.shape))
        except ValueError:
            raise ValueError(
                f"{name} has shape {values.shape}, but the rows have shape {self._mean.shape}. "
                "Give one value, one for each row, or a column such as [[0.1], [0.9]]."
            ) from None

    def mean(self) -> Values:
        return self._mean.copy()

    def std(self) -> Values:
        return self._std.copy()

    def var(self) -> Values:
        return self._std**2

    def median(self) -> Values:
        return self.ppf(0.5)

    def ppf(self, q: ArrayLike) -> Values:
        """The value that an observation stays at or below with probability q."""
        return self._value(normal.quantile(self._checked("q", q, True)))

    def isf(self, q: ArrayLike) -> Values:
        return self._value(-normal.quantile(self._checked("q", q, True)))

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The central interval that holds an observation with at least this probability."""
        tail = (1 - self._checked("confidence", confidence, True)) / 2
        return self.ppf(tail), self.isf(tail)

    def cdf(self, y: ArrayLike) -> Values:
        return normal.cdf(self._score(self._checked("y", y)))

    def sf(self, y: ArrayLike) -> Values:
        """The probability of an observation above y."""
        return normal.cdf(-self._score(self._checked("y", y)))

    def logpdf(self, y: ArrayLike) -> Values:
        """The log density. For a count, or at a spike, it is the log probability of that value."""
        return self._logpdf(self._checked("y", y))

    def pdf(self, y: ArrayLike) -> Values:
        return np.exp(self.logpdf(y))

    def rvs(self, size: int | None = None, random_state: Any = None) -> Values:
        """Draws that are independent between rows, with `size` as their first axis."""
        count = () if size is None else (whole_number("size", size, 0),)
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        return self._value(rng.standard_normal(count + self._mean.shape))

    def __repr__(self) -> str:
        return f"<gpx distribution of {len(self._mean):,} rows>"


class Normal(Distribution):
    def _value(self, score: np.ndarray) -> Values:
        return self._mean + self._std * score

    def _score(self, y: np.ndarray) -> Values:
        return (y - self._mean) / self._std

    def _logpdf(self, y: np.ndarray) -> Values:
        return normal_logpdf(self._score(y)) - np.log(self._std)


class LogNormal(Distribution):
    """The logarithm of y + shift is normal."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, shift: float) -> None:
        super().__init__(mean, variance)
        size = np.maximum(mean + shift, 1e-150)
        spread = np.log1p(variance / size**2)
        self._logs, self._shift = Normal(np.log(size) - spread / 2, spread), shift

    def _value(self, score: np.ndarray) -> Values:
        return np.exp(self._logs._value(score)) - self._shift

    def _score(self, y: np.ndarray) -> Values:
        with np.errstate(divide="ignore"):
            return self._logs._score(np.log(np.maximum(y + self._shift, 0)))

    def _logpdf(self, y: np.ndarray) -> Values:
        logs = np.log(np.where(y + self._shift > 0, y + self._shift, 1))
        return np.where(y + self._shift > 0, self._logs._logpdf(logs) - logs, -np.inf)


class Several(Distribution):
    """One for each target, along a last axis."""

    def __init__(self, parts: Sequence[Distribution]) -> None:
        super().__init__(
            *(np.stack(a, -1) for a in zip(*((p.mean(), p.var()) for p in parts), strict=True))
        )
        self._parts = parts

    def _each(self, ask: Callable[[Distribution, np.ndarray], Values], given: np.ndarray) -> Values:
        return np.stack([ask(part, given[..., i]) for i, part in enumerate(self._parts)], -1)

    def _value(self, score: np.ndarray) -> Values:
        return self._each(lambda part, own: part._value(own), score)

    def _score(self, y: np.ndarray) -> Values:
        return self._each(lambda part, own: part._score(own), y)

    def _logpdf(self, y: np.ndarray) -> Values:
        return self._each(lambda part, own: part._logpdf(own), y)
