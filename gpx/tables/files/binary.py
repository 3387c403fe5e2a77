"""Reads NumPy, MATLAB, Parquet and Excel files.

Every reader takes a path, the `part` that followed a colon in FILE:PART, and the user's options.
The part names variables or a sheet.
"""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.io
import scipy.sparse

from gpx.runtime import machine
from gpx.tables import series
from gpx.tables.files import headers
from gpx.tables.files.table import CHUNK_ROWS, Chunk, ReadOptions, Row, Table, tidy_name

if TYPE_CHECKING:
    import pyarrow

_TARGET_NAMES = ("y", "target", "targets", "label", "labels", "output", "outputs")
_BYTES_PER_FLOAT = 8
# A sparse variable may take this share of the free memory once dense, since reading copies it.
_DENSE_MEMORY_SHARE = 0.25
# A sheet counts as empty if this many rows at its top are.
_ROWS_TO_FIND_DATA = 100


def read_numpy(path: Path, part: str | None, options: ReadOptions) -> Table:
    """Opens a .npy or .npz file. Arrays of objects are refused, because unpickling runs code."""
    try:
        loaded = np.load(path, mmap_mode="r")
        variables = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a file of plain NumPy arrays. "
            "Save numbers, not objects, with numpy.save."
        ) from error
    return _table_of_variables(path, variables, part)


def read_matlab(path: Path, part: str | None, options: ReadOptions) -> Table:
    """Opens a .mat file of a version before 7.3."""
    try:
        content = scipy.io.loadmat(path)
    except NotImplementedError:
        raise ValueError(
            f"{path} is a MATLAB 7.3 file. Save it again with save(..., '-v7')."
        ) from None
    variables = {
        name: _dense(path, name, value)
        for name, value in content.items()
        if not name.startswith("__")  # SciPy's entries for the file's header
    }
    # MATLAB has no vectors, so a single row stands for a column if it is as long as the others.
    heights = {len(array) for array in variables.values()} - {1}
    if len(variables) > 1:
        for name, array in variables.items():
            if len(array) == 1 and (array.size in heights or not heights):
                variables[name] = array.T
    return _table_of_variables(path, variables, part)


def read_parquet(path: Path, part: str | None, options: ReadOptions) -> Table:
    """Opens a Parquet file. An index that pandas stored without a name is left out."""
    file = _import_optional("pyarrow.parquet", path).ParquetFile(path)
    schema = file.schema_arrow
    names = [name for name in schema.names if not name.startswith("__index_level_")]

    def chunks() -> Iterator[Chunk]:
        first_row = 1
        with file:
            for batch in file.iter_batches(CHUNK_ROWS, columns=names):
                yield from _chunks(
                    [_of_arrow(column).values for column in batch.columns], first_row
                )
                first_row += batch.num_rows

    index_names = (schema.pandas_metadata or {}).get("index_columns", ())
    index_columns = tuple(column for column, name in enumerate(names) if name in index_names)
    notes = [
        f"{names[column]!r} is pandas's index; --ignore it if it only numbers the rows."
        for column in index_columns
    ]
    categories = _parquet_categories(file, names)
    return Table(
        str(path),
        list(map(tidy_name, names)),
        chunks(),
        has_header=True,
        notes=notes,
        index_columns=index_columns,
        categorical=tuple(categories),
        categories=categories,
        has_nulls=True,
    )


def read_excel(path: Path, part: str | None, options: ReadOptions) -> Table:
    """Opens one sheet of a workbook. Its cells are read as text, as they would be from CSV."""
    first_row = options.skip_rows + 1
    sheet = _sheet_cells(path, part, first_row)
    width = max(map(len, sheet), default=0)
    rows = (
        Row(number, cells + [""] * (width - len(cells)))
        for number, cells in enumerate(sheet, start=first_row)
    )
    return headers.table_of_rows(str(path), rows, options, notes=[])


# The reader for each suffix. A file with any other suffix is read as text.
READERS: dict[str, Callable[[Path, str | None, ReadOptions], Table]] = {
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".mat": read_matlab,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".xlsx": read_excel,
    ".xlsm": read_excel,
}


