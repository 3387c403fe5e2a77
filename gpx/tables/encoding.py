"""Encodes each of the user's columns as one column of numbers.

Numbers stay as they are, and booleans are 0 and 1. Dates, times and durations become days. Text is
categorical, and each cell becomes the index of its level. A gap, or missing value, becomes NaN.

`learn` decides the kind of each training column and records it in a `Column`. A model keeps those
records, and `apply` uses them to encode later inputs in the same way.
"""

import collections
import re
import shlex
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from gpx.tables import arrays, cells, dates, frames, levels, months, numbers, series, zones
from gpx.tables.frames import Frame, TableLike

# The kinds of column, beside those in `dates`. Messages quote these strings, and model files
# store them.
NUMBER = "number"
LEVELS = "text"
# A model leaves out columns of these two kinds.
EMPTY = "nothing"
IDENTIFIERS = "identifiers or free text"

# "id", "site_id" and "siteId", but not "acid".
_IDENTIFIER_LABEL = re.compile(r"(?i:(.*[ _.-])?id)|.*[a-z](ID|Id)")
# Limits that keep messages short.
_QUOTED_CHARACTERS = 60
_QUOTED_LEVELS = 3


class Column(NamedTuple):
    """How one input column is encoded. This record is part of the model format.

    Attributes:
        label: The column's label in the training table, if it had one.
        kind: NUMBER, LEVELS, EMPTY or IDENTIFIERS, or DATE, ZONED or DURATION from `dates`.
        levels: The levels of a categorical column. A level's code is its index here.
        date_order: One of `dates.ORDERS`, if the user gave one or the training dates needed one.
        is_declared: Whether the user declared the column categorical. Its levels are then matched
            exactly, where otherwise "North" would match "north".
        gaps: How many training rows had no value.
        clock: The wall clock by which dates with a time zone are read. None is UTC.
        century: For months such as Jan-15, the first of the hundred years that they lie in.
    """

    label: str | None
    kind: str = NUMBER
    levels: tuple[str, ...] = ()
    date_order: str | None = None
    is_declared: bool = False
    gaps: int = 0
    clock: zones.Clock = None
    century: int | None = None

    @property
    def is_used(self) -> bool:
        """Whether the model takes this column as an input."""
        return self.kind not in (EMPTY, IDENTIFIERS)


Columns: TypeAlias = tuple[Column, ...]


class Encoded(NamedTuple):
    """Training inputs as numbers, with the encoding that gave them.

    Attributes:
        x: One column for each of the user's. A column that is left out holds zeros.
        columns: How each column was encoded.
        names: The columns' labels, if they are distinct names and not just positions.
    """

    x: Float[np.ndarray, "n C"]
    columns: Columns
    names: tuple[str, ...] | None


class UnseenLevelWarning(UserWarning):
    """Warns that a categorical input has a level that the model was not fitted on."""


def numeric_columns(width: int, names: Sequence[str] | None) -> Columns:
    """Returns the encoding of `width` numeric columns, labelled with `names` if there are any."""
    if names:
        return tuple(Column(name) for name in names)
    return (Column(None),) * width


def learn(x: TableLike, name: str = "x", in_utc: bool = False) -> Encoded:
    """Decides the kind of each training column, and encodes it.

    Args:
        x: The training inputs. If they are already `Encoded`, they are returned as they are.
        name: How messages refer to `x`.
        in_utc: Whether dates with a time zone are read in UTC, and not by their wall clock.

    Raises:
        ValueError: If a column cannot be encoded, a value is infinite, or no column is usable.
    """
    if isinstance(x, Encoded):
        return x
    frame = frames.of(x)
    if frame is None:
        frame = Frame(list(arrays.inputs(x, name).T))

    columns = []
    encoded_columns = []
    for position in range(len(frame.columns)):
        column, encoded = _learn_column(frame, position, name, in_utc)
        columns.append(_with_gap_count(column, encoded))
        encoded_columns.append(encoded)
    if not any(column.is_used for column in columns):
        kinds = " or ".join(sorted({column.kind for column in columns}))
        raise ValueError(f"Every column of {name} holds {kinds}. Give at least one real input.")

    array = _stack(encoded_columns, columns, name)
    if frame.labels_are_file_positions:  # they served for messages, but identify nothing
        columns = [column._replace(label=None) for column in columns]
    return Encoded(array, tuple(columns), frame.names)


