"""Local GPR (Chalupka, Williams & Murray 2013, section 1.3): an exact GP in each cluster.

`partition` divides the n rows into clusters of at most m, which are treated as independent. A test
point is predicted from its own cluster alone, so predictions jump at the clusters' edges.

Hyperparameters are joint, which is to say shared by all the clusters, or separate when every field
of `params` has a leading axis with an entry for each cluster.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> clusters = gpx.local.partition(jax.random.key(0), x, jnp.sin(x[:, 0]), 50)
>>> posterior = gpx.local.train(gpx.Params(0.0, 0.0, -3.0), clusters)
>>> round(float(gpx.local.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gpx import checks
from gpx.inference import arguments, draws
from gpx.inference import clusters as inference
from gpx.inference.clusters import Clusters, LocalPosterior
from gpx.inference.rows import Rows
from gpx.inference.selection import rpc
from gpx.kernels import augmented, closures, se_ard
from gpx.types import Kernel, Params, Prediction, Scalar

__all__ = [
    "covariance",
    "log_marginal_likelihood",
    "mean",
    "partition",
    "predict",
    "sample",
    "train",
]


class NoisyClusters(NamedTuple):
    """The fields of `Clusters`, followed by `y_std`, which is each row's known noise std."""

    x: Float[Array, "clusters size D"]
    y: Float[Array, "clusters size"]
    mask: Bool[Array, "clusters size"]
    tree: rpc.Tree
    y_std: Float[Array, "clusters size"]


