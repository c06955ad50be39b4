"""The summary's entries on how far the particle's model holds."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain._base.aliases import JsonObject
from diffchain._base.jit import jit
from diffchain.particles import TMatrix
from diffchain.particles.validity import MAX_QUADRUPOLE_RATIO
from diffchain.spec.keys import Values
from diffchain.spec.model import Model

# A quadrupole's resonance may fall between a run's own points, so a range has a grid of its own.
_POINTS, _ZOOMS = 2001, 2

Wavelengths = Float[np.ndarray, " points"]


def validity(
    model: Model, values: Values, wavelengths: Wavelengths, truncation: JsonObject | None
) -> JsonObject:
    """The summary's entries on the model's validity, at the chain's own and these wavelengths."""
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
    elif model.shape.physical:
        message = (
            "The quadrupole of this particle is not known, so the dipole model is not checked."
        )
        trusted = False
    warnings = [] if trusted else [message]
    every = np.append(wavelengths, values.get("wavelength", []))
    warnings += model.shape.warnings(every, model.units.spectral)
    return {
        "truncation": truncation,
        "quadrupole_ratio": ratio,
        "quadrupole_wavelength_nm": worst,
        "dipole_model": message,
        "warnings": warnings,
    }


def strongest_quadrupole(
    model: Model, values: Values, wavelengths: Wavelengths
) -> tuple[float, float] | tuple[None, None]:
    """The largest quadrupole-to-dipole ratio of any particle, and the wavelength that has it."""
    wavelengths = np.append(wavelengths, values.get("wavelength", []))
    if not model.shape.has_multipoles:
        return model.shape.listed_quadrupole(wavelengths) or (None, None)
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
        there = model.followed(values | {"wavelength": wavelength})
        parts = dict.fromkeys(name.partition("_")[0] for name in model.own)
        spheres = [model.particles(there, f"{part}_") for part in parts]
        spheres += [] if model.cell else [model.shape.particle(there)]
        mie = [cast(TMatrix, each).coefficients.reshape(-1, 2, 2) for each in spheres]
        dipole, quadrupole = jnp.abs(jnp.concatenate(mie)).max(-1).T
        return (quadrupole / jnp.where(dipole == 0, 1, dipole)).max()

    return jax.vmap(at)(jnp.asarray(grid))
