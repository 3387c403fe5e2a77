"""`split`: its columns, its scores, cross-validation across it, and the warning that names it."""

import dataclasses
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import gpx
from gpx.cli.main import main
from gpx.learning.splits import Split
from gpx.methods.default.ensemble import HeldOutPredictions
from gpx.model.evaluation import folds, held_out
from gpx.model.explanation import summary
from gpx.model.fitting import assessment, job, one_target
from gpx.model.prediction import new_rows
from gpx.model.several_targets import targets
from gpx.sklearn import GPRegressor
from gpx.tables import encoding
from gpx.tables.encoding import UnseenLevelWarning
from gpx.transforms.steps import through
from gpx.types import Prediction

ROWS = 240
_rng = np.random.default_rng(0)
_subject = _rng.permutation(ROWS) % 12
TABLE = pd.DataFrame(
    {
        "dose": _rng.uniform(0, 6, ROWS),
        "age": _rng.uniform(size=ROWS),
        "subject": [f"s{chr(97 + i)}" for i in _subject],
    }
)
# Each subject has an offset, which only that subject's own rows reveal.
Y = (2 * np.sin(TABLE.dose) + _rng.normal(size=12)[_subject]).to_numpy()
Y = Y + 0.1 * _rng.normal(size=ROWS)
DATED = TABLE.assign(day=pd.date_range("2020-01-01", periods=ROWS))
# Twenty times in no order, three rows at each.
X_SMALL = np.c_[_rng.permutation(60) // 3, _rng.uniform(0, 6, 60)]
Y_SMALL = np.sin(X_SMALL[:, 0] / 3) + np.sin(X_SMALL[:, 1]) + 0.1 * _rng.normal(size=60)


def rmse(prediction, y=Y):
    return np.sqrt(np.nanmean((prediction.mean - y) ** 2))


def prepared(table, **options):
    return job.prepare(table, None, None, 0, None, "float64", None, options, pad=True)


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    return [each for each in caught if issubclass(each.category, UserWarning)]


@pytest.fixture(scope="module")
def at_random():
    return gpx.fit(TABLE, Y)


@pytest.fixture(scope="module")
def by_group():
    return gpx.fit(TABLE, Y, split="group:subject")


@pytest.fixture(scope="module")
def dated():
    return gpx.fit(DATED, Y)


@pytest.fixture(scope="module")
def exact():
    return gpx.fit(X_SMALL, Y_SMALL, "full")


@pytest.mark.parametrize("kernel", [None, "se_ard"])
def test_the_splits_features_hold_its_columns(kernel):
    table = DATED.assign(id=range(ROWS), age=TABLE.age.mask(TABLE.age > 0.9))

    def values(split):
        made = prepared(table, split=split, kernel=kernel)
        return through(made.first_steps, made.x)[:, list(made.settings.split_features)]

    assert np.array_equal(np.diff(values("time:day"), axis=0), np.ones((ROWS - 1, 1)))
    assert np.array_equal(values("time:0"), table[["dose"]])
    assert values("time:age").shape == (ROWS, 1)
    assert values("space:dose,age").shape == (ROWS, 2)
    groups = values("group:subject")
    assert np.array_equal((groups[:, None] == groups).all(2), _subject[:, None] == _subject)
    assert values("group:id").size == values("random").size == 0


def test_a_label_wins_over_a_position():
    table = TABLE.set_axis(["1", "first", "subject"], axis=1)
    assert prepared(table, split="time:1").settings.split_features == (0,)


@pytest.mark.parametrize(
    ("split", "message"),
    [
        ("time:week", "'week'.*dose, age, subject"),
        ("group:9", "position from 0 to 3"),
        ("time:subject", 'holds text.*split="group:subject"'),
        ("space:dose,subject", "needs numbers"),
        ("space:dose,0", "one column twice"),
        ("time:arm", "at least 3 different times, but finds 2"),
        ("group:arm", "at least 3 different groups, but finds 2"),
        ("subject", "group:COLUMN"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(split, message):
    with pytest.raises(ValueError, match=message):
        gpx.fit(TABLE.assign(arm=_subject % 2), Y, split=split)


def test_each_target_needs_enough_groups():
    y = pd.DataFrame({"whole": Y, "rare": np.where(_subject < 2, Y, np.nan)})
    with pytest.raises(ValueError, match="finds 2 in the rows that have target rare"):
        gpx.fit(TABLE, y, split="group:subject")


@pytest.mark.parametrize("options", [{"method": "full"}, {"m": 16}])
def test_a_named_method_points_to_cross_validate(options):
    with pytest.raises(ValueError, match=r'no option split.*cross_validate\(model, split="time:0"'):
        gpx.fit(TABLE, Y, split="time:0", **options)


def test_scores_say_how_their_rows_were_held_out(at_random, by_group, dated):
    assert at_random.scores["split"] == dated.scores["split"] == "random"
    assert by_group.scores["split"] == "group:subject"
    assert dated.scores["later"]["split"] == "time:day"
    assert "later" not in at_random.scores | by_group.scores
    assert "rows held out at random" in repr(at_random)
    page = dated._repr_html_()
    assert "rows held out at random" in page and "forecast error: RMSE" in page
    assert "rows held out by day and predicted from earlier rows" in page
    for model in (at_random, by_group, dated):
        assert model._posterior.across_split is None
        assert pickle.loads(pickle.dumps(model)).scores == model.scores


def test_the_score_for_new_groups_includes_their_offsets(at_random, by_group):
    offsets = np.std(Y - 2 * np.sin(TABLE.dose))
    assert at_random.scores["rmse"] < offsets / 2
    assert by_group.scores["rmse"] == pytest.approx(offsets, rel=0.4)
    assert rmse(gpx.cross_validate(by_group)) == pytest.approx(offsets, rel=0.4)
    assert rmse(gpx.cross_validate(at_random, "group:subject")) > 0.8 * offsets
    assert rmse(gpx.cross_validate(by_group, "random")) < 0.8 * offsets


def test_scores_without_a_split_are_loaded_as_random(at_random):
    old = {name: value for name, value in at_random.scores.items() if name != "split"}
    loaded = pickle.loads(pickle.dumps(dataclasses.replace(at_random, scores=old)))
    assert loaded.scores == at_random.scores


def held_with_error(model, error):
    """Predictions of the last 60 rows, each off by this many stds of the targets."""
    rows = np.arange(ROWS - 60, ROWS)
    y = model._rows.take(rows).standardised(model._scaling, "float64").y
    variance = np.full(60, error**2 / 2)
    return HeldOutPredictions(rows, Prediction(y + error * (-1.0) ** rows, variance, variance))


@pytest.mark.parametrize(
    ("split", "warning"),
    [
        (None, "The model cannot forecast: for rows later in column day"),
        ("time:day", 'The model does no better than predicting the mean across split="time:day"'),
        ("group:subject", 'The model does no better than predicting the mean across split="group'),
    ],
)
def test_a_model_with_no_skill_across_the_split_says_so(dated, split, warning):
    settings = dataclasses.replace(dated.settings, split=split)
    model = dataclasses.replace(dated, settings=settings, warnings=())
    good = held_with_error(model, 0.1)
    bad = held_with_error(model, 1.5)
    validated = bad if split == "group:subject" else good
    useless = one_target.assessed(
        model, assessment.HeldOutSets(validated, None, bad), np.arange(ROWS)
    )
    (message,) = useless.warnings
    assert message.startswith(warning)
    assert useless.scores["split"] == (split or "time:day")
    assert useless.scores["rmse"] == pytest.approx(1.5 * Y.std(), rel=0.05)
    useful = one_target.assessed(model, assessment.HeldOutSets(good, None, good), np.arange(ROWS))
    assert not useful.warnings


def test_several_targets_share_the_splits_that_all_were_scored_on(dated):
    both = targets.joined([dated, dated]).scores
    assert (both["split"], both["later"]["split"]) == ("random", "time:day")
    assert both["later"]["rmse"].tolist() == [dated.scores["later"]["rmse"]] * 2
    unaudited = dataclasses.replace(dated, scores=dated.scores["later"])
    assert targets.joined([dated, unaudited]).scores["split"] == "time:day"


@pytest.mark.parametrize("option", ["shared", "robust"])
def test_shared_and_robust_fits_follow_the_split(option):
    y = Y if option == "robust" else np.c_[Y, 1 - Y + np.cos(TABLE.dose)]
    model = gpx.fit(TABLE, y, split="group:2", **{option: True})
    assert "in whole groups by subject" in next(summary._held_out(model._parts[0]))
    assert all(part._posterior.across_split is None for part in model._parts)
    if option == "shared":
        errors = gpx.cross_validate(model).mean - y
        np.testing.assert_allclose(model.scores["rmse"], np.sqrt(np.mean(errors**2, 0)), 0.05)
    first = gpx.cross_validate(model).mean.reshape(ROWS, -1)[:, 0]
    assert 0.7 < np.std(first - Y) / np.std(Y - 2 * np.sin(TABLE.dose)) < 1.6


def test_correlated_targets_are_held_out_a_whole_row_at_a_time():
    # The two targets share all their noise, so either would give the other away.
    x = np.arange(40) // 2
    noise = np.random.default_rng(0).normal(size=40)
    y = np.c_[x + noise, 3 - x - noise]
    y[::7, 1] = np.nan
    y[::21] = np.nan
    model = gpx.fit(x, y, correlated=True, split="group:0")
    assert model.scores["split"] == "group:0" and np.all(model.scores["rmse"] > 0.7)
    across = gpx.cross_validate(model)
    assert np.isfinite(across).all() and 0.7 < rmse(across, y) < 2


def textbook_mean(model, given, wanted):
    """The exact GP's mean, with the model's hyperparameters and the mean of all the targets."""
    lengthscale, signal, noise = map(np.exp, model.params)
    z = X_SMALL / lengthscale
    k = signal**2 * np.exp(-np.sum((z[:, None] - z) ** 2, 2) / 2)
    noisy = k[np.ix_(given, given)] + noise**2 * np.eye(given.sum())
    centred = Y_SMALL[given] - Y_SMALL.mean()
    return Y_SMALL.mean() + k[np.ix_(wanted, given)] @ np.linalg.solve(noisy, centred)


def test_each_window_is_predicted_from_the_past_and_the_first_from_the_future(exact):
    predicted = gpx.cross_validate(exact, split="time:0")
    windows = X_SMALL[:, 0] // 2
    for window in range(10):
        given = windows < window if window else windows > 0
        expected = textbook_mean(exact, given, windows == window)
        np.testing.assert_allclose(predicted.mean[windows == window], expected, atol=1e-5)


@pytest.mark.parametrize("split", ["group:0", "space:0,1"])
def test_groups_and_blocks_are_predicted_from_the_others(exact, split):
    predicted = gpx.cross_validate(exact, split=split)
    for fold in folds.across(Split.parse(split), X_SMALL, exact._columns):
        is_held = np.isin(np.arange(60), fold.held_out)
        expected = textbook_mean(exact, ~is_held, is_held)
        np.testing.assert_allclose(predicted.mean[is_held], expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["time", "group"])
@pytest.mark.parametrize("sizes", [(97, 1, 1), (1, 1, 97), (1, 97, 1), (5,) * 30])
def test_folds_keep_labels_whole_however_uneven_they_are(kind, sizes):
    x = np.r_[np.repeat(np.arange(len(sizes)), sizes), np.nan][:, None]
    found = folds.across(Split(kind, ("0",)), x, encoding.numeric_columns(1, None))
    assert sorted(np.hstack([fold.held_out for fold in found])) == list(range(len(x)))
    for given, held in found:
        assert len(given) and not set(x[given, 0]) & set(x[held, 0])


def test_cross_validate_checks_its_split(exact):
    with pytest.raises(ValueError, match="position from 0 to 1"):
        gpx.cross_validate(exact, split="time:date")


def test_a_plot_follows_the_split(by_group, dated):
    figure = gpx.plot(by_group, TABLE, Y)
    assert "in whole groups by subject" in figure.subfigs[0].subfigs[1].get_suptitle()
    in_time = dataclasses.replace(
        dated, settings=dataclasses.replace(dated.settings, split="time:3")
    )
    shown = held_out.predictions(in_time, in_time._rows)
    assert "predicted from earlier rows" in shown.source
    assert sorted(shown.y) == sorted(Y[ROWS // 10 :])


@pytest.mark.parametrize("verb", [gpx.predict, gpx.distribution, gpx.sample, gpx.covariance])
def test_rows_of_new_groups_bring_one_warning_that_points_to_split(at_random, verb):
    (warning,) = warnings_of(verb, at_random, TABLE[:30].assign(subject="new"))
    assert (warning.category, warning.filename) == (UnseenLevelWarning, __file__)
    assert "'new' in column subject" in str(warning.message)
    assert 'split="group:subject"' in str(warning.message)


def test_rows_beyond_the_data_bring_one_too(at_random, dated):
    beyond = DATED[:30].assign(dose=7.0)
    (warning,) = warnings_of(gpx.predict, at_random, beyond)
    assert warning.category is new_rows.NewRowsWarning and 'split="time:dose"' in str(
        warning.message
    )
    assert len(warnings_of(gpx.predict, dated, beyond)) == 1
    unforecast = dataclasses.replace(dated, scores=at_random.scores)
    later = DATED[:30].assign(day=pd.Timestamp("2021-01-01"))
    (warning,) = warnings_of(gpx.predict, unforecast, later)
    assert str(warning.message).endswith('split="time:day".')


def test_rows_off_the_map_are_pointed_to_a_split_in_space(at_random):
    steps = prepared(TABLE, place=("age", "dose")).first_steps
    model = dataclasses.replace(at_random, _scaling=at_random._scaling._replace(input_steps=steps))
    (warning,) = warnings_of(new_rows.encoded, model, TABLE[:30].assign(dose=7.0))
    assert str(warning.message).endswith('split="space:dose,age".')


def test_other_rows_and_other_models_bring_none(at_random, by_group, dated, exact):
    beyond = TABLE[:30].assign(dose=7.0)
    assert not warnings_of(gpx.predict, at_random, TABLE)
    assert not warnings_of(gpx.predict, at_random, beyond[:5])
    assert not warnings_of(gpx.predict, at_random, pd.concat([beyond, TABLE[:40]]))
    assert not warnings_of(gpx.predict, by_group, beyond)
    assert not warnings_of(gpx.predict, exact, X_SMALL + 100)
    assert not warnings_of(gpx.predict, dated, beyond.assign(day=pd.Timestamp("2021-01-01")))
    assert not warnings_of(gpx.cross_validate, at_random, "group:subject")
    (warning,) = warnings_of(gpx.predict, by_group, TABLE[:30].assign(subject="new"))
    assert "split" not in str(warning.message)


def test_a_traced_prediction_brings_none(at_random):
    predictor = gpx.predictor(at_random)
    assert not warnings_of(jax.eval_shape, predictor, np.full((30, 14), 99.0))


def test_the_estimator_takes_split_and_place_and_warns_once(by_group):
    estimator = GPRegressor(split="group:subject", place=()).fit(TABLE, Y)
    assert estimator.model_.scores == by_group.scores
    assert estimator.model_.settings.place == ()
    new = TABLE[:30].assign(subject="new")
    assert len(warnings_of(estimator.predict, new, return_cov=True)) == 1
    assert len(warnings_of(estimator.sample_y, new)) == 1


def test_the_commands_number_columns_as_the_file_does(tmp_path, capsys):
    data = tmp_path / "visits.csv"
    out = tmp_path / "model.npz"
    TABLE.assign(y=Y)[["y", *TABLE]].to_csv(data, index=False, header=False)
    arguments = ["fit", f"--data={data}", f"--out={out}", "--target=0"]
    assert main([*arguments, "--split=group:3", "--place="]) == 0
    assert "in whole groups by column 3" in capsys.readouterr().out
    settings = gpx.load(out).settings
    assert (settings.split, settings.place) == ("group:2", ())
    for flag in ("--split=time:0", "--place=0,1"):
        assert main([*arguments, flag]) == 1
        assert "not an input" in capsys.readouterr().err


@pytest.mark.parametrize(("times", "is_checked"), [([1, 8, 1], True), ([8, 1, 1], False)])
def test_a_few_rows_at_uneven_times_are_fitted_and_any_lack_of_a_check_is_told(times, is_checked):
    x = np.c_[np.repeat([0, 1, 2], times), X_SMALL[:10, 1]]
    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            model = gpx.fit(x, Y_SMALL[:10], seed=seed, split="time:0", max_iterations=25)
        assert np.isfinite(gpx.predict(model, x + 1)).all()
        assert any("not checked across" in each for each in model.warnings) != is_checked
