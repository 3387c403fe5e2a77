"""Vecchia's (1988) approximation: each row is conditioned only on its m nearest earlier rows.

Rows are taken in the order given, so shuffle them first. Distance is measured in the kernel's
lengthscales. These functions search by brute force, in O(n) for each point, so that they work under
JAX's transformations. `gpx.fit(x, y, "vecchia")` uses a tree where that is faster.

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> posterior = gpx.vecchia.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), 10)
>>> round(float(gpx.vecchia.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from gpx import checks
from gpx.inference import arguments, conditionals, draws
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.rows import Rows
from gpx.kernels import augmented, ops, se_ard
from gpx.types import Kernel, Params, Prediction, Scalar

__all__ = [
    "covariance",
    "log_marginal_likelihood",
    "mean",
    "neighbours",
    "predict",
    "sample",
    "train",
]


def neighbours(
    params: Params, x: Float[ArrayLike, "n D"], m: int, kernel: Kernel = se_ard
) -> Int[Array, "n m"]:
    """Finds each row's m nearest among the rows before it.

    Args:
      params: the hyperparameters, whose lengthscales define the distance.
      x: the training inputs, of shape (n, D).
      m: the number of neighbours. More than n counts as n. Under `jax.jit` it must be static.
      kernel: the covariance function.

    Returns:
      Row numbers of shape (n, m), nearest first, and -1 where a row has fewer than m before it.

    Raises:
      ValueError: if the shapes disagree, or m is traced or is not a whole number of at least 1.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.array([[0.0], [3.0], [1.0]])
      >>> gpx.vecchia.neighbours(gpx.Params(0.0, 0.0, -3.0), x, m=2).tolist()
      [[-1, -1], [0, -1], [0, 1]]
    """
    kernel, params, x = arguments.prepared(kernel, params, x=x)
    x, _ = augmented.split(kernel, x)  # drops any column of known noise
    n = len(x)
    return conditionals.nearest(kernel, _checked_count(m, n), params, x, x, jnp.arange(n))


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int | Int[ArrayLike, "n m"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """Computes Vecchia's (1988) approximation to the log marginal likelihood.

    It keeps only the nearest rows in each factor of the chain rule of probability:

        sum_i log p(y_i | the m nearest rows before i).

    Each term is the exact GP's, so with m >= n - 1 the sum is exact. It takes O(m^3 n) time, beyond
    the search. `gpx.inference.conditionals.conditional` derives the terms and their gradient.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      m: the number of neighbours, or the result of `neighbours`. The latter spares the search, and
        keeps the value smooth in `params`.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      A scalar. It is NaN if a neighbourhood's covariance cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or a
        count m is traced or is not a whole number of at least 1.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> round(float(gpx.vecchia.log_marginal_likelihood(params, x, y, m=5)))
      24
    """
    near = jnp.asarray(m) if jnp.ndim(m) else neighbours(params, x, m, kernel)  # type: ignore[arg-type]
    kernel, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    if near.ndim != 2 or len(near) != len(x) or not jnp.issubdtype(near.dtype, jnp.integer):
        raise ValueError(
            f"m must be a count, or row numbers of shape ({len(x)}, m), but is {near.dtype} of "
            f"shape {near.shape}."
        )
    # A group is a row's neighbours and then the row. A missing neighbour is a masked copy of it.
    own = jnp.arange(len(x))[:, None]
    members = jnp.hstack([jnp.where(near < 0, own, near), own])
    mask = jnp.hstack([near, own]) >= 0
    groups = Rows.of(kernel, x, y, y_std).take(members)._replace(mask=mask)
    return conditionals.log_likelihood(kernel, params, groups)


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int,
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> NeighbourPosterior:
    """Keeps the rows for `predict`, which does all of the work for each test point.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      m: how many of the nearest rows each prediction uses. Under `jax.jit` it must be static.
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior, for `predict`.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or a
        count m is traced or is not a whole number of at least 1.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> gpx.vecchia.train(params, x, y, m=5).m
      5
    """
    kernel, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    x, known_variance = augmented.split(kernel, x, y_std)
    return NeighbourPosterior(params, x, y, _checked_count(m, len(x)), kernel, known_variance)


def predict(posterior: NeighbourPosterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Predicts each point by the exact GP on its m nearest training rows, in O(m^3).

    With C and y for those rows' noisy covariance and targets, and k for the kernel between them and
    the point x, equations 1 and 2 of Chalupka et al. (2013) are

        mean = k^T inv(C) y,   variance = k(x, x) - k^T inv(C) k.

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The latent mean and variance at each point, and the noise variance that an observation adds.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> posterior = gpx.vecchia.train(params, x, y, m=5)
      >>> round(float(gpx.vecchia.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
      1.0
    """
    return posterior.moments(augmented.queries(posterior.kernel, x_test, posterior.x))


def mean(posterior: NeighbourPosterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, " t"]:
    """Returns the mean of `predict`.

    Unlike the other modules' `mean` it saves no time, as each point still needs a factorisation.

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The mean at each point.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> posterior = gpx.vecchia.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), m=5)
      >>> round(float(gpx.vecchia.mean(posterior, jnp.array([[1.5]]))[0]), 1)
      1.0
    """
    return predict(posterior, x_test).mean


def covariance(
    posterior: NeighbourPosterior, x_test: Float[ArrayLike, "t D"]
) -> Float[Array, "t t"]:
    """Computes the joint covariance of the latent function about `predict`'s means.

    Each point is predicted from its own neighbours, so the predictions are not those of one GP.
    This is the covariance of their errors under the prior, which is the exact posterior's when
    m = n. It takes O(t^2 m^2) time. `gpx.inference.conditionals.covariance` derives it.

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      A matrix of shape (t, t), without noise. Its diagonal is `predict`'s variance, up to rounding.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> posterior = gpx.vecchia.train(params, x, y, m=5)
      >>> gpx.vecchia.covariance(posterior, x[:3]).shape
      (3, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.x)
    return conditionals.covariance(posterior, x)


def sample(
    key: PRNGKeyArray,
    posterior: NeighbourPosterior,
    x_test: Float[ArrayLike, "t D"],
    count: int = 1,
) -> Float[Array, "count t"]:
    """Draws the latent function jointly at the test points, in O(t^3).

    A draw is mean + L z, where L L^T is `covariance` with a little jitter and z is unit normal. For
    a fixed key it is differentiable in the posterior and in the points.

    Args:
      key: a JAX random key.
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).
      count: the number of draws. Under `jax.jit` it must be static.

    Returns:
      An array of shape (count, t), without noise.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs, or `count` is
        traced or is not a whole number.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> posterior = gpx.vecchia.train(params, x, y, m=5)
      >>> gpx.vecchia.sample(jax.random.key(0), posterior, x[:3], 5).shape
      (5, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.x)
    prior = ops.diagonal(posterior.kernel, posterior.params, x)
    matrix = conditionals.covariance(posterior, x)
    return draws.gaussian(key, posterior.moments(x).mean, matrix, prior, count)


def _checked_count(m: Any, n: int) -> int:
    """Returns the user's number of neighbours as an int of at most n."""
    return min(checks.static_count("m", m, 1), n)
