"""Fifty steps of Bayesian optimisation on Branin's function, with `gpx` or `sklearn` as argument.

Both minimise a lower confidence bound by L-BFGS-B from the best of many candidates, and relearn
their hyperparameters every tenth step. Prints how far the best value is above the minimum.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

BOUNDS, MINIMUM = np.array([[-5.0, 10.0], [0.0, 15.0]]), 0.397887
STEPS, STARTS = 50, 5


def branin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return (
        (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )


def with_gpx() -> Callable[..., tuple[Callable, Callable, bool]]:
    import jax

    import gpx

    jax.config.update("jax_enable_x64", True)
    model: Any = None

    def bound(f: Any, x: Any) -> Any:
        mean, variance, _ = f(x)
        return mean - 2 * (variance + 1e-12) ** 0.5

    with_slope = jax.jit(jax.value_and_grad(bound, 1))

    def step(x: np.ndarray, y: np.ndarray, relearn: bool) -> tuple[Callable, Callable, bool]:
        nonlocal model
        model = gpx.fit(x, y, "full") if relearn else gpx.update(model, x[-1:], y[-1:])
        f = gpx.predictor(model)
        return (
            lambda points: bound(lambda p: gpx.predict(model, p), points),
            lambda p: with_slope(f, p),
            True,
        )

    return step


def with_sklearn() -> Callable[..., tuple[Callable, Callable, bool]]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    start = 1.0 * kernels.RBF([4.0, 4.0]) + kernels.WhiteKernel(0.06, (1e-8, 1))
    model: Any = None

    def bound(points: np.ndarray) -> np.ndarray:
        mean, std = model.predict(np.atleast_2d(points), return_std=True)
        return mean - 2 * std

    def step(x: np.ndarray, y: np.ndarray, relearn: bool) -> tuple[Callable, Callable, bool]:
        nonlocal model
        kernel, optimiser = (start, "fmin_l_bfgs_b") if relearn else (model.kernel_, None)
        model = GaussianProcessRegressor(kernel, optimizer=optimiser, normalize_y=True).fit(x, y)
        return bound, lambda point: bound(point)[0], False

    return step


def main(library: str) -> None:
    warnings.simplefilter("ignore")
    step, rng = {"gpx": with_gpx, "sklearn": with_sklearn}[library](), np.random.default_rng(0)
    x = rng.uniform(BOUNDS[:, 0], BOUNDS[:, 1], (10, 2))
    for count in range(STEPS):
        at_many, at_one, has_slope = step(x, branin(x), count % 10 == 0)
        candidates = rng.uniform(BOUNDS[:, 0], BOUNDS[:, 1], (1024, 2))
        starts = candidates[np.argsort(at_many(candidates))[:STARTS]]
        ends = [minimize(at_one, start, jac=has_slope, bounds=BOUNDS) for start in starts]
        x = np.r_[x, [min(ends, key=lambda end: end.fun).x]]
    print(branin(x).min() - MINIMUM)


if __name__ == "__main__":
    main(sys.argv[1])
