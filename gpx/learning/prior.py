"""A Gaussian prior on hyperparameters, in which those of one name share a common level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gpx.types import Scalar


class Prior(NamedTuple):
    centre: Float[Any, " slots"]
    own_std: Float[Any, " slots"]  # of each value about its group's level; 0 holds it fixed
    level_std: Float[Any, " slots"]  # of that level about the centre
    group: Int[Any, " slots"]

    def penalty(self, values: Float[Array, " slots"]) -> Scalar:
        """The negative log density, less a constant."""
        is_free = self.own_std > 0
        offsets = jnp.where(is_free, values - self.centre, 0)

        def group_sum(each: Array) -> Array:
            return jax.ops.segment_sum(each, self.group, len(values))[self.group]

        count = jnp.maximum(group_sum(is_free.astype(values.dtype)), 1)
        level, own = group_sum(offsets) / count, jnp.where(is_free, self.own_std, 1) ** 2
        each = (offsets - level) ** 2 / own + level**2 / (own + count * self.level_std**2)
        return jnp.sum(each * is_free) / 2

    def draw(self, rng: np.random.Generator) -> Float[np.ndarray, " slots"]:
        """An offset from the centre."""
        own, levels = rng.standard_normal((2, len(self.centre)))
        return (self.own_std > 0) * (self.own_std * own + self.level_std * levels[self.group])
