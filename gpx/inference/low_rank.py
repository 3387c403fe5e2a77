"""The streamed path that FITC and VFE share.

With Kuu = L L^T and V = inv(L) Kuf, both model y as N(0, V^T V + diag(lambda)). FITC adds the
residual diag(K - V^T V) to lambda; VFE keeps lambda = noise and subtracts the residual as a
penalty. One pass over the rows gives the value and a second the gradient, in O(m^2) memory.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gpx.core import checks, jitter, linalg, tiles
from gpx.core.linalg import dot
from gpx.core.types import Kernel, Params, Scalar
from gpx.inference import dense, gradients, objective
from gpx.inference.posterior import Posterior
from gpx.kernels import augmented, calls
from gpx.runtime import blocks, tuning


class Variant(NamedTuple):
    kernel: Kernel
    variational: bool

    def _checked(self, params: Params, x: Any, y: Any, inducing: Any, y_std: Any) -> tuple:
        params, x, y, inducing = checks.inputs(params, self.kernel, x=x, y=y, inducing=inducing)
        kernel, x, inducing = augmented.joined(self.kernel, x, y_std, inducing)
        return self._replace(kernel=kernel), params, x, y, inducing

    def log_marginal_likelihood(self, *arguments: Any) -> Scalar:
        return _log_marginal_likelihood(*self._checked(*arguments))

    def train(self, *arguments: Any) -> Posterior:
        return train(*self._checked(*arguments))


class _FirstPass:
    """The rows summed into B = I + V diag(1 / lambda) V^T, and what follows from B."""

    def __init__(
        self,
        variant: Variant,
        amount: Scalar,
        params: Params,
        x: Float[Array, "n D"],
        y: Float[Array, " n"],
        inducing: Float[Array, "m D"],
    ) -> None:
        self.kernel, self.variational = variant
        self.jitter, self.params, self.rows, self.inducing = amount, params, (x, y), inducing
        self.identity = jnp.eye(len(inducing), dtype=x.dtype)
        kuu = dense.covariance(self.kernel, amount, params, inducing, noisy=False)
        self.root = tiles.inverse_factor(kuu)
        self.whiten = linalg.Triangular(self.root)
        self.block_rows = tuning.block_rows(len(inducing))

        (strips, projected, total), _ = blocks.stream(self._summarise, self.rows, self.block_rows)
        inner = self.identity + linalg.symmetric_from_strips(strips)
        inner_root, self.inner_trace = tiles.inverse_factor(inner), jnp.trace(inner)
        whitened = dot(inner_root, projected)
        self.inner_inverse = dot(linalg.transposed(inner_root), inner_root)
        self.coefficients = dot(whitened.T, inner_root)
        self.value = -0.5 * (total - jnp.sum(whitened**2) + linalg.log_determinant(inner_root))

    def _project(
        self, x: Array
    ) -> tuple[Float[Array, "m r"], Float[Array, " r"], Float[Array, " r"]]:
        """V, the residual prior variance and lambda for a block of rows."""
        v = self.whiten.times(calls.matrix(self.kernel, self.params, self.inducing, x))
        residual = calls.diagonal(self.kernel, self.params, x) - jnp.sum(v**2, 0)
        residual = jnp.maximum(residual, 0)
        return (
            v,
            residual,
            calls.row_noise(self.kernel, self.params, x)
            + (jnp.zeros_like(residual) if self.variational else residual),
        )

    def _summarise(self, rows: tuple[Array, Array], real: Array) -> tuple[Any, Any]:
        x, y = rows
        v, residual, variance = self._project(x)
        precision = real / variance
        terms = y.T**2 / variance + jnp.log(variance) + dense.LOG_2PI
        if self.variational:
            terms += residual / variance
        strips = linalg.lower_strips(v * precision, v)
        return (strips, dot(v, (y.T * precision).T), jnp.sum(terms, where=real)), ()

    def gradient(self) -> tuple[Params, Array, Array, Array]:
        """The value's gradient in params, x, y and the inducing points."""
        kernel, params, inducing = self.kernel, self.params, self.inducing
        upper = linalg.transposed(self.root)
        unwhiten = linalg.Triangular(upper, lower=False)

        def second_pass(rows: tuple[Array, Array], real: Array) -> tuple[Any, Any]:
            x, y = rows
            v, residual, variance = self._project(x)
            precision = real / variance
            u = dot(self.inner_inverse, v)
            alpha = (y - dot(self.coefficients, v)) * precision
            by_noise = 0.5 * (alpha**2 - precision + jnp.sum(u * v, 0) * precision**2)
            by_residual = by_noise
            if self.variational:
                by_residual = -0.5 * precision
                by_noise += 0.5 * residual * precision**2
            weighted = v * by_residual
            by_v = self.coefficients[:, None] * alpha - u * precision - 2 * weighted
            cross = calls.contract(kernel, params, inducing, x, unwhiten.times(by_v))
            own = gradients.contract_diagonal(kernel, params, x, by_residual, by_noise)
            sums = gradients.add(cross[0], own[0]), cross[1], linalg.lower_strips(weighted, v)
            return sums, (cross[2] + own[1], -alpha)

        (by_params, by_inducing, strips), (by_x, by_y) = blocks.stream(
            second_pass, self.rows, self.block_rows
        )
        explained = (
            self.identity - self.inner_inverse - jnp.outer(self.coefficients, self.coefficients)
        )
        by_kuu = dot(dot(upper, explained / 2 + linalg.symmetric_from_strips(strips)), self.root)
        by_kuu *= 1 + self.jitter * self.identity
        own = calls.contract(kernel, params, inducing, inducing, by_kuu)
        return gradients.add(by_params, own[0]), by_x, by_y, by_inducing + own[1] + own[2]

    def predictor(self) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
        """Weights, and one triangular R with R^T R = inv(L)^T (I - inv(B)) inv(L)."""
        # I - inv(B) is singular where the data say nothing. Shrinking inv(B) by its own relative
        # rounding error keeps the difference positive.
        rounding = 2 * jnp.finfo(self.root.dtype).eps * self.inner_trace + self.jitter
        explained = self.identity - self.inner_inverse / (1 + rounding)
        # Factorising in reverse order gives U U^T with U upper triangular.
        lower = jnp.linalg.cholesky(explained[::-1, ::-1])[::-1, ::-1].T
        return dot(self.coefficients, self.root), dot(lower, self.root)


@functools.partial(jax.jit, static_argnums=0)
def _log_marginal_likelihood(
    variant: Variant, params: Params, x: Array, y: Array, inducing: Array
) -> Scalar:
    def value_and_gradient(*arguments: Any) -> tuple:
        summary = _FirstPass(variant, *arguments)
        return summary.value, summary.gradient()

    start = jitter.smallest(x.dtype)
    return objective.evaluate(value_and_gradient, params, x, y, inducing, start=start)


@functools.partial(jax.jit, static_argnums=0)
def train(variant: Variant, params: Params, x: Array, y: Array, inducing: Array) -> Posterior:
    """For y of shape (n, k), the weights have a row for each target."""

    def attempt(*arguments: Any) -> tuple:
        return (_FirstPass(variant, *arguments).predictor(),)

    start = jitter.smallest(x.dtype)
    ((weights, root),), amount = jitter.escalate(attempt, params, x, y, inducing, start=start)
    return Posterior(params, inducing, weights, root, amount, variant.kernel)
