"""Prepares the rows that `gpx.update` adds to a model with a likelihood, limits or weights."""

import dataclasses

import numpy as np
from jaxtyping import Int

from gpx import likelihoods
from gpx.likelihoods import ep
from gpx.likelihoods.ep import Cavity, PseudoObservations
from gpx.methods.record import NOISE_SHARES, PSEUDO_OBSERVATIONS
from gpx.model.fitting import bounds, observations, propagation, weights
from gpx.model.model import Model
from gpx.model.prediction import predictive
from gpx.model.state import TrainingData
from gpx.runtime import devices
from gpx.tables.targets import Classes, are_words


def _conditioned(model: Model, new: TrainingData) -> Model:
    """Returns the model of the latent value, with a posterior that has seen these rows too."""
    rows = new.standardised(model._scaling, model.dtype)
    with model._running(on_one_device=True):
        posterior = devices.fetch(model._posterior).update(rows.x, rows.y, rows.known_variance)
    mesh = devices.first_of(model._devices)
    return dataclasses.replace(model._latent, _posterior=posterior, _devices=mesh)


def _with_pseudo_observations(model: Model, new: TrainingData) -> TrainingData:
    """Returns new rows with the Gaussian factors that stand for their likelihoods.

    The old rows keep theirs. A new row's cavity should also know of the other new rows, which may
    be the only ones near it. So they are dealt into two halves, and each is predicted given the
    other.
    """
    likelihood = likelihoods.resolve(model.settings.likelihood)
    exposure = model._response.exposure if model._response else None
    observed = observations.of(new, exposure, model._scaling.logarithm, model._scaling.unit_weight)
    spread = float(model._scaling.detrend.spread)

    def factors(given: Model, rows: Int[np.ndarray, " r"]) -> PseudoObservations:
        mean, variance, noise = map(np.asarray, predictive.predict_encoded(given, new.x[rows]))
        return ep.update(likelihood, observed.take(rows), Cavity(mean, variance + noise), spread)

    fields = np.array(factors(model._latent, np.arange(len(new.y))))
    if len(new.y) > 1:
        halves = np.array_split(np.random.default_rng(0).permutation(len(new.y)), 2)
        for own, other in (halves, halves[::-1]):
            others = new._replace(pseudo=PseudoObservations(*fields)).take(other)
            fields[:, own] = factors(_conditioned(model, others), own)
    return new._replace(pseudo=PseudoObservations(*fields))


def as_method_takes(model: Model, new: TrainingData) -> TrainingData:
    """Returns new rows with whatever carries their likelihood or their weight to the method."""
    if model.settings.noise_column == PSEUDO_OBSERVATIONS:
        return _with_pseudo_observations(model, new)
    if model._scaling.unit_weight is None:
        return new
    if new.weight is None:
        new = new._replace(weight=np.ones(len(new.y)))
    if model.settings.noise_column == NOISE_SHARES:
        return new
    return weights.with_noise(new, model._scaling, weights.noise_of(model))


def with_wider_range(model: Model, new: TrainingData) -> Model:
    """Returns an updated model that no longer takes its new rows' values for an extrapolation."""
    if model.settings.noise_column != PSEUDO_OBSERVATIONS:
        return model
    scaling = model._scaling
    means = np.asarray(predictive.predict_encoded(model._latent, new.x).mean)
    low, high = propagation.plausible_range(means, scaling)
    if response := model._response:
        low = np.asarray(min(low, response.low))
        high = np.asarray(max(high, response.high))
        return dataclasses.replace(
            model, _response=dataclasses.replace(response, low=low, high=high)
        )
    logarithm = scaling.logarithm
    if logarithm is None:
        return model
    raised = logarithm._replace(ceiling=np.asarray(max(high, logarithm.ceiling)))
    steps = tuple(raised if step is logarithm else step for step in scaling.target_steps)
    return dataclasses.replace(model, _scaling=scaling._replace(target_steps=steps))


def require_like_training(model: Model, new: TrainingData, classes: Classes | None) -> None:
    """Raises a ValueError if new rows say something of their targets that the model cannot take."""
    observations.require_suitable(model.settings, new)
    bounds.require_inside(model.settings, new.y, model.target_name)
    if model._response is not None:
        model._response.require_valid(new.x)
        observations.require_possible(model._response.likelihood, new.y)
        return
    has_weights = model._scaling.unit_weight is not None
    has_limits = model.settings.noise_column == PSEUDO_OBSERVATIONS
    if new.y_std is not None and (has_weights or not model._scaling.known_noise):
        raise ValueError(
            "The model was fitted without y_std. Fit it with y_std=0 to allow it here."
        )
    novelties = {
        "censored targets": new.censored is not None and not has_limits,
        "sample weights": new.weight is not None and not has_weights,
        "classes in text": are_words(classes),
    }
    for what, is_new in novelties.items():
        if is_new:
            raise ValueError(
                f"The model was fitted without {what}, so it cannot be updated with them. Fit "
                "again on all the rows."
            )
