"""Plain tables of n and k: CSV, TSV, or columns set apart by spaces."""

import csv
import re
from typing import NamedTuple

import numpy as np

from diffchain.io.material_numbers import Column, NumberReader, is_number
from diffchain.io.wavelength import find_unit, kind_of, to_nanometres

MAX_LINES = 500_000
MAX_LINE_LENGTH = 10_000

# A spreadsheet's errors begin with "#" too, and a row that holds one must not vanish as a comment.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?]))(?:#|%|//|!)+")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_AXIS = re.compile(
    r"(?:vacuum |photon )?(wave ?lengths?|wvl|wl|lambda|lam|λ|energy|frequency|freq|wave ?number)"
    r"(?: in)?(.*)"
)
_AXIS_KINDS = {"ene": "energy", "fre": "frequency", "ber": "wavenumber"}
_CONSTANTS = {
    "n": re.compile(r"(refractive ?)?index( of refraction)?( n)?|n( re(al)?)?|re(al)? n"),
    "k": re.compile(r"extinction( ?coeff(icient)?)?( [kκ])?|[kκ]|kappa|n im(ag)?|im(ag)? n"),
}
_SPACED_NAME = re.compile(
    r"(?:(?:vacuum|photon|refractive) +)?(?:extinction +coefficient|\S+)(?: *[(\[][^)\]]*[)\]])?",
    re.IGNORECASE,
)


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool

    @property
    def is_data(self) -> bool:
        return not self.comment and any(map(is_number, self.cells))


def read_table(text: str, unit: str | None) -> dict[str, Column]:
    """The columns "n" and "k", as far as the table has them. `unit` is the caller's, if any."""
    lines = _split(text.translate(_FULL_WIDTH))
    headers = [i for i, line in enumerate(lines) if _is_header(line)]
    # A title may look like a header, but no numbers follow it.
    blocks = [
        (lines[start], lines[start + 1 : stop])
        for start, stop in zip(headers, [*headers[1:], len(lines)], strict=False)
        if any(line.is_data for line in lines[start + 1 : stop])
    ]
    read, columns = NumberReader(), {}
    for header, body in blocks or [_implied_header(lines)]:
        for name, column in _read_block(header, body, unit, read).items():
            if name in columns:
                raise ValueError(
                    f"line {header.number}: a second table gives {name} again. Keep one of them."
                )
            columns[name] = column
    return columns


def _split(text: str) -> list[_Line]:
    """The lines that hold anything, cut at the separator that yields the most numbers."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"the table has more than {MAX_LINES:,} lines, which is the limit.")
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(f"line {number} exceeds the limit of {MAX_LINE_LENGTH:,} characters.")
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else line
        if line.strip():
            lines.append((number, line, bool(comment)))
    content = [line for _, line, comment in lines if not comment]

    def score(separator: str) -> float:
        rows = [_cells(line, separator) for line in content[:: len(content) // 100 + 1]]
        counts = [(sum(map(is_number, row)), sum(map(bool, row))) for row in rows]
        return sum(numbers / filled for numbers, filled in counts if numbers > 1)

    separator = max("\t;|, ", key=score)
    if score(separator) == 0:
        raise ValueError(
            "no row holds a wavelength and an index. A table has the columns wavelength, n and k, "
            "set apart by commas, semicolons, tabs or spaces."
        )
    split = (_Line(number, _cells(line, separator), comment) for number, line, comment in lines)
    return [line for line in split if any(line.cells)]


def _cells(line: str, separator: str) -> list[str]:
    if separator != " ":
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return [cell.partition(" #")[0].strip(" \t'") for cell in cells]
    cells = line.partition(" #")[0].replace('"', " ").split()
    if any(map(is_number, cells)):
        return cells
    names: list[str] = []
    for name in _SPACED_NAME.findall(" ".join(cells)):
        if names and _AXIS.fullmatch(_plain(names[-1])) and find_unit(name):
            names[-1] += f" {name}"
        else:
            names.append(name)
    return names


def _plain(name: str) -> str:
    """A column's name in lower case, with its punctuation as single spaces."""
    return " ".join(re.sub(r"[_()\[\],.:*]", " ", name.lower()).split())


def _role(name: str) -> str | None:
    name = _plain(name).removesuffix(" -")
    for role, pattern in _CONSTANTS.items():
        if pattern.fullmatch(name):
            return role
    return "wavelength" if _AXIS.fullmatch(name) or find_unit(name) else None


def _is_header(line: _Line) -> bool:
    if any(map(is_number, line.cells)):
        return False
    roles = set(map(_role, line.cells))
    return "wavelength" in roles and bool(roles & set(_CONSTANTS))


