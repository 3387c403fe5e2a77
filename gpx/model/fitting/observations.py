"""What the rows say of their latent values: exposures, limits, weights and the likelihood."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx import checks, likelihoods
from gpx.kernels import ops
from gpx.likelihoods import Likelihood
from gpx.likelihoods.ep import Observations
from gpx.likelihoods.record import evaluated
from gpx.likelihoods.response import require_exposures
from gpx.methods import Method, Settings
from gpx.model import split_columns
from gpx.model.state import TrainingData
from gpx.tables import dates, encoding
from gpx.tables.encoding import Columns, Encoded
from gpx.tables.targets import Classes, are_words
from gpx.transforms.steps import Logarithm

_FEWEST_FOR_CLASSES = 12  # fewer numbers could all be 0 or 1 by chance
_LOG_TRANSFORM = 'transform="log"'  # as messages name it


def exposure_position(name: str | None, columns: Columns) -> int | None:
    """Returns the position of the column that `exposure` names, or None if it names none."""
    if name is None:
        return None
    return split_columns.position_of(name, f'exposure="{name}"', columns)


def without_exposure(table: Encoded, given: Any) -> Encoded:
    """Returns the table with any column of exposures marked unused, so that no kernel sees it."""
    name = checks.one_column("exposure", given)
    position = exposure_position(name, table.columns)
    if position is None:
        return table
    column = table.columns[position]
    if column.kind not in (encoding.NUMBER, dates.DURATION):
        raise ValueError(
            f'exposure="{name}" needs numbers or durations, but that column holds {column.kind}.'
        )
    require_exposures(table.x[:, position])
    columns = list(table.columns)
    columns[position] = column._replace(kind=encoding.EMPTY)
    if not any(column.is_used for column in columns):
        raise ValueError("x has no input apart from the exposure. Give at least one.")
    return table._replace(columns=tuple(columns))


def is_noiseless(method: Method, settings: Settings) -> bool:
    """Returns whether the latent value is the GP itself, with no noise to be learned.

    A yes or a no cannot show overdispersion, so a named method is then the textbook's classifier.
    """
    return settings.likelihood == likelihoods.bernoulli.name and not method.chooses_noise


def is_noise_given(settings: Settings) -> bool:
    """Returns whether the user has fixed the noise, with all the params or in the kernel."""
    return settings.fixed or ops.holds_noise(settings.kernel)


def unit_weight(method: Method, settings: Settings, rows: TrainingData) -> float | None:
    """Returns the sample weight that counts as one row in a likelihood, if there are weights.

    It is 1 if no noise is learned. Otherwise it is the mean weight, because a row's own noise could
    explain a heavy row away, and would grow to do so.
    """
    if rows.weight is None:
        return None
    learns_noise = not is_noise_given(settings) and not is_noiseless(method, settings)
    return float(rows.weight.mean()) if learns_noise or method.chooses_noise else 1.0


def of(
    rows: TrainingData,
    exposure: int | None = None,
    logarithm: Logarithm | None = None,
    unit: float | None = None,
) -> Observations:
    """Returns the rows as EP takes them, given any exposure's column, transform and unit weight."""
    zeros = np.zeros(len(rows.y))
    y = rows.y
    y_std = zeros if rows.y_std is None else rows.y_std
    if logarithm is not None:
        y = logarithm.forward(rows.y)
        y_std = y_std * logarithm.slope(rows.y)
    return Observations(
        y=y,
        offset=zeros if exposure is None else np.log(rows.x[:, exposure]),
        weight=(zeros + 1 if rows.weight is None else rows.weight) / (unit or 1),
        censored=zeros.astype(int) if rows.censored is None else rows.censored,
        known_variance=y_std**2,
    )


def chosen_likelihood(
    method: Method, settings: Settings, rows: TrainingData, classes: Classes | None
) -> str | Likelihood | None:
    """Returns the `likelihood` option for one target: the user's, or what the target calls for.

    Two classes in text are always Bernoulli. Booleans, and 0s and 1s, are so for the default,
    unless the fit asks for something that only numbers can have.
    """
    has_words = are_words(classes)
    if has_words and settings.likelihood == likelihoods.poisson.name:
        raise ValueError(
            f"y holds the classes {classes}, and not counts. Give the number of events, or leave "
            'out exposure and likelihood="poisson".'
        )
    if settings.likelihood is not None:
        return settings.likelihood
    if has_words:
        return likelihoods.bernoulli.name
    present = rows.y[~np.isnan(rows.y)]
    is_yes_or_no = np.array_equal(np.unique(present), [0, 1])
    is_no_accident = classes is not None or len(present) >= _FEWEST_FOR_CLASSES
    if method.chooses_likelihood and is_yes_or_no and is_no_accident:
        return None if _gaussian_options(settings, rows) else likelihoods.bernoulli.name
    return None


