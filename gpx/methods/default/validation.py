"""Chooses the ensemble's weights and error bars from its members' errors on random rows.

Every member is conditioned on all the rows, and a GP's leave-one-out predictions have a closed
form. So holding a row out costs no new factorisation, and no row is lost to the final model.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.inference import patch_runs
from gpx.inference.patch import PatchPrediction
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.methods.default import error_bars, kinds, replicates, stacking
from gpx.methods.default.candidates import Candidate
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import Effort
from gpx.methods.default.ensemble import Ensemble, HeldOutPredictions, concatenated
from gpx.methods.default.holdout import Holdout
from gpx.methods.default.member import Member, MemberPrediction
from gpx.methods.default.series import SeriesScale
from gpx.types import Prediction


class _LeftOut(NamedTuple):
    """One member's raw predictions of its own fold, whose inputs are `x`, and of the audit rows."""

    x: Float[np.ndarray, "f D"]
    of_fold: PatchPrediction
    of_audit: PatchPrediction


def _leave_out(
    member: Member, fold: Int[np.ndarray, " f"], holdout: Holdout, rows: Rows
) -> _LeftOut:
    """Predicts a fold and the audit rows, each row without itself and without any audit row."""
    wanted = np.r_[fold, holdout.audit_rows]
    raw = patch_runs.leave_one_out(member.posterior, wanted, holdout.visible)
    return _LeftOut(
        x=rows.x[fold],
        of_fold=jax.tree.map(lambda field: field[: len(fold)], raw),
        of_audit=jax.tree.map(lambda field: field[len(fold) :], raw),
    )


def series_spread(
    candidates: Sequence[Candidate], x: Float[np.ndarray, "t D"]
) -> Float[np.ndarray, " t"]:
    """Returns the size of each row's series in a panel, and otherwise ones."""
    for candidate in candidates:
        if isinstance(candidate.link, SeriesScale):
            return np.asarray(candidate.link.spread(x))
    return np.ones(len(x))


def kind_errors(
    by_kind: Sequence[MemberPrediction], rows: Rows, spread: Float[np.ndarray, " t"]
) -> Float[np.ndarray, "t k"]:
    """Returns each kind's errors, for stacking. Each series counts alike, whatever its size."""
    errors = np.stack([(own.prediction.mean - rows.y) / spread for own in by_kind], axis=1)
    return stacking.comparable_errors(errors, rows.known_variance / spread**2)


def noise_floor(
    candidates: Sequence[Candidate],
    kind_weights: Float[np.ndarray, " k"],
    held_out: Prediction,
    rows: Rows,
) -> float:
    """Returns the least noise variance: what rounding adds, and more if any inputs repeat."""
    one_of_each_kind = candidates[:: len(candidates) // len(kind_weights)]
    roundings = [candidate.rounding_variance() for candidate in one_of_each_kind]
    rounding_variance = float(kind_weights @ roundings)
    distinct_inputs, _ = sites.labels(rows.x)
    if len(distinct_inputs) == rows.size:
        return rounding_variance
    typical_variance = np.median(held_out.variance + held_out.noise_variance)
    return rounding_variance + CONSTANTS.error_bars.duplicate_floor * typical_variance


def equally_weighted(
    candidates: Sequence[Candidate], members: Sequence[Member], rows: Rows
) -> Ensemble:
    """Returns the mixture of these members, with the GPs' own variances."""
    table = kinds.table_of(members[0].posterior.kernel)
    weight = np.asarray(1 / len(members))
    return Ensemble(
        members=tuple(member._replace(weight=weight) for member in members),
        error_bars=None,
        numbers=table.numbers if table else rows.x.shape[1],
        kinds=tuple(candidate.kind.name for candidate in candidates),
    )


def _audit(
    ensemble: Ensemble, left_out: Sequence[_LeftOut], holdout: Holdout, rows: Rows
) -> HeldOutPredictions | None:
    """Returns the finished ensemble's predictions of the audit rows, if there are any."""
    if not len(holdout.audit_rows):
        return None
    x = rows.x[holdout.audit_rows]
    predictions = [
        member.in_target_units(own.of_audit, x)
        for member, own in zip(ensemble.members, left_out, strict=True)
    ]
    return HeldOutPredictions(holdout.origin[holdout.audit_rows], ensemble.combine(predictions, x))


def calibrated_on_random_rows(
    ensemble: Ensemble,
    candidates: Sequence[Candidate],
    effort: Effort,
    holdout: Holdout,
    rows: Rows,
) -> Ensemble:
    """Returns the ensemble with weights, error bars and held-out predictions.

    Args:
      ensemble: the member of each candidate.
      candidates: in order of kind, and within a kind in order of fold.
      effort: the plan of the fit.
      holdout: the role of each row.
      rows: all the rows, with the targets themselves rather than logarithms.
    """
    members = ensemble.members
    folds = len(holdout.folds)
    validation_rows = np.hstack(holdout.folds)
    held_out = rows.take(validation_rows)

    # Each member predicts its own fold, so each kind predicts every validation row once.
    ensemble.store()
    left_out = ensemble.map_members(
        lambda place: _leave_out(members[place], holdout.folds[place % folds], holdout, rows)
    )
    by_member = [
        member.in_target_units(own.of_fold, own.x)
        for member, own in zip(members, left_out, strict=True)
    ]
    firsts = range(0, len(members), folds)
    by_kind = [concatenated(by_member[first : first + folds]) for first in firsts]

    spread = series_spread(candidates, held_out.x)
    weights = stacking.weights(kind_errors(by_kind, held_out, spread))
    mixture = ensemble.mix(weights, by_kind, held_out.x)
    floor = noise_floor(candidates, weights, mixture.prediction, rows)
    bars = error_bars.fit(mixture, held_out, floor, spread, is_flat=effort.has_flat_error_bars)
    bars = replicates.with_likeliest_floor(bars, mixture, held_out, rows)

    validated = HeldOutPredictions(holdout.origin[validation_rows], bars.apply(mixture))
    ensemble = dataclasses.replace(ensemble, error_bars=bars, validated=validated).with_weights(
        np.repeat(weights / folds, folds)
    )
    return dataclasses.replace(ensemble, audited=_audit(ensemble, left_out, holdout, rows))
