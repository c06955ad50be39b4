"""Loops over many points and sources, in memory that stays bounded under `grad` too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

# Pairs of a point and a source that are held at once.
PAIRS = 2**14
_SOURCES = 2**10


def map_in_chunks(function: Callable[[Array], Any], points: Array, size: int) -> Any:
    """`function(points)`, given at most `size` rows at a time and recomputed for the gradient."""
    if len(points) <= size:
        return function(points)
    chunks = jax.lax.map(jax.checkpoint(function, prevent_cse=False), _split(points, size, "edge"))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(points)], chunks)


def sum_over_sources(
    term: Callable[[Array, Array, Array], Any],
    points: Float[Array, "points ..."],
    sources: Float[Array, "sites ..."],
    dipoles: Inexact[Array, "sites n"],
) -> Any:
    """Add up `term(points, sources, dipoles)` over blocks of sources, for every point.

    The last block is filled up with copies of the last source, which carry no dipole.
    """

    def total(chunk: Array) -> Any:
        if len(sources) <= _SOURCES:
            return term(chunk, sources, dipoles)

        def add(partial: Any, block: tuple[Array, Array]) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, partial, term(chunk, *block)), None

        blocks = _split(sources, _SOURCES, "edge"), _split(dipoles, _SOURCES, "constant")
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, chunk, sources, dipoles))
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, blocks)[0]

    return map_in_chunks(total, points, PAIRS // min(len(sources), _SOURCES))


def _split(array: Array, size: int, padding: str) -> Array:
    count = -(-len(array) // size)
    size = -(-len(array) // count)
    widths = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, widths, mode=padding).reshape(count, size, *array.shape[1:])
