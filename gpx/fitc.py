"""The Fully Independent Training Conditional (Snelson & Ghahramani 2006).

The prior covariance becomes Q + diag(K - Q), with Q = Kfu inv(Kuu) Kuf.

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> posterior = gpx.fitc.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::40])
>>> round(float(gpx.fitc.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from jaxtyping import ArrayLike, Float

from gpx.inference import low_rank
from gpx.inference.posterior import Posterior, predict
from gpx.kernels import se_ard
from gpx.types import Kernel, Params, Scalar

__all__ = ["log_marginal_likelihood", "predict", "train"]


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """log N(y | 0, Q + diag(K - Q) + noise I), in O(m^2 n) time and O(m^2) working memory."""
    variant = low_rank.Variant(kernel, variational=False)
    return low_rank.log_likelihood(*variant.checked(params, x, y, inducing, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """A posterior of the same form and test cost as an exact GP's on m points."""
    variant = low_rank.Variant(kernel, variational=False)
    return low_rank.train(*variant.checked(params, x, y, inducing, y_std))
