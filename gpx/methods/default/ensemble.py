"""The default's posterior: a weighted mixture of Gaussian processes."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx.inference import patchwork
from gpx.inference.matrices import Support
from gpx.inference.patchwork import Answers
from gpx.inference.rows import Rows
from gpx.kernels import augmented
from gpx.kernels.expression import namespace
from gpx.kernels.tabular import Tabular
from gpx.methods.default.error_bars import ErrorBars, Evidence
from gpx.transforms.steps import Detrend, Logarithm, likeliest_shift
from gpx.types import Kernel, Params, Prediction

_STATIC = {"static": True}


class Link(NamedTuple):
    """Between the targets and the standardised logarithms that a member is fitted to."""

    logarithm: Logarithm
    standard: Detrend
    # The errors are not quite log-normal, so the mean needs a factor: these, at these means.
    means: Float[Any, " knots"]
    factors: Float[Any, " knots"]

    @classmethod
    def of(cls, y: Float[np.ndarray, " n"]) -> "Link":
        logarithm = Logarithm.of(y, likeliest_shift(y))
        logs = logarithm.forward(y)
        return cls(logarithm, Detrend(np.asarray(logs.mean()), np.asarray(logs.std())), np.arange(2.0), np.ones(2))

    def forward(self, rows: Rows) -> Rows:
        y = np.maximum(rows.y, 1e-3 * np.exp(self.standard.centre) - self.logarithm.shift)
        known = rows.known * (self.logarithm.slope(y) / self.standard.spread) ** 2
        logs = self.standard.forward(self.logarithm.forward(y), None)
        return rows._replace(y=logs.astype(y.dtype), known=known.astype(y.dtype))

    def moments(self, inner: Prediction) -> Prediction:
        mean, latent, noise = self.logarithm.moments(self.standard.moments(inner, None))
        factor, shift = namespace(mean).interp(inner.mean, self.means, self.factors), self.logarithm.shift
        return Prediction(factor * (mean + shift) - shift, latent, noise)

    def corrected(self, inner: Prediction, y: Float[np.ndarray, " t"]) -> "Link":
        """From held-out rows, by a line through their ratios that is shrunk as far as it is in doubt."""
        sizes, ends = self.moments(inner).mean + self.logarithm.shift, np.quantile(inner.mean, [0, 1])
        errors, place = y + self.logarithm.shift - sizes, (inner.mean - ends[0]) / (np.ptp(ends) + 1e-9)
        design = np.c_[1 - place, place]
        curvature = design.T * sizes @ design + 1e-9 * np.eye(2)
        inverse = np.linalg.inv(curvature)
        change, doubt = inverse @ (errors @ design), inverse @ (design.T * errors**2 @ design) @ inverse
        prior = _FACTOR_STD**2 * np.eye(2)
        factors = 1 + prior @ np.linalg.solve(prior + doubt, change)
        return self._replace(means=ends + np.array([0, 1e-9]), factors=factors.clip(0.5, 2))


_FACTOR_STD = 0.1


def twin_variance(kernel: Kernel, params: Params) -> float:
    if not isinstance(named := augmented.bare(kernel), Tabular):
        return 0.0
    return float(np.exp(2 * named.named(params, named.numbers + named.codes)["twin_std"][0]))


class Member(NamedTuple):
    posterior: Any  # a Patchwork
    weight: Float[Any, ""]
    link: Link | None
    twins: Float[Any, ""]  # what rows with equal inputs share; at a new input it is noise

    def own(self, found: Answers) -> Prediction:
        """In the units that it was fitted in."""
        xp = namespace(found.mean)
        moved = xp.where(found.variance >= self.twins, self.twins, 0)
        noise = xp.exp(2 * xp.asarray(self.posterior.params.log_noise_std, found.mean.dtype))
        return Prediction(found.mean, found.variance - moved, noise + moved)

    def says(self, found: Answers) -> tuple[Prediction, Float[Any, "t reaches"]]:
        own = self.own(found)
        return own if self.link is None else self.link.moments(own), found.surprise


def mixed(weights: Sequence[Any], said: Sequence[tuple[Prediction, Any]], numbers: Any) -> Evidence:
    """Where the members disagree, that adds to the latent variance."""

    def average(*each: Any) -> Any:
        return sum(weight * value for weight, value in zip(weights, each, strict=True))

    (mean, latent, noise), surprise = jax.tree.map(average, *said)
    disagreement = average(*((own.mean - mean) ** 2 for own, _ in said))
    return Evidence(Prediction(mean, latent + disagreement, noise), surprise, numbers)


class Checked(NamedTuple):
    """Predictions of some training rows, each made without that row."""

    rows: Int[Any, " t"]
    prediction: Prediction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ensemble:
    members: tuple[Member, ...]
    error_bars: ErrorBars | None
    numbers: int = dataclasses.field(metadata=_STATIC)  # leading inputs that error bars may follow
    kinds: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)  # of each member
    warnings: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    validated: Checked | None = None  # these set the weights and the error bars
    audited: Checked | None = None  # and these set nothing

    @property
    def recorded(self) -> dict[str, Any]:
        first = self.members[0].posterior
        return {"m": min(first.m, len(first.y)), "chosen_method": "full" if len(first.centres) == 1 else "patches"}

    def finish(self, said: Sequence[tuple[Prediction, Any]], x: Float[Any, "t D"]) -> Prediction:
        evidence = mixed([member.weight for member in self.members], said, x[:, : self.numbers])
        return evidence.prediction if self.error_bars is None else self.error_bars.apply(evidence)

    def predict(self, x: Float[np.ndarray, "t D"]) -> Prediction:
        x = x[:, : self.members[0].posterior.x.shape[1]]
        for member in self.members:
            patchwork.store(member.posterior)  # a loaded model has no factors yet
        return self.finish([each.says(patchwork.answers(each.posterior, x)) for each in self.members], x)

    def moments(self, x: Float[Array, "t D"]) -> Prediction:
        said = []
        for _, group in itertools.groupby(self.members, jax.tree.structure):  # one trace for each kind
            stacked = jax.tree.map(lambda *each: jnp.stack(each), *(alike := list(group)))
            every = jax.lax.map(lambda member: member.says(member.posterior.answers(x)), stacked)
            said += [jax.tree.map(lambda field, i=i: field[i], every) for i in range(len(alike))]
        return self.finish(said, x)

    def compact(self) -> Self:
        members = tuple(each._replace(posterior=each.posterior.compact()) for each in self.members)
        return type(self)(members, self.error_bars, self.numbers)

    def covariance(self, x: Float[np.ndarray, "t D"]) -> Float[np.ndarray, "t t"]:
        total, means = np.zeros((len(x), len(x))), []
        for member in self.members:
            (mean, latent, _), _ = member.says(patchwork.answers(member.posterior, x.astype(member.posterior.x.dtype)))
            own = _without_twins(member.posterior.support()).covariance(x)
            scale = np.sqrt(member.weight * latent / np.maximum(np.diag(own), 1e-300))
            total += own * scale * scale[:, None]
            means.append(mean)
        weights = [float(member.weight) for member in self.members]
        offsets = np.array(means) - np.average(means, 0, weights)
        return total + offsets.T * weights @ offsets

    def support(self) -> Support:
        return _without_twins(max(self.members, key=lambda each: each.weight).posterior.support())

    def _around(self, posteriors: Sequence[Any]) -> Self:
        pairs = zip(self.members, posteriors, strict=True)
        return dataclasses.replace(self, members=tuple(m._replace(posterior=p) for m, p in pairs))

    def update(self, x: Float[np.ndarray, "b D"], y: Float[np.ndarray, " b"], known: Any) -> Self:
        rows = Rows(x, y, known)
        own = (each.link.forward(rows) if each.link else rows for each in self.members)
        return self._around([m.posterior.update(*r[:3]) for m, r in zip(self.members, own, strict=True)])

    def for_targets(self, data: Rows) -> list[Self]:
        each = zip(*(member.posterior.for_targets(data) for member in self.members), strict=True)
        return [self._around(posteriors) for posteriors in each]


def _without_twins(support: Support) -> Support:
    """With what equal inputs share counted as noise."""
    kernel, params = augmented.bare(support.kernel), support.params
    if not isinstance(kernel, Tabular):
        return support
    return support._replace(params=kernel.only(params, lambda part: part != "twins"), noise=support.noise + twin_variance(kernel, params))
