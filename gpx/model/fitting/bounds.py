"""A model's support: the bounds that the user declares, and those that are learned."""

import dataclasses

import numpy as np
from jaxtyping import Float

from gpx.distributions import learning
from gpx.distributions.support import Support
from gpx.methods import Settings
from gpx.model.model import Model
from gpx.transforms.steps import Bounds

Targets = Float[np.ndarray, " n"]

_WIDEST_MARGIN = 1 / 3  # of the distance between two bounds, so that their margins do not meet


def _declared_ends(settings: Settings) -> tuple[float, float]:
    low, high = settings.bounds or (None, None)
    return -np.inf if low is None else low, np.inf if high is None else high


def require_inside(settings: Settings, y: Targets, name: str | None) -> None:
    """Raises a ValueError if a target is outside the declared bounds. Gaps are ignored."""
    low, high = _declared_ends(settings)
    outside = np.flatnonzero((y < low) | (y > high))
    if len(outside):
        raise ValueError(
            f"{name or 'y'} is {y[outside[0]]} at row {outside[0]} ({len(outside):,} such in all), "
            f"which is outside bounds={settings.bounds}. Correct those rows, or fit with wider "
            "bounds."
        )


def with_declared(learned: Support, settings: Settings, y: Targets) -> Support:
    """Returns the support with a declared bound at each end where it had none.

    Such a bound is open, unless one of the targets y lies on it or they are whole numbers.
    """
    declared = np.array(_declared_ends(settings))
    if learned.is_whole:
        declared = np.array([np.ceil(declared[0]), np.floor(declared[1])])
    ends = np.array([learned.low, learned.high])
    is_added = np.isinf(ends) & np.isfinite(declared)
    low, high = np.where(is_added, declared, ends)

    gaps = np.array([y.min() - low, high - y.max()])
    is_open = is_added & (gaps > 0) & (not learned.is_whole)
    margins = np.minimum(y.std() or gaps, _WIDEST_MARGIN * (high - low))
    return Support(low, high, learned.is_whole, np.where(is_open, margins, learned.margins))


def with_support(model: Model, support: Support) -> Model:
    """Returns the model with its predictions kept to this support, in place of any other."""
    steps = [step for step in model._scaling.target_steps if not isinstance(step, Bounds)]
    if support.is_whole or np.isfinite([support.low, support.high]).any():
        steps.insert(0, Bounds.of(support))
    return dataclasses.replace(model, _scaling=model._scaling._replace(target_steps=tuple(steps)))


def kept_inside(model: Model) -> Model:
    """Returns a newly fitted model with the declared bounds, at any end that has none yet."""
    if model.settings.bounds is None or model._response:  # a likelihood is inside them already
        return model
    y = model._all_rows("gpx.fit").y
    require_inside(model.settings, y, model.target_name)
    return with_support(
        model, with_declared(model._scaling.support, model.settings, y[~np.isnan(y)])
    )


def _trusted_targets(model: Model) -> Targets:
    """Returns the targets that the model holds, less the noisiest, one for each outlier."""
    assert model._rows is not None
    _, y, y_std, *_ = model._rows.take(~np.isnan(model._rows.y))
    if y_std is None:
        return y
    outliers = len(model.discounted) * len(y) // model.n_train  # a file may hold only a sample
    return y[np.argsort(y_std)[: len(y) - outliers]]


def widened(model: Model, y: Targets) -> Model:
    """Returns a model that has just been given the targets y, with a support that holds them.

    Only what they contradict is given up: a learned bound that they pass, whole numbers, or that
    no target lies on a bound. The outline is then drawn afresh, and the errors' shape is kept.
    """
    y = y[~np.isnan(y)]
    if not len(y):
        return model
    old = model._scaling.support
    shape = model._shape
    is_passed = np.array([y.min() < old.low, y.max() > old.high])
    is_reached = np.array([y.min() == old.low, y.max() == old.high]) & (old.margins > 0)
    has_fraction = old.is_whole and bool(np.any(y % 1))
    # Without a bound, the outline of positive targets still ends above zero.
    is_off_outline = shape is not None and np.isneginf(shape.outline.inverse(y)).any()
    if not (is_passed.any() or is_reached.any() or has_fraction or is_off_outline):
        return model

    every = y if model._rows is None else np.r_[_trusted_targets(model), y]
    low, high = np.where(is_passed, [-np.inf, np.inf], [old.low, old.high])
    kept = Support(low, high, old.is_whole and not has_fraction, old.margins * ~is_reached)
    support = with_declared(kept, model.settings, every)
    if shape is not None:
        is_drawn = not shape.outline.is_straight
        outline = learning.outline_of(every, support) if is_drawn else shape.outline
        shape = shape._replace(outline=outline, is_whole=support.is_whole)
    return dataclasses.replace(with_support(model, support), _shape=shape)
