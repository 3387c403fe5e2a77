"""What every method must do. One data shape throughout, so that each compiles once."""

import functools
import gc
import pickle

import jax
import numpy as np
import pytest

import gpx
from gpx import runtime
from gpx.runtime import compiler
from tests import dense
from tests.dense import assert_close

N = 120
PARAMS, X, Y, X_TEST = dense.problem(N, 2, noise_std=0.1)
every_method = pytest.mark.parametrize("method", list(gpx.methods.BY_NAME))
# rff reaches the exact GP only with endless features. test_rff.py has its own dense formulas.
with_a_limit = pytest.mark.parametrize("method", [n for n in gpx.methods.BY_NAME if n != "rff"])
VARIANTS = [
    ("sod", {"selection": "fpc", "kernel": "matern32_ard"}),
    ("hybrid", {"selection": "greedy", "kernel": "se_iso"}),
    ("vfe", {"optimise_inducing": True}),
    ("local", {"hyperparameters": "separate"}),
    ("local", {"clustering": "fpc"}),
    ("sod", {"calibrate": True}),
    ("svgp", {"batch_size": 32, "learning_rate": 0.02}),
    ("rff", {"kernel": "matern52_ard"}),
    ("pcg", {"learn_from": "all", "max_iterations": 20}),
]


def fit(method, x=X, y=Y, **options):
    size = {"m": 64 if method == "rff" else min(20, len(y))}
    if gpx.methods.BY_NAME[method].chooses:
        size = {"budget_s": 60} if method == "auto" else {}
    return gpx.fit(x, y, method, **size, **options)


def as_one_gp(method, x, y, **options):
    """The default averages over hyperparameters, unless it is given them."""
    if gpx.methods.BY_NAME[method].chooses:
        options |= {"params": fit("full", x, y.reshape(len(y), -1)[:, 0]).params, "fixed": True}
    return fit(method, x, y, kernel="se_ard", **options)


@functools.cache
def clean(method):
    return fit(method)


def assert_sound(model, x_test):
    mean, variance, noise = gpx.predict(model, x_test)
    assert mean.shape == variance.shape == (len(x_test),)
    assert np.isfinite(mean).all() and np.isfinite(variance).all()
    assert variance.min() >= 0 and np.min(noise) > 0
    return mean


def assert_learned_the_function(model):
    x_test = dense.problem(8, 2, seed=1)[1] / 2
    assert (
        np.sqrt(np.mean((assert_sound(model, x_test) - np.sin(x_test.sum(1) / np.sqrt(2))) ** 2))
        < 0.12
    )


@every_method
def test_learns_the_function(method):
    assert_learned_the_function(clean(method))
    assert clean(method).evaluations > 1


@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)
def test_options_learn_the_function_and_survive_saving(method, options, tmp_path):
    model = fit(method, **options)
    assert_learned_the_function(model)
    assert repr(model) != repr(clean(method))
    gpx.save(model, tmp_path / "model.npz")
    assert_close(
        gpx.predict(gpx.load(tmp_path / "model.npz"), X_TEST), gpx.predict(model, X_TEST), 0
    )


def left_out(method, params, x, x_test):
    """The prior covariance that inducing points at x miss, which SoR alone does not restore."""
    if method != "sor":
        return np.zeros((len(x_test), len(x_test)))
    with jax.enable_x64():
        q = dense.nystrom(params, x_test, x_test, x, jitter=1e-10)
        return np.asarray(dense.se(params, x_test, x_test) - q)


@with_a_limit
def test_equals_the_full_gp_in_its_limit(method):
    x, y = X[:19], Y[:19]  # too few for any method to adapt its error bars
    model = as_one_gp(method, x, y)
    mean, variance = dense.predict(model.params, x, y - y.mean(), X_TEST)
    variance -= np.diag(left_out(method, model.params, x, X_TEST))
    assert_close(gpx.predict(model, X_TEST)[:2], (mean + y.mean(), variance), 1e-5)
    assert_close(model.params, fit("full", x, y).params, 2e-2)


@every_method
def test_a_point_alone_gets_the_answer_it_gets_in_a_batch(method):
    batch = gpx.predict(clean(method), X_TEST)
    alone = gpx.predict(clean(method), X_TEST[3:4])
    assert_close(alone[:2], (batch.mean[3:4], batch.variance[3:4]), 1e-10)
    assert gpx.predict(clean(method), []).mean.shape == (0,)


