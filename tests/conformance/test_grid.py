"""Each fit of the grid is of use, and gives one answer by every verb and every route.

JAX's float64 is off, as users have it. The tests are in one file so that they share their fits.
"""

import functools
import pickle
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpx
from gpx.model.explanation import sobol
from gpx.model.fitting import fit as fitting
from tests.conformance import grid, problems, routes

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning",
    "ignore::gpx.model.fitting.diagnostics.FitWarning",
    "ignore::gpx.tables.encoding.UnseenLevelWarning",
)

costly = pytest.mark.parametrize("fit", grid.THOROUGH, indirect=True)

DRAWS = 4000
STANDARD_ERRORS = 5  # that the average of some draws may be from its expectation
RARE_SHARE = 0.1  # of a variance may come from events too rare for the draws to show
LEAST_EXPLAINED = 0.6  # of the truth's variance. The leading input alone would explain about 0.7
LEVELS = np.array([1e-6, 0.05, 0.5, 0.95, 1 - 1e-6])


class Fit(NamedTuple):
    """A model, and rows to ask it about.

    Attributes:
      name: its key in `grid.FITS`.
      features: what it has.
      model: the model.
      training: its rows.
      unseen: other rows like them.
      x: some of each kind, and some with a cell that is unknown or new.
      expected: what `gpx.predict` says at x.
    """

    name: str
    features: frozenset[str]
    model: gpx.Model
    training: problems.Rows
    unseen: problems.Rows
    x: pd.DataFrame
    expected: gpx.Prediction

    @property
    def total_variance(self):
        return self.expected.variance + self.expected.noise_variance

    @property
    def is_discrete(self):
        return bool(self.features & {"bernoulli", "poisson"})

    @property
    def rounding(self):
        """The error, in predictive stds, that another order of the same arithmetic may bring."""
        return 1e-2 if "float32" in self.features else 1e-4


def awkward_rows(training, unseen):
    """Returns new rows, training rows (some with a missing target), and rows with unknown cells."""
    x = pd.concat([unseen.x[:11], training.x[:5]], ignore_index=True)
    x.loc[0, "depth"] = np.nan
    x.loc[1, "soil"] = None
    x.loc[3, "day"] = pd.NaT
    return x


@pytest.fixture(autouse=True)
def fewer_points_for_importance(monkeypatch):
    """The usual numbers of points would take most of this file's time."""
    monkeypatch.setattr(sobol, "CAREFUL", 1000)
    monkeypatch.setattr(sobol, "QUICK", 500)


@functools.cache
def fitted(name):
    assert not jax.enable_x64.value
    features = grid.FITS[name]
    training = problems.training(features)
    unseen = problems.unseen(features)
    model = routes.fit_by_library(features, training, "pandas")
    x = awkward_rows(training, unseen)
    return Fit(name, features, model, training, unseen, x, gpx.predict(model, x))


@pytest.fixture(params=grid.FITS)
def fit(request):
    return fitted(request.param)


def by_target(values):
    """Returns a value for each row as a table with a column for each target."""
    return np.reshape(values, (len(values), -1))


def explained(mean, truth):
    """Returns the share of the truth's variance that the mean explains, for the worst target."""
    return np.min(1 - np.mean((by_target(mean) - truth) ** 2, 0) / truth.var(0))


def assert_inside(fit, values):
    low, high = problems.support(fit.features)
    assert np.isfinite(values).all()
    assert low <= np.min(values) and np.max(values) <= high


def assert_same(fit, found, tolerance=0.0):
    """Asserts that a prediction at `fit.x` is the expected one, to a tolerance in its stds."""
    variance = fit.total_variance
    scales = (np.sqrt(variance), variance, variance)
    for ours, theirs, scale in zip(found, fit.expected, scales, strict=True):
        assert np.max(np.abs(np.asarray(ours) - theirs) / scale) <= tolerance


def assert_averages(draws, expected, slack=0.0):
    """Asserts that the draws' average is within a few standard errors of its expectation."""
    standard_error = draws.std(0) / np.sqrt(len(draws))
    assert np.max((np.abs(draws.mean(0) - expected) - slack) / standard_error) < STANDARD_ERRORS


