"""From the transform of the dipoles, S = Σ Π_n·exp(−ik·r_n), to the far field."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.jit import jit
from diffchain._base.table import View
from diffchain.coupling.angular import plane_waves
from diffchain.coupling.block import Block
from diffchain.coupling.substrate.interface import Surface
from diffchain.fields.half_spaces import far_vectors, index_towards, power_by_side
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, nan_unless

Angles = Float[Array, "..."]

# Unless told more, a pattern is integrated for rows up to this k·distance apart.
WIDEST = 16


class FarField(Solution):
    """The field far away: E = `amplitude`·exp(ikr)/(kr), and η₀H = r̂ × E.

    In a substrate of index n the phase is n·kr, and H and the intensity are n times as large. No
    far field enters a substrate that absorbs.

    Attributes:
        amplitude: The components along θ̂ and φ̂, on the last axis.
        intensity: The power into unit solid angle, |amplitude|²/(4π).
        directivity: The intensity over its mean; 0 if nothing is radiated.
        radiated: The intensity integrated over all directions.
        substrate: The part of `radiated` that goes into the substrate, or None without one.
        error: The estimated relative error of `radiated`.
    """

    amplitude: Complex[Array, "... 2"]
    intensity: Float[Array, "..."]
    directivity: Float[Array, "..."]
    radiated: Float[Array, "..."]
    substrate: Float[Array, "..."] | None = None

    def _view(self) -> View:
        return View(self._values("directivity", "intensity", "radiated") | in_substrate(self))


def in_substrate(result: Solution) -> dict[str, Array]:
    """The substrate's part of a result's radiated power, by name, if it has one."""
    part = getattr(result, "substrate", None)
    return {} if part is None else {"of that, into the substrate": part}


def direction(polar: Angles, azimuth: Angles) -> Float[Array, "... 3"]:
    """The unit vector r̂."""
    polar, azimuth = jnp.broadcast_arrays(polar, azimuth)
    sin = jnp.sin(polar)
    return jnp.stack([sin * jnp.cos(azimuth), sin * jnp.sin(azimuth), jnp.cos(polar)], axis=-1)


def transverse(polar: Angles, azimuth: Angles) -> Float[Array, "... 2 3"]:
    """The unit vectors θ̂ and φ̂."""
    polar, azimuth = jnp.broadcast_arrays(polar, azimuth)
    cos, sin = jnp.cos(azimuth), jnp.sin(azimuth)
    down = jnp.stack([jnp.cos(polar) * cos, jnp.cos(polar) * sin, -jnp.sin(polar)], axis=-1)
    return jnp.stack([down, jnp.stack([-sin, cos, 0 * cos], axis=-1)], axis=-2)


def axial_index(surface: Surface | None, polar: Angles, azimuth: Angles) -> Float[Array, "..."]:
    """The k_z/k of the far field in each direction, at which it needs the multipoles' transform."""
    if surface is None:
        return jnp.cos(polar)
    towards = direction(polar, azimuth)
    return index_towards(surface, towards) * towards[..., 2]


class Rows(NamedTuple):
    """What radiates: rows of multipoles in `block` that are parallel to z.

    `across` is k times their (x, y), or None for one row on the axis. `width` bounds its range,
    or over a `surface` half the `span`.
    """

    block: Block
    across: Float[Array, "rows 2"] | None = None
    width: int = WIDEST
    surface: Surface | None = None

    @property
    def resolved(self) -> Bool[Array, ""] | bool:
        """Whether the azimuths of `power_per_polar_angle` are enough."""
        if self.surface is not None:
            return span(self.surface, self.across) <= 2 * self.width
        return self.across is None or jnp.linalg.norm(jnp.ptp(self.across, axis=0)) <= self.width


def span(surface: Surface, across: Float[Array, "rows 2"] | None) -> Float[Array, ""]:
    """How finely the pattern varies around a ring, as a phase.

    That is the phase between two rows or their images, and more beside a dense substrate's
    critical angle.
    """
    index = jnp.where(surface.transparent, jnp.maximum(surface.index.real, 1), 1)
    highest, wide = (0, 0) if across is None else (across[:, 0].max(), jnp.ptp(across[:, 1]))
    return index * (2 * (surface.depth + highest) + wide) + 6 * (index - 1)


