"""gpx.fit: check the input, standardise it, run a method, and keep the result in user units."""

import dataclasses
from typing import Any

import numpy as np

from gpx import likelihoods
from gpx.learning.splits import Split
from gpx.methods import Method
from gpx.model import split_columns
from gpx.model.fitting import bounds, diagnostics, one_target
from gpx.model.fitting import job as jobs
from gpx.model.model import Model
from gpx.model.several_targets import correlated as correlating
from gpx.model.several_targets import shared as sharing
from gpx.model.several_targets import targets
from gpx.runtime import progress
from gpx.tables import frames
from gpx.tables.targets import are_words
from gpx.types import Params


def _require_split_labels(job: jobs.Job, table: targets.Targets) -> None:
    """Raises a ValueError if a target's gaps leave too few times, groups or places to split."""
    if job.settings.split is None:
        return
    split = Split.parse(job.settings.split)
    for position, (values, name) in enumerate(zip(table.values, table.names, strict=True)):
        is_present = ~np.isnan(values)
        if not is_present.all():
            where = f" in the rows that have target {name or position}"
            split_columns.require_labels(split, job.x[is_present], job.columns, where)


def _require_gaussian(job: jobs.Job, table: targets.Targets) -> None:
    """Raises a ValueError unless the targets are plain numbers, as one GP for all of them needs."""
    has_words = any(map(are_words, table.classes))
    has_likelihood = likelihoods.resolve(job.settings.likelihood) is not None
    is_censored = any(sides is not None for sides in table.censored)
    if has_words or has_likelihood or is_censored or table.weight is not None:
        raise ValueError(
            "shared=True and correlated=True need Gaussian targets with one level of noise each, "
            "so they cannot go with classes, a likelihood, censoring or sample_weight. Without "
            "them, each target gets a model of its own."
        )


def _each_apart(job: jobs.Job, table: targets.Targets) -> Model:
    """Fits a model to each target. All are checked first, so that no refusal wastes a fit."""
    each = list(zip(table.each_beside(job.x), table.names, table.classes, strict=True))
    if len(each) > 1:
        for rows, _, classes in each:
            one_target.prepared(job, rows, classes)
    parts = [one_target.run(job, rows, name, classes) for rows, name, classes in each]
    return targets.joined(parts, rows=table.beside(job.x))


def _run(
    job: jobs.Job, table: targets.Targets, shared: bool, correlated: bool, is_method_named: bool
) -> Model:
    """Fits the targets that have been read: together if that is asked for, and else apart."""
    if correlated and shared:
        raise ValueError("shared=True and correlated=True are two different models. Choose one.")
    if correlated:
        _require_gaussian(job, table)
        correlating.require_suitable(job, is_method_named)
        return correlating.fit(job, table)
    if shared and len(table.values) > 1:
        _require_gaussian(job, table)
        return sharing.fit(job, table)
    return _each_apart(job, table)


