"""Groups records into curves of error against time, and finds which method is best at each time.

A `Comparison` holds the curves of one data set. A `Curve` is one method with one set of options.
It has a `Point` for each size, which holds the runs at that size.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx import methods
from gpx.harness import results
from gpx.harness.cells import digest
from gpx.harness.results import Record

# The measures of time and of error that a curve can show, with the label of each on an axis.
# The paper counts everything before the first test point as learning. Otherwise Hybrid's pass over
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
_BASELINE_OPTIONS = ("likelihood", "exposure", "bounds")  # they decide what MSLL is measured from


def _value(record: Record, field: str) -> float:
    """Returns a stored field, or one that is derived from the stored ones, or else NaN."""
    if field == "test_mean_s_per_point":
        return _value(record, "test_mean_s") / record["n_test"]
    if field == "standardised_rmse":
        return _value(record, "rmse") / _value(record, "target_std")
    if field == "standardised_nll":
        return _value(record, "nll") - math.log(_value(record, "target_std"))
    if field == "learning_s":
        return record["select_s"] + record["learn_s"] + record["train_s"]
    if field == "total_s":
        return _value(record, "learning_s") + record["test_s"]
    if field == "test_s_per_point":
        return record["test_s"] / record["n_test"]
    value = record.get(field)
    return math.nan if value is None else value


def _chose_its_size(record: Record) -> bool:
    """Returns whether the record's m is no setting, but what the method chose in that run."""
    method = methods.BY_NAME.get(record["method"])
    if method is None:
        return False
    return not (method.takes_m or method.is_exact or method.has_budget)


def _size(record: Record, most_rows: int) -> float:
    """Returns the budget or m by which runs are grouped, or 0 if the method chose its own."""
    if _chose_its_size(record):
        return 0
    is_whole_fold = record.get("fold") is not None and record["m"] == record["n_train"]
    if is_whole_fold and not record["budget_s"]:
        return most_rows  # folds can differ by a row, but belong to one point
    return record["budget_s"] or record["m"]


class Point(NamedTuple):
    """The successful runs of one method at one size.

    Attributes:
      size: the time budget in seconds, or m, or 0 for a method that chooses its own size.
      runs: their records.
    """

    size: float
    runs: list[Record]

    @property
    def label(self) -> str:
        """The size, as tables and plots print it."""
        if _chose_its_size(self.runs[0]):
            return "own"
        return f"{self.size:g} s" if self.runs[0]["budget_s"] else f"{self.size:.0f}"

    def values(self, field: str) -> Float[np.ndarray, " runs"]:
        """Returns each run's value of a record's field, or of one of `COSTS`."""
        if field == "cold_s":
            # Without `cold_compile_s`, only the run that did the compiling holds its time.
            compile_s = max(run.get("cold_compile_s") or run["compile_s"] for run in self.runs)
            return self.values("total_s") + compile_s
        return np.array([_value(run, field) for run in self.runs])

    def mean(self, field: str) -> float:
        """Returns the mean of `values` over the folds, or over the runs on a single split."""
        return float(self._independent_values(field).mean())

    def standard_error(self, field: str) -> float:
        """Returns the standard error of `mean`, std / sqrt(count), or NaN for a single value.

        Folds share training rows, so it understates how the mean would vary with new data.
        """
        values = self._independent_values(field)
        if len(values) < 2:
            return math.nan
        return float(values.std(ddof=1) / math.sqrt(len(values)))

    def _independent_values(self, field: str) -> Float[np.ndarray, " count"]:
        """Returns each fold's mean, as its runs share test rows. With one split, each run's."""
        values = self.values(field)
        folds = np.array([run.get("fold") or 0 for run in self.runs])
        if len(set(folds)) == 1:
            return values
        return np.array([values[folds == fold].mean() for fold in np.unique(folds)])


