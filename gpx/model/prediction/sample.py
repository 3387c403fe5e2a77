"""gpx.covariance and gpx.sample: the latent function, or observations, at several points together.

Both take only correlations from the posterior. The means and variances are those of `gpx.predict`,
so that calibration, transforms and imputation apply alike everywhere.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.checks import whole_number
from gpx.distributions import hermite
from gpx.distributions.base import LogNormal, Normal
from gpx.inference import protocol, sequential
from gpx.model.explanation import correlations
from gpx.model.model import Model, checked
from gpx.model.prediction import distribution, new_rows, predictive
from gpx.runtime import devices, machine, progress
from gpx.types import Prediction

MOST_POINTS = 5000  # in a dense covariance, which then takes 200 MB
MOST_DENSE_DRAWS = 2048  # beyond so many points, drawing them in sequence is cheaper
_RANK_TOLERANCE = 1e-12  # a conditional variance below this share of the whole is rounding
_TINY = 1e-300  # keeps a divisor positive
_BYTES_PER_VALUE = 32  # a draw at one point is held in up to four float64 arrays at once


def _correlation_root(
    model: Model, points: Float[np.ndarray, "t D"], wanted: str
) -> Float[np.ndarray, "t r"]:
    """Returns R such that R R^T is the latent function's correlation matrix at these points.

    It comes from a pivoted Cholesky factorisation, which drops what rounding has made negative.
    """
    from scipy.linalg import lapack  # slow to import

    posterior = devices.fetch(model._posterior)
    matrix = np.array(protocol.required(posterior, "covariance", wanted)(points), np.float64)
    std = np.sqrt(np.maximum(np.diag(matrix), _TINY))
    matrix = np.clip(matrix / std / std[:, None], -1, 1)
    np.fill_diagonal(matrix, 1)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=_RANK_TOLERANCE, lower=True)
    root = np.tril(factor)[np.argsort(pivots), :rank]
    return root / np.linalg.norm(root, axis=1, keepdims=True)


def _before_likelihood(model: Model, x: Float[np.ndarray, "t C"]) -> Prediction:
    """Returns the Gaussian prediction at x that a model's likelihood is given."""
    assert model._response is not None
    model._response.require_valid(x)
    return model._response.adjusted(predictive.predict_encoded(model._latent, x), x)


def covariance(model: Model, x_test: Any) -> Float[np.ndarray, "t t *k"]:
    """Computes the latent function's posterior covariance between rows.

    `full`, `sod`, `rff` and the inducing-point methods are each one GP, and this is its covariance.
    The other methods predict each point from different rows. There, the correlations are those of
    the exact GP on the 2,048 or more rows nearest to the points.

    Args:
      model: a fitted model.
      x_test: at most 5,000 rows of inputs, as for `predict`.

    Returns:
      An array of shape (t, t), with `predict`'s variance on its diagonal. With k targets it has
      shape (t, t, k), a matrix for each.

    Raises:
      ValueError: if `x_test` does not match the model's columns or has too many rows, or the
        posterior of a user's method has no `covariance`.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> gpx.covariance(model, [7.0, 7.1, 9.0]).shape
      (3, 3)
    """
    return covariance_at_encoded(model, new_rows.encoded(checked(model), x_test))


def covariance_at_encoded(model: Model, x: Float[np.ndarray, "t C"]) -> Float[np.ndarray, "t t *k"]:
    """Returns what `covariance` does, for inputs that are already encoded."""
    if model._targets:
        return np.stack([covariance_at_encoded(part, x) for part in model._targets], -1)
    if len(x) > MOST_POINTS:
        raise machine.TooLargeError(
            f"The covariance of {len(x):,} points is beyond the limit of {MOST_POINTS:,}. "
            "gpx.sample gives joint draws at any number of points."
        )
    if not len(x):
        return np.zeros((0, 0))
    with progress.showing("gpx.covariance"), model._running(on_one_device=True):
        root = _correlation_root(model, predictive.kernel_inputs(model, x), "covariance")
    prediction = predictive.predict_encoded(model, x)
    mean, variance, _ = map(np.asarray, prediction)
    if model._response is not None:
        correlation = model._response.correlation(_before_likelihood(model, x), root @ root.T)
        return correlation * np.sqrt(np.outer(variance, variance))
    latent = distribution.of_latent(model, prediction)
    if not isinstance(latent, Normal | LogNormal):  # it is bent to declared bounds
        values = latent._value(np.outer(hermite.NODES, np.ones(len(x)))).T
        return hermite.correlation(values, root @ root.T) * np.sqrt(np.outer(variance, variance))
    if logarithm := model._scaling.logarithm:
        # If log f is normal with covariance S, and E f = mu, then cov f = mu mu^T (exp(S) - 1).
        mu = mean + logarithm.shift
        root *= np.sqrt(np.log1p(variance / mu**2))[:, None]
        return np.outer(mu, mu) * np.expm1(root @ root.T)
    root *= np.sqrt(variance)[:, None]
    return root @ root.T


