"""Converts what users pass as numbers to float64 arrays, and checks their shapes and values.

Wherever a function takes `name`, it is how error messages refer to the argument.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from gpx import checks
from gpx.tables import frames
from gpx.tables.frames import TableLike


def inputs(x: TableLike, name: str = "x") -> Float[np.ndarray, "n D"]:
    """Returns numeric inputs as a matrix, in which NaN marks a gap. A vector is one column."""
    array = as_float64(name, x)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (rows, columns) or (rows,), but has shape {array.shape}."
        )
    require_finite(name, array, allow_gaps=True)
    return array


def targets(y: TableLike, rows: int, name: str = "y") -> Float[np.ndarray, " n"]:
    """Returns one target as a vector of `rows` finite values."""
    array = one_column(name, as_float64(name, y), rows)
    require_finite(name, array)
    return array


def one_column(name: str, array: np.ndarray, rows: int) -> np.ndarray:
    """Returns a target of shape (rows,) or (rows, 1) as a vector, and refuses any other shape."""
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
    return array


def target_table(y: TableLike, rows: int) -> Float[np.ndarray, "k n"]:
    """Returns k targets, one in each row of the result. They may have gaps only if k > 1."""
    array = as_float64("y", y)
    width = array.shape[1] if array.ndim == 2 else 0
    if width > 1 and len(array) == rows:
        require_finite("y", array, frames.names_of(y), allow_gaps=True)
        return np.ascontiguousarray(array.T)
    # Either there is one target, or the shape is wrong and `targets` says how.
    first_target = array[:, 0] if width else array
    return targets(first_target, rows)[None]


def known_stds(
    y_std: TableLike | None, rows: int, name: str = "y_std"
) -> Float[np.ndarray, " n"] | None:
    """Returns each row's known noise std, from `rows` values or one for all. None stays None."""
    if y_std is None:
        return None
    array = as_float64(name, y_std)
    if array.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {rows} rows, but has shape {array.shape}."
        )
    checks.known_noise(array, name)
    return np.broadcast_to(array.ravel(), rows)


def sample_weights(given: TableLike | None, rows: int) -> Float[np.ndarray, " n"] | None:
    """Returns each row's weight, from `rows` values or one for all. None stays None."""
    if given is None:
        return None
    array = as_float64("sample_weight", given)
    if array.shape not in ((), (rows,), (rows, 1)):
        raise ValueError(
            f"sample_weight must have one value for each of the {rows} rows, but has shape "
            f"{array.shape}."
        )
    weights = np.array(np.broadcast_to(array.ravel(), rows))
    require_finite("sample_weight", weights)
    if np.any(weights < 0):
        raise ValueError(
            f"sample_weight must not be negative, but is {weights.min():.6g} at row "
            f"{weights.argmin()}."
        )
    if rows and not weights.any():
        raise ValueError("sample_weight is zero for every row. Give some row a positive weight.")
    return weights


def censoring_sides(given: TableLike, rows: int, targets: int) -> Int[np.ndarray, "k n"]:
    """Returns -1, 0 or 1 for each target and row, from a value for each, or one for each row."""
    meaning = "-1 where the truth is below y, 1 where it is above, and 0 where y was measured"
    if np.asarray(given).dtype == bool:
        raise ValueError(
            f"censored holds booleans, which do not say on which side. Give {meaning}."
        )
    array = as_float64("censored", given)
    if array.shape not in ((rows,), (rows, 1), (rows, targets)):
        raise ValueError(
            f"censored must have a value for each of the {rows} rows, but has shape {array.shape}."
        )
    if not np.isin(array, [-1, 0, 1]).all():
        raise ValueError(f"censored must be {meaning}.")
    columns = array if array.ndim == 2 else array[:, None]
    return np.broadcast_to(columns, (rows, targets)).T.astype(np.int8)


def require_finite(
    name: str, array: np.ndarray, labels: Sequence[str] | None = None, allow_gaps: bool = False
) -> None:
    """Raises a ValueError that locates the first infinity or NaN in a vector or matrix.

    Args:
        name: How the message refers to the array.
        array: The values to check.
        labels: How the message refers to each column. By default it gives the position.
        allow_gaps: Whether NaN is accepted.
    """
    is_bad = np.isinf(array) if allow_gaps else ~np.isfinite(array)
    if not is_bad.any():
        return
    index = tuple(np.argwhere(is_bad)[0])
    if array.ndim == 1:
        (row,) = index
        where = f"row {row}"
    else:
        row, column = index
        where = f"row {row}, column {labels[column] if labels else column}"
    value = "NaN" if np.isnan(array[index]) else "inf"
    raise ValueError(
        f"{name} has {value} at {where} ({is_bad.sum()} non-finite in all). "
        "Drop or fill those rows. Masked entries count as NaN."
    )


def as_float64(name: str, values: TableLike) -> np.ndarray:
    """Returns real numbers of any shape as a C-ordered array, with NaN for masked entries."""
    if hasattr(values, "toarray"):
        raise ValueError(f"{name} is a sparse matrix. Pass {name}.toarray().")
    try:
        frame = frames.from_dataframe(values)
        if frame is not None:
            values = np.column_stack(frame.columns)
        array = np.asarray(frames.unmasked(values))
        if array.dtype.kind in "cmM":  # NumPy would cast complex numbers, durations and dates
            raise TypeError(f"its dtype is {array.dtype}")
        return np.asarray(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{name} must hold real numbers in rows of one length ({error}). Convert text and "
            "dates to numbers, and drop or fill missing values."
        ) from None
