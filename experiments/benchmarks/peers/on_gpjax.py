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
    """One call for each batch: two batched factorisations in one program can deadlock jaxlib."""

    def total(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        return jax.vmap(_exact, (None, 0, 0))(logs, x, y).sum()

    logs, calls = jnp.asarray(problem.log_params()), []
    for x, y in problem.cluster_groups():
        # Large clusters go one at a time, or their (m, m, D) arrays would not fit in memory.
        function, batches = (
            (_exact, list(zip(x, y, strict=True))) if y.shape[1] > 512 else (total, [(x, y)])
        )
        compiled = jax.jit(jax.value_and_grad(function)).lower(logs, *batches[0]).compile()
        calls += [(compiled, batch) for batch in jax.device_put(batches)]
    return {"": lambda: np.sum([np.hstack(call(logs, *batch)) for call, batch in calls], 0)}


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
