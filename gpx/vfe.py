"""VFE, the variational free energy: Titsias's (2009) collapsed bound, also known as SGPR.

Let K be the kernel matrix of the n training inputs, Kuu that of m inducing points, and Kuf the
matrix between the two. Like FITC, VFE approximates K by Q = Kuf^T inv(Kuu) Kuf. FITC adds the
missing variance diag(K - Q) to the noise, whereas VFE subtracts it from the likelihood as a
penalty. That makes the result a lower bound on the exact log marginal likelihood.

>>> import jax.numpy as jnp, gpx
>>> x, params = jnp.linspace(0, 9, 50)[:, None], gpx.Params(0.0, 0.0, -1.0)
>>> bound = gpx.vfe.log_marginal_likelihood(params, x, jnp.sin(x[:, 0]), x[::10])
>>> bool(bound < gpx.exact.log_marginal_likelihood(params, x, jnp.sin(x[:, 0])))
True
"""

from jaxtyping import ArrayLike, Float

from gpx.inference import low_rank
from gpx.inference.posterior import Posterior, covariance, mean, predict, sample
from gpx.kernels import se_ard
from gpx.types import Kernel, Params, Scalar

__all__ = ["covariance", "log_marginal_likelihood", "mean", "predict", "sample", "train"]


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """Computes Titsias's (2009) lower bound on the log marginal likelihood.

    With Q = Kuf^T inv(Kuu) Kuf and Lambda = sigma^2 I + diag(y_std^2), it is

        log N(y | 0, Q + Lambda) - trace(inv(Lambda) (K - Q)) / 2.

    It takes O(m^2 n) time and O(m^2) working memory. `gpx.inference.woodbury` derives the form that
    is computed, and the gradient that JAX uses.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D). They need not be training inputs.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      A scalar. It is NaN if Kuu cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> round(float(gpx.vfe.log_marginal_likelihood(params, x, y, inducing=x[::4])))
      15
    """
    checked = low_rank.checked("vfe", params, x, y, inducing, kernel, y_std)
    return low_rank.log_likelihood(*checked)


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Computes the predictor for the distribution of inducing values that maximises the bound.

    With Lambda = sigma^2 I + diag(y_std^2) and A = Kuu + Kuf inv(Lambda) Kuf^T, and k for the
    kernel between the inducing points and a test point x,

        mean     = k^T inv(A) Kuf inv(Lambda) y,
        variance = k(x, x) - k^T (inv(Kuu) - inv(A)) k.

    Training takes O(m^2 n) time. `gpx.inference.woodbury.predictor` derives the form that is kept.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D). They need not be training inputs.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior, for `predict`. It has the size and the test cost of an exact GP on m points.

    Raises:
      ValueError: if the shapes of the arguments disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.vfe.train(params, x, y, inducing=x[::4]).weights.shape
      (5,)
    """
    checked = low_rank.checked("vfe", params, x, y, inducing, kernel, y_std)
    return low_rank.train(*checked)
