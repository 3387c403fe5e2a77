"""The user's say in how large matrices are factorised: by which route, and in what size of tile.

`tuning.py` turns the setting into sizes. It changes how work is divided, and not what is computed.
"""

import contextlib
import functools
import numbers
import os
from typing import NamedTuple

import jax

VARIABLE = "GPX_ROUTE"
NAMES = ("auto", "serial", "parallel")
MIN_TILE = 16  # Smaller tiles would only make a long loop of tiny products.


class Route(NamedTuple):
    """The setting. `route` explains its fields."""

    name: str = "auto"
    tile: int | None = None

    def __str__(self) -> str:
        """Returns the setting as GPX_ROUTE would give it."""
        return self.name if self.tile is None else f"{self.name}:{self.tile}"


# JAX makes the value of such a context part of the key of every program that `jax.jit` keeps.
_chosen = jax.make_user_context(default_value=None)


def route(name: str = "auto", tile: int | None = None) -> contextlib.AbstractContextManager:
    """Overrides how large matrices are factorised, within a `with` block.

    gpx cuts a matrix into square tiles, and chooses their size and how many to work on at once from
    the matrix and the device. `gpx bench --routes` tells you whether another choice is faster on
    yours. Results differ only by rounding, and a function under `jax.jit` is compiled again when
    the setting changes. The default method's members, which have a core each, ignore it.

    Outside such a block the environment variable GPX_ROUTE applies, as in `GPX_ROUTE=parallel:512`.
    It is read once.

    Args:
      name: "serial" works on one tile at a time, which suits one core. "parallel" works on several,
        in operations large enough for many cores to share. "auto" chooses between them.
      tile: the most rows in a tile, which is rounded up to a multiple of 8. None lets gpx choose.

    Returns:
      A context manager. It applies to the calling thread, and to the workers that gpx starts.

    Raises:
      ValueError: if the name is unknown, or the tile is not a whole number of at least 16.

    Example:
      >>> import jax.numpy as jnp, gpx
      >>> with gpx.linalg.route("parallel", tile=16):
      ...     float(gpx.linalg.inverse_cholesky(4 * jnp.eye(40))[-1, -1])
      0.5
    """
    setting = _checked(name, tile)
    # A block that changes nothing leaves JAX's key as it is, and so compiles nothing again.
    return _chosen(None if setting == _from_environment() else setting)


def current() -> Route:
    """Returns the setting in force."""
    return _chosen.value or _from_environment()


def _checked(name: str, tile: int | None) -> Route:
    if name not in NAMES:
        raise ValueError(f"Unknown route {name!r}. Use one of {', '.join(NAMES)}.")
    if tile is None:
        return Route(name)
    if not isinstance(tile, numbers.Integral) or tile < MIN_TILE:
        raise ValueError(f"tile must be a whole number of at least {MIN_TILE}, but is {tile!r}.")
    return Route(name, int(tile))


@functools.cache
def _from_environment() -> Route:
    text = os.environ.get(VARIABLE) or "auto"
    name, has_tile, tile = text.partition(":")
    try:
        return _checked(name, int(tile) if has_tile else None)
    except ValueError:
        raise ValueError(
            f"{VARIABLE} must be one of {', '.join(NAMES)}, with or without a tile of at least "
            f"{MIN_TILE} rows, as in parallel:512. It is {text!r}."
        ) from None
