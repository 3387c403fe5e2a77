"""Runs the same work on gpx, GPyTorch, GPy, GPJax and scikit-learn, and prints the ratios.

Needs the `peers` extra, and kin40k for the whole fit. Each library has its own process, so that
their thread pools stay apart, and only one works at a time. Every answer is checked against gpx's.
Exits with 1 if a ratio is below its target.
"""

import dataclasses
import importlib
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags, logging
from tabulate import tabulate

from peers import work
from peers.work import Problem, Timing

ONLY = flags.DEFINE_list(
    "only", None, "Some of exact, fitc, local, predict, fit and warm fit. Default: all."
)
PEERS = flags.DEFINE_list(
    "peers", "gpytorch,gpy,gpjax,sklearn", "The libraries; autodiff is plain JAX."
)
OUT = flags.DEFINE_string("out", "results/peers.json", "Where to write every timing.")

DIMENSIONS = flags.DEFINE_integer("dimensions", work.COLUMNS, "Columns of the generated problems.")

_SAME_LIKELIHOOD = 0.1  # nats


class Case(NamedTuple):
    kind: str
    m: int
    target: float
    label: str = ""


CASES = [
    *(Case("exact", m, 3) for m in (600, 1900)),
    *(Case("fitc", m, 3) for m in (70, 400)),
    *(Case("local", m, 3) for m in (75, 300)),
    Case("predict", 512, 1.5),
    Case("fit", 2048, 4),
    Case("warm fit", 2048, 8),
]


def _problem(case: Case) -> Problem:
    import jax  # here, so that the peers' processes do not load it

    import gpx

    if case.kind.endswith("fit"):
        data = gpx.load_dataset("kin40k")
        x, y = (
            (a - a.mean(0)) / a.std(0) for a in (data.x_train[: case.m], data.y_train[: case.m])
        )
        return Problem(x, y, np.ones(x.shape[1]), 1.0, 0.25)
    if case.kind in ("exact", "predict"):
        return work.generated(case.m, work.TEST_ROWS, DIMENSIONS.value)
    problem = work.generated(work.ROWS, case.m, DIMENSIONS.value)
    if case.kind == "fitc":
        return problem
    with jax.enable_x64():
        x, y, mask = jax.device_get(
            gpx.local.partition(jax.random.key(0), problem.x, problem.y, case.m)[:3]
        )
    return dataclasses.replace(problem, x=x, y=y, mask=mask)


def _in_worker(
    library: str, kind: str, problem: Problem, goal: float, only: str | None
) -> dict[str, Timing]:
    module = importlib.import_module(f"peers.on_{library}")
    if kind == "fit" and library == "gpx":
        return {"": module.whole_fit(problem)}
    if kind == "fit":
        return (
            {"": work.time_to_reach(module.objective, problem, goal)}
            if hasattr(module, "objective")
            else {}
        )
    runners = getattr(module, kind)(problem) if hasattr(module, kind) else {}
    return {
        name: work.best_time(runner, 1.0)
        for name, runner in runners.items()
        if only in (None, name)
    }


class Workers:
    def __init__(self) -> None:
        self.caches, self.stays_warm = tempfile.TemporaryDirectory(), False
        self.pools: dict[str, ProcessPoolExecutor] = {}

    def run(
        self, library: str, kind: str, problem: Problem, goal: float = 0, only: str | None = None
    ) -> dict[str, Timing]:
        if library not in self.pools or kind == "fit":  # a whole fit starts in a new process
            cache = self.caches.name
            os.environ["GPX_CACHE"] = cache if self.stays_warm else tempfile.mkdtemp(dir=cache)
            self.pools[library] = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return (
                self.pools[library].submit(_in_worker, library, kind, problem, goal, only).result()
            )
        except (BrokenProcessPool, MemoryError):
            print(f"  {library} died on this case, probably for lack of memory")
            del self.pools[library]
            return {}


def _agree(kind: str, own: np.ndarray, other: np.ndarray) -> bool:
    if kind == "fit":
        return bool(abs(own[0] - other[0]) <= 2 * _SAME_LIKELIHOOD)
    return bool(np.allclose(other, own, rtol=1e-5, atol=1e-6 * np.abs(own).max()))


def _compare(case: Case, workers: Workers) -> dict[str, Any]:
    problem = _problem(case)
    if case.kind.endswith("fit"):
        workers.stays_warm = case.kind == "warm fit"
        case = case._replace(kind="fit", label=case.kind)
        if workers.stays_warm:
            workers.run("gpx", "fit", problem)
    kinds = ["fitc", "vfe"] if case.kind == "fitc" else [case.kind]  # SGPR is checked against VFE
    own = {kind: workers.run("gpx", kind, problem)[""] for kind in kinds}
    goal, seconds = own[case.kind].answer[0] - _SAME_LIKELIHOOD, {}
    for library, kind in ((library, kind) for library in PEERS.value for kind in kinds):
        for variant, timing in workers.run(library, kind, problem, goal).items():
            if not _agree(kind, own[kind].answer, timing.answer):
                raise RuntimeError(f"{library} {variant} does not compute gpx's numbers on {case}.")
            seconds[library, kind, variant] = timing.seconds
    if not seconds:
        raise app.UsageError(f"None of {PEERS.value} does {case.kind}. Leave it out with --only.")
    fastest, gpx_s = min(seconds, key=lambda key: seconds[key]), own[case.kind].seconds
    # Taking turns again keeps a slow spell of the machine from falling on one side only.
    for _ in range(2 if seconds[fastest] < 2 else 1):
        again = workers.run(fastest[0], fastest[1], problem, goal, fastest[2])[fastest[2]]
        seconds[fastest] = min(seconds[fastest], again.seconds)
        gpx_s = min(gpx_s, workers.run("gpx", case.kind, problem)[""].seconds)
    peers = {
        f"{library} {variant}".strip(): value for (library, _, variant), value in seconds.items()
    }
    return {**case._asdict(), "gpx_s": gpx_s, "peers_s": peers, "ratio": seconds[fastest] / gpx_s}


def main(_: list[str]) -> int:
    from gpx.harness import results

    logging.set_verbosity(logging.WARNING)  # absl would show JAX's search for backends
    workers, rows = Workers(), []
    for case in (case for case in CASES if ONLY.value is None or case.kind in ONLY.value):
        rows.append(_compare(case, workers))
        print(rows[-1], flush=True)
    installed = {
        name: metadata.version(name.replace("sklearn", "scikit-learn"))
        for name in set(PEERS.value) - {"autodiff"}
    }
    Path(OUT.value).parent.mkdir(parents=True, exist_ok=True)
    Path(OUT.value).write_text(
        json.dumps(
            {"format_version": 1, **results.environment(), "peers": installed, "cases": rows},
            indent=1,
        )
    )
    table = [
        [
            r["label"] or r["kind"],
            r["m"],
            r["gpx_s"],
            *min(r["peers_s"].items(), key=lambda item: item[1]),
            r["ratio"],
            r["target"],
            "yes" if r["ratio"] >= r["target"] else "NO",
        ]
        for r in rows
    ]
    print(
        tabulate(
            table,
            ["work", "m", "gpx s", "fastest peer", "peer s", "ratio", "at least", "met"],
            "github",
            ".3g",
        )
    )
    return int(any(row["ratio"] < row["target"] for row in rows))


if __name__ == "__main__":
    app.run(main)
