"""Predict each row of a table with a saved model.

The output has the columns mean, std (of an observation) and latent_std, in the order of the input
rows. A model of two classes adds the probability of the second, such as probability_yes.
--quantiles=0.05 adds quantile_0.05, and --above=500 adds above_500. A row passed over by
--drop_missing gets empty cells. With several targets, each has those columns, as mean_NAME and so
on.

Example:
  gpx predict --model=model.npz --data=new.csv --out=predictions.csv
"""

import csv
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import tqdm
from absl import flags
from jaxtyping import Bool, Float

from gpx.cli import data_flags, model_flags, process
from gpx.model.model import Model
from gpx.model.prediction import distribution
from gpx.model.prediction import predict as prediction
from gpx.model.storage import save_load
from gpx.runtime import files, progress
from gpx.tables import encoding
from gpx.tables.files import columns, marks, reading
from gpx.tables.files.table import Table
from gpx.tables.frames import Frame
from gpx.types import Prediction


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `gpx predict`."""
    flags.DEFINE_string("model", "model.npz", "A file from gpx fit or gpx.save.", values)
    data_flags.define_reading(values)
    flags.DEFINE_string("out", "predictions.csv", "The CSV file to write.", values)
    flags.DEFINE_list("quantiles", [], "Adds a column for each, such as 0.05,0.5,0.95.", values)
    flags.DEFINE_list(
        "above", [], "Adds the probability of exceeding each of these values.", values
    )
    flags.DEFINE_string(
        "kernel", None, "FILE.py:NAME, if the model has a kernel of your own.", values
    )
    flags.DEFINE_string(
        "method", None, "FILE.py:NAME, if the model has a method of your own.", values
    )


def run(values: flags.FlagValues) -> None:
    """Predicts --data a chunk at a time, and writes one row to --out for each of its rows."""
    if values.data is None:
        raise ValueError("Give the table to predict with --data=FILE.")
    out = process.output_path(values.out, values.data, values.model)
    quantiles = _labelled_numbers(
        values, "quantiles", lambda number: 0 < number < 1, "probabilities between 0 and 1"
    )
    thresholds = _labelled_numbers(values, "above", math.isfinite, "finite numbers")
    model = save_load.load(
        values.model,
        kernel=values.kernel and model_flags.kernel(values.kernel),
        method=values.method and model_flags.method(values.method),
    )
    table = data_flags.open_table(values, values.data)
    inputs, file_columns = _match_inputs(model, table)
    is_text = [model._columns[position].kind != encoding.NUMBER for position in inputs]
    for position, column in zip(inputs, file_columns, strict=True):
        table.level_marks[column] = marks.among(model._columns[position].levels)
    header = _header(model, quantiles, thresholds)

    with (
        progress.showing("", shown=False),  # one bar for the file, and none for each chunk
        files.replacing(out, "w") as file,
        tqdm.tqdm(unit=" rows", unit_scale=True, mininterval=1, delay=2) as bar,
    ):
        csv.writer(file, lineterminator="\n").writerow(header)
        for chunk in reading.stream(table, file_columns, is_text, values.drop_missing):
            _require_exposures(model, table, chunk, inputs)
            x = _usable_inputs(chunk, inputs, len(model._columns), values.dates)
            outputs = _outputs(model, x, quantiles.values(), thresholds.values())
            file.writelines(_csv_lines(outputs, chunk.is_usable))
            bar.update(len(chunk.is_usable))
    data_flags.describe(table, bar.n, file_columns)
    process.print_message(f"Saved to {out}")


def _labelled_numbers(
    values: flags.FlagValues, flag: str, is_allowed: Callable[[float], bool], allowed: str
) -> dict[str, float]:
    """Returns a flag's numbers, each under the text that stands for it in a column's name."""
    texts = values[flag].value or []
    numbers = model_flags.numbers(flag, texts, float) or []
    if not all(map(is_allowed, numbers)):
        raise ValueError(f"--{flag} takes {allowed}, but is {','.join(texts)}.")
    return {f"{number:.12g}": number for number in numbers}


def _match_inputs(model: Model, table: Table) -> tuple[list[int], list[int]]:
    """Returns which of the model's inputs to read, and the column of the file that holds each."""
    count = len(model._columns)
    training_width, training_positions = model._file_columns or (count, range(count))
    inputs = list(range(count))
    # Matching by position needs every column. By name, those that the model leaves out can go.
    if model.feature_names and table.has_header:
        inputs = [position for position in inputs if model._columns[position].is_used]
    names = model.feature_names and [model.feature_names[position] for position in inputs]
    positions = [training_positions[position] for position in inputs]
    return inputs, columns.match(table, names, positions, training_width)


