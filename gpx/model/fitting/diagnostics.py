"""What a model warns of. All are printed with it; the gravest are also raised as warnings."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.kernels import ops
from gpx.kernels.coregional import Coregional
from gpx.learning import space
from gpx.learning.splits import Split
from gpx.linalg.jitter import smallest_jitter
from gpx.methods import Method, Settings, calibration, running
from gpx.tables import encoding, months, suspects
from gpx.tables.frames import MISALIGNED

# How the gravest warnings begin. A model stores its warnings as text, so they are known by that.
_CODE = "A code for a missing value?"
_UNUSED_COLUMNS = "Left out"
_OUTLIERS = "Wild targets?"
_M_TOO_LARGE = "m = "
_DATES = "Dates?"
_NO_FORECAST = "The model cannot forecast"
_GRAVE = (_CODE, _DATES, _UNUSED_COLUMNS, _OUTLIERS, _M_TOO_LARGE, _NO_FORECAST, MISALIGNED)

_MOST_LISTED = 12  # about a line of names
_ALL_NOISE = 0.9  # a noise variance above this share of the targets' leaves nothing explained
_NEAR_FLOOR = 1e-3  # in the log of the noise std
_NOT_CONVERGED = {
    "max_iterations": "Learning had not converged at max_iterations. Raise it to learn further.",
    "line_search_failed": "Learning had not converged when its line search failed.",
}


class FitWarning(UserWarning):
    """One of a model's warnings that is too important to wait until it is printed."""


def announce(messages: Iterable[str]) -> None:
    """Raises the gravest of these as `FitWarning`s, at the line that called the public function."""
    for message in messages:
        if calibration.USELESS in message or message.startswith(_GRAVE):
            warnings.warn(message, FitWarning, stacklevel=3)


def jitter_used(posterior: Any) -> float:
    """Returns the largest jitter that any part of a posterior reports."""
    parts = jax.tree.leaves(posterior, is_leaf=lambda node: hasattr(node, "jitter"))
    return max((float(part.jitter) for part in parts if hasattr(part, "jitter")), default=0.0)


def plural(noun: str, count: int) -> str:
    """Returns the noun, with an s if there are several."""
    return f"{noun}s" if count > 1 else noun


def listed(items: Sequence[object]) -> str:
    """Returns the first few items with commas between them, and a count of any others."""
    text = ", ".join(map(str, items[:_MOST_LISTED]))
    more = len(items) - _MOST_LISTED
    return f"{text} and {more:,} more" if more > 0 else text


def useless_across(split: Split) -> str:
    """Returns the warning that a model has no skill across the split that the user declared."""
    return (
        f'{calibration.USELESS} across split="{split}": what it learns on one side does not carry '
        "over to the other. Add inputs that explain how the two sides differ."
    )


def cannot_forecast(split: Split) -> str:
    """Returns the warning that a model has no skill beyond its dates, which may not be needed."""
    return (
        f"{_NO_FORECAST}: for rows later in column {split.columns[0]}, the mean of the targets "
        'does as well. If you will predict only between its dates, pass split="random".'
    )


def suspected_codes(
    x: Float[np.ndarray, "n C"],
    y: Float[np.ndarray, " n"],
    columns: encoding.Columns,
    target: str | None,
) -> Iterator[str]:
    """Yields a warning for each value, such as -999, that looks like a code for "missing"."""
    numbers = {
        f"input {column.label or i}": values[~np.isnan(values)]
        for i, (column, values) in enumerate(zip(columns, x.T, strict=True))
        if column.kind == encoding.NUMBER
    }
    numbers[f"the target {target or ''}".strip()] = y
    for name, values in numbers.items():
        for value, count in suspects.missing_codes(values):
            yield (
                f"{_CODE} {value:.10g} stands far from the other values of {name}, in {count:,} "
                f"{plural('row', count)}, and was learned as data. If it is a code, make it a "
                f"gap: NaN, or in a command --missing={value:.10g} (and for a target "
                "--drop_missing)."
            )


