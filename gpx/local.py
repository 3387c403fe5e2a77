"""Local GPR (Chalupka, Williams & Murray 2013, section 1.3): an exact GP in each cluster.

Hyperparameters are joint, or separate when every field of `params` has a leading cluster axis.

>>> import jax, jax.numpy as jnp, gpx
>>> x = jnp.linspace(0, 3, 200)[:, None]
>>> clusters = gpx.local.partition(jax.random.key(0), x, jnp.sin(x[:, 0]), 50)
>>> posterior = gpx.local.train(gpx.Params(0.0, 0.0, -3.0), clusters)
>>> round(float(gpx.local.predict(posterior, jnp.array([[1.5]])).mean[0]), 1)
1.0
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from gpx.core import checks, jitter, linalg
from gpx.core.types import Kernel, Params, Prediction, Scalar
from gpx.inference import dense, objective
from gpx.inference.posterior import moments
from gpx.kernels import augmented, calls, se_ard
from gpx.runtime import blocks, devices, tuning
from gpx.selection import rpc

__all__ = ["log_marginal_likelihood", "partition", "predict", "train"]


class Clusters(NamedTuple):
    """Clusters padded to one size. `tree.assign(x)` gives the cluster of each row of x."""

    x: Float[Array, "clusters size D"]
    y: Float[Array, "clusters size"]
    mask: Bool[Array, "clusters size"]
    tree: Any


class NoisyClusters(NamedTuple):
    """Clusters whose rows have known noise."""

    x: Float[Array, "clusters size D"]
    y: Float[Array, "clusters size"]
    mask: Bool[Array, "clusters size"]
    tree: Any
    y_std: Float[Array, "clusters size"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LocalPosterior:
    params: Params
    clusters: Clusters
    weights: Float[Array, "clusters size"]
    roots: Float[Array, "clusters size size"]
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})


def partition(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n D"],
    y: Float[ArrayLike, " n"],
    m: int,
    y_std: Float[ArrayLike, " n"] | None = None,
) -> Any:
    """Clusters of at most m points by recursive projection. Under jit, m must be static.

    They hold x, y, mask and tree, and y_std too if it is given.
    """
    if m < 1:
        raise ValueError(f"m is the largest cluster size and must be at least 1, but is {m}.")
    inputs, targets = checks.data(x=x, y=y)
    rows, mask, tree = rpc.split(key, inputs, m)
    clusters = Clusters(inputs[rows], jnp.where(mask, targets[rows], 0), mask, tree)
    if y_std is None:
        return clusters
    return NoisyClusters(*clusters, checks.row_stds(y_std, inputs)[rows])


def log_marginal_likelihood(params: Params, clusters: Clusters, kernel: Kernel = se_ard) -> Scalar:
    """The sum of the clusters' exact log marginal likelihoods, in O(m^2 n) time."""
    kernel, params, clusters = _checked(params, clusters, kernel)
    return _log_marginal_likelihood(kernel, params, *clusters[:3])


def train(params: Params, clusters: Clusters, kernel: Kernel = se_ard) -> LocalPosterior:
    """Every cluster's posterior, in O(m n) memory."""
    return _train(*_checked(params, clusters, kernel))


