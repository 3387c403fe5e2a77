"""The records that every file format is read into."""

import dataclasses
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

# Files are read this many rows at a time, so that a large one is never held whole as text.
CHUNK_ROWS = 2**14

# Part of one column: text from a text file or a spreadsheet, or an array from a binary file.
Cells: TypeAlias = Sequence[str] | np.ndarray


class ReadOptions(NamedTuple):
    """The user's answers to what a file leaves ambiguous. None means to infer it from the file.

    Attributes:
        header: Whether the first row holds names.
        skip_rows: How many lines to pass over at the top.
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding.
        missing: Marks and numeric codes for a missing value, beyond the usual ones.
    """

    header: bool | None = None
    skip_rows: int = 0
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()


class Line(NamedTuple):
    """A line of a text file, and its number counted from 1."""

    number: int
    text: str


class Row(NamedTuple):
    """A row of text cells, and the number of the line or spreadsheet row on which it starts."""

    line: int
    cells: list[str]

    def filled(self) -> list[str]:
        """Returns the cells that are not blank, stripped."""
        return [cell.strip() for cell in self.cells if cell.strip()]


class Chunk(NamedTuple):
    """Consecutive rows of a file, held by column.

    Attributes:
        row_numbers: The line or row of the file that each row came from, counted from 1.
        columns: The cells of every column of the table.
        ragged: For the index in this chunk of each row with too few or too many fields, how many
            it has.
    """

    row_numbers: Sequence[int]
    columns: Sequence[Cells]
    ragged: dict[int, int]


@dataclasses.dataclass
class Table:
    """An open file, whose columns are known and whose rows are still to be read.

    Attributes:
        source: The file's path, for messages.
        names: The name of each column, or "" where it has none.
        chunks: The rows. They can be read only once.
        has_header: Whether the names can identify the same columns in another file.
        row_noun: What messages call a row: "line" in a text file, and otherwise "row".
        decimal: The decimal mark of numbers in text.
        notes: Sentences that tell the user what was passed over or guessed. Reading adds to them.
        target_width: The number of columns in the variable that holds the default target.
        index_columns: The columns that label the rows, and so are not the default target.
        is_sparse: Whether a column that the file never mentions is all zeros.
        missing: The user's marks and codes for a missing value.
        categorical: The columns that the file or the user declares categorical.
        categories: The categories that the file lists for some of those columns.
        has_nulls: Whether the format has its own value for a gap, and so needs no mark.
        gap_marks: The marks, in lower case, that were found among numbers. Reading adds to them.
        level_marks: For some columns, the marks in lower case that are levels and not gaps.
    """

    source: str
    names: list[str]
    chunks: Iterator[Chunk]
    has_header: bool
    row_noun: str = "row"
    decimal: str = "."
    notes: list[str] = dataclasses.field(default_factory=list)
    target_width: int = 1
    index_columns: tuple[int, ...] = ()
    is_sparse: bool = False
    missing: tuple[str, ...] = ()
    categorical: tuple[int, ...] = ()
    categories: dict[int, Sequence[object]] = dataclasses.field(default_factory=dict)
    has_nulls: bool = False
    gap_marks: set[str] = dataclasses.field(default_factory=set)
    level_marks: dict[int, set[str]] = dataclasses.field(default_factory=dict)

    def label(self, column: int) -> str:
        """Returns how messages refer to a column: by its quoted name, or else by its position."""
        return repr(self.names[column]) if self.names[column] else str(column)

    def locate(self, chunk: Chunk, row: int) -> str:
        """Returns how messages refer to a row of a chunk, such as "data.csv, line 12"."""
        return f"{self.source}, {self.row_noun} {chunk.row_numbers[row]}"


def tidy_name(name: str) -> str:
    """Removes differences that a reader cannot see: of Unicode form, and of white space."""
    composed = unicodedata.normalize("NFC", name).replace("\N{ZERO WIDTH SPACE}", "")
    return " ".join(composed.split())
