"""The summary and the picture of what tables.py measured."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from tabulate import tabulate

from gpx.harness import plots
from gpx.model.explanation.plot import escape_mathtext

Record = dict[str, Any]
Runs = dict[str, dict[str, Record]]  # by run, then by table
# Of 90% intervals. Errors across a split move together, so chance alone moves their coverage more.
_GOOD_COVERAGE = 0.86, 0.96
_GOOD_COVERAGE_ACROSS_SPLIT = 0.80, 0.97
_HONEST_FACTOR = 1.5  # between the RMSE that a model prints and the one that it has
_PANELS = {
    "rmse": "RMSE, as a ratio",
    "crps": "CRPS, as a ratio",
    "coverage_90": "coverage of the 90% intervals",
    "seconds": "seconds, with imports",
}


def by_run(records: Iterable[Record]) -> Runs:
    """Arranges records by run, and then by table."""
    runs: Runs = {}
    for record in records:
        runs.setdefault(record["run"], {})[record["table"]] = record
    return runs


def _values(records: list[Record], field: str) -> Float[np.ndarray, " tables"]:
    return np.array([record[field] for record in records])


def _times_in_words(own: Float[np.ndarray, " tables"], other: Float[np.ndarray, " tables"]) -> str:
    wins = np.sum(own < other)
    median = np.median(own / other)
    return f"lower on {wins}; median {median:.2f}, of the sums {own.sum() / other.sum():.2f}"


def _ratios_in_words(ratios: Float[np.ndarray, " tables"]) -> str:
    wins = np.sum(ratios < 1)
    mean = np.exp(np.mean(np.log(ratios)))
    return (
        f"lower on {wins}; median {np.median(ratios):.3f}, mean {mean:.3f}, worst {max(ratios):.3f}"
    )


def _good_coverage(is_shifted: bool) -> tuple[float, float]:
    return _GOOD_COVERAGE_ACROSS_SPLIT if is_shifted else _GOOD_COVERAGE


def _row(name: str, own: list[Record], baseline: list[Record], is_shifted: bool) -> dict[str, str]:
    """Returns one run's line of the summary, given its records and the baseline's in one order."""
    row = {"run": name, "tables": f"{len(own)}", "seconds": f"{_values(own, 'seconds').sum():.0f}"}
    if own != baseline:
        row["time ratio"] = _times_in_words(_values(own, "seconds"), _values(baseline, "seconds"))
    if not all("rmse" in record for record in own):
        return row

    low, high = _good_coverage(is_shifted)
    row["good coverage"] = f"on {sum(low <= record['coverage_90'] <= high for record in own)}"
    if own != baseline:
        for field in ("rmse", "crps"):
            ratios = _values(own, field) / _values(baseline, field)
            row[f"{field.upper()} ratio"] = _ratios_in_words(ratios)
    printed = [
        record["rmse"] / record["printed_rmse"] for record in own if "printed_rmse" in record
    ]
    if printed:
        is_honest = np.abs(np.log(printed)) <= np.log(_HONEST_FACTOR)
        row[f"printed RMSE within {_HONEST_FACTOR} times"] = f"on {is_honest.sum()}"
    return row


def summary(runs: Runs, baseline: str, is_shifted: bool = False) -> str:
    """Returns a table in Markdown, of the tables that the baseline finished too.

    Errors are ratios to the baseline's, and their mean is geometric.
    """
    against = runs.get(baseline, {})
    rows = []
    for name, records in runs.items():
        tables = [table for table in records if table in against]
        if tables:
            own = [records[table] for table in tables]
            rows.append(_row(name, own, [against[table] for table in tables], is_shifted))
    return tabulate(rows, "keys", "github", disable_numparse=True)


def figure(runs: Runs, baseline: str, is_shifted: bool = False) -> Figure:
    """Draws a row for each table that the baseline finished, the largest at the top."""
    against = runs.get(baseline, {})
    tables = sorted(against, key=lambda table: against[table]["rows"])
    picture = Figure(figsize=(13, 1.6 + 0.24 * len(tables)), layout="constrained")
    panels = dict(zip(_PANELS, picture.subplots(1, len(_PANELS), sharey=True), strict=True))
    for field, axes in panels.items():
        is_ratio = field in ("rmse", "crps")
        for place, (name, records) in enumerate(runs.items()):
            values = np.array([records.get(table, {}).get(field, np.nan) for table in tables])
            if is_ratio:
                values /= [against[table][field] for table in tables]
            marker = "o" if name.startswith("gpx") else "X"
            axes.plot(values, range(len(tables)), marker, color=f"C{place}", label=name)
        if field != "coverage_90":
            axes.set_xscale("log")
            plots.plain_log_ticks(axes, (1, 2, 4, 6, 8) if is_ratio else (1, 2, 5))
        axes.set_xlabel(f"{_PANELS[field]} to {baseline}" if is_ratio else _PANELS[field])
        axes.grid(alpha=0.25)
    panels["coverage_90"].axvspan(*_good_coverage(is_shifted), color="0.92", zorder=0)
    labels = [escape_mathtext(f"{table} ({against[table]['rows']:,} rows)") for table in tables]
    panels["rmse"].set_yticks(range(len(tables)), labels)
    legend = panels["seconds"].get_legend_handles_labels()
    picture.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    return picture
