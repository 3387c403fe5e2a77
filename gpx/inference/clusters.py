"""Local GPR (section 1.3 of the paper): an independent exact GP in each cluster.

"The paper" is Chalupka, Williams & Murray (2013), and numbered equations are its own.

The clusters are padded to one size, so that one compiled program serves a batch of them. Each is a
`dense.Block`. Hyperparameters are joint, which is to say shared by all the clusters, or separate,
in which case every field of `Params` has a leading axis with an entry for each cluster.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from gpx import runtime
from gpx.inference import dense, matrices, objective, routing
from gpx.inference.gradients import Gradient
from gpx.inference.posterior import moments
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.inference.selection.picking import Centres
from gpx.inference.selection.rpc import Tree
from gpx.kernels import augmented, ops
from gpx.linalg import products
from gpx.linalg.jitter import retry_with_jitter
from gpx.runtime import blocks, devices, machine, tuning
from gpx.types import Kernel, Params, Prediction, Scalar

# An update grows the clusters to a multiple of this, so that most updates compile nothing.
_GROWTH_ROWS = 16
# The most test points in one matrix product with a cluster's root.
_LARGEST_GROUP = 256


class Clusters(NamedTuple):
    """The training rows, divided into clusters that are padded to one size.

    Attributes:
      x: the inputs.
      y: the targets.
      mask: false for padding.
      tree: its `assign(x)` gives the cluster of each row of x. It is the tree of recursive
        projection clustering, or the centres of farthest-point clustering. The likelihood does
        not use it, so there it may be None.
    """

    x: Float[Array, "clusters size D"]
    y: Float[Array, "clusters size"]
    mask: Bool[Array, "clusters size"]
    tree: Any


class TrainedCluster(NamedTuple):
    """What one cluster predicts from. For several, each field has a further leading axis.

    Attributes:
      number: the cluster's place among all of them, which selects its separate hyperparameters.
      x, mask: as in `Clusters`.
      weights, root: as in `LocalPosterior`.
    """

    number: Int[Array, "*clusters"]
    x: Float[Array, "*clusters size D"]
    mask: Bool[Array, "*clusters size"]
    weights: Float[Array, "*clusters size"]
    root: Float[Array, "*clusters size size"]


@runtime.jit_with(statics=1)
def log_likelihood(kernel: Kernel, params: Params, rows: Rows) -> Scalar:
    """Returns the sum over the clusters of the paper's equation 3, as its section 1.3 prescribes.

    Every field of `rows` has a leading axis of clusters. The gradient in joint hyperparameters is
    the sum of the clusters' `dense.Block.gradient`, and that in separate ones is their stack.
    """
    separate = is_separate(params)

    def value_and_gradient(
        jitter: Scalar, params: Params, *fields: Array
    ) -> tuple[Scalar, Gradient]:
        def of_cluster(number: Int[Array, ""], cluster: Rows) -> tuple[tuple, Gradient]:
            """Returns what is to be summed over the clusters, and what is to be stacked."""
            block = dense.Block(
                kernel, jitter, params_of(params, number), cluster, with_inverse=True
            )
            gradient = block.gradient()
            if separate:
                return (block.value(), None), gradient
            return (block.value(), gradient.params), gradient._replace(params=None)  # type: ignore[arg-type]

        rows = Rows(*fields)
        items = (jnp.arange(rows.size), rows)
        (value, by_joint), gradient = blocks.stream_items(of_cluster, items, batch_size(rows.x))
        return value, gradient if separate else gradient._replace(params=by_joint)

    return objective.evaluate(value_and_gradient, params, *rows)


@runtime.jit_with(statics=1)
def train(kernel: Kernel, params: Params, rows: Rows, tree: Tree | Centres) -> "LocalPosterior":
    """Factorises each cluster's C = K + diag(noise) = L L^T, and keeps inv(C) y and inv(L).

    If any cluster's factorisation fails, all are done again with more jitter.
    """

    def attempt(jitter: Scalar, params: Params, rows: Rows) -> tuple[Array, Array]:
        def of_cluster(number: Int[Array, ""], cluster: Rows) -> tuple[Array, Array]:
            block = dense.Block(kernel, jitter, params_of(params, number), cluster)
            return block.weights(), block.root()

        return blocks.map_items(of_cluster, (jnp.arange(rows.size), rows), batch_size(rows.x))

    (weights, roots), jitter = retry_with_jitter(attempt, params, rows)
    clusters = Clusters(rows.x, rows.y, jnp.asarray(rows.mask), tree)
    return LocalPosterior(params, clusters, weights, roots, jitter, kernel, rows.known_variance)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LocalPosterior(matrices.LocallyConditioned):
    """An exact GP's posterior for each cluster.

    Attributes:
      params: the hyperparameters, joint or separate.
      clusters: the training rows, and the tree that assigns test points to them.
      weights: each cluster's alpha = inv(C) y, for the mean in equation 1.
      roots: each cluster's inv(L), where C = L L^T, for the variance in equation 2.
      jitter: the relative jitter that training needed.
      kernel: the covariance function.
      known_variance: each row's known noise variance, if there is any.
    """

    params: Params
    clusters: Clusters
    weights: Float[Array, "clusters size"]
    roots: Float[Array, "clusters size size"]
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})
    known_variance: Float[Array, "clusters size"] | None = None

    def rows(self) -> Rows:
        """Returns the training rows, with a leading axis of clusters."""
        return Rows(self.clusters.x, self.clusters.y, self.known_variance, self.clusters.mask)

    def trained_clusters(self) -> TrainedCluster:
        """Returns what each cluster predicts from, with a leading axis of clusters."""
        numbers = jnp.arange(len(self.clusters.x))
        return TrainedCluster(
            numbers, self.clusters.x, self.clusters.mask, self.weights, self.roots
        )

    def owners(self, x: Float[Array, "t D"]) -> Int[Array, " t"]:
        """Returns the number of the cluster that each point belongs to.

        Clusters of very unequal sizes are kept in several posteriors. A number past the last
        cluster means that the point belongs to another of those.
        """
        if augmented.has_noise_column(self.kernel):
            # A user's method may have grown the tree on inputs with their column of known noise.
            x = augmented.with_noise_column(x)
        return self.clusters.tree.assign(x)

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Returns each point's prediction from its own cluster, without checking x."""
        return _predict(self, x)

    def support(self) -> matrices.ConditioningSet:
        """Returns the rows of all the clusters, under one set of hyperparameters."""
        return matrices.ConditioningSet.of(self.kernel, median_params(self.params), self.rows())

    def shift_targets(self, shift: float) -> Self:
        """Returns the posterior for the targets y - shift."""
        (shifted,) = self._with_targets(np.asarray(self.clusters.y)[..., None] - shift)
        return shifted

    def for_targets(self, data: Rows) -> list[Self]:
        """Returns a posterior for each column of `data.y`. They share the roots."""
        return self._with_targets(sites.targets_at(np.asarray(self.clusters.x), data))

    def update(
        self,
        x: Float[np.ndarray, "b D"],
        y: Float[np.ndarray, " b"],
        known_variance: Float[np.ndarray, " b"],
    ) -> Self:
        """Adds each new row to the cluster that would predict it, and trains the clusters again."""
        old = self.rows().filled()
        new = Rows(x, y, known_variance)
        count, old_size = old.y.shape
        old_owner, _ = np.nonzero(old.mask)
        new_owner = np.asarray(runtime.run(LocalPosterior.owners, self, new.padded().x))[: new.size]
        belongs_here = new_owner < count

        rows = old.take(old.mask).joined(new.take(belongs_here))
        owner = np.concatenate([old_owner, new_owner[belongs_here]])
        largest = int(np.bincount(owner).max())
        size = max(old_size, _GROWTH_ROWS * tuning.ceil_div(largest, _GROWTH_ROWS))
        machine.require_bytes(
            2 * count * size**2 * old.y.itemsize,  # each cluster is padded to the largest
            f"Training {count:,} clusters of up to {largest:,} rows",
            "Fit again on all the rows, which divides them afresh.",
        )
        members, mask = members_by_cluster(owner, count, size)
        return runtime.run(
            runtime.with_static_argument(train),
            runtime.Static(self.kernel),
            self.params,
            rows.take(members)._replace(mask=mask),
            self.clusters.tree,
        )

    def _with_targets(self, targets: Float[np.ndarray, "clusters size k"]) -> list[Self]:
        """Returns a posterior for each of k sets of targets at the same inputs."""
        targets = targets * np.asarray(self.clusters.mask)[..., None]
        each_y = np.moveaxis(targets, -1, 0)
        each_weights = matrices.weights_for(self.roots, targets)
        return [
            dataclasses.replace(self, clusters=self.clusters._replace(y=y), weights=weights)
            for y, weights in zip(each_y, each_weights, strict=True)
        ]


