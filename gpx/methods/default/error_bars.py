"""Error bars that follow local noise and roughness, fitted to the errors on held-out rows.

The mixture's predictive variance is multiplied by a factor that varies from point to point:

    factor = exp(offset + features . slopes).

The features come in four groups: the mixture's own variance, the leave-one-out residuals of nearby
training rows, the rank of the predicted mean, and the inputs. Each group's slopes have a prior that
holds them near zero until the errors insist, so with few rows the GP's own variance stands.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from gpx.inference.rows import Rows
from gpx.kernels.expression import array_namespace
from gpx.methods.default.constants import CONSTANTS
from gpx.types import Prediction

_LOG_VARIANCE = 0  # the place among the features of the log of the predictive variance
_TINY = 1e-9


class MixturePrediction(NamedTuple):
    """The mixture's prediction at some points, with all else that the factor depends on.

    Attributes:
      prediction: before the factor is applied.
      loo_residual: the members' weighted mean of `MemberPrediction.loo_residual`.
      covariates: the numeric inputs and, for correlated targets, an indicator of each target.
    """

    prediction: Prediction
    loo_residual: Float[np.ndarray | Array, "t reaches"]
    covariates: Float[np.ndarray | Array, "t C"]


def _feature_groups(
    mixture: MixturePrediction, quantiles_of_mean: Float[np.ndarray, " knots"]
) -> list[Float[np.ndarray | Array, "t _"]]:
    """Returns the four groups of features. Saved slopes depend on their order."""
    xp = array_namespace(mixture.loo_residual)
    mean, latent, noise = mixture.prediction
    rank = xp.interp(mean, quantiles_of_mean, np.linspace(-1, 1, len(quantiles_of_mean)))
    return [
        xp.log(xp.stack([latent + noise, (latent + noise) / noise], axis=1)),
        xp.log(mixture.loo_residual + CONSTANTS.error_bars.residual_floor),
        xp.stack([rank, rank**2, rank**3], axis=1),
        mixture.covariates,
    ]


class ErrorBars(NamedTuple):
    """The fitted factor on the variance.

    Attributes:
      offset: of the log factor.
      slopes: of the log factor, in each feature.
      low: the least value of each feature. Features are clipped, so as not to extrapolate.
      high: the greatest value of each feature.
      means: evenly spaced quantiles of the predicted mean, which define its rank.
      far: the least factor on any variance beyond the greatest that a held-out row had.
      floor: the least noise variance.
      gain: a factor on the predicted mean of the centred targets. It is 1 except across a split.
      most: the greatest value of features . slopes, which is the greatest that a held-out row had.
        Features that are each within their range can still meet in a corner that no row visited.
    """

    offset: Float[np.ndarray, ""]
    slopes: Float[np.ndarray, " features"]
    low: Float[np.ndarray, " features"]
    high: Float[np.ndarray, " features"]
    means: Float[np.ndarray, " knots"]
    far: Float[np.ndarray, ""]
    floor: Float[np.ndarray, ""]
    gain: Float[np.ndarray, ""] = np.ones(())
    most: Float[np.ndarray, ""] = np.array(np.finfo(np.float32).max)

    def apply(self, mixture: MixturePrediction) -> Prediction:
        """Returns the calibrated prediction.

        A point in a gap has more variance than any held-out row had, and its nearest rows say
        little about it. The excess is scaled by at least `far`.
        """
        xp = array_namespace(mixture.loo_residual)
        mean, latent, noise = mixture.prediction
        features = xp.concatenate(_feature_groups(mixture, self.means), axis=1)
        sloped = xp.clip(features, self.low, self.high) @ self.slopes
        factor = xp.exp(self.offset + xp.minimum(sloped, self.most))
        excess = xp.clip(latent + noise - xp.exp(self.high[_LOG_VARIANCE]), 0, latent)
        return Prediction(
            self.gain * mean,
            factor * (latent - excess) + xp.maximum(self.far, factor) * excess,
            xp.maximum(factor * noise, self.floor),
        )

    def shift_targets(self, shift: float) -> "ErrorBars":
        """Returns the error bars for targets that are less by `shift`."""
        return self._replace(means=self.means - shift)


def _fit_slopes(
    features: Float[np.ndarray, "t k"],
    group: Int[np.ndarray, " k"],
    squared_errors: Float[np.ndarray, " t"],
    variance: Float[np.ndarray, " t"],
    known_variance: Float[np.ndarray, " t"],
    row_weight: float,
) -> Float[np.ndarray, " k"]:
    """Returns the most probable slopes of the log factor in standardised features.

    Each error is taken to follow Student's t, with nu degrees of freedom and squared scale
    v = variance * exp(eta) + known_variance, where eta = design . coefficients. With
    ratio = error^2 / v and share = d log v / d eta, one row has

        score        d log p / d eta = share * ((nu + 1) ratio / (nu + ratio) - 1) / 2,
        information  E[score^2]      = share^2 * nu / (2 nu + 6).

    Damped Fisher scoring finds the coefficients. Between its steps, each group's prior precision is
    set to maximise the evidence, by MacKay's update

        precision = (number of well-determined slopes + 1) / (sum of slopes^2 + slope_std^2),

    where the second terms act as one more slope of that std. Each row's log density counts
    `row_weight` times, which is under 1 if the rows' errors are not independent.
    """
    constants = CONSTANTS.error_bars
    nu = constants.degrees_of_freedom
    design = np.c_[np.ones(len(features)), features]
    slopes = slice(1, None)  # the coefficients after the intercept
    coefficients = np.zeros(design.shape[1])
    precision = np.ones(design.shape[1])
    for _ in range(constants.iterations):
        eta = np.clip(design @ coefficients, -constants.most_log_factor, constants.most_log_factor)
        scaled = variance * np.exp(eta)
        ratio = squared_errors / (scaled + known_variance)
        share = scaled / (scaled + known_variance)
        score = row_weight * share * ((nu + 1) * ratio / (nu + ratio) - 1) / 2
        information = row_weight * design.T * share**2 @ design * nu / (2 * nu + 6)
        covariance = np.linalg.inv(information + np.diag(precision))
        step = covariance @ (design.T @ score - precision * coefficients)
        coefficients += constants.slope_damping * step / max(np.abs(step).max(), 1)

        well_determined = np.bincount(group, (1 - precision * np.diag(covariance))[slopes])
        sum_of_squares = np.bincount(group, coefficients[slopes] ** 2)
        group_precision = (well_determined + 1) / (sum_of_squares + constants.slope_std**2)
        precision[slopes] = group_precision[group]
    return coefficients[slopes]


def _fit_offset(
    squared_errors: Float[np.ndarray, " t"],
    variance: Float[np.ndarray, " t"],
    known_variance: Float[np.ndarray, " t"],
    row_weight: float,
) -> float:
    """Returns the constant log factor that makes the variance match the squared errors.

    This is `_fit_slopes` for an intercept alone and Gaussian errors (nu = infinity), since it is
    the variance that must be right, not the scale of the bulk. Error bars that are too narrow cost
    more than ones that are too wide, so a multiple of the offset's own variance is added to it.
    """
    constants = CONSTANTS.error_bars
    offset = 0.0
    for _ in range(constants.iterations):
        scaled = variance * np.exp(offset)
        ratio = np.minimum(squared_errors / (scaled + known_variance), constants.worst_error**2)
        share = scaled / (scaled + known_variance)
        score = np.sum(share * (ratio - 1)) / 2 - offset / constants.offset_std**2
        precision = np.sum(share**2) / 2 + constants.offset_std**-2
        offset += constants.offset_damping * np.clip(score / precision, -1, 1)

    # Gaussian errors would give var(ratio) = 2. Heavier tails leave the offset less certain.
    # So do errors that move together.
    overdispersion = max(np.var(ratio) / 2, 1) / row_weight
    caution = min(constants.caution * overdispersion / precision, constants.most_caution)
    return offset + caution * share.mean()


def _row_weight(ratios: Float[np.ndarray, " t"], clusters: Int[np.ndarray, " t"]) -> float:
    """Returns the share of an independent row that each row is worth, if clusters move together.

    That is one over the design effect: the variance of the sum of the ratios' deviations over
    clusters, divided by what it would be for independent rows.
    """
    deviations = np.minimum(ratios, np.quantile(ratios, CONSTANTS.error_bars.error_cap_quantile))
    deviations = deviations - deviations.mean()
    clustered = np.sum(np.bincount(clusters, deviations) ** 2)
    return float(min(np.sum(deviations**2) / (clustered + _TINY), 1))


def fit(
    mixture: MixturePrediction,
    rows: Rows,
    floor: float,
    series_spread: Float[np.ndarray, " t"] | float = 1.0,
    clusters: Int[np.ndarray, " t"] | None = None,
    gain: float = 1.0,
    is_flat: bool = False,
) -> ErrorBars:
    """Returns error bars that are fitted to predictions of rows, each made without that row.

    Args:
      mixture: the uncalibrated predictions.
      rows: the rows that they predict.
      floor: the least noise variance that the error bars may give.
      series_spread: in a panel, the size of each row's series.
      clusters: numbers the sets of rows whose errors move together, such as groups.
      gain: the factor on the mean.
      is_flat: whether the factor is the same everywhere, with no slopes.
    """
    constants = CONSTANTS.error_bars
    mean, latent, noise = mixture.prediction
    variance = latent + noise
    # An error of exactly zero would pull the log factor down without limit.
    squared_errors = (rows.y - gain * mean) ** 2
    relative = squared_errors / series_spread**2
    capped = np.minimum(relative, np.quantile(relative, constants.error_cap_quantile))
    least_squared_error = constants.error_floor * np.mean(capped) * series_spread**2
    squared_errors = np.maximum(squared_errors, least_squared_error)
    row_weight = 1.0
    if clusters is not None:
        row_weight = _row_weight(squared_errors / (variance + rows.known_variance), clusters)

    quantiles_of_mean = np.quantile(mean, np.linspace(0, 1, constants.knots))
    quantiles_of_mean = quantiles_of_mean + _TINY * np.arange(constants.knots)  # strictly rising
    groups = _feature_groups(mixture, quantiles_of_mean)
    group = np.repeat(np.arange(len(groups)), [features.shape[1] for features in groups])
    features = np.hstack(groups)
    low, high = np.quantile(features, constants.feature_quantiles, axis=0)
    features = np.clip(features, low, high)
    centre = features.mean(axis=0)
    spread = features.std(axis=0)
    spread = np.where(spread > constants.least_feature_std, spread, np.inf)
    standardised = (features - centre) / spread

    slopes = np.zeros(len(group))
    if not is_flat:
        slopes = _fit_slopes(
            standardised, group, squared_errors, variance, rows.known_variance, row_weight
        )
    offset = 0.0
    if squared_errors.any():
        sloped_variance = variance * np.exp(standardised @ slopes)
        offset = _fit_offset(squared_errors, sloped_variance, rows.known_variance, row_weight)
    far_factor = constants.far_factor ** (rows.size / (rows.size + constants.far_rows))
    return ErrorBars(
        offset=np.asarray(offset - centre @ (slopes / spread)),
        slopes=slopes / spread,
        low=low,
        high=high,
        means=quantiles_of_mean,
        far=np.asarray(max(np.exp(offset), 1) * far_factor),
        floor=np.asarray(floor),
        gain=np.asarray(gain),
        most=np.asarray(np.max(features @ (slopes / spread))),
    )
