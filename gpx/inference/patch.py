"""The compiled programs that factorise a batch of patches and predict from them.

A patch is an exact GP on m of the training rows, usually a few hundred. With K the kernel matrix
of those rows, this module uses the symbols

    C = K + diag(noise) + jitter * diag(K) = L L^T    the covariance of the patch's targets y
    R = inv(L)                                        its `root`, which is lower triangular
    P = inv(C) = R^T R                                its precision
    a = P y                                           its `weights`

Without row i, the GP predicts y_i with mean y_i - a_i / P_ii and variance 1 / P_ii (Rasmussen &
Williams 2006, equation 5.12). The size of that error in standard deviations, |a_i| / sqrt(P_ii),
is the row's `loo_residual`. The default method widens its error bars where these are large.

`answer_many` serves many points, and `begin_one` with `finish_one` a few. `patch_runs` feeds these
programs from the host.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from gpx import runtime
from gpx.inference import dense
from gpx.inference.posterior import moments
from gpx.inference.rows import Rows
from gpx.kernels import ops
from gpx.linalg import products
from gpx.linalg.products import Triangular
from gpx.runtime import blocks, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

# The power of a patch's precision that weights it in `blend`. A high one lets the patch that
# surrounds a point outvote one that has the point at its edge.
BLEND_POWER = 3
# The (offset, power) of each weighting in `_local_residuals`, from the narrowest to the widest.
RESIDUAL_SCALES = ((0.005, 6), (0.05, 4), (0.3, 3))
NO_RESIDUAL = -1  # the `loo_residual` of padding and of a row that is left out

_LARGEST_GROUP = 64  # patches
_FARTHEST = 100  # a cap on relative squared distances, so that their powers do not underflow
_TINY = 1e-30  # guards a division, and is still a normal float32
_TINY_DISTANCE = 1e-20  # likewise, with room for the quotient to be large


class Factors(NamedTuple):
    """A batch of factorised patches. Inside a map over patches, it has no batch axis.

    Attributes:
        x: The inputs of each patch's rows.
        coordinates: The same rows in the kernel's coordinates, in which residuals are averaged.
        weights: a.
        roots: R.
        precision: The diagonal of P.
        loo_residual: |a_i| / sqrt(P_ii) for each row, or `NO_RESIDUAL`.
    """

    x: Float[Array, "batch m D"]
    coordinates: Float[Array, "batch m E"]
    weights: Float[Array, "batch m"]
    roots: Float[Array, "batch m m"]
    precision: Float[Array, "batch m"]
    loo_residual: Float[Array, "batch m"]


class PatchPrediction(NamedTuple):
    """A prediction from patches, in NumPy or JAX.

    The programs return it as the columns of one table, so that it reaches the host in one piece.

    Attributes:
        mean: The latent function's mean.
        variance: The latent function's variance.
        loo_residual: The average residual of the rows around each point, at each of the
            `RESIDUAL_SCALES`. It has no columns unless residuals were asked for.
    """

    mean: Float[Any, " *t"]
    variance: Float[Any, " *t"]
    loo_residual: Float[Any, "*t scales"]

    @classmethod
    def from_table(cls, table: Float[Any, "*t columns"]) -> Self:
        """Names the columns of a table that one of the programs made."""
        return cls(table[..., 0], table[..., 1], table[..., 2:])


class Options(NamedTuple):
    """What the programs that predict are compiled for.

    Attributes:
        kernel: The covariance function.
        with_residuals: Whether predictions include the residuals of nearby rows.
    """

    kernel: Kernel
    with_residuals: bool


class Queries(NamedTuple):
    """The work of one call of `answer_many`, in fixed shapes.

    The batch is split into groups of b consecutive patches. One step predicts at t points from
    each patch of one group, and a group's steps are consecutive.

    Attributes:
        visits: For each group that has work, its number, its first step and the end of its steps.
            Rows of zeros follow.
        is_own: Whether a step's points are rows of their patches, to be left out in turn.
        points: The points, with leading axes (steps, b, t).
        positions: For such rows, where each is among its patch's rows.
        restricts: Whether the patches are first cut down to their `UsableRows`.
        wants_residuals: If not, the residuals around own rows are left as zeros, which saves all
            of the O(m^2) work for such a row. It is data, so that it needs no program of its own.
    """

    visits: Int[Any, "groups 3"]
    is_own: Bool[Any, " steps"]
    points: Rows
    positions: Int[Any, "steps b t"]
    restricts: Bool[Any, ""]
    wants_residuals: Bool[Any, ""]


class UsableRows(NamedTuple):
    """The rows of each patch that a held-out prediction may use.

    Attributes:
        y: The targets of all the patch's rows.
        is_usable: Which rows may be used. Padding aside, they must come before those that may not.
        jitter: The jitter that the patch was factorised with.
    """

    y: Float[Any, "*batch m"]
    is_usable: Bool[Any, "*batch m"]
    jitter: Float[Any, " *batch"]


class _Solution(NamedTuple):
    """The fields of one patch's `Factors` that change, apart from R, when it loses some rows."""

    weights: Float[Array, " m"]
    precision: Float[Array, " m"]
    loo_residual: Float[Array, " m"]


