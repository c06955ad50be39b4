"""The resonances of an infinite chain, followed along βd from where they were found."""

import numpy as np
import xarray
from jaxtyping import Array, Complex, Float

from diffchain._base.aliases import JsonObject
from diffchain.batch import solve_each
from diffchain.jobs.resonance_model import Cavity
from diffchain.jobs.resonance_search import DOUBT, MOST_SIDE_BY_SIDE, Ringing
from diffchain.resonance.follow import follow_resonance
from diffchain.resonance.newton import Resonant
from diffchain.spec.keys import Values
from diffchain.spec.units import Unit

Phases = Float[np.ndarray, " points"]


def follow_bands(
    cavity: Cavity, values: Values, found: list[Ringing], phases: Phases, unit: Unit
) -> xarray.Dataset:
    """The place and Q of each resonance at each βd, with NaN where it is lost or not resolved."""
    starts = np.array([each.frequency for each in found])

    def followed(cavity: Cavity) -> Resonant:
        return solve_each(_follow, (cavity, values, phases), starts, most=MOST_SIDE_BY_SIDE)

    own = followed(cavity)
    frequency, quality = np.asarray(own.frequency), np.array(own.quality)
    if (rougher := cavity.model.shape.rougher) is not None:
        moves = abs(followed(cavity.with_shape(rougher)).frequency / frequency - 1)
        quality[~(abs(np.where(np.isinf(quality), 0, quality)) * moves <= DOUBT)] = np.nan
    wavelength = values["wavelength"] / frequency.real
    columns = {unit.key: unit.from_nm(wavelength), "quality": quality, "wavelength_nm": wavelength}
    return xarray.Dataset(
        {f"band_{name}": (("resonance", "beta_d"), column) for name, column in columns.items()},
        {"resonance": np.arange(1, len(found) + 1), "beta_d": phases},
    )


def band_ends(bands: xarray.Dataset) -> list[JsonObject]:
    """The summary's entry on each resonance, at the last βd where it has a Q."""
    entries = []
    for row in bands["resonance"].values:
        band = bands.sel(resonance=row).dropna("beta_d", subset=["band_quality"])
        entry: JsonObject = {"points": band.sizes["beta_d"]}
        if entry["points"]:
            last = band.isel(beta_d=-1)
            entry["beta_d"] = last["beta_d"].item()
            entry |= {name: last[f"band_{name}"].item() for name in ("wavelength_nm", "quality")}
        entries.append(entry)
    return entries


def _follow(
    cavity: Cavity, values: Values, phases: Float[Array, " points"], start: Complex[Array, ""]
) -> Resonant:
    return follow_resonance(
        lambda frequency, _: cavity.chain(frequency, values),
        phases,
        start,
        beta_d=lambda phase: phase,
        polarization=cavity.model.block,
    )
