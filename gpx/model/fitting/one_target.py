"""Fitting one target from start to finish: its gaps, its outliers and its assessment."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from gpx.model import split_columns
from gpx.model.evaluation import cross_validate
from gpx.model.fitting import assessment, bounds, robust
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model


def assessed(
    model: Model, held: assessment.HeldOutSets, row_numbers: Int[np.ndarray, " n"]
) -> Model:
    """Returns the model with the distribution, warnings and scores that held-out rows give it.

    Args:
      model: a model of one target.
      held: the held-out predictions that its method made, if any.
      row_numbers: for each of the model's rows, its number in the user's table.
    """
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


def run(
    job: Job,
    y: Float[np.ndarray, " n"],
    y_std: Float[np.ndarray, " n"] | None = None,
    name: str | None = None,
) -> Model:
    """Returns a finished model of one target, fitted on the rows where that is present."""
    present = np.flatnonzero(~np.isnan(y))
    if len(present) < len(y):
        job = job.on_rows(present)
        y = y[present]
        y_std = None if y_std is None else y_std[present]

    fit = robust.run if job.settings.robust else jobs.run
    model = fit(job, y, y_std, name)

    posterior, held = assessment.take_held_out(model._posterior)
    model = assessed(model, held, present)
    # The exact GP's leave-one-out errors cost little. `gpx.sweep` (no `pad`) skips them.
    if job.pad and model.method.is_exact and cross_validate.has_closed_form(model) and len(y) > 1:
        model = _checked_for_outliers(model, present)

    discounted = tuple(present[list(model.discounted)].tolist())
    return dataclasses.replace(model, _posterior=posterior, discounted=discounted)
