"""Fitting a named method again and again, to pseudo-observations that change between the fits."""

import dataclasses

import numpy as np

from gpx import runtime
from gpx.inference.clusters import median_params
from gpx.likelihoods.ep import Cavity
from gpx.model.evaluation import cross_validate
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.prediction import predictive
from gpx.runtime import tuning
from gpx.types import Params

_BRIEF_ONE_IN = 8  # of `max_iterations`, while the pseudo-observations are still moving
_MOST_LEVERAGE = 1 - 1e-6


class Fits:
    """The fits so far. Each new job starts from the hyperparameters of the last."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._params: Params | None = None
        self._began = runtime.now()
        self._compiled_before = runtime.compile_seconds()
        self._evaluations = 0

    def add(self, model: Model) -> Model:
        """Counts a fit, and returns it."""
        self._params = model.params
        self._evaluations += model.evaluations
        return model

    def _from(self, params: Params) -> Job:
        return self._job._replace(params=median_params(params)).with_settings(start="given")

    def learning(self) -> Job:
        """Returns the job that learns for as long as the user allowed."""
        return self._job if self._params is None else self._from(self._params)

    def learning_briefly(self) -> Job:
        """Returns the job that takes a few steps of learning."""
        iterations = tuning.ceil_div(self._job.settings.max_iterations, _BRIEF_ONE_IN)
        return self.learning().with_settings(max_iterations=iterations)

    def keeping(self, params: Params) -> Job:
        """Returns the job that keeps these hyperparameters."""
        return self._from(params).with_settings(fixed=True)

    def summed(self, model: Model) -> Model:
        """Returns a model with the user's own settings, and the work of all the fits.

        Whatever came before the last fit's own selecting and training counts as learning.
        """
        of_last = model.seconds["select_s"] + model.seconds["train_s"]
        seconds = model.seconds | {
            "learn_s": max(runtime.now() - self._began - of_last, 0),
            "compile_s": runtime.compile_seconds() - self._compiled_before,
        }
        return dataclasses.replace(
            model, settings=self._job.settings, seconds=seconds, evaluations=self._evaluations
        )


def cavities(model: Model) -> Cavity:
    """Predicts each training row's latent value without that row, for a model with no transform.

    If the posterior has no closed form for that, the row's own factor N(y~ | f, r) is divided out
    of the prediction N(a, v) at its input. With the leverage h = v / r, that leaves

        mean = y~ - (y~ - a) / (1 - h),    variance = v / (1 - h).

    A prediction with h >= 1 cannot have used the row, and stands as it is.
    """
    training = model._all_rows("gpx.fit")
    assert training.pseudo is not None
    if cross_validate.has_closed_form(model) and len(training.y) > 1:
        mean, variance, noise = cross_validate.of_one_target(model)
        return Cavity(np.asarray(mean), np.asarray(variance + noise))
    a, v, noise = map(np.asarray, predictive.predict_encoded(model, training.x))
    y = training.pseudo.y
    h = v / (noise + training.pseudo.variance)
    h = np.where(h < _MOST_LEVERAGE, h, 0)
    return Cavity(y - (y - a) / (1 - h), v / (1 - h) + noise)
