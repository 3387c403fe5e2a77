"""The records that every method shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""]


class Params(NamedTuple):
    """Hyperparameters, as natural logarithms. A scalar lengthscale is isotropic."""

    log_lengthscale: Float[Array, "*D"]
    log_signal_std: Scalar
    log_noise_std: Scalar


class Prediction(NamedTuple):
    """The latent function's mean and variance. An observation adds `noise_variance`.

    `noise_variance` is a scalar, or has a value for each point where the noise varies: for the
    default, under a transform, and where clusters learn their own.
    """

    mean: Float[Any, " t"]  # NumPy's arrays or JAX's
    variance: Float[Any, " t"]
    noise_variance: Float[Any, "*t"]


Kernel: TypeAlias = Callable[
    [Params, Float[Array, "a D"], Float[Array, "b D"]], Float[Array, "a b"]
]
