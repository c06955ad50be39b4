"""A run's table of guided modes, and the message for a chain that has none."""

import numpy as np
from jaxtyping import Bool, Float, Int

from diffchain._base.aliases import JsonObject
from diffchain._base.digits import apart
from diffchain.batch import solve_each, stack, take
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain, check_chain
from diffchain.design.guards import MAX_WIDTH, is_bound, width_in_wavelengths
from diffchain.jobs.cases import rows_of
from diffchain.jobs.ranges import ranges
from diffchain.jobs.waves import other_waves, waves_name, waves_of
from diffchain.modes import guided_modes
from diffchain.modes.guided import GuidedModes
from diffchain.semi_infinite.passivity import overlaps
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.status import SolverError

# The scan only words a hint, so it may miss a range narrower than its step.
_SCAN_POINTS = 200


def modes_of(chains: Chain, block: Block) -> GuidedModes:
    """The guided modes of each row's chain."""
    return solve_each(_modes, (block,), chains, resumable=True)


def _modes(block: Block, chain: Chain) -> GuidedModes:
    return guided_modes(chain, polarization=block)


def check_found(modes: GuidedModes) -> None:
    """Raise `SolverError` if the search for one chain's modes has failed."""
    if modes.status:
        raise SolverError(f"The guided modes could not be found. {modes.message}")


def count_bound(
    modes: GuidedModes, kd: Float[np.ndarray, " rows"], max_width: float, direction: int
) -> Int[np.ndarray, " rows"]:
    """How many bound modes carry energy this way in each row."""
    return np.sum(is_bound(modes, kd[:, None], max_width) & (modes.direction == direction), axis=1)


def mode_table(
    model: Model, values: Values, max_width: float = MAX_WIDTH, found: GuidedModes | None = None
) -> list[JsonObject]:
    """The guided modes, which may have been `found` already, one row for each."""
    chain = model.chain(values)
    check_chain(chain)
    check_found(modes := take(modes_of(stack([chain]), model.block), 0) if found is None else found)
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
        | ({} if modes.parity is None else {"parity": modes.parity[slot]})
        for slot in np.flatnonzero(modes.found)
    ]


def forward_modes(table: list[JsonObject]) -> list[JsonObject]:
    """The modes that carry energy to +z, the most tightly bound first."""
    return [row for row in table if row["direction"] > 0]


def no_mode_message(model: Model, values: Values, max_width: float = MAX_WIDTH) -> str:
    """A message on why nothing is guided, and on which values would guide."""
    kd = float(model.chain(values).kd)
    widths = [row["width_in_wavelengths"] for row in mode_table(model, values)]
    name = None if model.cell else model.shape.tuned
    units, key = model.units, f"{name}{'_nm' * (name in model.shape.sizes)}"
    shown = apart(kd, np.pi)[0]
    where = f"at kd = {shown}"
    if "wavelength" in values:
        unit = units.spectral
        quantity = "photon energy" if unit.quantity == "energy" else unit.quantity
        where = f"at a {quantity} of {unit.format(values['wavelength'])} (kd = {shown})"
    if name:
        where += f" for `particle.{name}` = {units.format(key, values[name])}"
    waves, others = (
        waves_name(waves_of(model.block), " in the "),
        other_waves(waves_of(model.block)),
    )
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

    def guides(tried: Float[np.ndarray, " places"]) -> Bool[np.ndarray, " places"]:
        modes = modes_of(model.chains(rows_of(values, len(tried), {name: tried})), model.block)
        return np.count_nonzero(is_bound(modes, kd, max_width), axis=1) > 0

    grid = np.linspace(*model.tuned_range(values), _SCAN_POINTS)
    grid = grid[model.shape.physical :]  # A particle of no size is refused.
    spans = [units.span(key, limits, 5) for limits in ranges(guides, grid)]
    lines.append(
        f"The guided range of {name}, for a bound mode, is {' and '.join(spans)}."
        if spans
        else f"No {name} binds such a mode at this kd."
    )
    return " ".join([*lines, *model.shape.hints(values, kd, model.polarization)]) + others
