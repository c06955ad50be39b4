"""The text of a Touchstone file, version 1."""

import textwrap
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

_LIGHT_NM_PER_SECOND = 299_792_458e9
# The format allows four complex numbers in a line.
_MOST_IN_A_LINE = 4
_COMMENT_WIDTH = 98


def touchstone(
    wavelength_nm: Float[np.ndarray, " points"],
    s: Complex[np.ndarray, "points ports ports"],
    ports: Sequence[str],
    notes: Sequence[str],
) -> str:
    """The text of a Touchstone file, by rising frequency.

    `s` is for exp(−iωt), and the file holds its conjugate, for exp(+jωt).
    """
    lines = [
        "! S-parameters of a junction between two chains of particles, from diffchain.",
        "! The time convention is exp(+jwt), so a delay has a negative phase.",
        *(f"! {line}" for note in notes for line in textwrap.wrap(note, _COMMENT_WIDTH)),
        "! The 50 ohms are nominal: do not renormalize.",
        *(f"! Port[{number}] = {name}" for number, name in enumerate(ports, 1)),
        "# Hz S RI R 50",
    ]
    for point in np.argsort(-wavelength_nm):
        matrix = s[point].conj()
        lead = f"{_LIGHT_NM_PER_SECOND / wavelength_nm[point]:.16e}"
        # The format lists two ports column by column on one line, and more row by row.
        for row in [matrix.T.ravel()] if len(ports) == 2 else matrix:
            for part in np.split(row, range(_MOST_IN_A_LINE, len(row), _MOST_IN_A_LINE)):
                lines.append(lead + "".join(f" {x.real: .16e} {x.imag: .16e}" for x in part))
                lead = " " * len(lead)
    return "\n".join(lines) + "\n"
