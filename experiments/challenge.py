"""The paper's closing challenge: auto against SoD at m = 2048, in a share of SoD's whole time."""

import dataclasses
from pathlib import Path

import numpy as np
from absl import flags
from tabulate import tabulate

import gpx
import protocol
from gpx.harness.results import Record

SHARES = flags.DEFINE_list(
    "shares", "10,5", "auto's budget is 1 / share of SoD's time, testing included."
)
TEST_ROWS = flags.DEFINE_integer(
    "test_rows", None, "Score on only this many test rows.", lower_bound=1
)
flags.set_default(protocol.RUNS, 3)
_DATASETS = (
    "synth8",
    "terrain",
    "kin40k",
    "pol",
    "elevators",
    "protein",
    "power",
    "sarcos_ias",
)


def median(records: list[Record], *fields: str) -> float:
    if failed := [record for record in records if record["status"] != "ok"]:
        raise ValueError(f"A cell failed: {failed[0]['error']}")
    return float(np.median([sum(record[field] for field in fields) for record in records]))


def rows(data: gpx.Dataset, out: Path) -> list[list]:
    data = dataclasses.replace(
        data, x_test=data.x_test[: TEST_ROWS.value], y_test=data.y_test[: TEST_ROWS.value]
    )
    shared: Record = {
        "runs": 1 if protocol.QUICK.value else protocol.RUNS.value,
        "seed": protocol.SEED.value,
        "out": out,
    }
    sod, phases = (
        gpx.sweep(data, "sod", 2048, **shared),
        ("select_s", "learn_s", "train_s", "test_s"),
    )
    groups = [("SoD 2048", sod)] + [
        (
            f"auto, 1/{share}",
            gpx.sweep(
                data, "auto", budget_s=round(median(sod, *phases) / float(share), 4), **shared
            ),
        )
        for share in SHARES.value
    ]
    return [
        [
            data.name,
            label,
            median(records, *phases),
            median(records, "cold_compile_s"),
            *(median(records, field) for field in ("smse", "msll", "coverage_95")),
            1e6 * median(records, "test_s") / len(data.y_test),
            ", ".join(
                dict.fromkeys(
                    f"{r['chosen_method']} {r['m']}" for r in records if "chosen_method" in r
                )
            ),
        ]
        for label, records in groups
    ]


def main() -> None:
    out = protocol.out_folder("challenge")
    table = [
        row for data in protocol.datasets(*_DATASETS, stand_ins=False) for row in rows(data, out)
    ]
    print(
        tabulate(
            table,
            [
                "data",
                "method",
                "total s",
                "compile s",
                "SMSE",
                "MSLL",
                "coverage",
                "test µs/point",
                "chose",
            ],
            "github",
            ".3g",
        )
    )


if __name__ == "__main__":
    protocol.run(main)