def coverage(fit):
    """Returns the share of unseen targets in their 90% intervals. All below a limit are alike."""
    floor = problems.DETECTION_LIMIT if "censored" in fit.features else -np.inf
    low, high = map(by_target, gpx.distribution(fit.model, fit.unseen.x).interval(0.9))
    low, y, high = np.maximum([low, fit.unseen.values, high], floor)
    return np.mean((low <= y) & (y <= high))


def test_predict_is_near_the_truth(fit):
    mean, variance, noise = gpx.predict(fit.model, fit.unseen.x)
    assert mean.shape == variance.shape == fit.unseen.truth.squeeze().shape
    assert variance.min() > 0 and noise.min() > 0
    assert_inside(fit, mean)
    assert explained(mean, fit.unseen.truth) > LEAST_EXPLAINED
    assert coverage(fit) > 0.75


@costly
def test_a_rows_prediction_does_not_depend_on_the_other_rows(fit):
    reverse = np.broadcast_arrays(*gpx.predict(fit.model, fit.x[::-1]))
    assert_same(fit, [field[::-1] for field in reverse], fit.rounding)


def test_the_mean_alone_is_predicts(fit):
    mean = gpx.predict_mean(fit.model, fit.x)
    assert_same(fit, fit.expected._replace(mean=mean), fit.rounding)


def test_only_outliers_are_discounted(fit):
    planted = set(np.flatnonzero(fit.training.is_outlier))
    assert planted <= set(fit.model.discounted)
    assert len(fit.model.discounted) <= 2 * len(planted)


@costly
def test_the_predictor_is_predict(fit):
    predictor = gpx.predictor(fit.model)
    x = problems.as_numbers(fit.x)
    assert_same(fit, predictor(x), fit.rounding)
    assert_same(fit, jax.jit(lambda f, points: f(points))(predictor, x), fit.rounding)


def test_the_distribution_has_predicts_moments_and_the_targets_support(fit):
    distribution = gpx.distribution(fit.model, fit.x)
    np.testing.assert_allclose(distribution.mean(), fit.expected.mean, 1e-9)
    np.testing.assert_allclose(distribution.var(), fit.total_variance, 1e-9)
    quantiles = np.array([distribution.ppf(level) for level in LEVELS])
    assert_inside(fit, quantiles)
    assert np.diff(quantiles, axis=0).min() >= 0
    for level, quantile in zip(LEVELS, quantiles, strict=True):
        assert distribution.cdf(quantile).min() >= level - 1e-6
        np.testing.assert_allclose(
            distribution.sf(quantile), 1 - distribution.cdf(quantile), 0, 1e-9
        )
    if fit.is_discrete:
        median = distribution.median()
        np.testing.assert_array_equal(distribution.ppf(distribution.cdf(median)), median)
        assert not distribution.pdf(median + 0.5).any()


def test_latent_draws_have_predicts_moments_and_the_covariance(fit):
    draws = gpx.sample(fit.model, fit.x, DRAWS)
    covariance = gpx.covariance(fit.model, fit.x)
    assert_inside(fit, draws)
    assert_averages(draws, fit.expected.mean)
    np.testing.assert_allclose(np.einsum("ii...->i...", covariance), fit.expected.variance, 1e-6)
    errors = draws - fit.expected.mean
    stds = np.sqrt(fit.expected.variance)
    assert_averages(errors**2, fit.expected.variance, RARE_SHARE * stds**2)
    slack = RARE_SHARE * stds[:, None] * stds
    assert_averages(errors[:, :, None] * errors[:, None], covariance, slack)


def test_drawn_observations_follow_the_distribution(fit):
    draws = gpx.sample(fit.model, fit.x, DRAWS, observations=True)
    assert_inside(fit, draws)
    assert not fit.is_discrete or not np.any(draws % 1)
    assert_averages(draws, fit.expected.mean)
    assert_averages((draws - fit.expected.mean) ** 2, fit.total_variance)
    below = gpx.distribution(fit.model, fit.x).cdf(fit.expected.mean)
    assert_averages(draws <= fit.expected.mean, below)


