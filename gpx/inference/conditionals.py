"""Vecchia's (1988) approximation: each point is conditioned only on its nearest neighbours."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gpx.core import jitter, tiles
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params, Prediction, Scalar
from gpx.inference import dense, gradients, objective
from gpx.kernels import augmented, calls
from gpx.local import batch_size
from gpx.runtime import blocks, devices, staging, tuning
from gpx.selection.neighbours import Index


class Conditionals(NamedTuple):
    """Groups of points. The last of each is predicted from the real ones before it."""

    x: Float[Array, "groups size D"]
    y: Float[Array, "groups size"]
    mask: Bool[Array, "groups size"]


def conditional(
    kernel: Kernel,
    amount: Scalar,
    params: Params,
    x: Float[Array, "size D"],
    y: Float[Array, " size"],
    mask: Bool[Array, " size"],
) -> tuple[Scalar, Params, Float[Array, "size D"], Float[Array, " size"]]:
    """The last row's log density given the others, and its gradient in params, x and y."""
    root = dense.Block(kernel, amount, params, x, y, mask).root()
    whitened = dot(root, jnp.where(mask, y, 0))
    row, error = root[-1], whitened[-1]
    value = jnp.log(row[-1]) - 0.5 * (error**2 + dense.LOG_2PI)
    # The joint gradient weights less those of the neighbours alone leave rank two.
    side = 0.5 * (error**2 - 1) * row + error * dot(whitened.at[-1].set(0), root)
    between, by_rows, by_columns = calls.contract(kernel, params, x, x, row[:, None] * side)
    along, by_x = gradients.contract_diagonal(kernel, params, x, amount * row * side, row * side)
    by_params = gradients.add(between, along)
    return value, by_params, by_rows + by_columns + by_x, -error * row


def log_likelihood(params: Params, groups: Conditionals, kernel: Kernel) -> Scalar:
    """The sum of the groups' conditional log densities."""

    def value_and_gradient(amount: Scalar, params: Params, *groups: Array) -> tuple:
        def one(*group: Array) -> tuple[Any, Any]:
            results = conditional(kernel, amount, params, *group)
            return results[:2], results[2:]

        (value, by_params), by_data = blocks.stream_items(one, groups, batch_size(groups[0]))
        return value, (by_params, *by_data)

    return objective.evaluate(value_and_gradient, params, *groups)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NeighbourPosterior:
    """The training rows, in host memory, and how many of them each prediction uses."""

    params: Params
    x: Float[Any, "n D"]
    y: Float[Any, " n"]
    m: int = dataclasses.field(metadata={"static": True})
    kernel: Kernel = dataclasses.field(metadata={"static": True})

    @functools.cached_property
    def index(self) -> Index:
        return Index(calls.coordinates(self.kernel, self.params, np.asarray(self.x)))

    @property
    def jitter(self) -> float:
        return jitter.smallest(self.x.dtype)


def condition(options: staging.Static, params: Params, x: Array, y: Array, x_test: Array) -> tuple:
    """Each test point's mean and variance given its own rows x and y, and the jitter."""
    kernel = options.value

    def attempt(amount: Scalar, params: Params, *items: Array) -> tuple:
        def one(x: Array, y: Array, point: Array) -> tuple[Scalar, Scalar]:
            sides = jnp.stack([calls.matrix(kernel, params, x, point[None])[:, 0], y])
            products = tiles.quadratic_forms(dense.covariance(kernel, amount, params, x), sides)
            return products[0, 1], calls.diagonal(kernel, params, point[None])[0] - products[0, 0]

        return (blocks.map_items(one, items, batch_size(items[0])),)

    ((mean, variance),), amount = jitter.escalate(
        attempt, params, x, y, x_test, start=jitter.smallest(x.dtype)
    )
    return mean, jnp.maximum(variance, 0), amount


@staging.on_host
def predict(posterior: NeighbourPosterior, x_test: Float[Any, "t D"]) -> Prediction:
    """Each point's exact GP prediction from its m nearest training points, in O(m^3)."""
    params, x, y, x_test = devices.fetch((posterior.params, posterior.x, posterior.y, x_test))
    if x_test.shape[1] < x.shape[1]:  # replicates were merged, which gave the rows known noise
        x_test = augmented.with_noise_column(x_test)
    neighbour_floats = posterior.m * x.shape[1]
    _, size = tuning.even_split(len(x_test), max(2**22 // neighbour_floats, 1))
    parts = []
    for start in range(0, len(x_test), size):
        points = x_test.take(np.arange(start, start + size), 0, mode="clip")  # one shape for all
        rows = posterior.index.nearest(
            calls.coordinates(posterior.kernel, params, points), posterior.m
        )
        answer = staging.run(
            condition, staging.Static(posterior.kernel), params, x[rows], y[rows], points
        )
        *moments, amount = devices.fetch(answer)
        if amount > 1.5 * posterior.jitter:
            warnings.warn(
                f"Jitter of {amount:.0e} was needed to predict from neighbours.", stacklevel=2
            )
        parts.append(moments)
    mean, variance = np.concatenate(parts, 1)[:, : len(x_test)]
    return Prediction(mean, variance, np.exp(2 * params.log_noise_std))
