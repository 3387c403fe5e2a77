"""The training inputs' distribution, in a few hundred weighted draws that miss nothing rare.

A plain sample of 512 rows often lacks a flag that is set in one row of 500, however much that flag
moves the prediction. So these draws are by importance sampling. If a column's values have the
distribution p, they are drawn from q = tilt * p, where the tilt is large for rare and far values.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from gpx.tables.encoding import Columns

_DRAWS = 512
_MOST_DISCRETE = 1024  # among more distinct numbers than this, none counts as rarer than another


def systematic(mass: Float[np.ndarray, " n"], count: int) -> Int[np.ndarray, " count"]:
    """Draws indices in proportion to `mass`, at evenly spaced quantiles and so in rising order."""
    cumulative = np.cumsum(mass)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


class _Marginal:
    """One column's distribution p, and its q, an even mixture of p and whichever of these apply.

    - For a discrete column, each value is equally likely.
    - For numbers, each value is drawn by its share of the variance.
    - For a column with gaps, the draw is a gap.

    Attributes:
      values: its distinct values in rising order, and then NaN if it has gaps.
      p: the share of the rows that has each.
    """

    def __init__(
        self, cells: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"] | None, is_text: bool
    ) -> None:
        self.values = np.unique(cells)
        counts = np.bincount(np.searchsorted(self.values, cells), weights)
        self.p = counts / counts.sum()

        is_gap = np.isnan(self.values)
        self._is_discrete = is_text or len(self.values) <= _MOST_DISCRETE
        self._gap_share = self.p[is_gap].sum()
        self._mean = 0.0
        self._variance = 0.0
        if not is_text and not is_gap.all():
            offsets = self.values[~is_gap] - self.values[0]  # exact for a constant column
            mean_offset = np.average(offsets, weights=self.p[~is_gap])
            self._mean = self.values[0] + mean_offset
            self._variance = np.sum(self.p[~is_gap] * (offsets - mean_offset) ** 2)

    def tilt_at(self, cells: Float[np.ndarray, " t"]) -> Float[np.ndarray, " t"]:
        """Returns q / p at each of these cells of the column."""
        tilts = [np.ones(len(cells))]
        if self._is_discrete:
            tilts.append(1 / (len(self.p) * self.p[np.searchsorted(self.values, cells)]))
        if self._variance:
            tilts.append(np.fmax((cells - self._mean) ** 2 / self._variance, 0))  # 0 for a gap
        if self._gap_share:
            tilts.append(np.isnan(cells) / self._gap_share)
        return np.mean(tilts, 0)


class InputDistribution(NamedTuple):
    """Weighted draws of whole rows, and of each column alone. It is part of the model format.

    Attributes:
      rows: encoded training inputs, from the most usual to the rarest.
      weights: the share of the training rows that each stands for.
      row_tilts: the tilt of each of their cells.
      values: draws from each column's q, in rising order. A row of these is no training row.
      tilts: the tilt of each of those.
      n_train: the number of training rows that it stands for.
    """

    rows: Float[np.ndarray, "s C"]
    weights: Float[np.ndarray, " s"]
    row_tilts: Float[np.ndarray, "s C"]
    values: Float[np.ndarray, "s C"]
    tilts: Float[np.ndarray, "s C"]
    n_train: int

    @classmethod
    def of(
        cls,
        x: Float[np.ndarray, "n C"],
        columns: Columns,
        n_train: int,
        weights: Float[np.ndarray, " n"] | None = None,
    ) -> Self:
        """Draws from these rows, which count equally unless they have `weights`.

        Half of the rows are drawn evenly, and half in proportion to the greatest tilt among their
        cells.
        """
        marginals = []
        rarity = np.zeros(len(x))
        for strided, column in zip(x.T, columns, strict=True):
            cells = np.ascontiguousarray(strided)
            marginal = _Marginal(cells, weights, is_text=bool(column.levels))
            rarity = np.maximum(rarity, marginal.tilt_at(cells))
            marginals.append(marginal)

        tilt_of_row = 1 + rarity / np.average(rarity, weights=weights)
        mass = tilt_of_row if weights is None else tilt_of_row * weights
        # Ties are shuffled, or evenly spaced draws could keep step with a cycle in the table.
        shuffled = np.random.default_rng(0).permutation(len(x))
        order = shuffled[np.argsort(rarity[shuffled], kind="stable")]
        chosen = order[systematic(mass[order], _DRAWS)]
        rows = x[chosen]
        shares = 1 / tilt_of_row[chosen]

        values = np.empty(rows.shape)
        tilts = np.empty(rows.shape, np.float32)
        row_tilts = np.empty(rows.shape, np.float32)
        for i, marginal in enumerate(marginals):
            q = marginal.p * marginal.tilt_at(marginal.values)
            values[:, i] = marginal.values[systematic(q, _DRAWS)]
            tilts[:, i] = marginal.tilt_at(values[:, i])
            row_tilts[:, i] = marginal.tilt_at(rows[:, i])
        return cls(rows, shares / shares.sum(), row_tilts, values, tilts, n_train)

    def joined(self, x_new: Float[np.ndarray, "b C"], columns: Columns) -> Self:
        """Returns the distribution of its own training rows and these."""
        weights = np.r_[self.n_train * self.weights, np.ones(len(x_new))]
        return self.of(np.r_[self.rows, x_new], columns, self.n_train + len(x_new), weights)
