"""`frequency` and `energy` in place of `wavelength`. The rest of the code sees only the last."""

import re

from diffchain.spec.keys import SpecError
from diffchain.spec.tables import Table, Tables
from diffchain.spec.units import BandMiddle, Nanometres, unit_of
from diffchain.spec.values import Value

_KEYS = ("wavelength", "frequency", "energy")
_EXAMPLES = {"frequency": "9 GHz", "energy": "2 eV"}
_INNER = {"design": "vary", "errors": "sigma"}


def in_wavelengths(tables: Tables) -> Tables:
    """The tables with each frequency or energy as a `wavelength`, which keeps its unit and key.

    A chain without one takes the middle of the band, or else of the search for resonances.
    """
    changed = {}
    for name, table in tables:
        if not isinstance(table, Table):
            continue
        if inner := _INNER.get(name):
            update: dict[str, Value] = {inner: _folded(f"{name}.{inner}", getattr(table, inner))}
        elif table.given().keys() & _KEYS[1:] and "wavelength" in type(table).model_fields:
            update = dict.fromkeys(_KEYS[1:]) | _folded(name, table.given(), only=True)
        else:
            continue
        changed[name] = table.model_copy(update=update)
    tables = tables.model_copy(update=changed)
    band: Value = tables.band and tables.band.wavelength
    if not band and (searched := tables.resonances) is not None:
        band = searched.wavelength or (searched.centre and (searched.centre, searched.centre))
    if band and tables.chain.wavelength is None and tables.chain.kd is None:
        middle = BandMiddle(unit_of(band).grid(band, 3)[1], unit_of(band).name)
        chain = tables.chain.model_copy(update={"wavelength": middle})
        return tables.model_copy(update={"chain": chain})
    return tables


def as_written(tables: Tables, message: str) -> str:
    """The message with each key `….wavelength` under the name that the spec gave it."""

    def written(match: re.Match[str]) -> str:
        value: Value = tables
        for part in (*match[1].split("."), "wavelength"):
            value = value.get(part) if isinstance(value, dict) else getattr(value, part, None)
        first = value[0] if isinstance(value, tuple) else value
        return f"`{match[1]}.{getattr(first, 'key', 'wavelength')}`"

    return re.sub(r"`([\w.]+)\.wavelength`", written, message)


def _folded(place: str, entries: dict[str, Value], *, only: bool = False) -> dict[str, Value]:
    """The entries with a frequency or energy as `wavelength`. With `only`, that entry alone."""
    given = [key for key in _KEYS if key in entries]
    if given[1:]:
        raise SpecError(f"give only one of {' and '.join(f'`{place}.{key}`' for key in given)}.")
    folded = {}
    for key, value in entries.items():
        if key in _EXAMPLES:
            if not unit_of(value).reciprocal:
                raise SpecError(f'`{place}.{key}` needs a unit of {key}, as in "{_EXAMPLES[key]}".')
            listed = isinstance(value, tuple)
            marked = [Nanometres(v, v.unit.name, key) for v in (value if listed else [value])]
            folded["wavelength"] = tuple(marked) if listed else marked[0]
        elif not only:
            folded[key] = value
    return folded