def cluster_moments(
    posterior: LocalPosterior, cluster: TrainedCluster, x_test: Float[Array, "t D"]
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """Returns one cluster's mean and latent variance: equations 1 and 2 on its rows alone."""
    params = params_of(posterior.params, cluster.number)
    cross = ops.matrix(posterior.kernel, params, cluster.x, x_test)
    cross *= products.indicator(cluster.mask, cluster.x)[:, None]
    root = products.Triangular.of(cluster.root)
    return moments(posterior.kernel, params, cross, cluster.weights, root, x_test)


@runtime.jit
def _predict(posterior: LocalPosterior, x_test: Float[Array, "t D"]) -> Prediction:
    """Predicts each point from its own cluster.

    Each device holds a run of the clusters. It predicts the points that they own and gives zero for
    the rest, so the sum over the devices is the prediction.
    """
    owner = posterior.owners(x_test)
    noise = ops.noise_variance(params_of(posterior.params, owner))
    if not len(x_test):
        empty = jnp.zeros(0, x_test.dtype)
        return Prediction(empty, empty, noise)

    def on_device(held: TrainedCluster, mask: Bool[Array, " held"]) -> tuple[tuple, tuple]:
        index = owner - held.number[0]
        is_held = (index >= 0) & (index < mask.sum())
        return _routed_moments(posterior, held, jnp.where(is_held, index, len(mask)), x_test), ()

    (mean, variance), _ = blocks.over_devices(on_device, posterior.trained_clusters())
    return Prediction(mean, variance, noise)


@runtime.jit
def mean(posterior: LocalPosterior, x_test: Float[Array, "t D"]) -> Float[Array, " t"]:
    """Returns the mean of `_predict`. Under `jit`, the work for the unused variance is dropped."""
    return _predict(posterior, x_test).mean


@runtime.jit
def covariance(
    posterior: LocalPosterior, x_test: Float[Array, "t D"]
) -> tuple[Float[Array, "t t"], Float[Array, " t"]]:
    """Returns the points' joint latent covariance, and their prior variances.

    Two points of one cluster have k(a, b) - (R k_a)^T (R k_b), with that cluster's root R. The
    clusters' GPs are independent, so any other pair has zero.
    """
    owner = posterior.owners(x_test)
    if not len(x_test):
        return jnp.zeros((0, 0), x_test.dtype), jnp.zeros(0, x_test.dtype)

    @jax.checkpoint  # A gradient would otherwise keep a copy of a root for every point.
    def of_point(item: tuple[Array, Array]) -> tuple[Float[Array, " t"], Float[Array, " size"]]:
        number, point = item
        cluster = jax.tree.map(lambda field: field[number], posterior.trained_clusters())
        params = params_of(posterior.params, number)
        k = ops.matrix(posterior.kernel, params, cluster.x, point[None])[:, 0]
        prior_row = ops.matrix(posterior.kernel, params, point[None], x_test)[0]
        return prior_row, products.dot(cluster.root, k * cluster.mask)

    prior, whitened = lax.map(of_point, (owner, x_test))
    within = prior - products.dot(whitened, whitened.T)
    return jnp.where(owner[:, None] == owner, within, 0), jnp.diagonal(prior)


def _routed_moments(
    posterior: LocalPosterior,
    held: TrainedCluster,
    owner: Int[Array, " t"],
    x_test: Float[Array, "t D"],
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """Returns each point's moments from cluster `owner` of `held`, or zeros if that is past all."""
    count, size, dimensions = held.x.shape
    # Half of an average cluster's points, so that few places in the groups are left over.
    group_size = min(max(len(x_test) // (2 * len(posterior.weights)), 1), _LARGEST_GROUP)
    groups = routing.group_by_cluster(owner, count, group_size)

    def predict_group(index: Int[Array, ""], x: Float[Array, "group D"]) -> tuple[Array, Array]:
        return cluster_moments(posterior, jax.tree.map(lambda field: field[index], held), x)

    def predict_batch(batch: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, points = batch

        def predicted() -> tuple[Array, Array]:
            index = jnp.minimum(cluster, count - 1)
            return blocks.batched(predict_group)(index, devices.copy_into_shard(x_test)[points])

        def skipped() -> tuple[Array, Array]:
            zeros = jnp.zeros(points.shape, x_test.dtype)
            return zeros, zeros

        # Empty groups come last, so if the first is empty then all are.
        return lax.cond(cluster[0] < count, predicted, skipped)

    def in_given_order(values: Float[Array, "groups group"]) -> Float[Array, " t"]:
        return values.ravel().at[groups.slot].get(mode="fill", fill_value=0)

    groups_at_once = tuning.batch_size(size * (size + group_size + dimensions))
    batches = (groups.cluster, groups.points)
    mean, variance = blocks.map_blocks(predict_batch, batches, groups_at_once)
    return in_given_order(mean), in_given_order(variance)


def is_separate(params: Params) -> bool:
    """Returns whether each cluster has its own hyperparameters."""
    return jnp.ndim(ops.log_noise_std(params)) == 1


def params_of(params: Params, cluster: Int[Array, "..."]) -> Params:
    """Returns the hyperparameters of a cluster, or of an array of clusters, given by number."""
    if not is_separate(params):
        return params
    return jax.tree.map(lambda field: field[cluster], devices.copy_into_shard(params))


def median_params(params: Params) -> Params:
    """Returns joint hyperparameters as they are, and separate ones as their medians."""
    if not is_separate(params):
        return params
    return jax.tree.map(lambda field: np.median(field, 0), params)


def batch_size(x: Float[Any, "clusters size D"]) -> int:
    """Returns how many clusters to factorise at once: about as many as fit in the cache.

    It is a power of two, like the number of clusters, because padding a last batch would copy every
    result. It is rounded up, unless a power of two lies within an eighth below.
    """
    _, size, dimensions = x.shape
    fitting = tuning.batch_size(size * (size + dimensions))
    least = fitting - fitting // 8
    return 1 << (least - 1).bit_length()


def members_by_cluster(
    owner: Int[np.ndarray, " n"], count: int, size: int
) -> tuple[Int[np.ndarray, "count size"], Bool[np.ndarray, "count size"]]:
    """Returns the row numbers in each of the first `count` clusters, and their mask.

    `owner` is each row's cluster. A cluster is padded to `size` by repeating its last row.
    """
    sizes = np.bincount(owner, minlength=count)[:count, None]
    firsts = np.cumsum(sizes)[:, None] - sizes
    place = np.arange(size)
    sorted_index = np.clip(firsts + np.minimum(place, sizes - 1), 0, None)
    return np.argsort(owner, kind="stable")[sorted_index], place < sizes