def fit(
    x: Any,
    y: Any,
    method: str | Method | None = None,
    m: int | None = None,
    seed: int = 0,
    *,
    params: Params | None = None,
    dtype: Any = "float64",
    devices: Any = None,
    y_std: Any = None,
    shared: bool = False,
    correlated: bool = False,
    censored: Any = None,
    sample_weight: Any = None,
    **options: Any,
) -> Model:
    """Fits a Gaussian process to inputs x and targets y.

    Inputs and targets are standardised inside. Everything that you pass or get back is in your own
    units.

    Args:
      x: the inputs, of shape (n, D) or (n,). It may be a data frame, with dates, text and gaps
        among its columns.
      y: the targets, of shape (n,), or (n, k) for several. Each of several may have gaps. They
        may be numbers, limits such as "<0.7" among numbers, or two classes such as "yes" and "no".
      method: a name or a `gpx.methods.Method`. Without one it is "default", which chooses a kernel
        and an approximation for you. If the call asks for something that the default lacks (m, a
        method's own option, or params that are not the default's), it is the first of "hybrid",
        "fitc", "local", "auto", "svgp" and "pcg" that takes all the options given.
      m: the subset size, number of inducing points, features or neighbours, or cluster size.
      seed: fixes every random choice.
      params: hyperparameters in the units of x and y, to start from or, with `fixed=True`, to keep.
      dtype: "float64", or "float32" for accelerators.
      devices: "all", a count or a list of JAX devices to spread the rows over. See
        docs/scaling.md.
      y_std: each row's known noise std, in y's units. Its variance adds to the learned one.
      shared: whether several targets share hyperparameters and one factorisation.
      correlated: whether to learn how several targets, and their noises, vary together.
      censored: for each row, -1 if the truth is below y, 1 if it is above, and 0 if y was measured.
      sample_weight: each row's weight. A row of weight w counts as w rows, and one of weight 0 is
        left out. See docs/targets.md.
      **options: any of the keywords below, and the `Option`s of a method of your own.

    Keyword Args:
      split: what will be new in the rows that you predict: "time:COLUMN" for later times,
        "group:COLUMN" for new groups, "space:COLUMN,COLUMN" for new places, or "random". A column
        is a label or a position. The default then learns, sets its error bars and is scored on
        rows held out in that way. It is only for "default" and "auto". See docs/splits.md.
      place: the two columns that are one place, such as ("east", "north"), or () for none. Without
        it, they are recognised by their usual names. It is only for "default" and "auto".
      likelihood: how the targets vary about the function: "gaussian", "bernoulli" for two classes,
        "poisson" for counts, or a `gpx.likelihoods.Likelihood`. Without it, two classes in text
        are Bernoulli, and so for the default are booleans, or 0s and 1s. Others are Gaussian.
      exposure: the column of x, such as years at risk, that a count is in proportion to. It implies
        "poisson".
      kernel: a name, an expression such as "linear + periodic(7)", or a kernel object or function.
        It is "se_ard" unless the method has its own. See docs/kernels.md.
      trend: the prior mean. It is "constant", or "linear" for a plane with uncertain slopes.
      transform: "log" models the logarithm of y, "auto" does so if y is skewed, and "none" never
        does. It is "auto" for "default" and "auto", and "none" for the other methods.
      robust: True discounts the rows that the others contradict, at the cost of up to four fits.
        `Model.discounted` lists them.
      bounds: the least and the greatest possible target, such as (0, 1) or (0, None). Means,
        intervals and draws then stay inside. With several targets, it applies to each.
      start: where learning starts when there are no params. The default, "screened", takes the
        best of a grid of lengthscales and noise levels. "authors" takes the paper's fixed values.
      max_iterations: the most iterations of the optimiser, 100 by default. Methods that learn from
        minibatches scale their number of steps by it.
      fixed: True keeps `params` and learns nothing.
      calibrate: True keeps a fifth of the rows, at most 2,000, out of the fit, and rescales the
        variances so that 95% intervals cover them. "default" and "auto" calibrate themselves.
      optimiser: "auto" lets gpx choose, and "lbfgs" asks for L-BFGS alone. It is not for "default"
        and "auto".
      selection: how "sod", "pcg" and the inducing-point methods pick their m rows: "random" (the
        default), "fpc" (farthest points) or "greedy" (greatest remaining variance).
      optimise_inducing: True makes "fitc", "vfe", "dtc" and "sor" learn the inducing points too.
      batch_size: the rows in each minibatch of "svgp", 1,024 by default.
      learning_rate: Adam's at the first step, for "svgp" (0.01) and for "pcg" on all rows (0.1).
      learn_from: "all" makes "pcg" learn from every row, by stochastic estimates of the exact GP's
        gradient. By default it learns from its "subset".
      clustering: how "local" splits the rows: "rpc" (recursive projection, the default) or "fpc"
        (around farthest points).
      hyperparameters: "joint" (the default) gives the clusters of "local" one set, and "separate"
        gives each its own.
      budget_s: the seconds that "auto" should take to fit, 10 by default.
      max_test_s_per_point: the seconds that "auto" may take to predict one point. By default there
        is no limit.

    Returns:
      The fitted `Model`. Print it for a summary.

    Raises:
      ValueError: if the data cannot be read, an option is unknown or does not suit the method, or
        the kernel matrix cannot be factorised.
      MemoryError: if the method would need more memory than is available.

    Example:
      >>> import numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, 1000 + 50 * np.sin(x), method="full")
      >>> round(gpx.predict(model, [np.pi / 2]).mean[0])
      1050
    """
    options = {"start": "screened"} | options
    with progress.showing("gpx.fit"):
        job = jobs.prepare(x, method, m, seed, params, dtype, devices, options, pad=True)
        table = targets.read(y, y_std, len(job.x), censored, sample_weight)
        targets.require_values(table)
        for values, name in zip(table.values, table.names, strict=True):
            bounds.require_inside(job.settings, values, name)
        _require_split_labels(job, table)
        model = _run(job, table, shared, correlated, is_method_named=method is not None)
    if warning := frames.misaligned(x, y):
        model = dataclasses.replace(model, warnings=(warning, *model.warnings))
    diagnostics.announce(model.warnings)
    return model
