"""Hyperparameter learning, as every method does it, for standardised data."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpx.core.types import Kernel, Params, Scalar
from gpx.kernels import augmented
from gpx.kernels.expression import Expression, Slot
from gpx.methods.record import Learned, Settings
from gpx.methods.space import LARGEST_LOG_STD, WIDEST_LOG, log_noise_floor
from gpx.solvers import lbfgs


def default_start(kernel: Kernel, dimensions: int) -> Params:
    """The authors' start, with longer lengthscales above 8 dimensions.

    At unit lengthscales every pair of points there is uncorrelated, and the gradient vanishes.
    """
    if isinstance(kernel, Expression):
        return kernel.packed(np.array([slot.default for slot in kernel.every_slot(dimensions)]))
    shape = () if getattr(kernel, "isotropic", False) else (dimensions,)
    logs: Any = np.full(shape, 0.5 * math.log(max(dimensions / 8, 1))), np.array(0.0), np.log(0.25)
    return Params(*logs)


def _for_each_params(tree: Any, for_params: Callable[[Params], Any], otherwise: float) -> Any:
    """Fills `tree`. Any array outside a Params, such as inducing points, gets `otherwise`."""

    def fill(node: Any) -> Any:
        if isinstance(node, Params):
            return Params(*map(jnp.full_like, node, for_params(node)))
        return jnp.full_like(node, otherwise)

    return jax.tree.map(fill, tree, is_leaf=lambda node: isinstance(node, Params))


def _flags(kernel: Kernel, params: Params, flagged: Callable[[Slot], bool]) -> tuple:
    kernel = augmented.bare(kernel)
    if not isinstance(kernel, Expression):
        return False, False, False
    signal, *vector, noise = map(flagged, kernel.slots_of(params))
    return np.reshape(vector, params.log_lengthscale.shape), signal, noise


def _bounds(start: Any, kernel: Kernel) -> tuple[Any, Any]:
    """Lower and upper limits. For a value that is held fixed, both are its start."""

    def limit(widest: Callable[[Params], tuple], otherwise: float) -> Any:
        def for_params(params: Params) -> Any:
            return map(jnp.where, _flags(kernel, params, lambda s: s.held), params, widest(params))

        return _for_each_params(start, for_params, otherwise)

    lower = limit(lambda p: (-WIDEST_LOG, -WIDEST_LOG, log_noise_floor(p[2].dtype)), -math.inf)
    return lower, limit(lambda _: (WIDEST_LOG, LARGEST_LOG_STD, LARGEST_LOG_STD), math.inf)


def _strides(start: Any, kernel: Kernel) -> Any:
    """A natural step in each value. A period's shifts the phase by a radian across the data."""

    def for_params(params: Params) -> tuple:
        is_period = _flags(kernel, params, lambda slot: slot.name == "period")[0]
        if not np.any(is_period):
            return 1, 1, 1
        radian = jnp.minimum(jnp.exp(params.log_lengthscale) / (2 * math.pi), 1)
        return jnp.where(is_period, radian, 1), 1, 1

    return _for_each_params(start, for_params, 1)


def maximise_within(
    log_likelihood: Callable[[Any], Scalar],
    params: Any,
    rows: Any,
    limits: lbfgs.Limits,
    kernel: Kernel,
) -> Learned:
    # In nats for each row, one tolerance suits every size of problem.
    best, info = lbfgs.minimise(
        lambda p: -log_likelihood(p) / rows,
        params,
        _bounds(params, kernel),
        limits,
        _strides(params, kernel),
    )
    return Learned(best, info.evaluations, info.stop)


def maximise(
    log_likelihood: Callable[[Any], Scalar], params: Any, rows: Any, settings: Settings
) -> Learned:
    """Runs L-BFGS from `params` on a log likelihood that sums over `rows` observations."""
    limits = lbfgs.Limits(settings.max_iterations)
    return maximise_within(log_likelihood, params, rows, limits, settings.kernel)
