"""gpx.predictor: a model as a pure JAX function.

A float64 model needs float64 arithmetic, because its weights are large and nearly cancel. But the
caller's JAX usually has float64 off, and would round both the model and the work. So:

- the model's float64 arrays travel as pairs of uint32, which JAX leaves alone;
- each input travels as three float32 pieces, whose sum is its float64 value;
- the work runs inside a `float64_call`, and only its result is rounded to float32;
- `vmap` and derivatives have their own rules, which stay inside that call. JAX's would transform
  the float64 operations with float64 off.

With float64 on, `_in_float64` is simply called. `traced` has the steps of the prediction itself.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from gpx import runtime
from gpx.model.model import Model, checked
from gpx.model.prediction import traced
from gpx.model.prediction.float64_call import float64_call
from gpx.runtime import machine, target
from gpx.transforms.features import Indicators
from gpx.types import Prediction

_PIECES = 3  # of 24 bits each, which hold the 53 of a float64
_FLOAT32_ROUNDING = 2.0**-24  # the greatest relative change
_LARGEST_MOVE = 1e-3  # of a column's range


class _Contents(NamedTuple):
    """The arrays of a predictor, as a pytree.

    Attributes:
      targets: what predicting each target needs.
      seen: each of the caller's columns in some training rows, sorted, and padded with infinity.
    """

    targets: list[traced.Target]
    seen: Float[Any, "D s"]


class _Layout(NamedTuple):
    """The static part of a predictor. Predictors with equal layouts share a compiled program."""

    structure: Any  # the tree definition of its `_Contents`
    types: str  # its repr, because JAX takes dataclasses with the same fields for one type
    is_float64: tuple[bool, ...]  # which leaves travel as pairs of uint32
    labels: tuple[str | None, ...]  # for each column that the caller passes, that of its source
    has_several_targets: bool

    def unpacked(self, leaves: list[Array]) -> _Contents:
        """Undoes `_packed`. JAX must have float64 on."""
        return self.structure.unflatten(
            jax.lax.bitcast_convert_type(leaf, jnp.float64) if is_float64 else leaf
            for leaf, is_float64 in zip(leaves, self.is_float64, strict=True)
        )


def _in_float64(layout: _Layout, contents: _Contents, x: Float[Array, "t D"]) -> Prediction:
    """Predicts every target. JAX must have float64 on."""
    each = [target.predict(x) for target in contents.targets]
    if not layout.has_several_targets:
        return each[0]
    fields = zip(*each, strict=True)
    return Prediction._make(jnp.stack(jnp.broadcast_arrays(*field), -1) for field in fields)


def _split(x: Float[np.ndarray | Array, "t D"]) -> Float[Any, "t pieces*D"]:
    """Returns the rounded inputs, and beside them what the rounding lost, or NaN if unknown."""
    if not isinstance(x, np.ndarray):  # JAX has rounded them already
        return jnp.hstack([x.astype(jnp.float32), *[jnp.full(x.shape, np.nan)] * (_PIECES - 1)])
    pieces = []
    for _ in range(_PIECES):
        pieces.append(x.astype(np.float32))
        x = x - pieces[-1]
    return np.hstack(pieces)


def _restored(rounded: Float[Array, " t"], seen: Float[Array, " s"]) -> Float[Array, " t"]:
    """Replaces each value by the training value that float32 may have rounded to it, if any.

    A model can treat equal values specially: a station's latitude, a duplicate, or a record.
    A move that is large beside the column's range, as among Julian dates, is not made on a guess.
    """
    place = jnp.searchsorted(seen, rounded)
    below = seen[jnp.maximum(place - 1, 0)]
    above = seen[jnp.minimum(place, len(seen) - 1)]
    nearest = jnp.where(rounded - below < above - rounded, below, above)
    spread = jnp.max(jnp.where(jnp.isfinite(seen), seen - seen[0], 0))
    spread = jnp.where(spread > 0, spread, np.inf)  # a constant column has only one value to mean
    reach = jnp.minimum(_FLOAT32_ROUNDING * jnp.abs(rounded), _LARGEST_MOVE * spread)
    is_same = jnp.abs(nearest - rounded) <= reach
    return jnp.where(is_same, nearest, rounded)


def _joined(x_split: Float[Array, "t pieces*D"], seen: Float[Array, "D s"]) -> Float[Array, "t D"]:
    """Undoes `_split`, in float64."""
    rounded, *pieces = jnp.split(x_split.astype(jnp.float64), _PIECES, 1)
    lost = sum(pieces)
    restored = jax.vmap(_restored, in_axes=(1, 0), out_axes=1)(rounded, seen)
    return jnp.where(jnp.isnan(lost), restored, rounded + lost)


def _derivatives(
    function: Callable[[Float[Array, " D"]], Prediction], order: int, point: Float[Array, " D"]
) -> list[Prediction]:
    """Returns the function's value and its derivatives up to this order. Each adds a last axis."""
    if order == 0:
        return [function(point)]

    def highest(point: Float[Array, " D"]) -> tuple[Prediction, list[Prediction]]:
        lower = _derivatives(function, order - 1, point)
        return lower[-1], lower

    slopes, lower = jax.jacfwd(highest, has_aux=True)(point)
    return [*lower, slopes]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_float32(
    layout: _Layout, order: int, leaves: list[Array], x_split: Float[Array, "t pieces*D"]
) -> list[Prediction]:
    """Computes in float64 the prediction and its derivatives up to this order, and rounds them."""

    def rounded(leaves: list[Array], x_split: Float[Array, "t pieces*D"]) -> list[Prediction]:
        contents = layout.unpacked(leaves)
        x = _joined(x_split, contents.seen)
        # A point's prediction depends on it alone, so one shift of all gives every slope.
        zero = jnp.zeros(x.shape[1], jnp.float64)
        results = _derivatives(lambda shift: _in_float64(layout, contents, x + shift), order, zero)
        return jax.tree.map(lambda field: field.astype(jnp.float32), results)

    @jax.custom_batching.custom_vmap
    def compute(leaves: list[Array], x_split: Float[Array, "t pieces*D"]) -> list[Prediction]:
        return float64_call(rounded, leaves, x_split)

    @compute.def_vmap
    def as_more_points(
        size: int, is_batched: list, leaves: list[Array], x_split: Array
    ) -> tuple[list[Prediction], list[Prediction]]:
        are_leaves_batched, _ = is_batched
        if any(are_leaves_batched):
            raise ValueError("vmap over several predictors needs `with jax.enable_x64():`.")
        results = compute(leaves, x_split.reshape(-1, x_split.shape[-1]))
        # A scalar noise variance has no axis for the points, and stays unbatched.
        has_points = [
            Prediction._make(field.ndim == each.mean.ndim for field in each) for each in results
        ]

        def batched(field: Array, has_points: bool) -> Array:
            return field.reshape(size, -1, *field.shape[1:]) if has_points else field

        return jax.tree.map(batched, results, has_points), has_points

    return compute(leaves, x_split)


