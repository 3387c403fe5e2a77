"""The vecchia method: learn from nearest-neighbour conditionals, predict from m neighbours."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from gpx.core.types import Kernel, Params
from gpx.inference import conditionals as inference
from gpx.inference.conditionals import Conditionals, NeighbourPosterior
from gpx.kernels import augmented, calls
from gpx.methods import site_learning
from gpx.methods.learning import maximise_within
from gpx.methods.record import Learned, Method, Settings, powers_of_two
from gpx.runtime import devices, staging
from gpx.selection import neighbours, sites
from gpx.selection.sites import Sites
from gpx.solvers.lbfgs import Limits, Stop

_MOST_CONDITIONALS = 4096
_LEARNING_WORK = 2**22  # kernel entries in an evaluation, beyond which neighbours are cut to 31
_REFRESH_AFTER = (6, 12, 24)  # iterations between searches for neighbours
_SETTLED = 0.25  # spread of the change in log lengthscales that leaves neighbours much the same


def _conditionals(
    kernel: Kernel, params: Params, x: np.ndarray, y: np.ndarray, count: int, k: int
) -> Conditionals:
    """The last `count` rows, each with k earlier neighbours."""
    first = len(x) - count
    found = neighbours.nearest_earlier(calls.coordinates(kernel, params, x), first, k)
    own = np.arange(first, len(x))[:, None]
    rows = np.c_[np.where(found < 0, own, found), own]
    mask = np.c_[found >= 0, own >= 0]
    if first:
        # A copy of the row predicts it perfectly, and would teach the model that there is no noise.
        mask[:, :-1] &= (y[rows[:, :-1]] != y[own]) | (x[rows[:, :-1]] != x[own]).any(-1)
    groups: Any = x[rows], y[rows], mask
    return Conditionals(*groups)


def _maximise(
    kernel: staging.Static, params: Params, groups: Conditionals, limits: Limits
) -> Learned:
    return maximise_within(
        lambda p: inference.log_likelihood(p, groups, kernel.value),
        params,
        len(groups.y),
        limits,
        kernel.value,
    )


def learn_from_neighbours(
    kernel: Kernel,
    params: Params,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
    count: int,
    k: int,
    limits: Limits,
    deadline: float = math.inf,
) -> Learned:
    """Learns on shuffled rows, finding neighbours again until the lengthscales have settled."""
    evaluations, iterations_left, settled = 0, limits.iterations, False
    for allowance in (*_REFRESH_AFTER, limits.iterations):
        before = params = devices.fetch(params)
        if not settled:
            groups = _conditionals(kernel, params, x, y, count, k)
        iterations = iterations_left if settled else min(allowance, iterations_left)
        now = Limits(iterations, limits.evaluations - evaluations, limits.tolerance)
        learned = devices.fetch(staging.run(_maximise, staging.Static(kernel), params, groups, now))
        params, evaluations = learned.params, evaluations + int(learned.evaluations)
        iterations_left -= iterations * (learned.stop == Stop.MAX_ITERATIONS)
        was_settled, settled = (
            settled,
            bool(np.std(params.log_lengthscale - before.log_lengthscale) < _SETTLED),
        )
        spent = (
            iterations_left <= 0
            or evaluations + 2 >= limits.evaluations
            or learned.stop == Stop.NOT_FINITE
        )
        if (
            spent
            or staging.now() > deadline
            or was_settled
            or (settled and learned.stop != Stop.MAX_ITERATIONS)
        ):
            break
    return learned._replace(evaluations=evaluations)


@staging.on_host
def _select(
    key: PRNGKeyArray, params: Params, x: Array, y: Array, settings: Settings
) -> Int[np.ndarray, " n"]:
    """A random order for the conditionals."""
    seed = np.asarray(jax.random.key_data(key))
    return np.random.default_rng(seed).permutation(len(x))


def _merged(kernel: Kernel, x: np.ndarray, y: np.ndarray, m: int) -> Sites | None:
    """Sites, if replicates of one input would fill a good part of a neighbourhood."""
    if np.bincount(sites.labels(augmented.inputs(kernel, x))[1]).max() <= max(m // 4, 4):
        return None
    return sites.merged(
        x if augmented.has_known_noise(kernel) else augmented.with_noise_column(x), y
    )


@staging.on_host
def _learn(params: Params, order: Array, x: Array, y: Array, settings: Settings) -> Learned:
    rows, inputs, targets = devices.fetch((order, x, y))
    if (found := _merged(settings.kernel, inputs[rows], targets[rows], settings.m)) is not None:
        kernel, rng = augmented.with_known_noise(settings.kernel), np.random.default_rng(rows[:8])
        return site_learning.learn(kernel, devices.fetch(params), found, rng, settings)
    count = min(len(rows), _MOST_CONDITIONALS)
    k = min(settings.m, max(31, math.isqrt(_LEARNING_WORK // count) - 1))
    limits = Limits(settings.max_iterations)
    return learn_from_neighbours(
        settings.kernel, params, inputs[rows], targets[rows], count, k, limits
    )


@staging.on_host
def train(params: Params, order: Any, x: Array, y: Array, settings: Settings) -> NeighbourPosterior:
    params, inputs, targets = devices.fetch((params, x, y))
    kernel, m = settings.kernel, settings.m
    if (found := _merged(kernel, inputs, targets, m)) is not None:
        kernel, m = augmented.with_known_noise(kernel), min(m, len(found.y))
        inputs, targets = found.inputs(params.log_noise_std), found.y
    posterior = NeighbourPosterior(params, inputs, targets, m, kernel)
    _ = posterior.index  # built now, so that it counts as training
    return posterior


vecchia = Method(
    "vecchia",
    _select,
    _learn,
    train,
    inference.predict,
    sizes=powers_of_two(8, 128),
    default_m=64,
    memory=lambda n, settings: 4.0 * settings.m**2,
    splits_cpu=True,
    takes_y_std=True,
)
