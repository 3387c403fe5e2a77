"""gpx, through its public functions."""

import time
from collections.abc import Callable

import jax
import numpy as np

import gpx
from peers import jax_runners
from peers.work import Problem, Runner, Timing


def _params(logs: jax.Array) -> gpx.Params:
    return gpx.Params(logs[:-2], logs[-2], logs[-1])


def _runner(
    problem: Problem, function: Callable[..., jax.Array], *data: object
) -> dict[str, Runner]:
    return {"": jax_runners.likelihood(problem, lambda p, *d: function(_params(p), *d), *data)}


def exact(problem: Problem) -> dict[str, Runner]:
    return _runner(problem, gpx.exact.log_marginal_likelihood, problem.x, problem.y)


def fitc(problem: Problem) -> dict[str, Runner]:
    return _runner(problem, gpx.fitc.log_marginal_likelihood, problem.x, problem.y, problem.points)


def vfe(problem: Problem) -> dict[str, Runner]:
    return _runner(problem, gpx.vfe.log_marginal_likelihood, problem.x, problem.y, problem.points)


def local(problem: Problem) -> dict[str, Runner]:
    clusters = gpx.local.Clusters(*jax.device_put((problem.x, problem.y, problem.mask, None)))
    return _runner(problem, gpx.local.log_marginal_likelihood, clusters)


def predict(problem: Problem) -> dict[str, Runner]:
    logs, x, y, x_test = jax.device_put(
        (problem.log_params(), problem.x, problem.y, problem.points)
    )
    posterior = gpx.exact.train(_params(logs), x, y)
    compiled = jax.jit(gpx.exact.predict).lower(posterior, x_test).compile()
    return {"": lambda: np.hstack(compiled(posterior, x_test)[:2])}


def whole_fit(problem: Problem) -> Timing:
    fit = gpx.fit  # imported on first use, and no library's import is timed
    start = time.perf_counter()
    model = fit(problem.x, problem.y, method="sod", m=len(problem.y))
    seconds = time.perf_counter() - start
    return Timing(
        seconds, np.array([gpx.exact.log_marginal_likelihood(model.params, problem.x, problem.y)])
    )
