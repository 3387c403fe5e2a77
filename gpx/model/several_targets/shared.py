"""shared=True: several targets with one set of hyperparameters, learned on a mix of them.

Every posterior is linear in y, so one factorisation then serves them all.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from gpx import methods, runtime
from gpx.inference.matrices import ConditioningSet
from gpx.inference.rows import Rows
from gpx.learning import splits
from gpx.learning.splits import Fold, Split
from gpx.methods.default.ensemble import Ensemble, HeldOutPredictions
from gpx.methods.default.validation import concatenated
from gpx.model.evaluation import folds
from gpx.model.fitting import assessment, diagnostics, initial_params, one_target
from gpx.model.fitting import job as jobs
from gpx.model.fitting.assessment import HeldOutSets
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.several_targets import targets
from gpx.model.state import TrainingData, row_hashes
from gpx.runtime import devices, workers

_MIXES_TRIED = 16
# A target's amplitude is estimated from this many neighbourhoods, each of so many rows.
_BLOCKS = 8
_BLOCK_ROWS = 64
_LEAST_VARIANCE_RATIO = 1e-8  # so that a constant target still has a positive amplitude


def _typical_mix(standardised: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " n"]:
    """Returns a signed sum of the targets, with unit variance, to learn hyperparameters on.

    A sum of k independent draws from one GP is a draw from it too, with k times the variance.
    Real targets can cancel or reinforce, so this takes the signs whose variance is nearest k.
    """
    k = len(standardised)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXES_TRIED, k))
    variances = np.einsum("si,ij,sj->s", signs, np.cov(standardised), signs)
    mismatch = np.abs(np.log(variances / k + 1e-12))
    mix = signs[np.argmin(mismatch)] @ standardised
    return mix / (mix.std() or 1)


def _amplitudes(
    gp: ConditioningSet, standardised: Float[np.ndarray, "k n"], mix: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " k"]:
    """Returns the factor a by which each target's prior std exceeds the mix's.

    If y ~ N(0, a^2 C), the likeliest a^2 is y^T inv(C) y / n. That quadratic form is summed over a
    few neighbourhoods, and divided by the mix's, for which a is 1.
    """
    coordinates = gp.coordinates(gp.x)
    n = len(coordinates)
    norms = np.sum(coordinates**2, 1)
    columns = np.c_[standardised.T, mix]
    quadratic_forms = np.zeros(columns.shape[1])
    for centre in coordinates[np.random.default_rng(0).integers(n, size=_BLOCKS)]:
        distances = norms - 2 * coordinates @ centre  # squared, less a constant
        rows = np.argpartition(distances, min(_BLOCK_ROWS, n) - 1)[:_BLOCK_ROWS]
        solved = np.linalg.solve(gp.noisy_covariance(rows), columns[rows])
        quadratic_forms += np.sum(columns[rows] * solved, 0)
    *of_targets, of_mix = quadratic_forms
    return np.sqrt(np.clip(np.array(of_targets) / (of_mix or 1), _LEAST_VARIANCE_RATIO, None))


def _folds_across(model: Model, split: Split, wanted: int) -> list[Fold]:
    """Returns the last of `gpx.cross_validate`'s folds, enough to hold out the `wanted` rows."""
    every = folds.across(split, model._all_rows("gpx.fit").x, model._columns)
    if split.kind == splits.TIME:
        every = every[1:]  # the first window has no past
    rng = np.random.default_rng(0)
    chosen = []
    while every and wanted > 0:
        given, held_out = every.pop()
        chosen.append(Fold(given, rng.permutation(held_out)[:wanted]))
        wanted -= len(held_out)
    return chosen


def _by_folds(ensemble: Ensemble, rows: Rows, chosen: list[Fold]) -> list[HeldOutPredictions]:
    """Predicts each target's held-out rows from the given ones, with one factorisation a fold."""
    by_fold = []
    for given, held_out in chosen:
        seen = rows.take(given)
        with workers.one_blas_thread:
            trained = ensemble.conditioned_on(seen._replace(y=seen.y[:, 0]))
            trained.store()
        each = [own.predict(rows.x[held_out]) for own in trained.for_targets(seen)]
        by_fold.append([HeldOutPredictions(held_out, prediction) for prediction in each])
    return [concatenated(pieces) for pieces in zip(*by_fold, strict=True)]


