"""The properties that gpx relies on in a kernel, as a check for users' own."""

import jax
import jax.numpy as jnp
import numpy as np

from gpx.kernels.expression import Expression
from gpx.types import Kernel, Params

_TOLERANCE = 1e-7  # of the largest covariance


def check(kernel: Kernel, params: Params | None = None, width: int = 3, seed: int = 0) -> None:
    """Raises ValueError, naming the fault, unless the kernel is sound on random points.

    It must give a finite matrix of the right shape; be symmetric and positive semi-definite; give
    a pair of points the same value whatever others come with them; and have finite gradients, also
    at distance zero. `params` defaults to unit values for `width` input columns.

    >>> import gpx
    >>> gpx.kernels.check(gpx.kernels.flexible)
    """
    if params is None:
        ones = Params(np.zeros(width), 0.0, -1.0)  # type: ignore[arg-type]
        params = kernel.params(width) if isinstance(kernel, Expression) else ones
    rng = np.random.default_rng(seed)
    # Clouds of three sizes, as a fault may show at only one scale; and a repeated point.
    points = rng.normal(size=(96, width)) * np.resize([0.1, 1, 3], (96, 1))
    points[-1] = points[0]
    with jax.enable_x64():
        params, x = jax.tree.map(lambda a: jnp.asarray(a, jnp.float64), (params, points))
        whole, part = (np.asarray(jax.jit(kernel)(params, *p)) for p in ((x, x), (x[:5], x[3:10])))
        if part.shape != (5, 7):
            raise ValueError(
                f"For 5 and 7 points the kernel must return shape (5, 7), but gave {part.shape}."
            )
        gradients = jax.jit(jax.grad(lambda *a: kernel(*a).sum(), (0, 1, 2)))(params, x, x)
    if not np.isfinite(whole).all():
        raise ValueError("The kernel is not finite. Look for a root of a value just below zero.")
    allowed = _TOLERANCE * np.abs(whole).max()
    if np.abs(whole - whole.T).max() > allowed:
        raise ValueError("The kernel is not symmetric: k(a, b) must equal k(b, a).")
    if np.abs(part - whole[:5, 3:10]).max() > allowed:
        raise ValueError(
            "The kernel's value for a pair depends on the other points. Do not centre or scale by "
            "statistics of xa or xb."
        )
    if (least := np.linalg.eigvalsh(whole)[0]) < -len(whole) * allowed:
        raise ValueError(
            f"The kernel is not positive definite: its matrix has the eigenvalue {least:.3g}. "
            "Build it from sums and products of valid kernels."
        )
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients)):
        raise ValueError(
            "The kernel's gradient is not finite at distance zero. Guard any square root, as in "
            "jnp.sqrt(r2 + 1e-30)."
        )
