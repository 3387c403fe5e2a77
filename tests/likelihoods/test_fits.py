"""Learning with a likelihood, limits or weights, judged by the truth that made the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import SplineTransformer

import gpx
from gpx.model.fitting import assessment, log_scores
from tests.likelihoods.test_against_references import EXPONENTIAL

N = 300
X, X_TEST = np.split(np.random.default_rng(0).uniform(-2, 2, (N + 1000, 2)), [N])


def truth(x):
    return 1.5 * np.sin(2 * x[:, 0]) + x[:, 1] / 2


def rng():
    return np.random.default_rng(1)


YES = rng().random(N) < special.expit(truth(X))


def divergence(true, predicted):
    """The mean Kullback-Leibler divergence between two probabilities for each row."""
    return np.mean(special.rel_entr(true, predicted) + special.rel_entr(1 - true, 1 - predicted))


def test_the_default_takes_zeros_and_ones_for_classes_and_gets_rare_events_right():
    x, x_test = np.split(rng().normal(size=(N + 2000, 2)), [N])
    y = (rng().random(N) < special.expit(2.7 * x[:, 0] - 4)).astype(int)
    model = gpx.fit(x, y)
    predicted = gpx.predict(model, x_test).mean
    true = special.expit(2.7 * x_test[:, 0] - 4)
    regression = LogisticRegression().fit(x, y).predict_proba(x_test)[:, 1]
    assert divergence(true, predicted) < divergence(true, regression) + 0.02
    assert predicted.mean() == pytest.approx(true.mean(), rel=0.35)
    np.testing.assert_allclose(gpx.distribution(model, x_test).sf(0.5), predicted, rtol=1e-6)
    assert "log loss" in repr(model).splitlines()[1]


def test_three_rows_do_not_make_the_default_certain():
    probability = gpx.predict(gpx.fit(X[:3], ["no", "yes", "yes"]), X[:3]).mean
    assert np.all((probability > 0.05) & (probability < 0.95))


def test_the_default_keeps_a_case_control_samples_weights():
    model = gpx.fit(X, np.where(YES, "ill", "fit"), sample_weight=np.where(YES, 100, 500))
    true = special.expit(truth(X_TEST) - np.log(5))
    predicted = gpx.predict(model, X_TEST).mean
    assert predicted.mean() == pytest.approx(true.mean(), rel=0.25)
    assert divergence(true, predicted) < 0.03


@pytest.mark.filterwarnings("error")
def test_the_default_learns_a_rate_over_unequal_exposures():
    exposure = np.exp(rng().uniform(0, 7, N))
    counts = rng().poisson(0.01 * np.exp(np.sin(2 * X[:, 0])) * exposure)
    model = gpx.fit(pd.DataFrame({"x": X[:, 0], "years": exposure}), counts, exposure="years")
    rate = gpx.predict(model, pd.DataFrame({"x": X_TEST[:, 0], "years": 1.0})).mean
    splines = SplineTransformer(n_knots=7).fit(X[:, :1])
    regression = PoissonRegressor(alpha=1e-6, solver="newton-cholesky")
    regression.fit(splines.transform(X[:, :1]), counts / exposure, sample_weight=exposure)
    true = 0.01 * np.exp(np.sin(2 * X_TEST[:, 0]))
    of_regression = np.abs(regression.predict(splines.transform(X_TEST[:, :1])) / true - 1).mean()
    assert np.abs(rate / true - 1).mean() < 1.5 * of_regression
    assert gpx.importance(model)["years"] == 0

    # One miss at the longest exposure dominates the squared error, yet the model is still useful.
    rows = model._all_rows("the test")
    mean = 0.01 * np.exp(np.sin(2 * X[:, 0])) * exposure
    mean[np.argmax(exposure)] += 1.1 * np.sqrt(N) * counts.std()
    assert not assessment.skill_warnings(model, rows, gpx.Prediction(mean, mean, mean))
    assert assessment.skill_warnings(model, rows, gpx.Prediction(mean[::-1], mean, mean))


def test_the_default_covers_the_truth_below_a_detection_limit():
    y = np.exp(truth(X) + 0.3 * rng().normal(size=N))
    model = gpx.fit(X, ["<0.5" if value < 0.5 else f"{value:.3f}" for value in y])
    clean = X_TEST[truth(X_TEST) < np.log(0.5)]
    y_clean = np.exp(truth(clean) + 0.3 * rng().normal(size=len(clean)))
    low, high = gpx.distribution(model, clean).interval(0.95)
    assert np.mean((low <= y_clean) & (y_clean <= high)) > 0.85
    assert low.min() > 0
    assert np.median(high) < 0.7
    assert "were limits" in repr(model)


@pytest.mark.parametrize("method", ["default", "full"])
def test_rows_of_little_weight_do_little_harm_whatever_the_scale_of_the_weights(method):
    is_junk = np.arange(N) % 3 == 0
    y = truth(X) + rng().normal(size=N) * np.where(is_junk, 3, 0.1)
    weight = np.where(is_junk, 1, 900)
    models = [gpx.fit(X, y, method, sample_weight=weight / scale) for scale in (1, 4096)]
    first, second = (gpx.predict(model, X_TEST) for model in models)
    assert np.sqrt(np.mean((first.mean - truth(X_TEST)) ** 2)) < 0.07
    # At the mean weight of 600, the noise std is 0.1 * sqrt(900 / 600).
    assert np.sqrt(np.mean(first.noise_variance)) == pytest.approx(0.12, abs=0.04)
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(("method", "m"), [("full", None), ("fitc", 32), ("local", 128)])
def test_named_methods_learn_a_probability(method, m):
    model = gpx.fit(X, YES, method, m, likelihood="bernoulli")
    assert divergence(special.expit(truth(X_TEST)), gpx.predict(model, X_TEST).mean) < 0.04
    assert np.exp(model.params.log_noise_std) < 1e-3


def test_a_named_method_takes_weights_for_numbers_of_trials():
    x = np.linspace(-2, 2, 50)[:, None].repeat(2, 1)
    true = special.expit(truth(x))
    yeses = rng().binomial(200, true)
    labels = np.repeat([1, 0], 50)
    weight = np.r_[yeses, 200 - yeses]
    model = gpx.fit(np.r_[x, x], labels, "full", likelihood="bernoulli", sample_weight=weight)
    np.testing.assert_allclose(gpx.predict(model, x).mean, true, atol=0.04)


@pytest.mark.filterwarnings("ignore:The model does no better")
def test_an_update_follows_counts_far_beyond_the_old_ones():
    x = np.c_[np.linspace(0, 2, 100), np.zeros(100)]
    fixed = {"params": gpx.Params(np.zeros(2), np.log(2), np.log(0.01)), "fixed": True}
    counts = rng().poisson(np.r_[np.full(100, 5), np.full(100, 500)])
    model = gpx.fit(x, counts[:100], "full", likelihood="poisson", **fixed)
    updated = gpx.update(model, x + 6, counts[100:])
    np.testing.assert_allclose(gpx.predict(updated, x + 6).mean, 500, rtol=0.05)


def test_a_users_likelihood_is_learned_and_refused_by_a_file(tmp_path):
    y = rng().exponential(np.exp(truth(X)))
    model = gpx.fit(X, y, "full", likelihood=EXPONENTIAL)
    errors = np.log(gpx.predict(model, X_TEST).mean) - truth(X_TEST)
    assert np.sqrt(np.mean(errors**2)) < 0.35
    with pytest.raises(ValueError, match="Pickle the model"):
        gpx.save(model, tmp_path / "model.npz")
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(gpx.predict(restored, X).mean, gpx.predict(model, X).mean)


def test_classes_that_the_inputs_do_not_explain_bring_a_warning():
    with pytest.warns(UserWarning, match="no better"):
        gpx.fit(X, np.random.default_rng(5).random(N) < 0.5, "full", likelihood="bernoulli")


ONES = np.ones(N)
ROW_3 = np.arange(N) == 3


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.resize(["a", "b", "c"], N), {}, "3 classes"),
        (ONES, {"likelihood": "bernoulli"}, "only one class"),
        (np.where(ROW_3, 0.5, YES), {"likelihood": "bernoulli"}, "is 0.5 at row 3"),
        (np.where(ROW_3, -1, YES), {"likelihood": "poisson"}, "is -1 at row 3"),
        (YES + 0.5, {"likelihood": "poisson"}, "whole numbers"),
        (0 * ONES, {"likelihood": "poisson"}, "Every count is zero"),
        (np.where(YES, "yes", "no"), {"likelihood": "poisson"}, "and not counts"),
        (ONES, {"exposure": 1}, "exposure must be positive"),
        (ONES, {"exposure": "years"}, "needs the column 'years'"),
        (ONES, {"exposure": ONES}, "name their column"),
        (YES, {"likelihood": "probit"}, "Unknown likelihood"),
        (YES, {"likelihood": "bernoulli", "y_std": 0.1}, "cannot go with y_std"),
        (YES, {"likelihood": "poisson", "bounds": (0, 5)}, "its own range"),
        (ONES, {"censored": -ONES}, "Every target is censored"),
        (ONES, {"censored": YES}, "on which side"),
        (ONES, {"censored": 2 * ONES}, "censored must be -1"),
        (ONES, {"sample_weight": -ONES}, "must not be negative"),
        (ONES, {"sample_weight": 0 * ONES}, "zero for every row"),
        (ONES, {"sample_weight": ONES[1:]}, "one value for each"),
        (X[:, 0], {"sample_weight": 2 * ONES, "robust": True}, "cannot go with robust"),
    ],
)
def test_bad_targets_are_refused_with_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        gpx.fit(X, y, **options)


def test_an_exposure_is_only_for_counts():
    with pytest.raises(ValueError, match="exposure is for counts"):
        gpx.fit(X + 3, YES, likelihood="bernoulli", exposure=0)


def test_weights_divide_a_noise_that_the_kernel_holds():
    y = truth(X) + 0.1 * rng().normal(size=N)
    weight = 1 + np.arange(N) % 3
    kernel = gpx.kernels.se_ard.fix(noise_std=0.2)
    model = gpx.fit(X, y, "full", kernel=kernel, sample_weight=weight)
    kept = gpx.fit(X, y, "full", params=model.params, fixed=True, sample_weight=weight)
    for found, wanted in zip(*(gpx.predict(m, X_TEST) for m in (model, kept)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
    assert gpx.predict(model, X_TEST).noise_variance == pytest.approx(0.04)


def test_the_auc_is_scikit_learns():
    probability = special.expit(truth(X)).round(1).clip(0.05, 0.95)  # with ties
    assert log_scores.area_under_roc(probability, YES) == pytest.approx(
        roc_auc_score(YES, probability)
    )


def test_the_calibration_error_is_the_bias_and_not_the_chance():
    true = np.random.default_rng(2).uniform(0.2, 0.8, 20_000)
    y = stats.bernoulli.rvs(true, random_state=3)
    assert log_scores.calibration_error(true, y) < 0.01
    assert log_scores.calibration_error(true + 0.1, y) == pytest.approx(0.1, abs=0.01)
