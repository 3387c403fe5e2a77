"""Turns a model into a JSON description and a set of plain arrays, and back.

The description is a tree. Numbers, strings, booleans and None stand for themselves, and every other
node is one of these:

    {"array": name}                       an array, which is stored beside the description
    {"type": name, "fields": {...}}       the model, or one of `stored_types`
    {"tuple": [...]}, {"list": [...]}, {"dict": {...}}
    {"expression": text}                  a built-in kernel, as its parser reads it
    {"method": name, "built_in": bool}    a method; a user's own must be passed again on loading
    {"kernel": name}                      a user's kernel, which must be passed again too
    {"object": number}                    only in a pickle: an object that Python pickles

No node holds code, so decoding a file runs none.
"""

import dataclasses
import typing
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from gpx import methods
from gpx.kernels import ops, parsing
from gpx.likelihoods import Likelihood
from gpx.methods import Method
from gpx.methods.estimators import Foreign
from gpx.model.state import ModelState
from gpx.model.storage import stored_types
from gpx.types import Kernel, Params


class NeedsCodeError(ValueError):
    """The file is sound, but refers to a kernel or method of the user's that was not passed."""


class Encoder:
    """Describes a model, and collects its arrays on the way.

    Attributes:
        kernel: The model's kernel, which is the only function of a user's that a file may name.
        objects: For a pickle, the list that receives whatever a file cannot hold. Otherwise None.
        arrays: The arrays so far, by their names in the description.
    """

    def __init__(self, kernel: Kernel, objects: list[Any] | None = None) -> None:
        self.kernel = kernel
        self.objects = objects
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, node: Any) -> Any:
        """Returns the description of a model, or of any part of one."""
        if node is None or isinstance(node, str | bool | int | float):
            return node
        if self._is_array(node):
            return {"array": self._add_array(np.asarray(node))}
        if isinstance(node, Method) and (methods.is_built_in(node) or self.objects is None):
            return {"method": node.name, "built_in": methods.is_built_in(node)}
        if parsing.is_data(node):
            return {"expression": node.text()}
        if isinstance(node, ModelState):
            return {"type": "model", "fields": self._encode_fields(node)}
        if type(node) in stored_types.NAMES:
            return {"type": stored_types.NAMES[type(node)], "fields": self._encode_fields(node)}
        if type(node) in (tuple, list):
            return {type(node).__name__: [self.encode(item) for item in node]}
        if type(node) is dict and all(isinstance(key, str) for key in node):
            return {"dict": {key: self.encode(value) for key, value in node.items()}}
        return self._encode_users_object(node)

    def _is_array(self, node: Any) -> bool:
        if isinstance(node, np.ndarray | np.generic | jax.Array) and node.dtype != object:
            return True
        # A pickle can keep any other array-like as it is, and a file only its numbers.
        return hasattr(node, "__array__") and self.objects is None

    def _add_array(self, array: np.ndarray) -> str:
        """Returns the array's name. One that is shared, as by several targets, is stored once."""
        for name, other in self.arrays.items():
            if other is array:
                return name
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = array
        return name

    def _encode_fields(self, record: Any) -> dict[str, Any]:
        """Describes the fields of a NamedTuple or a dataclass."""
        names: Iterable[str]
        if hasattr(record, "_fields"):
            names = record._fields
        else:
            names = [field.name for field in dataclasses.fields(record)]
        return {name: self.encode(getattr(record, name)) for name in names}

    def _encode_users_object(self, node: Any) -> dict[str, Any]:
        if self.objects is not None:
            self.objects.append(node)
            return {"object": len(self.objects) - 1}
        if callable(node) and ops.name_of(node) == ops.name_of(self.kernel):
            return {"kernel": ops.name_of(node)}
        if isinstance(node, Likelihood):
            raise ValueError(
                f"A model file holds no code, and so not your likelihood {node.name}. Pickle the "
                "model."
            )
        if isinstance(node, Foreign):
            raise ValueError("A model file holds no code, and so no estimator. Pickle the model.")
        raise ValueError(
            f"A posterior that holds a {type(node).__name__} cannot be saved. Build it from "
            "arrays, tuples, lists, dicts and gpx's own posteriors."
        )


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Rebuilds a model from its description.

    Attributes:
        arrays: The file's arrays, by name.
        model_type: The class to make the model of.
        kernel: The user's own kernel, if it was passed.
        method: The user's own method, if it was passed.
        objects: For a pickle, the objects that Python unpickled.
    """

    arrays: dict[str, np.ndarray]
    model_type: type[ModelState]
    kernel: Kernel | None = None
    method: Method | None = None
    objects: Sequence[Any] = ()

    def decode(self, node: Any) -> Any:
        """Returns what a node of the description stands for."""
        match node:
            case {"array": name}:
                return self.arrays[name]
            case {"object": number}:
                return self.objects[number]
            case {"method": name, "built_in": True}:
                return methods.BY_NAME[name]
            case {"expression": text}:
                return parsing.parse(text)
            case {"method": name}:
                return _passed_again(self.method, "method", name)
            case {"kernel": name}:
                return _passed_again(self.kernel, "kernel", name)
            case {"type": name, "fields": fields}:
                kind = self.model_type if name == "model" else stored_types.BY_NAME[name]
                values = {field: self.decode(value) for field, value in fields.items()}
                _check_shapes(kind, values)
                return kind(**values)
            case {"tuple": items}:
                return tuple(self.decode(item) for item in items)
            case {"list": items}:
                return [self.decode(item) for item in items]
            case {"dict": entries}:
                return {key: self.decode(value) for key, value in entries.items()}
        return node


def _passed_again(code: Any, argument: str, name: str) -> Any:
    """Returns the user's kernel or method, which must have been passed to `gpx.load`."""
    if code is None:
        raise NeedsCodeError(
            f"The model uses your own {argument} {name}, and files hold no code. Pass it "
            f"again: gpx.load(path, {argument}=...) or --{argument}=FILE.py:NAME."
        )
    return code


def _axis_names(annotation: Any) -> list[str] | None:
    """Returns the axes of a jaxtyping annotation, or None unless it has a fixed number of them."""
    alternatives = typing.get_args(annotation)  # as in `Float[...] | None`
    array_type = alternatives[0] if alternatives else annotation
    axes = getattr(array_type, "dim_str", None)
    if axes is None or "*" in axes:
        return None
    return axes.split()


def _check_shapes(kind: type, values: dict[str, Any]) -> None:
    """Raises ValueError if two arrays disagree on an axis that their annotations name alike."""
    if kind is Params:  # separate clusters and several targets add an axis to its fields
        return
    sizes: dict[str, int] = {}
    for base in kind.__mro__:
        for name, annotation in getattr(base, "__annotations__", {}).items():
            axes = _axis_names(annotation)
            array = values.get(name)
            if axes is None or not isinstance(array, np.ndarray):
                continue
            for axis, size in zip(axes, array.shape, strict=True):
                if sizes.setdefault(axis, size) != size:
                    raise ValueError(f"{name} has shape {array.shape}, unlike the arrays beside it")