def apply(columns: Columns, x: TableLike, name: str = "x_test") -> Float[np.ndarray, "t C"]:
    """Encodes new inputs as the training inputs were, with their columns in the training order.

    It is `apply_quietly`, with an `UnseenLevelWarning` for the line that called the public verb.
    """
    encoded, warning = apply_quietly(columns, x, name)
    if warning:
        warnings.warn(warning, UnseenLevelWarning, stacklevel=3)
    return encoded


def apply_quietly(
    columns: Columns, x: TableLike, name: str = "x_test"
) -> tuple[Float[np.ndarray, "t C"], str | None]:
    """Returns new inputs encoded as in training, and the text of any `UnseenLevelWarning`.

    A level that training did not have gets a negative code, unless it is a mark such as "NA",
    which is then a gap.

    Args:
        columns: The encoding that `learn` found.
        x: The new inputs.
        name: How messages refer to `x`.

    Raises:
        ValueError: If a column is absent or of another kind than in training, a value is
            infinite, or JAX is tracing `x`.
    """
    if _is_traced(x):
        raise ValueError(
            "This function works on NumPy arrays, so JAX cannot transform it. For jit, grad and "
            "vmap, use the pure function that gpx.predictor(model) returns."
        )
    frame = frames.of(x)
    if frame is None:
        array = arrays.inputs(x, name)
        if array.shape == (0, 1):  # an empty list has no width to check
            return np.empty((0, len(columns))), None
        if array.shape[1] == len(columns) and all(column.kind == NUMBER for column in columns):
            return array, None
        if series.may_be_rounded(array) and np.asarray(x).dtype.kind in "iu":
            array = np.reshape(frames.unmasked(x), array.shape)  # as levels, they need every digit
        frame = Frame(list(array.T))

    given = _in_training_order(frame, columns, name)
    if len(given) != len(columns):
        message = f"{name} has {len(given)} columns, but the model was fitted on {len(columns)}."
        if len(given) == 1 and len(frame) == len(columns):
            message += " For a single point, pass shape (1, columns)."
        raise ValueError(message)

    encoded_columns = []
    unseen_by_label = {}
    sentences = []
    for column, values, label in zip(columns, given, _labels_for_messages(columns), strict=True):
        encoded, unseen = _apply_column(column, values, f"{name}, column {label}", frame.date_order)
        encoded_columns.append(encoded)
        if unseen:
            unseen_by_label[label] = unseen
        if lost := _level_lost_as_gap(column, encoded):
            sentences.append(
                f"{name} has gaps in column {label}, where the fit had none but had the level "
                f"{lost!r}. If they are that level, fill them with it; pandas.read_csv keeps it "
                "with keep_default_na=False."
            )
    if unseen_by_label:
        sentences.insert(0, _describe_unseen_levels(unseen_by_label, name))
    return _stack(encoded_columns, columns, name), " ".join(sentences) or None


def _learn_column(
    frame: Frame, position: int, name: str, in_utc: bool
) -> tuple[Column, Float[np.ndarray, " n"]]:
    """Returns the encoding of one training column, and its encoded values."""
    values = frame.columns[position]
    label = frame.labels[position] if frame.labels else None
    where = f"{name}, column {label or position}"
    is_declared = position in frame.categories

    if not is_declared:
        numeric = cells.as_numbers(values)
        if numeric is not None:
            is_left_out = len(frame.columns) > 1 and _is_numeric_identifier(label, numeric)
            return Column(label, IDENTIFIERS if is_left_out else NUMBER), numeric
        days = cells.as_days(values, where, frame.date_order)
        if days is not None:
            clock = None if in_utc else zones.clock_of(days)
            column = Column(label, days.kind, date_order=days.order, clock=clock)
            return column, zones.on_clock(days, clock)

    texts = cells.as_text(values, where)
    century = None if is_declared else months.century_of(cells.without_marks(texts))
    if century is not None:
        return Column(label, dates.DATE, century=century), months.as_days(texts, century)
    if is_declared:
        column = _declared_column(label, frame.categories[position], texts)
    else:
        column = _text_column(label, position, texts, where)
    if len(column.levels) > levels.MAX_LEVELS:
        raise ValueError(
            f"{where} has {len(column.levels):,} levels, beyond the limit of "
            f"{levels.MAX_LEVELS:,}. Group the rare ones, or leave it out."
        )
    return column, _level_codes(column, texts)


