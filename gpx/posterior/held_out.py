"""Predictions of rows by a model that has not seen them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import methods
from gpx.inference import patchwork
from gpx.inference.patchwork import Patchwork
from gpx.methods import interactive, running
from gpx.methods.automatic import validation
from gpx.methods.automatic.choice import Choice
from gpx.methods.estimators import Foreign
from gpx.methods.overlapping import Rows
from gpx.models import job, prediction, summary
from gpx.models.model import Model, row_hashes
from gpx.runtime import devices

_FOLDS, _MOST_ROWS, _FEWEST_UNSEEN = 5, 2000, 20


class HeldOut(NamedTuple):
    y: Float[np.ndarray, " t"]
    mean: Float[np.ndarray, " t"]
    std: Float[np.ndarray, " t"]  # of an observation
    source: str


def _trained_on(model: Model, x: np.ndarray, y: np.ndarray, y_std: Any) -> Model:
    """The same method and hyperparameters, on these rows alone."""
    scaling, method, choice = model._scaling, model.method, model._posterior
    kernel = job.whole_kernel(model.settings, scaling)
    standard = scaling.standard_params(summary.typical(model.params), model.settings.kernel)
    params = jax.tree.map(lambda field: np.asarray(field, model.dtype), standard)
    data = scaling.inputs(x, model.dtype, y_std), scaling.targets(x, y, model.dtype)
    if isinstance(choice, Choice) and choice.method not in ("sod", "hybrid", "vecchia"):
        rows = Rows.of(np.arange(len(y)), *data, kernel)
        sites = rows.sites()
        plan = validation.Plan(choice.method, len(sites.y) if choice.method == "full" else choice.m)
        centres = validation.centres_for(plan, rows.kernel, params, sites)
        posterior = validation.build(plan, rows.kernel, params, sites, centres)
    else:
        method, m = (
            (methods.resolve(choice.method), choice.m)
            if isinstance(choice, Choice)
            else (method, model.settings.m)
        )
        fixed = not isinstance(choice, Foreign)
        settings = dataclasses.replace(
            model.settings, kernel=kernel, m=m, fixed=fixed, calibrate=False
        )
        posterior = running.fit(
            interactive.adapted(method, settings), settings, 0, params, *data
        ).posterior
    if isinstance(posterior, Patchwork) and len(posterior.centres) == 1:
        patchwork.store(posterior)
    if isinstance(choice, Choice):
        posterior = dataclasses.replace(choice, posterior=posterior)
    return dataclasses.replace(model, _posterior=posterior)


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
        with jax.enable_x64(model.dtype == "float64"), devices.using(model._devices):
            pairs = [
                (_trained_on(model, x[k], y[k], y_std[k]), f)
                for k, f in zip(kept, folds, strict=True)
            ]
        source = "cross-validated, hyperparameters kept"
    parts: list[Any] = []
    for trained, rows in pairs:
        mean, variance, noise = prediction.at_encoded(trained, x[rows])
        parts.append([y[rows], mean, np.sqrt(variance + noise + y_std[rows] ** 2)])
    values, mean, std = np.hstack(parts)
    return HeldOut(values, mean, std, source)
