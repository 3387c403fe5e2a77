"""Shape and precision checks for the pure functions. They cost nothing under jit."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpx.runtime import machine
from gpx.types import Params


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def floats(*arrays: Any) -> list[jax.Array]:
    """The arrays in one floating dtype, with a warning if JAX cuts float64 to float32."""
    machine.refuse_if_forked()
    wide = any(getattr(array, "dtype", None) == np.float64 for array in arrays)
    if wide and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warnings.warn(
            "JAX is cutting float64 input to float32. Work inside `with jax.enable_x64():`, or "
            "pass float32 arrays if that is what you want.",
            stacklevel=4,
        )
    converted = [jnp.asarray(array) for array in arrays]
    dtype = jnp.promote_types(jnp.result_type(*converted, float), jnp.float32)
    return [array.astype(dtype) for array in converted]


def data(**named: Any) -> list[jax.Array]:
    """Checks that `y` is (n,) beside `x`, and that every other array is (rows, D) with one D."""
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
    """The hyperparameters as arrays of the data's dtype."""
    if isinstance(params, Params):
        return Params(*(jnp.asarray(field, array.dtype) for field in params))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, array.dtype), params)


def inputs(params: Params, kernel: Any, **named: Any) -> tuple[Any, ...]:
    """Checked hyperparameters, followed by the checked arrays."""
    arrays = data(**named)
    params = params_like(params, arrays[0])
    for name in ("log_signal_std", "log_noise_std"):
        if shape := jnp.shape(getattr(params, name, 0.0)):
            raise ValueError(f"{name} must be a scalar, but has shape {shape}.")
    if hasattr(kernel, "check"):
        kernel.check(params, arrays[0].shape[1])
    return params, *arrays


def queries(x_test: Any, width: int, dtype: Any) -> jax.Array:
    """Test inputs, checked against the training inputs' width and in their dtype."""
    (x_test,) = data(x_test=x_test)
    if x_test.shape[1] != width:
        raise ValueError(
            f"x_test has {x_test.shape[1]} columns, but the training inputs have {width}."
        )
    return x_test.astype(dtype)


def known_noise(y_std: Any, name: str = "y_std") -> None:
    """Under a JAX transformation there are no values to check."""
    if isinstance(y_std, jax.core.Tracer):
        return
    values = np.ravel(y_std)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        raise ValueError(
            f"{name} is {values[bad[0]]} at row {bad[0]} ({len(bad)} such in all). Each row's "
            "noise std must be finite and not negative; use 0 where none is known."
        )


def row_stds(y_std: Any, x: jax.Array) -> jax.Array:
    """A known noise std for each row of x, from that many or from one for all."""
    if np.shape(y_std) not in ((), x.shape[:-1]):
        raise ValueError(
            f"y_std must have shape {x.shape[:-1]}, one value for each row of x, but has shape "
            f"{np.shape(y_std)}."
        )
    known_noise(y_std)
    return jnp.broadcast_to(jnp.asarray(y_std, x.dtype), x.shape[:-1])
