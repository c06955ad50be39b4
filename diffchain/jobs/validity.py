"""The summary's entries on how far the particle's model holds."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain._base.aliases import JsonObject
from diffchain._base.jit import jit
from diffchain.batch import solve_each
from diffchain.coupling.cell import Single
from diffchain.jobs.truncation import spread
from diffchain.particles import Material, TMatrix
from diffchain.particles.revolution.bodies import DOUBTFUL, MAX_REFINEMENT
from diffchain.particles.validity import MAX_QUADRUPOLE_RATIO
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.shapes.turned import Turned

# A quadrupole's resonance may fall between a run's own points, so a range has a grid of its own.
_POINTS, _ZOOMS = 2001, 2
# A body's error is read at so many of a run's wavelengths at most, with a table and without.
_MOST_INTERPOLATED, _MOST_SOLVED = 2001, 9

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
    entries: JsonObject = {}
    if isinstance(shape := model.shape, Turned):
        entries["mesh"] = mesh = _mesh(model, shape, values, every)
        if not mesh["error"] <= DOUBTFUL:
            finer = f" Try refinement = {shape.refinement + 1} under [particle]."
            warnings.append(
                f"At {model.units.spectral.format(mesh['wavelength_nm'])} the T-matrix is "
                "inaccurate, as at a narrow resonance or a sharp edge of metal."
                + finer
                * (shape.refinement < MAX_REFINEMENT)
            )
    materials = {k: v for k, v in model.shape.data.items() if isinstance(v, Material)}
    if materials:
        at = values["wavelength"]
        indices = {key: complex(each.refractive_index(at)) for key, each in materials.items()}
        entries["refractive_index"] = {"wavelength_nm": at} | indices
    return entries | {
        "truncation": truncation,
        "quadrupole_ratio": ratio,
        "quadrupole_wavelength_nm": worst,
        "dipole_model": message,
        "warnings": warnings,
    }


def _mesh(model: Model, shape: Turned, values: Values, wavelengths: Wavelengths) -> JsonObject:
    """The summary's entry on the largest error of any body's T-matrix, and on their table."""
    table, places = shape.table, np.unique(wavelengths)
    places = places[spread(len(places), _MOST_INTERPOLATED if table else _MOST_SOLVED)]
    errors = solve_each(_largest_error, (model, values), places)
    return {
        "shape": shape.name,
        "error": float(errors.max()),
        "wavelength_nm": float(places[errors.argmax()]),
        "solves": table and int(table.solves),
        "interpolation_error": table and float(table.error),
    }


def _largest_error(model: Model, values: Values, wavelength: Float[Array, ""]) -> Float[Array, ""]:
    errors = (cast(TMatrix, each).error for each in _every_particle(model, values, wavelength))
    return jnp.concatenate([jnp.ravel(cast(Array, error)) for error in errors]).max()


def _every_particle(model: Model, values: Values, wavelength: Float[Array, ""]) -> list[Single]:
    there = model.followed(values | {"wavelength": wavelength})
    parts = dict.fromkeys(name.partition("_")[0] for name in model.own)
    own = [] if model.cell else [model.shape.particle(there)]
    return [*(model.particles(there, f"{part}_") for part in parts), *own]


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
        spheres = _every_particle(model, values, wavelength)
        mie = [cast(TMatrix, each).coefficients.reshape(-1, 2, 2) for each in spheres]
        dipole, quadrupole = jnp.abs(jnp.concatenate(mie)).max(-1).T
        return (quadrupole / jnp.where(dipole == 0, 1, dipole)).max()

    return jax.vmap(at)(jnp.asarray(grid))
