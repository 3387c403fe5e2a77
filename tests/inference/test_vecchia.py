"""Vecchia's approximation against the textbook formulas, and known noise in every pure function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpx
from tests import dense
from tests.dense import assert_close

pytestmark = pytest.mark.usefixtures("x64")
PARAMS, X, Y, X_TEST = dense.problem(12, 5)
Y_STD = np.linspace(0, 0.5, 12)
SCALE = np.exp(PARAMS.log_lengthscale)


def noisy(params, x, y, y_std):
    """The exact log marginal likelihood with known noise."""
    return dense.gaussian(dense.se(params, x, x) + jnp.diag(dense.noise(params) + y_std**2), y)


def test_likelihood_and_gradients_are_the_product_of_conditionals():
    def expected(params, x, y):
        total = noisy(params, x[:1], y[:1], Y_STD[:1])
        for i in range(1, 12):
            near = np.argsort(cdist(X[i : i + 1] / SCALE, X[:i] / SCALE)[0])[:3]
            group = np.append(near, i)
            total += noisy(params, x[group], y[group], Y_STD[group])
            total -= noisy(params, x[near], y[near], Y_STD[near])
        return total

    def actual(m):
        return lambda *data: gpx.vecchia.log_marginal_likelihood(*data, m, y_std=Y_STD)

    first, *others = (
        jax.jit(jax.value_and_grad(f, (0, 1, 2)))(PARAMS, X, Y)
        for f in (expected, actual(3), actual(gpx.vecchia.neighbours(PARAMS, X, 3)))
    )
    assert_close(others, [first, first])


def test_prediction_is_the_exact_one_from_the_nearest_rows_under_jit():
    nearest = np.argsort(cdist(X_TEST / SCALE, X / SCALE), 1)[:, :4]
    pairs = zip(nearest, X_TEST, strict=True)
    expected = np.hstack([dense.predict(PARAMS, X[rows], Y[rows], p[None]) for rows, p in pairs])
    predict = jax.jit(lambda p, x: gpx.vecchia.predict(gpx.vecchia.train(p, X, Y, 4), x))
    assert_close(np.stack(predict(PARAMS, X_TEST)[:2]), expected)


@functools.cache
def exact_with_known_noise():
    """A kernel, its hyperparameters, and the dense likelihood, gradient and predictions."""
    kernel = gpx.kernels.se_ard + gpx.kernels.linear.on([1])
    params = kernel.params(5)

    def covariance(params):
        return kernel(params, X, X) + jnp.diag(dense.noise(params) + Y_STD**2)

    likelihood = jax.jit(jax.value_and_grad(lambda p: dense.gaussian(covariance(p), Y)))(params)
    prior = np.diag(kernel(params, X_TEST, X_TEST))
    moments = dense.condition(covariance(params), kernel(params, X, X_TEST), prior, Y)
    return kernel, params, (likelihood, moments)


@pytest.mark.parametrize("name", ["exact", "fitc", "vfe", "local", "vecchia"])
def test_every_pure_function_takes_known_noise_and_is_exact_in_its_limit(name):
    module = getattr(gpx, name)
    kernel, params, expected = exact_with_known_noise()

    def actual(params):
        # In the limit, all 12 rows are in the one cluster, or are neighbours or inducing points.
        if name == "exact":
            data = X, Y, kernel, Y_STD
        elif name == "local":
            data = gpx.local.partition(jax.random.key(0), X, Y, 12, Y_STD), kernel
        elif name == "vecchia":
            data = X, Y, 12, kernel, Y_STD
        else:
            data = X, Y, X, kernel, Y_STD
        prediction = module.predict(module.train(params, *data), X_TEST)
        return jax.value_and_grad(module.log_marginal_likelihood)(params, *data), prediction[:2]

    assert_close(jax.jit(actual)(params), expected)


def test_solvers_take_known_noise_and_ifgt_refuses_other_kernels():
    product = gpx.solvers.blocked_product(PARAMS, X, y_std=Y_STD)
    expected = np.linalg.solve(dense.se(PARAMS, X, X) + np.diag(0.04 + Y_STD**2), Y)
    for solve in (gpx.solvers.conjugate_gradients, gpx.solvers.domain_decomposition):
        assert_close(solve(product, Y, tolerance=1e-10)[0], expected)
    with pytest.raises(ValueError, match="series for se_ard and se_iso alone"):
        gpx.solvers.ifgt_product(PARAMS, X, kernel=gpx.kernels.linear)
