"""The auto method: search within a time budget, then refit the winner on every row."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from tabulate import tabulate

from gpx.core.types import Params, Prediction
from gpx.methods import calibration, inducing, nearest, subset
from gpx.methods.automatic import trials
from gpx.methods.automatic.search import search
from gpx.methods.automatic.trials import Candidate, Trial, Trials
from gpx.methods.calibration import Calibration
from gpx.methods.record import Learned, Method, Settings
from gpx.runtime import devices, staging
from gpx.solvers.lbfgs import Stop

DEFAULT_BUDGET_S = 10.0
_PREDICTORS = {method.name: method for method in (subset.sod, inducing.hybrid, nearest.vecchia)}
_WORTH_MORE_NEIGHBOURS = 0.9  # SMSE ratio between the last two sizes tried
_MOST_UNTRIED_NEIGHBOURS = 256


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["posterior"],
    meta_fields=["method", "m", "calibration", "trials", "reason", "warnings"],
)
@dataclasses.dataclass(frozen=True)
class Choice:
    """The chosen model's posterior, with what was tried and why it was chosen."""

    posterior: Any
    method: str
    m: int
    calibration: Calibration
    trials: tuple[Trial, ...]
    reason: str
    warnings: tuple[str, ...]

    @property
    def recorded(self) -> dict[str, Any]:
        return {"m": self.m, "chosen_method": self.method}

    def explain(self) -> str:
        headers = [
            "method",
            "m",
            "learner",
            "learned on",
            "SMSE",
            "log loss",
            "test s/point",
            "at s",
        ]
        table = tabulate([list(trial) for trial in self.trials], headers, floatfmt=".3g")
        return f"chose {self.method} with m = {self.m}: {self.reason}" + (
            f"\n{table}" if self.trials else ""
        )


class _Outcome(NamedTuple):
    choice: Choice
    refit: bool
    x: np.ndarray
    y: np.ndarray


def _more_neighbours(found: Trials, best: Candidate) -> int:
    """More neighbours cost only test time, so a steep trend is followed past the budget.

    Without such a trend m stays: where it gains nothing, it makes the calibration overconfident.
    """
    trial = best.trial
    others = [t for t in found.history if t.method == trial.method and t.m != trial.m]
    if best.method is not nearest.vecchia or not others or any(t.m > trial.m for t in others):
        return trial.m
    if trial.smse > _WORTH_MORE_NEIGHBOURS * min(t.smse for t in others):
        return trial.m
    most = min(_MOST_UNTRIED_NEIGHBOURS, len(found.y))
    sizes = [m for m in (2 * trial.m, 4 * trial.m) if m <= most]
    quick = [
        m for m in sizes if found.test_estimate(best.method, m, best.params) <= found.test_limit
    ]
    return max([trial.m, *quick])


@staging.on_host
def _select(
    key: Array, params: Params, x: Array, y: Array, settings: Settings
) -> tuple[float, Any]:
    """When the budget began, and a random order of the rows."""
    return staging.now(), nearest.vecchia.select(key, params, x, y, settings)


@staging.on_host
def _learn(
    params: Params, chosen: tuple[float, Any], x: Any, y: Any, settings: Settings
) -> Learned:
    began, order = chosen
    x, y = np.asarray(x)[order], np.asarray(y)[order]
    if len(x) < 5 * calibration.FEWEST_ROWS:
        whole = Settings(m=len(x), kernel=settings.kernel, max_iterations=settings.max_iterations)
        learned = staging.run(subset.sod.learn, params, subset.Subset(x, y), x, y, whole)
        reason = "there are too few rows to hold any out, and the exact GP is cheap."
        return learned._replace(
            chosen=_Outcome(Choice(None, "sod", len(x), Calibration(), (), reason, ()), True, x, y)
        )

    found = Trials(settings, params, x, y, began, settings.budget_s or DEFAULT_BUDGET_S)
    best = search(found)
    m, limit = _more_neighbours(found, best), settings.max_test_s_per_point
    reason = (
        f"it had the best mean of log RMSE and log loss on {len(found.y_held)} held-out "
        "training rows"
    )
    reason += ", within the test-time limit." if limit else "."
    if m > best.trial.m:
        reason += (
            f" m was raised from {best.trial.m} untried, as more neighbours cost only test time."
        )
    warnings = []
    if found.too_slow(best.trial):
        warnings.append(
            "No model met max_test_s_per_point. The fastest took "
            f"{best.trial.test_s_per_point:.1e} s."
        )
    exact = best.method is subset.sod and m == len(found.y)
    refit = (
        best.method is nearest.vecchia
        or staging.now() + best.train_s * (2.5 if exact else 1.3) < found.deadline
    )
    m = len(x) if exact and refit and not limit else m
    choice = Choice(
        best.posterior,
        best.method.name,
        m,
        best.calibration,
        tuple(found.history),
        reason,
        tuple(warnings),
    )
    return Learned(best.params, found.evaluations, Stop.BUDGET.value, _Outcome(choice, refit, x, y))


@staging.on_host
def _train(params: Params, outcome: _Outcome, x: Array, y: Array, settings: Settings) -> Choice:
    choice = outcome.choice
    if not outcome.refit:
        return choice
    posterior = trials.train(
        _PREDICTORS[choice.method],
        choice.m,
        settings.kernel,
        params,
        outcome.x,
        outcome.y,
    )
    return dataclasses.replace(choice, posterior=posterior)


@staging.on_host
def _test(choice: Choice, x_test: Any) -> Prediction:
    prediction = staging.run(_PREDICTORS[choice.method].test, choice.posterior, x_test)
    return choice.calibration.apply(devices.fetch(prediction))


auto = Method(
    "auto",
    _select,
    _learn,
    _train,
    _test,
    sizes=(),
    options=("budget_s", "max_test_s_per_point"),
    spreads=False,
    takes_y_std=True,
)
