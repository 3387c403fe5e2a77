"""Gaussian process regression on large data, judged by prediction error against compute time."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from gpx import machine
from gpx.models import old_names
from gpx.version import __version__

if TYPE_CHECKING:
    from gpx import exact, fitc, kernels, local, methods, metrics, solvers, vecchia, vfe
    from gpx.core.types import Params, Prediction
    from gpx.data.dataset import Dataset
    from gpx.data.named import load_dataset
    from gpx.evaluation.sweeping import sweep
    from gpx.models.fitting import fit
    from gpx.models.model import Model
    from gpx.models.prediction import predict
    from gpx.models.storage import load, save
    from gpx.posterior.joint import covariance, sample
    from gpx.posterior.picture import plot
    from gpx.posterior.pure import predictor
    from gpx.posterior.updating import update

__all__ = [
    "Dataset",
    "Model",
    "Params",
    "Prediction",
    "__version__",
    "covariance",
    "exact",
    "fit",
    "fitc",
    "kernels",
    "load",
    "load_dataset",
    "local",
    "methods",
    "metrics",
    "plot",
    "predict",
    "predictor",
    "sample",
    "save",
    "solvers",
    "sweep",
    "update",
    "vecchia",
    "vfe",
]

# Each name is imported when it is first used, so a program waits only for what it needs.
_HOMES = {
    "Dataset": "data.dataset",
    "Model": "models.model",
    "Params": "core.types",
    "Prediction": "core.types",
    "covariance": "posterior.joint",
    "fit": "models.fitting",
    "load": "models.storage",
    "load_dataset": "data.named",
    "plot": "posterior.picture",
    "predict": "models.prediction",
    "predictor": "posterior.pure",
    "sample": "posterior.joint",
    "save": "models.storage",
    "sweep": "evaluation.sweeping",
    "update": "posterior.updating",
}

old_names.install()
machine.watch_for_forks()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"gpx.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"gpx.{name}"):
        return importlib.import_module(f"gpx.{name}")
    raise AttributeError(f"module 'gpx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
