"""Calibrates and scores a model that has a likelihood, by the probability it gave held-out rows."""

import dataclasses
from typing import Any

import numpy as np
import scipy  # which loads `optimize` and `special` only when they are first used
from jaxtyping import Float

from gpx.distributions.base import Distribution
from gpx.likelihoods.response import Response
from gpx.model.state import TrainingData
from gpx.types import Prediction

Vector = Float[np.ndarray, " t"]

# The prior stds of the log gain, of the shift in stds of the latent values, and of the log factor
# on the noise variance.
_PRIOR_STDS = np.array([0.25, 0.1, 0.4])
_MOST_PRIOR_STDS = 5  # the limit of the search
_ROWS_ACROSS_SPLIT = 200  # however many there are, they count as at most so many independent ones
_MOST_ITERATIONS = 10
_LEAST_LOG_PROBABILITY = -30  # so that one wild target cannot decide
_CALIBRATION_BINS = 10
_USELESS_LOG_LOSS = 0.99  # as a share of a constant's
_LUCK = 4  # nats in all, which hyperparameters can gain by fitting chance


def _log_probabilities(response: Response, prediction: Prediction, y: Vector) -> Vector:
    predicted = response.distribution(
        prediction.mean, prediction.variance + prediction.noise_variance
    )
    return np.maximum(predicted.logpdf(y), _LEAST_LOG_PROBABILITY)


def calibrated(
    response: Response, latent: Prediction, rows: TrainingData, spread: float, is_across: bool
) -> Response:
    """Returns the response with its most probable gain, shift and factor on the noise.

    For two classes this is Platt's scaling, with a prior that it changes nothing.

    Args:
      response: the uncalibrated response.
      latent: predictions of g, each made without its row.
      rows: those rows.
      spread: the std of the latent values.
      is_across: whether the rows were held out across a split, and so err together.
    """
    row_weight = min(_ROWS_ACROSS_SPLIT / len(rows.y), 1) if is_across else 1
    middle = np.mean(latent.mean)

    def at(unknowns: Float[np.ndarray, " 3"]) -> Response:
        log_gain, shift, log_noise_factor = _PRIOR_STDS * unknowns
        gain = np.exp(log_gain)
        return dataclasses.replace(
            response,
            gain=np.asarray(gain),
            shift=np.asarray(spread * shift + (1 - gain) * middle),
            noise_factor=np.asarray(np.exp(log_noise_factor)),
        )

    def loss(unknowns: Float[np.ndarray, " 3"]) -> float:
        tried = at(unknowns)
        log_probabilities = _log_probabilities(tried, tried.predict(latent, rows.x), rows.y)
        return unknowns @ unknowns / 2 - row_weight * log_probabilities.sum()

    best = scipy.optimize.minimize(
        loss,
        np.zeros(len(_PRIOR_STDS)),
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(-_MOST_PRIOR_STDS, _MOST_PRIOR_STDS),
        options={"maxiter": _MOST_ITERATIONS, "eps": 1e-4},
    )
    return at(best.x)


def is_no_better_than(constant: float, probability: Vector, y: Vector) -> bool:
    """Returns whether one probability for all rows has about as low a log loss.

    Squared error would not do: with rare events, even a useful model removes little of it.
    """

    def log_loss(p: Vector | float) -> float:
        of_truth = np.maximum(np.where(y, p, 1 - p), np.exp(_LEAST_LOG_PROBABILITY))
        return -float(np.mean(np.log(of_truth)))

    return bool(log_loss(probability) > _USELESS_LOG_LOSS * log_loss(constant) - _LUCK / len(y))


def poisson_deviance(mean: Vector | float, y: Vector) -> float:
    """Returns the average over the counts y of 2 (y log(y / mean) - y + mean)."""
    return 2 * float(np.mean(scipy.special.kl_div(y, mean)))


def area_under_roc(probability: Vector, y: Vector) -> float:
    """Returns the chance that a random yes has a higher probability than a random no."""
    of_noes = np.sort(probability[y == 0])
    of_yeses = probability[y == 1]
    below = np.searchsorted(of_noes, of_yeses, "left")
    below_or_tied = np.searchsorted(of_noes, of_yeses, "right")
    pairs = len(of_noes) * len(of_yeses)
    return float(np.sum(below + below_or_tied) / (2 * pairs)) if pairs else 0.5


def calibration_error(probability: Vector, y: Vector) -> float:
    """Returns the root mean square gap between predicted and observed shares, beyond chance.

    The rows are cut into tenths by their probability. Even true probabilities would miss a tenth's
    observed share with the variance sum(p (1 - p)) / size^2, and so that is taken off.
    """
    total = 0.0
    for rows in np.array_split(np.argsort(probability, kind="stable"), _CALIBRATION_BINS):
        p = probability[rows]
        total += (np.sum(y[rows] - p) ** 2 - np.sum(p * (1 - p))) / len(rows)
    return float(np.sqrt(max(total / len(y), 0)))


def scores(
    response: Response | None, predicted: Distribution, rows: TrainingData
) -> dict[str, Any]:
    """Returns the scores that a likelihood or censoring adds to the usual ones.

    The log loss of a censored row is that of its side of the limit.
    """
    y = rows.y
    log_probabilities = predicted.logpdf(y)
    if rows.censored is not None:
        of_side = np.where(rows.censored < 0, predicted.cdf(y), predicted.sf(y))
        with np.errstate(divide="ignore"):
            log_probabilities = np.where(rows.censored, np.log(of_side), log_probabilities)
    log_loss = -np.mean(np.maximum(log_probabilities, _LEAST_LOG_PROBABILITY))
    if rows.censored is not None:
        return {"log_loss": float(log_loss), "censored": float(np.mean(rows.censored != 0))}
    if response is None or not response.is_bernoulli:
        return {"log_loss": float(log_loss)}
    probability = predicted.mean()
    return {
        "log_loss": float(log_loss),
        "auc": area_under_roc(probability, y),
        "calibration_error": calibration_error(probability, y),
    }
