"""Small invertible steps. Each works on NumPy and JAX arrays alike, and is stored as its fields."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gpx.types import Prediction


class Standardise(NamedTuple):
    """A step for inputs."""

    centre: Float[np.ndarray, " D"]
    spread: Float[np.ndarray, "*D"]  # one for all columns keeps an isotropic kernel isotropic

    def forward(self, x: Float[Any, "n D"]) -> Float[Any, "n D"]:
        return (x - self.centre) / self.spread

    def inverse(self, z: Float[Any, "n D"]) -> Float[Any, "n D"]:
        return z * self.spread + self.centre


class Detrend(NamedTuple):
    """A step for targets. Those also see z, the inputs at the end of their own chain."""

    centre: Float[np.ndarray, ""]
    spread: Float[np.ndarray, ""]  # about the plane, if there is one
    slopes: Float[np.ndarray, " D"] | None = None

    def trend(self, z: Float[Any, "n D"]) -> Float[Any, "*n"]:
        return self.centre if self.slopes is None else self.centre + z @ self.slopes

    def forward(self, y: Float[Any, " n"], z: Float[Any, "n D"]) -> Float[Any, " n"]:
        return (y - self.trend(z)) / self.spread

    def slope(self, y: Float[Any, " n"]) -> Float[Any, "*n"]:
        return 1 / self.spread

    def inverse(self, values: Float[Any, "*k n"], z: Float[Any, "n D"]) -> Float[Any, "*k n"]:
        return values * self.spread + self.trend(z)

    def moments(self, inner: Prediction, z: Float[Any, "n D"]) -> Prediction:
        """Those before the step, from those after it."""
        mean, variance, noise = inner
        return Prediction(self.inverse(mean, z), variance * self.spread**2, noise * self.spread**2)


def through(steps: Sequence[Any], x: Any) -> Any:
    for step in steps:
        x = step.forward(x)
    return x
