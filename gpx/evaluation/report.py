"""Tables for the terminal, and one self-contained HTML page."""

import base64
import html
import re
from pathlib import Path
from typing import NamedTuple

from tabulate import tabulate

from gpx import files
from gpx.evaluation import plots
from gpx.evaluation.curves import COSTS, ERRORS, Comparison, comparisons
from gpx.evaluation.results import Record

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1120px; margin: 2em auto; padding: 0 1em }
img { max-width: 100% }
table { border-collapse: collapse; display: block; overflow-x: auto; margin-bottom: 1.5em }
th, td { padding: .2em .8em; border-bottom: 1px solid #ddd; text-align: left }
.caution { background: #fff4d6; padding: .4em .8em }
"""


class Table(NamedTuple):
    caption: str
    headers: list[str]
    rows: list[list[str]]

    def render(self, style: str) -> str:
        return tabulate(self.rows, self.headers, style, disable_numparse=True)  # "html" escapes


def _means(comparison: Comparison) -> Table:
    fields = {"smse": "SMSE", "msll": "MSLL", "select_s": "select s", "learn_s": "learn s"}
    fields |= {"train_s": "train s", "test_s": "test s", "evaluations": "evaluations"}
    rows = [
        [
            curve.label,
            point.label,
            str(len(point.runs)),
            *(f"{point.mean(field):.3g}" for field in fields),
        ]
        for curve in comparison.curves
        for point in curve.points
    ]
    return Table(
        "Means over runs. Compilation is not in any time.",
        ["method", "m", "runs", *fields.values()],
        rows,
    )


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _winners(comparison: Comparison, cost: str, error: str) -> Table:
    rows = [
        [
            f"{first.mean(cost):.3g} s",
            curve.label,
            _span(first.label, last.label),
            _span(f"{first.mean(error):.3g}", f"{last.mean(error):.3g}"),
        ]
        for curve, first, last in comparison.leads(cost, error)
    ]
    caption = f"Which method wins on {ERRORS[error]}, by {COSTS[cost]}"
    return Table(caption, ["from", "winner", "m", ERRORS[error]], rows)


def _speedups(comparison: Comparison, error: str) -> list[Table]:
    baseline = comparison.baseline()
    if baseline is None or len(comparison.curves) < 2:
        return []
    levels = [point.mean(error) for point in baseline.points]
    rows = [["SoD's " + ERRORS[error], *(f"{level:.3g}" for level in levels)]]
    for curve in (each for each in comparison.curves if each is not baseline):
        pairs = ((baseline.soonest(error, level), curve.soonest(error, level)) for level in levels)
        rows.append(
            [
                curve.label,
                *(f"{sod / own:.3g}x" if sod and own else "not reached" for sod, own in pairs),
            ]
        )
    caption = (
        f"How much sooner than SoD each method reaches SoD's {ERRORS[error]} (below 1x is later)"
    )
    return [Table(caption, ["SoD at m =", *(point.label for point in baseline.points)], rows)]


def _failures(comparison: Comparison) -> list[Table]:
    rows = [[r["method"], str(r["m"]), str(r["run"]), r["error"]] for r in comparison.failures]
    return [Table("Failed cells", ["method", "m", "run", "reason"], rows)] if rows else []


def _terminal_text(comparison: Comparison) -> str:
    tables = [
        _means(comparison),
        _winners(comparison, "learning_s", "smse"),
        *_failures(comparison),
    ]
    parts = [f"{table.caption}\n{table.render('simple')}" for table in tables if table.rows]
    return "\n\n".join(["\n".join([comparison.title, *comparison.cautions()]), *parts])


def _section(comparison: Comparison, picture: Path) -> str:
    first, title = comparison.records[0], html.escape(comparison.title)
    facts = (
        f"{first['n_train']:,} training and {first['n_test']:,} test rows, on "
        f"{'; '.join(comparison.hardware)}."
    )
    parts = [f"<h2>{title}</h2>", f"<p>{html.escape(facts)} Lower is better in both errors.</p>"]
    parts += [f'<p class="caution">{html.escape(caution)}</p>' for caution in comparison.cautions()]
    tables = _failures(comparison)
    if comparison.curves:
        plots.save(plots.four_panels(comparison), picture)
        encoded = base64.b64encode(picture.read_bytes()).decode()
        parts.append(
            f'<img alt="Error against time on {title}" src="data:image/png;base64,{encoded}">'
        )
        tables += [_winners(comparison, cost, error) for cost in COSTS for error in ERRORS]
        tables += [
            *_speedups(comparison, "smse"),
            *_speedups(comparison, "msll"),
            _means(comparison),
        ]
    return "\n".join(
        parts + [f"<h3>{html.escape(t.caption)}</h3>\n{t.render('html')}" for t in tables]
    )


def write(records: list[Record], folder: Path) -> str:
    """Writes report.html and a picture for each data set. Returns the text for a terminal."""
    if not records:
        raise ValueError("There are no results to report yet. Run a sweep first.")
    every, sections, stems = comparisons(records), [], set()
    for number, comparison in enumerate(every):
        stem = re.sub(r"[^\w-]+", "_", comparison.title).lower()[:80] or "data"
        stem += f"-{number}" * (stem in stems)
        stems.add(stem)
        sections.append(_section(comparison, folder / f"{stem}.png"))
    with files.replacing(folder / "report.html", "w") as file:
        file.write(
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>gpx: error against time</title><style>{_STYLE}</style></head>\n"
            f"<body><h1>Error against time</h1>\n{''.join(sections)}\n</body></html>\n"
        )
    return "\n\n".join([*map(_terminal_text, every), f"Report: {folder / 'report.html'}"])
