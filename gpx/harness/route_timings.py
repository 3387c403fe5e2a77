"""Times the exact GP's gradient by each route and size of tile, for `gpx bench --routes`.

Textbook JAX is timed beside them. It shares no linear algebra with gpx, so it also checks every
answer.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from gpx import exact, runtime
from gpx.harness import benchmark
from gpx.harness.results import Record
from gpx.learning.start import default_start
from gpx.runtime import devices, machine, routes, target, tuning
from gpx.runtime.routes import Route
from gpx.types import Kernel, Params, Scalar

TEXTBOOK = "textbook"
_SIZES_ON_CPU = (1024, 2048, 4096)
_SIZES_ON_ACCELERATOR = (2048, 8192)
_TILE_FACTORS = (0.5, 1, 2)  # The tiles to try, as multiples of the one that gpx would choose.
_WORTHWHILE_SPEED_UP = 1.05  # A smaller gain is within the noise of a timing.
_TEXTBOOK_MATRICES = 8  # Automatic differentiation holds about this many m by m matrices.
_LOG_NOISE_STD = -1.0  # The matrix is then well conditioned, so answers can agree in float32.


def default_sizes() -> Sequence[int]:
    """Returns the numbers of rows at which the choice matters on this kind of device."""
    return _SIZES_ON_CPU if target.is_cpu() else _SIZES_ON_ACCELERATOR


def require_room(m: int, dtype: str) -> None:
    """Refuses a size that would exhaust the host's memory. An accelerator reports that itself."""
    if target.is_cpu():
        needed = _TEXTBOOK_MATRICES * m**2 * np.dtype(dtype).itemsize
        machine.require_bytes(needed, f"Textbook JAX on {m:,} rows", "Lower --m.")


def candidates(m: int) -> list[Route]:
    """Returns gpx's own choice for m rows, and each setting that divides the work otherwise."""
    with routes.route():
        _, own_width = tuning.tile_layout(m)
    own_tile = 2 ** math.ceil(math.log2(own_width))
    tiles = [max(int(factor * own_tile), routes.MIN_TILE) for factor in _TILE_FACTORS]
    settings = [Route()] + [Route(name, tile) for name in ("serial", "parallel") for tile in tiles]

    by_division: dict[tuple, Route] = {}
    for setting in settings:
        with routes.route(*setting):
            layout = tuning.tile_layout(m)
            by_division.setdefault((layout, tuning.tiles_at_once(*layout)), setting)
    return list(by_division.values())


def _by_gpx(
    kernel: runtime.Static, params: Params, x: Float[Array, "m D"], y: Float[Array, " m"]
) -> tuple[Scalar, Params]:
    return jax.value_and_grad(exact.log_marginal_likelihood)(params, x, y, kernel.value)


def _by_textbook(
    kernel: runtime.Static, params: Params, x: Float[Array, "m D"], y: Float[Array, " m"]
) -> tuple[Scalar, Params]:
    """Differentiates algorithm 2.1 of Rasmussen & Williams (2006) automatically."""

    def log_likelihood(params: Params) -> Scalar:
        noise = jnp.exp(2 * params.log_noise_std) * jnp.eye(len(y), dtype=y.dtype)
        factor = jnp.linalg.cholesky(kernel.value(params, x, x) + noise)
        z = solve_triangular(factor, y, lower=True)
        log_determinant = 2 * jnp.sum(jnp.log(jnp.diag(factor)))
        return -0.5 * (jnp.sum(z**2) + log_determinant + len(y) * math.log(2 * math.pi))

    with jax.default_matmul_precision("highest"):
        return jax.value_and_grad(log_likelihood)(params)


def _relative_difference(answer: tuple[Scalar, Params], expected: tuple[Scalar, Params]) -> float:
    """Returns the largest difference in the value or a derivative, over the largest of those."""
    actual_numbers = np.hstack(jax.tree.leaves(devices.fetch(answer)))
    expected_numbers = np.hstack(jax.tree.leaves(devices.fetch(expected)))
    return float(np.abs(actual_numbers - expected_numbers).max() / np.abs(expected_numbers).max())


def measure(m: int, kernel: Kernel, dimensions: int, dtype: str, seconds: float) -> list[Record]:
    """Returns a record for textbook JAX and for each of `candidates`, each run for `seconds`."""
    x, y, _ = benchmark.generated(m, dimensions)
    params = default_start(kernel, dimensions)._replace(log_noise_std=jnp.asarray(_LOG_NOISE_STD))
    arrays = jax.tree.map(lambda array: np.asarray(array, dtype), (params, x, y))
    arguments = (runtime.Static(kernel), *jax.device_put(arrays))
    tolerance = math.sqrt(np.finfo(dtype).eps)  # half of the digits

    expected, timing = benchmark.time_calls(seconds, _by_textbook, *arguments)
    records = [{"m": m, "route": TEXTBOOK, **timing, "difference": None, "agrees": None}]
    for setting in candidates(m):
        with routes.route(*setting):
            answer, timing = benchmark.time_calls(seconds, _by_gpx, *arguments)
        difference = _relative_difference(answer, expected)
        agreement = {"difference": difference, "agrees": difference <= tolerance}
        records.append({"m": m, "route": str(setting), **timing, **agreement})
    return records


def advice(records: list[Record]) -> str:
    """Returns a sentence that names the best setting, among the records of one size that agree."""
    rows = f"For {records[0]['m']:,} rows"
    seconds = {record["route"]: record["run_s"] for record in records if record["agrees"]}
    if not seconds:
        return f"{rows}, no route agrees with textbook JAX."
    best = min(seconds, key=lambda setting: seconds[setting])
    if seconds.get(str(Route()), math.inf) < _WORTHWHILE_SPEED_UP * seconds[best]:
        return f"{rows}, no setting is clearly faster than gpx's own choice."
    name, _, tile = best.partition(":")
    return (
        f"{rows}, set {routes.VARIABLE}={best}, or in Python use "
        f'`with gpx.linalg.route("{name}", tile={tile}):`'
    )
