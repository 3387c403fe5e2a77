"""Checks of the arguments of the pure functions, such as `gpx.exact.train`.

Each raises a ValueError that says how to mend the call. They look at shapes and dtypes, or skip
traced values, so they cost nothing under `jax.jit`.
"""

import inspect
import numbers
import traceback
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from gpx.runtime import machine
from gpx.types import Kernel, Params


def whole_number(name: str, value: object, least: int) -> int:
    """Returns the argument called `name` as an int, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def static_count(name: str, value: object, least: int) -> int:
    """As `whole_number`, for an argument that sets an array's shape and so cannot be traced."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(
            f"{name} sets a shape, so under jit it must be static. Use static_argnums."
        )
    return whole_number(name, value, least)


def field(params: PyTree, name: str, default: Any = None) -> Any:
    """Returns the hyperparameter that `params` has as a key or an attribute, or else `default`."""
    if isinstance(params, Mapping):
        return params.get(name, default)
    return getattr(params, name, default)


def names_noise(params: PyTree) -> None:
    """Checks that the hyperparameters say what the noise is."""
    if field(params, "log_noise_std") is None:
        raise ValueError(
            f"params must have `log_noise_std` as an attribute or a key, but this "
            f"{type(params).__name__} has none. Use a gpx.Params, a dict or a NamedTuple."
        )


def _users_stack_level() -> int:
    """Returns the `stacklevel` at which the caller's warning names the nearest line outside gpx."""
    for level, (frame, _) in enumerate(traceback.walk_stack(inspect.currentframe())):
        if frame.f_globals.get("__name__", "").partition(".")[0] != "gpx":
            return level
    return 1


def floats(*arrays: Any) -> list[jax.Array]:
    """Returns JAX arrays of one dtype, float32 or wider. It warns if JAX cuts float64 short."""
    machine.refuse_if_forked()
    has_float64 = any(getattr(array, "dtype", None) == np.float64 for array in arrays)
    if has_float64 and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warnings.warn(
            "JAX is cutting float64 input to float32. Work inside `with jax.enable_x64():`, or "
            "pass float32 arrays if that is what you want.",
            stacklevel=_users_stack_level(),
        )
    converted = [jnp.asarray(array) for array in arrays]
    dtype = jnp.promote_types(jnp.result_type(*converted, float), jnp.float32)
    return [array.astype(dtype) for array in converted]


def data(**named: Any) -> list[jax.Array]:
    """Returns the arrays in the order given, in one floating dtype, after checking their shapes.

    The array named `y` must have a value for each row of `x`. Every other is a set of points, of
    shape (rows, D) with one D for all. `x` and `inducing` must not be empty.
    """
    arrays = dict(zip(named, floats(*named.values()), strict=True))
    points = {name: array for name, array in arrays.items() if name != "y"}
    for name, array in points.items():
        if array.ndim != 2 or array.shape[1] == 0:
            raise ValueError(
                f"{name} must have shape (rows, D), but has shape {array.shape}. "
                f"For one input column, pass {name}[:, None]."
            )
        if name in ("x", "inducing") and len(array) == 0:
            raise ValueError(f"{name} has no rows. Pass at least one.")
    if len({array.shape[1] for array in points.values()}) > 1:
        widths = " and ".join(f"{name} has {array.shape[1]}" for name, array in points.items())
        raise ValueError(f"Inputs must have the same number of columns, but {widths}.")
    if "y" in arrays and arrays["y"].shape != arrays["x"].shape[:1]:
        raise ValueError(
            f"y must have shape ({len(arrays['x'])},), one target for each row of x, but has "
            f"shape {arrays['y'].shape}."
        )
    return list(arrays.values())


def params_like(params: Params, array: jax.Array) -> Params:
    """Returns the hyperparameters, a `Params` or any other pytree, in the dtype of `array`.

    Arrays of integers, flags or random keys stay as they are, unless their name says that they are
    logarithms, because a kernel may index by them.
    """

    def cast(path: tuple, leaf: Any) -> jax.Array:
        is_discrete = hasattr(leaf, "dtype") and not jnp.issubdtype(leaf.dtype, jnp.floating)
        if is_discrete and "log_" not in jax.tree_util.keystr(path):
            return jnp.asarray(leaf)
        return jnp.asarray(leaf, array.dtype)

    if isinstance(params, Params):  # a field that is a list becomes one array
        return Params(*(jnp.asarray(each, array.dtype) for each in params))
    return jax.tree.map_with_path(cast, params)


def inputs(params: Params, kernel: Kernel, **named: Any) -> tuple[Any, ...]:
    """Returns `params` and then the arrays, checked by `data` and by any `kernel.check`."""
    arrays = data(**named)
    params = params_like(params, arrays[0])
    for name in ("log_signal_std", "log_noise_std"):
        shape = jnp.shape(field(params, name, 0.0))
        if shape != ():
            raise ValueError(f"{name} must be a scalar, but has shape {shape}.")
    if hasattr(kernel, "check"):
        kernel.check(params, arrays[0].shape[1])
    return params, *arrays


def queries(x_test: Any, width: int, dtype: DTypeLike) -> Float[Array, "t D"]:
    """Returns the test inputs in `dtype`, if they have the training inputs' width."""
    (x_test,) = data(x_test=x_test)
    if x_test.shape[1] != width:
        raise ValueError(
            f"x_test has {x_test.shape[1]} columns, but the training inputs have {width}."
        )
    return x_test.astype(dtype)


def known_noise(y_std: Any, name: str = "y_std") -> None:
    """Checks that every known noise std is finite and not negative."""
    if isinstance(y_std, jax.core.Tracer):  # it has no values yet
        return
    values = np.ravel(y_std)
    is_valid = np.isfinite(values) & (values >= 0)
    bad = np.flatnonzero(~is_valid)
    if len(bad):
        raise ValueError(
            f"{name} is {values[bad[0]]} at row {bad[0]} ({len(bad)} such in all). Each row's "
            "noise std must be finite and not negative; use 0 where none is known."
        )


def row_stds(y_std: Any, x: Float[Array, "*n D"]) -> Float[Array, "*n"]:
    """Returns a known noise std for each row of x, from that many values or from one for all."""
    if np.shape(y_std) not in ((), x.shape[:-1]):
        raise ValueError(
            f"y_std must have shape {x.shape[:-1]}, one value for each row of x, but has shape "
            f"{np.shape(y_std)}."
        )
    known_noise(y_std)
    return jnp.broadcast_to(jnp.asarray(y_std, x.dtype), x.shape[:-1])


def column_pair(name: str, value: Any) -> tuple[str, ...] | None:
    """Returns two columns' names or positions as text, from a pair or from text such as "a,b".

    None stays None, and an empty value becomes ().
    """
    if value is None:
        return None
    if isinstance(value, str):
        items = value.split(",") if value.strip() else []
    else:
        items = list(value) if hasattr(value, "__iter__") else [value]
    if len(items) not in (0, 2):
        raise ValueError(
            f'{name} must be two columns, such as ("east", "north"), or () for none, but is '
            f"{value!r:.80}."
        )
    return tuple(str(item).strip() for item in items)


def one_column(name: str, value: object) -> str | None:
    """Returns the label or position that the option `name` gives for one column, as text."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise ValueError(
            f"{name} must be the label or position of a column of x, but is a "
            f"{type(value).__name__}. Put the values in x, and name their column."
        )
    return str(value).strip()
