"""Finite elements for Maxwell's equations at one order m, on a mapped tensor grid in (ρ, z).

Lengths are times k, and a field is (e_ρ, e_z, i·e_φ)·exp(imφ). The grid's coordinates are s, from
row to row, and t, from column to column. The unknowns are three potentials u, v and a:

    (e_ρ, e_z) = ∇u + a·∇t,    ρ·e_φ = m·u + v.

On an element, u and v are continuous polynomials of degree p in s and in t. So is a in s, but in t
it has the degree p − 1 and may jump. That is the space of edge elements, in a basis where u holds
all gradients. The curl then has no part in u that must cancel, which would cost a small body or a
small element its digits.

The form is ∫ (curl E · curl E − ε E · E) dV, without complex conjugates. It is symmetric, and
analytic in ε and in the coordinates, so these may be complex, as in an absorbing layer.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial import legendre

Values = Inexact[Array, "..."]
# A map from s and t, which broadcast, to (ρ, z) on a new first axis. Turning from s to t is
# clockwise, as from z to ρ.
Map = Callable[[Values, Values], Values]

U, V, A = range(3)
VALUE, SLOPE, BROKEN = range(3)


class _Part(NamedTuple):
    """One term of a component: sign · m^power · a potential, with its factors in s and in t."""

    component: int
    potential: int
    in_s: int
    in_t: int
    power: int = 0
    sign: int = 1


# Three covariant components of E, and three of its curl.
_PARTS = (
    _Part(0, U, SLOPE, VALUE),
    _Part(1, U, VALUE, SLOPE),
    _Part(1, A, VALUE, BROKEN),
    _Part(2, U, VALUE, VALUE, power=1),
    _Part(2, V, VALUE, VALUE),
    _Part(3, V, SLOPE, VALUE),
    _Part(4, V, VALUE, SLOPE),
    _Part(4, A, VALUE, BROKEN, power=1, sign=-1),
    _Part(5, A, SLOPE, BROKEN),
)
# The pairs of components that the form multiplies, in the order of `form_weights`.
_PAIRS = (0, 0), (1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (0, 1), (3, 4)


class Line(NamedTuple):
    """The elements in one coordinate: their breaks, and how each crowds its points.

    A bend of 0 is even. At 1 the distance from the element's start goes as the square of its own
    coordinate, which softens the singularity of a sharp edge there, and −1 does so at its end.
    """

    breaks: Inexact[Array, " breaks"]
    bends: Inexact[Array, " breaks-1"]


class Grid(NamedTuple):
    """(ρ, z) at the Gauss points of every element, and its slopes in the element's own s and t."""

    points: Inexact[Array, "2 columns rows q q"]
    along_s: Inexact[Array, "2 columns rows q q"]
    along_t: Inexact[Array, "2 columns rows q q"]

    @property
    def jacobian(self) -> Inexact[Array, "columns rows q q"]:
        """The area of the map."""
        return self.along_t[0] * self.along_s[1] - self.along_s[0] * self.along_t[1]

    @property
    def rule(self) -> Float[np.ndarray, "q q"]:
        """The weights of Gauss's rule, times the 2π of the integral over φ."""
        weights = legendre.leggauss(self.points.shape[-1])[1]
        return 2 * np.pi * np.outer(weights, weights)


class Unknowns(NamedTuple):
    """An element's unknowns: the potential of each, and its function in s and in t.

    The first `interior` of them belong to no other element.
    """

    potential: Int[np.ndarray, " n"]
    in_s: Int[np.ndarray, " n"]
    in_t: Int[np.ndarray, " n"]
    interior: int


def gauss_points(
    line: Line, count: int
) -> tuple[Inexact[Array, "elements count"], Inexact[Array, "elements count"]]:
    """The Gauss points of each element, and their slopes in the element's own coordinate."""
    x, bend = legendre.leggauss(count)[0][None], line.bends[:, None]
    half = jnp.diff(line.breaks)[:, None] / 2
    return line.breaks[:-1, None] + half * (x + 1 + bend * (x**2 - 1) / 2), half * (1 + bend * x)


def mapped_grid(place: Map, rows: Line, columns: Line, degree: int) -> Grid:
    """The grid that `place` makes of the rectangles between the breaks in s and in t."""
    s, ds = (x[None, :, :, None] for x in gauss_points(rows, degree + 2))
    t, dt = (x[:, None, None, :] for x in gauss_points(columns, degree + 2))
    points, along_s = jax.jvp(lambda s: place(s, t), (s,), (ds,))
    return Grid(points, along_s, jax.jvp(lambda t: place(s, t), (t,), (dt,))[1])


