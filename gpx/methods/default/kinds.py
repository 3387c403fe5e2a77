"""The kinds of member that the default averages, and which of them a table calls for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.kernels.coregional import Coregional
from gpx.kernels.seasonal import Seasonal
from gpx.kernels.tabular import Tabular
from gpx.learning import splits
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.record import Settings
from gpx.transforms.steps import is_skewed, likeliest_shift
from gpx.types import Kernel

DATE_COLUMN = 0  # of the inputs of a `Seasonal` kernel


class Kind(NamedTuple):
    """Which terms of the default's kernel a member uses, and what it is fitted to.

    Attributes:
      name: as a printed model shows it.
      is_rough: whether it has the rough term.
      is_smooth: whether it has the smooth term.
      on_logs: whether it models the logarithms of the targets.
      has_cycles: whether it may have the calendar's cycles, if the table has a date.
      is_simulator: whether it expects almost no noise, as from a computer experiment.
      per_series: whether it models each series of a panel on its own scale.
      learns_across_split: whether it learns by its predictions across the split, and not by its
        likelihood.
    """

    name: str
    is_rough: bool = False
    is_smooth: bool = False
    on_logs: bool = False
    has_cycles: bool = True
    is_simulator: bool = False
    per_series: bool = False
    learns_across_split: bool = False

    @property
    def is_only_smooth(self) -> bool:
        """Whether it has the smooth term without the rough one.

        It then learns a full metric, a linear map that mixes the columns as well as scaling them.
        It starts from the best of a grid of lengthscales (`gpx.learning.screening`).
        """
        return self.is_smooth and not self.is_rough

    def logged(self) -> "Kind":
        """Returns the same kind, for the logarithms of the targets."""
        return self._replace(name=f"{self.name}, on logarithms", on_logs=True)

    def by_series(self) -> "Kind":
        """Returns the same kind, with each series on its own scale."""
        return self._replace(name=f"{self.name}, scaled by series", per_series=True)

    def across_split(self) -> "Kind":
        """Returns the same kind, learned across the split.

        It has no cycles. So noisy a criterion cannot tell a real cycle from an idle one, and the
        calendar's fields, which are among its inputs, serve as well.
        """
        name = f"{self.name}, learned across the split"
        return self._replace(name=name, learns_across_split=True, has_cycles=False)


_SMOOTH = Kind("smooth", is_smooth=True)
_ROUGH = Kind("rough", is_rough=True)
_BOTH = Kind("rough and smooth", is_rough=True, is_smooth=True)
_SIMULATOR = Kind("very smooth", is_smooth=True, is_simulator=True)
_GIVEN_KERNEL = Kind("given kernel")
_GIVEN_VALUES = Kind("given values")


def table_of(kernel: Kernel) -> Tabular | None:
    """Returns the default's own kernel inside any wrappers, or None for a kernel of the user's."""
    inner = augmented.bare(kernel)
    if isinstance(inner, Coregional):
        inner = inner.base
    return inner if isinstance(inner, Tabular) else None


def is_dated(kernel: Kernel) -> bool:
    """Returns whether this is the default's kernel for a table with a date."""
    return isinstance(table_of(kernel), Seasonal)


def has_few_correlated_rows(kernel: Kernel, rows: int) -> bool:
    """Returns whether these are correlated targets, on as few rows as a simulator might give."""
    is_correlated = isinstance(augmented.bare(kernel), Coregional)
    return is_correlated and rows < CONSTANTS.kinds.simulator_rows.stop


def informative(rows: Rows) -> Rows:
    """Returns the rows whose known noise variance is at most 1, or at most the median.

    Very noisy rows would distort the skewness test and the starting lengthscales.
    """
    most = max(CONSTANTS.kinds.swamping_variance, np.median(rows.known_variance))
    return rows.take(rows.known_variance <= most)


