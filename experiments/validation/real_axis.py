"""The guided modes of any lossless chain on the axis, checked by counting eigenvalues.

Outside the light cone the mode matrix is Hermitian, and an eigenvalue passes zero at each mode, in
the sense of its direction. The lattice sums are integrals, and share no code with diffchain.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float
from scipy.special import factorial

from diffchain.modes.guided import GuidedModes
from validation.compare import Verdict, verdict
from validation.multipole_model import coupling, degrees

Matrix = Complex[np.ndarray, "n n"]

# Modes nearer to the light line than this are not checked.
_NEAREST = 1e-7
_STEP = 0.15
_NODES = np.exp(np.arange(-55, 6.5, _STEP))


def _lerch(phase: float, first: float, top: int) -> Complex[np.ndarray, " top"]:
    """Σ exp(i·phase·r)/rˢ over r = first, first + 1, …, for s = 1 to `top`."""
    s, t = np.arange(1, top + 1), _NODES
    terms = np.exp(1j * phase * first - t) / -np.expm1(1j * phase - t / first)
    return _STEP * (t ** s[:, None] @ terms) / (factorial(s - 1) * first**s)


def _weights(lmax: int, orders: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """`Model.weights` for these orders m together, and their rows in a T-matrix."""
    blocks, rows = [], []
    for m in orders:
        degree = degrees(lmax, m)
        magnetic = np.arange(degree.size) % 2
        mirror = np.where(magnetic & (m < 0), -1, 1)
        blocks.append(coupling(lmax, abs(m)).astype(complex) * np.outer(mirror, mirror))
        rows.append(2 * (degree * (degree + 1) + m - 1) + magnetic)
    ways = [[scipy.linalg.block_diag(*each) for each in zip(*way, strict=True)]
            for way in zip(*blocks, strict=True)]  # fmt: skip
    return np.array(ways), np.concatenate(rows)


def eigenvalues(
    matrices: Sequence[Matrix], z: Sequence[float], kd: float, orders: Sequence[int]
) -> Callable[[int, float], Float[np.ndarray, " n"]]:
    """Those of a scaled mode matrix, as a function of the side and of |βd| − kd."""
    weights, rows = _weights(round((1 + len(matrices[0]) / 2) ** 0.5) - 1, orders)
    own = scipy.linalg.block_diag(*(np.asarray(each)[np.ix_(rows, rows)] for each in matrices))
    scale = np.sqrt(np.abs(own).max(axis=1))
    inverse, top = 2j / 3 * np.linalg.inv(own / np.outer(scale, scale)), weights.shape[1]

    def pair(phases: list[float], ahead: float) -> Matrix:
        firsts = ahead % 1 or 1.0, -ahead % 1 or 1.0
        sums = np.array([_lerch(*each, top) for each in zip(phases, firsts, strict=True)])
        return np.tensordot(sums / kd ** np.arange(1, top + 1), weights, 2)

    def at(side: int, offset: float) -> Float[np.ndarray, " n"]:
        phases = [-offset, 2 * kd + offset][::side]
        matrix = inverse - np.block([[pair(phases, a - b) for b in z] for a in z]) * np.outer(
            scale, scale
        )
        return np.linalg.eigvalsh(matrix + matrix.conj().T)

    return at


def counted_modes(
    modes: GuidedModes,
    matrices: Sequence[Matrix],
    z: Sequence[float],
    kd: float,
    orders: Sequence[int],
) -> Verdict:
    """The largest error of βd among the `modes` of particles with these T-matrices at `z`."""
    at = eigenvalues(matrices, z, kd, orders)
    offset, direction = np.asarray(modes.light_line_offset).real, np.asarray(modes.direction)
    grid, error = np.geomspace(_NEAREST, np.pi - kd, 40), 0.0
    for side in (1, -1):
        here = (
            np.asarray(modes.found)
            & (side * np.asarray(modes.beta_d).real > 0)
            & (offset > _NEAREST)
        )
        negative = np.array([(at(side, each) < 0).sum() for each in grid])
        passed = (offset[here] < grid[:, None]) @ (side * direction[here])
        if (negative[0] - negative != passed).any():
            error = np.inf
        for each in offset[here]:
            now, beside = at(side, each), at(side, each * (1 - 1e-5))
            nearest = np.abs(now).argmin()
            error = max(error, abs(1e-5 * each * now[nearest] / (now - beside)[nearest]))
    return verdict(modes, error, 1e-9)
