"""The one search behind `default` and `auto`. `phases` states its decisions."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpx.inference import patchwork
from gpx.inference.selection import kmeans
from gpx.inference.selection.sites import Sites
from gpx.kernels import calls
from gpx.learning import from_sites, minibatch
from gpx.learning.stopping import Limits, Stop
from gpx.methods import calibration
from gpx.methods.calibration import Calibration
from gpx.methods.default import choice, validation
from gpx.methods.default.choice import Choice
from gpx.methods.default.validation import Data, Judged, Plan, Split
from gpx.methods.record import Learned, Settings
from gpx.runtime import staging
from gpx.types import Params

EXACT_LEARNING, EXACT_PREDICTION = 1024, 2048  # the most sites for each
_HELD = 2048
_WORTH_IT, _STEEP = 0.02, 0.08  # gains in the log squared error
_MOSTLY_NOISE = 0.2  # a latent share below which only more rows can help
_LEARNING_SHARE, _FEWEST_STEPS = 0.35, 10
_TIMED_POINTS = 4096
_SMALLEST = Plan("patches", 64, thrift=1)


class Clock(NamedTuple):
    """Without a budget it is never read, so the work depends on the data alone."""

    began: float = 0.0
    budget: float = math.inf

    @property
    def runs(self) -> bool:
        return self.budget < math.inf

    def elapsed(self) -> float:
        return staging.now() - self.began if self.runs else 0.0


class Outcome(NamedTuple):
    rows: Data
    sites: Sites
    plan: Plan
    centres: Any
    choice: Choice


def _is_wide(rows: Data, params: Params) -> bool:
    return calls.coordinates(rows.kernel, params, rows.x[:1]).shape[1] > kmeans.FEW_DIMENSIONS


def _learn(
    rows: Data, sites: Sites, start: Params, settings: Settings, clock: Clock, rng: Any
) -> tuple[Learned, int]:
    """The hyperparameters, and how many of the last rows they have not seen."""
    screen, n = settings.start != "given", sites.size
    # Exact learning cannot be cut short, so a budget bounds its size, which grows as a cube.
    if n <= min(EXACT_LEARNING, max(minibatch.FEWEST_SITES + 64, 400 * clock.budget ** (1 / 3))):
        return from_sites.exactly(
            rows.kernel, start, sites, Limits(settings.max_iterations), screen
        ), 0

    def time_used(step: int) -> float:
        share = clock.elapsed() / (_LEARNING_SHARE * clock.budget)
        return min(share, step / _FEWEST_STEPS)

    held = 0 if n <= EXACT_PREDICTION else min(n // 8, _HELD if clock.budget > 4 else _HELD // 3)
    steps = from_sites.steps_for(settings.max_iterations) * (3 if clock.runs else 1)
    first = [Plan("patches", 128), *([Plan("neighbours", 64)] if _is_wide(rows, start) else [])]
    first = [_SMALLEST] if clock.runs else first
    with staging.side_by_side(meanwhile=True) as begin_later:
        with staging.side_by_side() as begin:  # the programs that are sure to be needed
            begin(*minibatch.request(rows.kernel, start, sites))
            for plan in first if held else [Plan("full", n)]:
                centres = np.zeros((2 * (plan.method == "patches"), 1))
                patchwork.begin_compiling(
                    validation.build(plan, rows.kernel, start, sites, centres),
                    begin if clock.runs or staging.is_measuring() else begin_later,
                )
        seen = rows.sites(slice(-held)) if held else sites
        return from_sites.from_minibatches(
            rows.kernel, start, seen, rng, screen, steps, time_used, clock.budget < 2
        ), held


class _Ladder:
    def __init__(
        self,
        rows: Data,
        sites: Sites,
        params: Params,
        splits: list[Split],
        learner: str,
        clock: Clock,
        limit: float,
    ) -> None:
        self.rows, self.sites, self.params, self.splits = rows, sites, params, splits
        self.learner, self.clock, self.limit = learner, clock, limit
        self.tried: list[Judged] = []
        self.last_s = 0.0

    def _test_seconds(self, judged: Judged) -> float:
        kept = self.splits[0].kept
        predictor = validation.build(
            judged.plan, self.rows.kernel, self.params, kept, judged.centres
        )
        if isinstance(predictor, patchwork.Patchwork):
            patchwork.store(predictor)
        count = _TIMED_POINTS // (16 if judged.plan.method == "neighbours" else 1)
        began = staging.now()
        choice.answers(predictor, np.resize(self.rows.x, (count, self.rows.x.shape[1])))
        return (staging.now() - began) / count

    def attempt(self, plan: Plan, growth: float = 3) -> float:
        """What it gains over the best so far. It is passed over if time would run out.

        `growth` is its cost over that of the last attempt. Training the winner costs it again.
        """
        began = self.clock.elapsed()
        if self.tried and began + 2.5 * growth * self.last_s > self.clock.budget:
            return -math.inf
        before = self.best.score if self.tried else math.inf
        judged = validation.judge(
            plan, self.rows, self.sites, self.params, self.splits, self.learner
        )
        if self.clock.runs:
            per_point = self._test_seconds(judged) if self.limit < math.inf else None
            trial = judged.trial._replace(test_s_per_point=per_point, seconds=self.clock.elapsed())
            judged = judged._replace(choice=dataclasses.replace(judged.choice, trials=(trial,)))
        self.last_s = self.clock.elapsed() - began
        self.tried.append(judged)
        return -math.inf if self.excess(judged) else before - judged.score

    def excess(self, judged: Judged) -> float:
        return max((judged.trial.test_s_per_point or 0) - self.limit, 0)

    @property
    def best(self) -> Judged:
        least_loss = min(judged.trial.log_loss for judged in self.tried)

        def handicap(judged: Judged) -> float:
            if judged.plan.method == "inducing":  # it has no local surprise to adapt error bars by
                return judged.trial.log_loss - least_loss
            return _WORTH_IT * (judged.plan.method == "neighbours")  # they predict slowly

        return min(self.tried, key=lambda each: (self.excess(each), each.score + handicap(each)))

    def climb(self) -> None:
        if self.clock.runs:
            is_late = self.clock.elapsed() > 1.5 * _LEARNING_SHARE * self.clock.budget
            self.attempt(_SMALLEST._replace(thrift=1 + is_late))
        self.attempt(Plan("patches", 128))
        room = self.clock.runs and self.clock.budget > 20  # a long budget tries every size
        wide = _is_wide(self.rows, self.params)
        gain = self.attempt(Plan("neighbours", 64), 1) if wide else 0.0
        if gain > _STEEP:
            for m in (128, 256)[: 1 + room]:
                if self.attempt(Plan("neighbours", m), 4) < _WORTH_IT:
                    break
        averaging = self.tried[0].latent_share < _MOSTLY_NOISE
        if averaging and not wide:
            self.attempt(Plan("inducing", 512), 2)
        if (
            -math.inf < gain < -_STEEP
            or room
            or (averaging and self.best.plan.method == "patches" and not wide)
        ):
            for m in (256, 512, 1024)[: 1 + self.clock.runs + room]:
                if self.attempt(Plan("patches", m), 2.5) < _WORTH_IT or 8 * m > self.sites.size:
                    break

    def speed_up(self) -> None:
        for m in (256, 64, 16):
            if self.excess(self.best) and m < self.sites.size:
                self.attempt(Plan("inducing", m), 0)


def _remarks(ladder: _Ladder, rows: Data, settings: Settings) -> Iterator[str]:
    trial = ladder.best.trial
    if (
        trial.smse > calibration.USELESS_SMSE
        and settings.trend == "constant"
        and np.ptp(rows.y) > 0
    ):
        yield calibration.useless(f"its SMSE on held-out rows is {trial.smse:.2f}")
    if ladder.excess(ladder.best):
        yield f"No model met max_test_s_per_point. The fastest took {trial.test_s_per_point:.1e} s."


def search(
    rows: Data, start: Params, settings: Settings, clock: Clock, rng: np.random.Generator
) -> Learned:
    sites = rows.sites()
    learned, held = _learn(rows, sites, start, settings, clock, rng)
    params, n, whole = learned.params, sites.size, Plan("full", sites.size)
    relevance = validation.relevance(rows, params)
    if len(rows.y) < calibration.FEWEST_ROWS or learned.stop == Stop.NOT_FINITE:
        reason = "there are too few rows to hold any out."
        alone = Choice(None, "full", n, Calibration(), (), reason, (), relevance=relevance)
        return learned._replace(chosen=Outcome(rows, sites, whole, None, alone))

    learner = "neighbours" if learned.stop == Stop.BUDGET else "exact"
    limit = settings.max_test_s_per_point or math.inf
    if held:
        splits = validation.one_split(rows, params, held, rng)
    else:
        splits = validation.folds(rows, params, _HELD if clock.budget > 4 else len(rows.y) // 4)
    ladder = _Ladder(rows, sites, params, splits, learner, clock, limit)
    if held:
        ladder.climb()
    else:
        ladder.attempt(whole)
    ladder.speed_up()
    best = ladder.best
    reason = (
        f"SMSE {best.trial.smse:.3g}{' about the trend' * (settings.trend == 'linear')} and "
        f"{best.trial.coverage_95:.1%} within the 95% intervals, on "
        f"{sum(len(split.random) for split in splits):,} held-out training rows."
    )
    reason += " The mean is damped in gaps." * bool(best.choice.damping)
    chosen = dataclasses.replace(
        best.choice,
        trials=tuple(judged.trial for judged in ladder.tried),
        reason=reason,
        warnings=tuple(_remarks(ladder, rows, settings)),
        relevance=relevance,
    )
    return learned._replace(chosen=Outcome(rows, sites, best.plan, best.centres, chosen))