def _import_optional(module: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package, _, _ = module.partition(".")
        raise ImportError(
            f"Reading {path} needs {package}. Install gpx with its tables extra: "
            'pip install ".[tables]" in the checkout.'
        ) from None


def _chunks(columns: Sequence[np.ndarray], first_row: int = 1) -> Iterator[Chunk]:
    row_numbers = range(first_row, first_row + len(columns[0]))
    for start in range(0, len(row_numbers), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        yield Chunk(row_numbers[rows], [column[rows] for column in columns], ragged={})


def _table_of_variables(path: Path, variables: Mapping[str, np.ndarray], part: str | None) -> Table:
    """Sets variables side by side: those that `part` lists, or else all but the scalars."""
    listing = ", ".join(f"{name} {array.shape}" for name, array in variables.items())
    advice = f"It holds {listing or 'nothing'}. Choose with {path}:NAME or {path}:INPUTS,TARGET."
    chosen = part.split(",") if part else _default_variables(variables)
    if not chosen or not all(name in variables for name in chosen):
        raise ValueError(f"{path} has no variable {part or 'with rows'}. {advice}")
    arrays = [variables[name] for name in chosen]
    are_vectors_or_matrices = all(array.ndim in (1, 2) for array in arrays)
    if not are_vectors_or_matrices or len({len(array) for array in arrays}) > 1:
        raise ValueError(f"The variables in {path} are not the columns of one table. {advice}")

    has_several = len(chosen) > 1
    names: list[str] = []
    columns: list[np.ndarray] = []
    for name, array in zip(chosen, arrays, strict=True):
        own_columns = _columns_of(array)
        columns += own_columns
        if array.dtype.names:
            names += array.dtype.names
        elif len(own_columns) == 1:
            names.append(name)
        else:
            names += [f"{name}_{i}" if has_several else "" for i in range(len(own_columns))]
    if not columns:
        raise ValueError(f"{path} has no columns. {advice}")

    # Names that were made up for a matrix's columns would not identify them in another file.
    each_is_one_column = has_several and len(columns) == len(chosen)
    has_header = each_is_one_column or bool(arrays[0].dtype.names)
    target_width = len(_columns_of(arrays[-1])) if has_several else 1
    return Table(str(path), names, _chunks(columns), has_header, target_width=target_width)


def _default_variables(variables: Mapping[str, np.ndarray]) -> list[str]:
    """Returns the variables that are not scalars, with any that is named like a target last."""

    def is_named_like_a_target(name: str) -> bool:
        stem, _, _ = name.lower().partition("_")
        return stem in _TARGET_NAMES

    names = [name for name, array in variables.items() if array.size != 1 or len(variables) == 1]
    return sorted(names, key=is_named_like_a_target)


def _columns_of(array: np.ndarray) -> list[np.ndarray]:
    if array.dtype.names:
        return [array[field] for field in array.dtype.names]
    return list(np.atleast_2d(array.T))


def _dense(path: Path, name: str, value: Any) -> np.ndarray:
    """Returns a MATLAB variable as an array, and expands a sparse one if memory allows."""
    if not scipy.sparse.issparse(value):
        return np.asarray(value)
    dense_bytes = _BYTES_PER_FLOAT * math.prod(value.shape)
    if dense_bytes > _DENSE_MEMORY_SHARE * machine.available_bytes():
        raise ValueError(
            f"The sparse variable {name} in {path} has shape {value.shape}, too large to hold in "
            "full. Save fewer of its columns."
        )
    return value.toarray()


def _of_arrow(column: "pyarrow.Array") -> series.Series:
    """Converts a column as it would be converted in a table of pyarrow's."""
    import narwhals as nw
    import pyarrow

    return series.of_narwhals(nw.from_native(pyarrow.chunked_array([column]), series_only=True))


def _parquet_categories(file: Any, names: list[str]) -> dict[int, Sequence[object]]:
    """Returns the categories that the file lists, for the position of each categorical column."""
    schema = file.schema_arrow
    # Parquet keeps dictionaries only of text, but pandas notes its other categoricals too.
    described = (schema.pandas_metadata or {}).get("columns", ())
    noted = {each.get("field_name") for each in described if each["pandas_type"] == "categorical"}
    categories: dict[int, Sequence[object]] = {}
    for position, name in enumerate(names):
        if name in noted or str(schema.field(name).type).startswith("dictionary"):
            first = next(file.iter_batches(1, columns=[name]), None)
            categories[position] = (first and _of_arrow(first.column(0)).categories) or ()
    return categories


def _sheet_cells(path: Path, title: str | None, first_row: int) -> list[list[str]]:
    """Returns the rows of the sheet with this title, or else of the only sheet that has data."""
    openpyxl = _import_optional("openpyxl", path)
    book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    with contextlib.closing(book):
        titles_with_data = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs write a size that is too small
            top = sheet.iter_rows(max_row=_ROWS_TO_FIND_DATA, values_only=True)
            if any(cell is not None for row in top for cell in row):
                titles_with_data.append(sheet.title)
        if not title and len(titles_with_data) == 1:
            (title,) = titles_with_data
        if title not in titles_with_data:
            raise ValueError(
                f"{path} has data in the sheets {titles_with_data}. Choose one with {path}:SHEET."
            )
        rows = book[title].iter_rows(min_row=first_row, values_only=True)
        return [["" if cell is None else str(cell) for cell in row] for row in rows]