def as_classes(
    settings: Settings, rows: TrainingData, classes: Classes | None
) -> tuple[TrainingData, Classes | None]:
    """Returns a Bernoulli target of two whole numbers, such as -1 and 1, as 0s, 1s and labels."""
    if settings.likelihood == likelihoods.poisson.name:
        return rows, None
    if settings.likelihood != likelihoods.bernoulli.name or classes is not None:
        return rows, classes
    values = np.unique(rows.y[~np.isnan(rows.y)])
    if len(values) != 2 or np.any(values % 1) or np.array_equal(values, [0, 1]):
        return rows, None
    negative, positive = values
    y = (rows.y - negative) / (positive - negative)
    return rows._replace(y=y), (int(negative), int(positive))


def _gaussian_options(settings: Settings, rows: TrainingData) -> list[str]:
    """Returns the options in use that presume a Gaussian target."""
    in_use = {
        "y_std": rows.y_std is not None,
        "censored": rows.censored is not None,
        "robust": settings.robust,
        "calibrate": settings.calibrate,
        _LOG_TRANSFORM: settings.transform == "log",
    }
    return [name for name, is_used in in_use.items() if is_used]


def require_possible(likelihood: Likelihood, y: Float[np.ndarray, " n"]) -> None:
    """Raises a ValueError if the likelihood cannot give one of these targets. Gaps are passed."""
    log_density = evaluated(likelihood.log_density, y, evaluated(likelihood.link, y))
    is_bad = ~np.isfinite(log_density) & ~np.isnan(y)
    if is_bad.any():
        row = int(is_bad.argmax())
        raise ValueError(
            f"The likelihood {likelihood.name} needs {likelihood.support}, but y is {y[row]:.6g} "
            f'at row {row}. Correct it, or fit with likelihood="gaussian".'
        )


def _holds_support(bounds: tuple | None, likelihood: Likelihood) -> bool:
    """Returns whether any declared bounds hold every target that the likelihood can give."""
    if bounds is None:
        return True
    low, high = bounds
    starts_at_zero = low is None or low <= 0
    if likelihood is likelihoods.bernoulli:
        return starts_at_zero and (high is None or high >= 1)
    return likelihood is likelihoods.poisson and starts_at_zero and high is None


def require_suitable(settings: Settings, rows: TrainingData) -> None:
    """Raises a ValueError if a target's likelihood, limits or weights conflict with an option."""
    likelihood = likelihoods.resolve(settings.likelihood)
    options = _gaussian_options(settings, rows)
    if likelihood is not None and options:
        raise ValueError(
            f"The likelihood {likelihood.name} says how the targets vary, so it cannot go with "
            f"{options[0]}, which is for Gaussian noise. Leave one out."
        )
    if likelihood is not None and not _holds_support(settings.bounds, likelihood):
        raise ValueError(
            f"The likelihood {likelihood.name} has its own range of targets, so it cannot go with "
            f"bounds={settings.bounds}. Leave one out."
        )
    clashes = [option for option in options if option != _LOG_TRANSFORM]
    if rows.weight is not None and clashes:
        raise ValueError(
            f"sample_weight sets each row's noise, so it cannot go with {clashes[0]}. Leave one "
            "out. In place of a weight w, y_std can give a row the known noise s / sqrt(w)."
        )
    if rows.censored is not None and (settings.robust or settings.calibrate):
        raise ValueError(
            "robust and calibrate judge each row by its error, which is unknown for a censored "
            "target. Leave them out."
        )


def require_informative(settings: Settings, rows: TrainingData) -> None:
    """Raises a ValueError if the targets leave the level of the latent function unbounded."""
    likelihood = likelihoods.resolve(settings.likelihood)
    if likelihood is likelihoods.bernoulli and not np.ptp(rows.y):
        raise ValueError(
            "y has only one class, so there is nothing to tell apart. Give rows of both classes."
        )
    if likelihood is likelihoods.poisson and not rows.y.any():
        raise ValueError("Every count is zero, so no rate can be learned. Give rows with events.")
    if rows.censored is not None and rows.censored.all():
        raise ValueError(
            "Every target is censored, so their scale cannot be learned. Give some measured ones, "
            "or fit whether each is above its limit, as two classes."
        )
