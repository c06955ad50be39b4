"""A run's table of guided modes, and the message for a chain that has none."""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffchain._base.aliases import JsonObject
from diffchain._base.digits import apart
from diffchain.batch import solve_each, stack, take
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain, check_chain
from diffchain.design.guards import MAX_WIDTH, is_bound, light_line, width_in_wavelengths
from diffchain.jobs.cases import rows_of
from diffchain.jobs.ranges import ranges
from diffchain.jobs.waves import other_waves, waves_name, waves_of
from diffchain.modes import ModeKind, complex_modes, determinant, guided_modes
from diffchain.modes.guided import GuidedModes
from diffchain.semi_infinite.passivity import overlaps
from diffchain.spec.keys import SUBSTRATE_INDEX, Values
from diffchain.spec.model import Model
from diffchain.spec.parameters import chain_only
from diffchain.status import SolverError

# The scan only words a hint, so it may miss a range narrower than its step.
_SCAN_POINTS = 200
# A search over a substrate costs more, so its scans have fewer points.
_SIZES, _FINE_SIZES, _INDICES = 24, 400, 8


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
    kd, overlap = float(light_line(chain)), np.zeros(len(modes.found))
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
    if model.support:
        lines += [] if widths else _leak(model, values)
        return " ".join([*lines, *_binding(model, values, max_width)]) + others
    if kd >= np.pi:
        return f"{lines[0]} Guiding needs kd < π: a period below half the wavelength in the host."
    if name is None:
        return f"{lines[0]} `diffchain dispersion` shows where this chain guides.{others}"

    guides = functools.partial(_guides, model, values, name, max_width)
    grid = np.linspace(*model.tuned_range(values), _SCAN_POINTS)
    grid = grid[model.shape.physical :]  # A particle of no size is refused.
    spans = [units.span(key, limits, 5) for limits in ranges(guides, grid)]
    lines.append(
        f"The guided range of {name}, for a bound mode, is {' and '.join(spans)}."
        if spans
        else f"No {name} binds such a mode at this kd."
    )
    return " ".join([*lines, *model.shape.hints(values, kd, model.polarization)]) + others


def _guides(
    model: Model, values: Values, name: str, max_width: float, tried: Float[np.ndarray, " places"]
) -> Bool[np.ndarray, " places"]:
    """Whether the chain binds a mode at each of these values of one parameter."""
    chains = model.chains(rows_of(values, len(tried), {name: tried}))
    line = np.asarray(light_line(chains))[:, None]
    return np.count_nonzero(is_bound(modes_of(chains, model.block), line, max_width), axis=1) > 0


def _size_grid(
    model: Model, values: Values, name: str, limits: tuple[float, float], beta_d: float
) -> Float[np.ndarray, " places"]:
    """The sizes to search at: even steps, and each size that has a mode near this βd.

    A substrate leaves ranges far narrower than a step, and a determinant is cheap beside a search.
    """
    fine = np.linspace(*limits, _FINE_SIZES)
    size = solve_each(_determinant, (model, values, np.array(beta_d)), {name: fine})
    lowest = 1 + np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] < size[2:]))
    return np.union1d(np.linspace(*limits, _SIZES), fine[lowest])


def _determinant(
    model: Model, values: Values, beta_d: Float[Array, ""], row: Values
) -> Float[Array, ""]:
    return abs(determinant(model.chain(values | row), beta_d, polarization=model.block))


def _leak(model: Model, values: Values) -> list[str]:
    """A sentence on the mode that leaks least, if the search finds any."""
    chain = model.chain(values)
    poles = complex_modes(chain, polarization=model.block)
    leaky = np.asarray(poles.beta_d)[np.asarray(poles.found & (poles.kind == ModeKind.LEAKY))]
    if not poles.ok or not leaky.size:
        return []
    best = leaky[abs(leaky.imag).argmin()]
    decay, length = abs(best.imag), f"{1 / (2 * abs(best.imag)):.2g} periods"
    if "period" in values:
        rounded = float(f"{values['period'] / (2 * decay):.2g}")
        length = model.units.length.format(rounded)
    return [
        f"Its best mode, with |beta_d| = {abs(best.real):.4f}, leaks "
        f"{20 * decay / math.log(10):.2g} dB in each period, so its power falls by a factor of e "
        f"in {length}."
    ]


def _binding(model: Model, values: Values, max_width: float) -> Iterator[str]:
    """Sentences on what would bind a mode over the substrate. Each range has been solved for."""
    chain, shape, units = model.chain(values), model.shape, model.units
    if (line := float(light_line(chain))) >= np.pi:
        longest = values.get("period", 0) * np.pi / line
        yield (
            "Guiding needs a period below half the wavelength in both the host and the substrate"
            + f", which is {units.length.format(longest, 4)}" * bool(longest)
            + "."
        )
    else:
        yield f"A guided mode needs |beta_d| above the outer light line, at {line:.4f}."
    scans, sizes = {}, {}
    if line < np.pi and not model.cell:
        sizes = shape.binding_sizes(values, float(chain.kd), model.polarization)
    for name, limits in sizes.items():
        with contextlib.suppress(ValueError):  # A body's solver does not reach so far.
            model = model.periodic.covering(*(chain_only(values) | {name: x} for x in limits))
            scans[name] = _size_grid(model, values, name, limits, (line + np.pi) / 2)
    host = float(shape.host_index(values))
    if line > chain.kd and not shape.solved_with_substrate:
        scans[SUBSTRATE_INDEX] = host * np.linspace(1, line / float(chain.kd), _INDICES)
    found = False
    for name, grid in scans.items():
        guides = functools.partial(_guides, model, values, name, max_width)
        key = name + "_nm" * (name in shape.sizes)
        if spans := [units.span(key, each, 4) for each in ranges(guides, grid, rough=True)]:
            found, words = True, name.replace("_refractive_", " ")
            yield f"With all else kept, a {words} {' or '.join(spans)} would bind one."
        elif name in sizes:
            yield f"With all else kept, no {name} {units.span(key, sizes[name], 4)} would bind one."
    if not found:
        yield "`diffchain dispersion` shows where this chain guides."
