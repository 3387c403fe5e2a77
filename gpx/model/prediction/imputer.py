"""The values that multiple imputation tries in an unknown cell, in NumPy or in JAX."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from gpx.kernels.expression import array_namespace
from gpx.tables.encoding import Columns
from gpx.transforms.division import as_divisor
from gpx.types import Prediction

IMPUTATIONS = 12  # values tried for each unknown cell
_MOST_DISTANCE = 10  # in stds, so that one far value does not decide which rows are alike
_TINY = 1e-300  # keeps the std of a constant column positive


class Imputer(NamedTuple):
    """Fills a number from the training rows most like the rest of its row, and a level with any.

    Attributes:
      sample: training inputs, perhaps followed by padding.
      count_of_rows: how many of those rows are not padding.
      stds: each column's std.
      has_levels: whether each column is categorical.
      levels: the code that each imputation gives to each categorical column.
    """

    sample: Float[Any, "s C"]
    count_of_rows: Int[Any, ""]
    stds: Float[Any, " C"]
    has_levels: Bool[Any, " C"]
    levels: Float[Any, "imputations C"]

    @classmethod
    def of(cls, sample: Float[np.ndarray, "s C"], columns: Columns) -> Self:
        """Returns the imputer that draws on these training inputs."""
        # The added row has no gaps, so that even an empty column has a std.
        stds = np.nanstd(np.r_[sample, np.nan_to_num(sample[:1])], 0) + _TINY
        counts = np.array([len(column.levels) for column in columns])
        rng = np.random.default_rng(0)
        levels = [np.resize(rng.permutation(max(count, 1)), IMPUTATIONS) for count in counts]
        return cls(sample, np.asarray(len(sample)), stds, counts > 0, np.array(levels, float).T)

    def _distances(self, x: Float[Any, "t C"]) -> Float[Any, "t s"]:
        """Sums over columns the distance in stds, or 1 if levels differ. A gap adds nothing."""
        xp = array_namespace(x)

        def with_column(i: Any, total: Float[Any, "t s"]) -> Float[Any, "t s"]:
            difference = xp.abs(x[:, i, None] - self.sample[:, i])
            in_stds = xp.minimum(difference / as_divisor(self.stds[i], difference), _MOST_DISTANCE)
            distance = xp.where(self.has_levels[i], xp.sign(difference), in_stds)
            return total + xp.fmax(distance, 0)

        is_padding = xp.arange(len(self.sample)) >= self.count_of_rows
        total = xp.zeros((len(x), 1)) + xp.where(is_padding, np.inf, 0)
        if xp is not np:
            return jax.lax.fori_loop(0, len(self.stds), with_column, total)
        for i in range(len(self.stds)):
            total = with_column(i, total)
        return total

    def donors(self, x: Float[Any, "t C"], unknown: Bool[Any, "t C"]) -> Int[Any, "t imputations"]:
        """Returns the sample's rows that are nearest to each row. Of two as near, the first."""
        xp = array_namespace(x)
        distances = self._distances(xp.where(unknown, np.nan, x))
        if xp is np:
            by_distance: Int[Any, "t _"] = np.argsort(distances, 1, "stable")
        else:
            _, by_distance = jax.lax.top_k(-distances, IMPUTATIONS)
        return by_distance[:, xp.arange(IMPUTATIONS) % self.count_of_rows]

    def filled(
        self, x: Float[Any, "t C"], unknown: Bool[Any, "t C"], donors: Int[Any, "t _"], k: Any
    ) -> Float[Any, "t C"]:
        """Returns the rows with their unknown cells filled by imputation number k."""
        xp = array_namespace(x)
        fillings = xp.where(self.has_levels, self.levels[k], self.sample[donors[:, k]])
        return xp.where(unknown, fillings, x)


def mixture(each: Prediction) -> Prediction:
    """Returns the moments of the mixture of imputations, which are the first axis of each field.

    By the law of total variance, the latent variance is the mean of the imputations' variances
    plus the variance of their means.
    """
    means, latents, noises = each
    return Prediction(means.mean(0), latents.mean(0) + means.var(0, ddof=1), noises.mean(0))
