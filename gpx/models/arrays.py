"""Turning what users pass (lists, integers, DataFrames) into checked float64 arrays."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from gpx.core import checks


@dataclasses.dataclass(frozen=True)
class Named:
    """Numbers that have already been read from a table, with its column names."""

    values: Float[np.ndarray, "n D"]
    columns: tuple[str, ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values


def column_names(table: Any) -> tuple[str, ...] | None:
    """A DataFrame's column names, if it has real and distinct ones."""
    names = list(getattr(table, "columns", ()))
    named = names and all(isinstance(name, str) for name in names)
    return tuple(names) if named and len(set(names)) == len(names) else None


def _numbers(name: str, values: Any) -> np.ndarray:
    if scipy.sparse.issparse(values):
        raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Drop or fill those rows.")
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        return np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold real numbers in rows of one length ({error}). Convert text and "
            "dates to numbers or leave those columns out, and drop or fill missing values."
        ) from None


def _require_finite(name: str, array: np.ndarray, names: Sequence[str] | None = None) -> None:
    bad = ~np.isfinite(array)
    if bad.any():
        row, *column = np.argwhere(bad)[0]
        where = f", column {names[column[0]] if names else column[0]}" if column else ""
        kind = "NaN" if np.isnan(array[(row, *column)]) else "inf"
        raise ValueError(
            f"{name} has {kind} at row {row}{where} ({bad.sum()} non-finite in all). "
            "Drop or fill those rows."
        )


def inputs(x: Any, name: str = "x") -> Float[np.ndarray, "n D"]:
    array = _numbers(name, x)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (rows, columns) or (rows,), but has shape {array.shape}."
        )
    _require_finite(name, array, column_names(x))
    return array


def targets(y: Any, rows: int, name: str = "y") -> Float[np.ndarray, " n"]:
    array = _numbers(name, y)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one target column, but has shape {array.shape}. "
            "Fit one model for each column."
        )
    if len(array) != rows:
        raise ValueError(
            f"{name} has {len(array)} rows, but the inputs have {rows}. Their lengths must match."
        )
    _require_finite(name, array)
    return array


def known_stds(y_std: Any, rows: int, name: str = "y_std") -> Float[np.ndarray, " n"] | None:
    """Each row's known noise std, from that many values or from one for all."""
    if y_std is None:
        return None
    array = _numbers(name, y_std)
    if array.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {rows} rows, but has shape {array.shape}."
        )
    checks.known_noise(array, name)
    return np.broadcast_to(array.ravel(), rows)


def queries(x_test: Any, width: int, names: Sequence[str] | None) -> Float[np.ndarray, "t D"]:
    """Test inputs in the training layout: by name where both sides have names, else by position."""
    if names and (given := column_names(x_test)):
        if missing := [name for name in names if name not in given]:
            raise ValueError(
                f"x_test lacks the columns {missing}. The model was fitted on {list(names)}."
            )
        x_test = x_test[list(names)]
    array = inputs(x_test, "x_test")
    if array.shape == (0, 1):  # an empty list has no width to check
        return np.empty((0, width))
    if array.shape[1] != width:
        hint = " For a single point, pass shape (1, columns)." if array.shape == (width, 1) else ""
        raise ValueError(
            f"x_test has {array.shape[1]} columns, but the model was fitted on {width}.{hint}"
        )
    return array
