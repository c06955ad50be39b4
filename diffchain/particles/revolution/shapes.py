"""The grid of each body: from its centre to a sphere around it, and from the axis to z = 0.

The coordinate s is 0 at the centre, 1 on the surface and 2 on the sphere. The lower half of a body
is the upper half of its mirror image. Every grid is an analytic function of the body's lengths, so
the T-matrix on it is one too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from diffchain.particles.revolution.elements import Line, Map, Values

Lengths = Inexact[Array, " lengths"]

# The radius of the sphere, over that of the body.
_MARGIN = 1.4


class Mesh(NamedTuple):
    """How finely a body is divided.

    Attributes:
        degree: The degree of the elements.
        inside: The number of large rows in the body.
        outside: The number of large rows around it.
        along: The number of large columns on each smooth piece of the half outline.
        layers: The number of ever thinner rows on each side of the surface, and of columns on each
            side of an edge.
        smallest: About the width of the thinnest, over the body's least length.
        harmonics: The highest degree of the waves that leave the sphere.
        bend: That of the elements at an edge, as in `Line`, or 0 if there is no edge.
    """

    degree: int
    inside: int
    outside: int
    along: int
    layers: int
    smallest: float
    harmonics: int
    bend: float | Float[Array, ""]


class Half(NamedTuple):
    """The grid of a body's upper half.

    Attributes:
        place: Its map.
        rows: Its breaks in s.
        columns: Its breaks in t.
        filled: The number of rows that the body fills.
        radius: The radius of the sphere.
    """

    place: Map
    rows: Line
    columns: Line
    filled: int
    radius: Inexact[Array, ""]


class Shape(NamedTuple):
    """A family of bodies.

    Attributes:
        half: The upper half of the body with these lengths.
        mirrored: The lengths of the mirror image, or None if that is the body itself. On z = 0 the
            two grids must agree.
    """

    half: Callable[[Lengths, Mesh], Half]
    mirrored: Callable[[Lengths], Lengths] | None = None


def smooth_max(*lengths: Values | float, power: int = 8) -> Values:
    return jnp.asarray(sum(length**power for length in lengths)) ** (1 / power)


def graded(large: int, mesh: Mesh, smallest: Values) -> Line:
    """Elements from 0 to 1: `large` equal ones, the first of which is split geometrically."""
    first = large * smallest / (1 + large * smallest)
    thin = first ** (1 - np.arange(mesh.layers) / mesh.layers)
    ends = jnp.concatenate([thin, np.arange(1.0, large + 1)]) / large
    # Each element crowds its points the more, the nearer it starts to the edge for its size.
    root = (ends[:-1] / ends[1:]) ** 0.5
    return Line(jnp.append(0, ends), jnp.append(mesh.bend, ((1 - root) / (1 + root)) ** 2.5))


def _around_one(below: Line, above: Line) -> Line:
    """Elements from 0 to 2, from their distances from 1 on either side."""
    breaks = jnp.concatenate([1 - below.breaks[::-1], 1 + above.breaks[1:]])
    return Line(breaks, jnp.concatenate([-below.bends[::-1], above.bends]))


def _cone(lengths: Lengths, mesh: Mesh) -> Half:
    """The edge lies at t = 1. Its line of the grid leaves it midway between the two faces."""
    unit = lengths[2] / 2
    top, bottom = lengths[:2] / unit
    waist = (top + bottom) / 2
    reach = smooth_max(1 + top**2, 1 + bottom**2) ** 0.5
    radius, side = _MARGIN * reach, (1 + (waist - top) ** 2) ** 0.5
    leaving = (np.pi / 2 - jnp.arctan(waist - top)) / 2
    # The sine rule gives the polar angle at which that line meets the sphere.
    meeting = leaving + jnp.arcsin((top * jnp.cos(leaving) - jnp.sin(leaving)) / radius)

    def place(s: Values, t: Values) -> Values:
        on_top, inside = t.real < 1, s.real < 1
        rho = jnp.where(on_top, top * t, top + (waist - top) * (t - 1))
        theta = jnp.where(on_top, meeting * t, meeting + (np.pi / 2 - meeting) * (t - 1))
        body, sphere = jnp.where(inside, s, 2 - s), jnp.where(inside, 0, s - 1) * radius
        z = body * jnp.where(on_top, 1, 2 - t) + sphere * jnp.cos(theta)
        return unit * jnp.stack([body * rho + sphere * jnp.sin(theta), z])

    smallest = mesh.smallest / smooth_max(1.0, 1 / top, 1 / bottom, power=2)
    s = (graded(large, mesh, smallest / reach) for large in (mesh.inside, mesh.outside))
    t = (graded(mesh.along, mesh, smallest / length) for length in (top, side))
    return Half(place, _around_one(*s), _around_one(*t), mesh.inside + mesh.layers, unit * radius)


def _cylinder(lengths: Lengths, mesh: Mesh) -> Half:
    return _cone(lengths[np.array([0, 0, 1])], mesh)


def _spheroid(lengths: Lengths, mesh: Mesh) -> Half:
    """The rows are ellipses. Outside they start confocal, which keeps a sharp tip smooth in t."""
    unit = lengths[1] / 2
    across = lengths[0] / unit
    radius = _MARGIN * smooth_max(across, 1.0)

    def place(s: Values, t: Values) -> Values:
        inside = s.real < 1
        growth = (2 * radius / (across + 1)) ** (s - 1)
        mean = jnp.where(inside, s, growth) * (across + 1) / 2
        excess = jnp.where(inside, s, s * (2 - s) / growth) * (across - 1) / 2
        return unit * jnp.stack([(mean + excess) * jnp.sin(t), (mean - excess) * jnp.cos(t)])

    smallest = mesh.smallest / smooth_max(across, 1 / across, power=2)
    s = (graded(large, mesh, smallest) for large in (mesh.inside, mesh.outside))
    columns = Line(jnp.linspace(0, np.pi / 2, mesh.along + 1), jnp.zeros(mesh.along))
    return Half(place, _around_one(*s), columns, mesh.inside + mesh.layers, unit * radius)


CYLINDER = Shape(_cylinder)  # (radius, height)
CONE = Shape(_cone, lambda lengths: lengths[np.array([1, 0, 2])])  # (top, bottom, height)
SPHEROID = Shape(_spheroid)  # (radius, height)
