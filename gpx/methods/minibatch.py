"""Learning from minibatches of small conditionals. No shape, and little cost, depends on n.

Each step takes 64 sites, each given 31 near ones. It follows the gradient of their log density,
preconditioned by a running mean of its Fisher information; both come in closed form from how each
conditional's mean and variance move. Neighbours are found again as the metric moves. A third of the
conditionals see only a thinned sample, which is what teaches the long range.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx import progress
from gpx.core import jitter
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params
from gpx.inference import dense, gradients
from gpx.kernels import calls
from gpx.methods.record import Learned
from gpx.methods.space import MIXING_PRECISION, Space, inverse_root
from gpx.runtime import staging
from gpx.selection.neighbours import Index
from gpx.selection.sites import Sites
from gpx.solvers.lbfgs import Stop

BATCH, NEIGHBOURS, STEPS = 64, 31, 160
FEWEST_SITES = 4 * BATCH
_SEARCH_AT = (0, 4, 10, 20, 40, 70, 100, 130)  # the metric moves most at first
_THINNING = (1, 4, 1, 1, 16, 1, 1, 64, 1)
_MOST_SEARCHED = 2**16  # sites, where a tree cannot be used
_FIRST_RATE, _LAST_RATE, _LONGEST_MOVE = 0.5, 0.03, 0.3
_DAMPING, _MIXING_DAMPING = 3e-3, 0.1
_MEMORY = 0.9
_WORST_SQUARED_ERROR = 30  # in variances; an outlier pulls no harder than this


def _sensitivities(
    options: staging.Static,
    params: Params,
    x: Float[Array, "batch size D"],
    y: Float[Array, "batch size"],
    share: Float[Array, "batch size"],
) -> tuple[Float[Array, " batch"], Float[Array, "batch slots"], Float[Array, "batch slots"]]:
    """Each last site's error in stds, and the gradients of its log variance and mean in stds."""
    kernel, learned = options.value, calls.noise_variance(params)

    def one(x: Array, y: Array, share: Array) -> tuple[Array, Array, Array]:
        x, amount = x.at[:, -1].add((share - 1) * learned), jitter.smallest(x.dtype)
        root = dense.Block(kernel, amount, params, x, y, jnp.ones(len(y), bool)).root()
        whitened, row = dot(root, y), root[-1]

        def along(side: Array) -> Array:
            between = calls.contract(kernel, params, x, x, row[:, None] * side)[0]
            own = gradients.contract_diagonal(kernel, params, x, 0 * row, row * side * share)[0]
            vector, signal, noise = gradients.add(between, own)
            return jnp.hstack([signal, vector, noise])

        return whitened[-1], along(row), along(dot(whitened.at[-1].set(0), root))

    return jax.vmap(one)(x, y, share)


def _groups(
    z: Float[np.ndarray, "s E"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, "count size"]:
    """Random sites, each after its neighbours."""
    own = np.resize(rng.choice(len(z), min(count, len(z)), replace=False), count)
    rows, thinning = np.empty((count, NEIGHBOURS + 1), int), np.resize(_THINNING, count)
    for factor in np.unique(thinning):
        size, chosen = max(len(z) // factor, 2 * NEIGHBOURS), thinning == factor
        size = size if z.shape[1] <= 4 else min(size, _MOST_SEARCHED)
        pool = np.arange(size) if size == len(z) else rng.choice(len(z), size, replace=False)
        index = Index(z[pool], few_queries=factor > 1 or size <= 2048)
        rows[chosen] = pool[index.nearest(z[own[chosen]], NEIGHBOURS + 1)]
    others = np.argsort(rows == own[:, None], 1, kind="stable")[:, :-1]
    return np.c_[np.take_along_axis(rows, others, 1), own]


def request(kernel: Kernel, params: Params, sites: Sites) -> tuple:
    """The one program that learning needs, with arguments of the right shapes."""
    example = sites.take(np.zeros((BATCH, NEIGHBOURS + 1), int))
    return _sensitivities, staging.Static(kernel), params, *example[:3]


def learn(
    kernel: Kernel,
    start: Params,
    sites: Sites,
    rng: np.random.Generator,
    steps: int = STEPS,
    time_used: Callable[[int], float] = lambda step: 0.0,
) -> Learned:
    """Ends after `steps`, or when time_used(step) reaches 1. The rate falls toward either end."""
    space, static, n = Space(kernel, start), staging.Static(kernel), len(sites.y)
    program = staging.compiled(*request(kernel, start, sites))
    prior, within = space.is_mixing * MIXING_PRECISION / n, sites.spare_rows / n
    damping = np.where(space.is_mixing, _MIXING_DAMPING, _DAMPING) / space.strides**2 + prior
    damping[-1] += 2 * within
    searches = [*_SEARCH_AT, *range(_SEARCH_AT[-1] + 40, steps + 80, 40)]
    values, recent, step, sound = space.start, list[np.ndarray](), 0, 0
    while (done := max(step / max(steps, 1), time_used(step))) < 1 and steps:
        progress.note(f"learning, step {step + 1}")
        params = space.params(values)
        if step in searches:
            count = min(searches[searches.index(step) + 1], steps) - step
            found = _groups(calls.coordinates(kernel, params, sites.x), count * BATCH, rng)
            batches = iter(found.reshape(count, BATCH, -1))
        results = [
            np.asarray(a, float) for a in program(static, params, *sites.take(next(batches))[:3])
        ]
        usable = np.isfinite(np.column_stack(results)).all(1)
        error, by_variance, by_mean = (a[usable] for a in results)
        sound += usable.sum()
        weight = _WORST_SQUARED_ERROR / np.maximum(error**2, _WORST_SQUARED_ERROR)
        gradient = ((weight * error**2 - 1) / 2 @ by_variance + weight * error @ by_mean) / BATCH
        gradient -= prior * values
        gradient[-1] += within * (sites.scatter * np.exp(-2 * values[-1]) - 1)

        recent = [*recent[-11:], np.r_[by_variance / math.sqrt(2), by_mean]]
        if step % 5 == 0 or len(values) < 100:  # a large matrix is worth using a few times
            shares = _MEMORY ** np.arange(len(recent))[::-1]
            shares /= BATCH * shares.sum()
            rows = np.vstack([math.sqrt(s) * each for s, each in zip(shares, recent, strict=True)])
            root = inverse_root(rows, damping, space.free)
        move = root @ (gradient @ root) if root.ndim == 2 else root**2 * gradient
        move *= _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * (1 + math.cos(math.pi * done)) / 2
        move *= _LONGEST_MOVE / max(np.abs(move / space.strides).max(), _LONGEST_MOVE)
        values, step = np.clip(values + move, space.lower, space.upper), step + 1
    stop = Stop.NOT_FINITE if 2 * sound < step * BATCH else Stop.BUDGET
    return Learned(space.params(values), step, stop.value)
