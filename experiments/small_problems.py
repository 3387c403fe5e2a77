"""Kinds of problem with few rows, for calibration.py. Each gives training and new rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

import gpx

NEW_ROWS = 500


class Problem(NamedTuple):
    x: Float[np.ndarray, "n D"]
    y: Float[np.ndarray, " n"]
    x_new: Float[np.ndarray, "t D"]
    y_new: Float[np.ndarray, " t"]


Maker = Callable[[int, np.random.Generator], Problem]


def _split(x: np.ndarray, y: np.ndarray, n: int) -> Problem:
    return Problem(x[:n], y[:n], x[n:], y[n:])


def borehole(u: Float[np.ndarray, "n 8"]) -> Float[np.ndarray, " n"]:
    """The flow of water through a borehole (Morris, Mitchell & Ylvisaker 1993), on a unit cube."""
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = (
        low + u * (high - low)
    ).T
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def _friedman(u: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * u[:, 0] * u[:, 1]) + 20 * (u[:, 2] - 0.5) ** 2 + u[:, 3:5] @ [10, 5]


def _hills(u: np.ndarray) -> np.ndarray:
    return np.sin(5 * u[:, 0]) * np.cos(3 * u[:, 1])


def _on_cube(width: int, target: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Maker:
    """`target` is a function of the inputs and of standard normal noise."""

    def make(n: int, rng: np.random.Generator) -> Problem:
        x = rng.uniform(size=(n + NEW_ROWS, width))
        return _split(x, target(x, rng.normal(size=len(x))), n)

    return make


def _real(name: str) -> Maker:
    def make(n: int, rng: np.random.Generator) -> Problem:
        data = gpx.load_dataset(name)
        rows = rng.choice(len(data.y_train), n + NEW_ROWS, replace=False)
        return _split(data.x_train[rows], data.y_train[rows], n)

    return make


def _wide(n: int, rng: np.random.Generator) -> Problem:
    x = rng.normal(size=(n + NEW_ROWS, 30))
    return _split(x, x @ rng.normal(size=30) / np.sqrt(30) + 0.3 * rng.normal(size=len(x)), n)


def _new_groups(n: int, rng: np.random.Generator) -> Problem:
    """Stations with offsets of their own are measured several times. New rows are at others."""
    repeats = max(n // 15, 2)
    station = np.r_[np.arange(n) // repeats, n + np.arange(NEW_ROWS)]
    places, offsets = rng.uniform(size=(n + NEW_ROWS, 2)), rng.normal(size=n + NEW_ROWS)
    x = np.c_[places[station], rng.uniform(size=len(station))]
    y = np.sin(6 * x[:, 2]) + x[:, 0] + 0.7 * offsets[station] + 0.2 * rng.normal(size=len(x))
    return _split(x, y, n)


def _entered_twice(n: int, rng: np.random.Generator) -> Problem:
    x, y, x_new, y_new = _on_cube(2, lambda u, noise: _hills(u) + 0.2 * noise)(n // 2, rng)
    return Problem(np.r_[x, x], np.r_[y, y], x_new, y_new)


def _beyond_a_trend(n: int, rng: np.random.Generator) -> Problem:
    x = np.r_[rng.uniform(0, 1, n), rng.uniform(1, 1.4, NEW_ROWS)]
    wave = 0.2 * np.sin(rng.uniform(4, 12) * x + rng.uniform(0, 6))
    return _split(x[:, None], 2 * x + 0.5 * x**2 + wave + 0.15 * rng.normal(size=len(x)), n)


def _uneven_replicates(n: int, rng: np.random.Generator) -> Problem:
    x = np.r_[np.arange(n), rng.integers(10, size=NEW_ROWS)] % 10 / 9
    return _split(x[:, None], np.sin(5 * x) + (0.05 + 0.6 * x**2) * rng.normal(size=len(x)), n)


GENERATED: dict[str, Maker] = {
    "borehole": _on_cube(8, lambda u, _: borehole(u)),
    "exact hills": _on_cube(2, lambda u, _: _hills(u)),
    "friedman": _on_cube(8, lambda u, noise: _friedman(u) + noise),
    "wide": _wide,
    "sparse": _on_cube(30, lambda u, noise: np.sin(5 * u[:, 0]) + 2 * u[:, 1] + 0.2 * noise),
    "step": _on_cube(2, lambda u, noise: (u[:, 0] > 0.6) + 0.1 * noise),
    "skewed": _on_cube(2, lambda u, noise: np.exp(_hills(u) + 0.5 * noise)),
    "pure noise": _on_cube(4, lambda _, noise: noise),
    "new groups": _new_groups,
    "entered twice": _entered_twice,
    "beyond a trend": _beyond_a_trend,
    "uneven replicates": _uneven_replicates,
}
EVERY = GENERATED | {name: _real(name) for name in ("power", "protein", "kin40k")}
