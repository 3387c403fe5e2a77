"""Lets pickles from before model format 2 find what they name, wherever it now lives.

Newer pickles hold a model file's bytes, so this table grows only if one of its entries moves.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that is gone -> the modules that now hold its names.
_MOVED = {
    "gpx.core.kernels": ("gpx.kernels.stationary",),
    "gpx.inference.exact": ("gpx.exact",),
    "gpx.inference.fitc": ("gpx.fitc",),
    "gpx.inference.local": ("gpx.local",),
    "gpx.inference.vecchia": ("gpx.inference.conditionals",),
    "gpx.inference.vfe": ("gpx.vfe",),
    "gpx.methods.automatic": ("gpx.methods.automatic.phases",),
    "gpx.methods.iterative": ("gpx.methods.preconditioned",),
    "gpx.methods.neighbour": ("gpx.methods.nearest",),
    "gpx.methods.trials": ("gpx.methods.automatic.choice",),
    "gpx.selection.subsets": ("gpx.selection.picking",),
}


def _forward(module: ModuleType) -> None:
    def find(name: str) -> Any:
        for home in map(importlib.import_module, _MOVED[module.__name__]):
            if hasattr(home, name) and not name.startswith("__"):
                return getattr(home, name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    module.__getattr__ = find  # type: ignore[method-assign]


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module)


def install() -> None:
    sys.meta_path.append(_Importer())  # last, so it is asked only for modules that do not exist
    for name in _MOVED.keys() & sys.modules.keys():
        _forward(sys.modules[name])
