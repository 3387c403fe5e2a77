"""Opens a file of any supported format, and reads its chosen columns.

Fitting reads them whole, with `whole_columns`. Predicting reads a chunk at a time, with `stream`,
so that a file can be larger than memory.
"""

import contextlib
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.io
from jaxtyping import Bool, Float

from gpx.runtime import files
from gpx.tables import suspects
from gpx.tables.files import binary, conversion, marks, text
from gpx.tables.files.table import Chunk, ReadOptions, Table

# What the libraries raise for a damaged file. KeyError is for a member that an archive lacks.
_DAMAGE_ERRORS = (EOFError, KeyError, zipfile.BadZipFile, zlib.error, scipy.io.matlab.MatReadError)
# A streamed file is searched for rows of totals only if it has at most this many cells.
_MOST_CELLS_FOR_TOTALS = 2**21


class ParsedChunk(NamedTuple):
    """The chosen columns of one chunk, converted and checked.

    Attributes:
        columns: Each holds numbers, NumPy's dates, or objects such as text, with None for a gap.
        numbers: The same as a matrix, with 0 for a date or text and NaN for a gap.
        is_valid: Whether each cell is finite, or is a gap in a column that may have gaps.
        is_complete: Whether each row has the right width and a finite value in every column.
        is_usable: Whether each row can be given to a model.
        origin: The chunk's row numbers and ragged rows, for messages. Its cells are not kept.
    """

    columns: list[np.ndarray]
    numbers: Float[np.ndarray, "rows columns"]
    is_valid: Bool[np.ndarray, "rows columns"]
    is_complete: Bool[np.ndarray, " rows"]
    is_usable: Bool[np.ndarray, " rows"]
    origin: Chunk

    def head(self, count: int) -> "ParsedChunk":
        """Returns the first `count` rows."""
        return ParsedChunk(
            [column[:count] for column in self.columns],
            self.numbers[:count],
            self.is_valid[:count],
            self.is_complete[:count],
            self.is_usable[:count],
            self.origin,
        )


def open_table(source: str, options: ReadOptions) -> Table:
    """Opens the file at `source`, a path that may end in :SHEET or :VARIABLE,VARIABLE."""
    path = files.expanded(source)
    part = None
    before_colon, _, after_colon = source.rpartition(":")
    if not path.exists() and Path(before_colon).suffix.lower() in binary.READERS:
        path = files.expanded(before_colon)
        part = after_colon
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")

    reader = binary.READERS.get(path.suffix.lower())
    with _explaining_damage(str(path)):
        table = reader(path, part, options) if reader else text.read(path, options)
    table.missing = options.missing
    return table


def whole_columns(
    table: Table, columns: Sequence[int], input_count: int, target_count: int, drop_missing: bool
) -> list[np.ndarray]:
    """Reads the whole of each column, apart from any closing rows of totals.

    Args:
        table: The open file.
        columns: The inputs, then the targets, then any others, which must be numbers.
        input_count: How many of the columns are inputs. They may have gaps.
        target_count: How many are targets. They may be text, booleans or limits such as <0.7, and
            may have gaps if there are several.
        drop_missing: Whether to drop every row that is ragged or lacks a finite value.

    Raises:
        ValueError: If a row cannot be used and `drop_missing` is off, or no row is left.
    """
    gappy_count = input_count + target_count if target_count > 1 else input_count
    inputs = columns[:input_count]
    targets = columns[input_count : input_count + target_count]
    is_text = {column: True for column in inputs if column in table.categorical}
    converted = list(_convert_chunks(table, columns, inputs, targets, is_text))
    texts_by_column = {
        column: _different_texts(arrays[position] for _, arrays in converted)
        for position, column in enumerate(inputs)
    }
    marks.settle(table, texts_by_column, drop_missing)
    chunks = [_check_cells(table, columns, *each, gappy_count) for each in converted]
    if chunks:
        chunks = _without_totals(table, chunks)
    usable_parts = [
        [column[chunk.is_usable] for column in chunk.columns]
        for chunk in _drop_or_refuse_rows(table, columns, chunks, drop_missing)
        if chunk.is_usable.any()
    ]
    if not usable_parts:
        raise ValueError(
            f"{table.source} has no complete data rows. "
            "Check the file, or --ignore an empty column."
        )
    return [_concatenate(parts) for parts in zip(*usable_parts, strict=True)]


