"""Plane waves at a substrate's surface: those that come in, and the far field on either side.

Angles are those of the direction of travel, in the medium that the wave is in.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.chunks import map_in_chunks
from diffchain.coupling.block import Block, MirrorBlock
from diffchain.coupling.substrate.interface import Surface
from diffchain.coupling.translation import plane_wave_matrix
from diffchain.special.elementary import exp, square_size

Vectors = Inexact[Array, "... 3"]
Real = Float[Array, "..."]

_NORMAL = np.arange(3) == 0
_DIRECTIONS = 2**13  # At once, which bounds the memory.


def _axes(constant: JaxOrNumPy, like: Array) -> JaxOrNumPy:
    return constant[(None,) * (like.ndim - 1)]


def _with_normal(normal: Inexact[Array, "..."], along: Vectors) -> Vectors:
    return jnp.where(_axes(_NORMAL, along), normal[..., None], along)


class Crossing(NamedTuple):
    """The plane waves on both sides of the surface that share one wavevector along it.

    Attributes:
        along: That wavevector, over the host's k, with 0 as its x component.
        a: The component across the surface in the host,
        b: and in the substrate.
    """

    surface: Surface
    along: Float[Array, "... 3"]
    a: Complex[Array, "..."]
    b: Complex[Array, "..."]

    @classmethod
    def of(
        cls, surface: Surface, direction: Float[Array, "... 3"], inside: Bool[Array, "..."]
    ) -> "Crossing":
        """The waves of which one has this direction, in the substrate if it is `inside`."""
        n, cosine = surface.index, abs(direction[..., 0]) + 0j
        own = jnp.where(inside, n.real, 1)
        square = (own * cosine) ** 2 + jnp.where(inside, 1 - n.real**2, n * n - 1)
        # A wave that grazes the surface stays a rounding away, where nothing is 0/0.
        least = jnp.finfo(own.dtype).eps
        other = 1j**0.5 * jnp.sqrt(-1j * square + least**2)
        normal = own * (cosine + least)
        along = jnp.where(_axes(_NORMAL, direction), 0, own[..., None] * direction)
        return cls(
            surface, along, jnp.where(inside, other, normal), jnp.where(inside, normal, other)
        )

    def passed(self, field: Vectors, upward: bool) -> Vectors:
        """The E that passes the surface, over the incident wave's own component across it."""
        a, b, eps = self.a[..., None], self.b[..., None], self.surface.index**2
        over, normal = 2 / (eps * a + b), field[..., :1]
        tangential = (2 * field + (eps - 1) * over * normal * self.along) / (a + b)
        through = jnp.where(
            _axes(_NORMAL, field), (eps if upward else 1) * over * normal, tangential
        )
        return jnp.where(self.surface.mirror, 0, through)

    def returned(self, field: Vectors, upward: bool) -> Vectors:
        """The E that the surface reflects."""
        own, eps = (
            (self.b, 1 / self.surface.index**2) if upward else (self.a, self.surface.index**2)
        )
        through = own[..., None] * self.passed(field, upward)
        normal = jnp.where(self.surface.mirror, 2 * field, eps * through)
        return jnp.where(_axes(_NORMAL, field), normal, through) - field

    def wavevector(self, way: int, inside: bool) -> Vectors:
        """The wavevector towards +x or −x, in one medium."""
        return _with_normal(way * (self.b if inside else self.a), self.along)


def from_substrate(direction: Float[Array, "... 3"]) -> Bool[Array, "..."]:
    """Whether a plane wave that travels in this direction comes from the substrate."""
    return direction[..., 0] > 4 * jnp.finfo(direction.dtype).eps


