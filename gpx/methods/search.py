"""auto's search: which hyperparameters, predictor and size are best within a time budget.

Two learners (a random subset; nearest-neighbour conditionals) feed two predictors (inducing
points; nearest neighbours). All four pairs are tried small and judged on held-out rows. Each round
drops the pairs that trail, then enlarges the rest and relearns from the last hyperparameters. A
step is taken only if its estimated time fits; estimates are rescaled by every measured step.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.core import staging
from gpx.core.types import Params
from gpx.inference import exact
from gpx.methods import calibration, inducing, neighbour, subset
from gpx.methods.calibration import Calibration
from gpx.methods.learning import maximise_within
from gpx.methods.record import Learned, Method, Settings
from gpx.solvers.lbfgs import Limits

# One entry for each round. Few distinct sizes keep compilation short.
_LEARNING_SIZES = {"subset": (256, 512, 1024, 2048, 4096), "neighbours": (384, 1536, 6144, 24576)}
_PREDICTION_SIZES = {"hybrid": (256, 512, 1024, 2048, 4096), "vecchia": (24, 64, 128, 256, 512)}
_LEARNING_NEIGHBOURS = 23
_TRAILING = 0.15  # nats behind the best, beyond a pair's own last gain, at which it is dropped
_FEWEST_EVALUATIONS, _USUAL_EVALUATIONS = 8, 40
_SAFETY = 1.2


class Trial(NamedTuple):
    """One model that was judged on the held-out rows."""

    method: str
    m: int
    learner: str
    learned_on: int
    smse: float
    log_loss: float  # after calibration, in standardised units
    test_s_per_point: float
    seconds: float  # when it ended, from the start of the search

    @property
    def score(self) -> float:
        """The mean of two log losses: with the model's variances, and with one for all points."""
        return (self.log_loss + 0.5 * math.log(max(self.smse, 1e-300))) / 2


class Candidate(NamedTuple):
    trial: Trial
    method: Method
    params: Params
    posterior: Any
    calibration: Calibration
    train_s: float


def _dense_work(size: int) -> float:
    """Rough seconds for a likelihood and gradient on `size` points. Only ratios matter for long."""
    return 1e-9 * size**2 * (14 + size / 140)


def _maximise_on_subset(
    kernel: staging.Static, params: Params, x: Any, y: Any, limits: Limits
) -> Learned:
    return maximise_within(
        lambda p: exact.log_marginal_likelihood(p, x, y, kernel.value), params, len(y), limits
    )


def train(method: Method, settings: Settings, params: Params, x: Any, y: Any) -> Any:
    """The rows are shuffled, so the first m are a random subset."""
    chosen = subset.Subset(x[: settings.m], y[: settings.m])
    return staging.run(
        method.train, params, chosen, x, y, Settings(m=settings.m, kernel=settings.kernel)
    )


