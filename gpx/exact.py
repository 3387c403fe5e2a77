"""The exact Gaussian process (Rasmussen & Williams 2006, chapter 2).

The targets are a latent function f plus independent noise of variance sigma^2. The prior on f has
zero mean and the covariance `kernel`, whose matrix on the training inputs is K. Equation numbers
are those of Chalupka, Williams & Murray (2013).

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 20)[:, None]
>>> posterior = gpx.exact.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]))
>>> round(float(gpx.exact.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from jaxtyping import ArrayLike, Float

from gpx.inference import arguments, dense, exact_posterior
from gpx.inference.posterior import Posterior, covariance, mean, predict, sample
from gpx.inference.rows import Rows
from gpx.kernels import se_ard
from gpx.types import Kernel, Params, Scalar

__all__ = ["covariance", "log_marginal_likelihood", "mean", "predict", "sample", "train"]


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """Computes the log marginal likelihood: equation 3 of Chalupka et al. (2013).

    With C = K + sigma^2 I + diag(y_std^2),

        log p(y) = -(y^T inv(C) y + log det(C) + n log(2 pi)) / 2.

    It takes O(n^3) time and O(n^2) memory. JAX differentiates it by the closed form in
    `gpx.inference.dense.Block.gradient`.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The scalar log p(y). It is NaN if C cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> round(float(gpx.exact.log_marginal_likelihood(params, x, y)))
      25
    """
    kernel, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    return dense.log_likelihood(kernel, params, Rows.of(kernel, x, y, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Computes everything in equations 1 and 2 that does not depend on the test inputs.

    With C = K + sigma^2 I + diag(y_std^2) = L L^T, those are the weights alpha = inv(C) y and the
    inverse factor inv(L). It takes O(n^3) time and O(n^2) memory.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior, for `predict`. Its `jitter` is 0, unless C could be factorised only with the
      diagonal of K multiplied by 1 + jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.exact.train(params, x, y).weights.shape
      (20,)
    """
    kernel, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    return exact_posterior.train(kernel, params, Rows.of(kernel, x, y, y_std))
