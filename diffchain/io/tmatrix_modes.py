"""Conversion of a T-matrix file's waves, in any order and either basis, to those of `TMatrix`."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain.io.tmatrix_hdf5 import File, first_of, real_numbers, texts
from diffchain.particles.multipoles import MAX_LMAX, wave_count

# The electric and the magnetic part of each kind of wave.
_HALF = np.sqrt(0.5)
_POLARIZATIONS = {
    **dict.fromkeys(("electric", "tm", "n"), (1.0, 0.0)),
    **dict.fromkeys(("magnetic", "te", "m"), (0.0, 1.0)),
    **dict.fromkeys(("positive", "plus"), (_HALF, _HALF)),
    **dict.fromkeys(("negative", "minus"), (_HALF, -_HALF)),
}


class WaveLabels(NamedTuple):
    """The waves that label the rows or the columns of a file's matrix.

    Attributes:
        degree: The l of each.
        complete: The degree up to which every wave is listed once, at most the limit of `lmax`.
        places: Where those waves stand in the file, in pairs of equal l and m, in `TMatrix` order.
        parts: The electric and the magnetic part of both waves of each pair.
    """

    degree: Float[np.ndarray, " modes"]
    complete: int
    places: Int[np.ndarray, " n"]
    parts: Float[np.ndarray, "pairs 2 2"]


def read_modes(file: File, side: str) -> WaveLabels:
    """Read the labels of the "scattered" or the "incident" waves, which must hold all dipoles."""
    found = []
    for name in ("l", "m", "polarization"):
        if (dataset := first_of(file, f"modes/{name}_{side}", f"modes/{name}")) is None:
            raise ValueError(f"there is no dataset `modes/{name}`.")
        found.append(dataset)
    kinds = [kind.lower() for kind in texts(found[2])]
    degree, order = real_numbers(found[0]), real_numbers(found[1])
    if not len(degree) == len(order) == len(kinds):
        raise ValueError("`modes/l`, `modes/m` and `modes/polarization` differ in length.")
    if unknown := set(kinds) - set(_POLARIZATIONS):
        raise ValueError(
            f"the polarization {min(unknown)[:40]!r} is not known. "
            'Use "electric" and "magnetic", or "positive" and "negative".'
        )
    if (degree < 1).any() or (abs(order) > degree).any() or (np.append(degree, order) % 1).any():
        raise ValueError("the modes need whole numbers with l >= 1 and |m| <= l.")

    places, parts = np.lexsort((order, degree)), np.array([_POLARIZATIONS[kind] for kind in kinds])

    def is_complete(level: int) -> bool:
        own = places[degree[places] == level]
        if not np.array_equal(order[own], np.repeat(np.arange(-level, level + 1), 2)):
            return False
        return np.allclose((parts[own[::2]] * parts[own[1::2]]).sum(1), 0)

    complete = next((level for level in range(MAX_LMAX) if not is_complete(level + 1)), MAX_LMAX)
    if not complete:
        raise ValueError(
            f"the file has {(degree == 1).sum()} {side} modes with l = 1, where the six of one "
            "centre are needed, each once. Expand a cluster with several centres about one."
        )
    places = places[: wave_count(complete)]
    return WaveLabels(degree, complete, places, parts[places].reshape(-1, 2, 2))


def corner(rows: WaveLabels, columns: WaveLabels, lmax: int) -> tuple[int, ...]:
    """How many of the file's rows and columns hold all the waves up to `lmax`."""
    return tuple(int(np.flatnonzero(side.degree <= lmax)[-1]) + 1 for side in (rows, columns))


def in_parity_basis(
    matrices: Complex[np.ndarray, "count rows columns"],
    rows: WaveLabels,
    columns: WaveLabels,
    lmax: int,
) -> Complex[np.ndarray, "count n n"]:
    """The file's matrices up to `lmax`, with the rows and columns of `TMatrix`."""
    size = wave_count(lmax)
    result = np.empty((len(matrices), size, size), complex)
    for first in range(0, len(matrices), step := 1 + 2**18 // size**2):
        part = matrices[first : first + step]
        for side in (rows, columns):
            pairs = part[:, side.places[:size]].reshape(len(part), size // 2, 2, -1)
            part = (side.parts[: size // 2].mT @ pairs).reshape(len(part), size, -1).mT
        result[first : first + step] = part
    return result
