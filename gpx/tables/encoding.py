"""How each of the user's columns becomes one column of numbers. A model keeps this.

Dates, times and durations become days, and text becomes the code of its level. A gap is NaN.
"""

import collections
import contextlib
import itertools
import re
import shlex
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.tables import arrays, dates, frames, levels, numbers
from gpx.tables.frames import Frame

NUMBER, LEVELS = "number", "text"
EMPTY, IDENTIFIERS = "nothing", "identifiers or free text"  # kinds that are left out
_NAMES_AN_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?id)|.*[a-z](ID|Id)")


class Column(NamedTuple):
    label: str | None
    kind: str = NUMBER
    levels: tuple[str, ...] = ()
    date_order: str | None = None
    is_declared: bool = False  # as categorical, so that its levels are matched exactly
    gaps: int = 0  # in training

    @property
    def is_used(self) -> bool:
        return self.kind not in (EMPTY, IDENTIFIERS)


Columns = tuple[Column, ...]


class Encoded(NamedTuple):
    """A column that is left out holds zeros."""

    x: Float[np.ndarray, "n C"]
    columns: Columns
    names: tuple[str, ...] | None


def plain(width: int, names: Sequence[str] | None) -> Columns:
    return tuple(map(Column, names)) if names else (Column(None),) * width


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":  # pandas's NA
        return True
    return not isinstance(cell, np.ndarray) and bool(cell != cell)


def _cells(values: np.ndarray) -> list[Any]:
    """With None wherever a value is missing."""
    cells = values.astype(str).tolist() if values.dtype.kind == "S" else values.tolist()
    return [None if _is_gap(cell) else cell for cell in cells]


def _as_numbers(values: np.ndarray) -> Float[np.ndarray, " n"] | None:
    if values.dtype.kind in "biufcmM":
        return values.astype(np.float64) if values.dtype.kind in "biuf" else None

    def number(cell: Any) -> float:
        if isinstance(cell, np.datetime64 | np.timedelta64 | np.ndarray):
            raise TypeError
        if not isinstance(cell, str):
            return np.nan if _is_gap(cell) else float(cell)
        return np.nan if numbers.is_missing(cell) else float(cell.replace("_", "?"))

    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return np.fromiter(
            map(number, values.astype(str) if values.dtype.kind == "S" else values), float
        )
    return None


def _days(values: np.ndarray, where: str, order: str | None) -> dates.Days | None:
    if values.dtype.kind in "mM":
        return dates.of_array(values)
    sample = list(itertools.islice((cell for cell in values if not _is_gap(cell)), 50))
    is_dated = 2 * sum(map(dates.is_temporal, sample)) > len(sample)
    return dates.of_cells(_cells(values), where, order) if is_dated else None


def _spellings(values: np.ndarray, where: str) -> list[str | None]:
    cells = _cells(values)
    refused = list | dict | set | np.ndarray | complex
    if any(issubclass(kind, refused) for kind in set(map(type, cells))):
        raise ValueError(
            f"{where} must hold real numbers, dates or text, one in each cell. Convert it, or "
            "leave it out."
        )
    spelled = {cell: levels.spelling(cell) for cell in set(cells) if cell is not None}
    return list(map(spelled.get, cells))


def _of_text(texts: list[str | None], label: str, where: str) -> Column:
    counts = collections.Counter(text for text in texts if text is not None)
    name = shlex.quote(label)
    cure = (
        f"declare it categorical (in a command, --categorical={name}), or leave it out "
        f"(--ignore={name})."
    )
    for word in levels.dirt({k: n for k, n in counts.items() if not numbers.is_missing(k)})[:1]:
        raise ValueError(
            f"{where} holds {word[:60]!r} at row {texts.index(word)}, among numbers. Correct that "
            f"cell. If the column holds levels, {cure}"
        )
    if levels.are_quantities(counts):
        raise ValueError(
            f"{where} holds quantities such as {next(iter(counts))!r}. Write plain numbers, {cure}"
        )
    if levels.hardly_repeat(counts):
        return Column(None, IDENTIFIERS)
    return Column(None, LEVELS, levels.distinct(counts))


def _learn(frame: Frame, place: int, name: str) -> tuple[Column, Float[np.ndarray, " n"]]:
    values, label = frame.columns[place], frame.labels[place] if frame.labels else None
    where = f"{name}, column {label or place}"
    if place not in frame.declared and (found := _as_numbers(values)) is not None:
        is_key = _NAMES_AN_IDENTIFIER.fullmatch(label or "") and len(frame.columns) > 1
        is_key = (
            is_key and len(np.unique(found.round())) == len(found) > 2 and not np.any(found % 1)
        )
        return Column(label, IDENTIFIERS if is_key else NUMBER), found
    if place not in frame.declared and (days := _days(values, where, frame.date_order)):
        return Column(label, days.kind, (), days.order), days.values
    texts = _spellings(values, where)
    if place in frame.declared:
        present = sorted({text for text in texts if text is not None})
        every = dict.fromkeys([*map(levels.spelling, frame.declared[place]), *present])
        column = Column(label, LEVELS, tuple(sorted(every, key=str.casefold)), is_declared=True)
    else:
        column = _of_text(texts, label or str(place), where)._replace(label=label)
    if len(column.levels) > levels.MOST:
        raise ValueError(
            f"{where} has {len(column.levels):,} levels, beyond the limit of {levels.MOST:,}. "
            "Group the rare ones, or leave it out."
        )
    return column, _coded(column, texts)


