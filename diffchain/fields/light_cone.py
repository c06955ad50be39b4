"""The radiation of a chain without end, as an integral over the real βd inside the light cone.

The integrand peaks where M⁻¹ does, so the panels are adapted to M⁻¹, which is cheap.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.checks import known
from diffchain._base.jit import jit, jit_static
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.substrate.interface import surface_of
from diffchain.fields.half_spaces import cone_of, index_towards
from diffchain.fields.pattern import (
    Angles,
    FarField,
    Rows,
    amplitude,
    axial_index,
    direction,
    far_field_or_nan,
    power_per_angle,
    power_per_polar_angle,
)
from diffchain.fields.quadrature import Panels, adapted_panels, integrate, nodes
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.matrix import bloch_matrix_of
from diffchain.special.elementary import square_size
from diffchain.status import Status, first_failure, frozen_unless

Real = Float[Array, "..."]

# That of `reflection`, so that an end's pattern is refused no sooner than its solution.
TOLERANCE = 1e-8
# Halvings of the worst panel, fixed for the compiled shapes. Each light line's logarithm and each
# narrow peak takes one for every factor of two in its scale.
_RADIATION_SPLITS = 44
_SPLITS_PER_ORDER = 80


def radiating(
    bloch: BlochMatrix, beta_d: Real, vectors: Complex[Array, "... n"]
) -> tuple[Complex[Array, "... rows"], Rows]:
    """Turn a chain's transform into radiating rows. βd matches the last of the leading axes."""
    site, medium = bloch.site, bloch.medium
    if site.lone:  # The phases of `by_row` are all 1, and would cost a twentieth of a far field.
        return vectors, Rows(site.block, surface=medium.surface)
    places, shape = jnp.asarray(site.offsets), vectors.shape[:-1]
    each = vectors.reshape(-1, site.count, site.block.size)
    values = medium.by_row(jnp.broadcast_to(beta_d, shape).ravel(), [(each, places)])
    return values.reshape(*shape, -1), Rows(
        site.block, medium.across(bloch.kd, places), surface=medium.surface
    )


def _responses(bloch: BlochMatrix, beta_d: Real) -> Complex[Array, "n ... n"]:
    """The multipoles under each wave of the block, at the strength of `wave_scale`."""
    return jnp.moveaxis(bloch.resolvent(beta_d) * bloch.scale[(None,) * (beta_d.ndim + 1)], -1, 0)


def cone_panels(block: Block, sites: int, *chains: Chain) -> Panels:
    """Make panels in the angle of `cone_of`, for a source on this many sites among these chains."""
    values = [known(chain.kd) for chain in chains]
    # Each multiple of π brings two more light lines into the cone.
    orders = sum(0 if kd is None else int(kd // math.pi) for kd in values)
    splits = _RADIATION_SPLITS * len(chains) + orders * _SPLITS_PER_ORDER
    least = 4 if chains[0].substrate is None else 8  # Its reflection makes fringes.
    return _cone_panels(chains, (least + sites // 2) * (1 + orders), splits, block)


def cone_nodes(chain: Chain, panels: Panels) -> Real:
    """The values of βd at the nodes of `cone_panels`."""
    return chain.kd * cone_of(surface_of(chain.substrate, chain.kd), nodes(panels))[0]


@jit_static("initial", "splits")
def _cone_panels(chains: tuple[Chain, ...], initial: int, splits: int, block: Block) -> Panels:
    bloch_matrices = [bloch_matrix_of(chain, block) for chain in jax.lax.stop_gradient(chains)]

    def density(bloch: BlochMatrix, polar: Array) -> Array:
        axial, slope = cone_of(bloch.medium.surface, polar)
        beta_d = bloch.kd * axial
        if bloch.medium.surface is not None:  # The pattern of each wave is dear, and smooth.
            return (square_size(_responses(bloch, beta_d)) @ bloch.scale**2).sum(0) * slope
        waves, rows = radiating(bloch, beta_d, _responses(bloch, beta_d))
        return power_per_polar_angle(waves, polar, rows).sum(0)

    def total(polar: Array) -> Array:
        return jnp.stack([density(bloch, polar) for bloch in bloch_matrices]).sum(0)

    half_turns = 1 if chains[0].substrate is None else 3
    return adapted_panels(total, half_turns, initial, splits, bloch_matrices[0].kd.dtype)


def radiated_into_cone(
    panels: Panels, transform: Complex[Array, "... panels order n"], rows: Rows
) -> tuple[Real, Real]:
    """The power to each side from the transform at `cone_nodes`, and its relative error."""
    sides, errors = integrate(panels, power_per_angle(transform, nodes(panels), rows))
    power, error = sides.sum(0), errors.sum(0)
    error = jnp.where(rows.resolved, error / jnp.where(power == 0, 1, power), jnp.inf)
    return sides, jax.lax.stop_gradient(error)


@jit
def cone_and_angles(
    chain: Chain, panels: Panels, polar: Angles, azimuth: Angles
) -> Float[Array, " all"]:
    """The values of βd at the nodes of `cone_panels`, and then at the angles asked for."""
    axial = axial_index(surface_of(chain.substrate, chain.kd), polar, azimuth)
    return jnp.append(cone_nodes(chain, panels), chain.kd * axial)


def far_field_in_cone(
    panels: Panels,
    transform: Complex[Array, "all n"],
    polar: Angles,
    azimuth: Angles,
    dark: Bool[Array, "..."],
    status: Array,
    error: Float[Array, ""] | float,
    tolerance: Float[Array, ""],
    rows: Rows,
    incident: float | None = None,
) -> FarField:
    """The `FarField` from the transform at `cone_and_angles`, which has this `status` and `error`.

    It is zero at the `dark` angles, along the chain: only |m| = 1 radiates there, and M diverges
    in that very channel. The error is relative to the radiated power, or to the `incident` one.
    """
    transform, polar, azimuth = frozen_unless(status == Status.OK, (transform, polar, azimuth))
    on_rule, asked = jnp.split(transform, [nodes(panels).size])
    width, shape = transform.shape[1], axial_index(rows.surface, polar, azimuth).shape
    asked = jnp.where(dark[..., None], 0, asked.reshape(*shape, width))
    power, missed = radiated_into_cone(panels, on_rule.reshape(len(panels), -1, width), rows)
    if incident is not None:
        missed *= jax.lax.stop_gradient(power).sum() / incident
    error = error + jnp.where(status == Status.OK, missed, 0)
    accurate = (error <= tolerance) & jnp.isfinite(asked).all()
    status = first_failure((status == Status.OK, status), (accurate, Status.INACCURATE))
    index = index_towards(rows.surface, direction(polar, azimuth))
    return far_field_or_nan(amplitude(asked, polar, azimuth, rows), power, status, error, index)
