"""Hyperparameter learning, as every method does it, for standardised data."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from gpx.core.types import Kernel, Params, Scalar
from gpx.methods.record import Learned, Settings
from gpx.solvers import lbfgs

_WIDEST_LOG = 12.0
_LARGEST_LOG_STD = 7.0


def log_noise_floor(dtype: DTypeLike) -> float:
    """Below this noise, rounding error in the kernel matrix would take the noise's place."""
    return math.log(1e-4 if jnp.dtype(dtype) == jnp.float64 else 3e-3)


def default_start(kernel: Kernel, dimensions: int) -> Params:
    """The authors' start, with longer lengthscales above 8 dimensions.

    At unit lengthscales every pair of points there is uncorrelated, and the gradient vanishes.
    """
    shape = () if getattr(kernel, "isotropic", False) else (dimensions,)
    logs: Any = np.full(shape, 0.5 * math.log(max(dimensions / 8, 1))), np.array(0.0), np.log(0.25)
    return Params(*logs)


def _bounds(start: Any) -> tuple[Any, Any]:
    """Limits for each Params in `start`; any other array, such as inducing points, is free."""

    def limit(for_params: Callable[[Any], tuple], otherwise: float) -> Any:
        def fill(node: Any) -> Any:
            if isinstance(node, Params):
                return Params(*map(jnp.full_like, node, for_params(node.log_noise_std.dtype)))
            return jnp.full_like(node, otherwise)

        return jax.tree.map(fill, start, is_leaf=lambda node: isinstance(node, Params))

    lower = limit(lambda dtype: (-_WIDEST_LOG, -_WIDEST_LOG, log_noise_floor(dtype)), -math.inf)
    return lower, limit(lambda _: (_WIDEST_LOG, _LARGEST_LOG_STD, _LARGEST_LOG_STD), math.inf)


def maximise_within(
    log_likelihood: Callable[[Any], Scalar], params: Any, rows: Any, limits: lbfgs.Limits
) -> Learned:
    # In nats for each row, one tolerance suits every size of problem.
    best, info = lbfgs.minimise(
        lambda p: -log_likelihood(p) / rows, params, _bounds(params), limits
    )
    return Learned(best, info.evaluations, info.stop)


def maximise(
    log_likelihood: Callable[[Any], Scalar], params: Any, rows: Any, settings: Settings
) -> Learned:
    """Runs L-BFGS from `params` on a log likelihood that sums over `rows` observations."""
    return maximise_within(log_likelihood, params, rows, lbfgs.Limits(settings.max_iterations))
