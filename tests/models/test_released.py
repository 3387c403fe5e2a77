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
