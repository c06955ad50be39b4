"""The solver for a check's long chain on a substrate, which consists of a few uniform runs.

The coupling between two runs is a convolution, so the chain costs O(N log N) even where an end has
gaps of its own. The finite solvers would take such a chain densely. This is eager NumPy code.
"""

import itertools

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.medium import Medium, medium_of
from diffchain.coupling.response import response, wave_scale
from diffchain.design.wave_fit import Dipoles
from diffchain.status import SolverError

_AT_ONCE, _MOST_STEPS, _RESIDUAL = 128, 600, 1e-11

Vectors = Complex[np.ndarray, "sites n drives"]


def solve_runs(
    kinds: Chain,
    which: Int[np.ndarray, " sites"],
    positions: Float[np.ndarray, " sites"],
    drives: Dipoles,
    block: Block,
) -> Dipoles:
    """The multipoles of the chain that has the particle `which` of `kinds` at each position."""
    from scipy import fft
    from scipy.sparse.linalg import LinearOperator, gmres

    alpha, scale = map(np.asarray, _balanced(kinds, block))
    breaks = np.flatnonzero((np.diff(which) != 0) | (abs(np.diff(positions) - 1) > 1e-9)) + 1
    runs = np.split(np.arange(len(which)), breaks)
    medium, signs = medium_of(kinds), np.outer(*[block.mirror_signs] * 2)

    pairs = list(itertools.combinations_with_replacement(range(len(runs)), 2))
    offsets = [np.arange(1 - len(runs[a]), len(runs[b])) for a, b in pairs]
    starts = [positions[runs[b][0]] - positions[runs[a][0]] for a, b in pairs]
    # Runs that lie whole periods apart share their distances, each of which is an integral.
    every = np.concatenate([start + steps for start, steps in zip(starts, offsets, strict=True)])
    distances = np.unique(abs(every))
    chunks = np.resize(distances, (-(-len(distances) // _AT_ONCE), _AT_ONCE))
    couplings = np.concatenate([_coupling(medium, block, kinds.kd, chunk) for chunk in chunks])
    couplings /= np.outer(scale, scale)

    kernels, inverses = {}, []
    for (a, b), start, steps in zip(pairs, starts, offsets, strict=True):
        apart = start + steps
        blocks = couplings[np.searchsorted(distances, abs(apart))]
        blocks[apart < 0] *= signs
        kernels[a, b] = fft.fft(blocks, fft.next_fast_len(len(steps)), axis=0)
        if a == b:  # The circulant that is nearest to the run's own matrix.
            blocks *= (1 - abs(steps) / len(runs[a]))[:, None, None]
            blocks[len(runs[a]) :] += blocks[: len(runs[a]) - 1]
            symbol = alpha[which[runs[a][0]]] @ fft.fft(blocks[len(runs[a]) - 1 :], axis=0)
            inverses.append(np.linalg.inv(np.eye(block.size) - symbol))

    def convolved(kernel: Complex[np.ndarray, "k n n"], x: Vectors, count: int) -> Vectors:
        spectrum = kernel @ fft.fft(x, len(kernel), axis=0)
        return fft.ifft(spectrum, axis=0)[len(x) - 1 :][:count]

    def responding(field: Vectors) -> Vectors:
        return np.concatenate([alpha[which[run[0]]] @ field[run] for run in runs])

    def guess(flat: Complex[np.ndarray, " size"]) -> Vectors:
        x = flat.reshape(len(which), block.size, -1)
        each = zip(inverses, runs, strict=True)
        return np.concatenate([fft.ifft(m @ fft.fft(x[run], axis=0), axis=0) for m, run in each])

    def product(flat: Complex[np.ndarray, " size"]) -> Complex[np.ndarray, " size"]:
        x, flip = guess(flat), np.asarray(block.mirror_signs)[:, None]
        field = np.zeros_like(x)
        for (a, b), kernel in kernels.items():
            field[runs[b]] += convolved(kernel, x[runs[a]], len(runs[b]))
            if a != b:  # The way back is the mirror image.
                back = convolved(kernel, flip * x[runs[b][::-1]], len(runs[a]))
                field[runs[a]] += flip * back[::-1]
        return (x - responding(field)).ravel()

    right = responding(drives.transpose(1, 2, 0) / scale[:, None])
    sizes = np.linalg.norm(right, axis=(0, 1))
    sizes[sizes == 0] = 1
    operator = LinearOperator((right.size,) * 2, product, dtype=complex)
    found, failed = gmres(
        operator, (right / sizes).ravel(), rtol=_RESIDUAL, restart=_MOST_STEPS // 2, maxiter=2
    )
    if failed:
        raise SolverError("The iteration on the long chain did not converge.")
    return (guess(found) * sizes / scale[:, None]).transpose(2, 0, 1)


@jit
def _balanced(kinds: Chain, block: Block) -> tuple[Complex[Array, "k n n"], Float[Array, " n"]]:
    """Each particle's response with all degrees of one size, and the size of each one's field."""
    alpha = response(kinds.particle, block)
    scale = wave_scale(alpha[-1], block, kinds.kd)
    return alpha * (scale[:, None] * scale[None])[None], scale


@jit
def _coupling(
    medium: Medium, block: Block, kd: Float[Array, ""], distances: Float[Array, " k"]
) -> Complex[Array, "k n n"]:
    return medium.coupling(block, kd, distances, 0 * distances[:1], distances[:, None] > 0)[:, 0]
