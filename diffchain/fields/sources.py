"""Drives: the incident field F at each site, which for dipoles is (E, η₀H)."""

import math
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import as_inexact, require
from diffchain._base.jit import exact, jit, jit_static
from diffchain._base.types import (
    Moment,
    NumberList,
    Pair,
    Pairs,
    Point,
    Points,
    RealArray,
    RealList,
    RealNumber,
)
from diffchain.coupling.block import DIPOLES, WHOLE, Block
from diffchain.coupling.block_choice import Polarization, X, is_named, named_block, symmetry_of
from diffchain.coupling.cell import Cell, one_by_one
from diffchain.coupling.chain import Chain, check_is_chain, check_one_substrate
from diffchain.coupling.geometry import in_space
from diffchain.coupling.pairs import PAIR_ORDER, check_polarization
from diffchain.coupling.substrate.interface import Surface, surface_of
from diffchain.coupling.substrate.points import (
    HIGHEST,
    is_in_reach,
    is_inside,
    reflection_between,
    with_surface,
)
from diffchain.coupling.translation import translation
from diffchain.fields.arguments import as_angles, as_coordinates, as_kd
from diffchain.fields.half_spaces import from_substrate, incident_waves, is_downward
from diffchain.fields.near import on_particle
from diffchain.fields.pattern import direction, transverse
from diffchain.particles import Particle
from diffchain.particles.arguments import as_finite, check
from diffchain.particles.multipoles import as_lmax
from diffchain.status import nan_unless

_NAMED_WEIGHTS = {
    "electric": (1, 0),
    "magnetic": (0, 1),
    "huygens": (1, 1),
    "huygens_backward": (1, -1),
}


def point_source(
    weights: str | NumberList,
    site: RealNumber,
    n_sites: int,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    lmax: int = 1,
    chain: Chain | None = None,
) -> Complex[Array, "sites n"]:
    """The drive that acts on one site only, as the paper's sources do.

    Args:
        weights: The [2] or [6] components of F there, or a name: "electric", "magnetic",
            "huygens" (which alone would radiate to +z; channel q = 1) or "huygens_backward".
        site: The driven site, from 0 to `n_sites` − 1.
        n_sites: The number of sites, N.
        polarization: The pair that a named source drives. "huygens" is (1, 1) for "x" and
            (1, −1) for "y".
        m: The azimuthal order, in place of `polarization`.
        lmax: The chain's highest degree. Two weights then drive the block's lowest degree, and
            six the dipoles among all waves; or give one weight for each component.
        chain: The chain, in place of `lmax`. That of a standing body has more waves in a block.

    Returns:
        The drive, [N, n]. A traced `site` outside the chain gives NaN.

    Example:
        >>> print(dc.point_source("huygens", 1, 3).real)
        [[0. 0.]
         [1. 1.]
         [0. 0.]]
    """
    block = (
        named_block(as_lmax(lmax), polarization, m)
        if chain is None
        else _waves_of(chain, None if lmax == 1 else lmax, polarization, m)
    )
    pair = Block("z" if block.options.get("m") == 0 else block.name, 1) if block.mixes else block
    if isinstance(weights, str):
        if weights not in _NAMED_WEIGHTS:
            raise ValueError(f"A source is named one of {list(_NAMED_WEIGHTS)}, not {weights!r}.")
        electric, magnetic = _NAMED_WEIGHTS[weights]
        sign = _handedness("zxy"[int(np.sign(pair.orders[0]))]) if electric * magnetic else 1
        weights = electric, magnetic * sign
    weights, site = as_finite("weights", weights), jnp.asarray(site)
    whole = Block(WHOLE, block.lmax)
    if weights.shape == (6,) and not (is_named(polarization, m) and block.size == 6):
        weights = DIPOLES.converted(weights, whole)
    elif weights.shape == (2,):
        given, weights = weights, pair.converted(jnp.pad(weights, (0, pair.size - 2)), block)
        check(
            abs(weights).sum() / abs(given).sum(),
            lambda share: ~(share < 1 - 1e-6),
            'With m = 0, a standing body has p_z under the polarization "x", and m_z under "y".',
        )
    elif weights.shape not in ((block.size,), (whole.size,)):
        shapes = " or ".join(f"({n},)" for n in sorted({2, 6, block.size, whole.size}))
        raise ValueError(f"`weights` must have shape {shapes}, not {weights.shape}.")
    if site.shape or not jnp.issubdtype(site.dtype, jnp.integer):
        raise TypeError(f"`site` must be one integer, not {site.dtype} of shape {site.shape}.")
    check(site, lambda n: 0 <= n < n_sites, f"`site` must be from 0 to {n_sites - 1}.")
    return _point_source(weights, site, operator.index(n_sites))


