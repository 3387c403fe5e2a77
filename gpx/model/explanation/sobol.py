"""How much each of the user's columns moves the prediction: total Sobol indices.

Let f be the predicted mean, a a training row, and a_i that row with a fresh value in column i. Let
b be a row whose every column is drawn on its own. Jansen's estimator of the total index is

    S_i = mean((f(a_i) - f(a))^2) / (2 var f(b)).

Two values that differ only in a fresh x_i have an expected squared difference of twice the variance
over x_i, so S_i is the share of f's variance that x_i takes part in.

Rare values are drawn more often than they occur, and weighted to make up for it. For each column,
`gpx.model.input_distribution` defines the true distribution p, the one drawn from, q, and the tilt
q / p.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from gpx.model.input_distribution import InputDistribution, systematic
from gpx.model.prediction import predictive
from gpx.model.state import ModelState

# How many points to predict: for a printed model or a plot, and for `gpx.importance`.
QUICK = 6000
CAREFUL = 50_000
# Whatever that allows, each column's estimate averages over a number of rows between these.
_FEWEST_ROWS = 64
_MOST_ROWS = 8192
_LEAST_SHARE_FOR_VARIANCE = 0.2  # of the points
_CHUNK_CELLS = 2**21  # bounds the memory of the points that are predicted at once
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_ROUNDING = 1e-24  # a variance below this share of the mean square is only rounding

Function = Callable[[Float[np.ndarray, "t C"]], Float[np.ndarray, " t"]]


class _Design:
    """The points b, a and a_i, in that order. It holds their indices, and makes them on demand.

    Attributes:
      inputs: the draws that the indices point into.
      varying: the V columns that have more than one value.
      a: for each point a, its place in `inputs.rows`.
      fresh: for each varying column i and each a_i, the fresh value's place in `inputs.values`.
      b: for each point b and each column, the cell's place in `inputs.values`.
      b_weights: the importance weight of each point b.
    """

    def __init__(
        self, inputs: InputDistribution, varying: Int[np.ndarray, " V"], points: int
    ) -> None:
        self.inputs = inputs
        self.varying = varying
        rng = np.random.default_rng(0)
        draws, width = inputs.values.shape

        b_count = int(points * max(_LEAST_SHARE_FOR_VARIANCE, 1 / (len(varying) + 2)))
        b_count = min(b_count, _MOST_ROWS)
        count = np.clip((points - b_count) // (len(varying) + 1), _FEWEST_ROWS, _MOST_ROWS)
        self.a = systematic(np.ones(draws), count).astype(np.int16)
        # In the order of a Fibonacci lattice, any run of rows a meets evenly spread fresh values.
        lattices = ((np.arange(count) * _GOLDEN_RATIO + rng.uniform()) % 1 for _ in varying)
        self.fresh = np.array([self.a[lattice.argsort().argsort()] for lattice in lattices])

        # A cell of b comes from q with chance 1 / V, and else from p. So about one cell of each
        # point is tilted, and the product of the cells' weights stays bounded.
        chance = 1 / len(varying)
        self.b = np.zeros((b_count, width), np.int16)
        self.b_weights = np.ones(b_count)
        for i in varying:
            tilts = inputs.tilts[:, i].astype(float)
            mixture_over_p = 1 - chance + chance * tilts
            self.b[:, i] = rng.permutation(systematic(mixture_over_p / tilts, b_count))
            self.b_weights /= mixture_over_p[self.b[:, i]]

    def __len__(self) -> int:
        return len(self.b) + len(self.a) + self.fresh.size

    def points(self, start: int, stop: int) -> Float[np.ndarray, "t C"]:
        """Returns the points with the numbers from `start` up to `stop`."""
        b = np.take_along_axis(self.inputs.values, self.b[start:stop], 0)

        after_b = np.arange(max(start, len(self.b)), min(stop, len(self))) - len(self.b)
        copy, row = np.divmod(after_b, len(self.a))
        a = self.inputs.rows[self.a[row]]
        changed = np.flatnonzero(copy)  # copy 0 is a itself
        which = copy[changed] - 1
        column = self.varying[which]
        a[changed, column] = self.inputs.values[self.fresh[which, row[changed]], column]
        return np.concatenate([b, a])

    def pair_weights(self) -> Float[np.ndarray, "V count"]:
        """Returns the importance weight of each pair (a, a_i).

        The squared difference is the same whichever of the two values is the fresh one. So a pair
        could as well have been drawn the other way round, and by the balance heuristic it has the
        weight 1 / (mean of the two tilts). A rare value then counts fully even if no a has it.
        """
        columns = self.varying[:, None]
        tilt_of_old = self.inputs.row_tilts[self.a, columns]
        tilt_of_fresh = self.inputs.tilts[self.fresh, columns]
        return self.inputs.weights[self.a] * 2 / (tilt_of_old + tilt_of_fresh)


def total_indices(f: Function, inputs: InputDistribution, points: int) -> Float[np.ndarray, " C"]:
    """Returns each column's total Sobol index of f, from its values at about so many points."""
    width = inputs.values.shape[1]
    indices = np.zeros(width)
    varying = np.flatnonzero([len(np.unique(column)) > 1 for column in inputs.values.T])
    if not len(varying):
        return indices

    design = _Design(inputs, varying, points)
    size = 1 << (_CHUNK_CELLS // width // 2).bit_length()  # a power of two needs no padding
    chunks = [f(design.points(start, start + size)) for start in range(0, len(design), size)]
    f_b, others = np.split(np.concatenate(chunks), [len(design.b)])
    f_a, f_a_i = np.split(others.reshape(-1, len(design.a)), [1])

    moved = np.average((f_a_i - f_a) ** 2, 1, design.pair_weights()) / 2
    mean = np.average(f_b, weights=design.b_weights)
    variance = np.average((f_b - mean) ** 2, weights=design.b_weights)
    # No column can move more than the whole variance, though the points b may miss a rare value.
    variance = max(variance, moved.max())
    if variance > _ROUNDING * np.mean(f_b**2):
        indices[varying] = moved / variance
    return indices


def shares(model: ModelState, points: int) -> Float[np.ndarray, " C"]:
    """Returns each column's total Sobol index of the predicted mean, from about so many points.

    With an exposure it is that of the rate, in which the exposure has no part.
    """

    def mean(x: Float[np.ndarray, "t C"]) -> Float[np.ndarray, " t"]:
        if model._response and model._response.exposure is not None:
            x[:, model._response.exposure] = 1
        return np.asarray(predictive.predict_encoded(model, x).mean)

    return total_indices(mean, model._distribution_of_inputs(), points)
