"""Running a method's phases on standardised data, and timing each."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gpx import runtime
from gpx.inference.rows import Rows
from gpx.learning.stopping import Stop
from gpx.linalg.jitter import factorisation_error
from gpx.methods import calibration
from gpx.methods.calibration import Calibration
from gpx.methods.record import Learned, Method, Settings
from gpx.runtime import devices, progress
from gpx.types import Params, Prediction

_CALIBRATION_ROWS = 2000  # enough to measure a coverage of 95% to half a point


class Fitted(NamedTuple):
    """What running a method gives, in standardised units.

    Attributes:
      posterior: what the train phase returned.
      params: the learned hyperparameters, in host memory.
      calibration: the factors for the variances, which are 1 without `calibrate=True`.
      evaluations: how many evaluations or steps learning took.
      stop_reason: why learning ended.
      seconds: the time of each phase without compiling, and the time of compiling.
      optimiser: the name of the optimiser, if the learn phase gave one.
      objective: what learning reached, in nats per row, if the learn phase gave that.
    """

    posterior: Any
    params: Params
    calibration: Calibration
    evaluations: int
    stop_reason: str
    seconds: dict[str, float]
    optimiser: str | None
    objective: float | None = None


def clipped(method: Method, settings: Settings, rows: int) -> Settings:
    """Returns the settings with m no larger than the number of rows, if m counts rows."""
    return dataclasses.replace(settings, m=min(settings.m, rows)) if method.caps_m else settings


def _is_on_host(phase: Callable[..., Any]) -> bool:
    return getattr(phase, "on_host", False)


@dataclasses.dataclass(frozen=True)
class _WithSettings:
    """A test phase and its settings. Unlike closures, equal ones share compiled programs."""

    test: Callable[..., Prediction]
    settings: Settings

    @property
    def on_host(self) -> bool:
        return _is_on_host(self.test)

    def __call__(self, posterior: Any, x_test: Any) -> Prediction:
        return self.test(posterior, x_test, settings=self.settings)


def bound_test(method: Method, settings: Settings) -> Callable[..., Prediction]:
    """Returns the test phase as a function of (posterior, x_test).

    A phase that has a parameter named `settings` is given them, as the other phases are.
    """
    try:
        takes_settings = "settings" in inspect.signature(method.test).parameters
    except (TypeError, ValueError):  # some callables have no signature
        takes_settings = False
    return _WithSettings(method.test, settings) if takes_settings else method.test


@dataclasses.dataclass(frozen=True)
class MeanOf:
    """A test phase that returns only its mean, so that the compiler drops the variance's work.

    It is a frozen class, not a closure, so that equal ones share compiled programs.
    """

    test: Callable[..., Prediction]

    def __call__(self, posterior: Any, x_test: Any) -> Any:
        """Returns the predictive mean."""
        return self.test(posterior, x_test).mean


def mean_phase(method: Method, test: Callable[..., Prediction]) -> Callable[..., Any] | None:
    """Returns a phase that predicts only the mean of the method's bound `test`, if there is one.

    Nothing can be dropped from a phase that runs on the host, so such a phase must bring its own
    `mean_only(posterior, x_test)`.
    """
    if hasattr(method.test, "mean_only"):
        return method.test.mean_only
    return None if _is_on_host(test) else MeanOf(test)


def _objective(learned: Learned) -> float | None:
    """Returns what learning reached, averaged over any clusters that learned separately."""
    if learned.objective is None:
        return None
    objective = float(np.mean(devices.fetch(learned.objective)))
    return objective if np.isfinite(objective) else None


def _latest(chosen: Any, learned: Learned) -> Any:
    """Returns the selection to train on. Learning may have moved it, as it can inducing points."""
    return chosen if learned.chosen is None else learned.chosen


def _select(
    method: Method, seed: int, params: Params, x: Any, y: Any, settings: Settings
) -> tuple[Any, float]:
    """Runs the select phase, and returns what it chose and its seconds.

    Compiling often takes longer than running. So as soon as the shapes of the later phases are
    known, this compiles them side by side.
    """

    def start_later_phases(start: Callable[..., Any], chosen: Any) -> None:
        learned = Learned(params)
        if not settings.fixed:
            learned = start(method.learn, params, chosen, x, y, settings)
        if learned is not None:
            start(method.train, learned.params, _latest(chosen, learned), x, y, settings)

    with devices.on_host_alone():
        arguments = runtime.random_key(seed), params, x, y, settings
    with runtime.compile_together() as start:
        shapes = start(method.select, *arguments)
        if shapes is not None:
            start_later_phases(start, shapes)
    with devices.on_host_alone():
        chosen, seconds = runtime.timed(method.select, *arguments)
    if shapes is None:  # select runs on the host, so its shapes are known only now
        with runtime.compile_together() as start:
            start_later_phases(start, chosen)
    if not _is_on_host(method.learn):
        chosen = devices.spread(chosen)
    return chosen, seconds


def _calibrate(
    method: Method,
    settings: Settings,
    posterior: Any,
    x: Float[np.ndarray, "t D"],
    y: Float[np.ndarray, " t"],
) -> Calibration:
    """Returns the factors that fit the posterior's variances to its errors on held-out rows."""
    prediction = devices.fetch(runtime.run(bound_test(method, settings), posterior, x))
    noise = prediction.noise_variance + Rows.of(settings.kernel, x, y).filled().known_variance
    return calibration.calibrate(prediction._replace(noise_variance=noise), y)


