"""From shuffled rows to an ensemble. The package's docstring says what is done, and why."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from gpx.inference import patchwork
from gpx.inference.patchwork import Answers, Patchwork
from gpx.inference.rows import Rows
from gpx.inference.selection.sites import Sites, labels
from gpx.kernels import augmented
from gpx.kernels.tabular import Tabular
from gpx.knobs import K
from gpx.learning import stopping
from gpx.learning.stopping import Learned, Stop
from gpx.methods.default import error_bars, kinds, repeats, weighing
from gpx.methods.default.ensemble import Checked, Ensemble, Link, Member, mixed, twin_variance
from gpx.methods.default.kinds import Kind
from gpx.methods.default.learner import Learner
from gpx.methods.record import Settings
from gpx.runtime import progress, staging, workers
from gpx.transforms.steps import is_skewed
from gpx.types import Params

MOST_EXACT = 2048
_FEWEST_AUDITED, _MOST_AUDITED, _MOST_VALIDATED = 25, 1000, K("val", 3000)
_FEWEST_VALIDATED = 6
_FEW_ROWS = K("few", 1200)  # below this, hyperparameters flatter the rows that they have seen


class Effort(NamedTuple):
    steps: int
    patch: int
    overlap: float
    folds: int
    seconds: float = math.inf  # for learning


def usual_effort(rows: Rows, iterations: int) -> Effort:
    is_flat = np.count_nonzero(np.ptp(rows.x[:4096], 0)) <= 3
    folds = 1 if rows.size > _FEW_ROWS else K("folds", 3) if rows.size > 128 else K("folds_tiny", 4)
    steps = K("steps", 120) * iterations // 100
    return Effort(steps, K("flat_m", 256) if is_flat else K("m", 1024), K("flat_overlap", 3) if is_flat else K("overlap", 2), min(folds, rows.size))


class _Candidate:
    """A member in the making. It learns without the rows of its own fold."""

    def __init__(self, kind: Kind, fold: int, link: Link | None, learner: Learner) -> None:
        self.kind, self.fold, self.link, self.learner = kind, fold, link, learner

    def member(self, effort: Effort) -> Member:
        kernel, params = self.learner.kernel, self.learner.params
        rows = self.learner.sites.at(params.log_noise_std)
        size = rows.size if rows.size <= MOST_EXACT else effort.patch
        posterior = Patchwork.in_cells(kernel, params, rows, size, effort.overlap, surprises=True, most_exact=2 * MOST_EXACT)
        return Member(posterior, np.ones(()), self.link, np.asarray(twin_variance(kernel, params)))


def _candidates(
    kind: Kind, sites: Sites, seen: int, start: Params, settings: Settings, folds: int, rng: np.random.Generator
) -> list[_Candidate]:
    link = Link.of(sites.rows.y.astype(float)) if kind.on_logs else None
    sites = sites._replace(rows=link.forward(sites.rows)) if link else sites
    is_given, rows = settings.start == "given", sites.rows.take(slice(seen))
    kernel = settings.kernel
    has_twins = len(labels(rows.x)[0]) < seen
    space, prior, values = kinds.prior_and_start(kind, kernel, start, rows, has_twins, is_given)
    doubt = min(1, math.sqrt(K("draw_n", 30) / seen)) * (folds > 1) * K("draw", 1.0)
    candidates = []
    for fold, own_rng in enumerate(rng.spawn(folds)):
        draw = doubt * prior.draw(own_rng)
        own = prior._replace(centre=prior.centre + draw)
        first = np.clip(values + 0.3 * draw * (not is_given), space.lower, space.upper)
        candidates.append(_Candidate(kind, fold, link, Learner(kernel, space, own, first, sites, own_rng)))
    return candidates


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _weighed(
    candidates: list[_Candidate], members: list[Member], found: list[Answers], rows: Rows, numbers: int
) -> Ensemble:
    """`found` has each member's answers at its own fold. Joined, those folds are `rows`."""
    names = [each.kind.name for each in candidates]
    groups = [[i for i, name in enumerate(names) if name == own] for own in dict.fromkeys(names)]
    for group in groups:
        if link := members[group[0]].link:
            link = link.corrected(_joined([members[i].own(found[i]) for i in group]), rows.y)
            members = [m._replace(link=link) if i in group else m for i, m in enumerate(members)]
    said = [_joined([members[i].says(found[i]) for i in group]) for group in groups]
    errors = np.stack([own.mean - rows.y for own, _ in said], 1)
    importance = 1 / (1 + rows.known / (np.median(rows.known + errors[:, 0] ** 2) + 1e-30))
    weights = weighing.weights(errors, importance)
    evidence = mixed(weights, said, rows.x[:, :numbers])
    bars = error_bars.fit(evidence, rows.y, rows.known)
    each = [m._replace(weight=np.asarray(w / len(g))) for g, w in zip(groups, weights, strict=True) for m in (members[i] for i in g)]
    return Ensemble(tuple(each), bars, numbers, tuple(names), validated=Checked(None, bars.apply(evidence)))


