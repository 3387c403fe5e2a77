"""Flags whose meaning depends on the table or on the file system."""

import json

import numpy as np
import pandas as pd
import pytest

import gpx
from gpx.cli.main import main

X = np.linspace(0, 6, 30)
TABLE = pd.DataFrame({"depth": X, "soil": ["clay", "loam", "sand"] * 10, "y": np.sin(X)})
FIXED = ["--data=table.csv", "--signal_std=1", "--noise_std=0.1", "--fixed"]


@pytest.fixture(autouse=True)
def beside_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv", index=False)


@pytest.mark.parametrize(
    ("given", "expected"),
    [("2", [2, 2, 2, 2]), ("2,3", [2, 3, 3, 3]), ("2,3,4,5", [2, 3, 4, 5])],
)
def test_a_columns_lengthscale_serves_each_of_its_levels(given, expected):
    assert main(["fit", "--method=full", f"--lengthscale={given}", *FIXED]) == 0
    assert np.exp(gpx.load("model.npz").params.log_lengthscale) == pytest.approx(expected)


def test_a_sweep_takes_one_lengthscale_beside_text(tmp_path):
    flags = ["--methods=full", "--runs=1", "--lengthscale=2", "--out=results", "--formats=csv"]
    assert main(["sweep", *flags, *FIXED]) == 0
    record = json.loads((tmp_path / "results" / "results.jsonl").read_text())
    assert record["status"] == "ok"


@pytest.mark.parametrize("path", ["folder.png", "table.csv"])
def test_a_bad_plot_path_is_named_and_out_is_not_blamed(path, tmp_path, capsys):
    (tmp_path / "folder.png").mkdir()
    assert main(["fit", "--data=table.csv", f"--plot={path}"]) == 1
    message = capsys.readouterr().err
    assert path in message
    assert "--out" not in message