def fit(
    method: Method,
    settings: Settings,
    seed: int,
    params: Params,
    x: Float[np.ndarray, "n D"],
    y: Float[np.ndarray, " n"],
) -> Fitted:
    """Runs select, learn and train from `params`, and calibrates if the settings ask for that.

    Raises:
      ValueError: if there are too few rows to calibrate, or the likelihood is not finite.
    """
    compiled_before = runtime.compile_seconds()
    if settings.calibrate:
        kept, held = calibration.hold_out(seed, len(x), _CALIBRATION_ROWS)
        if len(held) < calibration.FEWEST_ROWS:
            raise ValueError(
                f"Calibration needs {calibration.ONE_IN * calibration.FEWEST_ROWS} training rows, "
                f"but there are {len(x)}. Fit without it."
            )
        x_held = x[held]
        y_held = y[held]
        x = x[kept]
        y = y[kept]

    # Selection sees every row, so with several devices it works in host memory instead.
    stays_on_host = devices.active() or all(
        map(_is_on_host, (method.select, method.learn, method.train))
    )
    data = (x, y) if stays_on_host else jax.device_put((x, y))
    arguments = (*data, clipped(method, settings, len(x)))
    chosen, select_s = _select(method, seed, params, *arguments)

    learned = Learned(params)
    learn_s = 0.0
    if not settings.fixed:
        learned, learn_s = runtime.timed(method.learn, params, chosen, *arguments)
    chosen = _latest(chosen, learned)
    if int(learned.stop) == Stop.NOT_FINITE:
        raise factorisation_error()

    progress.note("training")
    posterior, train_s = runtime.timed(method.train, learned.params, chosen, *arguments)
    factors = Calibration()
    if settings.calibrate:
        began = runtime.now()
        factors = _calibrate(method, settings, posterior, x_held, y_held)
        train_s += runtime.now() - began

    seconds = {"select_s": select_s, "learn_s": learn_s, "train_s": train_s}
    seconds["compile_s"] = runtime.compile_seconds() - compiled_before
    return Fitted(
        posterior=posterior,
        params=devices.fetch(learned.params),
        calibration=factors,
        evaluations=int(learned.evaluations),
        stop_reason=Stop(int(learned.stop)).name.lower(),
        seconds=seconds,
        optimiser=learned.optimiser.value if learned.optimiser else None,
        objective=_objective(learned),
    )
