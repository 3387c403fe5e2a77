"""gpx.distribution: the whole predictive distribution of a new observation."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.distributions.base import Distribution, LogNormal, Normal, Several
from gpx.distributions.beta import Beta
from gpx.distributions.shaped import Shape, Shaped
from gpx.model.model import Model, checked
from gpx.model.prediction import new_rows, predictive
from gpx.types import Prediction


def _plainest(
    model: Model, mean: Float[np.ndarray, " t"], variance: Float[np.ndarray, " t"]
) -> Distribution:
    """Returns the normal, or under a transform the log-normal, unless that passes a declared bound.

    It is then a beta distribution or, if targets lie on a bound, a normal that is clipped there.
    """
    logarithm = model._scaling.logarithm
    support = model._scaling.support
    is_inside_already = logarithm and support.low <= -logarithm.shift and support.high == np.inf
    if model.settings.bounds is not None and not is_inside_already:
        if support.is_open:
            return Beta(mean, variance, support)
        return Shaped(mean, variance, Shape.normal(), support)
    if logarithm:
        return LogNormal(mean, variance, float(logarithm.shift))
    return Normal(mean, variance)


def from_moments(
    model: Model, prediction: Prediction, y_std: Float[np.ndarray, " t"] | None = None
) -> Distribution:
    """Returns the model's distribution of an observation, given a prediction of its moments.

    With known noise `y_std`, whose shape is not known, it is normal but for any declared bounds.
    """
    if model._targets:
        each = [
            from_moments(part, Prediction._make(field[..., target] for field in prediction))
            for target, part in enumerate(model._targets)
        ]
        return Several(each)
    mean = np.asarray(prediction.mean)
    variance = np.asarray(prediction.variance + prediction.noise_variance)
    if model._response is not None:
        return model._response.distribution(mean, variance)
    if y_std is not None and np.any(y_std):
        variance = variance + y_std**2
        if model.settings.bounds is None:
            return Normal(mean, variance)
    elif model._shape is not None:
        return Shaped(mean, variance, model._shape, model._scaling.support)
    return _plainest(model, mean, variance)


def of_latent(model: Model, prediction: Prediction) -> Distribution:
    """Returns the distribution of the latent function, for a model of one target."""
    return _plainest(model, np.asarray(prediction.mean), np.asarray(prediction.variance))


def distribution(model: Model, x_test: Any) -> Distribution:
    """Predicts the whole distribution of a new observation at each row.

    Its mean and variance are those of `predict`. For a named method it is normal, or log-normal
    under a transform. For the default it follows skew, bounds, counts and spikes. With any method,
    it keeps within the `bounds` of the fit. Under a likelihood it is Bernoulli for two classes, and
    negative binomial for Poisson counts.

    Args:
      model: a fitted model.
      x_test: inputs, as for `predict`.

    Returns:
      An object with the methods of scipy.stats: `mean`, `std`, `var`, `median`, `ppf`, `isf`,
      `interval`, `cdf`, `sf`, `pdf`, `logpdf` and `rvs`. Each gives a value for each row.

    Raises:
      ValueError: if `x_test` does not match the model's columns, or the prediction is not finite.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> low, high = gpx.distribution(model, [1.0, 9.0]).interval(0.95)
      >>> bool(low[0] < np.sin(1.0) < high[0])
      True
    """
    x = new_rows.encoded(checked(model), x_test)
    return from_moments(model, predictive.predict_encoded(model, x))
