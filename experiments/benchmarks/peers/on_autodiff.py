"""The textbook likelihood under plain JAX autodiff: a baseline, not a peer."""

import jax
import jax.numpy as jnp

from peers import jax_runners
from peers.work import Problem, Runner


def _exact(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    scaled = x * jnp.exp(-logs[:-2])
    half = 0.5 * jnp.sum(scaled**2, 1)
    covariance = jnp.exp(2 * logs[-2] + scaled @ scaled.T - half - half[:, None])
    factor = jnp.linalg.cholesky(covariance + jnp.exp(2 * logs[-1]) * jnp.eye(len(x)))
    whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return (
        -0.5 * (whitened @ whitened + len(x) * jnp.log(2 * jnp.pi))
        - jnp.log(jnp.diag(factor)).sum()
    )


def exact(problem: Problem) -> dict[str, Runner]:
    return {"": jax_runners.likelihood(problem, _exact, problem.x, problem.y)}
