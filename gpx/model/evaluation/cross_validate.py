"""gpx.cross_validate: a prediction for each training row, made without it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from gpx import methods
from gpx.inference.exact_posterior import ExactPosterior
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels.coregional import Measurements
from gpx.learning.splits import Fold, Split
from gpx.methods import running
from gpx.methods.default.ensemble import Ensemble
from gpx.model import split_columns
from gpx.model.evaluation import folds
from gpx.model.model import Model, checked
from gpx.model.prediction import predictive
from gpx.model.several_targets import stacking
from gpx.model.state import TrainingData
from gpx.runtime import devices, progress, workers
from gpx.types import Prediction

_VERB = "gpx.cross_validate"
_SAME_TARGET = 1e-4  # in standardised units: the rounding in targets recovered from the weights


def _refitted(model: Model, rows: Rows) -> Any:
    """Returns the posterior of the model's method and hyperparameters on standardised rows."""
    settings = dataclasses.replace(
        model.settings,
        kernel=model._whole_kernel,
        fixed=model._has_params,  # another library's estimator does all its work in `learn`
        calibrate=False,
        start="given",
        split=None,
        split_features=(),
    )
    method = methods.as_fit_runs_it(model.method, settings)
    x = model._scaling.for_phases(rows.x, rows.known_variance)
    with model._running():
        return running.fit(method, settings, 0, model._standard_params, x, rows.y).posterior


def _trained_on(model: Model, training: TrainingData) -> Model:
    """Returns the model trained on these rows alone, with the same method and hyperparameters."""
    rows = training.standardised(model._scaling, model.dtype)
    return dataclasses.replace(model, _posterior=_refitted(model, rows))


def _conditioned_on(model: Model, rows: Rows) -> Any:
    """Returns the posterior given only these rows. The default keeps its members and weights."""
    if not isinstance(model._posterior, Ensemble):
        return _refitted(model, rows)
    with model._running(), workers.one_blas_thread:
        return model._posterior.conditioned_on(rows)


def by_folds(
    model: Model, rows: TrainingData, count: int
) -> Iterator[tuple[Int[np.ndarray, " f"], Prediction]]:
    """Yields the rows of each random fold, and their prediction from the other folds."""
    order = np.random.default_rng(0).permutation(len(rows.y))
    for fold in np.array_split(order, min(count, len(order))):
        others = order[~np.isin(order, fold)]
        yield fold, predictive.predict_encoded(_trained_on(model, rows.take(others)), rows.x[fold])


def _assembled(pieces: list[tuple[np.ndarray, Prediction]], n: int) -> Prediction:
    """Returns one prediction of n rows from (rows, prediction) pairs. Later ones overwrite."""
    fields = np.full((len(Prediction._fields), n), np.nan)
    for rows, prediction in pieces:
        fields[:, rows] = np.broadcast_arrays(*prediction)
    return Prediction(*fields)


def _of_subset(model: Model, posterior: ExactPosterior, rows: Rows) -> Prediction:
    """Leaves out each row of an exact GP's subset in turn, and simply predicts the other rows."""
    subset = posterior.rows().filled()
    subset = subset.take(subset.mask)
    targets = posterior.targets()[: subset.size]
    # The posterior does not record which rows it holds, so find them by their inputs. Where
    # several rows share an input, the target tells which it is.
    indices = sites.first_among(rows.x, subset.x)
    for i in np.flatnonzero(np.abs(rows.y[indices] - targets) > _SAME_TARGET):
        replicates = np.flatnonzero((rows.x == subset.x[i]).all(1))
        indices[i] = replicates[np.argmin(np.abs(rows.y[replicates] - targets[i]))]

    inside = predictive.in_users_units(model, posterior.leave_one_out(rows.take(indices)), subset.x)
    everywhere = predictive.predict_encoded(model, model._all_rows(_VERB).x)
    return _assembled([(np.arange(rows.size), everywhere), (indices, inside)], rows.size)


def has_closed_form(model: Model) -> bool:
    """Returns whether the posterior can leave out each training row without training again.

    A calibrated model's cannot, because it was trained on only some of the rows.
    """
    return (
        hasattr(model._posterior, "leave_one_out")
        and methods.is_built_in(model.method)
        and not model.settings.calibrate
    )


def of_one_target(model: Model) -> Prediction:
    """Predicts each row of a model of one target without that row, whatever the model's split."""
    training = model._all_rows(_VERB)
    if model._response is not None:
        return model._response.predict(of_one_target(model._latent), training.x)
    if len(training.y) < 2:
        raise ValueError("gpx.cross_validate needs at least two training rows.")
    if not has_closed_form(model):
        return _assembled(list(by_folds(model, training, folds.COUNT)), len(training.y))

    rows = stacking.standardised_rows(model, _VERB)
    posterior = model._posterior
    with model._running(on_one_device=True):
        if not methods.predicts_from_patches(model.method):
            posterior = devices.fetch(posterior)
        if not isinstance(posterior, ExactPosterior):
            return predictive.in_users_units(model, posterior.leave_one_out(rows), rows.x)
        if posterior.rows().filled().mask.sum() < rows.size:
            return _of_subset(model, posterior, rows)
        is_mean_of_targets = model._scaling.detrend.slopes is None and training.pseudo is None
        prediction = posterior.leave_one_out(rows, recentred=is_mean_of_targets)
    return predictive.in_users_units(model, prediction, rows.x)


