"""The default fit and auto. The large problems share one width, so that they share programs."""

import functools
import re

import jax
import numpy as np
import pytest

import gpx
from gpx import runtime
from gpx.cli.main import main
from gpx.inference import patch
from gpx.inference.rows import Rows
from gpx.kernels import tabular
from gpx.learning import adam
from gpx.methods.default import replicates, stacking
from gpx.methods.default.ensemble import Ensemble
from gpx.runtime import staging, tuning
from gpx.sklearn import GPRegressor
from tests import dense
from tests.dense import assert_close

N = 2600


def wave(x):
    return np.sin(3 * x[:, 0] + 2 * x[:, 1])


def drawn(noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (N + 2000, 2))
    y = wave(x) + noise(x, rng)
    return x[:N], y[:N], x[N:], y[N:]


def uneven(x, rng):
    return np.where(x[:, 0] > 0, 0.5, 0.05) * rng.normal(size=len(x))


def covered(model, x, y):
    mean, variance, noise = gpx.predict(model, x)
    return np.abs(y - mean) < 1.96 * np.sqrt(variance + noise)


@functools.cache
def on_uneven_noise():
    return gpx.fit(*drawn(uneven)[:2])


@pytest.mark.parametrize(
    ("options", "name", "kernel"),
    [
        ({}, "default", "table(4, 0)"),
        ({"max_iterations": 21}, "default", "table(4, 0)"),
        ({"kernel": "se_ard", "trend": "linear", "fixed": False}, "default", "se_ard"),
        ({"budget_s": 5}, "auto", "table(4, 0)"),
        ({"m": 16}, "hybrid", "se_ard"),
        ({"selection": "fpc"}, "hybrid", "se_ard"),
        ({"params": gpx.Params(np.zeros(2), 0.0, -1.0)}, "hybrid", "se_ard"),
    ],
)
def test_the_default_runs_only_when_nothing_else_is_asked_for(options, name, kernel):
    model = gpx.fit(*dense.problem(40, 2)[1:3], **options)
    assert (model.method.name, model.settings.kernel.text()) == (name, kernel)
    assert isinstance(model.params, gpx.Params)


def test_the_estimator_and_the_command_give_the_same_default(tmp_path):
    _, x, y, x_test = dense.problem(40, 2)
    np.save(tmp_path / "rows.npy", np.c_[x, y])
    assert main(["fit", f"--data={tmp_path}/rows.npy", f"--out={tmp_path}/model.npz"]) == 0
    expected = gpx.predict(gpx.fit(x, y), x_test).mean
    assert_close(gpx.predict(gpx.load(tmp_path / "model.npz"), x_test).mean, expected, 0)
    assert_close(GPRegressor().fit(x, y).predict(x_test), expected, 0)
    assert GPRegressor(kernel="se_ard").fit(x, y).model_.settings.kernel == gpx.kernels.se_ard


def test_it_reads_no_clock_and_compiles_nothing_for_other_rows(monkeypatch):
    model, (x, y, x_test, _) = on_uneven_noise(), drawn(uneven)
    monkeypatch.setattr(runtime, "now", functools.partial(next, iter(range(0, 10**9, 1000))))
    assert_close(gpx.predict(gpx.fit(x, y), x_test), gpx.predict(model, x_test), 0)
    before = runtime.compile_seconds()
    gpx.fit(x[:-9], y[:-9])
    assert runtime.compile_seconds() == before


def test_error_bars_follow_local_noise_and_survive_saving(tmp_path):
    model, (_, _, x, y) = on_uneven_noise(), drawn(uneven)
    mean, variance, noise = gpx.predict(model, x)
    assert np.sqrt(np.mean((mean - wave(x)) ** 2)) < 0.07
    for side, std in ((x[:, 0] < -0.5, 0.05), (x[:, 0] > 0.5, 0.5)):
        assert np.median(np.sqrt(variance + noise)[side]) == pytest.approx(std, rel=0.3)
        assert 0.91 < covered(model, x, y)[side].mean() < 0.995
    gpx.save(model, tmp_path / "model.npz")
    assert_close(gpx.predict(gpx.load(tmp_path / "model.npz"), x), (mean, variance, noise), 0)
    assert all(
        text in repr(model)
        for text in ("an average of GPs", "held-out error: RMSE", "inputs that matter: column")
    )


