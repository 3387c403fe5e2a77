"""Random Fourier features (Rahimi & Recht 2007), for the SE and Matern kernels.

By Bochner's theorem a stationary kernel is k(a, b) = std^2 E cos(w^T (a - b) / lengthscale), where
the frequency w is drawn from the kernel's spectral density. With J draws, the m = 2 J features

    phi(x) = std / sqrt(J) [cos(W x / lengthscale), sin(W x / lengthscale)]

give the unbiased estimate phi(a)^T phi(b). The GP with that kernel is Bayesian linear regression on
the features. The draws W stay fixed while the hyperparameters are learned.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> frequencies = gpx.rff.frequencies(jax.random.key(0), 32, 1)
>>> posterior = gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), frequencies)
>>> round(float(gpx.rff.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from gpx import checks, runtime
from gpx.inference import arguments, dense, objective
from gpx.inference.rows import Rows
from gpx.kernels import augmented, ops, se_ard
from gpx.kernels.expression import array_namespace
from gpx.kernels.stationary import Stationary
from gpx.linalg import products, tiles
from gpx.linalg.jitter import retry_with_jitter
from gpx.linalg.products import dot
from gpx.runtime import blocks, devices, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

__all__ = [
    "covariance",
    "frequencies",
    "log_marginal_likelihood",
    "mean",
    "predict",
    "sample",
    "train",
]

# The spectral density of Matern nu is Student's t with 2 nu degrees of freedom (Rasmussen &
# Williams 2006, section 4.2.1). The SE kernel's is its limit, the normal.
_DEGREES_OF_FREEDOM = {
    "se_ard": math.inf,
    "se_iso": math.inf,
    "matern12_ard": 1,
    "matern32_ard": 3,
    "matern52_ard": 5,
}
_BLOCK_ROWS = 4096  # that an update takes at once
_LEAST_COMPLEMENT = 1e-9  # a floor for 1 - leverage, which rounding can make zero


def _stationary(kernel: Kernel) -> Stationary:
    """Returns the kernel without any trend, if its spectral density is known."""
    bare = augmented.bare(kernel)
    if type(bare) is not Stationary or bare.name not in _DEGREES_OF_FREEDOM:
        raise ValueError(
            "Random Fourier features need a known spectral density, which the kernel "
            f"{ops.name_of(bare)} lacks. Use one of {', '.join(_DEGREES_OF_FREEDOM)}, or a method "
            "with inducing points, such as vfe."
        )
    return bare


def frequencies(
    key: PRNGKeyArray, count: int, width: int, kernel: Kernel = se_ard, dtype: DTypeLike = float
) -> Float[Array, "J D"]:
    """Draws frequencies from the kernel's spectral density, at unit lengthscales.

    For the SE kernel w ~ N(0, I). For Matern nu it is that times sqrt(2 nu / c), where c is
    chi-squared with 2 nu degrees of freedom.

    Args:
      key: fixes the draws.
      count: the number of frequencies, J. Each gives two features.
      width: the number of input columns, D.
      kernel: an SE or Matern kernel.
      dtype: of the result. By default it is JAX's widest float.

    Returns:
      An array of shape (count, width).

    Raises:
      ValueError: if the kernel is another, or a size is not a positive whole number.

    Example:
      >>> import jax, gpx
      >>> gpx.rff.frequencies(jax.random.key(0), 32, 3, gpx.kernels.matern32_ard).shape
      (32, 3)
    """
    degrees = _DEGREES_OF_FREEDOM[_stationary(kernel).name]
    shape = checks.static_count("count", count, 1), checks.static_count("width", width, 1)
    normal_key, scale_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, shape, dtype)
    if degrees == math.inf:
        return normal
    mean_square = jnp.mean(jax.random.normal(scale_key, (count, int(degrees)), dtype) ** 2, 1)
    return normal / jnp.sqrt(mean_square)[:, None]


def _features(
    kernel: Kernel, params: Params, w: Float[Any, "J D"], x: Float[Any, "r D"]
) -> Float[Any, "m r"]:
    """Returns phi(x), a column for each row of x. NumPy inputs stay on the host.

    A linear trend, whose kernel is 1 + a . b, adds the exact features 1 and x after the others.
    """
    xp = array_namespace(x)
    stationary = _stationary(kernel)
    multiply: Any = np.matmul if xp is np else dot
    phase = multiply(stationary.own_columns(w), stationary.coordinates(params, x).T)
    amplitude = xp.exp(params.log_signal_std) / math.sqrt(len(w))
    features = [amplitude * xp.cos(phase), amplitude * xp.sin(phase)]
    if isinstance(kernel, augmented.Augmented) and kernel.trend:
        features += [xp.ones_like(phase[:1]), x.T]
    return xp.concatenate(features)


def _block_rows(w: Float[Array, "J D"]) -> int:
    return tuning.block_rows(2 * len(w))


class _Summary(NamedTuple):
    """What one pass over the rows gives, in the symbols of `log_marginal_likelihood`.

    Attributes:
      value: the log marginal likelihood.
      mu: inv(B) c. For k targets it has a row for each.
      root: the inverse of B's Cholesky factor.
    """

    value: Scalar
    mu: Float[Array, "*k m"]
    root: Float[Array, "m m"]


def _summarise(kernel: Kernel, jitter: Scalar, params: Params, w: Array, rows: Rows) -> _Summary:
    """Sums B and c over the rows, a block at a time. B's diagonal is multiplied by 1 + jitter."""

    def sums_of_block(block: Rows, mask: Bool[Array, " r"]) -> tuple[tuple, tuple]:
        if block.mask is not None:
            mask &= block.mask
        phi = _features(kernel, params, w, block.x)
        noise = ops.row_noise(params, block.known_variance)
        precision = mask / noise  # zero for padding
        y = block.y.T  # rows along the last axis, also for several targets
        row_terms = jnp.sum(y**2 / noise + jnp.log(noise) + dense.LOG_2PI, where=mask)
        strips = products.lower_strips(phi * precision, phi)
        return (strips, dot(phi, (y * precision).T), row_terms), ()

    (strips, c, row_terms), _ = blocks.stream(sums_of_block, rows, _block_rows(w))
    identity = jnp.eye(len(c), dtype=c.dtype)
    b = identity + products.symmetric_from_strips(strips)
    root = tiles.inverse_factor(b * (1 + jitter * identity))
    whitened_c = dot(root, c)
    value = -0.5 * (row_terms - jnp.sum(whitened_c**2) + products.log_determinant(root))
    return _Summary(value, dot(whitened_c.T, root), root)


