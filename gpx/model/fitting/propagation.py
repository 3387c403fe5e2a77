"""Fitting a target that has a likelihood or is censored, by expectation propagation (EP).

Two steps alternate. A method is fitted to Gaussian pseudo-observations, and predicts each row from
the others. Those predictions, the cavities, give better pseudo-observations (`gpx.likelihoods.ep`).

The hyperparameters are learned from the pseudo-observations as if they were data. That is right at
EP's fixed point, where their Gaussian marginal likelihood has the same gradient as EP's own
(Rasmussen & Williams 2006, section 5.5.2). The constant mean follows the mean of the rows' latent
values, as it is the mean of the targets in a Gaussian fit.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from gpx import likelihoods, runtime
from gpx.likelihoods import ep
from gpx.likelihoods.ep import Cavity, Observations, PseudoObservations
from gpx.likelihoods.response import Response
from gpx.methods.default.constants import CONSTANTS
from gpx.methods.default.pilot import Pilot
from gpx.methods.record import PSEUDO_OBSERVATIONS
from gpx.model.fitting import initial_params, observations, refitting
from gpx.model.fitting import job as jobs
from gpx.model.fitting.job import Job
from gpx.model.model import Model
from gpx.model.state import TrainingData, whole_kernel
from gpx.runtime import progress, workers
from gpx.tables.targets import Classes
from gpx.transforms.scaling import Scaling
from gpx.transforms.steps import Detrend, Logarithm

_BROAD_STD = 2.0  # of latent values such as log rates, before anything is known
_STEP = 0.8  # of the way to the new pseudo-observations
_MOST_ROUNDS = 8  # of learning
_PASSES_A_ROUND = 2  # of EP, at the hyperparameters of that round
_MOST_PASSES_IF_FIXED = 100
# EP has settled when no latent mean moves by more than this many stds of the latent values.
_SETTLED = 0.02
_SETTLED_IF_FIXED = 1e-4
_MARGIN = 2  # in those stds, beyond the training rows' latent means
_LEAST_BUDGET_SHARE = 0.3  # of `auto`'s seconds are left for the members, however slow the pilot


def plausible_range(latent_means: np.ndarray, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
    """Returns the latent values beyond which a prediction is an extrapolation, to be damped."""
    margin = _MARGIN * scaling.detrend.spread
    return np.asarray(latent_means.min() - margin), np.asarray(latent_means.max() + margin)


class _State(NamedTuple):
    """Where EP has got to.

    Attributes:
      pseudo: each row's pseudo-observation.
      scaling: standardises them. Its centre is the constant mean.
      latent_means: each row's posterior mean of g.
      movement: the most that any of those moved in the last pass, in stds of the latent values.
    """

    pseudo: PseudoObservations
    scaling: Scaling
    latent_means: np.ndarray
    movement: float = math.inf


class _Problem(NamedTuple):
    """What stays the same throughout: the request, the rows, and what they say of g."""

    job: Job
    training: TrainingData
    observed: Observations
    name: str | None

    def start(self, broad_std: float = _BROAD_STD) -> _State:
        """Returns the state that takes the latent values to be independent."""
        likelihood = likelihoods.resolve(self.job.settings.likelihood)
        centre, spread = ep.common_prior(likelihood, self.observed, broad_std)
        pseudo = ep.under_prior(likelihood, self.observed, centre, spread)
        scaling = jobs.scaling_for(self.job, pseudo.y, np.sqrt(pseudo.variance))
        # Any plane is left to the kernel's own linear term.
        slopes = None if scaling.detrend.slopes is None else 0 * scaling.detrend.slopes
        detrend = Detrend(np.asarray(centre), np.asarray(spread), slopes)
        latent_means = np.full(len(pseudo.y), centre)
        return _State(pseudo, scaling._replace(target_steps=(detrend,)), latent_means)

    def after_pass(self, state: _State, cavity: Cavity) -> _State:
        """Returns the state after one update of every pseudo-observation."""
        likelihood = likelihoods.resolve(self.job.settings.likelihood)
        detrend = state.scaling.detrend
        spread = float(detrend.spread)
        new = ep.update(likelihood, self.observed, cavity, spread)
        means, _ = new.posterior(cavity)
        centre = np.average(means, weights=self.observed.weight)
        return _State(
            pseudo=state.pseudo.toward(new, _STEP, cavity),
            scaling=state.scaling.recentred((centre - detrend.centre) / spread),
            latent_means=means,
            movement=float(np.max(np.abs(means - state.latent_means))) / spread,
        )

    def fitted(self, job: Job, state: _State) -> Model:
        """Returns the job's method, fitted to the present pseudo-observations."""
        return jobs.run_scaled(
            job, state.scaling, self.training._replace(pseudo=state.pseudo), self.name
        )


def _with_named_method(problem: _Problem) -> tuple[Model, _State]:
    """Alternates rounds of learning with passes of EP, until learning changes little."""
    job = problem.job
    state = problem.start()
    fits = refitting.Fits(job)
    if job.settings.fixed:
        for _ in range(_MOST_PASSES_IF_FIXED):
            model = fits.add(problem.fitted(job, state))
            state = problem.after_pass(state, refitting.cavities(model))
            if state.movement < _SETTLED_IF_FIXED:
                return fits.summed(model), state
        warning = "Expectation propagation had not settled. The signal std may be too large."
        return dataclasses.replace(fits.summed(model), warnings=(*model.warnings, warning)), state

    for _ in range(_MOST_ROUNDS):
        model = fits.add(problem.fitted(fits.learning_briefly(), state))
        state = problem.after_pass(state, refitting.cavities(model))
        if state.movement < _SETTLED:
            break
        for _ in range(_PASSES_A_ROUND - 1):
            model = fits.add(problem.fitted(fits.keeping(model.params), state))
            state = problem.after_pass(state, refitting.cavities(model))
    return fits.summed(fits.add(problem.fitted(fits.learning(), state))), state


