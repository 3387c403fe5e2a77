import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpx
from gpx.inference import conditionals, patchwork
from gpx.inference.rows import Rows
from gpx.learning import from_neighbours
from gpx.methods import calibration
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(400, 2)
Y = Y - Y.mean()
FIXED = {"params": PARAMS, "fixed": True}


def test_vecchia_with_all_earlier_points_is_the_exact_likelihood(x64):
    params, x, y, _ = dense.problem(30, 5)
    groups = from_neighbours.groups_of(gpx.kernels.se_ard, params, Rows(x, y), 30, 29)
    actual = jax.jit(
        jax.value_and_grad(lambda p: conditionals.log_likelihood(gpx.kernels.se_ard, p, groups))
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


def test_patches_blend_the_exact_gps_of_the_two_nearest_centres():
    model = gpx.fit(X, Y, "patches", 24, **FIXED)
    scale = np.exp(PARAMS.log_lengthscale)
    centres = model._posterior.centres + X.mean(0) / scale
    expected = []
    for point in X_TEST:
        nearest = centres[np.argsort(cdist([point / scale], centres)[0])[:2]]
        members = np.argsort(cdist(nearest, X / scale), 1)[:, :24]
        both = np.hstack([dense.predict(PARAMS, X[rows], Y[rows], point[None]) for rows in members])
        expected.append(np.average(both, 1, weights=both[1] ** -3.0))
    assert_close(np.stack(gpx.predict(model, X_TEST)[:2], 1), np.array(expected))


def test_patches_keep_no_factors_beyond_their_bound_and_answer_the_same(monkeypatch):
    stored = gpx.fit(X, Y, "patches", 24, **FIXED)
    size = sum(leaf.nbytes for factors, _ in stored._posterior.stored for leaf in factors)
    monkeypatch.setattr(patchwork, "MOST_STORED_BYTES", size // 2)
    on_demand = gpx.fit(X, Y, "patches", 24, **FIXED)
    assert_close(gpx.predict(on_demand, X), gpx.predict(stored, X), 1e-12)
    assert not on_demand._posterior.stored


@pytest.mark.parametrize("method", ["vecchia", "patches", "default"])
def test_replicates_do_not_crowd_out_other_levels(method):
    x = np.repeat(np.arange(5.0), 200)
    y = x**2 + 0.3 * np.random.default_rng(0).normal(size=1000)
    between = np.arange(4) + 0.45
    mean, _, noise = gpx.predict(gpx.fit(x, y, method), between)
    np.testing.assert_allclose(mean, between**2, atol=0.5)
    np.testing.assert_allclose(np.sqrt(noise), 0.3, rtol=0.15)


def test_merged_replicates_give_the_posterior_of_all_their_rows():
    x, y_std = np.repeat(X[:10], 12, 0), np.repeat(np.linspace(0, 0.5, 10), 12)
    y = Y[:120] - Y[:120].mean()
    full, merged = (gpx.fit(x, y, name, 20, y_std=y_std, **FIXED) for name in ("full", "vecchia"))
    assert len(merged._posterior.y) == 10
    assert_close(gpx.predict(merged, X_TEST), gpx.predict(full, X_TEST), 1e-7)
