"""Plain tables of optical constants: CSV, TSV, or columns set apart by spaces."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from diffchain.io import material_physics as physics
from diffchain.io.material_columns import axis_unit, choose_columns, without_guesses
from diffchain.io.material_header import Remarks, contradiction, find_header, remarks, starts_table
from diffchain.io.material_lines import Paragraph, has_hole, is_damaged_row, split_blocks
from diffchain.io.material_names import AXIS, PARTNERS, SKIP, Name, parse_name, refusal
from diffchain.io.material_numbers import Column, NumberReader, is_number, is_value
from diffchain.io.wavelength import kind_of, to_nanometres

_AXIS_WORDS = {"length": "wavelength", "energy": "photon energy"}
# More full rows of numbers than this are a table of their own.
_MOST_SETTINGS = 3
_VACUUM_MU = {"mu1": 1, "mu2": 0}


class _Cells(NamedTuple):
    """The numbers of one table: its axis, and each constant with NaN for an empty cell."""

    axis: Float[np.ndarray, " rows"]
    constants: dict[str, Float[np.ndarray, " rows"]]

    def curve(self, real: str) -> tuple[Float[np.ndarray, " n"], Complex[np.ndarray, " n"]]:
        """The axis and the complex values, in the rows that give this real part."""
        imaginary = np.nan_to_num(self.constants.get(PARTNERS[real], 0.0))
        known = ~np.isnan(self.constants[real])
        return self.axis[known], (self.constants[real] + 1j * imaginary)[known]


def read_table(
    text: str, unit: str | None, columns: list[Name] | None, usual_unit: str | None
) -> tuple[dict[str, Column], str]:
    """The columns "n", "k", "mu1" and "mu2" that the table gives, and how it was read.

    n + ik is the root of ε. `unit` and `columns` are the caller's, and `usual_unit` the format's.
    """
    read, sentences = NumberReader(), []
    found: dict[str, Column] = {}
    for block in _without_preamble(split_blocks(text, starts_table)):
        block = block._replace(usual_unit=block.usual_unit or usual_unit)
        curves, sentence = _read_block(block, unit, columns, read)
        if again := sorted(curves.keys() & found.keys()):
            raise ValueError(
                f"line {block.rows[0].number}: a second table gives {again[0]} again. Keep one."
            )
        found |= curves
        sentences.append(sentence)
    if all((found[role].values == x).all() for role, x in _VACUUM_MU.items() if role in found):
        found = {role: curve for role, curve in found.items() if role not in _VACUUM_MU}
    elif not found.keys() >= {"eps1", "mu1"}:
        raise refusal("a permeability is read only with its real part, and beside a permittivity.")
    if "eps1" in found:
        found = _index_from_permittivity(found)
    if not found.keys() & {"k", "mu2"}:
        sentences.append("No loss is given.")
    return found, " ".join(sentences)


def _without_preamble(blocks: list[Paragraph]) -> list[Paragraph]:
    """Drop a first table that is only a few lines of settings above the first header."""
    first, *others = blocks
    full = [row for row in first.rows if sum(map(is_value, row.cells)) == first.width]
    if not others or len(full) > _MOST_SETTINGS or find_header(first):
        return blocks
    return [others[0]._replace(above=first.above + others[0].above), *others[1:]]


def _read_block(
    block: Paragraph, given_unit: str | None, columns: list[Name] | None, read: NumberReader
) -> tuple[dict[str, Column], str]:
    header = find_header(block)
    said = remarks(block, header)
    below = [line for line in block.above if header and line.number > header.line]
    block = block._replace(rows=[x for x in below if is_damaged_row(x, block.width)] + block.rows)
    place, assumed = "", columns is None and header is None
    if columns is not None:
        names, source = columns, "as `columns` states"
        if len(names) < block.width:
            raise refusal(f"the table has {block.width} columns, but `columns` names {len(names)}.")
        if (header := header and without_guesses(header)) and (how := contradiction(names, header)):
            raise ValueError(f"`columns` sets {how} Correct the option or the header.")
    elif header is not None:
        if header.dispute:
            raise refusal(header.dispute)
        names, place = header.names, f"line {header.line}: "
        source = f"as line {header.line} says" if header.line else "as its format says"
    else:
        names, source = _assumed(block), "by assumption, since the file names no columns"
    chosen = choose_columns(names, block, said, place)
    axis, constants = _read_cells(block, chosen, len(names), read, header is not None)
    try:
        unit, is_stated = axis_unit(chosen, block, header, said, given_unit, columns is not None)
    except ValueError:
        if assumed:  # A message about the unit alone would lead to the wrong constants.
            _is_permittivity(_Cells(axis * np.nan, constants), said, given_unit)
        raise
    kept = _in_spectrum(axis, unit)
    cells = _Cells(to_nanometres(axis[kept], unit), {key: x[kept] for key, x in constants.items()})

    notes = "".join(f" Line {block.rows[i].number} is left out." for i in np.flatnonzero(~kept))
    if assumed and _is_permittivity(cells, said, unit):
        swap = {"n": "eps1", "k": "eps2"}
        cells = cells._replace(constants={swap[key]: x for key, x in cells.constants.items()})
        chosen = {i: parse_name(swap[n.role]) if n.role in swap else n for i, n in chosen.items()}
        source = f"as line {said.topics['permittivity']} and the values suggest"
    elif columns is None and "n" in cells.constants:
        notes += _check_index(cells, assumed)
    for real in PARTNERS.keys() & cells.constants.keys():
        if not is_stated and physics.unlike_x_rays(*cells.curve(real)):
            raise refusal(
                f"in {unit} the table would end at {cells.axis.max():.4g} nm, among the X-rays, "
                "where no material has such constants. The axis must be in another unit."
            )
    curves = {
        role: Column(cells.axis[known], values[known])
        for role, values in cells.constants.items()
        if (known := ~np.isnan(values)).any()
    }
    return curves, f"{_describe(chosen, names, unit, cells)}, {source}.{notes}"


def _in_spectrum(axis: Float[np.ndarray, " rows"], unit: str) -> Bool[np.ndarray, " rows"]:
    """Which rows to keep: not one at zero frequency, nor a first line of a count or settings."""
    kept = (axis != 0) | (kind_of(unit) == "length") | ~axis.any()
    if len(axis) > 2:  # Tables of a constant span many decades, but they keep their order.
        turns = (axis[0] - axis[1]) * (axis[1] - axis[2]) < 0
        far, is_count = 100 if turns else 1e9, turns and axis[0] == len(axis) - 1 and axis[1] % 1
        kept[0] &= not is_count and axis[1:].min() / far <= abs(axis[0]) <= axis[1:].max() * far
    return kept


def _assumed(block: Paragraph) -> list[Name]:
    """The names for a table without a header: the axis, n and k. Their physics is checked later."""
    first = block.rows[0].cells
    places = [i for i in range(block.width) if any("".join(r.cells[i : i + 1]) for r in block.rows)]
    if len(places) > 3:
        raise refusal(f"the table has {len(places)} columns and no header that names them.")
    for line in block.above[-1:]:
        is_cut = not line.comment and line.cells != line.text.replace('"', " ").split()
        # "Silica, thermal, 2019" is a title, but "x, 77, 300" may head two temperatures.
        is_title = block.width > 2 and sum(map(is_number, line.cells)) == 1
        fits = all(line.cells[: block.width]) and len(line.cells) == len(first)
        if is_cut and fits and not is_title:
            raise refusal(f"line {line.number}: the header {line.cells} is not understood.")
    names = dict(zip(places, [Name("", AXIS), parse_name("n"), parse_name("k")], strict=False))
    return [names.get(place, Name("", SKIP)) for place in range(block.width)]


def _read_cells(
    block: Paragraph, chosen: dict[int, Name], count: int, read: NumberReader, is_headed: bool
) -> _Cells:
    table = np.full((len(chosen), len(block.rows)), np.nan, complex)
    for row, line in enumerate(block.rows):
        place = f"line {line.number}"
        # Words after a row are a remark. On a bare table's first line they make it a title.
        extra = " ".join(line.cells[count:]).strip()
        is_long = extra and not ((row or is_headed) and re.match(r"\W*[^\W\d]{2}", extra))
        if is_long or len(line.cells) <= max(chosen) or has_hole(line, block):
            cause = f"{place} has {len(line.cells)} cells, but the table has {count} columns."
            if sum(map(is_value, line.cells)) == block.width:
                raise refusal(cause)
            raise ValueError(f"{cause} Correct it, or put # before it if it is no row.")
        for column, (position, name) in enumerate(chosen.items()):
            if line.cells[position] or name.role == AXIS:
                table[column, row] = read.value(line.cells[position], place)
    found = {}
    roles = [name.role for name in chosen.values()]
    for (position, name), values in zip(chosen.items(), table, strict=True):
        role = str(name.role)
        found[role] = name.offset + name.sign * values.real
        if values.imag.any():
            if role not in PARTNERS or PARTNERS[role] in roles or "loss tangent" in roles:
                raise refusal(f"column {position + 1} is complex, as only a lone n, eps or mu is.")
            found[PARTNERS[role]] = name.sign * values.imag
    return _Cells(found.pop(AXIS), found)


def _is_permittivity(cells: _Cells, said: Remarks, unit: str | None) -> bool:
    """Whether both the comments and the values say that a bare table is a permittivity.

    If only one of the two says so, the table is refused.
    """
    reason = physics.like_permittivity(*cells.curve("n"))
    names = ", ".join([unit or "axis", "eps1", "eps2"][: 1 + len(cells.constants)])
    for topic in sorted(said.topics.keys() - {"permittivity", "index"}):
        raise refusal(f"line {said.topics[topic]} speaks of {topic}, and no header names columns.")
    if (line := said.topics.get("permittivity")) and not reason:
        raise refusal(f"line {line} speaks of a permittivity, but no header says the table is one.")
    if line and "index" not in said.topics:
        return True
    if reason:
        needs = "" if unit else ", with the unit of the first column in place of axis"
        raise ValueError(
            f"the table is likely a permittivity: its second column {reason}. To read it as one, "
            f'give columns="{names}"{needs}. If it is an index after all, name n and k there.'
        )
    return False


def _check_index(cells: _Cells, assumed: bool) -> str:
    """Refuse assumed columns that cannot be n and k. A lesser doubt is returned, and warned of."""
    (wavelength, index), doubt = cells.curve("n"), None
    if assumed and (reason := physics.unlike_index(wavelength, index)):
        raise refusal(f"no header names the columns, and they are unlikely to be n and k: {reason}")
    if assumed and physics.disperses_backwards(wavelength, index):
        doubt = "n rises with the wavelength where nothing is absorbed: check the axis's unit."
    if index.real.min(initial=0) < -1:
        doubt = f"n falls to {index.real.min():.4g}: check that the column is no permittivity."
    if doubt:
        warnings.warn(f"In this table {doubt} `columns` states what it holds.", stacklevel=6)
    return f" Its {doubt}" if doubt else ""


def _index_from_permittivity(found: dict[str, Column]) -> dict[str, Column]:
    wavelength, real = found.pop("eps1")
    loss, tangent = found.pop("eps2", None), found.pop("loss tangent", None)
    other, imaginary = loss or tangent or (wavelength, np.zeros_like(real))
    if not np.array_equal(wavelength, other) or found.keys() & {"n", "k"} or (loss and tangent):
        gap = "".join(f" One is missing at {x:.7g} nm." for x in np.setxor1d(wavelength, other)[:1])
        raise ValueError(f"eps1 and eps2 must be given in the same rows, and without n or k.{gap}")
    # Adding zero turns a loss of -0.0, which would choose the root with gain, into 0.0.
    index = np.sqrt(real + 1j * (imaginary * (real if tangent else 1) + 0.0))
    k = {"k": Column(wavelength, index.imag)} if loss or tangent or index.imag.any() else {}
    return found | k | {"n": Column(wavelength, index.real)}


def _describe(chosen: dict[int, Name], names: list[Name], unit: str, cells: _Cells) -> str:
    words, implied = [], cells.constants.keys() - {name.role for name in chosen.values()}
    for place, name in enumerate(names):
        name = chosen.get(place, name)
        if place not in chosen:
            words.append(f"{name.text!r} (not used)" if name.role != SKIP else "(not used)")
        elif name.role == AXIS:
            words.append(f"{_AXIS_WORDS.get(kind_of(unit), kind_of(unit))} in {unit}")
        else:
            role = str(name.role)
            if PARTNERS.get(role) in implied:
                role = f"{role} + i {PARTNERS[role]}"
            forms = {(1, 0): "{}", (1, 1): "{} - 1", (-1, 1): "1 - {}", (-1, 0): "-{}"}
            words.append(forms[name.sign, name.offset].format(role))
    return f"{len(cells.axis):,} row{'s' * (len(cells.axis) > 1)} of {', '.join(words)}"
