"""Gaussian process regression on large data, judged by prediction error against compute time.

`fit` returns a `Model`, which `predict`, `sample`, `plot` and the other functions take. `sweep`
compares methods by error and time. `exact`, `sod`, `fitc` and the other modules named for a method
hold the mathematics as pure JAX functions, and `maximise` learns with them.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from gpx import old_names

# The cache is imported now so that it notes the source as it is, before any later edit.
from gpx.runtime import cache, garbage, machine  # noqa: F401
from gpx.version import __version__

if TYPE_CHECKING:
    from gpx import (
        exact,
        fitc,
        hybrid,
        kernels,
        likelihoods,
        linalg,
        local,
        methods,
        metrics,
        rff,
        sod,
        solvers,
        svgp,
        vecchia,
        vfe,
    )
    from gpx.harness.data.dataset import Dataset
    from gpx.harness.data.named import load_dataset
    from gpx.harness.plots import plot_sweep
    from gpx.harness.report import report
    from gpx.harness.sweeping import sweep
    from gpx.learning.pure import Maximum, maximise
    from gpx.model.evaluation.cross_validate import cross_validate
    from gpx.model.explanation.components import components
    from gpx.model.explanation.importance import importance
    from gpx.model.explanation.plot import plot
    from gpx.model.fitting.fit import fit
    from gpx.model.model import Model
    from gpx.model.prediction.distribution import distribution
    from gpx.model.prediction.predict import predict, predict_mean
    from gpx.model.prediction.predictor import predictor
    from gpx.model.prediction.sample import covariance, sample
    from gpx.model.storage.save_load import load, save
    from gpx.model.update import update
    from gpx.types import Params, Prediction

__all__ = [
    "Dataset",
    "Maximum",
    "Model",
    "Params",
    "Prediction",
    "__version__",
    "components",
    "covariance",
    "cross_validate",
    "distribution",
    "exact",
    "fit",
    "fitc",
    "hybrid",
    "importance",
    "kernels",
    "likelihoods",
    "linalg",
    "load",
    "load_dataset",
    "local",
    "maximise",
    "methods",
    "metrics",
    "plot",
    "plot_sweep",
    "predict",
    "predict_mean",
    "predictor",
    "report",
    "rff",
    "sample",
    "save",
    "sod",
    "solvers",
    "svgp",
    "sweep",
    "update",
    "vecchia",
    "vfe",
]

# Each name is imported when it is first used, so a program waits only for what it needs.
_HOMES = {
    "Dataset": "harness.data.dataset",
    "Maximum": "learning.pure",
    "Model": "model.model",
    "Params": "types",
    "Prediction": "types",
    "covariance": "model.prediction.sample",
    "components": "model.explanation.components",
    "cross_validate": "model.evaluation.cross_validate",
    "distribution": "model.prediction.distribution",
    "importance": "model.explanation.importance",
    "fit": "model.fitting.fit",
    "load": "model.storage.save_load",
    "load_dataset": "harness.data.named",
    "maximise": "learning.pure",
    "plot": "model.explanation.plot",
    "plot_sweep": "harness.plots",
    "predict": "model.prediction.predict",
    "predict_mean": "model.prediction.predict",
    "predictor": "model.prediction.predictor",
    "report": "harness.report",
    "sample": "model.prediction.sample",
    "save": "model.storage.save_load",
    "sweep": "harness.sweeping",
    "update": "model.update",
}

old_names.install()
machine.watch_for_forks()


def __getattr__(name: str) -> Any:
    """Imports a public name, or a submodule, when it is first used."""
    if name in _HOMES:
        with garbage.importing():
            globals()[name] = getattr(importlib.import_module(f"gpx.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"gpx.{name}"):
        return importlib.import_module(f"gpx.{name}")
    raise AttributeError(f"module 'gpx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
