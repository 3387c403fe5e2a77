"""Learns a `Shape`: its outline from the training targets, and its errors from held-out rows.

A spike is a value that many targets share, such as zero rainfall. A score is a quantile of the
standard normal distribution.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from gpx.distributions import normal
from gpx.distributions.beta import Beta
from gpx.distributions.curve import Curve
from gpx.distributions.moments import standardised
from gpx.distributions.shaped import Shape, Shaped
from gpx.distributions.support import Support

Targets = Float[np.ndarray, " n"]
HeldOut = Float[np.ndarray, " t"]

# The support.
_SPIKE_SHARE = 0.02  # a spike holds at least this share of the targets,
_SPIKE_ROWS = 6  # and at least this many
_MIN_ROWS_FOR_WHOLE = 2 * _SPIKE_ROWS  # fewer targets could be whole numbers by chance
_MIN_ERROR_FOR_WHOLE = 0.2  # whole numbers that are predicted more closely are not rounded
_ODDS_OF_COUNTS = 20  # beforehand, that whole numbers whose least is 0 cannot be negative
_LEAST_COUNT_VARIANCE = 0.5  # of a count that is predicted to be 0, since the prediction errs too

# The outline. Widths and distances are in scores.
_MAX_STAIRS = 12  # if whole numbers take at most this many values, each is a spike
_END_ROWS = 0.25  # of probability beyond each end, in rows, so that the end scores are finite
_JUMP_WIDTH = 1e-4  # a `Curve` cannot be vertical, so a jump rises over about this width
_MIN_TAIL_SHARE = 2e-4  # the outermost knots leave at least this probability beyond them
_MIN_KNOTS = 3
_MAX_KNOTS = 25
_SPIKE_CLEARANCE = 0.05  # no other knot lies this close to a spike
_END_SLOPE_WIDTH = 1.5  # the slope beyond an end is the mean over this width within it
_MIN_END_SLOPE = 1e-3  # in stds of the targets
_DECAY_KNOTS = np.array([0.3, 0.7, 1.2, 2.0, 3.0, 5.0])  # of an exponential tail, in e-foldings

# The errors.
_ERROR_KNOTS = np.array([-3.2, -2.3, -1.65, -1.1, -0.55, 0, 0.55, 1.1, 1.65, 2.3, 3.2])
_TAIL_SCORE = 2.3  # the pieces beyond this are the tails
_MAX_SCORE = 8  # a held-out target that was impossible has an infinite score
_MIN_ERROR_SLOPE = 0.05
_PRIOR_ROWS = 20  # rows' worth of belief, in each piece, that errors are normal
_TAIL_FACTORS = np.geomspace(1, 0.2, 12)  # tried in turn on the slopes of the tails
_REFINEMENTS = 2  # new errors change each row's m and s, and so the held-out scores


def _spikes(counts: Int[np.ndarray, " values"]) -> Bool[np.ndarray, " values"]:
    """Returns which distinct values are spikes, from how often each occurs."""
    return counts >= max(_SPIKE_SHARE * counts.sum(), _SPIKE_ROWS)


def _is_noise_level(y: HeldOut, mean: HeldOut) -> bool:
    """Returns whether the errors keep their size near zero, where those of counts would shrink.

    Take each error to be normal, with a variance of a v. At the likeliest a, the log likelihood is
    -sum(log(mean(error^2 / v)) + log(v)) / 2 plus a constant. This compares v = 1 with a v that
    grows like the mean.
    """

    def log_likelihood(v: HeldOut) -> float:
        return -np.sum(np.log(np.mean((y - mean) ** 2 / v)) + np.log(v)) / 2

    of_counts = log_likelihood(np.maximum(mean, 0) + _LEAST_COUNT_VARIANCE)
    return log_likelihood(np.ones(len(y))) - of_counts > math.log(_ODDS_OF_COUNTS)


def support_of(every: Targets, y: HeldOut, mean: HeldOut) -> Support:
    """Infers the support from all the training targets, and the predictions of held-out ones.

    An end of the range is a bound if targets pile up there. So is zero, if whole numbers start from
    it, unless their errors show that they are no counts.
    """
    values, counts = np.unique(every, return_counts=True)
    is_spike = _spikes(counts)
    is_binary = len(values) == 2

    def is_bound(end: int, neighbour: int) -> bool:
        stands_out = is_binary or values[end] == 0 or counts[end] > 2 * counts[neighbour]
        return bool(is_spike[end] and stands_out)

    is_whole = bool(
        not np.any(values % 1)
        and len(every) >= _MIN_ROWS_FOR_WHOLE
        and np.sqrt(np.mean((y - mean) ** 2)) > _MIN_ERROR_FOR_WHOLE
    )
    is_count = is_whole and values.min() == 0 and not _is_noise_level(y, mean)
    low = values.min() if is_count or is_bound(0, neighbour=1) else -np.inf
    high = values.max() if is_bound(-1, neighbour=-2) else np.inf
    return Support(low, high, is_whole)


def _quantile_curve(y: Targets, is_whole: bool) -> Curve:
    """Returns the targets' quantiles as a function of the score, flat across each spike."""
    n = len(y)
    values, counts = np.unique(y, return_counts=True)
    is_staircase = is_whole and len(values) <= _MAX_STAIRS
    is_spike = _spikes(counts) | is_staircase

    # Each distinct value owns the scores from `first` to `last`.
    edges = normal.quantile(np.r_[_END_ROWS, np.cumsum(counts)[:-1], n - _END_ROWS] / n)
    first = edges[:-1] + _JUMP_WIDTH
    last = edges[1:] - _JUMP_WIDTH
    middles = normal.quantile((np.cumsum(counts) - counts / 2) / n)
    spike_first = first[is_spike]
    spike_last = last[is_spike]

    # The knots are an even grid away from the spikes, and both ends of each spike.
    reach = -normal.quantile(max(1 / (n + 1), _MIN_TAIL_SHARE))
    grid = np.linspace(-reach, reach, int(np.clip(math.sqrt(n) / 3, _MIN_KNOTS, _MAX_KNOTS)))
    is_after_first = spike_first - _SPIKE_CLEARANCE < grid[:, None]
    is_before_last = grid[:, None] < spike_last + _SPIKE_CLEARANCE
    is_clear = ~np.any(is_after_first & is_before_last, 1)
    # The value next to a spike is a knot too, so that the outline jumps across any gap there.
    padded = np.r_[False, is_spike, False]
    is_beside_spike = (padded[:-2] | padded[2:]) & ~is_spike
    at = np.unique(np.r_[grid[is_clear], spike_first, spike_last, middles[is_beside_spike]])

    # In the full quantile function a spike spans its scores, and another value is at their middle.
    spans = np.where(is_spike[:, None], np.stack([first, last], 1), middles[:, None])
    return Curve(at, np.interp(at, spans.ravel(), np.repeat(values, 2)))


