"""The YAML files of refractiveindex.info."""

import re
from typing import Any, TypeAlias

import numpy as np
import yaml
from jaxtyping import Float

from diffchain.io.material_numbers import Column, NumberReader
from diffchain.io.wavelength import to_nanometres
from diffchain.particles.curves import Formula

# Far beyond the database's files. They bound the parser's recursion and time.
MAX_DEPTH = 32
MAX_NODES = 200_000

_KEYS = ("type", "data", "coefficients", "wavelength_range", "range")

# A string, or lists and dictionaries of strings, nested as the file has them.
YamlValue: TypeAlias = Any


def parse_yaml(text: str) -> YamlValue:
    """Parse YAML into strings, lists and dictionaries with lower-case keys.

    No tag or alias is acted on.
    """
    stack: list[list[YamlValue]] = [[]]
    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        for count, event in enumerate(events):
            place = f"line {event.start_mark and event.start_mark.line + 1}"
            if count > MAX_NODES:
                raise ValueError(f"the file exceeds the limit of {MAX_NODES:,} YAML nodes.")
            if len(stack) > MAX_DEPTH:
                raise ValueError(f"{place}: the nesting exceeds the limit of {MAX_DEPTH} levels.")
            if isinstance(event, yaml.AliasEvent):
                raise ValueError(f"{place}: YAML aliases are not read. Write the value out.")
            if isinstance(event, yaml.ScalarEvent):
                stack[-1].append(event.value)
            elif isinstance(event, yaml.CollectionStartEvent):
                stack.append([])
            elif isinstance(event, yaml.CollectionEndEvent):
                items = stack.pop()
                stack[-1].append(
                    _mapping(items) if isinstance(event, yaml.MappingEndEvent) else items
                )
    except yaml.YAMLError as error:
        raise ValueError(f"this is not valid YAML: {' '.join(str(error).split())}") from None
    documents = [document for document in stack[0] if document]
    if len(documents) > 1:
        raise ValueError("the file holds several YAML documents. Keep one material in it.")
    return documents[0] if documents else None


def _mapping(items: list[YamlValue]) -> dict[str, YamlValue]:
    mapping = {}
    for key, value in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key, str):
            raise ValueError("a YAML key must be plain text.")
        name = key.strip().lower()
        # Only a repeat that could change the index matters: the database repeats other keys.
        if name in mapping and name in _KEYS:
            raise ValueError(f"the key {key!r} is given twice. Is a '-' missing before an entry?")
        mapping[name] = value
    return mapping


def read_yaml(text: str) -> dict[str, Column | Formula]:
    """Read the curves "n" and "k" from a material's YAML text, as far as it has them."""
    document = parse_yaml(text)
    entries = document.get("data") if isinstance(document, dict) else None
    if not entries or isinstance(entries, str):
        raise ValueError("there is no DATA list, so the file holds no optical constants.")
    read, curves = NumberReader(), {}
    for number, entry in enumerate([entries] if isinstance(entries, dict) else entries, 1):
        for name, curve in _read_entry(entry, f"DATA entry {number}", read).items():
            if name in curves:
                raise ValueError(f"DATA entry {number} gives {name} a second time. Keep one entry.")
            curves[name] = curve
    return curves


def _read_entry(entry: object, place: str, read: NumberReader) -> dict[str, Column | Formula]:
    if not isinstance(entry, dict) or not isinstance(entry.get("type"), str):
        raise ValueError(f"{place} has no `type`.")
    if unknown := [key for key in entry if key not in _KEYS]:
        raise ValueError(
            f"{place} has the unknown key {unknown[0][:40]!r}. The keys are {', '.join(_KEYS[:4])}."
        )
    kind = re.sub(r"[\s_,]", "", entry["type"].lower())
    if kind in ("tabulatedn", "tabulatedk", "tabulatednk"):
        names = kind.removeprefix("tabulated")
        table = _rows(entry.get("data"), names, place, read)
        wavelength = to_nanometres(table[:, 0], "um")
        return {name: Column(wavelength, table[:, i]) for i, name in enumerate(names, 1)}
    if formula := re.fullmatch(r"formula([0-9]{1,3})", kind):
        limits = entry.get("wavelength_range", entry.get("range"))
        limits = _numbers(limits, f"{place}, `wavelength_range`", read)
        if len(limits) != 2:
            raise ValueError(f"{place}: `wavelength_range` must be two wavelengths in µm.")
        coefficients = _numbers(entry.get("coefficients"), f"{place}, `coefficients`", read)
        return {"n": Formula(int(formula[1]), coefficients, to_nanometres(np.sort(limits), "um"))}
    if kind == "tabulatedn2":
        raise ValueError("the file holds the nonlinear index n2, not n and k.")
    raise ValueError(
        f"{place} has the unknown type {entry['type'][:40]!r}. The types are 'tabulated n', "
        "'tabulated k', 'tabulated nk' and 'formula 1' to 'formula 9'."
    )


def _rows(
    data: object, names: str, place: str, read: NumberReader
) -> Float[np.ndarray, "rows columns"]:
    lines = data.split("\n") if isinstance(data, str) else data if isinstance(data, list) else []
    rows = []
    for number, line in enumerate(lines, 1):
        if isinstance(line, str) and not (line := line.partition("#")[0].strip()):
            continue
        rows.append(_numbers(line, f"{place}, row {number}", read))
        if len(rows[-1]) != len(names) + 1:
            raise ValueError(
                f"{place}, row {number} has {len(rows[-1])} numbers, where it needs the wavelength "
                f"and {' and '.join(names)}. Write one row on each line below 'data: |'."
            )
    if not rows:
        raise ValueError(f"{place} has no rows under `data`.")
    return np.array(rows)


def _numbers(value: object, place: str, read: NumberReader) -> list[float]:
    words = value.replace(";", " ").replace(", ", " ").split() if isinstance(value, str) else value
    if not isinstance(words, list) or not words or not all(isinstance(w, str) for w in words):
        raise ValueError(f"{place} is missing, or is not a list of numbers.")
    return [read(word, place) for word in words]
