"""The linear kernel."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from gpx.kernels.expression import Slot
from gpx.kernels.term import Term, lengthscale_slots
from gpx.linalg.products import dot
from gpx.types import Params


@dataclasses.dataclass(frozen=True, repr=False)
class Linear(Term):
    """Signal variance times 1 + a . b, for inputs in lengthscales: a random offset and slopes."""

    def own_slots(self, columns: Sequence[int]) -> list[Slot]:
        return lengthscale_slots(columns)

    def between(self, params: Params, xa: Array, xb: Array) -> Float[Array, "a b"]:
        products = dot(self.embed(params, xa), self.embed(params, xb).T)
        return jnp.exp(2 * params.log_signal_std) * (1 + products)

    def diagonal(self, params: Params, x: Float[Array, "n D"]) -> Float[Array, " n"]:
        norms = jnp.sum(self.coordinates(params, x) ** 2, 1)
        return jnp.exp(2 * params.log_signal_std) * (1 + norms)


linear = Linear("linear")
