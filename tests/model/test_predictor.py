"""gpx.predictor: its agreement with `predict`, its precision and its compiled programs."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import gpx
from gpx.model.prediction import predictive, traced
from gpx.transforms import calendar
from gpx.transforms.features import Indicators
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(120, 2, noise_std=0.1)


def test_without_float64_the_predictor_still_computes_in_it():
    model = gpx.fit(X, 100 + np.sin(X[:, 0]), "full", trend="linear")  # no noise, so huge weights
    f = gpx.predictor(model)
    np.testing.assert_allclose(f(X_TEST).mean, gpx.predict(model, X_TEST).mean, atol=1e-4)

    def slopes(f, x):
        return jax.vmap(jax.grad(lambda point: f(point).mean))(x)

    for found in (
        slopes(f, X[:7]),
        jax.jit(slopes)(f, X[:7]),
        jax.jit(lambda x: slopes(f, x))(X[:7]),
    ):
        np.testing.assert_allclose(found, np.c_[np.cos(X[:7, 0]), np.zeros(7)], atol=2e-3)


def test_predictors_of_one_shape_but_of_different_methods_share_no_program():
    x, apply = np.linspace(0, 6, 40), jax.jit(lambda f, points: f(points).mean)
    for method in ("local", "experts"):
        model = gpx.fit(x, np.sin(3 * x) + 0.3 * np.cos(40 * x), method, 10)
        np.testing.assert_allclose(
            apply(gpx.predictor(model), x), gpx.predict(model, x).mean, atol=1e-4
        )


def predicted(model, table):
    with warnings.catch_warnings(action="ignore"):  # of new levels
        return gpx.predict(model, table)


def test_text_gaps_and_new_levels_are_treated_as_predict_treats_them():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "depth": rng.uniform(0, 6, 120).round(1),  # so that donors tie
            "dose": np.where(np.arange(120) % 5, rng.uniform(size=120), np.nan),
            "soil": rng.choice(["clay", "loam", "sand"], 120),
            "wet": rng.choice(["dry", "wet"], 120),
            "site": [f"s{i % 50:02}" for i in range(120)],
        }
    )
    y = np.sin(table.depth) + (table.soil == "clay") + (table.wet == "wet") + table.dose.fillna(2)
    y += np.resize(rng.normal(size=50), 120)
    kernel = gpx.kernels.se_ard.on(["depth", "dose", "soil", "wet"]) + gpx.kernels.levels.on("site")
    model = gpx.fit(table, y, "full", kernel=kernel, y_std=np.full(120, 0.1), max_iterations=1)

    rows = table[:60].copy()
    rows.loc[20:40, "depth"] = np.nan
    rows.loc[[1, 21], "soil"] = ["peat", None]
    rows.loc[[2, 22], "wet"] = ["damp", None]
    rows.loc[3, "site"] = None
    soil = (rows.soil.to_numpy(object)[:, None] == ["clay", "loam", "sand"]).astype(float)
    soil[21] = np.nan
    wet = rows.wet.map({"dry": 0, "damp": 0.5, "wet": 1})
    x = np.c_[rows.depth, rows.dose, soil, wet, rows.site.str[1:].astype(float)]

    f, expected = gpx.predictor(model), predicted(model, rows)
    assert_close(f(x), expected, 1e-6)
    with jax.enable_x64():
        slopes = jax.jit(jax.vmap(jax.grad(lambda point: f(point).mean)))(x)
    ahead, behind = (predicted(model, rows.assign(depth=rows.depth + h)) for h in (1e-6, -1e-6))
    assert_close(slopes[4:, 0], (ahead.mean - behind.mean)[4:] / 2e-6, 1e-6)
    assert np.isfinite(slopes).all()


def test_the_default_finds_its_levels_and_repeated_values_in_rounded_inputs():
    rng = np.random.default_rng(0)
    station = np.arange(120) % 20
    table = pd.DataFrame(
        {
            "height": rng.uniform(100, 900, 20)[station],
            "load": rng.uniform(size=120),
            "site": list("abc") * 40,
        }
    )
    y = rng.normal(size=20)[station] + table.load + (table.site == "b")
    model = gpx.fit(table, y + 0.05 * rng.normal(size=120))
    rows = table[:24].copy()
    rows.loc[20:, "load"] = [np.nan, 0.5, 0.5, 0.5]
    rows.loc[21:22, "site"] = ["new", None]
    x = np.c_[rows[["height", "load"]], rows.site.to_numpy(object)[:, None] == list("abc")]
    x[22, 2:] = np.nan
    found = jax.jit(jax.vmap(gpx.predictor(model)))(x.astype(np.float32))
    encoded = np.c_[x[:, :2], rows.site.map({"a": 0, "b": 1, "c": 2, "new": -1})]
    assert_close(found, predictive.predict_encoded(model, encoded), 1e-5)
    # `predict` gives a new level a code from its name, which only decides what rows are near it.
    assert_close(found, predicted(model, rows), 1e-3)


def test_a_correlated_target_shares_noise_with_the_record_that_lacks_it():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 6, 40)
    common = np.sin(x) + 0.3 * rng.normal(size=40)
    y = np.c_[common, common + 0.03 * rng.normal(size=40)]
    y[:20, 1] = np.nan
    model = gpx.fit(x, y, "full", correlated=True)
    points = np.r_[x[15:25], x[5] + 1e-3, np.nan]
    expected = gpx.predict(model, points)
    assert np.abs(expected.mean[:5, 1] - common[15:20]).max() < 0.1
    assert_close(jax.jit(gpx.predictor(model))(points), expected, 1e-5)


@pytest.mark.parametrize(("method", "options"), [("pcg", {}), ("local", {"clustering": "fpc"})])
def test_methods_that_scatter_or_take_an_argmin_need_no_float64(method, options):
    model = gpx.fit(X, Y, method, 20, params=PARAMS, fixed=True, **options)
    assert_close(gpx.predictor(model)(X_TEST), gpx.predict(model, X_TEST), 1e-6)


def test_second_derivatives_need_no_float64():
    x = np.linspace(0, 6, 40)
    f = gpx.predictor(gpx.fit(x, 100 + np.sin(x), "full"))
    curvatures = jax.vmap(jax.hessian(lambda point: f(point).mean))(x[5:-5])
    np.testing.assert_allclose(curvatures, -np.sin(x[5:-5]), atol=2e-3)


def test_inputs_that_would_be_misread_are_refused():
    table = pd.DataFrame(X, columns=["a", "b"])
    f = gpx.predictor(gpx.fit(table, Y, "full", params=PARAMS, fixed=True))
    for bad, message in [
        (table[["b", "a"]], "training order"),
        (table.assign(b="clay"), "only numbers"),
        ([np.inf, 0], "not finite"),
        ([1e60, 0], "enable_x64"),
    ]:
        with pytest.raises(ValueError, match=message):
            f(bad)


@pytest.mark.parametrize("count", [1, 2, 3, 40, 41])
def test_indicators_are_undone_with_their_gaps_and_new_levels(count):
    codes = np.r_[np.arange(count), -1, np.nan][:, None]
    step = Indicators((count,))
    np.testing.assert_array_equal(step.inverse(step.forward(codes)), codes)


def test_the_time_of_day_has_the_same_bits_in_jax(x64):
    days = 19_000 + np.arange(288) / 288
    found = jax.jit(calendar.fields_of)(days)[calendar.TIME_OF_DAY]
    np.testing.assert_array_equal(found, calendar.fields_of(days)[calendar.TIME_OF_DAY])


def test_under_vmap_one_condition_serves_the_batch_so_that_imputations_can_be_skipped():
    over_batch = jax.vmap(traced._any_in_batch, out_axes=None)
    assert over_batch(np.array([False, True])) and not over_batch(np.array([False, False]))
