"""gpx.update: more rows at the same hyperparameters."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from gpx.inference import protocol
from gpx.model import targets
from gpx.model.fields import row_hashes
from gpx.model.model import Model, checked
from gpx.runtime import devices
from gpx.tables import encoding

_UNINFORMATIVE = 25  # a known noise variance of this many times the targets' own


def _update_one(
    model: Model, x: Float[np.ndarray, "b D"], y: Float[np.ndarray, " b"], y_std: Any
) -> Model:
    scaling, n, posterior = model._scaling, model.n_train + len(y), devices.fetch(model._posterior)
    protocol.required(posterior, "update", "update")
    if y_std is not None and not scaling.known_noise:
        raise ValueError(
            "The model was fitted without y_std. Fit it with y_std=0 to allow it here."
        )
    rows: Any = scaling.rows(x, y, y_std, model.dtype)
    with model._running(on_one_device=True):
        inner = getattr(posterior, "posterior", posterior)
        if scaling.detrend.slopes is None and hasattr(inner, "lowered"):
            shift = float(np.sum(rows.y[rows.known <= _UNINFORMATIVE]) / n)
            scaling, posterior = scaling.recentred(shift), posterior.lowered(shift)
            rows = rows._replace(y=rows.y - shift)
        posterior = posterior.update(*rows[:3])
    grows = model.method.name == "sod" or not model.method.sizes
    return dataclasses.replace(
        model,
        settings=dataclasses.replace(model.settings, m=model.settings.m + grows * len(y)),
        n_train=n,
        _posterior=posterior,
        _scaling=scaling,
        _devices=devices.first_of(model._devices),
        _seen=None if model._seen is None else np.r_[model._seen, row_hashes(x, y)],
    )


def update(model: Model, x_new: Any, y_new: Any, y_std: Any = None) -> Model:
    """A new model with these rows too, and the same hyperparameters. The old one is untouched.

    `full` then equals a fit to all the rows with `params=model.params, fixed=True`, in O(n^2) for
    each row. What a method had selected stays: `sod` adds the rows to its subset, `fitc`, `hybrid`
    and `vfe` keep their inducing points and constant mean, and `local` its cluster borders.

    >>> import numpy as np, gpx
    >>> model = gpx.fit(x := np.linspace(0, 6, 30), np.sin(x), "full")
    >>> gpx.update(model, [7.0], [np.sin(7.0)]).n_train
    31
    """
    model = checked(model)
    x, parts = encoding.apply(model._columns, x_new, "x_new"), model._targets or (model,)
    table, stds = targets.matched(model, y_new, y_std, len(x))
    if not len(x):
        return model
    updated = [
        _update_one(part, x, y, std) for part, y, std in zip(parts, table, stds, strict=True)
    ]
    return dataclasses.replace(
        targets.joined(updated, model.seconds), _file_columns=model._file_columns
    )
