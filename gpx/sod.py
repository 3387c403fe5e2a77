"""Subset of Data (Chalupka, Williams & Murray 2013, section 1.1): the exact GP on m of the rows.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> subset = gpx.sod.select(jax.random.key(0), x, 20, "fpc")
>>> posterior = gpx.sod.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), subset)
>>> round(float(gpx.sod.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from typing import Literal

from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from gpx import checks
from gpx.inference import arguments, dense, exact_posterior
from gpx.inference.posterior import Posterior, covariance, mean, predict, sample
from gpx.inference.rows import Rows
from gpx.inference.selection import picking
from gpx.kernels import se_ard
from gpx.types import Kernel, Params, Scalar

__all__ = ["covariance", "log_marginal_likelihood", "mean", "predict", "sample", "select", "train"]


def select(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n D"],
    m: int,
    selection: Literal["random", "fpc"] = "random",
) -> Int[Array, " m"]:
    """Chooses m distinct rows, in one of the paper's two ways.

    Args:
      key: a JAX random key.
      x: the training inputs, of shape (n, D).
      m: the size of the subset. More than n counts as n. Under `jax.jit` it must be static.
      selection: "random", or "fpc" for farthest-point clustering, which takes O(m n D) time.

    Returns:
      The row numbers, of shape (m,).

    Raises:
      ValueError: if x is not a matrix, the selection is unknown, or m is traced or is not a whole
        number of at least 1.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> gpx.sod.select(jax.random.key(0), jnp.linspace(0, 3, 20)[:, None], 5).shape
      (5,)
    """
    (inputs,) = checks.data(x=x)
    m = min(checks.static_count("m", m, 1), len(inputs))
    if selection == "random":
        return picking.random(key, len(inputs), m)
    if selection == "fpc":
        return picking.farthest_points(key, inputs, m)
    raise ValueError(f"Unknown selection {selection!r}. Use random or fpc.")


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    subset: Int[ArrayLike, " m"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """Computes the subset's exact log marginal likelihood: equation 3 of Chalupka et al. (2013).

    It is log N(y_subset | 0, K_subset + sigma^2 I + diag(y_std_subset^2)), and takes O(m^3) time.

    Args:
      params: the hyperparameters, as logarithms.
      x: all the training inputs, of shape (n, D).
      y: all the training targets, of shape (n,). The prior mean is zero.
      subset: the numbers of the m chosen rows, as `select` gives them.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      A scalar. It is NaN if the covariance cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or
        `subset` is not distinct row numbers. Traced row numbers cannot be checked.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.sod.log_marginal_likelihood(params, x, y, jnp.arange(0, 20, 4)).shape
      ()
    """
    return dense.log_likelihood(*_checked(params, x, y, subset, kernel, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    subset: Int[ArrayLike, " m"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Trains the exact GP on the subset, as `gpx.exact.train` does, in O(m^3) time.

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
      >>> gpx.sod.train(params, x, y, jnp.arange(0, 20, 4)).weights.shape
      (5,)
    """
    return exact_posterior.train(*_checked(params, x, y, subset, kernel, y_std))


def _checked(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    subset: Int[ArrayLike, " m"],
    kernel: Kernel,
    y_std: Float[ArrayLike, " n"] | None,
) -> tuple[Kernel, Params, Rows]:
    """Checks the arguments, and returns the kernel, the params and the subset's rows."""
    kernel, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    rows = Rows.of(kernel, x, y, y_std)
    return kernel, params, rows.take(arguments.row_numbers(subset, rows.size))
