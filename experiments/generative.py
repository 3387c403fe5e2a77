"""Section 3.4: learned against generative hyperparameters, with the learned lengthscales."""

import numpy as np
from absl import flags
from matplotlib.figure import Figure

import protocol
from gpx.harness import curves, plots, results
from gpx.harness.curves import Comparison

METHODS = flags.DEFINE_list("methods", "sod,fitc,local", "The methods to compare.")


def draw(comparisons: list[Comparison]) -> Figure:
    figure = Figure(figsize=(12, 3.4 * len(comparisons) + 0.6), layout="constrained")
    for (smse, msll, lengthscales), comparison in zip(
        figure.subplots(len(comparisons), 3, squeeze=False), comparisons, strict=True
    ):
        for curve in (curve for curve in comparison.curves if curve.method in METHODS.value):
            fixed, sizes = "fixed" in curve.options, [point.size for point in curve.points]
            style = {
                "color": f"C{METHODS.value.index(curve.method)}",
                "linestyle": "--" if fixed else "-",
                "marker": ".",
            }
            label = f"{curve.method}, {'generative' if fixed else 'learned'}"
            smse.loglog(sizes, [point.mean("smse") for point in curve.points], label=label, **style)
            msll.semilogx(sizes, [point.mean("msll") for point in curve.points], **style)
            if not fixed:
                logs = [point.values("log_lengthscale") for point in curve.points]
                low, middle, high = np.exp([np.quantile(each, [0, 0.5, 1]) for each in logs]).T
                lengthscales.loglog(sizes, middle, **style)
                lengthscales.fill_between(sizes, low, high, color=style["color"], alpha=0.15)
        lengthscales.axhline(1, color="black", linewidth=0.8)
        lengthscales.set_ylim(0.3, 10)
        for axes, name in [
            (smse, "SMSE"),
            (msll, "MSLL"),
            (lengthscales, "learned lengthscales: median and range"),
        ]:
            axes.set(xlabel="m", ylabel=name, title=comparison.title)
    figure.legend(
        *smse.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def main() -> None:
    out = protocol.out_folder("comparison")  # the learned cells are the comparison's own
    datasets = protocol.datasets("synth2", "synth8")
    for data in datasets:
        for method in METHODS.value:
            protocol.sweep(data, method, out, params=protocol.generative(data), fixed=True)
            protocol.sweep(data, method, out)
    names = {data.name for data in datasets}
    records = [
        r
        for r in results.read_all([out])
        if r["dataset"] in names and set(r["options"]) <= {"fixed", "params"}
    ]
    plots.save(draw(curves.comparisons(records)), out / "generative.png")


if __name__ == "__main__":
    protocol.run(main)
