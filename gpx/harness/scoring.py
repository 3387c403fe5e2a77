"""Runs one cell of a sweep, and makes the record of its errors and times."""

import importlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import likelihoods, metrics, runtime
from gpx.distributions.base import Distribution, Normal
from gpx.harness import gold, non_gaussian, resources
from gpx.harness.cells import Cell
from gpx.harness.data.dataset import Dataset
from gpx.harness.results import Record
from gpx.inference.clusters import median_params
from gpx.methods import calibration
from gpx.model.fitting import job as jobs
from gpx.model.fitting import one_target
from gpx.model.fitting import options as fit_options
from gpx.model.model import Model
from gpx.model.prediction import distribution, imputation, predictive
from gpx.model.state import TrainingData
from gpx.tables.encoding import Encoded
from gpx.types import Prediction

# The fields that are null in a failed cell's record.
_MEASURES = (
    "smse",
    "msll",
    "rmse",
    "nll",
    "crps",
    "coverage_95",
    "select_s",
    "learn_s",
    "train_s",
    "test_s",
    "test_mean_s",
    "compile_s",
    "objective",
    "peak_bytes",
    "peak_resident_bytes",
    *gold.DISTANCES,
)
# A user's own metric is a field of the record, so it cannot have one of these names.
RESERVED_NAMES = frozenset(
    (
        *_MEASURES,
        *("dataset", "data_fingerprint", "splits_fingerprint", "data_note", "fold", "n", "n_train"),
        *("n_test", "n_overlap", "target_std", "method", "options", "m", "budget_s", "run", "cell"),
        *("run_seed", "status", "error", "cold_compile_s", "evaluations", "stop_reason", "jitter"),
        *("log_lengthscale", "log_signal_std", "log_noise_std", "chosen_method", "own_metrics"),
        *("seed", "dtype", "device", "devices", "single_thread", "versions", "format_version"),
        *("learning_s", "total_s", "cold_s", "test_s_per_point", "test_mean_s_per_point"),
        *("standardised_rmse", "standardised_nll", "runs", "likelihood"),
    )
)
Metric = Callable[[Float[np.ndarray, " t"], Distribution], float]
_CRPS_QUANTILES = 100
# These two keep a record to a readable length.
_PARAMS_DECIMALS = 6
_LONGEST_REASON = 1000


class Setup(NamedTuple):
    """What a cell needs besides its method and settings.

    Attributes:
      data: the training and test rows, as numbers.
      table: `data.x_train`, with the encoding and names of its columns.
      seed: the sweep's seed, from which each run's is derived.
      dtype: the precision of the fits.
      devices: as for `gpx.fit`.
      fold: the number of the data's fold, if it is one.
      own_metrics: the user's own metrics, by name.
      exact: the exact GP's prediction at the test rows, if there is one.
    """

    data: Dataset
    table: Encoded
    seed: int
    dtype: str
    devices: Any
    fold: int | None
    own_metrics: dict[str, Metric]
    exact: Prediction | None


def _crps(model: Model, predicted: Distribution, y: Float[np.ndarray, " t"]) -> float:
    """Returns the mean CRPS, in closed form for a normal distribution or for two classes.

    For any other it uses CRPS = 2 * (the integral over levels q of the pinball loss at q), by the
    midpoint rule. With gap = y - quantile(q), that loss is q gap above the quantile and
    (q - 1) gap below it.
    """
    if isinstance(predicted, Normal):
        return float(metrics.crps(y, predicted.mean(), predicted.var()))
    if model._response and model._response.is_bernoulli:
        return float(np.mean((y - predicted.mean()) ** 2))  # the Brier score
    losses = []
    for level in (np.arange(_CRPS_QUANTILES) + 0.5) / _CRPS_QUANTILES:
        gap = y - predicted.ppf(level)
        losses.append(np.mean(gap * np.where(gap < 0, level - 1, level)))
    return float(2 * np.mean(losses))


def _own_scores(setup: Setup, predicted: Distribution) -> Record:
    """Returns the value of each of the user's metrics."""
    scores = {}
    for name, metric in setup.own_metrics.items():
        value = np.asarray(metric(setup.data.y_test.copy(), predicted), float)
        if value.shape or not math.isfinite(value):
            raise ValueError(f"Metric {name} must return one finite number, but gave {value}.")
        scores[name] = float(value)
    return scores


def _normal_scores(predicted: Prediction, data: Dataset) -> Record:
    """Returns the MSLL, NLL and coverage of a normal distribution with the predicted moments."""
    if data.y_std_test is not None:
        predicted = predicted._replace(noise_variance=predicted.noise_variance + data.y_std_test**2)
    observed_variance = predicted.variance + predicted.noise_variance
    return {
        "msll": float(metrics.msll(data.y_test, predicted.mean, observed_variance, data.y_train)),
        "nll": float(metrics.nll(data.y_test, predicted.mean, observed_variance)),
        "coverage_95": calibration.coverage_95(predicted, data.y_test),
    }


def _errors(model: Model, predicted: Prediction, setup: Setup) -> Record:
    """Scores the predictions at the test rows, whose known noise adds to the predicted noise."""
    data = setup.data
    whole = distribution.from_moments(model, predicted, data.y_std_test)
    is_normal = model._response is None and model.settings.bounds is None
    return {
        "smse": float(metrics.smse(data.y_test, predicted.mean, data.y_train)),
        "rmse": float(metrics.rmse(data.y_test, predicted.mean)),
        **(
            _normal_scores(predicted, data)
            if is_normal
            else non_gaussian.scores(model, whole, data)
        ),
        "crps": _crps(model, whole, data.y_test),
        **gold.distances(predicted, setup.exact),
        **_own_scores(setup, whole),
    }


