"""The arena's tables, in Markdown, from a sweep's records."""

from collections.abc import Sequence

from tabulate import tabulate

from gpx import methods
from gpx.harness.curves import Comparison, Curve

Row = dict[str, str]


def _best(curve: Curve) -> str:
    point = min(curve.points, key=lambda each: each.mean("smse"))
    return f"{point.mean('smse'):.3g} in {point.mean('cold_s'):.1f} s"


def _rivals(data: Comparison) -> list[Curve]:
    return [curve for curve in data.curves if curve.method not in methods.BY_NAME]


def _default(data: Comparison) -> Curve:
    return next(curve for curve in data.curves if curve.method == "default")


def _errors(data: Comparison) -> Row:
    """The default beside each rival's most accurate size. A star marks a size that failed."""
    row = {"data": data.title} | {c.label: _best(c) for c in [_default(data), *_rivals(data)]}
    for record in data.failures:
        name, is_late = record["method"], "Timeout" in record["error"]
        row[name] = f"{row[name]} *" if name in row else "over the limit" if is_late else "failed"
    return row


def _scores(data: Comparison) -> Row:
    (point,) = _default(data).points
    return {
        "data": data.title,
        "MSLL": f"{point.mean('msll'):.2f}",
        "RMSE": f"{point.mean('rmse'):.3g}",
        "CRPS": f"{point.mean('crps'):.3g}",
        "95% intervals cover": f"{point.mean('coverage_95'):.1%}",
        "total time": f"{point.mean('total_s'):.1f} s",
    }


def _leaders(data: Comparison) -> Row:
    row = {"data": data.title}
    for cost, heading in (("total_s", "by total time"), ("cold_s", "by cold time")):
        leads = [lead for lead in data.leads(cost, "smse") if lead.curve in _rivals(data)]
        row[heading] = ", ".join(dict.fromkeys(lead.curve.label for lead in leads)) or "none"
    return row


def tables(every: Sequence[Comparison]) -> dict[str, str]:
    parts = {
        "SMSE and cold time": _errors,
        "The default's other scores": _scores,
        "Rivals that lead at some time": _leaders,
    }
    return {
        title: tabulate(list(map(row, every)), "keys", "github", disable_numparse=True)
        for title, row in parts.items()
    }
