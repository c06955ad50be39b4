"""A chain under a source outside it: what cross sections and emitters share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain._base.checks import known
from diffchain._base.jit import jit
from diffchain._base.types import RealNumber, SitePositions
from diffchain.coupling.chain import Chain, check_is_chain, check_one_substrate, without_substrate
from diffchain.coupling.geometry import Positions
from diffchain.fields.arguments import as_kd
from diffchain.fields.power import Power
from diffchain.fields.sources import as_positions
from diffchain.finite import finite_response
from diffchain.finite.choice import (
    first_accepted,
    solvers_for_spectrum,
)
from diffchain.status import Solution, Status, first_failure, nan_unless

Vectors = Complex[Array, "sites n"]

# GMRES must meet this share of the tolerance, or the dense solver takes over.
_MARGIN = 0.1


def as_chain_sites(routine: str, chain: Chain, positions: SitePositions | None) -> Positions | None:
    """The checked positions of a finite chain's sites, or None for an infinite chain."""
    check_is_chain(chain)
    as_kd(chain.kd)
    shape = chain.particle.shape
    check_one_substrate(chain)
    if positions is None:
        without_substrate(f"`{routine}` of an infinite chain", chain, "Give `positions`.")
        if shape:
            raise ValueError(
                f"Without `positions`, `{routine}` takes an infinite chain of one particle, but "
                f"the fields have shape {list(shape)}. Give `positions`, or use jax.vmap."
            )
        return None
    positions = as_site_positions(positions)
    if shape not in ((), (1,), (len(positions),)):
        raise ValueError(
            f"The particle's fields have shape {list(shape)}, but `positions` has "
            f"{len(positions)} sites. Give one particle, or one for each site."
        )
    return positions


def as_site_positions(positions: SitePositions) -> Positions:
    """Check the positions of at least one site, along z or in space."""
    with jax.ensure_compile_time_eval():  # Constants stay known under jit.
        positions = as_positions(positions)
    if positions.ndim > 2 or not positions.size:
        raise ValueError(
            f"`positions` must have shape [N] or [N, 3] with N ≥ 1, not {list(positions.shape)}."
        )
    return positions


def unless_default(positions: Positions) -> Positions | None:
    """None for 0, 1, 2, …: under `jit` a solver sees equal steps only in the default positions."""
    values = known(positions)
    return None if values is not None and values.tolist() == list(range(len(values))) else positions


def illuminated(
    chain: Chain,
    drive: Vectors,
    positions: Positions,
    tolerance: RealNumber | None,
    limit: Float[Array, ""],
) -> tuple[Vectors, Vectors, Solution]:
    """Solve a driven chain: the drive and the multipoles, both 0 on failure, and the verdict."""
    places = unless_default(positions)

    def by(solver: str) -> tuple[Vectors, Solution]:
        solved = finite_response(chain, drive, places, solver=solver, tolerance=tolerance)
        return solved.dipoles, Solution(solved.status, solved.error)

    def accurate(result: tuple[Vectors, Solution]) -> Array:
        return result[1].ok & (result[1].error <= _MARGIN * limit)

    dipoles, solved = first_accepted(solvers_for_spectrum(chain, len(drive), places), by, accurate)
    drive, dipoles = (jnp.where(solved.ok, part, 0) for part in (drive, dipoles))
    return drive, dipoles, solved


@jit
def worst_of(solved: Solution, power: Power, tolerance: Float[Array, ""]) -> Power:
    """Fail a power budget if the solve behind the budget failed or was not accurate enough."""
    error = jnp.maximum(solved.error, power.error)
    status = first_failure(
        (solved.ok, solved.status),
        (power.ok, power.status),
        (error <= tolerance, Status.INACCURATE),
    )
    return Power(status, error, *nan_unless(status == Status.OK, power._parts))
