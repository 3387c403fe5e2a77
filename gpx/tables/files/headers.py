"""Finds the title, header and data in rows of text cells, from a text file or a spreadsheet.

The first rows show which columns are numeric. The data start at the first row that has no text in
those columns, and the header is the last row above that names enough of them. A row that could be
either is refused, with the flag that settles it.
"""

import collections
import itertools
import re
from collections.abc import Iterator

from gpx.tables import numbers
from gpx.tables.files.table import CHUNK_ROWS, Chunk, ReadOptions, Row, Table, tidy_name

# Everything is inferred from the top of a file, so that the rest can be streamed.
SAMPLE_ROWS = 1000
# Testing cells for numbers is slow, so these two inferences use only part of that sample.
_ROWS_FOR_NUMERIC_COLUMNS = 200
_CELLS_FOR_DECIMAL_MARK = 20_000

# A unit in brackets, or dashes where a column has no unit.
_UNIT = re.compile(r"[\[(].*[\])]|[-=_\u2013\u2014]*")
_DASHES = re.compile(r"[-=_\u2013\u2014]+")


def table_of_rows(
    source: str,
    rows: Iterator[Row],
    options: ReadOptions,
    notes: list[str],
    delimiter: str = "",
    commented_header: Row | None = None,
) -> Table:
    """Returns the table that some rows of text hold.

    Args:
        source: How messages refer to the file.
        rows: Every row of the file, apart from comments.
        options: What the user said about the file.
        notes: The notes so far. The table keeps this very list, so the caller can add more later.
        delimiter: The delimiter of a text file, or "" for a spreadsheet.
        commented_header: The last comment above the rows, which may hold the names.

    Raises:
        ValueError: If there are no rows, or the header or the decimal mark is ambiguous.
    """
    rows = (row for row in rows if "".join(row.cells).strip())
    top = list(itertools.islice(rows, SAMPLE_ROWS))
    if not top:
        raise ValueError(f"{source} has no data rows. Check the file, and any --skip_rows.")
    sample = _with_bare_limits(_with_usual_missing_marks(top, options.missing))

    width, numeric_columns = _width_and_numeric_columns(sample)
    if options.header is None:
        start = _first_data_row(source, sample, width, numeric_columns)
    else:
        start = 1 if options.header else 0
    above = top[:start]
    data = sample[start:]
    filled_columns = {
        column
        for row in data or above
        for column, cell in enumerate(row.cells[:width])
        if cell.strip()
    }

    header = None
    if options.header:
        header = above[0]
    elif above:
        header = _find_header(source, above, width, len(filled_columns), delimiter)
    elif options.header is None and commented_header and _is_all_names(commented_header, width):
        header = commented_header
    titles = [row.line for row in above if header is None or row.line != header.line]
    if titles:
        notes.append(f"Lines passed over as titles or units: {', '.join(map(str, titles))}.")

    names = [tidy_name(cell) for cell in header.cells[:width]] if header else []
    names += [""] * (width - len(names))
    # Delimiters at the ends of rows leave columns with neither a name nor a value.
    kept = [column for column in range(width) if column in filled_columns or names[column]]
    decimal = options.decimal or _decimal_mark(source, data, numeric_columns, delimiter)
    return Table(
        source,
        names=[names[column] for column in kept],
        chunks=chunks(itertools.chain(top[start:], rows), width, kept),
        has_header=header is not None,
        row_noun="line" if delimiter else "row",
        decimal=decimal,
        notes=notes,
    )


def chunks(rows: Iterator[Row], width: int, kept: list[int]) -> Iterator[Chunk]:
    """Groups rows of `width` cells into chunks of the `kept` columns, which are in rising order.

    A row is ragged if it stops short of a kept column, or has a value outside them. Short rows
    are padded in place.
    """
    dropped = [column for column in range(width) if column not in kept]
    last_kept = max(kept, default=0)
    while batch := list(itertools.islice(rows, CHUNK_ROWS)):
        ragged = {}
        for index, (_, cells) in enumerate(batch):
            if len(cells) == width and not dropped:
                continue
            outside = cells[width:] + [cells[column] for column in dropped if column < len(cells)]
            if len(cells) <= last_kept or "".join(outside).strip():
                ragged[index] = len(cells)
            cells.extend([""] * (width - len(cells)))
        columns = [[row.cells[column] for row in batch] for column in kept]
        yield Chunk([row.line for row in batch], columns, ragged)


def _is_text(cell: str) -> bool:
    return not numbers.is_number(cell) and not numbers.is_missing(cell)


def _has_number(cells: list[str]) -> bool:
    return any(map(numbers.is_number, cells))


def _is_all_names(row: Row, width: int) -> bool:
    return len(row.cells) == width and all(map(_is_text, row.cells))


def _is_units_or_rule(row: Row) -> bool:
    """Returns whether a row has dashes and no number, as do units and a rule under a header."""
    return any(map(_DASHES.fullmatch, row.filled())) and not _has_number(row.cells)


def _with_usual_missing_marks(sample: list[Row], missing: tuple[str, ...]) -> list[Row]:
    """Respells the user's marks as "NA", so that one in the first rows is not taken for a name."""
    marks = {mark.casefold() for mark in missing if not numbers.is_number(mark)}
    if not marks:
        return sample
    return [
        Row(line, ["NA" if cell.strip().casefold() in marks else cell for cell in cells])
        for line, cells in sample
    ]


