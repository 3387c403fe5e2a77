"""Reads one target column: numbers, numbers with limits such as "<0.7", or two classes."""

import collections
from typing import NamedTuple, NoReturn, TypeAlias

import numpy as np
from jaxtyping import Float, Int8

from gpx.tables import arrays, cells, frames, levels, numbers
from gpx.tables.frames import TableLike

Label: TypeAlias = str | bool | int | float
Classes: TypeAlias = tuple[Label, Label]

_AFFIRMATIVE_OF = {"no": "yes", "false": "true", "n": "y", "f": "t"}
# Limits that keep messages short.
_QUOTED_CHARACTERS = 60
_QUOTED_CLASSES = 4


class TargetColumn(NamedTuple):
    """One target as numbers.

    Attributes:
        values: Each row's value or limit, or 0 and 1 for classes. NaN marks a gap.
        censored: -1 where the truth is below `values`, 1 where it is above, and otherwise 0. It is
            None if no row is censored.
        classes: The user's labels for 0 and for 1, if the target has two classes.
    """

    values: Float[np.ndarray, " n"]
    censored: Int8[np.ndarray, " n"] | None = None
    classes: Classes | None = None


def are_words(classes: Classes | None) -> bool:
    """Returns whether a target has classes that are labelled with text."""
    return any(isinstance(label, str) for label in classes or ())


def read(y: TableLike, n: int, name: str = "y") -> TargetColumn:
    """Reads n rows of one target, from any container.

    Booleans, text with two levels and categoricals with two levels are classes. The positive class
    is the second in sorted order, as in scikit-learn, except that "Yes" is positive beside "no".

    Raises:
        ValueError: If `y` is not one column of n rows, has an infinite value, has words among its
            numbers, or is text with other than two classes. `name` is how messages refer to it.

    Example:
        >>> read([1.2, "<0.7", "3"], 3).censored.tolist()
        [0, -1, 0]
        >>> read(["Yes", "no", "Yes"], 3).classes
        ('no', 'Yes')
    """
    column, is_declared = _one_column(y, n, name)
    if cells.are_booleans(column):
        return TargetColumn(arrays.as_float64(name, column), classes=(False, True))
    values = cells.as_numbers(column)
    if values is not None and not is_declared:
        return _finite(TargetColumn(values), name)

    texts = _texts(column, name)
    counts = collections.Counter(text for text in texts if text is not None)
    found = levels.distinct(counts)
    measurements = {text: _measurement(text) for text in counts}
    words = [text for text in counts if measurements[text] is None]
    if len(found) == 2 and (words or values is not None or _split_at_one_limit(found)):
        classes = _in_order(*(_label(column[texts.index(level)]) for level in found))
        return TargetColumn(_class_values(texts, classes, name), classes=classes)
    if words:
        _refuse_words(texts, words, found, name)

    pairs = [measurements[text] if text else (np.nan, 0) for text in texts]
    values, sides = np.array(pairs, float).reshape(n, 2).T
    return _finite(
        TargetColumn(values.copy(), sides.astype(np.int8) if sides.any() else None), name
    )


def read_as(y: TableLike, n: int, classes: Classes, name: str = "y") -> TargetColumn:
    """Reads n later rows of a target with known classes, given as their labels or as 0 and 1.

    Raises:
        ValueError: If `y` is not one column of n rows, or has any other value.

    Example:
        >>> read_as(["yes", "yes"], 2, ("no", "yes")).values.tolist()
        [1.0, 1.0]
    """
    column, _ = _one_column(y, n, name)
    texts = _texts(column, name, tuple(map(levels.spelling, classes)))
    return TargetColumn(_class_values(texts, classes, name), classes=classes)


def _one_column(y: TableLike, n: int, name: str) -> tuple[np.ndarray, bool]:
    """Returns the cells of `y`, and whether its type declares it categorical."""
    frame = frames.of(y)
    if frame is None:
        values = arrays.one_column(name, arrays.as_float64(name, y), n)
        if np.asarray(y).dtype == bool:  # which may be masked
            return np.where(np.isnan(values), np.array(None), values == 1), False
        return values, False
    arrays.one_column(name, np.broadcast_to(0, frame.shape), n)
    (column,) = frame.columns
    if column.dtype.kind in "cmM":
        arrays.as_float64(name, column)  # which refuses them
    return column, bool(frame.categories)


