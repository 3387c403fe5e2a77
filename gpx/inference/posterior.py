"""The predictor on m points that the exact GP and the inducing-point methods all reduce to.

With k for the kernel between the m points and a test point x,

    mean = weights^T k,   variance = k(x, x) - |root k|^2.

For the exact GP, weights = inv(C) y and root^T root = inv(C), where C = K + diag(noise), and these
are equations 1 and 2 of the paper. `woodbury.predictor` gives the two arrays for FITC, VFE and DTC.
SoR alone has another variance: see `Posterior.root_of_weights`.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gpx import runtime
from gpx.inference import draws, matrices
from gpx.inference.rows import Rows
from gpx.kernels import augmented, ops
from gpx.linalg import products
from gpx.runtime import blocks, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

# The most test points that `Posterior.parts` predicts at once, so that it compiles few shapes.
_PARTS_BLOCK = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Everything that prediction needs.

    Attributes:
      params: the hyperparameters.
      inputs: the m points, which are training inputs or inducing points.
      weights: the coefficients of the predictive mean.
      root: the lower-triangular matrix of the predictive variance. It is zero for padding.
      jitter: the relative jitter that training needed.
      kernel: the covariance function.
      known_variance: each point's known noise variance, if there is any.
      mask: false for points that are padding, if there are any.
    """

    params: Params
    inputs: Float[Array, "m D"]
    weights: Float[Array, " m"]
    root: Float[Array, "m m"]
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    known_variance: Float[Array, " m"] | None = None
    mask: Bool[Array, " m"] | None = None

    def rows(self) -> Rows:
        """Returns the m points as `Rows`. The targets are not kept, so `y` holds the weights."""
        return Rows(self.inputs, self.weights, self.known_variance, self.mask)

    def root_of_weights(self) -> Float[Array, "m m"] | None:
        """Returns None, unless the function is no more than a weighted sum of the m kernels.

        That is so for SoR. It returns a lower-triangular S for which S^T S is the covariance of the
        weights, and the variance is then |S k|^2.
        """
        return None

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Returns the prediction at each row of x, without checking x."""
        return _predict(self, x)

    def covariance(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t t"]:
        """Returns the latent covariance k(a, b) - (root k_a)^T (root k_b) for all pairs in x."""
        cross = matrices.kernel_matrix(self.kernel, self.params, self.inputs, x)
        root_of_weights = self.root_of_weights()
        if root_of_weights is not None:
            spread = np.asarray(root_of_weights) @ cross
            return spread.T @ spread
        whitened = np.asarray(self.root) @ cross
        return matrices.kernel_matrix(self.kernel, self.params, x, x) - whitened.T @ whitened

    def parts(
        self, x: Float[np.ndarray, "t D"], each: Sequence[Params]
    ) -> list[tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]]:
        """Returns the mean and variance of additive parts of the function.

        If f is a sum of independent GPs, one of them has the posterior of the formulas above with
        its own kernel for k, and the same weights and root. Each `Params` in `each` switches off
        all of the kernel's terms but one.
        """
        size = tuning.bucket(min(len(x), _PARTS_BLOCK))
        x_blocks = np.pad(x, ((0, -len(x) % size), (0, 0))).reshape(-1, size, x.shape[1])
        parts = []
        for params in each:
            part = dataclasses.replace(self, kernel=augmented.bare(self.kernel), params=params)
            predictions = [runtime.run(Posterior.moments, part, block) for block in x_blocks]
            means = np.hstack([prediction.mean for prediction in predictions])
            variances = np.hstack([prediction.variance for prediction in predictions])
            parts.append((means[: len(x)], variances[: len(x)]))
        return parts

    def support(self) -> matrices.ConditioningSet:
        """Returns the points that it conditions on, with their noise variances."""
        return matrices.ConditioningSet.of(self.kernel, self.params, self.rows())


def predict(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Predicts the latent function: equations 1 and 2 of Chalupka et al. (2013).

    Let k be the kernel between the posterior's m points and a test point x. With the posterior's
    `weights` and its triangular `root` R,

        mean = weights^T k,   variance = k(x, x) - k^T R^T R k.

    For each point the mean costs O(m) and the variance O(m^2). Points are taken in blocks, so the
    working memory does not grow with their number.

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
      >>> posterior = gpx.exact.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]))
      >>> round(float(gpx.exact.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
      1.0
    """
    return _predict(posterior, augmented.queries(posterior.kernel, x_test, posterior.inputs))


