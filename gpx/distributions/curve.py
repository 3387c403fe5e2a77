"""A piecewise linear function that never falls, with its inverse and its integrals."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Points = Float[np.ndarray, "*points"]


def _piece_integrals(width: Points, a: Points, b: Points) -> tuple[Points, Points]:
    """Returns the integrals of f and of f^2, where f runs straight from a to b over this width."""
    return width * (a + b) / 2, width * (a * a + a * b + b * b) / 3


class Curve(NamedTuple):
    """The function that joins some knots by straight pieces. Its outer pieces go on for ever.

    Attributes:
      at: the knots' positions, which rise strictly.
      values: the function's values there, which never fall.
    """

    at: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, " knots"]

    @classmethod
    def straight(cls) -> "Curve":
        """Returns the identity function."""
        return cls(np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))

    @property
    def is_straight(self) -> bool:
        """Whether it has only one piece."""
        return len(self.at) <= 2

    @property
    def slopes(self) -> Float[np.ndarray, " pieces"]:
        """The slope of each piece."""
        return np.diff(self.values) / np.diff(self.at)

    def piece(self, u: Points) -> Int[np.ndarray, "*points"]:
        """Returns the index of the piece that holds each u."""
        return np.searchsorted(self.at[1:-1], u)

    def __call__(self, u: Points) -> Points:
        """Returns the value at each u, which may be infinite."""
        piece = self.piece(u)
        slope = self.slopes[piece]
        run = np.where(slope > 0, u - self.at[piece], 0)  # avoids 0 * inf on a flat outer piece
        return self.values[piece] + slope * run

    def inverse(self, y: Points, last: bool = True) -> Points:
        """Returns the last u with curve(u) <= y, or if not `last` the first with curve(u) >= y.

        The two differ where the curve is flat. On or beyond a flat outer piece, u can be infinite.
        """
        piece = np.searchsorted(self.values[1:-1], y, "right" if last else "left")
        rise = y - self.values[piece]
        slope = self.slopes[piece]
        is_beyond = rise >= 0 if last else rise > 0
        run_if_flat = np.where(is_beyond, np.inf, -np.inf)
        run_if_rising = rise / np.where(slope > 0, slope, 1)
        return self.at[piece] + np.where(slope > 0, run_if_rising, run_if_flat)

    def with_integrals(
        self, u: Points, origin: Int[np.ndarray, "*#points"]
    ) -> tuple[Points, Points, Points]:
        """Returns f(u), and the integrals of f and of f^2 from the knot `origin` to u.

        Here f is the curve less its value at that knot. With an origin near u, distant knots then
        cost no precision.
        """
        knots = np.arange(len(self.at))
        f = self.values - self.values[:, None]  # a row for each origin
        is_after = knots[:-1] >= knots[:, None]

        def from_origin(pieces: np.ndarray) -> np.ndarray:
            """Sums the pieces' integrals outward from each origin, to each knot."""
            sums = np.zeros(f.shape)
            sums[:, 1:] += np.cumsum(pieces * is_after, 1)
            sums[:, :-1] -= np.cumsum((pieces * ~is_after)[:, ::-1], 1)[:, ::-1]
            return sums

        whole, whole_square = _piece_integrals(np.diff(self.at), f[:, :-1], f[:, 1:])
        piece = self.piece(u)
        knot = piece + (piece < origin)  # the end of the piece that is nearer the origin
        width = u - self.at[knot]
        start = f[origin, knot]
        value = start + self.slopes[piece] * width
        part, part_square = _piece_integrals(width, start, value)
        integral = from_origin(whole)[origin, knot] + part
        integral_of_square = from_origin(whole_square)[origin, knot] + part_square
        return value, integral, integral_of_square
