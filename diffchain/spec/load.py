"""Reading a spec: a TOML file that describes a chain and what to do with it."""

import os
import re
import tomllib
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from diffchain.io.text import read_text
from diffchain.spec.junction import check_junction
from diffchain.spec.keys import SpecError
from diffchain.spec.parameters import bare_shape, units_of
from diffchain.spec.resonances import check_resonances
from diffchain.spec.room import check_room
from diffchain.spec.rules import check_tables
from diffchain.spec.scale import check_scale
from diffchain.spec.spectral import as_written, in_wavelengths
from diffchain.spec.tables import FORMAT_VERSION, BeamTable, Table, Tables
from diffchain.spec.values import HALVED, Value, keyword, nearest, shown

if typing.TYPE_CHECKING:
    from pydantic_core import ErrorDetails

# Far beyond any real spec. They bound the parser's time and recursion.
MAX_BYTES = 2**18
MAX_NESTING = 16
_MOST_FAULTS_LISTED = 10
_BY_PARAMETER = "design.vary.", "errors.sigma."

_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"""|\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?|#[^\n]*''',
    re.DOTALL,
)
# What a line that is not TOML most likely meant.
_SYNTAX_HINTS = (
    ("^(```|~~~)", "Remove the Markdown fence around the spec."),
    ("[“”„‘’«»]", 'Use straight quotes, as in "450 nm".'),
    ("[−–]", "Use a hyphen for the minus sign."),
    (r'"[^"]*\\', "In a path, write / for \\."),
    (r"^\s*(;|//|%)", "Start a comment with #."),
    (";", "Put each key on a line of its own, and separate the items of a list by commas."),
    (r"=\s*[-+]?\d+,\d", "Write a decimal point, as in 3.48."),
    (r"=\s*\[?\s*[-+]?\.\d|\d\.\s*(,|\]|$)", "Write a digit on both sides of the decimal point."),
    (r"=[^\"']*[^\W\d]", 'Put words, lengths and complex numbers in quotes, as in "450 nm".'),
    (r"^[^=\[]*$", "Write key = value, and start a title or a comment with #."),
)


@dataclass(frozen=True)
class Spec:
    """A spec that was read and checked: its tables, its text, and where it lies."""

    tables: Tables
    text: str
    path: Path


def load_spec(path: str | os.PathLike[str]) -> Spec:
    """Read and check a spec. Keys and choices may have any letter case.

    Raises:
        SpecError: With the key at fault and the nearest valid form.
        OSError: If the file cannot be opened.
    """
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        return Spec(parse_spec(text), text, Path(path).expanduser())
    except SpecError as error:
        raise SpecError(f"{path}: {error}") from None


@contextmanager
def blaming(spec: Spec, key: str) -> Iterator[None]:
    """Report the library's complaint as a fault of the spec's `key`."""
    try:
        yield
    except (ValueError, OSError, ImportError, NotImplementedError) as error:
        message = units_of(spec.tables, key.partition(".")[0]).spectral.reworded(str(error))
        raise SpecError(f"{spec.path}: {as_written(spec.tables, f'`{key}`')}: {message}") from error


def parse_spec(text: str) -> Tables:
    """The checked tables of a spec's text."""
    _check_nesting(text)
    try:
        raw = _with_plain_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise SpecError(_syntax_message(str(error), text)) from None
    except SpecError:
        raise
    except ValueError:
        raise SpecError("a whole number has thousands of digits.") from None
    version = raw.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SpecError(
            f"`format_version` is {shown(version)}, and this diffchain reads format "
            f"{FORMAT_VERSION}. Upgrade diffchain."
        )
    try:
        tables = Tables.model_validate(raw)
    except ValidationError as error:
        # An unknown key comes first, since it often explains a missing one.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise SpecError("\n".join(map(_describe, faults[:_MOST_FAULTS_LISTED]))) from None
    tables = in_wavelengths(tables)
    try:
        check_tables(tables)
        check_junction(tables)
        check_resonances(tables)
        check_room(tables, bare_shape(tables))
        check_scale(tables)
    except SpecError as error:
        raise SpecError(as_written(tables, str(error))) from None
    return tables


def _check_nesting(text: str) -> None:
    """Refuse deep nesting before the parser recurses into it."""
    bare = _STRING_OR_COMMENT.sub("_", text)
    depth = deepest = 0
    for bracket in re.findall(r"[][{}]", bare):
        depth = max(0, depth + (1 if bracket in "[{" else -1))
        deepest = max(deepest, depth)
    dots = max(part.count(".") for part in re.split(r"[,=\n]", bare))
    if max(deepest, dots) > MAX_NESTING:
        raise SpecError(f"lists, tables or dotted keys are nested more than {MAX_NESTING} deep.")


def _syntax_message(error: str, text: str) -> str:
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", error)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()[:120]
    if "overwrite" in error or "twice" in error:
        hint = "It is given twice; remove one."
    else:
        hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
    return f"this is not valid TOML. {error}:\n    {line}\n{hint}".rstrip()


def _with_plain_keys(table: dict[str, Value], place: str = "") -> dict[str, Value]:
    """The table with its keys in lower case, and `vary.end.radius` as `vary.end_radius`."""
    plain: dict[str, Value] = {}
    for key, value in table.items():
        name = keyword(key).replace("photon_energy", "energy")
        if place in _BY_PARAMETER and name in BeamTable.model_fields:
            name = f"beam_{name}"
        if isinstance(value, dict):
            value = _with_plain_keys(value, f"{place}{name}.")
        entries = {name: value}
        if isinstance(value, dict) and place in _BY_PARAMETER:
            prefix = "" if name in ("chain", "particle") else f"{name}_"
            entries = {prefix + inner: entry for inner, entry in value.items()}
        if twice := sorted(entries.keys() & plain.keys()):
            raise SpecError(f"`{place}{twice[0]}` is given twice; remove one.")
        plain |= entries
    return plain


def _describe(fault: "ErrorDetails") -> str:
    *parents, key = map(str, fault["loc"])
    name = ".".join([*parents, key])[:80]
    if fault["type"] == "missing":
        return f"`{name}` is missing." if parents else f"the table [{name}] is missing."
    if fault["type"] == "value_error":
        return f"`{name}`: {fault['ctx']['error']}"
    if fault["type"] != "extra_forbidden":
        form = f"{key}.radius = ..." if parents else f"[{name}]"
        return f"`{name}` must be a table, written {form}, not {shown(fault['input'])}."
    tables = {
        table: kind
        for table, field in Tables.model_fields.items()
        for kind in (field.annotation, *typing.get_args(field.annotation))
        if isinstance(kind, type) and issubclass(kind, Table)
    }
    homes = [table for table, kind in tables.items() if key in kind.model_fields]
    if homes:
        return f"`{name}` is not a key here. Did you mean `{homes[0]}.{key}`, under [{homes[0]}]?"
    valid = nearest(key, (tables[parents[0]] if parents else Tables).model_fields)
    half = ", which is half of it" * (HALVED.get(key) == valid)
    return f"`{name}` is not a known key. Did you mean `{'.'.join([*parents, valid])}`{half}?"