def group_size(m: int) -> int:
    """Returns how many patches of m rows are worked on side by side."""
    return min(tuning.batch_size(m**2), _LARGEST_GROUP)


def _loo_residual(
    weights: Float[Array, "m *t"], precision: Float[Array, "m *t"], mask: Bool[Array, "m *t"]
) -> Float[Array, "m *t"]:
    """Returns |a_i| / sqrt(P_ii), where `precision` is the diagonal of P."""
    residual = jnp.abs(weights) / jnp.sqrt(jnp.maximum(precision, _TINY))
    return jnp.where(mask, residual, NO_RESIDUAL)


def factorise(
    kernel: runtime.Static, jitters: Float[Array, " batch"], params: Params, patches: Rows
) -> Factors:
    """Factorises a batch of patches side by side. One that fails gets weights of NaN."""

    def factorise_one(jitter: Scalar, patch: Rows) -> Factors:
        block = dense.Block(kernel.value, jitter, params, patch)
        weights = block.weights()
        root = block.root()
        precision = jnp.sum(root**2, 0)
        coordinates = ops.coordinates(kernel.value, params, patch.x)
        residual = _loo_residual(weights, precision, patch.mask)
        return Factors(patch.x, coordinates, weights, root, precision, residual)

    return blocks.batched(factorise_one)(jitters, patches)


@runtime.single_threaded
def factorise_many(
    kernel: runtime.Static, jitters: Float[Array, " batch"], params: Params, patches: Rows
) -> Factors:
    """Factorises a large batch one group at a time, and skips groups that are all padding."""
    batch, m = patches.y.shape
    size = group_size(m)
    if batch <= size:
        return factorise(kernel, jitters, params, patches)

    def work(group_jitters: Float[Array, " b"], group: Rows) -> Factors:
        return factorise(kernel, group_jitters, params, group)

    def skip(_: Float[Array, " b"], group: Rows) -> Factors:
        to_coordinates = functools.partial(ops.coordinates, kernel.value, params)
        _, width = jax.eval_shape(to_coordinates, group.x[0]).shape
        zeros = jnp.zeros_like(group.y)
        coordinates = jnp.zeros((size, m, width), group.x.dtype)
        roots = jnp.zeros((size, m, m), group.y.dtype)
        return Factors(group.x, coordinates, zeros, roots, zeros, zeros)

    def work_or_skip(arguments: tuple[Float[Array, " b"], Rows]) -> Factors:
        group_jitters, group = arguments
        return lax.cond(group.mask.any(), work, skip, group_jitters, group)

    groups = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), (jitters, patches))
    factors = lax.map(work_or_skip, groups)
    return jax.tree.map(lambda a: a.reshape(batch, *a.shape[2:]), factors)


def _usable_root(root: Float[Array, "m m"], usable: UsableRows) -> Float[Array, "m m"]:
    """Returns the root of the usable rows alone, padded with zeros.

    Those rows come first, so their covariance is a leading block of C. As R is lower triangular,
    their root is the same block of R. Zeroing R's other rows thus saves a second factorisation.
    """
    return root * products.indicator(usable.is_usable, usable.y)[:, None]


def _usable_strips(root: Float[Array, "m m"], usable: UsableRows) -> Triangular:
    """Returns `_usable_root` in strips. Cutting them first spares a copy of the whole square."""
    keep = products.indicator(usable.is_usable, usable.y)[:, None]
    strips = zip(Triangular.of(root).strips, tuning.strip_edges(len(root)), strict=True)
    return Triangular([strip * keep[start:stop] for strip, (start, stop) in strips], lower=True)


def _restricted(root: Float[Array, "m m"], usable: UsableRows) -> _Solution:
    """Returns the solution for the usable rows alone."""
    root = _usable_root(root, usable)
    weights = products.dot(products.dot(root, usable.y), root)
    precision = jnp.sum(root**2, 0)
    return _Solution(weights, precision, _loo_residual(weights, precision, usable.is_usable))


