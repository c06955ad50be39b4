"""The far field of a finite chain or cluster."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import known
from diffchain._base.chunks import map_in_chunks
from diffchain._base.jit import jit_static
from diffchain._base.types import RealArray, SitePositions, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import Positions, in_space
from diffchain.coupling.medium import HostInSpace
from diffchain.coupling.substrate.interface import Surface, surface_of
from diffchain.fields.arguments import as_angles, as_finite_chain, is_physical
from diffchain.fields.chunks import PAIRS, sum_over_sources
from diffchain.fields.half_spaces import cone_of, index_towards
from diffchain.fields.pattern import (
    Angles,
    FarField,
    Rows,
    amplitude,
    axial_index,
    azimuths,
    direction,
    far_field_or_nan,
    power_per_angle,
    power_per_polar_angle,
    squared_length,
)
from diffchain.fields.quadrature import band_limited_rule
from diffchain.status import Status, first_failure, frozen_unless

Dipoles = Inexact[Array, "sites n"]

# A cluster's grid grows as the square of its size, so the guess for traced positions is capped.
_TRACED_CLUSTER_SIZE = 128
# The direct sum costs N², and the other way 18 FFTs, which pay only on a long chain.
_FFT_SITES = 512
# That of the rules over the two half spaces, whose patterns have kinks.
_RULE_ERROR = 1e-9


class Extent(NamedTuple):
    """Bounds on k times a cluster's diameter, and on k times its width across z."""

    size: int
    width: int


def far_field(
    chain: Chain,
    dipoles: SiteVectors,
    polar: RealArray,
    azimuth: RealArray = 0.0,
    *,
    positions: SitePositions | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    max_size: float | None = None,
) -> FarField:
    """The far field, directivity and radiated power of a finite chain or cluster.

    The radiated power is integrated over the whole sphere, on a grid of its own that resolves
    every lobe, so it does not depend on the directions asked for.

    Args:
        chain: The chain, for its kd.
        dipoles: [N, n], as `finite_response` returns them.
        polar: The angles θ from +z, in radians.
        azimuth: The angles φ from +x. Broadcasts with `polar`.
        positions: [N] along z or [N, 3], in periods; z = 0 to N − 1 by default.
        polarization: The one that the multipoles stand for, if they are not all.
        m: The azimuthal order, in place of `polarization`.
        max_size: A bound on k times the diagonal of the box around the particles, which sets the
            grid. It is measured where kd and the positions are known. Under `jit` and `vmap` it
            defaults to π·N, and to at most 128 for [N, 3] positions. With a substrate, k is
            that of the denser medium, and the box holds the particles' images too.

    Returns:
        A `FarField`, with phases referred to the origin; `Status.TOO_FEW_TERMS` if the particles
        reach beyond `max_size`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 8)
        >>> dipoles = dc.finite_response(chain, drive).dipoles
        >>> print(f"{dc.far_field(chain, dipoles, 0.0).directivity:.3f}")  # Along +z.
        2.293
    """
    chain, dipoles, positions, block = as_finite_chain(chain, dipoles, positions, polarization, m)
    kd = chain.kd
    surface = surface_of(chain.substrate, kd)
    extent = bound_extent(kd, positions, len(dipoles), max_size, surface)
    return _far_field(kd, dipoles, positions, *as_angles(polar, azimuth), block, extent, surface)


def check_max_size(max_size: float | None) -> None:
    """Raise unless this can bound a size."""
    if max_size is not None and not 0 < max_size < math.inf:
        raise ValueError(f"`max_size` must be positive and finite, not {max_size}.")


def bound_extent(
    kd: Float[Array, ""],
    positions: Positions | None,
    count: int,
    max_size: float | None,
    surface: Surface | None = None,
) -> Extent:
    """The bounds: `max_size`, or measured, or the defaults for traced values."""
    cluster = positions is not None and positions.ndim == 2
    wavenumber = known(kd)
    points = np.array([0, count - 1]) if positions is None else known(positions)
    check_max_size(max_size)
    if surface is not None:
        return _over_surface(kd, surface, points, count, max_size)
    if max_size is not None:
        size = width = max_size
    elif wavenumber is None or points is None:
        size = width = min(math.pi * count, _TRACED_CLUSTER_SIZE if cluster else math.inf)
    else:
        box = np.atleast_1d(np.ptp(points, axis=0)) * wavenumber * 1.001
        size, width = math.hypot(*box), math.hypot(*box[:-1])
    return Extent(rounded_up(size), rounded_up(width) if cluster else 0)


