"""The default fit and auto. The large problems share one width, so that they share programs."""

import functools

import numpy as np
import pytest

import gpx
from gpx.cli.main import main
from gpx.inference.patchwork import Answers
from gpx.learning import minibatch
from gpx.methods.default import error_bars, search
from gpx.runtime import staging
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
        ({}, "default", "flexible"),
        ({"kernel": "se_ard", "trend": "linear", "fixed": False}, "default", "se_ard"),
        ({"budget_s": 5}, "auto", "flexible"),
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
    monkeypatch.setattr(staging, "now", functools.partial(next, iter(range(0, 10**9, 1000))))
    assert_close(gpx.predict(gpx.fit(x, y), x_test), gpx.predict(model, x_test), 0)
    before = staging.compile_seconds()
    gpx.fit(x[:-9], y[:-9])
    assert staging.compile_seconds() == before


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
        text in repr(model) for text in ("chose ", "held-out", "inputs that matter: column 0")
    )


def test_far_away_it_returns_to_the_mean_with_wide_error_bars():
    y = drawn(uneven)[1]
    mean, variance, _ = gpx.predict(on_uneven_noise(), [[1e3, -40], [-1e6, 1e7]])
    np.testing.assert_allclose(mean, y.mean(), atol=0.01)
    assert (variance > y.var() / 3).all()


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


def test_a_kernel_that_goes_wild_in_gaps_is_damped():
    x, y, _, _ = drawn(lambda x, rng: 0.05 * rng.normal(size=len(x)))
    wild = gpx.kernels.se_ard.fix(std=300, lengthscale=0.3, noise_std=1e-3)
    model = gpx.fit(x[:1000], y[:1000], kernel=wild)
    assert "damped" in repr(model)
    assert np.abs(gpx.predict(model, [[2.5, 0], [0, -2.6], [2.4, 2.4]]).mean).max() < 3


@pytest.mark.parametrize("method", ["default", "full"])
def test_a_useless_fit_says_so(method):
    x, y = np.random.default_rng(0).normal(size=(2, 120, 2))
    with pytest.warns(UserWarning, match="no better than predicting the mean"):
        assert "no better" in repr(gpx.fit(x, y[:, 0], method))


def test_a_full_metric_is_kept_only_where_it_pays():
    x = np.random.default_rng(0).uniform(-2, 2, (120, 2))
    noise = 0.1 * np.random.default_rng(1).normal(size=120)
    assert "mixing" in repr(gpx.fit(x, wave(x) + noise))
    assert "mixing" not in repr(gpx.fit(x, np.sin(2 * x).prod(1) + noise))


def test_minibatch_sensitivities_are_those_of_the_dense_conditional(x64):
    import jax

    from gpx.inference.rows import Rows

    params, x, y, _ = dense.problem(32, 2)
    share = np.linspace(0.2, 1, 32)

    def moments(params):
        k = dense.se(params, x, x) + np.diag(share) * dense.noise(params)
        solved = jax.numpy.linalg.solve(k[:-1, :-1], k[:-1, -1])
        return solved @ y[:-1], jax.numpy.log(k[-1, -1] - solved @ k[:-1, -1])

    (mean, log_variance), slopes = moments(params), jax.jacfwd(moments)(params)
    by_mean, by_variance = (np.hstack([g[1], g[0], g[2]]) for g in slopes)
    std, kernel = np.exp(log_variance / 2), gpx.kernels.se_ard
    rows = Rows(x[None], y[None], 0 * y[None]), share[None]
    actual = staging.run(minibatch._sensitivities, staging.Static(kernel), params, *rows)
    expected = (y[-1] - mean) / std, np.log(std), by_variance, by_mean / std
    assert_close([each[0] for each in actual], expected, 1e-7)


def test_auto_does_less_on_a_short_clock_and_more_on_a_long_one(monkeypatch):
    x, y, x_test, _ = drawn(uneven)
    monkeypatch.setattr(staging, "now", functools.partial(next, iter(np.arange(0, 1e4, 0.01))))
    short, long = (gpx.fit(x, y, budget_s=budget) for budget in (0.01, 10))
    assert short.evaluations == search._FEWEST_STEPS < long.evaluations
    assert len(short._posterior.trials) == 1 < len(long._posterior.trials)
    assert np.sqrt(np.mean((gpx.predict(short, x_test).mean - wave(x_test)) ** 2)) < 0.2


def test_auto_says_when_the_test_time_limit_cannot_be_met():
    model = gpx.fit(*dense.problem(40, 2)[1:3], budget_s=2, max_test_s_per_point=1e-12)
    fastest = min(model._posterior.trials, key=lambda trial: trial.test_s_per_point)
    assert (model._posterior.method, model._posterior.m) == fastest[:2]
    assert any("max_test_s_per_point" in warning for warning in model.warnings)


def test_a_smooth_start_cannot_win_by_going_wild_in_gaps(real_data):
    data = gpx.load_dataset("sarcos_ias")  # along its trajectories, pure SE has the best log loss
    model = gpx.fit(data.x_train, data.y_train, seed=3)
    assert gpx.metrics.smse(data.y_test, gpx.predict(model, data.x_test).mean, data.y_train) < 3e-4


def test_copies_that_disagree_put_a_floor_under_the_error_bars():
    rng = np.random.default_rng(0)
    variance = np.repeat([1e-4, 1.0], 500)
    found = Answers(np.zeros(1000), variance, np.zeros((1000, 0)))
    given = 0.0, found, np.zeros((1000, 1)), rng.normal(0, variance**0.5), np.zeros(1000)
    assert error_bars.fit(*given).floor < 0.01 < error_bars.fit(*given, clash=25.0).floor < 0.1
