"""What a model prints as, in plain text and in a notebook's HTML.

Both have a heading, findings about the data, a table of hyperparameters, notes on how the model was
fitted, and its warnings.
"""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpx.kernels import ops
from gpx.kernels.expression import OFF
from gpx.kernels.packing import pack
from gpx.kernels.seasonal import CYCLES, Seasonal
from gpx.learning.splits import Split
from gpx.methods.calibration import Calibration
from gpx.methods.default.ensemble import Ensemble
from gpx.methods.default.kinds import table_of
from gpx.methods.record import PSEUDO_OBSERVATIONS
from gpx.model import split_columns
from gpx.model.explanation import correlations, hyperparameters, sobol
from gpx.model.explanation.hyperparameters import column_labels
from gpx.model.fitting.diagnostics import listed, plural
from gpx.model.state import ModelState
from gpx.runtime import machine

_MOST_NAMED = 8  # inputs, which fill about a line
_LEAST_SHARE = 0.005  # anything less would print as 0%
_PLENTY_OF_ROWS = 1000  # with so many, a lack of rows is not why none were held out
# How each stop reason is put, given the number of evaluations.
_ENDINGS = {
    "fixed": "none, as the hyperparameters were given",
    "converged": "converged after {} evaluations",
    "max_iterations": "stopped at max_iterations, after {} evaluations",
    "budget": "finished after {} steps",
    "line_search_failed": "could go no further after {} evaluations",
}


def _number(value: float) -> str:
    """Formats a number to three figures, but writes out thousands."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def _ensemble_of(model: ModelState) -> Ensemble | None:
    """Returns the default's posterior, about which there is more to say, or None for any other."""
    return model._posterior if isinstance(model._posterior, Ensemble) else None


def _how_observed(model: ModelState) -> Iterator[str]:
    """Yields the likelihood, and whether rows are censored or weighted."""
    if response := model._response:
        yield f"{response.likelihood.name} likelihood"
        if response.classes:
            yield f"the probability of {response.classes[1]!r}"
        if response.exposure is not None:
            yield f"exposure {column_labels(model)[response.exposure]}"
    elif model.settings.noise_column == PSEUDO_OBSERVATIONS:
        yield "censored"
    if model._rows is not None and model._rows.weight is not None:
        yield "weighted"


def _heading(model: ModelState) -> str:
    """Returns the first line: the method, its notable options and the size of the data."""
    settings = model.settings
    kernel = getattr(settings.kernel, "base", settings.kernel)  # within a correlated one
    facts = [model.method.name]
    if model.method.takes_m:
        facts.append(f"m = {settings.m}")
    if table_of(kernel) is None:
        facts.append(f"kernel {ops.name_of(kernel, hyperparameters.kernel_names(model))}")
    if settings.trend == "linear":
        facts.append("linear trend")
    facts += _how_observed(model)
    if model._scaling.logarithm:
        facts.append("on logarithms")
    if settings.bounds:
        ends = zip(("at least", "at most"), settings.bounds, strict=True)
        facts += [f"{words} {end:g}" for words, end in ends if end is not None]
    if settings.robust:
        facts.append("robust")
    if model._is_correlated:
        facts.append("correlated")
    width = len(model._columns)
    facts += [f"{model.n_train:,} rows", f"{width} {plural('column', width)}", model.dtype]
    target = f" of {model.target_name}" if model.target_name else ""
    return f"gpx model{target}: {', '.join(facts)}"


def _scores_line(model: ModelState, title: str, scores: dict[str, Any]) -> str:
    """Returns one set of held-out scores in words, led by those that suit the likelihood."""
    split = Split.parse(scores["split"])
    how = split_columns.in_words(split, model._columns, column_labels(model))
    rows = f"on {scores['rows']:,} rows {how}"
    if "auc" in scores:
        return (
            f"{title}: log loss {scores['log_loss']:.3g}, AUC {scores['auc']:.3f}, calibration "
            f"error {scores['calibration_error']:.1%}, {rows}"
        )
    errors = f"RMSE {_number(scores['rmse'])}, R squared {scores['r2']:.4g}"
    if "log_loss" in scores:
        errors += f", log loss {scores['log_loss']:.4g}"
    line = f"{title}: {errors}, {rows}; {scores['coverage_95']:.1%} lay within their 95% intervals"
    if share := scores.get("censored"):
        line += (
            f". Only the log loss is fair to the {share:.0%} that were limits: the other figures "
            "count no error for a prediction on the right side of one"
        )
    return line


