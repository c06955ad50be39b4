"""Loops over many points and sources, in memory that stays bounded under `grad` too."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from diffchain._base.chunks import map_in_chunks, split

Tree = TypeVar("Tree")

# Pairs of a point and a source that are held at once.
PAIRS = 2**14
# The most sources in a block, so that a chunk of `PAIRS` still holds several points.
_SOURCES = 2**10


def sum_over_sources(
    term: Callable[[Array, Array, Array], Tree],
    points: Float[Array, "points ..."],
    sources: Float[Array, "sites ..."],
    dipoles: Inexact[Array, "sites n"],
    pairs: int = PAIRS,
) -> Tree:
    """Add up `term(points, sources, dipoles)` over blocks of sources, for every point.

    The last block is filled up with copies of the last source, which carry no dipole.
    """

    def total(chunk: Array) -> Tree:
        if len(sources) <= _SOURCES:
            return term(chunk, sources, dipoles)

        def add(partial: Tree, block: tuple[Array, Array]) -> tuple[Tree, None]:
            return jax.tree.map(jnp.add, partial, term(chunk, *block)), None

        blocks = split(sources, _SOURCES, "edge"), split(dipoles, _SOURCES, "constant")
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, chunk, sources, dipoles))
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, blocks)[0]

    return map_in_chunks(total, points, max(1, pairs // min(len(sources), _SOURCES)))
