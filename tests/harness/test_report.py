"""Curves, plots and the report, from made-up records."""

import re

import pandas as pd
import pytest
from matplotlib.figure import Figure

import gpx
from gpx.harness import curves, export, plots, report, results
from tests.dense import FIXTURES
from tests.harness.latex import compile_latex


def record(method, m, seconds, smse, **changes):
    """Returns a stored record, changed to have this learning time and error."""
    stored = results.read_all([FIXTURES / "results-v1.jsonl"])[0]
    times = {"select_s": 0, "learn_s": seconds, "train_s": 0}
    return stored | times | {"method": method, "m": m, "smse": smse, "options": {}} | changes


def records(**changes):
    """Returns two curves, of which SoD leads at first and FITC later."""
    rows = [
        ("sod", 8, 1, 0.5),
        ("sod", 16, 2, 0.4),
        ("sod", 32, 20, 0.2),
        ("fitc", 8, 5, 0.1),
        ("fitc", 16, 50, 0.3),
    ]
    return [record(*row, **changes) for row in rows]


def test_winners_hold_the_least_error_at_each_time():
    leads = curves.comparisons(records())[0].leads("learning_s", "smse")
    assert [(lead.curve.label, lead.first.size, lead.last.size) for lead in leads] == [
        ("sod", 8, 16),
        ("fitc", 8, 8),
    ]


def test_page_is_self_contained_gives_speedups_and_keeps_text_as_text(tmp_path):
    name = r"../<script>$\frac$"
    text = report.write(
        [*records(dataset=name), record("own", 8, 1, 0.9, dataset=name, device="gpu: other")],
        tmp_path,
    )
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 8
    assert (
        page.index("is the most accurate")
        < page.index("<img")
        < page.index("<details><summary>Tables")
        < page.index("<table")
    )
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert re.findall(r"([\d.]+)x *</td>", page)[:3] == ["0.2", "0.4", "4"]
    assert "different hardware" in text and "different hardware" in page
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_different_data_under_one_name_are_not_pooled():
    assert len(curves.comparisons(records() + records(data_fingerprint="other"))) == 2


def test_results_of_format_1_still_make_a_report(tmp_path):
    text = report.write(results.read_all([FIXTURES / "results-v1.jsonl"]), tmp_path)
    assert all(word in text for word in ("sod", "auto", "Failed cells"))


def test_runs_timed_under_other_conditions_are_kept_apart():
    newer = record("sod", 8, 1, 0.5)["versions"] | {"jax": "9.9"}
    runs = [
        record("sod", 8, 1, 0.5, **changes) for changes in ({}, {"devices": 2}, {"versions": newer})
    ]
    labels = [curve.label for curve in curves.comparisons(runs)[0].curves]
    assert len(set(labels)) == 3 and "devices=2" in labels[1] and "jax=9.9" in labels[2]


def test_total_time_counts_testing_and_cold_time_counts_compiling_in_every_run():
    runs = [record("sod", 8, 1, 0.5, test_s=2, compile_s=seconds) for seconds in (4, 0)]
    (point,) = curves.comparisons(runs)[0].curves[0].points
    assert (point.mean("total_s"), point.mean("cold_s")) == (3, 7)


def test_runs_of_a_method_that_chooses_its_size_form_one_point():
    runs = [record(method, m, 1, 0.5) for method in ("default", "full") for m in (8, 16)]
    default, full = curves.comparisons(runs)[0].curves
    assert [point.label for point in default.points] == ["own"]
    assert [point.label for point in full.points] == ["8", "16"]


def test_no_labels_collide():
    crowded = [record("sod", m, 1 + m / 1000, 0.5) for m in range(8, 20)] + records()
    (axes,) = plots.one_panel(curves.comparisons(crowded)[0], "total_s", "smse").axes
    boxes = [label.get_window_extent() for label in axes.texts]
    assert len(boxes) > 1 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_names_stay_text_in_latex_and_csv(tmp_path):
    name = '=[a]_b & 5% $\\oops{ #~^<|>" é 中\n\nx'
    runs = [record(name, 8, 1, smse, dataset=name, data_note=name) for smse in (0.1, 0.3)]
    runs.append(record("[b]*", 8, 1e-7, 1e-9, dataset=name, data_note=name))
    paths = gpx.report(runs, tmp_path, ["tex", "csv", "pdf", "svg"])
    assert {path.suffix for path in paths} == {".tex", ".csv", ".pdf", ".svg"}
    row = pd.read_csv(tmp_path / "means.csv").iloc[0]
    assert row.method == f"'{name}"
    assert (row.smse, row.smse_se) == pytest.approx((0.2, 0.1))
    assert r"$0.200 \pm 0.100$" in (tmp_path / "report.tex").read_text()
    with pytest.raises(ValueError, match="formats must be"):
        gpx.report(runs, tmp_path, "doc")
    compile_latex(tmp_path / "report.tex")


def test_latex_numbers_have_three_figures_and_brackets_only_around_an_error():
    assert export.latex_number(0.99996, 0.02) == r"$1.00 \pm 0.02$"
    assert export.latex_number(4.49e-4) == r"$4.49 \times 10^{-4}$"
    assert export.latex_number(4.49e-4, 2e-5) == r"$(4.49 \pm 0.20) \times 10^{-4}$"


def test_curves_are_drawn_on_the_users_axes():
    left, right = Figure().subplots(1, 2)
    assert gpx.plot_sweep(records(), "m", ax=right) is right
    assert not left.lines
    assert right.lines[0].get_xydata().tolist() == [[8, 0.5], [16, 0.4], [32, 0.2]]
    with pytest.raises(ValueError, match="No successful record has 'nll'"):
        gpx.plot_sweep(records(), error="nll")
    with pytest.raises(ValueError, match="Pass dataset="):
        gpx.plot_sweep(records() + records(dataset="other"))
