"""What released versions wrote must still load, and predict what it did."""

import json
import pickle

import numpy as np
import pytest

import gpx
from tests.dense import FIXTURES, assert_close


def expected(path):
    recorded = json.loads((path.parent / "predictions.json").read_text())
    return recorded["x_test"], np.array(recorded[path.stem])


def each(pattern):
    paths = sorted(FIXTURES.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


@each("models-v*/*.npz")
def test_model_files_predict_what_they_did(path, tmp_path):
    x_test, answer = expected(path)
    model = gpx.load(path)
    assert_close(np.stack(gpx.predict(model, x_test)[:2]), answer, 1e-7)
    gpx.save(model, tmp_path / "again.npz")
    assert repr(gpx.load(tmp_path / "again.npz")) == repr(model)


@each("pickles-v*/*.pkl")
def test_pickles_predict_what_they_did_also_when_pickled_again(path):
    x_test, answer = expected(path)
    loaded = pickle.loads(path.read_bytes())
    for held in (loaded, pickle.loads(pickle.dumps(loaded))):
        if isinstance(held, gpx.Model):
            actual = gpx.predict(held, x_test)[:2]
        else:
            actual = held.predict(x_test, return_std=True)
        assert_close(np.stack(actual), answer, 1e-4 if "float32" in path.stem else 1e-7)
        assert repr(held)


NAMED = json.loads((FIXTURES / "named-methods.json").read_text())


@pytest.mark.parametrize("case", NAMED["predictions"])
def test_named_methods_fit_as_they_did_at_efdf775(case):
    name, rows = case.split()
    x, y = (NAMED[field][: int(rows)] for field in "xy")
    model = gpx.fit(x, y, name, None if name == "full" else 24)
    actual = np.stack(gpx.predict(model, NAMED["x_test"])[:2])
    assert_close(actual, np.array(NAMED["predictions"][case]), 1e-5)


@each("pickles-v2/[!e]*.pkl")
def test_released_models_still_update(path):
    x_test, answer = expected(path)
    model = pickle.loads(path.read_bytes())
    updated = gpx.update(model, np.repeat(x_test, 2, 0), np.repeat(answer[0] + 1, 2, 0))
    assert np.mean(gpx.predict(updated, x_test).mean - answer[0]) > 0.05