def mean(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, " t"]:
    """Predicts the mean alone, weights^T k: equation 1 of Chalupka et al. (2013).

    It is the mean of `predict`, at the O(m) for each point of their Table 1.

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
      >>> posterior = gpx.exact.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]))
      >>> round(float(gpx.exact.mean(posterior, jnp.array([[1.5]]))[0]), 1)
      1.0
    """
    return _mean(posterior, augmented.queries(posterior.kernel, x_test, posterior.inputs))


def covariance(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, "t t"]:
    """Computes the latent function's joint covariance: equation 2 for every pair of points.

    With R for the posterior's `root`, and k_a for the kernel between its m points and a point a,

        covariance(a, b) = k(a, b) - (R k_a)^T (R k_b).

    For SoR it is (S k_a)^T (S k_b), where S^T S is the covariance of the weights.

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
      >>> posterior = gpx.exact.train(params, x, y)
      >>> gpx.exact.covariance(posterior, x[:3]).shape
      (3, 3)
    """
    return _covariance(posterior, augmented.queries(posterior.kernel, x_test, posterior.inputs))


def sample(
    key: PRNGKeyArray, posterior: Posterior, x_test: Float[ArrayLike, "t D"], count: int = 1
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
      >>> posterior = gpx.exact.train(params, x, y)
      >>> gpx.exact.sample(jax.random.key(0), posterior, x[:3], 5).shape
      (5, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.inputs)
    prior = ops.diagonal(posterior.kernel, posterior.params, x)
    return draws.gaussian(key, _mean(posterior, x), _covariance(posterior, x), prior, count)


@runtime.jit
def _covariance(posterior: Posterior, x: Float[Array, "t D"]) -> Float[Array, "t t"]:
    """Computes `covariance` at inputs that have been checked."""
    cross = ops.matrix(posterior.kernel, posterior.params, posterior.inputs, x)
    root_of_weights = posterior.root_of_weights()
    if root_of_weights is not None:
        spread = products.dot(root_of_weights, cross)
        return products.dot(spread.T, spread)
    whitened = products.dot(posterior.root, cross)
    prior = ops.matrix(posterior.kernel, posterior.params, x, x)
    return prior - products.dot(whitened.T, whitened)


@runtime.jit
def _predict(posterior: Posterior, x_test: Float[Array, "t D"]) -> Prediction:
    """Applies `moments` to the test points, a block at a time."""
    kernel = posterior.kernel
    params = posterior.params
    root = products.Triangular.of(posterior.root)
    root_of_weights = posterior.root_of_weights()

    def predict_block(x: Float[Array, "r D"]) -> tuple[Array, Array]:
        cross = ops.matrix(kernel, params, posterior.inputs, x)
        if root_of_weights is not None:
            variance = products.Triangular.of(root_of_weights).squared_norms(cross)
            return products.dot(posterior.weights, cross), variance
        return moments(kernel, params, cross, posterior.weights, root, x)

    block_rows = tuning.block_rows(len(posterior.inputs))
    mean, variance = blocks.map_blocks(predict_block, x_test, block_rows)
    return Prediction(mean, variance, ops.noise_variance(params))


@runtime.jit
def _mean(posterior: Posterior, x_test: Float[Array, "t D"]) -> Float[Array, " t"]:
    """Returns the mean of `_predict`. Under `jit`, the work for the unused variance is dropped."""
    return _predict(posterior, x_test).mean


def moments(
    kernel: Kernel,
    params: Params,
    cross: Float[Array, "m t"],
    weights: Float[Array, " m"],
    root: products.Triangular,
    x_test: Float[Array, "t D"],
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """Returns the mean weights^T k and the variance k(x, x) - |root k|^2: equations 1 and 2.

    `cross` has a column k for each test point. A variance that rounds below zero becomes zero.
    """
    variance = ops.diagonal(kernel, params, x_test) - root.squared_norms(cross)
    return products.dot(weights, cross), jnp.maximum(variance, 0)
