"""auto's steps, learning and judging, each taken only if its estimated time fits the budget.

Estimates start as rough seconds on two CPU cores. Every measured step rescales those of its kind.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.core.types import Kernel, Params
from gpx.kernels import calls
from gpx.methods import calibration
from gpx.methods.calibration import Calibration
from gpx.methods.inducing import hybrid
from gpx.methods.nearest import learn_from_neighbours, vecchia
from gpx.methods.record import Method, Settings
from gpx.methods.subset import Subset, learn_within, sod
from gpx.runtime import staging
from gpx.selection import neighbours
from gpx.solvers.lbfgs import Limits

LEARNERS = ("neighbours", "subset")
_LEARNING_NEIGHBOURS = 23
_FEWEST_EVALUATIONS = 8
_SAFETY = 1.2
_INDEX_WORK = 2e-7  # for each row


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
        score = (self.log_loss + 0.5 * math.log(max(self.smse, 1e-300))) / 2
        return score if math.isfinite(score) else math.inf


class Candidate(NamedTuple):
    trial: Trial
    method: Method
    params: Params
    posterior: Any
    calibration: Calibration
    train_s: float


def dense_work(size: int) -> float:
    """One likelihood and gradient on `size` points."""
    return 1e-9 * size**2 * (14 + size / 140)


def train(method: Method, m: int, kernel: Kernel, params: Params, x: Any, y: Any) -> Any:
    """The rows are shuffled, so the first m are a random subset."""
    return staging.run(
        method.train, params, Subset(x[:m], y[:m]), x, y, Settings(m=m, kernel=kernel)
    )


class Trials:
    """Give it shuffled rows. It holds out the last of them, and keeps the best model so far."""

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
        self.test_limit = settings.max_test_s_per_point or math.inf
        self.learned = dict.fromkeys(LEARNERS, (start, 0))  # hyperparameters, and on how many rows
        self.evaluations = 0
        self.slowness: dict[str, float] = {}
        self.history: list[Trial] = []
        self.best: Candidate | None = None

    def _estimate(self, kind: str, work: float) -> float:
        return _SAFETY * work * self.slowness.get(kind, max(self.slowness.get("subset", 1.0), 1.0))

    def time_left(self) -> float:
        """What remains, after keeping enough to index every row if neighbours lead."""
        reserve = self.best.train_s if self.best and self.best.method is vecchia else 0
        return self.deadline - staging.now() - reserve

    def _query_work(self, params: Params) -> float:
        return neighbours.query_work(
            calls.coordinates(self.settings.kernel, params, self.x[:256]), len(self.x)
        )

    def learn(self, learner: str, size: int, share: float) -> bool:
        """Relearns at a larger size from the last result, if `share` of the time left allows."""
        (params, previous), n, kernel = self.learned[learner], len(self.y), self.settings.kernel
        size, allowed = min(size, n), share * self.time_left()
        each, set_up = dense_work(size) + 1e-4, 0.0
        if learner == "neighbours":
            each = 1.4 * size * dense_work(_LEARNING_NEIGHBOURS + 1)
            set_up = 2 * (_INDEX_WORK * n + size * self._query_work(params))
        affordable = (allowed / self._estimate(learner, 1) - set_up) / each
        if size <= previous or (affordable < _FEWEST_EVALUATIONS and self.best):
            return False
        # On a sample, gains below a tenth of a nat in all are noise.
        tolerance = Limits().tolerance if size == n else 0.1 / size
        limits = Limits(self.settings.max_iterations, int(np.clip(affordable, 3, 1e6)), tolerance)
        start = staging.now()
        if learner == "neighbours":
            sizes = size, _LEARNING_NEIGHBOURS
            learned = learn_from_neighbours(
                kernel, params, self.x, self.y, *sizes, limits, start + allowed
            )
        else:
            chosen = Subset(self.x[:size], self.y[:size])  # type: ignore[arg-type]
            learned = jax.device_get(
                staging.run(learn_within, params, chosen, staging.Static(kernel), limits)
            )
        evaluations = int(learned.evaluations)
        self.slowness[learner] = (staging.now() - start) / (set_up + evaluations * each)
        self.evaluations += evaluations
        self.learned[learner] = learned.params, size
        return True

    def _work(self, method: Method, m: int, params: Params) -> tuple[float, float]:
        """For training, and for testing one point."""
        n = len(self.y)
        if method is vecchia:
            return _INDEX_WORK * n, 0.7 * dense_work(m) + 2e-7 * m + self._query_work(params)
        training = (
            dense_work(m) if method is sod else 3 * dense_work(m) + 1e-9 * n * m * (4 + m / 50)
        )
        return training, 1e-9 * m * (3 + m / 130) + 5e-7

    def test_estimate(self, method: Method, m: int, params: Params) -> float:
        return self._estimate(f"test {method.name}", self._work(method, m, params)[1])

    def judge(self, learner: str, method: Method, m: int) -> Trial | None:
        """Trains and scores one model, if there is time and it could meet the test-time limit."""
        m, (params, learned_on) = min(m, len(self.y)), self.learned[learner]
        if method is hybrid and m == len(self.y):
            method = sod
        name, held = (method.name, m, learner, learned_on), len(self.y_held)
        train_work, test_work = self._work(method, m, params)
        per_point = self.test_estimate(method, m, params)
        needed = self._estimate(f"train {method.name}", train_work) + per_point * held
        pointless = not learned_on or any(trial[:4] == name for trial in self.history)
        if self.best and (
            pointless or needed > self.time_left() or per_point > 3 * self.test_limit
        ):
            return None

        start = staging.now()
        posterior = train(method, m, self.settings.kernel, params, self.x, self.y)
        train_s = staging.now() - start
        prediction, test_s = staging.timed(method.test, posterior, self.x_held)
        self.slowness[f"train {method.name}"] = train_s / train_work
        self.slowness[f"test {method.name}"] = test_s / held / test_work

        prediction = jax.device_get(prediction)
        factors = calibration.calibrate(prediction, self.y_held)
        smse = float(np.mean((prediction.mean - self.y_held) ** 2) / (np.mean(self.y_held**2) or 1))
        loss = calibration.log_loss(factors.apply(prediction), self.y_held)
        trial = Trial(*name, smse, loss, test_s / held, staging.now() - self.began)
        self.history.append(trial)
        if self.best is None or self._rank(trial) < self._rank(self.best.trial):
            self.best = Candidate(trial, method, params, posterior, factors, train_s)
        return trial

    def _rank(self, trial: Trial) -> tuple[float, float]:
        """Any model within the test-time limit beats any beyond it."""
        return max(trial.test_s_per_point - self.test_limit, 0), trial.score

    def too_slow(self, trial: Trial) -> bool:
        return trial.test_s_per_point > self.test_limit
