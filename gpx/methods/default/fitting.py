"""Runs the default's algorithm, from shuffled rows to an ensemble.

The package's docstring lists the steps, and `fit`, at the end of this file, follows them.

Members learn in *member batches*, which share each call of the compiled program. On a CPU a member
batch is one member, and several run on threads. On an accelerator it is several, mapped over.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Int

from gpx import runtime
from gpx.inference import patch_runs
from gpx.inference.rows import Rows
from gpx.inference.selection.sites import Sites
from gpx.learning import splits, stopping
from gpx.learning.schedule import Schedule, run_schedules
from gpx.learning.stopping import Learned, Stop
from gpx.methods.default import cycles, replicates, validation
from gpx.methods.default.candidates import Candidate, candidates_of_kind
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import Effort, plan_effort
from gpx.methods.default.ensemble import Ensemble
from gpx.methods.default.holdout import Holdout
from gpx.methods.default.kinds import Kind, informative, kinds_for, may_transform, table_of
from gpx.methods.default.member import Member
from gpx.methods.default.series import SeriesScale, series_scale
from gpx.methods.default.split_validation import calibrated_across_split
from gpx.methods.record import NOISE_SHARES, Settings
from gpx.runtime import progress, tuning, workers
from gpx.types import Params

Item = TypeVar("Item")


def _member_batch_size(members: int) -> int:
    """Returns as many members as the device takes at once, while leaving work for every device."""
    return min(tuning.current().members, tuning.ceil_div(members, len(workers.own_devices())))


def _member_batches(items: Sequence[Item], effort: Effort) -> list[Sequence[Item]]:
    size = effort.member_batch_size
    return [items[first : first + size] for first in range(0, len(items), size)]


def _series_of_panel(rows: Rows, holdout: Holdout, settings: Settings) -> SeriesScale | None:
    """Returns the scale of each series, if the rows are a panel whose series differ in size."""
    split = holdout.split
    table = table_of(settings.kernel)
    if split is None or split.kind != splits.TIME or table is None or not may_transform(settings):
        return None
    (time,) = split.features
    return series_scale(informative(rows), time, table.numbers)


def _make_candidates(
    kinds: Sequence[Kind],
    sites: Sites,
    holdout: Holdout,
    series: SeriesScale | None,
    params: Params,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Candidate]:
    """Returns the candidates in order of kind, and within a kind in order of fold."""

    def of_kind(kind_and_rng: tuple[Kind, np.random.Generator]) -> list[Candidate]:
        kind, own_rng = kind_and_rng
        return candidates_of_kind(kind, sites, holdout, series, params, settings, own_rng)

    by_kind = workers.each(of_kind, zip(kinds, rng.spawn(len(kinds)), strict=True))
    return list(itertools.chain.from_iterable(by_kind))


def _compile(candidates: Sequence[Candidate], effort: Effort, with_patches: bool) -> None:
    """Compiles the programs side by side, which is quicker than as each is first needed."""
    with runtime.compile_together() as begin:
        if effort.steps:
            for candidate in candidates:
                begin(*candidate.learner.example_call(effort.member_batch_size))
        if with_patches:
            patch_runs.begin_compiling(candidates[0].example_posterior(effort), begin)


def _learn(member_batch: Sequence[Candidate], effort: Effort, holdout: Holdout) -> None:
    """Learns the hyperparameters of one member batch, in place."""
    if not effort.steps:
        return
    schedules = []
    for candidate in member_batch:
        rows = holdout.learning_rows(candidate.fold)
        steps = effort.steps_for(candidate.kind, len(rows))
        schedules.append(Schedule(candidate.learner, rows, steps, seconds=effort.learning_seconds))
    run_schedules(schedules, effort.member_batch_size)
    for candidate, schedule in zip(member_batch, schedules, strict=True):
        if not candidate.kind.learns_across_split:
            cycles.drop_idle_cycles(schedule.learner, schedule.rows)


def _learn_and_condition(
    candidates: Sequence[Candidate], effort: Effort, holdout: Holdout
) -> list[Member]:
    """Returns each candidate's member.

    No member batch waits for another, so one's work on the host overlaps another's programs.
    """
    # With several devices, each member's patches are spread over them later. For new groups or
    # places, only the members that earn a weight are ever factorised on all the rows.
    factorises_now = len(workers.own_devices()) == 1 and holdout.leaves_one_out

    def members_of(member_batch: Sequence[Candidate]) -> list[Member]:
        _learn(member_batch, effort, holdout)
        members = [candidate.member(effort) for candidate in member_batch]
        if factorises_now:
            for member in members:
                patch_runs.store(member.posterior)
        return members

    by_batch = workers.each(members_of, _member_batches(candidates, effort), spread=True, long=True)
    return list(itertools.chain.from_iterable(by_batch))


def _learn_by_deadline(
    candidates: Sequence[Candidate], effort: Effort, holdout: Holdout, deadline: float
) -> Effort:
    """Learns within `auto`'s budget, and returns the plan that the time then left can pay for."""
    if not effort.steps:  # nothing has been timed, so nothing says that the patches must shrink
        return effort
    member_batches = _member_batches(candidates, effort)
    turns = math.ceil(len(member_batches) / workers.count())
    one_turn = effort._replace(learning_seconds=effort.learning_seconds / turns)
    list(workers.each(lambda batch: _learn(batch, one_turn, holdout), member_batches, spread=True))

    seconds_a_member = (deadline - runtime.now()) * workers.count() / len(candidates)
    seconds_a_round = min(candidate.learner.round_seconds for candidate in candidates)
    if holdout.split is not None:  # each of its folds is factorised too, at a lower overlap
        seconds_a_member /= 1 + len(holdout.split.folds) * CONSTANTS.split.overlap_share
    return effort.within(seconds_a_member / seconds_a_round, holdout.size)


