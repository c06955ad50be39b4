"""What a summary says of how far the particle's model holds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain._jit import jit
from diffchain.io.tmatrix import UNKNOWN_SIZE
from diffchain.jobs.model import Model, Values
from diffchain.jobs.tmatrix_file import least_distance
from diffchain.particles.tabulated import COARSE
from diffchain.particles.validity import MAX_QUADRUPOLE_RATIO

# A quadrupole's resonance may fall between a run's own points, so a range has a grid of its own.
_POINTS, _ZOOMS = 2001, 2

Wavelengths = Float[np.ndarray, " points"]


def validity(
    model: Model, values: Values, wavelengths: Any, truncation: dict[str, Any] | None
) -> dict[str, Any]:
    """The summary's entries. `wavelengths` are those that the run takes besides the chain's own."""
    ratio, worst = strongest_quadrupole(model, values, wavelengths)
    message, trusted = None, True
    if truncation is not None:
        message, trusted = truncation["message"], truncation["verdict"] == "converged"
    elif ratio is not None:
        trusted = ratio <= MAX_QUADRUPOLE_RATIO
        message = (
            f"Only the file's dipoles were kept. Its quadrupole-to-dipole ratio is {ratio:.2g} at "
            f"{model.units.spectral.format(worst, 5)}. Set `lmax` under [particle] to keep more, "
            "and to measure the error."
        )
    elif model.shape != "ideal":
        message = (
            "The quadrupole of this particle is not known, so the dipole model is not checked."
        )
        trusted = False
    warnings = [] if trusted else [message]
    if model.shape == "tmatrix":
        warnings += _file_warnings(model, np.append(wavelengths, values["wavelength"]))
    return {
        "truncation": truncation,
        "quadrupole_ratio": ratio,
        "quadrupole_wavelength_nm": worst,
        "dipole_model": message,
        "warnings": warnings,
    }


def strongest_quadrupole(
    model: Model, values: Values, wavelengths: Any
) -> tuple[float, float] | tuple[None, None]:
    """The largest quadrupole-to-dipole ratio of any particle, and the wavelength that has it."""
    if model.shape in ("ideal", "ellipsoid"):
        return None, None
    wavelengths = np.append(wavelengths, values["wavelength"])
    if model.shape == "tmatrix":
        table = model.data["file"]
        if table.quadrupole_ratio is None:
            return None, None
        listed, ratios = np.asarray(table.wavelength_nm), np.asarray(table.quadrupole_ratio)
        rows = np.abs(listed - wavelengths[:, None]).argmin(axis=1)
        row = int(rows[ratios[rows].argmax()])
        return float(ratios[row]), float(listed[row])
    low, high = wavelengths.min(), wavelengths.max()
    for _ in range(_ZOOMS if low < high else 1):
        grid = np.linspace(low, high, _POINTS if low < high else 1)
        ratios = np.asarray(_sphere_ratios(model.at_order(2), values, grid))
        row = int(ratios.argmax())
        low, high = grid[max(row - 1, 0)], grid[min(row + 1, len(grid) - 1)]
    return float(ratios[row]), float(grid[row])


@jit
def _sphere_ratios(model: Model, values: Values, grid: Wavelengths) -> Float[Array, " points"]:
    def at(wavelength: Array) -> Array:
        there = values | {"wavelength": wavelength}
        spheres: Any = model.chain(there).particle, model.end(there)
        mie = [sphere.coefficients.reshape(-1, 2, 2) for sphere in spheres if sphere is not None]
        dipole, quadrupole = jnp.abs(jnp.concatenate(mie)).max(-1).T
        return (quadrupole / jnp.where(dipole == 0, 1, dipole)).max()

    return jax.vmap(at)(jnp.asarray(grid))


def _file_warnings(model: Model, wavelengths: Wavelengths) -> list[str]:
    warnings = [] if least_distance(model.data["file"], model.lmax is None) else [UNKNOWN_SIZE]
    errors = np.asarray(model.data["file"].interpolation_error(wavelengths))
    if errors.max() > COARSE:
        where = model.units.spectral.format(wavelengths[errors.argmax()])
        warnings.append(
            f"At {where} the interpolated T-matrix may be off by "
            f"{errors.max():.2g} of its largest entry. Compute the file at more wavelengths."
        )
    if model.whole and model.lmax is not None:
        advice = ' If it is round about z but for noise, set symmetry = "axial" under [particle].'
        warnings.append(
            "This T-matrix couples the polarizations, so the modes of all are counted."
            + advice * (model.symmetry is None)
        )
    return warnings
