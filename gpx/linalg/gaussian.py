"""The public face of `tiles`: a factorisation and a Gaussian log density, for users' methods.

Both take a whole matrix, and have closed-form derivatives as gpx's own likelihoods do.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gpx import checks, runtime
from gpx.linalg import small, tiles
from gpx.linalg.products import dot
from gpx.runtime import tuning
from gpx.types import Scalar


def inverse_cholesky(matrix: Float[ArrayLike, "n n"]) -> Float[Array, "n n"]:
    """Computes R = inv(L), where L is the Cholesky factor of a positive definite matrix A.

    As R^T R = inv(A), every solve becomes a matrix product. `R @ b` is the triangular solve
    inv(L) b, `R.T @ (R @ b)` is inv(A) b, and log det(A) is `-2 * jnp.log(jnp.diag(R)).sum()`.

    Args:
      matrix: A, which must be symmetric. For a batch, use `jax.vmap`.

    Returns:
      The lower-triangular R. It holds NaN if A is not positive definite, as no jitter is added.

    Raises:
      ValueError: if the matrix is not square, or is empty.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> gpx.linalg.inverse_cholesky(jnp.diag(jnp.array([4.0, 16.0]))).diagonal().tolist()
      [0.5, 0.25]
    """
    (a,) = checks.floats(matrix)
    _check_square("matrix", a)
    return _root(a)


def gaussian_log_likelihood(
    covariance: Float[ArrayLike, "n n"], y: Float[ArrayLike, " n"]
) -> Scalar:
    """Computes log N(y | 0, C) = -(y^T inv(C) y + log det(C) + n log(2 pi)) / 2.

    With alpha = inv(C) y, the gradient is -alpha in y and (alpha alpha^T - inv(C)) / 2 in C
    (Rasmussen & Williams 2006, equation 5.9). One pass of n^3 operations gives it and the value.

    Args:
      covariance: C, which must be symmetric, with any noise already on its diagonal.
      y: the observations, less their mean. For a batch, use `jax.vmap`.

    Returns:
      A scalar. It is NaN if C is not positive definite, as no jitter is added.

    Raises:
      ValueError: if C is not square or is empty, or y does not have a value for each of its rows.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> round(float(gpx.linalg.gaussian_log_likelihood(jnp.eye(2), jnp.zeros(2))), 3)
      -1.838
    """
    c, values = checks.floats(covariance, y)
    _check_square("covariance", c)
    if values.shape != (len(c),):
        raise ValueError(f"y must have shape ({len(c)},), but has shape {values.shape}.")
    return _log_likelihood(c, values)


def _check_square(name: str, a: Array) -> None:
    if a.ndim != 2 or a.shape != a.shape[::-1] or not a.size:
        raise ValueError(
            f"{name} must have shape (n, n) with n at least 1, but has shape {a.shape}. "
            "For a batch, use jax.vmap."
        )


@jax.custom_jvp
@runtime.jit
def _root(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return tiles.inverse_factor(a)


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiates along the symmetric part of the tangent, as `jnp.linalg.cholesky` does."""
    (a_tangent,) = tangents
    root = _root(*primals)
    s = dot(dot(root, (a_tangent + a_tangent.T) / 2), root.T)
    return root, small.root_tangent(root, s)


def _swept(
    c: Float[Array, "n n"], y: Float[Array, " n"], with_inverse: bool
) -> tuple[Scalar, tiles.Swept]:
    """Returns the log density, and the sweep of C and y, padded to whole tiles, that gave it."""
    n = len(y)
    count, width = tuning.tile_layout(n)
    padded_y = jnp.pad(y, (0, count * width - n)).reshape(count, width)
    swept = tiles.sweep(tiles.cut(c, count, width), padded_y, with_inverse)
    return -0.5 * (swept.quadratic + swept.log_determinant + n * math.log(2 * math.pi)), swept


@jax.custom_jvp
@runtime.jit
def _log_likelihood(c: Float[Array, "n n"], y: Float[Array, " n"]) -> Scalar:
    value, _ = _swept(c, y, with_inverse=False)
    return value


@_log_likelihood.defjvp
@runtime.jit
def _log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    c, y = primals
    c_tangent, y_tangent = tangents
    n = len(y)
    value, swept = _swept(c, y, with_inverse=True)
    alpha = swept.solution.ravel()[:n]
    minus_inverse = tiles.joined(swept.minus_inverse, len(swept.solution))[:n, :n]
    by_c = (alpha[:, None] * alpha + minus_inverse) / 2
    return value, jnp.sum(by_c * c_tangent) - dot(alpha, y_tangent)
