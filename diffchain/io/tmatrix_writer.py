"""The writer of the community T-matrix format, `.tmat.h5`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from diffchain import __version__
from diffchain._base.checks import known
from diffchain._base.files import atomic
from diffchain._base.types import NumberArray, PathLike, RealArray
from diffchain.io.tmatrix_geometry import LENGTHS, size_of
from diffchain.io.tmatrix_hdf5 import Group
from diffchain.particles import Host, TMatrix
from diffchain.particles.arguments import as_finite, as_positive
from diffchain.particles.multipoles import multipoles
from diffchain.particles.revolution.bodies import FAMILIES
from diffchain.particles.storage import footing_of

# The names that `Host` gives to the lengths of each shape.
_NAMES = {"sphere": ("radius",)} | {name: each.lengths for name, each in FAMILIES.items()}


def save_tmatrix(
    path: PathLike,
    particle: TMatrix,
    wavelength_nm: RealArray,
    *,
    host: Host | None = None,
    geometry: Mapping[str, str | float] | None = None,
    refractive_index: NumberArray | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one particle, at one or more wavelengths, to a `.tmat.h5` file in parity modes.

    Args:
        path: The file.
        particle: A `TMatrix` with the shape of `wavelength_nm`.
        wavelength_nm: One vacuum wavelength in nanometres, or a list of them.
        host: The `Host` that the particle was made in; by default vacuum.
        geometry: Its "shape", which is "sphere", "cylinder", "cone" or "spheroid"; the lengths in
            nanometres, by their names in `Host`; and "axis" if that is "x". Without it the file
            does not state the particle's size, and readers cannot check for overlap.
        refractive_index: The particle's own index, to be recorded.
        overwrite: Replace a file that exists.

    Returns:
        The path of the file.

    Raises:
        FileExistsError: If the file exists, unless `overwrite` is true.
        ValueError: If the particle is NaN, or its size or symmetry contradicts the other arguments.

    Example:
        >>> sphere = dc.Host().sphere(200, [1500, 1600], 3.48, lmax=4)
        >>> shape = {"shape": "sphere", "radius": 200}
        >>> path = dc.save_tmatrix("mine.tmat.h5", sphere, [1500, 1600], geometry=shape)
        >>> print(f"{dc.load_tmatrix(path).radius_nm:.0f}")
        200
    """
    import h5py

    if not isinstance(particle, TMatrix):
        raise TypeError(
            f"`particle` must be a TMatrix, not {type(particle).__name__}. Convert dipoles with "
            "TMatrix.from_dipoles."
        )
    if footing_of(particle):
        raise ValueError(
            "This particle has been placed on a substrate, which a T-matrix file cannot hold. Save "
            "the particle that the chain was made from."
        )
    if not isinstance(host, Host | None):
        raise TypeError(f"`host` must be a Host, such as dc.Host(1.33), not {host!r}.")
    matrix, wavelength = known(particle.matrix), known(as_positive("wavelength_nm", wavelength_nm))
    if matrix is None or wavelength is None:
        raise TypeError("A file cannot be written under `jit` or `vmap`.")
    if wavelength.ndim > 1 or not wavelength.size or particle.shape != wavelength.shape:
        raise ValueError(
            f"A file holds one particle at a list of wavelengths, but `particle` has shape "
            f"{particle.shape} and `wavelength_nm` has shape {wavelength.shape}."
        )
    if len(np.unique(wavelength)) < wavelength.size:
        raise ValueError("`wavelength_nm` holds a wavelength twice.")
    if not np.isfinite(matrix).all():
        raise ValueError("The T-matrix holds a NaN. Compute it outside `jit` to see the cause.")
    if particle.size_parameter is not None and np.iscomplexobj(particle.size_parameter):
        raise ValueError("The T-matrix is at a complex frequency, which the format does not have.")
    outside = _for_each("host", 1.0 if host is None else host.refractive_index, wavelength)
    inside = None
    if refractive_index is not None:
        inside = _for_each("refractive_index", refractive_index, wavelength)
    radius = _radius(particle, 2 * np.pi * outside / wavelength)
    body = None if geometry is None else _body(geometry, particle, radius)

    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path}: this is a folder. Name a file in it.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Name another file, or pass overwrite=True.")
    with atomic(path) as partial, h5py.File(partial, "w") as file:
        file.create_dataset("tmatrix", data=matrix, compression="gzip")
        file.create_dataset("vacuum_wavelength", data=wavelength).attrs["unit"] = "nm"
        file["modes/l"], file["modes/m"], magnetic = multipoles(particle.lmax)
        file["modes/polarization"] = [("electric", "magnetic")[kind] for kind in magnetic]
        _write_material(file.create_group("embedding"), outside)
        file.create_group("computation").attrs["software"] = f"diffchain={__version__}"
        if particle.error is not None:
            file["computation/estimated_error"] = np.asarray(particle.error)
        if inside is not None:
            _write_material(file.create_group("scatterer/material"), inside)
        if body is not None:
            _write_body(file.create_group("scatterer/geometry"), *body)
    return path


