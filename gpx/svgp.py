"""SVGP, the stochastic variational GP (Hensman, Fusi & Lawrence 2013).

It keeps a Gaussian q(u) over the function's values u at m inducing points. Its lower bound on the
log marginal likelihood is then a sum over the rows, so a minibatch of b rows estimates it in
O(m^2 b + m^3) time, whatever n is. At the best q the bound is Titsias's, which `gpx.vfe` computes.

As is now usual, q is whitened: with Kuu = L L^T, it is q(w) for w = inv(L) u, whose prior is
N(0, I). That gives the same family of distributions and the same bound.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> start = gpx.Params(0.0, 0.0, -2.0)
>>> key = jax.random.key(0)
>>> learned = gpx.svgp.learn(key, start, x, jnp.sin(x[:, 0]), x[::40], steps=50, batch_size=32)
>>> posterior = gpx.svgp.posterior(learned.params, learned.inducing, learned.q)
>>> round(float(gpx.svgp.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from gpx import checks, runtime
from gpx.inference import arguments, dense, draws, low_rank, objective, woodbury
from gpx.inference.rows import Rows
from gpx.kernels import augmented, ops, se_ard
from gpx.linalg import products, tiles
from gpx.linalg.jitter import retry_with_jitter, smallest_jitter
from gpx.linalg.products import Triangular, dot
from gpx.runtime import blocks, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

if TYPE_CHECKING:
    import optax

__all__ = [
    "Variational",
    "covariance",
    "learn",
    "log_marginal_likelihood",
    "mean",
    "posterior",
    "predict",
    "sample",
    "train",
]

LEARNING_RATE = 0.01  # Adam's, at the first step
_NATURAL_RATE = (
    0.1  # the first natural-gradient step goes this share of the way to a batch's best q
)


class Variational(NamedTuple):
    """The distribution q(w) = N(mean, factor factor^T) of the whitened inducing values.

    Attributes:
      mean: its mean, mu.
      factor: a triangular square root of its covariance S. Only the lower triangle is read.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> prior = gpx.svgp.Variational(mean=jnp.zeros(5), factor=jnp.eye(5))
    """

    mean: Float[Array, " m"]
    factor: Float[Array, "m m"]


class Learned(NamedTuple):
    """The result of `learn`.

    Attributes:
      params: the hyperparameters.
      inducing: the inducing points.
      q: the distribution of the whitened inducing values.
    """

    params: Params
    inducing: Float[Array, "m D"]
    q: Variational


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """Everything that prediction needs.

    Attributes:
      params: the hyperparameters.
      inducing: the inducing points.
      q: the distribution of the whitened inducing values.
      root: inv(L).
      jitter: the relative jitter that Kuu needed.
      kernel: the covariance function.
    """

    params: Params
    inducing: Float[Array, "m D"]
    q: Variational
    root: Float[Array, "m m"]
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})


# The bound


def _jittered(kuu: Float[Array, "m m"], jitter: Scalar) -> Float[Array, "m m"]:
    return kuu * (1 + jitter * jnp.eye(len(kuu), dtype=kuu.dtype))


def _expectation_and_gradient(
    jitter: Scalar,
    kuu: Float[Array, "m m"],
    kuf: Float[Array, "m b"],
    kff: Float[Array, " b"],
    y: Float[Array, " b"],
    noise: Float[Array, " b"],
    mu: Float[Array, " m"],
    s: Float[Array, "m m"],
) -> tuple[Scalar, tuple]:
    """Returns E = sum_i E_q log N(y_i | f_i, noise_i), and its derivative in each array.

    With V = inv(L) Kuf and A = S - I, f_i has the mean v_i^T mu and the variance
    kff_i + v_i^T A v_i. So with e_i for the expected squared error,

        e_i = (y_i - v_i^T mu)^2 + kff_i + v_i^T A v_i,
        E = -sum(log(2 pi noise) + e / noise) / 2.

    Let P = diag(1 / noise), alpha = P (y - V^T mu) and H = V P V^T. Then

        by_mu = V alpha,   by_s = -H / 2,   by_v = mu alpha^T - A V P,   by_kuf = inv(L)^T by_v.

    A change in Kuu changes L by L Phi(inv(L) dKuu inv(L)^T), where Phi keeps the lower triangle and
    halves the diagonal, and so it changes V by -Phi(...) V. Therefore

        by_kuu = -inv(L)^T Phi(by_v V^T) inv(L),   where by_v V^T = mu by_mu^T - A H.

    That is not symmetric, but only its products with symmetric changes in Kuu matter.
    """
    identity = jnp.eye(len(mu), dtype=mu.dtype)
    root = tiles.inverse_factor(_jittered(kuu, jitter))
    root_transposed = Triangular.of(products.transposed(root), lower=False)
    v = Triangular.of(root).times(kuf)
    a = s - identity
    av = dot(a, v)
    error = y - dot(mu, v)
    squared_error = error**2 + kff + dot(jnp.ones_like(mu), v * av)
    value = -0.5 * jnp.sum(dense.LOG_2PI + jnp.log(noise) + squared_error / noise)

    precision = 1 / noise
    alpha = error * precision
    h = products.symmetric_from_strips(products.lower_strips(v * precision, v))
    by_mu = dot(v, alpha)
    by_kuf = root_transposed.times(mu[:, None] * alpha - av * precision)
    lower_ah = products.symmetric_from_strips(products.lower_strips(a, h))
    phi = (jnp.outer(mu, by_mu) - lower_ah) * (jnp.tri(len(mu), dtype=mu.dtype) - identity / 2)
    by_kuu = -root_transposed.times(products.transposed(root_transposed.times(phi)))
    by_noise = 0.5 * precision * (squared_error * precision - 1)
    by_kff = -0.5 * precision
    return value, (_jittered(by_kuu, jitter), by_kuf, by_kff, -alpha, by_noise, by_mu, -0.5 * h)


def _expectation(
    kernel: Kernel,
    params: Params,
    inducing: Float[Array, "m D"],
    mu: Float[Array, " m"],
    s: Float[Array, "m m"],
    rows: Rows,
) -> Scalar:
    """Returns E for these rows. JAX differentiates the kernel, and the closed form the rest."""
    kuu = ops.matrix(kernel, params, inducing, inducing)
    kuf = ops.matrix(kernel, params, inducing, rows.x)
    kff = ops.diagonal(kernel, params, rows.x)
    noise = jnp.broadcast_to(ops.row_noise(params, rows.known_variance), rows.size)
    arrays = kuu, kuf, kff, rows.y, noise, mu, s
    start = smallest_jitter(kuu.dtype)
    return objective.evaluate(_expectation_and_gradient, *arrays, start=start)


@runtime.jit_with(statics=1)
def _bound(
    kernel: Kernel, params: Params, inducing: Array, q: Variational, rows: Rows, n: ArrayLike
) -> Scalar:
    s = dot(q.factor, q.factor.T)
    log_determinant = jnp.sum(jnp.log(jnp.diagonal(q.factor) ** 2))
    divergence = (jnp.trace(s) + jnp.sum(q.mean**2) - len(s) - log_determinant) / 2
    return _expectation(kernel, params, inducing, q.mean, s, rows) * n / rows.size - divergence


def _checked_q(q: Variational, inducing: Float[Array, "m D"]) -> Variational:
    """Returns q in the inducing points' dtype, with a lower-triangular factor."""
    m = len(inducing)
    mean, factor = (jnp.asarray(field, inducing.dtype) for field in q)
    if mean.shape != (m,) or factor.shape != (m, m):
        raise ValueError(
            f"For {m} inducing points, q needs a mean of shape ({m},) and a factor of shape "
            f"({m}, {m}), but they have shapes {mean.shape} and {factor.shape}."
        )
    return Variational(mean, jnp.tril(factor))


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "b D"],
    y: Float[ArrayLike, " b"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " b"] | None = None,
    *,
    q: Variational | None = None,
    n: int | None = None,
) -> Scalar:
    """Computes the lower bound of Hensman et al. (2013), or a minibatch's unbiased estimate of it.

    For b rows out of n, it is::

        n / b sum_i E_q log N(y_i | f_i, sigma^2 + y_std_i^2) - KL(q(w) | N(0, I)),
        2 KL = trace(S) + mu^T mu - m - log|S|.

    It can be differentiated in q too, so any optax optimiser can learn everything at once. It takes
    O(m^2 b + m^3) time and O(m b + m^2) memory.

    Args:
      params: the hyperparameters, as logarithms.
      x: the inputs of the batch, of shape (b, D).
      y: its targets, of shape (b,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D).
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.
      q: the distribution of the whitened inducing values. By default it is the best for these
        rows, which gives the bound of `gpx.vfe`.
      n: the number of rows that the batch was drawn from. By default it is b.

    Returns:
      A scalar. It is NaN if Kuu cannot be factorised, even with jitter.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or n
        is given without q.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> y = jnp.sin(x[:, 0])
      >>> q = gpx.svgp.Variational(jnp.zeros(5), jnp.eye(5))
      >>> params = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=0.0)
      >>> round(float(gpx.svgp.log_marginal_likelihood(params, x, y, x[::4], q=q)))
      -33
    """
    variant, params, rows, points = low_rank.checked("vfe", params, x, y, inducing, kernel, y_std)
    if q is not None:
        total = rows.size if n is None else n
        return _bound(variant.kernel, params, points.x, _checked_q(q, points.x), rows, total)
    if n is not None:
        raise ValueError(
            "A minibatch estimates the bound only at a given q. Pass q, or leave out n."
        )
    return low_rank.log_likelihood(variant, params, rows, points)


