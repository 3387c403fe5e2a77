"""Rows with equal inputs merged into sites, so that replicates cannot crowd a neighbourhood."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt64


class Sites(NamedTuple):
    """The noise variance of a site's target is share * learned + known."""

    x: Float[np.ndarray, "s D"]  # with the known variance as a last column
    y: Float[np.ndarray, " s"]
    share: Float[np.ndarray, " s"]
    spare_rows: float = 0.0  # degrees of freedom within sites, which measure the noise alone
    scatter: float = 0.0  # their mean square, beyond what known noise explains

    def take(self, rows: Any) -> "Sites":
        y = self.y[rows]
        spare = self.spare_rows * y.size / len(self.y)
        return Sites(self.x[rows], y, self.share[rows], spare, self.scatter)

    def inputs(self, log_noise_std: Any) -> Float[np.ndarray, "s D"]:
        """With a last column that gives each site its noise when the learned one is added."""
        x = self.x.copy()
        x[..., -1] += (self.share - 1) * np.exp(2 * log_noise_std)
        return x


def hashes(x: Float[np.ndarray, "n D"]) -> UInt64[np.ndarray, " n"]:
    """Model files keep these, so they must not change."""
    total = np.zeros(len(x), np.uint64)
    for bits in (np.asarray(x, np.float64) + 0.0).view(np.uint64).T:  # -0.0 is 0.0
        total = (total ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        total ^= total >> np.uint64(32)
    return total


def labels(x: Float[np.ndarray, "n D"]) -> tuple[Int[np.ndarray, " s"], Int[np.ndarray, " n"]]:
    """The first row of each site, in the rows' order, and the site of each row."""
    # Sorting one hash of each row is many times faster than sorting whole rows.
    order = np.argsort(hashes(x), kind="stable")
    begins = np.r_[True, (x[order[1:]] != x[order[:-1]]).any(1)]
    first = np.empty(len(x), int)
    first[order] = order[begins][np.cumsum(begins) - 1]
    is_first = first == np.arange(len(x))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first]


def merged(x: Float[np.ndarray, "n D"], y: Float[np.ndarray, " n"]) -> Sites:
    """From rows whose last column is their known noise variance.

    Rows that agree in their target too are taken for copies of one record, not for evidence that
    there is no noise.
    """
    first, site = labels(x[:, :-1])
    if len(first) == len(x):
        return Sites(x, y, np.ones_like(y))

    def total(values: Any) -> np.ndarray:
        return np.bincount(site, values, len(first))

    known, count = x[:, -1].astype(np.float64), total(None)
    varies = total(y != y[first][site]) > 0
    spare = np.sum(count[varies] - 1)

    def weighted(scatter: float) -> tuple[np.ndarray, np.ndarray, float]:
        weights = 1 / (known + scatter + 1e-30)
        shares = weights / total(weights)[site]
        mean = total(shares * y)
        excess = ((y - mean[site]) ** 2 - known * (1 - shares)) * varies[site]
        importance = (weights / weights.max()) ** 2
        evidence = np.sum(importance * (1 - shares) * varies[site])
        return shares, mean, max(np.sum(importance * excess) / evidence, 0) if evidence else 0.0

    shares, mean, scatter = weighted(weighted(1.0)[2])
    inputs = x[first]
    inputs[:, -1] = np.where(varies, total(shares**2 * known), total(shares * known))
    share = np.where(varies, total(shares**2), 1)
    # With known noise beside it, the scatter is not the learned noise's alone to explain.
    evidence = 0.0 if known.any() else float(spare)
    return Sites(inputs, mean.astype(y.dtype), share.astype(y.dtype), evidence, float(scatter))
