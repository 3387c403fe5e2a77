"""Telling gpx's own code from a user's.

Only gpx's own may be found again by name, on disk or in JAX's caches. A user's function or object
can change between two calls, through an attribute, a global or a closure, with no outward sign.
"""

import contextlib
import functools
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import jax

_TRUSTED = ("gpx", "jax", "jaxlib", "numpy", "optax", "builtins", "functools")


class _OwnCodeOnly(pickle.Pickler):
    def reducer_override(self, node: Any) -> Any:
        owner = node if isinstance(node, type | types.FunctionType) else type(node)
        if str(owner.__module__).partition(".")[0] not in _TRUSTED:
            raise pickle.PicklingError
        return NotImplemented


def description(value: Any) -> bytes | None:
    """Bytes that say all there is to say about `value`; None if it holds a user's code."""
    pickler = _OwnCodeOnly(file := io.BytesIO())
    pickler.fast = True  # no memo, so equal values give equal bytes
    with contextlib.suppress(Exception):  # a user's object can fail in any way
        pickler.dump(value)
        return file.getvalue()
    return None


def jit(function: Callable[..., Any], statics: int = 0) -> Callable[..., Any]:
    """jax.jit with leading static arguments. A call that holds a user's code is traced afresh."""

    def described(_: bytes, *arguments: Any) -> Any:
        """JAX takes dataclasses with the same fields for one type; their description does not."""
        return function(*arguments)

    described.__name__ = function.__name__
    cached = jax.jit(described, static_argnums=tuple(range(statics + 1)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed, traced = arguments[:statics], arguments[statics:]
        leaves, structure = jax.tree.flatten(traced)
        if (text := description((fixed, structure))) is not None:
            return cached(text, *arguments)
        return jax.jit(lambda leaves: function(*fixed, *jax.tree.unflatten(structure, leaves)))(
            leaves
        )

    return call


def jit_with(statics: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return functools.partial(jit, statics=statics)
