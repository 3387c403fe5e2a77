import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.io
import scipy.sparse

from gpx.tables import encoding, suspects
from gpx.tables.files import columns, reading
from gpx.tables.files.table import ReadOptions
from gpx.tables.frames import Frame

CLEAN = "größe,age,y\n1.5,-2,1200.25\n0.25,3,4.5\n7,1e-3,-6\n"
VALUES = np.array([[1.5, -2, 1200.25], [0.25, 3, 4.5], [7, 1e-3, -6]])
NAMES = ["größe", "age", "y"]
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, content=None, target=None, features=(), ignore=(), drop_missing=False, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = reading.open_table(str(path), ReadOptions(**options))
    layout = columns.choose(table, target, features, ignore)
    used = (*layout.features, layout.target)
    return (
        encoding.learn(Frame(reading.whole_columns(table, used, len(used) - 1, 1, drop_missing)))[
            0
        ],
        [table.names[i] for i in used],
        " ".join(table.notes),
    )


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   \t "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "digit groups": EUROPEAN.replace("1200", "1.200"),
    "quoted groups": CLEAN.replace("1200.25", '"1,200.25"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Trial results, spring 2024\n\n" + CLEAN,
    "padded title": "Trial results,,\nExported,2024,\n,,\n" + CLEAN,
    "units": "größe,age,y\n(m),(yr),(kg)\n" + BODY,
    "units of dashes": "größe,age,y\n-,-,-\n" + BODY,
    "units with a dash": "größe,age,y\nm,-,kg\n" + BODY,
    "ruled header": "größe age y\n----- --- -\n" + BODY.replace(",", " "),
    "geo-eas": "Survey, 1989\n3\ngröße     m\nage\ny\n" + BODY.replace(",", "  "),
    "geo-eas without a title": "\n3 1 1 1\ngröße\nage\ny\n" + BODY.replace(",", "\t"),
    "arff": "% rig 2\n@RELATION r\n@attribute 'größe' real\n@ATTRIBUTE age NUMERIC\n"
    "@attribute y real\n\n@data\n" + BODY.replace("0.25,3,4.5", "{0 0.25, 1 3, 2 4.5}"),
    "comments": "# from rig 2\n" + CLEAN.replace("7,", "# paused\n7,"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "unicode minus": CLEAN.replace(",-", ",\u2212"),
}


@pytest.mark.parametrize("kind", SAVED)
def test_text_as_people_save_it_reads_as_the_clean_file(kind, tmp_path):
    values, names, _ = read(tmp_path / "data.csv", SAVED[kind])
    np.testing.assert_array_equal(values, VALUES)
    assert names == NAMES


def with_a_stale_size(path):
    pd.DataFrame(VALUES, columns=NAMES).to_excel(sound := io.BytesIO(), index=False)
    with zipfile.ZipFile(sound) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(
                name, re.sub(rb'dimension ref="[^"]*', b'dimension ref="A1:B2', source.read(name))
            )


WRITERS = {
    "plain.txt": lambda path: path.write_text(BODY),
    "a.npy": lambda path: np.save(path, VALUES),
    "a.npz": lambda path: np.savez(path, y=VALUES[:, 2], X=VALUES[:, :2]),
    "a.mat": lambda path: scipy.io.savemat(path, {"y": VALUES[:, 2], "x": VALUES[:, :2]}),
    "a.svm": lambda path: path.write_text("".join(f"{y} 1:{a} 2:{b} # c\n" for a, b, y in VALUES)),
    "sparse.mat": lambda path: scipy.io.savemat(
        path, {"x": VALUES[:, :2], "y": scipy.sparse.csc_array(VALUES[:, 2:])}
    ),
    "stale.xlsx": with_a_stale_size,
    "a.parquet": lambda path: pd.DataFrame(VALUES, [5, 3, 9], NAMES).to_parquet(path),
    "a.xlsx": lambda path: pd.DataFrame(VALUES, columns=NAMES).to_excel(
        path, index=False, startrow=2, startcol=1
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name)[0], VALUES)
    assert not any(str(tmp_path) in each.path for each in psutil.Process().open_files())


@pytest.mark.parametrize(
    ("content", "message", "cure", "rows"),
    [
        (
            CLEAN + "1,2,\n",
            "line 5, column 'y'.*missing.*--drop_missing",
            {"drop_missing": True},
            3,
        ),
        (CLEAN + "1,inf,3\n", "line 5, column 'age'.*infinite", {"drop_missing": True}, 3),
        (CLEAN + "1,2\n", "line 5.*ragged.*column 'y'.*--drop_missing", {"drop_missing": True}, 3),
        (CLEAN + "1,2,3,4\n", "line 5.*ragged", {"drop_missing": True}, 3),
        ("1,2,NA\n" + BODY, "line 1, column 2.*missing", {"drop_missing": True}, 3),
        (CLEAN + "1,2_0,3\n", "line 5, column 'age'.*--ignore=age", {"ignore": ["age"]}, 4),
        (
            CLEAN + "1,2,oops\n",
            "line 5, column 'y'.*--missing=oops --drop_missing.$",
            {"drop_missing": True, "missing": ("oops",)},
            3,
        ),
        (
            CLEAN + "1,2,***\n",
            "line 5, column 'y'.*missing.*--drop_missing",
            {"drop_missing": True},
            3,
        ),
        ("x;y\n1,234;2,500\n", "line 2.*--decimal", {"decimal": ","}, 1),
        ("x,2020,y\n" + BODY, "line 1.*--header", {"header": True}, 3),
        ("0,1,2\n" + BODY, "line 1.*--header", {"header": False}, 4),
        (",x,y\n0,1.5,2\n1,3,4\n", "row numbers.*--ignore=0", {"ignore": ["0"]}, 2),
    ],
)
def test_faults_name_the_place_and_a_flag_that_works(content, message, cure, rows, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "data.csv", content)
    values, _, notes = read(tmp_path / "data.csv", **cure)
    assert len(values) == rows
    assert ("Dropped 1 row" in notes) == ("drop_missing" in cure)


def test_columns_by_name_or_index(tmp_path):
    path = tmp_path / "data.csv"
    assert read(path, CLEAN, target="0")[1] == ["age", "y", "größe"]
    assert read(path, target="Age", features=["-1"])[1] == ["y", "age"]
    assert read(path, ignore=["y"])[1] == ["größe", "age"]
    with pytest.raises(ValueError, match=r"no column 'z'.*1 \(age\)"):
        read(path, target="z")


def test_several_variables_must_be_chosen_between(tmp_path):
    np.savez(tmp_path / "a.npz", x_train=VALUES[:, :2], y_train=VALUES[:, 2], x_test=VALUES[:2, :2])
    with pytest.raises(ValueError, match=r"x_test \(2, 2\).*:INPUTS,TARGET"):
        read(tmp_path / "a.npz")
    np.testing.assert_array_equal(read(tmp_path / "a.npz:x_train,y_train")[0], VALUES)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", b""),
        ("a.csv", b"x,y\n"),
        ("a.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9]),
        ("a.xlsx", b"x"),
        ("a.mat", b""),
        ("a.npz", b"x"),
    ],
)
def test_empty_and_damaged_files_are_named(name, content, tmp_path):
    with pytest.raises(ValueError, match=name):
        read(tmp_path / name, content)