def _for_each(name: str, index: NumberArray, wavelength: Float[np.ndarray, "..."]) -> np.ndarray:
    """An index that is the same at all wavelengths, or has a value for each."""
    values = np.asarray(as_finite(name, index))
    if values.shape not in ((), wavelength.shape):
        raise ValueError(
            f"`{name}` has shape {values.shape}. Give one index, or one for each wavelength."
        )
    return values


def _radius(particle: TMatrix, wavenumber: Float[np.ndarray, "..."]) -> float | None:
    """The particle's circumscribing radius in nm, which must be the same at every wavelength."""
    if particle.size_parameter is None:
        return None
    radii = np.asarray(particle.size_parameter) / wavenumber
    if np.ptp(radii) > 1e-5 * radii.max():
        raise ValueError(
            f"At these wavelengths and in this `host`, the particle's radius would run from "
            f"{radii.min():.6g} to {radii.max():.6g} nm. Give the ones that it was made with."
        )
    return float(radii.mean())


def _body(
    geometry: Mapping[str, str | float], particle: TMatrix, radius: float | None
) -> tuple[str, list[float], bool]:
    """The shape, its lengths as the format has them, and whether it stands along x."""
    shape = geometry.get("shape") if isinstance(geometry, Mapping) else None
    if not isinstance(shape, str) or shape not in _NAMES:
        raise ValueError(f'`geometry` must be a dict whose "shape" is one of: {", ".join(_NAMES)}.')
    axis = geometry.get("axis", "z")
    if set(geometry) - {"shape", "axis"} != set(_NAMES[shape]) or axis not in ("x", "z"):
        raise ValueError(
            f"The `geometry` of a {shape} takes {', '.join(_NAMES[shape])}, and an optional axis "
            f'of "x" or "z", not {dict(geometry)}.'
        )
    lengths = [float(as_positive(name, geometry[name])) for name in _NAMES[shape]]
    if shape == "spheroid":
        lengths[-1] /= 2
    stated = size_of(shape, lengths).outer_radius or 0.0
    if radius is not None and abs(stated - radius) > 1e-5 * radius:
        raise ValueError(
            f"The sphere around this `geometry` has a radius of {stated:.6g} nm, but that around "
            f"the particle has {radius:.6g} nm. Check the lengths, `wavelength_nm` and `host`."
        )
    if particle.symmetry != "spherical" and (particle.symmetry == "axial") == (axis == "x"):
        raise ValueError(
            f'The axis of this `geometry` is "{axis}", but the particle is '
            f"{'round' if axis == 'x' else 'not round'} about z."
        )
    return shape, lengths, axis == "x"


def _write_material(group: Group, index: np.ndarray) -> None:
    group["relative_permittivity"], group["relative_permeability"] = index**2, 1.0


def _write_body(group: Group, shape: str, lengths: list[float], standing: bool) -> None:
    group.attrs.update(shape=shape, unit="nm")
    for name, length in zip(LENGTHS[shape], lengths, strict=True):
        group.create_dataset(name, data=length).attrs["unit"] = "nm"
    if standing:
        group["euler_angles"] = [0, np.pi / 2, 0]
        group.attrs["description"] = "Turned from z to x: the angles are z-y-z, in radians."