def _unit_draws(
    model: Model, z: Float[np.ndarray, "t D"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count t"]:
    """Returns draws with zero mean, unit variance and the posterior's correlations at z."""
    distinct, which = np.unique(z, axis=0, return_inverse=True)
    with model._running(on_one_device=True):
        can_draw_in_sequence = hasattr(model._posterior, "support")
        if len(distinct) <= (MOST_DENSE_DRAWS if can_draw_in_sequence else MOST_POINTS):
            root = _correlation_root(model, distinct, "sample") if len(z) else np.zeros((0, 0))
            unit = rng.standard_normal((count, root.shape[1])) @ root.T
        else:
            support = protocol.required(devices.fetch(model._posterior), "support", "sample")
            unit = sequential.unit_draws(support(), distinct, count, rng)
    return unit[:, which.ravel()]


def _unit_noises(
    model: Model, shape: tuple[int, int], rng: np.random.Generator
) -> Float[np.ndarray, "k count t"]:
    """Returns standard normal noise for each target. Correlated targets share some within a row."""
    if not model._is_correlated:
        return rng.standard_normal((len(model._parts), *shape))
    correlation = correlations.of_noises(model._targets[0])
    zeros = np.zeros(len(correlation))
    noises = rng.multivariate_normal(zeros, correlation, shape, check_valid="ignore")
    return np.moveaxis(noises, -1, 0)


def _given_draws(
    model: Model, x: Float[np.ndarray, "t C"], unit: Float[np.ndarray, "count t"]
) -> tuple[Float[np.ndarray, "count t"], Float[np.ndarray, "count t"]]:
    """Returns the mean and variance of y under a likelihood, given each unit draw of the GP."""
    assert model._response is not None
    mean, variance, noise = map(np.asarray, _before_likelihood(model, x))
    return model._response.given_f(mean + np.sqrt(variance) * unit, noise)


def _latent(
    model: Model, x: Float[np.ndarray, "t C"], unit: Float[np.ndarray, "count t"]
) -> Float[np.ndarray, "count t"]:
    """Gives unit draws the predicted means and latent variances at x."""
    if model._response is not None:
        mean, _ = _given_draws(model, x, unit)
        return mean
    return distribution.of_latent(model, predictive.predict_encoded(model, x))._value(unit)


def _observed(
    model: Model,
    x: Float[np.ndarray, "t C"],
    unit: Float[np.ndarray, "count t"],
    unit_noise: Float[np.ndarray, "count t"],
) -> Float[np.ndarray, "count t"]:
    """Turns unit draws of the latent function and of the noise into observations at x.

    This is a Gaussian copula. Let r be the latent share of a row's variance. The score

        z = sqrt(r) unit + sqrt(1 - r) unit_noise

    is standard normal, so g(z) has the row's own distribution, whatever its g. Where that is
    normal, or log-normal with r taken on the logarithms, the joint distribution is exact too.
    A likelihood needs no copula: y is drawn from its `distribution`, given each draw of the GP.
    """
    if model._response is not None:
        return model._response.distribution(*_given_draws(model, x, unit))._value(unit_noise)
    prediction = predictive.predict_encoded(model, x)
    latent = np.asarray(prediction.variance)
    total = latent + np.asarray(prediction.noise_variance)
    if logarithm := model._scaling.logarithm:
        squared_size = (np.asarray(prediction.mean) + logarithm.shift) ** 2 + _TINY
        latent = np.log1p(latent / squared_size)
        total = np.log1p(total / squared_size)
    r = np.clip(latent / (total + _TINY), 0, 1)
    scores = np.sqrt(r) * unit + np.sqrt(1 - r) * unit_noise
    return distribution.from_moments(model, prediction)._value(scores)


def sample(
    model: Model, x_test: Any, count: int = 1, seed: int = 0, *, observations: bool = False
) -> Float[np.ndarray, "count t *k"]:
    """Draws the latent function, or new observations, jointly at the rows.

    The draws have `predict`'s means and variances. Up to 2,048 distinct points, those of the latent
    function have `covariance`. Beyond, each point is drawn given its nearest training rows and
    earlier points, in time and memory that grow only linearly. Each point's latent std is then
    right to about 3%. Draws of correlated targets are joint across them. Under a likelihood, the
    latent function is the probability or the expected count.

    Args:
      model: a fitted model.
      x_test: inputs, as for `predict`.
      count: the number of draws.
      seed: fixes the draws.
      observations: whether to include the noise. Each row then follows `gpx.distribution`, with
        its skew, bounds and whole numbers, and a sum over the rows is a draw of their total.

    Returns:
      An array of shape (count, t), or (count, t, k) with k targets.

    Raises:
      ValueError: if `x_test` does not match the model's columns, `count` or `seed` is not a whole
        number, or the posterior of a user's method has no `covariance`.
      MemoryError: if the draws would not fit in memory.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> gpx.sample(model, [7.0, 7.1, 9.0], 5).shape
      (5, 3)
    """
    x = new_rows.encoded(checked(model), x_test)
    return draws_at_encoded(model, x, count, seed, observations)


def draws_at_encoded(
    model: Model, x: Float[np.ndarray, "t C"], count: int, seed: int, observations: bool = False
) -> Float[np.ndarray, "count t *k"]:
    """Returns what `sample` does, for inputs that are already encoded."""
    count = whole_number("count", count, 0)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    if observations not in (True, False):
        raise ValueError(f"observations must be True or False, but is {observations!r}.")
    machine.require_bytes(
        _BYTES_PER_VALUE * (2 if observations else 1) * count * len(x),
        f"{count:,} draws at {len(x):,} points",
        "Draw fewer at a time.",
    )
    with progress.showing("gpx.sample"):
        parts = model._parts
        each = [predictive.kernel_inputs(part, x) for part in parts]
        if model._is_correlated:
            units = np.split(_unit_draws(parts[0], np.concatenate(each), count, rng), len(parts), 1)
        else:
            units = [_unit_draws(part, z, count, rng) for part, z in zip(parts, each, strict=True)]
        if observations:
            triples = zip(parts, units, _unit_noises(model, (count, len(x)), rng), strict=True)
            draws = [_observed(part, x, unit, noise) for part, unit, noise in triples]
        else:
            draws = [_latent(part, x, unit) for part, unit in zip(parts, units, strict=True)]
    return np.stack(draws, -1) if model._targets else draws[0]
