"""Methods that choose for the user."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    """Pickles from before model format 2 look for these here."""
    if name in ("Choice", "_select", "_learn", "_train", "_test"):
        return getattr(importlib.import_module(f"{__name__}.phases"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
