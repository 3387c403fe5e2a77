import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpx
from gpx.inference import conditionals
from gpx.methods import calibration, nearest
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(400, 2)
Y = Y - Y.mean()
FIXED = {"params": PARAMS, "fixed": True}


def test_vecchia_with_all_earlier_points_is_the_exact_likelihood(x64):
    params, x, y, _ = dense.problem(30, 5)
    groups = nearest._conditionals(gpx.kernels.se_ard, params, x, y, 30, 29)
    actual = jax.jit(
        jax.value_and_grad(lambda p: conditionals.log_likelihood(p, groups, gpx.kernels.se_ard))
    )(params)
    assert_close(actual, jax.jit(jax.value_and_grad(dense.exact))(params, x, y))


def test_vecchia_predicts_from_the_nearest_points_in_lengthscales():
    params = PARAMS._replace(log_lengthscale=np.log([0.3, 3]))
    nearest = np.argsort(cdist(X_TEST / [0.3, 3], X / [0.3, 3]), 1)[:, :70]
    expected = np.hstack(
        [
            dense.predict(params, X[rows], Y[rows], point[None])
            for rows, point in zip(nearest, X_TEST, strict=True)
        ]
    )
    model = gpx.fit(X, Y, "vecchia", 70, params=params, fixed=True)
    assert_close(np.stack(gpx.predict(model, X_TEST)[:2]), expected, 1e-7)


def test_experts_remove_locals_jumps():
    line = np.linspace([-2, -1], [2, 1], 4096)
    local, experts = (
        gpx.predict(gpx.fit(X, Y, method, 25, **FIXED), line).mean
        for method in ("local", "experts")
    )
    assert np.abs(np.diff(experts)).max() < 0.01 < 0.05 < np.abs(np.diff(local)).max()
    exact = dense.predict(PARAMS, X, Y, line)[0]
    assert np.mean((experts - exact) ** 2) < np.mean((local - exact) ** 2)


def test_pcg_has_the_exact_mean_and_never_less_than_the_exact_variance():
    x_test = 2 * dense.problem(64, 2, seed=1)[1]
    prediction = gpx.predict(gpx.fit(X, Y, "pcg", 16, **FIXED), x_test)
    mean, variance = dense.predict(PARAMS, X, Y, x_test)
    np.testing.assert_allclose(prediction.mean, mean, atol=2e-3)
    assert (variance - 1e-12 <= prediction.variance).all()
    assert np.median(prediction.variance / variance) < 2


@pytest.mark.parametrize(("latent", "noise"), [(9.0, 9.0), (1.0, 400.0)])
def test_calibration_recovers_known_factors(latent, noise):
    rng = np.random.default_rng(0)
    variance = 10 ** rng.uniform(-4, 1, 20_000)
    y = rng.normal(0, np.sqrt(latent * variance + noise * 1e-3))
    factors = calibration.calibrate(gpx.Prediction(np.zeros(20_000), variance, 1e-3), y)
    np.testing.assert_allclose(factors, (latent, noise), rtol=0.3)


def test_calibration_mends_overconfident_intervals():
    _, x, y, _ = dense.problem(3024, 2)
    params = PARAMS._replace(log_noise_std=np.log(0.04))

    def coverage(calibrate):
        model = gpx.fit(
            x[:2000], y[:2000], "hybrid", 32, params=params, fixed=True, calibrate=calibrate
        )
        mean, variance, noise = gpx.predict(model, x[2000:])
        return np.mean(np.abs(y[2000:] - mean) < 1.96 * np.sqrt(variance + noise))

    assert coverage(False) < 0.6
    assert 0.92 < coverage(True) < 0.98


def test_auto_is_the_default_with_a_budget_and_explains_itself():
    model = gpx.fit(X, Y, budget_s=2)
    choice = model._posterior
    assert model.method.name == "auto"
    assert {trial.method for trial in choice.trials} >= {"sod", "vecchia"}
    assert min(choice.trials, key=lambda trial: trial.score).method == choice.method
    assert f"chose {choice.method}" in repr(model) and "held-out" in repr(model)


def test_auto_says_when_the_test_time_limit_cannot_be_met():
    model = gpx.fit(X, Y, budget_s=2, max_test_s_per_point=1e-12)
    assert model._posterior.method != "vecchia"
    assert any("max_test_s_per_point" in warning for warning in model.warnings)