def _squared_distances(
    rows: Float[Array, "m E"], points: Float[Array, "t E"]
) -> Float[Array, "m t"]:
    """Returns |a - b|^2 = [a, |a|^2, 1] . [-2 b, 1, |b|^2], which may round to below zero.

    As one product it takes a third of the time of the kernels' more careful `squared_distances`.
    """
    origin = rows[0]  # distances lose less to rounding near the origin
    a = rows - origin
    b = points - origin
    extended_a = jnp.column_stack([a, jnp.sum(a**2, 1), jnp.ones_like(a[:, 0])])
    extended_b = jnp.column_stack([-2 * b, jnp.ones_like(b[:, 0]), jnp.sum(b**2, 1)])
    return products.dot(extended_a, extended_b.T)


def _sums_over_rows(
    values: Float[Array, "k m #t"], weight: Float[Array, "m t"]
) -> Float[Array, "k t"]:
    """Returns sum_i values_kij weight_ij. That is a product if all points j share their values."""
    if values.shape[-1] == 1:
        return products.dot(values[..., 0], weight)
    return jnp.stack([jnp.sum(each * weight, 0) for each in values])


def _local_residuals(
    rows: Float[Array, "m E"], points: Float[Array, "t E"], loo_residual: Float[Array, "m #t"]
) -> Float[Array, "t scales"]:
    """Averages the rows' residuals around each point, at each of the `RESIDUAL_SCALES`.

    Let r2 be a row's squared distance from the point, divided by its mean over the patch. The row
    has weight (r2 + offset)^-power. The rows and the points are in the kernel's coordinates.
    """
    mask = (loo_residual >= 0).astype(rows.dtype)
    r2 = _squared_distances(rows, points)
    (total_r2,) = _sums_over_rows(mask[None], r2)
    mean_r2 = jnp.maximum(total_r2, 0) / jnp.sum(mask, 0).clip(1)
    r2 = jnp.clip(r2 * products.force_copy(1 / (mean_r2 + _TINY_DISTANCE)), 0, _FARTHEST)
    values = jnp.stack([mask * loo_residual, mask])
    averages = []
    for offset, power in RESIDUAL_SCALES:
        weight = products.force_copy((1 / (r2 + offset)) ** power)
        weighted_sum, total_weight = _sums_over_rows(values, weight)
        averages.append(weighted_sum / (total_weight + _TINY))
    return jnp.stack(averages, 1)


def _residuals_at_new_points(
    options: Options, params: Params, patch: Factors, x: Float[Array, "t D"]
) -> Float[Array, "t scales"]:
    """Averages the rows' residuals around each point. Unless wanted, they have no columns."""
    if not options.with_residuals:
        return jnp.zeros((len(x), 0), x.dtype)
    coordinates = ops.coordinates(options.kernel, params, x)
    return _local_residuals(patch.coordinates, coordinates, patch.loo_residual[:, None])


def _at_new_points(
    options: Options, params: Params, patch: Factors, root: Triangular, x: Float[Array, "t D"]
) -> Float[Array, "t columns"]:
    """Predicts as an exact GP: with k = k(rows, x), mean k . a and variance k(x, x) - |R k|^2."""
    cross = ops.matrix(options.kernel, params, patch.x, x)
    mean, variance = moments(options.kernel, params, cross, patch.weights, root, x)
    return jnp.column_stack([mean, variance, _residuals_at_new_points(options, params, patch, x)])


def _at_own_rows(
    kernel: Kernel,
    params: Params,
    patch: Factors,
    jitter: Scalar,
    own: Rows,
    positions: Int[Array, " t"],
) -> Float[Array, "t 2"]:
    """Returns the mean and variance at some of the patch's own rows, each without that row i.

    The error is e_i = a_i / P_ii. The latent variance is 1 / P_ii less the row's noise and less
    its jitter, which a new point would not have.
    """
    precision = jnp.maximum(patch.precision[positions], _TINY)
    errors = patch.weights[positions] / precision
    noise = ops.row_noise(params, own.known_variance) + jitter * ops.diagonal(kernel, params, own.x)
    return jnp.stack([own.y - errors, jnp.maximum(1 / precision - noise, 0)], 1)


