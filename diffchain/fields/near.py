"""E and H around a finite chain or cluster."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.jit import jit
from diffchain._base.table import View
from diffchain._base.types import Points, SitePositions, SiteVectors
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import Positions, in_space
from diffchain.coupling.substrate.interface import Surface, surface_of
from diffchain.coupling.substrate.points import is_in_reach, with_surface
from diffchain.coupling.translation import translation
from diffchain.fields.arguments import (
    as_finite_chain,
    as_points,
    is_physical,
)
from diffchain.fields.chunks import PAIRS, sum_over_sources
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

# The error of Sommerfeld's integrals, in roundings.
_ROUNDINGS = 1e6


class Field(Solution):
    """The field at each point, in the units of the drive. Each point has a status of its own.

    Attributes:
        electric: E, as (x, y, z) on the last axis.
        magnetic: η₀H.
        error: The estimated error, relative to the length of (E, η₀H) at that point.
    """

    electric: Complex[Array, "... 3"]
    magnetic: Complex[Array, "... 3"]

    def _view(self) -> View:
        fields = self._values("electric", "magnetic")
        return View({f"|{name}|": np.linalg.norm(value) for name, value in fields.items()})


def near_field(
    chain: Chain,
    dipoles: SiteVectors,
    points: Points,
    *,
    positions: SitePositions | None = None,
    polarization: Polarization = X,
    m: int | None = None,
) -> Field:
    """The field that the multipoles of a finite chain or cluster make, at any distance.

    This is the scattered field: add the incident one for the total. Memory stays bounded for any
    number of points and particles, under `grad` too. Over a substrate it includes the reflected
    field, and points under the surface get the transmitted one.

    Args:
        chain: The chain, for its kd and, where known, the size of its particles. At a
            resonance's complex frequency, its `.vector` gives its field.
        dipoles: [N, n], as `finite_response` returns them.
        points: [..., 3] points (x, y, z), in periods.
        positions: [N] along z or [N, 3], in periods; z = 0 to N − 1 by default.
        polarization: The one that the multipoles stand for, if they are not all.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        A `Field`. A point on a particle, or inside the sphere of its `size_parameter`, gets NaN
        and `Status.ON_PARTICLE`. One whose way to a particle by a substrate's surface exceeds 9.5
        wavelengths gets `Status.TOO_FEW_TERMS`: use `far_field` there.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 8)
        >>> dipoles = dc.finite_response(chain, drive).dipoles
        >>> field = dc.near_field(chain, dipoles, (0, 0, 3.5))
        >>> print(f"{abs(field.electric[0]):.4f}")  # In the middle gap.
        2.1060
    """
    chain, dipoles, positions, block = as_finite_chain(
        chain, dipoles, positions, polarization, m, real=False
    )
    kd, size = chain.kd, contents(chain.particle)[0].size_parameter
    return _near_field(
        kd, size, dipoles, positions, as_points(points), block, surface_of(chain.substrate, kd)
    )


def on_particle(
    separation: Float[Array, "... 3"], radius: Float[Array, "..."], reach: Float[Array, "..."]
) -> Bool[Array, "..."]:
    """Whether a point is inside a radius, or at the centre to the rounding of `reach`."""
    rounding = 16 * jnp.finfo(separation.dtype).eps * (1 + reach)
    distance = jnp.linalg.norm(jax.lax.stop_gradient(separation), axis=-1)
    return (distance <= rounding) | (distance < radius - rounding)


def field_or_nan(values: Complex[Array, "... 6"], status: Array, error: Array) -> Field:
    """The `Field` of these six components, blank at the points that failed."""
    values = nan_unless((status == Status.OK)[..., None], values)
    return Field(status, error, values[..., :3], values[..., 3:])


def relative_to(values: Complex[Array, "... 6"], error: Float[Array, "..."]) -> Float[Array, "..."]:
    """An absolute error as a fraction of the field's length."""
    values, error = jax.lax.stop_gradient((values, error))
    return jnp.where(error == 0, 0, error / jnp.abs(values).sum(-1))


@jit
def _near_field(
    kd: Inexact[Array, ""],
    size: Inexact[Array, "..."] | None,
    dipoles: Inexact[Array, "sites n"],
    positions: Positions | None,
    points: Float[Array, "... 3"],
    block: Block,
    surface: Surface | None,
) -> Field:
    valid = is_physical(kd, dipoles, positions, points, surface and surface.index * surface.depth)
    inputs = kd, dipoles, positions, points, surface
    kd, dipoles, positions, points, surface = frozen_unless(valid, inputs)
    radii = jnp.broadcast_to(0.0 if size is None else (size / kd).real, len(dipoles))
    spheres = jnp.column_stack([in_space(positions, len(dipoles)), jax.lax.stop_gradient(radii)])

    def term(chunk: Array, some: Array, moments: Array) -> tuple[Array, Array, Array]:
        separation = chunk[:, None] - some[None, :, :3]
        hit = on_particle(separation, some[None, :, 3], jnp.abs(chunk).max(-1)[:, None])
        coupling = translation(DIPOLES, block, kd, jnp.where(hit[..., None], 1, separation))
        if surface is not None:
            coupling = with_surface(coupling, block, surface, kd, chunk[:, None], some[None, :, :3])
        fields = jnp.einsum("psij,sj->psi", coupling, moments + 0j)
        return fields.sum(1), (jnp.abs(fields.real) + jnp.abs(fields.imag)).sum((1, 2)), hit.any(1)

    flat = sum_over_sources(term, points.reshape(-1, 3), spheres, dipoles, PAIRS // block.lmax**2)
    values, scale, hit = (leaf.reshape(points.shape[:-1] + leaf.shape[1:]) for leaf in flat)
    near = surface is None or is_in_reach(surface, kd, points, spheres[:, :3].max(axis=0))
    status = first_failure(
        (valid, Status.INVALID_INPUT), (~hit, Status.ON_PARTICLE), (near, Status.TOO_FEW_TERMS)
    )
    # A phase k·r is only as good as the rounding of r.
    phase = jnp.abs(kd) * (jnp.abs(points).max(-1) + jnp.abs(spheres).max())
    roundings = 4 if surface is None else _ROUNDINGS
    error = relative_to(values, jnp.finfo(scale.dtype).eps * (roundings + phase) * scale)
    return field_or_nan(values, status, jnp.where(status == Status.OK, error, jnp.inf))