def _held_out(
    model: Model, of_mix: HeldOutSets, posteriors: list[Any], rows: Rows
) -> list[HeldOutSets]:
    """Returns each target's predictions of rows like those that the default held out of the mix.

    Args:
      model: the model of the mix.
      of_mix: its held-out predictions. Only the default has any.
      posteriors: each target's.
      rows: the standardised rows, with a column of y for each target.
    """
    validated: list[Any] = [None] * len(posteriors)
    audited = across = validated
    split = assessment.split_of(model)
    if split is not None and assessment.has_rows(of_mix.across_split):
        chosen = _folds_across(model, split, len(of_mix.across_split.rows))
        across = _by_folds(posteriors[0], rows, chosen)
    if assessment.has_rows(of_mix.audited):
        held_out = of_mix.audited.rows
        given = np.setdiff1d(np.arange(rows.size), held_out)
        audited = _by_folds(posteriors[0], rows, [Fold(given, held_out)])
    if split is not None and split.kind in (splits.GROUP, splits.SPACE) and any(across):
        validated = across
    elif assessment.has_rows(of_mix.validated):
        held_out = of_mix.validated.rows
        x = rows.x[held_out]
        validated = [
            HeldOutPredictions(held_out, posterior.leave_one_out(Rows(x, y)))
            for posterior, y in zip(posteriors, rows.y[held_out].T, strict=True)
        ]
    return [HeldOutSets(*sets) for sets in zip(validated, audited, across, strict=True)]


def _require_suitable(job: Job, table: targets.Targets) -> None:
    has_own_matrix = (
        table.stds[0] is not None or job.settings.robust or np.isnan(table.values).any()
    )
    if has_own_matrix or job.settings.calibrate or not methods.is_built_in(job.method):
        raise ValueError(
            "shared=True needs a built-in method and one covariance matrix for all targets, so it "
            "cannot go with y_std, robust, calibrate or gaps in y. Fit without it."
        )


def fit(job: Job, table: targets.Targets) -> Model:
    """Fits a mix of the targets, and then solves for each target with the same factorisation."""
    _require_suitable(job, table)
    kernel = job.settings.kernel
    scalings = [jobs.scaling_for(job, y, None) for y in table.values]
    z = scalings[0].inputs(job.x)
    pairs = zip(scalings, table.values, strict=True)
    standardised = np.stack([scaling.rows(job.x, y, None, "float64").y for scaling, y in pairs])

    # The mix is fitted in the first target's units, which are then those of any given params.
    mix = _typical_mix(standardised)
    model = jobs.run(job.with_settings(transform="none"), scalings[0].detrend.inverse(mix, z))
    of_mix, held_of_mix = assessment.take_held_out(model._posterior)
    learned = model._scaling.standard_params(model.params, kernel)

    began = runtime.now()
    with model._running(on_one_device=True):
        amplitudes = np.ones(len(standardised))
        is_per_cluster = np.ndim(learned.log_noise_std) > 0
        if not job.settings.fixed and not is_per_cluster:
            gp = ConditioningSet.of(model._whole_kernel, learned, Rows(z, mix))
            amplitudes = _amplitudes(gp, standardised, mix)
        if model._devices.size > 1:
            of_mix = devices.fetch(of_mix)
        rows = Rows(z.astype(job.dtype), (standardised.T / amplitudes).astype(job.dtype))
        posteriors = of_mix.for_targets(rows)
        held = _held_out(model, held_of_mix, posteriors, rows)

    parts = []
    for y, name, scaling, amplitude, posterior, own_held in zip(
        table.values, table.names, scalings, amplitudes, posteriors, held, strict=True
    ):
        *earlier_steps, detrend = scaling.target_steps
        detrend = detrend._replace(spread=detrend.spread * amplitude)
        scaling = scaling._replace(target_steps=(*earlier_steps, detrend))
        warnings = [
            *diagnostics.suspected_codes(job.x, y, job.columns, name),
            *model.warnings,
            *getattr(posterior, "warnings", ()),
        ]
        part = dataclasses.replace(
            model,
            params=initial_params.reported(learned, kernel, scaling),
            target_name=name,
            warnings=tuple(dict.fromkeys(warnings)),
            _posterior=posterior,
            _scaling=scaling,
            _seen=row_hashes(job.x, y),
            _rows=TrainingData(job.x, y.copy()),
        )
        parts.append(one_target.assessed(part, own_held, np.arange(len(y))))
    train_s = model.seconds["train_s"] + runtime.now() - began
    return targets.joined(parts, model.seconds | {"train_s": train_s}, table.beside(job.x))
