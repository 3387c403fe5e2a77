"""Reading the user's targets, and holding a model for each of several in one `Model`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.model.model import Model
from gpx.model.state import TrainingData
from gpx.tables import arrays, frames
from gpx.tables import targets as target_columns
from gpx.tables.targets import Classes, TargetColumn


class Targets(NamedTuple):
    """The user's y, as k targets.

    Attributes:
      values: a row for each target, with NaN for a gap or a row of no weight.
      stds: each target's known noise std. Either all are None or none is.
      names: each target's label, if it has one.
      censored: for each target, as in `TrainingData`.
      classes: for each target that has two classes, the user's labels for 0 and for 1.
      weight: each row's sample weight, unless all that count are 1.
    """

    values: Float[np.ndarray, "k n"]
    stds: list[Float[np.ndarray, " n"] | None]
    names: list[str | None]
    censored: list[Int[np.ndarray, " n"] | None]
    classes: list[Classes | None]
    weight: Float[np.ndarray, " n"] | None

    def beside(self, x: Float[np.ndarray, "n C"]) -> TrainingData:
        """Returns the inputs with a copy of all the targets, a column for each."""
        return TrainingData(x, self.values.T.copy())

    def each_beside(self, x: Float[np.ndarray, "n C"]) -> list[TrainingData]:
        """Returns, for each target, the inputs with a copy of it and all that is said of it."""
        return [
            TrainingData(x, y.copy(), std, self.weight, censored)
            for y, std, censored in zip(self.values, self.stds, self.censored, strict=True)
        ]


def _names(y: Any, count: int) -> list[str | None]:
    series_name = getattr(y, "name", None)
    if not isinstance(series_name, str) or not series_name:
        series_name = None
    return list(frames.names_of(y) or [series_name] * count)


def _separated(y: Any, n: int) -> list[Any]:
    """Returns each target's cells. A single target, or a wrong shape, is left as it was given."""
    frame = frames.of(y)
    if frame is not None:
        return list(frame.columns) if len(frame) == n and len(frame.columns) > 1 else [y]
    values = arrays.target_table(y, n)
    has_booleans = np.asarray(y).dtype.kind == "b"
    return list(values == 1 if has_booleans and not np.isnan(values).any() else values)


def _read_column(cells: Any, n: int, classes: Classes | None, name: str) -> TargetColumn:
    """Reads one target. Categories that are numbers stay so, unless its classes are known."""
    if classes is not None:
        return target_columns.read_as(cells, n, classes, name)
    column = target_columns.read(cells, n, name)
    if column.classes is None or any(isinstance(label, str | bool) for label in column.classes):
        return column
    negative, positive = column.classes
    is_gap = np.isnan(column.values)
    return TargetColumn(np.where(is_gap, np.nan, np.where(column.values, positive, negative)))


def _with_sides(columns: list[TargetColumn], censored: Any, n: int) -> list[TargetColumn]:
    """Returns the columns with the `censored` argument, which has y's shape or one value a row."""
    if censored is None:
        return columns
    if any(column.censored is not None for column in columns):
        raise ValueError('y has limits such as "<0.7", and censored is given too. Leave it out.')
    sides = arrays.censoring_sides(censored, n, len(columns))
    return [
        column._replace(censored=side if side.any() else None)
        for column, side in zip(columns, sides, strict=True)
    ]


def _assembled(
    columns: list[TargetColumn], names: list[str | None], y_std: Any, sample_weight: Any
) -> Targets:
    """Returns the columns with their checked noise and weights. A row of no weight is a gap."""
    values = np.array([column.values for column in columns])
    k, n = values.shape
    weight = arrays.sample_weights(sample_weight, n)
    if k == 1:
        arrays.require_finite("y", values[0] if weight is None else np.where(weight, values[0], 0))
    if weight is not None:
        values = np.where(weight > 0, values, np.nan)
        weight = None if np.isin(weight, [0, 1]).all() else weight
    if k > 1 and np.shape(y_std) == values.T.shape:
        # The std of a gap means nothing, and may itself be missing.
        each = np.where(np.isnan(values), 0, np.asarray(y_std, float).T)
        stds = [arrays.known_stds(column, n) for column in each]
    else:
        stds = [arrays.known_stds(y_std, n)] * k
    censored = [column.censored for column in columns]
    return Targets(values, stds, names, censored, [column.classes for column in columns], weight)


