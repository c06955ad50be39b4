"""Which columns of a table are used, and the unit of its spectral axis."""

import re
import warnings
from typing import Any

from diffchain.io import material_names as naming
from diffchain.io.material_header import Header, Remarks, stated_units
from diffchain.io.material_lines import Paragraph
from diffchain.io.material_names import AXIS, CONSTANTS, PARTNERS, SKIP, Name, refusal
from diffchain.io.material_numbers import NumberReader, is_value
from diffchain.io.wavelength import kind_of

# The sets of columns that give an index, the most direct first. The last two give a part of one.
_SETS = [["n", "k"], ["eps1", "eps2"], ["eps1", "loss tangent"], ["n"], ["eps1"], ["k"], ["eps2"]]
# What may be a permeability. An attenuation is called μ too, but it has a unit.
_MAGNETIC = re.compile(r"permeab|magnetic|\b((mu|μ)r?\d?\b|u['12]|^u$)(?!.*(/|-1))")


def choose_columns(
    names: list[Name], block: Paragraph, said: Remarks, place: str
) -> dict[int, Name]:
    """Pick the columns of the axis and the constants, keyed by their position.

    A column that may be a loss or a permeability is never dropped without an error or a warning.
    """
    numeric = {
        position: name
        for position, name in enumerate(names)
        if name.role != SKIP and (name.text or name.role)
        if name.role in (AXIS, *CONSTANTS) or any(map(is_value, _cells(block, position)))
    }
    # A column headed "index" often only numbers the rows.
    counts = ([str(start + i) for i in range(len(block.rows))] for start in (0, 1))
    if names[0].text.lower() in ("index", "no") and _cells(block, 0) in counts:
        del numeric[0]
    if AXIS not in (name.role for name in names) and names[0].role is None:
        numeric[0] = names[0]._replace(role=AXIS)
    numeric = _in_context(numeric, said, place)

    found: dict[str | None, list[int]] = {}
    for position, name in numeric.items():
        found.setdefault(name.role, []).append(position)
    is_attenuation = "n" in found and not found.keys() & {"eps1", "mu2"}  # As in "n, k, μ".
    magnetic = [role for role in ("mu1", "mu2") if role in found and not is_attenuation]
    sets = sorted(_SETS, key=lambda roles: bool(magnetic) and "eps1" not in roles)
    electric = next((roles for roles in sets if found.keys() >= set(roles)), [])
    roles = electric + magnetic
    rest = [name for name in numeric.values() if name.role not in (AXIS, *roles)]
    if not roles and [name.role for name in names].count("n") > 1:
        raise refusal(f"{place}several columns hold n.")
    if not roles or AXIS not in found or (rest and roles[0] not in PARTNERS):
        missing = "n or the permittivity" if AXIS in found else "the spectral axis"
        listed = [name.text[:40] for name in names[:8]]
        raise refusal(f"{place}the header {listed} has no column for {missing}.")
    for name in rest:
        cause = f"{place}the column {name.text[:40]!r} is not understood beside {roles[-1]}."
        if len(electric) == 1 or (name.role not in naming.PARTS and magnetic == ["mu1"]):
            raise refusal(f"{cause} If it is a loss in another form, convert it: skip drops it.")
        if _MAGNETIC.search(naming.plain(name.text)):
            advice = "A permeability is read as mu1 and mu2, beside eps1: state them in `columns`."
            warnings.warn(f"In this table, {cause} It is left out. {advice}", stacklevel=6)
    for role in roles:
        if len(found[role]) > 1:
            raise refusal(f"{place}several columns hold {role}.")
    used = [found[role][0] for role in roles]
    if len(found[AXIS]) > 1 and found[AXIS][-1] > min(used):
        raise refusal(f"{place}several columns hold the spectral axis.")
    return {position: numeric[position] for position in sorted([found[AXIS][0], *used])}


def _cells(block: Paragraph, position: int) -> list[str]:
    return ["".join(row.cells[position : position + 1]) for row in block.rows]