def test_an_update_learns_a_new_site_and_keeps_the_support(fit):
    added = problems.draw(fit.features, 32, seed=2, is_new_site=True)
    later = problems.unseen(fit.features, is_new_site=True)
    updated = gpx.update(fit.model, added.x, added.y, **added.per_row)
    assert updated.n_train == fit.model.n_train + len(added.x)
    assert_same(fit, gpx.predict(fit.model, fit.x))

    before = explained(gpx.predict(fit.model, later.x).mean, later.truth)
    after = explained(gpx.predict(updated, later.x).mean, later.truth)
    assert 1 - after < (1 - before) / 2
    assert explained(gpx.predict(updated, fit.unseen.x).mean, fit.unseen.truth) > LEAST_EXPLAINED
    assert len(updated.discounted) - len(fit.model.discounted) <= 2 * added.is_outlier.sum()
    assert_inside(fit, gpx.sample(updated, fit.x, 200, observations=True))


@pytest.mark.parametrize("is_across_split", [False, True], ids=["random", "split"])
def test_cross_validation_is_near_the_truth_and_has_not_seen_the_row(fit, is_across_split):
    split = problems.split(fit.features) if is_across_split else "random"
    held_out = gpx.cross_validate(fit.model, split)
    seen = gpx.predict(fit.model, fit.training.x)
    assert held_out.mean.shape == seen.mean.shape
    assert_inside(fit, held_out.mean)
    assert held_out.variance.min() > 0
    assert explained(held_out.mean, fit.training.truth) > LEAST_EXPLAINED

    def squared_error(prediction):
        return np.nanmean((by_target(prediction.mean) - fit.training.values) ** 2, 0)

    # At random, a correlated target learns its noise from the others in its row.
    if is_across_split or "correlated" not in fit.features:
        assert np.all(squared_error(held_out) > squared_error(seen))


def test_importance_finds_the_leading_input_and_the_idle_one(fit):
    shares = gpx.importance(fit.model)
    assert list(shares) == list(fit.x)
    assert all(np.all(shares["depth"] >= share) for share in shares.values())
    assert np.max(shares["plot"]) < 0.1
    assert np.all(shares.get("years", 0) == 0)  # the exposure has no part in the rate


def test_components_add_up_to_the_mean_on_the_latent_scale(fit):
    if "correlated" in fit.features:
        with pytest.raises(ValueError, match="without correlated=True"):
            gpx.components(fit.model, fit.x)
        return
    has_link = fit.is_discrete or "transform" in fit.features
    x = fit.unseen.x if has_link else fit.x
    if "poisson" in fit.features:
        x = x.assign(years=1.0)
    total = sum(term.mean for term in gpx.components(fit.model, x).values())
    mean = gpx.predict(fit.model, x).mean
    if has_link:  # the mean rises with the latent value
        for own, target in zip(by_target(total).T, by_target(mean).T, strict=True):
            assert stats.spearmanr(own, target).statistic > 0.95
    else:
        assert np.ptp(total - mean, axis=0).max() < 1e-6


def log_likelihood_without_inputs(fit, y):
    """Returns the log likelihood of one target, under the best distribution that ignores x."""
    weight = fit.training.per_row.get("sample_weight", np.ones(len(y)))
    if "bernoulli" in fit.features:
        return np.nansum(weight * stats.bernoulli.logpmf(y, np.nanmean(y)))
    if "poisson" in fit.features:
        years = fit.training.x.years.to_numpy()
        return np.nansum(weight * stats.poisson.logpmf(y, np.nanmean(y / years) * years))
    return np.nansum(stats.norm.logpdf(y, np.nanmean(y), np.nanstd(y)))


def test_the_log_likelihood_beats_ignoring_the_inputs(fit):
    baseline = sum(log_likelihood_without_inputs(fit, y) for y in fit.training.values.T)
    assert baseline < fit.model.log_likelihood < (0 if fit.is_discrete else np.inf)


@costly
def test_the_plot_has_a_part_for_each_target(fit):
    figure = gpx.plot(fit.model, fit.unseen.x, fit.unseen.y)
    assert len(figure.subfigs) == len(fit.training.y.columns)
    assert all(axes.has_data() for axes in figure.axes)


