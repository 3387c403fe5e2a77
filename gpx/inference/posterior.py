"""The m-point predictor that the exact GP, FITC and VFE all reduce to."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gpx.core import linalg
from gpx.core.types import Kernel, Params, Prediction, Scalar
from gpx.kernels import augmented, calls
from gpx.runtime import blocks, tuning


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posterior:
    """With k = kernel(inputs, x), the mean is k . weights and the variance prior - |root k|^2."""

    params: Params
    inputs: Float[Array, "m D"]
    weights: Float[Array, " m"]
    root: Float[Array, "m m"]  # lower triangular
    jitter: Scalar
    kernel: Kernel = dataclasses.field(metadata={"static": True})


def moments(
    kernel: Kernel,
    params: Params,
    cross: Float[Array, "m t"],
    weights: Float[Array, " m"],
    root: linalg.Triangular,
    x_test: Float[Array, "t D"],
) -> tuple[Float[Array, " t"], Float[Array, " t"]]:
    variance = calls.diagonal(kernel, params, x_test) - root.squared_norms(cross)
    return linalg.dot(weights, cross), jnp.maximum(variance, 0)


def predict(posterior: Posterior, x_test: Float[ArrayLike, "t D"]) -> Prediction:
    """The mean in O(m) and the latent variance in O(m^2) for each point, in bounded memory."""
    return _predict(posterior, augmented.queries(posterior.kernel, x_test, posterior.inputs))


@jax.jit
def _predict(posterior: Posterior, x_test: Float[Array, "t D"]) -> Prediction:
    kernel, params = posterior.kernel, posterior.params
    root = linalg.Triangular(posterior.root)

    def block(x: Array) -> tuple[Array, Array]:
        cross = calls.matrix(kernel, params, posterior.inputs, x)
        return moments(kernel, params, cross, posterior.weights, root, x)

    mean, variance = blocks.map_blocks(block, x_test, tuning.block_rows(len(posterior.inputs)))
    return Prediction(mean, variance, calls.noise_variance(params))
