"""Seeded tables that have any set of features, and the truth that generated them."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

TRAINING_ROWS = 120
CORRELATED_ROWS = 64  # one GP has the measurements of both targets
NEW_ROWS = 64
SOILS = ("clay", "NA", "sand")  # in alphabetical order. "NA" is a level, and not a gap
DETECTION_LIMIT = 0.6  # about a quarter of the targets are below it
TIME_SPLIT = "time:day"
GROUP_SPLIT = "group:plot"

_FIRST_DAY = dt.datetime(2023, 1, 1)
_SOIL_EFFECTS = {"NA": 0.0, "clay": 0.6, "sand": -0.6, "peat": 2.0}
_NEW_DEPTHS = (9.5, 12)  # beyond the training rows', where the sine is negative
_NOISE_STD = 0.2
_OUTLIER = 3.0  # fifteen noise stds
_DRAWS_FOR_TRUTH = 1000


class Rows(NamedTuple):
    """A table of inputs and targets, and what is known of it.

    Attributes:
      x: the inputs.
      y: the targets as the user gives them, a column for each.
      per_row: the arguments of `fit` and `update` that have a value for each row.
      values: the targets as numbers, before any were censored. NaN marks a missing one.
      truth: the expected value of each target, at the inputs that the gaps hide.
      is_outlier: whether a gross error was added to the row.
    """

    x: pd.DataFrame
    y: pd.DataFrame
    per_row: dict[str, np.ndarray]
    values: np.ndarray
    truth: np.ndarray
    is_outlier: np.ndarray


def support(features: frozenset[str]) -> tuple[float, float]:
    """Returns the least and the greatest possible target."""
    if "bernoulli" in features:
        return 0, 1
    if {"bounds", "transform"} <= features:
        return 0, 3
    if features & {"bounds", "transform", "poisson"}:
        return 0, np.inf
    return -np.inf, np.inf


def options(features: frozenset[str]) -> dict[str, Any]:
    """Returns the keywords of `gpx.fit` that do not depend on the rows."""
    low, high = support(features)
    keywords = {
        "robust": {"robust": True},
        "transform": {"transform": "log"},
        "poisson": {"likelihood": "poisson", "exposure": "years"},
        "bernoulli": {"likelihood": "bernoulli"},
        "bounds": {"bounds": (low, high if np.isfinite(high) else None)},
        "split": {"split": split(features)},
        "shared": {"shared": True},
        "correlated": {"correlated": True},
        "float32": {"dtype": "float32"},
    }
    chosen: dict[str, Any] = {} if "split" in features else {"method": "full"}
    for feature, given in keywords.items():
        if feature in features:
            chosen |= given
    return chosen


def split(features: frozenset[str]) -> str:
    """Returns the split that a fit is tested across. Some have one kind, and some the other."""
    is_in_time = "dates" in features and features & {"poisson", "censored", "shared"}
    return TIME_SPLIT if is_in_time else GROUP_SPLIT


def _inputs(
    features: frozenset[str], n: int, is_new_site: bool, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns the inputs and the latent value of each target. `depth` rules, and `plot` is idle."""
    # Only the default can learn a new level in an update. For "full", a new site has new depths.
    has_new_soil = is_new_site and "split" in features
    depths = _NEW_DEPTHS if is_new_site and not has_new_soil else (0, 6)
    x = pd.DataFrame(
        {
            "depth": rng.uniform(*depths, n).round(3),
            "dose": rng.uniform(-1, 1, n).round(3),
            "plot": rng.integers(12, size=n),
        }
    )
    lesser = 0.4 * x.dose.to_numpy()
    if "text" in features:
        x["soil"] = rng.choice(["peat"] if has_new_soil else SOILS, n)
        x["wet"] = rng.random(n) < 0.5
        lesser += x.soil.map(_SOIL_EFFECTS).to_numpy(float) + 0.3 * x.wet.to_numpy()
    if "dates" in features:
        days = rng.integers(300, size=n)
        x["day"] = [_FIRST_DAY + dt.timedelta(int(day)) for day in days]
        lesser += 0.5 * (days / 300 - 0.5)
    if "poisson" in features:
        x["years"] = rng.uniform(0.5, 4, n).round(2)
    if "gaps" in features:
        x.loc[2::9, "dose"] = np.nan
    phases = [0, 0.5] if "several" in features else [0]
    return x, 1.3 * np.sin(x.depth.to_numpy()[:, None] + phases) + lesser[:, None]


