"""Text formats that declare their own columns: Geo-EAS, ARFF and LIBSVM."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from gpx.tables import numbers
from gpx.tables.files import layout
from gpx.tables.files.layout import Row
from gpx.tables.files.table import Chunk, Table

Lines: TypeAlias = Iterator[tuple[int, str]]
_ATTRIBUTE = re.compile(
    r"""@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"([^"]*)"|([^\s{]+))""", re.IGNORECASE
)
_SPARSE_ROW = re.compile(r"[^\s:,;]+(\s+qid:\d+)?(\s+\d+:[^\s:,;]+)*")
_WIDEST_SPARSE = 5000


def _named_table(source: str, names: list[str], rows: Iterator[Row]) -> Table:
    chunks = layout.chunks(rows, len(names), list(range(len(names))))
    return Table(source, list(map(layout.tidy_name, names)), chunks, True, "line")


def _geo_eas(source: str, lines: Callable[[], Lines]) -> Table | None:
    """A title, the number of variables, a line to name each, then rows of numbers."""
    rest = lines()
    head = list(itertools.islice(rest, 2))
    if head and head[0][0] == 2:  # the title is blank
        rest, head = itertools.chain(head[1:], rest), head[:1] * 2
    if len(head) < 2 or not (count := re.match(r"\s*([1-9]\d{0,3})(\s|$)", head[1][1])):
        return None
    names = [line.strip() for _, line in itertools.islice(rest, int(count[1]))]
    rows = (Row(number, re.split(r"\s*,\s+|,(?=\S*,)|\s+", line.strip())) for number, line in rest)
    first = next(rows, None)
    if (
        first is None
        or len(first.cells) != len(names)
        or not any(map(numbers.is_number, first.cells))
        or any(all(map(numbers.is_number, name.replace(",", " ").split())) for name in names)
    ):
        return None
    # Geo-EAS may put a unit after the name, from the eleventh character.
    names = [re.split(r"\s{2,}|\t", name)[0] for name in names]
    table = _named_table(source, names, itertools.chain([first], rows))
    table.decimal = numbers.decimal_mark(((first.line, cell) for cell in first.cells), source, True)
    return table


def _arff_cells(line: str, width: int) -> list[str]:
    def split(text: str) -> list[str]:
        quote, delimiter = "'" if "'" in text else '"', "," if "," in text else " "
        fields = csv.reader(
            [text], delimiter=delimiter, quotechar=quote, escapechar="\\", skipinitialspace=True
        )
        return [cell.strip() for cell in next(fields)]

    if not line.startswith("{"):
        return split(line.replace("\t", " "))
    cells = ["0"] * width
    for entry in filter(str.strip, line.strip("{}").split(",")):
        index, _, value = entry.strip().partition(" ")
        if not index.isdecimal() or int(index) >= width:
            return []  # reported as a ragged row
        cells[int(index)] = value.strip("'\" ")
    return cells


def _arff(source: str, lines: Callable[[], Lines]) -> Table | None:
    rest = ((n, line.strip()) for n, line in lines() if not line.lstrip().startswith("%"))
    if not next(rest, (0, ""))[1].lower().startswith("@relation"):
        return None
    names, nominal = list[str](), []
    for number, line in itertools.takewhile(lambda entry: entry[1].lower() != "@data", rest):
        if not (match := _ATTRIBUTE.match(line)):
            raise ValueError(f"{source}, line {number}: ARFF needs @attribute or @data here.")
        nominal += [len(names)] * line.endswith("}")
        names.append(match[match.lastindex or 0].replace("\\", ""))
    if not names:
        raise ValueError(f"{source} is ARFF with no @attribute lines. Save it again.")
    table = _named_table(source, names, (Row(n, _arff_cells(line, len(names))) for n, line in rest))
    table.declared = tuple(nominal)
    return table


def _libsvm(source: str, lines: Callable[[], Lines]) -> Table | None:
    """Rows of "target index:value ...". The inputs are named x1, x2, ... by their indices."""

    def rows() -> Iterator[tuple[int, str]]:
        bare = ((number, line.partition("#")[0].strip()) for number, line in lines())
        return (entry for entry in bare if entry[1])

    def entries(number: int, line: str) -> dict[int, str]:
        pairs = [field.split(":") for field in line.split()[1:] if not field.startswith("qid:")]
        if not _SPARSE_ROW.fullmatch(line) or len(found := {int(i): v for i, v in pairs}) < len(
            pairs
        ):
            raise ValueError(
                f"{source}, line {number}: a LIBSVM row is a target, then index:value pairs with "
                "each index once. Correct that line."
            )
        return found

    head = [line for _, line in itertools.islice(rows(), 100)]
    sound = [
        line for line in head if _SPARSE_ROW.fullmatch(line) and numbers.is_number(line.split()[0])
    ]
    # "3.5 12:30" could be a number beside a time of day.
    telling = any(re.search(r"\s\d+:(?![0-5]\d(\s|$))", line) for line in sound)
    if not telling or not _SPARSE_ROW.fullmatch(head[0]) or 2 * len(sound) < len(head):
        return None
    used = {index for entry in rows() for index in entries(*entry)}
    if max(used) > _WIDEST_SPARSE:
        raise ValueError(
            f"{source} has {max(used):,} input columns, and gpx reads at most {_WIDEST_SPARSE:,} "
            "from a LIBSVM file. Reduce them first."
        )
    names = [*(f"x{i}" for i in range(min(*used, 1), max(used) + 1)), "y"]

    def chunks() -> Iterator[Chunk]:
        remaining = rows()
        while batch := list(itertools.islice(remaining, 2**20 // len(names) + 1)):
            place = {name: i for i, name in enumerate(names)}  # a model may have added some
            cells = np.full((len(names), len(batch)), "0", object)
            for row, (number, line) in enumerate(batch):
                cells[place["y"], row] = line.split(None, 1)[0]
                for index, value in entries(number, line).items():
                    cells[place[f"x{index}"], row] = value
            yield Chunk([number for number, _ in batch], cells.tolist(), {})

    return Table(source, names, chunks(), True, "line", is_sparse=True)


def read(source: str, lines: Callable[[], Lines]) -> Table | None:
    """None if the text is in none of these formats. `lines` starts from the top each time."""
    tables = (reader(source, lines) for reader in (_arff, _libsvm, _geo_eas))
    return next((table for table in tables if table), None)
