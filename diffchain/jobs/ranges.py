"""The intervals of a parameter in which something holds."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

# They narrow a step of the grid 10⁷-fold, beyond the digits that are printed.
_BISECTIONS = 24
# Where a solve is dear, as over a substrate, these still give four or five digits.
_ROUGH = 10


def ranges(
    holds: Callable[[Float[np.ndarray, " places"]], Bool[np.ndarray, " places"]],
    grid: Float[np.ndarray, " points"],
    rough: bool = False,
) -> list[tuple[float, float]]:
    """The intervals of the grid where `holds` is true, with all edges bisected at once."""
    inside = holds(grid)
    changes = np.flatnonzero(np.diff(inside))
    within, beyond = grid[changes + inside[changes + 1]], grid[changes + inside[changes]]
    for _ in range((_ROUGH if rough else _BISECTIONS) * bool(changes.size)):
        found = holds(middle := (within + beyond) / 2)
        within, beyond = np.where(found, middle, within), np.where(found, beyond, middle)
    edges = [*grid[:1][inside[:1]], *within, *grid[-1:][inside[-1:]]]
    return list(zip(edges[::2], edges[1::2], strict=True))
