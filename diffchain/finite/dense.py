"""LU factors of the whole matrix: any positions, at a cost of N³."""

import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Complex

from diffchain.coupling.axial import axial_coupling
from diffchain.coupling.dyad import dyad
from diffchain.finite.system import LinearMap, Method, System, Vectors, times_polarizability


def _matrix(system: System) -> Complex[Array, "sites n sites n"]:
    positions = system.positions
    if positions is None:
        positions = jnp.arange(system.sites, dtype=system.kd.dtype)
    u = system.kd * (positions[:, None] - positions[None, :])
    return (dyad(u) if u.ndim == 3 else axial_coupling(u, system.components)).swapaxes(1, 2)


def _coupling(system: System) -> LinearMap:
    matrix = _matrix(system)
    return lambda dipoles: jnp.einsum("iajb,kjb->kia", matrix, dipoles)


def _inverse(system: System) -> LinearMap:
    scattering = times_polarizability(_matrix(system), system.polarizability)
    size = system.sites * scattering.shape[1]
    factors = lu_factor(jnp.eye(size, dtype=scattering.dtype) - scattering.reshape(size, size))

    def solve(drive: Vectors) -> Vectors:
        return lu_solve(factors, drive.reshape(-1, size).T).T.reshape(drive.shape)

    return solve


DENSE = Method(_coupling, _inverse, memory=lambda sites, n: 4 * 16 * (sites * n) ** 2)
