"""NumPy, MATLAB, Parquet and Excel files."""

import contextlib
import importlib
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from gpx.runtime import machine
from gpx.tables.files import layout
from gpx.tables.files.table import CHUNK_ROWS, Chunk, ReadOptions, Table

_TARGET_NAMES = ("y", "target", "targets", "label", "labels", "output", "outputs")


def _optional(module: str, path: Path) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading {path} needs {module.partition('.')[0]}. Install gpx with its tables extra: "
            'pip install ".[tables]" in the checkout.'
        ) from None


def _chunks(columns: Sequence[np.ndarray], first_row: int = 1) -> Iterator[Chunk]:
    for start in range(0, len(columns[0]), CHUNK_ROWS):
        parts = [column[start : start + CHUNK_ROWS] for column in columns]
        yield Chunk(range(first_row + start, first_row + start + len(parts[0])), parts, {})


def _from_variables(path: Path, variables: Mapping[str, np.ndarray], wanted: str | None) -> Table:
    """The variables side by side, with a target-like name last."""
    listing = ", ".join(f"{name} {array.shape}" for name, array in variables.items())
    advice = f"It holds {listing or 'nothing'}. Choose with {path}:NAME or {path}:INPUTS,TARGET."
    names = (
        wanted.split(",")
        if wanted
        else sorted(
            (name for name in variables if variables[name].size != 1 or len(variables) == 1),
            key=lambda name: name.lower().split("_")[0] in _TARGET_NAMES,
        )
    )
    if not names or not set(names) <= set(variables):
        raise ValueError(f"{path} has no variable {wanted or 'with rows'}. {advice}")
    arrays = [variables[name] for name in names]
    if (
        any(array.ndim not in (1, 2) for array in arrays)
        or len({len(array) for array in arrays}) > 1
    ):
        raise ValueError(f"The variables in {path} are not the columns of one table. {advice}")
    labels, columns = list[str](), list[np.ndarray]()
    for name, array in zip(names, arrays, strict=True):
        fields = array.dtype.names
        own = [array[field] for field in fields] if fields else list(np.atleast_2d(array.T))
        numbered = [f"{name}_{i}" if len(names) > 1 else "" for i in range(len(own))]
        labels += fields or ([name] if len(own) == 1 else numbered)
        columns += own
    if not columns:
        raise ValueError(f"{path} has no columns. {advice}")
    has_header = len(columns) == len(names) > 1 or bool(arrays[0].dtype.names)
    return Table(
        str(path),
        labels,
        _chunks(columns),
        has_header,
        target_width=len(own) if len(names) > 1 else 1,
    )


def read_numpy(path: Path, part: str | None, options: ReadOptions) -> Table:
    try:
        loaded = np.load(path, mmap_mode="r")
        variables = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a file of plain NumPy arrays. "
            "Save numbers, not objects, with numpy.save."
        ) from error
    return _from_variables(path, variables, part)


def _dense(path: Path, name: str, value: Any) -> np.ndarray:
    if not scipy.sparse.issparse(value):
        return np.asarray(value)
    if 8 * math.prod(value.shape) > machine.available_bytes() / 4:
        raise ValueError(
            f"The sparse variable {name} in {path} has shape {value.shape}, too large to hold in "
            "full. Save fewer of its columns."
        )
    return value.toarray()


def read_matlab(path: Path, part: str | None, options: ReadOptions) -> Table:
    try:
        content = scipy.io.loadmat(path)
    except NotImplementedError:
        raise ValueError(
            f"{path} is a MATLAB 7.3 file. Save it again with save(..., '-v7')."
        ) from None
    arrays = {
        name: _dense(path, name, value)
        for name, value in content.items()
        if not name.startswith("__")
    }
    # MATLAB has no vectors, and a row of values is the usual stand-in for one.
    rows = {array.shape[0] for array in arrays.values()} - {1}
    turned = {
        name: a.T if len(a) == 1 and len(arrays) > 1 and (a.size in rows or not rows) else a
        for name, a in arrays.items()
    }
    return _from_variables(path, turned, part)


def _arrow_values(column: Any) -> np.ndarray:
    if getattr(column.type, "tz", None):  # NumPy would forget that they have a zone
        return np.datetime_as_string(column.to_numpy(zero_copy_only=False), "us", "UTC")
    if hasattr(column, "dictionary_decode"):
        column = column.dictionary_decode()
    if str(column.type) == "bool":
        column = column.cast("float64")
    return column.to_numpy(zero_copy_only=False)


def read_parquet(path: Path, part: str | None, options: ReadOptions) -> Table:
    file = _optional("pyarrow.parquet", path).ParquetFile(path)
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]

    def chunks() -> Iterator[Chunk]:
        first_row = 1
        with file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=names):
                yield from _chunks(list(map(_arrow_values, batch.columns)), first_row)
                first_row += batch.num_rows

    stored = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    index = tuple(place for place, name in enumerate(names) if name in stored)
    notes = [
        f"{names[place]!r} is pandas's index; --ignore it if it only numbers the rows."
        for place in index
    ]
    types = (str(file.schema_arrow.field(name).type) for name in names)
    declared = tuple(place for place, kind in enumerate(types) if kind.startswith("dictionary"))
    tidy = list(map(layout.tidy_name, names))
    return Table(str(path), tidy, chunks(), True, notes=notes, index=index, declared=declared)


def _sheet_cells(path: Path, part: str | None, first_row: int) -> list[list[str]]:
    book = _optional("openpyxl", path).load_workbook(path, read_only=True, data_only=True)
    with contextlib.closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write a size that is too small
        filled = [
            s.title
            for s in book.worksheets
            if any(c is not None for row in s.iter_rows(max_row=100, values_only=True) for c in row)
        ]
        if part not in filled and (part or len(filled) != 1):
            raise ValueError(
                f"{path} has data in the sheets {filled}. Choose one with {path}:SHEET."
            )
        rows = book[part or filled[0]].iter_rows(min_row=first_row, values_only=True)
        return [["" if cell is None else str(cell) for cell in row] for row in rows]


def read_excel(path: Path, part: str | None, options: ReadOptions) -> Table:
    cells = _sheet_cells(path, part, options.skip_rows + 1)
    width = max(map(len, cells), default=0)
    rows = (
        layout.Row(number, row + [""] * (width - len(row)))
        for number, row in enumerate(cells, options.skip_rows + 1)
    )
    return layout.table(str(path), rows, options, [])


READERS = {
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".mat": read_matlab,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".xlsx": read_excel,
    ".xlsm": read_excel,
}
