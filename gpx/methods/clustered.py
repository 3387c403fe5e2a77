"""Local GPR (paper, section 1.3), on RPC or on farthest-point clusters, and its experts combined.

Each phase works on a tuple of cluster batches. RPC gives one. Farthest-point clusters differ
widely in size, so they are batched by size, within a factor of two, to limit the padding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from gpx import local as inference
from gpx.core.types import Params, Prediction
from gpx.inference import experts as combination
from gpx.kernels import augmented
from gpx.local import Clusters, LocalPosterior
from gpx.methods.learning import maximise
from gpx.methods.record import Learned, Method, Settings, powers_of_two
from gpx.runtime import blocks, devices, staging, tuning
from gpx.selection import picking, rpc

Batches = tuple[Clusters, ...]


def select_rpc(
    key: PRNGKeyArray, params: Params, x: Array, y: Array, settings: Settings
) -> Batches:
    rows, mask, tree = rpc.split(key, augmented.inputs(settings.kernel, x), settings.m)
    return (Clusters(x[rows], jnp.where(mask, y[rows], 0), mask, tree),)


def _nearest_centres(key: PRNGKeyArray, x: Array, settings: Settings) -> tuple[Array, Array]:
    x, count = augmented.inputs(settings.kernel, x), tuning.ceil_div(len(x), settings.m)
    centres = x[picking.farthest_points(key, x, count)]
    return centres, picking.Centres(centres, jnp.arange(count)).assign(x)


def _batches_by_size(
    x: np.ndarray, y: np.ndarray, centres: np.ndarray, owner: np.ndarray
) -> Batches:
    # Duplicate points can leave a centre with no rows; test points must not be sent to it.
    used, sizes = np.unique(owner, return_counts=True)
    order, starts = np.argsort(owner, kind="stable"), np.cumsum(sizes) - sizes
    octave = np.ceil(np.log2(np.maximum(sizes, 16)))
    batches = []
    for members in (np.flatnonzero(octave == each) for each in np.unique(octave)):
        place, size = np.arange(sizes[members].max()), sizes[members, None]
        rows = order[starts[members, None] + np.minimum(place, size - 1)]
        labels = np.full(len(used), len(members))  # past the end: another batch answers
        labels[members] = np.arange(len(members))
        parts = (
            x[rows],
            y[rows],
            place < size,
            picking.Centres(*jax.device_put((centres[used], labels))),
        )
        batches.append(Clusters(*jax.device_put(parts)))
    return tuple(batches)


@staging.on_host
def _select(key: PRNGKeyArray, params: Params, x: Array, y: Array, settings: Settings) -> Batches:
    if settings.clustering == "rpc":
        return staging.run(select_rpc, key, params, x, y, settings)
    return _batches_by_size(
        *jax.device_get((x, y, *staging.run(_nearest_centres, key, x, settings)))
    )


def _learn_separately(params: Params, clusters: Clusters, settings: Settings) -> Learned:
    def learn_one(x: Array, y: Array, mask: Array) -> Learned:
        alone = Clusters(x[None], y[None], mask[None], None)
        rows = jnp.maximum(mask.sum(), 1)
        return maximise(
            lambda p: inference.log_marginal_likelihood(p, alone, settings.kernel),
            devices.into_share(params),
            rows,
            settings,
        )

    # One at a time: in a batch, every cluster would wait for the slowest to converge.
    return blocks.map_items(learn_one, clusters[:3], 1)


def _learn(params: Params, chosen: Batches, x: Array, y: Array, settings: Settings) -> Learned:
    if settings.hyperparameters == "separate":
        each = [_learn_separately(params, clusters, settings) for clusters in chosen]
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
        return Learned(joined.params, jnp.ceil(joined.evaluations.mean()), joined.stop.max())

    def likelihood(params: Params) -> Array:
        return jnp.sum(
            jnp.stack(
                [inference.log_marginal_likelihood(params, c, settings.kernel) for c in chosen]
            )
        )

    return maximise(likelihood, params, len(y), settings)


def _train(
    params: Params, chosen: Batches, x: Array, y: Array, settings: Settings
) -> tuple[LocalPosterior, ...]:
    ends = np.cumsum([len(clusters.x) for clusters in chosen])
    return tuple(
        inference.train(
            inference.params_of(params, jnp.arange(end - len(c.x), end)), c, settings.kernel
        )
        for c, end in zip(chosen, ends, strict=True)
    )


def _test(posteriors: tuple[LocalPosterior, ...], x_test: Array) -> Prediction:
    prediction = inference.predict(posteriors[0], x_test)
    for posterior in posteriors[1:]:
        own = posterior.clusters.tree.assign(x_test) < len(posterior.weights)
        mean, variance, noise = inference.predict(posterior, x_test)
        noise = jnp.where(own, noise, prediction.noise_variance) if noise.ndim else noise
        # A batch gives zero for the points that are not its own.
        prediction = Prediction(prediction.mean + mean, prediction.variance + variance, noise)
    return prediction


local = Method(
    "local",
    _select,
    _learn,
    _train,
    _test,
    sizes=powers_of_two(16, 2048),
    default_m=256,
    options=("clustering", "hyperparameters"),
    memory=lambda n, settings: 2.0 * settings.m * (n + 2 * settings.m),
    splits_cpu=True,
    takes_y_std=True,
)


def _test_experts(posteriors: tuple[LocalPosterior], x_test: Array) -> Prediction:
    return combination.predict(posteriors[0], x_test)


experts = local._replace(
    name="experts", test=_test_experts, sizes=powers_of_two(64, 1024), options=()
)