def _over_surface(
    kd: Float[Array, ""],
    surface: Surface,
    points: np.ndarray | None,
    count: int,
    max_size: float | None,
) -> Extent:
    """The bounds on the phase along z, and on half the `span` across."""
    wavenumber, n, depth = map(known, (kd, surface.given_index, surface.depth))
    if wavenumber is None or n is None or depth is None or points is None:
        return Extent(
            rounded_up(max_size or 1.5 * math.pi * count), rounded_up(min(max_size or 0, 64))
        )
    index = max(float(n.real), 1) if np.isfinite(n) and n.imag == 0 else 1
    x, y, z = 1.001 * wavenumber * (points.T if points.ndim == 2 else np.outer([0, 0, 1], points))
    width = index * (1.001 * depth + x.max() + np.ptp(y) / 2) + 3.003 * (index - 1)
    return Extent(
        rounded_up(max_size or index * np.ptp(z) + 2 * width),
        rounded_up(min(max_size or width, 2 * width)),
    )


def bound_width(kd: Float[Array, ""], positions: Positions | None, max_size: float | None) -> int:
    """A bound on k times the width across z alone. Traced values get the least bound."""
    wavenumber, points = known(kd), None if positions is None else known(positions)
    if max_size is None and wavenumber is not None and points is not None and points.ndim == 2:
        return rounded_up(1.001 * wavenumber * math.hypot(*np.ptp(points[:, :2], axis=0)))
    return rounded_up(max_size or 0)


def rounded_up(size: float | np.ndarray) -> int:
    """Round a size up to a power of two, so that similar chains share compiled code."""
    return 2 ** math.ceil(math.log2(max(size, 16)))