def azimuths(width: int, lmax: int, dtype: np.dtype) -> Float[Array, " azimuths"]:
    """The equal steps that integrate the pattern of sources up to k·distance = `width` apart."""
    count = width + math.ceil(12 * width ** (1 / 3)) + 2 * lmax + 2
    return jnp.arange(count, dtype=dtype) * (2 * math.pi / count)


def amplitude(
    transform: Inexact[Array, "... n"], polar: Angles, azimuth: Angles, rows: Rows
) -> Complex[Array, "... 2"]:
    """The far field, which by reciprocity is the multipoles' overlap with each plane wave."""
    block, across, _, surface = rows
    if surface is not None:
        field = far_vectors(block, surface, across, transform + 0j, direction(polar, azimuth))
        return (transverse(polar, azimuth) * field[..., None, :]).sum(-1)
    if across is not None:
        phases = jnp.exp(-1j * jnp.tensordot(direction(polar, azimuth)[..., :2], across.T, 1))
        each = transform.reshape(*transform.shape[:-1], len(across), block.size)
        transform = jnp.einsum(
            "...k,...kn->...n", phases[(None,) * (each.ndim - 1 - phases.ndim)], each
        )
    order = block.waves.order.astype(azimuth.dtype)[(None,) * azimuth.ndim]
    turn = jnp.exp(-1j * azimuth[..., None] * order)[..., None, :]
    return _overlaps(plane_waves(block.waves, polar) * turn, transform, block).sum(-1)


def _overlaps(parts: Array, transform: Array, block: Block) -> Complex[Array, "... 2 waves"]:
    waves = block.as_waves(transform)[..., None, :]
    return parts.conj()[(None,) * (waves.ndim - parts.ndim)] * waves


def squared_length(vectors: Inexact[Array, "... n"]) -> Float[Array, "..."]:
    """The squared length |v|², whose derivatives are right at v = 0 too."""
    return square_size(vectors).sum(-1)


@jit
def unit(vectors: Inexact[Array, "... n"]) -> Inexact[Array, "... n"]:
    """Divide each vector by its length, whatever its units. A zero vector gives NaN."""
    vectors = vectors / jax.lax.stop_gradient(jnp.abs(vectors).max(-1, keepdims=True))
    return vectors / jnp.sqrt(squared_length(vectors))[..., None]


def power_per_polar_angle(
    transform: Inexact[Array, "... n"], polar: Angles, rows: Rows
) -> Float[Array, "..."]:
    """The radiated power dP/dθ. On the axis, the orders m radiate without interference."""
    block = rows.block
    if rows.across is None:
        overlaps, order = (
            _overlaps(plane_waves(block.waves, polar), transform, block),
            block.waves.order,
        )
        of_order = (order[:, None] == np.unique(order)).astype(overlaps.dtype)
        density = squared_length(jnp.tensordot(overlaps, of_order, 1)).sum(-1)
    else:
        azimuth = azimuths(rows.width, block.lmax, polar.dtype)[(None,) * polar.ndim]
        waves = amplitude(transform[..., None, :], polar[..., None], azimuth, rows)
        density = squared_length(waves).mean(-1)
    return density * jnp.sin(polar)[(None,) * (density.ndim - polar.ndim)] / 2


def power_per_angle(
    transform: Inexact[Array, "... n"], angle: Angles, rows: Rows
) -> Float[Array, "sides ..."]:
    """The power for a unit step in the angle of `cone_of`: into the host, and any substrate."""
    if rows.surface is None:
        return power_per_polar_angle(transform, angle, rows)[None]
    return power_by_side(rows.block, rows.surface, rows.across, rows.width, transform + 0j, angle)


def far_field_or_nan(
    waves: Complex[Array, "... 2"],
    sides: Float[Array, " sides"],
    status: Array,
    error: Array,
    index: Array | int = 1,
) -> FarField:
    """The `FarField` of these amplitudes in media of this `index`, with the power to each side."""
    squared, radiated = index * squared_length(waves), sides.sum()
    values = (
        waves,
        squared / (4 * jnp.pi),
        squared / jnp.where(radiated == 0, 1, radiated),
        radiated,
    )
    return FarField(status, error, *nan_unless(status == Status.OK, (*values, *sides[1:])))
