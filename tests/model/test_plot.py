"""gpx.plot: its held-out checks and its labels."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from sklearn.calibration import calibration_curve

import gpx
from gpx.distributions.base import Normal
from gpx.distributions.from_scipy import FromScipy
from gpx.model.evaluation import held_out, reliability
from gpx.model.state import TrainingData
from tests import dense

PARAMS, X, Y, X_TEST = dense.problem(120, 2, noise_std=0.1)


@pytest.mark.parametrize("method", ["full", "default"])
def test_the_checks_in_a_plot_never_use_a_row_that_was_seen(method):
    noise = np.random.default_rng(0).normal(size=120)
    interpolating = gpx.kernels.se_ard.fix(lengthscale=0.01, std=1, noise_std=1e-3)
    model = gpx.fit(X[:90], noise[:90], method, kernel=interpolating)
    assert np.abs(gpx.predict(model, X[:90]).mean - noise[:90]).mean() < 0.1
    for rows, count in ((90, 90), (120, 30)):
        found = held_out.predictions(model, TrainingData(X[:rows], noise[:rows]))
        assert len(found.y) == count and np.abs(found.predicted.mean() - found.y).mean() > 0.5


def test_new_rows_that_equal_training_rows_by_chance_are_checked_too():
    rng = np.random.default_rng(0)
    training, new = rng.integers(0, 400, 400), rng.integers(0, 400, 900)
    assert np.isin(new, training).mean() > 0.5
    assert held_out._is_new(new, training).all()

    whole_table = rng.permutation(np.r_[training, new])
    kept = whole_table[held_out._is_new(whole_table, training)]
    assert sorted(kept) == sorted(new)

    distinct = np.arange(400)
    overlapping = np.arange(390, 900)
    assert list(overlapping[held_out._is_new(overlapping, distinct)]) == list(range(400, 900))

    entered_twice = np.r_[distinct, distinct]
    some_and_one_new = np.r_[distinct[:100], 900]
    assert list(some_and_one_new[held_out._is_new(some_and_one_new, entered_twice)]) == [900]


@pytest.mark.parametrize(("width", "panels"), [(1, 3), (2, 6), (3, 5)])
def test_plots_and_tables_keep_names_as_text(width, panels):
    name = r"<b>$\frac$"
    frame = pd.DataFrame(
        {
            name: X[:, 0],
            "day": pd.Timestamp(2024, 1, 1) + pd.to_timedelta(9 * X[:, 1], "D"),
            "site": ["$x^", "$"] * 60,
        }
    )
    model = gpx.fit(frame.iloc[:, :width], pd.Series(Y, name=name), "full")
    figure = gpx.plot(model, frame, Y)
    figure.savefig(io.BytesIO())
    assert len(figure.axes) == panels
    assert r"<b>\$\frac\$" in [axes.get_xlabel() for axes in figure.axes]
    assert "&lt;b&gt;" in model._repr_html_() and name not in model._repr_html_()


LEVELS = np.arange(100) / 100


def test_true_counts_follow_the_diagonal():
    # Each count is weighted by its probability, so the coverage is exact.
    counts = np.arange(30.0)
    mean = np.full(30, 0.7)
    poisson = scipy.stats.poisson(mean)
    ranges = reliability.pit_ranges(FromScipy(mean, mean, poisson), counts)
    assert_allclose(reliability.coverage(*ranges, LEVELS, poisson.pmf(counts)), LEVELS, atol=1e-7)


def test_true_values_and_limits_follow_the_diagonal():
    truth = scipy.stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    y = np.clip(truth, -0.3, 1)
    ranges = reliability.pit_ranges(Normal(0 * y, 0 * y + 1), y, np.sign(truth - y))
    assert_allclose(reliability.coverage(*ranges, LEVELS), LEVELS, atol=2e-3)


def test_the_reliability_curve_has_scikit_learns_points_and_wilsons_intervals():
    rng = np.random.default_rng(0)
    probability = rng.random(300)
    y = (rng.random(300) < probability).astype(float)
    predicted, observed, low, high = np.transpose(reliability.bins(probability, y))
    expected = calibration_curve(y, probability, n_bins=10, strategy="quantile")
    assert_allclose([observed, predicted], expected)
    tests = [scipy.stats.binomtest(round(30 * share), 30) for share in observed]
    wilson = [test.proportion_ci(method="wilson") for test in tests]
    assert_allclose(np.c_[low, high], wilson, atol=1e-4)


def drawn(x, y, **options):
    """Returns a fitted model, and the panels of its plot."""
    model = gpx.fit(x, y, "full", **options)
    figure = gpx.plot(model, x, y)
    figure.savefig(io.BytesIO())
    return model, figure.axes


def band_of(axes):
    return axes.collections[-1].get_paths()[0].vertices[:, 1]


def test_two_classes_have_a_probability_and_a_reliability_curve():
    y = np.where(X[:, 0] + 0.3 * X[:, 1] > np.median(X[:, 0]), r"$\frac$", "$")
    model, (curve, reliable, spread) = drawn(X[:, 0], y)
    assert curve.get_ylabel() == r"probability that y is \$\frac\$"
    assert 0 <= band_of(curve).min() < band_of(curve).max() <= 1
    held = gpx.cross_validate(model).mean
    log_loss = -np.log(np.where(y == "$", 1 - held, held)).mean()
    assert reliable.get_title().startswith(f"log loss {log_loss:.3g};")
    assert len(spread.get_legend().get_texts()) == 2
    assert "noise std, of the log odds" in repr(model)


def test_counts_are_drawn_as_rates_and_the_exposure_is_no_input():
    table = pd.DataFrame({"age": X[:, 0], "years": 1.0 + np.arange(120) % 5})
    counts = np.random.default_rng(0).poisson(table.years * np.exp(np.sin(table.age)))
    model, (curve, _, _) = drawn(table, counts, exposure="years")
    assert curve.get_ylabel() == "y per unit of years"
    assert_allclose(curve.collections[0].get_offsets()[:, 1], counts / table.years)
    ages, rates = curve.lines[0].get_data()
    assert_allclose(rates, gpx.predict(model, {"age": ages, "years": 1}).mean)
    assert "overdispersion std, of the log rate" in repr(model)
    with pytest.raises(ValueError, match="needs counts"):
        gpx.plot(model, table, counts + 0.5)


def test_limits_are_marked_and_are_not_scored_as_values():
    is_low = np.quantile(Y, 0.3) > Y
    y = np.maximum(Y, np.quantile(Y, 0.3))
    model, (curve, scatter, _) = drawn(X[:, 0], y, censored=-1 * is_low)
    for axes in (curve, scatter):
        measured, limits, *_ = axes.collections
        assert (len(measured.get_offsets()), len(limits.get_offsets())) == (84, 36)
    rmse = np.sqrt(np.mean((gpx.cross_validate(model).mean - y)[~is_low] ** 2))
    assert scatter.get_title() == f"RMSE {rmse:.3g}, of the 84 measured rows"
    assert "y_std" not in repr(model)


def test_the_checks_count_rows_by_their_weight():
    weight = np.arange(120) % 4
    model = gpx.fit(X[:, 0], Y, "full", sample_weight=weight)
    errors = gpx.cross_validate(model).mean - Y[weight > 0]
    rmse = np.sqrt(np.average(errors**2, weights=weight[weight > 0]))
    given = gpx.plot(model, X[:, 0], Y, sample_weight=weight).axes[1]
    assert given.get_title() == f"RMSE {rmse:.3g}"
    assert "noise std, at weight 1" in repr(model)


def test_the_bands_of_effects_stay_inside_the_bounds():
    table = pd.DataFrame({"dose": X[:, 0], "site": ["a", "b"] * 60})
    _, axes = drawn(table, np.clip(3 * X[:, 0], 0, 1), bounds=(0, 1))
    assert 0 <= band_of(axes[0]).min() < band_of(axes[0]).max() <= 1
