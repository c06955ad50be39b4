"""The reader of the community T-matrix format, `.tmat.h5`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.types import PathLike
from diffchain.io.text import regular_file
from diffchain.io.tmatrix_geometry import read_size
from diffchain.io.tmatrix_hdf5 import Dataset, File, find, first_of, numbers, real_numbers, text
from diffchain.io.tmatrix_modes import WaveLabels, corner, in_parity_basis, read_modes
from diffchain.io.wavelength import find_unit, is_angular, kind_of, to_nanometres
from diffchain.particles import TabulatedParticle
from diffchain.particles.arguments import warn_at_caller
from diffchain.particles.interpolant import Interpolant
from diffchain.particles.multipoles import MAX_LMAX, polarizability_of

# Each way to state the spectrum: the kind of its unit, and what to divide the values by.
_SPECTRA = {
    "vacuum_wavelength": ("length", 1.0),
    "vacuum_wavenumber": ("wavenumber", 1.0),
    "angular_vacuum_wavenumber": ("wavenumber", 2 * np.pi),
    "frequency": ("frequency", 1.0),
    "angular_frequency": ("frequency", 2 * np.pi),
}
_USUAL_UNITS = {"length": "nm", "wavenumber": "nm^{-1}", "frequency": "Hz or THz"}
UNKNOWN_SIZE = (
    "Overlap cannot be checked, since the T-matrix file's `scatterer/geometry` does not give the "
    "size of one centred, upright sphere, spheroid, ellipsoid, cylinder or cone. Make sure that "
    "the particles fit: with multipoles, the spheres around them must lie apart too."
)
# What counts as noise in a symmetry or in the power balance, by the bits of a stored real number.
_TOLERANCE = {64: 1e-9, 32: 1e-6}


def load_tmatrix(path: PathLike) -> TabulatedParticle:
    """Read the T-matrices of a `.tmat.h5` file.

    Args:
        path: A file with one particle, in parity or helicity modes, at one or more wavelengths.

    Returns:
        The table. Its `tmatrix(wavelength_nm)` is a `TMatrix`, and its `particle(wavelength_nm)`
        is the dipole part alone, as a `TensorParticle`.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is incomplete, has several expansion centres, or has a host that is
            chiral, anisotropic or absorbing. The message names the cause.

    Warns:
        UserWarning: If it leaves out its host, or the particle's size, which overlap is judged by.

    Example:
        >>> table = dc.load_tmatrix("sphere.tmat.h5")  # Silicon, of radius 200 nm.
        >>> print(table.lmax, table.wavelength_nm.min(), table.wavelength_nm.max())
        4 1500.0 1600.0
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


def _read(file: File) -> TabulatedParticle:
    dataset = first_of(file, "tmatrix")
    if dataset is None:
        raise ValueError("there is no dataset `tmatrix`.")
    rows, columns = read_modes(file, "scattered"), read_modes(file, "incident")
    expected = len(rows.degree), len(columns.degree)
    if dataset.shape[-2:] != expected or 0 in dataset.shape:
        raise ValueError(
            f"`tmatrix` has shape {dataset.shape}, but the modes need {expected} last."
        )
    if sum(length > 1 for length in dataset.shape[:-2]) > 1:
        raise ValueError(
            f"`tmatrix` has shape {dataset.shape}: it varies in more than the wavelength. "
            "Store one particle in each file."
        )
    lowest = _matrices(dataset, rows, columns, 2)
    wavelength, host = _wavelengths(file, len(lowest)), _host_index(file, len(lowest))
    matrices, shortfall = _all_degrees(dataset, rows, columns)
    single = dataset.dtype.itemsize <= (4 if dataset.dtype.kind == "f" else 8)
    size = read_size(file)
    if size.thickness is None:
        warn_at_caller(UNKNOWN_SIZE)
    return TabulatedParticle(
        wavelength_nm=jnp.asarray(wavelength),
        host_index=jnp.asarray(host),
        polarizability=jnp.asarray(polarizability_of(matrices[:, :6, :6])),
        quadrupole_ratio=_quadrupole_ratio(lowest, rows, columns),
        radius_nm=size.outer_radius,
        _spectrum=Interpolant(wavelength, host, matrices, _TOLERANCE[32 if single else 64]),
        _shortfall=shortfall,
        _thickness_nm=size.thickness,
        _inner_radius_nm=size.inner_radius,
    )


