"""Gaussian process regression on large data, judged by prediction error against compute time."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from gpx import old_names
from gpx.runtime import cache, garbage, machine  # noqa: F401  (the cache notes the source now)
from gpx.version import __version__

if TYPE_CHECKING:
    from gpx import exact, fitc, kernels, local, methods, metrics, solvers, vecchia, vfe
    from gpx.harness.data.dataset import Dataset
    from gpx.harness.data.named import load_dataset
    from gpx.harness.sweeping import sweep
    from gpx.model.components import components
    from gpx.model.cross_validate import cross_validate
    from gpx.model.distribution import distribution
    from gpx.model.fit import fit
    from gpx.model.importance import importance
    from gpx.model.model import Model
    from gpx.model.plot import plot
    from gpx.model.predict import predict
    from gpx.model.predictor import predictor
    from gpx.model.sample import covariance, sample
    from gpx.model.storage import load, save
    from gpx.model.update import update
    from gpx.types import Params, Prediction

__all__ = [
    "Dataset",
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
    "importance",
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
    "Dataset": "harness.data.dataset",
    "Model": "model.model",
    "Params": "types",
    "Prediction": "types",
    "covariance": "model.sample",
    "components": "model.components",
    "cross_validate": "model.cross_validate",
    "distribution": "model.distribution",
    "importance": "model.importance",
    "fit": "model.fit",
    "load": "model.storage",
    "load_dataset": "harness.data.named",
    "plot": "model.plot",
    "predict": "model.predict",
    "predictor": "model.predictor",
    "sample": "model.sample",
    "save": "model.storage",
    "sweep": "harness.sweeping",
    "update": "model.update",
}

old_names.install()
machine.watch_for_forks()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        with garbage.importing():
            globals()[name] = getattr(importlib.import_module(f"gpx.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"gpx.{name}"):
        return importlib.import_module(f"gpx.{name}")
    raise AttributeError(f"module 'gpx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
