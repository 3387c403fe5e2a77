"""One Gaussian process of the default's mixture, which models the targets or a map of them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from gpx.inference import patch_runs
from gpx.inference.matrices import ConditioningSet
from gpx.inference.patch import PatchPrediction
from gpx.inference.patchwork import Patchwork
from gpx.inference.rows import Rows
from gpx.kernels import augmented, coregional
from gpx.kernels.coregional import Coregional, Measurements
from gpx.kernels.expression import Names, array_namespace
from gpx.kernels.tabular import Tabular
from gpx.methods.default.link import Inputs, Link, SameArray
from gpx.methods.default.series import SeriesScale
from gpx.types import Prediction


class MemberPrediction(NamedTuple):
    """What one member predicts at some points.

    Attributes:
      prediction: in the units of the targets.
      loo_residual: the mean size, in stds, of the leave-one-out residuals of the training rows
        around each point, within each of a few distances, its reaches (`patch.RESIDUAL_SCALES`).
        It shows where the member is too sure.
    """

    prediction: Prediction
    loo_residual: Float[np.ndarray | Array, "t reaches"]


def _duplicate_variance(posterior: Patchwork) -> Float[np.ndarray, " *k"] | None:
    """Returns `Member.duplicate_variance` for this posterior."""
    kernel = augmented.bare(posterior.kernel)
    width = posterior.x.shape[1]
    if isinstance(kernel, Tabular):
        (log_std,) = kernel.named(posterior.params, width)["duplicate_std"]
        return np.asarray(np.exp(2 * log_std), float)
    if isinstance(kernel, Coregional):
        return np.asarray(np.diag(kernel.noise(posterior.params, width)), float)
    return None


class Member(NamedTuple):
    """A trained GP and its place in the mixture.

    Attributes:
      posterior: the GP, given all the training rows.
      weight: its weight in the mixture.
      link: the map to what it models: logarithms, or each series on its own scale. With None it
        models the targets.
      duplicate_variance: variance that is part of the kernel, but is noise at a new input. It is
        what rows with equal inputs share or, for each of k correlated targets, what the
        measurements of one record share. It is None for a kernel of the user's.
      widening: a factor on its variances.
      has_weights: whether it was fitted with sample weights. Rows then bring their share of the
        learned noise, less 1, in place of a known variance.
    """

    posterior: Patchwork
    weight: Float[np.ndarray, ""]
    link: Link | SeriesScale | None
    duplicate_variance: Float[np.ndarray, " *k"] | None
    widening: Float[np.ndarray, ""]
    has_weights: bool = False

    @classmethod
    def of(cls, posterior: Patchwork, link: Link | SeriesScale | None) -> "Member":
        """Returns a member with a weight of 1 and no widening."""
        return cls(
            posterior,
            weight=np.ones(()),
            link=link,
            duplicate_variance=_duplicate_variance(posterior),
            widening=np.ones(()),
        )

    def inputs(self, x: SameArray) -> SameArray:
        """Returns the inputs as the posterior sees them."""
        return self.link.inputs(x) if isinstance(self.link, Link) else x

    def modelled_rows(self, rows: Rows) -> Rows:
        """Returns the rows as the posterior sees them."""
        linked = self.link.forward(rows) if self.link else rows
        if not self.has_weights:
            return linked
        noise = np.exp(2 * np.asarray(self.posterior.params.log_noise_std))
        return linked._replace(known_variance=(noise * rows.known_variance).astype(rows.y.dtype))

    def in_own_units(self, raw: PatchPrediction, x: Inputs) -> Prediction:
        """Adds the noise to the posterior's prediction at x, in the units that it models.

        The duplicate variance moves from the latent variance to the noise.
        """
        xp = array_namespace(raw.mean)
        noise = xp.exp(2 * xp.asarray(self.posterior.params.log_noise_std, raw.mean.dtype))
        duplicate = 0.0 if self.duplicate_variance is None else self.duplicate_variance
        if np.ndim(duplicate):
            target = Measurements.unpack(x).target.astype(np.int32)
            of_target = xp.asarray(duplicate)[target]
            latent, moved = coregional.split_record_noise(raw.variance, of_target, x)
        else:
            # A smaller variance means a training input, where the shared part has been observed.
            moved = xp.where(raw.variance >= duplicate, duplicate, 0)
            latent = raw.variance - moved
        return Prediction(raw.mean, self.widening * latent, self.widening * (noise + moved))

    def in_target_units(self, raw: PatchPrediction, x: Inputs) -> MemberPrediction:
        """Turns the posterior's prediction at x into one of the targets."""
        prediction = self.in_own_units(raw, x)
        if self.link is not None:
            prediction = self.link.moments(prediction, x)
        return MemberPrediction(prediction, raw.loo_residual)

    def host_inputs(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t D"]:
        """Returns `inputs(x)` in the posterior's dtype."""
        return self.inputs(x.astype(self.posterior.x.dtype))

    def predict(self, x: Float[np.ndarray, "t D"]) -> MemberPrediction:
        """Predicts on the host, from any stored factors."""
        return self.in_target_units(patch_runs.predict(self.posterior, self.host_inputs(x)), x)

    def predict_in_jax(self, x: Float[Array, "t D"]) -> MemberPrediction:
        """Predicts as a pure JAX function, which can be traced and differentiated."""
        return self.in_target_units(self.posterior.predict_in_jax(self.inputs(x)), x)

    def _mean_log_variance(self, rows: Int[np.ndarray, " t"]) -> float:
        """Returns the mean log variance of leave-one-out predictions of these training rows."""
        patch_runs.store(self.posterior)
        raw = patch_runs.leave_one_out(self.posterior, rows, with_residuals=False)
        _, latent, noise = self.in_own_units(raw, self.posterior.x[rows])
        return float(np.mean(np.log(latent + noise)))

    def in_place_of(self, earlier: "Member", fold: Int[np.ndarray, " t"]) -> "Member":
        """Returns this member, widened to take the place of one that had not learned `fold`.

        The error bars were checked on the earlier member. If this one is surer of the fold, that
        may be overfitting, so half of the fall in its log variance is undone.
        """
        fall = earlier._mean_log_variance(fold) - self._mean_log_variance(fold)
        widening = np.asarray(np.exp(max(fall, 0) / 2))
        return self._replace(widening=widening)

    def conditioned_on(self, rows: Rows) -> "Member":
        """Returns the member given only these shuffled rows, in patches like its own."""
        old = self.posterior
        overlap = old.patch_rows.size / len(old.y)
        posterior = Patchwork.in_cells(
            old.kernel,
            old.params,
            self.modelled_rows(rows),
            old.m,
            overlap,
            with_residuals=old.with_residuals,
            most_exact=old.most_exact,
        )
        return self._replace(posterior=posterior)

    def shift_targets(self, shift: float) -> "Member":
        """Returns the member for targets that are less by `shift`."""
        if self.link is None:
            return self._replace(posterior=self.posterior.shift_targets(shift))
        return self._replace(link=self.link.shift_targets(shift))

    def support(self) -> ConditioningSet:
        """Returns the rows that it is conditioned on, with the duplicate variance as noise."""
        support = self.posterior.support()
        kernel = augmented.bare(support.kernel)
        if not isinstance(kernel, Tabular):
            return support
        params = kernel.without(support.params, ["twins"])  # the kernel's name for that term
        return support._replace(params=params, noise=support.noise + self.duplicate_variance)

    def terms(
        self, x: Float[np.ndarray, "t D"], names: Names
    ) -> dict[str, tuple[Float[np.ndarray, " t"], Float[np.ndarray, " t"]]]:
        """Returns the posterior mean and variance of each term of the kernel, by name.

        With a link the terms add up to z, not to y. Each is then scaled by the slope of the secant
        of y(z) from 0 to z, so that they add up to y(z) - y(0). In a panel, y(0) is "series".
        """
        kernel: Any = augmented.bare(self.posterior.kernel)
        summands = kernel.summands(self.posterior.params, x.shape[1], names)
        moments = self.posterior.parts(self.inputs(x), list(summands.values()))
        terms = dict(zip(summands, moments, strict=True))
        if self.link is None:
            return terms
        slope = self.link.secant(np.sum([mean for mean, _ in moments], axis=0), x)
        terms = {
            name: (slope * mean, slope**2 * variance) for name, (mean, variance) in terms.items()
        }
        if isinstance(self.link, SeriesScale):
            terms["series"] = (self.link.centre(x), np.zeros(len(x)))
        return terms
