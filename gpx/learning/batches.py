"""Batches of rows to learn from: some at random, and some that lie close together."""

import numpy as np
from jaxtyping import Float, Int

_CLUMPS = 4  # in a batch of close rows


def _clumps(
    z: Float[np.ndarray, "n E"], count: int, size: int, rng: np.random.Generator
) -> Int[np.ndarray, "count size"]:
    """Each batch is the rows nearest to a few random ones."""
    anchors = z[rng.integers(len(z), size=count * _CLUMPS)]
    distances = np.einsum("ne,ne->n", z, z) - 2 * anchors @ z.T
    near = np.argpartition(distances, size - 1, 1)[:, :size]
    near = np.take_along_axis(near, np.take_along_axis(distances, near, 1).argsort(1), 1)
    by_rank = near.reshape(count, _CLUMPS, size).swapaxes(1, 2).reshape(count, -1)
    return np.array(
        [rows[np.sort(np.unique(rows, return_index=True)[1])[:size]] for rows in by_rank]
    )


def draw(
    z: Float[np.ndarray, "n E"], count: int, size: int, rng: np.random.Generator
) -> Int[np.ndarray, "count size"]:
    """From more than `size` rows at the places z.

    Clumps of all the rows teach the short range, clumps of a thinned sample the middle, and
    random rows the long.
    """
    n, z = len(z), (z - z[:size].mean(0)).astype(np.float32)
    batches = np.array([rng.choice(n, size, replace=False) for _ in range(count)])
    thinned = rng.choice(n, min(n, max(int(np.sqrt(n * size)), 2 * size)), replace=False)
    batches[1::3] = _clumps(z, len(batches[1::3]), size, rng)
    batches[2::3] = thinned[_clumps(z[thinned], len(batches[2::3]), size, rng)]
    return batches
