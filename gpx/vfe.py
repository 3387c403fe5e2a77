"""Titsias's (2009) collapsed variational bound, also known as SGPR.

>>> import jax.numpy as jnp, gpx
>>> x, params = jnp.linspace(0, 9, 50)[:, None], gpx.Params(0.0, 0.0, -1.0)
>>> bound = gpx.vfe.log_marginal_likelihood(params, x, jnp.sin(x[:, 0]), x[::10])
>>> bool(bound < gpx.exact.log_marginal_likelihood(params, x, jnp.sin(x[:, 0])))
True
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
    """The lower bound log N(y | 0, Q + noise I) - trace(K - Q) / (2 noise)."""
    variant = low_rank.Variant(kernel, variational=True)
    return low_rank.log_likelihood(*variant.checked(params, x, y, inducing, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """The posterior under the distribution of inducing values that maximises the bound."""
    variant = low_rank.Variant(kernel, variational=True)
    return low_rank.train(*variant.checked(params, x, y, inducing, y_std))
