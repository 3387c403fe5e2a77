"""The methods `default` and `auto`: gpx chooses how to learn and how to predict.

Rows with equal inputs are first merged into sites. The kernel, unless one is given, is `flexible`;
above 32 columns, `flexible_ard`. The start is screened over scales, unless `params` is given.

    sites         learning                           prediction
    up to 1,024   the exact likelihood; a full       the exact GP
                  metric only if it pays by AIC
    up to 2,048   160 minibatches of conditionals    the exact GP
    more          the same, less held-out rows       the best of those below

    predictor        is tried when
    patches, 128     always
    neighbours, 64   the kernel has over 3 dimensions; it must win by 2%, as it predicts slowly
    neighbours, 128  64 beat the patches by 8%
    inducing, 512    in up to 3 dimensions, noise is over 80% of a typical point's variance; any
                     excess in log loss counts against it
    patches, 256     128 beat the neighbours by 8%, or inducing points were tried and lost

The best has the least log squared error on random held-out rows, plus a fifth of that in held-out
blocks; the exact GP is scored by cross-validation. The mean is damped toward the trend in gaps if
that scores better. The same errors fit the error bars, and a model that does no better than the
mean says so. The winner is then trained on every row.

`default` reads no clock. `auto` is the same with one: it learns for about a third of its budget,
starts from small patches, passes over what would not fit in the time left, and goes on to larger
sizes if there is time to spare.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from gpx.inference import patchwork
from gpx.methods.default import choice, validation
from gpx.methods.default.choice import Choice
from gpx.methods.default.search import Clock, Outcome, search
from gpx.methods.record import Learned, Method, Settings
from gpx.methods.vecchia import in_order, shuffle
from gpx.runtime import devices, staging, workers
from gpx.types import Params, Prediction

DEFAULT_BUDGET_S = 10.0


@staging.on_host
def _select(
    key: Array, params: Params, x: Array, y: Array, settings: Settings
) -> tuple[Clock, Any]:
    """The clock, and a random order of the rows."""
    clock = Clock(staging.now(), settings.budget_s) if settings.budget_s else Clock()
    return clock, shuffle(key, params, x, y, settings)


@staging.on_host
def _learn(
    params: Params, chosen: tuple[Clock, Any], x: Any, y: Any, settings: Settings
) -> Learned:
    clock, order = devices.fetch(chosen)
    rows, rng = in_order(order, x, y, settings)
    with workers.on(workers.own_devices()[0]), workers.one_blas_thread:
        return search(
            validation.Data(settings.kernel, *rows.filled()[:3]),
            devices.fetch(params),
            settings,
            clock,
            rng,
        )


@staging.on_host
def _train(params: Params, outcome: Outcome, x: Array, y: Array, settings: Settings) -> Choice:
    if settings.fixed:
        outcome = _learn(
            params, outcome, x, y, dataclasses.replace(settings, max_iterations=0)
        ).chosen
    rows, sites, plan, centres, chosen = outcome
    predictor = validation.build(plan, rows.kernel, params, sites, centres)
    if isinstance(predictor, patchwork.Patchwork):
        patchwork.store(predictor)
    return dataclasses.replace(chosen, posterior=predictor)


@staging.on_host
def _test(chosen: Choice, x_test: Float[Any, "t D"]) -> Prediction:
    if isinstance(chosen.posterior, patchwork.Patchwork):
        patchwork.store(chosen.posterior)  # a loaded model has no factors yet
    x = np.asarray(devices.fetch(x_test))[:, : chosen.posterior.rows().x.shape[1]]
    noise = np.exp(2 * np.asarray(chosen.posterior.params.log_noise_std, float))
    return chosen.finish(choice.answers(chosen.posterior, x), noise, x)


default = Method(
    "default", _select, _learn, _train, _test, sizes=(), takes_y_std=True, chooses=True
)
auto = default._replace(name="auto", options=("budget_s", "max_test_s_per_point"))
