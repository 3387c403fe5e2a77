"""Predictions of rows by a model that has not seen them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import methods
from gpx.inference.clusters import typical
from gpx.methods import running
from gpx.methods.estimators import Foreign
from gpx.model import job
from gpx.model import predict as prediction
from gpx.model.fields import row_hashes
from gpx.model.model import Model

_FOLDS, _MOST_ROWS, _FEWEST_UNSEEN = 5, 2000, 20


class HeldOut(NamedTuple):
    y: Float[np.ndarray, " t"]
    mean: Float[np.ndarray, " t"]
    std: Float[np.ndarray, " t"]  # of an observation
    source: str


def _trained_on(model: Model, x: np.ndarray, y: np.ndarray, y_std: Any) -> Model:
    """The same method and hyperparameters, on these rows alone."""
    scaling, fixed = model._scaling, not isinstance(model._posterior, Foreign)
    standard = scaling.standard_params(typical(model.params), model.settings.kernel)
    params = jax.tree.map(lambda field: np.asarray(field, model.dtype), standard)
    kernel, rows = job.whole_kernel(model.settings, scaling), scaling.rows(x, y, y_std, model.dtype)
    changes: dict[str, Any] = {
        "kernel": kernel,
        "fixed": fixed,
        "calibrate": False,
        "start": "given",
    }
    settings = dataclasses.replace(model.settings, **changes)
    method, data = (
        methods.as_fit_runs_it(model.method, settings),
        scaling.for_phases(rows.x, rows.known),
    )
    with model._running():
        fitted = running.fit(method, settings, 0, params, data, rows.y)
    return dataclasses.replace(model, _posterior=fitted.posterior)


def predictions(
    model: Model, x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"], y_std: Any
) -> HeldOut:
    """Of the rows that the model has not seen, if there are enough; else by cross-validation."""
    y_std, order = (
        np.zeros(len(y)) if y_std is None else y_std,
        np.random.default_rng(0).permutation(len(y)),
    )
    unseen = (
        order[:0] if model._seen is None else order[~np.isin(row_hashes(x, y), model._seen)[order]]
    )
    if len(unseen) >= min(_FEWEST_UNSEEN, len(y)):
        pairs, source = [(model, unseen[:_MOST_ROWS])], "rows that the model has not seen"
    else:
        folds = np.array_split(order, min(_FOLDS, len(y)))
        folds = [fold[:_MOST_ROWS] for fold in folds[: -(-_MOST_ROWS // len(folds[0]))]]
        kept = (order[~np.isin(order, fold)] for fold in folds)
        models = (_trained_on(model, x[rows], y[rows], y_std[rows]) for rows in kept)
        pairs = list(zip(models, folds, strict=True))
        source = "cross-validated, hyperparameters kept"
    parts: list[Any] = []
    for trained, rows in pairs:
        mean, variance, noise = prediction.at_encoded(trained, x[rows])
        parts.append([y[rows], mean, np.sqrt(variance + noise + y_std[rows] ** 2)])
    values, mean, std = np.hstack(parts)
    return HeldOut(values, mean, std, source)
