"""Sweeps with a likelihood or bounds: their scores, their records, and what they refuse."""

import dataclasses
import json
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import brier_score_loss, log_loss

import gpx
from gpx.harness import curves, non_gaussian, results
from gpx.model.fitting import one_target

RNG = np.random.default_rng(0)
X = pd.DataFrame({"dose": RNG.uniform(0, 6, 90), "years": RNG.uniform(0.5, 8, 90)})
IS_ILL = RNG.random(90) < stats.logistic.cdf(3 * np.sin(X.dose) - 1)
COUNTS = RNG.poisson(X.years * np.exp(np.sin(X.dose)))
SHARES = stats.logistic.cdf(2 * np.sin(X.dose) + RNG.normal(0, 0.5, 90))
# Nothing is learned, and every sweep has one input and 60 rows, so that all share their programs.
FIXED = {"params": gpx.Params(np.zeros(1), np.array(0.0), np.array(-2.0)), "fixed": True}


def dataset(y, columns=("dose",)):
    x = X[list(columns)]
    return gpx.Dataset("toy", x[:60], y[:60], x[60:], y[60:])


def sweep(data, methods="full", **options):
    return gpx.sweep(data, methods, **{"runs": 1, "progress": False} | FIXED | options)


def scored(data, **options):
    """Returns the record of one cell, and the distribution that it predicted."""
    seen = []
    metrics = {"spy": lambda _, predicted: seen.append(predicted) or 0}
    (record,) = sweep(data, metrics=metrics, **options)
    assert record["status"] == "ok", record["error"]
    return record, seen[0]


def test_two_classes_are_scored_by_log_loss_against_the_base_rate():
    record, predicted = scored(dataset(np.where(IS_ILL, "yes", "no")))
    y, p = IS_ILL[60:], predicted.mean()
    assert record["likelihood"] == record["options"]["likelihood"] == "bernoulli"
    assert record["nll"] == pytest.approx(log_loss(y, p))
    base_rate = np.full(30, IS_ILL[:60].mean())
    assert record["msll"] == pytest.approx(log_loss(y, p) - log_loss(y, base_rate))
    assert record["msll"] < 0
    assert record["crps"] == pytest.approx(brier_score_loss(y, p))
    assert record["exact_mean_distance"] < 1e-8
    assert record["test_mean_s"] is None
    for same in (IS_ILL, np.where(IS_ILL, 1, -1)):
        (other,) = sweep(dataset(same), likelihood="bernoulli")
        assert (other["cell"], other["nll"]) == (record["cell"], record["nll"])


def test_counts_are_scored_against_one_rate_for_every_exposure():
    data = dataset(COUNTS, X.columns)
    record, predicted = scored(data, exposure="years")

    def negative_binomial(mean, variance):
        return stats.nbinom(mean**2 / (variance - mean), mean / variance)

    own = negative_binomial(predicted.mean(), predicted.var())
    mu = X.years.to_numpy() * COUNTS[:60].sum() / X.years[:60].sum()
    dispersion = np.mean(((COUNTS - mu) ** 2 - mu)[:60]) / np.mean(mu[:60] ** 2)
    baseline = negative_binomial(mu[60:], mu[60:] + dispersion * mu[60:] ** 2)
    y = data.y_test
    assert record["nll"] == pytest.approx(-own.logpmf(y).mean())
    assert record["msll"] == pytest.approx(np.mean(baseline.logpmf(y) - own.logpmf(y)))
    low, high = own.interval(0.95)
    assert record["coverage_95"] == np.mean((low <= y) & (y <= high))
    assert record["exact_mean_distance"] < 1e-8
    assert [each["status"] for each in sweep(data, exposure="years", folds=3)] == ["ok"] * 3


def test_proportions_are_scored_by_their_beta_densities():
    record, predicted = scored(dataset(SHARES), bounds=(0, 1))

    def log_density(mean, variance):
        size = mean * (1 - mean) / variance - 1
        return stats.beta(mean * size, (1 - mean) * size).logpdf(SHARES[60:]).mean()

    own = log_density(predicted.mean(), predicted.var())
    assert record["nll"] == pytest.approx(-own, abs=1e-4)
    baseline = log_density(SHARES[:60].mean(), SHARES[:60].var())
    assert record["msll"] == pytest.approx(baseline - own, abs=1e-4)


