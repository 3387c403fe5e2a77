"""The ways in which one pandas table can reach gpx: other libraries, files and the estimators."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import gpx
from gpx.cli.main import main
from gpx.sklearn import GPClassifier, GPRegressor
from tests.conformance import problems


def _arrow(table: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(table, preserve_index=False)


LIBRARIES = {
    "arrow_backed": lambda table: _arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda table: pl.from_arrow(_arrow(table)),
    "pyarrow": _arrow,
    "dict": lambda table: _arrow(table).to_pydict(),
    "records": lambda table: _arrow(table).to_pylist(),
}
WRITERS = {"csv": pd.DataFrame.to_csv, "parquet": pd.DataFrame.to_parquet}


def _flag(name: str, value: Any) -> str:
    if value is True:
        return f"--{name}"
    text = ",".join(map(str, value)).lower() if isinstance(value, tuple) else value
    return f"--{name}={text}"


def _written(table: pd.DataFrame, path: Path) -> Path:
    WRITERS[path.suffix.removeprefix(".")](table, path, index=False)
    return path


def fit_by_command(features: frozenset[str], rows: problems.Rows, data: Path) -> Path:
    """Writes the rows to the file `data`, runs `gpx fit` on it, and returns the model's path."""
    table = rows.x.join(rows.y).assign(**rows.per_row)
    model = data.with_name("model.npz")
    flags = {"data": _written(table, data), "target": ",".join(rows.y), "out": model}
    flags |= problems.options(features) | {name: name for name in rows.per_row}
    assert main(["fit", *(_flag(name, value) for name, value in flags.items())]) == 0
    return model


def predict_by_command(model: Path, x: pd.DataFrame, data: Path) -> dict[str, np.ndarray]:
    """Runs `gpx predict` on the columns reversed. Each field it returns has a column a target."""
    out = data.with_name("predictions.csv")
    _written(x.iloc[:, ::-1], data)
    arguments = [f"--model={model}", f"--data={data}", f"--out={out}", "--quantiles=0.05"]
    assert main(["predict", *arguments]) == 0
    table = pd.read_csv(out)
    fields = ("mean", "std", "latent_std", "quantile")
    return {field: table.filter(regex=f"^{field}").to_numpy() for field in fields}


def fit_by_estimator(features: frozenset[str], rows: problems.Rows) -> GPClassifier | GPRegressor:
    """Fits the classifier to one target of two classes, and the regressor to any others."""
    options = problems.options(features)
    y = rows.y.squeeze()
    estimator = GPRegressor()
    if "bernoulli" in features and y.ndim == 1:
        estimator = GPClassifier()
        del options["likelihood"]
    parameters = {name: options.pop(name) for name in estimator.get_params() if name in options}
    return estimator.set_params(options=options, **parameters).fit(rows.x, y, **rows.per_row)


def fit_by_library(features: frozenset[str], rows: problems.Rows, library: str) -> gpx.Model:
    """Calls `gpx.fit` on tables of another library, or on "pandas" itself."""
    x, y = rows.x, rows.y
    if library != "pandas":
        x, y = map(LIBRARIES[library], (x, y))
    return gpx.fit(x, y, **rows.per_row, **problems.options(features))