def _about_the_fit(model: Model) -> Record:
    """Returns the learned hyperparameters, and how learning and factorising went."""
    params = median_params(model.params)._asdict()
    return {
        **{name: np.round(value, _PARAMS_DECIMALS).tolist() for name, value in params.items()},
        "objective": model._objective,
        "evaluations": model.evaluations,
        "stop_reason": model.stop_reason,
        "jitter": model.jitter,
        "devices": model._devices.size,
        # A posterior may add fields, such as `chosen_method`, or replace m with the one it chose.
        **getattr(model._posterior, "recorded", {}),
    }


def _timed_fit(job: jobs.Job, data: Dataset) -> tuple[Model, dict[str, float]]:
    """Returns the model, and the seconds of each phase.

    Under a likelihood the phases run many times, and all the work between them counts as learning.
    """
    if likelihoods.resolve(job.settings.likelihood):
        importlib.import_module("scipy.stats")  # or the first cell would import it on the clock
    began = runtime.now()
    model = one_target.run(job, TrainingData(job.x, data.y_train, data.y_std_train))
    if model._response is None:
        return model, model.seconds
    learn_s = runtime.now() - began - model.seconds["select_s"] - model.seconds["train_s"]
    return model, model.seconds | {"learn_s": max(learn_s, model.seconds["learn_s"])}


def _timed_prediction(model: Model, x: Float[np.ndarray, "t C"]) -> tuple[Prediction, float]:
    """Returns the prediction, and the seconds of the test phase and of any likelihood's step."""
    if model._response is None:
        return predictive.timed_prediction(model, x)
    latent, test_s = predictive.timed_prediction(model._latent, x)
    began = runtime.now()
    predicted = model._response.predict(latent, x)
    return predicted, test_s + runtime.now() - began


def _measure(cell: Cell, setup: Setup, run_seed: int) -> Record:
    """Fits, predicts and scores. Unlike `gpx.fit`, it pads nothing, to time the exact sizes."""
    data = setup.data
    options = {name: getattr(cell.settings, name) for name in fit_options.OPTIONS}
    if cell.method.chooses_likelihood:  # its scores would not compare with the other methods'
        options["likelihood"] = cell.settings.likelihood or likelihoods.GAUSSIAN
    options.update(cell.settings.own)
    options["kernel"] = cell.given_kernel

    has_peak = resources.reset_peak_resident()
    compiled_before = runtime.compile_seconds()
    with runtime.warming_up(), runtime.recording_programs() as programs:
        job = jobs.prepare(
            setup.table,
            cell.method,
            cell.settings.m if cell.method.takes_m else None,
            run_seed,
            cell.params,
            dtype=setup.dtype,
            devices=setup.devices,
            given=options,
            pad=False,
        )
        model, seconds = _timed_fit(job, data)
        predicted, test_s = _timed_prediction(model, data.x_test)
    compile_s = runtime.compile_seconds() - compiled_before
    peak_resident_bytes = resources.peak_resident_bytes() if has_peak else None
    with runtime.warming_up():
        test_mean_s = resources.mean_only_seconds(model, data.x_test)
    if imputation.is_unknown(model, data.x_test).any():
        # The timed phase does not allow for unknown inputs, so score what `gpx.predict` would give.
        predicted = predictive.predict_encoded(model, data.x_test)
    return {
        "status": "ok",
        **_errors(model, predicted, setup),
        **seconds,
        "test_s": test_s,
        "test_mean_s": test_mean_s,
        "compile_s": compile_s,
        "cold_compile_s": runtime.cold_compile_seconds(programs),
        "peak_bytes": resources.largest_program_bytes(programs),
        "peak_resident_bytes": peak_resident_bytes,
        **_about_the_fit(model),
    }


def _heading(cell: Cell, setup: Setup) -> Record:
    """Returns the fields that say which cell a record is of."""
    # Every method gets the same seed in a run, so SoD and Hybrid share their subset.
    entropy = [setup.seed, cell.run]
    if setup.fold:
        entropy.append(setup.fold)
    (run_seed,) = np.random.SeedSequence(entropy).generate_state(1)
    likelihood = likelihoods.resolve(cell.settings.likelihood)
    return {
        "method": cell.method.name,
        "likelihood": likelihood.name if likelihood else likelihoods.GAUSSIAN,
        "options": cell.options,
        "m": cell.settings.m,
        "budget_s": cell.settings.budget_s,
        "run": cell.run,
        "run_seed": int(run_seed),
    }


def failed(cell: Cell, setup: Setup, reason: str) -> Record:
    """Returns the record of a cell that gave no result."""
    return {
        **_heading(cell, setup),
        "status": "failed",
        "error": reason[:_LONGEST_REASON],
        **dict.fromkeys([*_MEASURES, *setup.own_metrics]),
    }


def run(cell: Cell, setup: Setup) -> Record:
    """Runs the cell and returns its record. A failure is recorded with its reason, not raised."""
    heading = _heading(cell, setup)
    try:
        return heading | _measure(cell, setup, heading["run_seed"])
    except Exception as error:
        if jax.process_count() > 1 and not isinstance(error, ValueError):
            raise  # another process may have died: the cell is not at fault, and must run again
        return failed(cell, setup, f"{type(error).__name__}: {error}")
