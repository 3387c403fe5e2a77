"""Reads the text formats that describe their own columns: ARFF, LIBSVM and Geo-EAS.

They are recognised by their content and not by a file's name. Each reader returns None for a file
in another format.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from gpx.tables import numbers
from gpx.tables.files import headers
from gpx.tables.files.table import Chunk, Line, Row, Table, tidy_name

# Each call starts again at the top of the file. Blank lines are left out.
OpenLines: TypeAlias = Callable[[], Iterator[Line]]

# The one group that matches holds the name: in single quotes, in double quotes, or bare.
_ARFF_ATTRIBUTE = re.compile(
    r"""@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"([^"]*)"|([^\s{]+))""", re.IGNORECASE
)

_LIBSVM_ROW = re.compile(r"[^\s:,;]+(\s+qid:\d+)?(\s+\d+:[^\s:,;]+)*")
# An index:value pair that could not be a time of day, as the one in "3.5 12:30" could.
_LIBSVM_CLEAR_PAIR = re.compile(r"\s\d+:(?![0-5]\d(\s|$))")
_LIBSVM_SAMPLE_ROWS = 100
# Rows are stored densely, so their width and the size of a chunk are limited.
_LIBSVM_MAX_INDEX = 5000
_LIBSVM_CHUNK_CELLS = 2**20

# A spreadsheet pads the lines above the rows with commas.
_GEO_EAS_COUNT = re.compile(r"\s*(?P<count>[1-9]\d{0,3})(\s|,*\s*$)")
# Cells are set apart by white space, and a comma between digits is a decimal mark. If that gives
# too few cells, every comma sets them apart too.
_GEO_EAS_DELIMITERS = (re.compile(r"\s*,\s+|\s+"), re.compile(r"\s*,\s*|\s+"))
# A unit may follow a name, after padding.
_GEO_EAS_PADDING = re.compile(r"\s{2,}|\t|,+$")


def read(source: str, open_lines: OpenLines) -> Table | None:
    """Opens text in any of these formats, or returns None. `source` names it in messages."""
    for reader in (_read_arff, _read_libsvm, _read_geo_eas):
        table = reader(source, open_lines)
        if table is not None:
            return table
    return None


def _named_table(source: str, names: list[str], rows: Iterator[Row]) -> Table:
    width = len(names)
    chunks = headers.chunks(rows, width, kept=list(range(width)))
    return Table(source, list(map(tidy_name, names)), chunks, has_header=True, row_noun="line")


def _read_arff(source: str, open_lines: OpenLines) -> Table | None:
    """Reads Weka's format: @relation, an @attribute line for each column, @data, and the rows."""
    stripped = (Line(number, text.strip()) for number, text in open_lines())
    lines = (line for line in stripped if not line.text.startswith("%"))
    first = next(lines, None)
    if first is None or not first.text.lower().startswith("@relation"):
        return None

    names: list[str] = []
    categorical = []
    for number, text in lines:
        if text.lower() == "@data":
            break
        match = _ARFF_ATTRIBUTE.match(text)
        if not match:
            raise ValueError(f"{source}, line {number}: ARFF needs @attribute or @data here.")
        if text.endswith("}"):  # the attribute lists its levels in braces
            categorical.append(len(names))
        name = next(group for group in match.groups() if group is not None)
        names.append(name.replace("\\", ""))
    if not names:
        raise ValueError(f"{source} is ARFF with no @attribute lines. Save it again.")

    rows = (Row(number, _arff_cells(text, len(names))) for number, text in lines)
    table = _named_table(source, names, rows)
    table.categorical = tuple(categorical)
    table.has_nulls = True
    return table


def _arff_cells(text: str, width: int) -> list[str]:
    """Splits a data row, which may be sparse and may use either kind of quotation mark."""
    if text.startswith("{"):
        return _sparse_arff_cells(text, width)
    text = text.replace("\t", " ")
    reader = csv.reader(
        [text],
        delimiter="," if "," in text else " ",
        quotechar="'" if "'" in text else '"',
        escapechar="\\",
        skipinitialspace=True,
    )
    return ["" if cell.strip() == "?" else cell.strip() for cell in next(reader)]


def _sparse_arff_cells(text: str, width: int) -> list[str]:
    """Expands a row such as "{0 1.5, 3 red}", in which the other columns are zero."""
    cells = ["0"] * width
    for entry in filter(str.strip, text.strip("{}").split(",")):
        index, _, value = entry.strip().partition(" ")
        if not index.isdecimal() or int(index) >= width:
            return []  # reported as a ragged row
        cells[int(index)] = "" if value.strip() == "?" else value.strip("'\" ")
    return cells


