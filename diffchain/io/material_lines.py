"""The lines of a plain table: their cells, and which of them are rows of numbers."""

import collections
import csv
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from diffchain.io.material_numbers import IMAGINARY, NumberReader, is_number, is_value

# Far beyond any real table. They bound the time that a wrong file can take.
MAX_LINES = 500_000
MAX_LINE_LENGTH = 10_000

# A spreadsheet's errors begin with "#" too, and a row that holds one must not vanish as a comment.
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?]))(?:#|%|//|!)+")
_REMARK = re.compile(r" (?:#|!|//|% )")
_NO_VALUE = re.compile(r"|nan|[-+]?inf|n/?a|null|none|#.*|\W+|[-+.]?\d.*", re.IGNORECASE)
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) *([-+]) *({IMAGINARY})(?!\w)")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
COLUMN_MAP = re.compile(r"\W*((?:\d[\s,;|]+){4,5}\d)[\s,;|]*(?:=|.*column)", re.IGNORECASE)
_SOPRA_UNITS = {1: "eV", 2: "um", 3: "1/cm", 4: "nm"}


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    comment: bool


class Paragraph(NamedTuple):
    """Rows of numbers with the text above them. `width` reaches to the last column of numbers."""

    above: list[Line]
    rows: list[Line]
    width: int
    usual_unit: str | None = None


def split_blocks(text: str, starts_table: Callable[[list[Line], int], bool]) -> list[Paragraph]:
    """The tables in a file. `starts_table` says if the text between two rows is a new header."""
    if re.search(r'^[ "]*DATA1\*', text, re.MULTILINE | re.IGNORECASE):
        header = Line(0, "x n k", ["x", "n", "k"], False)
        return [Paragraph([header], _split(_unwrap_records(text)), 3, "nm")]
    lines = _split(text.translate(_FULL_WIDTH))
    numeric = list(map(_numeric, lines))
    if all(len(places) < 2 for places in numeric):
        raise ValueError("no row holds two numbers, set apart by commas, semicolons or spaces.")
    votes: dict[tuple[int, ...], float] = collections.defaultdict(float)
    for line, places in zip(reversed(lines), reversed(numeric), strict=True):
        if len(places) > 1:
            votes[places] += len(places) / sum(map(bool, line.cells))
    usual = max(votes, key=lambda places: (votes[places], len(places)))
    width = usual[-1] + 1

    blocks: list[Paragraph] = []
    gap: list[Line] = []
    for line, places in zip(lines, numeric, strict=True):
        if places != usual and not _is_row(line, places, usual):
            gap.append(line)
            continue
        if not blocks or (gap and starts_table(gap, width)):
            blocks.append(Paragraph(gap, [], width))
        else:  # Text amid the rows may be a damaged row, so it is left to fail as one.
            blocks[-1].rows.extend(line for line in gap if not line.comment)
        blocks[-1].rows.append(line)
        gap = []
    blocks[-1].rows.extend(line for line in gap if is_damaged_row(line, width))
    return [_without_count(block) for block in blocks]


def is_damaged_row(line: Line, width: int) -> bool:
    """Whether a line of text next to the rows has too many numbers to be passed over."""
    count = len(_numeric(line))
    return count >= width or (count > 1 and count + 1 == width == len(line.cells))


def has_hole(line: Line, block: Paragraph) -> bool:
    """Whether blanks stand for a missing cell, which would shift the later ones to the left."""
    text = line.text.rstrip()
    if len(line.cells) >= block.width or line.cells != text.split():
        return False
    full = next((row for row in block.rows if len(row.cells) >= block.width), line)
    return len(text) >= len(full.text.rstrip()) or re.search(r"\S *\t *\t", text) is not None


def _numeric(line: Line) -> tuple[int, ...]:
    if line.comment or COLUMN_MAP.match(line.text):
        return ()
    return tuple(place for place, cell in enumerate(line.cells) if is_value(cell))


