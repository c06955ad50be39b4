"""The list of vector spherical waves, and which entries of a T-matrix each symmetry leaves.

The waves are those of `.tmat.h5` files, ordered by degree l = 1 …, then by order m = −l … l, then
(electric, magnetic).
"""

import functools
import math
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain._base.aliases import JaxOrNumPy
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.special.wigner import SPHERICAL_VECTORS

# A function of these gives a NumPy array for a NumPy array, and a JAX array for a JAX array.
Entries = TypeVar("Entries", Array, np.ndarray)
Integers = Int[np.ndarray, "..."] | int

Symmetry = Literal["spherical", "axial", "orthorhombic", "mirror", "none"]
SYMMETRIES: tuple[Symmetry, ...] = ("spherical", "axial", "orthorhombic", "mirror", "none")
# Those that keep the orders m apart, and those that mix them but keep the mirror plane y = 0.
ROUND, MIRRORED = SYMMETRIES[:2], SYMMETRIES[2:4]

# Up to here the lattice sums and Mie's coefficients are known to hold their accuracy.
MAX_LMAX = 12

# What rounding may leave, as a fraction of an entry's natural size.
_ROUNDING = {64: 1e-13, 32: 1e-6}

# At the origin, a regular dipole wave of order m has E or ηH along that spherical unit vector.
DIPOLE_FIELDS = np.array(
    [np.kron(kind, m) for m in SPHERICAL_VECTORS for kind in ([1, 0], [0, -1j])]
).T


class Multipoles(NamedTuple):
    """A list of waves: the degree l, the order m, and 0 for electric or 1 for magnetic."""

    degree: Int[np.ndarray, " n"]
    order: Int[np.ndarray, " n"]
    magnetic: Int[np.ndarray, " n"]


def as_lmax(lmax: object) -> int:
    """Check that `lmax` is a whole number from 1 to `MAX_LMAX`, and return it as an int."""
    if isinstance(lmax, bool) or not isinstance(lmax, int | np.integer):
        raise TypeError(f"`lmax` must be a Python integer (static under jit), not {lmax!r}.")
    if lmax < 1:
        raise ValueError(f"`lmax` must be at least 1, which is the dipoles, not {lmax}.")
    if lmax > MAX_LMAX:
        raise ValueError(
            f"lmax = {lmax} is beyond the limit of {MAX_LMAX}, up to which the lattice sums and "
            f"Mie's coefficients are known to hold their accuracy. Keep degrees up to {MAX_LMAX}."
        )
    return int(lmax)


def wave_count(lmax: int) -> int:
    """The number of waves up to this degree."""
    return 2 * lmax * (lmax + 2)


