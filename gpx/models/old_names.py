"""Lets pickles from before model format 2 find what they name, wherever it now lives.

Newer pickles hold a model file's bytes, so this table grows only if one of its entries moves.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that is gone -> the module that now holds its names.
_MOVED = {
    "gpx.core.kernels": "gpx.kernels.stationary",
    "gpx.inference.exact": "gpx.exact",
    "gpx.inference.fitc": "gpx.fitc",
    "gpx.inference.local": "gpx.local",
    "gpx.inference.vecchia": "gpx.inference.conditionals",
    "gpx.inference.vfe": "gpx.vfe",
    "gpx.methods.iterative": "gpx.methods.preconditioned",
    "gpx.methods.neighbour": "gpx.methods.nearest",
    "gpx.methods.trials": "gpx.methods.automatic.choice",
    "gpx.selection.subsets": "gpx.selection.picking",
}


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(importlib.import_module(_MOVED[module.__name__]))
        vars(module).update({name: home[name] for name in home if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Importer())  # last, so it is asked only for modules that do not exist
