"""Fit a model to a table and save it.

Example:
  gpx fit --data=measurements.csv --target=strength --out=model.npz
"""

import dataclasses
import warnings
from pathlib import Path
from typing import Any

import jax
from absl import flags

from gpx import likelihoods
from gpx.cli import data_flags, device_flags, model_flags, process
from gpx.model.fitting import fit as fitting
from gpx.model.fitting.diagnostics import FitWarning
from gpx.model.model import Model
from gpx.model.storage import save_load
from gpx.runtime import files


def define_flags(values: flags.FlagValues) -> None:
    """Defines the flags of `gpx fit`."""
    data_flags.define_reading(values)
    data_flags.define_columns(values)
    flags.DEFINE_string("out", "model.npz", "The model file to write.", values)
    flags.DEFINE_string(
        "method",
        None,
        f"{model_flags.METHOD_HELP} Without it: default; auto with a budget; hybrid with --m or "
        "a method's option.",
        values,
    )
    flags.DEFINE_integer(
        "m", None, "The method's size. Default: its own, 512 for hybrid.", flag_values=values
    )
    flags.DEFINE_float(
        "budget_s", None, "Seconds for auto to spend, compilation aside.", flag_values=values
    )
    flags.DEFINE_bool(
        "shared", False, "Several targets share hyperparameters and one factorisation.", values
    )
    flags.DEFINE_bool("correlated", False, "Learn how several targets vary together.", values)
    flags.DEFINE_string("plot", None, "Also draw the model, to a .png, .pdf or .svg file.", values)
    model_flags.define(values)
    device_flags.define(values)


def run(values: flags.FlagValues) -> None:
    """Fits a model to --data, saves it, prints its summary, and draws it if --plot is given."""
    if values.data is None:
        raise ValueError("Give the training table with --data=FILE.")
    out = process.output_path(values.out, values.data)
    plot_path = _plot_path(values, out)
    method = values.method and model_flags.method(values.method)
    devices = device_flags.start(values)
    data = data_flags.read_training(values, values.data)
    options = _one_value_each(model_flags.options(values, len(data.x.columns), data))
    _require_storable(likelihoods.resolve(options.get("likelihood")))

    warnings.simplefilter("ignore", FitWarning)  # the summary ends with them
    model = fitting.fit(
        data.x,
        data.y,
        method,
        values.m,
        budget_s=values.budget_s,
        devices=devices,
        y_std=data.y_std,
        sample_weight=data.sample_weight,
        censored=data.censored,
        shared=values.shared,
        correlated=values.correlated,
        **options,
    )
    # With these, `gpx predict` can find the inputs in a file that has no names.
    model = dataclasses.replace(model, _file_columns=(data.layout.width, data.layout.features))
    save_load.save(model, out)
    if jax.process_index() == 0:
        say = process.print_message if process.is_standard_output(out) else print
        say(f"{model}\nSaved to {out}")
    if plot_path is not None:
        _save_plot(model, data, plot_path)


def _require_storable(likelihood: likelihoods.Likelihood | None) -> None:
    """Raises a ValueError, before any time is spent, if the model could not be saved."""
    if likelihood is not None and likelihood not in likelihoods.BY_NAME.values():
        raise ValueError(
            f"A model file holds no code, and so not your likelihood {likelihood.name}. Call "
            "gpx.fit in Python, and pickle the model. gpx sweep does take it."
        )


def _plot_path(values: flags.FlagValues, model_path: Path) -> Path | None:
    if not values.plot:
        return None
    path = process.output_path(values.plot, values.data)
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path == model_path:
        raise ValueError(
            f"--plot needs a file of its own, ending in .png, .pdf or .svg, not {path}."
        )
    return path


def _one_value_each(options: dict[str, Any]) -> dict[str, Any]:
    """Turns a sweep's options into a fit's, by taking the only value of each list."""
    single = dict(options)
    for name, value in options.items():
        if isinstance(value, list):
            if len(value) != 1:
                raise ValueError(f"--{name} takes one value here. gpx sweep compares several.")
            single[name] = value[0]
    return single


def _save_plot(model: Model, data: data_flags.LabelledData, path: Path) -> None:
    from gpx.model.explanation.plot import plot  # most fits draw nothing

    figure = plot(
        model, data.x, data.y, data.y_std, censored=data.censored, sample_weight=data.sample_weight
    )
    with files.replacing(path) as file:
        figure.savefig(file, format=path.suffix.removeprefix(".").lower(), dpi=100)
