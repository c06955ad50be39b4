"""Pytrees whose arrays share a first axis, with one row for each member of a batch."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

Tree = TypeVar("Tree")
Index = ArrayLike | slice | Sequence[ArrayLike | slice]


def count_rows(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def take(tree: Tree, rows: Index) -> Tree:
    """Index the first axis of every array."""
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def stack(trees: Sequence[Tree]) -> Tree:
    """Stack single members into rows, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def concatenate(trees: Sequence[Tree]) -> Tree:
    """Join the rows of several trees, on the host."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def replaced(tree: Tree, rows: ArrayLike, others: Tree) -> Tree:
    """A copy of the tree, on the host, with `others` in these rows."""

    def put(old: ArrayLike, new: ArrayLike) -> np.ndarray:
        copy = np.array(old)
        copy[np.asarray(rows)] = new
        return copy

    return jax.tree.map(put, tree, others)


def count_bytes(tree: PyTree) -> int:
    """The size of all arrays, or of the shapes that stand for them."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
