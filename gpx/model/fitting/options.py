"""From the keywords that a caller gives to a method and its settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpx import methods
from gpx.kernels import embedded
from gpx.kernels.tabular import Tabular
from gpx.methods import Method, Settings, running
from gpx.methods.default import phases
from gpx.types import Kernel, Params

DTYPES = ("float64", "float32")
# The default value of each option.
OPTIONS: dict[str, Any] = {
    field.name: field.default
    for field in dataclasses.fields(Settings)
    if field.name not in ("m", "split_features", "noise_column", "own")
}
# What a call that names no method may mean, best first. Between them they take every option.
_IMPLIED_METHODS = (
    methods.default,
    methods.hybrid,
    methods.fitc,
    methods.local,
    methods.auto,
    methods.svgp,
    methods.pcg,
)


def checked_dtype(dtype: Any) -> str:
    """Returns "float64" or "float32", from any spelling that NumPy knows."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in DTYPES:
        raise ValueError(f"dtype must be float64 or float32, but is {dtype!r}.")
    return name


def require_known(options: dict[str, Any], given: Sequence[Method]) -> None:
    """Raises an error if an option is neither gpx's nor one that these methods define."""
    names = [*OPTIONS, *(name for method in given for name in method.own_options)]
    if unknown := sorted(set(options) - set(names)):
        raise ValueError(f"Unknown option {unknown[0]!r}. The options are {', '.join(names)}.")


def kernel_for(params: Params | None, table_kernel: Tabular, width: int) -> Kernel:
    """Returns the kernel that `params` belong to, for a call that names no kernel.

    The params of a default model can be passed back to `gpx.fit`. Their number tells which of the
    default's kernels, present or released, they are for. Any others are for the usual kernel.
    """
    shape = np.shape(params.log_lengthscale) if isinstance(params, Params) else ()
    if shape == (table_kernel.size(table_kernel.numbers + table_kernel.codes),):
        return table_kernel
    for released in (embedded.flexible_ard, embedded.flexible):
        if shape == (released.size(width),):
            return released
    return OPTIONS["kernel"]


def _methods_that_read(option: str) -> str:
    return ", ".join(method.name for method in methods.BY_NAME.values() if method.reads(option))


def implied_method(m: int | None, has_other_params: bool, options: dict[str, Any]) -> Method:
    """Returns the method of a call that names none: the first that takes all that it asks for.

    Args:
      m: the caller's m. The default takes none.
      has_other_params: whether the caller gave params that are not the default's own.
      options: the caller's options. One that has its default value asks for nothing.

    Raises:
      ValueError: if an option is unknown, or no one method takes them all.
    """
    require_known(options, [])
    asked = [
        name
        for name, value in options.items()
        if not methods.default.reads(name) and value != OPTIONS[name]
    ]
    for method in _IMPLIED_METHODS:
        if method is methods.default and (m is not None or has_other_params):
            continue
        if all(method.reads(name) for name in asked):
            return method
    uses = "; ".join(f"{name} applies to {_methods_that_read(name)}" for name in asked)
    raise ValueError(f"No method takes {' and '.join(asked)} together: {uses}. Leave one out.")


def settings_for(method: Method, m: int | None, n: int, options: dict[str, Any]) -> Settings:
    """Returns the settings of a fit to n rows, with the method's defaults filled in.

    Raises:
      ValueError: if an option is unknown, has a bad value, or is not one that the method takes.
    """
    require_known(options, [method])
    own = tuple((name, options.get(name, value)) for name, value in method.own_options.items())
    options = {name: value for name, value in options.items() if name not in method.own_options}
    if options.get("kernel") is None:
        options["kernel"] = OPTIONS["kernel"]
    if not options.get("transform"):
        options["transform"] = "auto" if method.chooses_transform else "none"
    if method.has_budget and options.get("budget_s") is None:
        options["budget_s"] = phases.DEFAULT_BUDGET_S

    settings = Settings(m=method.default_m if m is None else m, own=own, **options)
    for name in options:
        if not method.reads(name) and getattr(settings, name) != OPTIONS[name]:
            message = (
                f"Method {method.name} has no option {name}. "
                f"It applies to {_methods_that_read(name)}."
            )
            if name == "split":
                message += (
                    " To test any method across a split, fit without it and call "
                    f'gpx.cross_validate(model, split="{settings.split}").'
                )
            raise ValueError(message)
    if method.takes_m:
        return running.clipped(method, settings, n)
    return dataclasses.replace(settings, m=n)
