"""Splits a user's table into NumPy columns, whichever library it comes from.

Data frames of pandas, polars and pyarrow are read through narwhals. It is slow to import, so it is
imported only once such a table is seen.
"""

import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import narwhals as nw

# Whatever a user may pass as a table: an array, nested lists, or any library's frame or series.
TableLike: TypeAlias = Any

# The packages whose types are never data frames.
_ARRAY_PACKAGES = ("builtins", "numpy", "jax", "jaxlib", "scipy")


@dataclasses.dataclass(frozen=True)
class Frame:
    """A table whose columns may differ in type. Indexing it selects rows.

    Attributes:
        columns: Arrays of one length, each of numbers, datetime64, timedelta64, text or objects.
        labels: The label of each column, if the table has labels. They need not be distinct.
        date_order: One of `dates.ORDERS`, if the user said how dates in text are written.
        labels_are_file_positions: Whether the labels only number the columns of a file that has
            no usable names.
        categories: For the position of each column that is declared categorical, the categories
            that its type lists, which may be none.
    """

    columns: list[np.ndarray]
    labels: tuple[str, ...] | None = None
    date_order: str | None = None
    labels_are_file_positions: bool = False
    categories: dict[int, list[object]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: slice | np.ndarray) -> "Frame":
        return dataclasses.replace(self, columns=[column[rows] for column in self.columns])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return len(self), len(self.columns)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The labels, if they are distinct names and not just positions."""
        if not self.labels or self.labels_are_file_positions or are_default_labels(self.labels):
            return None
        are_distinct = len(set(self.labels)) == len(self.labels)
        return self.labels if are_distinct else None


def are_default_labels(labels: Sequence[str]) -> bool:
    """Returns whether the labels are 0, 1, ... in any order, as pandas labels a bare array."""
    return set(labels) == {str(position) for position in range(len(labels))}


def of(table: TableLike) -> Frame | None:
    """Returns the columns of a data frame, or of an array that has fields, text or dates.

    Anything else can only be meant as an array of numbers, and gives None. `arrays.inputs` then
    converts it, or explains what is wrong with it.
    """
    frame = from_dataframe(table)
    if frame is not None:
        return frame
    if hasattr(table, "toarray"):  # a sparse matrix
        return None
    try:
        array = np.asarray(unmasked(table))
    except (TypeError, ValueError):
        return None

    if array.dtype.names and array.ndim == 1:
        return Frame([unmasked(table[name]) for name in array.dtype.names], array.dtype.names)
    has_dates_objects_or_text = array.dtype.kind in "mMOSU"
    if not has_dates_objects_or_text or array.ndim not in (1, 2) or not array.size:
        return None
    if array.dtype.kind in "SU" and not isinstance(table, np.ndarray):
        array = np.asarray(table, object)  # or the numbers beside the text would become text
    return Frame(list(array.reshape(len(array), -1).T))


def from_dataframe(table: TableLike) -> Frame | None:
    """Returns the columns of a data frame or a series, and None for anything else.

    Raises:
        ValueError: If the table is lazy.
    """
    if isinstance(table, Frame):
        return table
    package, _, _ = type(table).__module__.partition(".")
    if package in _ARRAY_PACKAGES:
        return None
    import narwhals as nw

    labels = None
    pandas = sys.modules.get("pandas")  # if it is not imported, the table cannot be pandas's
    if pandas and isinstance(table, pandas.Index):
        table = table.to_series()
    if pandas and isinstance(table, pandas.DataFrame):
        # pandas lets labels repeat and narwhals does not, so they are set aside.
        labels = tuple(map(_label_text, table.columns))
        table = table.set_axis([str(position) for position in range(len(labels))], axis=1)

    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError("The table is lazy, and has no values yet. Pass table.collect().")
    if isinstance(wrapped, nw.Series):
        return _of_series([wrapped], None)
    if not isinstance(wrapped, nw.DataFrame) or not wrapped.columns:
        return None
    return _of_series(list(wrapped.iter_columns()), labels or tuple(wrapped.columns))


def names_of(table: TableLike) -> tuple[str, ...] | None:
    """Returns the column names of a data frame, or None if it has none or is not a data frame."""
    frame = from_dataframe(table)
    return None if frame is None else frame.names


def unmasked(values: TableLike) -> TableLike:
    """Replaces a masked array's masked entries: numbers with NaN, and other values with None.

    `np.asarray` would drop the mask and keep the values under it. A structured array is returned
    as it is, because each of its fields has its own mask.
    """
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return list(map(unmasked, values))
    if not isinstance(values, np.ma.MaskedArray) or values.dtype.names:
        return values
    if values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def _label_text(label: object) -> str:
    """Returns a label of pandas as text. One with several levels is a tuple, and is joined."""
    if isinstance(label, tuple):
        return " / ".join(map(_label_text, label))
    return str(label)


def _of_series(columns: "list[nw.Series[Any]]", labels: tuple[str, ...] | None) -> Frame:
    """Gathers narwhals's series into a Frame, with the categories that their types declare."""
    import narwhals as nw

    categories = {}
    for position, series in enumerate(columns):
        if series.dtype not in (nw.Categorical, nw.Enum):
            continue
        if series.implementation.is_pandas_like():
            categories[position] = list(series.to_native().cat.categories)
        else:
            categories[position] = list(getattr(series.dtype, "categories", ()))
    return Frame(list(map(_to_numpy, columns)), labels, categories=categories)


def _to_numpy(series: "nw.Series[Any]") -> np.ndarray:
    """Returns a series as numbers, booleans or NumPy's dates, or as objects with None for gaps."""
    import narwhals as nw

    if series.dtype == nw.Boolean and not series.null_count():
        return series.to_numpy().astype(bool)
    if series.dtype.is_numeric():
        return series.cast(nw.Float64).to_numpy()
    has_zone = getattr(series.dtype, "time_zone", None)  # which NumPy's dates would lose
    if series.dtype in (nw.Datetime, nw.Duration) and not has_zone:
        return series.to_numpy()
    pairs = zip(series.to_list(), series.is_null().to_list(), strict=True)
    cells = (None if is_null else value for value, is_null in pairs)
    return np.fromiter(cells, object, len(series))
