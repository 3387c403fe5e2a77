"""Tables for the terminal, and one self-contained HTML page."""

import base64
import html
import io
import re
from pathlib import Path
from typing import NamedTuple

from tabulate import tabulate

from gpx.harness import plots
from gpx.harness.curves import COSTS, ERRORS, PAPER_COSTS, Comparison, comparisons
from gpx.harness.results import Record
from gpx.runtime import files

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1120px; margin: 2em auto; padding: 0 1em }
img { width: 100%; max-width: 560px }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 420px), 1fr)) }
h2, p, li { overflow-wrap: anywhere }
summary { cursor: pointer; padding: .3em 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; margin-bottom: 1.5em }
th, td { padding: .2em .8em; border-bottom: 1px solid #ddd; text-align: left; white-space: nowrap }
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
        _winners(comparison, "total_s", "smse"),
        *_failures(comparison),
    ]
    parts = [f"{table.caption}\n{table.render('simple')}" for table in tables if table.rows]
    return "\n\n".join(["\n".join([comparison.title, *comparison.cautions()]), *parts])


def _answer(comparison: Comparison, cost: str) -> str:
    """The front of the curves in words: who is best from each time on."""
    steps = [
        f"<li>From {first.mean(cost):.2g} s, <b>{html.escape(curve.label)}</b>: SMSE "
        f"{_span(*(format(point.mean('smse'), '.3g') for point in (first, last)))}</li>"
        for curve, first, last in comparison.leads(cost, "smse")
    ]
    return f"<p>Best by {COSTS[cost]}:</p><ul>{''.join(steps)}</ul>"


def _image(comparison: Comparison, cost: str, error: str) -> str:
    plots.one_panel(comparison, cost, error).savefig(file := io.BytesIO(), format="png", dpi=140)
    encoded = base64.b64encode(file.getvalue()).decode()
    return (
        f'<img alt="{ERRORS[error]} against {COSTS[cost]}" src="data:image/png;base64,{encoded}">'
    )


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{html.escape(summary)}</summary>\n{content}</details>"


def _section(comparison: Comparison, picture: Path) -> str:
    first, tables = comparison.records[0], _failures(comparison)
    parts = [f"<h2>{html.escape(comparison.title)}</h2>"]
    if comparison.curves:
        plots.save(plots.four_panels(comparison), picture)
        curve, _, best = comparison.leads("total_s", "smse")[-1]
        parts.append(
            f"<p><b>{html.escape(curve.label)}</b> is the most accurate, with SMSE "
            f"{best.mean('smse'):.3g} in {best.mean('total_s'):.2g} s.</p>"
        )
        whole = [cost for cost in COSTS if cost not in PAPER_COSTS]
        main = (
            f"<div>{_answer(comparison, c)}{_image(comparison, c, 'smse')}</div>" for c in whole
        )
        others = [(c, "msll") for c in whole] + [(c, e) for e in ERRORS for c in PAPER_COSTS]
        panels = "".join(_image(comparison, *each) for each in others)
        parts.append(f'<div class="panels">{"".join(main)}</div>')
        parts.append(
            _folded("MSLL, learning time and test time", f'<div class="panels">{panels}</div>')
        )
        tables += [_winners(comparison, cost, error) for cost in PAPER_COSTS for error in ERRORS]
        tables += [
            *_speedups(comparison, "smse"),
            *_speedups(comparison, "msll"),
            _means(comparison),
        ]
    failures = [f"{len(comparison.failures)} cells failed; see the tables."] * bool(
        comparison.failures
    )
    parts += [
        f'<p class="caution">{html.escape(each)}</p>' for each in comparison.cautions() + failures
    ]
    facts = (
        f"{first['n_train']:,} training and {first['n_test']:,} test rows, on "
        f"{'; '.join(comparison.hardware)}. Lower is better. Dots are runs, labels give m, and the "
        "grey steps are the front."
    )
    rendered = (f"<h3>{html.escape(t.caption)}</h3>\n{t.render('html')}" for t in tables)
    return "\n".join(
        [*parts, _folded("Tables", "\n".join(rendered)), f"<p>{html.escape(facts)}</p>"]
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
