"""Expectation propagation's step: from each row's cavity to its pseudo-observation.

A row's *cavity* is the prediction of its latent value g from all the other rows, N(m, v). Its
pseudo-observation, which Rasmussen & Williams (2006, section 3.6) call a site, is the Gaussian
factor N(g | y~, s) that has the same effect on that cavity as the true likelihood. If the tilted
distribution has the mean m' and the variance v', then

    1 / s = 1 / v' - 1 / v,    y~ = m + (m' - m) (v + s) / v.
"""

import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from gpx.likelihoods import tilted
from gpx.likelihoods.record import Likelihood, evaluated
from gpx.likelihoods.tilted import Tilted, Vector

# As multiples of the variance of the latent values. A row that says nothing, such as a sure
# non-detect, would otherwise have an infinite s.
_MOST_VARIANCE = 1e4
_LEAST_CAVITY_VARIANCE = 1e-8
_STARTING_STEPS = 5
_STARTING_ROWS = 4096


class Observations(NamedTuple):
    """What is known of each row's latent value g.

    Attributes:
      y: the target, or the limit if it is censored.
      offset: added to g before the likelihood sees it. It is the log of any exposure.
      weight: the power that the row's likelihood is raised to.
      censored: for Gaussian targets, -1 if the truth is below y, 1 if above, and 0 if it is y.
      known_variance: for Gaussian targets, the variance of any known noise on top of g.
    """

    y: Vector
    offset: Vector
    weight: Vector
    censored: Int[np.ndarray, " n"]
    known_variance: Vector

    def take(self, rows: Int[np.ndarray, " r"]) -> "Observations":
        """Returns these rows."""
        return jax.tree.map(lambda field: field[rows], self)


class Cavity(NamedTuple):
    """The Gaussian prediction of each row's g without that row."""

    mean: Vector
    variance: Vector


class PseudoObservations(NamedTuple):
    """The factors c N(g | y, variance) that stand in for the rows' likelihoods.

    Attributes:
      y: each row's pseudo-target.
      variance: its known noise variance.
      log_scale: log c, with which the factor integrates against the cavity as the likelihood does.
    """

    y: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, " n"]
    log_scale: Float[np.ndarray, " n"]

    def posterior(self, cavity: Cavity) -> tuple[Vector, Vector]:
        """Returns the mean and variance of each g, given both its cavity and its own factor."""
        gain = cavity.variance / (cavity.variance + self.variance)
        return cavity.mean + gain * (self.y - cavity.mean), gain * self.variance

    def toward(self, new: Self, step: float, cavity: Cavity) -> "PseudoObservations":
        """Returns factors that have moved part of the way to `new`.

        All rows are updated at once, and whole steps can overshoot. So the old and the new are
        averaged with the weights (1 - step) / (s_old + v) and step / (s_new + v). But for v, which
        allows for exact observations with s = 0, that is the usual damping of natural parameters.
        """
        old_precision = (1 - step) / (self.variance + cavity.variance)
        new_precision = step / (new.variance + cavity.variance)
        share = new_precision / (old_precision + new_precision)
        y = self.y + share * (new.y - self.y)
        variance = self.variance + share * (new.variance - self.variance)
        log_z = new.log_scale + _log_evidence(new.y, new.variance, cavity)
        return PseudoObservations(y, variance, log_z - _log_evidence(y, variance, cavity))


def _log_evidence(y: Vector, variance: Vector, cavity: Cavity) -> Vector:
    """Returns log N(y | m, v + variance)."""
    total = cavity.variance + variance
    return -((y - cavity.mean) ** 2 / total + np.log(2 * math.pi * total)) / 2


def _matching(moments: Tilted, cavity: Cavity, most_variance: float) -> PseudoObservations:
    """Returns the factors that turn the cavity into a Gaussian with these moments.

    Where s has to be capped, the mean is still matched.
    """
    m, v = cavity
    s = 1 / np.maximum(1 / moments.variance - 1 / v, 1 / most_variance)
    y = m + (moments.mean - m) * (v + s) / v
    return PseudoObservations(y, s, moments.log_z - _log_evidence(y, s, cavity))


def _typical_values(likelihood: Likelihood | None, observed: Observations) -> Vector:
    if likelihood is None:
        return observed.y
    return evaluated(likelihood.link, observed.y) - observed.offset


