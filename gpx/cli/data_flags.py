"""The flags that say how to read a user's file, and the functions that read it as they say."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from absl import flags
from jaxtyping import Float

from gpx import checks
from gpx.cli import process
from gpx.tables import arrays, dates, encoding, targets
from gpx.tables.files import columns, conversion, reading
from gpx.tables.files.table import Chunk, ReadOptions, Table
from gpx.tables.frames import Frame

_DECIMAL_MARKS = {"point": ".", "comma": ","}
_SIDES = "-1 where the truth is below the target, 1 where it is above, and 0 where it was measured"


class LabelledData(NamedTuple):
    """Inputs and targets that were read from a file.

    Attributes:
        x: The inputs.
        y: The targets.
        y_std: Each row's known noise std, if --y_std names a column.
        sample_weight: Each row's weight, if --sample_weight names a column.
        censored: Each row's -1, 0 or 1, if --censored names a column.
        table: The file, for its path and its columns' names. Its rows have been consumed.
        layout: Where the file has each of these columns.
    """

    x: Frame
    y: Frame
    y_std: Float[np.ndarray, " n"] | None
    sample_weight: Float[np.ndarray, " n"] | None
    censored: Float[np.ndarray, " n"] | None
    table: Table
    layout: columns.Layout


def define_reading(values: flags.FlagValues) -> None:
    """Defines --data, and the flags that say how the file is written."""
    formats = (
        "CSV, TSV or whitespace text (also gzipped), Geo-EAS, ARFF, LIBSVM, "
        ".npy, .npz, .mat, .parquet or .xlsx"
    )
    flags.DEFINE_string(
        "data", None, f"A table: {formats}. FILE:NAME picks a sheet or variables.", values
    )
    flags.DEFINE_bool(
        "drop_missing",
        False,
        "Pass over rows that are ragged or lack any value, and count them. Without it, gaps among "
        "the inputs are kept.",
        values,
    )
    flags.DEFINE_list(
        "missing", [], "Codes and marks for a missing value, such as -999,NA.", values
    )
    flags.DEFINE_enum(
        "dates", None, dates.ORDERS, "Whether 01/02/2024 has the day or the month first.", values
    )
    flags.DEFINE_bool(
        "header",
        None,
        "Whether the first row has names (--noheader if not). Default: detect.",
        values,
    )
    flags.DEFINE_integer(
        "skip_rows", 0, "Lines to pass over at the top of the file.", 0, flag_values=values
    )
    flags.DEFINE_enum(
        "decimal", None, list(_DECIMAL_MARKS), "The decimal mark. Default: detect.", values
    )
    flags.DEFINE_string(
        "encoding", None, "The text encoding, such as cp1251. Default: detect.", values
    )


def define_columns(values: flags.FlagValues) -> None:
    """Defines the flags that give the columns of a training file their roles."""
    flags.DEFINE_string(
        "target",
        None,
        "The columns to predict, by name or index from 0. Default: the last.",
        values,
    )
    flags.DEFINE_list("features", [], "The input columns. Default: all the others.", values)
    flags.DEFINE_list("ignore", [], "Columns to leave out.", values)
    flags.DEFINE_list(
        "categorical", [], "Columns whose values are levels, even if they are numbers.", values
    )
    flags.DEFINE_string("y_std", None, "A column of each row's known noise std.", values)
    flags.DEFINE_string(
        "exposure",
        None,
        "A column, such as years at risk, that a count is in proportion to. It implies "
        "--likelihood=poisson, and the rows to predict need it too.",
        values,
    )
    flags.DEFINE_string(
        "sample_weight", None, "A column of each row's weight. Only for gpx fit.", values
    )
    flags.DEFINE_string("censored", None, f"A column of {_SIDES}. Only for gpx fit.", values)


def open_table(values: flags.FlagValues, source: str) -> Table:
    """Opens a file as the flags of `define_reading` say."""
    options = ReadOptions(
        header=values.header,
        skip_rows=values.skip_rows,
        decimal=_DECIMAL_MARKS.get(values.decimal),
        encoding=values.encoding,
        missing=tuple(values.missing),
    )
    return reading.open_table(source, options)


def read_training(values: flags.FlagValues, source: str) -> LabelledData:
    """Reads the columns that the flags choose, and tells the user what was read."""
    table = open_table(values, source)
    layout = columns.choose(
        table,
        values.target,
        values.features,
        values.ignore,
        y_std=values.y_std,
        sample_weight=values.sample_weight,
        censored=values.censored,
        exposure=values.exposure,
    )
    table.categorical += tuple(
        columns.find(table, name, "--categorical") for name in values.categorical
    )
    # Where a file has no names, messages number its columns as it does.
    labels = columns.names_of(table, layout.features) or tuple(map(str, layout.features))
    data = _read_columns(values, table, layout, labels)
    # The fit checks text too, but could not name the file.
    if any(column.dtype == object for column in data.x.columns):
        encoding.learn(data.x, table.source)
    for column, y in zip(layout.targets, data.y.columns, strict=True):
        if y.dtype == object:
            targets.read(y, len(y), f"In {table.source}, the target {table.label(column)}")
    describe(table, len(data.x), layout.features, layout.targets)
    return data


def read_test(values: flags.FlagValues, source: str, training: LabelledData) -> LabelledData:
    """Reads the columns that match the training file's, and tells the user what was read."""
    table = open_table(values, source)
    original = training.layout
    names = columns.names_of(training.table, original.used)
    matched = columns.match(table, names, original.used, original.width)
    new_position = dict(zip(original.used, matched, strict=True))
    layout = columns.Layout(
        width=len(table.names),
        features=tuple(new_position[column] for column in original.features),
        targets=tuple(new_position[column] for column in original.targets),
        y_std=None if original.y_std is None else new_position[original.y_std],
    )
    table.categorical += tuple(layout.features[position] for position in training.x.categories)
    for column in original.features:
        table.level_marks[new_position[column]] = training.table.level_marks.get(column, set())
    # The inputs are now in the training order, so they need no labels to be matched by.
    data = _read_columns(values, table, layout, labels=None)
    describe(table, len(data.x), layout.features, layout.targets)
    return data


