"""Any particles at any axial positions: a block LU sweep in O(N).

Seen from a run's left edge, all runs before it act as a mirror that turns the exponential waves
going to −z into waves going to +z. Eliminating one run updates that mirror. The indices are those
of `exponentials`, and e and f count the waves of one node.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain.coupling.site import Site
from diffchain.finite import exponentials
from diffchain.finite.exponentials import (
    expand,
    from_runs,
    node_count,
    run_length,
    times_real,
    to_runs,
)
from diffchain.finite.system import (
    LinearMap,
    Method,
    System,
    Vectors,
    inverse_of_one_minus,
    multiply,
    times_polarizability,
)

# The factors use every second node, as their cost goes with the square of that number, and not
# the faintest two. The residual uses all, so it measures their error, and refinement removes it.
_KEPT = slice(4, None, 2)


def _inverse(system: System) -> LinearMap:
    block, sites = system.site.block, system.sites
    n, rank, length = block.size, block.rank, run_length(block)
    nodes = len(range(node_count(block))[_KEPT])
    size, states = n * length, rank * nodes
    runs, tables, across, into, out_of = expand(system)
    across, into, out_of = across[:, _KEPT], into[..., _KEPT], 2 * out_of[..., _KEPT]
    polarizability = to_runs(jnp.broadcast_to(system.polarizability, (n, n, sites)), length)
    scale = system.scale
    if scale is not None:
        scale = to_runs(jnp.broadcast_to(scale, (1, n, sites)), length, 1).reshape(-1, size)

    def eliminate(mirror: Complex[Array, "e q f r"], run: tuple) -> tuple[Array, tuple]:
        (near, phase, decay), across, alpha, scale = tables(run[0]), *run[1:]
        decay = decay[..., _KEPT]
        right = phase[1, :, None] * decay[1]
        on_rows, on_columns = phase[0, None, :, None, None], phase[0, None, None, None, :]

        def from_sites(waves: Array) -> Array:
            """Turn a map of the waves that leave the left edge into a map of the multipoles."""
            waves = multiply(out_of[1].swapaxes(0, 1), waves)
            return on_columns * times_real("aqbr,tr->aqbt", waves, decay[0])

        seen: Any = sum(into[0, :, e, :, None, None] * mirror[None, e] for e in range(rank))
        seen = on_rows * times_real("aqfr,sq->asfr", seen, decay[0])
        rows, columns = across[None, :, None, None], across[None, None, None, :]
        receive = seen * columns + into[1][:, None] * right[None, :, None]
        direct = out_of[0].swapaxes(1, 2)[..., None] * right.T[None, :, None]
        emit = times_polarizability(rows * from_sites(mirror) + direct, alpha).reshape(states, size)
        scattering = times_polarizability(near + from_sites(seen), alpha).reshape(size, size)
        # LAPACK would wake its threads for each run, which on a busy machine costs far more.
        inverse = inverse_of_one_minus(scattering, scale)
        receive = _matmul(inverse, receive.reshape(size, states))
        mirror = rows * mirror * columns + _matmul(emit, receive).reshape(mirror.shape)
        return mirror, (inverse, emit, receive)

    no_mirror = jnp.zeros((rank, nodes, rank, nodes), across.dtype)
    each: tuple = runs, across, polarizability, scale
    inverse, emit, receive = jax.lax.scan(eliminate, no_mirror, each)[1]

    def to_left_edge(run: tuple) -> Complex[Array, "s q"]:
        _, phase, decay = tables(run)
        return phase[0, :, None] * decay[0, :, _KEPT]

    def forward(state: Array, run: tuple) -> tuple[Array, Array]:
        left, (across, inverse, emit, drive) = to_left_edge(run[0]), run[1:]
        field = (drive + multiply(into[0], state) @ left.T).reshape(-1, size) @ inverse.T
        return across[None, None] * state + (field @ emit.T).reshape(state.shape), field

    def backward(state: Array, run: tuple) -> tuple[Array, Array]:
        left, (across, receive, alpha, field) = to_left_edge(run[0]), run[1:]
        field = (field + state.reshape(-1, states) @ receive.T).reshape(-1, n, length)
        emitted = multiply(out_of[1], multiply(alpha, field) @ left)
        return across[None, None] * state + emitted, field

    def solve(drive: Vectors) -> Vectors:
        start = jnp.zeros((len(drive), rank, nodes), drive.dtype)
        _, field = jax.lax.scan(
            forward, start, (runs, across, inverse, emit, to_runs(drive, length))
        )
        each = runs, across, receive, polarizability, field
        return from_runs(jax.lax.scan(backward, start, each, reverse=True)[1], sites)

    return solve


def _matmul(first: Complex[Array, "i j"], second: Complex[Array, "j k"]) -> Complex[Array, "i k"]:
    both = times_real("ij,jk->ik", first, jnp.concatenate([second.real, second.imag], axis=1))
    real, imaginary = jnp.split(both, 2, axis=1)
    return jax.lax.complex(real.real - imaginary.imag, real.imag + imaginary.real)


def _memory(sites: int, site: Site) -> int:
    block = site.block
    n, nodes = block.size, node_count(block)
    factors = n * (n * (run_length(block) + 2) + block.rank * nodes)
    return exponentials.memory(sites, block) + 16 * sites * factors


SWEEP = Method(exponentials.coupling, _inverse, _memory)
