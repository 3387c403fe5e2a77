"""Converts one column of one chunk of a file to numbers or to a target, or tidies it as text.

Dates count as text here. `gpx.tables.encoding` later tells them from levels.
"""

import collections
import contextlib
import datetime as dt
import shlex
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from gpx.tables import levels, numbers
from gpx.tables.files import marks
from gpx.tables.files.table import Cells, Chunk, Table

_QUOTED_CHARACTERS = 60  # of a faulty cell, so that a message stays short


def cells_of(table: Table, chunk: Chunk, column: int) -> Cells:
    """Returns an array of numbers or dates, or else text with the user's missing marks blanked."""
    cells = chunk.columns[column]
    if isinstance(cells, np.ndarray):
        # As text, a date would lose the name of its time zone.
        if cells.dtype.kind in "biufmM" or _holds_datetimes(cells):
            return cells
        cells = ["" if cell is None or cell == "NaT" else str(cell) for cell in cells]
    given = {mark.casefold() for mark in table.missing}
    if not given:
        return cells
    return ["" if cell.strip().casefold() in given else cell for cell in cells]


def holds_text(cells: Cells, is_input: bool) -> bool | None:
    """Returns whether the cells are dates or words, or None if there are no values to tell by.

    Booleans are numbers, and so are a target's limits, such as <0.7. A few stray words among
    numbers do not make a column text. `as_numbers` reports them.
    """
    if isinstance(cells, np.ndarray):
        return is_input and cells.dtype.kind in "mMO"
    if all(map(_is_plain_number, cells)) or levels.spell_booleans(cells):
        return False
    all_counts = collections.Counter(
        cell.strip() for cell in (cells if is_input else _without_sides(cells))
    )
    counts = {cell: count for cell, count in all_counts.items() if not numbers.is_missing(cell)}
    if not counts:
        return None
    word_count = sum(count for cell, count in counts.items() if not numbers.is_number(cell))
    if is_input:
        return word_count > 0 and not levels.stray_words(counts)
    return word_count > 0 and (len(counts) <= 2 or word_count == sum(counts.values()))


def holds_booleans(cells: Cells) -> bool:
    """Returns whether the cells are booleans, or text that spells them."""
    return cells.dtype == bool if isinstance(cells, np.ndarray) else levels.spell_booleans(cells)


def as_text(table: Table, cells: Cells) -> np.ndarray:
    """Returns stripped text, with None for sure gaps. An array of dates is returned as it is.

    Marks such as NA stay, because they may be levels. `marks` decides that.
    """
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "mMO":
            return cells
        is_gap = np.isnan(_without_codes(table, cells))
        return np.where(is_gap, np.array(None), [levels.spelling(cell) for cell in cells.tolist()])
    tidied = {cell: None if _is_sure_gap(cell) else cell.strip() for cell in set(cells)}
    return np.array([tidied[cell] for cell in cells], object)


def as_target(table: Table, chunk: Chunk, column: int, cells: Cells) -> np.ndarray:
    """Returns a target as `as_numbers` does, or as objects if it has booleans or limits.

    A limit stays text, such as "<0.7", with a decimal point whatever the file has.
    """
    if isinstance(cells, np.ndarray):
        sides = np.zeros(len(cells), int)
    else:
        sides = np.array([numbers.split_limit(cell)[0] for cell in cells])
    values = as_numbers(
        table, chunk, column, _without_sides(cells) if sides.any() else cells, is_input=False
    )
    if holds_booleans(cells):
        return np.where(np.isnan(values), np.array(None), values == 1)
    if not sides.any():
        return values
    target = values.astype(object)
    for row in np.flatnonzero((sides != 0) & np.isfinite(values)).tolist():
        _, number = numbers.split_limit(cells[row])
        target[row] = cells[row].removesuffix(number).strip() + levels.spelling(target[row])
    return target


def as_numbers(
    table: Table, chunk: Chunk, column: int, cells: Cells, is_input: bool
) -> Float[np.ndarray, " rows"]:
    """Returns the cells as float64, with NaN for gaps and for the user's missing codes.

    Raises:
        ValueError: If a cell is not a number. The other arguments let the message locate it, and
            `is_input` says whether it can advise leaving the column out.
    """
    if not isinstance(cells, np.ndarray):
        values = _parse(table, chunk, column, cells, is_input)
    elif cells.dtype.kind in "mMO":  # as text, so that the message quotes the date
        values = _parse(table, chunk, column, list(map(str, cells)), is_input)
    else:
        values = cells
    return _without_codes(table, values)


def _without_codes(table: Table, values: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Returns numbers as float64, with NaN for the user's missing codes."""
    parsed_marks = (numbers.parse(mark, ".") for mark in table.missing)
    codes = [code for code in parsed_marks if code is not None]
    if not codes:
        return values.astype(np.float64)
    # A code may have been stored in single precision.
    is_code = np.isin(values, codes) | np.isin(values, np.array(codes, np.float32))
    return np.where(is_code, np.nan, values.astype(np.float64))


def _is_plain_number(cell: str) -> bool:
    """Tests quickly for the usual case, such as -12.5."""
    return cell.removeprefix("-").replace(".", "", 1).isdecimal()


def _holds_datetimes(cells: np.ndarray) -> bool:
    return isinstance(next((cell for cell in cells if cell is not None), None), dt.datetime)


def _without_sides(cells: Cells) -> list[str]:
    """Returns text with each limit, such as <0.7, as its bare number."""
    return [numbers.split_limit(cell)[1] for cell in cells]


def _is_sure_gap(cell: str) -> bool:
    return not cell.strip() or numbers.starts_with_error_value(cell.strip())


def _parse(
    table: Table, chunk: Chunk, column: int, cells: Sequence[str], is_input: bool
) -> Float[np.ndarray, " rows"]:
    """Parses text as booleans, or as numbers with the table's decimal mark, or else refuses it."""
    # float() is ten times faster than `numbers.parse`. But it accepts 1_000, and it would misread
    # points that group digits.
    joined = "".join(cells)
    if "_" not in joined and (table.decimal == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            return np.array([float(cell.replace(table.decimal, ".")) for cell in cells])

    table.gap_marks |= marks.among({cell.strip() for cell in cells if not cell[-1:].isdecimal()})
    if levels.spell_booleans(cells):
        return np.array(list(map(levels.truth_value, cells)), float)

    # A ragged row's cells may be in the wrong columns, so it is reported as ragged instead.
    values = [
        np.nan if row in chunk.ragged else numbers.parse(cell, table.decimal)
        for row, cell in enumerate(cells)
    ]
    if None in values:
        row = values.index(None)
        where = f"{table.locate(chunk, row)}, column {table.label(column)}"
        raise ValueError(f"{where}: {_explain_bad_cell(table, column, cells[row], is_input)}")
    return np.array(values)


def _explain_bad_cell(table: Table, column: int, cell: str, is_input: bool) -> str:
    """Says why a cell did not parse, and which flags would help."""
    if numbers.is_number(cell):
        return (
            f"{cell!r} does not have the decimal mark {table.decimal!r} "
            "of the other numbers. Use one mark throughout, and name it with --decimal."
        )
    quoted = cell[:_QUOTED_CHARACTERS]
    message = (
        f"{quoted!r} is text or a date, not a number. Correct it or, if it marks a missing value, "
        f"give --missing={shlex.quote(quoted.strip())}"
    )
    if not is_input:
        return f"{message} --drop_missing."
    name = shlex.quote(table.names[column] or str(column))
    return f"{message}. Or leave the column out with --ignore={name}."
