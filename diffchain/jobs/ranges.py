"""The intervals of a parameter in which something holds."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

# They narrow a step of the grid 10⁷-fold, beyond the digits that are printed.
_BISECTIONS = 24


def ranges(
    holds: Callable[[float], bool],
    grid: Float[np.ndarray, " points"],
    inside: Bool[np.ndarray, " points"] | None = None,
) -> list[tuple[float, float]]:
    """The intervals of the grid where `holds` is true, bisected. `inside` is its value there."""
    inside = np.array([holds(value) for value in grid]) if inside is None else inside
    edges = [grid[0]] if inside[0] else []
    for index in np.flatnonzero(np.diff(inside)):
        left, right = grid[index], grid[index + 1]
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            left, right = (middle, right) if holds(middle) == inside[index] else (left, middle)
        edges.append(left if inside[index] else right)
    edges += [grid[-1]] if inside[-1] else []
    return list(zip(edges[::2], edges[1::2], strict=True))
