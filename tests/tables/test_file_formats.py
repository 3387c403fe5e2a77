"""Every supported format, encoding and dialect gives the same table."""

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

from tests.tables.sample import BODY, CLEAN, NAMES, VALUES, read

EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


TEXT_VARIANTS = {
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
    "geo-eas with commas": "Survey\n3\ngröße\nage\ny\n" + BODY,
    "geo-eas from a spreadsheet": "Survey,,\n3,,\ngröße,,\nage,,\ny,,\n" + BODY,
    "geo-eas with decimal commas": "Survey\n3\ngröße\nage\ny\n"
    + BODY.replace(",", " ").replace(".", ","),
    "arff": "% rig 2\n@RELATION r\n@attribute 'größe' real\n@ATTRIBUTE age NUMERIC\n"
    "@attribute y real\n\n@data\n" + BODY.replace("0.25,3,4.5", "{0 0.25, 1 3, 2 4.5}"),
    "comments": "# from rig 2\n" + CLEAN.replace("7,", "# paused\n7,"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "unicode minus": CLEAN.replace(",-", ",\u2212"),
}


@pytest.mark.parametrize("kind", TEXT_VARIANTS)
def test_text_as_people_save_it_reads_as_the_clean_file(kind, tmp_path):
    values, names, _ = read(tmp_path / "data.csv", TEXT_VARIANTS[kind])
    np.testing.assert_array_equal(values, VALUES)
    assert names == NAMES


def test_a_first_value_that_equals_the_width_does_not_make_geo_eas(tmp_path):
    rows = "".join(f"{3 + row} {'ab'[row % 2]} 0.5\n" for row in range(6))
    values, names, _ = read(tmp_path / "data.txt", "x site y\n" + rows)
    assert (len(values), names) == (6, ["x", "site", "y"])


def write_excel_with_a_stale_size(path):
    """Writes a workbook that states a size too small for its cells, as some programs do."""
    sound = io.BytesIO()
    pd.DataFrame(VALUES, columns=NAMES).to_excel(sound, index=False)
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
    "stale.xlsx": write_excel_with_a_stale_size,
    "a.parquet": lambda path: pd.DataFrame(VALUES, [5, 3, 9], NAMES).to_parquet(path),
    "a.xlsx": lambda path: pd.DataFrame(VALUES, columns=NAMES).to_excel(
        path, index=False, startrow=2, startcol=1
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_numbers(name, tmp_path):
    WRITERS[name](tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name).values, VALUES)
    assert not any(str(tmp_path) in each.path for each in psutil.Process().open_files())