def _texts(column: np.ndarray, name: str, known: tuple[str, ...] = ()) -> list[str | None]:
    """Returns each cell's spelling, with None for gaps and for marks such as "NA"."""
    texts = cells.as_text(column, name)
    marks = {text for text in set(texts) if text and levels.marks_gap(text) and text not in known}
    return [None if text in marks else text for text in texts]


def _finite(target: TargetColumn, name: str) -> TargetColumn:
    arrays.require_finite(name, target.values, allow_gaps=True)
    return target


def _measurement(text: str) -> tuple[float, int] | None:
    """Returns the value and the side of text such as "1.2" or "<0.7", or None for a word."""
    side, number = numbers.split_limit(text)
    if numbers.is_missing(number):
        return None if side else (np.nan, 0)
    # A comma could be a decimal mark or a thousands separator.
    value = None if "," in number else numbers.parse(number, ".")
    return None if value is None else (value, side)


def _split_at_one_limit(pair: tuple[str, ...]) -> bool:
    """Returns whether two texts name the sides of one threshold, as "<50" and ">=50" do."""
    (side, limit), (other_side, other_limit) = map(numbers.split_limit, pair)
    return limit == other_limit and side * other_side == -1


def _label(cell: object) -> Label:
    """Returns a cell as a plain Python scalar, which a model file can hold."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, bytes):
        return cell.decode()
    return cell if isinstance(cell, Label) else str(cell)


def _in_order(first: Label, second: Label) -> Classes:
    """Returns two labels as the negative and the positive class."""
    for negative, positive in ((first, second), (second, first)):
        if _AFFIRMATIVE_OF.get(str(negative).strip().lower()) == str(positive).strip().lower():
            return negative, positive
    has_text = isinstance(first, str) or isinstance(second, str)
    negative, positive = sorted((first, second), key=str if has_text else float)
    return negative, positive


def _class_values(texts: list[str | None], classes: Classes, name: str) -> Float[np.ndarray, " n"]:
    """Returns 0 or 1 for each text, by the labels if all are labels, and else by 0 and 1."""
    present = {text for text in texts if text is not None}
    by_label = levels.codes(tuple(map(levels.spelling, classes)), present, exact=False)
    unknown = {text for text in present if by_label[text] < 0}
    by_number = {text: levels.truth_value(text) for text in present}
    if not unknown:
        return np.array([np.nan if text is None else by_label[text] for text in texts], float)
    if None not in by_number.values():
        return np.array([np.nan if text is None else by_number[text] for text in texts], float)

    strangers = {text for text in unknown if by_number[text] is None} or unknown
    row = next(row for row, text in enumerate(texts) if text in strangers)
    raise ValueError(
        f"{name} holds {texts[row]!r:.{_QUOTED_CHARACTERS}} at row {row}, but the model's classes "
        f"are {classes[0]!r} and {classes[1]!r}. Give those labels throughout, or 0 and 1."
    )


def _refuse_words(
    texts: list[str | None], words: list[str], found: tuple[str, ...], name: str
) -> NoReturn:
    """Explains why text is neither numbers nor two classes."""
    word = words[0]
    where = f"{name} holds {word[:_QUOTED_CHARACTERS]!r} at row {texts.index(word)}"
    if numbers.is_number(numbers.split_limit(word)[1]):
        raise ValueError(f"{where}. Write numbers with a decimal point, and with no commas.")
    if len(found) == 1:
        raise ValueError(
            f"{name} has only one class, {word[:_QUOTED_CHARACTERS]!r}, so there is nothing to "
            "tell apart. Give rows of both classes, or real numbers."
        )
    if len(found) >= 2 * len(words):
        raise ValueError(
            f"{where}, among real numbers. Correct that cell, or drop its row. If it means below a "
            "detection limit, write the limit, as in '<0.5'."
        )
    quoted = ", ".join(repr(level[:_QUOTED_CHARACTERS]) for level in found[:_QUOTED_CLASSES])
    raise ValueError(
        f"{name} has {len(found):,} classes, such as {quoted}, and gpx fits real numbers or two "
        "classes. Merge them into two, or fit one class against the rest."
    )
