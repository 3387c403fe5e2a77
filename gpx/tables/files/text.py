"""Delimited text: its compression, encoding, comments and delimiter."""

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
from typing import IO

from gpx.tables import numbers
from gpx.tables.files import declared, layout
from gpx.tables.files.layout import Row
from gpx.tables.files.table import ReadOptions, Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"\s*(#+|%+|//)")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def _open_bytes(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else open(path, "rb")  # type: ignore[return-value]


def _encoding(path: Path, notes: list[str]) -> str:
    with _open_bytes(path) as file:
        head = file.read(2**20)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 3:  # digits in UTF-16 have a zero in every other byte
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise ValueError(
            f"{path} is not text. Save it as CSV, .npy, .npz, .mat, .parquet or .xlsx."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        notes.append(
            "It is not UTF-8 and was read as cp1252; if names look wrong, give --encoding."
        )
        return "cp1252"
    return "utf-8"


def _lines(path: Path, encoding: str, skip: int) -> Iterator[tuple[int, str]]:
    # A byte that does not decode can only be in text, which is refused if its column is used.
    with io.TextIOWrapper(_open_bytes(path), encoding, errors="replace") as file:  # type: ignore[type-var]
        for number, line in itertools.islice(enumerate(file, 1), skip, None):
            if line.strip("\x1a\ufeff \t\n"):
                yield number, line.lstrip("\ufeff")


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not numbers.starts_with_error_value(line.lstrip())


def _rows(lines: Iterable[tuple[int, str]], delimiter: str, strict: bool = False) -> Iterator[Row]:
    """Splits lines into fields. A space stands for any run of whitespace."""
    first_lines: list[int] = []  # a quoted field can span lines

    def feed() -> Iterator[str]:
        for number, line in lines:
            first_lines.append(number)
            yield line.replace("\t", " ").strip() if delimiter == " " else line

    try:
        for fields in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if (
                strict
                and len(first_lines) > 1
                and any(
                    field.count(delimiter) > 1
                    and "\n" in field
                    and numbers.is_number(field.rstrip().rpartition(delimiter)[2])
                    for field in fields
                )
            ):
                raise csv.Error("a quotation mark is not closed, and swallows the rows after it")
            yield Row(first_lines[0], fields)
            first_lines.clear()
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Line {first_lines[0]} cannot be split into fields: {error}. Correct that line."
            ) from None


def _fit(sample: list[tuple[int, str]], delimiter: str) -> tuple[float, float]:
    """The share of rows with the usual width, and how many numbers-per-field those rows hold."""
    rows = [row.cells for row in _rows(sample, delimiter) if any(map(numbers.is_number, row.cells))]
    widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
    if not widths:
        return 0, 0
    width, count = widths.most_common(1)[0]
    filled = [[cell for cell in cells if cell.strip()] for cells in rows if len(cells) == width]
    return count / len(rows), sum(
        sum(map(numbers.is_number, cells)) / len(cells) for cells in filled
    )


def _delimiter(sample: list[tuple[int, str]]) -> str:
    fits = {delimiter: _fit(sample, delimiter) for delimiter in ";|\t, "}
    best = max(fits, key=lambda delimiter: fits[delimiter][1])
    # These never stand inside a number, as commas and spaces can, so regular use settles it.
    for delimiter in ";|" + "\t" * (best != " "):
        if fits[delimiter][0] > 0.5 and fits[delimiter][1] > fits[best][1] / 10:
            return delimiter
    return best if fits[best][1] else ","


def read(path: Path, options: ReadOptions) -> Table:
    notes: list[str] = []
    try:
        encoding = codecs.lookup(options.encoding or _encoding(path, notes)).name
    except LookupError:
        raise ValueError(
            f"Unknown --encoding {options.encoding!r}. Try utf-8, cp1252 or cp1251."
        ) from None
    from_top = functools.partial(_lines, path, encoding, options.skip_rows)
    if table := declared.read(str(path), from_top):
        table.notes += notes
        return table
    lines = from_top()
    head = list(itertools.islice(lines, layout.SAMPLE_ROWS))
    if stated := head and _DECLARED_DELIMITER.fullmatch(head[0][1]):
        del head[0]
    plain = [entry for entry in head if not _is_comment(entry[1])]
    delimiter = stated[1] if stated else _delimiter(plain[:200])

    def without_comments() -> Iterator[tuple[int, str]]:
        skipped = 0
        for entry in itertools.chain(head, lines):
            if _is_comment(entry[1]):
                skipped += 1
            else:
                yield entry
        if skipped:
            notes.append(f"Comment lines passed over: {skipped}.")

    # numpy.savetxt and gnuplot write the header as the last comment above the data.
    above = list(itertools.takewhile(lambda entry: _is_comment(entry[1]), head))[-1:]
    bare = [(n, re.sub(r"^\s*([#%]+ |#+|//)", "", line)) for n, line in above]
    commented_header = next(_rows(bare, delimiter), None)
    if commented_header and delimiter in " \t" and "," in bare[0][1]:  # as people write for savetxt
        with_commas = next(_rows(bare, ","))
        widths = {len(row.cells) for row in _rows(plain[:5], delimiter)}
        commented_header = with_commas if {len(with_commas.cells)} == widths else commented_header
    rows = _rows(without_comments(), delimiter, strict=True)
    return layout.table(str(path), rows, options, notes, delimiter, commented_header)