def _with_bare_limits(sample: list[Row]) -> list[Row]:
    """Respells limits among numbers, such as <0.7, as numbers. A first row of names is kept."""
    names = [] if _has_number(sample[0].cells) else sample[:1]
    rest = sample[len(names) :]
    limits = {
        (column, cell): numbers.split_limit(cell)[1]
        for row in rest
        for column, cell in enumerate(row.cells)
        if not cell[:1].isalnum() and numbers.split_limit(cell)[0]
    }
    numeric = {
        column
        for column in {column for column, _ in limits}
        if any(_has_number(row.cells[column : column + 1]) for row in rest)
    }
    bare = {key: number for key, number in limits.items() if key[0] in numeric}
    if not bare:
        return sample
    return names + [
        Row(line, [bare.get((column, cell), cell) for column, cell in enumerate(cells)])
        for line, cells in rest
    ]


def _width_and_numeric_columns(sample: list[Row]) -> tuple[int, list[int]]:
    """Returns the usual width of a data row, and the columns in which such rows hold numbers."""
    data = [row.cells for row in sample[:_ROWS_FOR_NUMERIC_COLUMNS] if _has_number(row.cells)]
    if not data:
        data = [sample[-1].cells]
    # Titles come first, so a tie goes to the later rows.
    widths = collections.Counter(map(len, reversed(data)))
    [(width, _)] = widths.most_common(1)

    full_rows = [cells for cells in data if len(cells) == width]
    numeric_columns = []
    for column, cells in enumerate(zip(*full_rows, strict=True)):
        number_count = sum(map(numbers.is_number, cells))
        text_count = sum(map(_is_text, cells))
        if number_count > 0 and number_count >= text_count:
            numeric_columns.append(column)
    return width, numeric_columns


def _first_data_row(source: str, sample: list[Row], width: int, numeric_columns: list[int]) -> int:
    """Returns the index in `sample` at which the data start, or its length if they never do."""
    for index, row in enumerate(sample):
        if index > 0 and _is_units_or_rule(row):
            continue
        has_full_width = len(row.cells) == width
        filled_count = len(row.filled())
        # Text in a column of text says nothing, so only the numeric columns are judged.
        judged = row.cells
        if numeric_columns and has_full_width:
            judged = [row.cells[column] for column in numeric_columns]
        texts = list(filter(_is_text, judged))
        has_number = _has_number(judged)

        is_title = width > 1 and filled_count == 1 and _is_text(row.cells[0])
        if not texts and (has_number or has_full_width) and not is_title:
            if index == 0 and _may_start_with_default_labels(sample):
                raise ValueError(
                    f"{source}, line {row.line}: 0, 1, ... could be column names or data. "
                    "Give --header or --noheader."
                )
            return index

        is_nearly_full = has_full_width and filled_count >= max(width - 1, 2)
        next_is_data = index + 1 < len(sample) and _has_number(sample[index + 1].cells)
        if has_number and is_nearly_full and next_is_data:
            if index > 0 and len(sample[index - 1].filled()) >= filled_count:
                return index  # a header stands above, so this is data with a bad cell
            raise ValueError(
                f"{source}, line {row.line}: {texts[0]!r} stands among numbers, so the line could "
                "be a header or data. Give --header or --noheader."
            )
        if index > 0 and not numeric_columns:  # in a table of text, the first row is the header
            return index
    return len(sample)


def _may_start_with_default_labels(sample: list[Row]) -> bool:
    """Returns whether the first row is 0, 1, ..., as pandas writes, above rows with fractions."""
    first, *rest = sample
    labels = first.filled()
    if len(labels) < 2 or labels != [str(position) for position in range(len(labels))]:
        return False
    return any(re.search(r"[.,]\d", cell) for row in rest for cell in row.cells)


def _find_header(
    source: str, above: list[Row], width: int, filled_width: int, delimiter: str
) -> Row | None:
    """Returns the row of names among the rows above the data, which may also be titles and units.

    Data rows have `width` cells, and `filled_width` of the columns hold values.
    """
    # A column of row labels often has no name. One name over several columns is a title.
    fewest_names = filled_width - 1 if filled_width > 2 else filled_width
    wide_enough = [
        row
        for row in above
        if len(row.filled()) >= fewest_names and not "".join(row.cells[width:]).strip()
    ]
    without_units = [
        row
        for row in wide_enough
        if not all(map(_UNIT.fullmatch, row.filled())) and not _is_units_or_rule(row)
    ]
    candidates = without_units or wide_enough
    if candidates:
        header = candidates[-1]
        if len(header.filled()) < filled_width and len(header.cells) == width - 1:
            return Row(header.line, ["", *header.cells])  # R writes no cell above its row labels
        return header

    nearest = above[-1]
    if len(nearest.filled()) > 1 and delimiter != " ":  # spaces would split a title too
        raise ValueError(
            f"{source}, line {nearest.line}: it has {len(nearest.cells)} fields, but the rows "
            f"below have {width}. Correct the header, or pass over it with "
            f"--skip_rows={nearest.line}."
        )
    return None


def _decimal_mark(source: str, data: list[Row], numeric_columns: list[int], delimiter: str) -> str:
    cells = (
        (row.line, row.cells[column])
        for row in data
        for column in numeric_columns
        if column < len(row.cells)
    )
    # Semicolons are the delimiter where the comma is the decimal mark.
    return numbers.decimal_mark(
        itertools.islice(cells, _CELLS_FOR_DECIMAL_MARK), source, points_are_usual=delimiter != ";"
    )
