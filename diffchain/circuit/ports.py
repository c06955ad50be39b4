"""A chain's modes as named ports, each followed along a band."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from diffchain.batch import take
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


def bound_modes(
    band: Modes, wavelengths: Float[np.ndarray, " points"], side: str, max_width: float
) -> Track:
    """The bound modes of one chain that go one way, in their own order at each wavelength."""
    bound = np.asarray(bound_ports(band, max_width))
    counts = bound.sum(axis=1)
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
    beta_d = np.asarray(band.beta_d)[bound].reshape(len(bound), -1) + 0j
    return Track(bound.nonzero()[1].reshape(beta_d.shape), np.ones(beta_d.shape), beta_d)


def follow(
    band: Modes, wavelengths: Float[np.ndarray, " points"], side: str, max_width: float
) -> Track:
    """Follow the `bound_modes` from each wavelength to the next, in their order at the first."""
    slots, signs, beta_d = bound_modes(band, wavelengths, side, max_width)
    points, ports = np.arange(len(slots))[:, None], np.arange(slots.shape[1])
    modes = take(band, (points, slots))
    # The vectors get the phase that amplitudes refer to.
    root = np.sqrt(modes.direction * modes.flux + 0j)
    vectors, turn = modes.vector * np.exp(-1j * np.angle(root))[..., None], np.exp(1j * beta_d)
    overlap = (vectors[:-1].conj() @ vectors[1:].mT).real
    distance = np.sqrt(2 * np.abs(1 - np.abs(overlap)))
    distance += np.abs(turn[:-1, :, None] - turn[1:, None])
    nearest, ranked = distance.argmin(axis=2), np.sort(distance, axis=2)
    clear = (ranked[..., 1:] > _MARGIN * ranked[..., :1]).all(axis=2)
    clear &= (np.sort(nearest, axis=1) == ports) & (ranked[..., 0] < _LONGEST_STEP)
    for i in np.flatnonzero(~clear.all(axis=1))[:1]:
        raise SolverError(
            f"The modes of the {side} chain cannot be followed from {wavelengths[i]:.6g} "
            f"to {wavelengths[i + 1]:.6g} nm. Use more wavelengths."
        )
    order = np.array(list(itertools.accumulate(nearest, lambda old, new: new[old], initial=ports)))
    signs[1:] = np.sign(overlap[points[:-1], order[:-1], order[1:]]).cumprod(axis=0)
    return Track(slots[points, order], signs, beta_d[points, order])