def _before(plain: Curve, y: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Returns where a support's outline has the values y, or for a bound, where it meets that."""
    last = plain.inverse(y)
    return np.where(np.isfinite(last), last, plain.inverse(y, last=False))


def _bent(outline: Curve, plain: Curve) -> Curve:
    """Returns the outline with further knots, so that between its own it bends as `plain` does.

    Near an open bound it then runs geometrically, which a few straight pieces could not.
    """
    unbent = _before(plain, outline.values)
    is_new = (outline.values[0] < plain.values) & (plain.values < outline.values[-1])
    at = np.interp(plain.at, unbent, outline.at)
    is_new &= np.abs(at[:, None] - outline.at).min(1) > _JUMP_WIDTH
    at, places = np.unique(np.r_[outline.at, at[is_new]], return_index=True)
    return Curve(at, np.r_[outline.values, plain.values[is_new]][places])


def outline_of(y: Targets, support: Support) -> Curve:
    """Returns the targets' quantile curve, extended beyond the data.

    It is flat beyond a bound. Below positive targets that have no bound it decays towards zero.
    Otherwise it goes on in a straight line, but for the margin of an open bound.
    """
    at, values = _quantile_curve(y, support.is_whole)
    plain = support.outline()
    lowest = values[0]
    highest = values[-1]

    def end_slope(end_value: float, inner_score: float) -> float:
        ends = _before(plain, np.array([end_value, np.interp(inner_score, at, values)]))
        return max(np.ptp(ends) / _END_SLOPE_WIDTH, _MIN_END_SLOPE * y.std())

    def distances_to(bound: float, end_value: float, slope: float) -> np.ndarray:
        gap = np.ptp(_before(plain, np.array([bound, end_value])))
        first = max(gap / slope, 1)
        return first * np.array([1.0, 2.0])

    low_slope = end_slope(lowest, at[0] + _END_SLOPE_WIDTH)
    high_slope = end_slope(highest, at[-1] - _END_SLOPE_WIDTH)

    # The further knots on each side, from the data outwards. Two equal values end a curve flat.
    if np.isfinite(support.low):
        distances_below = distances_to(support.low, lowest, low_slope)
        below = np.full(2, support.low)
    elif y.min() > 0:
        rate = min(low_slope / lowest, 1.0)
        last_knot = _DECAY_KNOTS.max()
        distances_below = np.r_[_DECAY_KNOTS, last_knot + 1] / rate
        below = lowest * np.exp(-np.r_[_DECAY_KNOTS, last_knot])
    else:
        distances_below = np.ones(1)
        below = np.array([lowest - low_slope])
    if np.isfinite(support.high):
        distances_above = distances_to(support.high, highest, high_slope)
        above = np.full(2, support.high)
    else:
        distances_above = np.ones(1)
        above = np.array([highest + high_slope])

    outline = Curve(
        np.r_[at[0] - distances_below[::-1], at, at[-1] + distances_above],
        np.r_[below[::-1], values, above],
    )
    return _bent(outline, plain) if support.margins.any() else outline


def _held_out_scores(predicted: Shaped, y: HeldOut) -> HeldOut:
    """Returns the score of each held-out target. They are standard normal if the shape is right.

    Where a range of scores gives a target, one is drawn from that range. This is the randomised
    probability integral transform.
    """
    low, high = predicted.scores_between(y)
    uniform = np.random.default_rng(0).random(len(y))
    drawn = normal.quantile(normal.cdf(low) + uniform * (normal.cdf(high) - normal.cdf(low)))
    return np.where(low < high, drawn, high).clip(-_MAX_SCORE, _MAX_SCORE)


def _refit_errors(shape: Shape, scores: HeldOut) -> Shape:
    """Returns the shape with `errors` fitted to the held-out errors that had these scores."""
    held_out_errors = shape.errors(scores)
    widths = np.diff(_ERROR_KNOTS)
    shares = normal.cdf(_ERROR_KNOTS)
    raw_slopes = np.diff(np.quantile(held_out_errors, shares)) / widths

    # Normal errors have one slope throughout. Shrink towards that, most where rows are few.
    rows = len(scores) * np.diff(shares)
    logs = np.log(raw_slopes.clip(_MIN_ERROR_SLOPE))
    mean_log = np.average(logs, weights=rows)
    slopes = np.exp(mean_log + (logs - mean_log) * rows / (rows + _PRIOR_ROWS))

    # The variance is fixed at 1, so tails that took too much of it would squeeze the middle.
    # Flatten them until standardising no longer does so.
    is_tail = np.abs(_ERROR_KNOTS[1:] + _ERROR_KNOTS[:-1]) / 2 > _TAIL_SCORE
    middle = len(slopes) // 2
    for factor in _TAIL_FACTORS:
        tried = slopes * np.where(is_tail, factor, 1)
        errors = standardised(Curve(_ERROR_KNOTS, np.r_[0, np.cumsum(tried * widths)]))
        if errors.slopes[middle] >= tried[middle]:
            break
    return shape._replace(errors=errors)


def shape_of(
    every: Targets,
    support: Support,
    y: HeldOut,
    mean: HeldOut,
    variance: HeldOut,
    is_skewed: bool,
) -> Shape | None:
    """Learns the shape of the predictive distributions.

    Between open bounds it returns None if the beta distribution makes the held-out targets
    likelier. That can pile up near either bound, which errors of one shape for all rows cannot.

    Args:
      every: all the training targets.
      support: the values that they can take.
      y: the held-out targets.
      mean: their predicted means.
      variance: their predicted variances, noise included.
      is_skewed: whether the targets have a long right tail. The outline is a straight line unless
        they have that, a spike or a least value that is a bound.
    """
    _, counts = np.unique(every, return_counts=True)
    has_spike = _spikes(counts).any()
    needs_outline = is_skewed or has_spike or every.min() == support.low
    outline = outline_of(every, support) if needs_outline else Curve.straight()
    shape = Shape.normal()._replace(outline=outline, is_whole=support.is_whole)
    for _ in range(_REFINEMENTS):
        shape = _refit_errors(shape, _held_out_scores(Shaped(mean, variance, shape, support), y))
    if support.is_open and not has_spike:  # a spike's mass cannot be compared with a density
        of_shape = Shaped(mean, variance, shape, support).logpdf(y).sum()
        if Beta(mean, variance, support).logpdf(y).sum() > of_shape:
            return None
    return shape
