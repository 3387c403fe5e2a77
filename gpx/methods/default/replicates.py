"""Rows that have equal inputs: copies of one record, and replicated measurements.

They are thinned out before the fit, and after it they call for a floor under the noise.
"""

import numpy as np
from jaxtyping import Int

from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.inference.selection.sites import Sites
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.error_bars import ErrorBars, MixturePrediction
from gpx.methods.record import KNOWN_VARIANCES, NOISE_SHARES, Settings

AVERAGED = -1  # the origin of a row that is the average of several


def _occurrence(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Returns, for each row, the number of earlier rows that have the same label."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    label_starts = np.cumsum(counts) - counts
    occurrence = np.empty(len(labels), int)
    occurrence[order] = np.arange(len(labels)) - np.repeat(label_starts, counts)
    return occurrence


def _as_sites(rows: Rows, settings: Settings) -> Sites:
    """Returns a site for each row. Without sample weights, each has the whole noise variance."""
    if settings.noise_column != NOISE_SHARES:
        return Sites(rows, share=np.ones_like(rows.y))
    return Sites(rows._replace(known_variance=np.zeros_like(rows.y)), 1 + rows.known_variance)


def _read_once(rows: Rows) -> Int[np.ndarray, " r"]:
    """Returns the places of one copy of a table that was entered several times, or of all rows."""
    _, record_labels = sites.labels(np.c_[rows.x, rows.y])
    times_entered = np.gcd.reduce(np.bincount(record_labels))
    return np.flatnonzero(_occurrence(record_labels) % times_entered == 0)


def _averages(rows: Rows, settings: Settings) -> Sites:
    """Returns the precision-weighted mean of the rows at each distinct input."""
    if settings.noise_column != NOISE_SHARES:
        return sites.merged(rows, may_be_copies=settings.noise_column == KNOWN_VARIANCES)
    first, site = sites.labels(rows.x)
    weight = 1 / _as_sites(rows, settings).share
    total = np.bincount(site, weight)
    mean = (np.bincount(site, weight * rows.y) / total).astype(rows.y.dtype)
    return Sites(Rows(rows.x[first], mean, 0 * mean), (1 / total).astype(mean.dtype))


def thin(
    rows: Rows, rng: np.random.Generator, settings: Settings
) -> tuple[Sites, Int[np.ndarray, " s"]]:
    """Returns the rows to fit, and the origin of each: its place among `rows`, or `AVERAGED`.

    If every record occurs a multiple of k times, the table was entered k times, and is read once.
    That is not inferred of counts, classes or weighted rows, where equal records are usual.
    Beyond the first few replicates of an input, the rest are averaged, so that they cannot crowd
    other inputs out of a batch or a patch. The averages come first in the result.
    """
    rows = rows.filled()._replace(mask=None)
    distinct_inputs, input_labels = sites.labels(rows.x)
    if len(distinct_inputs) == rows.size:
        return _as_sites(rows, settings), np.arange(rows.size)

    may_be_copies = settings.noise_column == KNOWN_VARIANCES
    read_once = rng.permutation(_read_once(rows) if may_be_copies else np.arange(rows.size))

    constants = CONSTANTS.replicates
    kept_each = max(constants.kept_in_all // len(distinct_inputs), constants.fewest_kept_each)
    is_kept = _occurrence(input_labels[read_once]) < kept_each
    origin = read_once[is_kept]
    kept = _as_sites(rows.take(origin), settings)
    if is_kept.all():
        return kept, origin

    averages = _averages(rows.take(read_once[~is_kept]), settings)
    every_row = averages.rows.joined(kept.rows)._replace(mask=None)
    share = np.r_[averages.share, kept.share]
    return Sites(every_row, share), np.r_[np.full(averages.size, AVERAGED), origin]


def with_likeliest_floor(
    bars: ErrorBars, mixture: MixturePrediction, held_out: Rows, rows: Rows
) -> ErrorBars:
    """Returns the error bars with the floor that gives the held-out rows most normal density.

    Equal inputs may nearly always have equal targets, and yet now and then differ widely. The error
    bars are fitted so as to ignore a few large errors, and so give such inputs almost no variance.
    The floor puts back what the exceptions add to the mean squared error. It stays well below the
    mean variance, so one wild target cannot widen every interval.

    Args:
      bars: as fitted. Their floor is never lowered.
      mixture: the uncalibrated predictions of the held-out rows.
      held_out: those rows.
      rows: all the rows. The fewer of them repeat an input, the less the floor may rise.
    """
    constants = CONSTANTS.replicates
    distinct_inputs, _ = sites.labels(rows.x)
    repeated_share = 1 - len(distinct_inputs) / rows.size
    mean, latent, noise = bars.apply(mixture)
    highest = constants.highest_floor * repeated_share * np.mean(latent + noise)
    if not 0 < bars.floor < highest:
        return bars
    floors = np.geomspace(bars.floor, highest, constants.floors_tried)
    variances = latent + np.maximum(noise, floors[:, None]) + held_out.known_variance
    losses = np.sum(np.log(variances) + (held_out.y - mean) ** 2 / variances, axis=1)
    return bars._replace(floor=np.asarray(floors[np.argmin(losses)]))
