"""The option `bounds`."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import gpx
from gpx.cli.main import main
from gpx.distributions.beta import Beta
from gpx.distributions.support import Support
from gpx.sklearn import GPRegressor
from tests.dense import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:Most of these rows")

GRID = np.linspace(-3, 9, 50)


def proportions(rows=250, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 6, rows)
    share = 1 / (1 + np.exp(-3.5 * np.sin(x)))
    return x, rng.beta(30 * share, 30 * (1 - share))


@functools.cache
def fitted(method, seed=0):
    return gpx.fit(*proportions(seed=seed), method, bounds=(0, 1))


def assert_inside(model, low, high):
    found = gpx.distribution(model, GRID)
    for values in (
        gpx.predict(model, GRID).mean,
        found.interval(1),
        gpx.sample(model, GRID, 50),
        gpx.sample(model, GRID, 50, observations=True),
    ):
        assert low <= np.min(values) and np.max(values) <= high


@pytest.mark.parametrize("method", ["default", "full"])
def test_proportions_stay_inside_with_no_point_mass(method, tmp_path):
    gpx.save(fitted(method), tmp_path / "model.npz")
    model = gpx.load(tmp_path / "model.npz")
    assert_inside(model, 0, 1)
    assert "at least 0, at most 1" in repr(model)
    found = gpx.distribution(model, GRID)
    assert found.cdf(0).max() < 1e-6 and found.sf(1 - 1e-15).max() < 1e-3


@pytest.mark.parametrize("method", ["default", "full"])
def test_intervals_of_proportions_cover_them_also_near_the_ends(method):
    x, y = proportions(2000, seed=99)
    models = [fitted(method), *(fitted(method, seed) for seed in (1, 2, 3))]
    low, high = np.stack([gpx.distribution(model, x).interval(0.95) for model in models], 1)
    is_covered = (low <= y) & (y <= high)
    assert 0.9 < is_covered.mean() < 0.98
    assert is_covered[:, np.abs(np.sin(x)) > 0.9].mean() > 0.9


@pytest.mark.parametrize("bounds", [(0, 1), (None, 1)])
def test_the_predictor_agrees_and_has_a_slope(x64, bounds):
    model = gpx.fit(*proportions(), "full", bounds=bounds)
    predictor = gpx.predictor(model)
    assert_close(predictor(GRID), gpx.predict(model, GRID), 1e-7)
    below, above = gpx.predict(model, [4.3 - 1e-5, 4.3 + 1e-5]).mean
    assert jax.grad(lambda x: predictor(x).mean)(4.3) == pytest.approx((above - below) / 2e-5, 1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"shared": True}, {"robust": True}, {"transform": "log"}, {"y_std": 0.01}]
)
def test_each_of_several_targets_stays_inside(options):
    x, y = proportions(60)
    clipped = np.clip(1.2 * y - 0.1, 0, 1)
    assert_inside(gpx.fit(x, np.c_[y, clipped], "full", bounds=(0, 1), **options), 0, 1)


def test_a_far_bound_changes_nothing():
    x, y = proportions(60)
    free, bounded = (gpx.fit(x, y, "full", bounds=bounds) for bounds in (None, (-1e9, None)))
    assert_close(gpx.predict(bounded, GRID).mean, gpx.predict(free, GRID).mean, 1e-9)
    expected = gpx.distribution(free, GRID).interval(0.95)
    assert_close(gpx.distribution(bounded, GRID).interval(0.95), expected, 1e-4)


def test_the_beta_distribution_agrees_with_scipy():
    peer = stats.beta([0.3, 2, 40], [5, 2, 0.7], loc=-1, scale=3)
    found = Beta(peer.mean(), peer.var(), Support(-1, 2))
    levels = np.linspace(0.05, 0.95, 7)[:, None]
    for name in ("ppf", "isf", "cdf", "sf", "pdf"):
        assert_close(getattr(found, name)(levels), getattr(peer, name)(levels), 1e-9)
    assert not found.pdf([[-1.1], [2.1]]).any()


@pytest.mark.parametrize("method", ["default", "full"])
def test_an_update_keeps_the_bounds_and_may_put_mass_on_one(method):
    model = gpx.update(fitted(method), np.full(10, 4.7), np.zeros(10))
    assert_inside(model, 0, 1)
    found = gpx.distribution(model, [4.7, 1.6])
    assert found.cdf(0)[0] > 0.05 and found.sf(1 - 1e-15)[1] < 1e-3
    with pytest.raises(ValueError, match=r"1.5 at row 1 .* outside bounds=\(0.0, 1.0\)"):
        gpx.update(model, [1.0, 2.0], [0.5, 1.5])


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ((0.5, None), "outside bounds"),
        ((1, 0), "low below high"),
        ((0, np.nan), "low below high"),
        (0, "such as"),
        ("01", "such as"),
    ],
)
def test_bad_bounds_are_named(bounds, cause):
    with pytest.raises(ValueError, match=cause):
        gpx.fit(*proportions(60), bounds=bounds)


def test_the_estimator_the_command_and_the_sweep_take_bounds(tmp_path, capsys):
    x, y = proportions(60)
    estimator = GPRegressor("full", bounds=(0, 1)).fit(x[:, None], y)
    draws = estimator.sample_y(GRID[:, None], 50)
    assert draws.min() >= 0 and draws.max() <= 1

    np.save(tmp_path / "data.npy", np.c_[x, y])
    command = ["fit", f"--data={tmp_path}/data.npy", f"--out={tmp_path}/m.npz", "--method=full"]
    assert main([*command, "--bounds=0,none"]) == 0
    assert gpx.load(tmp_path / "m.npz").settings.bounds == (0, None)
    assert main([*command, "--bounds=0"]) == 1 and "LOW,HIGH" in capsys.readouterr().err

    data = gpx.Dataset("shares", x[:40, None], y[:40], x[40:, None], y[40:])
    (record,) = gpx.sweep(data, "full", runs=1, bounds=(0, 1))
    assert list(record["options"]["bounds"]) == [0, 1] and record["crps"] < 0.1
