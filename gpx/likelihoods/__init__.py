"""Likelihoods, for targets that are not a function plus Gaussian noise.

Every model has a latent value g = f(x) + e for each row, where f is the GP and e is its Gaussian
noise. A Gaussian target is g itself. Any other is drawn from a likelihood p(y | g), and e is then
overdispersion: what rows with equal inputs differ by, beyond what the likelihood allows.

Inference is by expectation propagation (EP; Rasmussen & Williams 2006, section 3.6). It replaces
each row's likelihood by a Gaussian *pseudo-observation* of g, which has a known noise variance.
Every method that takes `y_std` can fit those, so no method knows of likelihoods.

    record        `Likelihood`, which is a few pure functions
    built_in      `bernoulli` and `poisson`
    tilted        the moments of a Gaussian times one row's likelihood
    ep            from those moments to pseudo-observations
    response      from a prediction of g to a prediction of y

`gpx.model.fitting.propagation` alternates between `ep` and a method.
"""

from gpx.likelihoods.built_in import bernoulli, poisson
from gpx.likelihoods.record import Likelihood

__all__ = ["Likelihood", "bernoulli", "poisson"]

GAUSSIAN = "gaussian"
BY_NAME = {likelihood.name: likelihood for likelihood in (bernoulli, poisson)}


def resolve(likelihood: Likelihood | str | None) -> Likelihood | None:
    """Returns the record that a `likelihood` option stands for, or None if it is Gaussian."""
    if isinstance(likelihood, Likelihood):
        return likelihood
    if likelihood is None or (isinstance(likelihood, str) and likelihood == GAUSSIAN):
        return None
    if not isinstance(likelihood, str) or likelihood not in BY_NAME:
        raise ValueError(
            f"Unknown likelihood {likelihood!r:.80}. Use one of {GAUSSIAN}, {', '.join(BY_NAME)}, "
            "or a gpx.likelihoods.Likelihood."
        )
    return BY_NAME[likelihood]
