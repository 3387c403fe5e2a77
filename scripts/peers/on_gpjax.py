"""GPJax under jit, without jitter so that its numbers can be compared."""

from collections.abc import Callable
from typing import Any

import gpjax
import jax
import jax.numpy as jnp
import numpy as np

from peers import jax_runners
from peers.work import Problem, Runner, Vector


def _model(logs: jax.Array) -> Any:
    kernel = gpjax.kernels.RBF(lengthscale=jnp.exp(logs[:-2]), variance=jnp.exp(2 * logs[-2]))
    prior = gpjax.gps.Prior(kernel=kernel, mean_function=gpjax.mean_functions.Zero(), jitter=1e-12)
    return prior * gpjax.likelihoods.Gaussian(obs_stddev=jnp.exp(logs[-1]))


def _exact(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return gpjax.objectives.conjugate_mll(_model(logs), gpjax.Dataset(x, y[:, None]))


def objective(problem: Problem) -> Callable[[Vector], Vector]:
    return jax_runners.evaluator(_exact, problem.x, problem.y)


def exact(problem: Problem) -> dict[str, Runner]:
    return {"": jax_runners.likelihood(problem, _exact, problem.x, problem.y)}


def vfe(problem: Problem) -> dict[str, Runner]:
    def bound(logs: jax.Array, x: jax.Array, y: jax.Array, inducing: jax.Array) -> jax.Array:
        family = gpjax.variational_families.CollapsedVariationalGaussian(
            model=_model(logs), inducing_inputs=inducing
        )
        return gpjax.objectives.collapsed_elbo(family, gpjax.Dataset(x, y[:, None]))

    return {"SGPR": jax_runners.likelihood(problem, bound, problem.x, problem.y, problem.points)}


def local(problem: Problem) -> dict[str, Runner]:
    def total(logs: jax.Array, groups: list) -> jax.Array:
        # One cluster at a time: differentiating the whole batch at once runs out of memory.
        each = jax.checkpoint(lambda cluster: _exact(logs, *cluster))
        return jnp.sum(jnp.concatenate([jax.lax.map(each, group) for group in groups]))

    def total_in_one_batch(logs: jax.Array, groups: list) -> jax.Array:
        each = jax.vmap(_exact, (None, 0, 0))
        return jnp.sum(jnp.concatenate([each(logs, *group) for group in groups]))

    fits = problem.x.size * problem.x.shape[1] < 2**28
    groups = problem.cluster_groups()
    return {
        "batch" if fits else "loop": jax_runners.likelihood(
            problem, total_in_one_batch if fits else total, groups
        )
    }


def predict(problem: Problem) -> dict[str, Runner]:
    data = gpjax.Dataset(jnp.asarray(problem.x), jnp.asarray(problem.y)[:, None])
    posterior = _model(jnp.asarray(problem.log_params())).condition(data)

    @jax.jit
    def moments(posterior: Any, x: jax.Array) -> jax.Array:
        latent = posterior(x, covariance="diagonal")
        return jnp.stack([latent.mean, latent.variance])

    chunks = jnp.array_split(jnp.asarray(problem.points), 30)
    moments(posterior, chunks[0])  # compiles
    return {"": lambda: np.hstack([moments(posterior, x) for x in chunks]).ravel()}