def _without_idle(ensemble: Ensemble) -> Ensemble:
    kept = [(m, kind) for m, kind in zip(ensemble.members, ensemble.kinds, strict=True) if m.weight]
    members, names = zip(*kept, strict=True)
    return dataclasses.replace(ensemble, members=members, kinds=names)


def fit(given: Rows, order: Int[np.ndarray, " n"], start: Params, settings: Settings, effort: Effort, rng: np.random.Generator) -> Learned:
    """`order` has the place of each of the shuffled rows among the user's."""
    sites, origin = repeats.thinned(given, rng)
    n, first_single, rows = sites.size, int(np.sum(origin < 0)), sites.rows
    audited = min((n - first_single) // 6, _MOST_AUDITED)
    seen = n - audited * (audited >= _FEWEST_AUDITED)
    may_log = settings.transform == "auto" and settings.trend == "constant" and is_skewed(rows.y)
    every_kind = kinds.kinds_for(settings.kernel, may_log)
    if settings.start == "given":
        every_kind = [Kind("given values", True, True)]
    count = 1 if settings.fixed or n - first_single < _FEWEST_VALIDATED else effort.folds
    folds = np.array_split(np.arange(first_single, seen)[:_MOST_VALIDATED], count)

    def prepare(job: tuple[Kind, np.random.Generator]) -> list[_Candidate]:
        return _candidates(job[0], sites, seen, start, settings, count, job[1])

    progress.note("choosing where to start")
    candidates = [c for each in workers.each(prepare, zip(every_kind, rng.spawn(len(every_kind)), strict=True)) for c in each]
    steps = 0 if settings.fixed else effort.steps
    with staging.side_by_side() as begin:
        for candidate in candidates if steps else ():
            begin(*candidate.learner.example())

    def learn(candidate: _Candidate) -> Member:
        hidden = folds[candidate.fold] if count > 1 else []
        seconds = effort.seconds / math.ceil(len(candidates) / workers.count())
        candidate.learner.learn(np.setdiff1d(np.arange(seen), hidden), steps, seconds=seconds)
        return candidate.member(effort)

    progress.note(f"learning {len(candidates)} members")
    members = list(workers.each(learn, candidates, spread=True))
    TIMES.append(("learn", staging.now()))
    named = augmented.bare(settings.kernel)
    numbers = named.numbers if isinstance(named, Tabular) else rows.x.shape[1]
    names = tuple(each.kind.name for each in candidates)
    if n - first_single < _FEWEST_VALIDATED or not np.ptp(rows.y):
        equal = np.asarray(1 / len(members))
        ensemble = Ensemble(tuple(each._replace(weight=equal) for each in members), None, numbers, names)
    else:
        progress.note("weighing the members")
        found, at_audit, audit = [], [], np.arange(seen, n)
        for candidate, member in zip(candidates, members, strict=True):
            patchwork.store(member.posterior)
            fold = folds[candidate.fold]
            answers = patchwork.left_out(member.posterior, np.r_[fold, audit], seen)
            found.append(Answers._make(field[: len(fold)] for field in answers))
            at_audit.append(Answers._make(field[len(fold) :] for field in answers))
        validated = np.concatenate(folds)
        ensemble = _weighed(candidates, members, found, rows.take(validated), numbers)
        assert ensemble.validated is not None
        said = [m.says(a) for m, a in zip(ensemble.members, at_audit, strict=True)]
        ensemble = dataclasses.replace(
            ensemble,
            validated=ensemble.validated._replace(rows=order[origin[validated]]),
            audited=Checked(order[origin[audit]], ensemble.finish(said, rows.x[audit])) if len(audit) else None,
        )
    DEBUG[:] = [ensemble]
    TIMES.append(("weigh", staging.now()))

    def finish(pair: tuple[_Candidate, Member]) -> Member:
        candidate, member = pair
        if count == 1 or not member.weight:
            return member
        candidate.learner.learn(np.arange(n), steps // K("final", 3), begun=0.6)
        return candidate.member(effort)._replace(weight=member.weight, link=member.link)

    members = list(workers.each(finish, zip(candidates, ensemble.members, strict=True), spread=True))
    leader = max(zip(candidates, members, strict=True), key=lambda pair: (pair[1].link is None, pair[1].weight))[0].learner
    has_failed = any(2 * each.learner.failures > each.learner.steps for each in candidates)
    return Learned(
        leader.params,
        sum(each.learner.steps for each in candidates),
        (Stop.NOT_FINITE if has_failed else Stop.FIXED if settings.fixed else Stop.BUDGET).value,
        _without_idle(dataclasses.replace(ensemble, members=tuple(members))),
        stopping.ADAM,
    )


DEBUG: list = []
TIMES: list = []
