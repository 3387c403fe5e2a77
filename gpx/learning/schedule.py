"""The learning rates and the stopping rule of Adam on minibatches, and the loop over rounds."""

import math
import operator
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx import runtime
from gpx.learning import adam, batches
from gpx.learning.learner import Learner
from gpx.learning.stopping import Limits
from gpx.runtime import progress, tuning

_FIRST_RATE = 0.25
_LAST_RATE = 0.02
_FAST_GAIN = 0.2  # nats a row within one round, above which the rate does not yet fall
# A round's gain compares two spans of its steps, which have two batches of each density.
_SPAN = 2 * batches.DENSITIES
_EARLY_STEPS = slice(2, 2 + _SPAN)
_LATE_STEPS = slice(-_SPAN, None)


def scaled_steps(usual_steps: int, max_iterations: int) -> int:
    """Returns the steps that `max_iterations` stands for. Its default stands for the usual ones."""
    return tuning.ceil_div(usual_steps * max_iterations, Limits().iterations)


class Schedule:
    """A learning rate that falls linearly until the steps or the seconds run out.

    Steps are taken in whole rounds. A round in which the likelihood still rises fast is not
    counted, for up to as many steps again: a noiseless function needs them to bring its noise down.

    Attributes:
      learner: the GP that learns.
      rows: the numbers of the rows that it learns from.
      steps: the number of steps to count.
      skipped_share: the share of the rate's fall that is skipped, to refine earlier learning.
      seconds: the time allowed, from when the schedule is made.
      share_done: the share of the steps or of the seconds that is used, whichever is more.
    """

    def __init__(
        self,
        learner: Learner,
        rows: Int[np.ndarray, " r"],
        steps: int,
        skipped_share: float = 0.0,
        seconds: float = math.inf,
    ) -> None:
        self.learner = learner
        self.rows = rows
        self.steps = steps
        self.skipped_share = skipped_share
        self.seconds = seconds
        self.share_done = 0.0 if steps else 1.0
        self._began_at = runtime.now()
        self._counted_steps = 0
        self._spare_steps = steps

    def next_round(self) -> adam.Round:
        """Returns the arguments of the next round, which is taken to go at the pace so far."""
        if self._counted_steps:
            share_a_step = self.share_done / self._counted_steps
        else:
            share_a_step = 1 / self.steps
        shares = np.minimum(self.share_done + share_a_step * np.arange(adam.STEPS_A_ROUND), 1)
        fallen = self.skipped_share + (1 - self.skipped_share) * shares
        rates = _FIRST_RATE + (_LAST_RATE - _FIRST_RATE) * fallen
        return self.learner.next_round(self.rows, rates)

    def record(self, log_likelihoods: Float[np.ndarray, " steps"]) -> None:
        """Counts a round, given the log likelihood of each of its batches."""
        gain = np.mean(log_likelihoods[_LATE_STEPS]) - np.mean(log_likelihoods[_EARLY_STEPS])
        is_rising_fast = gain / min(len(self.rows), self.learner.batch_size) > _FAST_GAIN
        if is_rising_fast and self._counted_steps and self._spare_steps > 0:
            self._spare_steps -= len(log_likelihoods)
        else:
            self._counted_steps += len(log_likelihoods)
        elapsed = runtime.now() - self._began_at
        self.share_done = max(self._counted_steps / self.steps, elapsed / self.seconds)


def run_round(schedules: Sequence[Schedule], width: int = 1) -> None:
    """Runs one round of each schedule, in one call. Their learners must share a program.

    Args:
      schedules: at most `width` of them.
      width: the number of rounds in the call. Spare places are filled with copies, so that no shape
        changes, and nothing is compiled again, as schedules finish.
    """
    rounds = [schedule.next_round() for schedule in schedules]
    copies = rounds[:1] * (width - len(rounds))
    results, seconds = runtime.timed(*schedules[0].learner.call(rounds + copies))
    results = jax.device_get(results)
    for place, schedule in enumerate(schedules):
        state, log_likelihoods = jax.tree.map(operator.itemgetter(place), results)
        schedule.learner.advance(state, log_likelihoods, seconds / width)
        schedule.record(log_likelihoods)


def run_schedules(
    schedules: Sequence[Schedule], width: int = 1, shows_progress: bool = False
) -> None:
    """Runs rounds until every schedule is done. The learners must have the same kernel.

    Args:
      schedules: at most `width` of them.
      width: as for `run_round`.
      shows_progress: whether to put the number of the step on the progress line.
    """
    while pending := [schedule for schedule in schedules if schedule.share_done < 1]:
        first = pending[0].learner
        if shows_progress:
            progress.note(f"learning, step {first.steps + 1}")
        run_round([each for each in pending if first.shares_program(each.learner)], width)