class Curve(NamedTuple):
    """One method, with one set of options and timed under one set of conditions.

    Attributes:
      method: the method's name.
      options: those that were not at their default.
      label: the name, with whatever tells this curve from the others.
      points: one for each size, by rising size.
    """

    method: str
    options: Record
    label: str
    points: list[Point]

    def soonest(self, error: str, level: float) -> float | None:
        """Returns the least learning time of a point whose mean error is at most `level`."""
        times = [point.mean("learning_s") for point in self.points if point.mean(error) <= level]
        return min(times, default=None)


class Lead(NamedTuple):
    """A stretch of time over which one curve has the least error.

    Attributes:
      curve: that curve.
      first: the point with which it takes the lead.
      last: its best point before it loses the lead.
    """

    curve: Curve
    first: Point
    last: Point


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Every curve on one data set.

    Attributes:
      title: the data set's name, with some of its fingerprint if other data share that name.
      records: all its records, failures included.
      curves: its successful records, grouped.
    """

    title: str
    records: list[Record]
    curves: list[Curve]

    @property
    def failures(self) -> list[Record]:
        """The records of the cells that failed."""
        return [record for record in self.records if record["status"] != "ok"]

    @property
    def hardware(self) -> list[str]:
        """The distinct devices that the cells were timed on."""
        return sorted({record["device"] for record in self.records})

    @property
    def own_metrics(self) -> list[str]:
        """The names of the user's own metrics."""
        names = (name for record in self.records for name in record.get("own_metrics", ()))
        return list(dict.fromkeys(names))

    @property
    def rows(self) -> str:
        """The numbers of training and test rows, in words."""
        largest = max(self.records, key=lambda record: record["n_train"])
        text = f"{largest['n_train']:,} training and {largest['n_test']:,} test rows"
        folds = {record.get("fold") for record in self.records}
        return f"{len(folds)} folds of {text}" if len(folds) > 1 else text

    @property
    def ranked_errors(self) -> list[str]:
        """The errors that can rank the curves. MSLL cannot if their baselines differ."""
        baselines = {
            json.dumps([curve.options.get(name) for name in _BASELINE_OPTIONS])
            for curve in self.curves
        }
        return ["smse"] if len(baselines) > 1 else list(ERRORS)

    def has(self, field: str) -> bool:
        """Returns whether any point has a mean of this field."""
        points = [point for curve in self.curves for point in curve.points]
        return any(not math.isnan(point.mean(field)) for point in points)

    def cautions(self) -> list[str]:
        """Returns what a reader should know before trusting the comparison."""
        first = self.records[0]
        cautions = []
        if first["data_note"]:
            cautions.append(first["data_note"])
        if first["n_overlap"]:
            cautions.append(f"{first['n_overlap']:,} test inputs also occur in the training set.")
        points = [point for curve in self.curves for point in curve.points]
        if len({frozenset(run.get("fold") for run in point.runs) for point in points}) > 1:
            cautions.append("Some means are over fewer folds than others, and so do not compare.")
        if "msll" not in self.ranked_errors:
            cautions.append(
                "The curves differ in likelihood, exposure or bounds, so their MSLL and NLL are "
                "not on one scale. Compare their SMSE, or the CRPS in the records."
            )
        if len(self.hardware) > 1:
            cautions.append(
                "Warning: timings from different hardware share this plot "
                f"({'; '.join(self.hardware)})."
            )
        return cautions

    def leads(self, cost: str, error: str) -> list[Lead]:
        """Returns who has the least mean error as the time allowed rises: the Pareto front."""
        candidates = [Lead(curve, point, point) for curve in self.curves for point in curve.points]
        leads: list[Lead] = []
        for candidate in sorted(candidates, key=lambda each: each.first.mean(cost)):
            if leads and candidate.last.mean(error) >= leads[-1].last.mean(error):
                continue
            if leads and leads[-1].curve is candidate.curve:
                leads[-1] = leads[-1]._replace(last=candidate.last)
            else:
                leads.append(candidate)
        return leads

    def baseline(self) -> Curve | None:
        """Returns the Subset of Data curve with the fewest options, the paper's baseline."""

        def departures(curve: Curve) -> tuple[bool, int]:
            is_on_sample = curve.points[0].runs[0].get("n") is not None
            return is_on_sample, len(curve.options)

        candidates = [curve for curve in self.curves if curve.method == methods.sod.name]
        return min(candidates, key=departures, default=None)


