"""What kind of posterior a model holds, and the rows that it conditions on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import machine
from gpx.core.types import Kernel, Params
from gpx.inference import matrices
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.patchwork import Patchwork
from gpx.inference.posterior import Posterior
from gpx.kernels import augmented
from gpx.local import LocalPosterior
from gpx.methods import interactive
from gpx.methods.automatic.choice import Choice
from gpx.methods.preconditioned import IterativePosterior
from gpx.models import summary
from gpx.models.model import Model, require_model
from gpx.runtime import devices


class Support(NamedTuple):
    """The kernel takes known noise, so x ends with that column."""

    kernel: Kernel
    params: Params
    x: Float[np.ndarray, "n D"]


def checked(model: Model) -> Model:
    machine.refuse_if_forked()
    return require_model(model)


def inner(model: Model, wanted: str) -> Any:
    """The posterior in host memory, without the wrapping of a method that chooses."""
    posterior = model._posterior
    posterior = posterior.posterior if isinstance(posterior, Choice) else posterior
    if isinstance(posterior, Patchwork | NeighbourPosterior):
        return posterior  # a copy would lose its index and factors
    first = posterior[0] if type(posterior) is tuple and posterior else posterior
    if not isinstance(first, Posterior | LocalPosterior | IterativePosterior):
        raise ValueError(
            f"gpx.{wanted} needs one of gpx's own posteriors, but method {model.method.name} has a "
            f"{type(posterior).__name__}. Use gpx.predict, or a built-in method."
        )
    return devices.fetch(posterior)


def is_low_rank(model: Model) -> bool:
    name = model._posterior.method if isinstance(model._posterior, Choice) else model.method.name
    return name in (*interactive.STREAMED, "inducing")


def in_layout(x: Float[np.ndarray, "t d"], like: Any) -> Float[np.ndarray, "t D"]:
    """With a column of zero noise, if the posterior's rows have one and x has not."""
    return augmented.with_noise_column(x) if x.shape[-1] < like.shape[-1] else x


def support(model: Model, wanted: str) -> Support:
    posterior: Any = inner(model, wanted)
    x: Any
    posterior = posterior.neighbours if isinstance(posterior, IterativePosterior) else posterior
    if isinstance(posterior, tuple):
        x = np.concatenate([batch.clusters.x[batch.clusters.mask] for batch in posterior])
        params = jax.tree.map(
            lambda *each: np.concatenate(each) if each[0].ndim else each[0],
            *(b.params for b in posterior),
        )
        kernel = posterior[0].kernel
        params = summary.typical(params) if np.ndim(params.log_noise_std) else posterior[0].params
    else:
        x = posterior.inputs if isinstance(posterior, Posterior) else posterior.x
        kernel, params = posterior.kernel, posterior.params
    params, x = jax.tree.map(lambda a: np.array(a, np.float64), (params, x))
    if not augmented.has_known_noise(kernel):
        x = augmented.with_noise_column(x)
    kernel, real = augmented.with_known_noise(kernel), x[:, -1] < augmented.PADDING_VARIANCE / 2
    if is_low_rank(model):  # an inducing point counts as a row that is known as well as it is
        prior = matrices.between(kernel, params, x, x)
        left = np.diag(prior) - np.sum((inner(model, wanted).root @ prior) ** 2, 0)
        x[:, -1] = np.maximum(left, 0) - np.exp(2 * params.log_noise_std)
    return Support(kernel, params, x[real])
