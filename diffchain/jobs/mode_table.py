"""What a run says about its chain: the guided modes, or why there are none."""

from typing import Any

import jax
import numpy as np

from diffchain._digits import apart
from diffchain.design.guards import MAX_WIDTH, is_bound, width_in_wavelengths
from diffchain.jobs.model import Model, Values
from diffchain.jobs.ranges import ranges
from diffchain.jobs.waves import other_waves, waves_name
from diffchain.modes import guided_modes, one_way_window
from diffchain.modes.guided import GuidedModes
from diffchain.particles.particle import NORMALIZATIONS
from diffchain.semi_infinite.passivity import overlaps
from diffchain.status import SolverError

# The scan only words a hint, so it may miss a range narrower than its step.
_SCAN_POINTS = 200


def mode_table(
    model: Model, values: Values, max_width: float = MAX_WIDTH, found: GuidedModes | None = None
) -> list[dict[str, Any]]:
    """The guided modes, which may have been `found` already, one row for each."""
    chain = model.chain(values)
    modes = jax.device_get(guided_modes(chain, **model.block.options) if found is None else found)
    if modes.status:
        raise SolverError(f"The guided modes could not be found. {modes.message}")
    kd, overlap = float(chain.kd), np.zeros(len(modes.found))
    bound = is_bound(modes, kd, max_width)
    if not chain.particle.lossless:
        mixed = np.abs(np.asarray(overlaps(chain.particle, model.block, modes)))
        overlap = mixed[:, bound].max(axis=1, initial=0)
    return [
        {
            "beta_d": modes.beta_d[slot].real,
            "attenuation": abs(modes.beta_d[slot].imag),
            "direction": modes.direction[slot],
            "handedness": modes.handedness[slot],
            "light_line_offset": modes.light_line_offset[slot].real,
            "width_in_wavelengths": width_in_wavelengths(modes, kd)[slot],
            "bound": bound[slot],
            "overlap": overlap[slot],
        }
        for slot in np.flatnonzero(modes.found)
    ]


def count_bound(table: list[dict[str, Any]], direction: int) -> int:
    return sum(bool(row["bound"] and row["direction"] == direction) for row in table)


def forward_modes(table: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those that carry energy to +z, the most tightly bound first."""
    return [row for row in table if row["direction"] > 0]


def no_mode_message(model: Model, values: Values, max_width: float = MAX_WIDTH) -> str:
    """Why nothing is guided, and which values would guide."""
    kd = float(model.chain(values).kd)
    widths = [row["width_in_wavelengths"] for row in mode_table(model, values)]
    name = "inv_alpha" if model.shape == "ideal" else "radius" if model.is_isotropic else None
    units, key = model.units, "radius_nm" if name == "radius" else "inv_alpha"
    shown = apart(kd, np.pi)[0]
    where = f"at kd = {shown}"
    if "wavelength" in values:
        unit = units.spectral
        quantity = "photon energy" if unit.quantity == "energy" else unit.quantity
        where = f"at a {quantity} of {unit.format(values['wavelength'])} (kd = {shown})"
    if name:
        where += f" for `particle.{name}` = {units.format(key, values[name])}"
    waves, others = waves_name(model.block.options, " in the "), other_waves(model.block.options)
    where += waves
    lines = [f"No guided mode exists {where}."]
    if widths:
        narrowest, allowed = apart(min(widths), max_width, least=3)
        lines = [
            f"No guided mode is bound {where}: the narrowest is {narrowest} wavelengths wide, and "
            f"`design.max_width` is {allowed}."
        ]
    if kd >= np.pi:
        return f"{lines[0]} Guiding needs kd < π: a period below half the wavelength in the host."
    if name is None:
        return f"{lines[0]} `diffchain dispersion` shows where this chain guides.{others}"

    def guides(value: float) -> bool:
        chain = model.chain(values | {name: np.float64(value)})
        modes = jax.device_get(guided_modes(chain, **model.block.options))
        return bool(is_bound(modes, kd, max_width).any())

    if name == "radius":
        grid = np.linspace(values.get("core_radius", 0), values["period"] / 2, _SCAN_POINTS)[1:]
    else:
        grid = np.linspace(*inv_alpha_extent(model, values), _SCAN_POINTS)
    spans = [units.span(key, limits, 5) for limits in ranges(guides, grid)]
    lines.append(
        f"The guided range of {name}, for a bound mode, is {' and '.join(spans)}."
        if spans
        else f"No {name} binds such a mode at this kd."
    )
    if name == "inv_alpha" and model.polarization != "z" and values["delta"] == 0:
        window = one_way_window(kd)
        lower, upper = model.scale * float(window.lower), model.scale * float(window.upper)
        lines += [f"The one-way window is from {lower:.5g} to {upper:.5g}."] * bool(window.exists)
    if name == "inv_alpha" and model.normalization == "4pi":
        lines.append(
            'For a value taken from the paper, add normalization = "6pi" under [particle]: '
            f"its {values[name]:g} is {values[name] / NORMALIZATIONS['6pi']:.5g} here."
        )
    return " ".join(lines) + others


def inv_alpha_extent(model: Model, values: Values) -> tuple[float, float]:
    """A range of inv_alpha, in the spec's units, that holds every bound mode."""
    kd, delta = float(model.chain(values).kd), float(values["delta"])
    # The lattice sums are at most ζ(3)/kd³ and ζ(2)/kd² times small factors, and a logarithm.
    reach = model.scale * ((5 if model.polarization == "z" else 2.6) / kd**3 + 4 / kd**2 + 10 / kd)
    shift = -delta if np.isfinite(delta) else 0
    return min(shift, 0) - reach, max(shift, 0) + reach
