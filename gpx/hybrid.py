"""Hybrid (Chalupka, Williams & Murray 2013, section 1.2): it learns as SoD, and predicts as FITC.

`select` and `log_marginal_likelihood` are those of `gpx.sod`, so learning costs O(m^3) an
evaluation. `train` then uses every row, with the subset's inputs as the inducing points.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> subset = gpx.hybrid.select(jax.random.key(0), x, 5, "fpc")
>>> posterior = gpx.hybrid.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), subset)
>>> round(float(gpx.hybrid.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from jaxtyping import ArrayLike, Float, Int

from gpx import checks, fitc
from gpx.inference import arguments
from gpx.inference.posterior import Posterior, covariance, mean, predict, sample
from gpx.kernels import se_ard
from gpx.sod import log_marginal_likelihood, select
from gpx.types import Kernel, Params

__all__ = ["covariance", "log_marginal_likelihood", "mean", "predict", "sample", "select", "train"]


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    subset: Int[ArrayLike, " m"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Trains FITC on all the rows, with `x[subset]` as the inducing points, in O(m^2 n) time.

    Args:
      params: the hyperparameters, as logarithms.
      x: all the training inputs, of shape (n, D).
      y: all the training targets, of shape (n,). The prior mean is zero.
      subset: the numbers of the m chosen rows, as `select` gives them.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior, for `predict`, `covariance` and `sample`.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or
        `subset` is not distinct row numbers. Traced row numbers cannot be checked.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.hybrid.train(params, x, y, jnp.arange(0, 20, 4)).weights.shape
      (5,)
    """
    inputs, targets = checks.data(x=x, y=y)
    inducing = inputs[arguments.row_numbers(subset, len(inputs))]
    return fitc.train(params, inputs, targets, inducing, kernel, y_std)
