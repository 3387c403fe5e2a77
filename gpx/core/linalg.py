"""Dense linear algebra arranged around matrix products, the one thing XLA runs at peak speed."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gpx.core import tuning
from gpx.core.types import Scalar


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a @ b at full precision: accelerators would otherwise round float32 operands."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transposed(a: Float[Array, "a b"]) -> Float[Array, "b a"]:
    """A real copy of a.T. On CPUs, a product with a transposed left side runs at half speed."""
    return lax.optimization_barrier(a.T)


def indicator(flags: Bool[Array, "..."], like: Array) -> Float[Array, "..."]:
    """Flags as 0 and 1, to mask a matrix by multiplication.

    The square root changes no value. It stops XLA from fusing the slicing of the flags into the
    loop over the matrix, which would then not vectorise and run four times slower.
    """
    return jnp.sqrt(jnp.asarray(flags, like.dtype))


def _lapack_inverse_factor(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    # LAPACK is column-major. Reading a.mT, which equals a, and solving for the transposed result
    # spares two transposing copies. The residual inv(L) L - I is the one that stays small, which
    # is what products with inv(L) need when L is ill-conditioned.
    factor = lax.linalg.cholesky(a.mT, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    return lax.linalg.triangular_solve(
        factor, identity, left_side=True, lower=True, transpose_a=True
    ).mT


@jax.custom_batching.custom_vmap
def _in_safe_batches(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    n = a.shape[-1]
    flat = a.reshape(-1, n, n)
    count, size = tuning.even_split(len(flat), max(tuning.current().leaf_work // n**3, 1))
    if count == 1:
        return _lapack_inverse_factor(a)
    batches = jnp.pad(flat, ((0, count * size - len(flat)), (0, 0), (0, 0)))
    roots = lax.map(_lapack_inverse_factor, batches.reshape(count, size, n, n))
    return roots.reshape(-1, n, n)[: len(flat)].reshape(a.shape)


_in_safe_batches.def_vmap(lambda _size, _batched, a: (_in_safe_batches(a), True))


@jax.custom_jvp
def _leaf_inverse_factor(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return _in_safe_batches(a)


@_leaf_inverse_factor.defjvp
def _leaf_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = _leaf_inverse_factor(*primals)
    change = dot(dot(root, tangents[0]), root.T)
    return root, -dot(jnp.tril(change, -1) + jnp.diag(jnp.diag(change)) / 2, root)


def invert(a: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """inv(L), for the Cholesky factor L, and -inv(a), for a cache-sized matrix.

    This is the sweep of `tiles`, in narrow panels. It gives NaN if `a` is not positive definite.
    """
    n = len(a)
    count, width = tuning.even_split(n, tuning.current().leaf)
    if count == 1:
        root = _leaf_inverse_factor(a)
        return root, -dot(transposed(root), root)
    size = count * width
    panel_of = jnp.arange(size) // width

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        rows = lax.dynamic_slice_in_dim(rest, k * width, width, 0)
        pivot = _leaf_inverse_factor(lax.dynamic_slice_in_dim(rows, k * width, width, 1))
        minus_identity = -jnp.eye(width, dtype=a.dtype)
        # Up to the pivot this panel holds rows of -inv(L), and beyond it rows of L.T.
        panel = dot(pivot, lax.dynamic_update_slice_in_dim(rows, minus_identity, k * width, 1))
        keep = indicator(panel_of != k, a)
        rest = rest * (keep[:, None] * keep) - dot(transposed(panel), panel)
        return rest, jnp.where(panel_of <= k, -panel, 0)

    minus_inverse, panels = lax.scan(eliminate, pad_with_identity(a, size), jnp.arange(count))
    return panels.reshape(size, size)[:n, :n], minus_inverse[:n, :n]


def pad_with_identity(a: Float[Array, "n n"], size: int) -> Float[Array, "size size"]:
    extra = size - len(a)
    return jnp.pad(a, (0, extra)) + jnp.diag(jnp.arange(size) >= len(a)) if extra else a


def log_determinant(root: Float[Array, "n n"]) -> Scalar:
    """log |A| from the inverse Cholesky factor of A."""
    return -2 * jnp.sum(jnp.log(jnp.diagonal(root)))


class Triangular:
    """A triangular matrix cut into strips, so that products skip most of its zeros."""

    def __init__(self, matrix: Float[Array, "m m"], lower: bool = True) -> None:
        edges = tuning.strip_edges(len(matrix))
        self.spans = [slice(0, stop) if lower else slice(start, None) for start, stop in edges]
        self.strips = [matrix[a:b, span] for (a, b), span in zip(edges, self.spans, strict=True)]

    def _products(self, b: Float[Array, "m r"]) -> list[Array]:
        return [dot(strip, b[span]) for strip, span in zip(self.strips, self.spans, strict=True)]

    def times(self, b: Float[Array, "m r"]) -> Float[Array, "m r"]:
        return jnp.concatenate(self._products(b))

    def squared_norms(self, b: Float[Array, "m r"]) -> Float[Array, " r"]:
        """The squared length of each column of the product."""
        return jax.tree.reduce(jnp.add, [jnp.sum(part**2, 0) for part in self._products(b)])


def lower_strips(a: Float[Array, "m r"], b: Float[Array, "m r"]) -> list[Array]:
    """The strips of a @ b.T that cover its lower triangle, for a product known to be symmetric."""
    return [dot(a[start:stop], b[:stop].T) for start, stop in tuning.strip_edges(len(a))]


def symmetric_from_strips(strips: list[Array]) -> Float[Array, "m m"]:
    m = strips[-1].shape[1]
    lower = jnp.concatenate([jnp.pad(s, ((0, 0), (0, m - s.shape[1]))) for s in strips])
    return jnp.where(jnp.tri(m, dtype=bool), lower, lower.T)
