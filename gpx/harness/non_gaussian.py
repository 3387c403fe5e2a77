"""Checks and scores the targets of a sweep that has a likelihood or bounds.

The paper's MSLL compares a normal prediction with the normal distribution of the training targets.
Here the model's own distribution p is compared with a *baseline* p_0 of the same family, which
also knows only the training targets:

    NLL = average(-log p(y)),    MSLL = NLL - average(-log p_0(y)).
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from gpx import likelihoods
from gpx.distributions.base import Distribution
from gpx.distributions.beta import Beta
from gpx.distributions.shaped import Shape, Shaped
from gpx.distributions.support import Support
from gpx.harness.data.dataset import Dataset
from gpx.harness.results import Record
from gpx.likelihoods.response import Response, require_exposures
from gpx.methods import Settings
from gpx.model.fitting import bounds, observations
from gpx.model.model import Model
from gpx.tables.encoding import Columns

Vector = Float[np.ndarray, " t"]

_LEAST_PROBABILITY = np.finfo(float).tiny  # in place of 0, as a record cannot hold an infinity
_FINEST_RESOLUTION = 1e-6  # in stds of the targets; a finer one would be lost to rounding
CENSORED_REASON = (
    "A sweep cannot score censored targets, whose errors are unknown. Use gpx.fit or gpx fit."
)
_REFUSED_OPTIONS = {
    "censored": CENSORED_REASON,
    "sample_weight": (
        "A sweep takes no sample_weight, as its scores count every row alike. Use gpx.fit or gpx "
        "fit, or give unequal noise as y_std."
    ),
}


def refuse_row_options(names: Iterable[str]) -> None:
    """Raises a ValueError if one of these options of `gpx.fit` has no meaning in a sweep."""
    for name in names:
        if name in _REFUSED_OPTIONS:
            raise ValueError(_REFUSED_OPTIONS[name])


def require_possible(settings: Settings, data: Dataset, columns: Columns) -> None:
    """Raises a ValueError if the likelihood or the bounds rule out a training or a test row."""
    likelihood = likelihoods.resolve(settings.likelihood)
    exposure = observations.exposure_position(settings.exposure, columns)
    for part, x, y in (
        ("training", data.x_train, data.y_train),
        ("test", data.x_test, data.y_test),
    ):
        try:
            bounds.require_inside(settings, y, None)
            if likelihood is not None:
                observations.require_possible(likelihood, y)
            if exposure is not None:
                require_exposures(x[:, exposure])
        except ValueError as error:
            raise ValueError(f"In the {part} rows of {data.name}: {error}") from None


def _training_moments(data: Dataset) -> tuple[Vector, Vector]:
    """Returns the training targets' mean and variance, for each test row."""
    ones = np.ones(len(data.y_test))
    return data.y_train.mean() * ones, data.y_train.var() * ones


def _likelihood_baseline(response: Response, data: Dataset) -> Distribution:
    """Returns the likelihood's distribution with the training targets' mean and variance.

    With exposures e, the mean is mu = e sum(y) / sum(e). The variance is mu + d mu^2, where the
    dispersion d is such that the training rows' variances add up to their squared errors.
    """
    if response.exposure is None:
        return response.distribution(*_training_moments(data))
    exposures = data.x_train[:, response.exposure]
    rate = data.y_train.sum() / exposures.sum()
    fitted = rate * exposures
    dispersion = max(np.sum((data.y_train - fitted) ** 2 - fitted) / np.sum(fitted**2), 0)
    mu = rate * data.x_test[:, response.exposure]
    return response.distribution(mu, mu + dispersion * mu**2)


def _bounded_baseline(settings: Settings, data: Dataset) -> Distribution:
    """Returns a beta distribution or, if training targets lie on a bound, a clipped normal one."""
    support = bounds.with_declared(Support(), settings, data.y_train)
    mean, variance = _training_moments(data)
    if support.is_open:
        return Beta(mean, variance, support)
    return Shaped(mean, variance, Shape.normal(), support)


def _log_densities_within_bounds(
    predicted: Distribution, settings: Settings, data: Dataset
) -> Vector:
    """Returns log(P(y - h/2 < Y <= y + h/2) / h) for each test target y, without / h on a bound.

    h is the resolution of the data: the least distance between two different targets. `logpdf`
    would not compare between methods, as the default gives a probability to whole numbers and to
    spikes where the others give a density. With a fine resolution the two agree.
    """
    y = data.y_test
    distinct = np.unique(np.r_[data.y_train, y])
    h = max(np.diff(distinct).min(), _FINEST_RESOLUTION * data.y_train.std())
    edges = np.array([y - h / 2, y + h / 2])
    below = predicted.cdf(edges)
    above = predicted.sf(edges)
    # Each tail is measured from its own end, so that small probabilities stay accurate.
    probability = np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])
    is_on_bound = np.isin(y, [end for end in settings.bounds or () if end is not None])
    return np.log(np.maximum(probability, _LEAST_PROBABILITY) / np.where(is_on_bound, 1, h))


def scores(model: Model, predicted: Distribution, data: Dataset) -> Record:
    """Returns the MSLL, NLL and coverage of a model that has a likelihood or bounds."""
    y = data.y_test
    if model._response is not None:
        pair = predicted, _likelihood_baseline(model._response, data)
        logs = [np.maximum(each.logpdf(y), np.log(_LEAST_PROBABILITY)) for each in pair]
    else:
        pair = predicted, _bounded_baseline(model.settings, data)
        logs = [_log_densities_within_bounds(each, model.settings, data) for each in pair]
    nll, baseline_nll = -np.mean(logs, axis=1)
    low, high = predicted.interval(0.95)
    return {
        "msll": float(nll - baseline_nll),
        "nll": float(nll),
        "coverage_95": float(np.mean((low <= y) & (y <= high))),
    }