def plane_wave(
    kd: RealNumber | Chain,
    positions: RealList | Points,
    polar: RealNumber,
    azimuth: RealNumber = 0.0,
    *,
    amplitudes: Pair = (1.0, 0.0),
    polarization: Polarization | None = None,
    m: int | None = None,
    lmax: int | None = None,
) -> Complex[Array, "... n"]:
    """A plane wave's field, with its phase referred to the origin.

    Over a chain's substrate it includes the reflected wave. A wave that travels towards +x comes
    from the substrate, with its angles and its amplitude taken there.

    Args:
        kd: The host's wavenumber times the period, or a `Chain`, whose kd, lmax and cell count.
        positions: [N] along z, such as `range(N)`, or points [N, ..., 3], in periods.
        polar: The angle θ between +z and the direction of travel, in radians.
        azimuth: That direction's angle φ from +x.
        amplitudes: The complex E along θ̂ (TM) and φ̂ (TE). At θ = φ = 0 these are x̂ and ŷ.
        polarization: Keep only this pair. An oblique wave drives more than one, and on a straight
            chain of isotropic particles each responds on its own.
        m: Keep only this azimuthal order.
        lmax: The highest degree of the multipoles that it drives; 1 by default, or the chain's.
            With any chain on a substrate, 1 gives the field at points on either side of it.

    Returns:
        [N, ..., n]. For dipoles that is (E, η₀H), or one pair of them with `polarization`.

    Example:
        >>> drive = dc.plane_wave(1.8, range(8), polar=0.0)
        >>> print(drive.shape, f"{jnp.angle(drive[1, 0]):.4f}")  # At z = 1 the phase is kd.
        (8, 6) 1.8000
    """
    polar, azimuth = as_angles(polar, azimuth)
    amplitudes = as_finite("amplitudes", amplitudes)
    if polar.shape or amplitudes.shape != (2,):
        raise ValueError(
            "`plane_wave` takes one `polar`, one `azimuth` and two `amplitudes`. Use vmap for more."
        )
    positions = as_positions(positions)
    kd, surface = _at_points(kd, lmax)
    if surface is not None:
        _check_incidence(surface, direction(polar, azimuth))
    places, _ = _particles_at(kd, positions, inside=False)
    kd, block = _source_block(kd, lmax, polarization, m)
    return _by_site(_plane_wave(kd, places, polar, azimuth, amplitudes, block, surface), positions)


def _at_points(
    kd: RealNumber | Chain, lmax: int | None
) -> tuple[RealNumber | Chain, Surface | None]:
    """The chain to drive and its surface. On a substrate, `lmax` = 1 asks for the field itself."""
    if not isinstance(kd, Chain) or kd.substrate is None:
        return kd, None
    check_one_substrate(kd)
    probe = Chain(Particle(jnp.inf, jnp.inf), kd.kd, kd.substrate) if lmax == 1 else kd
    return probe, surface_of(kd.substrate, as_kd(kd.kd))


def _check_incidence(surface: Surface, direction: Float[Array, " 3"]) -> None:
    require(
        from_substrate(direction) | is_downward(direction),
        "This plane wave runs along the substrate's surface, where its reflection cancels it. One "
        "that falls straight onto the surface has polar = π/2 and azimuth = π.",
    )
    require(
        surface.transparent | ~from_substrate(direction),
        "A plane wave that travels towards +x comes from the substrate, and none comes out of a "
        "mirror or an absorber. One from the host has an azimuth between π/2 and 3π/2.",
    )


