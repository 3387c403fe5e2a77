"""Does each of the default's corrections, and each of its switches of effort, still pay?

The default is fitted to three sets of problems: real tables split at random, real tables split in
time, groups or space (both as in tables.py), and the small problems of calibration.py. Each
correction is then removed from the fitted model, and each switch is removed by fitting again where
it applies. The report gives every score as a ratio to that of the whole default.

    python experiments/ablation.py --folder=$GPX_DATA

--folder holds tables/ and shifted/. Finished problems are kept in --out, so the same command
resumes. It needs pandas.
"""

import csv
import dataclasses
import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from absl import app, flags
from tabulate import tabulate

import gpx
import small_problems
import table_fits
import table_scores
import table_splits
from gpx.methods.default import effort
from gpx.methods.default.constants import CONSTANTS
from table_splits import RANDOM, Fold

FOLDER = flags.DEFINE_string("folder", None, "The folder of data sets.", required=True)
SETS = flags.DEFINE_list("sets", "random,shifted,few_rows", "The sets of problems.")
SEED = flags.DEFINE_integer("seed", 0, "gpx's seed on the real tables.")
DRAWS = flags.DEFINE_integer("draws", 2, "Of each small problem at each size.")
OUT = flags.DEFINE_string("out", "results/ablation.jsonl", "The file of finished problems.")

WHOLE = "whole"
_FEW_ROWS = (10, 30, 100, 300)
_EFFORT = CONSTANTS.effort

Record = dict[str, Any]


def _with_posterior(model: gpx.Model, **changes: Any) -> gpx.Model:
    return dataclasses.replace(model, _posterior=dataclasses.replace(model._posterior, **changes))


def without_widening(model: gpx.Model) -> gpx.Model | None:
    """Trusts members that grew surer when they learned from their own fold."""
    members = model._posterior.members
    if all(member.widening == 1 for member in members):
        return None
    members = tuple(member._replace(widening=np.ones(())) for member in members)
    return _with_posterior(model, members=members)


def _with_error_bars(model: gpx.Model, change: Callable[[Any], Any]) -> gpx.Model | None:
    ensemble = model._posterior
    if ensemble.error_bars is None:
        return None
    forecasting = ensemble.forecasting
    if forecasting is not None:
        forecasting = forecasting._replace(error_bars=change(forecasting.error_bars))
    return _with_posterior(model, error_bars=change(ensemble.error_bars), forecasting=forecasting)


def without_error_bars(model: gpx.Model) -> gpx.Model | None:
    """Keeps the mixture's own variance."""
    return _with_error_bars(
        model,
        lambda bars: bars._replace(
            offset=0.0, slopes=0 * bars.slopes, far=1.0, floor=0.0, most=0.0
        ),
    )


def without_gain(model: gpx.Model) -> gpx.Model | None:
    """Does not stretch predictions across a split."""
    if model.settings.split is None:
        return None
    return _with_error_bars(model, lambda bars: bars._replace(gain=np.ones(())))


def without_shape(model: gpx.Model) -> gpx.Model | None:
    """Predicts a normal distribution."""
    return None if model._shape is None else dataclasses.replace(model, _shape=None)


def without_bounds_or_shape(model: gpx.Model) -> gpx.Model | None:
    """Also ignores any bounds. A shape cannot be kept without its bounds."""
    bounds = model._scaling.bounds
    if bounds is None:
        return None
    steps = tuple(step for step in model._scaling.target_steps if step is not bounds)
    scaling = model._scaling._replace(target_steps=steps)
    return dataclasses.replace(model, _scaling=scaling, _shape=None)


# Each returns the model without one correction, or None if it had none of that kind.
CORRECTIONS = (
    without_widening,
    without_error_bars,
    without_gain,
    without_shape,
    without_bounds_or_shape,
)
# The name of each switch's removal, the numbers of rows that it changes, and the constants for it.
SWITCHES = (
    ("no_fourth_fold", range(_EFFORT.very_few_rows + 1), {"very_few_rows": 0}),
    ("no_folds", range(_EFFORT.very_few_rows + 1, _EFFORT.few_rows + 1), {"few_rows": 0}),
)


def _fitted(fold: Fold, seed: int, **constants: int) -> gpx.Model:
    changed = CONSTANTS._replace(effort=_EFFORT._replace(**constants))  # type: ignore[arg-type]
    with mock.patch.object(effort, "CONSTANTS", changed):
        return gpx.fit(
            fold.x, fold.y, seed=seed, split=None if fold.split == RANDOM else fold.split
        )


