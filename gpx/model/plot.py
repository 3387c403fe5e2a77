"""gpx.plot: what a model has learned, and how well it predicts rows that it has not seen."""

import io
import statistics
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure

from gpx.methods.calibration import Z95
from gpx.model import held_out, summary, targets
from gpx.model import predict as prediction
from gpx.model.model import Model, checked
from gpx.runtime import progress
from gpx.tables import dates, encoding

_MOST_EFFECTS, _MOST_DOTS, _MAP_SIDE = 6, 3000, 96


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        self.savefig(file := io.BytesIO(), format="png", dpi=80)
        return file.getvalue()


def plain(text: str) -> str:
    """Keeps a user's text from being read as mathtext."""
    return text.replace("$", r"\$")


class _Input(NamedTuple):
    name: str
    column: encoding.Column
    places: range

    def grid(self, x: Float[np.ndarray, "n D"], count: int) -> Float[np.ndarray, "count width"]:
        if levels := self.column.levels:
            return np.eye(len(levels))[:, -len(self.places) :]
        return np.linspace(x[:, self.places].min(0), x[:, self.places].max(0), count)

    def shown(self, values: Float[np.ndarray, "n width"]) -> np.ndarray:
        if levels := self.column.levels:
            return values.argmax(1) if len(levels) > 2 else values[:, 0] * (len(levels) - 1)
        if self.column.kind in (dates.DATE, dates.ZONED):
            return (86_400_000 * values[:, 0]).astype("M8[ms]")
        return values[:, 0]

    def label(self, axis: Any) -> None:
        axis.set_label_text(plain(self.name) + " (days)" * (self.column.kind == dates.DURATION))
        if levels := self.column.levels:
            axis.set_ticks(
                range(len(levels)), list(map(plain, levels)), rotation=90 * (len(levels) > 5)
            )
        elif self.column.kind in (dates.DATE, dates.ZONED):
            axis.set_major_locator(locator := AutoDateLocator(maxticks=7))
            axis.set_major_formatter(ConciseDateFormatter(locator))


def _central_row(inputs: list[_Input], x: Float[np.ndarray, "n D"]) -> Float[np.ndarray, " D"]:
    row = np.median(x, 0)
    for each in (each for each in inputs if each.column.levels):
        values, counts = np.unique(x[:, each.places], axis=0, return_counts=True)
        row[each.places] = values[counts.argmax()]
    return row


def _band(
    axes: Axes, each: _Input, grid: np.ndarray, mean: np.ndarray, variance: Any, label: str
) -> None:
    at, reach = each.shown(grid), Z95 * np.sqrt(variance)
    if each.column.levels:
        axes.errorbar(at, mean, reach, fmt="o", capsize=4, label=label)
        axes.margins(x=0.2)
    else:
        axes.plot(at, mean, lw=1.3, zorder=3)
        axes.fill_between(at, mean - reach, mean + reach, alpha=0.25, lw=0, label=label)
    each.label(axes.xaxis)


def _curve(
    area: SubFigure, model: Model, each: _Input, x: np.ndarray, y: np.ndarray, target: str
) -> None:
    axes, grid, step = area.subplots(), each.grid(x, 1000), len(y) // _MOST_DOTS + 1
    mean, variance, noise = map(np.asarray, prediction.at_encoded(model, grid))
    axes.plot(each.shown(x[::step]), y[::step], "k.", ms=2.5, alpha=0.6, label="data")
    _band(axes, each, grid, mean, variance + noise, "95% interval of an observation")
    axes.set_ylabel(target)
    axes.legend(frameon=False)


def _maps(area: SubFigure, model: Model, inputs: list[_Input], x: np.ndarray, target: str) -> None:
    grids = [each.grid(x, _MAP_SIDE) for each in inputs]
    mean, variance, _ = prediction.at_encoded(
        model, np.stack(np.meshgrid(*grids), -1).reshape(-1, 2)
    )
    maps: Any = (mean, f"mean of {target}", "viridis"), (np.sqrt(variance), "latent std", "magma")
    for axes, (values, title, colours) in zip(area.subplots(1, 2), maps, strict=True):
        sides = (each.shown(grid) for each, grid in zip(inputs, grids, strict=True))
        area.colorbar(
            axes.pcolormesh(*sides, np.reshape(values, (_MAP_SIDE, -1)), cmap=colours), ax=axes
        )
        axes.set_title(title)
        inputs[0].label(axes.xaxis)
        inputs[1].label(axes.yaxis)