def _implied_header(lines: list[_Line]) -> tuple[_Line, list[_Line]]:
    """Bare numbers are wavelength, n and k. Names that are not understood could mean anything."""
    start = next(
        i for i, line in enumerate(lines) if line.is_data and sum(map(is_number, line.cells)) > 1
    )
    count = sum(map(bool, lines[start].cells))
    above = lines[start - 1] if start else None
    if above and sum(map(bool, above.cells)) == count:
        missing = "n" if "wavelength" in map(_role, above.cells) else "the wavelength"
        raise ValueError(
            f"line {above.number}: the header {above.cells[:8]} has no column for {missing}. "
            'Name the columns "wavelength (nm)", "n" and "k".'
        )
    if count > 3:
        raise ValueError(
            f'the table has {count} columns and no header. Add one that names "wavelength (nm)", '
            '"n" and "k".'
        )
    return _Line(lines[start].number, ["wavelength", "n", "k"][:count], False), lines[start:]


def _read_block(
    header: _Line, body: list[_Line], unit: str | None, read: NumberReader
) -> dict[str, Column]:
    rows = [line for line in body if not line.comment]
    names = list(header.cells)
    positions = _positions(header, rows)
    axis = positions.pop("wavelength")
    if not rows[0].is_data:  # Origin and many instruments put the units on a row of their own.
        units = rows.pop(0).cells
        names[axis] += " " + "".join(units[axis : axis + 1])
    while not rows[-1].is_data:
        rows.pop()

    pairs: dict[str, list[tuple[float, float]]] = {name: [] for name in positions}
    for row in rows:
        place = f"line {row.number}"
        if any(row.cells[len(names) :]) or len(row.cells) <= max(axis, *positions.values()):
            raise ValueError(
                f"{place} has {len(row.cells)} cells, but the table has {len(names)} columns."
            )
        wavelength = read(row.cells[axis], place)
        for name, position in positions.items():
            if row.cells[position]:
                pairs[name].append((wavelength, read(row.cells[position], place)))

    tables = {name: np.array(found).T for name, found in pairs.items() if found}
    largest = max((table[0].max() for table in tables.values()), default=0.0)
    unit = _axis_unit(names[axis], unit, float(largest))
    return {name: Column(to_nanometres(x, unit), y) for name, (x, y) in tables.items()}


def _positions(header: _Line, rows: list[_Line]) -> dict[str, int]:
    """Where each quantity stands. A column that might be k under another name is refused."""
    found: dict[str | None, list[int]] = {}
    for position, name in enumerate(header.cells):
        cells = (row.cells[position] for row in rows if position < len(row.cells))
        if name and (_role(name) or any(map(is_number, cells))):
            found.setdefault(_role(name), []).append(position)
    place = f"line {header.number}"
    if None in found and "k" not in found:
        raise ValueError(
            f"{place}: the column {header.cells[found[None][0]][:40]!r} is not understood, and "
            'there is no column "k". Rename it if it holds k, or else delete it.'
        )
    for role in _CONSTANTS:
        if len(found.get(role, ())) > 1:
            raise ValueError(f"{place}: several columns hold {role}. Keep one of them.")
    axes = found["wavelength"]
    if len(axes) > 1 and axes[-1] > min(found[role][0] for role in _CONSTANTS if role in found):
        raise ValueError(f"{place}: several columns hold the wavelength. Keep one of them.")
    return {role: positions[0] for role, positions in found.items() if role}


def _axis_unit(name: str, given: str | None, largest: float) -> str:
    plain = _plain(name)
    match = _AXIS.fullmatch(plain)
    quantity, rest = (match[1], match[2].strip(" /-")) if match else ("", plain)
    stated = find_unit(rest)
    if stated and given and stated != given:
        raise ValueError(f"the header says {stated}, but `wavelength_unit` says {given}.")
    # refractiveindex.info exports micrometres under the bare name "wl".
    unit = stated or given or ("um" if plain == "wl" and largest <= 200 else None)
    kind = _AXIS_KINDS.get(quantity[:3]) or _AXIS_KINDS.get(quantity[-3:], "length")
    if unit is None or (quantity and kind_of(unit) != kind):
        example = {"length": "nm", "energy": "eV", "frequency": "THz", "wavenumber": "1/cm"}[kind]
        raise ValueError(
            f"the column {name.strip()[:40]!r} has no unit of {kind} that is understood. Head it "
            f'"{quantity} ({example})" or the like, or pass wavelength_unit="{example}".'
        )
    return unit
