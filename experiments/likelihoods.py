"""Scores the default's likelihoods on real tables, and times them against its Gaussian fit.

Yes/no tables are compared with CatBoost by log loss. Count tables are compared with the Gaussian
default by CRPS, and with a Poisson regression by log loss. The folds are those of tables.py. A time
is that of a fit whose programs are already compiled. It needs pandas, scikit-learn and catboost.

Example:
  python experiments/likelihoods.py --classes=titanic.csv.gz --counts=bike_hourly.csv.gz
"""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from absl import app, flags
from scipy import stats

import gpx
import table_splits
from table_fits import text_columns
from table_scores import CRPS_LEVELS
from table_splits import Fold

CLASSES = flags.DEFINE_list("classes", "", "CSV tables whose last column has two classes.")
COUNTS = flags.DEFINE_list("counts", "", "CSV tables whose last column holds counts.")


def timed_fit(fold: Fold, likelihood: str) -> tuple[gpx.Model, float]:
    """Returns the default's model, and the seconds of its fit without those of compiling."""
    began = time.perf_counter()
    model = gpx.fit(fold.x, fold.y, likelihood=likelihood)
    return model, time.perf_counter() - began - model.seconds["compile_s"]


def catboost_log_loss(fold: Fold) -> float:
    """Returns that of CatBoostClassifier at its defaults."""
    from catboost import CatBoostClassifier

    text = text_columns(fold.x)

    def prepared(x: pd.DataFrame) -> pd.DataFrame:
        return x.fillna(dict.fromkeys(text, "?")).astype(dict.fromkeys(text, str))

    trees = CatBoostClassifier(verbose=0, cat_features=text, allow_writing_files=False)
    trees.fit(prepared(fold.x), fold.y)
    _, probability = trees.predict_proba(prepared(fold.x_test)).T
    return -stats.bernoulli.logpmf(fold.y_test, probability).mean()


def regression_log_loss(fold: Fold) -> float:
    """Returns that of a Poisson regression on splines of the numbers and on the levels of text."""
    from sklearn.compose import make_column_transformer
    from sklearn.impute import SimpleImputer
    from sklearn.linear_model import PoissonRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, SplineTransformer

    columns = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), text_columns(fold.x)),
        remainder=make_pipeline(SimpleImputer(), SplineTransformer(n_knots=8)),
    )
    regression = make_pipeline(columns, PoissonRegressor(alpha=1e-3, solver="newton-cholesky"))
    mean = regression.fit(fold.x, fold.y).predict(fold.x_test)
    return -stats.poisson.logpmf(fold.y_test, mean).mean()


def crps(model: gpx.Model, fold: Fold) -> float:
    """Returns twice the mean pinball loss of the model's quantiles."""
    levels = CRPS_LEVELS[:, None]
    errors = fold.y_test - gpx.distribution(model, fold.x_test).ppf(levels)
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean()


def rows_of(path: str, likelihood: str) -> Iterator[dict[str, float]]:
    """Yields the measurements on each fold of one table."""
    for fold in table_splits.folds(path):
        gaussian, gaussian_s = timed_fit(fold, "gaussian")
        model, seconds = timed_fit(fold, likelihood)
        row = {"seconds": seconds, "Gaussian seconds": gaussian_s}
        row["log loss"] = -gpx.distribution(model, fold.x_test).logpdf(fold.y_test).mean()
        if likelihood == "bernoulli":
            row["rival's log loss"] = catboost_log_loss(fold)
        else:
            row["rival's log loss"] = regression_log_loss(fold)
            row["CRPS"] = crps(model, fold)
            row["Gaussian CRPS"] = crps(gaussian, fold)
        yield row


def main(_: list[str]) -> None:
    """Prints a line for each table, with the means over its folds."""
    warnings.simplefilter("ignore")
    if not CLASSES.value and not COUNTS.value:
        raise app.UsageError("Name some tables, with --classes or --counts.")
    means = {}
    for likelihood, paths in (("bernoulli", CLASSES.value), ("poisson", COUNTS.value)):
        for path in paths:
            name, *_ = Path(path).name.split(".")
            means[name] = pd.DataFrame(list(rows_of(path, likelihood))).mean()
    print(pd.DataFrame(means).T.round(4).to_string(na_rep=""))


if __name__ == "__main__":
    app.run(main)
