"""A chain's modes as named ports, each followed along a band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain.design.transmission import bound_ports
from diffchain.modes.guided import Modes
from diffchain.status import SolverError

SIDES = ("left", "right")
# From one wavelength to the next a mode may move this far, and half as far as to any other mode.
_LONGEST_STEP, _MARGIN = 0.9, 2


class Track(NamedTuple):
    """Where each port's mode lies at each wavelength, and the sign that keeps it continuous."""

    slot: Int[np.ndarray, "points modes"]
    sign: Float[np.ndarray, "points modes"]
    beta_d: Complex[np.ndarray, "points modes"]


def port_names(counts: Sequence[int]) -> tuple[str, ...]:
    return tuple(f"{side}{i}" for side, n in zip(SIDES, counts, strict=True) for i in range(n))


def follow(
    band: Sequence[Modes], wavelengths: Float[np.ndarray, " points"], side: str, max_width: float
) -> Track:
    """Follow the bound modes of one chain that go one way, from each wavelength to the next.

    The modes keep their order at the first wavelength.
    """
    slots = [np.flatnonzero(bound_ports(modes, max_width)) for modes in band]
    counts = np.array([len(each) for each in slots])
    if (changes := np.flatnonzero(np.diff(counts))).size:
        i = changes[0]
        raise SolverError(
            f"A mode of the {side} chain is cut off inside the band, or grows wider than "
            f"`max_width`: the number of bound modes is {counts[i]} at {wavelengths[i]:.6g} nm and "
            f"{counts[i + 1]} at {wavelengths[i + 1]:.6g} nm. Narrow the band to one side of that."
        )
    if not counts[0]:
        raise SolverError(
            f"Every mode of the {side} chain is wider than `max_width`, {max_width:g} wavelengths, "
            "so it has no port. Raise `max_width`."
        )
    signs = [np.ones(counts[0])]
    for i in range(1, len(band)):
        (old, turn), (new, next_turn) = (_waves(band[j], slots[j]) for j in (i - 1, i))
        overlap = (old.conj() @ new.T).real
        distance = np.sqrt(2 * np.abs(1 - np.abs(overlap))) + np.abs(turn[:, None] - next_turn)
        nearest, ranked = distance.argmin(axis=1), np.sort(distance, axis=1)
        clear = (ranked[:, 1:] > _MARGIN * ranked[:, :1]).all() and len(set(nearest)) == len(old)
        if not (clear and ranked[:, 0].max() < _LONGEST_STEP):
            raise SolverError(
                f"The modes of the {side} chain cannot be followed from {wavelengths[i - 1]:.6g} "
                f"to {wavelengths[i]:.6g} nm. Use more wavelengths."
            )
        slots[i] = slots[i][nearest]
        signs.append(signs[-1] * np.sign(overlap[np.arange(len(old)), nearest]))
    beta_d = [modes.beta_d[each] + 0j for modes, each in zip(band, slots, strict=True)]
    return Track(np.array(slots), np.array(signs), np.array(beta_d))


def _waves(
    modes: Modes, slots: Int[np.ndarray, " modes"]
) -> tuple[Complex[np.ndarray, "modes n"], Complex[np.ndarray, " modes"]]:
    """Unit vectors with the phase that amplitudes refer to, and each mode's factor a period."""
    root = np.sqrt(modes.direction[slots] * modes.flux[slots] + 0j)
    vectors = np.asarray(modes.vector[slots]) * np.exp(-1j * np.angle(root))[:, None]
    return vectors, np.exp(1j * modes.beta_d[slots])