def _calibrated(
    candidates: Sequence[Candidate],
    members: Sequence[Member],
    effort: Effort,
    holdout: Holdout,
    rows: Rows,
) -> Ensemble:
    """Returns the members as an ensemble, with weights, error bars and held-out predictions.

    If there is nothing to validate on, the weights are equal and the variances are the GPs' own.
    """
    ensemble = validation.equally_weighted(candidates, members, rows)
    if not holdout.folds or not np.ptp(rows.y):
        return ensemble
    if holdout.leaves_one_out:
        ensemble = validation.calibrated_on_random_rows(ensemble, candidates, effort, holdout, rows)
    return calibrated_across_split(ensemble, candidates, effort, holdout, rows)


def _leading_candidate(candidates: Sequence[Candidate], ensemble: Ensemble) -> Candidate:
    """Returns the candidate whose hyperparameters the model reports: that of most weight.

    Any without a link come first, whatever their weight, as theirs are in the targets' own units.
    """

    def rank(place: int) -> tuple[bool, float]:
        member = ensemble.members[place]
        return member.link is None, float(member.weight)

    return candidates[max(range(len(candidates)), key=rank)]


def _best_alone(candidates: Sequence[Candidate], ensemble: Ensemble) -> Candidate:
    """Returns the candidate to keep if only one can be. In a panel it must scale each series."""
    by_series = [candidate for candidate in candidates if candidate.kind.per_series]
    return by_series[0] if by_series else _leading_candidate(candidates, ensemble)


def _pruned_and_refined(
    ensemble: Ensemble, candidates: Sequence[Candidate], effort: Effort, holdout: Holdout
) -> Ensemble:
    """Drops the members without weight. Those that missed a fold learn briefly from every row."""
    ensemble, places = ensemble.without_idle_members()
    if len(holdout.folds) <= 1:
        return ensemble
    constants = CONSTANTS.effort
    every_row = np.arange(holdout.size)
    steps = math.ceil(effort.steps * constants.refining_share)

    def refined(member_batch: Sequence[tuple[Candidate, Member]]) -> list[Member]:
        schedules = [
            Schedule(candidate.learner, every_row, steps, constants.refining_skips)
            for candidate, _ in member_batch
        ]
        run_schedules(schedules, effort.member_batch_size)
        members = []
        for candidate, earlier in member_batch:
            member = candidate.member(effort)._replace(weight=earlier.weight)
            if holdout.leaves_one_out:
                member = member.in_place_of(earlier, holdout.folds[candidate.fold])
            members.append(member)
        return members

    pairs = list(zip((candidates[place] for place in places), ensemble.members, strict=True))
    by_batch = workers.each(refined, _member_batches(pairs, effort), spread=True)
    return dataclasses.replace(ensemble, members=tuple(itertools.chain.from_iterable(by_batch)))


def _seconds_a_point(ensemble: Ensemble, rows: Rows) -> float:
    """Times a prediction, not counting the factorisation."""
    x = np.resize(rows.x, (CONSTANTS.clock.timed_points, rows.x.shape[1]))
    ensemble.store()
    began = runtime.now()
    ensemble.predict(x)
    return (runtime.now() - began) / len(x)


