"""The patches method: learn from minibatches, then factorise overlapping neighbourhoods once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from gpx.core.types import Kernel, Params, Prediction
from gpx.inference import patchwork
from gpx.inference.patchwork import Patchwork
from gpx.kernels import augmented, calls
from gpx.methods import nearest, site_learning
from gpx.methods.record import Learned, Method, Settings, powers_of_two
from gpx.runtime import devices, staging, tuning
from gpx.selection import kmeans, sites
from gpx.selection.sites import Sites


class Rows(NamedTuple):
    """Shuffled rows in host memory, with a column of known noise, and the kernel that reads it."""

    kernel: Kernel
    x: Float[np.ndarray, "n D"]
    y: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, order: Int[Any, " n"], x: Any, y: Any, kernel: Kernel) -> "Rows":
        order, x, y = devices.fetch((order, x, y))
        if not augmented.has_known_noise(kernel):
            kernel, x = augmented.with_known_noise(kernel), augmented.with_noise_column(x)
        return cls(kernel, x[order], y[order])

    def sites(self, rows: Any = slice(None)) -> Sites:
        return sites.merged(self.x[rows], self.y[rows])

    def generator(self, order: Int[Any, " n"]) -> np.random.Generator:
        """The order is all that is left of the seed."""
        return np.random.default_rng(np.asarray(order[:8]))


def centres_for(
    kernel: Kernel, params: Params, x: Float[np.ndarray, "n D"], m: int, thrift: int = 0
) -> Float[np.ndarray, "patches E"]:
    """Enough that a row lies in 8 patches, or about 5 in few dimensions. `thrift` halves that."""
    z = calls.coordinates(kernel, params, x)
    overlap = (4 if thrift else 5) if z.shape[1] <= kmeans.FEW_DIMENSIONS else 8 >> thrift
    count = 1 if len(z) <= m else min(tuning.ceil_div(overlap * len(z), m), len(z))
    return kmeans.centres(z, count, rounds=1 if thrift else 2)


def assemble(
    kernel: Kernel, params: Params, found: Sites, centres: np.ndarray, m: int, surprises: bool
) -> Patchwork:
    if m >= len(found.y):
        m, centres = tuning.bucket(m), calls.coordinates(kernel, params, found.x[:1])
    return Patchwork(
        params, found.inputs(params.log_noise_std), found.y, centres, m, kernel, surprises
    )


@staging.on_host
def _learn(params: Params, order: Array, x: Array, y: Array, settings: Settings) -> Learned:
    rows, params = Rows.of(order, x, y, settings.kernel), devices.fetch(params)
    return site_learning.learn(rows.kernel, params, rows.sites(), rows.generator(order), settings)


@staging.on_host
def _train(params: Params, order: Array, x: Array, y: Array, settings: Settings) -> Patchwork:
    rows, params = Rows.of(order, x, y, settings.kernel), devices.fetch(params)
    found = rows.sites()
    centres = centres_for(rows.kernel, params, found.x, settings.m)
    posterior = assemble(rows.kernel, params, found, centres, settings.m, surprises=False)
    patchwork.store(posterior)
    return posterior


@staging.on_host
def _test(posterior: Patchwork, x_test: Float[Any, "t D"]) -> Prediction:
    patchwork.store(posterior)  # a loaded model has no factors yet
    mean, variance, _ = patchwork.answers(posterior, devices.fetch(x_test))
    return Prediction(mean, variance, np.exp(2 * np.asarray(posterior.params.log_noise_std)))


patches = Method(
    "patches",
    nearest.vecchia.select,
    _learn,
    _train,
    _test,
    sizes=powers_of_two(32, 512),
    default_m=128,
    memory=lambda n, settings: (
        min(8.0 * n * settings.m, patchwork.MOST_STORED_BYTES / 8) + 12.0 * settings.m**2
    ),
    takes_y_std=True,
)
