"""`finite_response`: its arguments, and the split into independent pairs of components."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._checks import as_inexact, as_real, require, warn_if_float32
from diffchain.chain import Chain, check_chain
from diffchain.coupling.axial import PAIR_INDICES, Components, check_polarization
from diffchain.finite.dense import DENSE
from diffchain.finite.geometry import Positions, check_geometry
from diffchain.finite.solve import solve
from diffchain.finite.system import System, Vectors
from diffchain.particles import TensorParticle
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless


class FiniteResponse(Solution):
    """The dipoles that a drive excites. Each drive has its own residual, error and status.

    Attributes:
        dipoles: Π at each site, in the shape and order of the drive.
        residual: |F − (α⁻¹ − G)Π| / |F|, computed afresh from the answer.
        solver: The solver that ran: "dense", "krylov" or "sweep".
    """

    dipoles: Complex[Array, "... sites n"]
    residual: Float[Array, "..."]
    solver: str = eqx.field(static=True)


def finite_response(
    chain: Chain,
    drive: Any,
    positions: Any = None,
    *,
    polarization: str = "x",
    solver: str = "auto",
    tolerance: Any = None,
) -> FiniteResponse:
    """The dipoles of N particles under a given incident field."""
    check_polarization(polarization)
    drive = as_inexact("drive", drive)
    positions = None if positions is None else as_real("positions", positions)
    _check_shapes(chain, drive, positions)
    sites = drive.shape[-2]
    real = jnp.finfo(jnp.result_type(drive, *jax.tree.leaves((chain, positions)))).dtype
    warn_if_float32("finite_response", real)
    if tolerance is None:
        tolerance = 1e-8 if real == np.float64 else 1e-3
    tolerance = as_real("tolerance", tolerance).astype(real)
    valid = check_chain(chain, uniform=False)
    valid &= check_geometry(chain.kd, chain.particle.size_parameter, positions, sites)
    require(jnp.isfinite(drive), "`drive` must be finite.")
    return _respond(chain, drive, positions, tolerance, valid, polarization, "dense")


def _check_shapes(chain: Chain, drive: Array, positions: Array | None) -> None:
    if not isinstance(chain, Chain):
        raise TypeError(f"`chain` must be a Chain(particle, kd), not {type(chain).__name__}.")
    if as_real("kd", chain.kd).ndim:
        raise ValueError(
            f"`kd` must be one number, not of shape {list(chain.kd.shape)}. Use jax.vmap for many."
        )
    if drive.ndim < 2 or drive.shape[-1] not in (2, 6) or drive.size == 0:
        raise ValueError(
            "`drive` must have shape [..., N, 2] for one pair or [..., N, 6] for all components, "
            f"with no empty axis, not {list(drive.shape)}."
        )
    sites = drive.shape[-2]
    size = chain.particle.size_parameter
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
    if drive.shape[-1] == 2 and _mixes_pairs(chain, positions):
        raise ValueError(
            "A TensorParticle, or `positions` in three dimensions, couples all components: "
            f"`drive` must have shape [..., {sites}, 6], not {list(drive.shape)}."
        )


def _mixes_pairs(chain: Chain, positions: Array | None) -> bool:
    off_axis = positions is not None and positions.ndim == 2
    return off_axis or isinstance(chain.particle, TensorParticle)


@functools.partial(jax.jit, static_argnames=("polarization", "solver"))
def _respond(
    chain: Chain,
    drive: Inexact[Array, "*drives sites n"],
    positions: Positions | None,
    tolerance: Float[Array, ""],
    valid: Bool[Array, ""],
    polarization: str,
    solver: str,
) -> FiniteResponse:
    method = DENSE
    *batch, sites, n = drive.shape
    real, complex_ = tolerance.dtype, jnp.result_type(tolerance, 1j)
    chain, positions = frozen_unless(valid, (chain, positions))
    drives = drive.reshape(-1, sites, n).astype(complex_)
    usable = valid & jnp.isfinite(drives).all(axis=(1, 2))
    drives = jnp.where(usable[:, None, None], drives, 0)

    mixed = _mixes_pairs(chain, positions)
    polarizability = chain.particle.polarizability.astype(complex_)
    if isinstance(chain.particle, TensorParticle):
        polarizability = polarizability.reshape(-1, 6, 6)
    else:
        diagonal = jnp.repeat(polarizability.reshape(-1, 2), 3 if mixed else 1, axis=1)
        polarizability = jax.vmap(jnp.diag)(diagonal)
    if positions is not None:
        positions = positions.astype(real)

    def run(components: Components, drives: Vectors) -> tuple[Vectors, Array]:
        system = System(polarizability, chain.kd.astype(real), positions, sites, components)
        return solve(method, system, drives, tolerance)

    if mixed or n == 2:
        dipoles, residual = run("all" if mixed else polarization, drives)
    else:
        dipoles, residual = _by_pairs(run, drives)

    failure = Status.NOT_CONVERGED if method.iterative else Status.INACCURATE
    status = first_failure((usable, Status.INVALID_INPUT), (residual <= tolerance, failure))
    dipoles = nan_unless((status == Status.OK)[:, None, None], dipoles)
    residual = nan_unless(usable, residual).reshape(batch)
    return FiniteResponse(
        status.reshape(batch), residual, dipoles.reshape(drive.shape), residual, solver
    )


def _by_pairs(run: Any, drives: Vectors) -> tuple[Vectors, Float[Array, " drives"]]:
    """Six components of isotropic particles on the axis, as three independent pairs."""
    x, y, z = (drives[..., np.array(PAIR_INDICES[pair])] for pair in "xyz")
    # With its magnetic sign flipped, the y pair is one more drive of the x pair.
    flip = np.array([[[1, -1]]], np.int8)
    transverse, first = run("x", jnp.concatenate([x, y * flip]))
    longitudinal, second = run("z", z)
    count = len(drives)
    pairs = jnp.concatenate([transverse[:count], transverse[count:] * flip, longitudinal], axis=-1)
    order = np.argsort([PAIR_INDICES[pair] for pair in "xyz"], axis=None)
    return pairs[..., order], jnp.concatenate([first, second]).reshape(3, count).max(axis=0)
