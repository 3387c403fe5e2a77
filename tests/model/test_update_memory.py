"""An update that cannot fit in memory is refused before it starts."""

import dataclasses

import numpy as np
import pytest

import gpx
from gpx.model.fitting import memory
from gpx.model.state import TrainingData
from gpx.runtime import machine
from tests import dense

PARAMS, X, Y, _ = dense.problem(60, 2)


@pytest.fixture(scope="module")
def full():
    return gpx.fit(X, Y, "full", params=PARAMS, fixed=True)


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setattr(machine, "available_bytes", lambda: 10**9)


def is_refused(model, rows):
    new = TrainingData(np.broadcast_to(0.0, (rows, 2)), np.broadcast_to(0.0, rows))
    try:
        memory.require_room_to_update(model, [new] * len(model._parts))
    except MemoryError as error:
        assert "Add fewer rows" in str(error)
        return True
    return False


@pytest.mark.parametrize(
    ("name", "too_many"),
    [
        ("full", 12_000),  # One matrix of this side takes 1.15 GB.
        ("sod", 12_000),
        ("local", 4_000_000),  # So many rows by m = 60 take 1.9 GB.
        ("experts", 4_000_000),
        ("pcg", 4_000_000),
        ("default", 4_000_000),
        ("fitc", None),  # These hold only m by m matrices.
        ("hybrid", None),
        ("vfe", None),
        ("svgp", None),
        ("rff", None),
    ],
)
def test_only_an_update_that_cannot_fit_is_refused(full, name, too_many):
    model = dataclasses.replace(full, method=gpx.methods.BY_NAME[name])
    assert not is_refused(model, 1000)
    assert is_refused(model, too_many or 4_000_000) == bool(too_many)


def test_the_factor_of_every_target_counts(full):
    assert not is_refused(full, 4000)
    assert is_refused(dataclasses.replace(full, _targets=(full,) * 8), 4000)  # 8 times 0.13 GB


@pytest.mark.parametrize(("method", "m"), [("full", None), ("local", 16)])
def test_update_refuses_with_the_final_size(method, m):
    model = gpx.fit(X, Y, method, m, params=PARAMS, fixed=True)
    x_new = np.tile(X[0], (20_000, 1))  # These all fall in one cluster.
    with pytest.raises(MemoryError, match=r"20,0\d\d rows"):
        gpx.update(model, x_new, np.zeros(len(x_new)))
