"""A float32 fit runs no float64 program, which an accelerator may run slowly or not at all."""

import jax
import numpy as np
import pytest

import gpx
from gpx import runtime
from tests import dense

_, X, Y, _ = dense.problem(60, 2)


def has_float64(method, dtype, **options):
    with jax.enable_x64(), runtime.recording_programs() as programs:
        prediction = gpx.predict(gpx.fit(X, Y, method, dtype=dtype, **options), X)
    assert np.std(prediction.mean - Y) < np.std(Y) / 2
    executables = {program.executable for program in programs}
    return any("f64[" in executable.as_text() for executable in executables)


def test_a_float64_program_would_be_noticed():
    assert has_float64("full", "float64")


@pytest.mark.parametrize(
    ("method", "options"), [("default", {}), ("full", {}), ("vecchia", {"m": 8})]
)
def test_fitting_and_predicting_stay_in_float32(method, options):
    assert not has_float64(method, "float32", **options)
