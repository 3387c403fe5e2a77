"""The pcg method: SoD's hyperparameters, then the exact mean on all rows by preconditioned CG.

Conditioning on fewer rows can only raise a variance. So the variances from the subset and from a
point's nearest neighbours both bound the exact one from above, and the smaller is reported.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from gpx import exact
from gpx.core import tiles
from gpx.core.linalg import dot
from gpx.core.types import Params, Prediction
from gpx.inference import conditionals
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.posterior import Posterior
from gpx.kernels import augmented, calls
from gpx.methods import subset
from gpx.methods.record import Settings, powers_of_two
from gpx.runtime import devices, staging
from gpx.solvers import iterative, products
from gpx.solvers.products import Product

_NEIGHBOURS = 48
_MOST_ITERATIONS = 1000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IterativePosterior:
    weights: Float[Array, " n"]
    subset: Posterior
    neighbours: NeighbourPosterior
    warnings: tuple[str, ...] = dataclasses.field(metadata={"static": True})


def _precondition(factor: Float[Array, "m n"], diagonal: Array, residual: Array) -> Array:
    return residual / diagonal - dot(dot(factor, residual), factor)


def _preconditioner(product: Product, chosen: subset.Subset) -> Partial:
    """The inverse of a low-rank approximation to K from the subset, plus a diagonal."""
    params, kernel = product.params, product.kernel
    # Far less noise than the data's only keeps the subset's matrix positive.
    sharp = params._replace(log_noise_std=params.log_noise_std - 5)
    points = chosen.x.at[:, -1].set(0) if augmented.has_known_noise(kernel) else chosen.x
    v = dot(exact.train(sharp, points, chosen.y, kernel).root, kernel(params, chosen.x, product.x))
    prior = calls.diagonal(kernel, params, product.x)
    missed = jnp.maximum(jnp.mean(prior - jnp.sum(v**2, 0)), 0)
    # The last term keeps rounding in the low-rank part from outweighing the diagonal.
    diagonal = (
        calls.row_noise(kernel, params, product.x)
        + missed
        + 100 * jnp.finfo(v.dtype).eps * prior.sum()
    )
    inner_root = tiles.inverse_factor(jnp.eye(len(v), dtype=v.dtype) + dot(v / diagonal, v.T))
    return Partial(_precondition, dot(inner_root, v) / diagonal, diagonal)


@staging.on_host
def _train(
    params: Params, chosen: subset.Subset, x: Array, y: Array, settings: Settings
) -> IterativePosterior:
    product = Product(params, devices.spread(x), settings.kernel)
    tolerance = max(1e-6, 300 * float(np.finfo(x.dtype).eps))
    weights, info = iterative.conjugate_gradients(
        product,
        y,
        preconditioner=staging.run(_preconditioner, product, chosen),
        tolerance=tolerance,
        max_iterations=_MOST_ITERATIONS,
    )
    warning = (
        f"CG had not converged after {info.iterations} iterations (relative residual "
        f"{info.residual:.1e}). Raise m."
    )
    return IterativePosterior(
        weights,
        staging.run(subset.sod.train, params, chosen, x, y, settings),
        NeighbourPosterior(
            devices.fetch(params),
            devices.fetch(x),
            devices.fetch(y),
            min(_NEIGHBOURS, len(x)),
            settings.kernel,
        ),
        () if info.converged else (warning,),
    )


def mean_and_bound(on_subset: Posterior, x: Array, weights: Array, x_test: Array) -> Prediction:
    mean = products.cross_product(on_subset.kernel, on_subset.params, x_test, x, weights)
    return exact.predict(on_subset, x_test)._replace(mean=mean)


@staging.on_host
def _test(posterior: IterativePosterior, x_test: Any) -> Prediction:
    arguments = posterior.subset, posterior.neighbours.x, posterior.weights, x_test
    prediction = devices.fetch(staging.run(mean_and_bound, *arguments))
    nearby = conditionals.predict(posterior.neighbours, x_test)
    return prediction._replace(variance=np.minimum(prediction.variance, nearby.variance))


pcg = subset.sod._replace(
    name="pcg",
    train=_train,
    test=_test,
    sizes=powers_of_two(256, 2048),
    default_m=1024,
    memory=lambda n, settings: subset.memory(n, settings) + 3.0 * settings.m * n,
    spreads=True,
)
