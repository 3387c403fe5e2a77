"""The scores of experiments/tables.py, and the error bars that it gives CatBoost."""

import importlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import table_scores
from tests.dense import ROOT


def test_the_scores_of_a_normal_forecast_are_those_of_the_formulas():
    y = stats.norm.ppf(np.arange(0.5, 1000) / 1000)
    quantiles = np.tile(stats.norm.ppf(table_scores.LEVELS), (len(y), 1))
    # The grid leaves out the levels 0 and 1, whose loss is zero, so it is high by 50/49.
    assert table_scores.crps(quantiles, y) == pytest.approx(50 / 49 / np.sqrt(np.pi), rel=2e-3)
    assert table_scores.coverage(quantiles, y) == pytest.approx(0.9)


def test_catboost_takes_its_own_loss_where_the_noise_varies_and_the_mean_does_not(monkeypatch):
    pytest.importorskip("catboost", reason="needs the `peers` extra")
    monkeypatch.syspath_prepend(ROOT / "experiments")
    error_bars = importlib.import_module("catboost_error_bars")
    rng = np.random.default_rng(0)
    is_noisy = rng.integers(2, size=2000)
    y = np.where(is_noisy, 3.0, 0.1) * rng.normal(size=2000)
    x = pd.DataFrame({"is_noisy": is_noisy, "other": rng.normal(size=2000)})
    x_test = pd.DataFrame({"is_noisy": [0, 1], "other": [0.0, 0.0]})
    options = {"verbose": 0, "allow_writing_files": False}

    way, quantiles = error_bars.best(x, y, np.arange(2000) < 400, x_test, np.zeros(2), options)

    assert way in ("MultiQuantile", "RMSEWithUncertainty")
    low, high = quantiles[:, -2:].T
    np.testing.assert_allclose(high - low, 2 * 1.645 * np.array([0.1, 3.0]), rtol=0.3)
