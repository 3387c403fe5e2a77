"""A model's inputs and hyperparameters by name, in the user's units."""

import math
from typing import NamedTuple

import numpy as np

from gpx import likelihoods
from gpx.inference.clusters import median_params
from gpx.kernels.expression import Expression, Slot
from gpx.kernels.packing import NOISE, pack
from gpx.methods.default.kinds import table_of
from gpx.methods.record import NOISE_SHARES, PSEUDO_OBSERVATIONS
from gpx.model.state import ModelState
from gpx.tables import encoding
from gpx.transforms.features import features_of
from gpx.types import Params

_NO_EFFECT = 1e27  # only a column that was constant has a lengthscale beyond this
# The weights of a kernel's rough parts, relative to a smooth part of weight 1.
_ROUGH_PARTS = {
    "matern32_weight": "fairly rough (Matern 3/2)",
    "matern12_weight": "rough (Matern 1/2)",
}
# What the Gaussian noise of the latent value is, under each likelihood.
_LATENT_NOISES = {
    likelihoods.bernoulli.name: "noise std, of the log odds",
    likelihoods.poisson.name: "overdispersion std, of the log rate",
}


class Row(NamedTuple):
    """A line of the table that a model prints."""

    label: str
    value: str


def column_labels(model: ModelState) -> list[str]:
    """Returns a label for each of the user's columns. Unnamed ones keep their file's numbers."""
    if model.feature_names:
        return list(model.feature_names)
    if model._file_columns:
        _, numbers = model._file_columns
        return [f"column {i}" for i in numbers]
    return [f"column {i}" for i in range(len(model._columns))]


def feature_labels(model: ModelState, with_units: bool = True) -> list[str]:
    """Returns a label for each column that the kernel sees, such as the 0/1 column of a level."""
    labels = []
    for label, column in zip(column_labels(model), model._columns, strict=True):
        is_time = column.kind not in (encoding.NUMBER, encoding.LEVELS)
        labels.append(f"{label} (days)" if with_units and is_time else label)
    features = features_of(model._scaling.input_steps, model._columns)
    return [labels[column] + note if column >= 0 else "" for column, note, _ in features]


def kernel_names(model: ModelState) -> list[str] | None:
    """Returns the names to write the kernel's columns by, or None to number them."""
    return feature_labels(model, with_units=False) if model.feature_names else None


def _rows_of_function(params: Params, names: list[str]) -> list[Row]:
    """Lists the hyperparameters of a user's kernel function, which does not name them."""
    lengthscales = np.exp(np.ravel(params.log_lengthscale))
    if len(lengthscales) != len(names):
        is_isotropic = len(lengthscales) == 1
        names = ["all columns"] if is_isotropic else [str(i) for i in range(len(lengthscales))]
    pairs = zip(names, lengthscales, strict=True)
    return [
        *(Row(f"lengthscale, {name}", f"{value:.4g}") for name, value in pairs),
        Row("signal std", f"{np.exp(params.log_signal_std):.4g}"),
        Row("noise std", f"{np.exp(params.log_noise_std):.4g}"),
    ]


def _label(slot: Slot, names: list[str], is_isotropic: bool) -> str:
    if slot.name == "std":
        return "signal std" if slot.unit else "relative std"
    label = slot.name.replace("_", " ")
    if slot.column is None:
        return label
    return f"{label}, {'all columns' if is_isotropic else names[slot.column]}"


def _marked_if_fixed(text: str, slot: Slot) -> str:
    return f"{text} (fixed)" if slot.held else text


def _rows_of_term(
    entries: list[tuple[Slot, float]], names: list[str], is_isotropic: bool
) -> list[Row]:
    """Lists one term's (slot, packed value) pairs, with its std last."""
    rows = []
    for slot, value in sorted(entries, key=lambda entry: entry[0].name == "std"):
        if slot.name in _ROUGH_PARTS:
            total = 1 + sum(math.exp(other) for each, other in entries if each.name in _ROUGH_PARTS)
            share = math.exp(value) / total
            rows.append(Row(f"share that is {_ROUGH_PARTS[slot.name]}", f"{share:.0%}"))
        elif slot.is_log:
            digits = 6 if slot.name == "period" else 4  # a period's error grows with each cycle
            text = "no effect" if math.exp(value) > _NO_EFFECT else f"{math.exp(value):.{digits}g}"
            rows.append(Row(_label(slot, names, is_isotropic), _marked_if_fixed(text, slot)))
    largest = max((abs(value) for slot, value in entries if not slot.is_log), default=0)
    if largest:
        rows.append(Row("mixing, largest entry", f"{largest:.4g}"))
    return rows


def _rows_of_expression(kernel: Expression, params: Params, names: list[str]) -> list[Row]:
    """Lists the hyperparameters of a built-in or composed kernel, term by term."""
    terms = list(kernel.terms())
    entries = list(zip(kernel.slots_of(params), pack(params), strict=True))
    noise_slot, log_noise_std = entries.pop(NOISE)
    rows = []
    for number, term in enumerate(terms):
        own = [(slot, value) for slot, value in entries if slot.term == number]
        is_isotropic = term.isotropic or not np.ndim(params.log_lengthscale)
        own_rows = _rows_of_term(own, names, is_isotropic)
        if len(terms) > 1:
            rows.append(Row(f"term {number + 1}: {term.name}", ""))
            own_rows = [row._replace(label=f"  {row.label}") for row in own_rows]
        rows += own_rows
    return [*rows, Row("noise std", _marked_if_fixed(f"{math.exp(log_noise_std):.4g}", noise_slot))]


def _noise_label(model: ModelState) -> str:
    """Returns what the learned noise std is the size of."""
    if model._response is not None:
        return _LATENT_NOISES.get(model._response.likelihood.name, "noise std, of the latent value")
    if model.settings.noise_column == NOISE_SHARES:
        return "noise std, at the mean weight"
    if model._scaling.unit_weight is not None:
        return "noise std, at weight 1"
    has_y_std = model._scaling.known_noise and not model.settings.robust
    if model.settings.noise_column == PSEUDO_OBSERVATIONS:  # limits take the column of known noise
        has_y_std = model._rows is not None and model._rows.y_std is not None
    return "noise std, beyond y_std" if has_y_std else "noise std"


def rows_of(model: ModelState) -> list[Row]:
    """Returns the table of hyperparameters. The default and correlated targets have too many."""
    kernel = model.settings.kernel
    if not model._has_params or table_of(kernel) or model._is_correlated:
        return []
    params = median_params(model.params)
    names = feature_labels(model)
    if isinstance(kernel, Expression):
        *rows, noise = _rows_of_expression(kernel, params, names)
    else:
        *rows, noise = _rows_of_function(params, names)

    rows.append(noise._replace(label=_noise_label(model)))
    if model._scaling.logarithm:
        for i, row in enumerate(rows):
            if row.label.endswith("std") or row is rows[-1]:
                rows[i] = row._replace(label=f"{row.label}, of the logarithm")
    slopes = model._scaling.detrend.slopes
    if slopes is not None:
        pairs = zip(names, slopes / model._scaling.standard.spread, strict=True)
        rows += [Row(f"least-squares slope, {name}", f"{slope:.4g}") for name, slope in pairs]
    return rows
