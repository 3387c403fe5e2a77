"""gpx.save and gpx.load. A model file is an .npz of plain arrays and one JSON description."""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from gpx import files, kernels, methods
from gpx.core.types import Kernel, Params
from gpx.inference.posterior import Posterior
from gpx.inference.vecchia import NeighbourPosterior
from gpx.local import Clusters, LocalPosterior
from gpx.methods import Method, Settings
from gpx.methods.automatic.phases import Choice
from gpx.methods.automatic.trials import Trial
from gpx.methods.calibration import Calibration
from gpx.methods.preconditioned import IterativePosterior
from gpx.methods.subset import Subset
from gpx.models.model import Model, restored
from gpx.models.scaling import Scaling
from gpx.runtime import devices
from gpx.selection.picking import Centres
from gpx.selection.rpc import Tree

FORMAT_VERSION = 1

# The only types that a file can name. These names and the types' fields are the format.
_TYPES: dict[str, Any] = {
    "model": Model,
    "settings": Settings,
    "params": Params,
    "scaling": Scaling,
    "calibration": Calibration,
    "subset": Subset,
    "posterior": Posterior,
    "local_posterior": LocalPosterior,
    "clusters": Clusters,
    "tree": Tree,
    "centres": Centres,
    "neighbour_posterior": NeighbourPosterior,
    "iterative_posterior": IterativePosterior,
    "choice": Choice,
    "trial": Trial,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


class _NeedsCode(ValueError):
    """The file is sound, but refers to a kernel or method of the user's."""


def _encode(node: Any, arrays: dict[str, Any], kernel: Kernel) -> Any:
    def each(values: Any) -> Any:
        return [_encode(value, arrays, kernel) for value in values]

    if node is None or isinstance(node, str | bool | int | float):
        return node
    if hasattr(node, "__array__"):
        arrays[name := f"array_{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if isinstance(node, Method):
        return {"method": node.name, "built_in": methods.is_built_in(node)}
    if node is kernel or isinstance(node, kernels.Stationary):
        return {"kernel": kernels.name_of(node)}
    if type(node) in _NAMES:
        fields = getattr(node, "_fields", None) or [
            field.name for field in dataclasses.fields(node)
        ]
        values = each(getattr(node, field) for field in fields)
        return {"type": _NAMES[type(node)], "fields": dict(zip(fields, values, strict=True))}
    if type(node) in (tuple, list):
        return {type(node).__name__: each(node)}
    if type(node) is dict and all(isinstance(key, str) for key in node):
        return {"dict": dict(zip(node, each(node.values()), strict=True))}
    raise ValueError(
        f"A posterior that holds a {type(node).__name__} cannot be saved. Build it from arrays, "
        "tuples, lists, dicts and gpx's own posteriors."
    )


def _decode(node: Any, arrays: Any, kernel: Kernel | None, method: Method | None) -> Any:
    def inner(value: Any) -> Any:
        return _decode(value, arrays, kernel, method)

    match node:
        case {"array": name}:
            return arrays[name]
        case {"method": name, "built_in": True}:
            return methods.BY_NAME[name]
        case {"kernel": name} if name in kernels.BY_NAME:
            return kernels.BY_NAME[name]
        case {"method": name} | {"kernel": name}:
            kind, given = ("method", method) if "method" in node else ("kernel", kernel)
            if given is None:
                raise _NeedsCode(
                    f"The model uses your own {kind} {name}, and files hold no code. Pass it "
                    f"again: gpx.load(path, {kind}=...) or --{kind}=FILE.py:NAME."
                )
            return given
        case {"type": name, "fields": fields}:
            return _TYPES[name](**{field: inner(value) for field, value in fields.items()})
        case {"tuple": values}:
            return tuple(map(inner, values))
        case {"list": values}:
            return list(map(inner, values))
        case {"dict": entries}:
            return {key: inner(value) for key, value in entries.items()}
    return node


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Writes the model. If that is interrupted, any earlier file at `path` is left as it was."""
    if not isinstance(model, Model):
        raise ValueError(
            f"Call gpx.save(model, path); the first argument is a {type(model).__name__}."
        )
    arrays: dict[str, Any] = {}
    gathered = dataclasses.replace(model, _posterior=devices.fetch(model._posterior), _devices=None)
    description = json.dumps(_encode(gathered, arrays, model.settings.kernel))
    if jax.process_index() == 0:
        with files.replacing(path) as file:
            np.savez(file, format_version=FORMAT_VERSION, description=description, **arrays)


def load(
    path: str | os.PathLike[str], *, kernel: Kernel | None = None, method: Method | None = None
) -> Model:
    """Reads a model. One fitted with your own kernel or method needs that passed again."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                version = int(arrays["format_version"])
                if version <= FORMAT_VERSION:
                    model = _decode(
                        json.loads(arrays["description"].item()), arrays, kernel, method
                    )
                    return restored(vars(model))
        except _NeedsCode:
            raise
        except (
            AttributeError,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            SyntaxError,
            TypeError,
            ValueError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise ValueError(
                f"{path} is damaged or is not a gpx model ({type(error).__name__}: {error}). "
                "Copy it again, or refit."
            ) from error
    raise ValueError(
        f"{path} has format version {version}, which is newer than the {FORMAT_VERSION} that "
        "this gpx reads. Upgrade gpx."
    )
