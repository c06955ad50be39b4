"""`finite_response`: its arguments and its result."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, Num

from diffchain._base.checks import as_inexact, as_real, known, require, resolve_tolerance
from diffchain._base.jit import jit_static
from diffchain._base.memory import memory_limit
from diffchain._base.types import RealNumber, SitePositions
from diffchain.coupling.block_choice import (
    Polarization,
    X,
    block_of_width,
    check_drive,
    is_named,
    keeps_to,
)
from diffchain.coupling.cell import Cell, check_particles, contents
from diffchain.coupling.chain import (
    Chain,
    check_chain,
    check_is_chain,
    check_one_substrate,
    check_surface,
    width_of_each,
)
from diffchain.coupling.medium import Medium, medium_of
from diffchain.coupling.site import Site
from diffchain.finite.choice import (
    first_accepted,
    method_for,
    plan_solvers,
)
from diffchain.finite.components import mixes_orders, solve_components
from diffchain.finite.solve import Tolerances
from diffchain.finite.system import Positions
from diffchain.status import Solution, Status, frozen_unless, nan_unless


class FiniteResponse(Solution):
    """The dipoles that a drive excites. Each drive has its own residual, error and status.

    Attributes:
        dipoles: Π at each site, in the shape and order of the drive. NaN unless the status is OK.
        residual: |F − (α⁻¹ − G)Π| / |F|, computed afresh from the answer. The dipoles are exact
            for a drive that differs from F by this fraction.
        error: An estimate of |δΠ| / |Π|, which exceeds the residual at a sharp resonance.
        solver: The solver that gave the result: "dense", "krylov" or "sweep".
    """

    dipoles: Complex[Array, "... sites n"]
    residual: Float[Array, "..."]
    solver: str = eqx.field(static=True)


def finite_response(
    chain: Chain,
    drive: Num[ArrayLike, "*drives sites n"] | Sequence[Any],
    positions: SitePositions | None = None,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    solver: str = "auto",
    tolerance: RealNumber | None = None,
    max_memory: float | None = None,
) -> FiniteResponse:
    """The dipoles of N particles under a given incident field.

    Derivatives with respect to the particles, kd, the positions and the drive take one more
    solve, which reuses the factors or the preconditioner.

    Args:
        chain: One particle for all sites, or one for each, and a real kd.
        drive: The incident field F at each site: [..., N, 2] for one pair, or [..., N, 6] for
            (E_x, E_y, E_z, η₀H_x, η₀H_y, η₀H_z). Leading axes hold independent drives. For
            a `TMatrix` the last axis holds one block or all waves, as the sources give them with
            its `lmax`. A particle that mixes the orders m, or positions in three dimensions,
            needs all components.
        positions: [N] along z or [N, 3], in periods and in any order. By default 0, 1, ..., N − 1.
        polarization: "x", "y" or "z", as for `mode_matrix`, if the drive holds only one.
        m: The azimuthal order, in place of `polarization`.
        solver: "dense" takes any positions, at a cost of N³. "krylov" suits a uniform chain with
            at most a few changed sites, at N log N. "sweep" takes any particles anywhere on the
            axis, at a cost of N. "auto" chooses among them. A substrate has no "sweep".
        tolerance: The largest relative residual that counts as a solution. The solvers aim
            well below it, and `.error` must stay below its square root. By default it is 1e-8
            (1e-3 in float32), and a resonance so sharp that rounding alone exceeds that is
            judged by `.error` only.
        max_memory: The bytes that a solver may need before it is refused. By default, the memory
            of the device.

    Returns:
        A `FiniteResponse`, with `.dipoles` in the shape of `drive`, `.residual` and `.status`.

    Raises:
        ValueError: If shapes do not match, particles coincide or overlap, or the problem is too
            large for the solver.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> response = dc.finite_response(chain, dc.point_source("electric", 0, 8))
        >>> print(response.solver, f"{abs(response.dipoles[-1, 0]):.4f}")  # At the far end.
        dense 0.2779
    """
    drive = as_inexact("drive", drive)
    positions = None if positions is None else as_real("positions", positions)
    _check_shapes(chain, drive, positions)
    *batch, sites, width = shape = drive.shape
    single, medium = contents(chain.particle)[0], medium_of(chain, positions)
    width, mixed = width_of_each("drive", width, chain.particle), mixes_orders(single, medium)
    block = block_of_width("drive", width, single, polarization, m, chain.substrate, mixed=mixed)
    drives, most = math.prod(batch), memory_limit(max_memory)
    chain, positions, spacing, site, solvers, work = plan_solvers(
        chain, block, sites, positions, drives=drives, solver=solver, max_memory=most
    )
    site = Site(site.block, site.positions)  # Each particle has a hull of its own.
    check_drive(site.size, site, is_named(polarization, m))
    drive = drive.reshape(*batch, -1, site.size)

    real = jnp.finfo(jnp.result_type(drive, *jax.tree.leaves((chain, positions)))).dtype
    limit = resolve_tolerance("finite_response", tolerance, 1e-8, jnp.zeros((), real)).astype(real)
    valid = require((limit > 0) & (limit < 1), "`tolerance` must lie between 0 and 1.")
    tolerances = Tolerances(limit, jnp.sqrt(limit) if tolerance is None else limit)
    valid &= check_chain(chain, uniform=not site.lone) & keeps_to(chain.particle, block)
    if site.lone:
        valid &= check_particles(chain.kd, contents(chain.particle)[0], positions, drive.shape[-2])
        valid &= check_surface(chain, contents(chain.particle)[0], positions)
    require(jnp.isfinite(drive), "`drive` must be finite.")
    if spacing is not None:
        chain, positions = eqx.tree_at(lambda c: c.kd, chain, chain.kd * spacing), None

    def solve(solver: str) -> FiniteResponse:
        group = work.group(solver)
        return _respond(chain, drive, positions, tolerances, valid, site, medium, solver, group)

    response = first_accepted(solvers, solve, lambda response: not stalled(response.status))
    if response.dipoles.shape == shape:
        return response
    return eqx.tree_at(lambda own: own.dipoles, response, response.dipoles.reshape(shape))


def _sizes(chain: Chain) -> Inexact[Array | np.ndarray, "..."] | None:
    return contents(chain.particle)[0].size_parameter


def stalled(status: Int[Array, "..."]) -> bool:
    """Whether a solver is known not to have converged, so that a direct one is worth a try."""
    codes = known(status)
    return codes is not None and bool((codes == Status.NOT_CONVERGED).any())


def _check_shapes(chain: Chain, drive: Array, positions: Array | None) -> None:
    check_is_chain(chain)
    check_one_substrate(chain)
    if as_real("kd", chain.kd).ndim:
        raise ValueError(
            f"`kd` must be one number, not of shape {list(chain.kd.shape)}. Use jax.vmap for many."
        )
    if drive.ndim < 2 or drive.size == 0:
        raise ValueError(
            "`drive` must have shape [..., N, n], such as [N, 2] for one pair or [N, 6] for all "
            f"dipoles, with no empty axis, not {list(drive.shape)}."
        )
    sites = drive.shape[-2]
    size = None if isinstance(chain.particle, Cell) else _sizes(chain)
    for shape in (chain.particle.shape, () if size is None else size.shape):
        if shape not in ((), (1,), (sites,)):
            raise ValueError(
                f"The particle's fields have shape {list(shape)}, but `drive` has {sites} sites. "
                "Give one particle, or one for each site; use jax.vmap for many chains."
            )
    if positions is not None and positions.shape not in ((sites,), (sites, 3)):
        raise ValueError(
            f"`positions` must have shape [{sites}] or [{sites}, 3] to match `drive`, "
            f"not {list(positions.shape)}."
        )


@jit_static("solver", "group")
def _respond(
    chain: Chain,
    drive: Inexact[Array, "*drives sites n"],
    positions: Positions | None,
    tolerances: Tolerances,
    valid: Bool[Array, ""],
    site: Site,
    medium: Medium,
    solver: str,
    group: int | None,
) -> FiniteResponse:
    method = method_for(solver, positions is not None, group)
    *batch, sites, n = drive.shape
    chain, positions, medium = frozen_unless(valid, (chain, positions, medium))
    drives = drive.reshape(-1, sites, n).mT.astype(jnp.result_type(tolerances.tolerance, 1j))
    usable = valid & jnp.isfinite(drives).all(axis=(1, 2))
    drives = jnp.where(usable[:, None, None], drives, 0)

    tolerances = jax.lax.stop_gradient(tolerances)
    dipoles, verdict = solve_components(method, chain, positions, drives, site, medium, tolerances)

    status = jnp.where(usable, verdict.status, Status.INVALID_INPUT).astype(jnp.int32)
    dipoles = nan_unless((status == Status.OK)[:, None, None], dipoles).mT.reshape(drive.shape)
    residual, error = (nan_unless(usable, figure).reshape(batch) for figure in verdict[:2])
    return FiniteResponse(status.reshape(batch), error, dipoles, residual, solver)
