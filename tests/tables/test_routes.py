"""A table is encoded alike whichever library or file holds it, in training and afterwards."""

import datetime as dt
import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from absl import flags

import gpx
from gpx.cli import data_flags
from gpx.cli.main import main
from gpx.tables import encoding, frames, targets

pytestmark = pytest.mark.filterwarnings("error::gpx.tables.encoding.UnseenLevelWarning")

BIG = 2**60  # its neighbours are one and the same float
START = dt.datetime(2024, 1, 1)
CELLS = {
    "depth": [0.1, None, 1 / 3, 4.0, -5.5, 6.0],
    "on": [True, False, True, True, False, False],
    "wet": [True, None, False, True, False, None],
    "region": ["EU", "NA", "None", None, "NA", "EU"],
    "strand": ["+", "-", "+", "-", "+", "-"],
    "count": [BIG + 1, 3, 5, 3, -BIG - 1, 7],
    "tally": [BIG + 1, None, 5, 3, 2, 7],
    "zip": [10115, 900, None, 900, 10115, 20095],
    "account": [BIG + 1, BIG + 2, None, BIG + 1, BIG + 3, BIG + 2],
    "day": [dt.date(1970, 1, day) if day else None for day in (2, 3, 0, 5, 6, 31)],
    "when": [START + dt.timedelta(seconds=s) if s else None for s in (7, 4001, 0, 9e4, 1e6, 3e7)],
}
DECLARED = ["zip", "account"]
nan = np.nan
EXPECTED = np.array(
    [
        [0.1, nan, 1 / 3, 4, -5.5, 6],
        [1, 0, 1, 1, 0, 0],
        [1, nan, 0, 1, 0, nan],
        [0, 1, 2, nan, 1, 0],
        [0, 1, 0, 1, 0, 1],
        [2.0**60, 3, 5, 3, -(2.0**60), 7],
        [2.0**60, nan, 5, 3, 2, 7],
        [0, 2, nan, 2, 0, 1],
        [0, 1, nan, 0, 2, 1],
        [1, 2, nan, 4, 5, 30],
        (19723 * 86400 + np.array([7, 4001, nan, 9e4, 1e6, 3e7])) / 86400,
    ]
).T


def arrow(declares):
    columns = {name: pa.array(cells) for name, cells in CELLS.items()}
    if declares:
        columns |= {name: columns[name].dictionary_encode() for name in DECLARED}
    return pa.table(columns)


def nullable(declares):
    table = pd.DataFrame({name: pd.array(cells) for name, cells in CELLS.items()})
    return table.astype(dict.fromkeys(DECLARED if declares else [], "category"))


def plain_pandas(declares):
    """Gaps make floats of the zip codes, as they do when pandas reads a file."""
    table = pd.DataFrame(CELLS).assign(account=pd.Series(CELLS["account"], dtype=object))
    return table.astype(dict.fromkeys(DECLARED if declares else [], "category"))


def polars(declares):
    table = pl.DataFrame(CELLS)
    return (
        table.with_columns(pl.col(DECLARED).cast(str).cast(pl.Categorical)) if declares else table
    )


IN_MEMORY = {
    "pandas": plain_pandas,
    "nullable": nullable,
    "arrow_backed": lambda declares: arrow(declares).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": polars,
    "pyarrow": arrow,
    "dict": lambda declares: CELLS | (dict(nullable(True)[DECLARED].items()) if declares else {}),
}
FILES = {
    "pandas.csv": lambda path: plain_pandas(False).assign(y=1.5).to_csv(path, index=False),
    "polars.csv": lambda path: polars(False).with_columns(y=1.5).write_csv(path),
    "pandas.parquet": lambda path: nullable(True).assign(y=1.5).to_parquet(path),
    "polars.parquet": lambda path: polars(False).with_columns(y=1.5).write_parquet(path),
}


def read_file(path, *arguments):
    """Reads a file as `gpx fit` does."""
    values = flags.FlagValues()
    data_flags.define_reading(values)
    data_flags.define_columns(values)
    values(["gpx", *arguments])
    return data_flags.read_training(values, str(path))


@functools.cache
def learned():
    return encoding.learn(plain_pandas(True))


def assert_is_the_table(table):
    x, columns, names = encoding.learn(table)
    np.testing.assert_array_equal(x, EXPECTED)
    np.testing.assert_array_equal(encoding.apply(learned().columns, table), EXPECTED)
    assert (columns, names) == (learned().columns, tuple(CELLS))


