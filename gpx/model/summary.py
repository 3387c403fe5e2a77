"""The text that a model prints as."""

import dataclasses
import math
from html import escape

import numpy as np

from gpx.inference.clusters import typical
from gpx.kernels import calls
from gpx.kernels.expression import Expression, unpacked
from gpx.methods.calibration import Calibration
from gpx.methods.estimators import Foreign
from gpx.model.fields import Fields
from gpx.tables import encoding
from gpx.types import Params

Row = tuple[str, str]


def raw_labels(model: Fields) -> list[str]:
    """One for each of the user's columns, numbered as in the training file if it had no names."""
    places = model._file_columns[1] if model._file_columns else range(len(model._columns))
    return list(model.feature_names or (f"column {i}" for i in places))


def column_labels(model: Fields) -> list[str]:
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


def hyperparameters(model: Fields) -> list[Row]:
    """Labels and values, in the user's units."""
    if isinstance(model._posterior, Foreign):
        return []
    kernel, params, names = model.settings.kernel, typical(model.params), column_labels(model)
    if isinstance(kernel, Expression):
        rows = _expressions_rows(kernel, params, names)
    else:
        rows = _own_kernels_rows(params, names)
    if model._scaling.known_noise:
        rows[-1] = ("noise std, beyond y_std", rows[-1][1])
    if (slopes := model._scaling.detrend.slopes) is not None:
        pairs = zip(names, slopes / model._scaling.standard.spread, strict=True)
        rows += [(f"least-squares slope, {name}", f"{slope:.4g}") for name, slope in pairs]
    return rows


def heading(model: Fields) -> str:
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


def _each(model: Fields) -> list[Fields]:
    return [
        dataclasses.replace(part, _file_columns=model._file_columns) for part in model._targets
    ] or [model]


def _notes(model: Fields) -> list[str]:
    by, reason = (
        f" by {model.optimiser}" * bool(model.optimiser),
        model.stop_reason.replace("_", " "),
    )
    lines = [f"learning{by}: {reason} after {model.evaluations} evaluations"]
    if np.ndim(model.params.log_noise_std):
        lines.insert(0, f"those are medians over {len(model.params.log_noise_std)} clusters")
    if model._calibration != Calibration():
        factors = "calibrated: latent variance x {:.3g}, noise variance x {:.3g}"
        lines.append(factors.format(*model._calibration))
    times = (f"{phase.removesuffix('_s')} {value:.3g}" for phase, value in model.seconds.items())
    lines.append(f"seconds: {', '.join(times)}")
    if hasattr(model._posterior, "explain"):
        lines.append(model._posterior.explain(column_labels(model)))
    return lines


def _text(model: Fields) -> str:
    rows = hyperparameters(model)
    longest = max((len(label) for label, _ in rows), default=0)
    lines = [heading(model), *(f"  {label:<{longest}}  {value}".rstrip() for label, value in rows)]
    return "\n".join([*lines, *_notes(model), *(f"warning: {each}" for each in model.warnings)])


def text(model: Fields) -> str:
    return "\n\n".join(map(_text, _each(model)))


def _escaped(text: str) -> str:
    return escape(text).replace("$", "<span>$</span>")  # a notebook would take a pair for maths


def _html(model: Fields) -> str:
    cell = '<td style="text-align: left; white-space: pre; padding: 0 1em">{}</td>'.format
    rows = "".join(
        f"<tr>{cell(_escaped(label))}{cell(value)}</tr>" for label, value in hyperparameters(model)
    )
    warnings = "".join(f"<p><b>Warning:</b> {_escaped(each)}</p>" for each in model.warnings)
    notes = _escaped("\n".join(_notes(model)))
    return (
        f"<div><p><b>{_escaped(heading(model))}</b></p>{warnings}<table>{rows}</table>"
        f"<details><summary>How it was fitted</summary><pre>{notes}</pre></details></div>"
    )


def html(model: Fields) -> str:
    return "".join(map(_html, _each(model)))
