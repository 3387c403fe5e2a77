"""The default on dated series, and on several targets that vary together.

--folder holds series/*.csv, with the columns date and value, and jura/jura.csv. It needs pandas.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from absl import app, flags
from tabulate import tabulate

import gpx
from gpx.methods.default import priors

FOLDER = flags.DEFINE_string("folder", None, "The folder of data sets.", required=True)
PARTS = flags.DEFINE_list("parts", "series,co2,no_season,jura,unrelated", "What to measure.")
PICTURE = flags.DEFINE_string("picture", None, "Where to save the plot of the co2 forecast.")
Rows = Iterator[tuple[str, float]]
_JURA_KNOWN = 259


def _rmse(model: gpx.Model, x: Any, y: Any) -> Any:
    return np.sqrt(np.mean((gpx.predict(model, x).mean - np.asarray(y)) ** 2, 0))


def series() -> Rows:
    """The last two years, against repeating the year before them."""
    ratios, covered = [], []
    for path in sorted(Path(FOLDER.value, "series").glob("*.csv")):
        table = pd.read_csv(path, parse_dates=["date"])
        year = round(365.25 / table.date.diff().dt.days.median())
        past, future = table[: -2 * year], table[-2 * year :]
        model = gpx.fit(past[["date"]], past.value)
        repeated = np.tile(past.value[-year:], 2) - future.value
        ratios.append(_rmse(model, future[["date"]], future.value) / np.sqrt(np.mean(repeated**2)))
        covered += list(future.value.between(*gpx.distribution(model, future).interval(0.95)))
        yield f"{path.stem}: RMSE / repeating last year", ratios[-1]
    yield "their geometric mean", np.exp(np.log(ratios).mean())
    yield "share within the 95% intervals", float(np.mean(covered))


def co2() -> Rows:
    data = gpx.load_dataset("co2")
    past, future = (
        pd.DataFrame({"date": ((years[:, 0] - 1970) * 365.2425).astype("datetime64[D]")})
        for years in (data.x_train, data.x_test)
    )
    model = gpx.fit(past, target := pd.Series(data.y_train, name="CO₂, ppm"))
    if PICTURE.value:
        gpx.plot(model, past[-180:], target[-180:]).savefig(PICTURE.value, dpi=80)
    yield "co2: RMSE over the last five years, ppm", _rmse(model, future, data.y_test)


def _without_a_season(seed: int) -> np.ndarray:
    """A random walk, a trend or a slowly fading memory."""
    steps, months = np.random.default_rng(seed).normal(size=144), np.arange(144)
    remembered = np.convolve(steps, 0.8**months)[:144]
    return [np.cumsum(steps), 0.05 * months + steps, remembered][seed % 3]


def no_season() -> Rows:
    dates = pd.DataFrame({"date": pd.date_range("2010-01-01", periods=144, freq="MS")})

    def errors() -> np.ndarray:
        every = map(_without_a_season, range(30))
        return np.array([_rmse(gpx.fit(dates[:120], y[:120]), dates[120:], y[120:]) for y in every])

    allowed = errors()
    with mock.patch.object(priors, "_can_show", return_value=False):
        yield "no season: RMSE / that without cycles", np.exp(np.log(allowed / errors()).mean())


def jura() -> Rows:
    table = pd.read_csv(Path(FOLDER.value, "jura", "jura.csv"))
    places, metals = table[["Xloc", "Yloc"]], table[["Cd", "Ni", "Zn"]].copy()
    truth = metals.Cd[_JURA_KNOWN:].to_numpy().copy()
    metals.loc[_JURA_KNOWN:, "Cd"] = np.nan
    for correlated in (False, True):
        found = gpx.distribution(gpx.fit(places, metals, correlated=correlated), places)
        for name, answer in {"mean": found.mean(), "median": found.median()}.items():
            error = np.abs(answer[_JURA_KNOWN:, 0] - truth).mean()
            yield f"jura, {correlated=}: MAE of cadmium's {name}", error


def unrelated() -> Rows:
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1300, 2))
    y = np.c_[np.sin(2 * x[:, 0]), np.cos(x.prod(1))] + 0.2 * rng.normal(size=(1300, 2))
    joint, apart = (
        _rmse(gpx.fit(x[:300], y[:300], correlated=correlated), x[300:], y[300:])
        for correlated in (True, False)
    )
    yield "unrelated targets: the worst RMSE / that fitted apart", np.max(joint / apart)


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (series, co2, no_season, jura, unrelated)}
    rows = [row for name in PARTS.value for row in parts[name]()]
    print(tabulate(rows, ["measure", "figure"], "github", ".3f"))


if __name__ == "__main__":
    app.run(main)