def _fast_enough(
    ensemble: Ensemble,
    leader: Candidate,
    effort: Effort,
    holdout: Holdout,
    rows: Rows,
    limit: float,
) -> Ensemble:
    """Returns an ensemble that predicts within `limit` seconds a point, or else warns.

    If the whole ensemble is too slow, it tries the leader alone, with ever smaller patches.
    """
    one_fold = holdout._replace(folds=[np.hstack(holdout.folds)] if holdout.folds else [])
    for plan in effort.and_smaller(rows.size):
        if _seconds_a_point(ensemble, rows) <= limit:
            return ensemble
        ensemble = _calibrated([leader], [leader.member(plan)], plan, one_fold, rows)
    seconds = _seconds_a_point(ensemble, rows)
    if seconds <= limit:
        return ensemble
    warning = f"No predictor meets max_test_s_per_point. The fastest takes {seconds:.2g} s a point."
    return dataclasses.replace(ensemble, warnings=(warning,))


def _stop_reason(candidates: Sequence[Candidate], settings: Settings) -> Stop:
    if any(candidate.learner.has_failed for candidate in candidates):
        return Stop.NOT_FINITE
    return Stop.FIXED if settings.fixed else Stop.BUDGET


def fit(
    shuffled: Rows,
    order: Int[np.ndarray, " n"],
    params: Params,
    settings: Settings,
    rng: np.random.Generator,
) -> Learned:
    """Fits the default method, or `auto` if the settings have a budget.

    Args:
      shuffled: the training rows, standardised and in a random order.
      order: the place of each of them in the user's table.
      params: the kernel's default hyperparameters, or the user's.
      settings: the options of the fit.
      rng: the source of all further randomness.

    Returns:
      The leading member's hyperparameters, with the `Ensemble` as `chosen`.
    """
    began = runtime.now()

    # Steps 1 to 3: thin the replicates, hold out rows, and choose the kinds.
    sites, places = replicates.thin(shuffled, rng, settings)
    rows = sites.rows
    effort = plan_effort(rows, settings)
    origin = np.where(places == replicates.AVERAGED, replicates.AVERAGED, order[places])
    holdout = Holdout.of(rows.x, origin, settings, effort, rng)
    if settings.noise_column == NOISE_SHARES:
        holdout = holdout.weighted(1 / sites.share)
    visible_rows = rows.take(slice(holdout.visible))
    series = _series_of_panel(visible_rows, holdout, settings)
    kinds = kinds_for(settings, visible_rows, holdout.split_kind, is_panel=series is not None)
    kinds = kinds[: effort.most_kinds]
    effort = effort.shared_by(len(kinds), rows.size)

    # Step 4: a prior and a start for each kind and fold.
    progress.note("choosing where to start")
    candidates = _make_candidates(kinds, sites, holdout, series, params, settings, rng)
    effort = effort._replace(member_batch_size=_member_batch_size(len(candidates)))

    # Steps 5 and 6: learn, and condition. With a budget, the patches' size is not yet known.
    _compile(candidates, effort, with_patches=settings.budget_s is None)
    progress.note(f"learning {len(candidates)} members")
    if settings.budget_s is None:
        members = _learn_and_condition(candidates, effort, holdout)
    else:
        effort = _learn_by_deadline(candidates, effort, holdout, began + settings.budget_s)
        members = list(workers.each(lambda candidate: candidate.member(effort), candidates))

    # Steps 7 and 8: weigh and calibrate, then finish the members that count.
    progress.note("weighing the members")
    ensemble = _calibrated(candidates, members, effort, holdout, rows)
    leader = _leading_candidate(candidates, ensemble)
    best_alone = _best_alone(candidates, ensemble)
    ensemble = _pruned_and_refined(ensemble, candidates, effort, holdout)
    limit = settings.max_test_s_per_point
    if limit is not None:
        ensemble = _fast_enough(ensemble, best_alone, effort, holdout, rows, limit)
    if settings.split_features and holdout.split is None and not settings.fixed:
        warning = (
            f'Too few rows can be held out for split="{settings.split}", so the model was not '
            "checked across it. Expect larger errors there, or add rows."
        )
        ensemble = dataclasses.replace(ensemble, warnings=(*ensemble.warnings, warning))

    return Learned(
        params=leader.learner.params,
        evaluations=sum(candidate.learner.steps for candidate in candidates),
        stop=_stop_reason(candidates, settings).value,
        chosen=ensemble,
        optimiser=stopping.ADAM,
    )
