"""The posterior of the `patches` method and of the default's members: overlapping exact GPs.

It is the Local GPR of Chalupka et al. (2013, section 1.3) with two changes that soften the jumps
between clusters. Each cluster has a margin of rows from its neighbours, and each point is predicted
by the two nearest clusters and not by one. With n rows in patches of m, each row in `overlap` of
them, training takes O(overlap n m^2) time and a prediction O(m^2).

`cells` says which rows each patch holds, `patch` has the formulas, and `patch_runs` runs them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx import runtime
from gpx.inference import matrices, patch, patch_runs
from gpx.inference.cells import (
    BATCH_FLOATS,
    BLENDED,
    MOST_STORED_BYTES,
    PADDING,
    Cells,
    FactorisedBatch,
)
from gpx.inference.patch import Factors, OnePatch, PatchPrediction
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels import ops
from gpx.linalg.jitter import retry_with_jitter
from gpx.runtime import blocks, tuning, workers
from gpx.types import Params, Prediction, Scalar

__all__ = ["BATCH_FLOATS", "MOST_STORED_BYTES", "Patchwork", "nearest", "predict_point_by_point"]

# When updates make an exact GP outgrow one patch, it is split into cells with this overlap. If it
# had grown up to `most_exact` rows, its own m would be too large, so the patches get this size.
_OVERLAP_AFTER_SPLIT = 6
_SIZE_AFTER_SPLIT = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Patchwork(Cells, matrices.LocallyConditioned):
    """A posterior made of `Cells`, whose fields it has. Build one with `Patchwork.in_cells`.

    The patches' factors are a cache, which is neither part of the pytree nor of a model file.
    """

    def predict_in_jax(self, x: Float[Array, "t D"]) -> PatchPrediction:
        """Does what `patch_runs.predict` does, more slowly, as a pure JAX function."""

        def rows_for(point: Float[Array, " D"]) -> Int[Array, "blended m"]:
            count = min(BLENDED, len(self.centres))
            patches = nearest(self.centres, self.project(point[None])[0], count)
            return jnp.asarray(self.patch_rows)[patches]

        options = patch.Options(self.kernel, self.with_residuals)
        return predict_point_by_point(options, self.params, self.rows(), self.m, rows_for, x)

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Predicts at x, as a pure JAX function."""
        predicted = self.predict_in_jax(x)
        return Prediction(predicted.mean, predicted.variance, ops.noise_variance(self.params))

    def compact(self) -> Self | OnePatch:
        """Returns a pytree with the same `moments`, which for a single patch holds its factors."""
        if not self.is_exact:
            return self
        patch_runs.store(self)
        (batch,) = self.stored
        options = runtime.Static(patch.Options(self.kernel, self.with_residuals))
        return OnePatch(self.params, batch.factors, options)

    def support(self) -> matrices.ConditioningSet:
        """Returns the rows that joint draws and covariances are conditioned on."""
        return matrices.ConditioningSet.of(self.kernel, self.params, self.rows())

    def leave_one_out(self, rows: Rows) -> Prediction:
        """Predicts each of these training rows without it, or any replicates averaged with it."""
        patch_runs.store(self)
        places = sites.places_among(self.rows(), rows)
        predicted = patch_runs.leave_one_out(self, places, with_residuals=False)
        noise_variance = np.exp(2 * np.asarray(self.params.log_noise_std))
        return Prediction(predicted.mean, predicted.variance, noise_variance)

    def leave_out(
        self, given: Int[np.ndarray, " g"], wanted: Int[np.ndarray, " t"]
    ) -> tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]:
        """Predicts some training rows from only the `given` ones, for a single patch.

        Let P = R^T R be the inverse covariance of all the rows, a = P y, and S the rows that are
        not given. Then y_S has mean y_S - inv(P_SS) a_S and covariance inv(P_SS), which needs no
        new factorisation of the given rows.

        Returns:
          The means and the latent variances.

        Raises:
          numpy.linalg.LinAlgError: if rounding leaves P_SS indefinite.
        """
        from scipy import linalg  # slow to import

        patch_runs.store(self)
        ((factors, _),) = self.stored
        others = np.setdiff1d(np.arange(len(self.y)), given)
        root = np.asarray(factors.roots)[0][:, others].astype(float)
        lower = np.linalg.cholesky(root.T @ root)
        inverse_lower = linalg.solve_triangular(lower, np.eye(len(others)), lower=True)
        of_wanted = inverse_lower[:, np.searchsorted(others, wanted)]
        errors = (inverse_lower @ np.asarray(factors.weights)[0, others]) @ of_wanted
        rows = self.rows().take(wanted)
        noise = np.exp(2 * np.asarray(self.params.log_noise_std)) + rows.known_variance
        return rows.y - errors, np.maximum(np.sum(of_wanted**2, axis=0) - noise, 0)

    def parts(self, x: Float[np.ndarray, "t D"], each: Sequence[Params]) -> list[tuple]:
        """Returns the mean and variance of the additive part that each of the params leaves on."""
        return [(part.mean, part.variance) for part in patch_runs.parts(self, x, each)]

    def shift_targets(self, shift: float) -> Self:
        """Returns the posterior with `shift` subtracted from every target."""
        return dataclasses.replace(self, y=self.y - shift)

    def for_targets(self, data: Rows) -> list[Self]:
        """Returns a posterior for each column of `data.y`, at the same inputs.

        They share any stored roots R, which do not depend on the targets. Only the weights
        a = R^T R y and the residuals |a_i| / sqrt(P_ii) are computed again.
        """
        targets = sites.targets_at(self.x, data)
        posteriors = [dataclasses.replace(self, y=y) for y in targets.T]

        def for_each_target(number: int) -> list[FactorisedBatch]:
            factors, jitters = self.stored[number]
            rows = self.batch_rows[number]
            is_real = rows != PADDING
            weights = matrices.weights_for(np.asarray(factors.roots), targets[rows])
            precision = np.asarray(factors.precision)
            residuals = np.abs(weights) / np.where(is_real, np.sqrt(precision), 1)
            residuals = np.where(is_real, residuals, patch.NO_RESIDUAL)
            return [
                FactorisedBatch(factors._replace(weights=a, loo_residual=residual), jitters)
                for a, residual in zip(weights, residuals, strict=True)
            ]

        with workers.one_blas_thread:
            for batches in workers.each(for_each_target, range(len(self.stored))):
                for posterior, batch in zip(posteriors, batches, strict=True):
                    posterior.stored.append(batch)
        return posteriors

    def update(
        self,
        x: Float[np.ndarray, "b D"],
        y: Float[np.ndarray, " b"],
        known_variance: Float[Any, " b"] | None,
    ) -> Self:
        """Returns the posterior with these rows too. The cells are laid out afresh."""
        rows = self.rows().joined(Rows(x, y, known_variance))
        m = self.m
        if self.is_exact:
            overlap: float = _OVERLAP_AFTER_SPLIT
            if rows.size <= self.most_exact:
                m = max(m, rows.size)
            elif self.most_exact:
                m = _SIZE_AFTER_SPLIT
        else:
            overlap = self.patch_rows.size / len(self.y)
        if m < rows.size:
            # The seed is fixed so that the members of an ensemble keep their rows in one order.
            rows = rows.take(np.random.default_rng(0).permutation(rows.size))
        updated = self.in_cells(
            self.kernel,
            self.params,
            rows,
            m,
            overlap,
            with_residuals=self.with_residuals,
            most_exact=self.most_exact,
        )
        if self.is_exact:
            patch_runs.store(updated)
        return updated