def _observed(
    features: frozenset[str],
    x: pd.DataFrame,
    latent: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws targets, given their latent values and the noise that Gaussian ones would have."""
    if "bernoulli" in features:
        return (rng.random(noise.shape) < special.expit(2.5 * latent)).astype(float)
    if "poisson" in features:
        rate = np.exp(1 + 0.7 * latent) * x[["years"]].to_numpy()
        return rng.poisson(rate, noise.shape).astype(float)
    y = np.exp(0.6 * (latent + noise)) if "transform" in features else 1.3 + latent + noise
    return np.clip(y, *support(features)).round(4)


def _noise(features: frozenset[str], shape: tuple, rng: np.random.Generator) -> np.ndarray:
    """Draws the noise. Correlated targets share most of theirs within a row."""
    noise = rng.normal(size=shape)
    if "correlated" in features:
        noise = 0.6 * noise + 0.8 * rng.normal(size=(*shape[:-1], 1))
    return _NOISE_STD * noise


def _as_given(features: frozenset[str], values: np.ndarray) -> tuple[np.ndarray, dict]:
    """Returns the targets' cells, and a `censored` argument if those cannot hold a limit."""
    cells = values
    if "bernoulli" in features:
        cells = np.where(np.isnan(values), None, np.where(values == 1, "yes", "no"))
    if "censored" not in features:
        return cells, {}
    is_below = values < DETECTION_LIMIT
    if "bernoulli" in features:
        return cells, {"censored": -is_below.astype(int)}
    cells = np.where(is_below, f"<{DETECTION_LIMIT}", values.astype(str))
    return np.where(np.isnan(values), None, cells), {}


def draw(features: frozenset[str], n: int, seed: int, is_new_site: bool = False) -> Rows:
    """Returns n rows that have these features. Those of a new site are unlike any others."""
    rng = np.random.default_rng(seed)
    x, latent = _inputs(features, n, is_new_site, rng)
    many = _noise(features, (_DRAWS_FOR_TRUTH, *latent.shape), rng)
    truth = _observed(features, x, latent, many, rng).mean(0)

    per_row = {}
    noise = _noise(features, latent.shape, rng)
    if "sample_weight" in features:
        per_row["sample_weight"] = rng.choice([0.5, 1.0, 2.0], n)
        noise /= np.sqrt(per_row["sample_weight"])[:, None]
    if "y_std" in features:
        per_row["y_std"] = rng.choice([0.02, 0.1], n)
        noise += per_row["y_std"][:, None] * rng.normal(size=noise.shape)
    # Outliers lie far apart in depth, because two that are neighbours vouch for each other.
    ranks = x.depth.rank(method="first").to_numpy()
    is_outlier = (ranks % 32 == 12) & ("robust" in features)
    noise[is_outlier] -= _OUTLIER * np.sign(latent[is_outlier])

    values = _observed(features, x, latent, noise, rng)
    if "missing" in features:
        values[::6, -1] = np.nan
    cells, censored = _as_given(features, values)
    y = pd.DataFrame(cells, columns=["crop", "weeds"][: cells.shape[1]])
    return Rows(x, y, per_row | censored, values, truth, is_outlier)


def training(features: frozenset[str]) -> Rows:
    """Returns the rows to fit."""
    return draw(features, CORRELATED_ROWS if "correlated" in features else TRAINING_ROWS, seed=0)


def unseen(features: frozenset[str], is_new_site: bool = False) -> Rows:
    """Returns rows to predict. Their targets are all present, and have only the usual noise."""
    plain = features - {"robust", "missing", "y_std", "sample_weight"}
    return draw(plain, NEW_ROWS, seed=1, is_new_site=is_new_site)


def as_numbers(x: pd.DataFrame) -> np.ndarray:
    """Returns the table in the layout that `gpx.predictor` documents."""
    columns = []
    for name, column in x.items():
        if name == "soil":
            indicators = column.to_numpy(object)[:, None] == np.array(SOILS, object)
            columns.append(np.where(column.isna().to_numpy()[:, None], np.nan, indicators))
        elif name == "day":
            columns.append((column - dt.datetime(1970, 1, 1)) / dt.timedelta(1))
        else:
            columns.append(column.astype(float))
    return np.column_stack(columns)
