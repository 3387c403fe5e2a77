"""From the options that a caller gives to a method and its settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpx import methods
from gpx.kernels import embedded
from gpx.methods import Method, Settings, running
from gpx.methods.default import phases
from gpx.methods.record import EVERY_METHOD
from gpx.types import Kernel, Params

DTYPES = ("float64", "float32")
OPTIONS = {f.name: f.default for f in dataclasses.fields(Settings) if f.name not in ("m", "own")}
_WIDEST_FULL_METRIC = 32


def checked_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, but is {dtype!r}.")
    return name


def require_known(options: dict[str, Any], given: Sequence[Method]) -> None:
    names = [*OPTIONS, *(name for method in given for name in method.own_options)]
    if unknown := sorted(set(options) - set(names)):
        raise ValueError(f"Unknown option {unknown[0]!r}. The options are {', '.join(names)}.")


def _defaults_kernel(width: int, params: Any) -> Kernel | None:
    """The kernel that the default uses at this width, unless `params` are not of that kernel."""
    kernel = embedded.flexible if width <= _WIDEST_FULL_METRIC else embedded.flexible_ard
    is_its = isinstance(params, Params) and np.shape(params[0]) == (kernel.size(width),)
    return kernel if params is None or is_its else None


def default_method(
    m: int | None, params: Params | None, options: dict[str, Any], width: int
) -> str:
    """`default`, unless the caller asked for something that only another method has."""
    if options.get("budget_s") is not None:
        return "auto"
    particular = (v != OPTIONS.get(name) for name, v in options.items() if name not in EVERY_METHOD)
    has_kernel = options.get("kernel") is not None
    foreign_params = params is not None and (has_kernel or not _defaults_kernel(width, params))
    return "hybrid" if m is not None or foreign_params or any(particular) else "default"


def settings_for(
    method: Method,
    m: int | None,
    shape: tuple[int, ...],
    options: dict[str, Any],
    params: Params | None = None,
) -> Settings:
    require_known(options, [method])
    n, width = shape
    own = tuple((name, options.get(name, value)) for name, value in method.own_options.items())
    options = {name: value for name, value in options.items() if name not in method.own_options}
    if options.get("kernel") is None:
        is_defaults = method.chooses or params is not None
        options["kernel"] = (is_defaults and _defaults_kernel(width, params)) or OPTIONS["kernel"]
    if method.reads("budget_s") and options.get("budget_s") is None:
        options = options | {"budget_s": phases.DEFAULT_BUDGET_S}
    settings = Settings(m=method.default_m if m is None else m, own=own, **options)
    for name in options:
        if not method.reads(name) and getattr(settings, name) != OPTIONS[name]:
            readers = ", ".join(each.name for each in methods.BY_NAME.values() if each.reads(name))
            raise ValueError(f"Method {method.name} has no option {name}. It applies to {readers}.")
    return running.clipped(settings, n) if method.sizes else dataclasses.replace(settings, m=n)
