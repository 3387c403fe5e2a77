"""Reading the user's targets, and holding a model for each of several in one `Model`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx.model.model import Model
from gpx.model.state import TrainingData
from gpx.tables import arrays, frames


class Targets(NamedTuple):
    """The user's y, as k targets.

    Attributes:
      values: a row for each target, with NaN for a gap.
      stds: each target's known noise std. Either all are None or none is.
      names: each target's label, if it has one.
    """

    values: Float[np.ndarray, "k n"]
    stds: list[Float[np.ndarray, " n"] | None]
    names: list[str | None]

    def beside(self, x: Float[np.ndarray, "n C"]) -> TrainingData:
        """Returns the inputs with a copy of all the targets, a column for each."""
        return TrainingData(x, self.values.T.copy())

    def each_beside(self, x: Float[np.ndarray, "n C"]) -> list[TrainingData]:
        """Returns, for each target, the inputs with a copy of it and its known noise."""
        pairs = zip(self.values, self.stds, strict=True)
        return [TrainingData(x, y.copy(), std) for y, std in pairs]


def read(y: Any, y_std: Any, n: int) -> Targets:
    """Reads n rows of targets. `y_std` has y's shape, or else serves every target alike."""
    values = arrays.target_table(y, n)
    series_name = getattr(y, "name", None)
    if not isinstance(series_name, str) or not series_name:
        series_name = None
    names = frames.names_of(y) or [series_name] * len(values)
    if len(values) > 1 and np.shape(y_std) == values.T.shape:
        # The std of a gap means nothing, and may itself be missing.
        columns = np.where(np.isnan(values), 0, np.asarray(y_std, float).T)
        stds = [arrays.known_stds(column, n) for column in columns]
    else:
        stds = [arrays.known_stds(y_std, n)] * len(values)
    return Targets(values, stds, list(names))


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
        n_train=max(part.n_train for part in parts) if rows is None else len(rows.x),
        discounted=tuple(sorted({row for part in parts for row in part.discounted})),
        scores=_joined_scores([part.scores for part in parts]),
        _targets=tuple(parts),
    )


def matched(model: Model, y: Any, y_std: Any, n: int) -> Targets:
    """Reads further targets for a model, in its order. Labelled ones are matched by label."""
    table = read(np.atleast_1d(y) if np.isscalar(y) else y, y_std, n)
    wanted = list(model.target_names)
    if len(wanted) > 1 and all(table.names) and all(wanted):
        if missing := [name for name in wanted if name not in table.names]:
            raise ValueError(f"y lacks the columns {missing}. The model's targets are {wanted}.")
        order = [table.names.index(name) for name in wanted]
        return Targets(table.values[order], [table.stds[i] for i in order], wanted)
    if len(table.values) != len(wanted):
        raise ValueError(
            f"y has {len(table.values)} columns, but the model has {len(wanted)} targets."
        )
    return table
