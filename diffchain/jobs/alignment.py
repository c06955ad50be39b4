"""How far a beam's focus may move before the coupling falls by 1 dB."""

import math

import numpy as np
import xarray
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from diffchain._base.types import RealNumber
from diffchain.batch import solve_each
from diffchain.coupling.chain import Chain
from diffchain.design.guards import is_bound, light_line, light_lines
from diffchain.fields.beam import BeamCoupling, beam_coupling, modes_for
from diffchain.jobs.output import Part
from diffchain.jobs.plots import feed_figures
from diffchain.semi_infinite import HalfChain, half_chain
from diffchain.semi_infinite.half import periodic
from diffchain.spec.keys import Values
from diffchain.spec.model import Beam, Model
from diffchain.status import nan_unless

ONE_DECIBEL = 10**-0.1
# The focus moves so many waists across the axis and Rayleigh lengths along it, in so many steps.
_REACH, _STEPS, _MOST_STEPS = 1.5, 32, 96
_ON_A_SUBSTRATE = 12  # Steps, where each is dear.
# Over a substrate the beam's two halves beat along z, and each beat gets so many steps.
_PER_BEAT = 8


def coupled(
    chain: Chain | HalfChain, beam: Beam, max_width: RealNumber
) -> tuple[Float[Array, ""], BeamCoupling]:
    """The share of the beam that bound modes carry past the end, and the whole result."""
    found = beam_coupling(chain, **beam)
    bound = is_bound(found.modes, light_line(periodic(chain)), max_width)
    return nan_unless(found.ok, (bound * found.past_end).sum()), found


def alignment(
    model: Model, values: Values, max_width: float, half: HalfChain | None = None
) -> Part:
    """Move the focus along each axis. The summary gets the shifts that cost 1 dB, each way."""
    chain, beam, period = model.chain(values), model.beam(values), values.get("period", 1)
    half = half or half_chain(chain, polarization=modes_for(chain, beam["polarization"]))
    lines = light_lines(chain)
    # No focus is sharper than the wavelength allows.
    waist = max(float(beam["waist"]), 2 / lines[0])
    length = _REACH * max(lines) * waist**2 / 2
    beats = min(math.ceil(_PER_BEAT * length * np.ptp(lines) / math.tau), _MOST_STEPS)
    steps = _ON_A_SUBSTRATE if model.support else _STEPS
    reach = {
        "x": (_REACH * waist, steps),
        "y": (_REACH * waist, steps),
        "z": (length, max(steps, beats)),
    }
    shifts = {axis: np.linspace(-far, far, 2 * count + 1) for axis, (far, count) in reach.items()}
    moves = np.concatenate(
        [np.outer(*pair) for pair in zip(shifts.values(), np.eye(3), strict=True)]
    )
    focus = beam["focus"] if np.ndim(beam["focus"]) else np.array([0, 0, beam["focus"]])
    solved = solve_each(
        _moved, (half, beam, np.array(max_width)), np.asarray(focus) + moves, resumable=True
    )
    curves = np.split(solved, np.cumsum([len(each) for each in shifts.values()])[:-1])

    unit, arrays = "_nm" * ("period" in values), xarray.Dataset()
    own = "wavelength_nm" if unit else "kd"
    entry = {"axis": own, "place": values[own.removesuffix("_nm")], "coupling": curves[0][steps]}
    for (axis, shift), curve in zip(shifts.items(), curves, strict=True):
        arrays.coords[key := f"shift_{axis}{unit}"] = period * shift
        arrays[f"coupling_along_{axis}"] = key, curve
        entry[axis] = {"shifts": _crossings(period * shift, curve), "reach": period * shift[-1]}
    warnings = []
    if failed := int(np.isnan(solved).sum()):
        warnings.append(f"The coupling could not be computed for {failed} places of the focus.")
    figure = feed_figures.alignment
    return Part(
        {"alignment": entry, "warnings": warnings},
        arrays,
        lambda output: output.plot("alignment", figure(arrays, ONE_DECIBEL, model.units)),
    )


def _moved(
    half: HalfChain, beam: Beam, max_width: Float[Array, ""], focus: Float[Array, " 3"]
) -> Float[Array, ""]:
    return coupled(half, beam | {"focus": focus}, max_width)[0]


def _crossings(
    shift: Float[np.ndarray, " k"], curve: Float[np.ndarray, " k"]
) -> list[float | None]:
    """The nearest shift on each side that costs 1 dB, or None where no shift is known to."""
    if np.isnan(curve).any() or not curve.any():
        return [None, None]
    roots = CubicSpline(shift, curve).solve(ONE_DECIBEL * curve[len(curve) // 2], extrapolate=False)
    return [max(roots[roots < 0], default=None), min(roots[roots > 0], default=None)]