def _require_exposures(
    model: Model, table: Table, chunk: reading.ParsedChunk, inputs: list[int]
) -> None:
    """Locates a bad exposure in the file, as the model could only locate it in the chunk."""
    response = model._parts[0]._response
    position = None if response is None else response.exposure
    if position is None or model._columns[position].kind != encoding.NUMBER:
        return
    is_bad = chunk.is_usable & ~(chunk.numbers[:, inputs.index(position)] > 0)
    if is_bad.any():
        raise ValueError(
            f"{table.locate(chunk.origin, int(is_bad.argmax()))}: the exposure is missing, zero or "
            "negative. Correct it. To predict a rate, give an exposure of 1."
        )


def _usable_inputs(
    chunk: reading.ParsedChunk, inputs: list[int], width: int, date_order: str | None
) -> Frame:
    """Returns the usable rows of a chunk that holds `inputs`, as all `width` of a model's."""
    by_position = dict(zip(inputs, chunk.columns, strict=True))
    placeholder = chunk.columns[0]  # for a column that the model leaves out
    all_columns = [by_position.get(position, placeholder) for position in range(width)]
    return Frame(all_columns, date_order=date_order)[chunk.is_usable]


def _positive_class(target: Model) -> str | None:
    """Returns the class whose probability a model of one target predicts, if it has classes."""
    response = target._response
    if response is None or not response.is_bernoulli:
        return None
    _, positive = response.classes or (0, 1)
    return str(positive)


def _header(model: Model, quantiles: Collection[str], thresholds: Collection[str]) -> list[str]:
    """Returns the output's column names, in the order of `_outputs`."""
    header = []
    probabilities = []  # these go last, so that the other columns are where any model has them
    for index, target in enumerate(model._parts):
        fields = ["mean", "std", "latent_std"]
        fields += [f"quantile_{quantile}" for quantile in quantiles]
        fields += [f"above_{threshold}" for threshold in thresholds]
        # The field comes first, so that a spreadsheet cannot take a target's name for a formula.
        suffix = f"_{target.target_name or index}" if model._targets else ""
        header += [field + suffix for field in fields]
        if positive := _positive_class(target):
            probabilities.append(f"probability_{positive}{suffix}")
    return header + probabilities


def _outputs(
    model: Model, x: Frame, quantiles: Collection[float], thresholds: Collection[float]
) -> Float[np.ndarray, "t columns"]:
    """Returns the columns that `_header` names."""
    whole = prediction.predict(model, x)
    fields: list[Any] = []
    probabilities: list[Any] = []
    for index, target in enumerate(model._parts):
        own = Prediction._make(field[..., index] for field in whole) if model._targets else whole
        fields += [own.mean, np.sqrt(own.variance + own.noise_variance), np.sqrt(own.variance)]
        if _positive_class(target):
            probabilities.append(own.mean)
        if quantiles or thresholds:
            predictive = distribution.from_moments(target, own)
            fields += [predictive.ppf(quantile) for quantile in quantiles]
            fields += [predictive.sf(threshold) for threshold in thresholds]
    return np.stack(fields + probabilities, axis=-1)


def _csv_lines(
    outputs: Float[np.ndarray, "usable columns"], is_usable: Bool[np.ndarray, " rows"]
) -> Iterator[str]:
    """Yields a line for each row: the next outputs if it is usable, and otherwise empty cells."""
    remaining = iter(outputs.tolist())
    empty_cells = [""] * outputs.shape[1]
    for usable in is_usable:
        cells = map(repr, next(remaining)) if usable else empty_cells
        yield ",".join(cells) + "\n"
