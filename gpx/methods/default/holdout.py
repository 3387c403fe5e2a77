"""Which rows the default holds out, and for what."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx.learning import splits
from gpx.learning.splits import Fold, Split
from gpx.methods import calibration
from gpx.methods.default import kinds
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import Effort
from gpx.methods.default.replicates import AVERAGED
from gpx.methods.record import Settings


class SplitFolds(NamedTuple):
    """A split of the rows in time, groups or space.

    Attributes:
      kind: `splits.TIME`, `GROUP` or `SPACE`.
      features: the columns of the inputs that it is made on.
      labels: the time, group or block of every row.
      folds: the folds that members are validated on.
    """

    kind: str
    features: tuple[int, ...]
    labels: Int[np.ndarray, " n"]
    folds: list[Fold]


def _kind_and_features(settings: Settings) -> tuple[str, tuple[int, ...]]:
    """Returns the declared split. Without one, a table with a date is split in time."""
    if settings.split is not None and settings.split_features:
        return Split.parse(settings.split).kind, settings.split_features
    if settings.split is None and kinds.is_dated(settings.kernel):
        return splits.TIME, (kinds.DATE_COLUMN,)
    return splits.RANDOM, ()


def _split_folds(
    x: Float[np.ndarray, "n D"],
    visible: int,
    settings: Settings,
    effort: Effort,
    rng: np.random.Generator,
) -> SplitFolds | None:
    """Returns the folds across the split, or None if it is random or too few rows are held out."""
    kind, features = _kind_and_features(settings)
    if kind == splits.RANDOM:
        return None
    constants = CONSTANTS.split
    labels = splits.labels_of(kind, x[:, list(features)], rng)
    if kind == splits.TIME:
        folds = splits.latest_windows(labels[:visible], effort.split_folds, constants.window_share)
    else:
        # Where a kind has several members, each has a fold of its own.
        count = effort.folds if effort.folds > 1 else constants.label_folds
        folds = splits.label_folds(labels[:visible], count, rng)[: effort.split_folds]
    folds = [fold for fold in folds if len(fold.given)]
    if sum(len(fold.held_out) for fold in folds) < _fewest_validated(settings):
        return None
    return SplitFolds(kind, features, labels, folds)


def _fewest_validated(settings: Settings) -> int:
    """Returns the fewest held-out rows that are worth calibrating on.

    It takes more to overrule the variances of hyperparameters that the user has fixed.
    """
    return calibration.FEWEST_ROWS if settings.fixed else CONSTANTS.split.fewest_validated


def resampled(weights: Float[np.ndarray, " t"]) -> Int[np.ndarray, " t"]:
    """Returns the places of t rows, each repeated in proportion to its weight.

    Whatever is then chosen or scored on those rows is weighted, without knowing of it. The
    resampling is systematic, so that rows of equal weight all stay.
    """
    if not len(weights):
        return np.zeros(0, int)
    levels = (np.arange(len(weights)) + 0.5) / len(weights)
    cumulative = np.cumsum(weights, dtype=float)
    return np.searchsorted(cumulative, levels * cumulative[-1])


class Holdout(NamedTuple):
    """The role of each of the shuffled rows. They lie in this order:

        averages of replicates | validation rows, in folds | any others | audit rows

    Attributes:
      folds: the validation rows of each random fold. There are no folds if the rows are too few.
        Each kind has a candidate for each fold. For new groups or places only that count is used.
      visible: the number of rows before the audit rows. Only those may influence any choice.
      origin: each row's place in the user's table, or `AVERAGED`.
      split: the folds of any split in time, groups or space.
      weights: each row's sample weight, if there are any.
    """

    folds: list[Int[np.ndarray, " f"]]
    visible: int
    origin: Int[np.ndarray, " n"]
    split: SplitFolds | None = None
    weights: Float[np.ndarray, " n"] | None = None

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "n D"],
        origin: Int[np.ndarray, " n"],
        settings: Settings,
        effort: Effort,
        rng: np.random.Generator,
    ) -> "Holdout":
        """Returns the roles of rows with these inputs."""
        constants = CONSTANTS.split
        averages = int(np.sum(origin == AVERAGED))
        audited = min((len(origin) - averages) // constants.audit_one_in, constants.most_audited)
        # A score on random rows is of no use to someone who has said what will be new.
        if audited < constants.fewest_audited or settings.split_features:
            audited = 0
        visible = len(origin) - audited

        validation_rows = np.arange(averages, visible)[: constants.most_validated]
        if len(validation_rows) < _fewest_validated(settings):
            return cls([], visible, origin)
        folds = np.array_split(validation_rows, min(effort.folds, len(validation_rows)))
        return cls(folds, visible, origin, _split_folds(x, visible, settings, effort, rng))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.origin)

    def in_proportion(self, rows: Int[np.ndarray, " r"]) -> Int[np.ndarray, " r"]:
        """Returns held-out rows to judge by: these, each repeated in proportion to any weight."""
        return rows if self.weights is None else rows[resampled(self.weights[rows])]

    def weighted(self, weights: Float[np.ndarray, " n"]) -> "Holdout":
        """Returns the roles of rows that have these sample weights."""
        holdout = self._replace(weights=weights)
        return holdout._replace(folds=[holdout.in_proportion(fold) for fold in self.folds])

    @property
    def audit_rows(self) -> Int[np.ndarray, " a"]:
        """The rows that are kept out of every choice, to give the printed scores."""
        return self.in_proportion(np.arange(self.visible, self.size))

    @property
    def split_kind(self) -> str:
        """The kind of split that members are validated on."""
        return self.split.kind if self.split else splits.RANDOM

    @property
    def leaves_one_out(self) -> bool:
        """Whether members are validated on random rows. A series also is, between its dates."""
        return self.split_kind in (splits.RANDOM, splits.TIME)

    def learning_rows(self, fold: int) -> Int[np.ndarray, " r"]:
        """Returns the rows that the candidates of this fold learn from: those they do not predict.

        A single fold is not held out: the rows are then too many for hyperparameters to overfit.
        """
        rows = np.arange(self.visible)
        count = len(self.folds)
        if count <= 1:
            return rows
        if self.leaves_one_out:
            rows = np.setdiff1d(rows, self.folds[fold])
        if self.split is not None:
            for own in self.split.folds[fold::count]:
                rows = np.setdiff1d(rows, own.held_out)
        # One time or group may hold nearly all of a small table.
        return (
            rows if len(rows) >= CONSTANTS.split.fewest_learning_rows else np.arange(self.visible)
        )
