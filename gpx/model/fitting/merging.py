"""`gpx.fit` with scikit-learn's rule that a row of weight w predicts exactly as w copies of it do.

Literal copies would send a GP's learned noise to zero, because they agree perfectly. So the rule is
met from the other side. Rows with the same inputs and targets become one *record*, whose weight is
the sum of theirs, and the records are put in an order that depends only on their values.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from gpx import likelihoods
from gpx.inference.selection import sites
from gpx.kernels import ops
from gpx.methods import Method
from gpx.model.fitting import fit as fitting
from gpx.model.fitting import job as jobs
from gpx.model.model import Model
from gpx.model.several_targets import targets
from gpx.tables import arrays, frames
from gpx.tables.encoding import Encoded

# The keywords of `gpx.fit` that are not a method's options, and their defaults.
_ARGUMENTS = {"params": None, "dtype": "float64", "devices": None}
_OF_SEVERAL_TARGETS = ("shared", "correlated")


class Records(NamedTuple):
    """The distinct rows of a table: the position of one row of each, and their total weights."""

    rows: Int[np.ndarray, " r"]
    weight: Float[np.ndarray, " r"]


def records_of(table: Float[np.ndarray, "n K"], weight: Float[np.ndarray, " n"]) -> Records:
    """Returns the distinct rows, in the order of their hashes. A gap equals any other gap."""
    table = np.where(np.isnan(table), np.inf, table)
    first, record_of_row = sites.labels(table)
    order = np.argsort(sites.hashes(table[first]))
    return Records(first[order], np.bincount(record_of_row, weight)[order])


def _taken(table: Any, rows: Int[np.ndarray, " r"]) -> Any:
    """Returns these rows of a user's table, with its labels and the types of its columns."""
    frame = frames.of(table)
    if frame is None:
        return np.asarray(frames.unmasked(table))[rows]
    if frame.labels is None and isinstance(getattr(table, "name", None), str):
        frame = dataclasses.replace(frame, labels=(table.name,))
    return frame[rows]


def _job(x: Any, method: str | Method | None, m: int | None, keywords: dict[str, Any]) -> jobs.Job:
    """Returns the request as `gpx.fit` would understand it."""
    others = (*_ARGUMENTS, *_OF_SEVERAL_TARGETS)
    given = {name: value for name, value in keywords.items() if name not in others}
    params, dtype, devices = (keywords.get(name, usual) for name, usual in _ARGUMENTS.items())
    return jobs.prepare(x, method, m, 0, params, dtype, devices, given, pad=False)


def _takes_weights(job: jobs.Job, table: targets.Targets, keywords: dict[str, Any]) -> bool:
    """Returns whether weights can stand for copies of rows, with this method and these options."""
    settings = job.settings
    clashes = (
        not job.method.takes_y_std,
        ops.holds_noise(settings.kernel),  # weights estimate it, and copies cannot mislead it
        # Weights on counts are only relative, so that merging would lose evidence.
        likelihoods.resolve(settings.likelihood) not in (None, likelihoods.bernoulli),
        settings.robust,
        settings.calibrate,
        settings.optimise_inducing,
        settings.hyperparameters == "separate",
        keywords.get("correlated"),
        keywords.get("shared") and len(table.values) > 1,
    )
    return not any(clashes)


def _is_resample(weight: Float[np.ndarray, " n"]) -> bool:
    """Returns whether the weights could count how often a bootstrap drew each row."""
    return bool(weight.max() > 1 and weight.sum() <= len(weight) and not np.any(weight % 1))


def fit(
    x: Any,
    y: Any,
    method: str | Method | None,
    m: int | None,
    seed: int,
    *,
    y_std: Any = None,
    censored: Any = None,
    sample_weight: Any = None,
    **keywords: Any,
) -> Model:
    """Calls `gpx.fit`, on merged records if most rows repeat, or weights are not all 0 or 1.

    Nothing is merged for the default and auto, which treat repeated rows themselves, or where
    weights cannot stand for copies.
    """
    run: Callable[..., Model] = functools.partial(
        fitting.fit, method=method, m=m, seed=seed, **keywords
    )
    as_given = functools.partial(
        run, x, y, y_std=y_std, censored=censored, sample_weight=sample_weight
    )
    if y_std is not None or censored is not None:
        return as_given()
    job = _job(x, method, m, keywords)
    n = len(job.x)
    table = targets.read(y, None, n, sample_weight=sample_weight)
    if any(sides is not None for sides in table.censored):
        return as_given()
    weight = arrays.sample_weights(1 if sample_weight is None else sample_weight, n)
    assert weight is not None

    if not _takes_weights(job, table, keywords):
        if not _is_resample(weight):
            return as_given()
        # Bagging passes its draws as weights to any estimator that has the argument.
        drawn = np.repeat(np.arange(n), weight.astype(int))
        return run(_taken(x, drawn), _taken(y, drawn))
    if job.method.validates_itself:
        return as_given()

    kept = np.flatnonzero(weight)
    if len(kept) < n:  # so that rows of no weight have no say in the encoding
        job = _job(_taken(x, kept), method, m, keywords)
    records = records_of(np.c_[job.x, table.values.T[kept]], weight[kept])
    # A few repeats do no harm, so without weights the fit then stays that of `gpx.fit`.
    single_rows = np.sum(records.weight == 1)
    if table.weight is None and 2 * single_rows >= len(kept):
        return as_given()
    # The encoding is that of all the rows, as a level that no longer repeats is still a level.
    inputs = Encoded(job.x[records.rows], job.columns, job.feature_names)
    if m is not None and m <= n and job.method.caps_m:
        m = min(m, len(records.rows))
    with contextlib.suppress(ValueError):  # an error must number the rows as the user does
        return run(inputs, _taken(y, kept[records.rows]), m=m, sample_weight=records.weight)
    return as_given()
