"""The compiled programs for a batch of patches. A patch is an exact GP on a few hundred rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gpx.inference import dense
from gpx.inference.posterior import moments
from gpx.inference.rows import Rows
from gpx.kernels import calls
from gpx.kernels.distances import squared_distances
from gpx.linalg import products
from gpx.runtime import blocks, compiler, staging
from gpx.types import Kernel, Params, Prediction, Scalar

SHARPNESS = 3
# Rows near a point are weighted by (distance^2 / its mean + share)^-power, from sharp to broad.
REACHES = ((0.005, 6), (0.05, 4), (0.3, 3))


class Factors(NamedTuple):
    x: Float[Array, "batch m D"]
    weights: Float[Array, "batch m"]
    roots: Float[Array, "batch m m"]
    surprise: Float[Array, "batch m"]  # each row's |leave-one-out error| in stds; -1 for padding


class Answers(NamedTuple):
    mean: Float[Any, " t"]
    variance: Float[Any, " t"]
    surprise: Float[Any, "t reaches"]  # that of the rows around the point


def _surprise(weights: Array, precision: Array, real: Array) -> Array:
    return jnp.where(real, jnp.abs(weights) / jnp.sqrt(jnp.maximum(precision, 1e-30)), -1)


def factorise(kernel: staging.Static, amount: Scalar, params: Params, patches: Rows) -> Factors:
    def one(patch: Rows) -> Factors:
        block = dense.Block(kernel.value, amount, params, patch)
        weights, root = block.weights(), block.root()
        return Factors(patch.x, weights, root, _surprise(weights, jnp.sum(root**2, 0), patch.real))

    return blocks.batched(one)(patches)


@compiler.in_haste()
def restricted(
    factors: Factors, y: Float[Array, "batch m"], kept: Bool[Array, "batch m"]
) -> Factors:
    """The factors of the kept rows alone. They must come first, and so lead the Cholesky factor."""

    def one(patch: Factors, y: Array, kept: Array) -> Factors:
        root = patch.roots * products.indicator(kept, y)[:, None]
        weights = products.dot(products.dot(root, y), root)
        return Factors(patch.x, weights, root, _surprise(weights, jnp.sum(root**2, 0), kept))

    return blocks.batched(one)(factors, y, kept)


def _nearby_surprise(
    kernel: Kernel, params: Params, x: Array, points: Array, surprise: Float[Array, "m #t"]
) -> list[Float[Array, " t"]]:
    z = calls.coordinates(kernel, params, jnp.concatenate([x, points]))
    rows, own = jnp.split(z - z[0], [len(x)])
    real = (surprise >= 0).astype(rows.dtype)
    r2 = jnp.maximum(squared_distances(rows, own), 0)
    r2 = jnp.minimum(r2 / (jnp.sum(real * r2, 0) / jnp.sum(real, 0).clip(1) + 1e-20), 100)
    weights = (real * (1 / (r2 + share)) ** power for share, power in REACHES)
    return [jnp.sum(weight * surprise, 0) / (weight.sum(0) + 1e-30) for weight in weights]


def answer(
    options: staging.Static, params: Params, factors: Factors, points: Float[Array, "batch t D"]
) -> Float[Array, "batch t answers"]:
    """The columns are the mean, the variance and any surprises."""
    kernel, surprises = options.value

    def one(patch: Factors, points: Array) -> Array:
        cross, root = calls.matrix(kernel, params, patch.x, points), patch.roots
        columns = [
            *moments(kernel, params, cross, patch.weights, products.Triangular(root), points)
        ]
        if surprises:
            columns += _nearby_surprise(kernel, params, patch.x, points, patch.surprise[:, None])
        return jnp.stack(columns, 1)

    return blocks.batched(one)(factors, points)


@compiler.in_haste()
def answer_without(
    options: staging.Static,
    params: Params,
    factors: Factors,
    places: Int[Array, "batch t"],
    own: Rows,
) -> Float[Array, "batch t answers"]:
    """As `answer`, at the patch's own rows and without each in turn (Dubrule 1983)."""
    kernel, surprises = options.value

    def one(patch: Factors, places: Array, own: Rows) -> Array:
        precision = jnp.maximum(jnp.sum(patch.roots**2, 0), 1e-30)
        errors, noise = (
            patch.weights[places] / precision[places],
            calls.row_noise(params, own.known),
        )
        columns = [own.y - errors, jnp.maximum(1 / precision[places] - noise, 0)]
        if surprises:
            coupling = products.dot(products.transposed(patch.roots[:, places]), patch.roots).T
            others = (patch.surprise >= 0)[:, None] & (jnp.arange(len(patch.x))[:, None] != places)
            weights = patch.weights[:, None] - coupling * errors
            left = precision[:, None] - coupling**2 / precision[places]
            columns += _nearby_surprise(
                kernel, params, patch.x, own.x, _surprise(weights, left, others)
            )
        return jnp.stack(columns, 1)

    return blocks.batched(one)(factors, places, own)


def blended(each: Float[Any, "t patches answers"], variances: Any = None) -> Answers:
    """Weighted by a power of each patch's precision."""
    variances = (each[..., 1:2] if variances is None else variances) + 1e-30
    weights = (variances.min(1, keepdims=True) / variances) ** SHARPNESS
    table = (weights * each).sum(1) / weights.sum(1)
    return Answers(table[:, 0], table[:, 1], table[:, 2:])


class OnePatch(NamedTuple):
    """The exact GP's factors, padded so that their shape seldom changes."""

    params: Params
    factors: Factors
    options: staging.Static

    def answers(self, x: Float[Array, "t D"]) -> Answers:
        return blended(answer(self.options, self.params, self.factors, x[None])[0, :, None])

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        return Prediction(*self.answers(x)[:2], calls.noise_variance(self.params))
