"""Reports on a sweep, with tables for the terminal, a self-contained HTML page and other files.

Names and messages in records come from users, so all of them are escaped on their way to the page.
"""

import base64
import html
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from tabulate import tabulate

from gpx.harness import export, plots, results
from gpx.harness.curves import COSTS, ERRORS, PAPER_COSTS, Comparison, Lead, Point, comparisons
from gpx.harness.results import Record
from gpx.runtime import files

FORMATS = ("html", "tex", "csv", "pdf", "svg")
USUAL_FORMATS = ("html", "tex", "csv", "pdf")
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
# The costs in the table of means, and their headers.
_MEAN_COLUMNS = {
    "select_s": "select s",
    "learn_s": "learn s",
    "train_s": "train s",
    "test_s": "test s",
    "evaluations": "evaluations",
}
_HEADLINE_COSTS = ("total_s", "cold_s")  # the times that a user waits for, which open the page
_LONGEST_FILE_STEM = 80  # well within any file system's limit


class Table(NamedTuple):
    """A table of text.

    Attributes:
      caption: what it shows.
      headers: the name of each column.
      rows: its cells, already formatted.
    """

    caption: str
    headers: list[str]
    rows: list[list[str]]

    def as_text(self) -> str:
        """Returns the caption and table, for a terminal."""
        return f"{self.caption}\n{self._render('simple')}"

    def as_html(self) -> str:
        """Returns the caption and table, escaped."""
        return f"<h3>{html.escape(self.caption)}</h3>\n{self._render('html')}"

    def _render(self, style: str) -> str:
        return tabulate(self.rows, self.headers, style, disable_numparse=True)  # "html" escapes


def _mean_and_error(point: Point, field: str) -> str:
    """Returns a mean, with its standard error in brackets if it has one."""
    mean = point.mean(field)
    error = point.standard_error(field)
    if math.isnan(mean):
        return ""
    return f"{mean:.3g}" if math.isnan(error) else f"{mean:.3g} ({error:.2g})"


def _means_table(comparison: Comparison) -> Table:
    errors = ERRORS | {name: name for name in comparison.own_metrics}
    rows = []
    for curve in comparison.curves:
        for point in curve.points:
            means = [_mean_and_error(point, field) for field in errors]
            means += [f"{point.mean(field):.3g}" for field in _MEAN_COLUMNS]
            rows.append([curve.label, point.label, str(len(point.runs)), *means])
    headers = ["method", "m", "runs", *errors.values(), *_MEAN_COLUMNS.values()]
    caption = "Means over runs, with standard errors in brackets. Compilation is not in any time."
    return Table(caption, headers, rows)


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _error_span(lead: Lead, error: str) -> str:
    return _span(f"{lead.first.mean(error):.3g}", f"{lead.last.mean(error):.3g}")


def _winners_table(comparison: Comparison, cost: str, error: str) -> Table:
    """Returns a row for each stretch of time over which one method has the least error."""
    rows = [
        [
            f"{lead.first.mean(cost):.3g} s",
            lead.curve.label,
            _span(lead.first.label, lead.last.label),
            _error_span(lead, error),
        ]
        for lead in comparison.leads(cost, error)
    ]
    caption = f"Which method wins on {ERRORS[error]}, by {COSTS[cost]}"
    return Table(caption, ["from", "winner", "m", ERRORS[error]], rows)


def _speedup_tables(comparison: Comparison, error: str) -> list[Table]:
    """Returns the table of speed-ups over SoD, or none without both SoD and another curve."""
    baseline = comparison.baseline()
    if baseline is None or len(comparison.curves) < 2:
        return []
    levels = [point.mean(error) for point in baseline.points]
    rows = [[f"SoD's {ERRORS[error]}", *(f"{level:.3g}" for level in levels)]]
    for curve in comparison.curves:
        if curve is baseline:
            continue
        row = [curve.label]
        for level in levels:
            sod_s = baseline.soonest(error, level)
            own_s = curve.soonest(error, level)
            row.append(f"{sod_s / own_s:.3g}x" if sod_s and own_s else "not reached")
        rows.append(row)
    caption = (
        f"How much sooner than SoD each method reaches SoD's {ERRORS[error]} (below 1x is later)"
    )
    return [Table(caption, ["SoD at m =", *(point.label for point in baseline.points)], rows)]


