"""Data frames from pandas, polars and pyarrow, and arrays that are not all numbers, as columns."""

import dataclasses
import sys
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Frame:
    """A column is an array of numbers, of datetime64 or timedelta64, or of objects."""

    columns: list[np.ndarray]
    labels: tuple[str, ...] | None = None
    date_order: str | None = None  # of day and month in text, if the user said
    is_numbered: bool = False  # whether the labels are only places in a file
    declared: dict[int, list[Any]] = dataclasses.field(default_factory=dict)  # categories, by place

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, rows: Any) -> "Frame":
        return dataclasses.replace(self, columns=[column[rows] for column in self.columns])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    @property
    def is_counted(self) -> bool:
        """Whether the labels are only 0, 1, ..., as pandas gives a frame that has none."""
        return self.labels is None or set(self.labels) == set(map(str, range(len(self.labels))))

    @property
    def names(self) -> tuple[str, ...] | None:
        """The labels, if they are real and distinct."""
        distinct = self.labels and len(set(self.labels)) == len(self.labels)
        return self.labels if distinct and not (self.is_counted or self.is_numbered) else None


def _label(label: Any) -> str:
    return " / ".join(map(_label, label)) if isinstance(label, tuple) else str(label)


def _values(series: Any) -> np.ndarray:
    import narwhals as nw

    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return series.cast(nw.Float64).to_numpy()
    if getattr(series.dtype, "time_zone", None):  # a local hour repeats when the clocks go back
        series = series.dt.convert_time_zone("UTC")
    elif series.dtype in (nw.Datetime, nw.Duration):
        return series.to_numpy()
    pairs = zip(series.to_list(), series.is_null().to_list(), strict=True)
    return np.fromiter(
        (None if is_null else value for value, is_null in pairs), object, len(series)
    )


def _framed(columns: list[Any], labels: tuple[str, ...] | None) -> Frame:
    import narwhals as nw

    declared = {
        place: list(series.to_native().cat.categories)
        if series.implementation.is_pandas_like()
        else list(getattr(series.dtype, "categories", ()))
        for place, series in enumerate(columns)
        if series.dtype in (nw.Categorical, nw.Enum)
    }
    return Frame(list(map(_values, columns)), labels, declared=declared)


def of_library(table: Any) -> Frame | None:
    """None unless `table` is a data frame or a series."""
    if isinstance(table, Frame):
        return table
    if type(table).__module__.partition(".")[0] in ("builtins", "numpy", "jax", "jaxlib", "scipy"):
        return None
    import narwhals as nw  # slow to import

    labels = None
    if pandas := sys.modules.get("pandas"):
        table = table.to_series() if isinstance(table, pandas.Index) else table
        if isinstance(table, pandas.DataFrame):  # narwhals wants distinct labels
            labels = tuple(map(_label, table.columns))
            table = table.set_axis(list(map(str, range(len(labels)))), axis=1)
    wrapped: Any = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError("The table is lazy, and has no values yet. Pass table.collect().")
    if isinstance(wrapped, nw.Series):
        return _framed([wrapped], None)
    if not isinstance(wrapped, nw.DataFrame) or not wrapped.columns:
        return None
    return _framed(list(wrapped.iter_columns()), labels or tuple(wrapped.columns))


def unmasked(values: Any) -> Any:
    """With NaN, or None, for each masked entry."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return list(map(unmasked, values))
    if not np.ma.isMaskedArray(values) or values.dtype.names:
        return values
    if values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))


def of(table: Any) -> Frame | None:
    """None for what is, or can only be meant as, a plain array of numbers."""
    if (frame := of_library(table)) is not None:
        return frame
    if hasattr(table, "toarray"):
        return None
    try:
        array = np.asarray(unmasked(table))
    except (TypeError, ValueError):
        return None
    if array.dtype.names and array.ndim == 1:
        return Frame([unmasked(table[name]) for name in array.dtype.names], array.dtype.names)
    if array.dtype.kind not in "mMOSU" or array.ndim not in (1, 2) or not array.size:
        return None
    if array.dtype.kind in "SU" and not isinstance(table, np.ndarray):
        array = np.asarray(table, object)  # or the numbers beside the text would become text
    return Frame(list(array.reshape(len(array), -1).T))


def names_of(table: Any) -> tuple[str, ...] | None:
    frame = of_library(table)
    return None if frame is None else frame.names
