"""The exact value and gradient against LAPACK's floor, dpotrf plus dpotri. Exits with 1 if slow.

It also compares the gradients of `manhattan` and `matern32_ard`. Put `taskset -c 0` before the
command for one core.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from absl import app, flags
from scipy.linalg import lapack
from tabulate import tabulate

import gpx
import limits

SIZES = flags.DEFINE_list("sizes", "1000,1300,1900,2700,4000", "The numbers of rows.")
DIMENSIONS, MOST_RATIO, TURNS = 21, 1.5, 3
_SPIN_S = 0.3  # BLAS's threads spin for a while after their work, on the cores that XLA needs


def _best_seconds(work: Callable[[], Any]) -> float:
    time.sleep(_SPIN_S)
    return limits.best_seconds(work, runs=2)


def compared(m: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(m, DIMENSIONS)), rng.normal(size=m)
    params = gpx.Params(jnp.full(DIMENSIONS, 1.5), jnp.zeros(()), jnp.full((), -1.0))
    gradient = jax.jit(jax.value_and_grad(gpx.exact.log_marginal_likelihood))
    matrix = np.asfortranarray(x @ x.T + np.eye(m))

    def own() -> None:
        jax.block_until_ready(gradient(params, x, y))

    def floor() -> None:
        factor, _ = lapack.dpotrf(matrix, lower=True)
        lapack.dpotri(factor, lower=True, overwrite_c=True)

    own()
    own_s, floor_s = np.min([[_best_seconds(own), _best_seconds(floor)] for _ in range(TURNS)], 0)
    return {"m": m, "gpx s": own_s, "floor s": floor_s, "ratio": own_s / floor_s}


def manhattan_ratio(m: int = 1024, width: int = 24) -> float:
    x = np.random.default_rng(0).normal(size=(m, width))
    params = gpx.Params(jnp.full(width, 2.0), jnp.zeros(()), jnp.full((), -1.0))
    gradient = jax.jit(jax.grad(gpx.exact.log_marginal_likelihood), static_argnums=3)

    def seconds(kernel: Any) -> float:
        return _best_seconds(lambda: jax.block_until_ready(gradient(params, x, x[:, 0], kernel)))

    kernels = gpx.kernels.manhattan, gpx.kernels.matern32_ard
    rough, smooth = np.min([list(map(seconds, kernels)) for _ in range(TURNS)], 0)
    return rough / smooth


def main(_: list[str]) -> int:
    with jax.enable_x64():
        rows = [compared(int(m)) for m in SIZES.value]
        rough = manhattan_ratio()
    print(tabulate(rows, "keys", "github", ".3g"))
    print(f"\nmanhattan / matern32_ard: {rough:.2f}")
    return int(rough > 2 or any(row["ratio"] > MOST_RATIO for row in rows))


if __name__ == "__main__":
    app.run(main)
