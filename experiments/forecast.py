"""Forecasts five years of Mauna Loa's CO2 with a composed kernel, beside scikit-learn."""

import time
import warnings
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from tabulate import tabulate

import gpx
import protocol

k = gpx.kernels
SEASON = k.se_ard * k.periodic(1.0)
KERNELS = [k.linear + SEASON, k.se_ard + SEASON, k.se_ard + SEASON + k.rational_quadratic]


def with_scikit_learn(data: gpx.Dataset, kernel: Any) -> tuple[np.ndarray, float, float]:
    """The same kernel from the same start: its forecast, log likelihood and seconds."""
    spread = data.x_train.std()
    x, x_test = ((a - data.x_train.mean()) / spread for a in (data.x_train, data.x_test))
    start = np.exp([slot.default for slot in kernel.every_slot(1)])
    slow = sk.DotProduct(start[1]) if kernel.parts[0] == k.linear else sk.RBF(start[1])
    year = (0.999 / spread, 1.001 / spread)  # left free, its optimiser loses the period
    season = sk.RBF(start[3]) * sk.ExpSineSquared(start[4], 1 / spread, periodicity_bounds=year)
    same = start[0] ** 2 * slow + start[2] ** 2 * season + sk.WhiteKernel(start[-1] ** 2, (1e-8, 1))
    if len(kernel.parts) == 3:
        same += start[6] ** 2 * sk.RationalQuadratic(start[7], start[8])
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        peer = GaussianProcessRegressor(same, normalize_y=True).fit(x, data.y_train)
    seconds = time.perf_counter() - began
    return peer.predict(x_test), peer.log_marginal_likelihood_value_, seconds


def log_likelihood(data: gpx.Dataset, model: gpx.Model) -> float:
    """Of the standardised targets, as scikit-learn reports it."""
    x, y = (a - a.mean() for a in (data.x_train, data.y_train))
    with jax.enable_x64():
        value = gpx.exact.log_marginal_likelihood(model.params, x, y, model.settings.kernel)
    return float(value) + len(y) * np.log(y.std())


def draw(data: gpx.Dataset, model: gpx.Model) -> Figure:
    years = np.linspace(2008, 2028, 800)
    mean, variance, noise = map(np.asarray, gpx.predict(model, years))
    reach, recent = 1.96 * np.sqrt(variance + noise), data.x_train[:, 0] > years[0]
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(years, mean - reach, mean + reach, alpha=0.25, lw=0, label="95% interval")
    axes.plot(years, mean, lw=1, label="mean")
    axes.plot(data.x_train[recent], data.y_train[recent], "k.", ms=3, label="training months")
    axes.plot(data.x_test, data.y_test, ".", c="tab:red", ms=3, label="held-out months")
    axes.set(xlabel="year", ylabel="CO₂ at Mauna Loa, ppm", xticks=range(2008, 2029, 4))
    axes.legend(frameon=False)
    return figure


def main() -> None:
    data = gpx.load_dataset("co2")
    rows = []
    for kernel in KERNELS:
        model = gpx.fit(data.x_train, data.y_train, "full", kernel=kernel)
        seconds = sum(model.seconds.values()) - model.seconds["compile_s"]
        own = gpx.predict(model, data.x_test).mean, log_likelihood(data, model), seconds
        for name, (mean, *rest) in {
            "gpx": own,
            "scikit-learn": with_scikit_learn(data, kernel),
        }.items():
            rows.append([kernel.text(), name, np.sqrt(np.mean((mean - data.y_test) ** 2)), *rest])
    headers = ["kernel", "library", "RMSE, ppm", "log likelihood", "fit s"]
    print(model, tabulate(rows, headers, "github", ".4g"), sep="\n")
    draw(data, model).savefig(protocol.out_folder("forecast") / "co2.png", dpi=110)


if __name__ == "__main__":
    protocol.run(main)
