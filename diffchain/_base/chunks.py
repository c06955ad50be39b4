"""Loops over many rows, in memory that stays bounded under `grad` too."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree


def map_in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Evaluate `function(rows)` in chunks of at most `size` rows, which a gradient recomputes."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= size:
        return function(rows)
    pieces = jax.tree.map(lambda leaf: split(leaf, size, "edge"), rows)
    chunks = jax.lax.map(jax.checkpoint(function, prevent_cse=False), pieces)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)


def sum_where(
    function: Callable[[PyTree], PyTree], used: Bool[Array, " rows"], rows: PyTree
) -> PyTree:
    """Sum `function(row)` over the used rows, which a gradient recomputes. Others cost nothing."""
    first = jax.tree.map(lambda leaf: leaf[0], rows)
    function = jax.jit(function)  # Its shape and its value then share one trace.
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def term(is_used: Array, row: PyTree) -> PyTree:
        return jax.lax.cond(is_used, function, lambda _: zero, row)

    def add(total: PyTree, each: tuple[Array, PyTree]) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, term(*each)), None

    return jax.lax.scan(add, zero, (used, rows))[0]


def split(array: Array, size: int, padding: str) -> Array:
    """Pad the array and cut it into equal pieces of at most `size` rows, on a new first axis."""
    count = -(-len(array) // size)
    size = -(-len(array) // count)
    widths = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, widths, mode=padding).reshape(count, size, *array.shape[1:])