def _held_out(model: ModelState) -> Iterator[str]:
    """Yields the held-out scores or, for the default, why there are none."""
    if scores := model.scores:
        yield _scores_line(model, "held-out error", scores)
        if "later" in scores:
            yield _scores_line(model, "forecast error", scores["later"])
    elif _ensemble_of(model):
        cause = "there were too few rows to hold any out"
        if model.settings.robust or model.n_train >= _PLENTY_OF_ROWS:
            cause = "no rows were held out"
        idea = "gpx.cross_validate gives a rough idea"
        if split := split_columns.declared(model.settings):
            cause = "the fit scored no rows"
            how = split_columns.in_words(split, model._columns, column_labels(model))
            idea += f", from rows {how}"
        yield f"held-out error: unknown, as {cause}; {idea}"


def _leading_inputs(model: ModelState) -> Iterator[str]:
    """Names the inputs that matter, for a method whose own kernel prints no lengthscales."""
    if model.method.chooses_kernel and len(model._columns) > 1:
        if machine.is_forked():
            yield "inputs that matter: unknown in a forked process, where JAX cannot run"
            return
        shares = sobol.shares(model, sobol.QUICK)
        names = column_labels(model)
        leading = [i for i in np.argsort(-shares)[:_MOST_NAMED] if shares[i] >= _LEAST_SHARE]
        texts = ", ".join(f"{names[i]} {shares[i]:.0%}" for i in leading)
        yield f"inputs that matter: {texts or 'none'} (shares of the prediction's variance)"


def _cycles(model: ModelState) -> Iterator[str]:
    """Names the calendar's cycles that any member of the default has left switched on."""
    kernel: Any = model.settings.kernel
    ensemble = _ensemble_of(model)
    if ensemble is None or not isinstance(table_of(kernel), Seasonal):
        return
    names = np.array([slot.name for slot in kernel.every_slot(model._scaling.width)])
    values = np.array([pack(member.posterior.params) for member in ensemble.members])
    kept = [cycle for cycle in CYCLES if values[:, names == f"{cycle}_std"].max() > OFF / 2]
    cycles = f"a cycle each {', '.join(kept)}" if kept else "no cycle"
    date, *_ = hyperparameters.feature_labels(model, with_units=False)
    yield f"over {date}: a trend, and {cycles}"


def _gaps_and_outliers(model: ModelState) -> Iterator[str]:
    pairs = zip(column_labels(model), model._columns, strict=True)
    gaps = [f"{name} {column.gaps:,}" for name, column in pairs if column.gaps]
    if gaps:
        total = sum(column.gaps for column in model._columns)
        yield f"missing values: {total:,} ({listed(gaps)})"
    if model.settings.robust and model.discounted:
        yield f"discounted as outliers: rows {listed(model.discounted)}, counting from 0"
    elif model.settings.robust:
        yield "discounted as outliers: no rows"


def _findings(model: ModelState) -> list[str]:
    """Returns the lines about the data, which come before the hyperparameters."""
    return [*_held_out(model), *_leading_inputs(model), *_cycles(model), *_gaps_and_outliers(model)]


def _shares(kinds: Sequence[str], weights: Iterable[ArrayLike]) -> str:
    """Lists the total weight of each kind of member that has any, the largest first."""
    totals: dict[str, float] = collections.defaultdict(float)
    for kind, weight in zip(kinds, weights, strict=True):
        totals[kind] += np.asarray(weight).item()
    ranked = sorted(totals, key=lambda kind: -totals[kind])
    return "; ".join(f"{totals[kind]:.0%} {kind}" for kind in ranked if totals[kind])


