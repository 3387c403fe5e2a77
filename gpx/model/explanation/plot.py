"""gpx.plot: what a model has learned, and how well it predicts rows that it has not seen."""

import dataclasses
import io
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from gpx.methods.calibration import Z95
from gpx.model.evaluation import cross_validate, held_out
from gpx.model.explanation import check_panels, hyperparameters, sobol
from gpx.model.fitting import observations
from gpx.model.model import Model, checked
from gpx.model.prediction import distribution, predictive
from gpx.model.several_targets import targets
from gpx.model.state import TrainingData
from gpx.runtime import progress
from gpx.tables import dates, encoding
from gpx.types import Prediction

# Limits that keep a figure legible and quick to draw.
_MOST_EFFECTS = 6  # panels, in rows of three
_MOST_DOTS = 3000
_MOST_LEVELS = 12
_LONGEST_LEVEL = 20  # characters, of a class too
_MOST_LEVEL_TEXT = 24  # characters along an axis, beyond which they are turned upright
_MAP_SIDE = 96  # points
_FORECAST = 0.2  # how far a forecast reaches, as a share of the span of the dates
_MILLISECONDS_A_DAY = 86_400_000


class _Figure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        """Returns the figure as a PNG."""
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=80)
        return file.getvalue()


def escape_mathtext(text: str) -> str:
    """Escapes a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


class _Input(NamedTuple):
    """One of the user's columns: its label, its encoding, its encoded values and its number."""

    name: str
    column: encoding.Column
    values: Float[np.ndarray, " n"]
    number: int

    @property
    def is_dated(self) -> bool:
        """Whether the values are dates, in days since 1970."""
        return self.column.kind in (dates.DATE, dates.ZONED)

    @property
    def present(self) -> np.ndarray:
        """The values, without gaps and new levels."""
        is_present = self.values >= 0 if self.column.levels else ~np.isnan(self.values)
        return self.values[is_present]

    def _commonest(self, count: int) -> np.ndarray:
        """Returns the codes of the commonest levels."""
        codes, counts = np.unique(self.present, return_counts=True)
        return codes[np.argsort(-counts, kind="stable")[:count]]

    def centre(self) -> float:
        """Returns the median, or the commonest level."""
        if not len(self.present):
            return np.nan
        return self._commonest(1)[0] if self.column.levels else np.median(self.present)

    def grid(self, count: int, trim: float = 0.0) -> Float[np.ndarray, " g"]:
        """Returns even steps between the quantiles `trim` and 1 - `trim`, or the common levels."""
        if self.column.levels:
            return np.sort(self._commonest(_MOST_LEVELS))
        low, high = np.quantile(self.present, [trim, 1 - trim])
        return np.linspace(low, high, count)

    def shown(self, values: Float[np.ndarray, " g"]) -> np.ndarray:
        """Returns encoded values as positions on an axis. A rare level has none."""
        if self.column.levels:
            grid = self.grid(0)
            return np.where(np.isin(values, grid), np.searchsorted(grid, values), np.nan)
        return (_MILLISECONDS_A_DAY * values).astype("M8[ms]") if self.is_dated else values

    def label(self, axis: Axis) -> None:
        """Gives an axis this input's name, and ticks that suit its kind."""
        unit = " (days)" if self.column.kind == dates.DURATION else ""
        axis.set_label_text(escape_mathtext(self.name) + unit)
        if levels := self.column.levels:
            texts = [escape_mathtext(levels[int(code)][:_LONGEST_LEVEL]) for code in self.grid(0)]
            rotation = 90 if len("".join(texts)) > _MOST_LEVEL_TEXT else 0
            axis.set_ticks(range(len(texts)), texts, rotation=rotation)
        elif self.is_dated:
            locator = AutoDateLocator(maxticks=7)
            axis.set_major_locator(locator)
            axis.set_major_formatter(ConciseDateFormatter(locator))
        elif max(len(f"{end:.0f}") for end in self.grid(2)) > 3:  # long labels need room
            axis.set_major_locator(MaxNLocator(3))