@every_method
def test_the_mean_alone_is_predicts(method):
    model = clean(method)
    assert_close(gpx.predict_mean(model, X_TEST), gpx.predict(model, X_TEST).mean, 1e-9)


@every_method
def test_loaded_model_predicts_identically(method, tmp_path):
    gpx.save(clean(method), tmp_path / "model")
    loaded = gpx.load(tmp_path / "model")
    assert_close(gpx.predict(loaded, X_TEST), gpx.predict(clean(method), X_TEST), 0)
    unpickled = pickle.loads(pickle.dumps(loaded))
    assert_close(gpx.predict(unpickled, X_TEST), gpx.predict(loaded, X_TEST), 0)
    assert repr(loaded) == repr(clean(method))
    with np.load(tmp_path / "model", allow_pickle=False) as arrays:
        assert all(array.dtype.kind in "biufU" for array in arrays.values())


@every_method
def test_answers_in_the_users_units(method):
    expected = gpx.predict(clean(method), X_TEST)
    actual = gpx.predict(fit(method, 3600 * X + 1.7e9, 1000 + 50 * Y), 3600 * X_TEST + 1.7e9)
    assert_close(((actual.mean - 1000) / 50, actual.variance / 2500), expected[:2], 1e-3)


HARD = {
    "constant column": (np.c_[X[:, 0], np.full(N, 0.1)], Y, None),
    "constant y": (X, np.full(N, 0.1), np.full(8, 0.1)),
    "repeated rows": (np.tile(X[:60], (2, 1)), np.tile(Y[:60], 2), None),
    "points 1e-8 apart": (np.r_[X[:60], X[:60] + 1e-8], np.tile(Y[:60], 2), None),
    "noise-free linear y": (X, X @ [2, -1], X[:8] @ [2, -1]),
}


@every_method
@pytest.mark.parametrize("kind", HARD)
def test_hard_inputs_give_sound_predictions(kind, method):
    x, y, expected = HARD[kind]
    mean = assert_sound(fit(method, x, y), x[:8])
    if expected is not None:
        np.testing.assert_allclose(mean, expected, atol=1e-2)


@every_method
def test_one_row_is_enough(method):
    np.testing.assert_allclose(assert_sound(fit(method, X[:1], Y[:1]), X_TEST), Y[0])


@pytest.mark.parametrize("method", ["sod", "fitc", "local", "vecchia", "patches", "svgp", "rff"])
def test_float32_is_sound_on_nearly_noise_free_data(method):
    model = fit(method, y=np.sin(X.sum(1) / np.sqrt(2)), dtype="float32")
    assert_learned_the_function(model)
    assert all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(model._posterior))


@pytest.mark.parametrize("method", list(gpx.methods.BY_NAME))
def test_fresh_data_of_one_shape_neither_recompiles_nor_leaks(method, monkeypatch):
    if compiler.is_short_of_room():
        runtime.forget_programs()
    monkeypatch.setattr(compiler, "is_short_of_room", lambda: False)  # so that none goes midway
    fit(method)
    gc.collect()
    compiled, alive = runtime.compile_seconds(), len(jax.live_arrays())
    for seed in range(30 if method == "hybrid" else 2):
        fit(method, *dense.problem(N, 2, seed)[1:3], seed=seed)
    gc.collect()
    assert (runtime.compile_seconds(), len(jax.live_arrays())) == (compiled, alive)


def dense_covariance(model, x, x_test):
    with jax.enable_x64():
        k, cross, prior = (
            np.asarray(dense.se(model.params, *p)) for p in ((x, x), (x, x_test), (x_test, x_test))
        )
    return prior - cross.T @ np.linalg.solve(
        k + np.exp(2 * model.params.log_noise_std) * np.eye(len(x)), cross
    )


@functools.cache
def in_its_limit(method):
    """Saved and loaded, on rows that leave room for more in one cluster or neighbourhood."""
    return pickle.loads(pickle.dumps(as_one_gp(method, X[:17], Y[:17])))


