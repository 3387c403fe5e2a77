"""The exact GP on one block of rows: its likelihood, gradient and factors.

With C = K + diag(noise) and alpha = inv(C) y, equation 3 of Chalupka et al. (2013), "the paper", is

    log p(y) = -(y^T alpha + log|C| + n log(2 pi)) / 2.

Subset of Data, each of Local GPR's clusters and each of Vecchia's neighbourhoods is such a block.

A row of padding has the identity's row and column in C, and a target of zero. It adds nothing to
y^T alpha or to log|C|, and it is not counted in n.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gpx import runtime
from gpx.inference import gradients, objective
from gpx.inference.gradients import Gradient
from gpx.inference.rows import Rows
from gpx.kernels import ops
from gpx.linalg import products, tiles
from gpx.runtime import devices, tuning
from gpx.types import Kernel, Params, Scalar

LOG_2PI = math.log(2 * math.pi)


@runtime.jit_with(statics=1)
def log_likelihood(kernel: Kernel, params: Params, rows: Rows) -> Scalar:
    """Returns the exact log marginal likelihood, which JAX differentiates by `Block.gradient`."""

    def value_and_gradient(
        jitter: Scalar, params: Params, *fields: Array
    ) -> tuple[Scalar, Gradient]:
        block = Block(kernel, jitter, params, Rows(*fields), with_inverse=True)
        return block.value(), block.gradient()

    return objective.evaluate(value_and_gradient, params, *rows)


class Block:
    """The covariance C of some rows, factorised, from which the GP's quantities are read.

    C is cut into square tiles of side b that fit in the processor's cache, and only those on and
    below the diagonal are stored. A small C is a single tile. `tiles.sweep` applies the sweep
    operator, a blocked elimination that gives the inverse Cholesky factor and also solves for y. If
    C is not positive definite, the results are NaN.

    Args:
      kernel: the covariance function.
      jitter: the diagonal of K is multiplied by 1 + jitter.
      params: the hyperparameters.
      rows: the observations, which may include padding.
      with_inverse: whether to compute inv(C) too. Only `gradient` needs it, and it is a third of
        the work or more.

    Attributes:
      layout: the number of tiles along a side of C, and b.
      x, mask, noise: the rows' inputs, mask and noise variances, padded and cut into runs of b.
      swept: alpha, y^T alpha, log|C|, the inverse Cholesky factor, and the tiles of -inv(C).
    """

    def __init__(
        self, kernel: Kernel, jitter: Scalar, params: Params, rows: Rows, with_inverse: bool = False
    ) -> None:
        self.kernel = kernel
        self.jitter = jitter
        self.params = params
        self.n = rows.size
        self.has_known_variance = rows.known_variance is not None
        self.layout = tuning.tile_layout(self.n)
        count, width = self.layout

        def tiled(values: Array) -> Array:
            return jnp.pad(values, (0, count * width - self.n)).reshape(count, width)

        mask = jnp.ones(self.n, bool) if rows.mask is None else rows.mask
        self.x = devices.pad_rows(rows.x, count * width).reshape(count, width, -1)
        self.mask = tiled(mask)
        self.noise = tiled(jnp.broadcast_to(ops.row_noise(params, rows.known_variance), self.n))
        y = tiled(jnp.where(mask, rows.y, 0))
        self.swept = tiles.sweep(
            tiles.map_tiles(self._covariance_tile, count, width), y, with_inverse
        )

    def value(self) -> Scalar:
        """Returns log p(y) = -(y^T alpha + log|C| + n log(2 pi)) / 2, the paper's equation 3."""
        constant = LOG_2PI * jnp.sum(self.mask, dtype=self.x.dtype)
        return -0.5 * (self.swept.quadratic + self.swept.log_determinant + constant)

    def weights(self) -> Float[Array, " n"]:
        """Returns alpha = inv(C) y, the weights of the predictive mean in equation 1."""
        return self.swept.solution.ravel()[: self.n]

    def root(self) -> Float[Array, "n n"]:
        """Returns inv(L), where C = L L^T, with zeros for padding."""
        mask = products.indicator(self.mask.ravel()[: self.n], self.x)
        return self.swept.root[: self.n, : self.n] * mask

    def gradient(self) -> Gradient:
        """Returns the gradient of `value`: equation 5.9 of Rasmussen & Williams (2006).

        As d inv(C) = -inv(C) dC inv(C) and d log|C| = trace(inv(C) dC),

            d log p = sum_ij W_ij dC_ij - alpha^T dy,   where W = (alpha alpha^T - inv(C)) / 2.

        Off the diagonal, C_ij = k(x_i, x_j). On it, C_ii = (1 + jitter) k(x_i, x_i) + noise_i. The
        two parts of W are contracted with the kernel separately, as `gradients` describes.
        """
        alpha = self.swept.solution
        count, width = self.layout

        def contract_tile(i: Array, j: Array, minus_inverse: Float[Array, "b b"]) -> tuple:
            # A tile below the diagonal also stands for its mirror image, so it counts twice.
            w = jnp.where(i == j, 0.5, 1.0) * (alpha[i][:, None] * alpha[j] + minus_inverse)
            w *= 1 - self._identity_tile(i, j)  # what is left is already zero for padding
            contracted = ops.contract(self.kernel, self.params, *self._inputs_of_tile(i, j), w)
            return *contracted, products.diagonal(minus_inverse)

        # Each of these has an entry for every stored tile.
        by_params, by_row_inputs, by_column_inputs, minus_inverse_diagonals = tiles.map_tiles(
            contract_tile, count, width, self.swept.minus_inverse
        )
        tile_rows, tile_columns = tiles.positions(count)

        minus_inverse_diagonal = minus_inverse_diagonals[_diagonal_tiles(count)]
        w_diagonal = (jnp.where(self.mask, alpha**2 + minus_inverse_diagonal, 0) / 2).ravel()
        diagonal_by_params, diagonal_by_x = gradients.contract_diagonal(
            self.kernel,
            self.params,
            self.x.reshape(count * width, -1),
            prior_weights=(1 + self.jitter) * w_diagonal,
            noise_weights=w_diagonal,
        )

        by_x = diagonal_by_x.reshape(self.x.shape)
        by_x = by_x.at[tile_rows].add(by_row_inputs).at[tile_columns].add(by_column_inputs)
        by_params = jax.tree.map(lambda field: field.sum(0), by_params)
        return Gradient(
            params=gradients.add(by_params, diagonal_by_params),
            x=by_x.reshape(count * width, -1)[: self.n],
            y=-self.weights(),
            known_variance=w_diagonal[: self.n] if self.has_known_variance else None,
        )

    def _covariance_tile(self, i: Array, j: Array) -> Float[Array, "b b"]:
        """Returns tile (i, j) of C. It masks by multiplying, which vectorises where XLA fuses."""
        prior = ops.diagonal(self.kernel, self.params, self.x[i])
        variances = (1 + self.jitter) * prior + self.noise[i]
        row_mask = products.indicator(self.mask[i], self.x)
        column_mask = products.indicator(self.mask[j], self.x)
        identity = self._identity_tile(i, j)
        k = ops.matrix(self.kernel, self.params, *self._inputs_of_tile(i, j))
        off_diagonal = k * row_mask[:, None] * column_mask * (1 - identity)
        return off_diagonal + identity * (variances * row_mask + (1 - row_mask))

    def _identity_tile(self, i: Array, j: Array) -> Float[Array, "b b"]:
        """Returns tile (i, j) of the identity matrix."""
        _, width = self.layout
        return products.indicator(i == j, self.x) * products.identity(width, self.x.dtype)

    def _inputs_of_tile(self, i: Array, j: Array) -> tuple[Array, Array]:
        """Returns the inputs of the rows and of the columns of tile (i, j).

        For a single tile they are one object, by which a kernel knows to skip half its work.
        """
        row_inputs = self.x[i]
        column_inputs = row_inputs if len(self.x) == 1 else self.x[j]
        return row_inputs, column_inputs


def _diagonal_tiles(count: int) -> Int[Array, " count"]:
    """Returns where each tile (i, i) is stored. Tile (i, j) is number i (i + 1) / 2 + j."""
    i = jnp.arange(count)
    return i * (i + 3) // 2


def covariance(
    kernel: Kernel,
    jitter: Scalar,
    params: Params,
    x: Float[Array, "n D"],
    noise: Float[Array, "*n"] | float,
) -> Float[Array, "n n"]:
    """Returns K + diag(noise), with jitter, as one matrix and not as tiles."""
    variances = (1 + jitter) * ops.diagonal(kernel, params, x) + noise
    return jnp.where(jnp.eye(len(x), dtype=bool), variances, ops.matrix(kernel, params, x, x))


def masked(matrix: Float[Array, "n n"], mask: Bool[Array, " n"] | None) -> Float[Array, "n n"]:
    """Returns the matrix with the identity's rows and columns in place of those of padding."""
    if mask is None:
        return matrix
    return jnp.where(mask[:, None] & mask, matrix, jnp.eye(len(mask), dtype=matrix.dtype))