def _coded(column: Column, texts: list[str | None]) -> Float[np.ndarray, " n"]:
    present = {text for text in texts if text is not None}
    codes: dict[Any, Any] = levels.codes(column.levels, present, column.is_declared)
    return np.array([codes.get(text, np.nan) for text in texts], float)


def _with_gaps(column: Column, values: Float[np.ndarray, " n"]) -> Column:
    gaps = int(np.isnan(values).sum())
    return Column(column.label, EMPTY) if 0 < gaps == len(values) else column._replace(gaps=gaps)


def _joined(parts: Sequence[np.ndarray], columns: Columns, name: str) -> Float[np.ndarray, "n C"]:
    array = np.column_stack(parts)
    array[:, [not column.is_used for column in columns]] = 0
    labels = [column.label or str(i) for i, column in enumerate(columns)]
    arrays.require_finite(name, array, labels, allow_gaps=True)
    return array


def learn(x: Any, name: str = "x") -> Encoded:
    if isinstance(x, Encoded):
        return x
    frame = frames.of(x)
    frame = Frame(list(arrays.inputs(x, name).T)) if frame is None else frame
    found, parts = zip(*(_learn(frame, i, name) for i in range(len(frame.columns))), strict=True)
    columns = tuple(map(_with_gaps, found, parts))
    if not any(column.is_used for column in columns):
        kinds = " or ".join(sorted({column.kind for column in columns}))
        raise ValueError(f"Every column of {name} holds {kinds}. Give at least one real input.")
    array = _joined(parts, columns, name)
    if frame.is_numbered:
        columns = tuple(column._replace(label=None) for column in columns)
    return Encoded(array, columns, frame.names)


def _apply(
    column: Column, values: np.ndarray, where: str, order: str | None
) -> tuple[np.ndarray, list[str]]:
    """The numbers, and any levels that training did not have."""
    if not column.is_used:
        return np.zeros(len(values)), []
    if column.kind == LEVELS:
        codes = _coded(column, texts := _spellings(values, where))
        return codes, list(dict.fromkeys(str(texts[i]) for i in np.flatnonzero(codes < 0)))
    found = _as_numbers(values)
    if found is not None and (column.kind == NUMBER or np.isnan(found).all()):
        return found, []
    days = None if found is not None else _days(values, where, order or column.date_order)
    if days and days.kind == column.kind:
        return days.values, []
    given = days.kind if days else NUMBER if found is not None else LEVELS
    raise ValueError(
        f"{where} holds a {given} where training had a {column.kind}. Give it the same kind of "
        "value; real numbers and dates cannot stand for each other."
    )


def _matched(frame: Frame, columns: Columns, name: str) -> list[np.ndarray]:
    """By label where both sides have labels, and else by position."""
    trained = Frame([], None if columns[0].label is None else tuple(str(c.label) for c in columns))
    if not (trained.labels and frame.labels) or trained.labels == frame.labels:
        return frame.columns
    needed = [str(column.label) for column in columns if column.is_used]
    missing = [label for label in needed if label not in frame.labels]
    if missing and (trained.is_counted or frame.is_counted):
        return frame.columns
    if missing:
        raise ValueError(f"{name} lacks the columns {missing}. The model was fitted on {needed}.")
    for label in needed:
        if frame.labels.count(label) + trained.labels.count(label) > 2:
            raise ValueError(
                f"Several columns are labelled {label!r}, so {name} cannot be matched by label. "
                "Rename them, or keep the training order."
            )
    by_label = dict(zip(frame.labels, frame.columns, strict=True))
    return [by_label.get(label, frame.columns[0]) for label in trained.labels]


def _is_traced(x: Any) -> bool:
    return any(
        isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(x[:1] if isinstance(x, list) else x)
    )


class UnseenLevelWarning(UserWarning):
    """A level that the model was not fitted on."""


def _warn_of(unseen: dict[str, list[str]], name: str) -> None:
    lists = (
        f"{', '.join(map(repr, texts[:3]))}{' and more' * (len(texts) > 3)} in column {label}"
        for label, texts in unseen.items()
    )
    warnings.warn(
        f"{name} has levels that the fit did not: {'; '.join(lists)}. Each is taken for an "
        "unknown level, with a wider error bar. Check the spelling.",
        UnseenLevelWarning,
        stacklevel=4,
    )


def apply(columns: Columns, x: Any, name: str = "x_test") -> Float[np.ndarray, "t C"]:
    """Other inputs, in the layout that training had."""
    if _is_traced(x):
        raise ValueError(
            "This function works on NumPy arrays, so JAX cannot transform it. For jit, grad and "
            "vmap, use the pure function that gpx.predictor(model) returns."
        )
    if (frame := frames.of(x)) is None:
        array = arrays.inputs(x, name)
        if array.shape == (0, 1):  # an empty list has no width to check
            return np.empty((0, len(columns)))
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
    labels = [column.label or str(place) for place, column in enumerate(columns)]
    parts = [
        _apply(column, values, f"{name}, column {label}", frame.date_order)
        for column, values, label in zip(columns, given, labels, strict=True)
    ]
    if unseen := {label: texts for label, (_, texts) in zip(labels, parts, strict=True) if texts}:
        _warn_of(unseen, name)
    return _joined([values for values, _ in parts], columns, name)