def _read_libsvm(source: str, open_lines: OpenLines) -> Table | None:
    """Reads rows of "target index:value ...", as columns named x1, x2, ... and y."""
    if not _looks_like_libsvm(open_lines):
        return None
    # Only a pass over the whole file shows how wide it is.
    indices = {index for line in _libsvm_lines(open_lines) for index in _libsvm_pairs(source, line)}
    highest = max(indices)
    if highest > _LIBSVM_MAX_INDEX:
        raise ValueError(
            f"{source} has {highest:,} input columns, and gpx reads at most {_LIBSVM_MAX_INDEX:,} "
            "from a LIBSVM file. Reduce them first."
        )
    lowest = 0 if 0 in indices else 1
    names = [f"x{index}" for index in range(lowest, highest + 1)] + ["y"]
    chunks = _libsvm_chunks(source, open_lines, names)
    return Table(source, names, chunks, has_header=True, row_noun="line", is_sparse=True)


def _libsvm_lines(open_lines: OpenLines) -> Iterator[Line]:
    """Yields the lines without their comments."""
    for number, text in open_lines():
        content, _, _ = text.partition("#")
        if content.strip():
            yield Line(number, content.strip())


def _libsvm_target(text: str) -> str:
    return text.split(maxsplit=1)[0]


def _looks_like_libsvm(open_lines: OpenLines) -> bool:
    """Returns whether the first row, and at least half of those at the top, have LIBSVM's form."""
    head = [line.text for line in itertools.islice(_libsvm_lines(open_lines), _LIBSVM_SAMPLE_ROWS)]
    well_formed = [
        text
        for text in head
        if _LIBSVM_ROW.fullmatch(text) and numbers.is_number(_libsvm_target(text))
    ]
    if not any(map(_LIBSVM_CLEAR_PAIR.search, well_formed)):
        return False
    return bool(_LIBSVM_ROW.fullmatch(head[0])) and len(well_formed) >= len(head) / 2


def _libsvm_pairs(source: str, line: Line) -> dict[int, str]:
    """Returns a row's inputs by their indices."""
    if _LIBSVM_ROW.fullmatch(line.text):
        _, *fields = line.text.split()
        pairs = [field.split(":") for field in fields if not field.startswith("qid:")]
        by_index = {int(index): value for index, value in pairs}
        if len(by_index) == len(pairs):
            return by_index
    raise ValueError(
        f"{source}, line {line.number}: a LIBSVM row is a target, then index:value pairs with "
        "each index once. Correct that line."
    )


def _libsvm_chunks(source: str, open_lines: OpenLines, names: list[str]) -> Iterator[Chunk]:
    """Yields dense chunks. Until reading starts, `columns.match` may still append to `names`."""
    lines = _libsvm_lines(open_lines)
    column_of = {name: column for column, name in enumerate(names)}
    chunk_rows = _LIBSVM_CHUNK_CELLS // len(names) + 1
    while batch := list(itertools.islice(lines, chunk_rows)):
        cells = np.full((len(names), len(batch)), "0", object)
        for row, line in enumerate(batch):
            cells[column_of["y"], row] = _libsvm_target(line.text)
            for index, value in _libsvm_pairs(source, line).items():
                cells[column_of[f"x{index}"], row] = value
        yield Chunk([line.number for line in batch], cells.tolist(), ragged={})


def _read_geo_eas(source: str, open_lines: OpenLines) -> Table | None:
    """Reads a title, the number of variables, a line that names each, and then rows of numbers."""
    lines = open_lines()
    count_line = next(lines, None)
    # If the first line that is not blank is line 2, the title is blank and this is the count.
    if count_line is not None and count_line.number != 2:
        count_line = next(lines, None)
    match = _GEO_EAS_COUNT.match(count_line.text) if count_line else None
    if not match:
        return None

    count = int(match["count"])
    descriptions = [line.text.strip() for line in itertools.islice(lines, count)]
    first = next(lines, None)
    if first is None or any(map(_is_all_numbers, descriptions)):
        return None
    suitable = (each for each in _GEO_EAS_DELIMITERS if _is_row(first.text, each, count))
    delimiter = next(suitable, None)
    if delimiter is None:
        return None
    # A plain table's second line may begin with its width by chance.
    if sum(_is_row(text, delimiter, count) for text in descriptions) > count / 2:
        return None

    names = [_GEO_EAS_PADDING.split(description)[0] for description in descriptions]
    body = itertools.chain([first], lines)
    rows = (Row(number, delimiter.split(text.strip())) for number, text in body)
    table = _named_table(source, names, rows)
    first_cells = ((first.number, cell) for cell in delimiter.split(first.text.strip()))
    table.decimal = numbers.decimal_mark(first_cells, source, points_are_usual=True)
    return table


def _is_row(text: str, delimiter: re.Pattern[str], width: int) -> bool:
    """Returns whether a line splits into `width` cells, and some of them are numbers."""
    cells = delimiter.split(text.strip())
    return len(cells) >= width and not any(cells[width:]) and any(map(numbers.is_number, cells))


def _is_all_numbers(text: str) -> bool:
    return all(map(numbers.is_number, text.replace(",", " ").split()))
