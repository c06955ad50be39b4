"""The rules of a spec that has a junction."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from diffchain.spec.goals import GOALS, SpectrumError
from diffchain.spec.keys import SpecError
from diffchain.spec.parameters import band_points, is_junction
from diffchain.spec.tables import Tables, TargetTable
from diffchain.spec.units import unit_of

AlongBand = Float[np.ndarray, " points"]


def check_junction(tables: Tables) -> None:
    """Raise `SpecError` for the first fault. The other rules have passed."""
    for fault in _faults(tables):
        raise SpecError(fault)


def _faults(tables: Tables) -> Iterator[str]:
    design = tables.design
    goal = design.goal if design else None
    if (goal is SpectrumError) != (tables.target is not None):
        yield 'the table [target] and `design.minimize` = "spectrum_error" need each other.'
    if not is_junction(tables):
        if goal and goal.device == "junction":
            yield f'"{goal.name}" needs a junction. Add the table [middle] or [right].'
        if tables.junction is not None:
            yield "[junction] needs the table [middle] or [right]."
        return
    if tables.junction and tables.junction.max_width and design and design.max_width:
        yield "give only one of `junction.max_width` and `design.max_width`."
    for name in ("end", "map"):
        if getattr(tables, name) is not None:
            yield f"[{name}] does not apply to a junction. Remove it, or [middle] and [right]."
    if goal and goal.device != "junction":
        ways = (
            f'{"maximize" if each.maximize else "minimize"} = "{name}"'
            for name, each in GOALS.items()
            if each.device == "junction"
        )
        yield f"design a junction with {' or '.join(ways)}."
    if design and "wavelength" in design.vary:
        yield "`design.vary.wavelength` does not apply to a junction. Vary its sizes and periods."
    if tables.target is not None:
        yield from _target(tables, tables.target)


def wanted(target: TargetTable, band: AlongBand) -> AlongBand:
    """The target's transmission: a Lorentzian in its centre's unit, or values evenly spread."""
    if target.transmission is not None:
        listed = np.atleast_1d(target.transmission)
        return np.interp(np.linspace(0, 1, len(band)), np.linspace(0, 1, len(listed)), listed)
    points, centre, width = map(unit_of(target.centre).from_nm, (band, target.centre, target.width))
    line = 1 / (1 + (2 * (points - centre) / width) ** 2)
    return (target.peak or 1) * (line if target.filter == "band_pass" else 1 - line)


def _target(tables: Tables, target: TargetTable) -> Iterator[str]:
    given, points = target.given().keys(), tables.band.points if tables.band else 1
    if target.transmission is not None:
        if given != {"transmission"}:
            yield "give either `target.transmission`, or a `target.filter` with centre and width."
        if isinstance(target.transmission, tuple) and len(target.transmission) != points:
            yield (
                f"`target.transmission` has {len(target.transmission)} values, but needs one for "
                f"each of the {points} `band.points`."
            )
        return
    for key in ("filter", "centre", "width"):
        if key not in given:
            yield f"`target.{key}` is missing. Or list the values in `target.transmission`."
    if tables.band is None or tables.band.wavelength is None:
        yield "`target.filter` needs a [band] to be fitted on."
        return
    unit = unit_of(target.centre)
    if unit.reciprocal != unit_of(target.width).reciprocal:
        yield "`target.centre` and `target.width` must both be lengths, or neither."
    band = unit.from_nm(band_points(tables)["wavelength"])
    centre, width = unit.from_nm(target.centre), unit.from_nm(target.width)
    low, high, step = band.min(), band.max(), np.abs(np.diff(band)).max()
    if not low < centre - width / 2 < centre + width / 2 < high:
        yield "`band.wavelength` must reach beyond the target's centre ± half its width."
    if step > width / 2 * (1 + 1e-9):
        needed = int(np.ceil(2 * step * (points - 1) / width - 1e-9)) + 1
        yield f"the band is too coarse for `target.width`. Set `band.points` to {needed} or more."