def _failures_table(comparison: Comparison) -> Table:
    rows = [
        [record["method"], str(record["m"]), str(record["run"]), record["error"]]
        for record in comparison.failures
    ]
    return Table("Failed cells", ["method", "m", "run", "reason"], rows)


def _terminal_text(comparison: Comparison) -> str:
    heading = "\n".join([comparison.title, *comparison.cautions()])
    tables = [
        _means_table(comparison),
        _winners_table(comparison, "total_s", "smse"),
        _failures_table(comparison),
    ]
    return "\n\n".join([heading, *(table.as_text() for table in tables if table.rows)])


def _front_in_words(comparison: Comparison, cost: str) -> str:
    """Returns an HTML list of who is best from each time on."""
    items = [
        f"<li>From {lead.first.mean(cost):.2g} s, <b>{html.escape(lead.curve.label)}</b>: SMSE "
        f"{_error_span(lead, 'smse')}</li>"
        for lead in comparison.leads(cost, "smse")
    ]
    return f"<p>Best by {COSTS[cost]}:</p><ul>{''.join(items)}</ul>"


def _image(comparison: Comparison, cost: str, error: str) -> str:
    """Returns one plot as an image tag that holds its own data."""
    png = io.BytesIO()
    plots.one_panel(comparison, cost, error).savefig(png, format="png", dpi=140)
    encoded = base64.b64encode(png.getvalue()).decode()
    return (
        f'<img alt="{ERRORS[error]} against {COSTS[cost]}" src="data:image/png;base64,{encoded}">'
    )


def _side_by_side(panels: Iterable[str]) -> str:
    return f'<div class="panels">{"".join(panels)}</div>'


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{html.escape(summary)}</summary>\n{content}</details>"


def _findings(comparison: Comparison) -> list[str]:
    """Returns HTML for the most accurate method, the main plots and, folded, the other plots."""
    final_lead = comparison.leads("total_s", "smse")[-1]
    best = final_lead.last
    headline = (
        f"<p><b>{html.escape(final_lead.curve.label)}</b> is the most accurate, with SMSE "
        f"{best.mean('smse'):.3g} in {best.mean('total_s'):.2g} s.</p>"
    )
    main = [
        f"<div>{_front_in_words(comparison, cost)}{_image(comparison, cost, 'smse')}</div>"
        for cost in _HEADLINE_COSTS
    ]
    errors = comparison.ranked_errors
    others = [_image(comparison, cost, "msll") for cost in _HEADLINE_COSTS if "msll" in errors]
    others += [_image(comparison, cost, error) for error in errors for cost in PAPER_COSTS]
    summary = "MSLL, learning time and test time" if "msll" in errors else "Learning and test time"
    return [
        headline,
        _side_by_side(main),
        _folded(summary, _side_by_side(others)),
    ]


def _page_tables(comparison: Comparison) -> list[Table]:
    """Returns the page's tables, without those that would be empty."""
    tables = [_failures_table(comparison)]
    for cost in PAPER_COSTS:
        tables += [_winners_table(comparison, cost, error) for error in comparison.ranked_errors]
    for error in comparison.ranked_errors:
        tables += _speedup_tables(comparison, error)
    tables.append(_means_table(comparison))
    return [table for table in tables if table.rows]


def _section(comparison: Comparison) -> str:
    """Returns the HTML for one data set."""
    parts = [f"<h2>{html.escape(comparison.title)}</h2>"]
    if comparison.curves:
        parts += _findings(comparison)

    cautions = comparison.cautions()
    if comparison.failures:
        cautions.append(f"{len(comparison.failures)} cells failed; see the tables.")
    parts += [f'<p class="caution">{html.escape(caution)}</p>' for caution in cautions]

    tables = "\n".join(table.as_html() for table in _page_tables(comparison))
    parts.append(_folded("Tables", tables))

    footnote = (
        f"{comparison.rows}, on "
        f"{'; '.join(comparison.hardware)}. Lower is better. Dots are runs, labels give m, and the "
        "grey steps are the front."
    )
    parts.append(f"<p>{html.escape(footnote)}</p>")
    return "\n".join(parts)


