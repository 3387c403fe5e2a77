"""Hyperparameters for sites: by the exact likelihood if they are few, else from minibatches."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from gpx import exact
from gpx.core.types import Kernel, Params, Scalar
from gpx.kernels import calls
from gpx.methods import coarse, minibatch, padding, stepping
from gpx.methods.record import Learned, Settings
from gpx.methods.space import MIXING_PRECISION, Space
from gpx.runtime import tuning, workers
from gpx.selection.sites import Sites
from gpx.solvers.lbfgs import Limits

_MIXING_ITERATIONS = 40


def _likelihood(params: Params, sites: Sites, kernel: Kernel) -> Scalar:
    noise = calls.noise_variance(params)
    x = jnp.asarray(sites.x).at[:, -1].add((sites.share - 1) * noise)
    within = -sites.spare_rows / 2 * (jnp.log(noise) + sites.scatter / noise)
    return exact.log_marginal_likelihood(params, x, sites.y, kernel) + within


def exact_problem(kernel: Kernel, sites: Sites) -> stepping.Problem:
    n, number = len(sites.y), sites.y.dtype.type
    x, y = padding.padded(sites.x, sites.y)
    share = np.pad(sites.share, (0, tuning.bucket(n) - n), constant_values=1)
    data = Sites(x, y, share, number(sites.spare_rows), number(sites.scatter))
    rows = n + int(sites.spare_rows)
    return stepping.Problem(_likelihood, kernel, data, rows, padding.log_likelihood(len(y) - n))


def exactly(kernel: Kernel, start: Params, sites: Sites, limits: Limits, screen: bool) -> Learned:
    """A full metric is kept only if it gains more nats than it has free entries (Akaike's rule)."""
    problem, space = exact_problem(kernel, sites), Space(kernel, start)
    sample = (sites.x, sites.y) if screen else None
    best, root = stepping.maximise(problem, start, limits, sample, mixing=False)
    mixing = space.is_mixing & space.free
    entries = mixing.sum() / 2  # a metric is symmetric
    if 0 < entries < len(sites.y) and limits.iterations and math.isfinite(best.loss):
        wider = root + (np.diag(mixing) if root.ndim == 2 else mixing)
        brief = limits._replace(
            iterations=min(limits.iterations, _MIXING_ITERATIONS), tolerance=1e-4
        )
        full = stepping.descend(
            problem, space, best.values, wider, brief, MIXING_PRECISION * mixing
        )
        earned = (best.loss - full.loss) * problem.rows > entries
        total = best.evaluations + full.evaluations
        best = best._replace(values=full.values if earned else best.values, evaluations=total)
    return stepping.learned(best, kernel, start)


def from_minibatches(
    kernel: Kernel,
    start: Params,
    sites: Sites,
    rng: np.random.Generator,
    screen: bool,
    steps: int,
    time_used: Callable[[int], float] = lambda step: 0.0,
    hurried: bool = False,
) -> Learned:
    starts = [start]
    if screen and coarse.can_start(kernel, sites.y, steps):
        rough = coarse.Coarse(kernel, start, sites.x, sites.y)
        starts = list(map(rough.space.params, rough.rivals(several=not hurried)))
    return minibatch.learn(kernel, starts, sites, rng, steps, time_used)


def steps_for(max_iterations: int) -> int:
    """The default limit of 100 iterations stands for the usual number of steps."""
    return minibatch.STEPS * max_iterations // Limits().iterations


def learn(
    kernel: Kernel, start: Params, sites: Sites, rng: np.random.Generator, settings: Settings
) -> Learned:
    screen, iterations = settings.start != "given", settings.max_iterations
    with workers.on(workers.own_devices()[0]), workers.one_blas_thread():
        if len(sites.y) < minibatch.FEWEST_SITES:
            return exactly(kernel, start, sites, Limits(iterations), screen)
        return from_minibatches(kernel, start, sites, rng, screen, steps_for(iterations))
