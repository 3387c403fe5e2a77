"""Kernel matrices of any size in host memory and float64, from one compiled tile."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from gpx.core.types import Kernel, Params
from gpx.kernels import augmented, calls
from gpx.runtime import staging, workers

_TILE = 256
_JITTER = 1e-12


def _tile(kernel: staging.Static, params: Params, a: Array, b: Array) -> Array:
    return calls.matrix(kernel.value, params, a, b)


def between(
    kernel: Kernel, params: Params, a: Float[Any, "a D"], b: Float[Any, "b D"]
) -> Float[np.ndarray, "a b"]:
    params, a, b = jax.tree.map(lambda each: np.asarray(each, np.float64), (params, a, b))
    result = np.empty((len(a), len(b)))
    with jax.enable_x64(), workers.on(workers.own_devices()[0]):
        for i, j in np.ndindex(-(-len(a) // _TILE), -(-len(b) // _TILE)):
            sides = (
                x.take(_TILE * k + np.arange(_TILE), 0, mode="clip") for x, k in ((a, i), (b, j))
            )
            part = result[i * _TILE : (i + 1) * _TILE, j * _TILE : (j + 1) * _TILE]
            tile = np.asarray(staging.run(_tile, staging.Static(kernel), params, *sides))
            part[...] = tile[: part.shape[0], : part.shape[1]]
    return result


def noisy_covariance(
    kernel: Kernel, params: Params, x: Float[np.ndarray, "n D"]
) -> Float[np.ndarray, "n n"]:
    matrix = between(kernel, params, x, x)
    known = x[:, -1] if augmented.has_known_noise(kernel) else 0
    noise = np.exp(2 * np.float64(params.log_noise_std)) + known
    return matrix + np.diag(_JITTER * np.diag(matrix) + np.maximum(noise, 0))
