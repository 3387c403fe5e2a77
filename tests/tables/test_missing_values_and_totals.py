"""Gaps, codes for a missing value and rows of totals are not taken for data."""

import numpy as np
import pytest

from gpx.tables import suspects
from gpx.tables.files import reading
from gpx.tables.files.table import ReadOptions
from tests.tables.sample import CLEAN, VALUES, read


@pytest.mark.parametrize("row", ["1,,3", "#N/A,2,3", "1,?,3"])
def test_a_missing_input_is_kept_unless_rows_are_to_be_dropped(row, tmp_path):
    values = read(tmp_path / "data.csv", f"{CLEAN}{row}\n").values
    assert np.isnan(values).sum(1).tolist() == [0, 0, 0, 1]
    assert len(read(tmp_path / "data.csv", drop_missing=True).values) == 3


def test_codes_are_missing_however_they_are_spelled(tmp_path):
    content = CLEAN + "-999.0,1,2\n3,-9.99e2,2\n3,N.D.,2\n"
    values = read(tmp_path / "a.csv", content, drop_missing=True, missing=("-999", "n.d.")).values
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    "closing",
    ["Gesamt,{0},{1}", "合計,,{1}", ",{0},{1}\nMittel,1.5,2", "Moyenne,1,2\nTotal,{0},{1}"],
)
@pytest.mark.parametrize("centre", [0, 10])
def test_closing_totals_are_passed_over_in_any_language(closing, centre, tmp_path):
    # A lone total is recognised only by being far larger than the data, so y must not cancel.
    only_y_has_a_total = ",," in closing
    y_centre = centre + 10 if only_y_has_a_total else centre
    values = np.random.default_rng(0).normal([centre, y_centre], size=(30, 2)).round(2)
    body = "site,x,y\n" + "".join(f"s{i},{a},{b}\n" for i, (a, b) in enumerate(values))
    found, _, notes = read(
        tmp_path / "a.csv", body + closing.format(*values.sum(0).round(2)), ignore=["site"]
    )
    np.testing.assert_array_equal(found, values)
    assert "totals" in notes


def test_totals_among_rows_to_predict_stay_and_bring_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"{i},2\n" for i in (*range(10), 45)))
    table = reading.open_table(str(tmp_path / "a.csv"), ReadOptions())
    with pytest.warns(UserWarning, match=r"totals of the rows above \(line 12\)"):
        (chunk,) = reading.stream(table, [0], [False], drop_missing=False)
    assert chunk.is_usable.sum() == 11


def test_ordinary_columns_are_not_suspected():
    rng = np.random.default_rng(0)
    for _ in range(100):
        n = rng.integers(6, 60)
        rows = np.c_[
            rng.normal(size=n).round(1),
            rng.poisson(2, n),
            10 * rng.integers(0, 11, n),
            rng.choice([-1, 0, 1], n),
        ]
        assert suspects.closing_rows(rows) == 0
        assert not [code for column in rows.T for code in suspects.missing_codes(column)]
