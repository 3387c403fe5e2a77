"""From records to error-time curves, and what the curves say about which method wins."""

import dataclasses
import json
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gpx.harness import results
from gpx.harness.cells import digest
from gpx.harness.results import Record

# The paper counts everything before the first test point as learning; otherwise Hybrid's pass over
# all the data would be free.
PAPER_COSTS = {
    "learning_s": "learning time in seconds (select + learn + train)",
    "test_s_per_point": "test time per point in seconds",
}
COSTS = {
    "total_s": "total time in seconds, testing included",
    "cold_s": "cold wall time in seconds, compilation included",
    **PAPER_COSTS,
}
ERRORS = {"smse": "SMSE", "msll": "MSLL"}


def _value(record: Record, field: str) -> float:
    if field == "learning_s":
        return record["select_s"] + record["learn_s"] + record["train_s"]
    if field == "total_s":
        return _value(record, "learning_s") + record["test_s"]
    if field == "test_s_per_point":
        return record["test_s"] / record["n_test"]
    return record[field]


class Point(NamedTuple):
    """The successful runs of one method at one size."""

    size: float
    runs: list[Record]

    @property
    def label(self) -> str:
        if self.runs[0]["method"] == "default":
            return "own"
        return f"{self.size:g} s" if self.runs[0]["budget_s"] else f"{self.size:.0f}"

    def values(self, field: str) -> np.ndarray:
        if field == "cold_s":
            # Earlier results hold a shape's compile time only in the first run that met it.
            compiling = max(
                record.get("cold_compile_s") or record["compile_s"] for record in self.runs
            )
            return self.values("total_s") + compiling
        return np.array([_value(record, field) for record in self.runs])

    def mean(self, field: str) -> float:
        return float(self.values(field).mean())


class Curve(NamedTuple):
    method: str
    options: Record
    label: str
    points: list[Point]

    def soonest(self, error: str, level: float) -> float | None:
        """The least learning time at which a point's mean error is at or below `level`."""
        return min(
            (p.mean("learning_s") for p in self.points if p.mean(error) <= level), default=None
        )


class Lead(NamedTuple):
    """A stretch of time over which one method has the least error."""

    curve: Curve
    first: Point
    last: Point


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Every curve on one data set."""

    title: str
    records: list[Record]
    curves: list[Curve]

    @property
    def failures(self) -> list[Record]:
        return [record for record in self.records if record["status"] != "ok"]

    @property
    def hardware(self) -> list[str]:
        return sorted({record["device"] for record in self.records})

    def cautions(self) -> list[str]:
        first = self.records[0]
        cautions = [first["data_note"]] if first["data_note"] else []
        if first["n_overlap"]:
            cautions.append(f"{first['n_overlap']:,} test inputs also occur in the training set.")
        if len(self.hardware) > 1:
            cautions.append(
                "Warning: timings from different hardware share this plot "
                f"({'; '.join(self.hardware)})."
            )
        return cautions

    def leads(self, cost: str, error: str) -> list[Lead]:
        """Who holds the least mean error as the time allowed rises."""
        entries = [(curve, point) for curve in self.curves for point in curve.points]
        leads: list[Lead] = []
        for curve, point in sorted(entries, key=lambda entry: entry[1].mean(cost)):
            if leads and point.mean(error) >= leads[-1].last.mean(error):
                continue
            if leads and leads[-1].curve is curve:
                leads[-1] = leads[-1]._replace(last=point)
            else:
                leads.append(Lead(curve, point, point))
        return leads

    def baseline(self) -> Curve | None:
        """The plainest Subset of Data curve."""
        candidates = [curve for curve in self.curves if curve.method == "sod"]
        return min(candidates, key=lambda curve: len(curve.options), default=None)


def _grouped(records: Iterable[Record], key: Callable[[Record], Hashable]) -> list[list[Record]]:
    groups: dict[Hashable, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return list(groups.values())


def _variant(record: Record) -> Record:
    """What must agree between runs that are averaged."""
    return record["options"] | {"dtype": record["dtype"]} | results.timing_conditions(record)


def _size(record: Record) -> float:
    """The default's m is only what it chose in that run."""
    return 0 if record["method"] == "default" else record["budget_s"] or record["m"]


def _describe(name: str, value: Any) -> str:
    if name == "params":
        return f"params {digest(value)[:4]}"
    return name if value is True else value if name in ("dtype", "device") else f"{name}={value}"


def _curves(records: list[Record]) -> list[Curve]:
    succeeded = [record for record in records if record["status"] == "ok"]
    groups = _grouped(succeeded, lambda r: json.dumps([r["method"], _variant(r)], sort_keys=True))
    curves = []
    for group in groups:
        method, variant = group[0]["method"], _variant(group[0])
        namesakes = [each[0] for each in groups if each[0]["method"] == method]
        details = [
            _describe(name, value)
            for name, value in variant.items()
            # Bookkeeping is shown only where it tells two curves apart.
            if (
                name in group[0]["options"]
                and name not in ("params", "code")
                and (name, value) != ("kernel", "flexible")
            )
            or any(
                _variant(other).get(name) != value
                for other in (succeeded if name == "dtype" else namesakes)
            )
        ]
        points = [Point(_size(runs[0]), runs) for runs in _grouped(group, _size)]
        label = f"{method} ({', '.join(details)})" if details else method
        curves.append(
            Curve(method, group[0]["options"], label, sorted(points, key=lambda p: p.size))
        )
    return curves


def comparisons(records: list[Record]) -> list[Comparison]:
    """One for each data set. Different data under one name are never pooled."""
    groups = _grouped(records, lambda record: (record["dataset"], record["data_fingerprint"]))
    names = [group[0]["dataset"] for group in groups]
    return [
        Comparison(
            name if names.count(name) == 1 else f"{name} {group[0]['data_fingerprint'][:6]}",
            group,
            _curves(group),
        )
        for name, group in zip(names, groups, strict=True)
    ]
