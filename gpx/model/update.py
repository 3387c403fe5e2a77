"""gpx.update: more rows at the same hyperparameters."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gpx.inference import protocol
from gpx.inference.rows import Rows
from gpx.methods.record import NOISE_SHARES
from gpx.model.fitting import added_rows, bounds, diagnostics, memory, robust
from gpx.model.model import Model, checked
from gpx.model.prediction import imputation, predictive
from gpx.model.several_targets import stacking, targets
from gpx.model.state import TrainingData
from gpx.runtime import devices
from gpx.tables import encoding, frames

# A row whose known noise variance is over this many times the targets' does not move their mean.
_UNINFORMATIVE = 25


def _with_rows(model: Model, posterior: Any, new: TrainingData) -> Model:
    """Returns the model with an updated posterior, and with the new rows in its records."""
    present = new.take(~np.isnan(new.y))
    m = model.settings.m
    if model.method.update_grows_m or not model.method.takes_m:
        m += len(present.y)
    seen = model._seen
    if seen is not None:
        seen = np.r_[seen, model._hashes(present.x, present.y)]
    rows = model._rows
    if rows is not None:
        rows = rows.with_fields_of(new)
        new = new.with_fields_of(rows)
        rows = jax.tree.map(lambda *fields: np.concatenate(fields), rows, new)
    return dataclasses.replace(
        model,
        settings=dataclasses.replace(model.settings, m=m),
        n_train=model.n_train + len(present.y),
        _posterior=posterior,
        _devices=devices.first_of(model._devices),
        _seen=seen,
        _rows=rows,
    )


def _imputation_variance(model: Model, new: TrainingData) -> Float[np.ndarray, " b"]:
    """Returns extra noise for rows with an unknown cell, so that they cannot mislead about others.

    Such a row enters the posterior with one stand-in value in that cell. Its noise is the expected
    squared error of doing so, over the values that the cell might have had.
    """
    if new.pseudo is not None:
        model = model._latent
    averaged = predictive.predict_encoded(model, new.x)
    at_stand_in, _ = predictive.timed_prediction(model, new.x)
    squared_error = averaged.variance + (at_stand_in.mean - averaged.mean) ** 2
    # The rows may share one error, as those of one new level do, so together they count as one.
    std = np.sqrt(squared_error * len(new.y))
    variance = model._scaling.rows(new.x, new.y, std, model.dtype).known_variance
    if model.settings.noise_column == NOISE_SHARES:
        return variance / np.exp(2 * model._standard_params.log_noise_std)
    return variance


def _mean_shift(rows: Rows, n_old: int) -> float:
    """Returns how far new standardised rows move the mean of all targets, which was zero."""
    is_informative = rows.known_variance <= _UNINFORMATIVE
    return float(np.sum(rows.y[is_informative]) / (n_old + rows.size))


def _update_one_target(model: Model, new: TrainingData, first_row: int) -> Model:
    """Adds the rows where the target is present. The user counts them from `first_row`."""
    present = np.flatnonzero(~np.isnan(new.y))
    if not len(present):
        return model
    new = new.take(present)
    posterior = devices.fetch(model._posterior)
    protocol.required(posterior, "update", "update")
    is_outlier = np.zeros(len(present), bool)
    if model.settings.robust:
        is_outlier, y_std = robust.discount_new_rows(model, new)
        new = new._replace(y_std=y_std)
        outliers = (first_row + present[is_outlier]).tolist()
        model = dataclasses.replace(model, discounted=(*model.discounted, *outliers))

    new = added_rows.as_method_takes(model, new)
    scaling = model._scaling
    rows = new.standardised(scaling, model.dtype)
    is_imputed = imputation.is_unknown(model, new.x).any(1)
    if is_imputed.any():
        rows.known_variance[is_imputed] += _imputation_variance(model, new.take(is_imputed))

    with model._running(on_one_device=True):
        is_plain = new.pseudo is None and new.weight is None
        if is_plain and scaling.detrend.slopes is None and hasattr(posterior, "shift_targets"):
            # A fit to all the rows would centre on their mean, so the constant mean follows.
            shift = _mean_shift(rows, model.n_train)
            scaling = scaling.recentred(shift)
            posterior = posterior.shift_targets(shift)
            rows = rows._replace(y=rows.y - shift)
        posterior = posterior.update(rows.x, rows.y, rows.known_variance)
    model = _with_rows(dataclasses.replace(model, _scaling=scaling), posterior, new)
    return bounds.widened(added_rows.with_wider_range(model, new), new.y[~is_outlier])


def _update_correlated(model: Model, each: list[TrainingData]) -> list[Model]:
    """Adds every target's measurements to the one posterior that the parts share."""
    parts = model._targets
    rows = stacking.stacked([part._scaling for part in parts], each, model.dtype, model.n_train)
    with model._running(on_one_device=True):
        posterior = devices.fetch(parts[0]._posterior).update(rows.x, rows.y, rows.known_variance)
    pairs = zip(parts, each, strict=True)
    return [bounds.widened(_with_rows(part, posterior, new), new.y) for part, new in pairs]


def update(
    model: Model,
    x_new: Any,
    y_new: Any,
    y_std: Any = None,
    *,
    censored: Any = None,
    sample_weight: Any = None,
) -> Model:
    """Adds rows to a model, and keeps its hyperparameters.

    `full` then equals a fit to all the rows with `params=model.params, fixed=True`, in O(n^2) for
    each row. What a method had selected stays: `sod` adds the rows to its subset, the
    inducing-point methods keep their points and constant mean, and `local` its cluster borders.
    With a likelihood, censoring or weights, the constant mean stays, and so do the old rows'
    pseudo-observations. The result is then close to such a fit, but not equal to it.

    Args:
      model: a fitted model. It is left as it is.
      x_new: the new inputs, with the columns of the training inputs.
      y_new: their targets. Each of several may have gaps.
      y_std: their known noise std, if the model was fitted with one.
      censored: as for `fit`, if the model was fitted to censored targets.
      sample_weight: as for `fit`, if the model has weights or a likelihood. By default it is 1.

    Returns:
      A new `Model` of the old rows and the new.

    Raises:
      ValueError: if the rows do not match the model's columns or targets, a target is outside its
        `bounds`, `y_std` is given to a model that was fitted without it, or the posterior of a
        user's method has no `update`.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> gpx.update(model, [7.0], [np.sin(7.0)]).n_train
      21
    """
    model = checked(model)
    x = encoding.apply(model._columns, x_new, "x_new")
    table = targets.matched(model, y_new, y_std, len(x), censored, sample_weight)
    if not len(x):
        return model
    if warning := frames.misaligned(x_new, y_new):
        warnings.warn(warning, diagnostics.FitWarning, stacklevel=2)
    each = table.each_beside(x)
    for part, new, classes in zip(model._parts, each, table.classes, strict=True):
        added_rows.require_like_training(part, new, classes)
    memory.require_room_to_update(model, each)

    if model._is_correlated:
        parts = _update_correlated(model, each)
    else:
        pairs = zip(model._parts, each, strict=True)
        parts = [_update_one_target(part, new, model.n_train) for part, new in pairs]

    rows = None
    if model._targets and model._rows is not None:
        rows = TrainingData(np.r_[model._rows.x, x], np.r_[model._rows.y, table.values.T])
    return dataclasses.replace(
        targets.joined(parts, model.seconds, rows),
        n_train=model.n_train + len(x) if model._targets else parts[0].n_train,
        _file_columns=model._file_columns,
    )
