"""Checks that a user's own kernel has the properties that gpx relies on."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gpx.kernels.expression import Expression
from gpx.runtime import machine
from gpx.types import InputsA, InputsB, Kernel, Params, Scalar

_TOLERANCE = 1e-7  # of the largest covariance
_POINTS = 96
_SCALES = (0.1, 1, 3)  # of the clouds of points, as a fault may show at only one
# A block of the matrix that is also computed alone. It is not square, to expose a transpose.
_BLOCK = (slice(0, 5), slice(3, 10))


def _random_points(width: int, seed: int) -> Float[np.ndarray, "n D"]:
    """Returns points at several scales, of which two are equal."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(_POINTS, width)) * np.resize(_SCALES, (_POINTS, 1))
    points[-1] = points[0]
    return points


def _check_values(matrix: Float[np.ndarray, "n n"], block: Float[np.ndarray, "a b"]) -> None:
    """Raises ValueError unless this is a covariance matrix, and agrees with the block."""
    if not np.isfinite(matrix).all():
        raise ValueError("The kernel is not finite. Look for a root of a value just below zero.")
    allowed = _TOLERANCE * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > allowed:
        raise ValueError("The kernel is not symmetric: k(a, b) must equal k(b, a).")
    if np.abs(block - matrix[_BLOCK]).max() > allowed:
        raise ValueError(
            "The kernel's value for a pair depends on the other points. Do not centre or scale by "
            "statistics of xa or xb."
        )
    least = np.linalg.eigvalsh(matrix).min()
    if least < -len(matrix) * allowed:  # errors of that size can move an eigenvalue so far
        raise ValueError(
            f"The kernel is not positive definite: its matrix has the eigenvalue {least:.3g}. "
            "Build it from sums and products of valid kernels."
        )


def check(kernel: Kernel, params: Params | None = None, width: int = 3, seed: int = 0) -> None:
    """Tests a kernel on random points, in float64.

    It must give a finite matrix of the right shape; be symmetric and positive semi-definite; give
    a pair of points the same value whatever others come with them; and have finite gradients, also
    at distance zero.

    Args:
      kernel: a function `kernel(params, xa, xb)`, or a built-in kernel.
      params: the hyperparameters to test at. The default is `kernel.params(width)` for a built-in
        kernel, and otherwise a unit signal std and a unit lengthscale for each column.
      width: the number of input columns.
      seed: the seed of the random points.

    Returns:
      None, if the kernel passes.

    Raises:
      ValueError: if it fails. The message names the fault.

    Example:
      >>> import gpx
      >>> gpx.kernels.check(lambda params, xa, xb: xa @ xb.T)
      >>> gpx.kernels.check(lambda params, xa, xb: xa @ (xb + 1).T)
      Traceback (most recent call last):
      ValueError: The kernel is not symmetric: k(a, b) must equal k(b, a).
    """
    machine.refuse_if_forked()
    if params is None:
        if isinstance(kernel, Expression):
            params = kernel.params(width)
        else:
            params = Params(np.zeros(width), 0.0, -1.0)  # type: ignore[arg-type]

    def total(params: Params, xa: InputsA, xb: InputsB) -> Scalar:
        return kernel(params, xa, xb).sum()

    with jax.enable_x64():
        params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float64), params)
        x = jnp.asarray(_random_points(width, seed), jnp.float64)
        rows, columns = _BLOCK
        matrix = np.asarray(jax.jit(kernel)(params, x, x))
        block = np.asarray(jax.jit(kernel)(params, x[rows], x[columns]))
        if block.shape != (5, 7):
            raise ValueError(
                f"For 5 and 7 points the kernel must return shape (5, 7), but gave {block.shape}."
            )
        gradients = jax.jit(jax.grad(total, argnums=(0, 1, 2)))(params, x, x)
    _check_values(matrix, block)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)):
        raise ValueError(
            "The kernel's gradient is not finite at distance zero. Guard any square root, as in "
            "jnp.sqrt(r2 + 1e-30)."
        )