def _effects(
    area: SubFigure, model: Model, inputs: list[_Input], x: np.ndarray, target: str
) -> None:
    centre, curves = _central_row(inputs, x), list[Any]()
    inner = np.clip(x, *np.quantile(x, [0.01, 0.99], 0))
    for each in inputs:
        points = np.tile(centre, (len(grid := each.grid(inner, 64)), 1))
        points[:, each.places] = grid
        curves.append((each, grid, *map(np.asarray, prediction.at_encoded(model, points)[:2])))
    leading = sorted(curves, key=lambda curve: -np.std(curve[2]))[:_MOST_EFFECTS]
    rows = 1 + (len(leading) > 3)
    panels = area.subplots(rows, -(-len(leading) // rows), sharey=True, squeeze=False)
    for axes, (each, grid, mean, variance) in zip(panels.flat, leading, strict=False):
        _band(axes, each, grid, mean, variance, "")
    for axes in panels.flat[len(leading) :]:
        axes.remove()
    area.supylabel(target, fontsize="medium")
    area.suptitle(
        "Leading inputs, with the others at their medians, and 95% latent bands", fontsize="medium"
    )


def _checks(area: SubFigure, found: held_out.HeldOut, target: str) -> None:
    scatter, calibration = area.subplots(1, 2)
    scatter.plot(found.mean, found.y, ".", ms=3, alpha=0.5)
    scatter.axline((found.y.mean(),) * 2, slope=1, c="k", lw=0.8)
    rmse = np.sqrt(np.mean((found.y - found.mean) ** 2))
    scatter.set(xlabel=f"predicted {target}", ylabel=f"actual {target}", title=f"RMSE {rmse:.3g}")
    levels, errors = np.linspace(0, 0.99, 100), np.abs(found.y - found.mean) / found.std
    reach = np.array([statistics.NormalDist().inv_cdf((1 + level) / 2) for level in levels])
    calibration.plot(levels, np.mean(errors[:, None] <= reach, 0))
    calibration.plot([0, 1], [0, 1], c="k", lw=0.8)
    title = f"95% intervals cover {np.mean(errors <= Z95):.1%}"
    calibration.set(
        xlabel="interval's stated probability", ylabel="share of rows inside", title=title
    )
    area.suptitle(
        f"{len(found.y):,} {found.source}"
        if "rows" in found.source
        else f"{len(found.y):,} rows, {found.source}",
        fontsize="medium",
    )


def _draw(
    area: SubFigure, model: Model, names: list[str], x: np.ndarray, y: np.ndarray, y_std: Any
) -> None:
    inputs = list(map(_Input, names, model._columns, encoding.groups(model._columns)))
    top, bottom = area.subfigures(2, 1, height_ratios=[1.35, 1], squeeze=False).flat
    target = plain(model.target_name or "y")
    if len(inputs) == 1:
        _curve(top, model, inputs[0], x, y, target)
    elif len(inputs) == 2 and not any(each.column.levels for each in inputs) and np.ptp(x, 0).all():
        _maps(top, model, inputs, x, target)
    else:
        _effects(top, model, inputs, x, target)
    _checks(bottom, held_out.predictions(model, x, y, y_std), target)


def plot(model: Model, x: Any, y: Any, y_std: Any = None) -> Figure:
    """A matplotlib Figure of the model over these rows, which may be training or test rows.

    With one input it shows the data, mean and band; with two, maps of the mean and std; with more,
    the effect of each leading input. Below are predicted against actual values and a calibration
    curve. They use only rows that the model has not seen or, failing those, cross-validation.
    """
    model = checked(model)
    x, parts = encoding.apply(model._columns, x, "x"), model._targets or (model,)
    table, stds = targets.matched(model, y, y_std, len(x))
    if len(x) < 2:
        raise ValueError(f"A plot needs at least two rows, but x has {len(x)}.")
    figure = _Figure(figsize=(9, 7.5 * len(parts)), layout="constrained")
    areas = figure.subfigures(len(parts), 1, squeeze=False).flat
    with progress.showing("gpx.plot"):
        for area, part, values, std in zip(areas, parts, table, stds, strict=True):
            _draw(area, part, summary.raw_labels(model), x, values, std)
    return figure
