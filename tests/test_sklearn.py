"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpx
from gpx.model.fitting import fit, merging
from gpx.sklearn import GPClassifier, GPRegressor
from tests import dense

ROWS = 30
PARAMS, X, Y, _ = dense.problem(ROWS, 2, noise_std=0.2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GPRegressor, GPClassifier])
def test_passes_scikit_learns_estimator_checks(estimator):
    outcomes = check_estimator(estimator(method="sod"), on_fail=None)
    assert len(outcomes) > 40
    assert [
        (each["check_name"], each["exception"]) for each in outcomes if each["status"] == "failed"
    ] == []


def test_works_in_a_pipeline_and_a_grid_search():
    _, x, y, _ = dense.problem(80, 2, noise_std=0.05)
    pipeline = make_pipeline(StandardScaler(), GPRegressor(method="sod"))
    search = GridSearchCV(pipeline, {"gpregressor__m": [2, 40]}, cv=2).fit(x, y)
    assert search.best_params_ == {"gpregressor__m": 40}
    assert search.best_score_ > 0.9
    _, std = search.best_estimator_.predict(x, return_std=True)
    assert np.median(std) == pytest.approx(0.05, abs=0.02)


def test_options_do_not_override_a_parameter_that_was_set():
    _, x, y, _ = dense.problem(80, 2, noise_std=0.05)
    estimator = GPRegressor("sod", 40, options={"kernel": "se_iso"})
    with pytest.warns(UserWarning, match="kernel='se_iso' is used"):
        assert estimator.fit(x, y).model_.settings.kernel == gpx.kernels.se_iso
    with pytest.warns(UserWarning, match="kernel='se_ard' is used"):
        estimator.set_params(kernel="se_ard").fit(x, y)
    assert estimator.model_.settings.kernel == gpx.kernels.se_ard


def test_a_failed_fit_leaves_the_estimator_unfitted():
    _, x, y, _ = dense.problem(80, 2, noise_std=0.05)
    estimator = GPRegressor("sod", 40).fit(x, y)
    with pytest.raises(ValueError, match="outside bounds"):
        estimator.set_params(bounds=(100, None)).fit(x, y)
    with pytest.raises(NotFittedError):
        estimator.predict(x)


def test_the_regressor_passes_on_counts_with_exposures():
    x = np.c_[X[:, 0], 1 + np.arange(ROWS) % 3]
    counts = np.random.default_rng(0).poisson(x[:, 1] * np.exp(np.sin(x[:, 0])))
    estimator = GPRegressor("sod", likelihood="poisson", exposure=1).fit(x, counts)
    assert_array_equal(
        estimator.predict(x), gpx.predict(gpx.fit(x, counts, "sod", exposure=1), x).mean
    )


def test_the_regressor_takes_limits_as_text_or_as_sides():
    sides = -(Y < 0).astype(int)
    texts = [repr(float(value)) if value >= 0 else "<0" for value in Y]
    expected = gpx.predict(gpx.fit(X, texts, "sod"), X).mean
    assert_array_equal(GPRegressor("sod").fit(X, texts).predict(X), expected)
    estimator = GPRegressor("sod").fit(X, np.maximum(Y, 0), censored=sides)
    assert_array_equal(estimator.predict(X), expected)


@pytest.mark.parametrize("weight", [None, np.ones(ROWS)])
def test_distinct_rows_of_weight_one_are_exactly_gpx_fit(weight):
    estimator = GPRegressor("sod", 16).fit(X, Y, sample_weight=weight)
    assert_array_equal(estimator.predict(X), gpx.predict(gpx.fit(X, Y, "sod", 16), X).mean)


def test_copies_of_rows_do_not_send_the_noise_to_zero():
    estimator = GPRegressor("sod", 2 * ROWS).fit(np.r_[X, X], pd.Series(np.r_[Y, Y], name="crop"))
    model = estimator.model_
    assert (model.n_train, model.target_name, model.warnings) == (ROWS, "crop", ())
    assert np.sqrt(gpx.predict(model, X).noise_variance) == pytest.approx(0.2, rel=0.4)


