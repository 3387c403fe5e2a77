"""How each input column becomes numbers. A model keeps this, and treats test inputs alike.

Dates, times and durations become days. Text with a few levels becomes a 0/1 column for each level,
or one column if there are two.
"""

import contextlib
import itertools
import re
import shlex
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.tables import arrays, dates, frames, numbers
from gpx.tables.files.layout import tidy_name
from gpx.tables.frames import Frame

NUMBER, LEVELS = "number", "text"
MOST_LEVELS = 40
_QUANTITY = re.compile(r"[-+<>~≤≥$€£¥ ]*[.,]?\d")  # "5 kg", "<0.1" or "$3"


class Column(NamedTuple):
    label: str | None
    kind: str = NUMBER
    levels: tuple[str, ...] = ()
    date_order: str | None = None

    @property
    def indicated(self) -> tuple[str, ...]:
        """The levels that have a 0/1 column."""
        return self.levels[-1:] if len(self.levels) <= 2 else self.levels


Columns = tuple[Column, ...]


def plain(width: int, names: Sequence[str] | None) -> Columns:
    return tuple(map(Column, names)) if names else (Column(None),) * width


def groups(columns: Columns) -> list[range]:
    """The encoded columns that each of the user's becomes."""
    ends = list(itertools.accumulate(len(column.indicated) or 1 for column in columns))
    return list(map(range, [0, *ends], ends))


def labels(columns: Columns, names: Sequence[str]) -> list[str]:
    """One for each encoded column."""
    pairs = zip(columns, names, strict=True)
    return [
        label
        for c, name in pairs
        for label in [f"{name} = {level}" for level in c.indicated] or [name]
    ]


def _key(cell: Any) -> str:
    """Spellings that differ only in case, width or a final full stop are one level."""
    return unicodedata.normalize("NFKC", tidy_name(str(cell))).casefold().removesuffix(".")


def _cells(values: np.ndarray) -> list[Any]:
    """With None wherever a value is missing."""
    cells = values.astype(str).tolist() if values.dtype.kind == "S" else values.tolist()
    return [None if cell is None or cell != cell or cell == "" else cell for cell in cells]


def _as_numbers(values: np.ndarray) -> Float[np.ndarray, " n"] | None:
    is_time = values.dtype.kind in "cmM" or (
        values.dtype.kind == "O"
        and any(isinstance(v, np.datetime64 | np.timedelta64) for v in values)
    )
    with contextlib.suppress(TypeError, ValueError):
        return None if is_time else values.astype(np.float64)
    return None


