"""Figure 1: CG, DD, CG-init and DD-RPC with fixed hyperparameters, against SoD."""

import functools
from pathlib import Path

import numpy as np
from absl import flags
from matplotlib.figure import Figure

import gpx
import protocol
from gpx.harness import plots, solving
from gpx.harness.results import Record

ROWS = flags.DEFINE_integer("rows", 16_384, "Training rows.", lower_bound=4)
CLUSTERS = flags.DEFINE_integer("clusters", 16, "Clusters for domain decomposition.", lower_bound=1)
ITERATIONS = flags.DEFINE_integer("iterations", 150, "The most iterations.", lower_bound=1)
_TEST_ROWS = 4449  # as many as SARCOS has


def hyperparameters(data: gpx.Dataset, path: Path) -> gpx.Params:
    """The generative ones where they are known, and otherwise SoD's at m = 2048."""
    if data.name.startswith("synth"):
        return protocol.generative(data)

    def learn() -> Record:
        model = gpx.fit(
            data.x_train, data.y_train, "sod", min(2048, len(data.y_train)), protocol.SEED.value
        )
        return {"params": [np.asarray(field).tolist() for field in model.params]}

    return gpx.Params(*protocol.cell(path, data, {"solver": "hyperparameters"}, learn)["params"])


def measure(data: gpx.Dataset, out: Path) -> tuple[list[Record], list[Record]]:
    path, seed = out / "solvers.jsonl", protocol.SEED.value
    params, iterations = (
        hyperparameters(data, path),
        10 if protocol.QUICK.value else ITERATIONS.value,
    )
    histories = [
        protocol.cell(
            path,
            data,
            {"solver": solver, "clusters": CLUSTERS.value, "iterations": iterations},
            functools.partial(
                solving.solver_history, solver, data, params, CLUSTERS.value, iterations, seed
            ),
        )
        for solver in solving.SOLVERS
    ]
    sizes = [ROWS.value // share for share in ((1,) if protocol.QUICK.value else (4, 2, 1))]
    return histories, gpx.sweep(
        data, "sod", sizes, runs=1, seed=seed, out=out, params=params, fixed=True
    )


def draw(measured: list[tuple[list[Record], list[Record]]]) -> Figure:
    figure = Figure(figsize=(12, 0.5 + 3.5 * len(measured)), layout="constrained")
    for (residual, by_iteration, by_time), (histories, subsets) in zip(
        figure.subplots(len(measured), 3, squeeze=False), measured, strict=True
    ):
        for history in histories:
            residual.semilogy(history["residual"], label=history["solver"])
            by_iteration.semilogy(history["smse"])
            by_time.loglog(history["seconds"], history["smse"])
        for sod in subsets:
            for axes in (by_iteration, by_time):
                axes.axhline(sod["smse"], color="grey", linewidth=0.8)
            by_time.plot(sod["train_s"], sod["smse"], "kx")
            by_time.annotate(
                f"SoD {sod['m']:,}",
                (sod["train_s"], sod["smse"]),
                (-4, 4),
                textcoords="offset points",
                fontsize=8,
                ha="right",
            )
        title = f"{sod['dataset']}, {sod['n_train']:,} rows. {sod['data_note'].partition('.')[0]}"
        residual.set(xlabel="iteration", ylabel="relative residual")
        by_iteration.set(xlabel="iteration", ylabel="SMSE", title=title)
        by_time.set(xlabel="training time in seconds", ylabel="SMSE")
        by_time.margins(x=0.3)  # room for the first label
        plots.plain_log_ticks(by_time, (1, 3))
    figure.legend(
        *residual.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def main() -> None:
    out = protocol.out_folder("iterative")
    datasets = [
        protocol.first_rows(data, ROWS.value, _TEST_ROWS)
        for data in protocol.datasets("sarcos", "synth8")
    ]
    plots.save(draw([measure(data, out) for data in datasets]), out / "figure1.png")


if __name__ == "__main__":
    protocol.run(main)