def partition(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Clusters | NoisyClusters:
    """Divides the rows by recursive projection clustering (Chalupka et al. 2013, section 1.3).

    A cluster is projected on the line through two of its points, drawn at random, and is split at
    the median. That is repeated until no cluster has more than m rows.

    Args:
      key: a JAX random key.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      m: the most rows in a cluster. Under `jax.jit` it must be static.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      A named tuple of `x`, `y`, `mask` and `tree`, and of `y_std` if that is given. The arrays have
      a leading axis of clusters, which are padded to one size, and `mask` is false for the padding.
      `tree.assign(x_test)` gives each test point's cluster.

    Raises:
      ValueError: if m is below 1, the shapes disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> gpx.local.partition(jax.random.key(0), x, jnp.sin(x[:, 0]), m=10).x.shape
      (2, 10, 1)
    """
    if m < 1:
        raise ValueError(f"m is the largest cluster size and must be at least 1, but is {m}.")
    inputs, targets = checks.data(x=x, y=y)
    members, mask, tree = rpc.split(key, inputs, m)
    cluster_x = inputs[members]
    cluster_y = jnp.where(mask, targets[members], 0)
    if y_std is None:
        return Clusters(cluster_x, cluster_y, mask, tree)
    return NoisyClusters(cluster_x, cluster_y, mask, tree, checks.row_stds(y_std, inputs)[members])


def log_marginal_likelihood(
    params: Params, clusters: Clusters | NoisyClusters, kernel: Kernel = se_ard
) -> Scalar:
    """Computes the sum over the clusters of equation 3 of Chalupka et al. (2013).

    With K_c and y_c for the kernel matrix and the targets of cluster c, it is

        sum_c log N(y_c | 0, K_c + sigma^2 I + diag(y_std_c^2)).

    It takes O(m^2 n) time.

    Args:
      params: the hyperparameters, as logarithms. They are joint, or separate if every field has a
        leading axis with an entry for each cluster.
      clusters: the result of `partition`.
      kernel: the covariance function.

    Returns:
      A scalar. It is NaN if a cluster's covariance cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of `params` do not suit the kernel or the number of clusters.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> clusters = gpx.local.partition(jax.random.key(0), x, y, m=10)
      >>> round(float(gpx.local.log_marginal_likelihood(params, clusters)))
      21
    """
    kernel, params, rows = _checked(params, clusters, kernel)
    return inference.log_likelihood(kernel, params, rows)


def train(
    params: Params, clusters: Clusters | NoisyClusters, kernel: Kernel = se_ard
) -> LocalPosterior:
    """Trains an exact GP in each cluster, in O(m^2 n) time and O(m n) memory.

    With C = K_c + sigma^2 I + diag(y_std_c^2) = L L^T for cluster c, it keeps inv(C) y_c and
    inv(L), which are what equations 1 and 2 of Chalupka et al. (2013) need.

    Args:
      params: the hyperparameters, as logarithms. They are joint, or separate if every field has a
        leading axis with an entry for each cluster.
      clusters: the result of `partition`.
      kernel: the covariance function.

    Returns:
      The posterior, for `predict`. Its `jitter` is 0 unless some cluster needed jitter, which all
      then get. A cluster that cannot be factorised even so has NaN weights.

    Raises:
      ValueError: if the shapes of `params` do not suit the kernel or the number of clusters.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> clusters = gpx.local.partition(jax.random.key(0), x, y, m=10)
      >>> gpx.local.train(params, clusters).weights.shape
      (2, 10)
    """
    kernel, params, rows = _checked(params, clusters, kernel)
    return inference.train(kernel, params, rows, clusters.tree)


def predict(posterior: LocalPosterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Predicts each point by equations 1 and 2 of Chalupka et al. (2013), in its own cluster.

    A point finds its cluster by descending the tree of splits. With C and y_c for that cluster's
    covariance and targets, and k for the kernel between its inputs and the point x,

        mean = k^T inv(C) y_c,   variance = k(x, x) - k^T inv(C) k.

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The latent mean and variance at each point, and the noise variance that an observation adds.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=-3.0)
      >>> clusters = gpx.local.partition(jax.random.key(0), x, y, m=10)
      >>> posterior = gpx.local.train(params, clusters)
      >>> round(float(gpx.local.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
      1.0
    """
    return posterior.moments(augmented.queries(posterior.kernel, x_test, posterior.clusters.x))


def mean(posterior: LocalPosterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, " t"]:
    """Predicts the mean alone, k^T inv(C) y_c, in each point's own cluster.

    It is the mean of `predict`, at the O(m) for each point of Table 1 of Chalupka et al. (2013).

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The mean at each point.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> clusters = gpx.local.partition(jax.random.key(0), x, jnp.sin(x[:, 0]), m=10)
      >>> posterior = gpx.local.train(gpx.Params(0.0, 0.0, -3.0), clusters)
      >>> round(float(gpx.local.mean(posterior, jnp.array([[1.5]]))[0]), 1)
      1.0
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.clusters.x)
    return inference.mean(posterior, x)


def covariance(posterior: LocalPosterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, "t t"]:
    """Computes the latent function's joint covariance, which is zero between clusters.

    Two points of one cluster have k(a, b) - k_a^T inv(C) k_b, as in that cluster's exact GP. The
    clusters are independent, so draws jump at their borders, as the mean does.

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
      >>> posterior = gpx.local.train(params, gpx.local.partition(jax.random.key(0), x, y, m=10))
      >>> gpx.local.covariance(posterior, x[:3]).shape
      (3, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.clusters.x)
    matrix, _ = inference.covariance(posterior, x)
    return matrix


def sample(
    key: PRNGKeyArray, posterior: LocalPosterior, x_test: Float[ArrayLike, "t D"], count: int = 1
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
      >>> posterior = gpx.local.train(params, gpx.local.partition(jax.random.key(0), x, y, m=10))
      >>> gpx.local.sample(jax.random.key(0), posterior, x[:3], 5).shape
      (5, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.clusters.x)
    matrix, prior = inference.covariance(posterior, x)
    return draws.gaussian(key, posterior.moments(x).mean, matrix, prior, count)


def _checked(
    params: Params, clusters: Clusters | NoisyClusters, kernel: Kernel
) -> tuple[Kernel, Params, Rows]:
    """Checks the arguments, and returns them as `gpx.inference.clusters` takes them."""
    checks.names_noise(params)
    params = checks.params_like(arguments.for_kernel(kernel, params), clusters.x)
    count = len(clusters.x)
    is_separate = inference.is_separate(params)
    if is_separate and any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(params)):
        raise ValueError(f"Separate hyperparameters need a leading axis of {count}, one a cluster.")

    # All clusters have the same shapes, so checking the first checks them all.
    first = inference.params_of(params, jnp.array(0))
    kernel, prepared, _ = arguments.prepared(kernel, first, x=clusters.x[0])
    if isinstance(prepared, closures.ParamsWithCaptured):
        captured = prepared.captured
        if is_separate:  # the clusters still share what the kernel closed over
            captured = [jnp.broadcast_to(value, (count, *value.shape)) for value in captured]
        params = closures.ParamsWithCaptured(params, captured)  # type: ignore[assignment]
    rows = Rows.of(kernel, clusters.x, clusters.y, getattr(clusters, "y_std", None))
    return kernel, params, rows._replace(mask=clusters.mask)
