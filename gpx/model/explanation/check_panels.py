"""The lower panels of `gpx.plot`, which check predictions of rows that the model has not seen.

Labels reach this module already escaped. Rows count in proportion to any weights.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from gpx.model.evaluation import reliability
from gpx.model.evaluation.held_out import HeldOut

_WIDE_RANGE = 1e-3  # of a row's PIT, beyond which the row is a count, a point mass or a limit
_HISTOGRAM_BINS = 25
_LEAST_PROBABILITY = 1e-13  # so that a log loss is finite
_MARGIN = 0.03  # of an axis
_AREA_RANGE = (0.15, 8)  # of a weighted row's marker, as factors on the usual area
_DOT_AREA = 8.0  # in square points
_LIMIT_AREA = 14  # likewise


class Limits(NamedTuple):
    """The rows that are censored on one side, and how they are drawn."""

    rows: Bool[np.ndarray, " t"]
    marker: str
    label: str


def limits(censored: Int[np.ndarray, " t"] | None) -> Iterator[Limits]:
    """Yields each side on which some row is censored. Its triangle points towards the truth."""
    for side, marker, label in ((-1, "v", "below a limit"), (1, "^", "above a limit")):
        if censored is not None and np.any(censored == side):
            yield Limits(censored == side, marker, label)


def draw_rows(
    axes: Axes,
    positions: np.ndarray,
    y: Float[np.ndarray, " t"],
    weight: Float[np.ndarray, " t"] | None,
    censored: Int[np.ndarray, " t"] | None,
    **style: Any,
) -> None:
    """Draws measured targets as dots, whose areas follow any weights, and limits as triangles."""
    area = np.full(len(y), _DOT_AREA)
    if weight is not None:
        area *= np.clip(weight / weight.mean(), *_AREA_RANGE)
    is_measured = np.full(len(y), True) if censored is None else censored == 0
    axes.scatter(positions[is_measured], y[is_measured], area[is_measured], lw=0, **style)
    hollow: dict[str, Any] = {"facecolors": "none", "edgecolors": "C3", "lw": 0.6}
    for rows, marker, label in limits(censored):
        axes.scatter(positions[rows], y[rows], _LIMIT_AREA, marker=marker, label=label, **hollow)


def _errors_title(held: HeldOut) -> str:
    """Returns the RMSE, in which limits have no part."""
    weight = np.ones(len(held.y)) if held.weight is None else held.weight
    if held.censored is not None:
        weight = weight * (held.censored == 0)
    if not weight.any():
        return "no row was measured"
    rmse = np.sqrt(np.average((held.y - held.predicted.mean()) ** 2, weights=weight))
    which = "" if weight.all() else f", of the {np.count_nonzero(weight):,} measured rows"
    return f"RMSE {rmse:.3g}{which}"


def _actual_against_predicted(axes: Axes, held: HeldOut, target: str) -> None:
    draw_rows(axes, held.predicted.mean(), held.y, held.weight, held.censored, alpha=0.6)
    axes.axline((held.y.mean(),) * 2, slope=1, c="k", lw=0.8)
    axes.set(xlabel=f"predicted {target}", ylabel=f"actual {target}", title=_errors_title(held))
    axes.locator_params(axis="x", nbins=5)
    if any(limits(held.censored)):
        axes.legend(frameon=False)


def _coverage(axes: Axes, held: HeldOut) -> None:
    """Draws the share of rows inside the central interval of each probability."""
    levels = np.arange(100) / 100
    low, high = reliability.pit_ranges(held.predicted, held.y, held.censored)
    covered = reliability.coverage(low, high, levels, held.weight)
    axes.plot(levels, covered, label="by randomised PIT")
    axes.plot([0, 1], [0, 1], c="k", lw=0.8)
    if np.any(high - low > _WIDE_RANGE):
        axes.legend(frameon=False)
    axes.set(
        xlabel="interval's stated probability",
        ylabel="share of rows inside",
        title=f"95% intervals cover {covered[95]:.1%}",
    )


def of_numbers(area: SubFigure, held: HeldOut, target: str) -> None:
    """Draws actual against predicted values, and the coverage of intervals of each probability."""
    left, right = area.subplots(1, 2)
    _actual_against_predicted(left, held, target)
    _coverage(right, held)


def _log_loss(held: HeldOut, probability: Float[np.ndarray, " t"] | float) -> float:
    of_outcome = np.where(held.y == 1, probability, 1 - probability)
    return -np.average(np.log(np.maximum(of_outcome, _LEAST_PROBABILITY)), weights=held.weight)


def _reliability(axes: Axes, held: HeldOut, positive: str) -> None:
    """Draws each bin's share of the positive class against its predicted probability."""
    probability = held.predicted.mean()
    predicted, observed, low, high = np.transpose(
        reliability.bins(probability, held.y, held.weight)
    )
    axes.plot(predicted, observed, "o-", ms=4, lw=1)
    axes.vlines(predicted, low, high, lw=1, label="95% interval of each bin")
    top = max(predicted.max(), high.max())  # which is small if a yes is rare
    axes.plot([0, top], [0, top], c="k", lw=0.8)
    constant = _log_loss(held, np.average(held.y, weights=held.weight))
    axes.set(
        xlabel=f"predicted probability of {positive}",
        ylabel=f"share that were {positive}",
        title=f"log loss {_log_loss(held, probability):.3g}; a constant has {abs(constant):.3g}",
    )
    axes.locator_params(axis="x", nbins=6)
    axes.legend(frameon=False, loc="lower right")


def _spread(axes: Axes, held: HeldOut, classes: tuple[str, str]) -> None:
    """Draws a histogram of each class's probabilities. Each sums to 1, so that a rare one shows."""
    probability = held.predicted.mean()
    weight = np.ones(len(held.y)) if held.weight is None else held.weight
    edges = np.linspace(0, min(probability.max() + _MARGIN, 1), _HISTOGRAM_BINS + 1)
    for value, label in enumerate(classes):
        rows = held.y == value
        if rows.any():
            shares, _ = np.histogram(probability[rows], edges, weights=weight[rows])
            shares /= weight[rows].sum()
            text = f"{rows.sum():,} that were {label}"
            axes.stairs(shares, edges, fill=True, alpha=0.5, color=f"C{value}", label=text)
    axes.set(
        xlabel=f"predicted probability of {classes[1]}",
        ylabel="share of the class",
        title="spread of the probabilities",
    )
    axes.legend(frameon=False)


def of_classes(area: SubFigure, held: HeldOut, classes: tuple[str, str]) -> None:
    """Draws the reliability curve, and how the predicted probabilities are spread."""
    left, right = area.subplots(1, 2)
    _reliability(left, held, classes[1])
    _spread(right, held, classes)
