"""The far field and the power budget of a driven infinite chain."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import resolve_tolerance
from diffchain._base.jit import jit
from diffchain._base.types import RealArray, RealNumber, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import (
    Polarization,
    X,
    block_of,
    check_drive,
    is_named,
    site_block,
)
from diffchain.coupling.chain import Chain, check_is_chain
from diffchain.fields.arguments import as_angles, as_kd, as_site_vectors, is_physical
from diffchain.fields.far import axial_transform
from diffchain.fields.light_cone import (
    TOLERANCE,
    cone_and_angles,
    cone_nodes,
    cone_panels,
    far_field_in_cone,
    radiated_into_cone,
    radiating,
)
from diffchain.fields.pattern import Angles, FarField
from diffchain.fields.power import BALANCE, Power, budget
from diffchain.fields.quadrature import Panels
from diffchain.infinite.absorption import loss_if_any
from diffchain.infinite.launch import Launch, launch
from diffchain.modes.matrix import bloch_matrix_of, checked_bloch_matrix
from diffchain.status import Status, first_failure, frozen_unless

Drive = Inexact[Array, "sites n"]


def infinite_far_field(
    chain: Chain,
    drive: SiteVectors,
    polar: RealArray,
    azimuth: RealArray = 0.0,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> FarField:
    """The pattern and directivity of an infinite chain, driven on a few sites.

    Guided waves do not radiate, so this is the radiation of the leaky and branch-cut waves. Along
    the axis it is zero, though it gets there only as the inverse logarithm of the angle.

    Args:
        chain: A uniform chain.
        drive: [K, n] on sites 0 to K − 1, as for `infinite_response`.
        polar: The angles θ from +z, in radians.
        azimuth: The angles φ from +x. Broadcasts with `polar`.
        polarization: "x", "y" or "z".
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest relative error that counts as OK; 1e-8 by default.

    Returns:
        A `FarField`, with phases referred to site 0.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> pattern = dc.infinite_far_field(chain, drive, jnp.pi / 2, jnp.pi / 2)
        >>> print(f"{pattern.directivity:.3f}")  # Along +y.
        2.381
    """
    drive, block, valid = _checked("infinite_far_field", chain, drive, polarization, m)
    tolerance = resolve_tolerance("infinite_far_field", tolerance, TOLERANCE, chain.kd)
    angles, cone = as_angles(polar, azimuth), cone_panels(block, len(drive), chain)
    return _far_field(chain, drive, cone, *angles, valid, tolerance, block)


def infinite_power(
    chain: Chain,
    drive: SiteVectors,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> Power:
    """Where the power of a drive on an infinite chain goes.

    What the guided modes carry past the driven sites counts as guided, even if they lose it later.

    Args:
        chain: A uniform chain.
        drive: [K, n] on sites 0 to K − 1, as for `infinite_response`.
        polarization: "x", "y" or "z".
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest imbalance that counts as OK; 1e-8 by default.

    Returns:
        A `Power`: what is `.delivered`, and what of it is `.guided`, `.radiated` and `.absorbed`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 1)
        >>> power = dc.infinite_power(chain, drive)
        >>> print((power.guided / power.delivered).round(4))  # Towards +z and −z.
        [0.351 0.351]
    """
    drive, block, _ = _checked("infinite_power", chain, drive, polarization, m)
    tolerance = resolve_tolerance("infinite_power", tolerance, BALANCE, chain.kd)
    launched = launch(chain, drive, block, loss_if_any(chain, block))
    cone = cone_panels(block, len(drive), chain)
    return _power(chain, drive, cone, launched, tolerance, block)


def _checked(
    routine: str, chain: Chain, drive: SiteVectors, polarization: Polarization | None, m: int | None
) -> tuple[Drive, Block, Array]:
    check_is_chain(chain)
    block = block_of(chain.particle, polarization, m, chain.substrate, strict=False)
    as_kd(chain.kd)
    drive = as_site_vectors("drive", drive)
    if chain.particle.shape:
        raise ValueError(f"`{routine}` takes one particle for all sites. Use vmap for a batch.")
    site = site_block(chain.particle, block)
    if drive.shape[1] != site.size:
        raise ValueError(
            f"`drive` must have shape [K, {site.size}] for this particle, not {drive.shape}. "
            "Round particles take one pair at a time, or one order: give `polarization` or `m`."
        )
    check_drive(site.size, site, is_named(polarization, m))
    return drive, block, checked_bloch_matrix(chain, block)[1]


def _transform(
    chain: Chain, drive: Drive, beta_d: Float[Array, "..."], block: Block
) -> Complex[Array, "... n"]:
    forcing = axial_transform(beta_d, drive)[..., None, :]
    return (bloch_matrix_of(chain, block).resolvent(beta_d) * forcing).sum(-1)


@jit
def _far_field(
    chain: Chain,
    drive: Drive,
    cone: Panels,
    polar: Angles,
    azimuth: Angles,
    valid: Array,
    tolerance: Float[Array, ""],
    block: Block,
) -> FarField:
    valid &= is_physical(chain.kd, drive, polar, azimuth)
    chain, drive, polar, azimuth = frozen_unless(valid, (chain, drive, polar, azimuth))
    dark = jnp.abs(jnp.cos(polar)) == 1
    beta_d = cone_and_angles(chain, cone, jnp.where(dark, 1, polar), azimuth)
    transform, rows = radiating(
        bloch_matrix_of(chain, block), beta_d, _transform(chain, drive, beta_d, block)
    )
    status = first_failure((valid, Status.INVALID_INPUT))
    return far_field_in_cone(cone, transform, polar, azimuth, dark, status, 0, tolerance, rows)


@jit
def _power(
    chain: Chain,
    drive: Drive,
    cone: Panels,
    launched: Launch,
    tolerance: Float[Array, ""],
    block: Block,
) -> Power:
    chain, drive = frozen_unless(launched.ok, (chain, drive))
    beta_d = cone_nodes(chain, cone)
    transform = _transform(chain, drive, beta_d, block)
    radiated, _ = radiated_into_cone(
        cone, *radiating(bloch_matrix_of(chain, block), beta_d, transform)
    )
    parts = launched.delivered, launched.guided, radiated, launched.absorbed
    return budget(*parts, launched.status, tolerance)