@with_a_limit
def test_covariance_and_draws_have_the_dense_moments_in_the_limit(method):
    model = in_its_limit(method)
    mean, expected = gpx.predict(model, X_TEST).mean, dense_covariance(model, X[:17], X_TEST)
    expected -= left_out(method, model.params, X[:17], X_TEST)
    assert_close(gpx.covariance(model, X_TEST), expected, 1e-6)
    draws, std = gpx.sample(model, X_TEST, 20_000), np.sqrt(np.diag(expected))
    np.testing.assert_allclose((draws.mean(0) - mean) / std, 0, atol=0.03)
    np.testing.assert_allclose((np.cov(draws.T) - expected) / std / std[:, None], 0, atol=0.04)


@every_method
def test_covariance_is_sound_and_has_predicts_variance(method):
    points = np.r_[X_TEST, X_TEST[:1], X[:3], 50 * X[:2]]
    matrix = gpx.covariance(clean(method), points)
    assert_close(
        (matrix.T, np.diag(matrix)), (matrix, gpx.predict(clean(method), points).variance), 1e-12
    )
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@every_method
def test_the_predictor_equals_predict_and_has_its_finite_differences(method, x64):
    model, points = clean(method), np.r_[X_TEST, X[:1]]

    def moments(f, point):
        return jax.numpy.stack(f(point)[:2])

    def both(f, points):
        return f(points), jax.vmap(jax.jacrev(functools.partial(moments, f)))(points)

    prediction, slopes = jax.jit(both)(gpx.predictor(model), points)
    assert_close(prediction, gpx.predict(model, points), 1e-7)
    ahead, behind = (
        [gpx.predict(model, X_TEST + s * e)[:2] for e in 1e-5 * np.eye(2)] for s in (1, -1)
    )
    assert_close(slopes[:-1], (np.array(ahead) - behind).T / 2e-5, 1e-4)
    assert np.isfinite(slopes).all()


@with_a_limit
def test_an_update_is_the_dense_posterior_and_leaves_the_old_model(method):
    old = in_its_limit(method)
    before = gpx.predict(old, X_TEST)
    # Inducing points stay, so for them the limit holds only for rows at those points.
    streamed = method in ("fitc", "vfe", "dtc", "sor", "hybrid", "svgp")
    x, y = (
        np.r_[X[:17], X[:8] if streamed else X[17:25]],
        np.r_[Y[:17], Y[:8] + 0.1 if streamed else Y[17:25]],
    )
    new = gpx.update(gpx.update(old, x[17:18], y[17:18]), x[18:], y[18:])
    centre = y[:17].mean() if streamed else y.mean()
    mean, variance = dense.predict(old.params, x, y - centre, X_TEST)
    variance -= np.diag(left_out(method, old.params, X[:17], X_TEST))
    if method != "patches":  # beyond m rows it has several patches
        assert_close(gpx.predict(new, X_TEST)[:2], (mean + centre, variance), 1e-5)
    assert_close(gpx.predict(pickle.loads(pickle.dumps(new)), X_TEST).mean, mean + centre, 0.1)
    assert_close(gpx.predict(old, X_TEST), before, 0)
    assert (old.n_train, new.n_train) == (17, 25)


@every_method
def test_an_update_teaches_an_approximation_a_new_value(method):
    point = X[:1]
    wanted = gpx.predict(clean(method), point).mean + 1
    new = gpx.update(clean(method), np.repeat(point, 60, 0), np.repeat(wanted, 60))
    assert abs(gpx.predict(new, point).mean - wanted) < 0.4


@with_a_limit
def test_targets_that_share_factors_equal_separate_fits_at_those_hyperparameters(method):
    y = np.c_[Y, 1000 + 50 * np.cos(X[:, 0]) + 5 * Y]
    model = pickle.loads(pickle.dumps(as_one_gp(method, X[:17], y[:17], shared=True)))
    actual = gpx.predict(model, X_TEST)
    for i in range(2):
        params, centre = gpx.Params(*(field[i] for field in model.params)), y[:17, i].mean()
        mean, variance = dense.predict(params, X[:17], y[:17, i] - centre, X_TEST)
        variance -= np.diag(left_out(method, params, X[:17], X_TEST))
        assert_close((actual.mean[:, i], actual.variance[:, i]), (mean + centre, variance), 1e-4)
    np.testing.assert_array_equal(*model.params.log_lengthscale)


@every_method
def test_targets_that_share_factors_are_learned(method):
    y = np.c_[Y, 1000 + 50 * np.cos(X[:, 0]) + 5 * Y]
    larger = gpx.predict(fit(method, X, y, shared=True), X).mean
    assert (np.mean((larger - y) ** 2, 0) < 0.1 * y.var(0)).all()
