"""The default's kernel. Its inputs are some columns of numbers, then some of codes for levels.

    rough    `manhattan`, after a learned monotone warp of each column
  + smooth   `flexible`
  + plane    `linear`, with a constant
  + effects  `levels`, for each column of codes
  + values   `levels`, for a few columns of numbers that repeat, such as a station's place
  + twins    `levels` on all columns: what rows with equal inputs share

In the first two, a level that differs adds a learned distance. It is one term, not a sum of those
kernels, so that tables of about the same width share compiled programs.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gpx.kernels.columnwise import ColumnwiseTerm, scattered
from gpx.kernels.distances import Columnwise, squared_distances
from gpx.kernels.embedded import flexible
from gpx.kernels.expression import OFF, Gradients, Names, Slot, namespace, unpacked
from gpx.kernels.stationary import correlation
from gpx.linalg.products import dot
from gpx.types import Params

PIECES = 8  # of each warp
REPEATING = 3  # columns of numbers whose values can each have an effect
_SUMMANDS = {
    "value_std": "values",
    "std": "plane",
    "effect_std": "plane",
    "effect_std of codes": "levels",
    "twin_std": "twins",
}
_WIDEST_MIXING, _WIDEST = 32, 20_000
_PLACES = 4  # dimensions in which a column's levels are scattered, to find neighbours


@dataclasses.dataclass(frozen=True, repr=False)
class Tabular(ColumnwiseTerm):
    numbers: int
    codes: int

    def __post_init__(self) -> None:
        if not 0 < self.numbers <= self.numbers + self.codes <= _WIDEST:
            raise ValueError(
                f"The default takes up to {_WIDEST:,} columns. Use fewer, or name a kernel."
            )

    def text(self, names: Names = None, prefix: str = "") -> str:
        return f"{self.name}({self.numbers}, {self.codes})"

    def own_slots(self, columns: Sequence[int]) -> list[Slot]:
        """The first std is the constant's. Every other is in standardised units."""
        numbers, every = range(self.numbers), range(self.numbers + self.codes)
        slots = [Slot("effect_std", 0.0, None, c) for c in every] + [Slot("twin_std", OFF)]
        slots += [Slot("value_std", OFF)] * REPEATING + [
            Slot("value_column", 0.0, is_log=False, held=True)
        ] * REPEATING
        slots += [Slot("rough_std", 0.0), *(Slot("rough_scale", 0.0, None, c) for c in every)]
        slots += [Slot("warp", 0.0, None, c) for _ in range(PIECES) for c in numbers]
        knots = np.linspace(-2, 2, PIECES + 1)[1:-1]
        slots += [Slot("knot", k, None, c, False, held=True) for k in knots for c in numbers]
        slots += [Slot("smooth_std", 0.0), *(Slot("smooth_scale", 0.0, None, c) for c in every)]
        slots += [Slot(name, math.log(start)) for name, start in flexible.extras]
        if self.numbers <= _WIDEST_MIXING:
            slots += [Slot("mixing", 0.0, None, c, False) for c in numbers for _ in numbers]
        return slots

    def measures(self) -> Sequence[int]:
        """The columns whose far values may be drawn in."""
        return range(self.numbers)

    def slot_names(self) -> np.ndarray:
        """Of `every_slot`, with those that belong to columns of codes told apart."""
        slots = self.every_slot(self.numbers + self.codes)
        return np.array([s.name + " of codes" * ((s.column or 0) >= self.numbers) for s in slots])

    def _owners(self) -> np.ndarray:
        """For each slot that is the std of a part, that part's name."""
        names = self.slot_names()[:-1]
        plain = [name.removesuffix("_std") * name.endswith("_std") for name in names]
        return np.array([*map(_SUMMANDS.get, names, plain), ""])

    def without(self, params: Params, parts: Sequence[str]) -> Params:
        values = np.where(np.isin(self._owners(), parts), OFF, unpacked(params))
        return self.packed(values.astype(np.asarray(params.log_noise_std).dtype))

    def summands(self, params: Params, width: int, names: Names = None) -> dict[str, Params]:
        owners = self._owners()
        every = [str(name) for name in dict.fromkeys(owners[unpacked(params) > OFF / 2]) if name]
        return {name: self.without(params, [o for o in every if o != name]) for name in every}

    def _optional(self, values: dict[str, Any]) -> list[tuple[Callable[..., Array], Any]]:
        """The costly parts, each with the log stds that can switch it off."""
        return [(self._rough, values["rough_std"]), (self._smooth, values["smooth_std"])]

    def _warped(self, values: dict[str, Any], x: Float[Any, "n D"]) -> Float[Any, "n numbers"]:
        xp, knots = namespace(x), values["knot"].reshape(-1, self.numbers)
        slopes = xp.exp(
            values["warp"].reshape(-1, self.numbers) - values["rough_scale"][: self.numbers]
        )
        # The outer pieces go on beyond the data.
        edges = xp.pad(knots, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
        low, high = (jax.lax.stop_gradient(e) if xp is jnp else e for e in (edges[:-1], edges[1:]))
        pieces = xp.clip(x[:, None, : self.numbers], low, high) - xp.clip(0, low, high)
        return xp.einsum("npd,pd->nd", pieces, slopes) if xp is np else jnp.sum(pieces * slopes, 1)

    def _mixed(self, values: dict[str, Any], x: Float[Any, "n D"]) -> Float[Any, "n numbers"]:
        xp = namespace(x)
        scaled = x[:, : self.numbers] * xp.exp(-values["smooth_scale"][: self.numbers])
        if "mixing" not in values:
            return scaled
        mixing = values["mixing"].reshape(self.numbers, -1)
        return scaled + (scaled @ mixing if xp is np else dot(scaled, mixing))

    def _differing(self, using: Columnwise, costs: Float[Array, " D"], xa: Array, xb: Array) -> Any:
        codes = slice(self.numbers, None)
        return using.mismatches(costs[codes], xa[:, codes], xb[:, codes]) if self.codes else 0

    def _simple(self, using: Columnwise, params: Params, xa: Array, xb: Array) -> Array:
        values, width = self.named(params, xa.shape[1]), self.numbers
        effects = jnp.exp(2 * values["effect_std"])
        plane = jnp.exp(2 * params.log_signal_std) + dot(
            xa[:, :width] * effects[:width], xb[:, :width].T
        )
        levels = effects[width:].sum() - self._differing(using, effects, xa, xb)
        columns = jax.lax.stop_gradient(values["value_column"]).round().astype(np.int32)
        repeats = (x.take(columns, 1, mode="clip") for x in (xa, xb))
        sizes = jnp.exp(2 * values["value_std"])
        levels += sizes.sum() - using.mismatches(sizes, *repeats)
        return plane + levels + jnp.exp(2 * values["twin_std"]) * _are_twins(xa, xb)

    def _rough(self, using: Columnwise, params: Params, xa: Array, xb: Array) -> Array:
        values = self.named(params, xa.shape[1])
        a = self._warped(values, xa)
        distance = using.manhattan(a, a if xa is xb else self._warped(values, xb))
        distance += self._differing(using, jnp.exp(-values["rough_scale"]), xa, xb)
        return jnp.exp(2 * values["rough_std"] - distance)

    def _smooth(self, using: Columnwise, params: Params, xa: Array, xb: Array) -> Array:
        values, centre = self.named(params, xa.shape[1]), jax.lax.stop_gradient(xa[0])
        a = self._mixed(values, xa - centre)
        r2 = squared_distances(a, a if xa is xb else self._mixed(values, xb - centre), True)
        r2 += self._differing(using, jnp.exp(-2 * values["smooth_scale"]), xa, xb)
        extras = tuple(jnp.exp(values[name][0]) for name, _ in flexible.extras)
        return jnp.exp(2 * values["smooth_std"]) * correlation(flexible, r2, extras)

    def _summed(self, params: Params, of_part: Callable[..., Any]) -> Any:
        """A part that is switched off costs nothing, so one program serves every kind of member."""
        values, total = self.named(params, self.numbers + self.codes), of_part(self._simple)
        for part, stds in self._optional(values):

            def with_part(total: Any, part: Any = part) -> Any:
                return jax.tree.map(jnp.add, total, of_part(part))

            total = jax.lax.cond(stds.max() > OFF / 2, with_part, lambda total: total, total)
        return total

    def compared(self, using: Columnwise, params: Params, xa: Array, xb: Array) -> Array:
        return self._summed(params, lambda part: part(using, params, xa, xb))

    def contract(self, params: Params, xa: Array, xb: Array, weights: Array) -> Gradients:
        return self._summed(params, lambda part: self.pulled_back(part, params, xa, xb, weights))

    def diagonal(self, params: Params, x: Float[Array, "n D"]) -> Float[Array, " n"]:
        values, x = self.named(params, x.shape[1]), self.chosen(x)
        effects, width = jnp.exp(2 * values["effect_std"]), self.numbers
        stds = [
            values["twin_std"],
            values["value_std"],
            *(stds for _, stds in self._optional(values)),
        ]
        level = (
            jnp.exp(2 * jnp.hstack([params.log_signal_std, *stds])).sum() + effects[width:].sum()
        )
        return level + jnp.sum(x[:, :width] ** 2 * effects[:width], 1)

    def coordinates(self, params: Params, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        """Each part counts by how fast it makes the function change."""
        xp, values, width = namespace(x), self.named(params, x.shape[1]), self.numbers
        x, blocks = self.chosen(x), []
        log_rate = 2 * values["rough_std"] - values["rough_scale"]
        if xp is jnp or values["rough_std"][0] > OFF / 2:
            blocks.append(
                self._warped(values, x) * xp.exp(log_rate / 2 + values["rough_scale"])[:width]
            )
        else:
            blocks.append(0 * x[:, :width])
        blocks.append(self._mixed(values, x) * xp.exp(values["smooth_std"]))
        smooth_rate = 2 * (values["smooth_std"] - values["smooth_scale"])
        apart = xp.exp(2 * values["effect_std"]) + xp.exp(log_rate) + xp.exp(smooth_rate)
        places = scattered(x[:, width:], _PLACES) * xp.sqrt(apart[width:, None])
        return xp.concatenate([*blocks, places.reshape(len(x), _PLACES * self.codes)], 1)

    def variance(self, params: Params, x: Float[Any, "n D"]) -> Any:
        return namespace(x).ones((), x.dtype)  # its coordinates already carry its size


def _are_twins(xa: Float[Array, "a D"], xb: Float[Array, "b D"]) -> Array:
    """Whether two rows agree to single precision, by a hash of each."""
    odd = np.random.default_rng(0).integers(2**31, size=xa.shape[1], dtype=np.uint32) * 2 + 1

    def key(x: Array) -> Array:
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x).astype("float32"), np.uint32)
        return jnp.sum((bits ^ (bits >> 15)) * odd, 1, dtype=np.uint32)

    return key(xa)[:, None] == key(xb)


def table(numbers: int, codes: int) -> Tabular:
    return Tabular("table", numbers, codes)
