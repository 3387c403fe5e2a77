"""gpx.save and gpx.load. A model file is an .npz of plain arrays and one JSON description."""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from typing import IO, Any

import jax
import numpy as np

from gpx import files, methods
from gpx.core.types import Kernel, Params
from gpx.inference.conditionals import NeighbourPosterior
from gpx.inference.patchwork import Patchwork
from gpx.inference.posterior import Posterior
from gpx.kernels import calls, parsing
from gpx.kernels.augmented import Augmented
from gpx.local import Clusters, LocalPosterior
from gpx.methods import Method, Settings
from gpx.methods.automatic.choice import Choice, Trial
from gpx.methods.automatic.error_bars import ErrorBars
from gpx.methods.calibration import Calibration
from gpx.methods.estimators import Foreign
from gpx.methods.preconditioned import IterativePosterior
from gpx.methods.subset import Subset
from gpx.models import encoding, migrations
from gpx.models.encoding import Column
from gpx.models.model import Model, restored
from gpx.models.scaling import Scaling
from gpx.runtime import devices
from gpx.selection.picking import Centres
from gpx.selection.rpc import Tree

FORMAT_VERSION = 2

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
    "column": Column,
    "patchwork": Patchwork,
    "error_bars": ErrorBars,
    "augmented": Augmented,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}


class _NeedsCode(ValueError):
    """The file is sound, but refers to a kernel or method of the user's."""


class _Writer:
    """Turns a model into a JSON tree and its arrays.

    For a pickle, whatever a file cannot hold is put in `objects`, and pickled beside the file.
    """

    def __init__(self, kernel: Kernel, objects: list[Any] | None = None) -> None:
        self.kernel, self.objects, self.arrays = kernel, objects, dict[str, Any]()

    def each(self, values: Any) -> list[Any]:
        return list(map(self.encode, values))

    def encode(self, node: Any) -> Any:
        if node is None or isinstance(node, str | bool | int | float):
            return node
        plain = isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype != object
        if plain or (hasattr(node, "__array__") and self.objects is None):
            array = np.asarray(node)  # targets that share factors store them once
            held = (name for name, other in self.arrays.items() if other is array)
            self.arrays[name := next(held, f"array_{len(self.arrays)}")] = array
            return {"array": name}
        if isinstance(node, Method) and (methods.is_built_in(node) or self.objects is None):
            return {"method": node.name, "built_in": methods.is_built_in(node)}
        if parsing.is_data(node):
            return {"expression": node.text()}
        if type(node) in _NAMES:
            fields = getattr(node, "_fields", None) or [f.name for f in dataclasses.fields(node)]
            values = self.each(getattr(node, field) for field in fields)
            return {"type": _NAMES[type(node)], "fields": dict(zip(fields, values, strict=True))}
        if type(node) in (tuple, list):
            return {type(node).__name__: self.each(node)}
        if type(node) is dict and all(isinstance(key, str) for key in node):
            return {"dict": dict(zip(node, self.each(node.values()), strict=True))}
        if self.objects is not None:
            self.objects.append(node)
            return {"object": len(self.objects) - 1}
        if node is self.kernel or (callable(node) and node == self.kernel):
            return {"kernel": calls.name_of(node)}
        if isinstance(node, Foreign):
            raise ValueError("A model file holds no code, and so no estimator. Pickle the model.")
        raise ValueError(
            f"A posterior that holds a {type(node).__name__} cannot be saved. Build it from "
            "arrays, tuples, lists, dicts and gpx's own posteriors."
        )


def _decode(node: Any, arrays: Any, given: dict[str, Any]) -> Any:
    def inner(value: Any) -> Any:
        return _decode(value, arrays, given)

    match node:
        case {"array": name}:
            return arrays[name]
        case {"object": place}:
            return given["objects"][place]
        case {"method": name, "built_in": True}:
            return methods.BY_NAME[name]
        case {"expression": text}:
            return parsing.parse(text)
        case {"method": name} | {"kernel": name}:
            kind = "method" if "method" in node else "kernel"
            if given[kind] is None:
                raise _NeedsCode(
                    f"The model uses your own {kind} {name}, and files hold no code. Pass it "
                    f"again: gpx.load(path, {kind}=...) or --{kind}=FILE.py:NAME."
                )
            return given[kind]
        case {"type": name, "fields": fields}:
            return _TYPES[name](**{field: inner(value) for field, value in fields.items()})
        case {"tuple": values}:
            return tuple(map(inner, values))
        case {"list": values}:
            return list(map(inner, values))
        case {"dict": entries}:
            return {key: inner(value) for key, value in entries.items()}
    return node


def _gathered(model: Model) -> Model:
    posterior, parts = devices.fetch(model._posterior), tuple(map(_gathered, model._targets))
    return dataclasses.replace(model, _posterior=posterior, _devices=None, _targets=parts)


def _contents(model: Model, objects: list[Any] | None = None) -> dict[str, Any]:
    writer = _Writer(model.settings.kernel, objects)
    description = json.dumps(writer.encode(_gathered(model)))
    return {"format_version": FORMAT_VERSION, "description": description, **writer.arrays}


def _read(file: IO[bytes], source: Any, **given: Any) -> Model:
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            version = int(arrays["format_version"])
            if version <= FORMAT_VERSION:
                tree = migrations.upgraded(json.loads(arrays["description"].item()), version)
                if given.get("kernel") is not None:
                    layout = (
                        tree["fields"][name] for name in ("feature_names", "_scaling", "_columns")
                    )
                    names, scaling, columns = (_decode(node, arrays, given) for node in layout)
                    groups = encoding.groups(columns or encoding.plain(len(scaling.x_mean), names))
                    given["kernel"] = calls.bound(given["kernel"], names, groups)
                return restored(vars(_decode(tree, dict(arrays), given)))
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
            f"{source} is damaged or is not a gpx model ({type(error).__name__}: {error}). "
            "Copy it again, or refit."
        ) from error
    raise ValueError(
        f"{source} has format version {version}, which is newer than the {FORMAT_VERSION} that "
        "this gpx reads. Upgrade gpx."
    )


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Writes the model. If that is interrupted, any earlier file at `path` is left as it was."""
    if not isinstance(model, Model):
        raise ValueError(
            f"Call gpx.save(model, path); the first argument is a {type(model).__name__}."
        )
    contents = _contents(model)
    if jax.process_index() == 0:
        with files.replacing(path) as file:
            np.savez(file, **contents)


def load(
    path: str | os.PathLike[str], *, kernel: Kernel | None = None, method: Method | None = None
) -> Model:
    """Reads a model. One fitted with your own kernel or method needs that passed again."""
    with open(path, "rb") as file:
        return _read(file, path, kernel=kernel, method=method)


def pickled(model: Model) -> tuple[bytes, list[Any]]:
    """A model file, and the user's own objects that it refers to."""
    file, objects = io.BytesIO(), list[Any]()
    np.savez(file, **_contents(model, objects))
    return file.getvalue(), objects


def unpickled(content: bytes, objects: list[Any]) -> Model:
    """Pickles call this by name, so it must stay here."""
    return _read(io.BytesIO(content), "The pickle", objects=objects)
