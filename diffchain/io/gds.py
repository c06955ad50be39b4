"""Circles on a grid, and the GDSII file that holds them. All lengths are in steps of the grid."""

import datetime
import math
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from diffchain._base.files import atomic

TOP_CELL = "DEVICE"
# Each is a layer and a datatype.
CYLINDER_LAYER, PORT_LAYER = (1, 0), (2, 0)
# Coordinates are 32-bit integers.
MOST_STEPS = 2**31 - 1
# Below this radius the grid's steps would shape the outline.
LEAST_RADIUS = 10
# The format first allowed 199 vertices, and some tools still hold to that.
_MOST_VERTICES, _FEWEST_VERTICES = 199, 16
_USER_UNIT_NM = 1000
# A fixed date gives the same design the same bytes.
_TIMESTAMP = datetime.datetime(2000, 1, 1)


class Circle(NamedTuple):
    """A polygon on the grid that stands for a circle about the origin.

    Attributes:
        radius_error: How far the radius of a circle of its area is from the one asked for.
        outline_error: How far its outline strays from the circle.
    """

    vertices: Int[np.ndarray, "vertices 2"]
    radius_error: float
    outline_error: float


class Marker(NamedTuple):
    """A port's triangle, whose base is centred on (x, 0) and whose tip points `outwards`, ±1."""

    label: str
    x: int
    outwards: int
    half_width: int


def require_gdstk() -> ModuleType:
    try:
        import gdstk
    except ImportError as error:
        raise ImportError(
            f"a GDSII file needs the package gdstk, which could not be imported ({error}). Install "
            'the extra `layout`, as with pip install "diffchain[layout]".'
        ) from None
    return gdstk


def circle(radius: float) -> Circle:
    """The polygon whose area is nearest the circle's, among some that follow it to about a step.

    Rounding one regular polygon would change its radius by some tenths of a step.
    """
    # With π√r vertices, a chord lies half a step inside its arc.
    fewest = math.ceil(max(math.pi * math.sqrt(radius), _FEWEST_VERTICES) / 4)
    quarters = np.unique(np.linspace(fewest, 1.5 * fewest, 8).clip(max=_MOST_VERTICES // 4) // 1)
    polygons = [each for count in quarters for each in _rounded_polygons(radius, int(count))]
    errors = [abs(math.sqrt(_areas(each).sum() / math.pi) - radius) for each in polygons]
    best = polygons[np.argmin(errors)]
    nearest = 2 * _areas(best) / np.linalg.norm(best - np.roll(best, -1, axis=0), axis=1)
    strays = max(np.linalg.norm(best, axis=1).max() - radius, radius - nearest.min())
    return Circle(best.astype(int), min(errors), float(strays))


def _rounded_polygons(radius: float, quarter: int) -> Float[np.ndarray, "polygons vertices 2"]:
    """Polygons of 4 × `quarter` vertices and nearly the circle's area, even in both axes."""
    step = math.pi / 2 / quarter
    angles = step * (np.arange(quarter) + 0.5)
    reach = radius * math.sqrt(step / math.sin(step)) + np.linspace(-0.25, 0.25, 17)
    first = np.rint(reach[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)]))
    upper = np.concatenate([first, first[:, ::-1] * [-1, 1]], axis=1)
    return np.concatenate([upper, -upper], axis=1)


def _areas(polygon: Float[np.ndarray, "vertices 2"]) -> Float[np.ndarray, " vertices"]:
    """The area of the triangle between the origin and each edge."""
    x, y = polygon.T
    return (x * np.roll(y, -1) - y * np.roll(x, -1)) / 2


def write_gds(
    path: Path,
    grid_nm: float,
    circles: Sequence[Circle],
    which: Int[np.ndarray, " placed"],
    centres: Int[np.ndarray, "placed 2"],
    markers: Sequence[Marker],
) -> None:
    """Write a cell for each circle, and a top cell with the circle `which` at each centre."""
    reach = np.abs(centres).max() + max(np.abs(each.vertices).max() for each in circles)
    if max([reach, *(abs(each.x) + each.half_width for each in markers)]) > MOST_STEPS:
        raise ValueError(f"The layout reaches beyond GDSII's {MOST_STEPS:,} steps of the grid.")
    gdstk, step = require_gdstk(), grid_nm / _USER_UNIT_NM
    library = gdstk.Library("diffchain", unit=_USER_UNIT_NM / 1e9, precision=grid_nm / 1e9)
    cells = [
        library.new_cell(f"CYLINDER_{i}").add(gdstk.Polygon(each.vertices * step, *CYLINDER_LAYER))
        for i, each in enumerate(circles)
    ]
    top = library.new_cell(TOP_CELL)
    # An array reference has a whole number of steps as its period, so its error would add up.
    for index, centre in zip(which.tolist(), (centres * step).tolist(), strict=True):
        top.add(gdstk.Reference(cells[index], centre))
    for label, x, outwards, half in markers:
        corners = np.array([(x, -half), (x + outwards * half, 0), (x, half)])
        top.add(gdstk.Polygon(corners * step, *PORT_LAYER))
        top.add(gdstk.Label(label, (x * step, 0), layer=PORT_LAYER[0], texttype=PORT_LAYER[1]))
    with atomic(path) as partial:
        library.write_gds(partial, max_points=_MOST_VERTICES, timestamp=_TIMESTAMP)
