"""FITC, the Fully Independent Training Conditional (Snelson & Ghahramani 2006).

FITC is exact inference with a kernel of low rank plus a diagonal (Chalupka, Williams & Murray 2013,
section 1.2). Let K be the kernel matrix of the n training inputs, Kuu that of m inducing points,
and Kuf the matrix between the two. K is replaced by Q + diag(K - Q), where Q = Kuf^T inv(Kuu) Kuf.

The option `approximation` gives the two older methods that the paper names beside it. Both replace
K by Q alone, so they share a likelihood and a predictive mean. The Subset of Regressors ("sor")
does so at the test points too, and its variance falls to zero far from the inducing points. The
Deterministic Training Conditional ("dtc") keeps the exact prior there.

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> posterior = gpx.fitc.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::40])
>>> round(float(gpx.fitc.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from jaxtyping import ArrayLike, Float

from gpx.inference import low_rank
from gpx.inference.posterior import Posterior, covariance, mean, predict, sample
from gpx.inference.woodbury import Approximation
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
    *,
    approximation: Approximation = "fitc",
) -> Scalar:
    """Computes FITC's log marginal likelihood: equation 3 of Chalupka et al., with k_FITC for k.

    With Q = Kuf^T inv(Kuu) Kuf and the noise variance sigma^2, it is

        log N(y | 0, Q + diag(K - Q) + sigma^2 I + diag(y_std^2)).

    It takes O(m^2 n) time and O(m^2) working memory. `gpx.inference.woodbury` derives the form that
    is computed, and the gradient that JAX uses.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D). They need not be training inputs.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.
      approximation: "fitc", or "dtc" or "sor" to leave out diag(K - Q). "vfe" is `gpx.vfe`.

    Returns:
      A scalar. It is NaN if Kuu cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or
        the approximation is unknown.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> round(float(gpx.fitc.log_marginal_likelihood(params, x, y, inducing=x[::4])))
      23
    """
    checked = low_rank.checked(approximation, params, x, y, inducing, kernel, y_std)
    return low_rank.log_likelihood(*checked)


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
    *,
    approximation: Approximation = "fitc",
) -> Posterior:
    """Computes FITC's predictor: equations 1 and 2 of Chalupka et al., with k_FITC for k.

    With Lambda = diag(K - Q) + sigma^2 I + diag(y_std^2) and A = Kuu + Kuf inv(Lambda) Kuf^T, and
    k for the kernel between the inducing points and a test point x, they reduce to

        mean     = k^T inv(A) Kuf inv(Lambda) y,
        variance = k(x, x) - k^T (inv(Kuu) - inv(A)) k.

    DTC and SoR have no diag(K - Q) in Lambda, and SoR's variance is k^T inv(A) k.

    Training takes O(m^2 n) time. `gpx.inference.woodbury.predictor` derives the form that is kept.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D). They need not be training inputs.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.
      approximation: "fitc", or "dtc" or "sor" to leave out diag(K - Q). "vfe" is `gpx.vfe`.

    Returns:
      The posterior, for `predict`. It has the size and the test cost of an exact GP on m points.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or
        the approximation is unknown.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.fitc.train(params, x, y, inducing=x[::4]).weights.shape
      (5,)
    """
    checked = low_rank.checked(approximation, params, x, y, inducing, kernel, y_std)
    return low_rank.train(*checked)