def predict(posterior: LocalPosterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """Each point's prediction from the one cluster that the tree routes it to."""
    return _predict(posterior, augmented.queries(posterior.kernel, x_test, posterior.clusters.x))


def _is_separate(params: Params) -> bool:
    return jnp.ndim(params.log_noise_std) == 1


def params_of(params: Params, cluster: Int[Array, "..."]) -> Params:
    if not _is_separate(params):
        return params
    return jax.tree.map(lambda field: field[cluster], devices.into_share(params))


def _checked(params: Params, clusters: Any, kernel: Kernel) -> tuple[Kernel, Params, Clusters]:
    params = checks.params_like(params, clusters.x)
    count = len(clusters.x)
    if _is_separate(params) and any(a.shape[:1] != (count,) for a in jax.tree.leaves(params)):
        raise ValueError(f"Separate hyperparameters need a leading axis of {count}, one a cluster.")
    checks.inputs(params_of(params, jnp.array(0)), kernel, x=clusters.x[0])
    kernel, x = augmented.joined(kernel, clusters.x, getattr(clusters, "y_std", None))
    return kernel, params, Clusters(x, *clusters[1:4])


def batch_size(x: Float[Array, "clusters size D"]) -> int:
    """A power of two, like the number of clusters. Padding a last batch would copy every result."""
    _, size, dimensions = x.shape
    fitting = tuning.batch_size(size * (size + dimensions))
    return 1 << (fitting - fitting // 8 - 1).bit_length()  # up, unless one lies just below


@functools.partial(jax.jit, static_argnums=0)
def _log_marginal_likelihood(
    kernel: Kernel, params: Params, x: Array, y: Array, mask: Array
) -> Scalar:
    separate = _is_separate(params)

    def value_and_gradient(
        amount: Scalar, params: Params, x: Array, y: Array, mask: Array
    ) -> tuple:
        def one(cluster: Array, *data: Array) -> tuple[Any, Any]:
            block = dense.Block(kernel, amount, params_of(params, cluster), *data)
            by_params, *by_data = block.gradient()
            joint, own = ((), by_params) if separate else (by_params, ())
            return (block.value(), joint), (own, *by_data)

        items = (jnp.arange(len(x)), x, y, mask)
        (value, joint), (own, *by_data) = blocks.stream_items(one, items, batch_size(x))
        return value, (own if separate else joint, *by_data)

    return objective.evaluate(value_and_gradient, params, x, y, mask)


@functools.partial(jax.jit, static_argnums=0)
def _train(kernel: Kernel, params: Params, clusters: Clusters) -> LocalPosterior:
    def attempt(amount: Scalar, params: Params, x: Array, y: Array, mask: Array) -> tuple:
        def one(cluster: Array, *data: Array) -> tuple[Array, Array]:
            block = dense.Block(kernel, amount, params_of(params, cluster), *data)
            return block.weights(), block.root()

        return blocks.map_items(one, (jnp.arange(len(x)), x, y, mask), batch_size(x))

    (weights, roots), amount = jitter.escalate(attempt, params, *clusters[:3])
    return LocalPosterior(params, clusters, weights, roots, amount, kernel)


def cluster_moments(
    posterior: LocalPosterior,
    x_test: Float[Array, "t D"],
    cluster: Int[Array, ""],
    x: Float[Array, "size D"],
    mask: Bool[Array, " size"],
    weights: Float[Array, " size"],
    root: Float[Array, "size size"],
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """One cluster's mean and latent variance."""
    kernel, params = posterior.kernel, params_of(posterior.params, cluster)
    cross = calls.matrix(kernel, params, x, x_test) * linalg.indicator(mask, x)[:, None]
    return moments(kernel, params, cross, weights, linalg.Triangular(root), x_test)


def _places(owner: Int[Array, " t"], count: int) -> tuple[Int[Array, " count"], Int[Array, " t"]]:
    """How many points each owner has, and how many of the same owner come before each point."""

    def next_place(seen: Array, cluster: Array) -> tuple[Array, Array]:
        return seen.at[cluster].add(1), seen[cluster]

    if tuning.current().loops_are_cheap:
        return lax.scan(next_place, jnp.zeros(count, int), owner)
    seen, order = jnp.bincount(owner, length=count), jnp.argsort(owner, stable=True)
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(owner), dtype=order.dtype))
    return seen, rank - (jnp.cumsum(seen) - seen)[owner]


def _pack(owner: Int[Array, " t"], count: int, size: int) -> tuple[Array, Array]:
    """Packs points into groups of `size` that share a cluster.

    Gives each point's slot and each group's cluster, which is `count` for an empty group. Points
    whose owner is `count` get no slot.
    """
    total = len(owner)
    seen, place = _places(owner, count + 1)
    ends = jnp.cumsum(-(-seen[:count] // size))
    groups = total // size + min(count, total)
    starts = jnp.concatenate([jnp.zeros(1, int), ends[:-1], jnp.array([groups])])
    return starts[owner] * size + place, jnp.searchsorted(ends, jnp.arange(groups), side="right")


def shares(posterior: LocalPosterior) -> tuple:
    """A posterior's arrays with a row for each cluster, as `cluster_moments` takes them."""
    clusters = posterior.clusters
    return (
        jnp.arange(len(clusters.x)),
        clusters.x,
        clusters.mask,
        posterior.weights,
        posterior.roots,
    )


@jax.jit
def _predict(posterior: LocalPosterior, x_test: Float[Array, "t D"]) -> Prediction:
    owner = posterior.clusters.tree.assign(x_test)
    noise = calls.noise_variance(params_of(posterior.params, owner))
    if not len(x_test):
        return Prediction(x_test[:, 0], x_test[:, 0], noise)

    def from_own_clusters(share: tuple, real: Array) -> tuple[Any, Any]:
        own = owner - share[0][0]
        own = jnp.where((own >= 0) & (own < real.sum()), own, len(real))
        return _routed_moments(posterior, share, own, x_test), ()

    (mean, variance), _ = blocks.over_devices(from_own_clusters, shares(posterior))
    return Prediction(mean, variance, noise)


def _routed_moments(
    posterior: LocalPosterior, share: tuple, owner: Int[Array, " t"], x_test: Float[Array, "t D"]
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    """Each point's moments from its owner among the clusters of `share`; zero if it has none."""
    count, size, dimensions = share[1].shape
    # Groups turn one small product for each point into a matrix product for each cluster.
    group = min(max(len(x_test) // (2 * len(posterior.weights)), 1), 256)
    slot, cluster = _pack(owner, count, group)
    rows = jnp.zeros(len(cluster) * group, int).at[slot].set(jnp.arange(len(slot)), mode="drop")

    def batch(groups: tuple[Array, Array]) -> tuple[Array, Array]:
        cluster, rows = groups
        each = blocks.batched(
            lambda k, x: cluster_moments(posterior, x, *(part[k] for part in share))
        )
        return lax.cond(
            cluster[0] < count,
            lambda: each(jnp.minimum(cluster, count - 1), devices.into_share(x_test)[rows]),
            lambda: (jnp.zeros(rows.shape, x_test.dtype),) * 2,
        )

    most = tuning.batch_size(size * (size + group + dimensions))
    packed = blocks.map_blocks(batch, (cluster, rows.reshape(-1, group)), most)
    mean, variance = (a.ravel().at[slot].get(mode="fill", fill_value=0) for a in packed)
    return mean, variance