def test_a_repeated_row_is_predicted_once_and_answered_in_each_place(monkeypatch):
    model, (_, _, x, _) = on_uneven_noise(), drawn(uneven)
    expected = gpx.predict(model, x)
    places = np.random.default_rng(0).integers(300, size=5000)
    counts, predict = [], Ensemble.predict

    def counting(ensemble, points):
        counts.append(len(points))
        return predict(ensemble, points)

    monkeypatch.setattr(Ensemble, "predict", counting)
    assert_close(gpx.predict(model, x[places]), [field[places] for field in expected], 1e-9)
    assert counts == [len(set(places))]


def test_far_away_the_error_bars_cover_the_range_of_the_targets():
    y = drawn(uneven)[1]
    mean, variance, _ = gpx.predict(on_uneven_noise(), [[1e3, -40], [-1e6, 1e7]])
    assert (variance > y.var() / 3).all() and (np.abs(mean - y.mean()) < 2 * variance**0.5).all()


def test_printed_scores_match_those_on_new_rows():
    model, (_, _, x, y) = on_uneven_noise(), drawn(uneven)
    error = np.mean((gpx.predict(model, x).mean - y) ** 2)
    assert model.scores["rmse"] == pytest.approx(error**0.5, rel=0.15)
    assert model.scores["r2"] == pytest.approx(1 - error / y.var(), abs=0.06)
    assert model.scores["coverage_95"] == pytest.approx(0.95, abs=0.04)


def test_held_out_rows_do_not_influence_their_own_predictions(monkeypatch):
    from gpx.model.fitting import one_target

    seen, assessed = [], one_target.assessed
    monkeypatch.setattr(
        one_target, "assessed", lambda m, *held: seen.append(held[0].audited) or assessed(m, *held)
    )
    x, y = (each[:180].copy() for each in drawn(uneven)[:2])
    gpx.fit(x, y)
    y[seen[0].rows] = y[
        seen[0].rows[::-1]
    ]  # which leaves the targets' mean and spread as they were
    gpx.fit(x, y)
    assert len(seen[0].rows) == 30
    assert_close(seen[1].prediction, seen[0].prediction, 1e-3)


def test_copies_are_read_once_and_crowds_are_averaged():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(30, 2)), rng.normal(size=30)
    assert (
        replicates.thin(Rows(np.r_[x, x], np.r_[y, y]), rng, gpx.methods.Settings())[0].size == 30
    )
    sites, origin = replicates.thin(
        Rows(np.repeat(x[:2], 3000, 0), y := rng.normal(size=6000)), rng, gpx.methods.Settings()
    )
    assert np.sum(origin < 0) == 2 and sites.size < 2100
    assert np.sum(sites.rows.y / sites.share) == pytest.approx(y.sum())


def test_weights_follow_the_errors():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(4000, 3)) * [1, 2, 50]
    np.testing.assert_allclose(stacking.weights(errors), [0.8, 0.2, 0], atol=0.04)


def test_its_own_params_can_be_passed_back():
    x, y, x_test, _ = (each[:120] for each in drawn(lambda x, rng: 0.05 * rng.normal(size=len(x))))
    first = gpx.fit(x, y)
    again = gpx.fit(x, y, params=first.params, fixed=True)
    assert (again.method.name, again.stop_reason) == ("default", "fixed")
    assert_close(again.params, first.params, 1e-6)
    assert np.abs(gpx.predict(again, x_test).mean - gpx.predict(first, x_test).mean).max() < 0.15


def test_an_update_learns_a_new_region():
    x = np.random.default_rng(1).uniform([2, -2], [5, 2], (600, 2))
    model = gpx.update(on_uneven_noise(), x[:400], wave(x[:400]))
    assert np.sqrt(np.mean((gpx.predict(model, x[400:]).mean - wave(x[400:])) ** 2)) < 0.1


