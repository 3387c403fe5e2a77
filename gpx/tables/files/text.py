"""Reads delimited text, and infers its compression, encoding, comments and delimiter."""

import codecs
import collections
import csv
import functools
import gzip
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from gpx.tables import numbers
from gpx.tables.files import headers, self_describing
from gpx.tables.files.table import Line, ReadOptions, Row, Table

_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# DOS's end-of-file character, a stray byte order mark, and white space.
_BLANK_CHARACTERS = "\x1a\ufeff \t\n"
_COMMENT = re.compile(r"\s*(#+|%+|//)")
# As above, but a percent sign with no space after it stays, since it may begin a name.
_HEADER_COMMENT_MARK = re.compile(r"^\s*([#%]+ |#+|//)")
# Excel's first line, such as "sep=;".
_STATED_DELIMITER = re.compile(r'"?sep=(?P<delimiter>.)"?\s*', re.IGNORECASE)
# In order of preference. A space stands for any run of white space.
_DELIMITERS = (";", "|", "\t", ",", " ")

# How much of the top of a file each inference reads.
_BYTES_FOR_ENCODING = 2**20
_LINES_FOR_DELIMITER = 200
_LINES_FOR_WIDTH = 5


class _DelimiterScore(NamedTuple):
    """How well a delimiter splits the lines that hold numbers.

    Attributes:
        regularity: The share of those rows that have the commonest width.
        numeric_rows: The sum, over the rows of that width, of the share of cells that are numbers.
    """

    regularity: float
    numeric_rows: float


def read(path: Path, options: ReadOptions) -> Table:
    """Opens a text file, which may be gzipped and may be in a self-describing format."""
    notes: list[str] = []
    try:
        encoding = codecs.lookup(options.encoding or _infer_encoding(path, notes)).name
    except LookupError:
        raise ValueError(
            f"Unknown --encoding {options.encoding!r}. Try utf-8, cp1252 or cp1251."
        ) from None
    open_lines = functools.partial(_lines, path, encoding, options.skip_rows)
    table = self_describing.read(str(path), open_lines)
    if table is not None:
        table.notes += notes
        return table

    lines = open_lines()
    head = list(itertools.islice(lines, headers.SAMPLE_ROWS))
    stated = _STATED_DELIMITER.fullmatch(head[0].text) if head else None
    if stated:
        del head[0]
    uncommented = [line for line in head if not _is_comment(line)]
    if stated:
        delimiter = stated["delimiter"]
    else:
        delimiter = _infer_delimiter(uncommented[:_LINES_FOR_DELIMITER])

    commented_header = _commented_header(head, uncommented, delimiter)
    body = _without_comments(itertools.chain(head, lines), notes)
    rows = _split(body, delimiter, strict=True)
    return headers.table_of_rows(str(path), rows, options, notes, delimiter, commented_header)


def _open_bytes(path: Path) -> IO[bytes]:
    """Opens a file, and decompresses it if it is gzipped, whatever its name."""
    with open(path, "rb") as file:
        is_gzipped = file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
    return gzip.open(path) if is_gzipped else open(path, "rb")  # type: ignore[return-value]


def _infer_encoding(path: Path, notes: list[str]) -> str:
    """Returns the encoding of a file, and adds to `notes` if that is only a guess."""
    with _open_bytes(path) as file:
        head = file.read(_BYTES_FOR_ENCODING)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:  # digits in UTF-16 have a zero in every other byte
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return "utf-16-le" if zeros_come_second else "utf-16-be"
    if 0 in head:
        raise ValueError(
            f"{path} is not text. Save it as CSV, .npy, .npz, .mat, .parquet or .xlsx."
        )
    try:
        # Incremental, because `head` may end within a character.
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        notes.append(
            "It is not UTF-8 and was read as cp1252; if names look wrong, give --encoding."
        )
        return "cp1252"
    return "utf-8"


def _lines(path: Path, encoding: str, skip: int) -> Iterator[Line]:
    """Yields the lines after the first `skip`, apart from blank ones."""
    # Bytes that do not decode are replaced, since they may be in a column that is not used.
    with io.TextIOWrapper(_open_bytes(path), encoding, errors="replace") as file:  # type: ignore[type-var]
        for number, text in itertools.islice(enumerate(file, start=1), skip, None):
            if text.strip(_BLANK_CHARACTERS):
                yield Line(number, text.lstrip("\N{BYTE ORDER MARK}"))


