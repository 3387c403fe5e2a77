"""One model on one table, for tables.py: the splits, the scores, and how each model is called.

Each model imports its own package, so that the import counts toward its time.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

CRPS_LEVELS = np.arange(1, 50) / 50
LEVELS = np.r_[CRPS_LEVELS, 0.05, 0.95]
# The means, and a function for the quantiles at LEVELS, whose time does not count.
Answer = tuple[Float[np.ndarray, " t"], Callable[[], Float[np.ndarray, "t levels"]]]


def _tested(rows: int) -> int:
    return min(rows // 5, 4000)


def folds(path: str) -> Iterator[tuple[Any, np.ndarray, Any, np.ndarray]]:
    """Disjoint test sets from one fixed shuffle. Smaller tables get more of them."""
    table = pd.read_csv(path, low_memory=False, keep_default_na=False, na_values=[""])
    table = table.iloc[np.random.default_rng(7).permutation(len(table))].reset_index(drop=True)
    x, y, rows = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(float), len(table)
    for fold in range(1 + (rows < 4000) + (rows < 1500)):
        is_test = np.arange(rows) // _tested(rows) == fold
        yield x[~is_test], y[~is_test], x[is_test], y[is_test]


def _text_columns(x: Any) -> list[str]:
    return [name for name in x if not pd.api.types.is_numeric_dtype(x[name])]


def gpx(x: Any, y: np.ndarray, x_test: Any, seed: int) -> Answer:
    import gpx

    model = gpx.fit(x, y, seed=seed)
    mean = np.asarray(gpx.predict(model, x_test).mean)
    return mean, lambda: gpx.distribution(model, x_test).ppf(LEVELS[:, None]).T


def catboost(x: Any, y: np.ndarray, x_test: Any, seed: int) -> Answer:
    """At its defaults. Its quantiles are those of a second fit's errors at like predictions."""
    from catboost import CatBoostRegressor

    text = _text_columns(x)
    x, x_test = (
        each.fillna(dict.fromkeys(text, "?")).astype(dict.fromkeys(text, str))
        for each in (x, x_test)
    )
    options = {"verbose": 0, "cat_features": text, "allow_writing_files": False}
    mean = CatBoostRegressor(**options).fit(x, y).predict(x_test)

    def quantiles() -> np.ndarray:
        held = _tested(len(x))
        second = CatBoostRegressor(iterations=300, learning_rate=0.12, **options)
        predicted = second.fit(x[held:], y[held:]).predict(x[:held])
        count, errors = int(np.clip(held // 60, 1, 10)), y[:held] - predicted
        edges = np.quantile(predicted, np.arange(1, count) / count)
        groups = (errors[np.searchsorted(edges, predicted) == i] for i in range(count))
        offsets = np.array([np.quantile(g if len(g) > 10 else errors, LEVELS) for g in groups])
        return mean[:, None] + offsets[np.searchsorted(edges, mean)]

    return mean, quantiles


def ngboost(x: Any, y: np.ndarray, x_test: Any, seed: int) -> Answer:
    """At its defaults. It takes only numbers, so levels are target-encoded and gaps filled."""
    from ngboost import NGBRegressor
    from sklearn.compose import make_column_transformer
    from sklearn.impute import SimpleImputer
    from sklearn.preprocessing import TargetEncoder

    prepared = make_column_transformer(
        (TargetEncoder(target_type="continuous", random_state=0), _text_columns(x)),
        remainder=SimpleImputer(strategy="median", add_indicator=True),
    )
    centre, spread = y.mean(), y.std()
    model = NGBRegressor(verbose=False, random_state=0)
    model.fit(prepared.fit_transform(x, y), (y - centre) / spread)
    found = model.pred_dist(prepared.transform(x_test))
    return centre + spread * found.loc, lambda: centre + spread * found.ppf(LEVELS[:, None]).T


def main(path: str, name: str, seed: int, all_folds: bool) -> dict[str, Any]:
    model, scores = {"gpx": gpx, "catboost": catboost, "ngboost": ngboost}[name], []
    record: dict[str, Any] = {}
    for x, y, x_test, y_test in folds(path):
        mean, quantiles = model(x, y, x_test, seed)
        record = record or {"predicted_at": time.time(), "rows": len(y), "columns": x.shape[1]}
        if not all_folds:
            return record
        gaps, (above_low, above_high) = np.split(y_test - quantiles().T, [len(CRPS_LEVELS)])
        pinball = gaps.T * (CRPS_LEVELS - (gaps.T < 0))
        covered = (above_low >= 0) & (above_high <= 0)
        scores.append([np.mean((y_test - mean) ** 2), 2 * pinball.mean(), covered.mean()])
    mse, crps, coverage = np.mean(scores, 0)
    return record | {"rmse": np.sqrt(mse), "crps": crps, "coverage_90": coverage}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4] == "1")))