@pytest.mark.parametrize("kind", ["heavy tails", "copies", "discrete", "known noise", "float32"])
def test_intervals_cover_on_awkward_data(kind):
    tails = 3 if kind == "heavy tails" else 1000
    x, y, x_test, y_test = drawn(lambda x, rng: 0.1 * rng.standard_t(tails, len(x)))
    options = {"dtype": "float32"} if kind == "float32" else {}
    if kind == "copies":
        x, y = np.r_[x, x[:500]], np.r_[y, y[:500]]
    if kind == "discrete":
        for rows, targets in ((x, y), (x_test, y_test)):
            targets -= wave(rows)
            rows[:, 1] = np.round(rows[:, 1])
            targets += wave(rows)
    if kind == "known noise":
        options["y_std"] = np.resize([0, 0, 20.0], N)
        y = y + options["y_std"] * np.random.default_rng(1).normal(size=N)
    model = gpx.fit(x, y, **options)
    assert np.sqrt(np.mean((gpx.predict(model, x_test).mean - wave(x_test)) ** 2)) < 0.05
    assert 0.92 < covered(model, x_test, y_test).mean() < 0.985


@pytest.mark.parametrize("method", ["default", "full"])
def test_a_useless_fit_says_so(method):
    x, y = np.random.default_rng(0).normal(size=(2, 120, 2))
    with pytest.warns(UserWarning, match="no better than predicting the mean"):
        assert "no better" in repr(gpx.fit(x, y[:, 0], method))


def test_auto_does_less_on_a_short_clock_and_more_on_a_long_one(monkeypatch):
    x, y, x_test, _ = drawn(uneven)
    monkeypatch.setattr(runtime, "now", functools.partial(next, iter(np.arange(0, 1e4, 0.01))))
    short, long = (gpx.fit(x, y, budget_s=budget) for budget in (0.01, 10))
    assert short.evaluations == adam.STEPS_A_ROUND < long.evaluations
    assert short._posterior.recorded["m"] < long._posterior.recorded["m"]
    assert np.sqrt(np.mean((gpx.predict(short, x_test).mean - wave(x_test)) ** 2)) < 0.2


def test_auto_says_when_the_test_time_limit_cannot_be_met():
    model = gpx.fit(*dense.problem(40, 2)[1:3], budget_s=2, max_test_s_per_point=1e-12)
    assert len(model._posterior.members) == 1
    assert any("max_test_s_per_point" in warning for warning in model.warnings)


def test_inputs_that_always_agreed_may_still_disagree():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-2, 2, (90, 2)), rng.normal(size=90)
    model = gpx.fit(np.r_[x, x[:30]], np.r_[y, y[:30]] + wave(np.r_[x, x[:30]]))
    _, variance, noise = gpx.predict(model, x[:30])
    assert np.sqrt(variance + noise).min() > 0.02


def test_members_learn_the_same_whether_mapped_or_one_by_one(monkeypatch):
    x, y, new, _ = drawn(uneven)
    alone = gpx.predict(gpx.fit(x[:40], y[:40]), new[:20])
    monkeypatch.setattr(tuning, "CPU", tuning.CPU._replace(members=8))
    mapped = gpx.predict(gpx.fit(x[:40], y[:40]), new[:20])
    assert_close(mapped, alone, 0.02)  # learning is in single precision


def test_few_programs_are_called_and_they_lower_for_accelerators(monkeypatch):
    x, y, _, _ = drawn(uneven)
    requests, compiled = {}, staging.compiled

    def noting(function, *arguments):
        requests[function] = arguments
        return compiled(function, *arguments)

    monkeypatch.setattr(staging, "compiled", noting)
    with runtime.recording_runs() as calls:
        gpx.fit(x, y)
    assert len(calls) <= 80
    assert set(requests) == {adam.one_round, patch.factorise_many, patch.answer_many}
    monkeypatch.setattr(tuning, "CPU", tuning.ACCELERATOR)
    options, members = requests[adam.one_round]
    requests[adam.one_round] = options, jax.tree.map(lambda a: np.repeat(a, 3, 0), members)
    for function, arguments in requests.items():
        for platform in ("cuda", "tpu"):
            with jax.enable_x64():
                traced = jax.jit(functools.partial(function)).trace(*arguments)
                text = traced.lower(lowering_platforms=(platform,)).as_text()
            called = " ".join(re.findall(r"stablehlo\.\w+(?: @\w+)?", text))
            assert "stablehlo.dot_general" in called
            assert not re.search("callback|infeed|outfeed|send|recv|lapack", called)


def test_a_million_rows_are_not_refused_in_six_gigabytes():
    settings = gpx.methods.Settings(m=1, kernel=tabular.table(16, 8))
    measured_peak = 3.25e9  # by experiments/benchmarks/default.py --parts=mixed
    assert measured_peak < 8 * gpx.methods.default.memory(10**6, settings) < 5e9