def suspected_dates(x: Float[np.ndarray, "n C"], columns: encoding.Columns) -> Iterator[str]:
    """Yields a warning for each column that looks like dates, but was not read as dates."""
    for i, (column, values) in enumerate(zip(columns, x.T, strict=True)):
        present = values[~np.isnan(values)]
        if column.kind == encoding.NUMBER and months.are_whole_numbers(present):
            found = f"{present[0]:.0f}, which were read as plain numbers"
        elif months.are_short(column.levels) and not column.is_declared:
            found = f"{column.levels[0]}, which could be months or days and were read as levels"
        else:
            continue
        yield (
            f"{_DATES} Input {column.label or i} has values such as {found}. If they are dates, "
            "write them as 2024-01 or 2024-01-31, so that trends and seasons can be learned."
        )


def on_columns(columns: encoding.Columns) -> Iterator[str]:
    """Yields a warning for each kind of column that could not be used."""
    reasons = {
        encoding.EMPTY: "they are empty",
        encoding.IDENTIFIERS: "they hold identifiers or free text, whose values hardly repeat. To "
        "use one as levels, declare it categorical",
    }
    for kind, reason in reasons.items():
        names = [c.label or f"column {i}" for i, c in enumerate(columns) if c.kind == kind]
        if names:
            yield f"{_UNUSED_COLUMNS}: {listed(names)}. Such columns cannot be used, as {reason}."


def outlying_targets(rows: Int[np.ndarray, " r"], target: str | None) -> str:
    """Returns the warning that these rows' targets look like gross errors."""
    return (
        f"{_OUTLIERS} The value of {target or 'y'} is far from what the other rows predict in "
        f"{plural('row', len(rows))} {listed(np.sort(rows).tolist())}, counting from 0. If such "
        "values are errors, correct them or fit with robust=True (--robust)."
    )


def on_size(method: Method, m: int | None, n: int) -> Iterator[str]:
    """Yields a warning if the caller's m was ignored, or cut down to the number of rows."""
    if m is not None and method.chooses and not method.takes_m:
        yield (
            f"Method {method.name} chooses its own sizes, so m = {m} is ignored. Leave m out, or "
            "name a method that takes it, such as hybrid."
        )
    elif m is not None and m > n and method.caps_m:
        yield f"{_M_TOO_LARGE}{m} is more than the {n} training rows, so m = {n} is used."


def on_fit(
    method: Method,
    settings: Settings,
    fitted: running.Fitted,
    n: int,
    dtype: str,
    known_noise: bool,
) -> Iterator[str]:
    """Yields warnings about convergence, the jitter and the noise, and the posterior's own."""
    if fitted.stop_reason in _NOT_CONVERGED:
        yield _NOT_CONVERGED[fitted.stop_reason]
    # Inducing methods always add the smallest jitter, and the next is ten times that.
    jitter = jitter_used(fitted.posterior)
    if jitter > 1.5 * smallest_jitter(dtype):
        yield (
            f"Jitter of {jitter:.0e} times the prior variance was added to factorise the "
            "kernel matrix."
        )
    if not (settings.fixed or ops.holds_noise(settings.kernel)):
        log_noise_std = np.min(fitted.params.log_noise_std)
        has_other_noise = (
            known_noise or method.chooses_noise or isinstance(settings.kernel, Coregional)
        )
        if not has_other_noise and log_noise_std <= space.log_noise_floor(dtype) + _NEAR_FLOOR:
            yield (
                "The noise is at its floor. The targets may be noise-free, or rows may be repeated."
            )
        # Under a linear trend the targets are scaled by their residual, which may be all noise.
        can_tell = settings.trend == "constant" and n >= calibration.FEWEST_ROWS
        if can_tell and not method.validates_itself and np.exp(2 * log_noise_std) > _ALL_NOISE:
            yield calibration.useless("the learned noise is as large as the targets' spread")
    yield from getattr(fitted.posterior, "warnings", ())
