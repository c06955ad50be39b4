"""LU factors of the whole matrix: any positions, at a cost of N³."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain._linalg import lu_factor, lu_solve
from diffchain.coupling.axial import Components, axial_coupling
from diffchain.coupling.dyad import dyad
from diffchain.finite.system import (
    LinearMap,
    Method,
    Positions,
    System,
    Vectors,
    times_polarizability,
)


def coupling_matrix(
    kd: Float[Array, ""], positions: Positions, components: Components
) -> Complex[Array, "n sites n sites"]:
    """G among the given sites."""
    u = kd * (positions[:, None] - positions[None, :])
    return (dyad(u) if u.ndim == 3 else axial_coupling(u, components)).transpose(2, 0, 3, 1)


def _coupling(system: System) -> LinearMap:
    matrix = coupling_matrix(system.kd, system.places(), system.components)
    return lambda dipoles: jnp.einsum("asbt,kbt->kas", matrix, dipoles)


def _inverse(system: System) -> LinearMap:
    matrix = coupling_matrix(system.kd, system.places(), system.components)
    size = len(matrix) * system.sites
    scattering = times_polarizability(matrix, system.polarizability).reshape(size, size)
    # LAPACK stores by columns, so the factors of the transpose cost no copy.
    factors = lu_factor((jnp.eye(size, dtype=matrix.dtype) - scattering).T)

    def solve(drive: Vectors) -> Vectors:
        return lu_solve(factors, drive.reshape(-1, size).T, True).T.reshape(drive.shape)

    return solve


DENSE = Method(_coupling, _inverse, memory=lambda sites, n: 4 * 16 * (sites * n) ** 2)
