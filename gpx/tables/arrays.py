"""Turning what users pass as numbers into checked float64 arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from gpx import checks
from gpx.tables import frames


def _numbers(name: str, values: Any) -> np.ndarray:
    if hasattr(values, "toarray"):
        raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    try:
        if (frame := frames.of_library(values)) is not None:
            values = np.column_stack(frame.columns)
        array = np.asarray(frames.unmasked(values))
        if array.dtype.kind in "cmM":
            raise TypeError(f"its dtype is {array.dtype}")
        return np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} must hold real numbers in rows of one length ({error}). Convert text and "
            "dates to numbers, and drop or fill missing values."
        ) from None


def require_finite(
    name: str, array: np.ndarray, names: Sequence[str] | None = None, allow_gaps: bool = False
) -> None:
    bad = np.isinf(array) if allow_gaps else ~np.isfinite(array)
    if bad.any():
        row, *column = np.argwhere(bad)[0]
        where = f", column {names[column[0]] if names else column[0]}" if column else ""
        kind = "NaN" if np.isnan(array[(row, *column)]) else "inf"
        raise ValueError(
            f"{name} has {kind} at row {row}{where} ({bad.sum()} non-finite in all). "
            "Drop or fill those rows. Masked entries count as NaN."
        )


def inputs(x: Any, name: str = "x") -> Float[np.ndarray, "n D"]:
    array = _numbers(name, x)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (rows, columns) or (rows,), but has shape {array.shape}."
        )
    require_finite(name, array, allow_gaps=True)
    return array


def targets(y: Any, rows: int, name: str = "y") -> Float[np.ndarray, " n"]:
    array = _numbers(name, y)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one target column, but has shape {array.shape}. "
            "gpx.fit takes several as the columns of a table; a sweep takes one."
        )
    if len(array) != rows:
        raise ValueError(
            f"{name} has {len(array)} rows, but the inputs have {rows}. Their lengths must match."
        )
    require_finite(name, array)
    return array


def target_table(y: Any, rows: int) -> Float[np.ndarray, "k n"]:
    """One target, or several that may have gaps."""
    array = _numbers("y", y)
    if array.ndim != 2 or array.shape[1] < 2 or len(array) != rows:
        return targets(array[:, 0] if array.ndim == 2 and array.shape[1] else array, rows)[None]
    require_finite("y", array, frames.names_of(y), allow_gaps=True)
    return np.ascontiguousarray(array.T)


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
