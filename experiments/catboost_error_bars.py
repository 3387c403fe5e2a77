"""CatBoost's error bars for tables.py: the best of three ways, chosen on its training rows.

    MultiQuantile          its loss for several quantiles at once
    RMSEWithUncertainty    its loss for a normal distribution's mean and variance
    held-out errors        the default loss's mean, plus quantiles of errors on held-out rows

Each way is fitted to most of the training rows, and scored by its CRPS on the others. Those rows
also choose each loss's number of trees. If a loss wins, it is fitted again to all the rows.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from jaxtyping import Bool, Float

from table_scores import LEVELS, Quantiles, crps

_LEARNING_RATE = 0.1
_MOST_TREES = 500
_PATIENCE = 30  # trees with no gain on the held-out rows
# MultiQuantile's time grows with its levels, so it learns these and the others are interpolated.
_LEARNED_LEVELS = (0.02, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.98)
_LOSSES = {
    "MultiQuantile": "MultiQuantile:alpha=" + ",".join(map(str, _LEARNED_LEVELS)),
    "RMSEWithUncertainty": "RMSEWithUncertainty",
}
_HELD_OUT_ERRORS = "held-out errors"
# The errors stand for those of the default fit, so their trees are not stopped early either.
_LIKE_THE_DEFAULT = {"iterations": 300, "learning_rate": 0.12}
# They are binned by their predictions.
_ROWS_A_BIN = 60
_MOST_BINS = 10
_FEWEST_IN_A_BIN = 11
_FOLDS = 5

_standard_normal_quantile = np.vectorize(NormalDist().inv_cdf)


class ErrorBars(NamedTuple):
    """The way that was chosen, and its quantiles for the test rows."""

    way: str
    quantiles: Quantiles


def _from_loss(way: str, predicted: Float[np.ndarray, "t outputs"]) -> Quantiles:
    """Returns the quantiles at `LEVELS`, from the outputs of a loss that gives error bars."""
    z = _standard_normal_quantile(LEVELS)
    if way == "RMSEWithUncertainty":
        mean, variance = predicted.T
        return mean[:, None] + np.sqrt(variance)[:, None] * z
    # Interpolating in z is exact for a normal distribution. Sorting mends quantiles that cross.
    learned_z = _standard_normal_quantile(_LEARNED_LEVELS)
    return np.array([np.interp(z, learned_z, np.sort(row)) for row in predicted])


def _from_errors(
    y: Float[np.ndarray, " h"], predicted: Float[np.ndarray, " h"], mean: Float[np.ndarray, " t"]
) -> Quantiles:
    """Returns each mean plus the quantiles of held-out errors among rows with a like prediction."""
    count = int(np.clip(len(y) // _ROWS_A_BIN, 1, _MOST_BINS))
    edges = np.quantile(predicted, np.arange(1, count) / count)
    errors = y - predicted
    offsets = []
    for number in range(count):
        own = errors[np.searchsorted(edges, predicted) == number]
        offsets.append(np.quantile(own if len(own) >= _FEWEST_IN_A_BIN else errors, LEVELS))
    return mean[:, None] + np.array(offsets)[np.searchsorted(edges, mean)]


def _from_other_errors(y: Float[np.ndarray, " h"], predicted: Float[np.ndarray, " h"]) -> Quantiles:
    """Returns quantiles for the held-out rows themselves, none of which sees its own error."""
    quantiles = np.empty((len(y), len(LEVELS)))
    for fold in range(_FOLDS):
        inside = np.arange(len(y)) % _FOLDS == fold
        quantiles[inside] = _from_errors(y[~inside], predicted[~inside], predicted[inside])
    return quantiles


def best(
    x: pd.DataFrame,
    y: Float[np.ndarray, " n"],
    is_held_out: Bool[np.ndarray, " n"],
    x_test: pd.DataFrame,
    mean: Float[np.ndarray, " t"],
    options: dict[str, Any],
) -> ErrorBars:
    """Returns the error bars of the way with the least CRPS on the held-out training rows.

    Args:
      x: the training inputs.
      y: their targets.
      is_held_out: which of those rows score the ways.
      x_test: the test inputs.
      mean: their predictions by CatBoost at its defaults.
      options: what every `CatBoostRegressor` needs for this table.
    """

    def trees(way: str, count: int) -> CatBoostRegressor:
        return CatBoostRegressor(count, _LEARNING_RATE, loss_function=_LOSSES[way], **options)

    x_kept = x[~is_held_out]
    y_kept = y[~is_held_out]
    x_held = x[is_held_out]
    y_held = y[is_held_out]

    like_the_default = CatBoostRegressor(**_LIKE_THE_DEFAULT, **options).fit(x_kept, y_kept)
    mean_held = like_the_default.predict(x_held)
    scores = {_HELD_OUT_ERRORS: crps(_from_other_errors(y_held, mean_held), y_held)}

    counts = {}
    for way in _LOSSES:
        trial = trees(way, _MOST_TREES)
        trial.fit(x_kept, y_kept, eval_set=(x_held, y_held), early_stopping_rounds=_PATIENCE)
        scores[way] = crps(_from_loss(way, trial.predict(x_held)), y_held)
        counts[way] = trial.tree_count_

    way = min(scores, key=scores.__getitem__)
    if way == _HELD_OUT_ERRORS:
        return ErrorBars(way, _from_errors(y_held, mean_held, mean))
    final = trees(way, counts[way]).fit(x, y)
    return ErrorBars(way, _from_loss(way, final.predict(x_test)))
