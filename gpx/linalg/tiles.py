"""Inverting a large positive definite matrix that is stored as lower-triangle tiles.

The symmetric sweep operator does the Cholesky factorisation, its inversion and the product of the
inverses in one pass of n^3 operations. Every tile gets the same update, so the loops stay rolled
and compile time does not grow with n.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from gpx.linalg import products, small
from gpx.linalg.products import dot, part, with_part
from gpx.runtime import tuning
from gpx.types import Scalar


class Swept(NamedTuple):
    """What a sweep of A gives. XLA drops the work for any part that goes unread."""

    minus_inverse: Float[Array, "tiles b b"]  # left negated; a sweep that does not invert has none
    root: Float[Array, "n n"]  # the inverse of A's Cholesky factor
    solution: Float[Array, "count b"]  # inv(A) y
    quadratic: Scalar  # y^T inv(A) y
    log_determinant: Scalar


def positions(count: int) -> tuple[Int[Array, " tiles"], Int[Array, " tiles"]]:
    """The tile row and tile column of each stored tile."""
    rows, columns = np.tril_indices(count)
    return jnp.asarray(rows), jnp.asarray(columns)


def _fit_in_cache(count: int, width: int) -> bool:
    return count * (count + 1) // 2 <= tuning.batch_size(width**2)


def map_tiles(function: Callable[..., Any], count: int, width: int, *tiles: Array) -> Any:
    """Stacks function(tile row, tile column, *that tile of each array) over the stored tiles."""
    if count == 1:
        return jax.tree.map(lambda a: a[None], function(0, 0, *(each[0] for each in tiles)))
    arguments = (*positions(count), *tiles)
    if _fit_in_cache(count, width):
        return jax.vmap(function)(*arguments)
    return lax.map(lambda each: function(*each), arguments)


def _sweep_single(a: Float[Array, "n n"], y: Float[Array, " n"]) -> Swept:
    root, minus_inverse = small.invert(a)
    whitened = dot(root, y)
    return Swept(
        minus_inverse[None],
        root,
        dot(whitened, root)[None],
        jnp.sum(whitened**2),
        products.log_determinant(root),
    )


def sweep(tiles: Float[Array, "tiles b b"], y: Float[Array, "count b"], inverts: bool) -> Swept:
    """Solves for y, and gives NaN if the matrix is not positive definite.

    Tiles from the pivot's row up only build the inverse, so without `inverts` they are skipped.
    """
    count, width = y.shape
    if count == 1:
        return _sweep_single(tiles[0], y[0])
    rows, columns = positions(count)
    index = jnp.asarray(np.arange(count))

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[Any, Any]:
        tiles, y = state
        high, low = jnp.maximum(index, k), jnp.minimum(index, k)
        column = tiles[high * (high + 1) // 2 + low]
        pivot, _ = small.invert(column[k])
        side = (index - k)[:, None, None]
        minus_identity = -np.eye(width, dtype=y.dtype)
        column = jnp.where(side == 0, minus_identity, jnp.where(side < 0, column.mT, column))
        # Below the pivot this panel is a column of L, and from the pivot up one of -inv(L).T.
        panel = dot(column.reshape(-1, width), pivot.T).reshape(count, width, width)

        def updated(i: Array, j: Array, tile: Array) -> Array:
            return jnp.where((i == k) | (j == k), 0, tile) - dot(panel[i], panel[j].T)

        def update_in_place(t: Array, tiles: Array) -> Array:
            def new() -> Array:
                return updated(rows[t], columns[t], part(tiles, t, 1))

            def unused() -> Array:
                return jnp.zeros((1, width, width), y.dtype)

            return with_part(tiles, new() if inverts else lax.cond(rows[t] > k, new, unused), t)

        if inverts and _fit_in_cache(count, width):
            tiles = map_tiles(updated, count, width, tiles)
        else:
            tiles = lax.fori_loop(0, len(rows), update_in_place, tiles)
        whitened = dot(pivot, y[k])
        y = jnp.where(side[..., 0] == 0, 0, y) - dot(panel, whitened)
        root_rows = jnp.where(side <= 0, -panel, 0).reshape(-1, width).T
        return (tiles, y), (root_rows, jnp.sum(whitened**2), products.log_determinant(pivot))

    (tiles, y), (root, quadratic, log_determinant) = lax.scan(eliminate, (tiles, y), index)
    root = root.reshape(y.size, y.size)
    return Swept(tiles if inverts else tiles[:0], root, y, quadratic.sum(), log_determinant.sum())


def inverse_factor(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """inv(L) for the Cholesky factor L of a whole matrix of any size."""
    n = len(a)
    count, width = tuning.tile_layout(n)
    grid = products.pad_with_identity(a, count * width).reshape(count, width, count, width)
    rows, columns = positions(count)
    no_targets = jnp.zeros((count, width), a.dtype)
    return sweep(grid[rows, :, columns, :], no_targets, inverts=False).root[:n, :n]


def quadratic_forms(a: Float[Array, "n n"], sides: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """sides @ inv(a) @ sides.T, by block elimination: about a third of the work of an inverse."""
    count, width = tuning.even_split(
        len(a), max(2 * tuning.current().leaf, tuning.ceil_div(len(a), 4))
    )
    total = jnp.zeros((len(sides), len(sides)), a.dtype)
    for _ in range(count):
        root = inverse_factor(a[:width, :width])
        whitened, below = dot(sides[:, :width], root.T), dot(a[width:, :width], root.T)
        total += dot(whitened, whitened.T)
        a, sides = (
            a[width:, width:] - dot(below, below.T),
            sides[:, width:] - dot(whitened, below.T),
        )
    return total
