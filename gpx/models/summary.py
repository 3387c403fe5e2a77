"""The text that a model prints as."""

import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from gpx.core.types import Params
from gpx.kernels import calls
from gpx.kernels.expression import Expression, unpacked
from gpx.methods.automatic.choice import Choice
from gpx.methods.calibration import Calibration
from gpx.models import encoding

if TYPE_CHECKING:
    from gpx.models.model import Model

Row = tuple[str, str]


def typical(params: Params) -> Params:
    """The medians, where each cluster has its own hyperparameters."""
    separate = np.ndim(params.log_noise_std) > 0
    return jax.tree.map(lambda field: np.median(field, 0), params) if separate else params


def raw_labels(model: "Model") -> list[str]:
    """One for each of the user's columns, numbered as in the training file if it had no names."""
    places = model._file_columns[1] if model._file_columns else range(len(model._columns))
    return list(model.feature_names or (f"column {i}" for i in places))


def column_labels(model: "Model") -> list[str]:
    """One for each encoded column."""
    pairs = zip(model._columns, raw_labels(model), strict=True)
    plain = (encoding.NUMBER, encoding.LEVELS)
    return encoding.labels(
        model._columns, [name + " (days)" * (c.kind not in plain) for c, name in pairs]
    )


def _own_kernels_rows(params: Params, names: list[str]) -> list[Row]:
    values = np.exp(np.ravel(params.log_lengthscale))
    if len(values) != len(names):
        names = ["all columns"] if len(values) == 1 else list(map(str, range(len(values))))
    rows = [(f"lengthscale, {name}", value) for name, value in zip(names, values, strict=True)]
    rows += [("signal std", np.exp(params[1])), ("noise std", np.exp(params[2]))]
    return [(label, f"{value:.4g}") for label, value in rows]


def _expressions_rows(kernel: Expression, params: Params, names: list[str]) -> list[Row]:
    terms = list(kernel.terms())
    *pairs, (noise, log_noise) = zip(kernel.slots_of(params), unpacked(params), strict=True)
    rows = []
    for place, term in enumerate(terms):
        own = [(slot, value) for slot, value in pairs if slot.term == place]
        indent = "  " * (len(terms) > 1)
        rows += [(f"term {place + 1}: {term.name}", "")] if indent else []
        for slot, value in sorted(own, key=lambda pair: pair[0].name == "std"):
            label = slot.name.replace("_", " ")
            if slot.name == "std":
                label = "signal std" if slot.unit else "relative std"
            elif slot.column is not None:
                shared = term.isotropic or not np.ndim(params.log_lengthscale)
                label += f", {'all columns' if shared else names[slot.column]}"
            if slot.is_log:
                digits = 6 if slot.name == "period" else 4
                rows.append(
                    (indent + label, f"{math.exp(value):.{digits}g}" + " (fixed)" * slot.held)
                )
        if largest := max((abs(value) for slot, value in own if not slot.is_log), default=0):
            rows.append((f"{indent}mixing, largest entry", f"{largest:.4g}"))
    return [*rows, ("noise std", f"{math.exp(log_noise):.4g}" + " (fixed)" * noise.held)]


def hyperparameters(model: "Model") -> list[Row]:
    """Labels and values, in the user's units."""
    kernel, params, names = model.settings.kernel, typical(model.params), column_labels(model)
    if isinstance(kernel, Expression):
        rows = _expressions_rows(kernel, params, names)
    else:
        rows = _own_kernels_rows(params, names)
    if model._scaling.known_noise:
        rows[-1] = ("noise std, beyond y_std", rows[-1][1])
    if (slopes := model._scaling.slopes) is not None:
        pairs = zip(names, slopes / model._scaling.x_std, strict=True)
        rows += [(f"least-squares slope, {name}", f"{slope:.4g}") for name, slope in pairs]
    return rows


def heading(model: "Model") -> str:
    settings = model.settings
    names = model.feature_names and encoding.labels(model._columns, model.feature_names)
    size = f", m = {settings.m}" if model.method.sizes else ""
    target = f" of {model.target_name}" if model.target_name else ""
    trend = ", linear trend" if settings.trend == "linear" else ""
    return (
        f"gpx model{target}: {model.method.name}{size}, kernel "
        f"{calls.name_of(settings.kernel, names)}{trend}, "
        f"{model.n_train:,} rows, {len(model._columns)} columns, {model.dtype}"
    )


def text(model: "Model") -> str:
    lines, rows = [heading(model)], hyperparameters(model)
    if np.ndim(model.params.log_noise_std):
        lines.append(f"medians over {len(model.params.log_noise_std)} clusters:")
    longest = max(len(label) for label, _ in rows)
    lines += [f"  {label:<{longest}}  {value}".rstrip() for label, value in rows]
    lines.append(
        f"learning: {model.stop_reason.replace('_', ' ')} after {model.evaluations} evaluations"
    )
    if model._calibration != Calibration():
        factors = "calibrated: latent variance x {:.3g}, noise variance x {:.3g}"
        lines.append(factors.format(*model._calibration))
    times = (f"{phase.removesuffix('_s')} {value:.3g}" for phase, value in model.seconds.items())
    lines.append(f"seconds: {', '.join(times)}")
    if isinstance(model._posterior, Choice):
        lines.append(model._posterior.explain(column_labels(model)))
    return "\n".join([*lines, *(f"warning: {warning}" for warning in model.warnings)])
