"""Predictions of rows by a model that has not seen them, for a plot."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from gpx.distributions.base import Distribution
from gpx.learning import splits
from gpx.learning.splits import Split
from gpx.model import split_columns
from gpx.model.evaluation import cross_validate, folds
from gpx.model.explanation.hyperparameters import column_labels
from gpx.model.model import Model
from gpx.model.prediction import distribution, predictive
from gpx.model.state import TrainingData
from gpx.types import Prediction

_FOLDS = 5
_MOST_ROWS = 2000  # more dots would add nothing to a plot
_MOST_ROWS_OF_CLASSES = 20_000  # which are binned, and one class may be rare
_FEWEST_UNSEEN = 20  # with fewer new rows than this, cross-validation says more
_CHANCE_STDS = 3  # how far the share of rows that match by chance may be from its estimate


class HeldOut(NamedTuple):
    """Targets, their predictive distributions, and a caption that says how those were made.

    `weight` and `censored` are as in `TrainingData`.
    """

    y: Float[np.ndarray, " t"]
    predicted: Distribution
    source: str
    weight: Float[np.ndarray, " t"] | None
    censored: Int[np.ndarray, " t"] | None


def has_classes(model: Model) -> bool:
    """Returns whether a model of one target predicts the probability of a class."""
    return model._response is not None and model._response.is_bernoulli


def as_recorded(model: Model, rows: TrainingData) -> TrainingData:
    """Returns the rows with the weights and limits that they had in training, if none are given."""
    training = model._rows
    if training is None or (training.weight is None and training.censored is None):
        return rows
    seen = model._hashes(training.x, training.y)
    given = model._hashes(rows.x, rows.y)
    order = np.argsort(seen)
    match = order[np.minimum(np.searchsorted(seen, given, sorter=order), len(seen) - 1)]
    is_seen = seen[match] == given
    if rows.censored is None and training.censored is not None:
        rows = rows._replace(censored=np.where(is_seen, training.censored[match], 0))
    # No weight would be right for a new row among weighted ones.
    if rows.weight is None and training.weight is not None and is_seen.all():
        rows = rows._replace(weight=training.weight[match])
    return rows


def _for_every_row(prediction: Prediction) -> Prediction:
    """Returns the prediction with a noise variance for each row, even if they are all one."""
    return Prediction._make(np.broadcast_arrays(*prediction))


def _cross_validated(model: Model, rows: TrainingData) -> tuple[TrainingData, Prediction]:
    """Returns enough rows for a plot, and a prediction of each that was made without it."""
    training = model._rows
    trained_on = rows._replace(weight=None)
    if training is not None:
        # Only the model's own rows have what a likelihood, limits or weights became for its method.
        needs_own_rows = training.pseudo is not None or training.weight is not None
        if len(training.y) == model.n_train and (needs_own_rows or model.method.validates_itself):
            return training, cross_validate.of_one_target(model)
        if needs_own_rows:
            rows = trained_on = training
    folds_needed = math.ceil(_MOST_ROWS * _FOLDS / len(rows.y))
    every_fold = cross_validate.by_folds(model, trained_on, _FOLDS)
    pieces = list(itertools.islice(every_fold, folds_needed))
    indices = np.hstack([fold for fold, _ in pieces])
    each = [_for_every_row(prediction) for _, prediction in pieces]
    return rows.take(indices), jax.tree.map(lambda *fields: np.hstack(fields), *each)


def _without_first_window(model: Model, split: Split) -> TrainingData:
    """Returns the training rows, with a gap in y where there is no past to forecast from."""
    rows = model._all_rows("gpx.plot")
    if split.kind != splits.TIME:
        return rows
    first, *_ = folds.across(split, rows.x, model._columns)
    y = rows.y.copy()
    y[first.held_out] = np.nan
    return rows if np.isnan(y).all() else rows._replace(y=y)


def _some_of(model: Model, is_wanted: np.ndarray) -> np.ndarray:
    """Returns the indices of as many of the wanted rows as a plot shows, picked at random."""
    most = _MOST_ROWS_OF_CLASSES if has_classes(model) else _MOST_ROWS
    return np.random.default_rng(0).permutation(np.flatnonzero(is_wanted))[:most]


def _is_new(
    given: UInt32[np.ndarray, " t"], seen: UInt32[np.ndarray, " n"]
) -> Bool[np.ndarray, " t"]:
    """Returns which of the given rows are not training rows, from the hashes of both.

    Where columns have few values, a new row often equals a training row by chance. Leaving those
    out would leave only the surprising rows, and so make the model look worse than it is.
    The chance of such a match is about the share of training rows that equal another one, which is
    Good and Turing's estimate.
    """
    seen = np.sort(seen)
    copies_seen = np.searchsorted(seen, given, "right") - np.searchsorted(seen, given, "left")
    if copies_seen.all():  # so nothing shows that any row is new
        return np.zeros(len(given), bool)

    # A row that is given more often than it was trained on is new from that copy on.
    order = np.argsort(given, kind="stable")
    earlier_copies = np.empty(len(given), int)
    earlier_copies[order] = np.arange(len(given)) - np.searchsorted(given[order], given[order])
    is_surplus = earlier_copies >= copies_seen
    has_every_training_row = np.sum(~is_surplus) == len(seen)
    if has_every_training_row:
        return is_surplus

    _, counts = np.unique(seen, return_counts=True)
    chance = counts[counts > 1].sum() / len(seen)
    # Training rows match in pairs, which doubles the variance of their share.
    std = np.sqrt(chance * (1 - chance) * (2 / len(seen) + 1 / len(given)))
    could_be_chance = abs(np.mean(copies_seen > 0) - chance) <= _CHANCE_STDS * std
    if could_be_chance:
        return np.ones(len(given), bool)
    return copies_seen == 0


def predictions(
    model: Model, rows: TrainingData, cross_validated: Prediction | None = None
) -> HeldOut:
    """Predicts the rows that the model has not seen or, if those are too few, cross-validates.

    Args:
      model: a model of one target.
      rows: the rows that the user passed, which may be training rows, new ones or both.
      cross_validated: for one of several correlated targets, which cannot be trained alone, the
        held-out predictions of its training rows.
    """
    rows = rows.take(~np.isnan(rows.y))
    is_new = np.zeros(len(rows.y), bool)
    if model._seen is not None and len(rows.y):
        is_new = _is_new(model._hashes(rows.x, rows.y), model._seen)

    split = cross_validate.split_for(model)
    how = split_columns.in_words(
        split or Split(splits.RANDOM), model._columns, column_labels(model)
    )
    source = f"rows {how}, cross-validated, hyperparameters kept"
    if is_new.sum() >= min(_FEWEST_UNSEEN, len(rows.y)):
        rows = rows.take(_some_of(model, is_new))
        prediction = predictive.predict_encoded(model, rows.x)
        source = "rows that the model has not seen"
    elif split is not None:
        rows = _without_first_window(model, split)
        prediction = cross_validated or cross_validate.of_joint_targets(model, split)[0]
    elif cross_validated is not None:
        rows = model._all_rows("gpx.plot")
        prediction = cross_validated
    else:
        rows, prediction = _cross_validated(model, rows)

    shown = _some_of(model, ~np.isnan(rows.y))
    rows = rows.take(shown)
    prediction = Prediction._make(field[shown] for field in _for_every_row(prediction))
    predicted = distribution.from_moments(model, prediction, rows.y_std)
    if rows.weight is not None:
        source = f"weighted {source}"
    return HeldOut(rows.y, predicted, source, rows.weight, rows.censored)