def _is_numeric_identifier(label: str | None, values: Float[np.ndarray, " n"]) -> bool:
    """Returns whether a column is labelled as an ID and holds three or more distinct integers."""
    if not _IDENTIFIER_LABEL.fullmatch(label or "") or len(values) < 3:
        return False
    never_repeats = len(np.unique(values.round())) == len(values)
    return never_repeats and not np.any(values % 1)


def _declared_column(
    label: str | None, categories: Sequence[object], texts: list[str | None]
) -> Column:
    """Returns the encoding of a declared column, whose categories count even if no row has them."""
    present = sorted({text for text in texts if text is not None})
    spellings = dict.fromkeys([*map(levels.spelling, categories), *present])
    in_order = sorted(levels.usual_spellings(spellings), key=str.casefold)
    return Column(label, LEVELS, tuple(in_order), is_declared=True)


def _text_column(label: str | None, position: int, texts: list[str | None], where: str) -> Column:
    """Returns the encoding of undeclared text, and refuses text that was meant as numbers."""
    counts = collections.Counter(text for text in texts if text is not None)
    flag_value = shlex.quote(label or str(position))
    advice = (
        f"declare it categorical (in a command, --categorical={flag_value}), or leave it out "
        f"(--ignore={flag_value})."
    )
    stray_words = levels.stray_words(
        {text: count for text, count in counts.items() if not numbers.is_missing(text)}
    )
    if stray_words:
        word = stray_words[0]
        raise ValueError(
            f"{where} holds {word[:_QUOTED_CHARACTERS]!r} at row {texts.index(word)}, among "
            f"numbers. Correct that cell. If the column holds levels, {advice}"
        )
    if levels.are_quantities(counts):
        example = next(iter(counts))
        raise ValueError(
            f"{where} holds quantities such as {example!r}. Write plain numbers, {advice}"
        )
    if levels.hardly_repeat(counts) and not months.are_short(counts):  # those bring a warning
        return Column(label, IDENTIFIERS)
    return Column(label, LEVELS, levels.distinct(counts))


def _level_codes(column: Column, texts: list[str | None]) -> Float[np.ndarray, " n"]:
    present = {text for text in texts if text is not None}
    codes = levels.codes(column.levels, present, exact=column.is_declared)
    gaps = {None} | {text for text in present if codes[text] < 0 and levels.marks_gap(text)}
    return np.array([np.nan if text in gaps else codes[str(text)] for text in texts], float)


def _level_lost_as_gap(column: Column, codes: Float[np.ndarray, " t"]) -> str | None:
    """Returns a level such as "NA", if gaps that training never had may once have been it."""
    if not column.levels or column.gaps or not np.isnan(codes).any():
        return None
    return next(filter(numbers.is_missing, column.levels), None)


def _require_exact_levels(column: Column, values: np.ndarray, where: str) -> None:
    """Raises a ValueError if the levels are integers that these floats have rounded."""
    if values.dtype.kind != "f" or not series.may_be_rounded(values):
        return
    integers = (int(level) for level in column.levels if level.removeprefix("-").isdecimal())
    if any(float(integer) != integer for integer in integers):
        raise ValueError(
            f"{where} holds floats, which are too coarse for levels with so many digits. Read the "
            'column as text or as integers; in pandas, dtype="Int64" allows gaps.'
        )


def _with_gap_count(column: Column, encoded: Float[np.ndarray, " n"]) -> Column:
    """Records a column's gaps. One that has nothing else becomes EMPTY."""
    gaps = int(np.isnan(encoded).sum())
    if gaps > 0 and gaps == len(encoded):
        return Column(column.label, EMPTY)
    return column._replace(gaps=gaps)


