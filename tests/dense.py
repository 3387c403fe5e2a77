"""Textbook formulas on whole matrices, sharing no code with gpx, and small problems."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gpx

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


def se(params, xa, xb):
    scaled = (xa[:, None] - xb[None]) / jnp.exp(params.log_lengthscale)
    return jnp.exp(2 * params.log_signal_std - 0.5 * jnp.sum(scaled**2, -1))


def matern52(params, xa, xb):
    scaled = (xa[:, None] - xb[None]) / jnp.exp(params.log_lengthscale)
    r = jnp.sqrt(5 * jnp.sum(scaled**2, -1) + 1e-300)
    return jnp.exp(2 * params.log_signal_std) * (1 + r + r**2 / 3) * jnp.exp(-r)


def noise(params):
    return jnp.exp(2 * params.log_noise_std)


def gaussian(covariance, y):
    factor = jnp.linalg.cholesky(covariance)
    whitened = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return (
        -0.5 * (whitened @ whitened + len(y) * np.log(2 * np.pi)) - jnp.log(jnp.diag(factor)).sum()
    )


def exact(params, x, y, kernel=se):
    return gaussian(kernel(params, x, x) + noise(params) * jnp.eye(len(x)), y)


def nystrom(params, xa, xb, z, kernel=se, jitter=0.0):
    kuu = kernel(params, z, z)
    factor = jnp.linalg.cholesky(kuu + jitter * jnp.diag(jnp.diag(kuu)))
    a, b = (
        jax.scipy.linalg.solve_triangular(factor, kernel(params, z, x), lower=True)
        for x in (xa, xb)
    )
    return a.T @ b


def fitc_covariance(params, x, z, kernel=se, jitter=0.0):
    q = nystrom(params, x, x, z, kernel, jitter)
    return q + jnp.diag(jnp.diag(kernel(params, x, x) - q) + noise(params))


def fitc(params, x, y, z, kernel=se, jitter=0.0):
    return gaussian(fitc_covariance(params, x, z, kernel, jitter), y)


def vfe(params, x, y, z, kernel=se):
    q = nystrom(params, x, x, z, kernel)
    penalty = jnp.trace(kernel(params, x, x) - q) / (2 * noise(params))
    return gaussian(q + noise(params) * jnp.eye(len(x)), y) - penalty


def condition(covariance, cross, prior, y):
    solved = np.linalg.solve(covariance, cross)
    return np.asarray(y) @ solved, prior - np.sum(np.asarray(cross) * solved, 0)


def predict(params, x, y, x_test):
    """The exact SE mean and latent variance, in NumPy."""
    lengthscale, signal, noise_std = (np.exp(np.asarray(field)) for field in params)

    def kernel(a, b):
        return signal**2 * np.exp(
            -0.5 * np.sum(((np.asarray(a)[:, None] - np.asarray(b)) / lengthscale) ** 2, -1)
        )

    return condition(kernel(x, x) + noise_std**2 * np.eye(len(x)), kernel(x, x_test), signal**2, y)


def problem(n, dimensions, seed=0, noise_std=0.2):
    """Hyperparameters, inputs, targets and seven test inputs."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n + 7, dimensions))
    y = np.sin(x[:n].sum(1) / np.sqrt(dimensions)) + noise_std * rng.normal(size=n)
    lengthscale = np.sqrt(dimensions / 2) * rng.uniform(0.8, 1.3, dimensions)
    return gpx.Params(np.log(lengthscale), np.array(0.1), np.log(noise_std)), x[:n], y, x[n:]


def assert_close(actual, expected, tolerance=1e-8):
    """Each array within `tolerance`, relative to its largest entry or to 1."""
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(e)
        assert np.isfinite(a).all()
        np.testing.assert_allclose(a, e, rtol=0, atol=tolerance * np.max(np.abs(e), initial=1))
