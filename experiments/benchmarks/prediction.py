"""How fast does the default predict: one row beside CatBoost, and many beside an older gpx?

Each part is a function below, whose docstring says what it measures. The script prints a table for
each, and exits with 1 if a figure is over its limit.

    git worktree add ../old bdfa3aa
    python experiments/benchmarks/prediction.py --folder=$GPX_DATA/tables --old=../old

It needs pandas and CatBoost. Fitted models are kept in --models, so a second run only predicts.
"""

import functools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import app, flags
from jaxtyping import Float

import gpx
import limits
from limits import Figure, Figures

PARTS = flags.DEFINE_list("parts", "one_row,many_rows", "The checks to run.")
FOLDER = flags.DEFINE_string("folder", None, "The folder of .csv.gz tables.", required=True)
TABLES = flags.DEFINE_list(
    "tables",
    "sacramento,abalone,diamonds,life_expectancy:2000",
    "The tables, target last. A number after a colon is how many rows to train on.",
)
OLD = flags.DEFINE_string("old", None, "The folder that holds the older source's package `gpx`.")
MODELS = flags.DEFINE_string("models", "results/prediction", "The folder for fitted models.")

_MANY_ROWS = 10_000
_SINGLE_ROWS = 30  # in each turn
# The two sides take turns, so that a change in the machine's speed falls on both.
_LONG_TURNS = 3
_SHORT_TURNS = 12
_TREES = 100
_ONE_IN = 5  # of a table's rows are kept for testing,
_MOST_TESTED = 4000  # up to this many
_NUDGE = 1e-3  # of a column's std
_ROUNDING = 1e-8  # of a predictive std

# A program for a new process, which may have either source. Each line of its input starts a turn.
_PREDICTOR = """
import os, sys, time, warnings
import numpy as np, pandas as pd, gpx
warnings.simplefilter("ignore")
table_path, model_path, answers_path = sys.argv[1:]
x, y, x_test = pd.read_pickle(table_path)
if not os.path.exists(model_path):
    gpx.save(gpx.fit(x, y), model_path)
model = gpx.load(model_path)
for _ in sys.stdin:
    began = time.perf_counter()
    prediction = gpx.predict(model, x_test)
    seconds = time.perf_counter() - began
    np.save(answers_path, np.broadcast_arrays(*prediction))
    print(seconds, flush=True)
"""


def _made_distinct(x: pd.DataFrame) -> pd.DataFrame:
    """Nudges the most varied column of floats, since gpx would predict a repeated row only once."""
    name = x.select_dtypes(float).dropna(axis=1).nunique().idxmax()
    nudges = _NUDGE * x[name].std() * np.random.default_rng(0).normal(size=len(x))
    return x.assign(**{name: x[name] + nudges})


