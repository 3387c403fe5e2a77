"""Distances between two sets of points, and their gradients, with no array of shape (a, b, D)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gpx.linalg.products import dot, force_copy, identity
from gpx.runtime import tuning
from gpx.types import Inputs, InputsA, InputsB, Pairwise

# Up to this many dimensions, plain differences are as fast as a product and lose no digits.
_DIRECT_DIMENSIONS = 4
_UNROLLED = 8  # terms that one step of `_sum_over_leading_axis` adds
_ROUNDING = 8  # the error of |a|^2 + |b|^2 - 2 a.b, in units of eps (|a|^2 + |b|^2)


def _transposed(x: Inputs) -> Float[Array, "D n"]:
    """Returns x.T, copied by a product. A loop with a transpose fused in does not vectorise."""
    width = max(x.shape[1], 2)  # XLA would optimise a product of width one away
    first_rows = jnp.asarray(identity(width, x.dtype)[: x.shape[1]])
    return dot(first_rows, jnp.broadcast_to(x, (len(x), width)).T)


def squared_distances(a: InputsA, b: InputsB, exact_zeros: bool = False) -> Pairwise:
    """Returns r2_ij = |a_i - b_j|^2.

    In more than a few dimensions this is computed as |a_i|^2 + |b_j|^2 - 2 a_i . b_j, which loses
    digits unless the points are centred. Equal points then come out near zero, on either side.
    With `exact_zeros`, whatever is within rounding error of zero is set to zero.
    """
    if a.shape[1] <= _DIRECT_DIMENSIONS:
        columns = zip(_transposed(a), _transposed(b), strict=True)
        squares = [(a_d[:, None] - b_d) ** 2 for a_d, b_d in columns]
        return jax.tree.reduce(jnp.add, squares)
    norms = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1)
    r2 = norms - 2 * dot(a, b.T)
    if exact_zeros:
        return jnp.where(r2 < _ROUNDING * jnp.finfo(r2.dtype).eps * norms, 0, r2)
    return r2


def _in_groups(a: Float[Array, "n ..."]) -> Float[Array, "groups size ..."]:
    """Splits the leading axis into groups of equal size, padded with zeros."""
    count, size = tuning.even_split(len(a), _UNROLLED)
    padding = [(0, count * size - len(a))] + [(0, 0)] * (a.ndim - 1)
    return jnp.pad(a, padding).reshape(count, size, *a.shape[1:])


def _sum_over_leading_axis(term: Callable[..., Array], zeros: Array, *sequences: Array) -> Array:
    """Returns sum_i term(*(s[i] for s in sequences)). `term` must be 0 on the zero padding.

    XLA vectorises this loop, and is many times slower on one broadcast with a reduction.
    """

    def add_group(total: Array, group: tuple[Array, ...]) -> tuple[Array, None]:
        for arguments in zip(*group, strict=True):
            total = total + term(*arguments)
        return force_copy(total), None

    total, _ = jax.lax.scan(add_group, zeros, tuple(map(_in_groups, sequences)))
    return total


def _pairwise_zeros(a: InputsA, b: InputsB) -> Pairwise:
    return jnp.zeros((len(a), len(b)), a.dtype)


def manhattan(a: InputsA, b: InputsB) -> Pairwise:
    """Returns M_ij = sum_d |a_id - b_jd|."""

    def term(a_d: Float[Array, " a"], b_d: Float[Array, " b"]) -> Pairwise:
        return jnp.abs(a_d[:, None] - b_d)

    return _sum_over_leading_axis(term, _pairwise_zeros(a, b), _transposed(a), _transposed(b))


def mismatches(costs: Float[Array, " D"], a: InputsA, b: InputsB) -> Pairwise:
    """Returns H_ij = sum_d costs_d [a_id != b_jd], a weighted Hamming distance."""

    def term(cost: Float[Array, ""], a_d: Float[Array, " a"], b_d: Float[Array, " b"]) -> Pairwise:
        return jnp.where(a_d[:, None] != b_d, cost, 0)

    zeros = _pairwise_zeros(a, b)
    return _sum_over_leading_axis(term, zeros, costs, _transposed(a), _transposed(b))


def _signed_sums(a: InputsA, b: InputsB, weights: Pairwise) -> InputsB:
    """Returns G_jd = sum_i weights_ij sign(b_jd - a_id), with sign(0) = 0."""
    columns = _transposed(b)

    def term(a_i: Float[Array, " D"], weights_i: Float[Array, " b"]) -> Float[Array, "D b"]:
        is_above = columns > a_i[:, None]
        if_not_above = jnp.where(columns < a_i[:, None], -weights_i, 0)
        return jnp.where(is_above, weights_i, if_not_above)

    return _sum_over_leading_axis(term, jnp.zeros_like(columns), a, weights).T


def _manhattan_gradient(
    points: tuple[InputsA, InputsB], weights: Pairwise
) -> tuple[InputsA, InputsB]:
    """Returns the gradient of S = sum_ij weights_ij M_ij. As d|u|/du = sign(u),

    dS/da_id = sum_j weights_ij sign(a_id - b_jd) and dS/db_jd = sum_i weights_ij sign(b_jd - a_id).
    """
    a, b = points
    return _signed_sums(b, a, weights.T), _signed_sums(a, b, weights)


def _symmetric_manhattan_gradient(
    points: tuple[InputsA, InputsA], weights: Pairwise
) -> tuple[InputsA, None]:
    """Returns the sum of those two gradients, for b = a, as the gradient in a.

    That sum is sum_i (weights_ij + weights_ji) sign(a_jd - a_id), which takes only one pass.
    """
    a, b = points
    return _signed_sums(a, b, weights + weights.T), None


def _mismatches_gradient(
    points: tuple[InputsA, InputsB], weights: Pairwise
) -> tuple[Float[Array, " D"], None, None]:
    """Returns the gradient of S = sum_ij weights_ij H_ij.

    H is linear in the costs, so dS/dcosts_d = sum_ij weights_ij [a_id != b_jd]. It is piecewise
    constant in the points, so they have no gradient.
    """
    a, b = points
    columns = _transposed(b)

    def term(a_i: Float[Array, " D"], weights_i: Float[Array, " b"]) -> Float[Array, "D b"]:
        return jnp.where(columns != a_i[:, None], weights_i, 0)

    by_costs = _sum_over_leading_axis(term, jnp.zeros_like(columns), a, weights).sum(1)
    return by_costs, None, None


def _with_gradient(
    distance: Callable[..., Pairwise], gradient: Callable[..., tuple]
) -> Callable[..., Pairwise]:
    """Returns `distance` with `gradient((a, b), weights)` as its reverse-mode rule."""

    def forward(*arguments: Array) -> tuple[Pairwise, tuple[InputsA, InputsB]]:
        *_, a, b = arguments
        return distance(*arguments), (a, b)

    wrapped = jax.custom_vjp(distance)
    wrapped.defvjp(forward, gradient)
    return wrapped


class ColumnDistances(NamedTuple):
    """The two distances that are sums over columns, with one choice of how to differentiate them.

    Attributes:
      manhattan: computes what this module's `manhattan` does.
      mismatches: computes what this module's `mismatches` does.
    """

    manhattan: Callable[..., Pairwise]
    mismatches: Callable[..., Pairwise]


# JAX differentiates these in any mode, but in reverse mode it keeps a matrix for each column.
PLAIN = ColumnDistances(manhattan, mismatches)
# These keep only the points, but have no forward mode. They serve `contract`.
CLOSED_FORM = ColumnDistances(
    manhattan=_with_gradient(manhattan, _manhattan_gradient),
    mismatches=_with_gradient(mismatches, _mismatches_gradient),
)
# The same, for distances from a set of points to itself.
SYMMETRIC = CLOSED_FORM._replace(manhattan=_with_gradient(manhattan, _symmetric_manhattan_gradient))
