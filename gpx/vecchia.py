"""Vecchia's (1988) approximation: each row is conditioned only on its m nearest earlier rows.

Rows are taken in the order given, so shuffle them first. Distance is the kernel's own. These
functions search by brute force, in O(n) for each point, so that they work under JAX's
transformations; `gpx.fit(x, y, "vecchia")` uses a tree where that is faster.

>>> import jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> posterior = gpx.vecchia.train(gpx.Params(0.0, 0.0, -3.0), x, jnp.sin(x[:, 0]), 10)
>>> round(float(gpx.vecchia.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from gpx.core import checks
from gpx.core.types import Kernel, Params, Prediction, Scalar
from gpx.inference import conditionals
from gpx.inference.conditionals import Conditionals, NeighbourPosterior
from gpx.kernels import augmented, calls, se_ard
from gpx.kernels.distances import squared_distances
from gpx.runtime import blocks, staging, tuning

__all__ = ["log_marginal_likelihood", "neighbours", "predict", "train"]


def neighbours(
    params: Params, x: Float[ArrayLike, "n D"], m: int, kernel: Kernel = se_ard
) -> Int[Array, "n m"]:
    """Each row's m nearest earlier rows, or -1 where there are fewer. Under jit, m is static."""
    params, x = checks.inputs(params, kernel, x=x)
    return _nearest(kernel, _count(m, len(x)), params, x, x, jnp.arange(len(x)))


def log_marginal_likelihood(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int | Int[ArrayLike, "n m"],
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Scalar:
    """The sum of log p(row | its neighbours), in O(m^3 n). With m >= n - 1 it is exact.

    `m` is a count, or the result of `neighbours`, which spares the search and keeps the value
    smooth in `params`.
    """
    params, x, y = checks.inputs(params, kernel, x=x, y=y)
    found: Any = jnp.asarray(m) if jnp.ndim(m) else neighbours(params, x, m, kernel)  # type: ignore[arg-type]
    if found.ndim != 2 or len(found) != len(x) or not jnp.issubdtype(found.dtype, jnp.integer):
        raise ValueError(
            f"m must be a count, or row numbers of shape ({len(x)}, m), but is {found.dtype} of "
            f"shape {found.shape}."
        )
    kernel, x = augmented.joined(kernel, x, y_std)
    return _log_marginal_likelihood(kernel, params, x, y, found)


def train(
    params: Params,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int,
    kernel: Kernel = se_ard,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> NeighbourPosterior:
    """Only keeps the rows: the work is done for each test point."""
    params, x, y = checks.inputs(params, kernel, x=x, y=y)
    kernel, x = augmented.joined(kernel, x, y_std)
    return NeighbourPosterior(params, x, y, _count(m, len(x)), kernel)


def predict(posterior: NeighbourPosterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Each point's exact GP prediction from its m nearest rows, in O(m^3)."""
    return _predict(posterior, augmented.queries(posterior.kernel, x_test, posterior.x))


def _count(m: Any, n: int) -> int:
    if isinstance(m, jax.core.Tracer):
        raise ValueError("m sets a shape, so under jit it must be static. Use static_argnums.")
    return min(checks.whole_number("m", m, 1), n)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _nearest(
    kernel: Kernel, m: int, params: Params, x: Array, queries: Array, before: Int[Array, " t"]
) -> Int[Array, "t m"]:
    points, queries = lax.stop_gradient(
        [calls.coordinates(kernel, params, a) for a in (x, queries)]
    )
    centre = jnp.mean(points, 0)

    def block(rows: tuple[Array, Array]) -> Array:
        queries, before = rows[0], rows[1][:, None]
        closeness = -squared_distances(queries - centre, points - centre)
        found = lax.top_k(jnp.where(jnp.arange(len(x)) < before, closeness, -jnp.inf), m)[1]
        return jnp.where(found < before, found, -1)

    return blocks.map_blocks(block, (queries, before), tuning.block_queries(len(x)))


@functools.partial(jax.jit, static_argnums=0)
def _log_marginal_likelihood(
    kernel: Kernel, params: Params, x: Array, y: Array, found: Int[Array, "n m"]
) -> Scalar:
    own = jnp.arange(len(x))[:, None]
    rows = jnp.hstack([jnp.where(found < 0, own, found), own])
    groups = Conditionals(x[rows], y[rows], jnp.hstack([found, own]) >= 0)
    return conditionals.log_likelihood(params, groups, kernel)


@jax.jit
def _predict(posterior: NeighbourPosterior, x_test: Float[Array, "t D"]) -> Prediction:
    kernel, params, x, y = posterior.kernel, posterior.params, posterior.x, posterior.y

    def block(points: Array) -> tuple[Array, Array]:
        rows = _nearest(kernel, posterior.m, params, x, points, jnp.full(len(points), len(x)))
        return conditionals.condition(staging.Static(kernel), params, x[rows], y[rows], points)[:2]

    if not len(x_test):
        return Prediction(x_test[:, 0], x_test[:, 0], calls.noise_variance(params))
    mean, variance = blocks.map_blocks(block, x_test, tuning.block_rows(posterior.m * x.shape[1]))
    return Prediction(mean, variance, calls.noise_variance(params))
