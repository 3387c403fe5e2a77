"""Gaussian process regression on large data, judged by prediction error against compute time."""

import importlib
import sys
from types import ModuleType

from gpx import methods, solvers
from gpx.core import kernels
from gpx.core.types import Params, Prediction
from gpx.data.dataset import Dataset
from gpx.data.named import load_dataset
from gpx.evaluation import metrics
from gpx.evaluation.sweeping import sweep
from gpx.inference import exact, fitc, local, vfe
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
    "vfe",
]

# The tree is arranged by layer. These aliases let `from gpx.kernels import se_ard` work too.
for _module in (exact, fitc, kernels, local, metrics, vfe):
    sys.modules[f"gpx.{_module.__name__.rpartition('.')[2]}"] = _module


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # optional, so imported only when asked for
        return importlib.import_module("gpx.sklearn")
    raise AttributeError(f"module 'gpx' has no attribute {name!r}")
