"""Decides whether a mark such as NA, in a column of levels, is a gap or a level.

R writes NA for a gap, but NA is also North America. A file that has the mark among numbers or
dates uses it for gaps. Otherwise it is a level, as it would be in a data frame, and a note says so.
"""

import shlex
from collections.abc import Collection, Iterable

import numpy as np

from gpx.tables import dates, levels, months, numbers
from gpx.tables.files.table import Table


def among(texts: Iterable[object]) -> set[str]:
    """Returns the marks for a gap among some texts, in lower case."""
    return {text.lower() for text in texts if isinstance(text, str) and levels.marks_gap(text)}


def settle(table: Table, texts_by_column: dict[int, set[str]], drop_missing: bool) -> None:
    """Fills in `table.level_marks`, and notes each choice that could be wrong.

    Args:
        table: A file that has been read to its end.
        texts_by_column: The different texts in each input column of text.
        drop_missing: Whether the user asked to drop rows with gaps, and so expects some.
    """
    doubtful = {}
    for column, texts in texts_by_column.items():
        marks = set(filter(levels.marks_gap, texts))
        if marks and _are_levels(texts - marks):
            doubtful[column] = sorted(marks)
        else:
            table.gap_marks |= among(marks)

    for column, found in doubtful.items():
        if column in table.level_marks:  # training has settled it
            continue
        if table.has_nulls:
            table.level_marks[column] = among(found)
            continue
        name = shlex.quote(table.names[column] or str(column))
        for mark in found:
            is_used_for_gaps = drop_missing or mark.lower() in table.gap_marks
            where = f"{mark!r} in column {table.label(column)}"
            if column in table.categorical or not is_used_for_gaps:
                table.level_marks.setdefault(column, set()).add(mark.lower())
                table.notes.append(
                    f"{where} is a level; if not, give --missing={shlex.quote(mark)}."
                )
            else:
                table.notes.append(f"{where} is a gap; if not, give --categorical={name}.")


def as_gaps(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    """Returns a converted column with None for each mark that is not one of its levels."""
    if values.dtype != object:
        return values
    gaps = among(set(values)) - table.level_marks.get(column, set())
    if not gaps:
        return values
    is_gap = [isinstance(cell, str) and cell.lower() in gaps for cell in values]
    return np.where(is_gap, np.array(None), values)


def _are_levels(texts: Collection[str]) -> bool:
    """Returns whether texts are other than numbers or dates."""
    are_values = all(numbers.is_number(text) or dates.is_temporal(text) for text in texts)
    return not are_values and not months.are_short(texts)