def incident_waves(
    block: Block,
    surface: Surface | None,
    direction: Float[Array, " 3"],
    field: Vectors,
    places: Float[Array, "... 3"],
) -> Complex[Array, "... n"]:
    """The field of a plane wave with all that any surface makes of it, at these k·r.

    Under the surface, the magnetic waves are such that those of degree 1 are η₀H.
    """
    if surface is None:
        own = field @ plane_wave_matrix(block, direction)
        return jnp.tensordot(exp(1j * (places @ direction)), own, 0)
    from_below = from_substrate(direction)
    both = Crossing.of(surface, direction, from_below)
    a, b, h, n = both.a, both.b, surface.depth, surface.index
    # The four waves down and up in the host, and then in the substrate.
    of_host = jnp.stack(
        [
            field,
            both.returned(field, False) * exp(2j * a * h),
            a * both.passed(field, False) * exp(1j * (a - b) * h),
            0 * field,
        ]
    )
    of_substrate = jnp.stack(
        [
            0 * field,
            b * both.passed(field, True) * exp(1j * (a - b) * h),
            both.returned(field, True) * exp(-2j * b * h),
            field,
        ]
    )
    fields = jnp.where(from_below, jnp.where(surface.transparent, of_substrate, jnp.nan), of_host)
    k = jnp.stack([both.wavevector(way, inside) for inside in (False, True) for way in (-1, 1)])
    index = jnp.array([1, 1, n, n])
    waves = jnp.einsum("wc,wcn->wn", fields, plane_wave_matrix(block, k / index[:, None]))
    waves *= jnp.where(block.magnetic[None] > 0, index[:, None], 1)
    under = places[..., :1] < -h * (1 + 8 * jnp.finfo(places.dtype).eps)
    present = (under == _axes(np.arange(4) > 1, places)) & _axes(fields.any(axis=1), places)
    return (present * exp(1j * jnp.where(present, jnp.tensordot(places, k.T, 1), 0))) @ waves


def is_downward(direction: Float[Array, "... 3"]) -> Bool[Array, "..."]:
    """Whether a direction leads into the substrate."""
    return direction[..., 0] < -4 * jnp.finfo(direction.dtype).eps


def index_towards(surface: Surface | None, direction: Float[Array, "... 3"]) -> Real | int:
    """The refractive index of the medium that each direction leads into."""
    return 1 if surface is None else jnp.where(is_downward(direction), surface.index.real, 1)


def far_vectors(
    block: Block,
    surface: Surface,
    rows: Float[Array, "rows 2"] | None,
    transform: Complex[Array, "... size"],
    direction: Float[Array, "... 3"],
) -> Complex[Array, "... 3"]:
    """The far field's E in each direction, from the transform of rows of multipoles along z.

    The rows have these k·(x, y), or lie on the axis.
    """
    inside = is_downward(direction)
    both = Crossing.of(surface, direction, inside)
    k = jnp.stack([both.wavevector(way, False) for way in (1, -1)])
    # The wave that goes down is taken at the surface.
    phases = jnp.stack([jnp.ones_like(both.a), exp(1j * both.a * surface.depth)])
    if rows is None:
        sums = transform[None] * phases[..., None]
    else:
        angles = jnp.tensordot(jnp.where(inside[None, ..., None], k[1:], k)[..., :2], rows.T, 1)
        each = transform.reshape(*transform.shape[:-1], len(rows), block.size)
        sums = jnp.einsum("w...r,...rn->w...n", exp(-1j * angles) * phases[..., None], each)
    up, down = (plane_wave_matrix(block, k.conj()).conj() * sums[..., None, :]).sum(-1)
    onward = exp(1j * surface.depth * jnp.where(inside, -both.b, both.a))[..., None]
    below = jnp.where(surface.transparent, both.b[..., None] * both.passed(down, False), 0)
    return jnp.where(inside[..., None], below * onward, up + both.returned(down, False) * onward)


def cone_of(surface: Surface | None, angle: Real) -> tuple[Real, Real]:
    """The k_z/k of each angle of a rule over all that radiates, and the size of its slope.

    In a uniform host that is the polar angle. With a substrate, each of three half turns runs from
    one light line to the next.
    """
    if surface is None:
        return jnp.cos(angle), jnp.sin(angle)
    n = jnp.where(surface.transparent, surface.index.real, 1)
    low, high = jnp.minimum(n, 1), jnp.maximum(n, 1)
    piece, within = jnp.divmod(angle, math.pi)
    half = jnp.where(piece == 1, low, (high - low) / 2)
    return (1 - piece) * (high + low) / 2 + half * jnp.cos(within), half * jnp.sin(within)


