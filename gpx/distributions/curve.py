"""A rising curve of straight pieces. It can be flat or jump, and goes on beyond its ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Curve(NamedTuple):
    at: Float[np.ndarray, " knots"]  # strictly rising
    values: Float[np.ndarray, " knots"]  # never falling

    @classmethod
    def straight(cls) -> "Curve":
        return cls(np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))

    @property
    def slopes(self) -> Float[np.ndarray, " pieces"]:
        return np.diff(self.values) / np.diff(self.at)

    def piece(self, u: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.at[1:-1], u)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        slope = self.slopes[piece := self.piece(u)]
        return self.values[piece] + slope * np.where(slope > 0, u - self.at[piece], 0)

    def inverse(self, y: np.ndarray, last: bool = True) -> np.ndarray:
        """The last place where the curve is at most y, or else the first where it is at least y."""
        piece = np.searchsorted(self.values[1:-1], y, "right" if last else "left")
        gap, slope = y - self.values[piece], self.slopes[piece]
        endless = np.where((gap > 0) | ((gap == 0) & last), np.inf, -np.inf)
        return self.at[piece] + np.where(slope > 0, gap / np.where(slope > 0, slope, 1), endless)

    def with_integrals(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value at u, and the integrals of the curve and of its square up to u."""

        def over(width: np.ndarray, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
            return [width * (a + b) / 2, width * (a * a + a * b + b * b) / 3]

        whole = over(np.diff(self.at), self.values[:-1], self.values[1:])
        piece = self.piece(u)
        width, start = u - self.at[piece], self.values[piece]
        value = start + self.slopes[piece] * width
        first, second = (
            (np.cumsum(each) - each)[piece] + rest
            for each, rest in zip(whole, over(width, start, value), strict=True)
        )
        return value, first, second
