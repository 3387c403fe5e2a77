"""gpx.importance: which of the user's columns matter to the prediction."""

from typing import Any

import numpy as np

from gpx.model.explanation import hyperparameters, sobol
from gpx.model.model import Model, checked


def importance(model: Model) -> dict[str, Any]:
    """Estimates, for each of the user's columns, the share of the prediction's variance it moves.

    This is the total Sobol index of the predicted mean, with each column drawn from its training
    values. Interactions count for every column in them, so the shares can sum to more than 1. Rare
    values, levels and gaps are drawn more often and weighted less, so that they are not missed.

    Args:
      model: a fitted model.

    Returns:
      A share between 0 and 1 for each column, by its label or as "column 0" and so on. With several
      targets, each value is an array with a share for each.

    Raises:
      ValueError: if `model` is not a fitted model.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.random.default_rng(0).uniform(size=(60, 2))
      >>> shares = gpx.importance(gpx.fit(x, 3 * x[:, 0] + x[:, 1], "full"))
      >>> round(shares["column 0"], 1)
      0.9
    """
    model = checked(model)
    by_column = np.transpose([sobol.shares(part, sobol.CAREFUL) for part in model._parts])
    values = by_column if model._targets else by_column.ravel().tolist()
    return dict(zip(hyperparameters.column_labels(model), values, strict=True))
