"""The far field and the power budget of a driven infinite chain."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._checks import warn_if_float32
from diffchain.chain import Chain, check_chain
from diffchain.coupling.axial import check_polarization
from diffchain.fields.arguments import as_angles, as_kd, as_site_vectors, is_physical
from diffchain.fields.far import axial_transform
from diffchain.fields.pattern import Angles, FarField, amplitude, far_field_or_nan, squared_length
from diffchain.fields.power import Power, absorption, budget
from diffchain.fields.quadrature import Panels
from diffchain.fields.spectrum import (
    absorbed_in_zone,
    bulk_loss,
    can_absorb,
    component_count,
    cone_nodes,
    cone_panels,
    radiated_into_cone,
    resolvent,
    zone_nodes,
    zone_panels,
)
from diffchain.infinite import guided_modes, infinite_response
from diffchain.infinite.modes import GuidedModes, Modes
from diffchain.status import Status, first_failure, frozen_unless

Drive = Inexact[Array, "sites n"]


def infinite_far_field(
    chain: Chain,
    drive: Any,
    polar: Any,
    azimuth: Any = 0.0,
    *,
    polarization: str = "x",
    tolerance: float = 1e-8,
) -> FarField:
    """The pattern and directivity of an infinite chain, driven on a few sites.

    Guided waves do not radiate, so this is the radiation of the leaky and branch-cut waves. Along
    the axis it is zero, though it gets there only as the inverse logarithm of the angle.

    Args:
        chain: A uniform chain.
        drive: [K, 2], or [K, 6] for a `TensorParticle`, on sites 0 to K − 1.
        polar: The angles θ from +z, in radians.
        azimuth: The angles φ from +x. Broadcasts with `polar`.
        polarization: "x", "y" or "z".
        tolerance: The largest relative error of the radiated power that counts as OK.

    Returns:
        A `FarField`, with phases referred to site 0.
    """
    drive, valid = _checked("infinite_far_field", chain, drive, polarization)
    angles, cone = as_angles(polar, azimuth), cone_panels(chain, len(drive), polarization)
    return _far_field(chain, drive, cone, *angles, valid, tolerance, polarization)


def infinite_power(
    chain: Chain, drive: Any, *, polarization: str = "x", tolerance: float = 1e-6
) -> Power:
    """Where the power of a drive on an infinite chain goes.

    A mode that loses any power at all is absorbed in the end, and counts as absorbed.

    Args:
        chain: A uniform chain.
        drive: [K, 2], or [K, 6] for a `TensorParticle`, on sites 0 to K − 1.
        polarization: "x", "y" or "z".
        tolerance: The largest imbalance that counts as OK.

    Returns:
        A `Power`.
    """
    drive, _ = _checked("infinite_power", chain, drive, polarization)
    response = infinite_response(chain, drive, np.arange(len(drive)), polarization=polarization)
    modes = guided_modes(chain, polarization=polarization)
    cone = cone_panels(chain, len(drive), polarization)
    zone = zone_panels(chain, len(drive), polarization) if can_absorb(chain) else None
    return _power(chain, drive, cone, zone, response, modes, tolerance, polarization)


def carried_off(chain: Chain, modes: Modes) -> Array:
    """Which modes lose nothing on their way, and so take their power to infinity."""
    loss = jax.lax.stop_gradient(bulk_loss(chain))
    rounding = 1e2 * jnp.finfo(chain.kd.dtype).eps * jnp.abs(loss).max()
    return modes.found & (jnp.abs(absorption(loss, modes.vector)) <= rounding)


def _checked(routine: str, chain: Chain, drive: Any, polarization: str) -> tuple[Drive, Array]:
    check_polarization(polarization)
    drive, kd = as_site_vectors("drive", drive), as_kd(chain.kd)
    if chain.particle.shape:
        raise ValueError(f"`{routine}` takes one particle for all sites. Use vmap for a batch.")
    if drive.shape[1] != component_count(chain):
        raise ValueError(
            f"`drive` must have shape [K, {component_count(chain)}] for this particle, not "
            f"{drive.shape}. Isotropic particles take one pair at a time, named by `polarization`."
        )
    warn_if_float32(routine, kd)
    return drive, check_chain(chain)


def _transform(
    chain: Chain, drive: Drive, beta_d: Float[Array, "..."], polarization: str
) -> Complex[Array, "... n"]:
    forcing = axial_transform(beta_d, drive)[..., None, :]
    return (resolvent(chain, beta_d, polarization) * forcing).sum(-1)


@functools.partial(jax.jit, static_argnums=7)
def _far_field(
    chain: Chain,
    drive: Drive,
    cone: Panels,
    polar: Angles,
    azimuth: Angles,
    valid: Array,
    tolerance: Any,
    polarization: str,
) -> FarField:
    valid &= is_physical(chain.kd, drive, polar, azimuth)
    chain, drive, polar, azimuth = frozen_unless(valid, (chain, drive, polar, azimuth))
    inner = cone_nodes(chain.kd, cone)
    # M diverges on the axis, in the very channel that would radiate there.
    cosine = jnp.cos(polar)
    on_axis = jnp.abs(cosine) == 1
    beta_d = jnp.append(inner, chain.kd * jnp.where(on_axis, 0.3, cosine))
    on_rule, asked = jnp.split(_transform(chain, drive, beta_d, polarization), [inner.size])
    asked = jnp.where(on_axis[..., None], 0, asked.reshape(*polar.shape, drive.shape[1]))
    power, error = radiated_into_cone(cone, on_rule.reshape(*inner.shape, -1), polarization)
    accurate = (error <= tolerance) & jnp.isfinite(asked).all()
    status = first_failure((valid, Status.INVALID_INPUT), (accurate, Status.INACCURATE))
    return far_field_or_nan(amplitude(asked, polar, azimuth, polarization), power, status, error)


@functools.partial(jax.jit, static_argnums=7)
def _power(
    chain: Chain,
    drive: Drive,
    cone: Panels,
    zone: Panels | None,
    response: Any,
    modes: GuidedModes,
    tolerance: Any,
    polarization: str,
) -> Power:
    status = first_failure((response.ok, response.status), (modes.ok, modes.status))
    chain, drive = frozen_unless(status == Status.OK, (chain, drive))

    free = carried_off(chain, modes)
    overlap = (modes.vector.conj() * axial_transform(modes.beta_d.real, drive)).sum(-1)
    flux = jnp.abs(jnp.where(free, modes.flux.real, 1))
    powers = jnp.where(free, squared_length(overlap[:, None]) / (2 * flux), 0)

    transform = _transform(chain, drive, cone_nodes(chain.kd, cone), polarization)
    radiated, _ = radiated_into_cone(cone, transform, polarization)
    absorbed = jnp.zeros_like(radiated)
    if zone is not None:
        transform = _transform(chain, drive, zone_nodes(chain.kd, zone), polarization)
        absorbed = absorbed_in_zone(chain, zone, transform)
    delivered = jnp.vdot(drive, response.dipoles).imag
    return budget(delivered, powers.reshape(2, -1).sum(1), radiated, absorbed, status, tolerance)
