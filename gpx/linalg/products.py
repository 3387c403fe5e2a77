"""Matrix products, and the small array operations around them, in forms that XLA runs fast.

Several of these functions return what a plain `jax.numpy` expression would. Each of those says what
XLA would do badly with the plain one.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from gpx.runtime import tuning
from gpx.types import Scalar

_WIDEST_CONSTANT = 256  # A square of this side is half a megabyte in float64.


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns a @ b at full precision. Accelerators would otherwise round float32 operands."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def transposed(a: Float[Array, "*batch a b"]) -> Float[Array, "*batch b a"]:
    """Returns a.mT, laid out anew in memory.

    XLA would fold a plain transpose into the next product. On a CPU, a product whose left operand
    is transposed runs at half speed.
    """
    return lax.optimization_barrier(a.mT)


def force_copy(a: Float[Array, "..."]) -> Float[Array, "..."]:
    """Returns `a`, computed into memory of its own.

    Under `runtime.fast_compile`, XLA does not vectorise a loop that overwrites its own input.
    """
    return lax.optimization_barrier(a[None])[0]


def indicator(flags: Bool[Array, "..."], like: Array) -> Float[Array, "..."]:
    """Returns the flags as 0 and 1 in the dtype of `like`, to mask a matrix by multiplication.

    The square root changes no value. It stops XLA from fusing the slicing of the flags into the
    loop over the matrix, which would then not vectorise and would run four times slower.
    """
    return jnp.sqrt(jnp.asarray(flags, like.dtype))


def part(a: Array, start: int | Int[Array, ""], size: int, axis: int = 0) -> Array:
    """Returns a[start : start + size] along an axis, where `start` may be traced.

    It must not be negative. That spares XLA from compiling the code that wraps negative indices.
    """
    return lax.dynamic_slice_in_dim(a, start, size, axis, allow_negative_indices=False)


def with_part(a: Array, new: Array, start: int | Int[Array, ""], axis: int = 0) -> Array:
    """Returns `a` with `new` in place of the slice that `part` would take from `start`."""
    return lax.dynamic_update_slice_in_dim(a, new, start, axis, allow_negative_indices=False)


def identity(n: int, dtype: DTypeLike) -> Float[Array, "n n"] | Float[np.ndarray, "n n"]:
    """Returns the identity matrix, held in memory and not recomputed by each loop that reads it.

    A small one is a constant of the program. A large one would swell the program, so it is built
    when that runs.
    """
    if n <= _WIDEST_CONSTANT:
        return np.eye(n, dtype=dtype)
    return lax.optimization_barrier(jnp.eye(n, dtype=dtype))


def pad_with_identity(a: Float[Array, "n n"], size: int) -> Float[Array, "size size"]:
    """Returns the block matrix [[a, 0], [0, I]].

    It has the determinant of `a`. Its inverse and its Cholesky factor are those of `a`, padded in
    the same way.
    """
    extra = size - len(a)
    if not extra:
        return a
    return jnp.pad(a, (0, extra)) + jnp.diag(jnp.arange(size) >= len(a))


def diagonal(a: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Returns the diagonal, as a strided slice.

    `jnp.diagonal` is a gather, which under `vmap` transposes the whole batch.
    """
    return lax.slice(a.ravel(), start_indices=(0,), limit_indices=(a.size,), strides=(len(a) + 1,))


def log_determinant(root: Float[Array, "n n"]) -> Scalar:
    """Returns log|A|, given root = inv(L) for A = L L^T.

    The root is triangular and |A| = 1 / |root|^2, so log|A| = -2 sum_i log(root_ii).
    """
    return -2 * jnp.sum(jnp.log(diagonal(root)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Triangular:
    """A triangular matrix T, cut into strips of rows so that products skip most of its zeros.

    Attributes:
        strips: The strips from top to bottom, each without the columns that are all zero in it.
        lower: Whether T is lower triangular. If so a strip holds the first columns of its rows, and
            otherwise the last.
    """

    strips: list[Float[Array, "rows columns"]]
    lower: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: Float[Array, "m m"], lower: bool = True) -> "Triangular":
        """Cuts up a matrix whose other triangle is already zero."""
        edges = tuning.strip_edges(len(matrix))
        if lower:
            return cls([matrix[start:stop, :stop] for start, stop in edges], lower)
        return cls([matrix[start:stop, start:] for start, stop in edges], lower)

    def _strip_products(self, b: Float[Array, "m r"]) -> list[Float[Array, "rows r"]]:
        """Returns the strips of T @ b."""
        results = []
        for strip in self.strips:
            _, columns = strip.shape
            matching_rows = b[:columns] if self.lower else b[-columns:]
            results.append(dot(strip, matching_rows))
        return results

    def times(self, b: Float[Array, "m r"]) -> Float[Array, "m r"]:
        """Returns T @ b."""
        return jnp.concatenate(self._strip_products(b))

    def squared_norms(self, b: Float[Array, "m r"]) -> Float[Array, " r"]:
        """Returns the squared length of each column of T @ b, without joining its strips."""
        sums = [jnp.sum(strip**2, axis=0) for strip in self._strip_products(b)]
        return jax.tree.reduce(jnp.add, sums)


def lower_strips(
    a: Float[Array, "m r"], b: Float[Array, "m r"]
) -> list[Float[Array, "rows columns"]]:
    """Returns the strips of a @ b.T that cover its lower triangle.

    For a product that is known to be symmetric, this saves up to half of the work. Strips can be
    summed over blocks of data before `symmetric_from_strips` joins them.
    """
    return [dot(a[start:stop], b[:stop].T) for start, stop in tuning.strip_edges(len(a))]


def symmetric_from_strips(strips: list[Float[Array, "rows columns"]]) -> Float[Array, "m m"]:
    """Returns the symmetric matrix whose lower triangle is in these strips."""
    m = sum(len(strip) for strip in strips)
    full_width = [jnp.pad(strip, ((0, 0), (0, m - strip.shape[1]))) for strip in strips]
    lower = jnp.tril(jnp.concatenate(full_width))
    # Selecting between `lower` and its transpose can stall XLA's CPU compiler, and then crash.
    return lower + lower.T - jnp.diag(diagonal(lower))
