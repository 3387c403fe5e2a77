"""Rows that share their inputs: copies of one record, and replicates."""

import numpy as np
from jaxtyping import Int

from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.inference.selection.sites import Sites

_ROOM, _FEWEST_APART = 2048, 4


def _ranks(label: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """How many earlier rows have the same label."""
    order, counts = np.argsort(label, kind="stable"), np.bincount(label)
    ranks = np.empty(len(label), int)
    ranks[order] = np.arange(len(label)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def thinned(rows: Rows, rng: np.random.Generator) -> tuple[Sites, Int[np.ndarray, " s"]]:
    """The rows to fit, and where each came from; -1 for those first ones that are averages.

    If every record occurs k times, the table was entered k times, and is read once. Replicates
    beyond the first few of an input are averaged, so that they cannot crowd out other inputs.
    """
    rows, origin = Rows(*rows.filled()[:3]), np.arange(rows.size)
    first, site = sites.labels(rows.x)
    if len(first) == rows.size:
        return Sites(rows, np.ones_like(rows.y)), origin
    record = sites.labels(np.c_[rows.x, rows.y])[1]
    origin = rng.permutation(origin[_ranks(record) % np.gcd.reduce(np.bincount(record)) == 0])
    is_apart = _ranks(site[origin]) < max(_ROOM // len(first), _FEWEST_APART)
    kept, crowd = origin[is_apart], origin[~is_apart]
    if not len(crowd):
        return Sites(rows.take(kept), np.ones_like(rows.y[kept])), kept
    means = sites.merged(rows.take(crowd))
    share = np.r_[means.share, np.ones_like(rows.y[kept])]
    every = Rows(*means.rows.joined(rows.take(kept))[:3])
    return Sites(every, share), np.r_[np.full(means.size, -1), kept]