def dipole_source(
    kd: RealNumber | Chain,
    positions: RealList | Points,
    location: Point,
    moment: Moment,
    *,
    polarization: Polarization | None = None,
    m: int | None = None,
    lmax: int | None = None,
) -> Complex[Array, "... n"]:
    """The field of a fixed dipole anywhere in space, such as an emitter beside the chain.

    Over a chain's substrate it includes the reflected field, and the dipole must lie in the host.

    Args:
        kd: The host's wavenumber times the period, or a `Chain`, whose kd, lmax and cell count.
        positions: [N] along z, such as `range(N)`, or points [N, ..., 3], in periods.
        location: The dipole's (x, y, z), in periods. It must not lie on one of `positions` nor,
            if a chain is given, inside a particle. Under `jit` the field there is NaN.
        moment: Its Π, as (p_x, p_y, p_z, m_x, m_y, m_z).
        polarization: Keep only this pair, as for `plane_wave`.
        m: Keep only this azimuthal order.
        lmax: The highest degree of the multipoles that it drives; 1 by default.

    Returns:
        [N, ..., n]. For dipoles that is (E, η₀H), or one pair of them with `polarization`.

    Example:
        >>> drive = dc.dipole_source(1.8, range(8), (0, 0, 3.5), (0, 0, 1, 0, 0, 0))
        >>> print(abs(drive[:4, 2]).round(3))  # E_z at the first four sites.
        [0.051 0.101 0.293 3.691]
    """
    location, moment = as_emitter(location, moment)
    positions = as_positions(positions)
    kd, surface = _at_points(kd, lmax)
    places, size = _particles_at(kd, positions, inside=True)
    kd, block = _source_block(kd, lmax, polarization, m)
    if surface is not None:
        require(
            (kd * location[0] + surface.depth > 0)
            & is_in_reach(surface, kd, in_space(places), location).all(),
            "`location` must lie above the substrate's surface, which is at x = −height. Its way "
            f"to a site by that surface may be at most {HIGHEST / math.tau:.1f} wavelengths.",
        )
    field, hit = _dipole_source(kd, size, places, location, moment, block, surface)
    check(
        hit,
        np.logical_not,
        "`location` lies on a site or inside a particle, where its multipoles do not give the "
        "field. Move it outside or, to drive one site, use `point_source`.",
    )
    return _by_site(field, positions)


@exact
def to_channels(vectors: Pairs, *, polarization: Polarization = "x") -> Inexact[Array, "... 2"]:
    """Split a transverse pair's dipoles or drive into the channels q = 1 and q = 2.

    For (p_x, m_y) they are (p ± m)/√2: the paper's sums, scaled so that power is kept. Balanced
    particles never mix them. In either pair, q = 1 is the one that alone would radiate to +z.

    Args:
        vectors: [..., 2].
        polarization: "x" or "y".

    Returns:
        The channels q = 1 and q = 2, on the last axis.

    Example:
        >>> print(dc.to_channels([1.0, 1.0]).round(4))  # A Huygens source is all in the first.
        [1.4142 0.    ]
    """
    return _as_pairs("vectors", vectors) @ _channel_vectors(polarization)


@exact
def from_channels(channels: Pairs, *, polarization: Polarization = "x") -> Inexact[Array, "... 2"]:
    """The inverse of `to_channels`.

    Args:
        channels: [..., 2], with q = 1 first.
        polarization: "x" or "y".

    Returns:
        The pair's electric and magnetic components, on the last axis.

    Example:
        >>> print(dc.from_channels([0.0, 1.0]).round(4))
        [ 0.7071 -0.7071]
    """
    return _as_pairs("channels", channels) @ _channel_vectors(polarization).T


def _handedness(polarization: str) -> int:
    check_polarization(polarization)
    if polarization == "z":
        raise ValueError('The longitudinal pair "z" has no Huygens source and no channels.')
    return PAIR_ORDER[polarization]


def _channel_vectors(polarization: Polarization) -> Float[np.ndarray, "2 2"]:
    sign = _handedness(str(named_block(1, polarization, None).name))
    return np.array([[1, 1], [sign, -sign]]) / np.sqrt(2)


def _as_pairs(name: str, value: Pairs) -> Inexact[Array, "... 2"]:
    array = as_inexact(name, value)
    if array.shape[-1:] != (2,):
        raise ValueError(f"`{name}` must have shape [..., 2], not {array.shape}.")
    return array


def as_emitter(location: Point, moment: Moment) -> tuple[Float[Array, " 3"], Inexact[Array, " 6"]]:
    """Check one dipole's place and its moment (p, m)."""
    location, moment = as_coordinates("location", location), as_finite("moment", moment)
    if location.shape != (3,) or moment.shape != (6,):
        raise ValueError(
            f"`location` and `moment` must have shapes (3,) and (6,), not {location.shape} and "
            f"{moment.shape}. They are (x, y, z) and (p_x, p_y, p_z, m_x, m_y, m_z)."
        )
    return location, moment