class Table(NamedTuple):
    """Training rows, and `_MANY_ROWS` distinct rows that are made from the other rows."""

    name: str
    x: pd.DataFrame
    y: pd.Series
    x_test: pd.DataFrame

    @classmethod
    def read(cls, wanted: str) -> "Table":
        """Reads and divides one of --tables."""
        name, _, rows = wanted.partition(":")
        path = Path(FOLDER.value, f"{name}.csv.gz")
        table = pd.read_csv(path, low_memory=False, keep_default_na=False, na_values=[""])
        table = table.sample(frac=1, random_state=0)
        n = int(rows) if rows else len(table) - min(len(table) // _ONE_IN, _MOST_TESTED)
        x_test = table.iloc[n:, :-1].sample(_MANY_ROWS, replace=True, random_state=0)
        return cls(name, table.iloc[:n, :-1], table.iloc[:n, -1], _made_distinct(x_test))

    def path(self, what: str) -> Path:
        """Returns the name of one of this table's files in --models."""
        Path(MODELS.value).mkdir(parents=True, exist_ok=True)
        return Path(MODELS.value, f"{self.name}-{len(self.y)}-{what}").resolve()

    def model(self) -> gpx.Model:
        """Returns the default model, from its file if there is one."""
        path = self.path("new.npz")
        if not path.exists():
            gpx.save(gpx.fit(self.x, self.y), path)
        return gpx.load(path)


def _answers(model: gpx.Model, x: pd.DataFrame) -> Float[np.ndarray, "3 t"]:
    return np.array(np.broadcast_arrays(*gpx.predict(model, x)))


def _difference(a: Float[np.ndarray, "3 t"], b: Float[np.ndarray, "3 t"]) -> float:
    """Returns the largest difference in a mean, in stds, or in a variance, as a share of both."""
    _, latent, noise = b
    total = latent + noise
    return float(np.max(np.abs(a - b) / [np.sqrt(total), total, total]))


def _median_ms(predict: Callable[[Any], Any], rows: Sequence[pd.DataFrame]) -> float:
    seconds = []
    for row in rows:
        began = time.perf_counter()
        predict(row)
        seconds.append(time.perf_counter() - began)
    return 1000 * statistics.median(seconds)


def one_row() -> Figures:
    """Times one row of a data frame, beside CatBoost with 100 trees, and checks its answer."""
    from catboost import CatBoostRegressor

    for table in map(Table.read, TABLES.value):
        text = [name for name in table.x if not pd.api.types.is_numeric_dtype(table.x[name])]
        trees = CatBoostRegressor(_TREES, verbose=0, cat_features=text, allow_writing_files=False)
        trees.fit(table.x, table.y)
        model = table.model()
        rows = [table.x_test.iloc[[row]] for row in range(_SINGLE_ROWS)]
        sides = (functools.partial(gpx.predict, model), trees.predict)
        turns = [[_median_ms(side, rows) for side in sides] for _ in range(_SHORT_TURNS)]
        own_ms, trees_ms = np.median(turns, axis=0)
        ratio = statistics.median(own / theirs for own, theirs in turns)
        what = f"{table.name}: {own_ms:.1f} ms / CatBoost's {trees_ms:.2f} ms"
        yield Figure(what, ratio, limit=12)

        alone = np.hstack([_answers(model, row) for row in rows])
        among_many = _answers(model, table.x_test[:1000])[:, :_SINGLE_ROWS]
        what = f"{table.name}: difference from the same rows among many"
        yield Figure(what, _difference(alone, among_many), limit=_ROUNDING)


def _start_predictor(table: Table, source: Path, name: str) -> subprocess.Popen[str]:
    """Starts `_PREDICTOR` with this source, and with the model that this source fits."""
    paths = [table.path("rows.pkl"), table.path(f"{name}.npz"), table.path(f"{name}-answers.npy")]
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PREDICTOR, *map(str, paths)],
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds_of_a_turn(predictor: subprocess.Popen[str]) -> float:
    assert predictor.stdin and predictor.stdout
    print(file=predictor.stdin, flush=True)
    line = predictor.stdout.readline()
    if not line:
        raise RuntimeError("A process failed to predict. Its error is above.")
    return float(line)


def many_rows() -> Figures:
    """Times 10,000 rows with each source's own model, and checks the older model's answers."""
    if OLD.value is None or not Path(OLD.value, "gpx").is_dir():
        raise app.UsageError("many_rows needs --old, a folder with the older package `gpx` in it.")
    for table in map(Table.read, TABLES.value):
        pd.to_pickle((table.x, table.y, table.x_test), table.path("rows.pkl"))
        with (
            _start_predictor(table, Path(gpx.__file__).parents[1], "new") as new,
            _start_predictor(table, Path(OLD.value).resolve(), "old") as old,
        ):
            turns = [[_seconds_of_a_turn(new), _seconds_of_a_turn(old)] for _ in range(_LONG_TURNS)]
        new_s, old_s = np.min(turns, axis=0)
        yield Figure(f"{table.name}: {new_s:.2f} s / the older {old_s:.2f} s", new_s / old_s, 0.6)

        now = _answers(gpx.load(table.path("old.npz")), table.x_test)
        difference = _difference(now, np.load(table.path("old-answers.npy")))
        yield Figure(f"{table.name}: difference from the older answers", difference, _ROUNDING)


def main(_: list[str]) -> int:
    """Runs the wanted parts, and returns the exit code."""
    return limits.check([one_row, many_rows], PARTS.value)


if __name__ == "__main__":
    app.run(main)