def _of_censored(observed: Observations, cavity: Cavity, most: float) -> PseudoObservations:
    """Returns the factors of Gaussian targets. One that is not censored is its own factor."""
    noisy = cavity._replace(variance=cavity.variance + observed.known_variance)
    is_exact = observed.censored == 0
    moments = tilted.truncated(*noisy, observed.y, np.where(is_exact, 1, observed.censored))
    y, variance, log_scale = _matching(moments, noisy, most)
    return PseudoObservations(
        y=np.where(is_exact, observed.y, y),
        variance=np.where(is_exact, 0, variance) + observed.known_variance,
        log_scale=np.where(is_exact, 0, log_scale),
    )


def update(
    likelihood: Likelihood | None, observed: Observations, cavity: Cavity, spread: float
) -> PseudoObservations:
    """Returns each row's pseudo-observation, given its cavity.

    Args:
      likelihood: p(y | g), or None for Gaussian targets of which some are censored.
      observed: the rows.
      cavity: the prediction of each without it.
      spread: the std of the latent values, which sets the scale of the safeguards.

    Raises:
      ValueError: if the likelihood cannot be integrated.
    """
    cavity = cavity._replace(
        variance=np.maximum(cavity.variance, _LEAST_CAVITY_VARIANCE * spread**2)
    )
    most_variance = _MOST_VARIANCE * spread**2
    if likelihood is None:
        return _of_censored(observed, cavity, most_variance)

    def log_likelihood(rows: Int[np.ndarray, " r"], g: np.ndarray) -> np.ndarray:
        y = observed.y[rows, None]
        log_density = evaluated(likelihood.log_density, y, g + observed.offset[rows, None])
        return observed.weight[rows, None] * log_density

    with np.errstate(all="ignore"):
        typical = _typical_values(likelihood, observed)
        pseudo = _matching(
            tilted.by_quadrature(log_likelihood, *cavity, typical), cavity, most_variance
        )
    is_finite = np.isfinite(pseudo).all(0)
    if not is_finite.all():
        raise ValueError(
            f"The likelihood {likelihood.name} cannot be integrated for the target "
            f"{observed.y[is_finite.argmin()]:.6g}. Its log_density must be smooth in g, and "
            "never NaN."
        )
    return pseudo


def common_prior(
    likelihood: Likelihood | None, observed: Observations, broad_std: float = 0
) -> tuple[float, float]:
    """Returns the mean and std of the rows' latent values, as far as the targets alone show them.

    They play the part that the targets' mean and std do for Gaussian targets. It takes a few steps
    of EM for independent draws g ~ N(mean, std^2). A few yes/no answers say nothing of the std,
    which then stays near `broad_std`.
    """
    if len(observed.y) > _STARTING_ROWS:  # evenly spaced ranks, so that a rare class is not missed
        ranks = np.linspace(0, len(observed.y) - 1, _STARTING_ROWS).round().astype(int)
        observed = observed.take(np.lexsort((observed.y, observed.censored))[ranks])
    typical = _typical_values(likelihood, observed)
    mean = float(typical.mean())
    # Large weights would pin each g to its own target, and so make the values seem widely spread.
    observed = observed._replace(weight=observed.weight / observed.weight.mean())
    if likelihood is None:
        variance = float(typical.var()) or mean**2 or 1.0
    else:
        variance = float(typical.var()) + broad_std**2
    for _ in range(_STARTING_STEPS):
        cavity = Cavity(np.full_like(typical, mean), np.full_like(typical, variance))
        pseudo = update(likelihood, observed, cavity, math.sqrt(variance))
        means, variances = pseudo.posterior(cavity)
        # Generalised least squares moves the mean faster than EM's own step would.
        mean = float(np.average(pseudo.y, weights=1 / (variance + pseudo.variance)))
        variance = float(means.var() + variances.mean()) or variance
    return mean, math.sqrt(variance)


def under_prior(
    likelihood: Likelihood | None, observed: Observations, mean: float, std: float
) -> PseudoObservations:
    """Returns the pseudo-observations for a cavity of N(mean, std^2) at every row."""
    ones = np.ones(len(observed.y))
    return update(likelihood, observed, Cavity(mean * ones, std**2 * ones), std)


def log_evidence_under_prior(observed: Observations) -> float:
    """Returns the log likelihood of censored targets, as independent draws from one Gaussian."""
    mean, std = common_prior(None, observed)
    pseudo = under_prior(None, observed, mean, std)
    ones = np.ones(len(observed.y))
    evidence = _log_evidence(pseudo.y, pseudo.variance, Cavity(mean * ones, std**2 * ones))
    return float(np.sum(pseudo.log_scale + evidence))