def _quadrupole_ratio(
    matrices: Complex[np.ndarray, "count rows columns"], rows: WaveLabels, columns: WaveLabels
) -> Float[Array, " count"] | None:
    if not (rows.degree == 2).any():
        return None
    weak, strong = (
        np.linalg.matrix_norm(matrices[:, out][..., into], ord=2)
        for out, into in (
            map(np.flatnonzero, (rows.degree == 2, columns.degree <= 2)),
            map(np.flatnonzero, (rows.degree == 1, columns.degree == 1)),
        )
    )
    with np.errstate(divide="ignore"):
        return jnp.asarray(weak / np.where(weak == 0, 1, strong))


def _all_degrees(
    dataset: Dataset, rows: WaveLabels, columns: WaveLabels
) -> tuple[Complex[np.ndarray, "count n n"], str]:
    """The matrices up to the highest usable degree, and the reason if the file lists more.

    A fault in a high degree is no reason to refuse the lower ones.
    """
    lmax, listed = min(rows.complete, columns.complete), max(*rows.degree, *columns.degree)
    cause = f"degree {lmax + 1} does not list each of its waves once"
    if lmax == MAX_LMAX:
        cause = f"the limit is {MAX_LMAX}"
    while True:
        try:
            matrices = in_parity_basis(_matrices(dataset, rows, columns, lmax), rows, columns, lmax)
        except ValueError as error:
            if lmax == 1:
                raise
            lmax, cause = lmax - 1, f"with degree {lmax}, {str(error).rstrip('.')}"
        else:
            return matrices, "" if lmax == listed else f"It lists {listed:g} degrees, but {cause}."


def _matrices(
    dataset: Dataset, rows: WaveLabels, columns: WaveLabels, lmax: int
) -> Complex[np.ndarray, "count rows columns"]:
    size = corner(rows, columns, lmax)
    return numbers(dataset, size).reshape(-1, *size)


def _wavelengths(file: File, count: int) -> Float[np.ndarray, " count"]:
    for name in _SPECTRA:
        if (dataset := first_of(file, name)) is not None:
            break
    else:
        raise ValueError(f"the wavelength is missing. It needs one of: {', '.join(_SPECTRA)}.")
    kind, divisor = _SPECTRA[name]
    stated = text(dataset.attrs.get("unit", ""))
    unit = find_unit(stated)
    if unit is None or kind_of(unit) != kind:
        raise ValueError(
            f"`{name}` needs a unit of {kind} as its attribute `unit`, such as "
            f"{_USUAL_UNITS[kind]}, and {stated[:40]!r} is none that is read."
        )
    # A unit that counts radians holds the 2π itself, under either name.
    wavelength = to_nanometres(real_numbers(dataset) / (1 if is_angular(unit) else divisor), unit)
    if not len(np.unique(wavelength)) == len(wavelength) == count:
        raise ValueError(
            f"`{name}` has {len(np.unique(wavelength))} distinct values for {count} T-matrices. "
            "Store one particle in each file, with one T-matrix for each wavelength."
        )
    return wavelength


def _host_index(file: File, count: int) -> Float[np.ndarray, " count"]:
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
    factors = [x for x in ((eps, mu) if index is None else (index, index)) if x is not None]
    if any((abs(x.imag) > 1e-12 * abs(x)).any() or (x.real <= 0).any() for x in factors):
        raise ValueError(
            "the host absorbs or is not a dielectric. Only a lossless one is supported."
        )
    host = np.sqrt(np.prod([np.ones(count), *factors], axis=0).real)
    if index is None and eps is None:
        warn_at_caller(
            f"{file.filename} does not state its host: vacuum is assumed."
            if mu is None
            else f"{file.filename} states only the permeability of its host: a permittivity of 1 "
            f"is assumed, which makes its index {host[0]:.7g}."
        )
    return host
