"""The exact Gaussian process (Rasmussen & Williams 2006, chapter 2).

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 20)[:, None]
>>> posterior = gpx.exact.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]))
>>> round(float(gpx.exact.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gpx.core import checks, jitter
from gpx.core.types import Kernel, Params, Scalar
from gpx.inference import dense, objective
from gpx.inference.posterior import Posterior, predict
from gpx.kernels import augmented, se_ard

__all__ = ["log_marginal_likelihood", "predict", "train"]


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """log N(y | 0, K + noise I + diag(y_std^2)), in O(n^3) time and O(n^2) memory."""
    return _log_marginal_likelihood(*_checked(params, x, y, kernel, y_std))


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Posterior:
    """Everything that prediction needs. The posterior's `jitter` is 0 unless some was needed."""
    return _train(*_checked(params, x, y, kernel, y_std))


def _checked(params: Params, x: Any, y: Any, kernel: Kernel, y_std: Any) -> tuple:
    params, x, y = checks.inputs(params, kernel, x=x, y=y)
    kernel, x = augmented.joined(kernel, x, y_std)
    return kernel, params, x, y


@functools.partial(jax.jit, static_argnums=0)
def _log_marginal_likelihood(kernel: Kernel, params: Params, x: Array, y: Array) -> Scalar:
    def value_and_gradient(amount: Scalar, params: Params, x: Array, y: Array) -> tuple:
        block = dense.Block(kernel, amount, params, x, y, jnp.ones(len(x), bool))
        return block.value(), block.gradient()

    return objective.evaluate(value_and_gradient, params, x, y)


@functools.partial(jax.jit, static_argnums=0)
def _train(kernel: Kernel, params: Params, x: Array, y: Array) -> Posterior:
    def attempt(amount: Scalar, params: Params, x: Array, y: Array) -> tuple[Array, Array]:
        block = dense.Block(kernel, amount, params, x, y, jnp.ones(len(x), bool))
        return block.weights(), block.root()

    (weights, root), amount = jitter.escalate(attempt, params, x, y)
    return Posterior(params, x, weights, root, amount, kernel)
