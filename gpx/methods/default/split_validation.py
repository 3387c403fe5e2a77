"""Chooses weights and error bars from the members' predictions across a split.

Each fold holds out some times, groups or blocks. Every kind of member predicts them from the rows
of the other side alone, at the hyperparameters that it has learned.
"""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.inference import patch
from gpx.inference.patch import PatchPrediction
from gpx.inference.rows import Rows
from gpx.learning import splits
from gpx.learning.splits import Fold
from gpx.methods.default import error_bars, stacking
from gpx.methods.default.candidates import Candidate
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import Effort
from gpx.methods.default.ensemble import Ensemble, HeldOutPredictions, concatenated
from gpx.methods.default.forecasting import Forecasting
from gpx.methods.default.holdout import Holdout, SplitFolds
from gpx.methods.default.member import Member, MemberPrediction
from gpx.methods.default.replicates import AVERAGED
from gpx.methods.default.validation import kind_errors, noise_floor, series_spread
from gpx.runtime import workers


class AcrossSplit(NamedTuple):
    """Each kind's predictions of the held-out rows of all the folds.

    Attributes:
      rows: the numbers of those rows.
      by_kind: their predictions.
    """

    rows: Int[np.ndarray, " t"]
    by_kind: list[MemberPrediction]


def _predict_fold(
    candidate: Candidate, member: Member, fold: Fold, effort: Effort, x: Float[np.ndarray, "h D"]
) -> MemberPrediction:
    """Predicts a fold's held-out rows, whose inputs are x, from its given rows."""
    # The leave-one-out residuals of nearby rows say little across a split.
    no_residuals = np.zeros((len(x), len(patch.RESIDUAL_SCALES)))
    if member.posterior.is_exact:
        with contextlib.suppress(np.linalg.LinAlgError):  # then factorise afresh, as for patches
            raw = PatchPrediction(*member.posterior.leave_out(*fold), no_residuals)
            return member.in_target_units(raw, x)
    cheaper = effort._replace(overlap=effort.overlap * CONSTANTS.split.overlap_share)
    predicted = candidate.member(cheaper, only=fold.given).predict(x)
    return predicted._replace(loo_residual=no_residuals)


def _predict(
    ensemble: Ensemble,
    candidates: Sequence[Candidate],
    effort: Effort,
    holdout: Holdout,
    x: Float[np.ndarray, "n D"],
) -> AcrossSplit | None:
    """Returns the predictions. Where a kind has several candidates, they take the folds in turn."""
    split = holdout.split
    assert split is not None
    most_rows = CONSTANTS.split.most_validated // len(split.folds)
    folds = []
    for number, (given, held_out) in enumerate(split.folds):
        held_out = holdout.in_proportion(held_out[holdout.origin[held_out] != AVERAGED][:most_rows])
        if len(held_out):
            folds.append((number, Fold(given, held_out)))
    if not folds:
        return None
    if ensemble.members[0].posterior.is_exact:
        ensemble.store()
    of_a_kind = len(holdout.folds)

    def predict_fold(job: tuple[int, int, Fold]) -> MemberPrediction:
        first, number, fold = job
        place = first + number % of_a_kind
        member = ensemble.members[place]
        return _predict_fold(candidates[place], member, fold, effort, x[fold.held_out])

    firsts = range(0, len(candidates), of_a_kind)
    jobs = [(first, number, fold) for first in firsts for number, fold in folds]
    predictions = list(workers.each(predict_fold, jobs))
    by_kind = [
        concatenated(predictions[start : start + len(folds)])
        for start in range(0, len(jobs), len(folds))
    ]
    return AcrossSplit(np.hstack([fold.held_out for _, fold in folds]), by_kind)


def _clusters(split: SplitFolds, rows: Int[np.ndarray, " t"]) -> Int[np.ndarray, " t"]:
    """Numbers the sets of held-out rows whose errors move together: labels, or spans of time."""
    labels = split.labels[rows]
    if split.kind == splits.TIME:
        levels = np.linspace(0, 1, CONSTANTS.split.spans_of_time + 1)[1:-1]
        labels = np.searchsorted(np.quantile(labels, levels), labels)
    return np.unique(labels, return_inverse=True)[1]


def _short_series_caution(split: SplitFolds) -> float:
    """Returns what is added to the log variance of forecasts, which is little for a long series.

    The windows of a short one are few and brief, and its real forecasts usually reach further.
    """
    constants = CONSTANTS.error_bars
    times = split.labels.max() + 1
    length = max(times, len(split.labels) / constants.rows_like_a_time)
    return (
        constants.short_series_caution * constants.short_series / (constants.short_series + length)
    )


def _forecasting(
    weights: Float[np.ndarray, " k"], bars: error_bars.ErrorBars, split: SplitFolds, rows: Rows
) -> Forecasting:
    """Returns the mixture that takes over beyond the times of these rows."""
    (column,) = split.features
    times = rows.x[:, column].astype(float)
    return Forecasting(
        weights,
        bars,
        column=np.asarray(column),
        first=np.asarray(times.min()),
        last=np.asarray(times.max()),
        transition=np.asarray(CONSTANTS.split.transition_share * np.ptp(times)),
    )


def calibrated_across_split(
    ensemble: Ensemble,
    candidates: Sequence[Candidate],
    effort: Effort,
    holdout: Holdout,
    rows: Rows,
) -> Ensemble:
    """Returns the ensemble with weights and error bars for rows that are new as the split says.

    For new groups or places those are its only ones. For later rows they are its `forecasting`.
    The other arguments are those of `validation.calibrated_on_random_rows`.
    """
    split = holdout.split
    if split is None:
        return ensemble
    predicted = _predict(ensemble, candidates, effort, holdout, rows.x)
    if predicted is None:
        return ensemble
    held_out = rows.take(predicted.rows)
    spread = series_spread(candidates, held_out.x)
    clusters = _clusters(split, predicted.rows)

    errors = kind_errors(predicted.by_kind, held_out, spread)
    kind_weights = stacking.weights(errors, clusters)
    mixture = ensemble.mix(kind_weights, predicted.by_kind, held_out.x)
    floor = noise_floor(candidates, kind_weights, mixture.prediction, rows)
    of_a_kind = len(holdout.folds)
    weights = np.repeat(kind_weights / of_a_kind, of_a_kind)

    # The gain stretches predictions about one pooled mean. That does not suit members with a link,
    # which model logarithms, or series on their own scales.
    unlinked_share = weights @ [member.link is None for member in ensemble.members]
    scale = spread * np.sqrt(1 + held_out.known_variance)
    gain_std = unlinked_share * CONSTANTS.stacking.gain_std
    gain = stacking.gain(mixture.prediction.mean / scale, held_out.y / scale, clusters, gain_std)
    bars = error_bars.fit(
        mixture, held_out, floor, spread, clusters, gain, effort.has_flat_error_bars
    )
    if split.kind == splits.TIME:
        bars = bars._replace(offset=np.asarray(bars.offset + _short_series_caution(split)))

    across = HeldOutPredictions(holdout.origin[predicted.rows], bars.apply(mixture))
    ensemble = dataclasses.replace(ensemble, across_split=across)
    if holdout.leaves_one_out:
        return dataclasses.replace(ensemble, forecasting=_forecasting(weights, bars, split, rows))
    return dataclasses.replace(ensemble.with_weights(weights), error_bars=bars, validated=across)
