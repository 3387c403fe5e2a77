"""How much work the default does: by the size of the table, or for `auto` by a clock."""

import math
from typing import NamedTuple

import numpy as np

from gpx import likelihoods
from gpx.inference import patchwork
from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.kernels.coregional import Coregional
from gpx.learning.schedule import scaled_steps
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.kinds import Kind, table_of
from gpx.methods.record import PSEUDO_OBSERVATIONS, Settings
from gpx.runtime import tuning

_BYTES_A_FLOAT = 8


class Effort(NamedTuple):
    """The plan for one fit.

    Attributes:
      steps: of Adam, for each member.
      patch_size: the rows in a patch, where there are too many rows for one exact GP.
      overlap: the mean number of patches that a row lies in.
      folds: the number of folds, and so of members of each kind.
      split_folds: the number of folds of a split in time, groups or space that are validated.
      most_exact: the most rows for which a member is one exact GP.
      most_kinds: the number of kinds to use, from the first. None means all of them.
      learning_seconds: the time allowed for learning.
      member_batch_size: the number of members that learn in one call of the compiled program.
      has_flat_error_bars: whether one factor scales every variance. The pseudo-observations of
        classes and limits have errors too far from normal to show how it should vary.
    """

    steps: int
    patch_size: int
    overlap: float
    folds: int
    split_folds: int
    most_exact: int = CONSTANTS.effort.most_exact_rows
    most_kinds: int | None = None
    learning_seconds: float = math.inf
    member_batch_size: int = 1
    has_flat_error_bars: bool = False

    def patch_size_for(self, rows: int) -> int:
        """Returns the size of a patch. If it is `rows` or more, the member is one exact GP."""
        if rows <= max(self.most_exact, self.patch_size):
            return tuning.coarse_bucket(rows)
        return self.patch_size

    def steps_for(self, kind: Kind, rows: int) -> int:
        """Returns a member's steps. A full metric is slow to learn, and needs many rows to pay."""
        learns_mixing = (
            kind.is_only_smooth and not kind.on_logs and rows > CONSTANTS.effort.many_rows
        )
        return 2 * self.steps if learns_mixing else self.steps

    def shared_by(self, kinds: int, rows: int) -> "Effort":
        """Returns the plan for this many kinds, with smaller patches if they would be too slow."""
        constants = CONSTANTS.effort
        has_many_kinds = kinds > constants.usual_kinds
        most_rows = constants.many_rows if has_many_kinds else constants.very_many_rows
        if rows <= most_rows:
            return self
        return self._replace(patch_size=min(self.patch_size, constants.patch_size_on_many_rows))

    def and_smaller(self, rows: int) -> list["Effort"]:
        """Returns this plan, and then plans with ever smaller patches."""
        sizes = [size for size in CONSTANTS.clock.patch_sizes if size < self.patch_size_for(rows)]
        return [self, *(self._replace(patch_size=size, most_exact=size) for size in sizes)]

    def cost(self, rows: int) -> float:
        """Returns the time to factorise and validate one member, in rounds of Adam."""
        clock = CONSTANTS.clock
        size = self.patch_size_for(rows)
        patches = 1 if size >= rows else self.overlap * rows / size
        of_a_patch = (size / clock.patch_like_a_round) ** clock.cost_power + clock.patch_overhead
        return patches * of_a_patch

    def within(self, rounds: float, rows: int) -> "Effort":
        """Returns the plan with the largest patches within this cost, or else the cheapest."""
        plans = self.and_smaller(rows)
        for plan in plans:
            if plan.cost(rows) <= rounds:
                return plan
        return min(plans, key=lambda plan: plan.cost(rows))


def _folds(rows: int) -> int:
    constants = CONSTANTS.effort
    if rows <= constants.very_few_rows:
        return constants.folds_on_very_few_rows
    if rows <= constants.few_rows:
        return constants.folds_on_few_rows
    return 1


def _usual_steps(settings: Settings, folds: int) -> int:
    constants = CONSTANTS.effort
    if isinstance(augmented.bare(settings.kernel), Coregional):
        return constants.steps_for_several_targets
    return constants.steps if folds == 1 else constants.steps_with_folds


def _for_budget(effort: Effort, budget_s: float, rows: int) -> Effort:
    """Adapts a plan to `auto`'s budget: less work if it is short, and more if it is ample."""
    clock = CONSTANTS.clock
    folds = _folds(rows)
    kinds = max(int(budget_s / clock.seconds_a_member / folds), 1)
    effort = effort._replace(most_kinds=kinds, learning_seconds=clock.learning_share * budget_s)
    if kinds == 1 and rows > CONSTANTS.effort.very_few_rows:
        return effort._replace(folds=1)
    if kinds > clock.ample_kinds:
        steps = 2 * effort.steps if folds == 1 else effort.steps
        return effort._replace(steps=steps, patch_size=2 * effort.patch_size)
    return effort


def _dimensions(rows: Rows, settings: Settings) -> int:
    """Returns the number of columns that vary. A sphere's three coordinates count as two."""
    varying = np.count_nonzero(np.ptp(rows.x[: CONSTANTS.effort.sample_rows], axis=0))
    table = table_of(settings.kernel)
    is_on_sphere = table is not None and table.place == 3
    return int(varying - 1 if is_on_sphere else varying)


def plan_effort(rows: Rows, settings: Settings) -> Effort:
    """Returns the plan for these shuffled rows."""
    constants = CONSTANTS.effort
    folds = _folds(rows.size)
    steps = scaled_steps(_usual_steps(settings, folds), settings.max_iterations)
    has_many_rows = rows.size > constants.many_rows
    split_folds = CONSTANTS.split.folds_on_many_rows if has_many_rows else CONSTANTS.split.folds
    effort = Effort(steps, constants.patch_size, constants.overlap, folds, split_folds)

    if _dimensions(rows, settings) <= constants.few_dimensions:
        effort = effort._replace(
            patch_size=constants.patch_size_in_few_dimensions,
            overlap=constants.overlap_in_few_dimensions,
        )
    is_gaussian = likelihoods.resolve(settings.likelihood) is None
    is_censored = is_gaussian and settings.noise_column == PSEUDO_OBSERVATIONS
    if is_censored or settings.likelihood == likelihoods.bernoulli.name:
        effort = effort._replace(has_flat_error_bars=True)
    if settings.fixed:
        effort = effort._replace(steps=0, folds=1)
    if settings.budget_s is not None:
        effort = _for_budget(effort, settings.budget_s, rows.size)
    return effort


def memory(n: int, settings: Settings) -> float:
    """Returns an estimate of the most floats that a fit to n rows holds at once."""
    floats = CONSTANTS.memory
    sizes = CONSTANTS.effort
    numbers = getattr(settings.kernel, "numbers", floats.assumed_columns)
    columns = numbers + getattr(settings.kernel, "codes", 0)
    for_rows = n * (floats.copies_of_inputs * columns + floats.bookkeeping_a_row)

    patch_size = sizes.patch_size_on_many_rows if n > sizes.very_many_rows else sizes.patch_size
    factors = float(sizes.overlap * n * min(n, patch_size))
    if _BYTES_A_FLOAT * factors > patchwork.MOST_STORED_BYTES:
        factors = 2.0 * patchwork.BATCH_FLOATS  # they are then made a batch at a time, and not kept

    for_exact_gps = floats.exact_matrices * min(n, sizes.most_exact_rows) ** 2
    return for_rows + floats.members * factors + for_exact_gps
