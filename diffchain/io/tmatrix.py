"""The dipole block of a file in the community T-matrix format, `.tmat.h5`."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from diffchain.io.text import regular_file
from diffchain.io.tmatrix_hdf5 import find, first_of, numbers, real_numbers, text, texts
from diffchain.io.wavelength import find_unit, kind_of, to_nanometres
from diffchain.particles import TabulatedParticle
from diffchain.particles.particle import RADIATION_DAMPING

# Each way to state the spectrum: the kind of its unit, and what to divide the values by.
_SPECTRA = {
    "vacuum_wavelength": ("length", 1.0),
    "vacuum_wavenumber": ("wavenumber", 1.0),
    "angular_vacuum_wavenumber": ("wavenumber", 2 * np.pi),
    "frequency": ("frequency", 1.0),
    "angular_frequency": ("frequency", 2 * np.pi),
}
# At the origin, a regular dipole wave of order m has E and ηH along that spherical unit vector,
# in proportions that its polarization sets. The helicity waves are (electric ± magnetic)/√2.
_HALF = np.sqrt(0.5)
_DIRECTIONS = {-1: (_HALF, -1j * _HALF, 0), 0: (0, 0, 1), 1: (-_HALF, -1j * _HALF, 0)}
_POLARIZATIONS = {
    **dict.fromkeys(("electric", "tm", "n"), (1, 0)),
    **dict.fromkeys(("magnetic", "te", "m"), (0, -1j)),
    **dict.fromkeys(("positive", "plus"), (_HALF, -1j * _HALF)),
    **dict.fromkeys(("negative", "minus"), (_HALF, 1j * _HALF)),
}


def load_tmatrix(path: Any) -> TabulatedParticle:
    """Read the dipole block of a `.tmat.h5` file as 6 × 6 polarizabilities.

    Args:
        path: A file with one particle, in parity or helicity modes, at one or more wavelengths.

    Returns:
        The table. Its `particle(wavelength_nm)` is a `TensorParticle`.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is incomplete, has several expansion centres, or has a host that is
            chiral, anisotropic or absorbing. The message names the cause.
    """
    import h5py

    path = regular_file(path)
    path.open("rb").close()  # The system's own error says best why a file cannot be read.
    try:
        with h5py.File(path, "r") as file:
            return _read(file)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise ValueError(f"{path}: this is not an HDF5 file, or it is damaged ({error}).") from None


def _read(file: Any) -> TabulatedParticle:
    dataset = first_of(file, "tmatrix")
    if dataset is None:
        raise ValueError("there is no dataset `tmatrix`.")
    (out_degree, out_basis), (in_degree, in_basis) = (
        _modes(file, side) for side in ("scattered", "incident")
    )
    expected = len(out_degree), len(in_degree)
    if dataset.shape[-2:] != expected or 0 in dataset.shape:
        raise ValueError(
            f"`tmatrix` has shape {dataset.shape}, but the modes need {expected} last."
        )
    if sum(length > 1 for length in dataset.shape[:-2]) > 1:
        raise ValueError(
            f"`tmatrix` has shape {dataset.shape}: it varies in more than the wavelength. "
            "Store one particle in each file."
        )
    rows, columns = np.flatnonzero(out_degree <= 2), np.flatnonzero(in_degree <= 2)
    corner = int(rows[-1]) + 1, int(columns[-1]) + 1
    matrix = numbers(dataset, corner).reshape(-1, *corner)[:, rows][:, :, columns]
    dipole_rows = out_degree[rows] == 1
    dipole = matrix[:, dipole_rows][:, :, in_degree[columns] == 1]

    ratio = None
    if not dipole_rows.all():
        weak, strong = (np.linalg.matrix_norm(x, ord=2) for x in (matrix[:, ~dipole_rows], dipole))
        with np.errstate(divide="ignore"):
            ratio = jnp.asarray(weak / np.where(weak == 0, 1, strong))
    return TabulatedParticle(
        wavelength_nm=jnp.asarray(_wavelengths(file, len(matrix))),
        host_index=jnp.asarray(_host_index(file, len(matrix))),
        # For a sphere T = −a₁, and the polarizability is a₁/(−2i/3).
        polarizability=jnp.asarray(out_basis @ dipole @ in_basis.conj().T / RADIATION_DAMPING),
        quadrupole_ratio=ratio,
    )


def _modes(file: Any, side: str) -> tuple[Float[np.ndarray, " modes"], Complex[np.ndarray, "6 6"]]:
    """Each mode's degree, and the unitary matrix from the six dipole modes to (E, ηH)."""
    found = []
    for name in ("l", "m", "polarization"):
        found.append(first_of(file, f"modes/{name}_{side}", f"modes/{name}"))
        if found[-1] is None:
            raise ValueError(f"there is no dataset `modes/{name}`.")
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
    dipoles = np.flatnonzero(degree == 1)
    basis = np.array([np.kron(_POLARIZATIONS[kinds[i]], _DIRECTIONS[order[i]]) for i in dipoles]).T
    if len(dipoles) != 6 or not np.allclose(basis.conj().T @ basis, np.eye(6)):
        raise ValueError(
            f"the file has {len(dipoles)} {side} modes with l = 1, where the six of one centre are "
            "needed, each once. Expand a cluster with several centres about a single one."
        )
    return degree, basis