def _with_default(problem: _Problem) -> tuple[Model, _State]:
    """Lets a pilot GP settle the pseudo-observations, and fits the ensemble to them once."""
    job = problem.job
    began = runtime.now()
    compiled_before = runtime.compile_seconds()
    broad_std = _BROAD_STD
    if job.settings.likelihood == likelihoods.bernoulli.name:
        # A few rows cannot show that classes hardly overlap.
        broad_std = float(np.clip(math.sqrt(len(job.x)), _BROAD_STD, CONSTANTS.priors.log_odds_std))
    state = problem.start(broad_std)
    kernel = job.settings.kernel
    start = initial_params.standard(job.params, kernel, state.scaling)
    start = jax.tree.map(lambda field: np.asarray(field, job.dtype), start)
    settings = dataclasses.replace(job.settings, kernel=whole_kernel(kernel, state.scaling))
    z = state.scaling.inputs(job.x)

    with jobs.running_on(job), workers.one_blas_thread:
        pilot = Pilot(
            state.scaling.pseudo_rows(z, state.pseudo, job.dtype), start, settings, job.seed
        )
        for number in range(CONSTANTS.effort.pilot_passes):
            progress.note(f"approximating the likelihood, pass {number + 1}")
            predicted = pilot.cavities(state.scaling.pseudo_rows(z, state.pseudo, job.dtype))
            mean, latent, noise = state.scaling.user_prediction(predicted, z)
            state = problem.after_pass(state, Cavity(np.asarray(mean), np.asarray(latent + noise)))

    compile_s = runtime.compile_seconds() - compiled_before
    learn_s = runtime.now() - began
    if budget_s := job.settings.budget_s:
        job = job.with_settings(budget_s=max(budget_s - learn_s, _LEAST_BUDGET_SHARE * budget_s))
    model = problem.fitted(job, state)
    seconds = model.seconds | {
        "learn_s": model.seconds["learn_s"] + learn_s,
        "compile_s": model.seconds["compile_s"] + compile_s,
    }
    return dataclasses.replace(model, settings=problem.job.settings, seconds=seconds), state


def _logarithm_of_censored(job: Job, training: TrainingData) -> Logarithm | None:
    """Returns any logarithm that is taken of censored targets.

    Limits hide a part of any skew. So "auto" takes logarithms of positive targets if a log-normal
    distribution suits them, limits included, better than a normal one, or if the limits lie
    above a declared bound of zero.
    """
    y = training.y
    if job.settings.transform == "none":
        return None
    if job.settings.transform == "log" or y.min() <= 0:
        return jobs.logarithm_for(y, job.settings.transform)
    logarithm = Logarithm.of(y, 0.0)
    low, _ = job.settings.bounds or (None, None)
    if low == 0 and np.any(training.censored == -1):
        return logarithm
    as_given = ep.log_evidence_under_prior(observations.of(training))
    of_logs = ep.log_evidence_under_prior(observations.of(training, logarithm=logarithm))
    log_jacobian = np.sum(np.log(logarithm.slope(y[training.censored == 0])))
    return logarithm if of_logs + log_jacobian > as_given else None


def _response(job: Job, state: _State, classes: Classes | None) -> Response:
    """Returns the likelihood's response, before any calibration."""
    assert job.settings.likelihood is not None
    spread = state.scaling.detrend.spread
    low, high = plausible_range(state.latent_means, state.scaling)
    return Response(
        low=low,
        high=high,
        # The default widens its variances far from the data, and its plane's grow without limit.
        most_variance=np.asarray(spread**2 if job.method.validates_itself else np.inf),
        gain=np.ones(()),
        shift=np.zeros(()),
        noise_factor=np.ones(()),
        option=job.settings.likelihood,
        exposure=job.exposure,
        classes=classes,
    )


def run(job: Job, training: TrainingData, name: str | None, classes: Classes | None) -> Model:
    """Fits one target that has no gaps. Its likelihood is the job's, or else it is censored."""
    is_censored = likelihoods.resolve(job.settings.likelihood) is None
    logarithm = _logarithm_of_censored(job, training) if is_censored else None
    unit_weight = observations.unit_weight(job.method, job.settings, training)
    observed = observations.of(training, job.exposure, logarithm, unit_weight)
    job = job.with_settings(transform="none", noise_column=PSEUDO_OBSERVATIONS)
    settle = _with_default if job.method.validates_itself else _with_named_method
    model, state = settle(_Problem(job, training, observed, name))

    if not is_censored:
        scaling = model._scaling._replace(unit_weight=unit_weight)
        return dataclasses.replace(
            model, _scaling=scaling, _response=_response(job, state, classes)
        )
    if logarithm is None:
        return model
    # Targets may lie far above their limits.
    _, ceiling = plausible_range(state.latent_means, state.scaling)
    logarithm = logarithm._replace(ceiling=ceiling)
    scaling = model._scaling._replace(target_steps=(logarithm, *model._scaling.target_steps))
    return dataclasses.replace(model, _scaling=scaling)