def _prepared(
    kernel: Kernel, params: Params, inducing: Float[Array, "m D"]
) -> tuple[Kernel, Params]:
    """Returns `arguments.prepared`'s kernel and params, for points without a column of noise."""
    if augmented.has_noise_column(kernel):
        inducing = augmented.with_noise_column(inducing)
    kernel, params, _ = arguments.prepared(kernel, params, inducing=inducing)
    return kernel, params


# Learning


class _Natural(NamedTuple):
    """q by its natural parameters: `precision` = inv(S) and `shift` = inv(S) mu."""

    precision: Float[Array, "m m"]
    shift: Float[Array, " m"]

    def moments(self) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """Returns mu and S."""
        root_transposed = products.transposed(tiles.inverse_factor(self.precision))
        s = products.symmetric_from_strips(products.lower_strips(root_transposed, root_transposed))
        return dot(root_transposed, dot(self.shift, root_transposed)), s


def _best_q(
    kernel: Kernel, params: Params, inducing: Float[Array, "m D"], rows: Rows
) -> Variational:
    """Returns the q that a natural-gradient step of length 1 on all the rows reaches."""

    def attempt(jitter: Scalar, params: Params, inducing: Array, rows: Rows) -> tuple[Variational]:
        prior = woodbury.factorise_prior(kernel, "vfe", jitter, params, inducing, None)
        summary = woodbury.summarise(prior, rows)
        return (_from_moments(summary.mu, summary.b_inverse),)

    (q,), _ = retry_with_jitter(
        attempt, params, inducing, rows, start=smallest_jitter(rows.x.dtype)
    )
    return q


