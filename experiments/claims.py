"""Computes a verdict on each of the paper's claims from the other experiments' results."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags

import protocol
from evidence import Ratios, Test, at, at_equal_m, at_equal_time, curve, paired, step_up, verdict
from gpx.harness import curves, results
from gpx.harness.curves import Comparison
from gpx.harness.results import Record

RESULTS = flags.DEFINE_string(
    "results", "results", "The folder that holds the experiments' folders."
)
Claim = tuple[str, str, list[Test]]  # the claim, the ratio that tests it, and that on each data set
BELOW, ABOVE = {"high": 1.0}, {"low": 1.0}


def on_each(
    every: Sequence[Comparison],
    ratios: Callable[[Comparison], Ratios],
    only: str = "",
    prefix: str = "",
    **bounds: float,
) -> list[Test]:
    tests = []
    for data in (data for data in every if data.title.startswith(tuple(only.split(",")))):
        with contextlib.suppress(LookupError):  # that experiment has not been run
            tests.append(Test(prefix + data.title, ratios(data), **bounds))
    return tests


def comparison_claims(every: Sequence[Comparison]) -> Iterator[Claim]:
    def timed(method: str, cost: str, **bounds: float) -> list[Test]:
        return on_each(
            every,
            lambda d: at_equal_time(curve(d, method), curve(d, "sod"), cost),
            "",
            "",
            **bounds,
        )

    def against(
        method: str,
        other: str,
        field: str,
        options: dict,
        only: str = "",
        prefix: str = "",
        **bounds: float,
    ) -> list[Test]:
        def ratios(data: Comparison) -> Ratios:
            return at_equal_m(curve(data, method, **options), curve(data, other), field)

        return on_each(every, ratios, only, prefix, **bounds)

    def between(method: str, a: int, b: int, field: str, only: str, prefix: str = "") -> list[Test]:
        def ratios(data: Comparison) -> Ratios:
            return list(
                paired(at(curve(data, method), a), at(curve(data, method), b), field).values()
            )

        return on_each(every, ratios, only, prefix, **ABOVE)

    def lengthscales(method: str, **bounds: float) -> list[Test]:
        def errors(data: Comparison) -> Ratios:
            logs = curve(data, method).points[-1].values("log_lengthscale")
            return list(np.exp(np.abs(np.median(logs, 1))))

        return on_each(every, errors, "synth", f"{method} on ", **bounds)

    def learned(method: str, m: int, only: str, **bounds: float) -> list[Test]:
        def ratios(data: Comparison) -> Ratios:
            return list(
                paired(at(curve(data, method), m), at(curve(data, method, fixed=True), m)).values()
            )

        return on_each(every, ratios, only, f"{method} {m} on ", **bounds)

    yield (
        "SoD beats FITC for learning time",
        "FITC / SoD at equal time",
        timed("fitc", "learning_s", **ABOVE),
    )
    yield (
        "FITC beats SoD for test time",
        "FITC / SoD at equal time",
        timed("fitc", "test_s_per_point", **BELOW),
    )
    yield (
        "Hybrid improves on SoD in very similar time",
        "Hybrid / SoD at equal time",
        timed("hybrid", "learning_s", **BELOW),
    )
    yield (
        "Hybrid is worse than FITC at equal m",
        "Hybrid / FITC",
        against("hybrid", "fitc", "smse", {}, "", "", **ABOVE),
    )

    def least_gain(method: str, data: Comparison) -> Ratios:
        return step_up(curve(data, method))

    steps = []
    for name in ("sod", "fitc", "hybrid"):
        steps += on_each(every, functools.partial(least_gain, name), "", f"{name} on ", **BELOW)
    yield (
        "SoD, FITC and Hybrid improve steadily with m",
        "after / before the least helpful doubling",
        steps,
    )
    yield (
        "Local often wins at the times where it operates",
        "Local / SoD at equal time",
        timed("local", "learning_s", **BELOW),
    )
    yield (
        "Local's time bends back at small m",
        "learning time at m = 16 / 32",
        between("local", 16, 32, "learning_s", ""),
    )
    rises = [
        test
        for m in (1024, 2048)
        for test in between("local", m, m // 2, "smse", "synth2", f"{m} on ")
    ]
    yield "Local's error rises at m = 1024 and 2048 on synth2", "that m / half of it", rises
    real = [data for data in every if data.title == "sarcos"]
    rises = on_each(
        real,
        lambda d: list(paired(curve(d, "local").points[-1], at(curve(d, "local"), 256)).values()),
        "",
        "",
        **ABOVE,
    )
    yield "Local's error rises with m on SARCOS", "the largest m / 256, on SARCOS itself", rises
    farthest = against("sod", "sod", "smse", {"selection": "fpc"}, "synth2", "", high=0.8)
    farthest += against(
        "sod", "sod", "smse", {"selection": "fpc"}, "synth8,kin,chem,sarcos", "", low=0.8
    )
    yield (
        "FPC helps clearly only in low dimension",
        "FPC / random for SoD; clearly is below 0.8",
        farthest,
    )
    separate = against("local", "local", "smse", {"hyperparameters": "separate"}, "", "", **ABOVE)
    yield "Joint hyperparameters beat separate ones", "separate / joint", separate
    clusters = against("local", "local", "learning_s", {"clustering": "fpc"}, "", "", **ABOVE)
    yield "FPC clusters hamper Local", "learning time, FPC / RPC", clusters
    yield (
        "FITC breaks down on synth2 above m = 128",
        "m = 512 / 128",
        between("fitc", 512, 128, "smse", "synth2"),
    )
    missed = (
        lengthscales("fitc", low=1.1)
        + lengthscales("sod", high=1.1)
        + lengthscales("local", high=1.1)
    )
    yield (
        "FITC's lengthscales miss the true 1; SoD's and Local's reach it",
        "factor off at the largest m; a miss is over 1.1",
        missed,
    )
    agree = learned("sod", 128, "synth8", low=1.05) + learned(
        "sod", 2048, "synth8", low=0.95, high=1.05
    )
    agree += learned("local", 256, "synth8", low=0.95, high=1.05)
    yield (
        "Learned and generative hyperparameters agree, except for SoD at small m",
        "learned / generative; within 5% agrees",
        agree,
    )
    yield (
        "On synth8, FITC does better with learned hyperparameters",
        "learned / generative",
        learned("fitc", 512, "synth8", **BELOW),
    )


def solver_claims(root: Path) -> Iterator[Claim]:
    def histories(folder: str) -> dict[tuple[str, str], Record]:
        found = results.read(root / folder / "solvers.jsonl")
        return {(r["dataset"], r["solver"]): r for r in found if "residual" in r}

    short, long = histories("iterative"), histories("iterative-long")
    dense = results.read(root / "iterative" / results.FILE_NAME)
    names = list(dict.fromkeys(name for name, _ in short))

    def step(name: str, solver: str, field: str, iteration: int = 50) -> float:
        return short[name, solver][field][: iteration + 1][-1]

    def by_then(name: str, solver: str, seconds: float) -> float:
        history = short[name, solver]
        return history["smse"][max(np.searchsorted(history["seconds"], seconds, "right") - 1, 0)]

    def direct(name: str) -> list[Record]:
        """SoD by rising size. The last has every row, and so is the exact solve."""
        return sorted((r for r in dense if r["dataset"] == name), key=lambda r: r["m"])

    def each(
        ratio: Callable[[str], Any], only: str = "", prefix: str = "", **bounds: float
    ) -> list[Test]:
        return [
            Test(prefix + name, [ratio(name)], **bounds) for name in names if name.startswith(only)
        ]

    early = each(lambda n: step(n, "CG", "residual") / step(n, "DD", "residual"), "", "", **ABOVE)
    yield "CG's early residuals are higher than DD's", "CG / DD after 50 iterations", early
    later = [
        Test(
            f"2,048 rows of {name}",
            [record["residual"][-1] / long[name, "DD"]["residual"][-1]],
            **BELOW,
        )
        for (name, solver), record in long.items()
        if solver == "CG"
    ]
    yield "CG converges much faster later", "residual, CG / DD within 400 iterations", later
    few = each(lambda n: step(n, "CG", "smse") / direct(n)[-1]["smse"], "", "", **ABOVE)
    yield "50 iterations are too few", "CG after 50 / exact", few

    def in_sods_time(name: str, solver: str) -> float:
        sod = direct(name)[-2]
        return by_then(name, solver, sod["train_s"]) / sod["smse"]

    slower = [
        t
        for s in ("CG", "DD")
        for t in each(functools.partial(in_sods_time, solver=s), "sarcos", f"{s} on ", **ABOVE)
    ]
    yield (
        "SoD beats the iterative methods on SARCOS",
        "solver / the largest SoD, in its time",
        slower,
    )
    wins = each(lambda n: in_sods_time(n, "DD"), "synth8", "over SoD on ", **BELOW)
    wins += each(
        lambda n: in_sods_time(n, "DD") / in_sods_time(n, "CG"), "synth8", "over CG on ", **BELOW
    )
    yield (
        "On synth8, DD beats CG and SoD at some times",
        "DD / the other, in the largest SoD's time",
        wins,
    )

    def to_converge(name: str) -> float:
        exact, history = direct(name)[-1], short[name, "CG"]
        close = np.flatnonzero(np.array(history["smse"]) < 1.05 * exact["smse"])
        return history["seconds"][close[0] if len(close) else -1] / exact["train_s"]

    alike = each(to_converge, "synth8", "", low=1 / 3, high=3)
    yield (
        "On synth8, CG takes about as long as Cholesky",
        "time to within 5% of its SMSE / its time; within 3 times is alike",
        alike,
    )


def product_claims(root: Path) -> Iterator[Claim]:
    found = [r for r in results.read(root / "products" / "products.jsonl") if r["lengthscale"] == 1]
    seconds = {(r["dataset"], r["way"]): r["seconds"] or np.inf for r in found}
    tests = [
        Test(
            name,
            [seconds[name, "IFGT"] / value],
            **(BELOW if name == "synth2" else ABOVE),
        )
        for (name, way), value in seconds.items()
        if way == "direct"
    ]
    yield (
        "At lengthscale 1, IFGT helps only on synth2",
        "time, IFGT / direct product",
        tests,
    )


def main() -> None:
    root = Path(RESULTS.value)
    every = curves.comparisons(results.read_all([root / "comparison"]))
    print("| claim | ratio | median (range over runs) | verdict |\n|---|---|---|---|")
    for claim, ratio, tests in (
        *comparison_claims(every),
        *solver_claims(root),
        *product_claims(root),
    ):
        figures = "<br>".join(test.figure for test in tests)
        print(f"| {claim} | {ratio} | {figures} | {verdict(tests)} |")


if __name__ == "__main__":
    protocol.run(main)
