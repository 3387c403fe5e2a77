"""A model's training rows as its method saw them. Correlated targets lie one above another."""

from collections.abc import Sequence

import jax
import numpy as np

from gpx.inference.rows import Rows
from gpx.kernels.coregional import Measurements
from gpx.model.state import ModelState, TrainingData
from gpx.transforms.scaling import Scaling


def stacked(
    scalings: Sequence[Scaling], each: Sequence[TrainingData], dtype: str, first_record: int = 0
) -> Rows:
    """Returns one standardised row for each measurement of each correlated target.

    A measurement's record is its row in the user's table, counted from `first_record`.
    """
    parts = []
    for scaling, training in zip(scalings, each, strict=True):
        present = np.flatnonzero(~np.isnan(training.y))
        rows = training.take(present).standardised(scaling, dtype)
        measurements = Measurements.unpack(rows.x)._replace(record=first_record + present)
        parts.append(rows._replace(x=measurements.pack()))
    return jax.tree.map(lambda *fields: np.concatenate(fields), *parts)


def standardised_rows(model: ModelState, wanted_by: str) -> Rows:
    """Returns the rows that the method saw, for one target or for correlated ones."""
    if not model._targets:
        return model._all_rows(wanted_by).standardised(model._scaling, model.dtype)
    scalings = [part._scaling for part in model._targets]
    return stacked(scalings, [part._all_rows(wanted_by) for part in model._targets], model.dtype)
