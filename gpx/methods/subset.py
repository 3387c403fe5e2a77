"""The full GP and Subset of Data (paper, section 1.1)."""

import math
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray

from gpx import exact
from gpx.core.types import Params
from gpx.inference.posterior import Posterior
from gpx.kernels import augmented
from gpx.methods.learning import maximise_within
from gpx.methods.record import Learned, Method, Settings, powers_of_two
from gpx.runtime import staging
from gpx.selection import picking
from gpx.solvers.lbfgs import Limits


class Subset(NamedTuple):
    x: Float[Array, "m D"]
    y: Float[Array, " m"]


def select_subset(
    key: PRNGKeyArray, params: Params, x: Array, y: Array, settings: Settings
) -> Subset:
    m = settings.m
    if m == len(x):
        return Subset(x, y)
    if settings.selection == "fpc":
        rows = picking.farthest_points(key, augmented.inputs(settings.kernel, x), m)
    elif settings.selection == "greedy":
        rows = picking.greedy_variance(key, settings.kernel, params, x, m)
    else:
        rows = picking.random(key, len(x), m)
    return Subset(x[rows], y[rows])


def learn_within(params: Params, chosen: Subset, kernel: staging.Static, limits: Limits) -> Learned:
    def likelihood(params: Params) -> Array:
        return exact.log_marginal_likelihood(params, *chosen, kernel.value)

    return maximise_within(likelihood, params, len(chosen.y), limits, kernel.value)


def _learn(params: Params, chosen: Subset, x: Array, y: Array, settings: Settings) -> Learned:
    limits = Limits(settings.max_iterations)
    return learn_within(params, chosen, staging.Static(settings.kernel), limits)


def _train(params: Params, chosen: Subset, x: Array, y: Array, settings: Settings) -> Posterior:
    return exact.train(params, *chosen, settings.kernel)


def memory(n: int, settings: Settings, matrices: float = 3) -> float:
    return (
        matrices * math.pow(settings.m, 2) + (settings.selection == "greedy") * 2 * settings.m * n
    )


sod = Method(
    "sod",
    select_subset,
    _learn,
    _train,
    exact.predict,
    sizes=powers_of_two(32, 4096),
    options=("selection",),
    memory=memory,
    spreads=False,
    takes_y_std=True,
)
full = sod._replace(name="full", sizes=(), options=())