def test_merged_records_at_fixed_hyperparameters_predict_as_the_copies_do():
    rows = np.r_[:ROWS, : ROWS // 2, :2]
    options = {"params": PARAMS, "fixed": True}
    estimator = GPRegressor("sod", options=options).fit(X[rows], Y[rows])
    copies = gpx.predict(gpx.fit(X[rows], Y[rows], "sod", **options), X)
    assert estimator.model_.n_train == ROWS
    for actual, expected in zip(gpx.predict(estimator.model_, X), copies, strict=True):
        assert_allclose(actual, expected, atol=1e-7)


def test_records_add_their_weights_in_an_order_of_their_own():
    table = np.array([[1, np.nan], [0.0, 2], [1, np.nan], [-0.0, 2], [1, 2]])
    weight = np.array([1, 2, 4, 8, 16.0])
    forward = merging.records_of(table, weight)
    backward = merging.records_of(table[::-1], weight[::-1])
    assert sorted(forward.weight) == [5, 10, 16]
    assert_array_equal(forward.weight, backward.weight)
    assert_array_equal(table[forward.rows], table[::-1][backward.rows])


@pytest.fixture
def calls(monkeypatch):
    """The arguments that the estimator gives to `gpx.fit`, which fits nothing."""
    made = []
    monkeypatch.setattr(fit, "fit", lambda x, y, **given: made.append({"x": x, "y": y} | given))
    return made


WITHOUT_WEIGHTS = [
    ("sod", {"robust": True}),
    ("sod", {"calibrate": True}),
    ("fitc", {"optimise_inducing": True}),
    ("local", {"hyperparameters": "separate"}),
    ("full", {"shared": True}),
    ("full", {"correlated": True}),
    (gpx.methods.sod._replace(takes_y_std=False), {}),
    ("full", {"kernel": gpx.kernels.se_ard.fix(noise_std=0.1)}),
]


@pytest.mark.filterwarnings("ignore:kernel is both")
@pytest.mark.parametrize(("method", "options"), [*WITHOUT_WEIGHTS, (None, {}), ("auto", {})])
def test_repeated_rows_stay_where_weights_are_not_allowed_or_not_needed(calls, method, options):
    GPRegressor(method, options=options).fit(np.r_[X, X], np.r_[X, X])
    (call,) = calls
    assert len(call["y"]) == 2 * ROWS and call["sample_weight"] is None


@pytest.mark.filterwarnings("ignore:kernel is both")
@pytest.mark.parametrize(("method", "options"), WITHOUT_WEIGHTS)
def test_the_draws_of_bagging_are_repeated_where_weights_are_not_allowed(calls, method, options):
    drawn = np.sort(np.random.default_rng(0).integers(ROWS, size=ROWS))
    weight = np.bincount(drawn, minlength=ROWS)
    GPRegressor(method, options=options).fit(X, X, sample_weight=weight)
    (call,) = calls
    assert_array_equal(call["x"], X[drawn])
    assert "sample_weight" not in call


def test_a_few_repeated_rows_are_not_merged(calls):
    rows = np.r_[:ROWS, :2]
    GPRegressor("sod").fit(X[rows], Y[rows])
    (call,) = calls
    assert_array_equal(call["y"], Y[rows])


def test_merging_keeps_levels_that_then_no_longer_repeat(calls):
    GPRegressor("sod").fit(pd.DataFrame({"site": list("abcabc")}), [1, 2, 3, 1, 2, 3])
    (call,) = calls
    assert call["x"].columns[0].levels == ("a", "b", "c")


def test_errors_number_the_rows_as_they_were_given():
    with pytest.raises(ValueError, match="at row 4"):
        GPRegressor("sod", bounds=(0, 1)).fit(X[[0, 0, 0, 1, 2]], [0.5, 0.5, 0.5, 0.2, 7])


@pytest.mark.parametrize("labels", [("no", "Yes"), ("NA", "<1"), (7, -2), (False, True)])
def test_the_classifiers_columns_follow_its_classes(labels):
    y = np.where(X[:, 0] > np.median(X[:, 0]), *labels)
    estimator = GPClassifier("sod").fit(X, y)
    assert estimator.classes_.tolist() == sorted(labels)
    probabilities = estimator.predict_proba(X)
    assert probabilities[y[:, None] == estimator.classes_].mean() > 0.7
    assert_allclose(expit(estimator.decision_function(X)), probabilities[:, 1])
    assert f"the probability of {max(labels)!r}" in repr(estimator.model_)


def test_the_classifier_takes_text_dates_and_gaps_as_gpx_fit_does():
    table = pd.DataFrame(
        {
            "site": ["a", "b", None] * (ROWS // 3),
            "day": pd.Timestamp(2024, 1, 1) + pd.to_timedelta(9 * X[:, 0], "D"),
        }
    )
    y = pd.Series(np.where(Y > 0, "sold", "kept"), name="fate", dtype="category")
    y.index = y.index[::-1]
    with pytest.warns(UserWarning, match="Rows out of order"):
        estimator = GPClassifier("sod").fit(table, y)
    expected = gpx.predict(gpx.fit(table, y.to_numpy(), "sod"), table).mean
    assert_array_equal(estimator.predict_proba(table)[:, 1], expected)
    assert estimator.model_.target_name == "fate"


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (["a", "b", "c"], "has 3 classes"),
        (["a", "a", "a"], "only one class"),
        (["a", None, "b"], "has gaps"),
        (pd.Series(["a", None, "b"], dtype="string"), "has gaps"),
        ([1, np.nan, 1], "NaN"),
    ],
)
def test_the_classifier_needs_two_classes_and_no_gaps(y, message):
    with pytest.raises(ValueError, match=message):
        GPClassifier("sod").fit(X[:3], y)
