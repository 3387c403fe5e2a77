"""Cells that training gave no example of: a gap in a column that had none, or a new level.

The prediction there is the mixture over several values that the cell might have had, which is
multiple imputation.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from gpx.model.prediction.imputer import IMPUTATIONS, Imputer, mixture
from gpx.model.state import ModelState
from gpx.transforms.features import MOST_INDICATED, Indicators
from gpx.types import Prediction

_CHUNK_ROWS = 4096  # bounds the matrix of distances to the training sample


def is_unknown(model: ModelState, x: Float[np.ndarray, "t C"]) -> Bool[np.ndarray, "t C"]:
    """Returns which cells need imputing.

    A column that had gaps in training has learned what a gap means. Levels need imputing only
    where they became 0/1 columns, since a kernel that compares codes can take a new one.
    """
    has_indicators = isinstance(model._scaling.input_steps[0], Indicators)
    unknown = np.zeros(x.shape, bool)
    for i, column in enumerate(model._columns):
        is_indicated = has_indicators and 0 < len(column.levels) <= MOST_INDICATED
        if not column.gaps and (is_indicated or not column.levels):
            unknown[:, i] = np.isnan(x[:, i])
        if is_indicated:
            unknown[:, i] |= x[:, i] < 0  # the code of a new level
    return unknown


def averaged_over(
    model: ModelState, x: Float[np.ndarray, "t C"], predict: Callable[[np.ndarray], Prediction]
) -> Prediction:
    """Returns `predict(x)`, but with the moments of a mixture for rows that have unknown cells."""
    prediction = predict(x)
    unknown = is_unknown(model, x)
    incomplete = np.flatnonzero(unknown.any(1))
    if not len(incomplete):
        return prediction
    imputer = Imputer.of(model._sample_of_inputs(), model._columns)
    mean, latent, noise = (np.array(field) for field in prediction)
    for rows in np.array_split(incomplete, len(incomplete) // _CHUNK_ROWS + 1):
        donors = imputer.donors(x[rows], unknown[rows])
        copies = [imputer.filled(x[rows], unknown[rows], donors, k) for k in range(IMPUTATIONS)]
        each = predict(np.concatenate(copies))
        mixed = mixture(Prediction._make(np.resize(f, (IMPUTATIONS, len(rows))) for f in each))
        mean[rows] = mixed.mean
        latent[rows] = mixed.variance
        if noise.ndim:
            noise[rows] = mixed.noise_variance
    return Prediction(mean, latent, noise)
