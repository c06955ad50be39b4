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
    breaks: Inexact[Array, " breaks"], count: int
) -> tuple[Inexact[Array, "elements count"], Inexact[Array, "elements count"]]:
    """The Gauss points between each two breaks, and their slopes in the element's coordinate."""
    half = jnp.broadcast_to(jnp.diff(breaks)[:, None] / 2, (len(breaks) - 1, count))
    return breaks[:-1, None] + half * (legendre.leggauss(count)[0][None] + 1), half


def mapped_grid(
    place: Map, s_breaks: Inexact[Array, " _"], t_breaks: Inexact[Array, " _"], degree: int
) -> Grid:
    """The grid that `place` makes of the rectangles between these breaks."""
    s, ds = (x[None, :, :, None] for x in gauss_points(s_breaks, degree + 2))
    t, dt = (x[:, None, None, :] for x in gauss_points(t_breaks, degree + 2))
    points, slope = jax.linearize(place, s, t)
    return Grid(points, slope(ds, jnp.zeros_like(t)), slope(jnp.zeros_like(s), dt))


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
    every = np.indices((3, degree + 1, degree + 1)).reshape(3, -1)
    potential, in_s, in_t = every = every[:, (every[0] != A) | (every[2] < degree)]
    shared = (in_s % degree == 0) | ((potential != A) & (in_t % degree == 0))
    potential, in_s, in_t = every[:, np.argsort(shared, kind="stable")]
    return Unknowns(potential, in_s, in_t, int((~shared).sum()))


def components(degree: int, order: Float[Array, ""]) -> Float[Array, "n 6 q q"]:
    """The six components of each of an element's functions, at its Gauss points."""
    own, table = unknowns(degree), functions(degree, degree + 2)
    in_s, in_t = np.zeros((2, len(own.potential), 6, degree + 2))
    with_order = np.zeros((len(own.potential), 6, 1), bool)
    for part in _PARTS:
        chosen = own.potential == part.potential
        in_s[chosen, part.component] = part.sign * table[part.in_s, own.in_s[chosen]]
        in_t[chosen, part.component] = table[part.in_t, own.in_t[chosen]]
        with_order[chosen, part.component] = part.power
    return (jnp.where(with_order, order, 1) * in_s)[..., None] * in_t[:, :, None]


def element_matrices(
    weights: Inexact[Array, "rows 8 q q"], degree: int
) -> Inexact[Array, "rows 3 n n"]:
    """The matrices of a column's elements, as the coefficients of 1, m and m²."""
    kinds, in_s, in_t, places = _products(degree)
    # The sums over t and over s are done in turn, which takes p times fewer operations.
    summed = jnp.einsum("rbkst,bkjt->brksj", weights[:, kinds], in_t)
    blocks = jnp.einsum("bkis,brksj->rbij", in_s, summed).reshape(len(weights), -1)
    return jnp.pad(blocks, ((0, 0), (0, 1)))[:, places]


@functools.cache
def _products(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The tables of `element_matrices`, for the blocks of one power of m and two potentials.

    They hold each term's weight, its products of two functions in s and in t, and the place of
    every matrix entry among the blocks. The place after the last stands for zero.
    """
    table, size = functions(degree, degree + 2), degree + 1
    blocks: dict[tuple[int, int, int], list] = {}
    for one, other in itertools.product(_PARTS, repeat=2):
        pair = min(one.component, other.component), max(one.component, other.component)
        if pair in _PAIRS and one.potential <= other.potential:
            blocks.setdefault((one.power + other.power, one.potential, other.potential), []).append(
                (
                    _PAIRS.index(pair),
                    one.sign * other.sign * table[one.in_s][:, None] * table[other.in_s],
                    table[one.in_t][:, None] * table[other.in_t],
                )
            )
    kinds = np.zeros((len(blocks), max(map(len, blocks.values()))), np.int32)
    in_s, in_t = np.zeros((2, *kinds.shape, size**2, degree + 2))
    own = unknowns(degree)
    within = np.add.outer(own.in_s * size, own.in_s) * size**2
    within += np.add.outer(own.in_t * size, own.in_t)
    places = np.full((3, *within.shape), len(blocks) * size**4, np.int32)
    for block, ((power, row, column), terms) in enumerate(blocks.items()):
        for term, (kind, of_s, of_t) in enumerate(terms):
            kinds[block, term] = kind
            in_s[block, term], in_t[block, term] = (x.reshape(size**2, -1) for x in (of_s, of_t))
        chosen = np.outer(own.potential == row, own.potential == column)
        places[power].T[chosen] = places[power][chosen] = block * size**4 + within[chosen]
    return kinds, in_s, in_t, places