def _scores(model: gpx.Model, fold: Fold) -> tuple[float, float, float]:
    predicted = gpx.distribution(model, fold.x_test)
    forecast = table_fits.Forecast(
        predicted.mean(), lambda: predicted.ppf(table_scores.LEVELS[:, None]).T
    )
    return table_fits.scores(forecast, fold.y_test)


def measure(folds: list[tuple[Fold, int]]) -> Record:
    """Returns the RMSE, CRPS and coverage of every variant, over some folds and their seeds."""
    by_fold = []
    for fold, seed in folds:
        model = _fitted(fold, seed)
        variants = {WHOLE: model} | {remove.__name__: remove(model) for remove in CORRECTIONS}
        for name, sizes, constants in SWITCHES:
            if len(fold.y) in sizes:
                variants[name] = _fitted(fold, seed, **constants)
        by_fold.append({name: _scores(each, fold) for name, each in variants.items() if each})
    record = {}
    for name in dict.fromkeys(itertools.chain(*by_fold)):
        mse, crps, coverage = np.mean([each.get(name, each[WHOLE]) for each in by_fold], axis=0)
        record[name] = {"rmse": np.sqrt(mse), "crps": crps, "coverage_90": coverage}
    return record


def _table_folds(path: Path, split: str) -> list[tuple[Fold, int]]:
    return [(fold, SEED.value) for fold in table_splits.folds(str(path), split)]


def _small_folds(kind: str, rows: int) -> list[tuple[Fold, int]]:
    draw = small_problems.ALL[kind]
    problems = [draw(rows, np.random.default_rng([seed, rows])) for seed in range(DRAWS.value)]
    return [(Fold(*problem, RANDOM), seed) for seed, problem in enumerate(problems)]


def problems(name: str) -> Iterator[tuple[str, Callable[[], list[tuple[Fold, int]]]]]:
    """Yields the name of each problem in a set, and a function that gives its folds."""
    folder = Path(FOLDER.value)
    if name == "random":
        for path in sorted(folder.glob("tables/*.csv*")):
            yield path.name.partition(".csv")[0], functools.partial(_table_folds, path, RANDOM)
    elif name == "shifted":
        with open(folder / "shifted/reference.tsv", newline="") as file:
            for row in csv.DictReader(file, delimiter="\t"):
                path = folder / f"shifted/{row['name']}.csv.gz"
                split = f"{row['split']}:{row['columns']}"
                yield row["name"], functools.partial(_table_folds, path, split)
    elif name == "few_rows":
        for kind, rows in itertools.product(small_problems.ALL, _FEW_ROWS):
            yield f"{kind}, {rows}", functools.partial(_small_folds, kind, rows)
    else:
        raise app.UsageError(f"--sets takes random, shifted and few_rows, not {name}.")


def report(records: list[Record]) -> str:
    """Returns a Markdown table. Ratios are geometric means over the problems that changed."""
    rows = []
    names = [*(remove.__name__ for remove in CORRECTIONS), *(name for name, _, _ in SWITCHES)]
    for name, problem_set in itertools.product(names, SETS.value):
        changed = [each["scores"] for each in records if each["set"] == problem_set]
        changed = [scores for scores in changed if name in scores]
        if not changed:
            continue
        row = {"variant": name.replace("_", " "), "set": problem_set, "problems": len(changed)}
        for field in ("rmse", "crps"):
            ratios = [scores[name][field] / scores[WHOLE][field] for scores in changed]
            row[field.upper()] = f"{np.exp(np.mean(np.log(ratios))):.3f}"
        before = [scores[WHOLE]["coverage_90"] for scores in changed]
        after = [scores[name]["coverage_90"] for scores in changed]
        row["90% intervals cover"] = f"{np.mean(after):.1%}, from {np.mean(before):.1%}"
        row["and at least"] = f"{min(after):.1%}, from {min(before):.1%}"
        rows.append(row)
    return tabulate(rows, "keys", "github", disable_numparse=True)


def main(_: list[str]) -> None:
    """Measures the problems that are not yet stored, and prints the report."""
    warnings.simplefilter("ignore")
    out = Path(OUT.value)
    out.parent.mkdir(parents=True, exist_ok=True)
    lines = out.read_text().splitlines() if out.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}}}")]
    finished = {(record["set"], record["problem"]) for record in records}
    for problem_set in SETS.value:
        for name, folds in problems(problem_set):
            if (problem_set, name) not in finished:
                records.append({"set": problem_set, "problem": name, "scores": measure(folds())})
                with out.open("a") as file:
                    print(json.dumps(records[-1]), file=file)
    print(report(records))


if __name__ == "__main__":
    app.run(main)
