"""Figures 3 and 4: SoD, FITC, Hybrid and Local, with the paper's side comparisons."""

from pathlib import Path

from absl import flags

import gpx
import protocol
from gpx.harness import curves, plots, report, results

SIDE_M = flags.DEFINE_integer(
    "side_m", 4096, "Largest m for FPC selection and separate hyperparameters."
)


def draw(out: Path) -> None:
    records = [record for record in results.read_all([out]) if "fixed" not in record["options"]]
    print(report.write(records, out))
    plain = [record for record in records if set(record["options"]) <= {"params"}]
    sides = [
        r
        for r in records
        if r["method"] != "hybrid" and r["m"] <= SIDE_M.value and "clustering" not in r["options"]
    ]
    for name, chosen, error in [
        ("figure3", plain, "smse"),
        ("figure4", plain, "msll"),
        ("variants", sides, "smse"),
    ]:
        plots.save(plots.by_data_set(curves.comparisons(chosen), error), out / f"{name}.png")


def main() -> None:
    out = protocol.out_folder("comparison")
    datasets = protocol.datasets("synth2", "synth8", "chem", "sarcos")
    for data in datasets:
        for method in ("sod", "fitc", "hybrid", "local"):
            protocol.sweep(data, method, out)
    sides = [
        ("sod", {"selection": "fpc"}),
        ("fitc", {"selection": "fpc"}),
        ("local", {"hyperparameters": "separate"}),
    ]
    for data in datasets:
        for method, options in sides:
            sizes = [m for m in gpx.methods.resolve(method).sizes if m <= SIDE_M.value]
            protocol.sweep(data, method, out, sizes or [SIDE_M.value], **options)
    # One run on the synthetic sets: each draw of FPC clusters has new shapes, and compiles afresh.
    for data in (data for data in datasets if data.name.startswith("synth")):
        gpx.sweep(data, "local", 32, runs=1, seed=protocol.SEED.value, out=out, clustering="fpc")
    draw(out)


if __name__ == "__main__":
    protocol.run(main)
