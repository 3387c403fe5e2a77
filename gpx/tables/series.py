"""Converts one column of any library to NumPy, and loses nothing that could tell levels apart.

The series of polars and pyarrow are read through narwhals. Those of pandas are read directly,
because narwhals would take longer over a single row than predicting it does.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd

# float64 holds every whole number below this, and only some beyond.
EXACT_INTEGERS = 2**53


class Series(NamedTuple):
    """One column.

    Attributes:
        values: Numbers, booleans, NumPy's dates, text, or objects with None for gaps.
        categories: If the column is declared categorical, the categories that its type lists,
            which may be none.
    """

    values: np.ndarray
    categories: Sequence[object] | None = None


def of_pandas(series: "pd.Series") -> Series:
    """Converts a series of pandas, whether NumPy, a mask or Arrow holds its values."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return Series(series.to_numpy())
    if hasattr(dtype, "pyarrow_dtype"):
        import narwhals as nw

        return of_narwhals(nw.from_native(series.array.__arrow_array__(), series_only=True))
    array = series.array
    if dtype.kind in "iuf":
        floats = array.to_numpy(np.float64, na_value=np.nan)
        if dtype.kind == "f" or not may_be_rounded(floats):
            return Series(floats)
    cells = _objects(array.tolist())
    cells[np.asarray(array.isna())] = None
    return Series(cells, getattr(dtype, "categories", None))


def of_narwhals(series: "nw.Series[Any]") -> Series:
    """Converts a series of polars, pyarrow or any other library that narwhals knows."""
    import narwhals as nw

    dtype = series.dtype
    if dtype in (nw.Categorical, nw.Enum):
        return Series(_objects(series.to_list()), _categories(series))
    if dtype.is_float():
        return Series(series.cast(nw.Float64).to_numpy())
    has_zone = getattr(dtype, "time_zone", None)  # which NumPy's dates would lose
    if dtype in (nw.Date, nw.Datetime, nw.Duration) and not has_zone:
        return Series(series.to_numpy())
    if dtype.is_integer() or dtype == nw.Boolean:
        values = series.to_numpy()  # gaps turn integers into floats
        if values.dtype.kind in "biu" or (values.dtype.kind == "f" and not may_be_rounded(values)):
            return Series(values)
    return Series(_objects(series.to_list()))


def of_cells(cells: Sequence[object]) -> Series:
    """Converts a list. Cells of mixed types stay objects, which NumPy would cast to one type."""
    types = set(map(type, cells))
    if types in ({float}, {np.float64}, {bool}):
        return Series(np.array(cells))
    return Series(_objects(cells))


def may_be_rounded(floats: np.ndarray) -> bool:
    """Returns whether some of these floats are too large to stand for just one integer."""
    return bool(np.any(np.abs(floats) >= EXACT_INTEGERS))


def _objects(cells: Sequence[object]) -> np.ndarray:
    return np.fromiter(cells, object, len(cells))


def _categories(series: "nw.Series[Any]") -> list[object]:
    """Returns the categories of Arrow's dictionaries, or of polars's Enum."""
    if series.implementation.is_pyarrow():
        chunks = series.to_native().chunks
        listed = (category for chunk in chunks for category in chunk.dictionary.to_pylist())
        return [category for category in listed if category is not None]
    return list(getattr(series.dtype, "categories", ()))
