"""Candidates: members whose hyperparameters are being learned, one for each kind and fold."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gpx.inference.patchwork import Patchwork
from gpx.inference.rows import Rows
from gpx.inference.selection.sites import Sites
from gpx.learning.across_split import SplitLearner
from gpx.learning.learner import Learner
from gpx.methods.default import kinds, priors
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.effort import Effort
from gpx.methods.default.holdout import Holdout
from gpx.methods.default.kinds import Kind
from gpx.methods.default.link import Link
from gpx.methods.default.member import Member
from gpx.methods.default.series import SeriesScale
from gpx.methods.record import Settings
from gpx.types import Kernel, Params


class Candidate(NamedTuple):
    """A member before it is conditioned on the rows.

    Attributes:
      kind: its kind.
      fold: the number of the fold that it is validated on.
      link: as in `Member`.
      learner: its hyperparameters, and the rows in the units that it models.
      has_weights: as in `Member`.
    """

    kind: Kind
    fold: int
    link: Link | SeriesScale | None
    learner: Learner
    has_weights: bool

    def member(self, effort: Effort, only: Int[np.ndarray, " r"] | slice = slice(None)) -> Member:
        """Returns the member at the present hyperparameters, given all the rows or `only` some.

        Nothing is factorised yet.
        """
        params = self.learner.params
        rows = self.learner.sites.at(params.log_noise_std)
        posterior = Patchwork.in_cells(
            self.learner.kernel,
            params,
            rows.take(only),
            effort.patch_size_for(rows.size),
            effort.overlap,
            with_residuals=True,
            most_exact=CONSTANTS.effort.most_exact_after_update,
        )
        return Member.of(posterior, self.link)._replace(has_weights=self.has_weights)

    def example_posterior(self, effort: Effort) -> Patchwork:
        """Returns a posterior with the shapes of its member's, to start compiling early."""
        learner = self.learner
        rows = learner.sites.rows
        size = effort.patch_size_for(rows.size)
        centres = np.zeros((Patchwork.cells(rows.size, size, effort.overlap), 1))
        return Patchwork.over(
            learner.kernel, learner.params, rows, centres, size, with_residuals=True
        )

    def rounding_variance(self) -> float:
        """Returns the variance that rounding adds to a prediction. No left-out error shows it."""
        learner = self.learner
        rows = min(learner.sites.size, learner.most_factorised)
        log_jitter_std = learner.log_jitter_std(learner.space.dtype, rows)
        if isinstance(self.link, SeriesScale):  # the floor must not swamp the smallest series
            log_jitter_std += math.log(self.link.spreads.min())
        return CONSTANTS.error_bars.roundings * math.exp(2 * log_jitter_std)


def _log_link(kind: Kind, kernel: Kernel, rows: Rows, holdout: Holdout) -> Link | None:
    """Returns the map to logarithms, for a kind that models them."""
    shift = kinds.log_shift(kernel, rows) if kind.on_logs else None
    if shift is None:
        return None
    table = kinds.table_of(kernel)
    split_columns = holdout.split.features if holdout.split else ()
    measures = table.clipped_columns() if table else ()
    clipped_columns = [column for column in measures if column not in split_columns]
    return Link.of(kinds.informative(rows), shift, clipped_columns)


def _share_of_draw(kind: Kind, kernel: Kernel, rows: int, folds: int) -> float:
    """Returns the share of a draw from the prior by which each candidate's prior is shifted."""
    if folds == 1:
        return 0.0
    constants = CONSTANTS.priors
    share = min(1, math.sqrt(constants.rows_for_whole_shift / rows))
    if kind.is_simulator:
        return share * constants.simulator_shift
    if kinds.has_few_correlated_rows(kernel, rows):
        return share * constants.correlated_shift
    return share


def candidates_of_kind(
    kind: Kind,
    sites: Sites,
    holdout: Holdout,
    series: SeriesScale | None,
    params: Params,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Candidate]:
    """Returns a candidate of this kind for each fold.

    Each one's prior is shifted by its own draw from that prior. The optimum under such a prior is
    roughly a draw from the posterior: what the data determine stays put, and the rest varies.

    Args:
      kind: their kind.
      sites: all the rows, shuffled.
      holdout: their roles.
      series: the scale of each series, if the rows are a panel.
      params: the kernel's default hyperparameters, or the user's.
      settings: the options of the fit.
      rng: the source of their own generators.
    """
    kernel = settings.kernel
    visible = holdout.visible
    folds = max(len(holdout.folds), 1)
    visible_rows = sites.rows.take(slice(visible))
    link = series if kind.per_series else _log_link(kind, kernel, visible_rows, holdout)
    if link is not None:
        sites = sites._replace(rows=link.forward(sites.rows))
    is_given = settings.start == "given"
    rows = sites.rows.take(slice(visible))
    space, prior, start = priors.prior_and_start(kind, kernel, params, rows, is_given)

    # The start of a user's kernel holds the user's idea of the scales, so it is not moved.
    may_move_start = kinds.table_of(kernel) is not None and not is_given
    start_shift = CONSTANTS.priors.start_shift if may_move_start else 0.0
    make_learner: Callable[..., Learner] = Learner
    if kind.learns_across_split and holdout.split is not None:
        split = holdout.split
        make_learner = functools.partial(SplitLearner, split_kind=split.kind, labels=split.labels)
    candidates = []
    for fold, own_rng in enumerate(rng.spawn(folds)):
        shift = _share_of_draw(kind, kernel, visible, folds) * prior.draw(own_rng)
        learner = make_learner(
            kernel,
            space,
            prior._replace(centre=prior.centre + shift),
            np.clip(start + start_shift * shift, space.lower, space.upper),
            sites,
            own_rng,
            most_factorised=CONSTANTS.effort.most_exact_rows,
        )
        candidates.append(Candidate(kind, fold, link, learner, holdout.weights is not None))
    return candidates