def read(y: Any, y_std: Any, n: int, censored: Any = None, sample_weight: Any = None) -> Targets:
    """Reads n rows of targets. `y_std` and `censored` have y's shape, or serve every target."""
    each = _separated(y, n)
    names = _names(y, len(each))
    columns = [
        _read_column(cells, n, None, "y" if len(each) == 1 else f"y's column {name or position}")
        for position, (cells, name) in enumerate(zip(each, names, strict=True))
    ]
    return _assembled(_with_sides(columns, censored, n), names, y_std, sample_weight)


def require_values(table: Targets) -> None:
    """Raises an error if a target is nothing but gaps."""
    for name, y in zip(table.names, table.values, strict=True):
        if np.isnan(y).all():
            raise ValueError(
                f"The target {name or 'in one column of y'} has no values. Leave it out."
            )


def _joined_scores(each: list[Any]) -> dict[str, Any] | None:
    """Returns scores that have a value for each target, of the splits that all the targets have."""
    if not all(each):
        return None
    later = [scores.get("later") for scores in each]
    if len({scores["split"] for scores in each}) > 1:  # some have only a forecast's scores
        each = [scores.get("later", scores) for scores in each]
    split, *others = {scores["split"] for scores in each}
    if others:
        return None
    names = [name for name in each[0] if name not in ("split", "later")]
    names = [name for name in names if all(name in scores for scores in each)]
    whole = {name: np.array([scores[name] for scores in each]) for name in names}
    return whole | {"split": split} | ({"later": _joined_scores(later)} if all(later) else {})


def joined(
    parts: list[Model], seconds: dict[str, float] | None = None, rows: TrainingData | None = None
) -> Model:
    """Returns one model that holds a model for each target, and sums up their public fields.

    Args:
      parts: the models. A lone one is returned as it is.
      seconds: the times of the whole fit, if the parts shared their work. Otherwise theirs add up.
      rows: the training rows with every target and its gaps. Correlated parts keep their own.
    """
    if len(parts) == 1:
        return parts[0]
    total = {phase: sum(part.seconds[phase] for part in parts) for phase in parts[0].seconds}
    return dataclasses.replace(
        parts[0],
        params=jax.tree.map(lambda *each: np.stack(each), *(part.params for part in parts)),
        target_name=None,
        evaluations=max(part.evaluations for part in parts),
        jitter=max(part.jitter for part in parts),
        seconds=seconds or total,
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        _posterior=None,
        _seen=None,
        _rows=rows,
        _inputs=None,
        _shape=None,
        _response=None,
        n_train=max(part.n_train for part in parts) if rows is None else len(rows.x),
        discounted=tuple(sorted({row for part in parts for row in part.discounted})),
        scores=_joined_scores([part.scores for part in parts]),
        _targets=tuple(parts),
    )


def matched(
    model: Model, y: Any, y_std: Any, n: int, censored: Any = None, sample_weight: Any = None
) -> Targets:
    """Reads further targets for a model, in its order. Labelled ones are matched by label."""
    if np.isscalar(y):
        y = np.atleast_1d(y)
    each = _separated(y, n)
    names = _names(y, len(each))
    wanted = list(model.target_names)
    order = list(range(len(each)))
    if len(wanted) > 1 and all(names) and all(wanted):
        if missing := [name for name in wanted if name not in names]:
            raise ValueError(f"y lacks the columns {missing}. The model's targets are {wanted}.")
        order = [names.index(name) for name in wanted]
    elif len(each) != len(wanted):
        raise ValueError(f"y has {len(each)} columns, but the model has {len(wanted)} targets.")

    responses = dict(zip(order, (part._response for part in model._parts), strict=True))
    classes = {place: response.classes for place, response in responses.items() if response}
    columns = [_read_column(cells, n, classes.get(place), "y") for place, cells in enumerate(each)]
    table = _assembled(_with_sides(columns, censored, n), names, y_std, sample_weight)
    return Targets(
        values=table.values[order],
        stds=[table.stds[place] for place in order],
        names=wanted,
        censored=[table.censored[place] for place in order],
        classes=[table.classes[place] for place in order],
        weight=table.weight,
    )