def _file_stems(titles: Iterable[str]) -> list[str]:
    """Returns a distinct file name for each title, which cannot lead out of its folder."""
    stems: list[str] = []
    for number, title in enumerate(titles):
        stem = re.sub(r"[^\w-]+", "_", title).lower()[:_LONGEST_FILE_STEM] or "data"
        stems.append(f"{stem}-{number}" if stem in stems else stem)
    return stems


def _page(by_data_set: list[Comparison]) -> str:
    sections = "".join(_section(comparison) for comparison in by_data_set)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>gpx: error against time</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>Error against time</h1>\n{sections}\n</body></html>\n"
    )


def checked_formats(formats: Sequence[str] | str) -> list[str]:
    """Returns the distinct formats in a list, or in text with commas."""
    names = formats.split(",") if isinstance(formats, str) else list(formats)
    if not names or not set(names) <= set(FORMATS):
        raise ValueError(f"formats must be some of {', '.join(FORMATS)}, but is {formats!r}.")
    return list(dict.fromkeys(names))


def _write_files(records: list[Record], folder: Path, formats: Sequence[str]) -> list[Path]:
    """Writes the files of each format, and returns their paths."""
    by_data_set = comparisons(records)
    texts = {}
    if "html" in formats:
        texts["report.html"] = _page(by_data_set)
    if "tex" in formats:
        texts["report.tex"] = export.report_in_latex(by_data_set)
    if "csv" in formats:
        texts["means.csv"] = export.as_csv(export.means(by_data_set))
        texts["runs.csv"] = export.as_csv(records)

    suffixes = {"html": "png", "pdf": "pdf", "svg": "svg"}
    pictures = []
    stems = _file_stems(comparison.title for comparison in by_data_set)
    for comparison, stem in zip(by_data_set, stems, strict=True):
        if not comparison.curves:
            continue
        if "tex" in formats:
            texts[f"{stem}-table.tex"] = export.means_in_latex(comparison)
        paths = [folder / f"{stem}.{suffixes[name]}" for name in formats if name in suffixes]
        if paths:
            figure = plots.four_panels(comparison)
            for path in paths:
                plots.save(figure, path)
            pictures += paths

    for name, text in texts.items():
        with files.replacing(folder / name, "w") as file:
            file.write(text)
    return [*(folder / name for name in texts), *pictures]


def write(records: list[Record], folder: Path, formats: Sequence[str] = ("html",)) -> str:
    """Writes the report in these formats, and returns the text for a terminal."""
    records = results.given(records)
    paths = _write_files(records, folder, checked_formats(formats))
    written = f"Report: {paths[0]}" if paths else "No cell succeeded, so there is nothing to draw."
    return "\n\n".join([*map(_terminal_text, comparisons(records)), written])


def report(
    records: results.Results,
    out: str | os.PathLike[str],
    formats: Sequence[str] | str = USUAL_FORMATS,
) -> list[Path]:
    """Writes the tables and figures of a sweep, with means and standard errors.

    Args:
      records: what `gpx.sweep` returned, or the folder that it wrote, or several folders.
      out: the folder to write to.
      formats: any of these, of which all but the last are the default.
        "html": report.html, and a PNG figure for each data set.
        "tex": report.tex, a whole document, and NAME-table.tex for each data set, to input.
        "csv": means.csv, and runs.csv with every record.
        "pdf", "svg": a vector figure for each data set.

    Returns:
      The paths of the files.

    Raises:
      ValueError: if there are no records, or a format is unknown.
      FileNotFoundError: if a folder holds no results.

    Example:
      >>> import tempfile, numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> data = gpx.Dataset("sine", x[::2], np.sin(x[::2]), x[1::2], np.sin(x[1::2]))
      >>> records = gpx.sweep(data, "sod", m=8, runs=2, progress=False)
      >>> with tempfile.TemporaryDirectory() as out:
      ...     [path.name for path in gpx.report(records, out, "tex")]
      ['report.tex', 'sine-table.tex']
    """
    return _write_files(results.given(records), Path(out).expanduser(), checked_formats(formats))
