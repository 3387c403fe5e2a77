"""What every file format is read into."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

CHUNK_ROWS = 2**14


class ReadOptions(NamedTuple):
    """Answers for what a file leaves ambiguous. None means: work it out from the file."""

    header: bool | None = None
    skip_rows: int = 0
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()  # further marks and codes for a missing value


class Chunk(NamedTuple):
    places: Sequence[int]  # the line or row number of each row
    columns: Sequence[Any]  # each a sequence of strings or a NumPy array
    ragged: dict[int, int]  # row within the chunk -> its number of fields, where that is wrong


@dataclasses.dataclass
class Table:
    source: str
    names: list[str]  # "" where a column has none
    chunks: Iterator[Chunk]
    has_header: bool  # whether the names identify columns across files
    place: str = "row"
    decimal: str = "."
    notes: list[str] = dataclasses.field(default_factory=list)
    target_width: int = 1  # columns in the variable that holds the default target
    index: tuple[int, ...] = ()  # columns that label the rows, and so are no default target
    is_sparse: bool = False  # whether a column that is absent is all zeros
    missing: tuple[str, ...] = ()
    declared: tuple[int, ...] = ()  # columns that the file itself calls categorical

    def label(self, column: int) -> str:
        return f"{self.names[column]!r}" if self.names[column] else str(column)