def _labels_for_messages(columns: Sequence[Column]) -> list[str]:
    return [column.label or str(position) for position, column in enumerate(columns)]


def _stack(
    encoded_columns: Sequence[Float[np.ndarray, " n"]], columns: Sequence[Column], name: str
) -> Float[np.ndarray, "n C"]:
    """Joins encoded columns, zeroes those that are left out, and refuses infinite values."""
    array = np.column_stack(encoded_columns)
    is_left_out = [not column.is_used for column in columns]
    array[:, is_left_out] = 0
    arrays.require_finite(name, array, _labels_for_messages(columns), allow_gaps=True)
    return array


def _apply_column(
    column: Column, values: np.ndarray, where: str, date_order: str | None
) -> tuple[Float[np.ndarray, " t"], list[str]]:
    """Returns one new column's encoded values, and any levels that training did not have."""
    if not column.is_used:
        return np.zeros(len(values)), []
    if column.kind == LEVELS:
        _require_exact_levels(column, values, where)
        texts = cells.as_text(values, where)
        codes = _level_codes(column, texts)
        unseen = dict.fromkeys(str(texts[row]) for row in np.flatnonzero(codes < 0))
        return codes, list(unseen)

    if column.century is not None and values.dtype.kind in "OSU":
        texts = cells.without_marks(cells.as_text(values, where))
        if months.are_short(texts):
            return months.as_days(texts, column.century), []

    numeric = cells.as_numbers(values)
    if numeric is not None:
        # A column with nothing but gaps has no kind of its own, so it can stand for dates too.
        if column.kind == NUMBER or np.isnan(numeric).all():
            return numeric, []
        given_kind = NUMBER
    else:
        days = cells.as_days(values, where, date_order or column.date_order)
        if days is not None and days.kind == column.kind:
            return zones.on_clock(days, column.clock), []
        given_kind = LEVELS if days is None else days.kind
    raise ValueError(
        f"{where} holds a {given_kind} where training had a {column.kind}. Give it the same kind "
        "of value; real numbers and dates cannot stand for each other."
    )


def _in_training_order(frame: Frame, columns: Columns, name: str) -> list[np.ndarray]:
    """Matches a frame's columns to training's: by label if both have labels, else by position."""
    if columns[0].label is None or not frame.labels:
        return frame.columns
    training_labels = tuple(str(column.label) for column in columns)
    if training_labels == frame.labels:
        return frame.columns

    needed = [str(column.label) for column in columns if column.is_used]
    missing = [label for label in needed if label not in frame.labels]
    if missing:
        if frames.are_default_labels(training_labels) or frames.are_default_labels(frame.labels):
            return frame.columns
        raise ValueError(f"{name} lacks the columns {missing}. The model was fitted on {needed}.")
    for label in needed:
        if frame.labels.count(label) > 1 or training_labels.count(label) > 1:
            raise ValueError(
                f"Several columns are labelled {label!r}, so {name} cannot be matched by label. "
                "Rename them, or keep the training order."
            )
    by_label = dict(zip(frame.labels, frame.columns, strict=True))
    placeholder = frame.columns[0]  # for an absent column that the model leaves out
    return [by_label.get(label, placeholder) for label in training_labels]


def _is_traced(x: TableLike) -> bool:
    """Returns whether JAX is tracing `x`. A list may be long, so its first row stands for all."""
    if isinstance(x, Mapping):
        return any(map(_is_traced, x.values()))
    if isinstance(x, list) and x and isinstance(x[0], Mapping):
        return _is_traced(x[0])
    sample = x[:1] if isinstance(x, list) else x
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(sample))


def _describe_unseen_levels(unseen_by_label: dict[str, list[str]], name: str) -> str:
    """Returns one warning for all the columns, with a few examples from each."""
    listings = []
    for label, unseen in unseen_by_label.items():
        quoted = ", ".join(map(repr, unseen[:_QUOTED_LEVELS]))
        if len(unseen) > _QUOTED_LEVELS:
            quoted += " and more"
        listings.append(f"{quoted} in column {label}")
    return (
        f"{name} has levels that the fit did not: {'; '.join(listings)}. Each is taken for an "
        "unknown level, with a wider error bar. Check the spelling."
    )