def nearest(points: Float[Any, "n E"], query: Float[Array, " E"], k: int) -> Int[Array, " k"]:
    """Returns the k points nearest to the query, by brute force in JAX."""
    squared_distances = jnp.sum((points - jax.lax.stop_gradient(query)) ** 2, 1)
    _, indices = jax.lax.top_k(-squared_distances, k)
    return indices


def predict_point_by_point(
    options: patch.Options,
    params: Params,
    rows: Rows,
    m: int,
    rows_for: Callable[[Float[Array, " D"]], Int[Array, "blended m"]],
    x: Float[Array, "t D"],
) -> PatchPrediction:
    """Predicts in pure JAX, from the patches whose rows `rows_for` gives for each point.

    It factorises them afresh for every point, in O(m^3), and so needs no cache on the host.
    """
    rows = jax.tree.map(jnp.asarray, rows)

    def factorise(jitter: Scalar, patches: Rows) -> tuple[Float[Array, "blended m"], Factors]:
        jitters = jnp.full(len(patches.y), jitter)
        factors = patch.factorise(runtime.Static(options.kernel), jitters, params, patches)
        return factors.weights, factors  # the weights show whether it failed

    def at_point(point: Float[Array, " D"]) -> Float[Array, "blended columns"]:
        patch_rows = rows_for(point)
        patches = rows.take(patch_rows)._replace(mask=patch_rows != PADDING)
        (_, factors), _ = retry_with_jitter(factorise, patches)
        points = jnp.broadcast_to(point, (len(patch_rows), 1, len(point)))
        return patch.answer(runtime.Static(options), params, factors, points).squeeze(1)

    points_at_once = tuning.batch_size(BLENDED * m**2 + rows.size)
    return patch.blend(blocks.map_items(at_point, (x,), points_at_once))
