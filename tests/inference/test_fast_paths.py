"""Each tuned path against the plain formula, at sizes that reach its tiles, blocks and padding."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpx
from gpx.linalg import small
from tests import dense
from tests.dense import assert_close, problem

pytestmark = pytest.mark.usefixtures("x64")
SE, MATERN, OWN = (
    (gpx.kernels.se_ard, dense.se),
    (gpx.kernels.matern52_ard, dense.matern52),
    (dense.se, dense.se),
)


def with_all_gradients(function, *arguments, **options):
    function = functools.partial(function, **options)
    return jax.jit(jax.value_and_grad(function, range(len(arguments))))(*arguments)


@pytest.mark.parametrize(
    ("n", "dimensions", "kernels"), [(1, 1, SE), (53, 6, OWN), (301, 6, MATERN), (1031, 2, SE)]
)
def test_exact_value_and_gradients(n, dimensions, kernels):
    params, x, y, _ = problem(n, dimensions)
    actual = with_all_gradients(gpx.exact.log_marginal_likelihood, params, x, y, kernel=kernels[0])
    assert_close(actual, with_all_gradients(dense.exact, params, x, y, kernel=kernels[1]))


@pytest.mark.parametrize(
    ("name", "n", "m", "kernels"),
    [("fitc", 1101, 261, MATERN), ("fitc", 60, 9, OWN), ("vfe", 1101, 261, SE)],
)
def test_inducing_value_and_gradients(name, n, m, kernels):
    params, x, y, _ = problem(n, 9)
    arguments = params, x, y, problem(m, 9, seed=1)[1]
    actual = with_all_gradients(
        getattr(gpx, name).log_marginal_likelihood, *arguments, kernel=kernels[0]
    )
    assert_close(
        actual, with_all_gradients(getattr(dense, name), *arguments, kernel=kernels[1]), 1e-7
    )


def test_exact_at_tiny_noise_far_from_the_origin():
    params, x, y, x_test = problem(600, 5, noise_std=1e-3)
    params, x, x_test = params._replace(log_lengthscale=np.full(5, 1.5)), x + 1e6, x_test + 1e6
    actual = jax.jit(jax.value_and_grad(gpx.exact.log_marginal_likelihood))(params, x, y)
    assert_close(actual, jax.jit(jax.value_and_grad(dense.exact))(params, x, y), 1e-6)
    assert_close(
        gpx.exact.predict(gpx.exact.train(params, x, y), x_test)[:2],
        dense.predict(params, x, y, x_test),
    )


def test_fitc_is_stable_at_tiny_noise_with_512_inducing_points():
    params, x, y, x_test = problem(1500, 2, noise_std=1e-3)
    x, x_test = x + 1e6, x_test + 1e6
    z, jitter = x[:512], 1e-10
    actual = jax.jit(jax.value_and_grad(gpx.fitc.log_marginal_likelihood))(params, x, y, z)
    expected = jax.jit(jax.value_and_grad(functools.partial(dense.fitc, jitter=jitter)))(
        params, x, y, z
    )
    assert_close(actual[0], expected[0], 1e-5)
    assert_close(np.hstack(actual[1]), np.hstack(expected[1]), 1e-3)

    posterior = gpx.fitc.train(params, x, y, z)
    matrices = jax.jit(
        lambda: (
            dense.fitc_covariance(params, x, z, jitter=jitter),
            dense.nystrom(params, x, x_test, z, jitter=jitter),
        )
    )()
    mean, variance = dense.condition(*matrices, np.exp(0.2), y)
    prediction = gpx.fitc.predict(posterior, x_test)
    assert posterior.jitter == jitter
    assert max(leaf.size for leaf in jax.tree.leaves(posterior)) == 512**2
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-6)
    np.testing.assert_allclose(prediction.variance, variance, rtol=1e-2)


@pytest.mark.parametrize(
    ("n", "m", "noise_std"), [(1003, 20, 0.2), (1003, 20, 1e-3), (203, 64, 1e-3), (3, 1, 0.2)]
)
def test_local_is_an_exact_gp_in_each_cluster(n, m, noise_std):
    params, x, y, _ = problem(n, 2, noise_std=noise_std)
    clusters = gpx.local.partition(jax.random.key(0), x + 1e6, y, m)
    xs, ys, masks = jax.device_get(clusters[:3])
    members = [(cx[mask], cy[mask]) for cx, cy, mask in zip(xs, ys, masks, strict=True)]
    each = jax.jit(jax.value_and_grad(dense.exact))
    expected = jax.tree.map(
        lambda *parts: np.sum(parts, 0), *(each(params, *pair) for pair in members if len(pair[1]))
    )
    assert_close(
        jax.jit(jax.value_and_grad(gpx.local.log_marginal_likelihood))(params, clusters),
        expected,
        1e-7,
    )

    x_test = problem(300, 2, seed=1)[1] + 1e6
    owners = np.asarray(clusters.tree.assign(x_test))
    expected = np.hstack(
        [
            dense.predict(params, *members[k], point[None])
            for k, point in zip(owners, x_test, strict=True)
        ]
    )
    assert_close(
        np.stack(gpx.local.predict(gpx.local.train(params, clusters), x_test)[:2]), expected, 1e-7
    )


@pytest.mark.parametrize(("batch", "n"), [(3, 7), (70, 7), (70, 27)])
def test_batches_of_small_inverses_and_their_derivatives(batch, n):
    factors, change = jnp.asarray(np.random.default_rng(0).normal(size=(2, batch, n, 2 * n)))
    arguments = (factors @ factors.mT,), (change @ change.mT,)

    def plain(a):
        return jnp.linalg.inv(jnp.linalg.cholesky(a)), -jnp.linalg.inv(a)

    actual = jax.jit(lambda: jax.jvp(jax.vmap(small.invert), *arguments))()
    assert_close(actual, jax.jit(lambda: jax.jvp(lambda a: jax.lax.map(plain, a), *arguments))())
    assert np.isnan(jax.jit(jax.vmap(small.invert))(-arguments[0][0])[0]).any((1, 2)).all()


def test_prediction_in_chunks():
    params, x, y, _ = problem(300, 5)
    x_test = problem(2001, 5, seed=1)[1]
    assert_close(
        gpx.exact.predict(gpx.exact.train(params, x, y), x_test)[:2],
        dense.predict(params, x, y, x_test),
    )


def test_failed_factorisation_gets_jitter_and_says_how_much():
    _, x, y, x_test = problem(20, 2)
    params, x, y = gpx.Params(0.0, 0.0, -40.0), np.tile(x, (2, 1)), np.tile(y, 2)
    posterior = gpx.exact.train(params, x, y)
    assert 0 < posterior.jitter < 1e-6
    assert np.isfinite(np.hstack(gpx.exact.predict(posterior, x_test))).all()
    assert gpx.exact.train(params._replace(log_noise_std=-1.0), x, y).jitter == 0


def test_fitc_working_memory_does_not_grow_with_m_times_n():
    params, x = problem(1, 2)[0], jax.ShapeDtypeStruct((1_000_000, 2), float)
    y, z = jax.ShapeDtypeStruct((1_000_000,), float), jax.ShapeDtypeStruct((128, 2), float)
    compiled = jax.jit(jax.grad(gpx.fitc.log_marginal_likelihood)).lower(params, x, y, z).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 128 * 1_000_000 / 10


def test_local_training_holds_no_second_copy_of_its_factors():
    shapes = [((2048, 218, 2), float), ((2048, 218), float), ((2048, 218), bool)]
    clusters = gpx.local.Clusters(*(jax.ShapeDtypeStruct(*each) for each in shapes), None)
    sizes = jax.jit(gpx.local.train).lower(problem(1, 2)[0], clusters).compile().memory_analysis()
    assert sizes.temp_size_in_bytes < sizes.output_size_in_bytes / 10
