"""gpx.update against fits to all the rows."""

import jax
import numpy as np
import pandas as pd
import pytest

import gpx
from gpx import runtime
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(120, 2, noise_std=0.1)
FIXED = {"params": PARAMS, "fixed": True}


@pytest.mark.parametrize("method", ["full", "default"])
def test_a_loop_of_updates_compiles_once(method):
    traces = []

    @jax.jit
    def mean(f):
        traces.append(1)
        return f(X_TEST).mean

    model = gpx.update(gpx.fit(X[:70], Y[:70], method), X[70:71], Y[70:71])
    before = runtime.compile_seconds()
    for i in range(71, 80):
        mean(gpx.predictor(model := gpx.update(model, X[i : i + 1], Y[i : i + 1])))
    assert (runtime.compile_seconds(), len(traces)) == (before, 1)


def test_an_update_with_known_noise_equals_a_fit_to_all_rows():
    y_std = np.linspace(0, 0.5, 120)
    first = gpx.fit(X[:50], Y[:50], "full", y_std=y_std[:50], **FIXED)
    whole = gpx.fit(X, Y, "full", y_std=y_std, **FIXED)
    assert_close(
        gpx.predict(gpx.update(first, X[50:], Y[50:], y_std[50:]), X_TEST),
        gpx.predict(whole, X_TEST),
    )


def test_an_update_of_fitc_equals_its_training_on_all_rows(x64):
    model = gpx.fit(X[:60], Y[:60], "fitc", 10, **FIXED)
    inducing = model._posterior.inputs[:, :2] * X[:60].std(0) + X[:60].mean(0)
    expected = gpx.fitc.predict(gpx.fitc.train(PARAMS, X, Y - Y[:60].mean(), inducing), X_TEST)
    actual = gpx.predict(gpx.update(model, X[60:], Y[60:]), X_TEST)
    assert_close((actual.mean - Y[:60].mean(), actual.variance), expected[:2], 1e-6)


@pytest.mark.filterwarnings("ignore:.*levels that the fit did not")
def test_a_robust_update_learns_a_new_site_but_not_the_outlier_in_it():
    rng = np.random.default_rng(0)
    old = pd.DataFrame({"a": rng.uniform(0, 6, 100), "site": rng.choice(["A", "B", "C"], 100)})
    new = pd.DataFrame({"a": rng.uniform(0, 6, 40), "site": "D"})
    y = np.sin(old.a) + 0.3 * (old.site == "B") + 0.1 * rng.normal(size=100)
    truth = np.sin(new.a) + 3
    y_new = truth + 0.1 * rng.normal(size=40) + 30 * (np.arange(40) == 7)
    model = gpx.update(gpx.fit(old, y, robust=True), new, y_new)
    discounted = [row - 100 for row in model.discounted if row >= 100]
    assert 7 in discounted and len(discounted) < 4
    assert np.abs(gpx.predict(model, new).mean - truth).max() < 0.3


def test_a_robust_update_finds_an_outlier_that_only_other_new_rows_contradict():
    x = np.linspace(0, 6, 60)
    noise = 0.05 * np.random.default_rng(0).normal(size=(2, 60))
    model = gpx.fit(x, np.sin(x) + noise[0], "full", robust=True)
    y_new = np.sin(x) + noise[1] - (np.arange(60) == 15)
    discounted = set(gpx.update(model, x + 20, y_new).discounted) - set(model.discounted)
    assert 75 in discounted and len(discounted) < 4
