"""robust=True: heavy-tailed noise, as extra known noise on the rows that the others contradict.

Each row's noise is either the usual kind or an outlier's. Its leave-one-out error says how likely
it is to be an outlier, and the model is fitted again with that much more noise on the row, until
little changes. Every method that takes `y_std` can therefore be robust. Where the model
takes logarithms, the errors are those of the logarithms, because that is where its noise is normal.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gpx.distributions.support import Support
from gpx.model.evaluation import cross_validate
from gpx.model.fitting import bounds
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.prediction import predictive, sample
from gpx.model.state import TrainingData
from gpx.types import Prediction

Vector = Float[np.ndarray, " n"]

_PRIOR_ODDS = 0.05  # that a row is an outlier
_MOST_ROUNDS = 4  # each is a whole fit
_SETTLED = 0.5  # rounds end when no row's weight, which is between 0 and 1, moves by this much
_FEWEST_ROWS = 3  # of two rows that disagree, neither is the outlier
_NORMAL_MEDIAN = 0.6745  # the median of |e| for a standard normal e
_LEAST_VARIANCE_FACTOR = 1e-6  # keeps variances positive when most errors are zero
_MOST_TOGETHER = 512  # new rows that are judged by each other, which bounds the time
_NEARLY_WORST = 0.7  # of the worst error, in stds. Rows with more are set aside with it
_JITTER = 1e-8  # relative, so that rows with no noise still have an invertible covariance


class _Outliers(NamedTuple):
    """For each row, the probability that it is an outlier, and the noise variance to add."""

    probability: Vector
    extra_variance: Vector

    @property
    def is_likely(self) -> Bool[np.ndarray, " n"]:
        return self.probability > 0.5


def _known_variance(y: Vector, y_std: Vector | None) -> Vector:
    return np.zeros_like(y) if y_std is None else y_std**2


def _squared_slopes(model: Model, y: Vector) -> Vector:
    """Returns the factors from variances in the targets' units to those of `_errors`."""
    logarithm = model._scaling.logarithm
    return logarithm.slope(y) ** 2 if logarithm else np.ones_like(y)


def _errors(
    model: Model, prediction: Prediction, y: Vector, known_variance: Vector
) -> tuple[Vector, Vector]:
    """Returns each row's error, and the variance that it has if the row is no outlier.

    If a log-normal has mean mu and variance v, its logarithm has the variance
    s = log(1 + v / mu^2) and the mean log(mu) - s / 2.
    """
    mean = np.asarray(prediction.mean)
    variances = np.asarray(prediction.variance + prediction.noise_variance)
    errors = y - mean
    if logarithm := model._scaling.logarithm:
        mu = mean + logarithm.shift
        variances = np.log1p(variances / mu**2)
        errors = logarithm.forward(y) - (np.log(mu) - variances / 2)
    return errors, variances + known_variance * _squared_slopes(model, y)


def _outliers(errors: Vector, variances: Vector) -> _Outliers:
    """Weighs e ~ N(0, v) against the outlier's e ~ N(0, s v), for each error e of variance v.

    The likeliest inflation is s = max(e^2 / v, 1), at which the log likelihood ratio is

        log N(e; 0, s v) - log N(e; 0, v) = (s - 1 - log s) / 2.

    With the prior odds, that gives the probability p. The expected extra variance is p (s - 1) v.
    Only likely outliers get it. Given to the tails of the usual noise too, it would hide those from
    the next fit, which would then learn too little noise.
    """
    s = np.maximum(errors**2 / variances, 1)
    log_odds = np.log(_PRIOR_ODDS) + (s - 1 - np.log(s)) / 2
    p = 1 / (1 + np.exp(-log_odds))
    return _Outliers(probability=p, extra_variance=np.where(p > 0.5, p * (s - 1) * variances, 0))


def _matched_to_median(errors: Vector, variances: Vector) -> Vector:
    """Returns the variances scaled to fit the median error, because outliers inflate them."""
    scale = np.median(np.abs(errors) / np.sqrt(variances)) / _NORMAL_MEDIAN
    return variances * max(scale**2, _LEAST_VARIANCE_FACTOR)