def degree_of(count: int) -> int:
    """The highest degree that so many waves hold whole."""
    return math.isqrt(count // 2 + 1) - 1


def multipoles(lmax: int) -> Multipoles:
    """All waves up to this degree, in the order of a T-matrix's rows."""
    pair, magnetic = np.divmod(np.arange(wave_count(lmax)), 2)
    degree = np.sqrt(pair + 1).astype(int)
    return Multipoles(degree, pair + 1 - degree * (degree + 1), magnetic)


def wave_index(
    degree: Integers, order: Integers, magnetic: Int[np.ndarray, "..."]
) -> Int[np.ndarray, "..."]:
    """The row of each of these waves in a T-matrix."""
    return 2 * (degree * (degree + 1) + order - 1) + magnetic


def mirror_images(waves: Multipoles) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """The row of each wave's image in the plane y = 0, and the sign that it takes."""
    degree, order, magnetic = waves
    return wave_index(degree, -order, magnetic), 1 - 2 * ((order + magnetic) % 2)


@functools.cache
def slots(lmax: int, symmetry: Symmetry) -> Int[np.ndarray, "n n"]:
    """The index of each matrix entry among the flattened stored numbers; −1 if it must be 0."""
    degree, order, magnetic = multipoles(lmax)
    if symmetry == "spherical":
        return np.diag(2 * degree - 1 + magnetic) - 1
    allowed = np.equal.outer(order, order) | (symmetry not in ROUND)
    return np.where(allowed, np.cumsum(allowed).reshape(allowed.shape) - 1, -1)


def stored_shape(lmax: int, symmetry: Symmetry) -> tuple[int, ...]:
    """The shape of the numbers that one particle stores."""
    if symmetry == "axial":
        return (int(slots(lmax, symmetry).max()) + 1,)
    return (lmax, 2) if symmetry == "spherical" else (wave_count(lmax),) * 2


def pack(
    matrix: Inexact[Entries, "... n n"], lmax: int, symmetry: Symmetry
) -> Inexact[Entries, "..."]:
    """The entries that the symmetry leaves, of a NumPy or a JAX array. A sphere's are at m = 0."""
    if symmetry == "spherical":
        rows = wave_index(np.arange(1, lmax + 1)[:, None], 0, np.arange(2))
        return matrix[..., rows, rows]
    if symmetry == "none":
        return matrix
    if symmetry in MIRRORED:
        return _mirrored_part(matrix, multipoles(lmax), symmetry)
    rows, columns = np.nonzero(slots(lmax, symmetry) >= 0)
    return matrix[..., rows, columns]


def _mirrored_part(
    matrix: Inexact[Entries, "... n n"], waves: Multipoles, symmetry: Symmetry
) -> Inexact[Entries, "... n n"]:
    """The mean of the matrix and its images in the symmetry's planes."""
    image, sign = mirror_images(waves)
    share = np.full((len(sign),) * 2, 0.5)
    if symmetry == "orthorhombic":  # A half turn about z, and the inversion.
        for odd in waves.order % 2, (waves.degree + waves.magnetic) % 2:
            share *= np.equal.outer(odd, odd)
    own, other = (
        x.astype(matrix.dtype)[(None,) * (matrix.ndim - 2)]
        for x in (share, share * np.outer(sign, sign))
    )
    return matrix * own + matrix[..., image[:, None], image[None]] * other


def unpack(
    stored: Inexact[Entries, "..."],
    lmax: int,
    symmetry: Symmetry,
    rows: Int[np.ndarray, " k"] | slice = slice(None),
) -> Inexact[Entries, "... k k"]:
    """Rebuild the matrix among the waves of `rows` from `pack`'s result. A row of −1 is zero."""
    table = slots(lmax, symmetry)
    rows = np.arange(len(table))[rows] if isinstance(rows, slice) else rows
    place = np.where(np.logical_and.outer(rows >= 0, rows >= 0), table[np.ix_(rows, rows)], -1)
    shape = stored_shape(lmax, symmetry)
    flat = stored.reshape(*stored.shape[: -len(shape)], math.prod(shape))
    present = (place >= 0).reshape((1,) * (flat.ndim - 1) + place.shape)
    where = np.where if isinstance(stored, np.ndarray) else jnp.where
    return where(present, flat[..., np.maximum(place, 0)], 0)


def asymmetry(
    matrix: Inexact[Entries, "... n n"], lmax: int, symmetry: Symmetry
) -> Float[Entries, "... n n"]:
    """The size of what `pack` would drop from each entry."""
    return abs(matrix - unpack(pack(matrix, lmax, symmetry), lmax, symmetry))


def rounding(
    matrix: Complex[np.ndarray, "... n n"], lmax: int, tolerance: float = 0
) -> Float[np.ndarray, "... n n"]:
    """The error that rounding, or a larger relative `tolerance`, may have left in each entry.

    It is measured against the response of the entry's own two degrees, and not against the
    largest entry: a weak high degree counts for much between particles that nearly touch.
    """
    degree = multipoles(lmax).degree - 1
    starts = np.searchsorted(degree, np.arange(lmax))
    blocks = np.maximum.reduceat(np.maximum.reduceat(abs(matrix), starts, -1), starts, -2)
    own = np.sqrt(np.diagonal(blocks, axis1=-2, axis2=-1))
    scale = np.maximum(blocks, own[..., :, None] * own[..., None, :])
    tolerance = max(tolerance, _ROUNDING[np.finfo(matrix.dtype).bits])
    return tolerance * scale[..., degree[:, None], degree]


def symmetry_of(
    matrix: Complex[np.ndarray, "... n n"], lmax: int, tolerance: float = 0
) -> Symmetry:
    """The highest symmetry that all these matrices have, to rounding. Mirrors must be stated."""
    allowed = rounding(matrix, lmax, tolerance)
    return next(s for s in (*ROUND, "none") if not (asymmetry(matrix, lmax, s) > allowed).any())


def is_unitary(matrix: Complex[np.ndarray, "... n n"], lmax: int, tolerance: float = 0) -> bool:
    """Whether the scattering matrices 1 + 2T conserve power, to rounding."""
    adjoint = matrix.conj().mT
    gain = matrix + adjoint + 2 * adjoint @ matrix
    return bool((abs(gain) <= rounding(matrix, lmax, tolerance)).all())


def polarizability_of(
    dipole_block: Complex[JaxOrNumPy, "... 6 6"],
) -> Complex[JaxOrNumPy, "... 6 6"]:
    """The polarizability of a `TensorParticle`, from the T-matrix of degree 1."""
    # For a sphere T = −a₁, and the polarizability is a₁/(−2i/3).
    return _transformed(dipole_block, DIPOLE_FIELDS, 1 / RADIATION_DAMPING)


def dipole_block_of(polarizability: Complex[Array, "... 6 6"]) -> Complex[JaxOrNumPy, "... 6 6"]:
    """The T-matrix of degree 1, from a polarizability: the inverse of `polarizability_of`."""
    return _transformed(polarizability, DIPOLE_FIELDS.conj().T, RADIATION_DAMPING)


def _transformed(
    matrix: Complex[JaxOrNumPy, "... 6 6"], basis: Complex[np.ndarray, "6 6"], factor: complex
) -> Complex[JaxOrNumPy, "... 6 6"]:
    operands = (factor * basis).astype(matrix.dtype), matrix, basis.conj().astype(matrix.dtype)
    if isinstance(matrix, jax.core.Tracer):
        return jnp.einsum("ij,...jk,lk->...il", *operands, precision="highest")
    return operands[0] @ np.asarray(matrix) @ operands[2].T  # Known values stay known under jit.
