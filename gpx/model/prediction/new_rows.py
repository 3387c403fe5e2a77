"""Encodes the rows that a user asks to predict, and warns if the model's score is not for them.

Rows held out at random lie among the training rows. Their errors say little about rows of unseen
levels, or rows beyond the range of the data, for which a model should be fitted with a `split`.
"""

import threading
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gpx.learning import splits
from gpx.methods import calibration
from gpx.model import split_columns
from gpx.model.fitting.diagnostics import listed, plural
from gpx.model.state import ModelState
from gpx.tables import dates, encoding
from gpx.tables.encoding import UnseenLevelWarning
from gpx.transforms.features import features_of
from gpx.transforms.places import Place

_MOST = 0.5  # of the rows
# A column counts once this share of the rows is new in it. The two coordinates of a place can then
# make up most of the rows between them, but many columns with a few stray values each cannot.
_LEAST_SHARE = _MOST / 2
_SCREENING_ROWS = 512  # whose range clears most columns without a pass over the training rows
_USERS_LINE = 3  # the stack level past `encoded` and the public function
_CATCHING = threading.Lock()  # `catch_warnings` swaps the state of the whole process


class NewRowsWarning(UserWarning):
    """Warns that most rows lie beyond the data of a model that was validated at random."""


class _NewRows(NamedTuple):
    """The position of a column, and which rows have a value there unlike any in training."""

    position: int
    is_new: Bool[np.ndarray, " t"]


def _is_outside(values: Float[np.ndarray, " t"], seen: Float[np.ndarray, " n"]) -> np.ndarray:
    """Returns which values are outside the range of those seen. Gaps count for nothing."""
    low = np.fmin.reduce(seen, initial=np.inf)
    high = np.fmax.reduce(seen, initial=-np.inf)
    return (values < low) | (values > high)


def _new_in_column(
    model: ModelState, position: int, values: Float[np.ndarray, " t"]
) -> Bool[np.ndarray, " t"] | None:
    """Returns which values are new, or None if few are or no split could be made on the column."""
    column = model._columns[position]
    if any(part._response and part._response.exposure == position for part in model._parts):
        return None  # no kernel sees an exposure
    if column.levels:
        is_unseen = values < 0
        can_split = len(column.levels) >= splits.FEWEST_LABELS
        return is_unseen if can_split and is_unseen.mean() > _LEAST_SHARE else None
    if model._rows is None:
        return None
    seen = model._rows.x[:, position]
    # A value drawn like the n training values is the least or the greatest with chance 2 / (n + 1).
    least_share = _LEAST_SHARE + 2 / (len(seen) + 1)
    for some in (seen[:: len(seen) // _SCREENING_ROWS + 1], seen):
        is_outside = _is_outside(values, some)
        if is_outside.mean() <= least_share:
            return None
    can_split = len(np.unique(seen[~np.isnan(seen)])) >= splits.FEWEST_LABELS
    return is_outside if can_split else None


def _is_forecast(model: ModelState, x: Float[np.ndarray, "t C"]) -> Bool[np.ndarray, " t"]:
    """Returns which rows are beyond the main date, unless only a score at random could mislead."""
    date = split_columns.main_date(model)
    is_only_at_random = any(
        part.scores and part.scores["split"] == splits.RANDOM and "later" not in part.scores
        for part in model._parts
    )
    rows = model._rows or model._parts[0]._rows  # only the parts of correlated targets have any
    if date is None or is_only_at_random or rows is None:
        return np.zeros(len(x), bool)
    return _is_outside(x[:, date], rows.x[:, date])


def _place_columns(model: ModelState) -> list[int]:
    """Returns the positions of the two columns that the model takes for one place, if any."""
    steps = model._scaling.input_steps
    for count, step in enumerate(steps):
        if isinstance(step, Place):
            given = features_of(steps[:count], model._columns)
            return sorted([given[step.east].owner, given[step.north].owner])
    return []


def _suggested_split(model: ModelState, position: int) -> str:
    """Returns the `split` option to suggest when this column's values are new."""
    column = model._columns[position]
    name = split_columns.name_of(position, model._columns)
    place = _place_columns(model)
    if position in place:
        names = ",".join(split_columns.name_of(each, model._columns) for each in place)
        return f'split="space:{names}"'
    if column.levels:
        return f'split="group:{name}"'
    if column.kind in (dates.DATE, dates.ZONED):
        return f'split="time:{name}"'
    return f'split="time:{name}" if that column grows like a time, or split="space:A,B" for a place'


def _advice(model: ModelState, x: Float[np.ndarray, "t C"]) -> str | None:
    """Returns the pointer to `split`, if most of these encoded rows are new."""
    if len(x) < calibration.FEWEST_ROWS:
        return None
    whole = model._parts[0] if model._is_correlated else model  # whichever has every row
    found = []
    for position, values in enumerate(x.T):
        is_new = _new_in_column(whole, position, values)
        if is_new is not None:
            found.append(_NewRows(position, is_new))
    if not found:
        return None
    is_forecast = _is_forecast(model, x)
    found = [_NewRows(position, is_new & ~is_forecast) for position, is_new in found]
    found = [each for each in found if each.is_new.mean() > _LEAST_SHARE]
    if not found or np.any([each.is_new for each in found], 0).mean() <= _MOST:
        return None

    names = [split_columns.name_of(each.position, model._columns) for each in found]
    leading = max(found, key=lambda each: each.is_new.sum())
    return (
        f"Most of these rows are unlike any training row in {plural('column', len(names))} "
        f"{listed(names)}. The model was not validated on such rows, so its held-out error and "
        "its error bars may be too small for them. To learn and score it for them, fit with "
        f"{_suggested_split(model, leading.position)}."
    )


def encoded(model: ModelState, x_test: Any) -> Float[np.ndarray, "t C"]:
    """Returns the encoded rows, with at most one warning about unseen levels and new rows.

    Only a public function calls this, and only once, as the warning is for the line that called it.
    """
    is_advised = model.method.validates_itself and not split_columns.declared(model.settings)
    caught: list[warnings.WarningMessage] = []
    if any(column.levels for column in model._columns):
        with _CATCHING, warnings.catch_warnings(record=True, action="always") as caught:
            x = encoding.apply(model._columns, x_test)
    else:
        x = encoding.apply(model._columns, x_test)

    advice = _advice(model, x) if is_advised else None
    for each in caught:
        message = each.message
        if advice and each.category is UnseenLevelWarning:
            message = f"{message} {advice}"
            advice = None
        warnings.warn(message, each.category, stacklevel=_USERS_LINE)
    if advice:
        warnings.warn(advice, NewRowsWarning, stacklevel=_USERS_LINE)
    return x