def describe(table: Table, rows: int, features: Sequence[int], outputs: Sequence[int] = ()) -> None:
    """Tells the user what was read from a file and what was guessed, so that they can check it."""
    roles = f"inputs {', '.join(map(table.label, features))}"
    if outputs:
        roles += f"; target {', '.join(map(table.label, outputs))}"
    process.print_message(" ".join([f"{table.source}: {rows:,} rows; {roles}.", *table.notes]))


def _read_columns(
    values: flags.FlagValues, table: Table, layout: columns.Layout, labels: tuple[str, ...] | None
) -> LabelledData:
    """Reads the columns of `layout`, and gives the inputs these labels."""
    if layout.censored is not None:
        table.chunks = _refusing_boolean_sides(table, table.chunks, layout.censored)
    whole = reading.whole_columns(
        table, layout.used, len(layout.features), len(layout.targets), values.drop_missing
    )
    array_of = dict(zip(layout.used, whole, strict=True))
    x = Frame(
        [array_of[column] for column in layout.features],
        labels,
        date_order=values.dates,
        labels_are_file_positions=columns.names_of(table, layout.features) is None,
        categories=_categories(table, layout.features),
    )
    y = Frame(
        [array_of[column] for column in layout.targets],
        columns.names_of(table, layout.targets),
        categories=_categories(table, layout.targets),
    )
    y_std = sample_weight = censored = None
    if layout.y_std is not None:
        y_std = array_of[layout.y_std]
        checks.known_noise(y_std, f"In {table.source}, {table.label(layout.y_std)}")
    if layout.sample_weight is not None:
        sample_weight = arrays.sample_weights(array_of[layout.sample_weight], len(x))
        table.notes.append(f"Rows are weighted by {table.label(layout.sample_weight)}.")
    if layout.censored is not None:
        censored = array_of[layout.censored]
        table.notes.append(_count_of_sides(table, layout.censored, censored))
    return LabelledData(x, y, y_std, sample_weight, censored, table, layout)


def _refusing_boolean_sides(table: Table, chunks: Iterator[Chunk], column: int) -> Iterator[Chunk]:
    """Yields the chunks, unless the column of --censored has booleans, which would be read as 1."""
    for chunk in chunks:
        if conversion.holds_booleans(conversion.cells_of(table, chunk, column)):
            raise ValueError(
                f"In {table.source}, {table.label(column)} holds booleans, which do not say on "
                f"which side. --censored needs {_SIDES}."
            )
        yield chunk


def _count_of_sides(table: Table, column: int, sides: Float[np.ndarray, " n"]) -> str:
    """Returns a note of how the column of --censored is understood, having checked its values."""
    strays = np.setdiff1d(sides, [-1, 0, 1])
    if len(strays):
        raise ValueError(
            f"In {table.source}, {table.label(column)} holds {strays[0]:g}. --censored needs "
            f"{_SIDES}."
        )
    return (
        f"By {table.label(column)}, the truth is below the target in {np.sum(sides < 0):,} rows, "
        f"and above it in {np.sum(sides > 0):,}."
    )


def _categories(table: Table, chosen: Sequence[int]) -> dict[int, Sequence[object]]:
    """Returns `Frame.categories` for a frame of the chosen columns."""
    return {
        position: table.categories.get(column, ())
        for position, column in enumerate(chosen)
        if column in table.categorical
    }