def _from_moments(mu: Float[Array, " m"], s: Float[Array, "m m"]) -> Variational:
    """Returns N(mu, S). Where the noise is tiny, S is so nearly singular that it needs jitter."""

    def attempt(jitter: Scalar, s: Float[Array, "m m"]) -> tuple[Array]:
        return (jnp.linalg.cholesky(_jittered(s, jitter)),)

    (factor,), _ = retry_with_jitter(attempt, s)
    return Variational(mu, factor)


def _on_batch(
    kernel: Kernel, unknowns: tuple[Params, Array], q: _Natural, batch: Rows, n: int
) -> tuple[tuple[Params, Array], _Natural]:
    """Returns the bound's gradient in (params, inducing), and the best q, as a batch sees them.

    Let F = n / b E. The natural gradient is the gradient in q's moments mu and S + mu mu^T, and a
    step of length 1 along it leads to (Hensman et al. 2013)

        precision = I - 2 dF/dS         = I + n / b V P V^T,
        shift     = dF/dmu - 2 dF/dS mu = n / b V P y.

    The divergence of a whitened q does not depend on the unknowns, so their gradient is F's.
    """

    def scaled_expectation(unknowns: tuple[Params, Array], mu: Array, s: Array) -> Scalar:
        params, inducing = unknowns
        params = arguments.for_kernel(kernel, params)
        return n / batch.size * _expectation(kernel, params, inducing, mu, s, batch)

    mu, s = q.moments()
    by_unknowns, by_mu, by_s = jax.grad(scaled_expectation, (0, 1, 2))(unknowns, mu, s)
    # The precision must stay positive definite although H was rounded.
    jitter = jnp.asarray(smallest_jitter(mu.dtype), mu.dtype)
    precision = _jittered(jnp.eye(len(mu), dtype=mu.dtype) - 2 * by_s, jitter)
    return by_unknowns, _Natural(precision, by_mu - 2 * dot(by_s, mu))