def radiated_power(
    kd: Float[Array, ""],
    dipoles: Dipoles,
    positions: Positions | None,
    block: Block,
    extent: Extent,
    emitter: tuple[Inexact[Array, "1 n"], Float[Array, "1 3"]] | None = None,
    surface: Surface | None = None,
) -> tuple[Float[Array, " sides"], Array, Float[Array, ""]]:
    """The integral of the far field on each side, whether the grid resolves it, and its error.

    An `emitter` in space is kept apart, so that a straight chain is summed once for each ring.
    """
    if surface is not None:
        return _by_sides(
            kd, dipoles, positions, Rows(block, None, extent.width, surface), extent.size, emitter
        )
    polar, weights = band_limited_rule(extent.size + 2 * block.lmax + 6, kd.dtype)
    if extent.width == 0:
        transform = _transform(kd, dipoles, positions, polar, jnp.zeros_like(polar))
        density = map_in_chunks(
            lambda ring: power_per_polar_angle(ring[0], ring[1], Rows(block)),
            (transform, polar),
            PAIRS,
        )
    else:
        azimuth = azimuths(extent.width, block.lmax, kd.dtype)[None]

        def rings(angles: Array) -> Array:
            transform = _transform(kd, dipoles, positions, angles[:, None], azimuth)
            if emitter is not None:
                transform += _transform(kd, *emitter, angles[:, None], azimuth)
            waves = amplitude(transform, angles[:, None], azimuth, Rows(block))
            return squared_length(waves).mean(-1) * jnp.sin(angles) / 2

        density = map_in_chunks(rings, polar, max(1, PAIRS // (azimuth.size * block.lmax)))
    power = density @ weights

    points = in_space(positions, len(dipoles))
    points = points if emitter is None else jnp.concatenate([points, emitter[1]])
    box = jax.lax.stop_gradient(kd * jnp.ptp(points, axis=0))
    size = jnp.linalg.norm(box)
    resolved = (size <= extent.size) & (jnp.linalg.norm(box[:2]) <= extent.width)
    # Dipoles that cancel each other's radiation leave fewer good digits.
    cancellation = jnp.sqrt(squared_length(dipoles).sum() / jnp.where(power == 0, 1, power))
    error = jnp.finfo(power.dtype).eps * (16 + size) * (1 + cancellation)
    return power[None], resolved, jax.lax.stop_gradient(error)


def _by_sides(
    kd: Float[Array, ""],
    dipoles: Dipoles,
    positions: Positions | None,
    rows: Rows,
    size: int,
    emitter: tuple[Inexact[Array, "1 n"], Float[Array, "1 3"]] | None,
) -> tuple[Float[Array, " 2"], Array, Float[Array, ""]]:
    """`radiated_power` over a substrate."""
    angle, weights = band_limited_rule(size + 2 * rows.block.lmax + 40, kd.dtype)
    # The two outer half turns are at most half as wide as the whole cone.
    outer, steps = band_limited_rule(size // 2 + 2 * rows.block.lmax + 40, kd.dtype)
    angle = jnp.concatenate([outer, math.pi + angle, math.tau + outer])
    transform, rows = _in_rows(
        kd, dipoles, positions, cone_of(rows.surface, angle)[0], rows, emitter
    )
    sides = power_per_angle(transform, angle, rows) @ jnp.concatenate([steps, weights, steps])
    z = in_space(positions, len(dipoles))[:, 2]
    length = kd * jnp.ptp(z if emitter is None else jnp.append(z, emitter[1][0, 2]))
    resolved = rows.resolved & (length * cone_of(rows.surface, jnp.zeros_like(kd))[0] <= size)
    cancellation = jnp.sqrt(squared_length(dipoles).sum() / jnp.where(sides.any(), sides.sum(), 1))
    error = _RULE_ERROR + jnp.finfo(kd.dtype).eps * (16 + length) * (1 + cancellation)
    return sides, resolved, jax.lax.stop_gradient(error)


def _in_rows(
    kd: Float[Array, ""],
    dipoles: Dipoles,
    positions: Positions | None,
    axial: Float[Array, "..."],
    rows: Rows,
    emitter: tuple[Inexact[Array, "1 n"], Float[Array, "1 3"]] | None = None,
) -> tuple[Complex[Array, "... size"], Rows]:
    """The transform of each row of particles along z, at these k_z/k, and where the rows lie."""
    beta_d, parts, places = kd * axial.ravel(), [], []
    groups = [] if emitter is None else [emitter]
    if positions is None or positions.ndim == 1:
        parts, places = [axial_transform(beta_d, dipoles, positions)], [jnp.zeros((1, 3), kd.dtype)]
    else:
        groups.append((dipoles, positions))
    if groups:
        parts.append(HostInSpace().by_row(beta_d, [(each[None], at) for each, at in groups]))
        rows = rows._replace(across=kd * jnp.concatenate(places + [at for _, at in groups])[:, :2])
    return jnp.concatenate(parts, axis=1).reshape(*axial.shape, -1), rows


@jit_static("extent")
def _far_field(
    kd: Float[Array, ""],
    dipoles: Dipoles,
    positions: Positions | None,
    polar: Angles,
    azimuth: Angles,
    block: Block,
    extent: Extent,
    surface: Surface | None,
) -> FarField:
    inputs = kd, dipoles, positions, polar, azimuth
    valid = is_physical(*inputs, surface and surface.index * surface.depth)
    kd, dipoles, positions, polar, azimuth, surface = frozen_unless(valid, (*inputs, surface))
    power, resolved, error = radiated_power(kd, dipoles, positions, block, extent, None, surface)
    rows = Rows(block, surface=surface)
    if surface is None:
        transform = _transform(kd, dipoles, positions, polar, azimuth)
    else:
        transform, rows = _in_rows(
            kd, dipoles, positions, axial_index(surface, polar, azimuth), rows
        )
    status = first_failure((valid, Status.INVALID_INPUT), (resolved, Status.TOO_FEW_TERMS))
    waves, index = (
        amplitude(transform, polar, azimuth, rows),
        index_towards(surface, direction(polar, azimuth)),
    )
    return far_field_or_nan(waves, power, status, jnp.where(resolved, error, jnp.inf), index)


def axial_transform(
    beta_d: Float[Array, "..."], dipoles: Dipoles, positions: Float[Array, " sites"] | None = None
) -> Complex[Array, "... n"]:
    """Sum Π_n·exp(−i·βd·z_n) over the sites of a straight chain."""
    if positions is None and len(dipoles) >= _FFT_SITES:
        return _uniform_transform(beta_d, dipoles)
    z = in_space(positions, len(dipoles))[:, 2:]
    return _direct_transform(beta_d[..., None], dipoles, z)


def _transform(
    kd: Float[Array, ""], dipoles: Dipoles, positions: Array | None, polar: Angles, azimuth: Angles
) -> Complex[Array, "... n"]:
    if positions is None or positions.ndim == 1:
        return axial_transform(kd * jnp.cos(polar), dipoles, positions)
    return _direct_transform(kd * direction(polar, azimuth), dipoles, positions)


def _direct_transform(
    wavevectors: Float[Array, "... axes"], dipoles: Dipoles, positions: Float[Array, "sites axes"]
) -> Complex[Array, "... n"]:
    def term(chunk: Array, block: Array, moments: Array) -> Array:
        return jnp.exp(-1j * (chunk @ block.T)) @ (moments + 0j)

    flat = sum_over_sources(term, wavevectors.reshape(-1, positions.shape[1]), positions, dipoles)
    return flat.reshape(*wavevectors.shape[:-1], dipoles.shape[1])


def _uniform_transform(beta_d: Float[Array, "..."], dipoles: Dipoles) -> Complex[Array, "... n"]:
    """Sum a uniform chain in O(N log N), by a Taylor series about the points of an FFT's grid."""
    count = len(dipoles)
    length = 2 ** math.ceil(math.log2(2 * count))
    nearest = jnp.round(beta_d * (length / (2 * math.pi)))
    step = (-0.5j * count * (beta_d - nearest * (2 * math.pi / length)))[..., None]
    index = nearest.astype(int) % length
    lever = jnp.arange(count, dtype=beta_d.dtype)[:, None] * (2 / count) - 1

    def add(total: Array, order: Array) -> tuple[Array, None]:
        derivative = jnp.fft.fft(lever**order * dipoles, length, axis=0)[index]
        return derivative + total * step / (order + 1), None

    # |step| ≤ π/4, so 18 terms reach rounding.
    zero = jnp.zeros((*beta_d.shape, dipoles.shape[1]), jnp.result_type(step, dipoles))
    total, _ = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zero, jnp.arange(17, -1, -1))
    return total * jnp.exp(step)
