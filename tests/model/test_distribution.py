"""gpx.distribution."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpx
from gpx.cli.main import main
from gpx.distributions.base import Distribution, Several
from gpx.distributions.shaped import Shape, Shaped
from gpx.distributions.support import Support
from gpx.sklearn import GPRegressor
from tests.dense import assert_close

GRID, LEVELS = np.linspace(0.1, 5.9, 12), np.linspace(0.01, 0.99, 50)[:, None]
TARGETS = {
    "normal": lambda f, rng: f + 0.3 * rng.normal(size=len(f)),
    "skewed": lambda f, rng: np.exp(f + 0.6 * rng.normal(size=len(f))),
    "counts": lambda f, rng: rng.poisson(np.exp(1.5 * f)).astype(float),
    "zeros": lambda f, rng: np.maximum(f + 0.5 * rng.normal(size=len(f)), 0),
    "binary": lambda f, rng: 1.0 * (f + rng.normal(size=len(f)) > 0),
    "proportions": lambda f, rng: np.clip(0.5 + 0.5 * f + 0.2 * rng.normal(size=len(f)), 0, 1),
}


def drawn(kind, rows=250, seed=0):
    x = (rng := np.random.default_rng(seed)).uniform(0, 6, rows)
    return x, TARGETS[kind](np.sin(x), rng)


@functools.cache
def fitted(kind):
    return gpx.fit(*drawn(kind))


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_named_method_agrees_with_scipy(transform):
    x, y = drawn("skewed", 60)
    found = gpx.distribution(gpx.fit(x, y, "full", transform=transform), GRID)
    mean, latent, noise = gpx.predict(
        gpx.fit(x, np.log(y) if transform == "log" else y, "full"), GRID
    )
    std = np.sqrt(latent + noise)
    peer = stats.lognorm(std, scale=np.exp(mean)) if transform == "log" else stats.norm(mean, std)
    for name in ("mean", "std", "var", "median"):
        assert_close(getattr(found, name)(), getattr(peer, name)(), 1e-6)
    for name in ("ppf", "isf", "cdf", "sf", "pdf", "logpdf", "interval"):
        assert_close(getattr(found, name)(LEVELS), getattr(peer, name)(LEVELS), 1e-6)


@pytest.mark.parametrize("kind", TARGETS)
def test_the_default_is_a_distribution_with_the_moments_of_predict(kind):
    points = np.r_[GRID, 40.0]
    found, (mean, latent, noise) = (
        gpx.distribution(fitted(kind), points),
        gpx.predict(fitted(kind), points),
    )
    assert_close([found.mean(), found.var()], [mean, latent + noise], 1e-12)
    even = found.ppf((np.arange(40_000)[:, None] + 0.5) / 40_000)
    assert (np.diff(even, axis=0) >= 0).all()
    assert np.abs((even.mean(0) - mean) / found.std()).max() < 0.06
    assert np.abs(even.std(0) / found.std() - 1).max() < 0.08
    assert (found.cdf(found.ppf(LEVELS) + 1e-9) >= LEVELS - 1e-3).all()
    assert_close(found.cdf(0.7) + found.sf(0.7), np.ones(13), 1e-12)
    draws = found.rvs(4000, random_state=0)
    np.testing.assert_allclose(np.mean(draws <= 0.7, 0), found.cdf(0.7), atol=0.04)
    x, y = drawn(kind, 1500, seed=1)
    low, high = gpx.distribution(fitted(kind), x).interval(0.9)
    assert np.mean((low <= y) & (y <= high)) > 0.85


def test_the_default_follows_skew_bounds_counts_and_spikes():
    each = {kind: gpx.distribution(fitted(kind), GRID) for kind in TARGETS}
    draws = {kind: found.rvs(2000, random_state=0) for kind, found in each.items()}
    assert draws["skewed"].min() > 0 and (each["skewed"].median() < each["skewed"].mean()).all()
    assert draws["counts"].min() == 0 and not np.any(draws["counts"] % 1)
    assert set(draws["binary"].ravel()) == {0, 1}
    assert (draws["proportions"].min(), draws["proportions"].max()) == (0, 1)
    at_zero = each["zeros"].cdf(0)
    assert draws["zeros"].min() == 0
    assert at_zero[np.sin(GRID) > 0.8].max() < 0.5 < at_zero[np.sin(GRID) < -0.8].min()
    assert_close(each["zeros"].pdf(0), each["zeros"].cdf(0), 1e-9)
    assert_close(each["counts"].pdf(np.arange(60)[:, None]).sum(0), np.ones(12), 1e-4)


@pytest.mark.parametrize("kind", ["normal", "skewed"])
def test_the_density_is_the_slope_of_the_cdf(kind):
    found = gpx.distribution(fitted(kind), GRID)
    y = found.ppf(LEVELS + 0.001)
    np.testing.assert_allclose((found.cdf(y + 1e-8) - found.cdf(y)) / 1e-8, found.pdf(y), 1e-3)


def test_an_update_can_lift_a_bound():
    updated = gpx.update(fitted("zeros"), np.full(30, 4.7), np.linspace(-3, -2, 30))
    assert gpx.predict(updated, [4.7]).mean[0] < -0.5


@pytest.mark.filterwarnings("ignore:Most of these rows")
@pytest.mark.parametrize("kind", ["counts", "zeros", "binary", "proportions"])
def test_no_observation_leaves_the_support_among_the_data_or_beyond(kind):
    model, points = fitted(kind), np.linspace(-6, 12, 200)
    highest = np.inf if kind in ("counts", "zeros") else 1
    found = gpx.distribution(model, points)
    assert not found.cdf(-1e-9).any() and not found.sf(highest).any()
    for values in (found.interval(1 - 1e-9), gpx.sample(model, points, 50, observations=True)):
        assert np.min(values) >= 0 and np.max(values) <= highest
        assert kind in ("zeros", "proportions") or not np.any(np.mod(values, 1))


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_row_without_an_outline_still_has_its_moments(is_whole):
    mean = np.array([0.1, 0.5, 3.0, 7.0, 7.2, 7.4, 1e6])
    variance = np.array([3.0, 9.0, 4.0, 0.05, 0.2, 0.5, 2.0])
    found = Shaped(mean, variance, Shape.normal()._replace(is_whole=is_whole), Support(low=0))
    even = found.ppf((np.arange(100_000)[:, None] + 0.5) / 100_000)
    assert even.min() == 0
    np.testing.assert_allclose((even.mean(0) - mean) / found.std(), 0, atol=0.02)
    np.testing.assert_allclose(even.std(0), np.sqrt(variance), 0.04)


def test_a_lone_zero_is_a_bound_only_among_counts():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, 250)
    degrees = np.round(-3 * x + rng.normal(size=250))
    degrees[np.argmax(x)] = degrees.min() - 1
    assert gpx.distribution(gpx.fit(x, degrees - degrees.min()), [8.0]).cdf(-1) > 0.9
    counts = np.maximum(rng.poisson(2 + 3 * x), 1)
    counts[np.argmin(x)] = 0
    assert gpx.distribution(gpx.fit(x, counts), [-2.0]).cdf(-1) == 0


class Poisson(Distribution):
    """A discrete distribution that leaves fractions and rounding errors to the base class."""

    _is_whole = True

    def _value(self, score):
        return stats.poisson.ppf(stats.norm.cdf(score), self._mean)

    def _score(self, y):
        return stats.norm.ppf(stats.poisson.cdf(np.round(y), self._mean))

    def _logpdf(self, y):
        return stats.poisson.logpmf(np.round(y), self._mean)


@pytest.mark.parametrize("source", ["default", "own", "several"])
def test_counts_follow_the_conventions_of_scipy(source):
    rates = np.linspace(1, 5, 12)
    found, k = Poisson(rates, rates), np.arange(8.0)[:, None]
    if source == "default":
        found = gpx.distribution(fitted("counts"), GRID)
    if source == "several":
        found, k = Several([found, gpx.distribution(fitted("counts"), GRID)]), k[..., None]
    is_possible = found.pdf(k) > 1e-9
    assert is_possible.mean() > 0.6
    assert (found.ppf(found.cdf(k)) == k)[is_possible].all()
    assert (found.isf(found.sf(k)) == k)[is_possible].all()
    assert not found.pdf(k + 0.4).any()
    np.testing.assert_array_equal(found.cdf(k + 0.6), found.cdf(k))
    assert_close(np.cumsum(found.pdf(k), 0), found.cdf(k), 1e-9)


def test_levels_and_sizes_of_several_targets_broadcast_as_in_scipy():
    parts = [gpx.distribution(fitted(kind), GRID) for kind in ("normal", "counts")]
    found, peer = Several(parts), stats.norm(np.zeros((12, 2)))
    with pytest.raises(ValueError, match=r"as \[\[\[0.1\]\], \[\[0.9\]\]\]"):
        found.ppf([[0.1], [0.9]])
    assert_close(found.ppf([[[0.1]], [[0.9]]])[..., 0], parts[0].ppf([[0.1], [0.9]]))
    assert found.pdf(0.5)[:, 0].any() and not found.pdf(0.5)[:, 1].any()
    for size in (None, (12, 2), (3, 12, 2), (4, 3, 12, 2)):
        assert found.rvs(size).shape == peer.rvs(size).shape
    with pytest.raises(ValueError, match="ends with theirs"):
        found.rvs((3, 12))


@pytest.mark.parametrize("kind", ["skewed", "counts"])
def test_joint_observations_have_each_rows_distribution(kind):
    points = np.r_[GRID, 20.0, 20.0]
    draws = gpx.sample(fitted(kind), points, 10_000, observations=True)
    found = gpx.distribution(fitted(kind), points)
    quantiles = found.ppf([[0.1], [0.5], [0.9]])
    shares = np.mean(draws[:, None] <= quantiles, 0)
    np.testing.assert_allclose(shares, found.cdf(quantiles), atol=0.02)
    assert 0.1 < stats.spearmanr(draws[:, -2:]).statistic < 0.99


def test_observations_of_correlated_targets_share_the_noise_of_a_row():
    x = np.linspace(0, 6, 30)
    common, own = 0.3 * np.random.default_rng(0).normal(size=(2, 30))
    y = np.c_[np.sin(x) + common, np.cos(x) - common + own / 3]
    draws = gpx.sample(gpx.fit(x, y, "full", correlated=True), [2.0, 4.0], 4000, observations=True)
    correlations = np.corrcoef(draws.reshape(4000, 4).T)
    assert correlations[0, 1] < -0.7 and abs(correlations[0, 3]) < 0.2


def test_shared_targets_keep_their_supports_and_have_held_out_errors():
    x, counts = drawn("counts")
    model = gpx.fit(x, np.c_[counts, drawn("zeros")[1]], shared=True)
    draws = gpx.distribution(model, GRID).rvs(500, random_state=0)
    assert draws.min() == 0 and not np.any(draws[..., 0] % 1) and np.any(draws[..., 1] % 1)
    x_new, new_counts = drawn("counts", 1500, seed=1)
    errors = gpx.predict(model, x_new).mean - np.c_[new_counts, drawn("zeros", 1500, seed=1)[1]]
    np.testing.assert_allclose(model.scores["rmse"], errors.std(0), 0.35)
    assert repr(model).count("held-out error: RMSE") == 2


def test_an_update_gives_up_only_what_its_rows_contradict():
    def draws_after(kind, y):
        return gpx.distribution(gpx.update(fitted(kind), [1.5], [y]), GRID).rvs(2000, 0)

    draws = draws_after("counts", 2)
    assert draws.min() == 0 and not np.any(draws % 1)
    draws = draws_after("counts", 2.5)
    assert draws.min() == 0 and np.any(draws % 1)
    draws = draws_after("proportions", 1.2)
    assert draws.min() == 0 and np.mean(draws == 0) > 0.05 and draws.max() > 1


def test_several_targets_add_an_axis_and_bad_arguments_are_named():
    x, y = drawn("normal", 60)
    found = gpx.distribution(gpx.fit(x, np.c_[y, -y], "full"), GRID)
    assert found.rvs(3).shape == (3, 12, 2)
    assert_close(found.ppf(0.9)[:, 0], -found.ppf(0.1)[:, 1], 1e-6)
    for bad, cause in (
        (1.5, "probability"),
        (np.nan, "probability"),
        ([0.1] * 5, "one for each row"),
    ):
        with pytest.raises(ValueError, match=cause):
            found.ppf(bad)


def test_the_command_adds_quantiles_and_exceedances(tmp_path, capsys):
    gpx.save(fitted("skewed"), tmp_path / "model.npz")
    np.save(tmp_path / "new.npy", GRID[:, None])
    command = [
        "predict",
        f"--model={tmp_path}/model.npz",
        f"--data={tmp_path}/new.npy",
        f"--out={tmp_path}/out.csv",
    ]
    assert main([*command, "--quantiles=0.05,0.5", "--above=2"]) == 0
    table, found = pd.read_csv(tmp_path / "out.csv"), gpx.distribution(fitted("skewed"), GRID)
    assert list(table)[3:] == ["quantile_0.05", "quantile_0.5", "above_2"]
    assert_close(list(table.to_numpy().T[3:]), [found.ppf(0.05), found.median(), found.sf(2)], 1e-9)
    assert main([*command, "--quantiles=95"]) == 1 and "between 0 and 1" in capsys.readouterr().err


def test_the_estimator_gives_covariances_and_draws_of_observations():
    x, y = drawn("normal", 60)
    estimator, points = GPRegressor("full").fit(x[:, None], y), GRID[:4, None] + 5
    mean, covariance = estimator.predict(points, return_cov=True)
    assert_close(np.diag(covariance), estimator.predict(points, return_std=True)[1] ** 2, 1e-9)
    draws = estimator.sample_y(points, 20_000)
    np.testing.assert_allclose(np.cov(draws), covariance, atol=0.03)
    np.testing.assert_allclose(draws.mean(1), mean, atol=0.03)


def test_a_log_transform_keeps_draws_positive_and_refuses_negative_targets():
    x, y = drawn("skewed", 60)
    model = gpx.fit(x, y, "full", transform="log")
    draws = gpx.sample(model, [3.0, 6.5, 7.0], 40_000)
    assert draws.min() > 0
    np.testing.assert_allclose(np.cov(draws.T), gpx.covariance(model, [3.0, 6.5, 7.0]), 0.15, 0.01)
    with pytest.raises(ValueError, match="not negative"):
        gpx.fit(x, y - 1, "full", transform="log")
