"""Turning stored runs into ratios, and ratios into a verdict that respects their spread."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpx.harness.curves import Comparison, Curve, Point

LONE_MARGIN = 1.5  # with one run there is no spread, so only a ratio beyond this decides
Ratios = list[float]  # one for each run


def curve(data: Comparison, method: str, **options: object) -> Curve:
    for each in data.curves:
        if (
            each.method == method
            and {k: v for k, v in each.options.items() if k != "params"} == options
        ):
            return each
    raise LookupError(method)


def by_run(point: Point, field: str) -> dict[int, float]:
    return dict(zip((record["run"] for record in point.runs), point.values(field), strict=True))


def at(each: Curve, size: float) -> Point:
    return {point.size: point for point in each.points}[size]


def paired(a: Point, b: Point, field: str = "smse") -> dict[int, float]:
    """a over b in each run that both have. A run's seed fixes its subsets, so runs are matched."""
    first, second = by_run(a, field), by_run(b, field)
    return {run: first[run] / second[run] for run in first if run in second}


def _over_sizes(each: list[dict[int, float]], summary: Callable = np.median) -> Ratios:
    """One figure for each run, over the sizes that have the most runs."""
    if not each:
        raise LookupError("no overlap")
    whole = [ratios for ratios in each if len(ratios) == max(map(len, each))]
    return [float(summary([r[run] for r in whole if run in r])) for run in whole[0]]


def at_equal_m(a: Curve, b: Curve, field: str = "smse") -> Ratios:
    sizes = {point.size for point in b.points}
    return _over_sizes([paired(p, at(b, p.size), field) for p in a.points if p.size in sizes])


def at_equal_time(a: Curve, b: Curve, cost: str) -> Ratios:
    """a's SMSE over b's, with b's means interpolated on log axes to the times that they span."""
    times, errors = np.log(sorted((p.mean(cost), p.mean("smse")) for p in b.points)).T
    inside = [p for p in a.points if times[0] <= np.log(p.mean(cost)) <= times[-1]]
    levels = [np.exp(np.interp(np.log(p.mean(cost)), times, errors)) for p in inside]
    pairs = zip(inside, levels, strict=True)
    return _over_sizes(
        [{run: v / level for run, v in by_run(p, "smse").items()} for p, level in pairs]
    )


def step_up(each: Curve) -> Ratios:
    """The runs of the doubling of m that helps least."""
    steps = [
        list(paired(b, a).values()) for a, b in zip(each.points, each.points[1:], strict=False)
    ]
    return max(steps, key=np.median)


class Test(NamedTuple):
    """The claim holds where every run's ratio lies between `low` and `high`."""

    label: str
    ratios: Ratios
    low: float = 0.0
    high: float = np.inf

    @property
    def outcome(self) -> str:
        least, most = min(self.ratios), max(self.ratios)
        if len(self.ratios) == 1:
            least, most = least / LONE_MARGIN, most * LONE_MARGIN
        if self.low < least and (most < self.high or self.high == np.inf):
            return "holds"
        return "does not hold" if most < self.low or least > self.high else "undecided"

    @property
    def figure(self) -> str:
        spread = (
            f"{min(self.ratios):.3g} to {max(self.ratios):.3g}" if self.ratios[1:] else "one run"
        )
        if np.isinf(median := np.median(self.ratios)):
            return f"{self.label}: refused"
        return f"{self.label}: {median:.3g} ({spread})"


def verdict(tests: Sequence[Test]) -> str:
    labels: dict[str, list[str]] = {"holds": [], "does not hold": [], "undecided": []}
    for test in tests:
        labels[test.outcome].append(test.label)
    found = {outcome: each for outcome, each in labels.items() if each}
    if len(found) < 2:
        return next(iter(found), "cannot be checked")
    return "<br>".join(f"{outcome}: {', '.join(each)}" for outcome, each in found.items())