def power_by_side(
    block: Block,
    surface: Surface,
    rows: Float[Array, "rows 2"] | None,
    width: int,
    transform: Complex[Array, "... size"],
    angle: Real,
) -> Float[Array, "2 ..."]:
    """The power into the host and into the substrate, for a unit step in the angle of `cone_of`.

    Twice the `width` bounds the phase over which the pattern varies around a ring.
    """
    shape = jnp.broadcast_shapes(transform.shape[:-1], angle.shape)
    even = rows is None and isinstance(block, MirrorBlock)

    def rings(points: tuple[Complex[Array, "points size"], Real]) -> Float[Array, "points 2"]:
        k_z, slope = cone_of(surface, points[1])
        direction, steps = ring(surface, k_z, block.lmax + width, even)
        field = far_vectors(block, surface, rows, points[0][None, :, None], direction)
        return ((square_size(field).sum(-1) * steps).sum(-1) * slope[None] / (4 * math.pi)).T

    flat = (
        jnp.broadcast_to(transform, shape + transform.shape[-1:]).reshape(-1, transform.shape[-1]),
        jnp.broadcast_to(angle, shape).ravel(),
    )
    count = _half_ring(block.lmax + width, even)[0].shape[1]
    size = _DIRECTIONS // (2 * count * (1 if rows is None else 1 + len(rows) // block.size))
    return map_in_chunks(rings, flat, max(1, size)).T.reshape(2, *shape)


def ring(
    surface: Surface, k_z: Float[Array, " points"], width: int, even: bool
) -> tuple[Float[Array, "2 points azimuths 3"], Float[Array, "2 points azimuths"]]:
    """The directions into the host and into the substrate at each k_z/k, and their steps in φ.

    The steps are 0 where a medium has no such wave. The rule holds for a pattern whose phase varies
    by twice the `width`, and is half as long for one that is `even` in y.
    """
    nodes, weights = (x.astype(k_z.dtype) for x in _half_ring(width, even))
    index, k_z = jnp.array([1, surface.index.real])[:, None], k_z[None]
    squares = index**2 - k_z**2
    exists = squares > 0
    sine = jnp.sqrt(jnp.where(exists, squares, 1)) / index
    # The other medium's wave turns evanescent at this azimuth, where the pattern has a kink.
    ratio = squares[::-1] / jnp.where(exists, squares, 1)
    bends = exists & (ratio > 0) & (ratio < 1)
    kink = jnp.where(bends, jnp.arcsin(jnp.sqrt(jnp.where(bends, ratio, 0.5))), math.pi / 4)
    parts = jnp.stack([kink, math.pi / 2 - kink], axis=-1)
    azimuth = jnp.tensordot(parts, nodes, 1)
    way = np.array([1, -1], np.int8).reshape(2, 1, 1)
    x, y = (sine[..., None] * f(azimuth) for f in (jnp.cos, jnp.sin))
    direction = jnp.stack(jnp.broadcast_arrays(way * x, y, (k_z / index)[..., None]), axis=-1)
    direction = jnp.where(
        exists[..., None, None], direction, way[..., None] * _NORMAL[None, None, None]
    )
    return direction, exists[..., None] * jnp.tensordot(parts, weights, 1)


@functools.cache
def _half_ring(
    width: int, even: bool
) -> tuple[Float[np.ndarray, "2 nodes"], Float[np.ndarray, "2 nodes"]]:
    """A rule from −π/2 to π/2, as multiples of the widths of a quarter turn's two parts.

    Its nodes crowd at the ends of each part, where a square root then becomes smooth. An `even`
    pattern needs only those from 0 on.
    """
    count = 16 + width
    x, weights = np.polynomial.legendre.leggauss(count)
    share, slope = (
        (1 + np.sin(math.pi / 2 * x)) / 2,
        math.pi / 4 * np.cos(math.pi / 2 * x) * weights,
    )
    nodes = np.block([[share, np.ones(count)], [np.zeros(count), share]])
    each = np.kron(np.eye(2), slope)
    return (nodes, 2 * each) if even else (np.hstack([nodes, -nodes]), np.tile(each, 2))