def _value_and_gradient(
    kernel: Kernel,
    jitter: Scalar,
    params: Params,
    w: Float[Array, "J D"],
    x: Float[Array, "n D"],
    y: Float[Array, " n"],
    known_variance: Float[Array, " n"] | None,
    row_mask: Bool[Array, " n"] | None,
) -> tuple[Scalar, tuple]:
    """Returns the log marginal likelihood, and its derivative in each argument but the mask.

    With alpha = P (y - Phi^T mu), as `woodbury.gradient` derives for V in place of Phi,

        by_phi = mu alpha^T - inv(B) Phi P,   by_y = -alpha,
        by_noise_i = (alpha_i^2 - 1 / noise_i + phi_i^T inv(B) phi_i / noise_i^2) / 2.

    JAX applies the chain rule from there, a block of rows at a time.
    """
    rows = Rows(x, y, known_variance, row_mask)
    value, mu, root = _summarise(kernel, jitter, params, w, rows)
    b_inverse = dot(products.transposed(root), root)

    def features_and_noise(params: Params, w: Array, x: Array, known: Array | None) -> tuple:
        noise = jnp.broadcast_to(ops.row_noise(params, known), len(x))
        return _features(kernel, params, w, x), noise

    def gradient_of_block(block: Rows, mask: Bool[Array, " r"]) -> tuple[tuple, tuple]:
        if block.mask is not None:
            mask &= block.mask
        inputs = *devices.copy_into_shard((params, w)), block.x, block.known_variance
        (phi, noise), pull_back = jax.vjp(features_and_noise, *inputs)
        precision = mask / noise
        alpha = (block.y - dot(mu, phi)) * precision
        solved = dot(b_inverse, phi)
        by_phi = mu[:, None] * alpha - solved * precision
        by_noise = 0.5 * (alpha**2 - precision + jnp.sum(solved * phi, 0) * precision**2)
        by_params, by_w, by_x, by_known_variance = pull_back((by_phi, by_noise))
        return (by_params, by_w), (by_x, -alpha, by_known_variance)

    sums, for_each_row = blocks.stream(gradient_of_block, rows, _block_rows(w))
    return value, (*sums, *for_each_row)


