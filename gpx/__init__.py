"""Gaussian process regression on large data, judged by prediction error against compute time."""

import sys

from gpx import methods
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
    "load_dataset",
    "local",
    "methods",
    "metrics",
    "predict",
    "sweep",
    "vfe",
]

# The tree is arranged by layer. These aliases let `from gpx.kernels import se_ard` work too.
for _module in (exact, fitc, kernels, local, metrics, vfe):
    sys.modules[f"gpx.{_module.__name__.rpartition('.')[2]}"] = _module
