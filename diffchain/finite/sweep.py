"""Any particles at any axial positions: a block LU sweep in O(N).

Seen from a block's left edge, all blocks before it act as a mirror that turns the exponential
waves going to −z into waves going to +z. Eliminating one block updates that mirror.
The indices are those of `exponentials`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain._linalg import invert
from diffchain.finite import exponentials
from diffchain.finite.exponentials import BLOCK, NODES, expand, from_blocks, times_real, to_blocks
from diffchain.finite.system import (
    LinearMap,
    Method,
    System,
    Vectors,
    multiply,
    times_polarizability,
)

# The factors use every second node, as their cost goes with the square of that number. So the
# residual, which uses them all, measures their error, and refinement removes it.
WAVES = NODES // 2


def _inverse(system: System) -> LinearMap:
    n = len(system.polarizability)
    size, states = n * BLOCK, n * WAVES
    near, phase, decay, across, weights = expand(system)
    decay, across, (rightward, leftward) = decay[..., ::2], across[:, ::2], 2 * weights[..., ::2]
    polarizability = to_blocks(jnp.broadcast_to(system.polarizability, (n, n, system.sites)))

    def eliminate(mirror: Array, block: tuple) -> tuple[Array, Any]:
        near, phase, decay, across, alpha = block
        left, right = phase[..., None] * decay
        on_rows, on_columns = phase[0, None, :, None, None], phase[0, None, None, None, :]
        seen = on_rows * times_real("aqbr,sq->asbr", mirror, decay[0])
        echo = on_columns * times_real("aqbr,tr->aqbt", mirror, decay[0])
        own = near + on_columns * times_real("asbr,tr->asbt", seen, decay[0])
        rows, columns = across[None, :, None, None], across[None, None, None, :]
        receive = seen * columns + leftward[:, None] * right[None, :, None]
        emit = rows * echo + rightward.swapaxes(1, 2)[..., None] * right.T[None, :, None]
        emit = times_polarizability(emit, alpha).reshape(states, size)
        scattering = times_polarizability(own, alpha).reshape(size, size)
        # LAPACK would wake its threads for each block, which on a busy machine costs far more.
        inverse = invert(jnp.eye(size, dtype=own.dtype) - scattering)
        receive = _matmul(inverse, receive.reshape(size, states))
        mirror = rows * mirror * columns + _matmul(emit, receive).reshape(mirror.shape)
        return mirror, (left, inverse, emit, receive)

    blocks: tuple = (near, phase, decay, across, polarizability)
    no_mirror = jnp.zeros((n, WAVES, n, WAVES), near.dtype)
    left, inverse, emit, receive = jax.lax.scan(eliminate, no_mirror, blocks)[1]

    def forward(state: Array, block: tuple) -> tuple[Array, Array]:
        left, across, inverse, emit, drive = block
        field = (drive + state @ left.T).reshape(-1, size) @ inverse.T
        return across[None, None] * state + (field @ emit.T).reshape(state.shape), field

    def backward(state: Array, block: tuple) -> tuple[Array, Array]:
        left, across, receive, alpha, field = block
        field = (field + state.reshape(-1, states) @ receive.T).reshape(-1, n, BLOCK)
        return across[None, None] * state + multiply(alpha, field) @ left, field

    def solve(drive: Vectors) -> Vectors:
        start = jnp.zeros((len(drive), n, WAVES), drive.dtype)
        _, field = jax.lax.scan(forward, start, (left, across, inverse, emit, to_blocks(drive)))
        blocks = left, across, receive, polarizability, field
        return from_blocks(jax.lax.scan(backward, start, blocks, reverse=True)[1], system.sites)

    return solve


def _matmul(first: Complex[Array, "i j"], second: Complex[Array, "j k"]) -> Complex[Array, "i k"]:
    both = times_real("ij,jk->ik", first, jnp.concatenate([second.real, second.imag], axis=1))
    real, imaginary = jnp.split(both, 2, axis=1)
    return jax.lax.complex(real.real - imaginary.imag, real.imag + imaginary.real)


def _memory(sites: int, n: int) -> int:
    return exponentials.memory(sites, n) + 16 * sites * n * n * (2 * BLOCK + 2 * WAVES)


SWEEP = Method(exponentials.coupling, _inverse, _memory)
