"""Figure 2: the time of one kernel product against the lengthscale, for direct, IFGT and Auto."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from absl import flags
from matplotlib.figure import Figure

import gpx
import protocol
from gpx.harness import plots, solving
from gpx.harness.results import Record
from gpx.transforms.scaling import Scaling

ROWS = flags.DEFINE_integer("rows", 5000, "Points in the product.", lower_bound=1)
ERROR = flags.DEFINE_float("error", 1e-6, "The error allowed for each unit of total weight.")
LENGTHSCALES = flags.DEFINE_list("lengthscales", "0.1,0.3,1,3,10,30,100", "In standardised units.")


def measure(data: gpx.Dataset, out: Path) -> list[Record]:
    x = Scaling.of(data.x_train, data.y_train, isotropic=False).inputs(data.x_train)
    ways: dict[str, Any] = {
        "direct": gpx.solvers.blocked_product,
        "IFGT": functools.partial(gpx.solvers.ifgt_product, error=ERROR.value),
        "Auto": functools.partial(gpx.solvers.auto_product, error=ERROR.value),
    }
    return [
        protocol.cell(
            out / "products.jsonl",
            data,
            {"way": way, "lengthscale": lengthscale, "rows": len(x), "allowed_error": ERROR.value},
            functools.partial(solving.product_time, make, x, lengthscale, protocol.SEED.value),
        )
        for way, make in ways.items()
        for lengthscale in ([1.0] if protocol.QUICK.value else map(float, LENGTHSCALES.value))
    ]


def draw(measured: list[list[Record]]) -> Figure:
    figure = Figure(figsize=(1 + 2.8 * len(measured), 3.8), layout="constrained")
    for axes, records in zip(
        figure.subplots(1, len(measured), sharey=True, squeeze=False)[0], measured, strict=True
    ):
        for way, style in [("direct", "k-"), ("IFGT", "C3o-"), ("Auto", "C0.--")]:
            points = [
                (r["lengthscale"], r["seconds"] or np.nan) for r in records if r["way"] == way
            ]
            axes.loglog(*zip(*points, strict=True), style, label=way)
        refused = [record["lengthscale"] for record in records if record["seconds"] is None]
        axes.plot(
            refused,
            [0.96] * len(refused),
            "C3x",
            transform=axes.get_xaxis_transform(),
            label="IFGT refuses",
        )
        axes.set_title(
            f"{records[0]['dataset']}\n{records[0]['data_note'].partition('.')[0]}", fontsize=10
        )
        axes.set_xlabel("lengthscale")
    figure.axes[0].set_ylabel("seconds, with set-up")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def main() -> None:
    out = protocol.out_folder("products")
    datasets = [
        protocol.first_rows(data, ROWS.value)
        for data in protocol.datasets("synth2", "synth8", "chem", "sarcos")
    ]
    plots.save(draw([measure(data, out) for data in datasets]), out / "figure2.png")


if __name__ == "__main__":
    protocol.run(main)
