"""The likelihoods for yes/no targets and for counts."""

from typing import Any

import numpy as np
import scipy  # which loads `special` and `stats` only when they are first used

from gpx.kernels.expression import array_namespace
from gpx.likelihoods.record import Likelihood, Values

_LEAST_MEAN = 1e-300  # so that no count is impossible
_LEAST_DISPERSION = 1e-9  # of variance / mean - 1, so that the negative binomial exists


def _log_logistic(g: Values) -> Values:
    """Returns log(1 / (1 + exp(-g))), in a form that cannot overflow."""
    xp = array_namespace(g)
    return (g - xp.abs(g)) / 2 - xp.log1p(xp.exp(-xp.abs(g)))


def _logistic(g: Values) -> Values:
    return array_namespace(g).exp(_log_logistic(g))


def _bernoulli_log_density(y: Values, g: Values) -> Values:
    impossible = np.where((y == 0) | (y == 1), 0, -np.inf)
    return _log_logistic((2 * y - 1) * g) + impossible


def _bernoulli_variance(g: Values) -> Values:
    return _logistic(g) * _logistic(-g)


def _smoothed_log_odds(y: Values) -> Values:
    """Returns the log odds after half a yes and half a no are added to y."""
    return np.log((y + 0.5) / (1.5 - y))


def _bernoulli_distribution(mean: Values, variance: Values) -> Any:
    return scipy.stats.bernoulli(np.clip(mean, 0, 1))


# P(y = 1 | g) = 1 / (1 + exp(-g)), so g is the log odds.
bernoulli = Likelihood(
    name="bernoulli",
    log_density=_bernoulli_log_density,
    mean=_logistic,
    variance=_bernoulli_variance,
    link=_smoothed_log_odds,
    distribution=_bernoulli_distribution,
    support="two classes: yes and no, True and False, or 0 and 1",
)


def _exp(g: Values) -> Values:
    return array_namespace(g).exp(g)


def _poisson_log_density(y: Values, g: Values) -> Values:
    is_count = (y >= 0) & (y % 1 == 0)
    log_factorial = np.where(is_count, scipy.special.gammaln(np.abs(y) + 1), np.inf)
    return y * g - _exp(g) - log_factorial


def _smoothed_log(y: Values) -> Values:
    return np.log(y + 0.5)


def _negative_binomial(mean: Values, variance: Values) -> Any:
    """Returns the distribution of a Poisson count whose own mean has a gamma distribution.

    That gamma stands in for the log-normal exp(g), and has the same two moments. The negative
    binomial with parameters n and p has mean n (1 - p) / p and variance mean / p.
    """
    mean = np.maximum(mean, _LEAST_MEAN)
    p = 1 / np.maximum(variance / mean, 1 + _LEAST_DISPERSION)
    return scipy.stats.nbinom(mean * p / (1 - p), p)


# y is a Poisson count with mean exp(g), so g is the log of the rate.
poisson = Likelihood(
    name="poisson",
    log_density=_poisson_log_density,
    mean=_exp,
    variance=_exp,
    link=_smoothed_log,
    distribution=_negative_binomial,
    support="counts: whole numbers that are not negative",
)
