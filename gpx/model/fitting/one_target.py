"""Fitting one target from start to finish: its gaps, likelihood, outliers and assessment."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gpx import likelihoods
from gpx.methods.default import holdout
from gpx.model import split_columns
from gpx.model.evaluation import cross_validate
from gpx.model.fitting import (
    assessment,
    bounds,
    observations,
    propagation,
    refitting,
    robust,
    weights,
)
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.state import TrainingData
from gpx.tables.targets import Classes
from gpx.types import Prediction


def assessed(
    model: Model, held: assessment.HeldOutSets, row_numbers: Int[np.ndarray, " n"]
) -> Model:
    """Returns the model with the distribution, warnings and scores that held-out rows give it.

    Args:
      model: a model of one target.
      held: the held-out predictions that its method made, if any.
      row_numbers: for each of the model's rows, its number in the user's table.
    """
    if model._response is not None:  # for Gaussian targets, the default has done so itself
        held = assessment.in_proportion(held, model._all_rows("gpx.fit").weight)
    like_future_rows = held.validated
    if split_columns.declared(model.settings) and assessment.has_rows(held.across_split):
        like_future_rows = held.across_split
    if assessment.has_rows(like_future_rows):
        model = assessment.with_distribution(model, like_future_rows)
    model = bounds.kept_inside(model)
    warnings = assessment.held_out_warnings(model, held, row_numbers)
    return dataclasses.replace(
        model, warnings=(*model.warnings, *warnings), scores=assessment.scores(model, held)
    )


def _checked_for_outliers(model: Model, row_numbers: Int[np.ndarray, " n"]) -> Model:
    """Returns the model with a warning if leave-one-out errors show a few gross outliers."""
    rows = model._all_rows("gpx.fit")
    prediction = cross_validate.of_one_target(model)
    warnings = assessment.outlier_warnings(model, rows, prediction, row_numbers)
    return dataclasses.replace(model, warnings=(*model.warnings, *warnings))


def _checked_for_skill(model: Model) -> Model:
    """Returns a model that has a likelihood, with a warning if a constant predicts as well."""
    assert model._response is not None
    rows = model._all_rows("gpx.fit")
    mean, variance = refitting.cavities(model._latent)
    judged = slice(None) if rows.weight is None else holdout.resampled(rows.weight)
    rows = rows.take(judged)
    latent = Prediction(mean[judged], variance[judged], np.zeros(()))
    prediction = model._response.predict(latent, rows.x)
    warnings = dict.fromkeys([*model.warnings, *assessment.skill_warnings(model, rows, prediction)])
    return dataclasses.replace(model, warnings=tuple(warnings))


def _fitted(job: Job, rows: TrainingData, name: str | None, classes: Classes | None) -> Model:
    """Fits rows that have no gaps, in the way that their likelihood and their noise call for."""
    if likelihoods.resolve(job.settings.likelihood) or rows.censored is not None:
        return propagation.run(job, rows, name, classes)
    if rows.weight is not None:
        return weights.run(job, rows, name)
    fit = robust.run if job.settings.robust else jobs.run
    return fit(job, rows.y, rows.y_std, name)


class _Prepared(NamedTuple):
    """One target's request, with its likelihood chosen and only the rows where it is `present`."""

    job: Job
    rows: TrainingData
    classes: Classes | None
    present: Int[np.ndarray, " r"]


def prepared(job: Job, rows: TrainingData, classes: Classes | None) -> _Prepared:
    """Returns what `run` fits, or raises a ValueError if the target does not suit the options."""
    job = job.with_settings(
        likelihood=observations.chosen_likelihood(job.method, job.settings, rows, classes)
    )
    rows, classes = observations.as_classes(job.settings, rows, classes)
    observations.require_suitable(job.settings, rows)
    if likelihood := likelihoods.resolve(job.settings.likelihood):
        observations.require_possible(likelihood, rows.y)
    jobs.require_transformable(rows.y, job.settings.transform)
    present = np.flatnonzero(~np.isnan(rows.y))
    if len(present) < len(rows.y):
        job = job.on_rows(present)
        rows = rows.take(present)
    observations.require_informative(job.settings, rows)
    return _Prepared(job, rows, classes, present)


def run(
    job: Job, rows: TrainingData, name: str | None = None, classes: Classes | None = None
) -> Model:
    """Returns a finished model of one target, fitted on the rows where that is present.

    Args:
      job: the request.
      rows: the job's inputs, with this target.
      name: the target's label.
      classes: the user's labels for 0 and for 1, if it was given as two classes.
    """
    job, rows, classes, present = prepared(job, rows, classes)
    model = _fitted(job, rows, name, classes)
    posterior, held = assessment.take_held_out(model._posterior)
    model = assessed(model, held, present)
    # The exact GP's leave-one-out errors cost little. `gpx.sweep` (no `pad`) skips these checks.
    is_cheap = model.method.is_exact and cross_validate.has_closed_form(model) and len(present) > 1
    if job.pad and model._response and not model.method.validates_itself:
        model = _checked_for_skill(model)
    elif job.pad and is_cheap:
        model = _checked_for_outliers(model, present)

    discounted = tuple(present[list(model.discounted)].tolist())
    return dataclasses.replace(model, _posterior=posterior, discounted=discounted)