def _members(ensemble: Ensemble) -> Iterator[str]:
    """Yields the weight of each kind of member, and how many rows a prediction uses."""
    weights = [member.weight for member in ensemble.members]
    yield f"an average of GPs: {_shares(ensemble.kinds, weights)}"
    if ensemble.forecasting is not None and len(set(ensemble.kinds)) > 1:
        yield f"beyond the last time: {_shares(ensemble.kinds, ensemble.forecasting.weights)}"
    if ensemble.recorded["chosen_method"] == "full":
        yield "each prediction uses every row"
    else:
        yield f"each prediction blends two neighbourhoods of {ensemble.recorded['m']:,} rows"


def _notes(model: ModelState) -> Iterator[str]:
    """Yields the lines about how the model was fitted, which come after the hyperparameters."""
    if np.ndim(model.params.log_noise_std):
        yield f"those are medians over {len(model.params.log_noise_std)} clusters"
    if model._response:
        yield "the stds are those of the latent value, such as the log odds or the log rate"
    if ensemble := _ensemble_of(model):
        yield from _members(ensemble)
    elif hasattr(model._posterior, "explain"):
        yield model._posterior.explain()
    ending = _ENDINGS.get(model.stop_reason, model.stop_reason).format(model.evaluations)
    yield f"learning by {model.optimiser}: {ending}" if model.optimiser else f"learning: {ending}"
    if model._scaling.unit_weight is not None and not model._response:
        yield f"a new row is taken to have the weight {model._scaling.unit_weight:.3g}"
    elif model._calibration != Calibration():
        latent, noise = model._calibration
        yield f"calibrated: latent variance x {latent:.3g}, noise variance x {noise:.3g}"
    times = (f"{phase.removesuffix('_s')} {value:.3g}" for phase, value in model.seconds.items())
    yield f"seconds: {', '.join(times)}"


def _each_target(model: ModelState) -> list[ModelState]:
    """Returns a model for each target. Only the whole model knows its file's column numbers."""
    return [dataclasses.replace(part, _file_columns=model._file_columns) for part in model._parts]


def _text(model: ModelState) -> str:
    rows = hyperparameters.rows_of(model)
    longest = max((len(label) for label, _ in rows), default=0)
    table = (f"  {label:<{longest}}  {value}".rstrip() for label, value in rows)
    warnings = (f"warning: {each}" for each in model.warnings)
    return "\n".join([_heading(model), *_findings(model), *table, *_notes(model), *warnings])


def text(model: ModelState) -> str:
    """Returns the summary as plain text, with a paragraph for each target."""
    paragraphs = [_text(part) for part in _each_target(model)]
    if lines := correlations.lines(model):
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _escaped(text: str) -> str:
    return escape(text).replace("$", "<span>$</span>")  # a notebook would take a pair for maths


def _paragraphs(lines: list[str]) -> str:
    return "".join(f"<p>{_escaped(line)}</p>" for line in lines)


def _html(model: ModelState) -> str:
    """Returns the HTML for a model of one target."""
    cell = '<td style="text-align: left; white-space: pre; padding: 0 1em">{}</td>'.format
    rows = "".join(
        f"<tr>{cell(_escaped(label))}{cell(value)}</tr>"
        for label, value in hyperparameters.rows_of(model)
    )
    warnings = "".join(f"<p><b>Warning:</b> {_escaped(each)}</p>" for each in model.warnings)
    notes = _escaped("\n".join(_notes(model)))
    return (
        f"<div><p><b>{_escaped(_heading(model))}</b></p>{_paragraphs(_findings(model))}{warnings}"
        f"<table>{rows}</table>"
        f"<details><summary>How it was fitted</summary><pre>{notes}</pre></details></div>"
    )


def html(model: ModelState) -> str:
    """Returns the summary as HTML, with the notes on fitting folded away."""
    return "".join(map(_html, _each_target(model))) + _paragraphs(correlations.lines(model))
