"""What the text above a table says about its columns."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from diffchain.io.material_lines import COLUMN_MAP, Line, Paragraph, cells_of
from diffchain.io.material_names import (
    AXIS,
    AXIS_KINDS,
    CONSTANTS,
    FOREIGN,
    PARTS,
    Name,
    may_hide_two_pi,
    parse_name,
    plain,
    split_names,
)
from diffchain.io.material_numbers import is_number
from diffchain.io.wavelength import find_unit

# Only this much of a long preamble is searched, from its end, and only lines as short as headers.
_MOST_LINES, _LONGEST_HEADER = 300, 1000

_SENTENCE = re.compile(r"\b(vs|versus|against|of|for|from|at|on|with|the|and|is|are|by)\b")
_KEY = re.compile(r"^\W*(units?|columns?|format|data|fields)\s*[:=]", re.IGNORECASE)
_NUMBERED = re.compile(r"\W*(?:col(?:umn)?\.? *(\d+)\W|(\d+) *[:)=])\W*(.+)", re.IGNORECASE)
_USED = {AXIS, *PARTS}
_MAPPED = ("wavelength", "n", "k", "eps1", "eps2")
_ANY_AXIS = "|".join(AXIS_KINDS)
_TOPICS = {
    "permittivity": r"permit+ivit|dielectric (const|func)|\beps[12ri']*\b(?! (\w+ )?-?\d)|\be1 ?e2",
    "index": r"refracti|\bindex|\bindices|\bn\W*(and )?i?k\b",
    "n - 1": r"\bn ?- ?1\b|\b1 ?- ?n\b|\bdelta\b.*\bbeta\b",
    "k before n": r"(?<!\d )\bk (and )?n\b",
    "a permeability": r"(?<!unit )permeability\b(?! (\w+ )?(\d|one|unity))",
    "an absorption coefficient": r"absorption coeff",
}


class Header(NamedTuple):
    """The columns' names, their line (0 for none), the format's own unit, and any dispute."""

    names: list[Name]
    line: int
    usual_unit: str | None = None
    dispute: str = ""


class Remarks(NamedTuple):
    """The topics, units and kinds of axis that titles and comments mention, with line numbers."""

    topics: dict[str, int]
    units: dict[str, int]
    kinds: dict[str, int]


def find_header(block: Paragraph) -> Header | None:
    """The most explicit statement of the columns, or None if the text is only a title."""
    lines = [line for line in block.above[-_MOST_LINES:] if len(line.text) <= _LONGEST_HEADER]
    counts = {block.width, max(len(_trimmed(row.cells)) for row in block.rows)}
    ranked = [
        ((rank, line.comment, -line.number), Header(names, line.number))
        for line in lines
        for names in _readings(line)
        if (rank := _rank(names, counts, line)) is not None
    ]
    ranked += [((1, False, -found.line), found) for found in _spread_out(lines, block.width)]
    best = min(ranked, key=lambda pair: pair[0])[1] if ranked else None
    mapped = next(filter(None, (_column_map(line, block.width) for line in lines)), None)
    if mapped and best and {name.role for name in best.names} & set(CONSTANTS):
        conflict = contradiction(mapped.names, best)
        dispute = conflict and f"line {mapped.line} maps {conflict}"
        return best._replace(usual_unit=mapped.usual_unit, dispute=dispute)
    return mapped or best


def contradiction(names: list[Name], header: Header) -> str:
    """Describe the first column that `names` and the header disagree on, or return ""."""
    for i, (ours, theirs) in enumerate(zip(names, header.names, strict=False), 1):
        # A header often says "k" above values of either sign, so the sign is left to the user.
        differs = (ours.role, ours.offset) != (theirs.role, theirs.offset)
        if differs and len(names) == len(header.names) and {ours.role, theirs.role} <= _USED:
            return f"column {i} to {ours.text!r}, but line {header.line} heads it {theirs.text!r}."
    return ""


def starts_table(gap: list[Line], width: int) -> bool:
    """Whether the text between two rows names columns."""
    for line in gap[-_MOST_LINES:]:
        if len(line.text) <= _LONGEST_HEADER and re.search(r"[^\W\d]", line.text):
            for names in _readings(line):
                roles = {name.role for name in names if name.text}
                named = roles & set(PARTS) and (AXIS in roles or roles <= set(CONSTANTS))
                if named and (len(names) in (width, width - 1) or not line.comment):
                    return True
    return False


def stated_units(block: Paragraph, header: Header | None) -> dict[int | None, str]:
    """Units on a line of their own, by column. The key None is for one that names no column."""
    units: dict[int | None, str] = {}
    for line in block.above[-_MOST_LINES:]:
        cells = list(filter(None, _KEY.sub("", line.text).replace(",", " ").split()))
        if header and line.number > header.line and 1 < len(line.cells) <= len(header.names):
            found = {place: find_unit(plain(cell)) for place, cell in enumerate(line.cells)}
            # A remark such as "Film 100 nm" has a word or a number where the axis's unit would be.
            axis = next((i for i, name in enumerate(header.names) if name.role == AXIS), 0)
            is_remark = not found.get(axis) and any(map(plain, line.cells[axis : axis + 1]))
            if not is_remark and not _SENTENCE.search(plain(line.text)):
                units |= {place: unit for place, unit in found.items() if unit}
        is_title = re.fullmatch("[A-Za-z]", "".join(line.cells))
        unit = find_unit(plain(" ".join(cells)).strip("'| "))
        if unit and not units and (not is_title or (header and line.number > header.line)):
            units[None] = unit
    return units


def remarks(block: Paragraph, header: Header | None) -> Remarks:
    """Collect the topics, units and kinds of axis that the text mentions outside the header."""
    found = Remarks({}, {}, {})
    for line in block.above[-_MOST_LINES:]:
        if header and line.number == header.line:
            continue
        # Where the numbers came from is not what they are.
        text = re.split(r"\b(?:from|using|based on)\b(?! \d)", plain(line.text.replace('"', "")))[0]
        for topic, pattern in _TOPICS.items():
            if re.search(pattern, text):
                found.topics[topic] = line.number
        lead = rf"\b(?:{_ANY_AXIS}|vs|versus)(?: (?:is|are|given|values|units?|in|of))*[ /]"
        for match in re.finditer(rf"{lead}(?=(\S+))", text):
            unit, before = match[1] != "a" and find_unit(match[1]), text[: match.start()].split()
            if unit and not may_hide_two_pi(" ".join([*before[-1:], match[0]]), unit):
                found.units[unit] = line.number
        for pattern, kind in AXIS_KINDS.items():
            if re.search(rf"(^|\b(vs|versus|against|function of) )(photon )?({pattern})$", text):
                found.kinds[kind] = line.number
    return found


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _readings(line: Line) -> Iterator[list[Name]]:
    """Each way to cut a line into names. A comment need not use the separator of the rows."""
    text = _KEY.sub("", line.text.lstrip("; ") if line.comment else line.text)
    for separator in "\t;|,":
        if separator in text:
            yield list(map(parse_name, _trimmed(cells_of(text, separator))))
    text = re.sub(r"""(?<![^\s,;|])(["'])(.*?)\1(?![^\s,;|])""", r"  \2  ", text).strip()
    if "  " in text:
        yield list(map(parse_name, re.split(r"\s{2,}", text)))
    yield (names := split_names(text))
    # In "Film n Film k", the word that repeats is a label.
    repeats = Counter(name.text for name in names if name.role is None)
    yield [name for name in names if repeats[name.text] < 2]
    # A sentence may end in the names: "Gold (wavelength in nm, n and k)".
    names = split_names(re.sub(r"(?i)[()\[\]:=]|\band\b", " ", text))
    for start, name in enumerate(names):
        if start and name.role == AXIS and (name.kind or len(name.text) > 1):
            stop = next((i for i in range(start, len(names)) if not names[i].role), len(names))
            yield names[start:stop]
    if all(name.role for name in names):
        yield names


def _rank(names: list[Name], counts: set[int], line: Line) -> int | None:
    """Rank these names as a header, with 0 the surest, or return None if they are not one."""
    roles = [name.role for name in names]
    words = [plain(name.text) for name in names if not name.role]
    if "+" in words or any(map(_SENTENCE.fullmatch, words)):
        return None
    fits, named = len(names) in counts, any(role in CONSTANTS for role in roles)
    worded = any(name.kind for name in names)
    if AXIS in roles and fits and (named or (worded and FOREIGN in roles)):
        return 0 if all(roles) or len(names) == len(_trimmed(line.cells)) else 2
    if fits and not roles[0] and all(role in CONSTANTS for role in roles[1:]):
        return 3
    if named and len(names) > 1 and (roles[0] == AXIS or (AXIS in roles and all(roles))):
        return 4 if not line.comment or len(names) > min(counts) else None
    if any(map(is_number, words)) and roles[0] != AXIS:
        return None
    if fits and (worded or all(roles) or len(roles) - roles.count(None) > 1):
        return 5
    return None


def _spread_out(lines: list[Line], width: int) -> Iterator[Header]:
    """Headers that take several lines, as ellipsometers' do, or that leave out the axis."""
    matches = [(line, _NUMBERED.fullmatch(line.text.strip(",; \t"))) for line in lines]
    numbered = {int(m[1] or m[2]): (line.number, m[3]) for line, m in matches if m}
    if sorted(numbered) == list(range(1, width + 1)):
        names = [parse_name(numbered[place][1]) for place in sorted(numbered)]
        if any(name.role for name in names):
            yield Header(names, numbered[1][0])
    split = [(line.number, split_names(_KEY.sub("", line.text))) for line in lines]
    # "Er" or "Ni" alone is a title, although it could be the name of a column.
    known = [
        (number, names)
        for number, names in split
        if names and all(name.role in (AXIS, *CONSTANTS) and not name.label for name in names)
        if len(names) > 1 or not re.fullmatch("er|ni|re", plain(names[0].text))
    ]
    if known and known[-1][1][0].role != AXIS and len(known[-1][1]) == width - 1:
        number, names = known[-1]
        axes = [others[0] for _, others in known if [name.role for name in others] == [AXIS]]
        if AXIS not in (name.role for name in names):
            yield Header([axes[-1] if axes else Name("", AXIS), *names], number)


def _column_map(line: Line, width: int) -> Header | None:
    """Read DDSCAT's line "1 2 3 0 0 = ...", which places the wavelength (µm), n, k, eps1, eps2."""
    match = COLUMN_MAP.match(line.text)
    places = [int(digit) for digit in re.findall(r"\d", match[1])][:5] if match else []
    used = list(filter(None, places))
    if not used or not places[0] or max(used) > width or len(set(used)) < len(used):
        return None
    names = dict(zip(places, _MAPPED, strict=True))
    return Header([parse_name(names.get(i + 1, "skip")) for i in range(width)], line.number, "um")