def test_a_stored_index_is_never_the_default_target(tmp_path):
    pd.DataFrame(VALUES, pd.Index([5, 3, 9], name="id"), NAMES).to_parquet(tmp_path / "a.parquet")
    _, names, notes = read(tmp_path / "a.parquet")
    assert names[-1] == "y" and "'id' is pandas's index" in notes


def test_codes_are_missing_however_they_are_spelled(tmp_path):
    content = CLEAN + "-999.0,1,2\n3,-9.99e2,2\n3,N.D.,2\n"
    values, _, _ = read(tmp_path / "a.csv", content, drop_missing=True, missing=("-999", "n.d."))
    np.testing.assert_array_equal(values, VALUES)


@pytest.mark.parametrize(
    "closing",
    ["Gesamt,{0},{1}", "合計,,{1}", ",{0},{1}\nMittel,1.5,2", "Moyenne,1,2\nTotal,{0},{1}"],
)
@pytest.mark.parametrize("centre", [0, 10])
def test_closing_totals_are_passed_over_in_any_language(closing, centre, tmp_path):
    values = (
        np.random.default_rng(0)
        .normal([centre, 10 * (",," in closing) + centre], size=(30, 2))
        .round(2)
    )
    body = "site,x,y\n" + "".join(f"s{i},{a},{b}\n" for i, (a, b) in enumerate(values))
    found, _, notes = read(
        tmp_path / "a.csv", body + closing.format(*values.sum(0).round(2)), ignore=["site"]
    )
    np.testing.assert_array_equal(found, values)
    assert "totals" in notes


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


@pytest.mark.parametrize("row", ["1,,3", "#N/A,2,3", "1,?,3"])
def test_a_missing_input_is_kept_unless_rows_are_to_be_dropped(row, tmp_path):
    values, _, _ = read(tmp_path / "data.csv", f"{CLEAN}{row}\n")
    assert np.isnan(values).sum(1).tolist() == [0, 0, 0, 1]
    assert len(read(tmp_path / "data.csv", drop_missing=True)[0]) == 3
