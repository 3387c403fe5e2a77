"""From a Gaussian prediction of the latent value g to a prediction of the target y.

With g = f + e and mu(g) = E[y | g], the law of total variance splits the prediction into

    mean           = E[mu(g)],
    variance       = Var(E[y | f]),  the doubt about the probability or the expected count,
    noise variance = all the rest of Var(y).

Write g = m + s z for a standard normal z, and expand mu in the orthonormal Hermite polynomials,
mu(g) = sum_k c_k h_k(z). By Mehler's formula, two such values whose z have correlation rho have

    Cov(mu(g), mu(g')) = sum_{k >= 1} c_k c'_k rho^k.

Var(E[y | f]) is the case in which g and g' share f and differ in e, so that rho = Var(f) / Var(g).
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e

from gpx import likelihoods
from gpx.distributions.base import Distribution, Normal
from gpx.distributions.from_scipy import FromScipy
from gpx.kernels.expression import array_namespace
from gpx.likelihoods.record import Likelihood, Values, evaluated
from gpx.types import Prediction

_STATIC = {"static": True}
_TINY = 1e-30  # guards a division, and is still a normal float32

# Expectations over z use the trapezoid rule, which suits a steep logistic better than Gauss's.
_Z = np.linspace(-8, 8, 65)
_MASSES = np.exp(-(_Z**2) / 2) / np.exp(-(_Z**2) / 2).sum()
_ORDERS = np.arange(1, 13)
_HERMITE = hermite_e.hermevander(_Z, _ORDERS[-1])[:, _ORDERS]
_HERMITE /= np.sqrt([math.factorial(order) for order in _ORDERS])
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
        """Returns g at the nodes of z, and the share of its variance that is due to f."""
        total = g.variance + g.noise_variance + _TINY
        nodes = g.mean[:, None] + array_namespace(total).sqrt(total)[:, None] * _Z
        return nodes, g.variance / total

    def _expansion(self, nodes: Float[Any, "t nodes"]) -> tuple[Values, Values, Values]:
        """Returns the mean of mu(g), its coefficients c_k, and the variance that those leave."""
        mu = evaluated(self.likelihood.mean, nodes)
        mean = mu @ _MASSES
        deviations = mu - mean[:, None]
        c = (deviations * _MASSES) @ _HERMITE
        remainder = deviations**2 @ _MASSES - (c**2).sum(1)
        return mean, c, array_namespace(mu).maximum(remainder, 0)

    def moments(self, g: Prediction) -> Prediction:
        """Returns the prediction of y, from an `adjusted` prediction of g."""
        nodes, rho = self._at_nodes(g)
        mean, c, remainder = self._expansion(nodes)
        of_mu = (c**2).sum(1) + remainder
        # The orders that were dropped are counted as the first of them.
        due_to_f = (c**2 * rho[:, None] ** _ORDERS).sum(1) + remainder * rho ** (_ORDERS[-1] + 1)
        given_g = evaluated(self.likelihood.variance, nodes) @ _MASSES
        return Prediction(mean, due_to_f, of_mu - due_to_f + given_g)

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
        _, c, _ = self._expansion(nodes)
        c = c * np.sqrt(share)[:, None] ** _ORDERS
        c /= np.sqrt(np.sum(c**2, 1, keepdims=True)) + np.finfo(float).tiny
        correlation = np.zeros_like(of_f)
        for coefficients in c.T[::-1]:  # Horner's rule
            correlation += np.outer(coefficients, coefficients)
            correlation *= of_f
        return correlation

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