def _grouped(records: Iterable[Record], key: Callable[[Record], Hashable]) -> list[list[Record]]:
    """Returns the records that share each value of the key, in order of first appearance."""
    groups: dict[Hashable, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return list(groups.values())


def _variant(record: Record) -> Record:
    """Returns what the runs of one curve must agree in, besides their method."""
    sample = {"n": record["n"]} if record.get("n") else {}
    conditions = {"dtype": record["dtype"]} | results.timing_conditions(record)
    return record["options"] | sample | conditions


def _curve_key(record: Record) -> str:
    return json.dumps([record["method"], _variant(record)], sort_keys=True)


def _describe(name: str, value: Any) -> str:
    """Returns one field of a variant, in few enough letters for a legend."""
    if name == "params":
        return f"params {digest(value)[:4]}"
    if value is True:
        return name
    if name in ("dtype", "device"):
        return value
    return f"{name}={value}"


def _label(record: Record, one_of_each_curve: list[Record]) -> str:
    """Returns the label of the record's curve.

    The options that a user chose are always shown. Other fields are shown only where they tell the
    curve from another of the same method or, for the dtype, from any other curve.
    """
    method = record["method"]
    same_method = [other for other in one_of_each_curve if other["method"] == method]
    details = []
    for name, value in _variant(record).items():
        is_hash = name in ("params", "code")
        # Stored results can list this kernel where the method, and not the user, chose it.
        is_implied = name == "kernel" and value == "flexible"
        is_chosen = name in (*record["options"], "n") and not is_hash and not is_implied
        others = one_of_each_curve if name == "dtype" else same_method
        if is_chosen or any(_variant(other).get(name) != value for other in others):
            details.append(_describe(name, value))
    return f"{method} ({', '.join(details)})" if details else method


def _curves(records: list[Record]) -> list[Curve]:
    succeeded = [record for record in records if record["status"] == "ok"]
    groups = _grouped(succeeded, _curve_key)
    one_of_each = [group[0] for group in groups]
    curves = []
    for first, group in zip(one_of_each, groups, strict=True):
        size = functools.partial(_size, most_rows=max(record["n_train"] for record in group))
        points = [Point(size(runs[0]), runs) for runs in _grouped(group, size)]
        points.sort(key=lambda point: point.size)
        curves.append(Curve(first["method"], first["options"], _label(first, one_of_each), points))
    return curves


def _by_data(records: list[Record]) -> list[list[Record]]:
    """Groups the records of one data set's folds and samples, which share its first split."""
    versions: dict[tuple, list[str]] = {}

    def key(record: Record) -> tuple:
        own = record["data_fingerprint"]
        fold = record.get("fold")
        family = record["dataset"], record.get("splits_fingerprint", own), fold is None
        if record.get("n"):  # samples differ by seed
            return family, 0
        # Two lists of splits can begin alike and then differ.
        seen = versions.setdefault((family, fold), [])
        if own not in seen:
            seen.append(own)
        return family, seen.index(own)

    return _grouped(records, key)


def comparisons(records: list[Record]) -> list[Comparison]:
    """Returns a comparison for each data set. Different data under one name are never pooled."""
    groups = _by_data(records)
    names = [group[0]["dataset"] for group in groups]
    found = []
    for name, group in zip(names, groups, strict=True):
        title = name if names.count(name) == 1 else f"{name} {group[0]['data_fingerprint'][:6]}"
        found.append(Comparison(title, group, _curves(group)))
    return found