def _is_comment(line: Line) -> bool:
    if not _COMMENT.match(line.text):
        return False
    return not numbers.starts_with_error_value(line.text.lstrip())


def _without_comments(lines: Iterable[Line], notes: list[str]) -> Iterator[Line]:
    """Yields the lines that are not comments, and at the end counts the others in `notes`."""
    comment_count = 0
    for line in lines:
        if _is_comment(line):
            comment_count += 1
        else:
            yield line
    if comment_count:
        notes.append(f"Comment lines passed over: {comment_count}.")


def _commented_header(head: list[Line], uncommented: list[Line], delimiter: str) -> Row | None:
    """Returns the last comment above the data, where numpy.savetxt and gnuplot put the names."""
    comments = list(itertools.takewhile(_is_comment, head))
    if not comments:
        return None
    last = comments[-1]
    line = Line(last.number, _HEADER_COMMENT_MARK.sub("", last.text))
    header = next(_split([line], delimiter), None)
    # People give savetxt a header with commas, although it separates the numbers with spaces.
    if header and delimiter in (" ", "\t") and "," in line.text:
        with_commas = next(_split([line], ","))
        widths = {len(row.cells) for row in _split(uncommented[:_LINES_FOR_WIDTH], delimiter)}
        if widths == {len(with_commas.cells)}:
            return with_commas
    return header


def _split(lines: Iterable[Line], delimiter: str, strict: bool = False) -> Iterator[Row]:
    """Splits lines into rows of cells.

    A line that cannot be split raises a ValueError if `strict`. Otherwise it just ends the rows,
    since a wrong delimiter may be on trial.
    """
    row_lines: list[int] = []  # the current row has several if a quoted field spans lines

    def texts() -> Iterator[str]:
        for number, text in lines:
            row_lines.append(number)
            yield text.replace("\t", " ").strip() if delimiter == " " else text

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if strict and len(row_lines) > 1 and any(_holds_rows(c, delimiter) for c in cells):
                raise csv.Error("a quotation mark is not closed, and swallows the rows after it")
            yield Row(row_lines[0], cells)
            row_lines.clear()
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Line {row_lines[0]} cannot be split into fields: {error}. Correct that line."
            ) from None


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Returns whether a quoted cell looks like rows of data, and not like prose with a newline."""
    if "\n" not in cell or cell.count(delimiter) < 2:
        return False
    _, _, last_field = cell.rstrip().rpartition(delimiter)
    return numbers.is_number(last_field)


def _infer_delimiter(sample: list[Line]) -> str:
    """Returns the delimiter that best splits the lines into numbers, or else into even rows."""
    scores = {delimiter: _score(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter].numeric_rows)
    best_numeric_rows = scores[best].numeric_rows

    # Commas and spaces can stand inside a number, and score well by cutting it in two. The others
    # cannot, so regular use settles it. Tabs may only be part of the padding of aligned columns.
    decisive = (";", "|") if best == " " else (";", "|", "\t")
    for delimiter in decisive:
        score = scores[delimiter]
        if score.regularity > 0.5 and score.numeric_rows > best_numeric_rows / 10:
            return delimiter
    if best_numeric_rows:
        return best
    even = (delimiter for delimiter in _DELIMITERS[:-1] if _splits_evenly(sample, delimiter))
    return next(even, ",")


def _splits_evenly(sample: list[Line], delimiter: str) -> bool:
    """Returns whether most lines split into one number of cells, which is more than one."""
    widths = collections.Counter(len(row.cells) for row in _split(sample, delimiter))
    return any(width > 1 and count > len(sample) / 2 for width, count in widths.items())


def _score(sample: list[Line], delimiter: str) -> _DelimiterScore:
    rows = [row for row in _split(sample, delimiter) if any(map(numbers.is_number, row.cells))]
    widths = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if not widths:
        return _DelimiterScore(regularity=0, numeric_rows=0)
    [(width, count)] = widths.most_common(1)
    regular_rows = [row.filled() for row in rows if len(row.cells) == width]
    numeric_shares = [sum(map(numbers.is_number, cells)) / len(cells) for cells in regular_rows]
    return _DelimiterScore(regularity=count / len(rows), numeric_rows=sum(numeric_shares))
