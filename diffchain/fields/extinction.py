"""What a finite or an infinite chain takes out of a plane wave."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import known, require, resolve_tolerance
from diffchain._base.jit import jit, jit_static
from diffchain._base.table import View
from diffchain._base.types import Pair, RealNumber, SitePositions
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import Chain, check_chain
from diffchain.coupling.response import absorption
from diffchain.coupling.substrate.interface import surface_of
from diffchain.fields.arguments import as_angles, is_physical
from diffchain.fields.far import bound_width, check_max_size
from diffchain.fields.half_spaces import index_towards
from diffchain.fields.illumination import as_chain_sites, illuminated, unless_default, worst_of
from diffchain.fields.light_cone import radiating
from diffchain.fields.pattern import direction, in_substrate, power_per_polar_angle, unit
from diffchain.fields.power import BALANCE, Power, budget, finite_power
from diffchain.fields.sources import plane_wave
from diffchain.infinite.absorption import bulk_loss
from diffchain.modes.bloch_matrix import BlochMatrix, light_line_status
from diffchain.modes.matrix import form_of
from diffchain.particles.arguments import as_finite
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

# The diffraction orders listed on each side of the zeroth, unless kd needs more.
_ORDERS = 8


class CrossSections(Solution):
    """Cross sections times k², with the host's wavenumber k.

    On a substrate they are over the intensity of the incident wave alone, in its own medium.

    Attributes:
        extinction: From the work of the incident wave on the multipoles.
        scattering: From the far field, integrated over all directions, with all that enters a
            substrate.
        substrate: That part of `scattering`, or None without a substrate.
        absorption: From the loss in each particle.
        forward: 4πk times the forward scattering amplitude in the incident polarization. Its
            imaginary part is the extinction, and its real part gives the phase delay.
        error: The estimated relative error. It is at least the imbalance of the three.
    """

    extinction: Float[Array, "..."]
    scattering: Float[Array, "..."]
    absorption: Float[Array, "..."]
    forward: Complex[Array, "..."]
    substrate: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    def _view(self) -> View:
        parts = self._values("extinction", "scattering") | in_substrate(self)
        return View(parts | self._values("absorption"))


class PeriodCrossSections(CrossSections):
    """The cross sections of one period, and the cones into which the chain scatters.

    The lists hold the order g at the index g, so the negative orders come last.

    Attributes:
        order: The diffraction order g, whose cone has cos θ = cos(`polar` of the wave) + 2πg/kd.
        found: Whether that cone exists.
        polar: Its angle θ from +z, or NaN.
        diffracted: Its part of `scattering`, or 0.
    """

    order: Int[Array, "... orders"]
    found: Bool[Array, "... orders"]
    polar: Float[Array, "... orders"]
    diffracted: Float[Array, "... orders"]

    def _view(self) -> View:
        cones = np.flatnonzero(self.found)[np.argsort(self.order[self.found])]
        columns = self._values("order", "polar", "diffracted")
        rows = [{name: column[cone] for name, column in columns.items()} for cone in cones]
        return super()._view()._replace(rows=rows)


def cross_sections(
    chain: Chain,
    positions: SitePositions | None,
    polar: RealNumber,
    azimuth: RealNumber = 0.0,
    *,
    amplitudes: Pair = (1, 0),
    max_size: float | None = None,
    tolerance: RealNumber | None = None,
) -> CrossSections:
    """The extinction, scattering and absorption cross sections under a plane wave, times k².

    Each is computed on its own, so the optical theorem checks them. All orders m count.

    Args:
        chain: The chain, with one kd; use `jax.lax.map` for a spectrum.
        positions: [N] along z, such as `range(N)`, or [N, 3], in periods. None stands for the
            infinite chain, whose cross sections are those of one period.
        polar: The angle θ between +z and the direction of travel, in radians.
        azimuth: That direction's angle φ from +x. On a substrate, π comes from the host and 0 from
            the substrate, as for `plane_wave`.
        amplitudes: The complex E along θ̂ (TM) and φ̂ (TE). Only their ratio matters.
        max_size: As for `far_field`: under `jit` and `vmap`, give it if the particles are more
            than half a wavelength apart. For an infinite chain it bounds kd and k times a cell's
            width across z, by default at 8π and 16.
        tolerance: The largest relative error that counts as OK; 1e-8 by default.

    Returns:
        `.extinction`, `.scattering` and `.absorption`. An infinite chain also lists its
        diffraction cones, with the order g at the index g: `.order`, `.found`, `.polar` and the
        cross section `.diffracted`. Along its axis it takes nothing out of the wave, and within
        rounding of a Rayleigh anomaly it gives NaN and `Status.ON_LIGHT_LINE`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> areas = dc.cross_sections(chain, range(8), polar=0.6)
        >>> print(f"{areas.extinction:.3f} {areas.scattering:.3f}")  # Equal, without loss.
        100.018 100.018
    """
    sites = as_chain_sites("cross_sections", chain, positions)
    polar, azimuth = as_angles(polar, azimuth)
    amplitudes = as_finite("amplitudes", amplitudes)
    if polar.shape or amplitudes.shape != (2,):
        raise ValueError(
            "`cross_sections` takes one `polar`, one `azimuth` and two `amplitudes`. "
            "Use jax.vmap for more."
        )
    require((amplitudes != 0).any(), "`amplitudes` must not both be 0: (1, 0) is TM, (0, 1) TE.")
    check_max_size(max_size)
    limit = resolve_tolerance("cross_sections", tolerance, BALANCE, chain.kd)
    places = np.zeros(1) if sites is None else sites
    drive = plane_wave(chain, places, polar, azimuth, amplitudes=unit(amplitudes))
    if sites is None:
        bound = known(chain.kd) if max_size is None else max_size
        orders = max(_ORDERS, 0 if bound is None else math.ceil(bound / math.pi))
        width = bound_width(chain.kd, contents(chain.particle)[1], max_size)
        return _per_period(chain, drive[0], polar, check_chain(chain), limit, orders, width)
    drive, dipoles, solved = illuminated(chain, drive, sites, tolerance, limit)
    surface = surface_of(chain.substrate, chain.kd)
    spaced = sites if surface is None else unless_default(sites)
    power = finite_power(
        chain, drive, dipoles, positions=spaced, max_size=max_size, tolerance=limit
    )
    index = index_towards(surface, -direction(polar, azimuth)) if surface else 1
    return _areas(worst_of(solved, power, limit), drive, dipoles, index)


@jit
def _areas(
    power: Power,
    drive: Complex[Array, "*sites n"],
    dipoles: Complex[Array, "*sites n"],
    index: Array | int = 1,
) -> CrossSections:
    """A wave of unit amplitude carries the power `index`/(4π) through the area 1/k²."""
    forward = nan_unless(power.ok, jnp.vdot(drive, dipoles))
    parts = power.delivered, power.radiated, power.absorbed, forward, power.substrate
    *areas, substrate = jax.tree.map(lambda part: 4 * math.pi * part / index, parts)
    return CrossSections(power.status, power.error, *areas, substrate=substrate)


@jit_static("orders", "width")
def _per_period(
    chain: Chain,
    drive: Complex[Array, " n"],
    polar: Float[Array, ""],
    valid: Bool[Array, ""],
    tolerance: Float[Array, ""],
    orders: int,
    width: int,
) -> PeriodCrossSections:
    valid &= is_physical(chain.kd, drive, polar)
    block, eps = Block(WHOLE, chain.particle.lmax), jnp.finfo(chain.kd.dtype).eps
    order = np.fft.ifftshift(np.arange(-orders, orders + 1))
    # A wave along the axis is all in the channel whose lattice sum diverges, so it excites nothing.
    axial = jnp.abs(jnp.sin(polar)) < 2 * eps

    def solve(inputs: tuple, nudge: Array) -> tuple[BlochMatrix, Array, Array, Array]:
        chain, drive, polar = inputs
        kd = jnp.where(valid, chain.kd, 1)
        beta_d = kd * jnp.cos(polar)
        bloch = form_of(chain, block).of(chain, jnp.where(axial, 1, kd * nudge), block, valid)
        drive = jnp.where(axial | ~valid, 0, drive)
        return bloch, beta_d, drive, bloch.resolvent(jnp.where(axial, 0, beta_d)) @ drive

    # Moving the light lines by a few roundings shows how much their logarithms magnify one.
    inputs, nudges = (chain, drive, polar), 1 + jnp.arange(2, dtype=chain.kd.dtype) * 4 * eps
    fixed = jax.lax.stop_gradient(inputs)
    trials, (beta_d, _), _, (first, moved) = jax.vmap(solve, (None, 0))(fixed, nudges)
    change, size = (jnp.abs(x * trials.scale[0]).max() for x in (moved - first, first))
    uncertainty = change / jnp.where(size == 0, 1, 2 * size)
    beyond = (beta_d + 2 * math.pi * (orders + 1) * jnp.array([-1, 1])) / fixed[0].kd
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        ((jnp.abs(beyond) >= 1).all(), Status.TOO_FEW_TERMS),
        (uncertainty <= tolerance, light_line_status(fixed[0].kd, beta_d)),
    )

    chain, _, _ = inputs = frozen_unless(status == Status.OK, inputs)
    bloch, beta_d, drive, dipoles = solve(inputs, nudges[0])
    harmonics = beta_d + 2 * math.pi * order.astype(beta_d.dtype)
    found = jnp.abs(harmonics) < chain.kd
    angles = jnp.arccos(jnp.where(found, harmonics / chain.kd, 0))
    waves, rows = radiating(bloch, harmonics, jnp.tile(dipoles[None], (len(order), 1)))
    rows = rows._replace(width=width)
    # For each period, the squared transform of a Bloch wave is 2π·δ(βd − kd·cos θ).
    weights = jnp.where(found, 2 * math.pi / (chain.kd * jnp.sin(angles)), 0)
    cones = weights * power_per_polar_angle(waves, angles, rows)
    absorbed = absorption(bulk_loss(chain, block), dipoles)
    status = first_failure((status == Status.OK, status), (rows.resolved, Status.TOO_FEW_TERMS))
    delivered, guided = jnp.vdot(drive, dipoles).imag, jnp.zeros(2, cones.dtype)
    power = budget(delivered, guided, cones.sum(), absorbed, status, tolerance)
    areas = _areas(power, drive, dipoles)
    return PeriodCrossSections(
        areas.status,
        jnp.maximum(areas.error, uncertainty),
        areas.extinction,
        areas.scattering,
        areas.absorption,
        areas.forward,
        jnp.asarray(order),
        found & areas.ok,
        *nan_unless(areas.ok, (nan_unless(found, angles), 4 * math.pi * cones)),
    )