def _is_row(line: Line, places: tuple[int, ...], usual: tuple[int, ...]) -> bool:
    """Whether an unusual line is a row, perhaps a damaged one, and not a title with numbers."""
    cells = [line.cells[place] for place in usual if place < len(line.cells)]
    if not places or len(line.cells) < 2:
        return False
    if all(_NO_VALUE.fullmatch(cell) or is_value(cell) for cell in cells):
        return len(places) > 1 or len(line.cells) <= usual[-1] + 1
    return len(line.cells) == usual[-1] + 1 and places[0] == usual[0] and len(places) > 1


def _without_count(block: Paragraph) -> Paragraph:
    """Take off a short first line that counts the rows, as dust codes and Sopra write one."""
    first, *rows = block.rows
    cells = list(filter(None, first.cells))
    if not rows or not all(map(is_number, cells)):
        return block
    numbers = [NumberReader()(cell, f"line {first.number}") for cell in cells]
    is_grid = len(cells) == 4 and block.width == 2 and numbers[3] in (len(rows), len(rows) - 1)
    if is_grid and (unit := _SOPRA_UNITS.get(int(numbers[0]))):
        # Repeating the file's own decimal mark keeps it the only one.
        mark = "," if any("," in cell for row in rows for cell in row.cells) else "."
        axis = [f"{x:.15g}" for x in np.linspace(numbers[1], numbers[2], len(rows))]
        rows = [
            row._replace(cells=[x.replace(".", mark), *row.cells])
            for x, row in zip(axis, rows, strict=True)
        ]
        return Paragraph([Line(first.number, f"{unit} n k", [unit, "n", "k"], False)], rows, 3)
    if cells[0].isdigit() and len(first.cells) < block.width:
        if numbers[0] != len(rows):
            raise ValueError(
                f"line {first.number} has {len(cells)} cells, too few for a row. As a count it "
                f"says {cells[0]}, but {len(rows)} rows follow. Correct it, or put # before it."
            )
        return block._replace(rows=rows)
    return block


def _unwrap_records(text: str) -> str:
    """Rewrite the records "DATA1*1*500*2.1*0*" of Sopra and TFCalc as plain rows, in nm."""
    lines = []
    for line in text.split("\n"):
        key, *cells = line.strip(' "\t').rstrip("*").upper().split("*")
        if key == "FORMAT" and cells != ["1"]:
            raise ValueError(f"{line[:40]!r} is not a table of n and k. Export one instead.")
        lines.append("\t".join(cells[1:]) if key == "DATA1" else "")
    return "\n".join(lines)


def _split(text: str) -> list[Line]:
    """The lines that hold anything, cut at the separator that yields the most numbers."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"the table has more than {MAX_LINES:,} lines, which is the limit.")
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(f"line {number} exceeds the limit of {MAX_LINE_LENGTH:,} characters.")
        comment = _COMMENT.match(line)
        line = line[comment.end() :] if comment else _SPACED_COMPLEX.sub(r"\1\2", line)
        if line.strip():
            lines.append((number, line, bool(comment)))
    content = [line for _, line, comment in lines if not comment]
    sample = content[:: len(content) // 100 + 1] + content[-2:]

    def score(separator: str) -> float:
        rows = [cells_of(line, separator) for line in sample]
        counts = [(sum(map(is_value, row)), sum(map(bool, row))) for row in rows]
        return sum(numbers / filled for numbers, filled in counts if numbers > 1)

    separator = max("\t;|, ", key=score)
    found = []
    for number, line, is_comment in lines:
        is_comment |= separator != ";" and line.lstrip().startswith(";")
        if any(cells := cells_of(line, separator)):
            found.append(Line(number, line, cells, is_comment))
    return found


def cells_of(text: str, separator: str) -> list[str]:
    """A line's cells, without quotes and without a remark at the end."""
    if separator == " ":
        cells = _REMARK.split(text, maxsplit=1)[0].replace('"', " ").rstrip(" \t;").split()
    else:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    cells = [_REMARK.split(cell, maxsplit=1)[0].strip() for cell in cells]
    # Only a leading apostrophe is a quote: eps' and eps'' differ by their trailing ones.
    return [cell[1:].removesuffix("'") if cell.startswith("'") else cell for cell in cells]
