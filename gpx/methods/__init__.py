"""The methods, each a record of four phases, and what is needed to write another."""

import copyreg

from gpx.methods.automatic.phases import auto, default
from gpx.methods.clustered import experts, local
from gpx.methods.estimators import from_estimator
from gpx.methods.inducing import fitc, hybrid, vfe
from gpx.methods.learning import maximise
from gpx.methods.nearest import vecchia
from gpx.methods.overlapping import patches
from gpx.methods.preconditioned import pcg
from gpx.methods.record import Learned, Method, Settings
from gpx.methods.subset import full, sod
from gpx.runtime.staging import on_host

__all__ = [
    "Learned",
    "Method",
    "Settings",
    "fitc",
    "from_estimator",
    "full",
    "hybrid",
    "local",
    "maximise",
    "on_host",
    "sod",
    "vfe",
]

BY_NAME = {
    method.name: method
    for method in (
        full,
        sod,
        fitc,
        hybrid,
        local,
        vfe,
        vecchia,
        experts,
        pcg,
        patches,
        default,
        auto,
    )
}


def is_built_in(method: Method) -> bool:
    return BY_NAME.get(method.name) is method


def resolve(method: Method | str) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in BY_NAME:
        raise ValueError(f"Unknown method {method!r}. Use one of {', '.join(BY_NAME)}.")
    return BY_NAME[method]


def _reduced(method: Method) -> tuple:
    """A built-in method is pickled by name: its phases may be closures, and may move."""
    return (resolve, (method.name,)) if is_built_in(method) else (Method, tuple(method))


copyreg.pickle(Method, _reduced)
