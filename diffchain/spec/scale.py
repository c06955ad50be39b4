"""The rule that catches a slip of a unit: no length in a spec spans thousands of wavelengths.

Patterns, lists of diffraction orders and pictures all grow with that ratio.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from diffchain.spec.keys import FEEDS, SpecError
from diffchain.spec.parameters import PARTS, is_length
from diffchain.spec.tables import Tables
from diffchain.spec.units import BandMiddle, unit_of
from diffchain.spec.values import Value, leaves

# Far beyond any grating, and far below what "mm" for "nm" gives.
_MOST_WAVELENGTHS = 10_000
# In wavelengths. A smaller waist only fills the half space of directions more evenly.
_LEAST_WAIST = 0.1
_PLACES = (
    "chain",
    "particle",
    "substrate",
    *PARTS,
    "beam",
    "emitter",
    "band",
    "dispersion",
    "resonances",
)


def check_scale(tables: Tables) -> None:
    """Raise `SpecError` for the first length that is too long for a wavelength."""
    lengths, wavelengths, kds, gaps, hosts = [], [], [], [("", 1.0)], [1.0]
    for place, name, values in _entries(tables):
        key = f"{place}.{name}"
        if name in ("wavelength", "centre") and place != "errors.sigma":
            wavelengths += [(key, value) for value in values if not isinstance(value, BandMiddle)]
        elif name == "kd":
            kds.append((key, max(values)))
        elif name == "host_index":
            hosts += values
        elif place != "resonances" and is_length(tables, name := _flat(place, name)):
            lengths.append((key, max(values, key=abs)))
        elif name == "end_gap":
            gaps.append((f" times `{key}`", max(values)))
    host = float(max(np.real(hosts)))
    medium = f" in a `host_index` of {host:g}" * bool(host != 1)
    for (key, length), (other, wavelength) in itertools.product(lengths, wavelengths):
        _limit(
            abs(length) * host / wavelength,
            f"`{key}`, {unit_of(length).format(length)}, is",
            f" at the `{other}` of {unit_of(wavelength).format(wavelength)}{medium}",
            "Check the units of both.",
        )
    sizes = [2 * math.pi / kd for _, kd in kds] + [size / host for _, size in wavelengths]
    waists = [*tables.design.vary.get("beam_waist", ())] if tables.design else []
    if (
        tables.beam
        and (share := min(tables.beam.waist, math.inf, *waists) / min(sizes)) < _LEAST_WAIST
    ):
        raise SpecError(
            f"`beam.waist` {'can be' if waists else 'is'} {share:.2g} wavelengths, and the least "
            f"is {_LEAST_WAIST}. Check its unit."
        )
    for (times, gap), (key, kd) in itertools.product(gaps, kds):
        _limit(
            abs(kd * gap) / math.tau,
            f"`{key}`{times}, {kd * gap:g}, stands for",
            "",
            "kd is 2π · period / wavelength" + ", and a gap is in periods" * bool(times) + ".",
        )


def _limit(count: float, subject: str, where: str, advice: str) -> None:
    if count > _MOST_WAVELENGTHS:
        raise SpecError(
            f"{subject} {np.ceil(count):,.12g} wavelengths{where}, and the limit is "
            f"{_MOST_WAVELENGTHS:,}. {advice}"
        )


def _entries(tables: Tables) -> Iterator[tuple[str, str, list[Value]]]:
    """The table, the key and the values of each entry that describes a chain or its light."""
    given = {place: table.given() for place in _PLACES if (table := getattr(tables, place))}
    given["design.vary"] = tables.design.vary if tables.design else {}
    given["errors.sigma"] = tables.errors.sigma if tables.errors else {}
    for place, entries in given.items():
        for name, value in entries.items():
            yield place, name, leaves(value)


def _flat(place: str, name: str) -> str:
    name = "x" if name == "position" else name
    return f"{place}_{name}" if place in (*PARTS, *FEEDS, "substrate") else name
