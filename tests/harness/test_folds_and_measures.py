"""Sweeps over folds and over n, and what a record measures besides the paper's errors and times."""

import json
import os

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import gpx
from gpx.harness import curves, results, solving
from gpx.harness.data import folds
from gpx.methods import running
from tests.harness.test_sweep import DATA, X, Y, sweep

# These have the shape of DATA, and so share its programs.
SPLITS = [
    gpx.Dataset("toy", x[:131], y[:131], x[131:], y[131:])
    for x, y in ((np.roll(X, 40 * fold, 0), np.roll(Y, 40 * fold)) for fold in range(3))
]


def test_splits_give_means_with_standard_errors_over_folds_and_resume(tmp_path):
    first = sweep(SPLITS[:2], m=8, out=tmp_path)
    records = sweep(SPLITS, m=8, out=tmp_path)
    assert all(record in records for record in first)
    assert len({record["run_seed"] for record in records}) == 6
    by_fold = [np.mean([r["nll"] for r in records if r["fold"] == fold]) for fold in range(3)]
    sweep(m=8, out=tmp_path)
    folded, _alone = curves.comparisons(results.read_all([tmp_path]))
    (point,) = folded.curves[0].points
    assert point.standard_error("nll") == pytest.approx(stats.sem(by_fold))
    with pytest.raises(ValueError, match="another output folder"):
        sweep(SPLITS[::-1], m=8, out=tmp_path)


def test_random_folds_test_each_row_once():
    each = [fold.data for fold in folds.listed(DATA, 4)]
    np.testing.assert_array_equal(np.sort(np.hstack([data.y_test for data in each])), np.sort(Y))
    assert not any(np.isin(data.y_test, data.y_train).any() for data in each)
    for data, count in [(DATA, 1), ([DATA, DATA], 2), ("pol", 11), ([], None)]:
        with pytest.raises(ValueError, match=r"folds|data must"):
            folds.listed(data, count)


def test_the_standard_folds_are_the_published_masks(real_data):
    table = np.loadtxt(real_data / "uci/yacht/data.csv.gz", delimiter=",")
    masks = np.loadtxt(real_data / "uci/yacht/test_mask.csv.gz", delimiter=",") == 1
    for data, number in folds.listed("yacht", 10):
        np.testing.assert_array_equal(np.c_[data.x_test, data.y_test], table[masks[:, number]])
    with pytest.raises(ValueError, match="no standard fold"):
        gpx.load_dataset("terrain", fold=0)


def test_n_is_swept_with_m_and_all_the_rows_are_the_plain_sweep():
    records = sweep(m=8, n=(20, 500), runs=1, gold_standard=False)
    assert [(record["n"], record["n_train"]) for record in records] == [(20, 20), (None, 131)]
    assert records[1]["cell"] == sweep(m=8)[0]["cell"]
    (comparison,) = curves.comparisons(records)
    assert [curve.label for curve in comparison.curves] == ["sod (n=20)", "sod"]


def test_nll_objective_and_distances_agree_with_dense_formulas():
    def error(y, predicted):
        return np.abs(y - predicted.mean()).mean()

    subset, full = sweep(methods=["sod", "full"], m=8, runs=1, metrics={"mae": error})

    def kernel(a, b):
        scale = np.exp(full["log_lengthscale"])
        squares = cdist(a / scale, b / scale, "sqeuclidean")
        return np.exp(2 * full["log_signal_std"] - squares / 2)

    noise = np.exp(2 * full["log_noise_std"])
    covariance = kernel(DATA.x_train, DATA.x_train) + noise * np.eye(131)
    centred = DATA.y_train - DATA.y_train.mean()
    cross = kernel(DATA.x_train, DATA.x_test)
    solved = np.linalg.solve(covariance, cross)
    mean = DATA.y_train.mean() + centred @ solved
    variance = np.exp(2 * full["log_signal_std"]) - np.sum(cross * solved, 0) + noise
    per_row = stats.multivariate_normal(cov=covariance).logpdf(centred) / 131
    assert full["objective"] == pytest.approx(per_row + np.log(centred.std()), abs=1e-4)
    nll = -stats.norm(mean, np.sqrt(variance)).logpdf(DATA.y_test).mean()
    assert full["nll"] == pytest.approx(nll, abs=1e-4)
    assert full["mae"] == pytest.approx(np.abs(DATA.y_test - mean).mean(), abs=1e-4)
    assert full["exact_mean_distance"] < 1e-8 and full["exact_variance_distance"] < 1e-8
    # The triangle inequality bounds the distance on both sides.
    assert abs(subset["exact_mean_distance"] - subset["rmse"]) <= full["rmse"]
    assert subset["peak_bytes"] < 8 * 131**2 < full["peak_bytes"]
    assert subset["test_mean_s"] > 0


def test_faulty_metrics_are_refused_or_fail_their_cells(tmp_path, capsys):
    (record,) = sweep(m=8, runs=1, out=tmp_path)
    for name in record:
        with pytest.raises(ValueError, match="cannot be named"):
            sweep(metrics={name: min})
    assert "one finite number" in sweep(m=8, metrics={"bad": lambda y, _: y})[0]["error"]
    sweep(m=8, runs=1, out=tmp_path, metrics={"late": min})
    assert "have no late" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["sod", "fitc", "local", "svgp", "rff"])
def test_the_mean_alone_has_none_of_the_variances_work(name):
    method = gpx.methods.resolve(name)
    settings = gpx.methods.Settings(m=256)
    params = gpx.Params(np.zeros(2, "f"), np.float32(0), np.float32(-1))
    x = np.zeros((512, 2), "f")

    def trained(params, x):
        select = gpx.methods.local.select_rpc if name == "local" else method.select
        chosen = select(jax.random.key(0), params, x, x[:, 0], settings)
        return method.train(params, chosen, x, x[:, 0], settings)

    def operations(test):
        return jax.jit(test).lower(posterior, x).compile().cost_analysis()["flops"]

    posterior = jax.eval_shape(trained, params, x)
    assert operations(running.MeanOf(method.test)) < operations(method.test) / 5


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_single_threaded_sweep_has_one_core_and_compiles_once():
    def test(posterior, x_test):
        return gpx.exact.predict(posterior, x_test)

    first, second = sweep(
        methods=gpx.methods.sod._replace(name="mine", test=test),
        m=8,
        single_thread=True,
        metrics={"cores": lambda *_: len(os.sched_getaffinity(0))},
    )
    assert first["cores"] == 1 and "one thread" in first["device"]
    assert second["compile_s"] == 0


def test_a_folder_without_the_newer_fields_resumes_and_grows(tmp_path):
    (record,) = sweep(m=8, runs=1)
    assert record["cell"] == "c0d49cd9eea0a259"  # as released versions compute it
    newer = "fold n splits_fingerprint target_std nll objective own_metrics single_thread"
    old = {name: value for name, value in record.items() if name not in newer.split()}
    (tmp_path / "results.jsonl").write_text(json.dumps(old) + "\n")
    assert sweep(m=8, out=tmp_path)[0] == old
    (comparison,) = curves.comparisons(results.read_all([tmp_path]))
    assert len(comparison.curves[0].points[0].runs) == 2
    assert gpx.report(tmp_path, tmp_path, "tex,csv")


def test_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match="Unknown solver"):
        solving.solver_history("cg", DATA, None, 2, 2, 0)