def _residuals_at_own_rows(
    patch: Factors, is_usable: Bool[Array, " m"], positions: Int[Array, " t"]
) -> Float[Array, "t scales"]:
    """Averages the other rows' residuals around some of the patch's own rows.

    Around row i they must not depend on y_i. By the inverse of a partitioned matrix, the precision
    without that row is P - P[:, i] P[i, :] / P_ii. So for each other row j,

        a_j becomes a_j - P_ji a_i / P_ii,    and    P_jj becomes P_jj - P_ji^2 / P_ii.
    """
    own_precision = jnp.maximum(patch.precision[positions], _TINY)
    errors = patch.weights[positions] / own_precision

    # P_ji. The barrier stops XLA from folding the transpose into the product, which is slower.
    columns = patch.roots[:, positions] * products.indicator(is_usable, errors)[:, None]
    coupling = products.dot(products.transposed(columns), patch.roots)
    coupling = lax.optimization_barrier(coupling).T

    is_other = is_usable[:, None] & (jnp.arange(len(patch.x))[:, None] != positions)
    weights_without = patch.weights[:, None] - coupling * errors
    precision_without = patch.precision[:, None] - coupling**2 / own_precision
    residual = _loo_residual(weights_without, precision_without, is_other)
    return _local_residuals(patch.coordinates, patch.coordinates[positions], residual)


def answer(
    options: runtime.Static, params: Params, factors: Factors, points: Float[Array, "batch t D"]
) -> Float[Array, "batch t columns"]:
    """Predicts from each patch of a batch at its own t new points. `options` holds `Options`."""

    def answer_patch(patch: Factors, x: Float[Array, "t D"]) -> Float[Array, "t columns"]:
        return _at_new_points(options.value, params, patch, Triangular.of(patch.roots), x)

    return blocks.batched(answer_patch)(factors, points)


@runtime.single_threaded
def begin_one(
    options: runtime.Static,
    params: Params,
    factors: Factors,
    number: Int[Array, ""],
    point: Float[Array, " D"],
) -> Float[Array, " m+columns"]:
    """Does all of `answer` that needs no R, for one point and one patch of a batch.

    Returns:
        For `finish_one`, in one piece: k = k(rows, x), and then the point's row of a table, which
        has the prior variance k(x, x) for its variance.
    """
    kernel = options.value.kernel
    patch = jax.tree.map(lambda a: products.part(a, number, 1)[0], factors)
    x = point[None]
    k = ops.matrix(kernel, params, patch.x, x)[:, 0]
    prior_variance = ops.diagonal(kernel, params, x)
    (residuals,) = _residuals_at_new_points(options.value, params, patch, x)
    return jnp.hstack([k, products.dot(patch.weights, k), prior_variance, residuals])


def finish_one(
    begun: Float[np.ndarray, " m+columns"], root: Float[np.ndarray, "m m"]
) -> Float[np.ndarray, " columns"]:
    """Takes |R k|^2 from the variance of `begin_one`, on the host.

    For one point, that takes as long as R takes to read from memory. BLAS reads only the triangle,
    where it lies. XLA would read the zeros too, or copy the triangle first.
    """
    from scipy.linalg import get_blas_funcs  # slow to import

    k = begun[: len(root)]
    mean, prior_variance, *residuals = begun[len(root) :]
    triangular_product = get_blas_funcs("trmv", dtype=root.dtype)
    whitened = triangular_product(root.T, k, trans=1)  # BLAS takes a matrix by columns
    variance = np.maximum(prior_variance - whitened @ whitened, 0)
    return np.array([mean, variance, *residuals], float)