@pytest.mark.parametrize("route", IN_MEMORY)
def test_every_library_gives_one_encoding(route):
    assert_is_the_table(IN_MEMORY[route](True))
    undeclared = IN_MEMORY[route](False)
    np.testing.assert_array_equal(encoding.apply(learned().columns, undeclared), EXPECTED)


@pytest.mark.parametrize("name", FILES)
def test_every_file_gives_that_encoding(name, tmp_path):
    FILES[name](tmp_path / name)
    arguments = [] if name == "pandas.parquet" else ["--categorical=zip,account"]
    assert_is_the_table(read_file(tmp_path / name, *arguments).x)


def test_records_are_a_table_and_so_is_one_record():
    records = [
        {name: cell for name, cell in record.items() if cell is not None}
        for record in arrow(False).to_pylist()
    ]
    np.testing.assert_array_equal(encoding.apply(learned().columns, records), EXPECTED)
    np.testing.assert_array_equal(encoding.apply(learned().columns, records[0]), EXPECTED[:1])
    assert encoding.learn(records).columns[:7] == learned().columns[:7]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "no columns"),
        ({"a": [1, 2], "b": [1]}, "one length"),
        ({"a": np.ones((2, 2))}, "'a' of the dict is not one column"),
        ({"a": {0: 1.5, 1: 2.5}}, "'a' of the dict is not one column"),
        ([{"a": 1}, [2]], "row 1 is a list"),
    ],
)
def test_a_dict_that_is_no_table_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        encoding.learn(table)


def test_categories_without_rows_count_wherever_they_are_listed(tmp_path):
    soil = pd.Categorical(["clay", "sand", "clay"], ["sand", "peat", "clay"])
    table = pd.DataFrame({"soil": soil})
    table.assign(y=1.5).to_parquet(tmp_path / "a.parquet")
    for route in (
        table,
        pa.table(table),
        pl.DataFrame({"soil": soil.tolist()}, {"soil": pl.Enum(soil.categories)}),
        read_file(tmp_path / "a.parquet").x,
    ):
        assert encoding.learn(route).columns[0].levels == ("clay", "peat", "sand")


def test_a_named_time_zone_survives_parquet(tmp_path):
    when = pd.date_range(START, periods=5, freq="60D", tz="Europe/Berlin")
    table = pd.DataFrame({"when": when.where([True, False, True, True, True])})
    table.assign(y=1.5).to_parquet(tmp_path / "a.parquet")
    x, columns, _ = encoding.learn(read_file(tmp_path / "a.parquet").x)
    assert columns[0].clock == "Europe/Berlin"
    np.testing.assert_array_equal(x[:, 0], 19723 + np.array([0, nan, 120, 180, 240]))


def test_levels_of_older_models_match_by_their_value():
    columns = (
        encoding.Column("on", encoding.LEVELS, ("FALSE", "TRUE"), is_declared=True),
        encoding.Column("dose", encoding.LEVELS, ("0,5", "2.0"), is_declared=True),
    )
    assert encoding.apply(columns, {"on": [True, 0], "dose": [2, 0.5]}).tolist() == [[1, 1], [0, 0]]


def test_large_levels_need_integers():
    columns = (learned().columns[8],)
    assert encoding.apply(columns, np.array([BIG + 3, BIG + 1])).tolist() == [[2], [0]]
    with pytest.raises(ValueError, match="too coarse"):
        encoding.apply(columns, pd.DataFrame(CELLS))


def test_a_level_that_pandas_read_as_a_gap_brings_a_warning():
    columns = encoding.learn({"region": ["EU", "NA"] * 2}).columns
    with pytest.warns(encoding.UnseenLevelWarning, match="keep_default_na"):
        encoding.apply(columns, {"region": ["EU", None]})


def test_a_mark_that_is_no_level_of_the_model_is_a_gap():
    columns = encoding.learn(
        {"soil": ["clay", "sand"] * 2, "day": ["2024-01-01", "NA"] * 2}
    ).columns
    assert np.isnan(encoding.apply(columns, {"soil": "NA", "day": "n/a"})).all()


