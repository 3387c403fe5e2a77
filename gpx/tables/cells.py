"""Reads the cells of one column of a `Frame` as numbers, as days or as text.

`encoding` tries them in that order to find a column's kind. The tests of `dtype.kind` use NumPy's
codes: "biuf" are booleans and real numbers, "c" is complex, "M" and "m" are dates and durations,
and "S" is bytes.
"""

import itertools
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float

from gpx.tables import dates, levels, numbers

# Matching dates is slow, so a column is judged by this many of its first values.
_DATE_SAMPLE_SIZE = 50

_Cell = TypeVar("_Cell")


def are_booleans(values: np.ndarray) -> bool:
    """Returns whether the column has booleans, and nothing else but gaps."""
    if values.dtype != object:
        return values.dtype == bool
    present = (cell for cell in values if not _is_gap(cell))
    are_booleans = (isinstance(cell, bool | np.bool_) for cell in present)
    return next(are_booleans, False) and all(are_booleans)


def as_numbers(values: np.ndarray) -> Float[np.ndarray, " n"] | None:
    """Returns the column as float64 with NaN for gaps, or None if some cell is not a number.

    Booleans are 0 and 1, also as text, since a CSV file has no other way to write them.
    """
    if values.dtype.kind in "biuf":
        return values.astype(np.float64)
    if values.dtype.kind in "cmM":
        return None
    try:
        return np.fromiter(map(_to_float, _decoded(values)), float)
    except (TypeError, ValueError, OverflowError):
        pass
    if not levels.spell_booleans(str(cell) for cell in _decoded(values) if not _is_gap(cell)):
        return None
    return np.array([levels.truth_value(str(cell)) for cell in _decoded(values)], float)


def as_days(values: np.ndarray, where: str, order: str | None) -> dates.Days | None:
    """Returns the column in days, or None unless most of its first values are dates or times.

    A majority is enough, so that a mistyped date is reported and does not turn the column into
    text. `where` and `order` are as for `dates.of_cells`.
    """
    if values.dtype.kind in "mM":
        return dates.of_array(values)
    present = (cell for cell in values if not _is_gap_or_mark(cell))
    sample = list(itertools.islice(present, _DATE_SAMPLE_SIZE))
    temporal_count = sum(map(dates.is_temporal, sample))
    if temporal_count <= len(sample) / 2:
        return None
    return dates.of_cells(without_marks(_with_none_for_gaps(values)), where, order)


def as_text(values: np.ndarray, where: str) -> list[str | None]:
    """Returns each cell's spelling as a level, with None for gaps.

    Raises:
        ValueError: If a cell holds a collection or a complex number. `where` names the column.
    """
    if values.dtype.kind == "M":  # finer units would be listed as integers
        values = values.astype("M8[us]")
    cells = _with_none_for_gaps(values)
    refused = list | dict | set | np.ndarray | complex
    if any(issubclass(cell_type, refused) for cell_type in set(map(type, cells))):
        raise ValueError(
            f"{where} must hold real numbers, dates or text, one in each cell. Convert it, or "
            "leave it out."
        )
    spellings = {cell: levels.spelling(cell) for cell in set(cells) if cell is not None}
    return list(map(spellings.get, cells))


def without_marks(cells: list[_Cell]) -> list[_Cell | None]:
    """Returns the cells with None in place of each mark for a gap, such as "NA"."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    marks = set(filter(numbers.is_missing, texts))
    return [None if isinstance(cell, str) and cell in marks else cell for cell in cells]


def _is_gap_or_mark(cell: object) -> bool:
    return numbers.is_missing(cell) if isinstance(cell, str) else _is_gap(cell)


def _is_gap(cell: object) -> bool:
    """Returns whether a cell is blank text, or some library's value for "missing"."""
    if isinstance(cell, str):
        return not cell.strip()
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":  # pandas's NA
        return True
    if isinstance(cell, np.ndarray):
        return False
    return bool(cell != cell)  # only NaN and NaT differ from themselves


def _decoded(values: np.ndarray) -> np.ndarray:
    return values.astype(str) if values.dtype.kind == "S" else values


def _with_none_for_gaps(values: np.ndarray) -> list[object]:
    return [None if _is_gap(cell) else cell for cell in _decoded(values).tolist()]


def _to_float(cell: Any) -> float:
    """Converts a cell as `float` does, except that a gap gives NaN and less counts as a number."""
    if isinstance(cell, np.datetime64 | np.timedelta64 | np.ndarray):
        raise TypeError("A date or an array is not a number.")
    if not isinstance(cell, str):
        return np.nan if _is_gap(cell) else float(cell)
    if numbers.is_missing(cell):
        return np.nan
    if "_" in cell:
        raise ValueError("float() would read a label such as 2024_01 as a number.")
    return float(cell)