@_in_float32.defjvp
def _float32_jvp(
    layout: _Layout, order: int, primals: tuple, tangents: tuple
) -> tuple[list[Prediction], list[Prediction]]:
    """Multiplies each next derivative by the inputs' tangent. The model is taken as constant."""
    results = _in_float32(layout, order + 1, *primals)
    _, dx_split = tangents
    dx = dx_split[:, : len(layout.labels)]

    def change(slopes: Prediction) -> Prediction:
        along = jnp.expand_dims(dx, range(1, slopes.mean.ndim - 1))
        return Prediction._make(
            jnp.sum(slope * along, -1)
            if slope.ndim == along.ndim
            else jnp.zeros_like(slope[..., 0])  # a scalar noise variance
            for slope in slopes
        )

    return results[:-1], [change(slopes) for slopes in results[1:]]


@runtime.jit
def _compiled(layout: runtime.Static, leaves: list[Array], x: Float[Array, "t _"]) -> Prediction:
    """Predicts at x, which has been `_split` if JAX has float64 off."""
    if jax.enable_x64.value:
        return _in_float64(layout.value, layout.value.unpacked(leaves), x.astype(jnp.float64))
    (prediction,) = _in_float32(layout.value, 0, leaves, x)
    return prediction


def _as_array(x_test: Any, labels: tuple[str | None, ...]) -> np.ndarray | Array:
    """Returns traced inputs as they are, and any others in float64, once they are checked."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x_test)):
        return jnp.asarray(x_test)
    for given, wanted in zip(getattr(x_test, "columns", ()), labels, strict=False):
        if isinstance(given, str) and given != wanted and given in labels:
            raise ValueError(
                f"x_test has column {given} in the place of {wanted}. A predictor reads columns by "
                "position, so put them in the training order."
            )
    try:
        x = np.asarray(x_test, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "A predictor takes only numbers: dates as days since 1970, and text as 0/1 columns. "
            "For a table as it comes, use gpx.predict."
        ) from error
    largest = np.finfo(np.float64 if jax.enable_x64.value else np.float32).max
    if np.any(np.abs(x) > largest):
        raise ValueError(
            f"x_test has a value that is not finite in {largest.dtype}. Use NaN for a gap, and "
            "`with jax.enable_x64():` for numbers beyond float32."
        )
    return x


def _predict(
    layout: runtime.Static, leaves: list[Array], x_test: Float[ArrayLike, "*t D"]
) -> Prediction:
    """The function that `predictor` returns, before its first two arguments are bound."""
    machine.refuse_if_forked()
    x = _as_array(x_test, layout.value.labels)
    width = len(layout.value.labels)
    is_one_point = x.shape == (width,) or (width == 1 and x.ndim == 0)
    is_many_points = x.shape[1:] == (width,) or (width == 1 and x.ndim == 1)
    if not (is_one_point or is_many_points):
        raise ValueError(
            f"x_test must have shape (points, {width}) or ({width},), but has shape {x.shape}."
        )
    x = x.reshape(-1, width)
    # A whole model takes seconds to trace, so that is done for the device in use and no other.
    with target.known(target.is_cpu()):
        prediction = _compiled(layout, leaves, x if jax.enable_x64.value else _split(x))
    if not is_one_point:
        return prediction
    ndim = prediction.mean.ndim
    return Prediction._make(field[0] if field.ndim == ndim else field for field in prediction)


def _seen_values(model: Model) -> Float[np.ndarray, "D s"]:
    """Returns `_Contents.seen`: from every row if the posterior has them all, else a sample."""
    first, *_ = model._parts
    rows = model._rows or first._rows
    x = np.empty((0, len(model._columns)))
    if rows is not None:
        x = rows.x if model.method.chooses_kernel or model._is_correlated else rows.sample().x
    values = np.sort(traced.padded(Indicators.of(model._columns).forward(x)).T)
    return np.where(np.isnan(values), np.inf, values)


def _packed(array: np.ndarray) -> np.ndarray:
    """Returns the array in a dtype that JAX keeps as it is, whether or not float64 is on."""
    if array.dtype == np.float64:
        return np.ascontiguousarray(array[..., None]).view(np.uint32)
    return np.asarray(array, np.int32) if array.dtype.kind == "i" else array


def predictor(model: Model) -> Callable[[Float[ArrayLike, "*t D"]], Prediction]:
    """Returns `predict` as a pure function, in the user's units, for `jit`, `grad` and `vmap`.

    Inside, the function computes in the model's precision. It answers in float64 if JAX has that
    enabled, and otherwise `jit` and `grad` round their arguments to float32. It is a pytree, so a
    jitted function that takes it as an argument need not compile again after `update`.

    Args:
      model: a fitted model.

    Returns:
      A function from numbers of shape (t, D), or (D,) for one point, to a `Prediction`. Pass dates
      as days since 1970 (for the default, on the wall clock of their zone), and text as a 0/1
      column for each level in alphabetical order (for two levels, only the second; beyond 40, one
      column with the level's place). Columns that the fit left out are not passed. A gap is NaN. A
      new level is all zeros (for two levels, 0.5; beyond 40, -1). Where `predict` would warn, or
      would refuse a result that is not finite, the function cannot.

    Raises:
      ValueError: if a user's method has a test phase on the host and a posterior without `moments`.

    Example:
      >>> import jax, numpy as np, gpx
      >>> x = np.linspace(0, 6, 20)
      >>> model = gpx.fit(x, np.sin(x), "full")
      >>> f = gpx.predictor(model)
      >>> round(float(jax.grad(lambda point: f(point).mean)(np.pi)), 2)
      -1.0
    """
    model = checked(model)
    contents = _Contents([traced.Target.of(part) for part in model._parts], _seen_values(model))
    leaves, structure = jax.tree.flatten(contents)
    arrays = [np.asarray(leaf) for leaf in leaves]
    columns = model._columns
    features = Indicators.of(columns).features(columns)
    layout = _Layout(
        structure=structure,
        types=repr(structure),
        is_float64=tuple(array.dtype == np.float64 for array in arrays),
        labels=tuple(columns[feature.owner].label for feature in features),
        has_several_targets=bool(model._targets),
    )
    return Partial(_predict, runtime.Static(layout), jax.device_put(list(map(_packed, arrays))))