class Search:
    """Give it shuffled rows. It holds out the last of them."""

    def __init__(
        self,
        settings: Settings,
        start: Params,
        x: Float[np.ndarray, "n D"],
        y: Float[np.ndarray, " n"],
        began: float,
        budget: float,
    ) -> None:
        held = min(len(x) // 5, 1024 if budget < 8 else 2048)
        self.x_held, self.y_held, self.x, self.y = x[-held:], y[-held:], x[:-held], y[:-held]
        self.settings, self.began, self.deadline = settings, began, began + budget
        self.learned = dict.fromkeys(_LEARNING_SIZES, (start, 0))
        self.evaluations = 0
        self.slowness: dict[str, float] = {}
        self.trials: list[Trial] = []
        self.best: Candidate | None = None

    def _estimate(self, kind: str, work: float) -> float:
        return _SAFETY * work * self.slowness.get(kind, max(self.slowness.get("subset", 1.0), 1.0))

    def _time_left(self) -> float:
        """What remains, after keeping enough to index every row if neighbours lead."""
        reserve = self.best.train_s if self.best and self.best.method is neighbour.vecchia else 0
        return self.deadline - staging.now() - reserve

    def _learn(self, learner: str, size: int, share: float) -> bool:
        """Relearns at a larger size, if `share` of the remaining time allows."""
        (params, previous), n, kernel = self.learned[learner], len(self.y), self.settings.kernel
        size = min(size, n)
        per_evaluation, set_up = _dense_work(size) + 1e-4, 0.0
        if learner == "neighbours":
            per_evaluation, set_up = (
                size * _dense_work(_LEARNING_NEIGHBOURS + 1) * 1.4,
                3 * (2e-7 * n + 1e-5 * size),
            )
        affordable = (
            share * self._time_left() / self._estimate(learner, 1) - set_up
        ) / per_evaluation
        if size <= previous or (affordable < _FEWEST_EVALUATIONS and self.best):
            return False
        limits = Limits(
            self.settings.max_iterations,
            int(np.clip(affordable, 3, 10 * _USUAL_EVALUATIONS)),
            1e-6 if size == n else 0.1 / size,
        )
        start = staging.now()
        if learner == "neighbours":
            learned = neighbour.learn_from_neighbours(
                kernel, params, self.x, self.y, size, min(_LEARNING_NEIGHBOURS, n), limits
            )
        else:
            learned = jax.device_get(
                staging.run(
                    _maximise_on_subset,
                    staging.Static(kernel),
                    params,
                    self.x[:size],
                    self.y[:size],
                    limits,
                )
            )
        self.slowness[learner] = (staging.now() - start) / (
            set_up + int(learned.evaluations) * per_evaluation
        )
        self.evaluations += int(learned.evaluations)
        self.learned[learner] = learned.params, size
        return True

    def test_work(self, method: Method, m: int) -> float:
        if method is neighbour.vecchia:
            return 0.5 * _dense_work(m) + 1e-5 + 4e-7 * m
        return 1e-9 * m * (3 + m / 130) + 5e-8

    def _train_work(self, method: Method, m: int) -> float:
        n = len(self.y)
        if method is neighbour.vecchia:
            return 2e-7 * n
        return (
            _dense_work(m)
            if method is subset.sod
            else 3 * _dense_work(m) + 1e-9 * n * m * (4 + m / 50)
        )

    def test_estimate(self, method: Method, m: int) -> float:
        return self._estimate(f"test {method.name}", self.test_work(method, m))

    def _judge(self, learner: str, method: Method, m: int) -> Trial | None:
        """Trains and scores one model, if there is time and it could meet the test-time limit."""
        m, limit = min(m, len(self.y)), self.settings.max_test_s_per_point or math.inf
        if method is inducing.hybrid and m == len(self.y):
            method = subset.sod
        params, learned_on = self.learned[learner]
        per_point = self.test_estimate(method, m)
        needed = self._estimate(
            f"train {method.name}", self._train_work(method, m)
        ) + per_point * len(self.y_held)
        repeated = any(trial[:4] == (method.name, m, learner, learned_on) for trial in self.trials)
        if self.best and (
            repeated or not learned_on or needed > self._time_left() or per_point > 3 * limit
        ):
            return None
        start = staging.now()
        posterior = train(method, dataclasses.replace(self.settings, m=m), params, self.x, self.y)
        train_s = staging.now() - start
        prediction, test_s = staging.timed(method.test, posterior, self.x_held)
        prediction, per_point = jax.device_get(prediction), test_s / len(self.y_held)
        self.slowness[f"train {method.name}"] = train_s / self._train_work(method, m)
        self.slowness[f"test {method.name}"] = per_point / self.test_work(method, m)
        factors = calibration.calibrate(prediction, self.y_held)
        smse = float(np.mean((prediction.mean - self.y_held) ** 2) / (np.mean(self.y_held**2) or 1))
        loss = calibration.log_loss(factors.apply(prediction), self.y_held)
        trial = Trial(
            method.name, m, learner, learned_on, smse, loss, per_point, staging.now() - self.began
        )
        self.trials.append(trial)
        if self.best is None or self._rank(trial) < self._rank(self.best.trial):
            self.best = Candidate(trial, method, params, posterior, factors, train_s)
        return trial

    def _rank(self, trial: Trial) -> tuple[float, float]:
        """Any model within the test-time limit beats any beyond it."""
        excess = max(trial.test_s_per_point - (self.settings.max_test_s_per_point or math.inf), 0)
        return excess, trial.score if math.isfinite(trial.score) else math.inf

    def _meet_test_limit(self) -> None:
        m = _PREDICTION_SIZES["hybrid"][0]
        while self.best and self._rank(self.best.trial)[0] and m > 8:
            m //= 2
            self._judge("subset", subset.sod, m)
            self._judge("subset", inducing.hybrid, m)

    def run(self) -> Candidate:
        predictors = {"vecchia": neighbour.vecchia, "hybrid": inducing.hybrid}
        first = _LEARNING_SIZES["subset"][0]
        while first > 32 and 20 * _dense_work(first) > self._time_left() / 2:
            first //= 2
        self._learn("subset", first, 0.3)
        self._judge("subset", subset.sod, first)  # a model to return, whatever follows
        self._meet_test_limit()
        self._learn("neighbours", _LEARNING_SIZES["neighbours"][0], 0.6)
        scores: dict[tuple[str, str], list[float]] = {
            (a, b): [] for b in predictors for a in reversed(self.learned)
        }
        sizes = dict.fromkeys(scores, 0)

        def attempt(pair: tuple[str, str], step: int) -> None:
            ladder = _PREDICTION_SIZES[pair[1]]
            trial = self._judge(pair[0], predictors[pair[1]], ladder[min(step, len(ladder) - 1)])
            if trial and not self._rank(trial)[0]:
                scores[pair].append(self._rank(trial)[1])
                sizes[pair] = step

        def contenders() -> list[tuple[str, str]]:
            tried = sorted(
                (pair for pair in scores if scores[pair]), key=lambda pair: min(scores[pair])
            )
            lead = min(scores[tried[0]]) if tried else math.inf
            return [
                p
                for p in tried
                if min(scores[p]) - max(np.diff(scores[p][::-1][:2]).sum(), 0) <= lead + _TRAILING
            ]

        for pair in scores:
            attempt(pair, 0)
        for step in range(1, len(_PREDICTION_SIZES["hybrid"]) + 1):
            for pair in contenders()[:1]:
                attempt(pair, sizes[pair] + 1)
            # With time to spare, a learner that trails gets another chance too.
            leading = [learner for learner, _ in contenders()] or ["subset"]
            for learner in dict.fromkeys([*leading, *self.learned]):
                ladder = _LEARNING_SIZES[learner]
                if self._learn(
                    learner, ladder[min(step, len(ladder) - 1)], 0.6 if learner in leading else 0.1
                ):
                    own = [pair for pair in contenders() if pair[0] == learner]
                    for pair in own or [pair for pair in scores if pair[0] == learner]:
                        attempt(pair, max(sizes[other] for other in scores if other[1] == pair[1]))
                    if (
                        learner == "subset" and not scores["subset", "hybrid"]
                    ):  # too many rows for it
                        self._judge(learner, subset.sod, self.learned[learner][1])
            for pair in contenders():
                attempt(pair, step)
        assert self.best
        return self.best
