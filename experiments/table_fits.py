"""One model on one table, for tables.py: how each model is called, and how it is scored.

Each model imports its own package, so that the import counts toward its time.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

import table_splits
from table_splits import RANDOM, Fold

CRPS_LEVELS = np.arange(1, 50) / 50
LEVELS = np.r_[CRPS_LEVELS, 0.05, 0.95]

_CALENDAR_FIELDS = ("dayofyear", "month", "day", "dayofweek", "hour")
# CatBoost's errors are binned by their predictions.
_ROWS_A_BIN = 60
_MOST_BINS = 10
_FEWEST_IN_A_BIN = 11


class Forecast(NamedTuple):
    """A model's predictions of the test rows.

    Attributes:
      mean: the predicted means.
      quantiles: a function that gives the quantiles at `LEVELS`. Its time does not count.
      printed_rmse: the error that the model itself said it would have, if it says any.
    """

    mean: Float[np.ndarray, " t"]
    quantiles: Callable[[], Float[np.ndarray, "t levels"]]
    printed_rmse: float | None = None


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


def _binned_quantiles(
    y: Float[np.ndarray, " h"], predicted: Float[np.ndarray, " h"], mean: Float[np.ndarray, " t"]
) -> Float[np.ndarray, "t levels"]:
    """Returns each mean plus the quantiles of held-out errors among rows with a like prediction."""
    count = int(np.clip(len(y) // _ROWS_A_BIN, 1, _MOST_BINS))
    edges = np.quantile(predicted, np.arange(1, count) / count)
    errors = y - predicted
    offsets = []
    for number in range(count):
        own = errors[np.searchsorted(edges, predicted) == number]
        offsets.append(np.quantile(own if len(own) >= _FEWEST_IN_A_BIN else errors, LEVELS))
    return mean[:, None] + np.array(offsets)[np.searchsorted(edges, mean)]


def catboost(fold: Fold, seed: int) -> Forecast:
    """At its defaults. Its quantiles come from a second fit, validated on a split of this kind."""
    from catboost import CatBoostRegressor

    def prepared(x: pd.DataFrame) -> pd.DataFrame:
        if fold.split != RANDOM:
            x = _with_calendar(x)
        text = text_columns(x)
        return x.fillna(dict.fromkeys(text, "?")).astype(dict.fromkeys(text, str))

    x = prepared(fold.x)
    options = {"verbose": 0, "cat_features": text_columns(x), "allow_writing_files": False}
    mean = CatBoostRegressor(**options).fit(x, fold.y).predict(prepared(fold.x_test))

    def quantiles() -> np.ndarray:
        is_held_out = table_splits.is_held_out(fold.x, fold.split, table_splits.TEST_SEED + 1)
        second = CatBoostRegressor(iterations=300, learning_rate=0.12, **options)
        second.fit(x[~is_held_out], fold.y[~is_held_out])
        return _binned_quantiles(fold.y[is_held_out], second.predict(x[is_held_out]), mean)

    return Forecast(mean, quantiles)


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
    """Returns the MSE, the CRPS (twice the mean pinball loss) and the 90% intervals' coverage."""
    *quantiles, low, high = forecast.quantiles().T
    errors = (y - np.array(quantiles)).T
    pinball = np.maximum(CRPS_LEVELS * errors, (CRPS_LEVELS - 1) * errors)
    is_covered = (low <= y) & (y <= high)
    return np.mean((y - forecast.mean) ** 2), 2 * pinball.mean(), is_covered.mean()


def main(path: str, split: str, name: str, seed: int, is_scored: bool) -> dict[str, Any]:
    """Returns a model's record. Unless it `is_scored`, only the first fold is run, to be timed."""
    record: dict[str, Any] = {}
    by_fold = []
    for fold in table_splits.folds(path, split):
        forecast = MODELS[name](fold, seed)
        if not record:
            record = {"predicted_at": time.time(), "rows": len(fold.y), "columns": fold.x.shape[1]}
        if not is_scored:
            return record
        if split != RANDOM and forecast.printed_rmse is not None:
            record["printed_rmse"] = forecast.printed_rmse
        by_fold.append(scores(forecast, fold.y_test))
    mse, crps, coverage = np.mean(by_fold, axis=0)
    return record | {"rmse": np.sqrt(mse), "crps": crps, "coverage_90": coverage}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table, split, model, seed, is_scored = sys.argv[1:]
    print(json.dumps(main(table, split, model, int(seed), is_scored == "1")))
