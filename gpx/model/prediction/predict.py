"""gpx.predict and gpx.predict_mean: the predictive mean and variances at new inputs."""

from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.model.model import Model, checked
from gpx.model.prediction import new_rows, predictive
from gpx.types import Prediction


def predict(model: Model, x_test: Any) -> Prediction:
    """Predicts the mean, the latent variance and the noise variance at each row.

    Args:
      model: a fitted model.
      x_test: inputs with the columns of the training inputs. A data frame's columns are matched by
        label if the model was fitted on labelled columns.

    Returns:
      A `Prediction` of float64 NumPy arrays, in the targets' units. With k targets, each field has
      a last axis of k.

    Raises:
      ValueError: if `x_test` does not match the model's columns, or the prediction is not finite.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> gpx.predict(model, [1.0, 2.0]).mean.round(2).tolist()
      [0.84, 0.91]
    """
    return predictive.predict_encoded(model, new_rows.encoded(checked(model), x_test))


def predict_mean(model: Model, x_test: Any) -> Float[np.ndarray, " t *k"]:
    """Returns `predict(model, x_test).mean`, without the work for the variances where it can.

    For the paper's methods a row then takes O(m) time, and not O(m^2). No time is saved where the
    mean depends on the variance: with a transform, bounds or a likelihood that is not Gaussian, and
    for the default, patches and experts.

    Args:
      model: a fitted model.
      x_test: inputs, as for `predict`.

    Returns:
      A float64 NumPy array in the targets' units. With k targets it has a last axis of k.

    Raises:
      ValueError: if `x_test` does not match the model's columns, or the mean is not finite.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> gpx.predict_mean(model, [1.0, 2.0]).round(2).tolist()
      [0.84, 0.91]
    """
    x = new_rows.encoded(checked(model), x_test)
    return np.asarray(predictive.predict_encoded(model, x, mean_only=True).mean)
