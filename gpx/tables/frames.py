"""Splits a user's table into NumPy columns, whichever library it comes from.

A table is a data frame of pandas, polars or pyarrow, a dict of columns, a list of records or an
array. narwhals is slow to import, so it is imported only once a table needs it.
"""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gpx.tables import series
from gpx.tables.series import Series

# Whatever a user may pass as a table: an array, nested lists, or any library's frame or series.
TableLike: TypeAlias = Any

# The packages whose types are never data frames.
_ARRAY_PACKAGES = ("builtins", "numpy", "jax", "jaxlib", "scipy")

MISALIGNED = "Rows out of order?"  # how the warning of `misaligned` begins


@dataclasses.dataclass(frozen=True)
class Frame:
    """A table whose columns may differ in type. Indexing it selects rows.

    Attributes:
        columns: Arrays of one length, each of numbers, booleans, NumPy's dates, text or objects.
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
    categories: dict[int, Sequence[object]] = dataclasses.field(default_factory=dict)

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
    """Returns the columns of a data frame, a series, a dict or a list of dicts, and else None.

    Raises:
        ValueError: If the table is lazy, or its columns differ in length.
    """
    if isinstance(table, Frame):
        return table
    if isinstance(table, Mapping) and not hasattr(table, "toarray"):  # a sparse matrix may be one
        return _of_dict(table)
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        return _of_records(table)
    package, _, _ = type(table).__module__.partition(".")
    if package in _ARRAY_PACKAGES:
        return None

    pandas = sys.modules.get("pandas")  # if it is not imported, the table cannot be pandas's
    if pandas and isinstance(table, pandas.DataFrame):
        labelled = list(table.items())
        columns = [series.of_pandas(column) for _, column in labelled]
        return _gathered(columns, [label for label, _ in labelled]) if columns else None
    if pandas and isinstance(
        table, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        return _gathered([series.of_pandas(pandas.Series(table))])
    return _through_narwhals(table)


def misaligned(x: TableLike, y: TableLike) -> str | None:
    """Returns a warning if pandas gives the rows of x and y the same labels in different orders."""
    pandas = sys.modules.get("pandas")
    if not pandas:
        return None
    parts: list[TableLike] = []
    for table in (x, y):
        parts += table.values() if isinstance(table, Mapping) else [table]
    indexes = [part.index for part in parts if isinstance(part, pandas.DataFrame | pandas.Series)]
    for index in indexes[1:]:
        first = indexes[0]
        if len(index) == len(first) and not index.equals(first) and set(index) == set(first):
            return (
                f"{MISALIGNED} The inputs and targets have the same pandas index in different "
                "orders, and their rows were paired by position. To pair them by label, pass "
                "y.loc[x.index]. If the positions are right, pass y.to_numpy()."
            )
    return None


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


def _gathered(columns: Sequence[Series], labels: Sequence[object] | None = None) -> Frame:
    """Returns the Frame of these columns, with the categories that their types declare."""
    categories = {
        position: column.categories
        for position, column in enumerate(columns)
        if column.categories is not None
    }
    texts = None if labels is None else tuple(map(_label_text, labels))
    return Frame([column.values for column in columns], texts, categories=categories)


def _through_narwhals(table: TableLike) -> Frame | None:
    """Returns the columns of a frame or series of polars, pyarrow and the like, and else None."""
    import narwhals as nw

    pyarrow = sys.modules.get("pyarrow")  # narwhals knows only its chunked types
    if pyarrow and isinstance(table, pyarrow.Array):
        table = pyarrow.chunked_array([table])
    if pyarrow and isinstance(table, pyarrow.RecordBatch):
        table = pyarrow.table(table)

    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError("The table is lazy, and has no values yet. Pass table.collect().")
    if isinstance(wrapped, nw.Series):
        return _gathered([series.of_narwhals(wrapped)])
    if not isinstance(wrapped, nw.DataFrame) or not wrapped.columns:
        return None
    return _gathered(list(map(series.of_narwhals, wrapped.iter_columns())), wrapped.columns)


def _of_records(records: Sequence[Any]) -> Frame:
    """Returns the columns of a list of dicts. A key that a record lacks is a gap."""
    for row, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise ValueError(
                f"Row 0 of the table is a dict, but row {row} is a {type(record).__name__}. Give "
                "every row as a dict."
            )
    labels = dict.fromkeys(label for record in records for label in record)
    return _of_dict({label: [record.get(label) for record in records] for label in labels})


def _of_dict(table: Mapping[Any, Any]) -> Frame:
    """Returns the columns of a dict. A single value stands in every row, or makes the only row."""
    if not table:
        raise ValueError("The table has no columns. Give at least one.")
    columns = {label: _column_of_dict(label, given) for label, given in table.items()}
    lengths = {label: len(each.values) for label, each in columns.items() if each is not None}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of a table must have one length, but have {lengths}.")
    length = max(lengths.values(), default=1)
    filled = [each or series.of_cells([table[label]] * length) for label, each in columns.items()]
    return _gathered(filled, list(table))


def _column_of_dict(label: object, given: Any) -> Series | None:
    """Returns one entry of a dict as a column, or None if it is a single value."""
    if isinstance(given, list | tuple | range):
        return series.of_cells(given)
    has_length = hasattr(given, "__len__") and getattr(given, "ndim", 1) > 0
    if isinstance(given, str | bytes) or not has_length:
        return None
    frame = from_dataframe(given)
    if frame is None:
        values = np.asarray(unmasked(given))
        if values.ndim > 0 and values.size == len(values):
            return Series(values.ravel())
    elif len(frame.columns) == 1 and not isinstance(given, Mapping):
        return Series(frame.columns[0], frame.categories.get(0))
    raise ValueError(
        f"The entry {label!r} of the dict is not one column. Give a list, a vector or a series."
    )
