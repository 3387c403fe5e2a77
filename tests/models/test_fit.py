import os
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import gpx
from tests import dense
from tests.dense import assert_close

PARAMS, X, Y, X_TEST = dense.problem(50, 2)
FRAME = pd.DataFrame(X, columns=["depth", "age"])


def fit(x=X, y=Y, **options):
    return gpx.fit(x, y, **{"method": "sod", "m": 20} | options)


def replaced(array, value):
    array = array.copy()
    array[7] = value
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(int),
        lambda a: a.tolist(),
        np.float32,
        pd.DataFrame,
        lambda a: a.reshape(50, -1),
        np.asfortranarray,
        jnp.asarray,
    ],
)
def test_any_container_gives_the_clean_arrays_result(convert):
    x, y = np.round(100 * X), np.round(100 * Y)
    assert_close(gpx.predict(fit(convert(x), convert(y)), convert(x)), gpx.predict(fit(x, y), x), 0)


def test_one_dimensional_x_is_one_column():
    assert_close(gpx.predict(fit(X[:, 0]), X[:, 0]), gpx.predict(fit(X[:, :1]), X[:, :1]), 0)


@pytest.mark.parametrize("method", list(gpx.methods.BY_NAME))
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": replaced(X, np.nan)}, "x has NaN at row 7, column 0"),
        ({"y": replaced(Y, np.inf)}, "y has inf at row 7"),
        ({"y": Y[1:]}, "49 rows, but the inputs have 50"),
        ({"y": X[..., None]}, "one target column"),
        ({"x": X[:0], "y": Y[:0]}, "no rows"),
        ({"x": FRAME.assign(site=list(map("row {}".format, range(50))))}, "identifiers"),
        ({"x": X * 1e200}, "Change its units"),
        ({"m": 0}, "m must be a whole number of at least 1"),
        ({"m": 2.5}, "m must be a whole number"),
        ({"kernel": "rbf"}, "Unknown kernel 'rbf'. Use one of se_ard"),
        ({"kernal": "se_ard"}, "Unknown option 'kernal'"),
        ({"params": PARAMS._replace(log_lengthscale=np.zeros(3))}, r"needs shape \(2,\)"),
    ],
)
def test_bad_input_names_its_cause(change, message, method):
    with pytest.raises(ValueError, match=message):
        fit(method=method, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gp"}, "Unknown method 'gp'. Use one of full"),
        ({"hyperparameters": "separate"}, "applies to local"),
        ({"fixed": True}, "Pass them as params"),
        ({"kernel": lambda p, a, b: -dense.se(p, a, b)}, "positive definite"),
    ],
)
def test_bad_options_name_their_cure(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_bad_test_inputs_name_their_cause():
    model = fit(FRAME)
    for x_test, message in [
        (X[:, :1], "1 columns, but the model was fitted on 2"),
        (replaced(X, np.nan), "NaN at row 7"),
        (FRAME[["age"]], "lacks the columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpx.predict(model, x_test)


def test_m_above_n_uses_n_and_says_so():
    with pytest.warns(UserWarning, match="m = 2 is used"):
        model = fit(X[:2], Y[:2])
    assert np.isfinite(np.hstack(gpx.predict(model, X))).all()
    assert "m = 2 is used" in repr(model)


def test_a_job_too_large_for_memory_is_refused_with_a_way_out():
    with pytest.raises(MemoryError, match=r"24,000\.0 GB.*hybrid with m = \d+ would fit"):
        gpx.fit(np.zeros(10**6), np.zeros(10**6), "full")


def test_a_million_test_rows_take_little_more_memory_than_the_answer():
    model, x_test = fit(), np.tile(X, (20_000, 1))
    gpx.predict(model, x_test[:20_000])
    tracemalloc.start()
    mean = gpx.predict(model, x_test).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * mean.nbytes
    assert_close(mean[-50:], gpx.predict(model, X).mean)


def test_fixed_params_are_kept_in_the_users_units():
    model = fit(m=50, params=PARAMS, fixed=True)
    mean, variance = dense.predict(PARAMS, X, Y - Y.mean(), X_TEST)
    assert_close(
        (model.params, gpx.predict(model, X_TEST)), (PARAMS, (mean + Y.mean(), variance, 0.04))
    )
    assert (model.evaluations, model.stop_reason) == (0, "fixed")


def test_learning_starts_from_given_params():
    learned = fit()
    assert fit(params=learned.params).evaluations < fit(start="authors").evaluations / 2
    assert_close(fit(params=PARAMS, max_iterations=0).params, PARAMS)


def test_columns_are_matched_and_summarised_by_name():
    model = fit(FRAME, pd.Series(Y, name="yield"))
    assert_close(
        gpx.predict(model, FRAME[["age", "depth"]].assign(note="x")), gpx.predict(model, X), 0
    )
    assert f"lengthscale, age    {np.exp(model.params.log_lengthscale[1]):.4g}" in repr(model)
    assert "of yield" in repr(model)


def test_summary_warns_of_noise_at_its_floor_and_of_stopping_early():
    assert "noise is at its floor" in repr(fit(y=X[:, 0]))
    assert "not converged" in repr(fit(max_iterations=1, start="authors"))


def test_own_kernel_matches_the_built_in_one_and_must_be_passed_to_load(tmp_path):
    model = fit(kernel=dense.se)
    assert_close(gpx.predict(model, X_TEST), gpx.predict(fit(start="authors"), X_TEST), 1e-5)
    gpx.save(model, tmp_path / "own.npz")
    with pytest.raises(ValueError, match=r"kernel=\.\.\."):
        gpx.load(tmp_path / "own.npz")
    assert_close(
        gpx.predict(gpx.load(tmp_path / "own.npz", kernel=dense.se), X), gpx.predict(model, X), 0
    )


def test_damaged_and_newer_files_get_clear_errors(tmp_path):
    path = tmp_path / "model.npz"
    gpx.save(fit(), path)
    whole = path.read_bytes()
    middle = whole.index(np.asarray(fit()._posterior.weights).tobytes())
    for content in (
        b"",
        b"mean,std\n",
        whole[:-100],
        whole[:middle] + b"x" * 8 + whole[middle + 8 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not a gpx model"):
            gpx.load(path)
    np.savez(path, format_version=99)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        gpx.load(path)


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_earlier_model(failure, tmp_path, monkeypatch):
    def fail(_):
        raise failure

    gpx.save(fit(), tmp_path / "model.npz")
    earlier = (tmp_path / "model.npz").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        gpx.save(fit(y=-Y), tmp_path / "model.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]
