"""The exact GP's posterior, which takes further rows in O(n^2) each."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from gpx.inference import dense, matrices
from gpx.inference.posterior import Posterior
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels import calls
from gpx.linalg import jitter, tiles
from gpx.linalg.products import dot, transposed, with_part
from gpx.runtime import compiler, machine, ownership, staging, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

_BLOCK = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ExactPosterior(Posterior):
    def update(self, x: Float[np.ndarray, "b D"], y: Float[np.ndarray, " b"], known: Any) -> Self:
        posterior, n = self, int(self.rows().filled().real.sum())
        size = 1 if len(y) <= 4 else _BLOCK
        for start in range(0, len(y), size):
            block = Rows(x, y, known).take(slice(start, start + size)).padded(size)
            posterior = posterior._with_room(n + start + size)
            posterior = staging.run(_appended, posterior, np.int32(n + start), block)
        return posterior

    def _with_room(self, count: int) -> Self:
        machine.require_bytes(
            24 * count**2, f"An exact GP on {count:,} rows", "Fit the default method instead."
        )
        extra = max(tuning.bucket(count) - len(self.inputs), 0)
        inputs, weights, known, real = self.rows().padded(len(self.inputs) + extra)
        root: Any = np.pad(self.root, (0, extra)) if extra else self.root
        return dataclasses.replace(
            self, inputs=inputs, weights=weights * real, root=root, known=known, real=real
        )

    def lowered(self, shift: float) -> Self:
        (of_ones,) = matrices.solved(self.root, np.ones((len(self.root), 1), self.root.dtype))
        return dataclasses.replace(self, weights=np.asarray(self.weights) - shift * of_ones)

    def targets(self) -> Float[np.ndarray, " n"]:
        """Those that it was trained on, from the weights."""
        from scipy.linalg import solve_triangular  # slow to import

        root = np.asarray(self.root, float) + np.diag(~self.rows().filled().real)
        return solve_triangular(root, solve_triangular(root, self.weights, "T", True), lower=True)

    def left_out(self, rows: Rows, recentred: bool = False) -> Prediction:
        """For its own rows, in order. With `recentred`, the constant mean does without each too."""
        root, own = np.asarray(self.root, float), slice(rows.size)
        precision, weights = np.einsum("ij,ij->j", root, root)[own], np.asarray(self.weights)[own]
        if recentred:
            shifts = (rows.y.mean() - rows.y) / max(rows.size - 1, 1)
            weights = weights - shifts * (root.sum(1) @ root)[own]
        noise = np.exp(2 * np.float64(self.params.log_noise_std))
        variance = np.maximum(1 / precision - noise - rows.known, 0)
        return Prediction(rows.y - weights / precision, variance, noise)

    def for_targets(self, data: Rows) -> list[Self]:
        every = matrices.solved(self.root, sites.targets_at(np.asarray(self.inputs), data))
        return [dataclasses.replace(self, weights=weights) for weights in every]


def _appended(old: Any, n: Array, new: Rows) -> Any:
    """Puts rows in place of padding, from row n on."""
    cross = calls.matrix(old.kernel, old.params, old.inputs, new.x) * new.real
    whitened = dot(old.root, cross)
    solved, noise = dot(transposed(whitened), old.root), calls.row_noise(old.params, new.known)

    def attempt(amount: Scalar, x: Array) -> tuple[Array]:
        prior = dense.covariance(old.kernel, old.jitter + amount, old.params, x, noise)
        left = dense.masked(prior - dot(whitened.T, whitened), new.real)
        return (tiles.inverse_factor(left) * new.real,)

    (corner,), _ = jitter.escalate(attempt, new.x)
    rows = with_part(-dot(corner, solved), corner, n, 1)
    return dataclasses.replace(
        old,
        inputs=with_part(old.inputs, new.x, n),
        weights=old.weights + dot(dot(corner, new.y - dot(old.weights, cross)), rows),
        root=with_part(old.root, rows, n),
        known=with_part(old.known, new.known, n),
        real=with_part(old.real, new.real, n),
    )


@compiler.in_haste()
@ownership.jit_with(statics=1)
def train(kernel: Kernel, params: Params, rows: Rows) -> ExactPosterior:
    def attempt(amount: Scalar, params: Params, rows: Rows) -> tuple[Array, Array]:
        block = dense.Block(kernel, amount, params, rows)
        return block.weights(), block.root()

    (weights, root), amount = jitter.escalate(attempt, params, rows)
    return ExactPosterior(params, rows.x, weights, root, amount, kernel, rows.known, rows.real)
