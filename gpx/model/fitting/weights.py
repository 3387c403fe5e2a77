"""sample_weight for a Gaussian target: a row of weight w has the noise variance s^2 / w.

At the same hyperparameters, that gives the posterior that w copies of the row would. The noise is
learned from the weighted errors, and not from the agreement of such copies, which would send it to
zero. New rows are taken to have the mean weight, so multiplying all weights by a constant changes
no prediction.

A named method's `params` hold the noise of weight 1, and if that is fixed it is a new row's too.
The default's hold the noise of the mean weight.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from gpx.inference.clusters import median_params
from gpx.likelihoods.ep import Cavity, PseudoObservations
from gpx.methods.calibration import Calibration
from gpx.methods.record import NOISE_SHARES
from gpx.model.fitting import initial_params, observations, refitting
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.state import TrainingData
from gpx.transforms.scaling import Scaling

_MOST_ROUNDS = 5
_FIRST_NOISE_SHARE = 0.1  # of the targets' variance
_FACTORS_TRIED = np.geomspace(1e-2, 1e2, 97)  # on the noise variance, after each round
_SETTLED = 1.15  # rounds end when the best of those is within this factor of 1
_MOST_ROUNDING = 1e-3  # of the heaviest row's noise, which is found as a difference from s^2
_MOST_JUDGED = 2**14  # rows


def _scaling(job: Job, training: TrainingData) -> Scaling:
    """Returns the scaling, with the targets' weighted mean and std."""
    assert training.weight is not None
    scaling = jobs.scaling_for(job, training.y, np.zeros(len(training.y)))
    unit_weight = observations.unit_weight(job.method, job.settings, training)
    y = scaling.rows(training.x, training.y, None, "float64").y
    mean = np.average(y, weights=training.weight)
    std = np.sqrt(np.average((y - mean) ** 2, weights=training.weight)) or 1.0
    *steps, detrend = scaling.recentred(mean).target_steps
    detrend = detrend._replace(spread=np.asarray(detrend.spread * std))
    return scaling._replace(target_steps=(*steps, detrend), unit_weight=unit_weight)


def with_noise(
    training: TrainingData, scaling: Scaling, noise: float, learned_share: float = 1.0
) -> TrainingData:
    """Returns the rows with pseudo-observations that make each one's noise variance noise / w.

    The method adds its own noise to every row, and so `learned_share` of `noise` is left out.
    """
    assert training.weight is not None
    y = scaling.logarithm.forward(training.y) if scaling.logarithm else training.y
    variance = noise * (1 / training.weight - learned_share)
    return training._replace(pseudo=PseudoObservations(y, variance, np.zeros(len(y))))


def noise_of(model: Model) -> float:
    """Returns the model's noise variance, which for sample weights is that of weight 1."""
    return float(np.exp(2 * median_params(model.params).log_noise_std))


def _likeliest_factor(
    y: Float[np.ndarray, " n"], cavity: Cavity, noise: Float[np.ndarray, " n"]
) -> float:
    """Returns the factor on each row's noise under which its leave-one-out error is likeliest."""
    rows = slice(None, None, len(y) // _MOST_JUDGED + 1)
    variances = cavity.variance[rows] + _FACTORS_TRIED[:, None] * noise[rows]
    losses = np.sum(np.log(variances) + (y - cavity.mean)[rows] ** 2 / variances, 1)
    # Where the errors cannot tell the factors apart, prefer to stay.
    return float(_FACTORS_TRIED[np.argmin(losses + np.abs(np.log(_FACTORS_TRIED)))])


def _with_named_method(
    job: Job, training: TrainingData, scaling: Scaling, name: str | None
) -> Model:
    """Alternates between learning at a known s^2, and estimating s^2 from leave-one-out errors.

    A known variance must not be negative while the noise is learned. So the method is left to learn
    the noise of the heaviest row, and each row is given the rest of its own.
    """
    assert training.weight is not None and scaling.unit_weight is not None
    fits = refitting.Fits(job)
    bare = scaling._replace(target_steps=(scaling.detrend,))
    noise = _FIRST_NOISE_SHARE * scaling.unit_weight * float(scaling.detrend.spread) ** 2
    for number in range(_MOST_ROUNDS):
        rows = with_noise(training, scaling, noise, learned_share=1 / training.weight.max())
        assert rows.pseudo is not None
        # The first noise is a guess, so the second round also starts afresh.
        learned = fits.add(
            jobs.run_scaled(fits.learning() if number > 1 else job, bare, rows, name)
        )
        mean, variance = refitting.cavities(learned)
        of_function = Cavity(mean, np.maximum(variance - noise_of(learned), 0))
        factor = _likeliest_factor(rows.pseudo.y, of_function, noise / training.weight)
        noise *= factor
        if 1 / _SETTLED < factor < _SETTLED:
            break

    params = median_params(learned.params)._replace(log_noise_std=np.log(noise) / 2)
    rows = with_noise(training, scaling, noise)
    model = fits.summed(fits.add(jobs.run_scaled(fits.keeping(params), scaling, rows, name)))
    return dataclasses.replace(
        model,
        stop_reason=learned.stop_reason,
        optimiser=learned.optimiser,
        warnings=tuple(dict.fromkeys([*learned.warnings, *model.warnings])),
        _calibration=Calibration(noise=1 / scaling.unit_weight),
    )


def run(job: Job, training: TrainingData, name: str | None) -> Model:
    """Fits one Gaussian target that has positive weights and no gaps."""
    if job.settings.optimise_inducing or job.settings.hyperparameters == "separate":
        raise ValueError(
            "sample_weight ends with a fit at one set of hyperparameters, which would lose learned "
            "inducing points or each cluster's own values. Leave one out."
        )
    scaling = _scaling(job, training)
    if job.method.chooses_noise:  # the default learns with each row's share of the noise itself
        return jobs.run_scaled(
            job.with_settings(noise_column=NOISE_SHARES), scaling, training, name
        )
    assert training.weight is not None
    if training.weight.max() * np.finfo(job.dtype).eps > _MOST_ROUNDING:
        raise ValueError(
            f"sample_weight reaches {training.weight.max():.3g}, and {job.dtype} cannot hold so "
            "small a share of the noise. Divide the weights by their mean."
        )
    if not observations.is_noise_given(job.settings):
        return _with_named_method(job, training, scaling, name)
    start = initial_params.standard(job.params, job.settings.kernel, scaling)
    noise = float(np.exp(2 * start.log_noise_std) * scaling.detrend.spread**2)
    return jobs.run_scaled(job, scaling, with_noise(training, scaling, noise), name)