def test_the_printed_model_names_its_targets_and_the_default_has_scores(fit):
    text = str(fit.model)
    assert all(name in text for name in fit.training.y)
    assert f"{len(fit.training.x)} rows" in text
    assert "nan" not in text.split()
    if "split" in fit.features and "robust" not in fit.features:  # which holds no rows out
        assert fit.model.scores["split"] == problems.split(fit.features)
        assert np.min(fit.model.scores["r2"]) > 0.2


def test_a_saved_or_pickled_model_is_the_same_model(fit, tmp_path):
    gpx.save(fit.model, tmp_path / "model.npz")
    quantiles = gpx.distribution(fit.model, fit.x).ppf(0.05)
    for copy in (gpx.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(fit.model))):
        assert_same(fit, gpx.predict(copy, fit.x), 1e-9)
        np.testing.assert_allclose(gpx.distribution(copy, fit.x).ppf(0.05), quantiles, 1e-9, 1e-9)
        assert copy.log_likelihood == fit.model.log_likelihood
        assert copy.discounted == fit.model.discounted


@pytest.fixture
def requests(fit, monkeypatch):
    """Records what each `gpx.fit` has read, and has it return the grid's model without fitting.

    The model depends on nothing else, so routes with equal requests would give equal models. The
    first request is that of pandas.
    """
    recorded = []

    def record(job, table, shared, correlated, is_method_named):
        order = np.lexsort(job.x.T)  # the estimator may put weighted rows in an order of its own
        recorded.append(
            {
                "choices": (job.method, job.settings, job.seed, job.dtype, shared, correlated),
                "columns": (job.columns, job.feature_names),
                "rows": [rows.take(order) for rows in table.each_beside(job.x)],
                "labels": (table.names, table.classes),
            }
        )
        return fit.model

    monkeypatch.setattr(fitting, "_run", record)
    routes.fit_by_library(fit.features, fit.training, "pandas")
    return recorded


@pytest.mark.parametrize("library", routes.LIBRARIES)
def test_every_library_gives_the_same_fit_and_predictions(fit, requests, library):
    routes.fit_by_library(fit.features, fit.training, library)
    np.testing.assert_equal(*requests)
    if fit.name in grid.THOROUGH:
        assert_same(fit, gpx.predict(fit.model, routes.LIBRARIES[library](fit.x)))


@costly
@pytest.mark.parametrize("suffix", routes.WRITERS)
def test_the_commands_give_the_same_fit_and_predictions(fit, requests, suffix, tmp_path):
    model = routes.fit_by_command(fit.features, fit.training, tmp_path / f"train.{suffix}")
    np.testing.assert_equal(*requests)
    found = routes.predict_by_command(model, fit.x, tmp_path / f"new.{suffix}")
    expected = {
        "mean": fit.expected.mean,
        "std": np.sqrt(fit.total_variance),
        "latent_std": np.sqrt(fit.expected.variance),
        "quantile": gpx.distribution(fit.model, fit.x).ppf(0.05),
    }
    for field, values in expected.items():
        np.testing.assert_allclose(found[field], by_target(values), 1e-9, err_msg=field)


@costly
def test_the_estimator_gives_the_same_fit_and_predictions(fit, requests):
    estimator = routes.fit_by_estimator(fit.features, fit.training)
    if hasattr(estimator, "predict_proba"):
        for request in requests:
            del request["labels"]  # the classifier keeps them itself
        assert estimator.classes_.tolist() == ["no", "yes"]
        np.testing.assert_array_equal(estimator.predict_proba(fit.x)[:, 1], fit.expected.mean)
    else:
        mean, std = estimator.predict(fit.x, return_std=True)
        np.testing.assert_array_equal(mean, fit.expected.mean)
        np.testing.assert_array_equal(std, np.sqrt(fit.total_variance))
        assert_inside(fit, estimator.sample_y(fit.x, 200))
    np.testing.assert_equal(*requests)


def test_equal_requests_do_give_equal_models(tmp_path):
    _, features, first, rows, *_ = fitted("full-shared")
    others = (
        routes.fit_by_library(features, rows, "polars"),
        routes.fit_by_estimator(features, rows).model_,
        gpx.load(routes.fit_by_command(features, rows, tmp_path / "train.csv")),
    )
    for model in others:
        np.testing.assert_equal(gpx.predict(model, rows.x), gpx.predict(first, rows.x))
