"""Prints the figure behind each of the paper's claims, from the other experiments' results."""

import contextlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from absl import flags

import protocol
from gpx.evaluation import curves, results
from gpx.evaluation.curves import Comparison, Curve, Point

RESULTS = flags.DEFINE_string(
    "results", "results", "The folder that holds the experiments' folders."
)


def curve(data: Comparison, method: str, **options: object) -> Curve:
    for each in data.curves:
        if (
            each.method == method
            and {k: v for k, v in each.options.items() if k != "params"} == options
        ):
            return each
    raise LookupError


def at_equal_time(a: Curve, b: Curve, cost: str) -> str:
    """a's SMSE over b's, with b interpolated on log axes to those of a's times that it spans."""
    times, errors = np.log(sorted((p.mean(cost), p.mean("smse")) for p in b.points)).T
    inside = [p for p in a.points if times[0] <= np.log(p.mean(cost)) <= times[-1]]
    ratios = [
        p.mean("smse") / np.exp(np.interp(np.log(p.mean(cost)), times, errors)) for p in inside
    ]
    return spread(ratios)


def at_equal_m(a: Curve, b: Curve, field: str = "smse") -> str:
    others = {point.size: point.mean(field) for point in b.points}
    return spread([p.mean(field) / others[p.size] for p in a.points if p.size in others])


def spread(values: list[float]) -> str:
    return (
        f"{np.median(values):.3g} ({min(values):.3g} to {max(values):.3g})"
        if values
        else "no overlap"
    )


def by_m(each: Curve, value: Callable[[Point], float]) -> str:
    return " ".join(f"{point.label}:{value(point):.3g}" for point in each.points)


def mean_of(field: str) -> Callable[[Point], float]:
    return lambda point: point.mean(field)


CLAIMS: dict[str, Callable[[Comparison], str]] = {
    "FITC / SoD SMSE at equal learning time": lambda d: at_equal_time(
        curve(d, "fitc"), curve(d, "sod"), "learning_s"
    ),
    "FITC / SoD SMSE at equal test time": lambda d: at_equal_time(
        curve(d, "fitc"), curve(d, "sod"), "test_s_per_point"
    ),
    "Hybrid / SoD SMSE at equal learning time": lambda d: at_equal_time(
        curve(d, "hybrid"), curve(d, "sod"), "learning_s"
    ),
    "Hybrid / SoD learning time at equal m": lambda d: at_equal_m(
        curve(d, "hybrid"), curve(d, "sod"), "learning_s"
    ),
    "Hybrid / FITC SMSE at equal m": lambda d: at_equal_m(curve(d, "hybrid"), curve(d, "fitc")),
    "Local / SoD SMSE at equal learning time": lambda d: at_equal_time(
        curve(d, "local"), curve(d, "sod"), "learning_s"
    ),
    "FPC / random SMSE, SoD": lambda d: at_equal_m(
        curve(d, "sod", selection="fpc"), curve(d, "sod")
    ),
    "FPC / random SMSE, FITC": lambda d: at_equal_m(
        curve(d, "fitc", selection="fpc"), curve(d, "fitc")
    ),
    "separate / joint SMSE": lambda d: at_equal_m(
        curve(d, "local", hyperparameters="separate"), curve(d, "local")
    ),
    "FPC / RPC clusters, learning time": lambda d: at_equal_m(
        curve(d, "local", clustering="fpc"), curve(d, "local"), "learning_s"
    ),
    "FPC / RPC clusters, SMSE": lambda d: at_equal_m(
        curve(d, "local", clustering="fpc"), curve(d, "local")
    ),
    "Local, seconds an evaluation": lambda d: by_m(
        curve(d, "local"), lambda p: p.mean("learn_s") / p.mean("evaluations")
    ),
}


def for_each_method(name: str) -> dict[str, Callable[[Comparison], str]]:
    return {
        f"{name} SMSE": lambda d: by_m(curve(d, name), mean_of("smse")),
        f"{name} SMSE, generative": lambda d: by_m(curve(d, name, fixed=True), mean_of("smse")),
        f"{name} MSLL": lambda d: by_m(curve(d, name), mean_of("msll")),
        f"{name} MSLL, generative": lambda d: by_m(curve(d, name, fixed=True), mean_of("msll")),
        f"{name} median lengthscale": lambda d: by_m(
            curve(d, name), lambda p: np.exp(np.median(p.values("log_lengthscale")))
        ),
    }


def main() -> None:
    root, claims = Path(RESULTS.value), dict(CLAIMS)
    for name in ("sod", "fitc", "hybrid", "local"):
        claims |= for_each_method(name)
    comparisons = curves.comparisons(results.read_all([root / "comparison"]))
    for title, figure in claims.items():
        print(title)
        for data in comparisons:
            with contextlib.suppress(LookupError):
                print(f"  {data.title}: {figure(data)}")
    print("Solvers at iterations 1, 10, 50 and the last: residual / SMSE / seconds")
    for r in (r for r in results.read(root / "iterative" / "solvers.jsonl") if "residual" in r):
        steps = [min(i, len(r["smse"]) - 1) for i in (1, 10, 50, len(r["smse"]))]
        print(
            f"  {r['dataset']} {r['solver']}:",
            *(
                f"[{i}] {r['residual'][i]:.2g} / {r['smse'][i]:.3g} / {r['seconds'][i]:.3g}"
                for i in steps
            ),
        )
    for r in results.read(root / "iterative" / results.FILE_NAME):
        print(f"  {r['dataset']} SoD {r['m']}: {r['smse']:.3g} / {r['train_s']:.3g}")
    print("Product seconds at lengthscale 1")
    for r in (
        r for r in results.read(root / "products" / "products.jsonl") if r["lengthscale"] == 1
    ):
        print(f"  {r['dataset']} {r['way']}: {r['seconds'] or r['refusal']}")


if __name__ == "__main__":
    protocol.run(main)
