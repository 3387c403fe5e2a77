"""Likelihoods, censoring and weights at fixed hyperparameters, against independent references.

Expectation propagation is an approximation, so it matches exact inference only roughly, above all
in its variances. It must match the textbook's own algorithm closely.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import gpx
from gpx.likelihoods import ep, tilted

N = 14
X = np.linspace(0, 6, N)[:, None]
X_TEST = np.array([[0.7], [3.1], [5.2], [8.0]])
LENGTHSCALE = 1.3
DRAWS = 400_000


def exponential_log_density(y, g):
    return jnp.where(y > 0, -g - y * jnp.exp(-g), -jnp.inf)


def exponential_mean(g):
    return jnp.exp(g)


def exponential_variance(g):
    return jnp.exp(2 * g)


EXPONENTIAL = gpx.likelihoods.Likelihood(
    "exponential", exponential_log_density, exponential_mean, exponential_variance, np.log
)


def fixed(signal_std, noise_std):
    logs = np.log([LENGTHSCALE]), np.log(signal_std), np.log(noise_std)
    return {"params": gpx.Params(*logs), "fixed": True}


def prior_covariance(signal_std, noise_std):
    """Of g at the training rows and then at the test rows."""
    x = np.r_[X, X_TEST]
    k = signal_std**2 * np.exp(-((x - x.T) ** 2) / (2 * LENGTHSCALE**2))
    return k + noise_std**2 * np.eye(len(x))


def importance_sampled(draws, log_likelihoods):
    """Returns the log evidence, and a function that averages over the posterior."""
    weights = special.softmax(log_likelihoods)
    assert 1 / np.sum(weights**2) > 2000
    return special.logsumexp(log_likelihoods) - np.log(len(draws)), lambda values: weights @ values


def prior_draws(model, signal_std, noise_std):
    mean = np.full(N + len(X_TEST), float(model._scaling.detrend.centre))
    covariance = prior_covariance(signal_std, noise_std)
    return np.random.default_rng(0).multivariate_normal(mean, covariance, DRAWS)


def assert_moments(model, x_test, average, mean_given_g, variance_given_g):
    mean = average(mean_given_g)
    variance = average(variance_given_g + mean_given_g**2) - mean**2
    found = gpx.predict(model, x_test)
    np.testing.assert_allclose(found.mean, mean, rtol=0.025)
    np.testing.assert_allclose(found.variance + found.noise_variance, variance, rtol=0.1)


YES = np.array([1, 1, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 0, 1])


@pytest.mark.parametrize("weight", [None, np.resize([2.0, 0.5, 1.0], N)])
def test_bernoulli_agrees_with_exact_inference(weight):
    model = gpx.fit(X, YES, "full", likelihood="bernoulli", sample_weight=weight, **fixed(2, 1e-4))
    g = prior_draws(model, 2, 1e-4)
    of_rows = stats.bernoulli.logpmf(YES, special.expit(g[:, :N]))
    evidence, average = importance_sampled(g, of_rows @ (np.ones(N) if weight is None else weight))
    p = special.expit(g[:, N:])
    assert_moments(model, X_TEST, average, p, p * (1 - p))
    assert model.log_likelihood == pytest.approx(evidence, abs=0.05)
    # The constant mean is the mean of the rows' latent values.
    assert model._scaling.detrend.centre == pytest.approx(
        np.average(average(g[:, :N]), weights=weight), abs=0.03
    )
    deviations = p - average(p)
    covariance = average((deviations[:, :, None] * deviations[:, None]).reshape(DRAWS, -1))
    np.testing.assert_allclose(gpx.covariance(model, X_TEST).ravel(), covariance, atol=0.003)


def test_bernoulli_agrees_with_scikit_learn_where_laplaces_method_is_accurate():
    y = np.r_[YES[: N // 2], 1 - YES[N // 2 - 1 :: -1]]  # so that the constant mean is zero
    model = gpx.fit(X, y, "full", likelihood="bernoulli", **fixed(0.7, 1e-4))
    kernel = ConstantKernel(0.7**2) * RBF(LENGTHSCALE)
    peer = GaussianProcessClassifier(kernel, optimizer=None).fit(X, y)
    np.testing.assert_allclose(
        gpx.predict(model, X_TEST).mean, peer.predict_proba(X_TEST)[:, 1], atol=0.005
    )
    assert model.log_likelihood == pytest.approx(peer.log_marginal_likelihood_value_, abs=0.05)


def test_poisson_with_exposure_and_overdispersion_agrees_with_exact_inference():
    exposure = np.resize([0.5, 2.0, 1.0], N + len(X_TEST))
    y = np.array([1, 5, 3, 0, 4, 1, 0, 1, 0, 0, 2, 1, 2, 6])
    table = np.c_[np.r_[X, X_TEST], exposure]
    model = gpx.fit(table[:N], y, "full", exposure=1, **fixed(0.7, 0.3))
    g = prior_draws(model, 0.7, 0.3)
    rate = exposure * np.exp(g)
    evidence, average = importance_sampled(g, stats.poisson.logpmf(y, rate[:, :N]).sum(1))
    assert_moments(model, table[N:], average, rate[:, N:], rate[:, N:])
    assert model.log_likelihood == pytest.approx(evidence, abs=0.05)
    for count in range(5):
        exact = average(stats.poisson.cdf(count, rate[:, N:]))
        np.testing.assert_allclose(gpx.distribution(model, table[N:]).cdf(count), exact, atol=0.04)


def test_a_users_likelihood_agrees_with_exact_inference():
    y = np.random.default_rng(1).exponential(np.exp(np.sin(X[:, 0]) / 2))
    model = gpx.fit(X, y, "full", likelihood=EXPONENTIAL, **fixed(0.5, 1e-4))
    g = prior_draws(model, 0.5, 1e-4)
    evidence, average = importance_sampled(g, stats.expon.logpdf(y, scale=np.exp(g[:, :N])).sum(1))
    assert_moments(model, X_TEST, average, np.exp(g[:, N:]), np.exp(2 * g[:, N:]))
    assert model.log_likelihood == pytest.approx(evidence, abs=0.05)


def test_censored_targets_agree_with_exact_inference():
    truth = 5 + np.sin(X[:, 0]) + 0.3 * np.random.default_rng(2).normal(size=N)
    y = np.clip(truth, 4.5, 5.7)
    side = np.sign(truth - y).astype(int)
    assert set(side) == {-1, 0, 1}
    model = gpx.fit(X, y, "full", censored=side, **fixed(1, 0.3))

    # Condition on the measured rows in closed form, and reject draws on the wrong side of a limit.
    centre = float(model._scaling.detrend.centre)
    k = prior_covariance(1, 0.3)
    measured = np.flatnonzero(side == 0)
    others = np.setdiff1d(np.arange(len(k)), measured)
    of_measured = k[np.ix_(measured, measured)]
    gain = np.linalg.solve(of_measured, k[np.ix_(measured, others)]).T
    g = np.random.default_rng(0).multivariate_normal(
        centre + gain @ (y[measured] - centre),
        k[np.ix_(others, others)] - gain @ k[np.ix_(measured, others)],
        DRAWS,
    )
    hidden = side != 0
    agrees = np.all(side[hidden] * (g[:, : hidden.sum()] - y[hidden]) > 0, axis=1)
    at_test = g[agrees, hidden.sum() :]
    found = gpx.predict(model, X_TEST)
    np.testing.assert_allclose(found.mean, at_test.mean(0), atol=0.03)
    np.testing.assert_allclose(found.variance + found.noise_variance, at_test.var(0), rtol=0.15)
    evidence = stats.multivariate_normal.logpdf(y[measured] - centre, cov=of_measured)
    assert model.log_likelihood == pytest.approx(evidence + np.log(agrees.mean()), abs=0.05)


def textbook_ep(k, centre, likelihoods):
    """Sequential EP (Rasmussen & Williams 2006, algorithm 3.5), with moments on a fine grid."""
    tau = np.zeros(N)
    nu = np.zeros(N)
    grid = np.linspace(-15, 15, 3000)
    for _ in range(12):
        for i, likelihood in enumerate(likelihoods):
            sigma = np.linalg.solve(np.eye(N) + k[:N, :N] * tau, k[:N, :N])
            cavity_tau = 1 / sigma[i, i] - tau[i]
            cavity_nu = (sigma @ nu)[i] / sigma[i, i] - nu[i]
            mass = likelihood(grid + centre)
            mass *= np.exp(-cavity_tau * (grid - cavity_nu / cavity_tau) ** 2 / 2)
            mean = np.average(grid, weights=mass)
            variance = np.average((grid - mean) ** 2, weights=mass)
            tau[i] = 1 / variance - cavity_tau
            nu[i] = mean / variance - cavity_nu
    gain = np.linalg.solve(k[:N, :N] + np.diag(1 / tau), k[:N, N:]).T
    return centre + gain @ (nu / tau), np.diag(k[N:, N:] - gain @ k[:N, N:])


@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "censored"])
def test_the_latent_posterior_is_that_of_textbook_ep(kind):
    y = YES if kind == "bernoulli" else np.resize([3.0, 0, 1, 2, 0], N)
    noise_std = 0.5
    if kind == "censored":
        side = np.resize([1, -1, 0, 0, -1], N)
        options = {"censored": side}
        of_g = [
            lambda g, y=y, side=side: (
                stats.norm.cdf(side * (g - y) / noise_std) if side else stats.norm.pdf(g, y, 0.5)
            )
            for y, side in zip(y, side, strict=True)
        ]
    else:
        options = {"likelihood": kind}
        mean_of = special.expit if kind == "bernoulli" else np.exp
        of_g = [lambda g, y=y: getattr(stats, kind).pmf(y, mean_of(g)) for y in y]
    model = gpx.fit(X, y, "full", **options, **fixed(1.5, noise_std))

    k = prior_covariance(1.5, 0 if kind == "censored" else noise_std)
    mean, variance = textbook_ep(k, float(model._scaling.detrend.centre), of_g)
    found = gpx.predict(model._latent, X_TEST)
    np.testing.assert_allclose(found.mean, mean, atol=1e-3)
    noise = 0 if kind == "censored" else found.noise_variance
    np.testing.assert_allclose(found.variance + noise, variance, rtol=1e-3)


def test_a_weight_counts_as_so_many_rows():
    y = np.sin(X[:, 0]) + 0.3 * np.random.default_rng(3).normal(size=N)
    weight = np.resize([2, 0, 1, 1], N)
    weighted = gpx.fit(X, y, "full", sample_weight=weight, **fixed(1, 0.3))
    repeated = gpx.fit(X.repeat(weight, 0), y.repeat(weight), "full", **fixed(1, 0.3))
    for found, wanted in zip(*(gpx.predict(m, X_TEST) for m in (weighted, repeated)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "y", "weight", "mean", "std"),
    [
        ("bernoulli", 1, 1, -8, 0.01),
        ("bernoulli", 0, 1, 2, 12),
        ("bernoulli", 1, 1000, 0, 0.1),
        ("poisson", 0, 1, 3, 4),
        ("poisson", 100_000, 1, 0, 2),
        ("poisson", 500, 1, 0, 0.05),
    ],
)
def test_tilted_moments_agree_with_adaptive_quadrature(name, y, weight, mean, std):
    def log_density(g):
        if name == "poisson":
            of_y = stats.poisson.logpmf(y, np.exp(g))
        else:
            of_y = special.log_expit((2 * y - 1) * g)
        return weight * of_y + stats.norm.logpdf(g, mean, std)

    likelihood = gpx.likelihoods.resolve(name)
    (log_z,), (found_mean,), (found_variance,) = tilted.by_quadrature(
        lambda _, g: weight * likelihood.log_density(np.array([[y]]), g),
        np.array([mean], float),
        np.array([std**2], float),
        likelihood.link(np.array([y])),
    )
    found_std = np.sqrt(found_variance)
    for power, wanted in enumerate([1, 0, 1]):
        moment, _ = integrate.quad(
            lambda z, power=power: (
                z**power * np.exp(log_density(found_mean + found_std * z) - log_z)
            ),
            -15,
            15,
        )
        assert found_std * moment == pytest.approx(wanted, abs=5e-3)


def test_a_limit_far_in_the_tail_gives_a_finite_pseudo_observation():
    limits = np.array([-1e6, -40.0, 0.0, 40.0, 1e6])
    ones = np.ones(len(limits))
    observed = ep.Observations(limits, 0 * ones, ones, -ones.astype(int), 0 * ones)
    cavity = ep.Cavity(0 * ones, ones)
    pseudo = ep.update(None, observed, cavity, spread=1.0)
    means, variances = pseudo.posterior(cavity)
    assert np.isfinite(pseudo).all()
    np.testing.assert_allclose(means[1:-1], stats.truncnorm.mean(-np.inf, limits[1:-1]), atol=1e-6)
    assert variances[2] == pytest.approx(1 - 2 / np.pi)
    assert means[0] == pytest.approx(-1e6)
