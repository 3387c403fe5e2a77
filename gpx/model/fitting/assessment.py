"""Gives a new model its predictive distribution, scores and warnings, from held-out rows."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx import likelihoods
from gpx.distributions import learning
from gpx.learning import splits
from gpx.learning.splits import Split
from gpx.methods import calibration
from gpx.methods.default import holdout
from gpx.methods.default.ensemble import Ensemble, HeldOutPredictions
from gpx.model import split_columns
from gpx.model.fitting import bounds, diagnostics, log_scores
from gpx.model.model import Model
from gpx.model.prediction import distribution, predictive
from gpx.model.state import TrainingData
from gpx.transforms.steps import is_skewed
from gpx.types import Prediction

_MOST_ROWS_FOR_SHAPE = 2**16  # more are thinned, which bounds the time
_OUTLIER_RATIO = 7.0  # an outlier's error over the upper quartile of errors: 8 stds if normal
_MOST_OUTLIERS = 0.1  # as a share of the rows; more than this are a heavy tail
_OUTLIER_GAP = 1.5  # the smallest outlier's error over the largest of the other errors
_EXPECTED_STDS = 2.0  # of the latent function, within which the model foresaw its error
_TINY = 1e-300  # keeps a divisor positive


class HeldOutSets(NamedTuple):
    """The held-out predictions that a fit made. `Ensemble` explains each set."""

    validated: HeldOutPredictions | None = None
    audited: HeldOutPredictions | None = None
    across_split: HeldOutPredictions | None = None


def take_held_out(posterior: Any) -> tuple[Any, HeldOutSets]:
    """Returns the posterior without its held-out predictions, and then those.

    Only the default's posterior has any. They are needed once, and a model does not keep them.
    """
    if not isinstance(posterior, Ensemble):
        return posterior, HeldOutSets()
    bare = dataclasses.replace(posterior, validated=None, audited=None, across_split=None)
    return bare, HeldOutSets(posterior.validated, posterior.audited, posterior.across_split)


def has_rows(held: HeldOutPredictions | None) -> TypeGuard[HeldOutPredictions]:
    """Returns whether any rows were held out."""
    return held is not None and len(held.rows) > 0


def in_proportion(held: HeldOutSets, weight: Float[np.ndarray, " n"] | None) -> HeldOutSets:
    """Returns the sets with each row repeated in proportion to its sample weight, if it has one."""
    if weight is None:
        return held

    def resampled(own: HeldOutPredictions) -> HeldOutPredictions:
        places = holdout.resampled(weight[own.rows])
        return jax.tree.map(lambda field: field[places], own)

    return HeldOutSets._make(resampled(own) if has_rows(own) else own for own in held)


def _in_users_units(model: Model, held: HeldOutPredictions) -> tuple[TrainingData, Prediction]:
    """Returns the held-out rows, and their predictions in the same units.

    A censored target is taken to be the value nearest to its prediction that the limit allows.
    """
    rows = model._all_rows("gpx.fit").take(held.rows)
    prediction = predictive.in_users_units(model, held.prediction, model._scaling.inputs(rows.x))
    if model._response is not None:
        prediction = model._response.predict(prediction, rows.x)
    if rows.censored is not None:
        agrees = rows.censored * (prediction.mean - rows.y) > 0
        rows = rows._replace(y=np.where(agrees, prediction.mean, rows.y))
    return rows, prediction


def _with_calibrated_response(model: Model, held: HeldOutPredictions) -> Model:
    assert model._response is not None
    rows, latent = _in_users_units(model._latent, held)
    spread = float(model._scaling.detrend.spread)
    is_across = split_columns.declared(model.settings) is not None
    response = log_scores.calibrated(model._response, latent, rows, spread, is_across)
    return dataclasses.replace(model, _response=response)


def _known_variance(rows: TrainingData) -> Float[np.ndarray, " n"] | float:
    return 0 if rows.y_std is None else rows.y_std**2


def with_distribution(model: Model, held: HeldOutPredictions) -> Model:
    """Returns the model with the bounds and the shape of its predictive distribution.

    A likelihood has its own shape, and is only calibrated. Known noise or censoring hides the
    bounds and spikes of the targets, so then nothing is learned of them.
    A robust model's `y_std` is its own doing, and only its outliers are passed over.
    """
    training = model._all_rows("gpx.fit")
    if model._response is not None:
        return _with_calibrated_response(model, held)
    if training.censored is not None or (training.y_std is not None and not model.settings.robust):
        return model
    y = np.delete(training.y, model.discounted)
    stride = len(y) // _MOST_ROWS_FOR_SHAPE + 1
    y = y[~np.isnan(y)][::stride]
    is_kept = ~np.isin(held.rows, model.discounted)
    held = jax.tree.map(lambda field: field[is_kept], held)
    if not np.ptp(y) or not len(held.rows):
        return model

    rows, prediction = _in_users_units(model, held)
    learned = learning.support_of(y, rows.y, np.asarray(prediction.mean))
    support = bounds.with_declared(learned, model.settings, y)
    model = bounds.with_support(model, support)
    if step := model._scaling.bounds:
        prediction = step.moments(prediction)

    mean = np.asarray(prediction.mean)
    variance = np.asarray(prediction.variance + prediction.noise_variance)
    has_long_tail = is_skewed(y) or is_skewed(-y) or bool(model._scaling.logarithm)
    shape = learning.shape_of(y, support, rows.y, mean, variance, has_long_tail)
    return dataclasses.replace(model, _shape=shape)


def split_of(model: Model) -> Split | None:
    """Returns the split of `across_split`: the declared one, or else one at the main date."""
    declared = split_columns.declared(model.settings)
    date = split_columns.main_date(model)
    if declared or date is None:
        return declared
    return Split(splits.TIME, (split_columns.name_of(date, model._columns),))


def _scores_of(
    model: Model, held: HeldOutPredictions | None, split: Split | None
) -> dict[str, Any] | None:
    """Returns the scores of one set of held-out rows, or None if they are too few."""
    if held is None or split is None or len(held.rows) < calibration.FEWEST_ROWS:
        return None
    rows, prediction = _in_users_units(model, held)
    predicted = distribution.from_moments(model, prediction, rows.y_std)
    low, high = predicted.interval(0.95)
    of_likelihood = {}
    if rows.pseudo is not None:
        as_given = model._all_rows("gpx.fit").take(held.rows)
        of_likelihood = log_scores.scores(model._response, predicted, as_given)
    mse = np.mean((prediction.mean - rows.y) ** 2)
    variance = np.var(rows.y)
    return of_likelihood | {
        "rmse": float(np.sqrt(mse)),
        "r2": float(1 - mse / variance) if variance else 0.0,
        "coverage_95": float(np.mean((low <= rows.y) & (rows.y <= high))),
        "rows": len(np.unique(held.rows)),  # weighted rows are repeated
        "split": str(split),
    }


def scores(model: Model, held: HeldOutSets) -> dict[str, Any] | None:
    """Returns `Model.scores`, or None if no honest scores can be had.

    A robust fit has none, because every row has influenced which rows it discounts.
    """
    if model.settings.robust:
        return None
    at_random = _scores_of(model, held.audited, Split(splits.RANDOM))
    across = _scores_of(model, held.across_split, split_of(model))
    if at_random and across and not split_columns.declared(model.settings):
        return at_random | {"later": across}
    return across or at_random


def _has_no_skill(
    model: Model, rows: TrainingData, prediction: Prediction, averaged: TrainingData | None = None
) -> bool:
    """Returns whether a constant predicts as well. Rows with much known noise count for less.

    The constant is the mean target of the rows `averaged`, by default these same rows.
    """
    if len(rows.y) < calibration.FEWEST_ROWS:
        return False
    averaged = averaged or rows
    if model._response and model._response.is_bernoulli:
        return log_scores.is_no_better_than(averaged.y.mean(), np.asarray(prediction.mean), rows.y)
    if model._response and model._response.likelihood is likelihoods.poisson:
        # A count's variance grows with its mean, so squared error would heed only the largest.
        deviance = log_scores.poisson_deviance(np.asarray(prediction.mean), rows.y)
        of_constant = log_scores.poisson_deviance(averaged.y.mean(), rows.y)
        return of_constant > 0 and deviance > calibration.USELESS_SMSE * of_constant
    squared_errors = (prediction.mean - rows.y) ** 2
    typical = np.median(squared_errors) + _TINY

    def average(values: Float[np.ndarray, " n"], of: TrainingData) -> float:
        weights = typical / (_known_variance(of) + np.full(len(values), typical))
        return float(np.average(values, weights=weights))

    baseline = average((rows.y - average(averaged.y, averaged)) ** 2, rows)
    return baseline > 0 and average(squared_errors, rows) > calibration.USELESS_SMSE * baseline


def skill_warnings(model: Model, rows: TrainingData, prediction: Prediction) -> list[str]:
    """Returns a warning if these predictions of left-out rows are no better than a constant."""
    if not _has_no_skill(model, rows, prediction):
        return []
    return [calibration.useless("its errors on left-out rows are as large as the targets' spread")]


def _across_split_warnings(model: Model, held: HeldOutPredictions | None) -> Iterator[str]:
    """Yields a warning if the mean of the training targets does as well across the split.

    The held-out rows' own mean would be an unfair rival, as it knows where a trend has gone.
    """
    split = split_of(model)
    if split is None or not has_rows(held):
        return
    training = model._all_rows("gpx.fit")
    if not _has_no_skill(
        model, *_in_users_units(model, held), training.take(~np.isnan(training.y))
    ):
        return
    if split_columns.declared(model.settings):
        yield diagnostics.useless_across(split)
    else:
        yield diagnostics.cannot_forecast(split)


def outlier_warnings(
    model: Model, rows: TrainingData, prediction: Prediction, row_numbers: Int[np.ndarray, " n"]
) -> Iterator[str]:
    """Yields a warning if a few errors are far beyond the rest, and dominate the squared error.

    Such an error must also be large beside the targets' range and beside the row's known noise.
    An error that the model's doubt about the function explains, as at a rare input, is not counted.
    """
    could_be_robust = rows.pseudo is None and rows.weight is None and not model.settings.robust
    if not could_be_robust or len(rows.y) < calibration.FEWEST_ROWS:
        return
    errors = np.abs(rows.y - prediction.mean)
    target_range = np.ptp(np.quantile(rows.y, [0.1, 0.9]))
    is_outlier = errors > np.maximum(_OUTLIER_RATIO * np.quantile(errors, 0.75), target_range)
    is_outlier &= errors**2 > _OUTLIER_RATIO**2 * _known_variance(rows)
    is_foreseen = is_outlier & (errors**2 < _EXPECTED_STDS**2 * prediction.variance)
    errors = np.where(is_foreseen, 0, errors)
    is_outlier &= ~is_foreseen
    if not is_outlier.any() or is_outlier.mean() > _MOST_OUTLIERS:
        return
    stand_apart = errors[is_outlier].min() > _OUTLIER_GAP * errors[~is_outlier].max()
    dominate = np.sum(errors[is_outlier] ** 2) > np.sum(errors**2) / 2
    if stand_apart and dominate:
        yield diagnostics.outlying_targets(row_numbers[is_outlier], model.target_name)


def held_out_warnings(
    model: Model, held: HeldOutSets, row_numbers: Int[np.ndarray, " n"]
) -> Iterator[str]:
    """Yields the warnings that all the held-out predictions together call for."""
    sets = [each for each in (held.validated, held.audited) if has_rows(each)]
    if sets:
        both = jax.tree.map(lambda *fields: np.concatenate(fields), *sets)
        rows, prediction = _in_users_units(model, both)
        yield from outlier_warnings(model, rows, prediction, row_numbers[both.rows])
        # With groups and places, the validated rows are themselves across the split.
        split = split_columns.declared(model.settings)
        is_across = split and split.kind != splits.TIME and has_rows(held.across_split)
        if not is_across and (useless := skill_warnings(model, rows, prediction)):
            yield from useless
            return
    yield from _across_split_warnings(model, held.across_split)
