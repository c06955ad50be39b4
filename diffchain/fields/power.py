"""Where the power of a drive goes, in a finite chain or cluster."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from diffchain._base.checks import resolve_tolerance
from diffchain._base.jit import jit_static
from diffchain._base.table import View
from diffchain._base.types import RealNumber, SitePositions, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import Positions
from diffchain.coupling.medium import medium_of
from diffchain.coupling.response import absorption, is_defined, loss_matrix
from diffchain.coupling.substrate.interface import Surface, surface_of
from diffchain.fields.arguments import as_finite_chain, as_site_vectors, is_physical
from diffchain.fields.far import Extent, bound_extent, radiated_power
from diffchain.fields.pattern import in_substrate
from diffchain.finite.components import coupled_field
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

# The finite solvers' default residual: the parts cannot be relied on to balance better.
BALANCE = 1e-8


class Power(Solution):
    """A power budget. Each entry is computed on its own, so their balance is a check.

    With F in V/m, one unit is 2π/(η₀k²) watts.

    Attributes:
        delivered: Im F†Π, the work of the drive. For a plane wave, the extinction.
        guided: What guided modes carry away from the source: towards +z, and towards −z.
        radiated: The far field of the chain's dipoles, integrated over all directions. It
            includes all that enters a substrate.
        absorbed: What the particles turn into heat, other than the guided power.
        substrate: The part of `radiated` that enters the substrate, or None without one.
        error: The imbalance of the four, as a fraction of the power that flows.
    """

    delivered: Float[Array, "..."]
    guided: Float[Array, "... 2"]
    radiated: Float[Array, "..."]
    absorbed: Float[Array, "..."]
    substrate: Float[Array, "..."] | None = None

    @property
    def _parts(self) -> tuple[Array, Array, Array, Array, Array | None]:
        """The figures of the budget, in the order of the fields."""
        return self.delivered, self.guided, self.radiated, self.absorbed, self.substrate

    def _view(self) -> View:
        return View({"delivered": self.delivered} | shares(self))


def shares(result: Any) -> dict[str, ArrayLike]:
    """Where the power of a printed result goes, by name."""
    ways = {"guided to +z": result.guided[0], "guided to -z": result.guided[1]}
    return (
        ways | {"radiated": result.radiated} | in_substrate(result) | {"absorbed": result.absorbed}
    )


def finite_power(
    chain: Chain,
    drive: SiteVectors,
    dipoles: SiteVectors,
    *,
    positions: SitePositions | None = None,
    polarization: Polarization = X,
    m: int | None = None,
    max_size: float | None = None,
    tolerance: RealNumber | None = None,
) -> Power:
    """The delivered, radiated and absorbed power of a finite chain or cluster.

    Args:
        chain: The chain.
        drive: [N, n], as for `finite_response`.
        dipoles: The response to that drive, from `finite_response`.
        positions: [N] along z or [N, 3], in periods; z = 0 to N − 1 by default.
        polarization: The one that the arrays stand for, if they do not hold all components.
        m: The azimuthal order, in place of `polarization`.
        max_size: As for `far_field`.
        tolerance: The largest imbalance that counts as OK; 1e-8 by default.

    Returns:
        A `Power` with no guided part. If it does not balance, as when the dipoles belong to
        another chain or drive, it holds NaN and `Status.INACCURATE`.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> drive = dc.point_source("electric", 0, 8)
        >>> dipoles = dc.finite_response(chain, drive).dipoles
        >>> power = dc.finite_power(chain, drive, dipoles)
        >>> print(f"{power.delivered:.4f} {power.radiated:.4f}")  # Equal, without loss.
        0.2624 0.2624
    """
    shape = jnp.shape(as_site_vectors("dipoles", dipoles))
    chain, dipoles, positions, block = as_finite_chain(chain, dipoles, positions, polarization, m)
    kd = chain.kd
    drive = as_site_vectors("drive", drive)
    if drive.shape != shape:
        raise ValueError(f"`drive` has shape {drive.shape}, but `dipoles` has {shape}.")
    drive = drive.reshape(dipoles.shape)
    tolerance = resolve_tolerance("finite_power", tolerance, BALANCE, kd)
    extent = bound_extent(kd, positions, len(dipoles), max_size, surface_of(chain.substrate, kd))
    return _finite_power(chain, drive, dipoles, positions, tolerance, block, extent)


@jit_static("extent")
def _finite_power(
    chain: Chain,
    drive: Inexact[Array, "sites n"],
    dipoles: Inexact[Array, "sites n"],
    positions: Positions | None,
    tolerance: Float[Array, ""],
    block: Block,
    extent: Extent,
) -> Power:
    valid = is_physical(chain.kd, drive, dipoles, positions) & is_defined(chain.particle)
    chain, drive, dipoles, positions = frozen_unless(valid, (chain, drive, dipoles, positions))
    surface = surface_of(chain.substrate, chain.kd)
    radiated, resolved, _ = radiated_power(
        chain.kd, dipoles, positions, block, extent, None, surface
    )
    if may_absorb(surface):
        radiated = with_absorbed(radiated, emitted(chain, dipoles, positions, block))
    absorbed = absorption(loss_matrix(chain.particle, block), dipoles).sum()
    status = first_failure((valid, Status.INVALID_INPUT), (resolved, Status.TOO_FEW_TERMS))
    guided = jnp.zeros(2, radiated.dtype)
    return budget(jnp.vdot(drive, dipoles).imag, guided, radiated, absorbed, status, tolerance)


def may_absorb(surface: Surface | None) -> bool:
    """Whether there is a substrate whose far field need not hold all that enters it."""
    return surface is not None and jnp.iscomplexobj(surface.given_index)


def emitted(
    chain: Chain, dipoles: Inexact[Array, "sites n"], positions: Positions | None, block: Block
) -> Float[Array, ""]:
    """The power that given multipoles send out, as their work against their own field."""
    field = coupled_field(medium_of(chain, positions), block, chain.kd, positions, dipoles + 0j)
    return jnp.vdot(dipoles, field + RADIATION_DAMPING * dipoles).imag


def with_absorbed(sides: Float[Array, " 2"], total: Float[Array, ""]) -> Float[Array, " 2"]:
    """The power to each side, where the substrate takes the rest of the `total`."""
    return sides.at[1].set(total - sides[0])


def budget(
    delivered: Float[Array, ""],
    guided: Float[Array, " 2"],
    radiated: Float[Array, "..."],
    absorbed: Float[Array, ""],
    status: Array,
    tolerance: Float[Array, ""],
) -> Power:
    """The `Power` of these parts, which fails if `status` does or if they do not balance.

    `radiated` is one number, or one for the host and one for any substrate.
    """
    sides, radiated = jnp.ravel(radiated), radiated.sum()
    parts = jax.lax.stop_gradient(jnp.stack([-delivered, guided.sum(), radiated, absorbed]))
    flow = jnp.abs(parts).sum() / 2
    error = jnp.abs(parts.sum()) / jnp.where(flow == 0, 1, flow)
    status = first_failure((status == Status.OK, status), (error <= tolerance, Status.INACCURATE))
    values = nan_unless(status == Status.OK, (delivered, guided, radiated, absorbed, *sides[1:]))
    return Power(status, error, *values)
