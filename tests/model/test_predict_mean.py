"""The mean alone: it is `predict`'s, and skips the variance only where it does not need that."""

import jax
import numpy as np
import pytest

import gpx
from gpx.methods import running
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(30, 2)
KEY = jax.random.key(0)
M = 256
# What each module's `train` takes after the params, given inputs and targets.
ARGUMENTS = {
    "exact": lambda x, y, m: (x[:m], y[:m]),
    "fitc": lambda x, y, m: (x, y, x[:m]),
    "svgp": lambda x, y, m: (x, y, x[:m]),
    "local": lambda x, y, m: (gpx.local.partition(KEY, x, y, m),),
    "rff": lambda x, y, m: (x, y, gpx.rff.frequencies(KEY, m, 2)),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_pure_mean_multiplies_by_no_matrix_for_each_point(name):
    module = getattr(gpx, name)
    x = np.zeros((2 * M, 2), "f")
    posterior = jax.eval_shape(lambda: module.train(PARAMS, *ARGUMENTS[name](x, x[:, 0], M)))

    def operations(function):
        return jax.jit(function).lower(posterior, x).compile().cost_analysis()["flops"]

    assert operations(module.mean) < operations(module.predict) / 5


def test_svgps_own_formula_for_the_mean_is_the_exact_gps_in_its_limit(x64):
    posterior = jax.jit(gpx.svgp.train)(PARAMS, X[:8], Y[:8], X[:8])
    expected, _ = dense.predict(PARAMS, X[:8], Y[:8], X_TEST)
    assert_close(gpx.svgp.mean(posterior, X_TEST), expected, 1e-6)


@pytest.mark.parametrize(
    ("y", "options", "skips_variance"),
    [
        (Y, {}, True),
        (np.c_[Y, Y**2], {}, True),
        (np.exp(Y), {"transform": "log"}, False),
        (np.exp(Y), {"bounds": (0, None)}, False),
    ],
)
def test_the_mean_alone_is_predicts(y, options, skips_variance, monkeypatch):
    asked = []
    mean_phase = running.mean_phase
    monkeypatch.setattr(running, "mean_phase", lambda *a: asked.append(a) or mean_phase(*a))
    model = gpx.fit(X, y, "full", **options)
    x_test = np.r_[X_TEST, [[np.nan, 0.3], [5, 5]]]
    assert_close(gpx.predict_mean(model, x_test), gpx.predict(model, x_test).mean, 1e-10)
    assert bool(asked) == skips_variance
    assert gpx.predict_mean(model, x_test[:0]).shape == (0, *y.shape[1:])