def _variance_stabilising_shift(
    times: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]
) -> float | None:
    """Returns the shift for a series whose swings grow with its level, or None if they do not.

    Across windows of time it fits std = slope * mean + intercept. The std is then in proportion to
    mean + shift, where shift = intercept / slope, and so log(y + shift) has a steady spread.
    """
    constants = CONSTANTS.kinds
    count = min(len(y) // constants.rows_a_window, constants.most_windows)
    if count < constants.fewest_windows:
        return None
    windows = np.array_split(y[np.argsort(times)], count)
    means = np.array([window.mean() for window in windows])
    stds = np.array([window.std() for window in windows])
    if not np.ptp(stds) or not np.ptp(means):
        return None
    if np.corrcoef(means, stds)[0, 1] < constants.least_correlation:
        return None
    slope, intercept = np.polyfit(means, stds, 1, w=1 / (stds + stds.mean()))
    least_shift = constants.least_shifted_target * y.std() - y.min()
    return float(max(intercept / slope, least_shift))


def log_shift(kernel: Kernel, rows: Rows) -> float | None:
    """Returns what to add to the targets before taking logarithms, or None if they need none."""
    rows = informative(rows)
    y = rows.y.astype(float)
    if is_dated(kernel):
        shift = _variance_stabilising_shift(rows.x[:, DATE_COLUMN], y)
        if shift is not None:
            return shift
    return likeliest_shift(y) if is_skewed(y) else None


def may_transform(settings: Settings) -> bool:
    """Returns whether members may model something other than the targets as they are."""
    return (
        settings.transform == "auto" and settings.trend == "constant" and settings.start != "given"
    )


def _for_users_kernel(settings: Settings, needs_logs: bool, is_split: bool) -> list[Kind]:
    given = _GIVEN_VALUES if settings.start == "given" else _GIVEN_KERNEL
    kinds = [given, given.logged()] if needs_logs else [given]
    if is_split and settings.split is not None and not settings.fixed:
        kinds += [kind.across_split() for kind in kinds]
    return kinds


def _for_later_rows(needs_logs: bool, is_panel: bool) -> list[Kind]:
    """Returns the kinds for a split in time.

    Members that learn by their likelihood fill in between the times, and often forecast well.
    Learning across a split is noisy, so it is done twice, and the mixture averages the two.
    """
    across = _BOTH.across_split()
    if is_panel:
        pooled = _BOTH.logged() if needs_logs else _SMOOTH.by_series()
        return [_BOTH.by_series(), across.by_series(), pooled, across]
    if needs_logs:
        return [_BOTH.logged(), across, _SMOOTH.logged(), across]
    return [_BOTH, across, _SMOOTH, across]


def _for_new_groups(needs_logs: bool) -> list[Kind]:
    """Returns the kinds for a split by groups, nearly all of which learn across the split.

    The smooth kind's full metric would overfit the groups if it learned by its likelihood. One kind
    is listed twice, so that the mixture averages two of its noisy runs.
    """
    across = _BOTH.across_split()
    last = _BOTH.logged() if needs_logs else _ROUGH.across_split()
    return [across, _SMOOTH.across_split(), across, last]


def _for_new_places(needs_logs: bool) -> list[Kind]:
    """Returns the kinds for a split in space, half of which learn across the split.

    Held-out blocks are seldom far from training rows, so the likelihood often serves as well.
    """
    across = _BOTH.across_split()
    if needs_logs:
        return [across, _SMOOTH, _BOTH.logged().across_split(), _BOTH.logged()]
    return [across, _SMOOTH, across, _BOTH]


def _for_random_rows(kernel: Kernel, needs_logs: bool, rows: int) -> list[Kind]:
    if has_few_correlated_rows(kernel, rows) and rows < CONSTANTS.kinds.simulator_rows.start:
        return [_SMOOTH, _SIMULATOR]  # a rough term could explain a scarce target all by itself
    kinds = [_SMOOTH, _BOTH]
    kinds += [_SMOOTH.logged(), _BOTH.logged()] if needs_logs else [_ROUGH]
    if rows in CONSTANTS.kinds.simulator_rows:
        kinds.append(_SIMULATOR)
    return kinds


def of_pilot(settings: Settings) -> Kind:
    """Returns the kind of the one GP that approximates a likelihood for all the members."""
    if settings.start == "given":
        return _GIVEN_VALUES
    return _BOTH if table_of(settings.kernel) else _GIVEN_KERNEL


def kinds_for(settings: Settings, rows: Rows, split_kind: str, is_panel: bool) -> list[Kind]:
    """Returns the kinds of member for these rows.

    The one that tends to do best alone comes first, since a short budget keeps only the first few.

    Args:
      settings: the options of the fit.
      rows: the rows that may influence the choice.
      split_kind: the kind of split that the members will be validated on.
      is_panel: whether the rows are series that differ much in size.
    """
    needs_logs = (
        may_transform(settings)
        and rows.size >= CONSTANTS.kinds.fewest_rows_for_logs
        and log_shift(settings.kernel, rows) is not None
    )
    if settings.start == "given" or table_of(settings.kernel) is None:
        return _for_users_kernel(settings, needs_logs, split_kind != splits.RANDOM)
    if split_kind == splits.TIME:
        return _for_later_rows(needs_logs, is_panel)
    if split_kind == splits.GROUP:
        return _for_new_groups(needs_logs)
    if split_kind == splits.SPACE:
        return _for_new_places(needs_logs)
    return _for_random_rows(settings.kernel, needs_logs, rows.size)
