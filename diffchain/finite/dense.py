"""LU factors of the whole matrix: any positions, at a cost of N³."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain._base.linalg import lu_factor, lu_solve
from diffchain.coupling.site import Site
from diffchain.finite.system import (
    LinearMap,
    Method,
    Positions,
    System,
    Vectors,
    less_excess,
    times_polarizability,
)


def coupling_matrix(
    system: System, positions: Positions, count: Array | None = None
) -> Complex[Array, "n sites n sites"]:
    """The coupling G among the given sites, or among the first `count` of them."""
    # A site is told from another by its index: once compiled, zᵢ − zᵢ need not be zero.
    index = jnp.arange(len(positions))
    if system.known is not None:
        steps = index[:, None] - index[None]
        placed = system.positions is not None
        pairs = system.known if placed else system.known[(steps < 0).astype(int), abs(steps)]
        return pairs.transpose(2, 0, 3, 1)
    pair = index[:, None] != index[None]
    if count is not None:
        pair &= jnp.maximum(index[:, None], index[None]) < count
    coupling = system.medium.coupling(system.site.block, system.kd, positions, positions, pair)
    return coupling.transpose(2, 0, 3, 1)


def _coupling(system: System) -> LinearMap:
    matrix = coupling_matrix(system, system.places())
    return lambda dipoles: jnp.einsum("asbt,kbt->kas", matrix, dipoles)


def _inverse(system: System) -> LinearMap:
    matrix = coupling_matrix(system, system.places())
    matrix = matrix if system.excess is None else less_excess(matrix, system.excess)
    size = len(matrix) * system.sites
    scattering = times_polarizability(matrix, system.polarizability).reshape(size, size)
    unit = (
        1
        if system.scale is None
        else jnp.broadcast_to(system.scale, matrix.shape[:2]).reshape(1, -1)
    )
    # LAPACK stores by columns, so the factors of the transpose cost no copy.
    factors = lu_factor(((jnp.eye(size, dtype=matrix.dtype) - scattering) * unit).T)

    def solve(drive: Vectors) -> Vectors:
        return (lu_solve(factors, drive.reshape(-1, size).T, True).T * unit).reshape(drive.shape)

    return solve


def _memory(sites: int, site: Site) -> int:
    block = site.block
    copies = 7 if block.mixes and block.lmax > 1 else 4  # Translation pads each order m.
    return copies * 16 * (sites * site.size) ** 2


DENSE = Method(_coupling, _inverse, _memory)
