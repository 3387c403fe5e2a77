"""Exact inference on one block of points, some of which may be padding.

A padded point has an identity row in the covariance and a zero target, so it adds exactly nothing.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gpx.core import linalg, tiles
from gpx.core.types import Kernel, Params, Scalar
from gpx.inference import gradients
from gpx.kernels import augmented, calls
from gpx.runtime import devices, tuning

LOG_2PI = math.log(2 * math.pi)


def covariance(
    kernel: Kernel, jitter: Scalar, params: Params, x: Float[Array, "n D"], noisy: bool = True
) -> Float[Array, "n n"]:
    """K + noise I, or K alone, as a whole matrix."""
    variances = _variances(kernel, jitter, params, x, noisy)
    return jnp.where(jnp.eye(len(x), dtype=bool), variances, calls.matrix(kernel, params, x, x))


def _variances(
    kernel: Kernel, jitter: Scalar, params: Params, x: Array, noisy: bool = True
) -> Float[Array, " n"]:
    prior = (1 + jitter) * calls.diagonal(kernel, params, x)
    if noisy:
        return prior + calls.row_noise(kernel, params, x)
    if augmented.has_known_noise(kernel):  # an inducing point has no noise, unless it is padding
        return prior + jnp.where(x[:, -1] > augmented.PADDING_VARIANCE / 2, x[:, -1], 0)
    return prior


class Block:
    """One swept covariance matrix, from which the value, gradient and posterior are read."""

    def __init__(
        self,
        kernel: Kernel,
        jitter: Scalar,
        params: Params,
        x: Float[Array, "n D"],
        y: Float[Array, " n"],
        mask: Bool[Array, " n"],
    ) -> None:
        self.kernel, self.jitter, self.params, self.n = kernel, jitter, params, len(x)
        self.layout = count, width = tuning.tile_layout(self.n)
        extra = (0, count * width - self.n)
        self.x = devices.pad_rows(x, count * width).reshape(count, width, -1)
        self.mask = jnp.pad(mask, extra).reshape(count, width)
        targets = jnp.pad(jnp.where(mask, y, 0), extra).reshape(count, width)
        self.swept = tiles.sweep(tiles.map_tiles(self._tile, *self.layout), targets)

    def _identity(self, i: Array, j: Array) -> Float[Array, "b b"]:
        """Tile (i, j) of the identity matrix."""
        return linalg.indicator(i == j, self.x) * np.eye(self.layout[1], dtype=self.x.dtype)

    def _tile(self, i: Array, j: Array) -> Float[Array, "b b"]:
        variances = _variances(self.kernel, self.jitter, self.params, self.x[i])
        rows, columns = (linalg.indicator(self.mask[k], self.x) for k in (i, j))
        identity = self._identity(i, j)
        between = calls.matrix(self.kernel, self.params, self.x[i], self.x[j])
        between = between * rows[:, None] * columns
        return between * (1 - identity) + identity * (variances * rows + (1 - rows))

    def value(self) -> Scalar:
        """The log marginal likelihood."""
        constant = LOG_2PI * jnp.sum(self.mask, dtype=self.x.dtype)
        return -0.5 * (self.swept.quadratic + self.swept.log_determinant + constant)

    def weights(self) -> Float[Array, " n"]:
        return self.swept.solution.ravel()[: self.n]

    def root(self) -> Float[Array, "n n"]:
        return self.swept.root[: self.n, : self.n]

    def gradient(self) -> tuple[Params, Float[Array, "n D"], Float[Array, " n"]]:
        """The value's gradient in params, x and y: (alpha alpha^T - inverse) / 2 against dK."""
        alpha, x = self.swept.solution, self.x

        def contract_tile(i: Array, j: Array, minus_inverse: Array) -> tuple:
            # A tile below the diagonal also stands for its mirror image.
            weights = jnp.where(i == j, 0.5, 1.0) * (alpha[i][:, None] * alpha[j] + minus_inverse)
            weights *= 1 - self._identity(i, j)  # padding has no weight off the diagonal
            by_kernel = calls.contract(self.kernel, self.params, x[i], x[j], weights)
            return *by_kernel, linalg.diagonal(minus_inverse)

        by_params, by_rows, by_columns, diagonals = tiles.map_tiles(
            contract_tile, *self.layout, self.swept.minus_inverse
        )
        rows, columns = tiles.positions(len(x))
        index = jnp.arange(len(x))
        by_variance = jnp.where(self.mask, alpha**2 + diagonals[index * (index + 3) // 2], 0) / 2
        diagonal_params, diagonal_x = gradients.contract_diagonal(
            self.kernel,
            self.params,
            x.reshape(alpha.size, -1),
            (1 + self.jitter) * by_variance.ravel(),
            by_variance.ravel(),
        )
        by_x = diagonal_x.reshape(x.shape).at[rows].add(by_rows).at[columns].add(by_columns)
        by_params = gradients.add(jax.tree.map(lambda a: a.sum(0), by_params), diagonal_params)
        return by_params, by_x.reshape(alpha.size, -1)[: self.n], -self.weights()
