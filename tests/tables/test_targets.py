"""One target column is read as numbers, as numbers with limits, or as two classes."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gpx.tables import targets

CONTAINERS = {
    "list": list,
    "objects": lambda cells: np.array(cells, object),
    "column": lambda cells: np.array(cells, object)[:, None],
    "pandas": pd.Series,
    "nullable": lambda cells: pd.Series(cells).convert_dtypes(),
    "arrow_backed": lambda cells: pd.Series(cells).convert_dtypes(dtype_backend="pyarrow"),
    "frame": lambda cells: pd.DataFrame({"y": cells}),
    "polars": pl.Series,
    "pyarrow": lambda cells: pa.chunked_array([cells]),
}
nan = np.nan


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("cells", "values", "censored", "classes"),
    [
        ([0.0, 1.0, None], [0, 1, nan], None, None),
        (["0", "1", "NA"], [0, 1, nan], None, None),
        ([True, False, True], [1, 0, 1], None, (False, True)),
        ([True, None, False], [1, nan, 0], None, (False, True)),
        (["well", "ill", None], [1, 0, nan], None, ("ill", "well")),
        (["Yes", "no", "yes", "NA"], [1, 0, 1, nan], None, ("no", "Yes")),
        (["none", "some"], [0, 1], None, ("none", "some")),
        ([">50K", "<=50K"], [1, 0], None, ("<=50K", ">50K")),
        ([">=5", "<5"], [1, 0], None, ("<5", ">=5")),
        (["<0.7", "2"], [0.7, 2], [-1, 0], None),
        (["< 0.7", "<=1", "≤2", ">1e2", None], [0.7, 1, 2, 100, nan], [-1, -1, -1, 1, 0], None),
    ],
)
def test_every_container_gives_the_same_target(container, cells, values, censored, classes):
    target = targets.read(CONTAINERS[container](cells), len(cells))
    np.testing.assert_array_equal(target.values, values)
    np.testing.assert_array_equal(target.censored, censored)
    assert repr(target.classes) == repr(classes)


def test_numbers_may_stand_beside_limits():
    target = targets.read([1 / 3, "<0.7", nan, 4], 4)
    np.testing.assert_array_equal(target.values, [1 / 3, 0.7, nan, 4])
    assert target.censored.dtype == np.int8


def test_a_categorical_of_numbers_has_classes_only_if_it_has_two_levels():
    assert repr(targets.read(pd.Series([10, 2, 2], dtype="category"), 3).classes) == "(2, 10)"
    grades = targets.read(pd.Series([10, 2, 3], dtype="category"), 3)
    assert grades.classes is None
    assert grades.values.tolist() == [10, 2, 3]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["a", "b", "c"], "3 classes"),
        (["yes", "yes", None], "only one class"),
        ([1.5, 2.5, "ND"], "'ND' at row 2.*detection limit"),
        (["1,5", "2,5", "3,5"], "decimal point"),
        ([1.0, "<2", np.inf], "inf at row 2"),
        (["a", "b"], "2 rows"),
        (np.arange(3).astype("M8[D]"), "real numbers"),
    ],
)
def test_other_targets_are_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        targets.read(cells, 3)


@pytest.mark.parametrize(
    ("cells", "classes", "values"),
    [
        (["YES", "yes"], ("no", "yes"), [1, 1]),
        ([0, 1.0], ("no", "yes"), [0, 1]),
        ([True, None], ("no", "yes"), [1, nan]),
        (["TRUE", "false"], (False, True), [1, 0]),
        ([1, 1], (1, 2), [0, 0]),
    ],
)
def test_later_rows_have_the_labels_or_zeros_and_ones(cells, classes, values):
    np.testing.assert_array_equal(targets.read_as(cells, 2, classes).values, values)


def test_an_unknown_label_is_named():
    with pytest.raises(ValueError, match="'maybe' at row 1"):
        targets.read_as(["no", "maybe"], 2, ("no", "yes"))