def as_positions(positions: RealArray) -> Float[Array, "..."]:
    """Check places along z, which may be a `range`, or points in space."""
    positions = as_coordinates(
        "positions", np.asarray(positions) if isinstance(positions, range) else positions
    )
    if positions.ndim != 1 and positions.shape[-1:] != (3,):
        raise ValueError(
            f"`positions` must have shape [N] or [N, ..., 3], not {positions.shape}. "
            "For N sites a period apart, write range(N)."
        )
    return positions


def _particles_at(
    chain: RealNumber | Chain, positions: Array, *, inside: bool
) -> tuple[Array, Array | None]:
    """The places of a chain's particles for sites at `positions`, and their sizes if wanted."""
    if not isinstance(chain, Chain) or not (inside or isinstance(chain.particle, Cell)):
        return positions, None
    if positions.ndim > 2 or chain.particle.shape not in ((), (1,), (len(positions),)):
        raise ValueError("With a chain in place of kd, `positions` must be those of its sites.")
    particles, places = one_by_one(chain.particle, positions, len(positions))
    return jnp.asarray(places), particles.size_parameter


def _by_site(field: Complex[Array, "... n"], positions: Array) -> Complex[Array, "... k"]:
    """The particles of a cell share a row."""
    return field if len(field) == len(positions) else field.reshape(len(positions), -1)


def _source_block(
    kd: RealNumber | Chain, lmax: int | None, polarization: Polarization | None, m: int | None
) -> tuple[Float[Array, ""], Block]:
    """The kd and the block that a source is wanted in."""
    if isinstance(kd, Chain):
        block = _waves_of(kd, lmax, polarization, m)
        kd = kd.kd
    else:
        block = named_block(1 if lmax is None else as_lmax(lmax), polarization, m)
    return as_kd(kd), block if is_named(polarization, m) else Block(WHOLE, block.lmax)


def _waves_of(
    chain: Chain, lmax: int | None, polarization: Polarization | None, m: int | None
) -> Block:
    """The block that these keywords name for this chain's particles."""
    check_is_chain(chain)
    if lmax not in (None, chain.particle.lmax):
        raise ValueError(f"`lmax` is {lmax}, but the chain's is {chain.particle.lmax}.")
    return named_block(
        chain.particle.lmax, polarization, m, symmetry_of(chain.particle, chain.substrate)
    )


@jit_static("n_sites")
def _point_source(weights: Array, site: Array, n_sites: int) -> Complex[Array, "sites n"]:
    driven = jnp.arange(n_sites) == site
    return nan_unless(driven.any(), driven[:, None] * weights[None] + 0j)


@jit
def _plane_wave(
    kd: Array,
    positions: Array,
    polar: Array,
    azimuth: Array,
    amplitudes: Array,
    block: Block,
    surface: Surface | None,
) -> Complex[Array, "... n"]:
    way, field = direction(polar, azimuth), (amplitudes + 0j) @ transverse(polar, azimuth)
    return incident_waves(block, surface, way, field, kd * in_space(positions))


@jit
def _dipole_source(
    kd: Array,
    size: Array | None,
    positions: Array,
    location: Array,
    moment: Array,
    block: Block,
    surface: Surface | None,
) -> tuple[Complex[Array, "... n"], Array]:
    points = in_space(positions)
    separation = points - jnp.broadcast_to(location, points.shape)
    radius = jnp.zeros(()) if size is None else size / kd
    hit = on_particle(separation, radius, jnp.abs(location).max())[..., None]
    coupling, usable = translation(block, DIPOLES, kd, jnp.where(hit, 1, separation)), ~hit
    if surface is not None:
        source = jnp.broadcast_to(location, points.shape)
        usable &= (is_in_reach(surface, kd, points, location) & ~is_inside(surface, kd, location))[
            ..., None
        ]
        if block == DIPOLES:
            coupling = with_surface(coupling, DIPOLES, surface, kd, points, source)
        else:
            coupling += reflection_between(block, DIPOLES, surface, kd, points, source)
            usable &= ~is_inside(surface, kd, points)[..., None]
    return nan_unless(usable, coupling @ (moment + 0j)), hit
