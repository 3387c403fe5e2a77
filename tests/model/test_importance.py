"""gpx.importance."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpx
from experiments.small_problems import borehole
from gpx.model.explanation import sobol
from gpx.model.input_distribution import InputDistribution
from gpx.model.state import TrainingData
from gpx.tables import encoding

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 6, (60, 2))
Y = 5 + X[:, 0] + np.sin(2 * X[:, 1]) + 0.1 * RNG.normal(size=60)


def test_importance_is_the_total_sobol_index():
    a, b = np.random.default_rng(1).uniform(size=(2, 50_000, 8))
    swapped = (borehole(np.where(np.arange(8) == i, b, a)) for i in range(8))
    expected = [np.mean((each - borehole(a)) ** 2) / 2 / borehole(a).var() for each in swapped]
    x = stats.qmc.LatinHypercube(8, seed=0).random(64)
    shares = gpx.importance(gpx.fit(x, borehole(x), "full"))
    np.testing.assert_allclose(list(shares.values()), expected, atol=0.05)


def test_inputs_are_ranked_by_effect_and_named_as_the_user_did():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"ripple": rng.uniform(size=120), "load": rng.uniform(size=120), "site": list("abc") * 40}
    )
    model = gpx.fit(x, 10 * x.load + 0.4 * np.sin(12 * x.ripple) + 3 * (x.site == "b"))
    shares = gpx.importance(model)
    assert shares["load"] > shares["site"] > 0.1 > shares["ripple"]
    assert "inputs that matter: load" in repr(model)


def table_with_a_rare_event(kind, width=8, n=5000):
    """Returns inputs whose first column shows an event in ten rows, and a test for it."""
    rng = np.random.default_rng(1)
    x, columns = rng.normal(size=(n, width)), list(encoding.numeric_columns(width, None))
    rare = rng.choice(n, 10, replace=False)
    if kind in ("flag", "level", "code"):
        x[:, 0] = 0 if kind == "flag" else 2 * rng.integers(10, size=n)
    if kind == "level":
        columns[0] = encoding.Column(None, encoding.LEVELS, tuple("abcdefghijklmnopqrs"))
    x[rare, 0] = {"gap": np.nan, "tail": 30}.get(kind, 7)
    return x, columns, lambda x: np.isnan(x[:, 0]) | np.isin(x[:, 0], [7, 30])


@pytest.mark.parametrize("kind", ["flag", "level", "code", "gap", "tail"])
@pytest.mark.parametrize(("points", "tolerance"), [(sobol.QUICK, 0.1), (sobol.CAREFUL, 0.06)])
def test_a_rare_event_gets_its_share_of_an_additive_function(kind, points, tolerance):
    x, columns, is_event = table_with_a_rare_event(kind)

    def terms(x):
        return np.c_[25 * is_event(x), np.sin(2 * x[:, 1]), x[:, 2] / 2, 0 * x[:, 3:]]

    inputs = InputDistribution.of(x, columns, len(x))
    shares = sobol.total_indices(lambda x: terms(x).sum(1), inputs, points)
    np.testing.assert_allclose(shares, terms(x).var(0) / terms(x).var(0).sum(), atol=tolerance)


def test_an_input_that_acts_only_in_a_rare_event_gets_its_share():
    x, columns, is_event = table_with_a_rare_event("flag")
    x[:, 1] = np.sign(x[:, 1])
    inputs = InputDistribution.of(x, columns, len(x))
    shares = sobol.total_indices(
        lambda x: 25 * is_event(x) * x[:, 1] + x[:, 2], inputs, sobol.CAREFUL
    )
    # The product has variance 25^2 * 10 / 5000 = 1.25, and each of its factors moves all of that.
    np.testing.assert_allclose(shares[:3], np.array([1.25, 1.25, 1]) / 2.25, atol=0.06)


def test_a_rare_flag_keeps_its_share_in_a_file_that_holds_a_sample_of_the_rows(tmp_path):
    x = np.c_[np.resize(X[:, 0], 5000), np.zeros(5000)]
    unsampled = np.setdiff1d(np.arange(5000), TrainingData(x, np.arange(5000)).sample().y)
    x[unsampled[:10], 1] = 1
    slopes = np.array([1, 40])
    params = gpx.Params(np.zeros(2), np.array(-6.0), np.array(-2.0))
    model = gpx.fit(x, x @ slopes, "sod", 20, trend="linear", params=params, fixed=True)
    gpx.save(model, tmp_path / "model.npz")
    loaded = gpx.load(tmp_path / "model.npz")
    assert gpx.importance(loaded) == gpx.importance(model)

    new = x[unsampled[:20]]
    updated = gpx.update(loaded, new, new @ slopes)
    for each, rows in ((model, x), (updated, np.r_[x, new])):
        variances = (rows * slopes).var(0)
        shares = list(gpx.importance(each).values())
        np.testing.assert_allclose(shares, variances / variances.sum(), atol=0.03)


def test_a_wide_table_is_predicted_a_few_megabytes_at_a_time():
    x = np.random.default_rng(0).normal(size=(60, 800))
    tracemalloc.start()
    try:
        inputs = InputDistribution.of(x, encoding.numeric_columns(800, None), len(x))
        shares = sobol.total_indices(lambda x: x[:, 5] + x[:, -1], inputs, sobol.CAREFUL)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 100e6  # all the points at once would take 380 MB
    assert np.flatnonzero(shares).tolist() == [5, 799]
    np.testing.assert_allclose(shares[[5, 799]], 0.5, atol=0.2)
