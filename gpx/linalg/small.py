"""Inverting positive definite matrices that fit in cache, alone or in batches.

For A = L L^T, the symmetric sweep operator gives both inv(L) and -inv(A) in one pass. Cut A into
blocks. Sweeping on the diagonal block P = A_kk, called the pivot, replaces

    A_kk  by  -inv(P),
    A_ik  by  A_ik inv(P),                and A_ki by its transpose,
    A_ij  by  A_ij - A_ik inv(P) A_kj,    for i and j other than k.

Call the blocks that have been swept 1, and the others 2. By induction, the matrix then holds

    [ -inv(A_11)         inv(A_11) A_12              ]
    [ A_21 inv(A_11)     A_22 - A_21 inv(A_11) A_12  ]

in terms of the original A, so that in the end it is -inv(A).

The three rules are one matrix product. Let R be the inverse of P's Cholesky factor, so that
R^T R = inv(P). Let C be block column k with -I in place of P, and call W = C R^T the panel. Then

    A  <-  (A with block row k and block column k set to zero) - W W^T.

The panel also holds the factors. P is the Schur complement that a blocked Cholesky factorisation
meets at step k, so R = inv(L_kk), and below the pivot W is block column k of L. Block row k of
inv(L) is R [-A_k1 inv(A_11), I], which is -W^T from the first block to the pivot.

If A is not positive definite, the results hold NaN.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from gpx.linalg import products
from gpx.linalg.products import dot, part, with_part
from gpx.runtime import target, tuning

Matrices: TypeAlias = Float[Array, "*batch n n"]
Inverses: TypeAlias = tuple[Matrices, Matrices]  # These are inv(L) and -inv(A).


def invert(a: Float[Array, "n n"]) -> Inverses:
    """Returns inv(L) and -inv(a), for a = L L^T, by sweeping in narrow panels."""
    n = len(a)
    count, width = tuning.panel_layout(n)
    if count == 1:
        return _invert_leaf(a)
    size = count * width
    block_of_row = np.arange(size) // width
    minus_identity = jnp.asarray(-products.identity(width, a.dtype))

    def sweep_block(k: Int[Array, ""], state: Inverses) -> Inverses:
        root_transposed, swept = state
        column = part(swept, k * width, width, axis=1)
        pivot_root, _ = _invert_leaf(part(column, k * width, width))
        panel = dot(with_part(column, minus_identity, k * width), pivot_root.T)
        keep = products.indicator(block_of_row != k, a)
        swept = products.force_copy(swept * (keep[:, None] * keep) - dot(panel, panel.T))
        root_columns = jnp.where(block_of_row[:, None] <= k, -panel, 0)
        return with_part(root_transposed, root_columns, k * width, axis=1), swept

    padded = products.pad_with_identity(a, size)
    initial = (jnp.zeros_like(padded), padded)
    root_transposed, minus_inverse = lax.fori_loop(0, count, sweep_block, initial)
    return root_transposed[:n, :n].T, minus_inverse[:n, :n]


@jax.custom_jvp
def _invert_leaf(a: Float[Array, "n n"]) -> Inverses:
    """As `invert`, for a matrix that is no wider than one panel."""
    return _invert_leaves(a)


@_invert_leaf.defjvp
def _invert_leaf_jvp(primals: tuple, tangents: tuple) -> tuple[Inverses, Inverses]:
    """Differentiates R = inv(L) and -inv(A) along a symmetric dA.

    From A = L L^T, the matrix S = R dA R^T equals (R dL) + (R dL)^T. R dL is lower triangular, so
    it is the lower triangle of S with the diagonal halved. Then

        dR = -(R dL) R,    and    d(-inv(A)) = inv(A) dA inv(A) = R^T S R.
    """
    (a,) = primals
    (a_tangent,) = tangents
    root, minus_inverse = _invert_leaf(a)
    s = dot(dot(root, a_tangent), root.T)
    minus_inverse_tangent = dot(dot(root.T, s), root)
    return (root, minus_inverse), (root_tangent(root, s), minus_inverse_tangent)


def root_tangent(root: Float[Array, "n n"], s: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Returns dR, given R = inv(L) and S = R dA R^T. `_invert_leaf_jvp` derives it."""
    lower_half = jnp.tril(s, -1) + jnp.diag(jnp.diag(s)) / 2
    return -dot(lower_half, root)


