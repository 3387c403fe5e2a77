"""Runs each `gpx` command from its command line to its output files."""

import contextlib
import json
import shlex

import jax
import numpy as np
import pandas as pd
import pytest

import gpx
from gpx.cli.main import COMMANDS, main
from gpx.harness import benchmark
from gpx.runtime import cache
from tests import dense

_, X, Y, _ = dense.problem(60, 2)
FRAME = pd.DataFrame({"site": [f"s{i}" for i in range(60)], "a": X[:, 0], "y": Y, "b": X[:, 1]})
FIT = "fit --data=train.csv --target=y --ignore=site --method=sod --m=20"


@pytest.fixture
def gpx_command(tmp_path, monkeypatch, capsys):
    """Gives a function that runs a command beside train.csv and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("train.csv", index=False)

    def run(line, status=0):
        returned = main(shlex.split(line))
        output = capsys.readouterr()
        assert returned == status, output.err
        return output

    return run


def test_fit_then_predict_matches_columns_by_name_and_keeps_row_order(gpx_command):
    output = gpx_command(FIT)
    assert "inputs 'a', 'b'; target 'y'" in output.err
    assert "lengthscale, b" in output.out
    shuffled = FRAME[["b", "site", "a"]][::-1].copy()
    shuffled.loc[57, "a"] = np.nan
    shuffled.to_csv("new.csv", index=False, sep=";", decimal=",")
    gpx_command("predict --data=new.csv")
    assert pd.read_csv("predictions.csv")["std"].idxmax() == 2
    gpx_command("predict --model=model.npz --data=new.csv --drop_missing --out=out.csv")
    mean, variance, noise = gpx.predict(gpx.fit(X, Y, "sod", 20), X[::-1])
    expected = pd.DataFrame(
        {"mean": mean, "std": np.sqrt(variance + noise), "latent_std": np.sqrt(variance)}
    )
    expected.loc[2] = np.nan
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), expected, rtol=1e-9)


def test_predict_without_names_takes_the_inputs_or_the_training_layout(gpx_command):
    gpx_command(FIT)
    outputs = []
    for frame, header in [
        (FRAME, True),
        (FRAME, False),
        (FRAME[["a", "b"]], False),
        (FRAME[:0], True),
    ]:
        frame.to_csv("new.csv", index=False, header=header)
        gpx_command("predict --data=new.csv")
        outputs.append(pd.read_csv("predictions.csv"))
    by_name, by_training_layout, from_inputs_alone, from_no_rows = outputs
    assert by_name.equals(by_training_layout)
    assert by_name.equals(from_inputs_alone)
    assert from_no_rows.empty


def test_sweep_on_files_then_report(gpx_command, tmp_path):
    FRAME[["y", "b", "a"]][:9].to_csv("test.csv", index=False)
    output = gpx_command(
        "sweep --data=train.csv --test_data=test.csv --target=y --features=a,b --methods=sod "
        "--m=20 --runs=2 --out=run"
    )
    assert "9 test rows also occur" in output.err
    assert "wins on SMSE" in output.out
    assert len((tmp_path / "run/results.jsonl").read_text().splitlines()) == 2
    gpx_command("report run --out=again")
    original = (tmp_path / "run/report.html").read_text()
    assert (tmp_path / "again/report.html").read_text() == original


def test_bench_writes_timings_growth_and_a_plot(gpx_command, tmp_path):
    try:
        output = gpx_command(
            "bench --methods=sod --m=8,16 --n=64 --dimensions=2 --seconds=0 --dtype=float32 "
            "--kernel=matern32_ard --out=."
        )
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    summary = json.loads((tmp_path / "bench.json").read_text())
    assert len(summary["timings"]) == 8
    assert (tmp_path / "bench.png").exists()
    assert "Table 1" in output.out
    assert summary["kernel"] == "matern32_ard"
    assert all(row["compile_s"] > 0 and row["peak_bytes"] > 0 for row in summary["timings"])
    _, *after_selection = [(row["paper_in_n"], row["paper_in_m"]) for row in summary["growth"]]
    assert after_selection == [(0, 3), (0, 3), (0, 2)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep --methods=gp", "Unknown method 'gp'"),
        ("sweep --m=0", "at least 1"),
        ("sweep --m=ten", "whole numbers"),
        ("sweep --dataset=mars", "Unknown data set"),
        ("sweep --shard=2/2", "0 <= i < k"),
        ("sweep --model=x", "Unknown command line flag"),
        ("sweep --methods=sod --hyperparameters=separate", "applies to local"),
        ("fit --data=train.csv --target=site", "target 'site' has 60 classes"),
        ("fit --data=absent.csv", "no file absent.csv"),
        ("fit --data=train.csv --out=train.csv", "overwrite an input"),
        ("predict --model=train.csv --data=train.csv", "not a gpx model"),
        ("report nowhere", "no results.jsonl"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failing_status(line, message, gpx_command):
    (error,) = gpx_command(line, 1).err.splitlines()
    assert message in error


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_a_commands_own_flags_and_an_example(name, gpx_command):
    text = gpx_command(f"{name} --help").out
    assert f"Example:\n  gpx {name} " in text
    assert ("--runs\n" in text) == (name == "sweep")
    assert ("--model\n" in text) == (name == "predict")


def test_bench_times_a_whole_default_fit(gpx_command, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "turned_off", contextlib.nullcontext)  # to reuse compiled programs
    monkeypatch.setattr(benchmark, "peak_flops", lambda dtype: 1.0)
    output = gpx_command(f"bench --methods=default --n=60 --dimensions=2 --out={tmp_path}")
    (record,) = json.loads((tmp_path / "bench.json").read_text())["whole_fits"]
    assert "round trips" in output.out
    assert record["round_trips"] > 12
    assert 0 < record["share_outside_programs"] < 1
