"""Does the default method forecast dated series well, and gain from targets that vary together?

Each part is a function below, whose docstring says what it measures. `series`, `co2` and
`no_season` are about dates, and `jura`, `forrester` and `unrelated` are about several targets.

    python experiments/dates_and_targets.py --folder=$GPX_DATA --parts=series,jura

--folder holds series/*.csv, with the columns date and value, and jura/jura.csv. It needs pandas.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from absl import app, flags
from jaxtyping import Float
from numpy.typing import ArrayLike
from tabulate import tabulate

import gpx
from gpx.methods.default import priors

FOLDER = flags.DEFINE_string("folder", None, "The folder of data sets.", required=True)
PARTS = flags.DEFINE_list(
    "parts", "series,co2,no_season,jura,forrester,unrelated", "What to measure."
)
PICTURE = flags.DEFINE_string("picture", None, "Where to save the plot of the co2 forecast.")

Figures = Iterator[tuple[str, float]]  # what was measured, and its value

_DAYS_IN_A_YEAR = 365.2425
_PLOTTED_MONTHS = 180
_JURA_TRAINING_SITES = 259  # the data set's usual split


def _rmse(model: gpx.Model, x: ArrayLike, y: ArrayLike) -> float:
    return np.sqrt(np.mean((gpx.predict(model, x).mean - np.asarray(y)) ** 2))


def _geometric_mean(ratios: ArrayLike) -> float:
    return np.exp(np.log(ratios).mean())


def series() -> Figures:
    """Forecasts the last two years of each series, against repeating the year before them."""
    ratios = []
    is_covered = []
    for path in sorted(Path(FOLDER.value, "series").glob("*.csv")):
        table = pd.read_csv(path, parse_dates=["date"])
        rows_per_year = round(_DAYS_IN_A_YEAR / table.date.diff().dt.days.median())
        past = table[: -2 * rows_per_year]
        future = table[-2 * rows_per_year :]
        model = gpx.fit(past[["date"]], past.value)

        repeated = np.tile(past.value[-rows_per_year:], 2)
        baseline_rmse = np.sqrt(np.mean((repeated - future.value) ** 2))
        ratio = _rmse(model, future[["date"]], future.value) / baseline_rmse
        ratios.append(ratio)
        lower, upper = gpx.distribution(model, future).interval(0.95)
        is_covered += list(future.value.between(lower, upper))
        yield f"{path.stem}: RMSE / repeating last year", ratio
    yield "their geometric mean", _geometric_mean(ratios)
    yield "share within the 95% intervals", float(np.mean(is_covered))


def _as_dates(years: Float[np.ndarray, "n 1"]) -> pd.DataFrame:
    days_since_1970 = (years[:, 0] - 1970) * _DAYS_IN_A_YEAR
    return pd.DataFrame({"date": days_since_1970.astype("datetime64[D]")})


def co2() -> Figures:
    """Forecasts the last five years of Mauna Loa's CO2 from the dates, with no kernel given."""
    data = gpx.load_dataset("co2")
    past = _as_dates(data.x_train)
    target = pd.Series(data.y_train, name="CO₂, ppm")
    model = gpx.fit(past, target)
    if PICTURE.value:
        figure = gpx.plot(model, past[-_PLOTTED_MONTHS:], target[-_PLOTTED_MONTHS:])
        figure.savefig(PICTURE.value, dpi=80)
    rmse = _rmse(model, _as_dates(data.x_test), data.y_test)
    yield "co2: RMSE over the last five years, ppm", rmse


def _series_without_a_season(seed: int, length: int) -> Float[np.ndarray, " length"]:
    """Returns a random walk, a noisy trend or an autoregressive series, by turns."""
    shocks = np.random.default_rng(seed).normal(size=length)
    months = np.arange(length)
    random_walk = np.cumsum(shocks)
    trend = 0.05 * months + shocks
    autoregressive = np.convolve(shocks, 0.8**months)[:length]
    return [random_walk, trend, autoregressive][seed % 3]


