"""From shuffled rows to an ensemble. The package's docstring says what is done, and why."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from gpx.inference import patch_runs
from gpx.inference.rows import Rows
from gpx.learning import stopping
from gpx.learning.stopping import Learned, Stop
from gpx.methods.default import candidates as candidacy
from gpx.methods.default import effort as efforts
from gpx.methods.default import kinds, repeats, validation
from gpx.methods.default.candidates import Candidate
from gpx.methods.default.effort import Effort
from gpx.methods.default.ensemble import Ensemble
from gpx.methods.default.member import Member
from gpx.methods.default.validation import Split
from gpx.methods.record import Settings
from gpx.runtime import progress, staging, workers
from gpx.types import Params

_LAST_SHARE, _LAST_BEGINS = (
    1 / 4,
    0.6,
)  # of the steps, for learning again on all the rows
_TIMED_ROWS = 1024


def _compile(candidates: Sequence[Candidate], effort: Effort, with_patches: bool) -> None:
    """All at once, as that takes less time than one after another."""
    with staging.side_by_side() as begin:
        for candidate in candidates if effort.steps else ():
            begin(*candidate.learner.example())
        if with_patches:
            first = candidates[0]
            size = effort.patch_for(first.learner.sites.size)
            patch_runs.begin_compiling(first.member(effort, slice(size + 1)).posterior, begin, True)


def _learn(candidates: Sequence[Candidate], effort: Effort, split: Split) -> None:
    seconds = effort.seconds / math.ceil(len(candidates) / workers.count())

    def learn(candidate: Candidate) -> None:
        hidden = split.folds[candidate.fold] if len(split.folds) > 1 else np.arange(0)
        rows = np.setdiff1d(np.arange(split.seen), hidden)
        candidate.learner.learn(rows, effort.steps_for(candidate.kind, len(rows)), seconds=seconds)
        if effort.steps:
            candidate.learner.drop_idle_cycles(rows)

    progress.note(f"learning {len(candidates)} members")
    list(workers.each(learn, candidates, spread=True))


def _assembled(
    candidates: Sequence[Candidate], effort: Effort, split: Split, rows: Rows
) -> Ensemble:
    progress.note("weighing the members")
    members = list(workers.each(lambda candidate: candidate.member(effort), candidates))
    return validation.ensemble_of(candidates, members, effort, split, rows)


def _finished(
    ensemble: Ensemble, candidates: Sequence[Candidate], effort: Effort, split: Split
) -> Ensemble:
    """Without idle members. Those that learned without a fold go on for a while with every row."""

    def finish(place: int) -> Member:
        candidate, member = candidates[place], ensemble.members[place]
        if len(split.folds) <= 1:
            return member
        every, steps = np.arange(len(split.origin)), math.ceil(effort.steps * _LAST_SHARE)
        candidate.learner.learn(every, steps, _LAST_BEGINS)
        return candidate.member(effort).in_place_of(member, split.folds[candidate.fold])

    kept = [place for place, member in enumerate(ensemble.members) if member.weight]
    members = tuple(workers.each(finish, kept, spread=True))
    return dataclasses.replace(
        ensemble, members=members, kinds=tuple(ensemble.kinds[i] for i in kept)
    )


def _seconds_a_point(ensemble: Ensemble, rows: Rows) -> float:
    x = np.resize(rows.x, (_TIMED_ROWS, rows.x.shape[1]))
    ensemble.store()
    began = staging.now()
    ensemble.predict(x)
    return (staging.now() - began) / len(x)


def _quick_enough(
    ensemble: Ensemble, leader: Candidate, effort: Effort, split: Split, rows: Rows, limit: float
) -> Ensemble:
    """The leading member alone, with ever smaller patches, until it predicts within the limit."""
    alone = split._replace(folds=[np.hstack(split.folds)] if split.folds else [])
    for smaller in (effort, *effort.smaller(rows.size)):
        if _seconds_a_point(ensemble, rows) <= limit:
            return ensemble
        ensemble = _assembled([leader], smaller, alone, rows)
    if (seconds := _seconds_a_point(ensemble, rows)) <= limit:
        return ensemble
    warning = f"No predictor meets max_test_s_per_point. The fastest takes {seconds:.2g} s a point."
    return dataclasses.replace(ensemble, warnings=(warning,))


def fit(
    given: Rows,
    order: Int[np.ndarray, " n"],
    start: Params,
    settings: Settings,
    rng: np.random.Generator,
) -> Learned:
    """`order` has the place of each of the shuffled rows among the user's."""
    began, budget = staging.now(), settings.budget_s
    sites, origin = repeats.thinned(given, rng)
    rows, effort = sites.rows, efforts.usual(sites.rows, settings)
    split = Split.of(np.where(origin < 0, -1, order[origin]), effort.folds, settings.fixed)
    every_kind = kinds.kinds_for(settings, rows.take(slice(split.seen)))[: effort.kinds]
    effort = effort.shared_by(len(every_kind), rows.size)

    def prepare(job: tuple) -> list[Candidate]:
        folds = max(len(split.folds), 1)
        return candidacy.of_kind(job[0], sites, split.seen, start, settings, folds, job[1])

    progress.note("choosing where to start")
    jobs = zip(every_kind, rng.spawn(len(every_kind)), strict=True)
    candidates = [candidate for each in workers.each(prepare, jobs) for candidate in each]
    _compile(candidates, effort, with_patches=budget is None)
    _learn(candidates, effort, split)
    if budget is not None:
        left = (budget - (staging.now() - began)) * workers.count() / len(candidates)
        effort = effort.within(left / min(c.learner.round_seconds for c in candidates), rows.size)
    ensemble = _assembled(candidates, effort, split, rows)
    pairs = zip(candidates, ensemble.members, strict=True)
    leader = max(pairs, key=lambda pair: (pair[1].link is None, pair[1].weight))[0]
    ensemble = _finished(ensemble, candidates, effort, split)
    if (limit := settings.max_test_s_per_point) is not None:
        ensemble = _quick_enough(ensemble, leader, effort, split, rows, limit)
    stop = Stop.FIXED if settings.fixed else Stop.BUDGET
    if any(2 * each.learner.failures > each.learner.steps for each in candidates):
        stop = Stop.NOT_FINITE
    steps = sum(each.learner.steps for each in candidates)
    return Learned(leader.learner.params, steps, stop.value, ensemble, stopping.ADAM)
