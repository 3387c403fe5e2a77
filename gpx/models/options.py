"""From the options that a caller gives to a method and its settings."""

import dataclasses
from typing import Any

import numpy as np

from gpx import methods
from gpx.core.types import Params
from gpx.kernels import embedded
from gpx.methods import Method, Settings, running
from gpx.methods.automatic import phases

DTYPES = ("float64", "float32")
OPTIONS = {field.name: field.default for field in dataclasses.fields(Settings) if field.name != "m"}
_WIDEST_FULL_METRIC = 32


def checked_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, but is {dtype!r}.")
    return name


def require_known(options: dict[str, Any]) -> None:
    if unknown := sorted(set(options) - set(OPTIONS)):
        raise ValueError(f"Unknown option {unknown[0]!r}. The options are {', '.join(OPTIONS)}.")


def default_method(m: int | None, params: Params | None, options: dict[str, Any]) -> str:
    """`default`, unless the caller asked for something that only another method has."""
    if options.get("budget_s") is not None:
        return "auto"
    general = ("kernel", "trend", "start")
    particular = (v != OPTIONS.get(name) for name, v in options.items() if name not in general)
    return "hybrid" if m is not None or params is not None or any(particular) else "default"


def settings_for(
    method: Method,
    m: int | None,
    shape: tuple[int, ...],
    options: dict[str, Any],
    params: Params | None = None,
) -> Settings:
    require_known(options)
    n, width = shape
    if options.get("kernel") is None:
        flexible = embedded.flexible if width <= _WIDEST_FULL_METRIC else embedded.flexible_ard
        # Given params have the layout of se_ard's, unless a kernel is given too.
        options = options | {
            "kernel": flexible if method.chooses and params is None else OPTIONS["kernel"]
        }
    if method.reads("budget_s") and options.get("budget_s") is None:
        options = options | {"budget_s": phases.DEFAULT_BUDGET_S}
    settings = Settings(m=method.default_m if m is None else m, **options)
    for name in options:
        if not method.reads(name) and getattr(settings, name) != OPTIONS[name]:
            readers = ", ".join(each.name for each in methods.BY_NAME.values() if each.reads(name))
            raise ValueError(f"Method {method.name} has no option {name}. It applies to {readers}.")
    return running.clipped(settings, n) if method.sizes else dataclasses.replace(settings, m=n)
