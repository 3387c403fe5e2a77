"""Finds rows with equal inputs, and merges them into one row for each distinct input, or site.

Replicates would otherwise fill a patch or a set of neighbours with a single input. The latent
function depends on them only through their weighted mean, and their scatter measures the noise.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64

from gpx.inference.rows import Rows
from gpx.kernels.expression import array_namespace

_GOLDEN_RATIO_BITS = np.uint64(0x9E3779B97F4A7C15)  # 2^64 / 1.618..., the usual hash multiplier
_TINY = 1e-30  # keeps the weight of a row without noise finite


class Sites(NamedTuple):
    """One row for each site. Its target has noise variance share * learned + known_variance.

    Attributes:
        rows: Each site's input, its mean target and the known variance of that mean.
        share: The part of the learned noise variance that is left in the mean: 1 / r for r
            replicates of equal weight.
        spare_rows: The degrees of freedom within sites, which measure the learned noise alone.
        scatter: The variance within sites, beyond what known noise explains.
    """

    rows: Rows
    share: Float[Any, " s"]
    spare_rows: Any = 0.0
    scatter: Any = 0.0

    @property
    def size(self) -> int:
        """The number of sites."""
        return self.rows.size

    def take(self, rows: Int[np.ndarray, "..."] | slice) -> "Sites":
        """Returns these sites, with their proportion of the degrees of freedom within sites."""
        spare_rows = self.spare_rows * self.share[rows].size / self.size
        return Sites(self.rows.take(rows), self.share[rows], spare_rows, self.scatter)

    def at(self, log_noise_std: Float[Any, ""]) -> Rows:
        """Returns ordinary rows that have the sites' noise, at this level of the learned noise.

        Every likelihood adds the whole learned variance to each row. So (share - 1) * learned,
        which is negative, is added to the known variance here.
        """
        learned = array_namespace(log_noise_std).exp(2 * log_noise_std)
        known_variance = self.rows.known_variance + (self.share - 1) * learned
        return self.rows._replace(known_variance=known_variance.astype(self.share.dtype))


def hashes(x: Float[np.ndarray, "n D"]) -> UInt64[np.ndarray, " n"]:
    """Hashes each row's bits. Model files keep these values, so they must not change."""
    values = np.asarray(x, np.float64) + 0.0  # which turns -0.0 into 0.0
    total = np.zeros(len(x), np.uint64)
    for column in values.view(np.uint64).T:
        total = (total ^ column) * _GOLDEN_RATIO_BITS
        total ^= total >> np.uint64(32)
    return total


def labels(x: Float[np.ndarray, "n D"]) -> tuple[Int[np.ndarray, " s"], Int[np.ndarray, " n"]]:
    """Returns the first row of each site, in increasing order, and the site of each row."""
    # Sorting one hash of each row is many times faster than sorting whole rows.
    order = np.argsort(hashes(x), kind="stable")
    starts_run = np.r_[True, (x[order[1:]] != x[order[:-1]]).any(1)]
    first_equal = np.empty(len(x), int)
    first_equal[order] = order[starts_run][np.cumsum(starts_run) - 1]
    is_first = first_equal == np.arange(len(x))
    site_of_first = np.cumsum(is_first) - 1
    return np.flatnonzero(is_first), site_of_first[first_equal]


def targets_at(x: Float[np.ndarray, "*s D"], data: Rows) -> Float[np.ndarray, "*s k"]:
    """Returns the mean of each of the data's k targets at inputs x, which are among its own."""
    *shape, dimensions = x.shape
    first, site = labels(np.r_[data.x, x.reshape(-1, dimensions)])
    site_of_data, site_of_x = np.split(site, [data.size])
    sums = np.stack([np.bincount(site_of_data, y, len(first)) for y in data.y.T], 1)
    counts = np.bincount(site_of_data, minlength=len(first))
    means = sums / counts.clip(1)[:, None]
    return means[site_of_x].reshape(*shape, -1).astype(x.dtype)


def merged(rows: Rows, may_be_copies: bool = True) -> Sites:
    """Merges the rows at each distinct input into their precision-weighted mean.

    Let row i have known variance k_i, and let s be the rest of the noise variance. The row has
    weight w_i = 1 / (k_i + s), and the part p_i = w_i / sum(w) of its site. The site's mean
    sum(p y) then has noise variance s sum(p^2) + sum(p^2 k).

    The weights need s before it is learned. As E[(y_i - mean)^2] = (k_i + s) (1 - p_i), a moment
    estimate that trusts each row by w_i^2 is

        s = sum(w^2 ((y - mean)^2 - k (1 - p))) / sum(w^2 (1 - p)).

    It is computed twice, starting from s = 1, the variance of standardised targets.

    If all of a site's targets agree and `may_be_copies`, its rows are taken for copies of one
    record and not for evidence that there is no noise. Such a site keeps the noise of a single row.
    """
    x, y, given_variance, _ = rows.filled()
    first, site = labels(x)
    if len(first) == len(x):
        return Sites(Rows(x, y, given_variance), np.ones_like(y))

    def sum_by_site(values: np.ndarray) -> Float[np.ndarray, " s"]:
        return np.bincount(site, values, len(first))

    k = np.asarray(given_variance, np.float64)
    varies = (sum_by_site(y != y[first][site]) > 0) | (not may_be_copies)

    def reweighted(s: float) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " s"], float]:
        """Returns p, the sites' means and the next estimate of s."""
        w = 1 / (k + s + _TINY)
        p = w / sum_by_site(w)[site]
        mean = sum_by_site(p * y)
        trust = np.where(varies[site], (w / w.max()) ** 2, 0)
        excess = np.sum(trust * ((y - mean[site]) ** 2 - k * (1 - p)))
        freedom = np.sum(trust * (1 - p))
        return p, mean, max(excess / freedom, 0) if freedom else 0.0

    _, _, rough_scatter = reweighted(1.0)
    p, mean, scatter = reweighted(rough_scatter)
    known_variance = np.where(varies, sum_by_site(p**2 * k), sum_by_site(p * k))
    share = np.where(varies, sum_by_site(p**2), 1)
    # With known noise beside it, the scatter is not the learned noise's alone to explain.
    spare_rows = 0.0 if k.any() else float(np.sum(np.bincount(site)[varies] - 1))
    means = Rows(x[first], mean.astype(y.dtype), known_variance.astype(y.dtype))
    return Sites(means, share.astype(y.dtype), spare_rows, float(scatter))


def first_among(
    held: Float[np.ndarray, "n D"], wanted: Float[np.ndarray, "t D"]
) -> Int[np.ndarray, " t"]:
    """Returns the first held row that equals each wanted one, or -1 if none does."""
    first, site = labels(np.r_[held, wanted])
    places = first[site[len(held) :]]
    return np.where(places < len(held), places, -1)


def places_among(held: Rows, wanted: Rows) -> Int[np.ndarray, " t"]:
    """Returns where each wanted row is held: as itself, else as the first at its site, else -1."""

    def with_target(rows: Rows) -> Float[np.ndarray, "r D+1"]:
        # In single precision, as a target may have moved by rounding since it was stored.
        return np.c_[rows.x, np.asarray(rows.y, np.float32)]

    same_row = first_among(with_target(held), with_target(wanted))
    same_site = first_among(np.asarray(held.x), wanted.x)
    return np.where(same_row >= 0, same_row, same_site)