def _with_gaps_predicted(
    part: Model, x: Float[np.ndarray, "n C"], is_gap: Bool[np.ndarray, " n"], present: Prediction
) -> Prediction:
    """Extends the prediction of the rows where a target is present to all the rows."""
    at_gaps = predictive.predict_encoded(part, x[is_gap])
    return _assembled([(is_gap, at_gaps), (~is_gap, present)], len(x))


def _of_correlated(model: Model) -> list[Prediction]:
    """Returns a prediction for each correlated target, leaving out one measurement at a time.

    The other targets of the same row stay in.
    """
    rows = stacking.standardised_rows(model, _VERB)
    with model._running(on_one_device=True):
        stacked = np.broadcast_arrays(*model._targets[0]._posterior.leave_one_out(rows))
    each = []
    for target, part in enumerate(model._targets):
        is_own = Measurements.unpack(rows.x).target == target
        own = Prediction._make(field[is_own] for field in stacked)
        own = predictive.in_users_units(part, own, rows.x[is_own])
        training = part._all_rows(_VERB)
        each.append(_with_gaps_predicted(part, training.x, np.isnan(training.y), own))
    return each


def _as_new_rows(model: Model, x: Float[np.ndarray, "n C"], fold: Fold) -> Float[np.ndarray, "h C"]:
    """Returns the held-out inputs, with the negative code of a new level where none was given."""
    held_out = x[fold.held_out]
    for position, column in enumerate(model._columns):
        if column.levels:
            codes = held_out[:, position]
            is_new = (codes >= 0) & ~np.isin(codes, x[fold.given, position])
            held_out[is_new, position] = -1 - codes[is_new]
    return held_out


def _across_split(model: Model, split: Split) -> list[Prediction]:
    """Predicts each row from the other side of a split, for one target or for correlated ones.

    All the targets of a row are held out together.
    """
    each = [part._all_rows(_VERB) for part in model._parts]
    x = each[0].x
    is_empty = np.all([np.isnan(training.y) for training in each], 0)
    present = np.flatnonzero(~is_empty)
    rows = stacking.standardised_rows(model, _VERB)
    records = Measurements.unpack(rows.x).record if model._targets else np.arange(rows.size)

    pieces: list[list[tuple[np.ndarray, Prediction]]] = [[] for _ in each]
    for given, held_out in folds.across(split, x[present], model._columns):
        fold = Fold(present[given], present[held_out])
        posterior = _conditioned_on(model._parts[0], rows.take(np.isin(records, fold.given)))
        new_rows = _as_new_rows(model, x, fold)
        for own, part in zip(pieces, model._parts, strict=True):
            trained = dataclasses.replace(part, _posterior=posterior)
            own.append((fold.held_out, predictive.predict_encoded(trained, new_rows)))
    if is_empty.any():
        for own, part in zip(pieces, model._parts, strict=True):
            own.append((is_empty, predictive.predict_encoded(part, x[is_empty])))
    return [_assembled(own, len(x)) for own in pieces]


def split_for(model: Model, asked: str | None = None) -> Split | None:
    """Returns the split asked for, or else the model's own. It is None if rows go out at random."""
    split = split_columns.declared(model.settings) if asked is None else Split.parse(asked)
    return None if split is None or split_columns.is_by_row(split, model._columns) else split


def of_joint_targets(model: Model, split: Split | None) -> list[Prediction]:
    """Returns a prediction for each target that one posterior serves: one, or correlated ones."""
    if split is not None:
        return _across_split(model, split)
    return _of_correlated(model) if model._targets else [of_one_target(model)]


def cross_validate(model: Model, split: str | None = None) -> Prediction:
    """Predicts each training row without that row, or without its time, group or block of places.

    The hyperparameters, the prior mean and the default's weights stay as they are. Where one of
    several targets has a gap, it is predicted. With a likelihood or censoring, the other rows keep
    their pseudo-observations too, which the held-out targets have slightly influenced.

    At random, the default, `full`, `sod`, `rff`, `patches` and the inducing-point methods leave out
    one row at a time, in closed form. Other methods are trained ten times, each without a tenth of
    the rows.

    Across a split, every method is trained up to ten times, each without some whole groups
    or blocks of places. Times are cut into ten consecutive windows, and each is predicted from all
    earlier rows. The first window has no past, so it is predicted from the later rows.

    Args:
      model: a fitted model, of any method.
      split: "time:COLUMN", "group:COLUMN", "space:COLUMN,COLUMN" or "random". By default it is the
        split that the model was fitted with, or "random" if it was given none.

    Returns:
      A `Prediction` of the training rows, in their order. With k targets, each field has a last
      axis of k.

    Raises:
      ValueError: if there are fewer than two rows, or the model's file did not keep them all, or
        the split's columns are unknown or have fewer than three times, groups or places.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> bool(np.abs(gpx.cross_validate(model).mean - np.sin(x)).max() < 0.05)
      True
    """
    model = checked(model)
    chosen = split_for(model, split)
    with progress.showing(_VERB):
        if not model._targets or model._is_correlated:
            each = of_joint_targets(model, chosen)
            return predictive.stack_targets(each) if model._targets else each[0]
        training = model._all_rows(_VERB)
        return predictive.stack_targets(
            _with_gaps_predicted(part, training.x, np.isnan(y), *of_joint_targets(part, chosen))
            for part, y in zip(model._targets, training.y.T, strict=True)
        )