class _Group:
    """One group of a batch's patches, made ready for its steps in `answer_many`.

    XLA copies whatever is sliced outside a branch and used inside it. So each branch that needs
    whole roots slices them for itself, by `_part`, and the usual path copies only their strips.
    """

    def __init__(
        self,
        options: Options,
        params: Params,
        factors: Factors,
        queries: Queries,
        usable: UsableRows | None,
        number: Int[Array, ""],
    ) -> None:
        self.options = options
        self.params = params
        self.all_roots = factors.roots
        self.queries = queries
        self.number = number
        self.patches, self.usable = self._part((factors, usable))
        if usable is None:
            self.roots = blocks.batched(Triangular.of)(self.patches.roots)
        else:
            self.roots = blocks.batched(_usable_strips)(self.patches.roots, self.usable)
            self.patches = self.patches._replace(**self._solution()._asdict())

    def _part(self, of_batch: Any) -> Any:
        """Returns the group's part of each array in a pytree."""
        _, size, _ = self.queries.positions.shape
        return jax.tree.map(lambda a: products.part(a, self.number * size, size), of_batch)

    def _solution(self) -> _Solution:
        """Returns the solution for the usable rows, which is the stored one if they are all."""
        patches = self.patches
        return lax.cond(
            self.queries.restricts,
            lambda: blocks.batched(_restricted)(self._part(self.all_roots), self.usable),
            lambda: _Solution(patches.weights, patches.precision, patches.loo_residual),
        )

    def answer(self, step: Int[Array, ""]) -> Float[Array, "b t columns"]:
        """Predicts at the points of one step."""
        if self.usable is None:
            return self._at_new_points(step)
        return lax.cond(self.queries.is_own[step], self._at_own_rows, self._at_new_points, step)

    def _at_new_points(self, step: Int[Array, ""]) -> Float[Array, "b t columns"]:
        predict = functools.partial(_at_new_points, self.options, self.params)
        return blocks.batched(predict)(self.patches, self.roots, self.queries.points.x[step])

    def _at_own_rows(self, step: Int[Array, ""]) -> Float[Array, "b t columns"]:
        points = self.queries.points.take(step)
        positions = self.queries.positions[step]
        predict = functools.partial(_at_own_rows, self.options.kernel, self.params)
        table = blocks.batched(predict)(self.patches, self.usable.jitter, points, positions)
        if not self.options.with_residuals:
            return table

        def residuals() -> Float[Array, "b t scales"]:
            patches = self.patches._replace(roots=self._part(self.all_roots))
            return blocks.batched(_residuals_at_own_rows)(patches, self.usable.is_usable, positions)

        zeros = jnp.zeros((*positions.shape, len(RESIDUAL_SCALES)), table.dtype)
        averages = lax.cond(self.queries.wants_residuals, residuals, lambda: zeros)
        return jnp.concatenate([table, averages], -1)


@runtime.single_threaded
def answer_many(
    options: runtime.Static,
    params: Params,
    factors: Factors,
    queries: Queries,
    usable: UsableRows | None,
) -> Float[Array, "steps b t columns"]:
    """Does what `answer` does, where each patch has a different number of points.

    The loops' lengths are data, so one compiled program serves any spread of points over patches.
    Without `usable` the program is smaller, and can predict only at new points.
    """

    def visit_group(visit: Int[Array, ""], table: Array) -> Array:
        number, first_step, end_step = queries.visits[visit]
        group = _Group(options.value, params, factors, queries, usable, number)

        def take_step(step: Int[Array, ""], table: Array) -> Array:
            return products.with_part(table, group.answer(step)[None], step)

        return lax.fori_loop(first_step, end_step, take_step, table)

    columns = 2 + len(RESIDUAL_SCALES) if options.value.with_residuals else 2
    blank = jnp.zeros((*queries.positions.shape, columns), factors.x.dtype)
    _, _, end_steps = queries.visits.T
    return lax.fori_loop(0, jnp.sum(end_steps > 0), visit_group, blank)


def blend(
    tables: Float[Any, "t patches columns"], variances: Float[Any, "t patches"] | None = None
) -> PatchPrediction:
    """Averages several patches' predictions at each point, in NumPy or JAX.

    A patch with latent variance v has weight proportional to v^-BLEND_POWER. Variances are averaged
    as means are. A product of experts would shrink them, but overlapping patches share most of
    their evidence. `variances`, if given, set the weights in place of the tables' own.
    """
    if tables.shape[1] == 1:
        return PatchPrediction.from_table(tables[:, 0])
    if variances is None:
        variances = PatchPrediction.from_table(tables).variance
    v = variances[..., None] + _TINY
    weights = (v.min(1, keepdims=True) / v) ** BLEND_POWER  # at most 1, so none overflows
    return PatchPrediction.from_table((weights * tables).sum(1) / weights.sum(1))


class OnePatch(NamedTuple):
    """A single factorised patch, which is an exact GP, as a pytree that predicts in pure JAX.

    Attributes:
        params: The hyperparameters.
        factors: A batch of one patch, padded so that its shape seldom changes.
        options: The static `Options`.
    """

    params: Params
    factors: Factors
    options: runtime.Static

    def predict_in_jax(self, x: Float[Array, "t D"]) -> PatchPrediction:
        """Predicts at x, with any residuals of nearby rows."""
        table = answer(self.options, self.params, self.factors, x[None])[0]
        return blend(table[:, None])

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Predicts at x."""
        predicted = self.predict_in_jax(x)
        return Prediction(predicted.mean, predicted.variance, ops.noise_variance(self.params))
