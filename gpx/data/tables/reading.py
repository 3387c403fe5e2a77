"""Opening a file of any supported format, and converting its chosen columns to numbers."""

import contextlib
import shlex
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from jaxtyping import Bool, Float

from gpx.data.tables import binary, numbers, text
from gpx.data.tables.table import Chunk, ReadOptions, Table


@contextlib.contextmanager
def _explaining_damage(source: object) -> Iterator[None]:
    try:
        yield
    except (
        EOFError,
        KeyError,
        zipfile.BadZipFile,
        zlib.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise ValueError(
            f"{source} is damaged or cut short ({error}). Save or copy it again."
        ) from error


def open_table(source: str, options: ReadOptions) -> Table:
    """`source` is a path, which may end in :SHEET or :VARIABLE,VARIABLE."""
    path, part = Path(source).expanduser(), None
    if not path.exists() and Path(source.rpartition(":")[0]).suffix.lower() in binary.READERS:
        path, part = Path(source.rpartition(":")[0]).expanduser(), source.rpartition(":")[2]
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    reader = binary.READERS.get(path.suffix.lower())
    with _explaining_damage(path):
        return reader(path, part, options) if reader else text.read(path, options)


def _as_numbers(table: Table, chunk: Chunk, column: int) -> Float[np.ndarray, " rows"]:
    cells: Any = chunk.columns[column]
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "biuf":
            return cells.astype(np.float64)
        cells = ["" if cell is None else str(cell) for cell in cells]
    joined = "".join(cells)
    # float() is ten times faster than `parse`, but takes 1_000, and knows only decimal points.
    if "_" not in joined and (table.decimal == "." or "." not in joined):
        with contextlib.suppress(ValueError):
            return np.array([float(cell.replace(table.decimal, ".")) for cell in cells])
    values = [
        np.nan if i in chunk.ragged else numbers.parse(cell, table.decimal)
        for i, cell in enumerate(cells)
    ]
    if None in values:
        row = values.index(None)
        where = f"{table.source}, {table.place} {chunk.places[row]}, column {table.label(column)}"
        if numbers.is_number(cells[row]):
            raise ValueError(
                f"{where}: {cells[row]!r} does not have the decimal mark {table.decimal!r} "
                "of the other numbers. Use one mark throughout, and name it with --decimal."
            )
        raise ValueError(
            f"{where}: {cells[row][:60]!r} is text or a date, not a number. Correct it, or leave "
            f"the column out with --ignore={shlex.quote(table.names[column] or str(column))}."
        )
    return np.array(values)


def _refuse_gap(
    table: Table, chunk: Chunk, columns: Sequence[int], values: np.ndarray, row: int
) -> None:
    where = f"{table.source}, {table.place} {chunk.places[row]}"
    if row in chunk.ragged:
        count, width = chunk.ragged[row], len(table.names)
        fault = (
            f"column {table.label(count)} is absent"
            if count < width
            else f"there are values after column {table.label(width - 1)}"
        )
        raise ValueError(
            f"{where}: the row is ragged, with {count} fields for {width} columns: {fault}. "
            "Correct it, or give --drop_missing."
        )
    index = int(np.argmin(np.isfinite(values[row])))
    fault = "missing" if np.isnan(values[row, index]) else "infinite"
    raise ValueError(
        f"{where}, column {table.label(columns[index])}: "
        f"the value is {fault} (NaN, inf or empty). Fill it in, or give --drop_missing."
    )


def stream(
    table: Table, columns: Sequence[int], drop_missing: bool
) -> Iterator[tuple[Float[np.ndarray, "rows columns"], Bool[np.ndarray, " rows"]]]:
    """Chunks of the chosen columns, and which of their rows are complete."""
    incomplete = 0
    with _explaining_damage(table.source):
        for chunk in table.chunks:
            values = np.stack([_as_numbers(table, chunk, column) for column in columns], 1)
            complete = np.isfinite(values).all(1)
            complete[list(chunk.ragged)] = False
            if not drop_missing and not complete.all():
                _refuse_gap(table, chunk, columns, values, int(np.argmin(complete)))
            incomplete += int(np.sum(~complete))
            yield values, complete
    if drop_missing:
        table.notes.append(
            f"Dropped {incomplete} row{'s' * (incomplete != 1)} with missing values."
        )


def complete_rows(
    table: Table, columns: Sequence[int], drop_missing: bool
) -> Float[np.ndarray, "rows columns"]:
    parts = [values[complete] for values, complete in stream(table, columns, drop_missing)]
    if not sum(map(len, parts)):
        raise ValueError(
            f"{table.source} has no complete data rows. "
            "Check the file, or --ignore an empty column."
        )
    return np.concatenate(parts)
