"""gpx.components: each term of a sum, with its own mean and variance."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.inference.patchwork import Patchwork
from gpx.inference.selection import sites
from gpx.kernels import ops
from gpx.kernels.expression import Expression
from gpx.model.explanation import hyperparameters
from gpx.model.model import Model, checked
from gpx.model.prediction import predictive
from gpx.model.several_targets import stacking
from gpx.runtime import progress
from gpx.tables import encoding
from gpx.types import Prediction

# A stand-in is one exact GP up to so many rows. Beyond, it has patches of this size and overlap.
_MOST_EXACT = 2048
_PATCH = 512
_OVERLAP = 3
_TINY = 1e-300  # makes the shares equal where every variance is zero


def _stand_in(model: Model) -> Patchwork:
    """Returns exact GPs with the model's kernel, for a posterior that cannot split itself."""
    rows = stacking.standardised_rows(model, "gpx.components")
    params = model._standard_params
    rows = rows.take(np.random.default_rng(0).permutation(rows.size))
    rows = sites.merged(rows).at(params.log_noise_std)
    size = rows.size if rows.size <= _MOST_EXACT else _PATCH
    return Patchwork.in_cells(model._whole_kernel, params, rows, size, _OVERLAP)


def _terms(model: Model, z: Float[np.ndarray, "t D"]) -> dict[str, Any]:
    """Returns the standardised (mean, variance) of each term, by name."""
    kernel = model.settings.kernel
    posterior = model._posterior
    names = hyperparameters.kernel_names(model)
    assert isinstance(kernel, Expression)
    if hasattr(posterior, "terms"):
        return posterior.terms(z, names)
    each = kernel.summands(model._standard_params, z.shape[1], names)
    source = posterior if hasattr(posterior, "parts") else _stand_in(model)
    return dict(zip(each, source.parts(z, list(each.values())), strict=True))


def _of_one_target(model: Model, x: Float[np.ndarray, "t C"]) -> dict[str, Prediction]:
    """Returns `components` for a model of one target, at encoded inputs."""
    if model._response is not None:
        return _of_one_target(model._latent, x)
    scaling = model._scaling
    kernel = model.settings.kernel
    z = scaling.inputs(x)
    whole = predictive.predict_encoded(model, x)
    detrended = whole._replace(mean=whole.mean - scaling.detrend.trend(z))
    if not isinstance(kernel, Expression) or not len(x):
        return {ops.name_of(kernel): detrended}

    with model._running(on_one_device=True):
        terms = _terms(model, z.astype(model.dtype))
    means, variances = np.array(list(terms.values()), float).swapaxes(0, 1)
    means = means * scaling.detrend.spread
    variances = variances * scaling.detrend.spread**2
    # An approximation's terms can miss `predict`'s mean, so the least certain take up the rest.
    # With a learned plane or a transform, the terms are not meant to make up the whole mean.
    if scaling.detrend.slopes is None and not scaling.logarithm:
        shares = (variances + _TINY) / np.sum(variances + _TINY, 0)
        means += shares * (detrended.mean - means.sum(0))
    each = zip(terms, means, variances * model._calibration.latent, strict=True)
    return {name: Prediction(mean, variance, np.zeros(())) for name, mean, variance in each}


def components(model: Model, x_test: Any) -> dict[str, Prediction]:
    """Splits the prediction into the terms of the kernel's sum.

    For k = k_1 + k_2 + ..., term j of the exact GP has the posterior::

        mean_j(x) = k_j(x, X) inv(K + noise) y,
        variance_j(x) = k_j(x, x) - k_j(x, X) inv(K + noise) k_j(X, x).

    The means sum to `predict`'s mean less the trend, which is the mean of the targets or, with
    `trend="linear"`, a plane. Under `transform="log"` they are parts of the logarithm, and
    under a likelihood parts of the log odds or the log rate. The default's terms are "plane",
    "levels", "rough" and "smooth", with a place also "place", and with a date also "trend", "year",
    "week" and "day", so far as it uses them. In a panel whose series have their own scales,
    "series" is the level of each.

    Args:
      model: a fitted model.
      x_test: inputs, as for `predict`.

    Returns:
      A `Prediction` for each term, by name, with no noise variance. With k targets, each field has
      a last axis of k.

    Raises:
      ValueError: if `x_test` does not match the model's columns, the targets are correlated, or
        the method needs training rows that the model's file did not keep.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 20, 60)
      >>> model = gpx.fit(x, x + np.sin(x), "full", kernel="linear + periodic(6.3)")
      >>> list(gpx.components(model, x))
      ['linear', 'periodic(6.3)']
    """
    if checked(model)._is_correlated:
        raise ValueError(
            "gpx.components splits one target's own kernel, but these targets share theirs. Fit "
            "without correlated=True."
        )
    x = encoding.apply(model._columns, x_test)
    with progress.showing("gpx.components"):
        each = [_of_one_target(part, x) for part in model._parts]
    if not model._targets:
        return each[0]
    absent = Prediction(np.zeros(len(x)), np.zeros(len(x)), np.zeros(()))
    names = dict.fromkeys(name for terms in each for name in terms)
    return {
        name: predictive.stack_targets(terms.get(name, absent) for terms in each) for name in names
    }
