"""The scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gpx
from gpx.sklearn import GPRegressor
from tests import dense


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_estimator_checks():
    outcomes = check_estimator(GPRegressor(method="sod"), on_fail=None)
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