def _exposure(model: Model) -> int | None:
    """Returns the number of the column of exposures, if there is one."""
    return model._response.exposure if model._response else None


def _classes(model: Model) -> tuple[str, str]:
    """Returns the labels of a model's two classes, as text for a figure."""
    assert model._response is not None
    labels = model._response.classes or (0, 1)
    negative, positive = (escape_mathtext(str(label)[:_LONGEST_LEVEL]) for label in labels)
    return negative, positive


def _quantity(model: Model) -> str:
    """Returns what the upper panels show: the target, its rate, or the probability of a class."""
    target = escape_mathtext(model.target_name or "y")
    if held_out.has_classes(model):
        return f"probability that {target} is {_classes(model)[1]}"
    exposure = _exposure(model)
    if exposure is None:
        return target
    unit = "day" if model._columns[exposure].kind == dates.DURATION else "unit"
    return (
        f"{target} per {unit} of {escape_mathtext(hyperparameters.column_labels(model)[exposure])}"
    )


def _points(
    model: Model, inputs: list[_Input], varied: dict[int, Float[np.ndarray, " g"]]
) -> Float[np.ndarray, "g C"]:
    """Returns points with these values in the `varied` columns, and the rest at their centre.

    Any exposure is 1, so that a count is predicted as a rate.
    """
    count = len(next(iter(varied.values())))
    points = np.zeros((count, len(model._columns)))
    if (exposure := _exposure(model)) is not None:
        points[:, exposure] = 1
    for each in inputs:
        points[:, each.number] = varied[each.number] if each.number in varied else each.centre()
    return points


def _latent_band(model: Model, points: Float[np.ndarray, "g C"]) -> tuple[np.ndarray, Any]:
    """Returns the mean and the 95% interval of the function, which keeps to the targets' range."""
    prediction = predictive.predict_encoded(model, points)
    response = model._response
    if response is None:
        return np.asarray(prediction.mean), distribution.of_latent(model, prediction).interval(0.95)
    latent = predictive.predict_encoded(model._latent, points)
    mean, variance, noise = map(np.asarray, response.adjusted(latent, points))
    ends, _ = response.given_f(mean + np.outer([-Z95, Z95], np.sqrt(variance)), noise)
    return np.asarray(prediction.mean), ends


def _band(
    axes: Axes, each: _Input, grid: np.ndarray, mean: np.ndarray, interval: Any, label: str
) -> None:
    """Draws a mean and its (low, high) interval: as a band, or for levels as bars."""
    if each.column.levels:
        axes.vlines(each.shown(grid), *interval, label=label)
        axes.plot(each.shown(grid), mean, "o")
        axes.margins(x=0.2)
    else:
        axes.plot(each.shown(grid), mean, lw=1.3, zorder=3)
        axes.fill_between(each.shown(grid), *interval, alpha=0.25, lw=0, label=label)
    each.label(axes.xaxis)


