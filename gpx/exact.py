"""The exact Gaussian process (Rasmussen & Williams 2006, chapter 2).

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 20)[:, None]
>>> posterior = gpx.exact.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]))
>>> round(float(gpx.exact.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from typing import Any

from jaxtyping import ArrayLike, Float

from gpx import checks
from gpx.inference import dense, exact_posterior
from gpx.inference.posterior import Posterior, predict
from gpx.inference.rows import Rows
from gpx.kernels import se_ard
from gpx.types import Kernel, Params, Scalar

__all__ = ["log_marginal_likelihood", "predict", "train"]


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """log N(y | 0, K + noise I + diag(y_std^2)), in O(n^3) time and O(n^2) memory."""
    return dense.log_likelihood(*_checked(params, x, y, kernel, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Everything that prediction needs. The posterior's `jitter` is 0 unless some was needed."""
    return exact_posterior.train(*_checked(params, x, y, kernel, y_std))


def _checked(params: Params, x: Any, y: Any, kernel: Kernel, y_std: Any) -> tuple:
    params, x, y = checks.inputs(params, kernel, x=x, y=y)
    return kernel, params, Rows.of(kernel, x, y, y_std)