def _given_trusted(
    errors: Vector, covariance: Float[np.ndarray, "n n"], is_trusted: Bool[np.ndarray, " n"]
) -> tuple[Vector, Vector]:
    """Returns what is left of each error, and its variance, given the other trusted rows' errors.

    Let those be e ~ N(0, inv(P)). A trusted row has the leave-one-out error (P e)_i / P_ii, of
    variance 1 / P_ii. Another row, with the covariances c to them, has the error less c^T P e, and
    its variance less c^T P c.
    """
    precision = np.linalg.inv(covariance[np.ix_(is_trusted, is_trusted)])
    weights = precision @ errors[is_trusted]
    cross = covariance[:, is_trusted]
    left = errors - cross @ weights
    variances = np.diag(covariance) - np.sum(cross @ precision * cross, 1)
    left[is_trusted] = weights / np.diag(precision)
    variances[is_trusted] = 1 / np.diag(precision)
    return left, variances


def _outliers_among(errors: Vector, covariance: Float[np.ndarray, "n n"]) -> _Outliers:
    """Judges each of some rows by the others too, given the covariance of their errors.

    An outlier makes the rows around it look wrong as well, so only the worst are set aside at once.
    """
    is_trusted = np.ones(len(errors), bool)
    while True:
        left, variances = _given_trusted(errors, covariance, is_trusted)
        found = _outliers(left, variances)
        is_suspect = found.is_likely & is_trusted
        if not is_suspect.any():
            return found
        scores = np.abs(left) / np.sqrt(variances)
        is_trusted &= ~(is_suspect & (scores >= _NEARLY_WORST * scores[is_suspect].max()))


def _new_outliers(model: Model, new: TrainingData) -> _Outliers:
    """Judges some new rows by the model's rows and by each other."""
    prediction = predictive.predict_encoded(model, new.x)
    errors, variances = _errors(model, prediction, new.y, _known_variance(new.y, new.y_std))
    alone = _outliers(errors, variances)
    latent = np.asarray(prediction.variance)
    if logarithm := model._scaling.logarithm:
        mu = np.asarray(prediction.mean) + logarithm.shift
        latent = np.log1p(latent / mu**2)
    # If all are as predicted, and the model is already sure of them, they can tell it little.
    may_matter = alone.is_likely.any() or np.any(latent > variances / 2)
    if len(errors) == 1 or not may_matter or not hasattr(model._posterior, "covariance"):
        return alone
    covariance = sample.covariance_at_encoded(model, new.x)
    if logarithm:
        covariance = np.log1p(covariance / np.outer(mu, mu))
    np.fill_diagonal(covariance, (1 + _JITTER) * variances)
    return _outliers_among(errors, covariance)


def discount_new_rows(model: Model, new: TrainingData) -> tuple[Bool[np.ndarray, " n"], Vector]:
    """Returns which of the rows that `gpx.update` adds are outliers, and the y_std for each."""
    unbounded = bounds.with_support(model, Support())  # as the fit judged its own rows
    blocks = np.array_split(np.arange(len(new.y)), math.ceil(len(new.y) / _MOST_TOGETHER))
    each = [_new_outliers(unbounded, new.take(block)) for block in blocks]
    outliers = _Outliers._make(np.concatenate(field) for field in zip(*each, strict=True))
    extra_variance = outliers.extra_variance / _squared_slopes(model, new.y)
    return outliers.is_likely, np.sqrt(_known_variance(new.y, new.y_std) + extra_variance)


def run(job: Job, y: Vector, y_std: Vector | None, name: str | None) -> Model:
    """Fits one target in rounds, each with more noise on the outliers that the last one found."""
    known_variance = _known_variance(y, y_std)
    found = _Outliers(probability=np.zeros_like(y), extra_variance=np.zeros_like(y))
    extra_variance = np.zeros_like(y)  # in the targets' units
    seconds = []
    for _ in range(_MOST_ROUNDS):
        assumed = found
        model = jobs.run(job, y, np.sqrt(known_variance + extra_variance), name)
        seconds.append(model.seconds)
        if len(y) < _FEWEST_ROWS:
            break
        errors, variances = _errors(model, cross_validate.of_one_target(model), y, known_variance)
        variances = _matched_to_median(errors, variances)
        found = _outliers(errors, variances)
        extra_variance = found.extra_variance / _squared_slopes(model, y)
        old_weights = variances / (variances + assumed.extra_variance)
        new_weights = variances / (variances + found.extra_variance)
        if np.max(np.abs(new_weights - old_weights)) < _SETTLED:
            break
    return dataclasses.replace(
        model,
        seconds={phase: sum(each[phase] for each in seconds) for phase in model.seconds},
        discounted=tuple(np.flatnonzero(assumed.is_likely).tolist()),
    )