def test_a_target_on_a_bound_is_scored_by_its_probability():
    y = np.maximum(SHARES - 0.3, 0)
    record, predicted = scored(dataset(y), bounds=(0, None))
    assert (y[60:] == 0).any()
    assert record["nll"] == pytest.approx(-predicted.logpdf(y[60:]).mean(), abs=1e-3)


def test_a_density_and_a_probability_of_whole_numbers_are_on_one_scale():
    settings = gpx.methods.Settings(bounds=(0, None))
    data = dataset(COUNTS)
    smooth = gpx.distributions.base.Normal(np.full(30, 4.0), np.full(30, 9.0))
    rounded = stats.norm(4, 3).cdf(data.y_test + 0.5) - stats.norm(4, 3).cdf(data.y_test - 0.5)
    logs = non_gaussian._log_densities_within_bounds(smooth, settings, data)
    assert logs == pytest.approx(np.log(rounded))


def test_likelihoods_never_share_cells_and_their_log_losses_are_not_ranked(tmp_path):
    data = dataset(IS_ILL.astype(float))
    (plain,) = sweep(data, out=tmp_path)
    assert "likelihood" not in plain["options"]
    released = {name: value for name, value in plain.items() if name != "likelihood"}
    (tmp_path / "results.jsonl").write_text(json.dumps(released) + "\n")
    resumed, new = sweep(data, out=tmp_path, likelihood=["gaussian", "bernoulli"])
    assert resumed == released
    assert new["cell"] != plain["cell"]
    (comparison,) = curves.comparisons(results.read_all([tmp_path]))
    assert [curve.label.count("bernoulli") for curve in comparison.curves] == [0, 1]
    assert comparison.ranked_errors == ["smse"]
    assert "not on one scale" in comparison.cautions()[0]


def test_the_default_gets_the_likelihood_that_the_other_methods_get(monkeypatch, capsys):
    chosen = []

    def note_likelihood(job, *_):
        chosen.append(gpx.likelihoods.resolve(job.settings.likelihood))
        raise ValueError("No fit is needed.")

    monkeypatch.setattr(one_target, "_fitted", note_likelihood)
    options = {"runs": 1, "gold_standard": False}
    gpx.sweep(dataset(IS_ILL.astype(float)), ["default", "full"], **options)
    assert "--likelihood=bernoulli" in capsys.readouterr().err
    gpx.sweep(dataset(np.where(IS_ILL, "yes", "no")), ["default", "full"], **options)
    assert chosen == [None, None, gpx.likelihoods.bernoulli, gpx.likelihoods.bernoulli]


def test_a_users_likelihood_is_recorded_by_its_code_and_its_step_is_on_the_clock(monkeypatch):
    hours = []
    clock = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600 * len(hours))

    def slow_variance(g):
        hours.append(1)
        return np.exp(g)

    mine = gpx.likelihoods.poisson._replace(name="mine", variance=slow_variance)
    record, _ = scored(dataset(COUNTS), likelihood=mine, gold_standard=False)
    assert record["likelihood"] == "mine"
    assert record["test_s"] >= 3600
    (edited,) = sweep(dataset(COUNTS), likelihood=mine._replace(variance=np.exp))
    assert edited["cell"] != record["cell"]
    assert json.dumps(edited)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (dataset(SHARES), {"sample_weight": np.ones(60)}, "count every row alike"),
        (dataset(SHARES), {"censored": np.zeros(60)}, "cannot score censored"),
        (dataset([*SHARES[:-1], "<0.7"]), {}, "y_test has limits"),
        (dataset(["a", "b"] * 44 + ["a", "c"]), {}, "y_test holds 'c'"),
        (dataset(np.r_[COUNTS[:-1], -1]), {"likelihood": "poisson"}, "test rows.*needs counts"),
        (dataset(np.r_[SHARES[:-1], 2]), {"bounds": (0, 1)}, "test rows.*outside bounds"),
        (
            dataclasses.replace(dataset(COUNTS, X.columns), x_test=0 * X[60:]),
            {"exposure": "years"},
            "test rows.*exposure must be positive",
        ),
    ],
)
def test_what_cannot_be_scored_is_refused_before_any_fit(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        sweep(data, **options)
