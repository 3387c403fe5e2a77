"""The paper's error measures (Rasmussen & Williams 2006, section 2.5), and two in y's own units.

All raise ValueError where they are undefined. Under a JAX transformation, where values cannot be
inspected, they give NaN or inf there instead.

>>> import gpx
>>> float(gpx.metrics.smse([1.0, 3.0], [1.5, 2.5], y_train=[0.0, 4.0]))
0.25
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gpx import checks

__all__ = ["crps", "msll", "rmse", "smse"]

_NOT_POSITIVE = "observed_variance must be positive. Add the noise variance to the latent one."


def _vectors(**named: Any) -> tuple[Any, list[Any]]:
    """The array module and the arguments as vectors. NumPy keeps float64 whatever JAX does."""
    traced = any(isinstance(value, jax.core.Tracer) for value in named.values())
    arrays: list[Any] = (
        checks.floats(*named.values()) if traced else list(map(np.asarray, named.values()))
    )
    vectors: list[Any] = []
    for name, array in zip(named, arrays, strict=True):
        if array.ndim > 2 or array.shape[1:] not in [(), (1,)] or array.size == 0:
            raise ValueError(f"{name} must be one non-empty column, but has shape {array.shape}.")
        if vectors and name != "y_train" and array.ndim and len(array) != len(vectors[0]):
            raise ValueError(f"{name} has {len(array)} rows, but y_test has {len(vectors[0])}.")
        if not traced and not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN or inf. Drop or fill those rows.")
        vectors.append(array.reshape(-1) * 1.0)
    return (jnp if traced else np), vectors


def smse(
    y_test: Float[ArrayLike, " t"], mean: Float[ArrayLike, " t"], y_train: Float[ArrayLike, " n"]
) -> Any:
    """Mean squared error, as a share of the error of always predicting the training mean."""
    xp, (y, mu, train) = _vectors(y_test=y_test, mean=mean, y_train=y_train)
    # Offsets from one target keep a constant y exactly constant.
    trivial = xp.mean((y - train[0] - xp.mean(train - train[0])) ** 2)
    if xp is np and trivial == 0:
        raise ValueError(
            "SMSE is undefined: every test target equals the training mean. "
            "Use the mean squared error."
        )
    return xp.mean((y - mu) ** 2) / trivial


def msll(
    y_test: Float[ArrayLike, " t"],
    mean: Float[ArrayLike, " t"],
    observed_variance: Float[ArrayLike, " t"],
    y_train: Float[ArrayLike, " n"],
) -> Any:
    """Mean log loss, less that of a Gaussian with the training mean and variance.

    `observed_variance` is the latent variance plus the noise variance.
    """
    xp, (y, mu, variance, train) = _vectors(
        y_test=y_test, mean=mean, observed_variance=observed_variance, y_train=y_train
    )
    spread = xp.var(train - train[0])
    if xp is np and spread == 0:
        raise ValueError("MSLL is undefined: the training targets are constant. Use the log loss.")
    if xp is np and variance.min() <= 0:
        raise ValueError(_NOT_POSITIVE)
    trivial = (y - xp.mean(train)) ** 2 / spread
    return 0.5 * xp.mean(xp.log(variance / spread) + (y - mu) ** 2 / variance - trivial)


def rmse(y_test: Float[ArrayLike, " t"], mean: Float[ArrayLike, " t"]) -> Any:
    """The root of the mean squared error."""
    xp, (y, mu) = _vectors(y_test=y_test, mean=mean)
    return xp.sqrt(xp.mean((y - mu) ** 2))


def crps(
    y_test: Float[ArrayLike, " t"],
    mean: Float[ArrayLike, " t"],
    observed_variance: Float[ArrayLike, " t"],
) -> Any:
    """The mean continuous ranked probability score of Gaussians (Gneiting & Raftery 2007)."""
    from scipy import special  # slow to import

    xp, (y, mu, variance) = _vectors(y_test=y_test, mean=mean, observed_variance=observed_variance)
    if xp is np and variance.min() <= 0:
        raise ValueError(_NOT_POSITIVE)
    z, erf = (y - mu) / xp.sqrt(2 * variance), special.erf if xp is np else jax.lax.erf
    spread = xp.sqrt(variance / math.pi) * (math.sqrt(2) * xp.exp(-(z**2)) - 1)
    return xp.mean((y - mu) * erf(z) + spread)
