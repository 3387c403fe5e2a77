"""Solving with a large positive definite matrix, and inverting it, in square tiles.

A matrix of `count` tiles a side is stored as a stack of the tiles of its lower triangle, row by
row: (0, 0), (1, 0), (1, 1), (2, 0) and so on. So tile (i, j) is at place i (i + 1) / 2 + j.

The algorithm is the sweep operator that `small.py` derives, with a tile for each block. It does the
Cholesky factorisation, the inversion of the factor and the product of the inverses in one pass of
n^3 operations. Every tile gets the same update, so the loops stay rolled, and the compile time does
not grow with n.

Each step of a loop takes one tile on the serial route, and a group of tiles on the parallel route,
whose operations are then large enough for XLA to share among the cores. `runtime/tuning.py`
chooses. The arithmetic is the same on both.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from gpx.linalg import products, small
from gpx.linalg.products import dot, part, with_part
from gpx.runtime import blocks, tuning
from gpx.types import Scalar

# `quadratic_forms` compiles each of its steps separately, so they must be few and not too small.
_MAX_ELIMINATION_STEPS = 4
_LEAVES_PER_ELIMINATION_STEP = 2


class Swept(NamedTuple):
    """What a sweep of A = L L^T and y gives. XLA drops the work for any field that goes unread.

    Attributes:
        minus_inverse: The tiles of -inv(A). Use it only if the sweep was asked to invert.
        root: inv(L), as a whole matrix.
        solution: inv(A) y, cut up like y.
        quadratic: y^T inv(A) y.
        log_determinant: log|A|.
    """

    minus_inverse: Float[Array, "tiles width width"]
    root: Float[Array, "n n"]
    solution: Float[Array, "count width"]
    quadratic: Scalar
    log_determinant: Scalar


def positions(count: int) -> tuple[Int[Array, " tiles"], Int[Array, " tiles"]]:
    """Returns the tile row and the tile column of each stored tile."""
    rows, columns = np.tril_indices(count)
    return jnp.asarray(rows), jnp.asarray(columns)


def _triangular_number(i: int | Array) -> int | Array:
    """Returns the number of stored tiles in the first i tile rows."""
    return i * (i + 1) // 2


def _fits_in_cache(count: int, width: int) -> bool:
    return bool(_triangular_number(count) <= tuning.batch_size(width**2))


def map_tiles(function: Callable[..., PyTree], count: int, width: int, *tiles: Array) -> PyTree:
    """Applies a function at each stored tile, and stacks the results.

    Args:
        function: Called with the tile's row, its column, and that tile of each stack in `tiles`.
        count: The number of tiles along one side of the matrix.
        width: The side of a tile.
        *tiles: Any number of stacks of tiles.
    """
    if count == 1:
        result = function(0, 0, *(stack[0] for stack in tiles))
        return jax.tree.map(lambda a: a[None], result)
    arguments = (*positions(count), *tiles)
    if _fits_in_cache(count, width):
        return jax.vmap(function)(*arguments)
    at_once = tuning.tiles_at_once(count, width)
    if at_once == 1:
        return lax.map(lambda of_one_tile: function(*of_one_tile), arguments)

    def of_group(group: tuple[Array, ...]) -> PyTree:
        # XLA would fuse the last operation with the storing of its result, which gets one thread.
        return lax.optimization_barrier(jax.vmap(function)(*group))

    groups = jax.tree.map(lambda a: a.reshape(-1, at_once, *a.shape[1:]), arguments)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2), lax.map(of_group, groups))


def sweep(
    tiles: Float[Array, "tiles width width"], y: Float[Array, "count width"], with_inverse: bool
) -> Swept:
    """Factorises A and solves for y. The results hold NaN if A is not positive definite.

    y is swept as one more column of A. With the pivot's root R and the panel W of `small.py`,

        z_k = R y_k,    y  <-  (y with block k set to zero) - W z_k,

    which leaves inv(A) y in the end. The z_k are the blocks of inv(L) y, as in forward
    substitution, so y^T inv(A) y = sum_k |z_k|^2. Likewise log|A| = sum_k log|P_k| for the
    pivots P_k.

    Args:
        tiles: The lower triangle of A.
        y: The right-hand side, cut into one piece for each tile row.
        with_inverse: Whether -inv(A) is wanted. If not, the tiles from the pivot's row up need not
            be updated. Later panels never read them, so the other results are the same.
    """
    count, width = y.shape
    if count == 1:
        return _sweep_one_tile(tiles[0], y[0])
    rows, columns = positions(count)
    index = jnp.asarray(np.arange(count))
    at_once = tuning.tiles_at_once(count, width)
    tile_of = operator.getitem if at_once == 1 else _tile_by_rows

    def sweep_tile(state: tuple[Array, Array], k: Int[Array, ""]) -> tuple[tuple, tuple]:
        tiles, y = state
        # Above the pivot, tile (i, k) is stored as its transpose, tile (k, i).
        stored_row = jnp.maximum(index, k)
        stored_column = jnp.minimum(index, k)
        stored = tiles[_triangular_number(stored_row) + stored_column]
        pivot_root, _ = small.invert(stored[k])
        below_pivot = (index - k)[:, None, None]  # It is negative above the pivot.
        is_pivot = below_pivot == 0
        column = jnp.where(below_pivot < 0, stored.mT, stored)
        column = jnp.where(is_pivot, -products.identity(width, y.dtype), column)
        panel = dot(column.reshape(-1, width), pivot_root.T).reshape(count, width, width)

        def updated(i: Array, j: Array, tile: Array) -> Array:
            product = dot(tile_of(panel, i), tile_of(panel, j).T)
            return jnp.where((i == k) | (j == k), 0, tile) - product

        def update_in_place(group: Int[Array, ""], tiles: Array) -> Array:
            first = group * at_once

            def computed() -> Array:
                arguments = (part(each, first, at_once) for each in (rows, columns, tiles))
                return blocks.batched(updated)(*arguments)

            def skipped() -> Array:
                return jnp.zeros((at_once, width, width), y.dtype)

            if with_inverse:
                return with_part(tiles, computed(), first)
            reaches_below_pivot = rows[first + at_once - 1] > k
            return with_part(tiles, lax.cond(reaches_below_pivot, computed, skipped), first)

        if with_inverse and _fits_in_cache(count, width):
            tiles = map_tiles(updated, count, width, tiles)
        else:
            tiles = lax.fori_loop(0, len(rows) // at_once, update_in_place, tiles)

        z = dot(pivot_root, y[k])
        y = jnp.where(below_pivot[..., 0] == 0, 0, y) - dot(panel, z)
        root_rows = jnp.where(below_pivot <= 0, -panel, 0).reshape(-1, width).T
        return (tiles, y), (root_rows, jnp.sum(z**2), products.log_determinant(pivot_root))

    (tiles, solution), of_each_step = lax.scan(sweep_tile, (tiles, y), index)
    root_rows, quadratics, log_determinants = of_each_step
    root = root_rows.reshape(y.size, y.size)
    minus_inverse = tiles if with_inverse else tiles[:0]
    return Swept(minus_inverse, root, solution, quadratics.sum(), log_determinants.sum())


def _tile_by_rows(
    tiles: Float[Array, "tiles width width"], place: Int[Array, ""]
) -> Float[Array, "width width"]:
    """Returns tiles[place], for use under `vmap`.

    Under `runtime.fast_compile`, XLA's threads gather whole tiles three times slower than rows.
    """
    width = tiles.shape[-1]
    rows = lax.optimization_barrier(place * width + jnp.arange(width))
    return lax.optimization_barrier(tiles.reshape(-1, width)[rows])


def _sweep_one_tile(a: Float[Array, "n n"], y: Float[Array, " n"]) -> Swept:
    root, minus_inverse = small.invert(a)
    z = dot(root, y)
    return Swept(
        minus_inverse=minus_inverse[None],
        root=root,
        solution=dot(z, root)[None],
        quadratic=jnp.sum(z**2),
        log_determinant=products.log_determinant(root),
    )


def cut(a: Float[Array, "n n"], count: int, width: int) -> Float[Array, "tiles width width"]:
    """Returns the stored tiles of a symmetric matrix, padded with the identity."""
    grid = products.pad_with_identity(a, count * width).reshape(count, width, count, width)
    rows, columns = positions(count)
    return grid[rows, :, columns, :]


def joined(tiles: Float[Array, "tiles width width"], count: int) -> Float[Array, "n n"]:
    """Returns the whole symmetric matrix, padding included, whose stored tiles these are."""
    _, width, _ = tiles.shape
    i, j = jnp.indices((count, count))
    stored = tiles[_triangular_number(jnp.maximum(i, j)) + jnp.minimum(i, j)]
    grid = jnp.where((i < j)[..., None, None], stored.mT, stored)
    return grid.swapaxes(1, 2).reshape(count * width, count * width)


def inverse_factor(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Returns inv(L), for a = L L^T given as a whole matrix of any size."""
    n = len(a)
    count, width = tuning.tile_layout(n)
    unused_y = jnp.zeros((count, width), a.dtype)
    return sweep(cut(a, count, width), unused_y, with_inverse=False).root[:n, :n]


def quadratic_forms(a: Float[Array, "n n"], sides: Float[Array, "k n"]) -> Float[Array, "k k"]:
    """Returns S inv(A) S^T, for A = `a` and S = `sides`, in about a third of an inverse's work.

    Split off the first columns as block 1, and let R be the inverse Cholesky factor of A_11. With
    Z = S_1 R^T and B = A_21 R^T, block elimination gives

        S inv(A) S^T = Z Z^T + S' inv(A') S'^T,    A' = A_22 - B B^T,    S' = S_2 - Z B^T,

    and the second term is the same problem again, but smaller.
    """
    max_width = max(
        _LEAVES_PER_ELIMINATION_STEP * tuning.current().leaf,
        tuning.ceil_div(len(a), _MAX_ELIMINATION_STEPS),
    )
    count, width = tuning.even_split(len(a), max_width)
    total = jnp.zeros((len(sides), len(sides)), a.dtype)
    for _ in range(count):
        root = inverse_factor(a[:width, :width])
        z = dot(sides[:, :width], root.T)
        b = dot(a[width:, :width], root.T)
        total += dot(z, z.T)
        a = a[width:, width:] - dot(b, b.T)
        sides = sides[:, width:] - dot(z, b.T)
    return total