def _invert_leaves(a: Matrices) -> Inverses:
    """Inverts a batch of leaves in whichever way is faster for their number."""

    @jax.custom_batching.custom_vmap
    def invert_batch(a: Matrices) -> Inverses:
        batch = a.size // a.shape[-1] ** 2
        if batch >= tuning.current().min_vectorised_batch:
            return _invert_side_by_side(a)
        return _invert_by_lapack(a)

    @invert_batch.def_vmap
    @target.pinned
    def invert_larger_batch(
        _axis_size: int, _in_batched: list[bool], a: Matrices
    ) -> tuple[Inverses, tuple[bool, bool]]:
        """Hands over the whole batch, whose size an ordinary `vmap` would hide."""
        out_batched = (True, True)
        return invert_batch(a), out_batched

    return invert_batch(a)


def _invert_by_lapack(a: Matrices) -> Inverses:
    """Calls the library's routines, on as many matrices at a time as `Tuning.leaf_work` allows."""
    n = a.shape[-1]
    flat = a.reshape(-1, n, n)
    max_batch = max(tuning.current().leaf_work // n**3, 1)
    count, size = tuning.even_split(len(flat), max_batch)
    if count == 1:
        root = _lapack_root(a)
    else:
        padded = jnp.pad(flat, ((0, count * size - len(flat)), (0, 0), (0, 0)))
        roots = lax.map(_lapack_root, padded.reshape(count, size, n, n))
        root = roots.reshape(-1, n, n)[: len(flat)].reshape(a.shape)
    return root, -dot(products.transposed(root), root)


def _lapack_root(a: Matrices) -> Matrices:
    """Returns inv(L), by solving L^T X = I for its transpose X.

    LAPACK is column-major, so reading a.mT, which equals a, and solving for the transpose spares
    two transposing copies. It also keeps the residual inv(L) L - I small, rather than
    L inv(L) - I, and that is what products with inv(L) need when L is ill-conditioned.
    """
    factor = lax.linalg.cholesky(a.mT, symmetrize_input=False)
    identity = jnp.broadcast_to(products.identity(a.shape[-1], a.dtype), a.shape)
    root_transposed = lax.linalg.triangular_solve(
        factor, identity, left_side=True, lower=True, transpose_a=True
    )
    return root_transposed.mT


def _invert_side_by_side(a: Matrices) -> Inverses:
    """Sweeps with 1 x 1 pivots, with the batch as the innermost axis so that it vectorises.

    Each panel W is then one column, and R is 1 / sqrt(A_kk).
    """
    n = a.shape[-1]
    index = np.arange(n)

    def panel_at(swept: Float[Array, "n n batch"], k: Int[Array, ""]) -> Float[Array, "n batch"]:
        column = part(swept, k, 1)[0]  # This is row k, which equals column k.
        return jnp.where((index == k)[:, None], -1, column) / jnp.sqrt(part(column, k, 1))

    # Each step works out the next one's panel. Fused into the update, it would not vectorise.
    def sweep_row(
        state: tuple[Array, Array], k: Int[Array, ""]
    ) -> tuple[tuple[Array, Array], Float[Array, "n batch"]]:
        swept, panel = state
        keep = products.indicator(index != k, a)
        swept = swept * (keep[:, None] * keep)[..., None] - panel[:, None] * panel
        return (swept, panel_at(swept, k + 1)), panel

    def batch_first(matrices: Float[Array, "n n batch"]) -> Matrices:
        return jnp.moveaxis(matrices, -1, 0).reshape(a.shape)

    batch_last = jnp.moveaxis(a.reshape(-1, n, n), 0, -1)
    initial = (batch_last, panel_at(batch_last, jnp.array(0)))
    (swept, _), panels = lax.scan(sweep_row, initial, jnp.arange(n))
    panels = batch_first(panels)
    minus_inverse = batch_first(swept)
    return panels * -np.tri(n, dtype=a.dtype), minus_inverse
