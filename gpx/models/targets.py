"""Several targets: a model for each, held in one. They may share hyperparameters and factors."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gpx import methods
from gpx.methods.sharing import Sharing
from gpx.models import arrays, frames, remarks, starts
from gpx.models import job as jobs
from gpx.models.job import Job
from gpx.models.model import Model, row_hashes

_MIXES_TRIED = 16


def read(y: Any, y_std: Any, rows: int) -> tuple[Float[np.ndarray, "k n"], list[Any], list[Any]]:
    """Each target's values, known noise and name."""
    table = arrays.target_table(y, rows)
    name = getattr(y, "name", None)
    names = frames.names_of(y) or [name if isinstance(name, str) and name else None] * len(table)
    if len(table) > 1 and np.shape(y_std) == table.T.shape:
        stds = [arrays.known_stds(column, rows) for column in np.asarray(y_std).T]
    else:
        stds = [arrays.known_stds(y_std, rows)] * len(table)
    return table, stds, list(names)


def joined(parts: list[Model], seconds: dict[str, float] | None = None) -> Model:
    if len(parts) == 1:
        return parts[0]
    total = {phase: sum(part.seconds[phase] for part in parts) for phase in parts[0].seconds}
    return dataclasses.replace(
        parts[0],
        params=jax.tree.map(lambda *each: np.stack(each), *(part.params for part in parts)),
        target_name=None,
        evaluations=max(part.evaluations for part in parts),
        jitter=max(part.jitter for part in parts),
        seconds=seconds or total,
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        _posterior=None,
        _seen=None,
        _targets=tuple(parts),
    )


def _typical_mix(standard: Float[np.ndarray, "k n"]) -> Float[np.ndarray, " n"]:
    """A sum with random signs is a draw from the targets' common prior, unless they cancel."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_MIXES_TRIED, len(standard)))
    variances = np.einsum("si,ij,sj->s", signs, np.cov(standard), signs)
    mix = signs[np.argmin(np.abs(np.log(variances / len(standard) + 1e-12)))] @ standard
    return mix / (mix.std() or 1)


def sharing(job: Job, table: Float[np.ndarray, "k n"], stds: list[Any], names: list[Any]) -> Model:
    if stds[0] is not None or job.settings.calibrate or not methods.is_built_in(job.method):
        raise ValueError(
            "shared=True needs a built-in method and one covariance matrix for all targets, so it "
            "cannot go with y_std or calibrate. Fit without it."
        )
    scalings = [jobs.scaling_for(job, y, None) for y in table]
    standard = np.stack(
        [s.targets(job.x, y, job.dtype) for s, y in zip(scalings, table, strict=True)]
    )
    # In the first target's units, which are then those of any given params.
    mix = scalings[0].mean_at(job.x) + scalings[0].y_std * _typical_mix(standard)
    shared = Sharing(job.method.name, standard.T)
    model, parts = jobs.run(job, mix, adapt=shared.adapted), []
    learned = model._scaling.standard_params(model.params, job.settings.kernel)
    for y, name, scaling, size, posterior in zip(
        table, names, scalings, shared.sizes, model._posterior, strict=True
    ):
        scaling = scaling._replace(y_std=scaling.y_std * size)
        codes = remarks.suspected_codes(job.x, y, job.columns, name)
        part = dataclasses.replace(
            model,
            params=starts.reported(learned, job.settings.kernel, scaling),
            target_name=name,
            warnings=tuple(
                dict.fromkeys([*codes, *model.warnings, *getattr(posterior, "warnings", ())])
            ),
            _posterior=posterior,
            _scaling=scaling,
            _seen=row_hashes(job.x, y),
        )
        parts.append(part)
    return joined(parts, model.seconds)


def matched(
    model: Model, y: Any, y_std: Any, rows: int
) -> tuple[Float[np.ndarray, "k n"], list[Any]]:
    """Further targets and their known noise, in the model's order, by name if they have names."""
    table, stds, names = read(np.atleast_1d(y) if np.isscalar(y) else y, y_std, rows)
    wanted = [part.target_name for part in model._targets or [model]]
    if len(wanted) > 1 and all(names) and all(wanted):
        if missing := [name for name in wanted if name not in names]:
            raise ValueError(f"y lacks the columns {missing}. The model's targets are {wanted}.")
        order = list(map(names.index, wanted))
        return table[order], [stds[i] for i in order]
    if len(table) != len(wanted):
        raise ValueError(f"y has {len(table)} columns, but the model has {len(wanted)} targets.")
    return table, stds
