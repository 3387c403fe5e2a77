"""The order in which auto tries things.

Two learners (nearest-neighbour conditionals; a random subset) feed two predictors (nearest
neighbours; inducing points). All four pairs are tried small. Each round then enlarges the leader,
relearns on more rows, and enlarges the pairs that are still in contention.
"""

import dataclasses

from gpx.methods.automatic.trials import LEARNERS, Candidate, Trials, dense_work
from gpx.methods.inducing import hybrid
from gpx.methods.nearest import vecchia
from gpx.methods.record import Method
from gpx.methods.subset import sod

# One size for each round. Few distinct sizes keep compilation short.
_SIZES = {
    "subset": (256, 512, 1024, 2048, 4096),
    "neighbours": (384, 1536, 6144, 24576, 24576),
    "hybrid": (256, 512, 1024, 2048, 4096),
    "vecchia": (24, 64, 128, 256, 512),
}
_ROUNDS = 5
_TRAILING = 0.15  # nats behind the leader, beyond a pair's own last gain, at which it drops out
_SMALLEST = 8


@dataclasses.dataclass
class _Pair:
    learner: str
    predictor: Method
    rung: int = 0
    scores: list[float] = dataclasses.field(default_factory=list)

    def attempt(self, trials: Trials, rung: int) -> None:
        rung = min(rung, _ROUNDS - 1)
        trial = trials.judge(self.learner, self.predictor, _SIZES[self.predictor.name][rung])
        if trial and not trials.too_slow(trial):
            self.scores.append(trial.score)
            self.rung = rung

    def hope(self) -> float:
        """Its best score, if its last gain were repeated."""
        gain = self.scores[-2] - self.scores[-1] if len(self.scores) > 1 else 0
        return min(self.scores) - max(gain, 0)


def _contenders(pairs: list[_Pair]) -> list[_Pair]:
    tried = sorted((pair for pair in pairs if pair.scores), key=lambda pair: min(pair.scores))
    return [pair for pair in tried if pair.hope() <= min(tried[0].scores) + _TRAILING]


def _secure_a_model(trials: Trials) -> None:
    """A small SoD to return whatever follows, shrunk to fit a tiny budget or test-time limit."""
    m = _SIZES["subset"][0]
    while m > 4 * _SMALLEST and 40 * dense_work(m) > trials.time_left():
        m //= 2
    trials.learn("subset", m, share=0.3)
    trials.judge("subset", sod, m)
    while trials.best and trials.too_slow(trials.best.trial) and m > _SMALLEST:
        m //= 2
        trials.judge("subset", sod, m)
        trials.judge("subset", hybrid, m)


def _relearn(trials: Trials, pairs: list[_Pair], rung: int) -> None:
    leading = [pair.learner for pair in _contenders(pairs)] or ["subset"]
    for learner in dict.fromkeys([*leading, *LEARNERS]):
        # With time to spare, a learner that trails gets another chance too.
        if not trials.learn(
            learner, _SIZES[learner][rung], share=0.6 if learner in leading else 0.1
        ):
            continue
        contending = [pair for pair in _contenders(pairs) if pair.learner == learner]
        for pair in contending or [pair for pair in pairs if pair.learner == learner]:
            pair.attempt(trials, max(p.rung for p in pairs if p.predictor is pair.predictor))
        if learner == "subset" and not any(p.scores for p in pairs if p.predictor is hybrid):
            trials.judge(learner, sod, _SIZES[learner][rung])  # there are too many rows for Hybrid


def search(trials: Trials) -> Candidate:
    _secure_a_model(trials)
    trials.learn("neighbours", _SIZES["neighbours"][0], share=0.6)
    pairs = [_Pair(learner, predictor) for predictor in (vecchia, hybrid) for learner in LEARNERS]
    for pair in pairs[: len(LEARNERS)]:
        pair.attempt(trials, 0)
    # Hybrid passes over every row, so the cheaper step to more neighbours goes first.
    for leader in _contenders(pairs)[:1]:
        leader.attempt(trials, 1)
    for pair in pairs[len(LEARNERS) :]:
        pair.attempt(trials, 0)
    for rung in range(1, _ROUNDS):
        for leader in _contenders(pairs)[:1]:
            leader.attempt(trials, rung)
        _relearn(trials, pairs, rung)
        for pair in _contenders(pairs):
            pair.attempt(trials, rung)
    assert trials.best
    return trials.best
