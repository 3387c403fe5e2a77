"""Every pair of features is in some fit of the grid, or is refused before anything is fitted."""

import itertools
import re

import pytest

import gpx
from gpx.methods import running
from tests.conformance import grid, problems


def pairs_in(features):
    return set(map(frozenset, itertools.combinations(features, 2)))


def test_every_pair_is_either_fitted_or_refused():
    fitted = set().union(*map(pairs_in, grid.FITS.values()))
    refused = set(map(frozenset, grid.REFUSED))
    assert not fitted & refused
    assert fitted | refused == pairs_in(grid.FEATURES)


def test_every_feature_meets_the_costly_checks_too():
    assert frozenset().union(*(grid.FITS[name] for name in grid.THOROUGH)) == set(grid.FEATURES)


@pytest.fixture
def no_fitting(monkeypatch):
    def fail(*_, **__):
        pytest.fail("Fitting began before the refusal.")

    monkeypatch.setattr(running, "fit", fail)
    monkeypatch.setattr("gpx.model.fitting.propagation.run", fail)


@pytest.mark.parametrize("others", ["", "split", "several"])
@pytest.mark.parametrize(("first", "second"), grid.REFUSED)
def test_a_refusal_names_both_features_and_a_cure(first, second, others, no_fitting):
    features = grid.case(f"{first} {second} {others}")
    rows = problems.training(features)
    with pytest.raises(ValueError, match=r"(?i)leave|choose|without") as refusal:
        gpx.fit(rows.x, rows.y, **rows.per_row, **problems.options(features))
    for feature in (first, second):
        assert re.search(grid.WORDS.get(feature, feature), str(refusal.value))


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["<0.7", "2", "3", "4"], {"robust": True}, "censored"),
        (["yes", "no"], {"y_std": 0.1}, "cannot go with y_std"),
        (["<0.7", "<0.8", "<0.9", ">4"], {}, "Every target is censored"),
        ([1.5, 2], {"likelihood": "poisson"}, "whole"),
        ([0, 0], {"likelihood": "poisson"}, "Every count is zero"),
        ([-1, 2], {"transform": "log"}, "not negative"),
    ],
)
def test_a_later_target_is_refused_before_the_first_is_fitted(cells, options, message, no_fitting):
    y = {"first": list(range(1, 21)), "second": cells * (20 // len(cells))}
    with pytest.raises(ValueError, match=message):
        gpx.fit(list(range(20)), y, "full", **options)
