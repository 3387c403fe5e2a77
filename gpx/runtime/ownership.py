"""Telling gpx's own code from a user's, to know which compiled programs may be reused.

gpx's own functions do not change, so their programs can be found again by name, on disk or in JAX's
caches. A user's function or object can change between two calls, through an attribute, a global or
a closure, with no outward sign. A reused program would then compute with the old values.
"""

import contextlib
import functools
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PyTree

from gpx.runtime import machine, target

_TRUSTED_PACKAGES = ("gpx", "jax", "jaxlib", "numpy", "optax", "builtins", "functools")


class _TrustedPickler(pickle.Pickler):
    """Refuses any function, class or instance from outside the trusted packages."""

    def reducer_override(self, node: object) -> Any:
        definition = node if isinstance(node, type | types.FunctionType) else type(node)
        package = str(definition.__module__).partition(".")[0]
        if package not in _TRUSTED_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented  # This asks pickle to go on as usual.


def description(value: object) -> bytes | None:
    """Returns bytes that determine `value` completely, or None if it may hold a user's code.

    The bytes are a pickle, since pickling visits everything that a value holds. What cannot be
    pickled, such as a closure, counts as a user's code.
    """
    file = io.BytesIO()
    pickler = _TrustedPickler(file)
    pickler.fast = True  # Shared objects are written out each time, so equal values match.
    with contextlib.suppress(Exception):  # A user's object can fail in any way.
        pickler.dump(value)
        return file.getvalue()
    return None


def jit(function: Callable[..., Any], statics: int = 0) -> Callable[..., Any]:
    """Returns `jax.jit(function)`, except that a call which holds a user's code is traced afresh.

    Args:
        function: A function of positional arguments.
        statics: How many of the leading arguments are static.
    """

    def on_any_platform(static: tuple, traced: tuple) -> PyTree:
        return target.on_any_platform(functools.partial(function, *static), *traced)

    # JAX takes two dataclasses with the same fields for one type. Their descriptions differ, so
    # passing the description as one more static argument keeps their programs apart.
    def keyed(_description: bytes, *arguments: PyTree) -> PyTree:
        return on_any_platform(arguments[:statics], arguments[statics:])

    keyed.__name__ = function.__name__
    reusable = jax.jit(keyed, static_argnums=tuple(range(statics + 1)))

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        machine.refuse_if_forked()
        static = arguments[:statics]
        leaves, structure = jax.tree.flatten(arguments[statics:])
        key = description((static, structure))
        if key is not None:
            return reusable(key, *arguments)

        def single_use(leaves: list[jax.Array]) -> PyTree:
            return on_any_platform(static, jax.tree.unflatten(structure, leaves))

        return jax.jit(single_use)(leaves)

    return call


def jit_with(statics: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Returns `jit` as a decorator, for a function whose first `statics` arguments are static."""
    return functools.partial(jit, statics=statics)