def _levels(cells: list[Any], where: str, label: str) -> tuple[str, ...]:
    spellings = {
        _key(cell): tidy_name(str(cell))
        for cell in reversed(dict.fromkeys(cells))
        if cell is not None
    }
    levels = tuple(sorted(spellings.values(), key=str.casefold))
    cure = f"leave the column out (in a command, --ignore={shlex.quote(label)})."
    words = [level for level in levels if not numbers.is_number(level)]
    if not all(isinstance(cell, str | bool | int | float | None) for cell in cells):
        raise ValueError(f"{where} must hold real numbers, dates or text. Convert it, or {cure}")
    if len(words) < len(levels) or all(map(_QUANTITY.match, levels)):
        raise ValueError(
            f"{where} holds {(words or levels)[0][:60]!r}, which is not a plain number or a date, "
            f"in what look like quantities. Write real numbers, or {cure}"
        )
    if len(levels) > min(MOST_LEVELS, max(len(cells) // 2, 2)):
        raise ValueError(
            f"{where} has {len(levels):,} different texts in {len(cells):,} rows, such as "
            f"{levels[0][:60]!r}: it looks like free text or identifiers. Group it into at most "
            f"{MOST_LEVELS} levels that repeat, or {cure}"
        )
    return levels


def _days(values: np.ndarray, where: str, order: str | None) -> dates.Days | None:
    if values.dtype.kind in "mM":
        return dates.of_array(values)
    cells = _cells(values)
    sample = [cell for cell in cells if cell is not None][:50]
    return (
        dates.of_cells(cells, where, order)
        if 2 * sum(map(dates.is_temporal, sample)) > len(sample)
        else None
    )


def _learn(
    values: np.ndarray, label: str | None, place: int, order: str | None, name: str
) -> tuple[Column, np.ndarray]:
    where = f"{name}, column {label or place}"
    if (found := _as_numbers(values)) is not None:
        return Column(label), found
    if days := _days(values, where, order):
        return Column(label, days.kind, (), days.order), days.values
    column = Column(label, LEVELS, _levels(_cells(values), where, label or str(place)))
    return column, _apply(column, values, where, order)


def _apply(column: Column, values: np.ndarray, where: str, order: str | None) -> np.ndarray:
    if column.kind == LEVELS:
        cells, known = _cells(values), set(map(_key, column.levels))
        keys = {cell: _key(cell) for cell in dict.fromkeys(cells) if cell is not None}
        for cell in (cell for cell, key in keys.items() if key not in known):
            raise ValueError(
                f"{where} has the level {cell!r}, which training did not. Its levels are "
                f"{', '.join(column.levels)}. Correct it, or fit again with such rows."
            )
        wanted = np.array(list(map(_key, column.indicated)))
        codes = {cell: (wanted == key) * 1.0 for cell, key in keys.items()}
        rows = [codes.get(cell, np.full(len(wanted), np.nan)) for cell in cells]
        return np.reshape(rows, (len(cells), len(wanted)))
    found = _as_numbers(values)
    if found is not None and (column.kind == NUMBER or np.isnan(found).all()):
        return found
    days = None if found is not None else _days(values, where, order or column.date_order)
    if days and days.kind == column.kind:
        return days.values
    given = days.kind if days else NUMBER if found is not None else LEVELS
    raise ValueError(
        f"{where} holds a {given} where training had a {column.kind}. Give it the same kind of "
        "value; real numbers and dates cannot stand for each other."
    )


def _joined(parts: Sequence[np.ndarray], columns: Columns, name: str) -> Float[np.ndarray, "n D"]:
    array = np.column_stack(parts)
    owners = [c.label or str(i) for i, c in enumerate(columns) for _ in c.indicated or [None]]
    arrays.require_finite(name, array, owners)
    return array


def learn(
    x: Any, name: str = "x"
) -> tuple[Float[np.ndarray, "n D"], Columns, tuple[str, ...] | None]:
    """Training inputs as numbers, how they became so, and the columns' names."""
    if (frame := frames.of(x)) is None:
        array = arrays.inputs(x, name)
        return array, plain(array.shape[1], None), None
    given = zip(frame.columns, frame.labels or itertools.repeat(None), strict=False)
    columns, parts = zip(
        *(_learn(v, label, i, frame.date_order, name) for i, (v, label) in enumerate(given)),
        strict=True,
    )
    array = _joined(parts, columns, name)
    if frame.is_numbered:
        columns = tuple(column._replace(label=None) for column in columns)
    return array, columns, frame.names


def _matched(frame: Frame, columns: Columns, name: str) -> list[np.ndarray]:
    """By label where both sides have labels, and else by position."""
    trained = Frame([], None if columns[0].label is None else tuple(str(c.label) for c in columns))
    if not (trained.labels and frame.labels) or trained.labels == frame.labels:
        return frame.columns
    missing = [label for label in trained.labels if label not in frame.labels]
    if missing and (trained.is_counted or frame.is_counted):
        return frame.columns
    if missing:
        raise ValueError(
            f"{name} lacks the columns {missing}. The model was fitted on {list(trained.labels)}."
        )
    for label in trained.labels:
        if frame.labels.count(label) + trained.labels.count(label) > 2:
            raise ValueError(
                f"Several columns are labelled {label!r}, so {name} cannot be matched by label. "
                "Rename them, or keep the training order."
            )
    return [frame.columns[frame.labels.index(label)] for label in trained.labels]


def _is_traced(x: Any) -> bool:
    return any(
        isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(x[:1] if isinstance(x, list) else x)
    )


def apply(columns: Columns, x: Any, name: str = "x_test") -> Float[np.ndarray, "t D"]:
    """Other inputs, in the layout that training had."""
    if _is_traced(x):
        raise ValueError(
            "This function works on NumPy arrays, so JAX cannot transform it. For jit, grad and "
            "vmap, use the pure function that gpx.predictor(model) returns."
        )
    if (frame := frames.of(x)) is None:
        array = arrays.inputs(x, name)
        if array.shape == (0, 1):  # an empty list has no width to check
            return np.empty((0, groups(columns)[-1].stop))
        if array.shape[1] == len(columns) and all(column.kind == NUMBER for column in columns):
            return array
        frame = Frame(list(array.T))
    given = _matched(frame, columns, name)
    if len(given) != len(columns):
        one_point = (len(frame), len(given)) == (len(columns), 1)
        hint = " For a single point, pass shape (1, columns)." * one_point
        raise ValueError(
            f"{name} has {len(given)} columns, but the model was fitted on {len(columns)}.{hint}"
        )
    parts = [
        _apply(column, values, f"{name}, column {column.label or place}", frame.date_order)
        for place, (column, values) in enumerate(zip(columns, given, strict=True))
    ]
    return _joined(parts, columns, name)
