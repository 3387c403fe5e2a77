"""The default's kernel for a table whose first number is a date. It adds a trend and cycles.

The trend is Matern 3/2. A cycle is `periodic`, times a slow decay so that its shape can drift.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gpx.kernels.distances import Columnwise
from gpx.kernels.expression import Slot, namespace
from gpx.kernels.tabular import Tabular
from gpx.types import Params

CYCLES = {"year": 365.2425, "week": 7.0, "day": 1.0}  # in days


@dataclasses.dataclass(frozen=True, repr=False)
class Seasonal(Tabular):
    def own_slots(self, columns: Sequence[int]) -> list[Slot]:
        slots = [*super().own_slots(columns), Slot("trend_std", 0.0), Slot("trend_scale", 0.0)]
        slots += [Slot(f"{cycle}_std", 0.0) for cycle in CYCLES]
        slots += [Slot(name, 0.0) for name in ("cycle_width", "cycle_life") for _ in CYCLES]
        slots += [Slot("period", 0.0, "x", 0, True, math.log(d), True) for d in CYCLES.values()]
        every = range(self.numbers + self.codes)
        return slots + [Slot("cycle_scale", 0.0, None, column) for column in every]

    def measures(self) -> Sequence[int]:
        return range(1, self.numbers)

    @staticmethod
    def _stds(values: dict[str, Any]) -> Any:
        stds = [values[f"{name}_std"] for name in (*CYCLES, "trend")]
        return namespace(stds[0]).concatenate(stds)

    def _optional(self, values: dict[str, Any]) -> list[tuple[Callable[..., Array], Any]]:
        return [*super()._optional(values), (self._calendar, self._stds(values))]

    @staticmethod
    def _wound(values: dict[str, Any], x: Float[Any, "n D"]) -> tuple[Any, Any]:
        """The two coordinates of each date on each cycle's circle."""
        xp = namespace(x)
        periods = values["period"] if xp is not jnp else jax.lax.stop_gradient(values["period"])
        angles, radii = 2 * math.pi * x[:, :1] * xp.exp(-periods), xp.exp(-values["cycle_width"])
        return radii * xp.cos(angles), radii * xp.sin(angles)

    def _calendar(self, using: Columnwise, params: Params, xa: Array, xb: Array) -> Array:
        values = self.named(params, xa.shape[1])
        stds, lags = self._stds(values), (xa[:, :1] - xb[:, 0]) ** 2
        apart = jnp.abs(xa[:, :1] - xb[:, 0]) * math.sqrt(3) * jnp.exp(-values["trend_scale"])
        total = (1 + apart) * jnp.exp(2 * stds[-1] - apart)
        differing = self._differing(using, jnp.exp(-values["cycle_scale"]), xa, xb)
        circles = list(zip(self._wound(values, xa), self._wound(values, xb), strict=True))
        for i, life in enumerate(values["cycle_life"]):
            around = sum((a[:, i, None] - b[:, i]) ** 2 for a, b in circles) / 2
            decay = jax.lax.rsqrt(1 + lags * jnp.exp(-2 * life))
            total += jnp.exp(2 * stds[i] - around - differing) * decay
        return total

    def coordinates(self, params: Params, x: Float[Any, "n D"]) -> Float[Any, "n E"]:
        xp, values = namespace(x), self.named(params, x.shape[1])
        sizes = xp.exp(self._stds(values))
        drift = xp.exp(-xp.concatenate([values["cycle_life"], values["trend_scale"]])) * sizes
        circles = (each * sizes[:-1] for each in self._wound(values, x))
        along = x[:, :1] * xp.linalg.norm(drift)
        return xp.concatenate([super().coordinates(params, x), along, *circles], 1)


def dated_table(numbers: int, codes: int) -> Seasonal:
    return Seasonal("dated_table", numbers, codes)