@runtime.jit_with(statics=1)
def log_likelihood_of_rows(kernel: Kernel, params: Params, rows: Rows, w: Array) -> Scalar:
    """Returns `log_marginal_likelihood` for rows that are already checked, and may be padded."""
    return objective.evaluate(functools.partial(_value_and_gradient, kernel), params, w, *rows)


@runtime.jit_with(statics=1)
def train_on_rows(kernel: Kernel, params: Params, rows: Rows, w: Array) -> "FourierPosterior":
    """Returns what `train` does, for rows that are already checked, and may be padded."""

    def attempt(jitter: Scalar, params: Params, w: Array, rows: Rows) -> tuple:
        summary = _summarise(kernel, jitter, params, w, rows)
        return ((summary.mu, summary.root),)

    ((mu, root),), jitter = retry_with_jitter(attempt, params, w, rows)
    return FourierPosterior(params, w, mu, root, jitter, kernel)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FourierPosterior:
    """The posterior N(weights, root^T root) of the features' coefficients.

    Attributes:
      params: the hyperparameters.
      frequencies: W, at unit lengthscales.
      weights: mu = inv(B) c.
      root: the inverse of B's Cholesky factor.
      jitter: the relative jitter that B needed.
      kernel: the covariance function that the features approximate.
    """

    params: Params
    frequencies: Float[Array, "J D"]
    weights: Float[Array, " m"]
    root: Float[Array, "m m"]
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Returns the prediction at each row of x, without checking x."""
        return _predict(self, x)

    def _host_features(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "m t"]:
        """Returns phi(x) in float64, with no compiling."""
        inputs = self.params, self.frequencies, x
        return _features(self.kernel, *jax.tree.map(lambda a: np.asarray(a, float), inputs))

    def covariance(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t t"]:
        """Returns the latent covariance phi(a)^T inv(B) phi(b) for all pairs in x."""
        whitened = np.asarray(self.root) @ self._host_features(x)
        return whitened.T @ whitened

    def parts(self, x: Float[np.ndarray, "t D"], each: Sequence[Params]) -> list[tuple]:
        """Returns the mean and variance of the kernel's one term, which leaves out any trend."""
        is_fourier = np.arange(len(self.weights)) < 2 * len(self.frequencies)
        term = dataclasses.replace(
            self,
            weights=np.asarray(self.weights) * is_fourier,
            root=np.asarray(self.root) * is_fourier,
        )
        mean, variance, _ = devices.fetch(runtime.run(FourierPosterior.moments, term, x))
        return [(mean, variance)]

    def leave_one_out(self, rows: Rows) -> Prediction:
        """Predicts each training row from all the others.

        Let row i's latent value have the posterior N(a, s), and h = s / noise_i. Dividing out its
        own likelihood leaves the mean y_i - (y_i - a) / (1 - h) and the variance s / (1 - h).
        """
        a, s, noise = devices.fetch(runtime.run(FourierPosterior.moments, self, rows.x))
        complement = np.maximum(1 - s / (noise + rows.filled().known_variance), _LEAST_COMPLEMENT)
        return Prediction(rows.y - (rows.y - a) / complement, s / complement, noise)

    def for_targets(self, data: Rows) -> list[Self]:
        """Returns a posterior for each column of `data.y`, from one pass over the rows."""
        function = runtime.with_static_argument(train_on_rows)
        inputs = runtime.Static(self.kernel), self.params, data.padded(), self.frequencies
        weights = devices.fetch(runtime.run(function, *inputs).weights)
        return [dataclasses.replace(self, weights=each) for each in weights]

    def update(
        self,
        x: Float[np.ndarray, "b D"],
        y: Float[np.ndarray, " b"],
        known_variance: Float[np.ndarray, " b"],
    ) -> Self:
        """Returns the posterior given these rows too.

        With B = L L^T, the old posterior acts as m observations L^T mu of L^T times the
        coefficients, with unit noise. A QR factorisation of those and the new rows, with the
        targets as a last column, gives the new L^T and beside it the new L^T mu.
        """
        from scipy.linalg import qr, solve_triangular  # slow to import

        m = len(self.weights)
        upper = solve_triangular(np.asarray(self.root, float), np.eye(m), lower=True).T
        system = np.c_[upper, upper @ np.asarray(self.weights)]
        noise_std = np.sqrt(np.exp(2 * np.float64(self.params.log_noise_std)) + known_variance)
        for start in range(0, len(y), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            new = np.c_[self._host_features(x[block]).T, y[block]] / noise_std[block, None]
            (triangle,) = qr(np.vstack([system, new]), mode="r")
            system = triangle[:m]
        upper, targets = np.hsplit(system * np.sign(np.diag(system))[:, None], [m])
        weights: Any = solve_triangular(upper, targets.ravel()).astype(self.weights.dtype)
        root: Any = solve_triangular(upper, np.eye(m)).T.astype(self.root.dtype)
        return dataclasses.replace(self, weights=weights, root=root)


@runtime.jit
def _predict(posterior: FourierPosterior, x_test: Float[Array, "t D"]) -> Prediction:
    root = products.Triangular.of(posterior.root)

    def predict_block(x: Float[Array, "r D"]) -> tuple[Array, Array]:
        phi = _features(posterior.kernel, posterior.params, posterior.frequencies, x)
        return dot(posterior.weights, phi), root.squared_norms(phi)

    mean, variance = blocks.map_blocks(predict_block, x_test, _block_rows(posterior.frequencies))
    return Prediction(mean, variance, ops.noise_variance(posterior.params))


@runtime.jit
def _mean(posterior: FourierPosterior, x_test: Float[Array, "t D"]) -> Float[Array, " t"]:
    """Returns the mean of `_predict`. Under `jit`, the work for the unused variance is dropped."""
    return _predict(posterior, x_test).mean


def _checked(
    params: Params, x: Any, y: Any, w: Any, kernel: Kernel, y_std: Any
) -> tuple[Params, Rows, Float[Array, "J D"]]:
    """Checks a public function's arguments, and returns them as this module takes them."""
    _stationary(kernel)
    _, params, x, y = arguments.prepared(kernel, params, x=x, y=y)
    rows = Rows.of(kernel, x, y, y_std)
    _, w = checks.data(x=rows.x, frequencies=w)
    if not len(w):
        raise ValueError("frequencies has no rows. Pass at least one.")
    return params, rows, w.astype(x.dtype)


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    frequencies: Float[ArrayLike, "J D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """Computes log N(y | 0, Phi^T Phi + diag(noise)), where Phi has a column phi(x) for each row.

    With P = diag(1 / noise), B = I + Phi P Phi^T and c = Phi P y, Woodbury's identity gives::

        -2 log p(y) = sum(y^2 / noise + log(2 pi noise)) - c^T inv(B) c + log|B|.

    It takes O(m^2 n) time and O(m^2) working memory. It can be differentiated in the frequencies.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      frequencies: the result of `frequencies`, for the same kernel.
      kernel: an SE or Matern kernel.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      A scalar.

    Raises:
      ValueError: if the kernel is another, the shapes of the arguments disagree, or `y_std` is
        negative or not finite.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> gpx.rff.log_marginal_likelihood(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w).shape
      ()
    """
    return log_likelihood_of_rows(kernel, *_checked(params, x, y, frequencies, kernel, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    frequencies: Float[ArrayLike, "J D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> FourierPosterior:
    """Computes the posterior N(inv(B) c, inv(B)) of the features' coefficients, in O(m^2 n) time.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      frequencies: the result of `frequencies`, for the same kernel.
      kernel: an SE or Matern kernel.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior, for `predict`, `covariance` and `sample`.

    Raises:
      ValueError: if the kernel is another, the shapes of the arguments disagree, or `y_std` is
        negative or not finite.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w).weights.shape
      (16,)
    """
    return train_on_rows(kernel, *_checked(params, x, y, frequencies, kernel, y_std))


def predict(posterior: FourierPosterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Predicts the latent function: the mean is phi^T inv(B) c, and the variance phi^T inv(B) phi.

    With many more rows than features, the variance is too small away from the data.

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
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> posterior = gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w)
      >>> gpx.rff.predict(posterior, x[:3]).mean.shape
      (3,)
    """
    return _predict(posterior, augmented.queries(posterior.kernel, x_test, posterior.frequencies))


def mean(posterior: FourierPosterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, " t"]:
    """Predicts the mean alone, phi^T inv(B) c.

    It is the mean of `predict`, in O(m) for each point.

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
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> posterior = gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w)
      >>> gpx.rff.mean(posterior, x[:3]).shape
      (3,)
    """
    return _mean(posterior, augmented.queries(posterior.kernel, x_test, posterior.frequencies))


def _test_features(posterior: FourierPosterior, x_test: ArrayLike) -> Float[Array, "m t"]:
    x = augmented.queries(posterior.kernel, x_test, posterior.frequencies)
    return _features(posterior.kernel, posterior.params, posterior.frequencies, x)


def covariance(posterior: FourierPosterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, "t t"]:
    """Computes the latent covariance phi(a)^T inv(B) phi(b) for all pairs of test points.

    Args:
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      A matrix of shape (t, t), with the variances of `predict` on its diagonal.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> posterior = gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w)
      >>> gpx.rff.covariance(posterior, x[:3]).shape
      (3, 3)
    """
    whitened = dot(posterior.root, _test_features(posterior, x_test))
    return dot(whitened.T, whitened)


def sample(
    key: PRNGKeyArray, posterior: FourierPosterior, x_test: Float[ArrayLike, "t D"], count: int = 1
) -> Float[Array, "count t"]:
    """Draws the latent function by drawing its coefficients, in time linear in t.

    One key gives the same functions at any test points.

    Args:
      key: fixes the draws.
      posterior: the result of `train`.
      x_test: the test inputs, of shape (t, D).
      count: the number of draws.

    Returns:
      An array of shape (count, t), with the mean of `predict` and with `covariance`.

    Raises:
      ValueError: if `x_test` lacks the training inputs' columns, or `count` is not a whole number.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> w = gpx.rff.frequencies(jax.random.key(0), 8, 1)
      >>> posterior = gpx.rff.train(gpx.Params(0.0, 0.0, -2.0), x, jnp.sin(x[:, 0]), w)
      >>> gpx.rff.sample(jax.random.key(1), posterior, x[:3], 4).shape
      (4, 3)
    """
    shape = checks.static_count("count", count, 0), len(posterior.weights)
    unit = jax.random.normal(key, shape, posterior.weights.dtype)
    coefficients = posterior.weights + dot(unit, posterior.root)
    return dot(coefficients, _test_features(posterior, x_test))