@pytest.mark.parametrize(
    ("number", "arguments", "levels", "note"),
    [
        ("", [], ("EU", "NA"), "is a level; if not, give --missing=NA"),
        ("", ["--missing=NA"], ("EU",), ""),
        ("", ["--drop_missing"], ("EU",), "is a gap"),
        ("NA", [], ("EU",), "is a gap; if not, give --categorical=region"),
        ("NA", ["--categorical=region"], ("EU", "NA"), "is a level"),
    ],
)
def test_a_mark_is_a_gap_in_a_file_that_has_it_among_numbers(
    number, arguments, levels, note, tmp_path
):
    (tmp_path / "a.csv").write_text(f"a,region,y\n1,EU,2\n{number},EU,3\n2,NA,1\n4,NA,7\n")
    data = read_file(tmp_path / "a.csv", *arguments)
    assert encoding.learn(data.x).columns[1].levels == levels
    assert note in " ".join(data.table.notes)


@pytest.mark.parametrize(
    ("content", "values", "censored", "classes"),
    [
        ("x,y\n1,no\n2,Yes\n3,no\n", [0, 1, 0], None, ("no", "Yes")),
        ("x;y\na;TRUE\nb;FALSE\na;TRUE\n", [1, 0, 1], None, (False, True)),
        ("x,y\n1,>=50\n2,<50\n3,<50\n", [1, 0, 0], None, ("<50", ">=50")),
        ("x,y\na,<0.7\nb,2.5\na,> 100\nb,3\n", [0.7, 2.5, 100, 3], [-1, 0, 1, 0], None),
        ("x;y\n1;<0,7\n2;2\n3;>1.000,5\n", [0.7, 2, 1000.5], [-1, 0, 1], None),
    ],
)
def test_a_files_target_may_be_classes_or_limits(content, values, censored, classes, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    data = read_file(tmp_path / "a.csv")
    target = targets.read(data.y, len(values))
    np.testing.assert_array_equal(target.values, values)
    np.testing.assert_array_equal(target.censored, censored)
    assert (target.classes, data.y.names) == (classes, ("y",))


def test_chunks_of_different_kinds_are_joined(tmp_path, monkeypatch):
    monkeypatch.setattr("gpx.tables.files.headers.CHUNK_ROWS", 2)
    (tmp_path / "a.csv").write_text("a,b,y\nNA,,1\nNA,,2\nEU,1.5,<3\nEU,2,4\n")
    data = read_file(tmp_path / "a.csv")
    np.testing.assert_array_equal(encoding.learn(data.x).x.T, [[1, 1, 0, 0], [nan, nan, 1.5, 2]])
    assert targets.read(data.y, 4).censored.tolist() == [0, 0, -1, 0]


def test_only_the_same_labels_in_another_order_are_misaligned():
    x = pd.DataFrame({"a": [1.0, 2, 3]})
    assert "index" in frames.misaligned(x, x.a[::-1])
    assert frames.misaligned(x, {"u": x.a, "v": x.a[::-1]})
    for y in (x.a, x.a.set_axis([1, 2, 3]), x.a.to_numpy()[::-1]):
        assert frames.misaligned(x, y) is None


def test_the_commands_and_python_share_models_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    table = plain_pandas(True).assign(y=[1.0, 4, 2, 8, 5, 7])
    table.to_csv("~/a.csv", index=False)
    x = table.drop(columns="y")
    with pytest.warns(UserWarning, match="same pandas index in different orders"):
        model = gpx.fit(x, table.y.set_axis(table.index[::-1]), "full")
    expected = gpx.predict(model, x).mean

    fit = "fit --data=~/a.csv --out=~/m.npz --method=full --categorical=zip,account"
    assert main(fit.split()) == 0
    np.testing.assert_array_equal(gpx.predict(gpx.load("~/m.npz"), polars(False)).mean, expected)

    gpx.save(model, tmp_path / "m.npz")
    table.assign(y=["<0.7", "yes", 1, 2, 3, 4]).to_csv("~/b.csv", index=False)
    nullable(False).to_parquet("~/b.parquet")
    for name in ("b.csv", "b.parquet"):
        assert main(["predict", "--model=~/m.npz", f"--data=~/{name}", "--out=~/p.csv"]) == 0
        np.testing.assert_allclose(pd.read_csv("~/p.csv")["mean"], expected, 1e-12)


@pytest.mark.parametrize("method", [None, "full"])
def test_an_unknown_option_is_named_whatever_its_value(method):
    with pytest.raises(ValueError, match="Unknown option 'row_scores'"):
        gpx.fit([1.0, 2, 3], [1.0, 4, 9], method, row_scores=np.ones(3))
