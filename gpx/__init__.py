"""Gaussian process regression on large data, judged by prediction error against compute time."""

import importlib
from types import ModuleType

from gpx import exact, fitc, kernels, local, methods, metrics, solvers, vecchia, vfe
from gpx.core.types import Params, Prediction
from gpx.data.dataset import Dataset
from gpx.data.named import load_dataset
from gpx.evaluation.sweeping import sweep
from gpx.models import old_names
from gpx.models.fitting import fit
from gpx.models.model import Model
from gpx.models.prediction import predict
from gpx.models.storage import load, save
from gpx.version import __version__

__all__ = [
    "Dataset",
    "Model",
    "Params",
    "Prediction",
    "__version__",
    "exact",
    "fit",
    "fitc",
    "kernels",
    "load",
    "load_dataset",
    "local",
    "methods",
    "metrics",
    "predict",
    "save",
    "solvers",
    "sweep",
    "vecchia",
    "vfe",
]


old_names.install()


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # optional, so imported only when asked for
        return importlib.import_module("gpx.sklearn")
    raise AttributeError(f"module 'gpx' has no attribute {name!r}")
