"""What a likelihood is: a record of pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

Values = Float[np.ndarray | Array, "..."]


class Likelihood(NamedTuple):
    """The distribution p(y | g) of a target y, given its row's latent value g.

    Each function works elementwise, and broadcasts its arguments. It may be written in NumPy or in
    `jax.numpy`, though `gpx.predictor` needs `mean` and `variance` in the second. No derivatives
    are taken. Inference is most reliable if `log_density` is concave in g.

    Args:
      name: what a printed model calls it.
      log_density: (y, g) -> log p(y | g). It is minus infinity where y is impossible.
      mean: g -> E[y | g].
      variance: g -> Var[y | g].
      link: y -> a finite g under which y is a typical value. Inference starts there.
      distribution: (mean, variance) -> a frozen distribution of scipy.stats with those moments,
        which `gpx.distribution` gives for a new observation. None stands for the normal one.
      support: the possible targets, in words, for the error that refuses any other.

    Example:
      Waiting times, which are exponential with mean exp(g). A model can be pickled only if these
      are defined in a module, as here, and are not lambdas or JAX's own functions.

      >>> import jax.numpy as jnp, numpy as np, scipy.stats, gpx
      >>> def log_density(y, g):
      ...     return np.where(y > 0, -g - y * np.exp(-g), -np.inf)
      >>> def mean(g):
      ...     return jnp.exp(g)
      >>> def variance(g):
      ...     return jnp.exp(2 * g)
      >>> def gamma(mean, variance):
      ...     return scipy.stats.gamma(mean**2 / variance, scale=variance / mean)
      >>> exponential = gpx.likelihoods.Likelihood(
      ...     "exponential", log_density, mean, variance, np.log, gamma, "positive numbers"
      ... )
      >>> round(float(exponential.log_density(1.0, 0.0)), 1)
      -1.0
    """

    name: str
    log_density: Callable[[Values, Values], Values]
    mean: Callable[[Values], Values]
    variance: Callable[[Values], Values]
    link: Callable[[Values], Values]
    distribution: Callable[[Values, Values], Any] | None = None
    support: str = "targets to which it gives a density"


def evaluated(function: Callable[..., Values], *arguments: Values) -> Any:
    """Calls one of a likelihood's functions. NumPy arguments give a NumPy result, in float64."""
    if any(isinstance(argument, jax.Array) for argument in arguments):
        return function(*arguments)
    with jax.enable_x64(), np.errstate(all="ignore"):
        return np.asarray(function(*arguments), np.float64)