def learn(
    key: PRNGKeyArray,
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
    *,
    steps: int = 1000,
    batch_size: int = 1024,
    optimiser: "optax.GradientTransformation | None" = None,
) -> Learned:
    """Learns the hyperparameters, the inducing points and q from minibatches.

    Each step draws a batch with replacement. As in Hensman et al. (2013), q takes a step along its
    natural gradient, whose length here falls from 0.1 to 0 along a cosine. The hyperparameters and
    the inducing points take a step of `optimiser`.

    If a batch would hold all the rows, nothing is drawn and q's steps have length 1. Then q is
    always the best, and the optimiser climbs Titsias's bound.

    Args:
      key: fixes the batches.
      params: the hyperparameters to start from: any pytree of floats that the kernel reads.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points to start from, of shape (m, D).
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.
      steps: the number of steps.
      batch_size: the rows in a batch.
      optimiser: minimises minus the bound for each row, over the pair (params, inducing). By
        default it is Adam, with a learning rate that falls from 0.01 to 0 along a cosine.

    Returns:
      A record with the fields `params`, `inducing` and `q`, which `posterior` takes.

    Raises:
      ValueError: if the shapes of the arguments disagree, `y_std` is negative or not finite, or
        `steps` or `batch_size` is not a positive whole number.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> start = gpx.Params(log_lengthscale=0.0, log_signal_std=0.0, log_noise_std=0.0)
      >>> learned = gpx.svgp.learn(jax.random.key(0), start, x, jnp.sin(x[:, 0]), x[::4], steps=9)
      >>> bool(learned.params.log_noise_std < 0)
      True
    """
    import optax  # slow to import

    # The params stay in the user's form, so that nothing which the kernel closes over is learned.
    _, _, rows, points = low_rank.checked("vfe", params, x, y, inducing, kernel, y_std)
    params = checks.params_like(params, rows.x)
    steps = checks.static_count("steps", steps, 1)
    batch_size = checks.static_count("batch_size", batch_size, 1)
    n = rows.size
    if optimiser is None:
        optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, steps))
    natural_rate = optax.cosine_decay_schedule(_NATURAL_RATE, steps)

    def climbed(unknowns: tuple, state: optax.OptState, gradient: tuple) -> tuple:
        loss_gradient = jax.tree.map(lambda leaf: -leaf / n, gradient)
        updates, state = optimiser.update(loss_gradient, state, unknowns)
        return optax.apply_updates(unknowns, updates), state

    def collapsed_bound(unknowns: tuple[Params, Array]) -> Scalar:
        params, inducing = unknowns
        prepared, params = _prepared(kernel, params, inducing)
        variant = low_rank.Variant(prepared, "vfe")
        return low_rank.log_likelihood(variant, params, rows, low_rank.Inducing(inducing))

    def step_on_all_rows(_: Array, carry: tuple) -> tuple:
        unknowns, state = carry
        return climbed(unknowns, state, jax.grad(collapsed_bound)(unknowns))

    def step_on_batch(t: Array, carry: tuple) -> tuple:
        unknowns, state, q = carry
        batch = rows.take(jax.random.randint(jax.random.fold_in(key, t), (batch_size,), 0, n))
        gradient, best = _on_batch(kernel, unknowns, q, batch, n)
        # Step 0 only moves q from the prior to one batch's best. The gradient at the prior is
        # huge and misleading, and Adam would remember its size for long.
        is_first = t == 0
        unknowns, state = jax.tree.map(
            lambda old, new: jnp.where(is_first, old, new),
            (unknowns, state),
            climbed(unknowns, state, gradient),
        )
        rate = jnp.where(is_first, 1, natural_rate(t - 1)).astype(rows.x.dtype)
        return unknowns, state, optax.incremental_update(best, q, rate)

    unknowns = params, points.x
    state = optimiser.init(unknowns)
    if batch_size >= n:
        (params, moved), _ = jax.lax.fori_loop(0, steps, step_on_all_rows, (unknowns, state))
        return Learned(params, moved, _best_q(*_prepared(kernel, params, moved), moved, rows))
    m = len(points.x)
    prior = _Natural(jnp.eye(m, dtype=rows.x.dtype), jnp.zeros(m, rows.x.dtype))
    (params, moved), _, q = jax.lax.fori_loop(0, steps + 1, step_on_batch, (unknowns, state, prior))
    return Learned(params, moved, _from_moments(*q.moments()))


