"""A fitted model."""

import dataclasses
import functools
import io
from typing import Any

from gpx.model.evaluation import likelihood
from gpx.model.explanation import summary
from gpx.model.state import ModelState
from gpx.model.storage import archive
from gpx.runtime import machine


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Model(ModelState):
    """A fitted model, as `gpx.fit` and `gpx.load` return it. It never changes.

    Print it for a summary, and pass it to `gpx.predict`, `gpx.save` and the other functions.

    Attributes:
      method: the `gpx.methods.Method` that was run.
      settings: its options, m among them.
      params: the hyperparameters, as logarithms in the user's units. With several targets, or
        with separate hyperparameters for each cluster, they have a leading axis.
      feature_names: the labels of the columns of x, if it had any.
      target_name: the label of y, if it had one. For several, see `target_names`.
      n_train: the number of training rows.
      dtype: the precision that it computes in.
      evaluations: how many evaluations or steps learning took.
      stop_reason: "converged", "max_iterations", "line_search_failed", "budget" or "fixed".
      jitter: what was added to the kernel matrix's diagonal, as a share of the prior variance.
      seconds: the time of each phase, and of compiling.
      warnings: what looked wrong with the data or the fit.
      optimiser: the name of the optimiser that learned the hyperparameters.
      scores: the default's "rmse", "r2" and "coverage_95" on a number of held-out "rows", and the
        "split" that held them out, such as "random" or "time:date". With a date and no declared
        split, "later" has the same for a forecast. A likelihood or censoring adds "log_loss".
        Two classes add "auc" and "calibration_error", and limits add their share, "censored".
        It is None if no rows were held out.
      discounted: the rows that `robust=True` took for outliers.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> model.method.name, model.n_train
      ('full', 20)
    """

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of all the training targets, in their own units.

        It is that of the exact GP with `params`, whatever the method. Beyond 4,096 rows it treats
        blocks of close rows as independent. It is computed when it is first asked for.
        """
        return likelihood.log_marginal_likelihood(self)

    def __reduce__(self) -> tuple:
        """Pickles the model as a model file, beside the user's own objects that it refers to."""
        file = io.BytesIO()
        objects: list[Any] = []
        archive.write(self, file, objects)
        return unpickled, (file.getvalue(), objects)

    def __repr__(self) -> str:
        return summary.text(self)

    def _repr_html_(self) -> str:
        return summary.html(self)


def checked(model: Any) -> Model:
    """Returns the argument of a public function, having checked that it is a usable model."""
    machine.refuse_if_forked()
    if not isinstance(model, Model):
        raise ValueError(
            f"model must come from gpx.fit or gpx.load, but is a {type(model).__name__}."
        )
    return model


def unpickled(content: bytes, objects: list[Any]) -> Model:
    """Rebuilds a pickled model. Pickles call this by name."""
    return archive.read(io.BytesIO(content), "The pickle", Model, objects=objects)


def restored(fields: dict[str, Any]) -> Model:
    """Rebuilds a model that was pickled before model format 2. Such pickles call this by name."""
    return archive.restored(Model(**fields), version=1)