def form_weights(
    grid: Grid, permittivity: Inexact[Array, "#columns #rows"]
) -> Inexact[Array, "columns rows 8 q q"]:
    """The weight in the form of each pair of components, at each Gauss point."""
    rho, area, eps = grid.points[0], grid.jacobian, permittivity[..., None, None]
    ss, tt, st = (
        (first * second).sum(0) / area
        for first, second in (
            (grid.along_t, grid.along_t),
            (grid.along_s, grid.along_s),
            (grid.along_s, -grid.along_t),
        )
    )
    field = -eps * rho
    weights = field * ss, field * tt, -eps * area / rho, ss / rho, tt / rho, rho / area
    return jnp.stack([*weights, field * st, st / rho], axis=2) * grid.rule


def source_weights(
    grid: Grid, current: Inexact[Array, "3 columns rows q q"]
) -> Inexact[Array, "columns rows 3 q q"]:
    """The weight of each component of E in ∫ current · E dV, for a current along (ρ, z, φ)."""
    rho = grid.points[0]
    in_s = rho * (grid.along_t[0] * current[1] - grid.along_t[1] * current[0])
    in_t = rho * (grid.along_s[1] * current[0] - grid.along_s[0] * current[1])
    return jnp.stack([in_s, in_t, grid.jacobian * current[2]], axis=2) * grid.rule


def form_between(
    weights: Inexact[Array, "columns rows 8 q q"], fields: Inexact[Array, "n columns rows 6 q q"]
) -> Inexact[Array, "n n"]:
    """The form between each two of n fields, which are given by their components."""
    weighted = [weights[:, :, k] * fields[:, :, :, k] for k in range(6)]
    for kind, pair in enumerate(_PAIRS[6:], 6):
        for one, other in (pair, pair[::-1]):
            weighted[one] += weights[:, :, kind] * fields[:, :, :, other]
    return jnp.stack(weighted, axis=3).reshape(len(fields), -1) @ fields.reshape(len(fields), -1).T


@functools.cache
def functions(degree: int, count: int) -> Float[np.ndarray, "3 {degree}+1 count"]:
    """The polynomials of one coordinate at `count` Gauss points: `VALUE`, `SLOPE` and `BROKEN`.

    Of the continuous ones, the first is 1 at the start and the last at the end, and the rest
    vanish at both. The broken ones are Legendre's, with a zero to fill the last place.
    """
    series = np.zeros((degree + 1, degree + 1))
    series[:2, 0], series[:2, -1] = (0.5, -0.5), (0.5, 0.5)
    for n in range(2, degree + 1):
        series[[n - 2, n], n - 1] = np.array([-1, 1]) / np.sqrt(4 * n - 2)
    kinds = series, legendre.legder(series), np.eye(degree, degree + 1)
    return np.array([legendre.legval(legendre.leggauss(count)[0], kind) for kind in kinds])


@functools.cache
def unknowns(degree: int) -> Unknowns:
    """The unknowns of an element of this degree."""
    every = np.indices((3, degree + 1, degree + 1), np.int32).reshape(3, -1)
    potential, in_s, in_t = every = every[:, (every[0] != A) | (every[2] < degree)]
    shared = (in_s % degree == 0) | ((potential != A) & (in_t % degree == 0))
    potential, in_s, in_t = every[:, np.argsort(shared, kind="stable")]
    return Unknowns(potential, in_s, in_t, int((~shared).sum()))


def components(
    degree: int, order: Float[Array, ""], values: Inexact[Array, "*each n"]
) -> Inexact[Array, "*each 6 q q"]:
    """The six components at the Gauss points, from the values of an element's unknowns."""
    own, (in_s, in_t) = unknowns(degree), _factors(degree, order)
    places = np.zeros((3, degree + 1, degree + 1), np.int32)  # Where there is none, a factor is 0.
    places[own.potential, own.in_s, own.in_t] = np.arange(len(own.potential))
    summed = jnp.einsum("cpjt,...pij->...cpit", in_t, values[..., places])
    return jnp.einsum("cpis,...cpit->...cst", in_s, summed)