# Prediction


def posterior(
    params: Params, inducing: Float[ArrayLike, "m D"], q: Variational, kernel: Kernel = se_ard
) -> Posterior:
    """Computes the predictor of a given q, in O(m^3) time. It needs no training rows.

    Args:
      params: the hyperparameters, as logarithms.
      inducing: the inducing points, of shape (m, D).
      q: the distribution of the whitened inducing values, from `learn` or your own optimiser.
      kernel: the covariance function.

    Returns:
      The posterior, for `predict`, `covariance` and `sample`.

    Raises:
      ValueError: if the shapes of the arguments disagree.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> q = gpx.svgp.Variational(jnp.zeros(2), jnp.eye(2))
      >>> prior = gpx.svgp.posterior(gpx.Params(0.0, 0.0, -3.0), jnp.array([[0.0], [1.0]]), q)
      >>> round(float(gpx.svgp.predict(prior, jnp.array([[0.5]])).variance[0]), 3)
      1.0
    """
    (points,) = checks.data(inducing=inducing)
    kernel, params = _prepared(kernel, params, points)

    def attempt(jitter: Scalar, kuu: Float[Array, "m m"]) -> tuple[Array]:
        return (tiles.inverse_factor(_jittered(kuu, jitter)),)

    kuu = ops.matrix(kernel, params, points, points)
    (root,), jitter = retry_with_jitter(attempt, kuu, start=smallest_jitter(kuu.dtype))
    return Posterior(params, points, _checked_q(q, points), root, jitter, kernel)


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    inducing: Float[ArrayLike, "m D"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Computes the predictor of the best q, by one natural-gradient step on all the rows.

    It predicts as `gpx.vfe.train` does, and takes O(m^2 n) time. For a learned q, use `posterior`.

    Args:
      params: the hyperparameters, as logarithms.
      x: the training inputs, of shape (n, D).
      y: the training targets, of shape (n,). The prior mean is zero.
      inducing: the inducing points, of shape (m, D).
      kernel: the covariance function.
      y_std: each row's known noise std, or one for all. Its square adds to the learned noise.

    Returns:
      The posterior. Its field `q` is the best q.

    Raises:
      ValueError: if the shapes of the arguments disagree, or `y_std` is negative or not finite.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> gpx.svgp.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::4]).q.mean.shape
      (5,)
    """
    variant, params, rows, points = low_rank.checked("vfe", params, x, y, inducing, kernel, y_std)
    q = _best_q(variant.kernel, params, points.x, rows)
    return posterior(params, points.x, q, variant.kernel)


def _projected(posterior: Posterior, x: Float[Array, "t D"]) -> tuple[Array, Array]:
    """Returns V = inv(L) k(inducing, x), and factor^T V."""
    v = dot(posterior.root, ops.matrix(posterior.kernel, posterior.params, posterior.inducing, x))
    return v, dot(posterior.q.factor.T, v)


def predict(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Predicts the latent function under q.

    With v = inv(L) k(inducing, x), the mean is v^T mu and the variance k(x, x) - v^T (I - S) v.

    Args:
      posterior: the result of `posterior` or `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The latent mean and variance at each point, and the noise variance that an observation adds.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> posterior = gpx.svgp.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::4])
      >>> round(float(gpx.svgp.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
      1.0
    """

    def predict_block(x: Float[Array, "r D"]) -> tuple[Array, Array]:
        v, spread = _projected(posterior, x)
        residual = ops.diagonal(posterior.kernel, posterior.params, x) - jnp.sum(v**2, 0)
        return dot(posterior.q.mean, v), jnp.maximum(residual, 0) + jnp.sum(spread**2, 0)

    x = augmented.queries(posterior.kernel, x_test, posterior.inducing)
    mean, variance = blocks.map_blocks(predict_block, x, tuning.block_rows(len(posterior.inducing)))
    return Prediction(mean, variance, ops.noise_variance(posterior.params))