def _thinned(rows: TrainingData) -> TrainingData:
    """Returns as many of the rows that have a target as are drawn as dots."""
    present = np.flatnonzero(~np.isnan(rows.y))
    return rows.take(present[:: len(present) // _MOST_DOTS + 1])


def _curve(area: SubFigure, model: Model, each: _Input, rows: TrainingData) -> None:
    """Draws the data and the prediction along the only input, with a forecast if it is a date."""
    axes = area.subplots()
    grid = each.grid(1000)
    if each.is_dated:
        trained = model._sample_of_inputs() if model._rows is None else model._rows.x
        last = np.nanmax(trained[:, each.number])
        grid = np.linspace(grid[0], max(grid[-1], last + _FORECAST * (last - grid[0])), 1500)
        (position,) = each.shown(np.array([last]))
        axes.axvline(position, c="grey", ls=":", label="start of the forecast")
    points = _points(model, [each], {each.number: grid})

    dots = _thinned(rows)
    exposure = _exposure(model)
    y = dots.y if exposure is None else dots.y / dots.x[:, exposure]
    positions = each.shown(dots.x[:, each.number])
    label = "data" if dots.weight is None else "data, sized by weight"
    check_panels.draw_rows(
        axes, positions, y, dots.weight, dots.censored, c="k", alpha=0.6, label=label
    )
    # An interval of a class says nothing, and that of an observed rate depends on its exposure.
    if held_out.has_classes(model) or exposure is not None:
        label = f"95% interval of the {'probability' if exposure is None else 'rate'}"
        _band(axes, each, grid, *_latent_band(model, points), label)
    else:
        predicted = distribution.from_moments(model, predictive.predict_encoded(model, points))
        label = "95% interval of an observation"
        if model._scaling.unit_weight is not None and not model._response:
            label += f" of weight {model._scaling.unit_weight:.3g}"
        _band(axes, each, grid, predicted.mean(), predicted.interval(0.95), label)
    axes.set_ylabel(_quantity(model))
    if held_out.has_classes(model):  # whose dots fill the upper and the lower edge
        axes.set(ylim=(-0.05, 1.15), yticks=np.linspace(0, 1, 6))
        axes.legend(frameon=False, loc="upper center", ncols=3)
    else:
        axes.legend(frameon=False)


def _places(axes: Axes, model: Model, inputs: list[_Input], dots: TrainingData) -> str:
    """Marks the rows on a map, and returns a caption for the marks."""
    across, up = (each.shown(dots.x[:, each.number]) for each in inputs)
    size = np.clip(1500 / len(dots.y), 1, 12)
    style: dict[str, Any] = {"edgecolors": "black", "linewidths": size / 30}
    caption = "Dots mark the places of the rows"
    colours = np.full(len(dots.y), "white")
    if held_out.has_classes(model):
        colours[dots.y == 1] = "red"
        caption += f", in red for {_classes(model)[1]}"
    is_dot = np.full(len(dots.y), True)
    for rows, marker, _ in check_panels.limits(dots.censored):
        axes.scatter(across[rows], up[rows], 2 * size, "red", marker=marker, **style)
        is_dot &= ~rows
    axes.scatter(across[is_dot], up[is_dot], size, colours[is_dot], **style)
    return caption if is_dot.all() else f"{caption}, and triangles those that have only a limit"


def _maps(area: SubFigure, model: Model, inputs: list[_Input], rows: TrainingData) -> None:
    """Draws maps of the mean and of the latent std over the only two inputs."""
    across, up = inputs
    grid_across = across.grid(_MAP_SIDE)
    grid_up = up.grid(_MAP_SIDE)
    mesh_across, mesh_up = np.meshgrid(grid_across, grid_up)
    varied = {across.number: mesh_across.ravel(), up.number: mesh_up.ravel()}
    mean, variance, _ = predictive.predict_encoded(model, _points(model, inputs, varied))

    of_mean = _quantity(model) if held_out.has_classes(model) else f"mean of {_quantity(model)}"
    of_std = "its std" if model._response else "latent std"
    maps = [(mean, of_mean, "viridis"), (np.sqrt(variance), of_std, "magma")]
    for axes, (values, title, colours) in zip(area.subplots(1, 2), maps, strict=True):
        values = np.reshape(values, (_MAP_SIDE, _MAP_SIDE))
        image = axes.pcolormesh(across.shown(grid_across), up.shown(grid_up), values, cmap=colours)
        area.colorbar(image, ax=axes)
        caption = _places(axes, model, inputs, _thinned(rows))
        axes.set_title(title)
        across.label(axes.xaxis)
        up.label(axes.yaxis)
    area.suptitle(caption, fontsize="medium")


def _effects(area: SubFigure, model: Model, inputs: list[_Input]) -> None:
    """Draws the prediction along each of the inputs that matter most."""
    shares = sobol.shares(model, sobol.QUICK)
    leading = sorted(inputs, key=lambda each: -shares[each.number])[:_MOST_EFFECTS]
    rows = 2 if len(leading) > _MOST_EFFECTS // 2 else 1
    panels = area.subplots(rows, math.ceil(len(leading) / rows), sharey=True, squeeze=False)
    for axes, each in zip(panels.flat, leading, strict=False):
        grid = each.grid(400 if each.is_dated else 64, trim=0.01)
        points = _points(model, inputs, {each.number: grid})
        _band(axes, each, grid, *_latent_band(model, points), "")
    for axes in panels.flat[len(leading) :]:
        axes.remove()
    area.supylabel(_quantity(model), fontsize="medium")
    area.suptitle(
        "Leading inputs, with the others at their medians, and 95% latent bands", fontsize="medium"
    )


def _checks(area: SubFigure, model: Model, held: held_out.HeldOut) -> None:
    """Draws the checks that suit the kind of target."""
    if held_out.has_classes(model):
        check_panels.of_classes(area, held, _classes(model))
    else:
        check_panels.of_numbers(area, held, escape_mathtext(model.target_name or "y"))
    area.suptitle(escape_mathtext(f"{len(held.y):,} {held.source}"), fontsize="medium")


def _draw(
    area: SubFigure,
    model: Model,
    rows: TrainingData,
    cross_validated: Prediction | None,
) -> None:
    """Draws one target: the prediction above, and the checks below."""
    if model._response is not None:
        model._response.require_valid(rows.x)
        observations.require_possible(model._response.likelihood, rows.y)
    rows = held_out.as_recorded(model, rows)
    names = hyperparameters.column_labels(model)
    every = map(_Input, names, model._columns, rows.x.T, range(len(names)))
    inputs = [each for each in every if each.column.is_used and len(each.present)]
    inputs = [each for each in inputs if each.number != _exposure(model)]
    top, bottom = area.subfigures(2, 1, height_ratios=[1.35, 1], squeeze=False).flat
    are_numbers = all(not each.column.levels and np.ptp(each.present) for each in inputs)
    if len(inputs) == 1:
        _curve(top, model, inputs[0], rows)
    elif len(inputs) == 2 and are_numbers:
        _maps(top, model, inputs, rows)
    else:
        _effects(top, model, inputs)
    _checks(bottom, model, held_out.predictions(model, rows, cross_validated))


def plot(
    model: Model,
    x: Any,
    y: Any,
    y_std: Any = None,
    *,
    censored: Any = None,
    sample_weight: Any = None,
) -> Figure:
    """Draws a model over some rows, which may be training or test rows.

    With one input it shows the data, mean and band, and for a date a forecast; with two, maps of
    the mean and std; with more, the effect of each leading input. Below are predicted against
    actual values and a calibration curve or, for two classes, a reliability curve and the spread of
    the probabilities. They use only rows that the model has not seen or, failing those,
    cross-validation across the model's `split`, or at random if it has none.

    Args:
      model: a fitted model.
      x: inputs, as for `predict`.
      y: their targets.
      y_std: their known noise std, which widens the intervals that the checks use.
      censored: as for `fit`. Limits are marked, and are not scored as values.
      sample_weight: as for `fit`. The checks count each row in proportion to it. Training rows
        keep their weights and limits without these two arguments.

    Returns:
      A matplotlib `Figure`, with a part for each target. Use its `savefig`, or show it in a
      notebook.

    Raises:
      ValueError: if the rows do not match the model's columns or targets, or are fewer than two.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> len(gpx.plot(model, x, np.sin(x)).axes)
      3
    """
    model = checked(model)
    x = encoding.apply(model._columns, x, "x")
    table = targets.matched(model, y, y_std, len(x), censored, sample_weight)
    if len(x) < 2:
        raise ValueError(f"A plot needs at least two rows, but x has {len(x)}.")
    # Only the whole model knows its file's column numbers, which label unnamed columns.
    parts = [dataclasses.replace(part, _file_columns=model._file_columns) for part in model._parts]
    figure = _Figure(figsize=(9, 7.5 * len(parts)), layout="constrained")
    areas = figure.subfigures(len(parts), 1, squeeze=False).flat
    with progress.showing("gpx.plot"):
        joint = None
        if model._is_correlated:
            joint = cross_validate.of_joint_targets(model, cross_validate.split_for(model))
        for i, rows in enumerate(table.each_beside(x)):
            _draw(areas[i], parts[i], rows, joint[i] if joint else None)
    return figure