def no_season() -> Figures:
    """Measures what looking for cycles costs, on 30 monthly series that have none."""
    months = 144
    past = slice(None, 120)
    future = slice(120, None)
    dates = pd.DataFrame({"date": pd.date_range("2010-01-01", periods=months, freq="MS")})
    all_series = [_series_without_a_season(seed, months) for seed in range(30)]

    def errors() -> Float[np.ndarray, " series"]:
        return np.array(
            [_rmse(gpx.fit(dates[past], y[past]), dates[future], y[future]) for y in all_series]
        )

    with_cycles = errors()
    # No option turns the cycles off, so this tells the default that the dates can show none.
    with mock.patch.object(priors, "can_show_cycle", return_value=False):
        without_cycles = errors()
    yield "no season: RMSE / that without cycles", _geometric_mean(with_cycles / without_cycles)


def jura() -> Figures:
    """Predicts cadmium in the Jura's soil, at sites where only nickel and zinc are given."""
    table = pd.read_csv(Path(FOLDER.value, "jura", "jura.csv"))
    places = table[["Xloc", "Yloc"]]
    metals = table[["Cd", "Ni", "Zn"]].copy()
    cadmium = metals.columns.get_loc("Cd")
    truth = metals.Cd[_JURA_TRAINING_SITES:].to_numpy().copy()
    metals.loc[_JURA_TRAINING_SITES:, "Cd"] = np.nan
    for correlated in (False, True):
        predictive = gpx.distribution(gpx.fit(places, metals, correlated=correlated), places)
        for name, estimate in {"mean": predictive.mean(), "median": predictive.median()}.items():
            error = np.abs(estimate[_JURA_TRAINING_SITES:, cadmium] - truth).mean()
            yield f"jura, {correlated=}: MAE of cadmium's {name}", error


def _costly(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def _cheap(x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return 0.5 * _costly(x) + 10 * (x - 0.5) - 5


def forrester() -> Figures:
    """Predicts the costly one of Forrester's functions from 4 runs, and 11 of the cheap one."""
    cheap_x = np.linspace(0, 1, 11)
    costly_x = np.array([0, 0.4, 0.6, 1])
    cheap_runs = pd.DataFrame({"x": cheap_x, "cheap": _cheap(cheap_x)})
    costly_runs = pd.DataFrame({"x": costly_x, "costly": _costly(costly_x)})
    runs = pd.concat([cheap_runs, costly_runs], ignore_index=True)
    grid = np.linspace(0, 1, 200)
    for method in ("default", "full"):
        model = gpx.fit(runs[["x"]], runs[["costly", "cheap"]], method, correlated=True)
        predicted, _ = gpx.predict(model, {"x": grid}).mean.T
        yield f"forrester, {method}: RMSE", gpx.metrics.rmse(_costly(grid), predicted)


def unrelated() -> Figures:
    """Measures what `correlated=True` costs on two targets that have nothing in common."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1300, 2))
    latent = np.column_stack([np.sin(2 * x[:, 0]), np.cos(x.prod(axis=1))])
    y = latent + 0.2 * rng.normal(size=latent.shape)
    x_train, x_test = np.split(x, [300])
    y_train, y_test = np.split(y, [300])

    def rmse_by_target(correlated: bool) -> Float[np.ndarray, " 2"]:
        model = gpx.fit(x_train, y_train, correlated=correlated)
        return np.sqrt(np.mean((gpx.predict(model, x_test).mean - y_test) ** 2, axis=0))

    ratios = rmse_by_target(correlated=True) / rmse_by_target(correlated=False)
    yield "unrelated targets: the worst RMSE / that fitted apart", ratios.max()


def main(_: list[str]) -> None:
    """Runs the wanted parts, and prints their figures in one table."""
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (series, co2, no_season, jura, forrester, unrelated)}
    rows = [row for name in PARTS.value for row in parts[name]()]
    print(tabulate(rows, ["measure", "figure"], tablefmt="github", floatfmt=".3f"))


if __name__ == "__main__":
    app.run(main)
