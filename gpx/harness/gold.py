"""The exact GP's predictions, which the paper calls the gold standard, and distances from them."""

from collections.abc import Callable

import numpy as np

from gpx import methods
from gpx.harness import cells
from gpx.harness.results import Record
from gpx.harness.splits import Split
from gpx.model.fitting import job as jobs
from gpx.model.fitting import one_target
from gpx.model.prediction import predictive
from gpx.model.state import TrainingData
from gpx.types import Prediction

AFFORDABLE_ROWS = 2000  # learning the exact GP then takes seconds on one core
DISTANCES = ("exact_mean_distance", "exact_variance_distance")
# These options say what model is approximated, and not how.
_TARGET_OPTIONS = ("likelihood", "exposure", "bounds")
_MODEL_OPTIONS = ("kernel", "trend", "transform", "robust", "fixed", "params", *_TARGET_OPTIONS)


class GoldStandard:
    """Fits the exact GP when a cell first needs it, once for each split and model.

    It has the cell's kernel, trend, transform, likelihood and bounds. It learns its own
    hyperparameters in float64, unless the sweep fixes them.
    """

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._predictions: dict[str, Prediction | None] = {}

    def prediction(self, cell: cells.Cell, split: Split) -> Prediction | None:
        """Returns its prediction at the test rows, or None if it could not be fitted."""
        model = {name: value for name, value in cell.options.items() if name in _MODEL_OPTIONS}
        key = cells.digest([split.fields["data_fingerprint"], model])
        if key not in self._predictions:
            options = {name: value for name, value in model.items() if name != "params"}
            options["kernel"] = cell.given_kernel
            options |= {name: getattr(cell.settings, name) for name in _TARGET_OPTIONS}
            try:
                self._predictions[key] = _predict(split, cell, options)
            except Exception as error:  # a user's kernel can fail in any way
                self._say(f"The exact GP failed, so no distance to it is recorded: {error}")
                self._predictions[key] = None
        return self._predictions[key]


def _predict(split: Split, cell: cells.Cell, options: Record) -> Prediction:
    job = jobs.prepare(
        split.table, methods.full, None, 0, cell.params, "float64", None, options, pad=False
    )
    model = one_target.run(job, TrainingData(job.x, split.data.y_train, split.data.y_std_train))
    return predictive.predict_encoded(model, split.data.x_test)


def distances(predicted: Prediction, exact: Prediction | None) -> Record:
    """Returns the root mean squares of mu - mu_exact, and of log(v / v_exact).

    v is an observation's variance, since methods divide it differently between signal and noise.
    """
    if exact is None:
        return dict.fromkeys(DISTANCES)
    variance = predicted.variance + predicted.noise_variance
    exact_variance = exact.variance + exact.noise_variance
    gaps = (predicted.mean - exact.mean, np.log(variance / exact_variance))
    sizes = [float(np.sqrt(np.mean(gap**2))) for gap in gaps]
    return {
        name: size if np.isfinite(size) else None
        for name, size in zip(DISTANCES, sizes, strict=True)
    }
