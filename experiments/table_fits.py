"""One model on one table, for tables.py: how each model is called, and how it is scored.

Each model imports its own package, so that the import counts toward its time.
"""

import functools
import json
import platform
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

import table_scores
import table_splits
from table_scores import LEVELS, Quantiles
from table_splits import RANDOM, Fold

_CALENDAR_FIELDS = ("dayofyear", "month", "day", "dayofweek", "hour")
_LIBRARIES = ("jax", "catboost", "ngboost")  # whose versions a record names, if the model used them


class Forecast(NamedTuple):
    """A model's predictions of the test rows.

    Attributes:
      mean: the predicted means.
      quantiles: a function that gives the quantiles at `LEVELS`. Its time does not count.
      printed_rmse: the error that the model itself said it would have, if it says any.
      way: a function that names how the quantiles were made, if the model had a choice.
    """

    mean: Float[np.ndarray, " t"]
    quantiles: Callable[[], Quantiles]
    printed_rmse: float | None = None
    way: Callable[[], str] | None = None


def text_columns(x: pd.DataFrame) -> list[str]:
    """Returns the names of the columns that do not hold numbers."""
    return [name for name in x if not pd.api.types.is_numeric_dtype(x[name])]


def gpx(fold: Fold, seed: int, is_told: bool = True) -> Forecast:
    """The default, told any split that is not random."""
    import gpx

    split = fold.split if is_told and fold.split != RANDOM else None
    model = gpx.fit(fold.x, fold.y, seed=seed, split=split)
    mean = np.asarray(gpx.predict(model, fold.x_test).mean)
    scores = model.scores or {}
    if fold.split != RANDOM:
        scores = scores.get("later", scores)

    def quantiles() -> np.ndarray:
        return gpx.distribution(model, fold.x_test).ppf(LEVELS[:, None]).T

    return Forecast(mean, quantiles, scores.get("rmse"))


def gpx_untold(fold: Fold, seed: int) -> Forecast:
    """The default, given only the table."""
    return gpx(fold, seed, is_told=False)


def _with_calendar(x: pd.DataFrame) -> pd.DataFrame:
    """Returns what a competent user gives to trees: each date as a number and as its fields."""
    x = x.copy()
    for name in [name for name in x if table_splits.holds_dates(x[name])]:
        dates = pd.to_datetime(x[name])
        x[name] = (dates - pd.Timestamp(0)).dt.total_seconds()
        for field in _CALENDAR_FIELDS:
            x[f"{name} {field}"] = getattr(dates.dt, field)
    return x


def catboost(fold: Fold, seed: int) -> Forecast:
    """At its defaults. Its quantiles come from further fits, validated on a split of this kind."""
    from catboost import CatBoostRegressor

    import catboost_error_bars

    def prepared(x: pd.DataFrame) -> pd.DataFrame:
        x = _with_calendar(x)
        text = text_columns(x)
        return x.fillna(dict.fromkeys(text, "?")).astype(dict.fromkeys(text, str))

    x = prepared(fold.x)
    x_test = prepared(fold.x_test)
    options = {"verbose": 0, "cat_features": text_columns(x), "allow_writing_files": False}
    mean = CatBoostRegressor(**options).fit(x, fold.y).predict(x_test)

    @functools.cache
    def error_bars() -> catboost_error_bars.ErrorBars:
        is_held_out = table_splits.is_held_out(fold.x, fold.split, table_splits.TEST_SEED + 1)
        return catboost_error_bars.best(x, fold.y, is_held_out, x_test, mean, options)

    return Forecast(mean, lambda: error_bars().quantiles, way=lambda: error_bars().way)


def ngboost(fold: Fold, seed: int) -> Forecast:
    """At its defaults. It takes only numbers, so levels are target-encoded and gaps filled."""
    from ngboost import NGBRegressor
    from sklearn.compose import make_column_transformer
    from sklearn.impute import SimpleImputer
    from sklearn.preprocessing import TargetEncoder

    encoder = make_column_transformer(
        (TargetEncoder(target_type="continuous", random_state=0), text_columns(fold.x)),
        remainder=SimpleImputer(strategy="median", add_indicator=True),
    )
    centre = fold.y.mean()
    spread = fold.y.std()
    model = NGBRegressor(verbose=False, random_state=0)
    model.fit(encoder.fit_transform(fold.x, fold.y), (fold.y - centre) / spread)
    normal = model.pred_dist(encoder.transform(fold.x_test))
    return Forecast(
        centre + spread * normal.loc, lambda: centre + spread * normal.ppf(LEVELS[:, None]).T
    )


MODELS: dict[str, Callable[[Fold, int], Forecast]] = {
    "gpx": gpx,
    "gpx_untold": gpx_untold,
    "catboost": catboost,
    "ngboost": ngboost,
}


def scores(forecast: Forecast, y: Float[np.ndarray, " t"]) -> tuple[float, float, float]:
    """Returns the MSE, the CRPS and the 90% intervals' coverage."""
    quantiles = forecast.quantiles()
    mse = np.mean((y - forecast.mean) ** 2)
    return mse, table_scores.crps(quantiles, y), table_scores.coverage(quantiles, y)


def _versions() -> dict[str, str]:
    """Returns the versions of Python and of the model's library."""
    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"python": platform.python_version(), **used}


def main(path: str, split: str, name: str, seed: int, is_scored: bool) -> dict[str, Any]:
    """Returns a model's record. Unless it `is_scored`, only the first fold is run, to be timed."""
    record: dict[str, Any] = {}
    by_fold = []
    for fold in table_splits.folds(path, split):
        forecast = MODELS[name](fold, seed)
        if not record:
            record = {"predicted_at": time.time(), "rows": len(fold.y), "columns": fold.x.shape[1]}
            record["versions"] = _versions()
        if not is_scored:
            return record
        if split != RANDOM and forecast.printed_rmse is not None:
            record["printed_rmse"] = forecast.printed_rmse
        by_fold.append(scores(forecast, fold.y_test))
        if forecast.way is not None:
            record.setdefault("error_bars", []).append(forecast.way())
    mse, crps, coverage = np.mean(by_fold, axis=0)
    return record | {"rmse": np.sqrt(mse), "crps": crps, "coverage_90": coverage}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table, split, model, seed, is_scored = sys.argv[1:]
    print(json.dumps(main(table, split, model, int(seed), is_scored == "1")))
