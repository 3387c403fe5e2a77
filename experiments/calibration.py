"""Whether error bars are right with few rows: coverage and CRPS over many kinds of problem.

Each fit is kept in --out, so the same command resumes. To measure another version of gpx, put it
first on PYTHONPATH and give it a name with --label. CRPS is in stds of the new targets.
"""

import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags
from scipy.special import ndtri
from tabulate import tabulate

import gpx
from small_problems import EVERY, Problem

KINDS = flags.DEFINE_list("kinds", list(EVERY), "The kinds of problem.")
ROWS = flags.DEFINE_list("rows", "10,30,100,300", "The numbers of training rows.")
SEEDS = flags.DEFINE_integer("seeds", 10, "Draws of each problem.", lower_bound=0)
MODELS = flags.DEFINE_list("models", "gpx,scikit-learn", "gpx's default, or scikit-learn's GP.")
LABEL = flags.DEFINE_string("label", "gpx", "The name to record gpx under.")
OUT = flags.DEFINE_string("out", "results/calibration.jsonl", "The file of finished fits.")
LEVELS = np.r_[0.025, 0.975, (np.arange(50) + 0.5) / 50][:, None]
Record = dict[str, Any]


def _of_gpx(problem: Problem, seed: int) -> tuple[np.ndarray, float | None]:
    model = gpx.fit(problem.x, problem.y, seed=seed)
    if not hasattr(gpx, "distribution"):  # an earlier version
        mean, latent, noise = gpx.predict(model, problem.x_new)
        return mean + np.sqrt(latent + noise) * ndtri(LEVELS), None
    printed = model.scores["coverage_95"] if model.scores else None
    return gpx.distribution(model, problem.x_new).ppf(LEVELS), printed


def _of_scikit_learn(problem: Problem, seed: int) -> tuple[np.ndarray, None]:
    """With a lengthscale for each standardised column, and learned noise."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    centre, spread, width = problem.x.mean(0), problem.x.std(0) + 1e-12, problem.x.shape[1]
    signal = kernels.ConstantKernel() * kernels.Matern(np.full(width, np.sqrt(width)), nu=2.5)
    model = GaussianProcessRegressor(
        signal + kernels.WhiteKernel(0.1, (1e-8, 10)), normalize_y=True
    )
    model.fit((problem.x - centre) / spread, problem.y)
    mean, std = model.predict((problem.x_new - centre) / spread, return_std=True)
    return mean + std * ndtri(LEVELS), None


def measured(name: str, kind: str, rows: int, seed: int) -> Record:
    problem = EVERY[kind](rows, np.random.default_rng([seed, rows]))
    quantiles, printed = (_of_gpx if name == "gpx" else _of_scikit_learn)(problem, seed)
    gaps = problem.y_new - quantiles
    crps = 2 * np.mean((gaps * (LEVELS - (gaps < 0)))[2:]) / problem.y_new.std()
    coverage = np.mean((gaps[0] >= 0) & (gaps[1] <= 0))
    return {
        "coverage": round(coverage, 4),
        "printed": printed and round(printed, 4),
        "crps": round(crps, 6),
    }


def report(records: list[Record]) -> str:
    cells: dict[tuple, list[Record]] = {}
    for record in records:
        cells.setdefault((record["model"], record["kind"], record["rows"]), []).append(record)

    def mean(cell: list[Record], field: str) -> float:
        return np.nan if cell[0][field] is None else float(np.mean([r[field] or 0 for r in cell]))

    totals, table = [], dict[str, Record]()
    for model in dict.fromkeys(key[0] for key in cells):
        own = [cell for key, cell in cells.items() if key[0] == model]
        coverage, printed, crps = (
            np.array([mean(c, f) for c in own]) for f in ("coverage", "printed", "crps")
        )
        totals.append(
            {
                "model": model,
                "cells": len(own),
                "cover 85-99.5%": np.sum((coverage >= 0.85) & (coverage <= 0.995)),
                "least": coverage.min(),
                "most": coverage.max(),
                "printed is off by at most": max(
                    np.abs(printed - coverage)[~np.isnan(printed)], default=None
                ),
                "summed CRPS": crps.sum(),
            }
        )
    for (model, kind, rows), cell in cells.items():
        if model == LABEL.value:
            text = f"{mean(cell, 'coverage'):.1%}, {mean(cell, 'crps'):.3f}"
            table.setdefault(kind, {"coverage, CRPS": kind})[f"{rows} rows"] = text
    return "\n\n".join(tabulate(each, "keys", "github", ".3f") for each in (table.values(), totals))


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore")
    (out := Path(OUT.value)).parent.mkdir(parents=True, exist_ok=True)
    lines = out.read_text().splitlines() if out.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}")]
    done = {tuple(record.values())[:4] for record in records}
    every = itertools.product(MODELS.value, KINDS.value, map(int, ROWS.value), range(SEEDS.value))
    for name, kind, rows, seed in every:
        key = {
            "model": LABEL.value if name == "gpx" else name,
            "kind": kind,
            "rows": rows,
            "seed": seed,
        }
        if tuple(key.values()) not in done:
            records.append(key | measured(name, kind, rows, seed))
            with out.open("a") as file:
                print(json.dumps(records[-1]), file=file)
    print(report(records))


if __name__ == "__main__":
    app.run(main)
