"""How much work the default does: by the size of the table, or for `auto` by a clock."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpx.inference import patchwork
from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.kernels.coregional import Coregional
from gpx.methods.default.kinds import Kind
from gpx.methods.record import Settings
from gpx.runtime import tuning

MOST_EXACT = 2048
_STEPS, _STEPS_ON_FEW_ROWS, _USUAL_ITERATIONS = 120, 80, 100
_FEW_ROWS, _VERY_FEW_ROWS = 1200, 64  # hyperparameters then flatter the rows that they have seen
_MANY_ROWS, _VERY_MANY_ROWS = 12_000, 40_000
_PATCH, _PATCH_ON_MANY_ROWS = 768, 512
_SIZES = (64, 128, 256, 384, 512, 768, 1024, 1536)
_SECONDS_A_KIND = 0.7  # of a budget
_LEARNING_SHARE = 0.5
_ROUND_LIKE = 900  # a patch of this size takes as long to make and judge as a round of learning


class Effort(NamedTuple):
    steps: int
    patch: int
    overlap: float  # the number of patches that a row lies in
    folds: int
    most_exact: int = MOST_EXACT
    kinds: int | None = None  # only this many of the first
    seconds: float = math.inf  # for learning
    team: int = 1  # members that learn in one call of the program

    def patch_for(self, rows: int) -> int:
        return (
            tuning.coarse_bucket(rows) if rows <= max(self.most_exact, self.patch) else self.patch
        )

    def steps_for(self, kind: Kind, rows: int) -> int:
        """A mixing of the inputs is slow to learn, and only many rows can settle it."""
        return self.steps * (1 + (kind.is_only_smooth and not kind.on_logs and rows > _MANY_ROWS))

    def shared_by(self, kinds: int, rows: int) -> "Effort":
        """Large patches cost too much on many rows, and sooner with more than three kinds."""
        is_many = rows > (_MANY_ROWS if kinds > 3 else _VERY_MANY_ROWS)
        return self._replace(patch=min(self.patch, _PATCH_ON_MANY_ROWS)) if is_many else self

    def smaller(self, rows: int) -> Iterator["Effort"]:
        sizes = (size for size in _SIZES[::-1] if size < self.patch_for(rows))
        return (self._replace(patch=size, most_exact=size) for size in sizes)

    def within(self, rounds: float, rows: int) -> "Effort":
        """The largest patches that a member can afford in the time of so many rounds."""

        def cost(effort: Effort) -> float:
            size = effort.patch_for(rows)
            count = 1 if size >= rows else effort.overlap * rows / size
            return count * ((size / _ROUND_LIKE) ** 2.5 + 0.01)

        choices = [self, *self.smaller(rows)]
        return next((each for each in choices if cost(each) <= rounds), min(choices, key=cost))


def usual(rows: Rows, settings: Settings) -> Effort:
    """In few dimensions, near rows screen off far ones, so small patches lose nothing."""
    is_flat = np.count_nonzero(np.ptp(rows.x[:4096], 0)) <= 3
    patch, overlap = (256, 4) if is_flat else (_PATCH, 2)
    folds = 1 if rows.size > _FEW_ROWS else 3 if rows.size > _VERY_FEW_ROWS else 4
    planned = _STEPS if folds == 1 else _STEPS_ON_FEW_ROWS
    if isinstance(augmented.bare(settings.kernel), Coregional):  # it starts with nothing shared
        planned = 2 * _STEPS
    steps = tuning.ceil_div(planned * settings.max_iterations, _USUAL_ITERATIONS)
    effort = Effort(0 if settings.fixed else steps, patch, overlap, 1 if settings.fixed else folds)
    if settings.budget_s is None:
        return effort
    kinds = max(int(settings.budget_s / _SECONDS_A_KIND / folds), 1)
    is_ample = kinds > 12
    return effort._replace(
        steps=effort.steps * (1 + (is_ample and folds == 1)),
        patch=patch * (1 + is_ample),
        folds=effort.folds if kinds > 1 or rows.size <= _VERY_FEW_ROWS else 1,
        kinds=kinds,
        seconds=_LEARNING_SHARE * settings.budget_s,
    )


def memory(n: int, settings: Settings) -> float:
    """In floats: copies of the rows, their places and lists, and the members' stored factors."""
    table = getattr(settings.kernel, "numbers", 16) + getattr(settings.kernel, "codes", 0)
    factors = 2.0 * n * min(n, _PATCH_ON_MANY_ROWS if n > _VERY_MANY_ROWS else _PATCH)
    if 8 * factors > patchwork.MOST_STORED_BYTES:  # then they are made a batch at a time
        factors = 2.0 * patchwork.BATCH_FLOATS
    return n * (8.0 * table + 150) + 4 * factors + 12.0 * min(n, MOST_EXACT) ** 2
