"""From a Gaussian prediction of the latent value g to a prediction of the target y.

With g = f + e and mu(g) = E[y | g], the law of total variance splits the prediction into

    mean           = E[mu(g)],
    variance       = Var(E[y | f]),  the doubt about the probability or the expected count,
    noise variance = all the rest of Var(y).

Var(E[y | f]) is the covariance of mu(g) and mu(g'), where g and g' share f and differ in e. Their
correlation is Var(f) / Var(g), and `gpx.distributions.hermite` gives the covariance from that.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from gpx import likelihoods
from gpx.distributions import hermite
from gpx.distributions.base import Distribution, Normal
from gpx.distributions.from_scipy import FromScipy
from gpx.kernels.expression import array_namespace
from gpx.likelihoods.record import Likelihood, evaluated
from gpx.types import Prediction

_STATIC = {"static": True}
_TINY = 1e-30  # guards a division, and is still a normal float32

# Expectations over the noise alone, which is narrow, use Gauss's rule.
_NOISE_Z, _NOISE_MASSES = hermite_e.hermegauss(12)
_NOISE_MASSES /= _NOISE_MASSES.sum()


def require_exposures(values: Float[np.ndarray, " n"]) -> None:
    """Raises a ValueError if an exposure is missing, zero or negative."""
    is_bad = ~(values > 0)
    if is_bad.any():
        row = int(is_bad.argmax())
        found = "is missing" if np.isnan(values[row]) else f"is {values[row]:.6g}"
        raise ValueError(
            f"An exposure must be positive, but that of row {row} {found}. Correct it or leave the "
            "row out. To predict a rate, give an exposure of 1."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Response:
    """A model's likelihood, and how its latent predictions are adjusted on the way to it.

    Attributes:
      low: a latent mean that lies a distance d below this is moved to the distance log(1 + d). An
        expected count then grows only linearly along a trend, far beyond the data.
      high: likewise from above.
      most_variance: a cap on Var(f), whose exponential could otherwise explode there.
      gain: a factor on the latent mean. The default sets this and the next two on held-out rows.
      shift: added to the latent mean.
      noise_factor: a factor on Var(e).
      option: the `likelihood` option: a name, or the user's record.
      exposure: the position of the input column whose log is added to g, if there is one.
      classes: the user's labels for 0 and for 1, if there are any.
    """

    low: Float[np.ndarray, ""]
    high: Float[np.ndarray, ""]
    most_variance: Float[np.ndarray, ""]
    gain: Float[np.ndarray, ""]
    shift: Float[np.ndarray, ""]
    noise_factor: Float[np.ndarray, ""]
    option: str | Likelihood = dataclasses.field(metadata=_STATIC)
    exposure: int | None = dataclasses.field(default=None, metadata=_STATIC)
    classes: tuple[Any, Any] | None = dataclasses.field(default=None, metadata=_STATIC)

    @property
    def likelihood(self) -> Likelihood:
        """The record that `option` stands for."""
        likelihood = likelihoods.resolve(self.option)
        assert likelihood is not None
        return likelihood

    @property
    def is_bernoulli(self) -> bool:
        """Whether the target has two classes, so that a predicted mean is a probability."""
        return self.likelihood is likelihoods.bernoulli

    def require_valid(self, x: Float[np.ndarray, "t C"]) -> None:
        """Raises a ValueError if one of these encoded rows has no positive exposure."""
        if self.exposure is not None:
            require_exposures(x[:, self.exposure])

    def adjusted(self, latent: Prediction, x: Float[Any, "t C"]) -> Prediction:
        """Returns the prediction of g that the likelihood sees, at the encoded inputs x."""
        xp = array_namespace(latent.mean)
        inside = xp.clip(latent.mean, self.low, self.high)
        excess = latent.mean - inside
        mean = self.gain * (inside + xp.sign(excess) * xp.log1p(xp.abs(excess))) + self.shift
        if self.exposure is not None:
            mean = mean + xp.log(x[:, self.exposure])
        variance = xp.minimum(self.gain**2 * latent.variance, self.most_variance)
        noise = xp.broadcast_to(self.noise_factor * latent.noise_variance, mean.shape)
        return Prediction(mean, variance, noise)

    def _at_nodes(self, g: Prediction) -> tuple[Float[Any, "t nodes"], Float[Any, " t"]]:
        """Returns g at the quadrature's nodes, and the share of its variance that is due to f."""
        total = g.variance + g.noise_variance + _TINY
        nodes = g.mean[:, None] + array_namespace(total).sqrt(total)[:, None] * hermite.NODES
        return nodes, g.variance / total

    def moments(self, g: Prediction) -> Prediction:
        """Returns the prediction of y, from an `adjusted` prediction of g."""
        nodes, share = self._at_nodes(g)
        mu = evaluated(self.likelihood.mean, nodes)
        by_order = hermite.variances_by_order(mu)
        due_to_f = (by_order * share[:, None] ** hermite.ORDERS).sum(1)
        due_to_e = by_order.sum(1) - due_to_f
        given_g = evaluated(self.likelihood.variance, nodes) @ hermite.MASSES
        return Prediction(mu @ hermite.MASSES, due_to_f, due_to_e + given_g)

    def predict(self, latent: Prediction, x: Float[Any, "t C"]) -> Prediction:
        """Returns the prediction of y at the encoded inputs x, in NumPy or JAX."""
        return self.moments(self.adjusted(latent, x))

    def distribution(
        self, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"]
    ) -> Distribution:
        """Returns the likelihood's distribution of an observation that has these moments."""
        named = self.likelihood.distribution
        if named is None:
            return Normal(mean, variance)
        return FromScipy(mean, variance, named(mean, variance))

    def correlation(
        self, g: Prediction, of_f: Float[np.ndarray, "t t"]
    ) -> Float[np.ndarray, "t t"]:
        """Returns the correlation matrix of E[y | f], given that of f and an `adjusted` g."""
        nodes, share = self._at_nodes(g)
        return hermite.correlation(evaluated(self.likelihood.mean, nodes), of_f, share)

    def given_f(
        self, f: Float[np.ndarray, "*draws t"], noise_variance: Float[np.ndarray, " t"]
    ) -> tuple[Float[np.ndarray, "*draws t"], Float[np.ndarray, "*draws t"]]:
        """Returns E[y | f] and Var(y | f), for `adjusted` values of f."""
        mean = np.zeros_like(f)
        mean_square = np.zeros_like(f)
        for z, mass in zip(_NOISE_Z, _NOISE_MASSES, strict=True):
            g = f + np.sqrt(noise_variance) * z
            mu = evaluated(self.likelihood.mean, g)
            mean += mass * mu
            mean_square += mass * (mu**2 + evaluated(self.likelihood.variance, g))
        return mean, np.maximum(mean_square - mean**2, 0)