def stream(
    table: Table, columns: Sequence[int], is_text: Sequence[bool], drop_missing: bool
) -> Iterator[ParsedChunk]:
    """Reads input columns a chunk at a time. `is_text` says which hold dates or text.

    Rows that `drop_missing` drops are only marked as not usable, so that the caller can keep its
    output in step with the file. A mark such as NA is a gap unless `table.level_marks` has it.
    """
    is_text_by_column = dict(zip(columns, is_text, strict=True))
    converted = _convert_chunks(table, columns, columns, (), is_text_by_column)
    chunks = (_check_cells(table, columns, *each, len(columns)) for each in converted)
    return _drop_or_refuse_rows(table, columns, _warning_of_totals(table, chunks), drop_missing)


@contextlib.contextmanager
def _explaining_damage(source: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE_ERRORS as error:
        raise ValueError(
            f"{source} is damaged or cut short ({error}). Save or copy it again."
        ) from error


def _convert_chunks(
    table: Table,
    columns: Sequence[int],
    inputs: Sequence[int],
    targets: Sequence[int],
    is_text: dict[int, bool],
) -> Iterator[tuple[Chunk, list[np.ndarray]]]:
    """Yields each chunk without its cells, and its chosen columns converted.

    Only `inputs` and `targets` may be text. One that `is_text` does not list is added to it by the
    first chunk in which it has values. Until then it is kept as text.
    """
    with _explaining_damage(table.source):
        for chunk in table.chunks:
            arrays = []
            for column in columns:
                is_input = column in inputs
                cells = conversion.cells_of(table, chunk, column)
                may_be_text = is_input or column in targets
                if may_be_text and column not in is_text:
                    holds_text = conversion.holds_text(cells, is_input)
                    if holds_text is not None:
                        is_text[column] = holds_text
                if is_text.get(column, may_be_text):
                    arrays.append(conversion.as_text(table, cells))
                elif column in targets:
                    arrays.append(conversion.as_target(table, chunk, column, cells))
                else:
                    arrays.append(conversion.as_numbers(table, chunk, column, cells, is_input))
            yield chunk._replace(columns=()), arrays  # text takes far more memory than numbers


def _different_texts(parts: Iterable[np.ndarray]) -> set[str]:
    cells = set().union(*(part for part in parts if part.dtype == object))
    return {cell for cell in cells if isinstance(cell, str)}


def _check_cells(
    table: Table, columns: Sequence[int], chunk: Chunk, arrays: list[np.ndarray], gappy_count: int
) -> ParsedChunk:
    """Finds the valid cells and usable rows. The first `gappy_count` columns may have gaps."""
    arrays = [marks.as_gaps(table, *each) for each in zip(columns, arrays, strict=True)]
    numbers = np.stack([_numbers_or_zeros(array) for array in arrays], axis=1)
    is_valid = np.isfinite(numbers)
    is_complete = is_valid.all(axis=1)
    is_valid[:, :gappy_count] |= np.isnan(numbers[:, :gappy_count])
    is_usable = is_valid.all(axis=1)

    ragged_rows = list(chunk.ragged)
    is_complete[ragged_rows] = False
    is_usable[ragged_rows] = False
    return ParsedChunk(arrays, numbers, is_valid, is_complete, is_usable, chunk)


def _numbers_or_zeros(column: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Returns floats as they are. Other values become 0, or NaN where they are missing."""
    if column.dtype.kind == "f":
        return column
    if column.dtype == object:
        return np.array([cell if isinstance(cell, float | None) else 0 for cell in column], float)
    return np.where(np.isnat(column), np.nan, 0)


def _drop_or_refuse_rows(
    table: Table, columns: Sequence[int], chunks: Iterable[ParsedChunk], drop_missing: bool
) -> Iterator[ParsedChunk]:
    """Marks and counts incomplete rows if `drop_missing`, and otherwise refuses an unusable row."""
    dropped = 0
    for chunk in chunks:
        if drop_missing:
            dropped += int(np.count_nonzero(~chunk.is_complete))
            yield chunk._replace(is_usable=chunk.is_complete)
        elif chunk.is_usable.all():
            yield chunk
        else:
            _refuse_first_unusable_row(table, columns, chunk)
    if drop_missing:
        noun = "row" if dropped == 1 else "rows"
        table.notes.append(f"Dropped {dropped} {noun} with missing values.")


def _refuse_first_unusable_row(
    table: Table, columns: Sequence[int], chunk: ParsedChunk
) -> NoReturn:
    """Raises a ValueError that locates a ragged row, or a missing or infinite value."""
    row = int(np.flatnonzero(~chunk.is_usable)[0])
    where = table.locate(chunk.origin, row)
    if row in chunk.origin.ragged:
        field_count = chunk.origin.ragged[row]
        width = len(table.names)
        if field_count < width:
            fault = f"column {table.label(field_count)} is absent"
        else:
            fault = f"there are values after column {table.label(width - 1)}"
        raise ValueError(
            f"{where}: the row is ragged, with {field_count} fields for {width} columns: {fault}. "
            "Correct it, or give --drop_missing."
        )
    position = int(np.flatnonzero(~chunk.is_valid[row])[0])
    fault = "missing (NaN or empty)" if np.isnan(chunk.numbers[row, position]) else "infinite"
    raise ValueError(
        f"{where}, column {table.label(columns[position])}: "
        f"the value is {fault}. Fill it in, or give --drop_missing."
    )


def _totals(table: Table, chunks: list[ParsedChunk]) -> tuple[int, str]:
    """Returns how many rows of totals close the file, and where. They may straddle two chunks."""
    count = suspects.closing_rows(np.concatenate([chunk.numbers for chunk in chunks]))
    row_numbers = [number for chunk in chunks[-2:] for number in chunk.origin.row_numbers]
    listing = ", ".join(map(str, row_numbers[len(row_numbers) - count :]))
    return count, f"{table.row_noun} {listing}"


def _warning_of_totals(table: Table, chunks: Iterable[ParsedChunk]) -> Iterator[ParsedChunk]:
    """Yields every chunk, and then warns if the last rows look like totals."""
    held = []
    cell_count = 0
    for chunk in chunks:
        cell_count += chunk.numbers.size
        held.append(chunk._replace(columns=[]))
        if cell_count > _MOST_CELLS_FOR_TOTALS:
            held.clear()
        yield chunk
    if not held:
        return
    count, where = _totals(table, held)
    if count:
        warnings.warn(
            f"{table.source} seems to end with totals of the rows above ({where}). They were read "
            "as data. If they are totals, ignore their results.",
            stacklevel=1,
        )


def _without_totals(table: Table, chunks: list[ParsedChunk]) -> list[ParsedChunk]:
    """Removes closing rows of totals, and notes them."""
    closing_count, where = _totals(table, chunks)
    if not closing_count:
        return chunks
    table.notes.append(f"Passed over as totals of the rows above: {where}.")

    kept = []
    rows_to_keep = sum(len(chunk.numbers) for chunk in chunks) - closing_count
    for chunk in chunks:
        kept.append(chunk.head(rows_to_keep))
        rows_to_keep = max(rows_to_keep - len(chunk.numbers), 0)
    return kept


def _concatenate(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Joins a column's chunks.

    A column may be empty for whole chunks before it shows its kind, and a target may have limits
    in only some chunks. Those chunks hold objects, and the others then join them as objects.
    """
    if all(part.dtype != object for part in parts):
        return np.concatenate(parts)
    # Only NaN differs from itself.
    return np.concatenate([np.where(part != part, np.array(None), part) for part in parts])
