"""The far field and the power budget of a semi-infinite chain, whose end is an antenna."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain._base.checks import resolve_tolerance
from diffchain._base.jit import jit
from diffchain._base.types import RealArray, RealList, RealNumber, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import AnyParticle
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import absorption, loss_matrix
from diffchain.coupling.substrate.interface import surface_of
from diffchain.fields.arguments import as_angles, is_physical
from diffchain.fields.light_cone import (
    cone_and_angles,
    cone_nodes,
    cone_panels,
    far_field_in_cone,
    radiated_into_cone,
)
from diffchain.fields.pattern import Angles, FarField, Rows
from diffchain.fields.power import BALANCE, Power, budget
from diffchain.fields.quadrature import Panels
from diffchain.infinite.absorption import bulk_loss, loss_if_any
from diffchain.semi_infinite import HalfChain, semi_infinite_response
from diffchain.semi_infinite.half import as_half_chain, names_block
from diffchain.semi_infinite.reflected import tolerance_for
from diffchain.semi_infinite.response import SemiInfiniteResponse, driven_termination
from diffchain.semi_infinite.termination import beside
from diffchain.semi_infinite.transform import EndTransform, end_transform
from diffchain.status import Status, first_failure, frozen_unless


def end_far_field(
    chain: Chain | HalfChain,
    polar: RealArray,
    azimuth: RealArray = 0.0,
    *,
    drive: SiteVectors | None = None,
    mode: int = 0,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> FarField:
    """The pattern and directivity of the chain on n ≥ 0, fed by a guided mode or by a drive.

    The beam straight off the end is at `polar` = π. Towards `polar` = 0, along the chain, the
    field falls to zero as the inverse logarithm of the angle.

    Args:
        chain: One particle and one real kd, or its `half_chain`; use `jax.vmap` for more.
        polar: The angles θ from +z, in radians.
        azimuth: The angles φ from +x. Broadcasts with `polar`.
        drive: The incident field on sites 0 to K − 1, as for `semi_infinite_response`.
        mode: Without a `drive`, the slot of `reflection(chain).incident` that feeds the end; 0 is
            the most tightly bound. It brings unit power, so 4π·`intensity` is the realized gain.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest relative error that counts as OK; 1e-8, or 1e-7 on a substrate.

    Returns:
        A `FarField`, with phases referred to z = 0. It has `Status.NO_GUIDED_MODE` if the mode
        does not exist, and may have `Status.INACCURATE` for a mode within about 1e-4 of the light
        line, whose beam is too narrow to integrate.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(f"{dc.end_far_field(chain, jnp.pi).directivity:.3f}")
        7.081
    """
    half = as_half_chain(chain, polarization, m)
    tolerance = tolerance_for("end_far_field", tolerance, half)
    slots, block = len(half.incident.found), half.bloch.site.block
    if not isinstance(mode, int | np.integer) or not 0 <= mode < slots:
        raise ValueError(f"`mode` must be a Python integer from 0 to {slots - 1}, not {mode!r}.")
    if drive is not None and mode:
        raise ValueError("Give a `drive` or a `mode`, not both.")
    polar, azimuth = as_angles(polar, azimuth)
    termination, _ = driven_termination(half, end, gaps, drive, names_block(chain, polarization, m))
    cone = cone_panels(block, termination.sites, half.chain)
    beta_d = cone_and_angles(half.chain, cone, polar, azimuth)
    fed = _with_one_mode(half, mode) if drive is None else half
    transform = end_transform(fed, beta_d, drive=drive, end=end, gaps=gaps, tolerance=tolerance)
    return _far_field(transform, half.chain, cone, polar, azimuth, tolerance, block)


def semi_infinite_power(
    chain: Chain | HalfChain,
    drive: SiteVectors,
    *,
    end: AnyParticle | None = None,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Power:
    """Where the power of a drive near the end of the chain on n ≥ 0 goes.

    What the guided modes carry past the end and the drive counts as guided, even if they lose it
    later.

    Args:
        chain: One particle and one real kd, or its `half_chain`; use `jax.vmap` for more.
        drive: The incident field on sites 0 to K − 1, as for `semi_infinite_response`.
        end: The particles on sites 0 to K − 1, as for `reflection`.
        gaps: The distances from each of the first sites to the next, as for `reflection`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest imbalance that counts as OK; 1e-8 by default.

    Returns:
        A `Power`, whose guided part towards −z is zero.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> power = dc.semi_infinite_power(chain, drive)
        >>> print(f"{power.guided[0] / power.delivered:.4f} {power.radiated / power.delivered:.4f}")
        0.5366 0.4634
    """
    half = as_half_chain(chain, polarization, m)
    bulk, block = half.chain, half.bloch.site.block
    end = end if end is None or bulk.substrate is None else beside(bulk, end)[0]  # Once for all.
    tolerance = resolve_tolerance("semi_infinite_power", tolerance, BALANCE, bulk.kd)
    if drive is None:
        raise ValueError("Give a `drive`. For an incident mode, use `end_far_field`.")
    sites = driven_termination(half, end, gaps, drive, names_block(chain, polarization, m))[0].sites
    options: dict[str, Any] = {"drive": drive, "end": end, "gaps": gaps, "tolerance": tolerance}
    response = semi_infinite_response(half, sites=np.arange(sites), **options)
    cone, loss = cone_panels(block, sites, bulk), loss_if_any(bulk, block)
    transform = end_transform(half, cone_nodes(bulk, cone), loss=loss, **options)
    return _power(bulk, end, response, transform, cone, tolerance, block)


@jit
def _with_one_mode(half: HalfChain, mode: Int[Array, ""] | int) -> HalfChain:
    """Drop the other incident modes, so that a light-line mode cannot spoil the status."""
    poles = half.incident
    wanted = poles.found & (jnp.arange(len(poles.found)) == mode)
    return eqx.tree_at(lambda half: half.incident, half, poles.select(wanted, 1))


@jit
def _far_field(
    transform: EndTransform,
    chain: Chain,
    cone: Panels,
    polar: Angles,
    azimuth: Angles,
    tolerance: Float[Array, ""],
    block: Block,
) -> FarField:
    kd = chain.kd
    # A mode of unit amplitude carries the power 1/2.
    value = transform.value if transform.value.ndim == 2 else math.sqrt(2) * transform.value[:, 0]
    # The beam of a still wider mode passes between the nodes, which then agree on no radiation.
    seen = transform.incident.log_light_line_offset[0].real > 0.6 * np.log(jnp.finfo(kd.dtype).eps)
    status = first_failure(
        (is_physical(kd, polar, azimuth), Status.INVALID_INPUT),
        (transform.ok, transform.status),
        (seen | (transform.value.ndim == 2), Status.INACCURATE),
    )
    rows = Rows(block, transform.across, surface=surface_of(chain.substrate, kd))
    dark = jnp.cos(polar) == 1
    return far_field_in_cone(
        cone, value, polar, azimuth, dark, status, transform.error, tolerance, rows
    )


@jit
def _power(
    bulk: Chain,
    end: AnyParticle | None,
    response: SemiInfiniteResponse,
    transform: EndTransform,
    cone: Panels,
    tolerance: Float[Array, ""],
    block: Block,
) -> Power:
    status = first_failure((response.ok, response.status), (transform.ok, transform.status))
    inputs = bulk, end, response.dipoles, transform
    bulk, end, dipoles, transform = frozen_unless(status == Status.OK, inputs)
    rows = Rows(block, transform.across, surface=surface_of(bulk.substrate, bulk.kd))
    radiated, _ = radiated_into_cone(cone, transform.value, rows)
    absorbed = _absorbed_near_end(bulk, block, end, dipoles) + transform.absorbed
    guided = jnp.pad(transform.guided[None], (0, 1))
    return budget(response.delivered, guided, radiated, absorbed, status, tolerance)


def _absorbed_near_end(
    bulk: Chain, block: Block, end: AnyParticle | None, dipoles: Complex[Array, "k n"]
) -> Float[Array, ""]:
    if end is None:
        return absorption(bulk_loss(bulk, block), dipoles).sum()
    replaced, kept = jnp.split(dipoles, end.shape)
    own = absorption(loss_matrix(end, block), replaced)
    return own.sum() + absorption(bulk_loss(bulk, block), kept).sum()
