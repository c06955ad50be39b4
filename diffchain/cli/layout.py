"""The summary of a layout, in words."""

from collections.abc import Iterator

from diffchain._base.aliases import JsonObject
from diffchain.spec.units import Unit, Units

_PARTS = {"left": "left chain", "right": "right chain", "far_end": "far end"}
# The unit of a whole chain's length.
_LONGER = {"pm": "um", "Å": "um", "nm": "um"}


def describe_layout(summary: JsonObject) -> Iterator[str]:
    """The lines to print, if the run has written a layout."""
    if not (entry := summary.get("layout")):
        return
    unit = Units.of_summary(summary).length
    long, fine = Unit(_LONGER.get(unit.name, unit.name)), Unit()
    along, across = (long.format(each) for each in entry["extent_nm"])
    parts = ", ".join(_part(each, long) for each in entry["parts"])
    count = _counted(entry["cylinders"], "cylinder")
    yield f"The layout has {count} in {along} by {across}: {parts}."
    cylinders, marks = ("{}/{}".format(*entry["layers"][key]) for key in ("cylinders", "ports"))
    yield (
        f"  Its unit is 1 um and its grid {fine.format(entry['grid_nm'])}. Seen from above, X is z "
        f"and Y is -y. Layer {cylinders} is what remains of a film "
        f"{unit.format(entry['thickness_nm'])} thick, {_surroundings(entry, unit)}."
    )
    ports = [f'"{each["label"]}" at X = {long.format(each["z_nm"], 10)}' for each in entry["ports"]]
    line = f"  Layer {marks} marks the ports {' and '.join(ports)}."
    if "junction" in summary:
        line += " The numbers are the Touchstone file's, whose phases hold at its reference planes."
    yield line if ports else "  A cavity has no ports to mark."
    line = f"  The smallest diameter is {unit.format(entry['smallest_diameter_nm'], 4)}"
    if entry["smallest_gap_nm"] is not None:
        line += f", and the smallest gap {unit.format(entry['smallest_gap_nm'], 4)}"
    yield line + "."
    centre, radius, outline = (
        fine.format(entry["rounding_nm"][key], 2) for key in ("centre", "radius", "outline")
    )
    vertices = " to ".join(map(str, sorted(set(entry["vertices"]))))
    yield (
        f"  The grid moves a centre by at most {centre}. A circle has {vertices} vertices, strays "
        f"by at most {outline}, and has the area of a radius within {radius} of the design's."
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _part(part: JsonObject, unit: Unit) -> str:
    length = f" ({unit.format(part['length_nm'])})" if part["length_nm"] else ""
    name = _PARTS.get(part["name"], part["name"])
    return f"{_counted(part['sites'], 'site')} of the {name}{length}"


def _surroundings(entry: JsonObject, unit: Unit) -> str:
    host, gap = f"a host of index {entry['host_index']:g}", entry["substrate_gap_nm"]
    if gap is None:
        return f"with {host} all around it and no substrate"
    if gap:
        return f"{unit.format(gap)} above the substrate, with {host} around and under it"
    return f"on the substrate, under {host}"
