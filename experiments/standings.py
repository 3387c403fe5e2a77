"""The Markdown tables that arena.py prints, with a row for each data set.

Total time leaves out compiling. Cold time includes it, as a first run on a new machine would.
"""

from collections.abc import Sequence

from tabulate import tabulate

from gpx import methods
from gpx.harness.curves import Comparison, Curve

Row = dict[str, str]  # from a column's heading to its text


def _most_accurate(curve: Curve) -> str:
    """Returns the SMSE and cold time of the curve's most accurate size."""
    best = min(curve.points, key=lambda point: point.mean("smse"))
    return f"{best.mean('smse'):.3g} in {best.mean('cold_s'):.1f} s"


def _rival_curves(comparison: Comparison) -> list[Curve]:
    return [curve for curve in comparison.curves if curve.method not in methods.BY_NAME]


def _default_curve(comparison: Comparison) -> Curve | None:
    return next((curve for curve in comparison.curves if curve.method == "default"), None)


def _errors(comparison: Comparison) -> Row:
    """Returns the default beside each rival's best size. A star means that another size failed."""
    row = {"data": comparison.title}
    for curve in [_default_curve(comparison), *_rival_curves(comparison)]:
        if curve is not None:
            row[curve.label] = _most_accurate(curve)
    for failure in comparison.failures:
        method = failure["method"]
        if method in row:
            row[method] += " *"
        elif "Timeout" in failure["error"]:
            row[method] = "over the limit"
        else:
            row[method] = "failed"
    return row


def _default_scores(comparison: Comparison) -> Row:
    """Returns the default's scores other than SMSE, or none if it was not run."""
    default = _default_curve(comparison)
    if default is None:
        return {"data": comparison.title}
    (point,) = default.points
    return {
        "data": comparison.title,
        "MSLL": f"{point.mean('msll'):.2f}",
        "RMSE": f"{point.mean('rmse'):.3g}",
        "CRPS": f"{point.mean('crps'):.3g}",
        "95% intervals cover": f"{point.mean('coverage_95'):.1%}",
        "total time": f"{point.mean('total_s'):.1f} s",
    }


def _leading_rivals(comparison: Comparison) -> Row:
    """Returns the rivals that have the lowest SMSE of all methods for some allowance of time."""
    rivals = _rival_curves(comparison)
    row = {"data": comparison.title}
    for cost, heading in (("total_s", "by total time"), ("cold_s", "by cold time")):
        labels = [
            lead.curve.label for lead in comparison.leads(cost, "smse") if lead.curve in rivals
        ]
        row[heading] = ", ".join(dict.fromkeys(labels)) or "none"
    return row


def tables(comparisons: Sequence[Comparison]) -> dict[str, str]:
    """Returns each table under its title."""
    rows_by_title = {
        "SMSE and cold time": list(map(_errors, comparisons)),
        "The default's other scores": list(map(_default_scores, comparisons)),
        "Rivals that lead at some time": list(map(_leading_rivals, comparisons)),
    }
    return {
        title: tabulate(rows, headers="keys", tablefmt="github", disable_numparse=True)
        for title, rows in rows_by_title.items()
    }