def _wavelengths(file: Any, count: int) -> Float[np.ndarray, " count"]:
    name = next((name for name in _SPECTRA if first_of(file, name) is not None), None)
    if name is None:
        raise ValueError(f"the wavelength is missing. It needs one of: {', '.join(_SPECTRA)}.")
    dataset, (kind, divisor) = first_of(file, name), _SPECTRA[name]
    stated = text(dataset.attrs.get("unit", ""))
    unit = find_unit(stated)
    if unit is None or kind_of(unit) != kind:
        raise ValueError(
            f"`{name}` needs a unit of {kind} as its attribute `unit`: {stated[:40]!r}."
        )
    wavelength = to_nanometres(real_numbers(dataset) / divisor, unit)
    if not len(np.unique(wavelength)) == len(wavelength) == count:
        raise ValueError(
            f"`{name}` has {len(np.unique(wavelength))} distinct values for {count} T-matrices. "
            "Store one particle in each file, with one T-matrix for each wavelength."
        )
    return wavelength


def _host_index(file: Any, count: int) -> Float[np.ndarray, " count"]:
    def read(name: str) -> Complex[np.ndarray, " count"] | None:
        dataset = first_of(file, f"embedding/{name}")
        if dataset is None:
            return None
        if dataset.size not in (1, count) or sum(length > 1 for length in dataset.shape) > 1:
            raise ValueError(
                f"`embedding/{name}` has shape {dataset.shape}, for {count} T-matrices. "
                "An anisotropic host is not supported."
            )
        return np.broadcast_to(numbers(dataset).ravel(), count)

    for name in ("chirality", "chirality_parameter", "nonreciprocity", "non-reciprocity"):
        if (values := read(name)) is not None and values.any():
            raise ValueError(
                f"the host is chiral or non-reciprocal (`embedding/{name}` is not zero). The "
                "coupling between particles holds only in a host that is neither."
            )
    if find(file, "embedding/bianisotropy") is not None:
        raise ValueError("the host is bianisotropic, and only an isotropic one is supported.")
    index, eps, mu = map(
        read, ("refractive_index", "relative_permittivity", "relative_permeability")
    )
    if index is None and eps is None:
        warnings.warn(f"{file.filename} does not state its host: vacuum is assumed.", stacklevel=4)
    factors = [x for x in ((eps, mu) if index is None else (index, index)) if x is not None]
    if any((abs(x.imag) > 1e-12 * abs(x)).any() or (x.real <= 0).any() for x in factors):
        raise ValueError(
            "the host absorbs or is not a dielectric. Only a lossless one is supported."
        )
    return np.sqrt(np.prod([np.ones(count), *factors], axis=0).real)
