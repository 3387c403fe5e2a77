"""Predict each row of a table with a saved model.

The output has the columns mean, std (of an observation) and latent_std, in the order of the input
rows. A row passed over by --drop_missing gets empty cells. With several targets, each has those
three columns, as mean_NAME and so on.

Example:
  gpx predict --model=model.npz --data=new.csv --out=predictions.csv
"""

import csv

import numpy as np
import tqdm
from absl import flags

from gpx.cli import data_flags, model_flags, process
from gpx.model import predict as prediction
from gpx.model import storage
from gpx.model.model import Model
from gpx.runtime import files, progress
from gpx.tables import encoding
from gpx.tables.files import columns, reading
from gpx.tables.frames import Frame


def define_flags(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", "model.npz", "A file from gpx fit or gpx.save.", values)
    data_flags.define_reading(values)
    flags.DEFINE_string("out", "predictions.csv", "The CSV file to write.", values)
    flags.DEFINE_string(
        "kernel", None, "FILE.py:NAME, if the model has a kernel of your own.", values
    )
    flags.DEFINE_string(
        "method", None, "FILE.py:NAME, if the model has a method of your own.", values
    )


def _header(model: Model) -> list[str]:
    """The field comes first, so that a spreadsheet cannot take a target's name for a formula."""
    names = [f"_{part.target_name or i}" for i, part in enumerate(model._targets)] or [""]
    return [field + name for name in names for field in ("mean", "std", "latent_std")]


def run(values: flags.FlagValues) -> None:
    if values.data is None:
        raise ValueError("Give the table to predict with --data=FILE.")
    out = process.output_path(values.out, values.data, values.model)
    model = storage.load(
        values.model,
        kernel=values.kernel and model_flags.kernel(values.kernel),
        method=values.method and model_flags.method(values.method),
    )
    table = data_flags.open_table(values, values.data)
    count = len(model._columns)
    width, positions = model._file_columns or (count, range(count))
    features = columns.match(table, model.feature_names, positions, width)
    with (
        progress.showing("", shown=False),
        files.replacing(out, "w") as file,
        tqdm.tqdm(unit=" rows", unit_scale=True, mininterval=1, delay=2) as bar,
    ):
        csv.writer(file, lineterminator="\n").writerow(header := _header(model))
        is_text = [column.kind != encoding.NUMBER for column in model._columns]
        for parts, _, complete, _ in reading.stream(table, features, is_text, values.drop_missing):
            x = Frame([part[complete] for part in parts], None, values.dates)
            mean, variance, noise = prediction.predict(model, x)
            fields = np.stack([mean, np.sqrt(variance + noise), np.sqrt(variance)], -1)
            answers, blank = iter(fields.reshape(-1, len(header)).tolist()), [""] * len(header)
            rows = (map(repr, next(answers)) if whole else blank for whole in complete)
            file.writelines(",".join(row) + "\n" for row in rows)
            bar.update(len(complete))
    data_flags.describe(table, bar.n, features)
    process.say(f"Saved to {out}")
