"""correlated=True: one GP for the measurements of all targets.

The targets are stacked, a row for each measurement, under the kernel of `gpx.kernels.coregional`.
Each target's model then holds that one posterior, and a scaling that labels its inputs.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from gpx.kernels import coregional
from gpx.kernels.coregional import LABEL_COLUMNS, Coregional, Measurements
from gpx.kernels.expression import Expression
from gpx.kernels.packing import NOISE, pack
from gpx.kernels.term import Term
from gpx.methods.default.ensemble import HeldOutPredictions
from gpx.model.fitting import assessment, initial_params, memory, one_target
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.several_targets import stacking, targets
from gpx.model.state import TrainingData
from gpx.transforms.scaling import Scaling
from gpx.transforms.steps import is_skewed
from gpx.types import Params

# At the start, the std of the noise outside the kernel, as a share of the least noisy target's.
# It is small so that the kernel's own noise, which targets can share, explains nearly all.
_INDEPENDENT_NOISE = 0.1


def require_suitable(job: Job, is_method_named: bool) -> None:
    """Raises an error if the job asks for something that correlated targets cannot have."""
    settings = job.settings
    if is_method_named and not job.method.takes_correlated:
        raise ValueError(f"correlated=True works with the default and full, not {job.method.name}.")
    if (
        settings.trend != "constant"
        or settings.robust
        or settings.calibrate
        or job.params is not None
    ):
        raise ValueError(
            "correlated=True cannot go with trend, robust, calibrate or params. Leave those out; "
            "a kernel with a `linear` term gives a trend."
        )
    if not job.method.takes_correlated:
        raise ValueError(
            "correlated=True works with the default and full, so it cannot go with m or another "
            'method\'s options. Leave those out, or name method="full".'
        )


def _scaling(job: Job, rows: TrainingData, target: int) -> Scaling:
    """Returns one target's scaling. One GP serves all, so its skew alone settles "auto"."""
    y = rows.y[~np.isnan(rows.y)]
    if job.settings.transform == "auto" and y.min() >= 0 and is_skewed(y):
        job = job.with_settings(transform="log")
    return jobs.scaling_for(job, rows.y, rows.y_std).labelled(target)


def _from_separate_fits(
    job: Job, kernel: Coregional, start: Params, each: list[TrainingData]
) -> Params:
    """Returns a start at which each latent function is its own target's, with nothing shared."""
    values = pack(start)
    log_noise_stds = []
    for target, rows in enumerate(each):
        model = one_target.run(job, rows)
        scaling = jobs.scaling_for(job, rows.y, rows.y_std)
        own = pack(scaling.standard_params(model.params, kernel.base))
        # The joint vector begins with a block for each latent function: its own, less the noise.
        block = own[:NOISE]
        values[target * len(block) : (target + 1) * len(block)] = block
        log_noise_stds.append(own[NOISE])
    names = np.array([slot.name for slot in kernel.every_slot(scaling.width + LABEL_COLUMNS)])
    values[names == "record_std"] = log_noise_stds
    values[NOISE] = min(log_noise_stds) + np.log(_INDEPENDENT_NOISE)
    return kernel.packed(values)


def _of_target(
    held: HeldOutPredictions | None, stacked: Float[np.ndarray, "s D"], target: int
) -> HeldOutPredictions | None:
    """Returns one target's held-out predictions, numbered by the rows of the user's table."""
    if held is None:
        return None
    measurements = Measurements.unpack(stacked)
    is_own = measurements.target[held.rows] == target
    rows, prediction = jax.tree.map(lambda field: field[is_own], held)
    return HeldOutPredictions(measurements.record[rows].astype(int), prediction)


def fit(job: Job, table: targets.Targets) -> Model:
    """Fits one GP to all the targets, and returns a model that has a part for each."""
    base = job.settings.kernel
    if not isinstance(base, Expression):
        base = Term.of_function(base)
        job = job.with_settings(kernel=base)
    kernel = coregional.correlated(base, len(table.values))
    each = table.each_beside(job.x)
    scalings = [_scaling(job, training, target) for target, training in enumerate(each)]
    rows = stacking.stacked(scalings, each, job.dtype)

    joint = job.with_settings(kernel=kernel, m=rows.size, transform="none")
    memory.require_room(job.method, joint.settings, rows.size, job.dtype, job.mesh)
    start = initial_params.standard(None, kernel, scalings[0])
    if not job.method.chooses_kernel:
        start = _from_separate_fits(job, kernel, start, each)
    fitted = jobs.run_method(joint, scalings[0], rows, start)
    posterior, held = assessment.take_held_out(fitted.posterior)
    fitted = fitted._replace(posterior=posterior)

    parts = []
    for target, name in enumerate(table.names):
        part = one_target.assessed(
            jobs.build_model(joint, scalings[target], fitted, each[target], name),
            assessment.HeldOutSets._make(_of_target(one, rows.x, target) for one in held),
            np.arange(len(job.x)),
        )
        parts.append(part)
    return dataclasses.replace(targets.joined(parts, fitted.seconds), n_train=len(job.x))
