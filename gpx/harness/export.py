"""Writes a sweep's results as LaTeX and CSV. Names come from users, and stay text in both."""

import csv
import io
import json
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

from gpx.harness.curves import Comparison, Point
from gpx.harness.results import Record

# The measures in a LaTeX table, and their headers. A user's own metrics follow them.
_TABLE_COLUMNS = {
    "smse": "SMSE",
    "msll": "MSLL",
    "rmse": "RMSE",
    "nll": "NLL",
    "learning_s": "learning (s)",
    "test_s": "test (s)",
    "test_mean_s": "mean alone (s)",
}
_CSV_MEASURES = (
    *_TABLE_COLUMNS,
    *("crps", "coverage_95", "objective", "exact_mean_distance", "exact_variance_distance"),
    *("select_s", "learn_s", "train_s", "evaluations", "peak_bytes", "peak_resident_bytes"),
)
_LATEX_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # In braces, these can neither form a ligature nor be taken for an argument of `\\`.
    **{character: f"{{{character}}}" for character in "[]*-`'"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "ł": r"\l{}",
}
# The command for each combining accent.
_LATEX_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True)
)
_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet would run a cell that starts so
_MOST_DECIMALS = 5  # smaller numbers get a power of ten


def _latex_character(character: str) -> str:
    if character in _LATEX_SYMBOLS:
        return _LATEX_SYMBOLS[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(accents) == 1 and accents[0] in _LATEX_ACCENTS:
        return f"\\{_LATEX_ACCENTS[accents[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"  # pdflatex would stop at a letter that it has no font for


def latex_text(text: str) -> str:
    """Returns LaTeX that prints the text as it is, with no package."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", text)))


def latex_number(mean: float, error: float = math.nan) -> str:
    """Returns a mean to three figures, and its standard error to as many decimals."""
    if math.isnan(mean):
        return "--"
    rounded = float(f"{mean:.3g}")  # 0.9996 has the magnitude of 1.00
    magnitude = math.floor(math.log10(abs(rounded))) if mean else 0
    decimals = max(2 - magnitude, 0)
    power = 0
    if decimals > _MOST_DECIMALS:
        power = magnitude
        decimals = 2
    text = f"{mean / 10**power:.{decimals}f}"
    if not math.isnan(error):
        text += rf" \pm {error / 10**power:.{decimals}f}"
        text = f"({text})" if power else text
    return rf"${text} \times 10^{{{power}}}$" if power else f"${text}$"


def latex_mean(point: Point, field: str) -> str:
    """Returns the point's mean of a field, with its standard error unless it is a time."""
    if field in _TABLE_COLUMNS and field.endswith("_s"):
        return latex_number(point.mean(field))
    return latex_number(point.mean(field), point.standard_error(field))


def latex_table(
    headers: Sequence[str], rows: Sequence[Sequence[str]], environment: str = "tabular"
) -> str:
    """Returns a booktabs table of cells that are already LaTeX. The first column holds names."""
    heading, *body = (" & ".join(row) + r" \\" for row in [headers, *rows])
    alignment = "l" + "r" * (len(headers) - 1)
    begin = rf"\begin{{{environment}}}{{{alignment}}}"
    end = rf"\end{{{environment}}}"
    return "\n".join([begin, r"\toprule", heading, r"\midrule", *body, r"\bottomrule", end, ""])


def latex_document(body: str) -> str:
    """Returns a whole document, which pdflatex compiles as it is."""
    preamble = [
        r"\documentclass{article}",
        r"\usepackage[landscape, margin=15mm]{geometry}",
        r"\usepackage{booktabs, longtable}",
        r"\begin{document}\small",
    ]
    return "\n".join([*preamble, body, r"\end{document}", ""])


def means_in_latex(comparison: Comparison, environment: str = "tabular") -> str:
    """Returns the table of one data set, without the columns that no record has."""
    columns = _TABLE_COLUMNS | {name: name for name in comparison.own_metrics}
    fields = [field for field in columns if comparison.has(field)]
    rows = [
        [
            *map(latex_text, [curve.label, point.label, str(len(point.runs))]),
            *(latex_mean(point, field) for field in fields),
        ]
        for curve in comparison.curves
        for point in curve.points
    ]
    headers = ["method", "$m$", "runs", *(latex_text(columns[field]) for field in fields)]
    return latex_table(headers, rows, environment)


def report_in_latex(comparisons: Sequence[Comparison]) -> str:
    """Returns a document with a section for each data set."""
    parts = []
    for comparison in comparisons:
        notes = ["Means and standard errors.", *comparison.cautions()]
        if comparison.failures:
            notes.append(f"{len(comparison.failures)} cells failed, and are left out.")
        parts.append(rf"\section*{{{latex_text(comparison.title)}}}")
        parts.append(latex_text(" ".join(notes)))
        parts.append(means_in_latex(comparison, "longtable"))
    return latex_document("\n".join(parts))


def _csv_cell(value: Any) -> Any:
    if isinstance(value, dict | list | tuple):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    if isinstance(value, float) and math.isnan(value):
        return None
    return value


def as_csv(rows: Sequence[Record]) -> str:
    """Returns the rows under a header of all their fields. A missing value is an empty cell."""
    fields = list(dict.fromkeys(field for row in rows for field in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, fields))
    writer.writerows([_csv_cell(row.get(field)) for field in fields] for row in rows)
    return text.getvalue()


def means(comparisons: Sequence[Comparison]) -> list[Record]:
    """Returns a row for each point of each curve, with means and their standard errors."""
    rows = []
    for comparison in comparisons:
        for curve in comparison.curves:
            for point in curve.points:
                row: Record = {"dataset": comparison.title, "method": curve.label}
                row |= {"m": point.label, "n_train": point.mean("n_train"), "runs": len(point.runs)}
                for field in (*_CSV_MEASURES, *comparison.own_metrics):
                    row[field] = point.mean(field)
                    row[f"{field}_se"] = point.standard_error(field)
                rows.append(row)
    return rows