def _in_context(names: dict[int, Name], said: Remarks, place: str) -> dict[int, Name]:
    """Settle the names that mean something only beside others."""
    roles = {name.role for name in names.values()}
    meanings: dict[str | None, dict[str, Any]] = {}
    if {"delta", "beta"} <= roles:  # X-ray tables write the index as 1 - delta + i beta.
        meanings = {"delta": {"role": "n", "sign": -1, "offset": 1}, "beta": {"role": "k"}}
    if roles & {"real", "imaginary"} and not roles & {"k", "eps2"}:
        spoken = {"n": "index", "eps1": "permittivity"}.items()
        real = list(PARTNERS.keys() & roles) or [r for r, topic in spoken if topic in said.topics]
        if len(real) != 1:
            raise refusal(
                f"{place}the header does not say whether its real and imaginary parts are those "
                "of the index or of the permittivity."
            )
        meanings = {"real": {"role": real[0]}, "imaginary": {"role": PARTNERS[real[0]]}}
    names = {i: name._replace(**meanings.get(name.role, {})) for i, name in names.items()}

    def is_sure(name: Name) -> bool:
        """Whether a labelled name, such as Film_n, has its partner or else no rival."""
        others = [other for other in names.values() if other is not name and other.role != AXIS]
        if any(other.role == name.role and not other.label for other in others):
            return False
        return not others or any(o.label == name.label and o.role != name.role for o in others)

    return {
        position: name if name.role == AXIS or not name.label or is_sure(name) else Name(name.text)
        for position, name in names.items()
    }


def without_guesses(header: Header) -> Header:
    """The header less its guesses: a name among words, one of two alike, an axis of one letter."""
    names, roles = header.names, [x.role for x in header.names if not header.dispute]
    sure = [x for x in names if (x.text[1:] if x.role == AXIS else roles.count(x.role) == 1)]
    return header._replace(names=[Name("") if x.label or x not in sure else x for x in names])


def axis_unit(
    chosen: dict[int, Name],
    block: Paragraph,
    header: Header | None,
    said: Remarks,
    given: str | None,
    by_user: bool,
) -> tuple[str, bool]:
    """The unit of the axis, and whether the header or `columns` states it outright."""
    position, axis = next(item for item in chosen.items() if item[1].role == AXIS)
    own, below = axis.unit if by_user else None, stated_units(block, header)
    if own and given and own != given:
        raise ValueError(f"`columns` says {own}, `wavelength_unit` {given}. Give only one unit.")
    if by_user:
        headed = header.names[position : position + 1] if header else []
        axis = next((name for name in headed if name.role == AXIS), Name("", AXIS))
    elif others := sorted(chosen.keys() & below.keys() - {position}):
        raise refusal(f"column {others[0] + 1} is in {below[others[0]]}, but n or eps has no unit.")
    stated, given = axis.unit or below.get(position) or below.get(None), own or given
    unit = stated or own or _remarked_unit(axis, said, given)
    unit = unit or (header and header.usual_unit) or block.usual_unit
    # refractiveindex.info exports micrometres under the bare name "wl".
    if not unit and axis.text.strip().lower() == "wl":
        largest = max(NumberReader().value(cell, "").real for cell in _cells(block, position))
        unit = "um" if largest <= 200 else None
    what = f"the column {axis.text[:40]!r}" if axis.text else "the spectral axis"
    if not unit:
        raise refusal(
            f"{what} has no unit of {axis.kind or 'length, energy or frequency'} that is "
            "understood. `wavelength_unit` gives one; a wrong one misplaces every row."
        )
    if naming.may_hide_two_pi(axis.text, unit):
        if not own:
            raise refusal(f"{what} in {unit} may or may not include 2π, as rad/s and rad/um do.")
        unit = own if kind_of(own) == kind_of(unit) else unit
    if given and unit != given:
        raise ValueError(
            f"the header says {unit}, but `{'columns' if own else 'wavelength_unit'}` says "
            f"{given}. Give no unit, or correct the header if it is wrong."
        )
    # Spectroscopists give energies and frequencies in each other's units, but never in a length.
    is_near = (axis.kind == "length") == (kind_of(unit) == "length")
    is_near &= bool(stated or own) or axis.kind == "angular frequency"
    if axis.kind not in (None, kind_of(unit)) and not is_near and not (stated and own):
        raise refusal(f"{what} has no unit of {axis.kind}: it is said to be in {unit}.")
    return unit, bool(stated or own)


def _remarked_unit(axis: Name, said: Remarks, given: str | None) -> str | None:
    """The unit given, if the comments allow it, or else the one unit that they mention."""
    units = {u: line for u, line in said.units.items() if axis.kind in (None, kind_of(u))}
    if given and units and given not in units:
        unit, line = next(iter(units.items()))
        raise refusal(f"line {line} says {unit}, but `wavelength_unit` says {given}.")
    if given and not axis.kind:
        for kind, line in said.kinds.items():
            if (kind == "length") != (kind_of(given) == "length") and len(said.kinds) == 1:
                raise refusal(f"line {line} speaks of {kind}, but `wavelength_unit` says {given}.")
    return given or (next(iter(units)) if len(units) == 1 else None)
