"""Streaming over the leading axis in blocks: every sum or map over rows or clusters goes here."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from gpx.core import tuning

# (a block of rows, which of them are real) -> (terms to sum over blocks, results for each row)
BlockFunction: TypeAlias = Callable[[Any, Bool[Array, " rows"]], tuple[Any, Any]]


def pad_rows(array: Array, length: int) -> Array:
    """Repeats the last row, so that padding is as harmless to a kernel as real data."""
    extra = length - len(array)
    if not extra:
        return array
    return jnp.concatenate([array, jnp.broadcast_to(array[-1], (extra, *array.shape[1:]))])


def stream(function: BlockFunction, rows: Any, most: int) -> tuple[Any, Any]:
    """Applies `function` to blocks of at most `most` rows; sums its terms and joins its rows."""
    n = len(jax.tree.leaves(rows)[0])
    count, size = tuning.even_split(n, most)
    if count == 1:
        return function(rows, jnp.ones(n, bool))
    padded = (jax.tree.map(lambda a: pad_rows(a, count * size), rows), jnp.arange(count * size) < n)
    stacked = jax.tree.map(lambda a: a.reshape(count, size, *a.shape[1:]), padded)
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def step(total: Any, block: Any) -> tuple[Any, Any]:
        terms, results = function(*block)
        return jax.tree.map(jnp.add, total, terms), results

    shapes, _ = jax.eval_shape(function, *jax.tree.map(lambda a: a[0], stacked))
    total, results = lax.scan(step, jax.tree.map(jnp.zeros_like, shapes), stacked)
    return total, jax.tree.map(lambda a: a.reshape(count * size, *a.shape[2:])[:n], results)


def map_blocks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function` of each block of rows, joined."""
    return stream(lambda block, _: ((), function(block)), rows, most)[1]


def stream_items(
    function: Callable[..., tuple[Any, Any]], items: tuple, most: int
) -> tuple[Any, Any]:
    """As `stream`, for a function of one item, such as a cluster, that is vmapped in batches."""

    def batch(block: tuple, real: Array) -> tuple[Any, Any]:
        terms, results = batched(function)(*block)
        return jax.tree.map(lambda a: jnp.sum(a.T, -1, where=real).T, terms), results

    return stream(batch, items, most)


def map_items(function: Callable[..., Any], items: tuple, most: int) -> Any:
    """`function` of each item, stacked."""
    return map_blocks(lambda block: batched(function)(*block), items, most)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """vmap, but a batch of one keeps its plain loops and in-place updates."""

    def apply(*items: Any) -> Any:
        if len(jax.tree.leaves(items)[0]) != 1:
            return jax.vmap(function)(*items)
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], items)))

    return apply
