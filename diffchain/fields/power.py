"""Where the power of a drive goes, in a finite chain or cluster."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from diffchain._base.checks import resolve_tolerance
from diffchain._base.jit import jit_static
from diffchain._base.table import View
from diffchain._base.types import RealNumber, SitePositions, SiteVectors
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import Positions
from diffchain.coupling.response import absorption, is_defined, loss_matrix
from diffchain.fields.arguments import as_finite_chain, as_site_vectors, is_physical
from diffchain.fields.far import Extent, bound_extent, radiated_power
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

# The finite solvers' default residual: the parts cannot be relied on to balance better.
BALANCE = 1e-8


class Power(Solution):
    """A power budget. Each entry is computed on its own, so their balance is a check.

    With F in V/m, one unit is 2π/(η₀k²) watts.

    Attributes:
        delivered: Im F†Π, the work of the drive. For a plane wave, the extinction.
        guided: What guided modes carry away from the source: towards +z, and towards −z.
        radiated: The far field of the chain's dipoles, integrated over all directions.
        absorbed: What the particles turn into heat, other than the guided power.
        error: The imbalance of the four, as a fraction of the power that flows.
    """

    delivered: Float[Array, "..."]
    guided: Float[Array, "... 2"]
    radiated: Float[Array, "..."]
    absorbed: Float[Array, "..."]

    def _view(self) -> View:
        return View(
            {"delivered": self.delivered} | shares(self.guided, self.radiated, self.absorbed)
        )


def shares(
    guided: Array | np.ndarray, radiated: ArrayLike, absorbed: ArrayLike
) -> dict[str, ArrayLike]:
    """Where the power goes, by name, for a printed result."""
    ways = {"guided to +z": guided[0], "guided to -z": guided[1]}
    return ways | {"radiated": radiated, "absorbed": absorbed}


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
    extent = bound_extent(kd, positions, len(dipoles), max_size)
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
    radiated, resolved, _ = radiated_power(chain.kd, dipoles, positions, block, extent)
    absorbed = absorption(loss_matrix(chain.particle, block), dipoles).sum()
    status = first_failure((valid, Status.INVALID_INPUT), (resolved, Status.TOO_FEW_TERMS))
    guided = jnp.zeros(2, radiated.dtype)
    return budget(jnp.vdot(drive, dipoles).imag, guided, radiated, absorbed, status, tolerance)


def budget(
    delivered: Float[Array, ""],
    guided: Float[Array, " 2"],
    radiated: Float[Array, ""],
    absorbed: Float[Array, ""],
    status: Array,
    tolerance: Float[Array, ""],
) -> Power:
    """The `Power` of these parts, which fails if `status` does or if they do not balance."""
    parts = jax.lax.stop_gradient(jnp.stack([-delivered, guided.sum(), radiated, absorbed]))
    flow = jnp.abs(parts).sum() / 2
    error = jnp.abs(parts.sum()) / jnp.where(flow == 0, 1, flow)
    status = first_failure((status == Status.OK, status), (error <= tolerance, Status.INACCURATE))
    values = nan_unless(status == Status.OK, (delivered, guided, radiated, absorbed))
    return Power(status, error, *values)
