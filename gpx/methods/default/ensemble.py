"""The default's posterior: a weighted mixture of Gaussian processes, with calibrated error bars."""

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx.inference import patch_runs
from gpx.inference.cells import QueryShape
from gpx.inference.matrices import ConditioningSet
from gpx.inference.patchwork import Patchwork
from gpx.inference.rows import Rows
from gpx.inference.selection import sites
from gpx.kernels.coregional import Measurements
from gpx.kernels.expression import Names, array_namespace
from gpx.methods.default.error_bars import ErrorBars, MixturePrediction
from gpx.methods.default.forecasting import Forecasting
from gpx.methods.default.link import Inputs
from gpx.methods.default.member import Member, MemberPrediction
from gpx.runtime import tuning, workers
from gpx.types import Prediction

Result = TypeVar("Result")
_STATIC = {"static": True}
_TINY = 1e-300  # keeps a denominator from zero


def concatenated(trees: Sequence[Result]) -> Result:
    """Joins pytrees of the same structure along the first axis of each array."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def _chunks(
    x: Float[np.ndarray, "t D"], shape: QueryShape, members: int
) -> list[Float[np.ndarray, "c D"]]:
    """Cuts points into calls of whole steps, so that the members' calls divide among the cores."""
    steps = tuning.ceil_div(len(x), shape.points)
    calls = tuning.ceil_div(steps, shape.steps)
    if calls > 1:  # each call copies the root, which a few steps would not repay
        cores = workers.count()
        calls = tuning.round_up(calls, cores // math.gcd(cores, members))
    size = shape.points * tuning.ceil_div(steps, calls)
    return [x[start : start + size] for start in range(0, len(x), size)]


class HeldOutPredictions(NamedTuple):
    """Predictions of some training rows, each made without that row.

    Attributes:
      rows: their places in the user's table.
      prediction: the calibrated prediction of each.
    """

    rows: Int[np.ndarray, " t"]
    prediction: Prediction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ensemble:
    """A mixture of members. Its methods are those that `gpx.inference.protocol` describes.

    Attributes:
      members: the GPs, whose weights sum to 1.
      error_bars: the factor on the variance, or None if there were too few rows to fit one.
      numbers: the number of leading input columns that the error bars may depend on.
      kinds: the name of each member's kind.
      warnings: what the user should be told about the fit.
      validated: predictions of the rows that set the weights and the error bars. For new groups or
        places they are the same as `across_split`.
      audited: predictions of the rows that set nothing, and so give honest scores.
      across_split: predictions of rows from the other side of a split in time, groups or space.
      forecasting: the weights and error bars that take over beyond the training times, if any.
    """

    members: tuple[Member, ...]
    error_bars: ErrorBars | None
    numbers: int = dataclasses.field(metadata=_STATIC)
    kinds: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    warnings: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    validated: HeldOutPredictions | None = None
    audited: HeldOutPredictions | None = None
    across_split: HeldOutPredictions | None = None
    forecasting: Forecasting | None = None

    @property
    def recorded(self) -> dict[str, int | str]:
        """What `gpx.sweep` records: the size of a patch, and the method most like the members."""
        posterior = self.members[0].posterior  # all the members have the same shapes
        method = "full" if posterior.is_exact else "patches"
        return {"m": min(posterior.m, len(posterior.y)), "chosen_method": method}

    @property
    def leader(self) -> Member:
        """The member with the most weight."""
        return max(self.members, key=lambda member: float(member.weight))

    def with_weights(self, weights: Float[np.ndarray, " k"]) -> Self:
        """Returns the ensemble with these weights on its members."""
        members = tuple(
            member._replace(weight=np.asarray(weight))
            for member, weight in zip(self.members, weights, strict=True)
        )
        return dataclasses.replace(self, members=members)

    def without_idle_members(self) -> tuple[Self, list[int]]:
        """Returns the ensemble of the members that have any weight, and their former places."""
        is_used = np.array([member.weight > 0 for member in self.members])
        forecasting = self.forecasting
        if forecasting is not None:
            is_used |= forecasting.weights > 0
            forecasting = forecasting._replace(weights=forecasting.weights[is_used])
        places = np.flatnonzero(is_used).tolist()
        members = tuple(self.members[place] for place in places)
        kinds = tuple(self.kinds[place] for place in places)
        pruned = dataclasses.replace(self, members=members, kinds=kinds, forecasting=forecasting)
        return pruned, places

    def _weights_at(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "k t"]:
        """Returns each member's weight at each point."""
        weights = np.outer([float(member.weight) for member in self.members], np.ones(len(x)))
        if self.forecasting is None:
            return weights
        share = np.asarray(self.forecasting.share(x))
        return (1 - share) * weights + np.outer(self.forecasting.weights, share)

    def _gain_at(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, " *t"]:
        """Returns the factor on the mixture's mean at each point."""
        gain = np.ones(()) if self.error_bars is None else self.error_bars.gain
        if self.forecasting is None:
            return gain
        share = np.asarray(self.forecasting.share(x))
        return (1 - share) * gain + share * self.forecasting.error_bars.gain

    def _covariates(self, x: Inputs) -> Inputs:
        """Returns the columns that the error bars may depend on."""
        columns = [x[:, : self.numbers]]
        of_targets = self.members[0].duplicate_variance
        if of_targets is not None and np.ndim(of_targets):  # there are several correlated targets
            target = Measurements.unpack(x).target
            columns.append((target[:, None] == np.arange(len(of_targets))).astype(x.dtype))
        return array_namespace(x).concatenate(columns, axis=1)

    def mix(
        self,
        weights: Sequence[Float[np.ndarray, ""]] | Float[np.ndarray, " k"],
        predictions: Sequence[MemberPrediction],
        x: Inputs,
    ) -> MixturePrediction:
        """Returns the moments of a mixture of predictions at x, before any calibration.

        By the law of total variance, the members' disagreement adds to the latent variance:

            mean = sum_i w_i mean_i,    latent = sum_i w_i (latent_i + (mean_i - mean)^2).
        """

        def average(*values: Any) -> Any:
            return sum(weight * value for weight, value in zip(weights, values, strict=True))

        averaged = jax.tree.map(average, *predictions)
        mean, latent, noise = averaged.prediction
        disagreement = average(*((own.prediction.mean - mean) ** 2 for own in predictions))
        prediction = Prediction(mean, latent + disagreement, noise)
        return MixturePrediction(prediction, averaged.loo_residual, self._covariates(x))

    def combine(self, predictions: Sequence[MemberPrediction], x: Inputs) -> Prediction:
        """Returns the calibrated prediction at x, given that of each member."""
        among_data = self._calibrated(predictions, x)
        forecasting = self.forecasting
        if forecasting is None:
            return among_data
        beyond = forecasting.error_bars.apply(self.mix(forecasting.weights, predictions, x))
        share = forecasting.share(x)
        return jax.tree.map(lambda near, far: (1 - share) * near + share * far, among_data, beyond)

    def _calibrated(self, predictions: Sequence[MemberPrediction], x: Inputs) -> Prediction:
        mixture = self.mix([member.weight for member in self.members], predictions, x)
        if self.error_bars is not None:
            return self.error_bars.apply(mixture)
        mean, latent, noise = mixture.prediction
        has_one_noise = all(
            member.duplicate_variance is None and member.link is None for member in self.members
        )
        return Prediction(mean, latent, noise[0] if has_one_noise else noise)

    def map_members(self, function: Callable[[int], Result]) -> list[Result]:
        """Returns function(i) for the place i of each member.

        The calls run side by side, unless each member has patches to fill several devices itself.
        """
        places = range(len(self.members))
        posterior = self.members[0].posterior
        if not posterior.is_exact and len(workers.own_devices()) > 1:
            return [function(place) for place in places]
        patch_runs.compile_for(posterior)
        return list(workers.each(function, places))

    def store(self) -> None:
        """Factorises every member's patches, unless that has been done."""
        if not all(member.posterior.stored for member in self.members):
            self.map_members(lambda place: patch_runs.store(self.members[place].posterior))

    def predict(self, x: Float[np.ndarray, "t D"]) -> Prediction:
        """Predicts on the host, from stored factors."""
        self.store()  # a loaded model has no factors yet
        width = self.members[0].posterior.x.shape[1]
        x = x[:, :width]  # without any column of known noise
        return self.combine(self._predict_each(x), x)

    def _predict_each(self, x: Float[np.ndarray, "t D"]) -> list[MemberPrediction]:
        """Returns each member's prediction, on as many cores as the points can keep busy."""
        posterior = self.members[0].posterior
        if all(member.posterior.are_few(len(x)) for member in self.members):
            # Threads would take longer to start than the work does.
            posteriors = [member.posterior for member in self.members]
            inputs = [member.host_inputs(x) for member in self.members]
            pairs = zip(self.members, patch_runs.one_by_one(posteriors, inputs), strict=True)
            return [member.in_target_units(raw, x) for member, raw in pairs]
        if not posterior.is_exact:
            return self.map_members(lambda place: self.members[place].predict(x))

        # One patch is one core's work. So that no core idles, a job is one call for one member.
        chunks = _chunks(x, posterior.query_shape, len(self.members))
        jobs = itertools.product(self.members, chunks)
        patch_runs.compile_for(posterior)
        done = workers.each(lambda job: Member.predict(*job), jobs)
        return [concatenated([next(done) for _ in chunks]) for _ in self.members]

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        """Predicts as a pure JAX function, which can be traced and differentiated."""

        def form(member: Member) -> tuple:
            leaves, structure = jax.tree.flatten(member)
            return structure, [np.shape(leaf) for leaf in leaves]

        predictions = []
        # Members of the same form are mapped over, so that they are traced only once.
        for _, group in itertools.groupby(self.members, form):
            alike = list(group)
            stacked = jax.tree.map(lambda *fields: jnp.stack(fields), *alike)
            mapped = jax.lax.map(lambda member: member.predict_in_jax(x), stacked)
            predictions += [jax.tree.map(operator.itemgetter(i), mapped) for i in range(len(alike))]
        return self.combine(predictions, x)

    def leave_one_out(self, rows: Rows) -> Prediction:
        """Predicts each of these training rows without that row."""
        self.store()
        first = self.members[0]
        places = sites.places_among(first.posterior.rows(), first.modelled_rows(rows))
        predictions = [
            member.in_target_units(patch_runs.leave_one_out(member.posterior, places), rows.x)
            for member in self.members
        ]
        return self.combine(predictions, rows.x)

    def terms(
        self, x: Float[np.ndarray, "t D"], names: Names
    ) -> dict[str, Float[np.ndarray, "2 t"]]:
        """Returns the mean and variance of each term of the kernel, averaged over the members."""
        averages: dict[str, np.ndarray] = {}
        weights = self._gain_at(x) * self._weights_at(x)
        for member, weight in zip(self.members, weights, strict=True):
            for name, moments in member.terms(x, names).items():
                averages[name] = averages.get(name, 0) + weight * np.array(moments)
        return averages

    def compact(self) -> Self:
        """Returns only what `moments` needs, in shapes that seldom change."""
        posteriors: list[Any] = [member.posterior.compact() for member in self.members]
        members = self._with_posteriors(posteriors).members
        return type(self)(members, self.error_bars, self.numbers, forecasting=self.forecasting)

    def covariance(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t t"]:
        """Returns the mixture's latent covariance between points, before any calibration.

        It is sum_i w_i (C_i + (mean_i - mean) (mean_i - mean)^T). Each C_i has the correlations of
        the member's own GP, and the variances that the member predicts in the targets' units.
        """
        within_members = np.zeros((len(x), len(x)))
        weights = self._weights_at(x)
        means = []
        for member, weight in zip(self.members, weights, strict=True):
            prediction = member.predict(x).prediction
            own = member.support().covariance(member.inputs(x))
            scale = np.sqrt(weight * prediction.variance / np.maximum(np.diag(own), _TINY))
            within_members += own * scale * scale[:, None]
            means.append(prediction.mean)
        offsets = np.sqrt(weights) * (np.array(means) - np.sum(weights * means, axis=0))
        return within_members + offsets.T @ offsets

    def support(self) -> ConditioningSet:
        """Returns the rows that the leading member is conditioned on."""
        return self.leader.support()

    def _with_posteriors(self, posteriors: Sequence[Patchwork]) -> Self:
        members = tuple(
            member._replace(posterior=posterior)
            for member, posterior in zip(self.members, posteriors, strict=True)
        )
        return dataclasses.replace(self, members=members)

    def shift_targets(self, shift: float) -> Self:
        """Returns the ensemble for targets that are less by `shift`."""
        error_bars = self.error_bars and self.error_bars.shift_targets(shift)
        forecasting = self.forecasting
        if forecasting is not None:
            forecasting = forecasting._replace(
                error_bars=forecasting.error_bars.shift_targets(shift)
            )
        members = tuple(member.shift_targets(shift) for member in self.members)
        return dataclasses.replace(
            self, members=members, error_bars=error_bars, forecasting=forecasting
        )

    def _with_times_of_members(self) -> Self:
        """Returns the ensemble with forecasts that begin where its members' rows now end."""
        if self.forecasting is None:
            return self
        # A link on logarithms compresses long tails, but never those of the time.
        forecasting = self.forecasting.spanning(np.asarray(self.members[0].posterior.x))
        return dataclasses.replace(self, forecasting=forecasting)

    def conditioned_on(self, rows: Rows) -> Self:
        """Returns the same members, weights and error bars, given only these rows."""
        rows = rows.take(np.random.default_rng(0).permutation(rows.size))
        members = tuple(member.conditioned_on(rows) for member in self.members)
        return dataclasses.replace(self, members=members)._with_times_of_members()

    def update(
        self,
        x: Float[np.ndarray, "b D"],
        y: Float[np.ndarray, " b"],
        known_variance: Float[np.ndarray, " b"] | None,
    ) -> Self:
        """Conditions every member on more rows. The weights and error bars stay as they are."""
        posteriors = []
        for member in self.members:
            rows = member.modelled_rows(Rows(x, y, known_variance))
            posteriors.append(member.posterior.update(rows.x, rows.y, rows.known_variance))
        return self._with_posteriors(posteriors)._with_times_of_members()

    def for_targets(self, data: Rows) -> list[Self]:
        """Returns an ensemble for each column of `data.y`, all sharing this one's factors."""
        by_member = [member.posterior.for_targets(data) for member in self.members]
        return [self._with_posteriors(posteriors) for posteriors in zip(*by_member, strict=True)]
