"""The named methods as `gpx.fit` runs them: from a screened start, in a few padded shapes, and one
evaluation at a time. A sweep runs the records themselves, at exact sizes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx import exact, fitc, local, vfe
from gpx.core.types import Kernel, Params, Scalar
from gpx.inference import low_rank
from gpx.kernels import augmented
from gpx.methods import (
    clustered,
    coarse,
    inducing,
    nearest,
    padding,
    preconditioned,
    stepping,
    subset,
)
from gpx.methods.record import Learned, Method, Settings
from gpx.methods.subset import Subset
from gpx.runtime import compiler, devices, staging, tuning, workers
from gpx.selection import picking, rpc
from gpx.solvers.lbfgs import Limits

STREAMED = ("fitc", "vfe", "hybrid")  # trained on every row, through inducing points
_MOST_SCREENED = 2**15


def _on_subset(params: Params, chosen: Subset, kernel: Kernel) -> Scalar:
    return exact.log_marginal_likelihood(params, *chosen, kernel)


def _fitc(params: Params, data: tuple, kernel: Kernel) -> Scalar:
    return fitc.log_marginal_likelihood(params, data[0], data[1], data[2], kernel)


def _vfe(params: Params, data: tuple, kernel: Kernel) -> Scalar:
    return vfe.log_marginal_likelihood(params, data[0], data[1], data[2], kernel)


def _on_clusters(params: Params, batches: clustered.Batches, kernel: Kernel) -> Scalar:
    return jnp.sum(jnp.stack([local.log_marginal_likelihood(params, c, kernel) for c in batches]))


@compiler.in_haste(lambda _kernel, _params, chosen: len(chosen.y))
def _train_subset(kernel: staging.Static, params: Params, chosen: Subset) -> Any:
    return exact.train(params, *chosen, kernel.value)


def _train_low_rank(options: staging.Static, params: Params, data: tuple) -> Any:
    variational, kernel = options.value
    return low_rank.train(low_rank.Variant(kernel, variational), params, *data)


def train_clusters(params: Params, chosen: clustered.Batches, settings: Settings) -> Any:
    return clustered.local.train(params, chosen, None, None, settings)


def _partners(size: staging.Static, key: Array, n: Array) -> Int[Array, " size"]:
    return picking.partners(key, n, size.value)


def _random_rows(key: Array, n: int, m: int) -> Int[np.ndarray, " m"]:
    """The rows that `picking.random` draws, from a program that does not depend on n."""
    size = staging.Static(tuning.bucket(m))
    order = np.arange(n)
    for own, other in enumerate(np.asarray(staging.run(_partners, size, key, np.int32(n)))[:m]):
        order[own], order[other] = order[other], order[own]
    return order[:m]


@staging.on_host
def _select_subset(key: Array, params: Params, x: Any, y: Any, settings: Settings) -> Subset:
    x, y = devices.fetch((x, y))
    if settings.m < len(y) and settings.selection != "random":
        return devices.fetch(staging.run(subset.select_subset, key, params, x, y, settings))
    rows = slice(None) if settings.m == len(y) else _random_rows(key, len(y), settings.m)
    return Subset(x[rows], y[rows])


def _shuffled(x: Any, y: Any) -> tuple[Float[np.ndarray, "s D"], Float[np.ndarray, " s"]]:
    x, y = devices.fetch((x, y))
    rows = np.random.default_rng(0).choice(len(y), min(len(y), _MOST_SCREENED), replace=False)
    return x[rows], y[rows]


class Padded:
    """The subset and the rows of one fit, in bucket sizes."""

    def __init__(self, method: Method, chosen: Subset, x: Any, y: Any, settings: Settings) -> None:
        chosen, x, y = devices.fetch((chosen, x, y))
        self.name, self.kernel, self.n, self.m = method.name, settings.kernel, len(y), len(chosen.y)
        streams = self.name in STREAMED
        # Padding inducing points is dear, so it is done only where their number follows n.
        pads_subset = tuning.bucket(self.m) > self.m and (not streams or self.m == self.n)
        pads_rows = streams and tuning.bucket(self.n) > self.n
        if (pads_subset or pads_rows) and not augmented.has_known_noise(self.kernel):
            self.kernel = augmented.with_known_noise(self.kernel, bare_queries=True)
            chosen = Subset(augmented.with_noise_column(chosen.x), chosen.y)
            x = augmented.with_noise_column(x) if streams else x
        self.subset = Subset._make(padding.padded(*chosen)) if pads_subset else chosen
        self.data = (*(padding.padded(x, y) if pads_rows else (x, y)), self.subset.x)

    def problem(self) -> stepping.Problem:
        if self.name in ("fitc", "vfe"):
            offset = padding.log_likelihood(len(self.data[1]) - self.n)
            likelihood = _fitc if self.name == "fitc" else _vfe
            return stepping.Problem(likelihood, self.kernel, self.data, self.n, offset)
        offset = padding.log_likelihood(len(self.subset.y) - self.m)
        return stepping.Problem(
            _on_subset, self.kernel, self.subset, self.m, offset, is_one_gp=True
        )

    def training(self, params: Params) -> tuple:
        if self.name in STREAMED:
            return (
                _train_low_rank,
                staging.Static((self.name == "vfe", self.kernel)),
                params,
                self.data,
            )
        return _train_subset, staging.Static(self.kernel), params, self.subset


def _learn(
    problem: stepping.Problem, training: tuple, start: Params, rows: tuple, settings: Settings
) -> Learned:
    sample = _shuffled(*rows) if settings.start == "screened" else None
    if sample and augmented.has_known_noise(problem.kernel) != augmented.has_known_noise(
        settings.kernel
    ):
        sample = augmented.with_noise_column(sample[0]), sample[1]
    limits, beside = Limits(settings.max_iterations), [training] if training else []
    optimum, _ = stepping.maximise(problem, start, limits, sample, beside=beside)
    return stepping.learned(optimum, problem.kernel, start)


def _with_subset(method: Method) -> Method:
    own_training = method is preconditioned.pcg

    @staging.on_host
    def learn(params: Params, chosen: Subset, x: Any, y: Any, settings: Settings) -> Learned:
        padded, params = Padded(method, chosen, x, y, settings), devices.fetch(params)
        rows = (x, y) if method.name in ("fitc", "vfe") else chosen
        training = () if own_training else padded.training(params)
        return _learn(padded.problem(), training, params, rows, settings)

    @staging.on_host
    def train(params: Params, chosen: Subset, x: Any, y: Any, settings: Settings) -> Any:
        return staging.run(*Padded(method, chosen, x, y, settings).training(params))

    return method._replace(
        select=_select_subset, learn=learn, train=method.train if own_training else train
    )


@staging.on_host
def _learn_clusters(params: Params, chosen: Any, x: Any, y: Any, settings: Settings) -> Learned:
    problem = stepping.Problem(_on_clusters, settings.kernel, chosen, len(y))
    training = train_clusters, params, chosen, _shapeless(settings)
    return _learn(problem, training, devices.fetch(params), (x, y), settings)


def _shapeless(settings: Settings) -> Settings:
    return Settings(kernel=settings.kernel)


@staging.on_host
def _train_in_clusters(params: Params, chosen: Any, x: Any, y: Any, settings: Settings) -> Any:
    return staging.run(train_clusters, params, chosen, _shapeless(settings))


@staging.on_host
def _select_clusters(key: Array, params: Params, x: Any, y: Any, settings: Settings) -> Any:
    if settings.clustering != "rpc":
        return clustered.local.select(key, params, x, y, settings)
    x, y = devices.fetch((x, y))
    rows, mask, tree = rpc.split_padded(key, augmented.inputs(settings.kernel, x), settings.m)
    return (
        local.Clusters._make(jax.device_put((x[rows], np.where(mask, y[rows], 0), mask, tree))),
    )


def _from_a_better_start(method: Method) -> Method:
    """For a method whose own `learn` must run."""

    @staging.on_host
    def learn(params: Params, chosen: Any, x: Any, y: Any, settings: Settings) -> Learned:
        sample = _shuffled(x, y)
        if settings.start == "screened" and coarse.can_start(
            settings.kernel, sample[1], settings.max_iterations
        ):
            with workers.one_blas_thread():
                rough = coarse.Coarse(settings.kernel, devices.fetch(params), *sample)
                params = rough.space.params(rough.best(rough.screened()).values)
        return staging.run(method.learn, params, chosen, x, y, settings)

    return method._replace(learn=learn)


def adapted(method: Method, settings: Settings) -> Method:
    """A user's own method is left as it is."""
    subsets = (subset.full, subset.sod, inducing.hybrid, inducing.fitc, inducing.vfe)
    if method in (*subsets, preconditioned.pcg):
        return _from_a_better_start(method) if settings.optimise_inducing else _with_subset(method)
    if method in (clustered.local, clustered.experts):
        method = method._replace(select=_select_clusters, train=_train_in_clusters)
        if settings.hyperparameters == "separate":
            return _from_a_better_start(method)
        return method._replace(learn=_learn_clusters)
    return _from_a_better_start(method) if method is nearest.vecchia else method