def element_loads(
    degree: int, order: Float[Array, ""], sources: Inexact[Array, "*each 3 q q"]
) -> Inexact[Array, "*each n"]:
    """The load on each of an element's unknowns, from `source_weights`."""
    own, (in_s, in_t) = unknowns(degree), _factors(degree, order)
    summed = jnp.einsum("cpis,...cst->...cpit", in_s[:3], sources)
    loads = jnp.einsum("cpjt,...cpit->...pij", in_t[:3], summed)
    return loads[..., own.potential, own.in_s, own.in_t]


def _factors(
    degree: int, order: Float[Array, ""]
) -> tuple[Float[Array, "6 3 functions q"], Float[np.ndarray, "6 3 functions q"]]:
    """The factors in s and in t with which each potential's functions enter each component."""
    table = functions(degree, degree + 2)
    in_s, in_t = np.zeros((2, 6, 3, *table.shape[1:]))
    with_order = np.zeros((6, 3, 1, 1), bool)
    for part in _PARTS:
        place = part.component, part.potential
        in_s[place], in_t[place] = part.sign * table[part.in_s], table[part.in_t]
        with_order[place] = part.power
    return jnp.where(with_order, order, 1) * in_s, in_t


def element_blocks(
    degree: int, weights: Inexact[Array, "rows 8 q q"]
) -> Inexact[Array, "rows blocks entries"]:
    """The form of each element between two potentials, for each power of m. All orders share it."""
    tables = _tables(degree)
    # The sums over t and over s are done in turn, which takes p times fewer operations.
    summed = jnp.einsum("rbkst,bkjt->brksj", weights[:, tables.pairs], tables.in_t)
    blocks = jnp.einsum("bkis,brksj->rbij", tables.in_s, summed)
    return blocks.reshape(*blocks.shape[:2], -1)


def element_matrix(
    degree: int,
    order: Float[Array, ""],
    blocks: Inexact[Array, "blocks entries"],
    rows: slice,
    columns: slice,
) -> Inexact[Array, "_ _"]:
    """A part of one element's matrix at this order, from its `element_blocks`."""
    tables = _tables(degree)
    factors = jnp.tensordot(jnp.stack([1, order, order**2]), tables.powers, 1)
    return (factors @ blocks).ravel()[tables.places[rows, columns]]


class _Tables(NamedTuple):
    """How the blocks are made of terms, and a matrix of the blocks.

    Attributes:
        pairs: The pair of components of each term, whose weight it takes.
        in_s: Its products of two functions in s, or zeros if the block has fewer terms.
        in_t: The same in t.
        powers: 1 where a block, times m to this power, adds to the part between two potentials.
        places: Where each entry of the matrix stands among those parts.
    """

    pairs: Int[np.ndarray, "blocks terms"]
    in_s: Float[np.ndarray, "blocks terms products q"]
    in_t: Float[np.ndarray, "blocks terms products q"]
    powers: Float[np.ndarray, "3 6 blocks"]
    places: Int[np.ndarray, "n n"]


def _tables(degree: int) -> _Tables:
    table, size, own = functions(degree, degree + 2), degree + 1, unknowns(degree)
    between = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
    blocks: dict[tuple[int, int], list[tuple[int, _Part, _Part]]] = {}
    for one, other in itertools.product(_PARTS, repeat=2):
        pair = min(one.component, other.component), max(one.component, other.component)
        if pair in _PAIRS and one.potential <= other.potential:
            key = one.power + other.power, between[one.potential, other.potential]
            blocks.setdefault(key, []).append((_PAIRS.index(pair), one, other))
    pairs = np.zeros((len(blocks), max(map(len, blocks.values()))), np.int32)
    in_s, in_t = np.zeros((2, *pairs.shape, size, size, degree + 2))
    powers = np.zeros((3, 6, len(blocks)))
    for block, (key, terms) in enumerate(blocks.items()):
        powers[key][block] = 1
        for k, (weight, one, other) in enumerate(terms):
            pairs[block, k] = weight
            in_s[block, k] = one.sign * other.sign * table[one.in_s][:, None] * table[other.in_s]
            in_t[block, k] = table[one.in_t][:, None] * table[other.in_t]
    s, t = (np.add.outer(function * size, function) for function in (own.in_s, own.in_t))
    places = (between[np.ix_(own.potential, own.potential)] * size**2 + s) * size**2 + t
    places = np.where(np.less_equal.outer(own.potential, own.potential), places, places.T)
    in_s, in_t = (x.reshape(*pairs.shape, size**2, -1) for x in (in_s, in_t))
    return _Tables(pairs, in_s, in_t, powers, places.astype(np.int32))