def mean(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, " t"]:
    """Predicts the mean alone under q, which is k(inducing, x)^T (inv(L)^T mu).

    It is the mean of `predict`. The bracket takes O(m^2) once, and each point then takes O(m).

    Args:
      posterior: the result of `posterior` or `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      The mean at each point.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> posterior = gpx.svgp.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::4])
      >>> round(float(gpx.svgp.mean(posterior, jnp.array([[1.5]]))[0]), 1)
      1.0
    """
    weights = dot(posterior.q.mean, posterior.root)

    def mean_of_block(x: Float[Array, "r D"]) -> Float[Array, " r"]:
        return dot(weights, ops.matrix(posterior.kernel, posterior.params, posterior.inducing, x))

    x = augmented.queries(posterior.kernel, x_test, posterior.inducing)
    return blocks.map_blocks(mean_of_block, x, tuning.block_rows(len(posterior.inducing)))


def covariance(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Float[Array, "t t"]:
    """Computes the latent covariance under q, k(a, b) - v_a^T (I - S) v_b, for all pairs of points.

    Args:
      posterior: the result of `posterior` or `train`.
      x_test: the test inputs, of shape (t, D).

    Returns:
      A matrix of shape (t, t), with the variances of `predict` on its diagonal.

    Raises:
      ValueError: if `x_test` is not a matrix with the columns of the training inputs.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> posterior = gpx.svgp.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::4])
      >>> gpx.svgp.covariance(posterior, x[:3]).shape
      (3, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.inducing)
    v, spread = _projected(posterior, x)
    prior = ops.matrix(posterior.kernel, posterior.params, x, x)
    return prior - dot(v.T, v) + dot(spread.T, spread)


def sample(
    key: PRNGKeyArray, posterior: Posterior, x_test: Float[ArrayLike, "t D"], count: int = 1
) -> Float[Array, "count t"]:
    """Draws the latent function jointly at the test points, in O(t^3) time.

    Args:
      key: fixes the draws.
      posterior: the result of `posterior` or `train`.
      x_test: the test inputs, of shape (t, D).
      count: the number of draws.

    Returns:
      An array of shape (count, t), with the mean of `predict` and with `covariance`.

    Raises:
      ValueError: if `x_test` lacks the training inputs' columns, or `count` is not a whole number.

    Example:
      >>> import jax, jax.numpy as jnp, gpx
      >>> x = jnp.linspace(0, 3, 20)[:, None]
      >>> posterior = gpx.svgp.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), x[::4])
      >>> gpx.svgp.sample(jax.random.key(0), posterior, x[:3], 4).shape
      (4, 3)
    """
    x = augmented.queries(posterior.kernel, x_test, posterior.inducing)
    prior_variance = ops.diagonal(posterior.kernel, posterior.params, x)
    mean = predict(posterior, x_test).mean
    return draws.gaussian(key, mean, covariance(posterior, x_test), prior_variance, count)
