"""Finding the title, header and data in rows of text cells, from a text file or a spreadsheet."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from gpx.tables import numbers
from gpx.tables.files.table import CHUNK_ROWS, Chunk, ReadOptions, Table

SAMPLE_ROWS = 1000
_UNIT = re.compile(r"[\[(].*[\])]|[-=_\u2013\u2014]*")
_RULE = re.compile(r"[-=_\u2013\u2014]+")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]


def tidy_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).replace("\u200b", "").split())


def _is_text(cell: str) -> bool:
    return not numbers.is_number(cell) and not numbers.is_missing(cell)


def _is_units(row: Row) -> bool:
    """Units have dashes for the columns with none, and a rule under a header is all dashes."""
    return any(map(_RULE.fullmatch, row.filled())) and not any(map(numbers.is_number, row.cells))


def _numeric_columns(sample: list[Row]) -> tuple[int, list[int]]:
    """The width of a data row, and the columns in which data rows hold numbers."""
    data = [row.cells for row in sample[:200] if any(map(numbers.is_number, row.cells))]
    data = data or [row.cells for row in sample[-1:]]
    # Titles come first, so a tie goes to the later rows.
    width = collections.Counter(map(len, reversed(data))).most_common(1)[0][0]
    columns = zip(*(cells for cells in data if len(cells) == width), strict=True)
    return width, [
        i
        for i, cells in enumerate(columns)
        if sum(map(numbers.is_number, cells)) >= max(sum(map(_is_text, cells)), 1)
    ]


def _first_data_row(source: str, sample: list[Row], width: int, numeric: list[int]) -> int:
    for index, (line, cells) in enumerate(sample):
        if index and _is_units(sample[index]):
            continue
        judged = (
            [cells[i] for i in numeric if i < len(cells)]
            if numeric and len(cells) == width
            else cells
        )
        texts, has_number = list(filter(_is_text, judged)), any(map(numbers.is_number, judged))
        if (
            not texts
            and (has_number or len(cells) == width)
            and not (len(sample[index].filled()) == 1 < width and _is_text(cells[0]))
        ):
            counting = [str(i) for i in range(len(sample[index].filled()))]
            if (
                index == 0
                and len(counting) > 1
                and sample[0].filled() == counting
                and _has_fractions(sample)
            ):
                raise ValueError(
                    f"{source}, line {line}: 0, 1, ... could be column names or data. "
                    "Give --header or --noheader."
                )
            return index
        is_full = len(cells) == width and len(sample[index].filled()) >= max(width - 1, 2)
        next_is_data = index + 1 < len(sample) and any(
            map(numbers.is_number, sample[index + 1].cells)
        )
        if has_number and is_full and next_is_data:
            if index and len(sample[index - 1].filled()) >= len(sample[index].filled()):
                return index  # a header stands above, so this is data with a bad cell
            raise ValueError(
                f"{source}, line {line}: {texts[0]!r} stands among numbers, so the line could be a "
                "header or data. Give --header or --noheader."
            )
        if not numeric and index:
            return index
    return len(sample)


def _has_fractions(sample: list[Row]) -> bool:
    return any(re.search(r"[.,]\d", cell) for row in sample[1:] for cell in row.cells)


def _header(source: str, above: list[Row], width: int, used: int, delimiter: str) -> Row | None:
    """The row of names among the rows above the data, which may also be titles and units."""
    full = [
        row
        for row in above
        if len(row.filled()) >= max(used - 1, min(used, 2))
        and not any(cell.strip() for cell in row.cells[width:])
    ]
    named = [
        row for row in full if not (all(map(_UNIT.fullmatch, row.filled())) or _is_units(row))
    ] or full
    if named and len(named[-1].filled()) >= used:
        return named[-1]
    if named and len(named[-1].cells) == width - 1:  # R leaves out the name of its row labels
        return Row(named[-1].line, ["", *named[-1].cells])
    if named:
        return named[-1]
    if above and len(above[-1].filled()) > 1 and delimiter != " ":
        raise ValueError(
            f"{source}, line {above[-1].line}: it has {len(above[-1].cells)} fields, but the rows "
            f"below have {width}. Correct the header, or pass over it with "
            f"--skip_rows={above[-1].line}."
        )
    return None


def chunks(rows: Iterator[Row], width: int, kept: list[int]) -> Iterator[Chunk]:
    unused = [i for i in range(width) if i not in kept]
    while batch := list(itertools.islice(rows, CHUNK_ROWS)):
        ragged = {}
        for index, (_, cells) in enumerate(batch):
            if len(cells) != width or unused:
                extra = cells[width:] + [cells[i] for i in unused if i < len(cells)]
                if len(cells) <= kept[-1] or "".join(extra).strip():
                    ragged[index] = len(cells)
                cells += [""] * (width - len(cells))
        yield Chunk(
            [row.line for row in batch], [[row.cells[i] for row in batch] for i in kept], ragged
        )


def table(
    source: str,
    rows: Iterator[Row],
    options: ReadOptions,
    notes: list[str],
    delimiter: str = "",
    commented_header: Row | None = None,
) -> Table:
    rows = (row for row in rows if "".join(row.cells).strip())
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        raise ValueError(f"{source} has no data rows. Check the file, and any --skip_rows.")
    if options.missing:  # so that a mark in the first rows is not taken for a name
        marks = {mark.casefold() for mark in options.missing if not numbers.is_number(mark)}
        sample = [
            Row(n, ["NA" if c.strip().casefold() in marks else c for c in cells])
            for n, cells in sample
        ]
    width, numeric = _numeric_columns(sample)
    start = (
        _first_data_row(source, sample, width, numeric)
        if options.header is None
        else int(options.header)
    )
    above, data = sample[:start], sample[start:]
    filled = {
        i for row in data or above for i, cell in enumerate(row.cells[:width]) if cell.strip()
    }
    header = above[0] if options.header else _header(source, above, width, len(filled), delimiter)
    if (
        not above
        and options.header is None
        and commented_header
        and len(commented_header.cells) == width
    ):
        header = commented_header if all(map(_is_text, commented_header.cells)) else None
    if titles := [row.line for row in above if header is None or row.line != header.line]:
        notes.append(f"Lines passed over as titles or units: {', '.join(map(str, titles))}.")
    names = [*map(tidy_name, header.cells if header else []), *[""] * width][:width]
    # Delimiters at the ends of rows leave columns with neither a name nor a value.
    kept = [i for i in range(width) if i in filled or names[i]]
    cells = ((row.line, row.cells[i]) for row in data for i in numeric if i < len(row.cells))
    decimal = options.decimal or numbers.decimal_mark(
        itertools.islice(cells, 20_000), source, delimiter != ";"
    )
    return Table(
        source,
        [names[i] for i in kept],
        chunks(itertools.chain(data, rows), width, kept),
        header is not None,
        "line" if delimiter else "row",
        decimal,
        notes,
    )
