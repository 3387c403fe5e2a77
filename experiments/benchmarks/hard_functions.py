"""Seeded problems on which learning from unit lengthscales ends at "all noise" or near it."""

from collections.abc import Callable

import numpy as np

import gpx

NOISE = 0.1
Problem = tuple[np.ndarray, np.ndarray]  # inputs, and the function's values


def fast_wave(rng: np.random.Generator, n: int) -> Problem:
    x = rng.uniform(0, 1, (n, 1))
    return x, np.sin(2 * np.pi * rng.uniform(6, 40) * x[:, 0] + rng.uniform(0, 6))


def season_on_a_trend(rng: np.random.Generator, n: int) -> Problem:
    x = rng.uniform(0, rng.uniform(10, 30), (n, 1))
    return x, rng.uniform(0.5, 5) * x[:, 0] + np.sin(2 * np.pi * x[:, 0])


def ripples(rng: np.random.Generator, n: int) -> Problem:
    x, (a, b) = rng.uniform(0, 1, (n, 2)), rng.uniform(10, 24, 2)
    return x, np.sin(a * x[:, 0]) * np.cos(b * x[:, 1])


def one_far_input(rng: np.random.Generator, n: int) -> Problem:
    x = rng.uniform(0, 10, (n, 1))
    truth = np.sin(rng.uniform(1, 3) * x[:, 0])
    x[0] = 10 ** rng.uniform(3, 9)
    return x, truth


def two_of_forty(rng: np.random.Generator, n: int) -> Problem:
    x, (i, j), (a, b) = (
        rng.uniform(0, 1, (n, 40)),
        rng.choice(40, 2, replace=False),
        rng.uniform(7, 14, 2),
    )
    return x, np.sin(a * x[:, i]) * np.cos(b * x[:, j])


KINDS = [fast_wave, season_on_a_trend, ripples, one_far_input, two_of_forty]


def error_in_noise_stds(method: str, kind: Callable, seed: int, rows: int = 1000) -> float:
    rng = np.random.default_rng([KINDS.index(kind), seed])
    x, truth = kind(rng, rows + 500)
    y = truth + NOISE * rng.normal(size=len(truth))
    mean = gpx.predict(gpx.fit(x[:rows], y[:rows], method), x[rows:]).mean
    return np.sqrt(np.mean((mean - y[rows:]) ** 2)) / NOISE
