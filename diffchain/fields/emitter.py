"""How a chain changes the power that a dipole beside it gives off."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.checks import known, require, resolve_tolerance
from diffchain._base.jit import jit, jit_static
from diffchain._base.table import View
from diffchain._base.types import Moment, Point, RealNumber, SitePositions
from diffchain.coupling.block import DIPOLES, WHOLE, Block
from diffchain.coupling.chain import Chain, without_cells
from diffchain.coupling.geometry import Positions, in_space
from diffchain.coupling.response import absorption, loss_matrix
from diffchain.coupling.substrate.interface import surface_of
from diffchain.coupling.substrate.points import reflection_between
from diffchain.fields.far import Extent, bound_extent, check_max_size, radiated_power, rounded_up
from diffchain.fields.illumination import as_chain_sites, illuminated, unless_default, worst_of
from diffchain.fields.infinite_emitter import ALONE, power_beside_infinite_chain
from diffchain.fields.near import Field, near_field
from diffchain.fields.pattern import unit
from diffchain.fields.power import (
    BALANCE,
    Power,
    budget,
    emitted,
    may_absorb,
    shares,
    with_absorbed,
)
from diffchain.fields.sources import as_emitter, dipole_source
from diffchain.status import Solution, Status, first_failure, frozen_unless


class PurcellFactor(Solution):
    """An emitter's power or decay rate, over that of the same emitter alone in the host.

    The three shares are in the same unit, and add up to `total`, which is computed on its own.

    Attributes:
        total: The Purcell factor, from the field that the chain and any substrate send back
            to the emitter.
        guided: What guided modes carry away from the emitter: towards +z, and towards −z.
        radiated: The far field of the emitter and the chain, integrated over all directions. It
            includes all that enters a substrate.
        absorbed: What the particles turn into heat, other than the guided power.
        substrate: The part of `radiated` that enters the substrate, or None without one.
        error: The estimated error over `total`. It is at least the imbalance of the four.
    """

    total: Float[Array, "..."]
    guided: Float[Array, "... 2"]
    radiated: Float[Array, "..."]
    absorbed: Float[Array, "..."]
    substrate: Float[Array, "..."] | None = None

    def _view(self) -> View:
        return View({"total": self.total} | shares(self))


def purcell_factor(
    chain: Chain,
    location: Point,
    moment: Moment,
    positions: SitePositions | None = None,
    *,
    max_size: float | None = None,
    tolerance: RealNumber | None = None,
) -> PurcellFactor:
    """The Purcell factor of an electric or magnetic dipole beside a chain, and its shares.

    All orders m count. Only an infinite chain has a guided share, since a finite chain's modes
    radiate from its ends. With loss it is what the modes carry half a period from the emitter.
    Close to a particle the result converges slowly in `lmax`, and the absorbed share slowest.

    Args:
        chain: The chain, with one kd; use `jax.lax.map` for a spectrum.
        location: The emitter's (x, y, z) in periods, outside the particles.
        moment: Its complex (p_x, p_y, p_z, m_x, m_y, m_z). Only their ratios matter.
        positions: [N] along z, such as `range(N)`, or [N, 3], in periods. None stands for the
            infinite chain, with a site at each whole z.
        max_size: As for `far_field`, with the emitter among the particles. For an infinite chain
            it bounds kd and k times the width across z; under `jit` and `vmap` by default at 16.
        tolerance: The largest relative error that counts as OK; 1e-8 by default.

    Returns:
        `.total` and its shares `.guided` (towards +z and −z), `.radiated` and `.absorbed`, all
        over the rate of the emitter alone.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> result = dc.purcell_factor(chain, (0, 0, 3.5), (0, 0, 1, 0, 0, 0), range(8))
        >>> print(f"{result.total:.2f}")  # In the middle gap of eight spheres.
        21.76
    """
    sites = as_chain_sites("purcell_factor", chain, positions)
    location, moment = as_emitter(location, moment)
    require((moment != 0).any(), "`moment` must not be 0: (1, 0, 0, 0, 0, 0) is p along x.")
    check_max_size(max_size)
    limit, moment = resolve_tolerance("purcell_factor", tolerance, BALANCE, chain.kd), unit(moment)
    if sites is None:
        return _over_alone(power_beside_infinite_chain(chain, location, moment, max_size, limit))
    drive = dipole_source(chain, sites, location, moment)
    _, dipoles, solved = illuminated(chain, drive, sites, tolerance, limit)
    echo = near_field(chain, dipoles, location, positions=sites)
    each, dipoles, places = without_cells(chain, "dipoles", dipoles, sites)
    assert places is not None
    extent = _extent(chain, places, location, max_size)
    given = (
        each,
        drive.reshape(dipoles.shape),
        dipoles,
        unless_default(places) if chain.substrate else places,
    )
    power = _beside_finite_chain(*given, location, moment, echo, limit, extent)
    # An emitter inside a particle fails the solver too, but the field's status says why.
    cause = jnp.where(echo.status == Status.ON_PARTICLE, echo.status, solved.status)
    return _over_alone(worst_of(Solution(cause, solved.error), power, limit))


@jit
def _over_alone(power: Power) -> PurcellFactor:
    parts = jax.tree.map(lambda part: part / ALONE, power._parts)
    return PurcellFactor(power.status, power.error, *parts)


def _extent(
    chain: Chain, places: Positions, location: Float[Array, " 3"], max_size: float | None
) -> Extent:
    kd, points = chain.kd, jnp.concatenate([in_space(places), location[None]])
    extent = bound_extent(kd, points, len(points), max_size, surface_of(chain.substrate, kd))
    if (
        max_size is None
        and chain.substrate is None
        and places.ndim == 1
        and (known(kd) is None or known(points) is None)
    ):
        # A straight chain may be long, since it costs only one sum for each ring.
        return Extent(rounded_up(math.pi * len(places) + 32), 32)
    return extent


@jit_static("extent")
def _beside_finite_chain(
    chain: Chain,
    drive: Complex[Array, "sites n"],
    dipoles: Complex[Array, "sites n"],
    positions: Positions | None,
    location: Float[Array, " 3"],
    moment: Inexact[Array, " 6"],
    echo: Field,
    tolerance: Float[Array, ""],
    extent: Extent,
) -> Power:
    usable = echo.ok & jnp.isfinite(moment).all()
    inputs = chain, dipoles, positions, location, moment, jnp.append(echo.electric, echo.magnetic)
    chain, dipoles, positions, location, moment, field = frozen_unless(usable, inputs)
    block = Block(WHOLE, chain.particle.lmax)
    emitter = DIPOLES.converted(moment, block)[None], location[None]
    surface = surface_of(chain.substrate, chain.kd)
    radiated, resolved, _ = radiated_power(
        chain.kd, dipoles, positions, block, extent, emitter, surface
    )
    if surface is not None:
        field += (
            reflection_between(DIPOLES, DIPOLES, surface, chain.kd, location, location) @ moment
        )
    delivered = ALONE + jnp.vdot(moment, field).imag
    if may_absorb(surface):
        of_chain = emitted(chain, dipoles, positions, block) + jnp.vdot(dipoles, drive).imag
        radiated = with_absorbed(radiated, delivered + of_chain)
    absorbed = absorption(loss_matrix(chain.particle, block), dipoles).sum()
    status = first_failure((usable, Status.INVALID_INPUT), (resolved, Status.TOO_FEW_TERMS))
    guided = jnp.zeros(2, radiated.dtype)
    return budget(delivered, guided, radiated, absorbed, status, tolerance)
