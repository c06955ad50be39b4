"""The units in which data files state a place in the spectrum."""

import math
import re
import unicodedata

import numpy as np
from jaxtyping import Float

_LIGHT_NM_PER_S = 299792458e9
_HC_EV_NM = 6.62607015e-34 * _LIGHT_NM_PER_S / 1.602176634e-19

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "": 0}
_PREFIXES |= {"k": 3, "M": 6, "G": 9, "T": 12, "P": 15}
_WORDS = {
    "nanomet(er|re)s?": "nm",
    "micromet(er|re)s?|microns?|mic|mum": "um",
    "millimet(er|re)s?": "mm",
    "centimet(er|re)s?": "cm",
    "met(er|re)s?": "m",
    "[aå]ngstr(o|ö|oe)ms?|ang|[aå]": "Å",
}

# Each unit's kind, and its size in nm, 1/nm, Hz or eV.
_UNITS = {"Å": ("length", 0.1), "eV": ("energy", 1.0), "meV": ("energy", 1e-3)}
_UNITS["keV"] = "energy", 1e3
for _prefix, _power in _PREFIXES.items():
    if _power <= 0:
        _UNITS[f"{_prefix}m"] = "length", 10.0 ** (_power + 9)
        _UNITS[f"{_prefix}m-1"] = "wavenumber", 10.0 ** (-_power - 9)
        _UNITS[f"{_prefix}s-1"] = "frequency", 10.0**-_power
    if _power >= 0:
        _UNITS[f"{_prefix}Hz"] = "frequency", 10.0**_power
_UNITS |= {
    f"rad/{unit.removesuffix('-1')}": (kind, size / math.tau)
    for unit, (kind, size) in _UNITS.items()
    if unit.endswith("-1")
}
_BY_LOWER_CASE = {unit.lower(): unit for unit in _UNITS}


def fold_case(text: str) -> str:
    """The text in lower case, except symbols that would become another unit, as mHz and MeV."""
    parts = re.split(r"(?<![^\W\d_])([mp]Hz|MeV|[MP][ms])(?![^\W\d_])", text)
    return "".join(part if place % 2 else part.lower() for place, part in enumerate(parts))


def find_unit(text: str) -> str | None:
    """The unit that `text` spells, in any letter case: "µm", "1/cm", "nm^{-1}" or "rad/s"."""
    text = fold_case(unicodedata.normalize("NFKC", text)).replace("μ", "u").replace("−", "-")
    text = re.sub(r"^1/(.+)", r"\1-1", re.sub(r"[\s^{}]", "", text))
    text = re.sub(r"^rad[*·.]?(\w+)-1$", r"rad/\1", text)
    for pattern, unit in _WORDS.items():
        if re.fullmatch(pattern, text):
            return unit
    return _BY_LOWER_CASE.get(text)


def is_angular(unit: str) -> bool:
    """Whether a unit from `find_unit` counts radians, so that it includes a factor 2π."""
    return unit.startswith("rad/")


def kind_of(unit: str) -> str:
    """What a unit from `find_unit` measures: "length", "wavenumber", "frequency" or "energy"."""
    return _UNITS[unit][0]


def to_nanometres(values: Float[np.ndarray, " rows"], unit: str) -> Float[np.ndarray, " rows"]:
    """Vacuum wavelengths in nm, from positive values in a unit from `find_unit`."""
    kind, size = _UNITS[unit]
    reciprocal = {"wavenumber": 1.0, "frequency": _LIGHT_NM_PER_S, "energy": _HC_EV_NM}
    with np.errstate(all="ignore"):
        wavelength = values * size if kind == "length" else reciprocal[kind] / (values * size)
    if not (valid := np.isfinite(wavelength) & (wavelength > 0)).all():
        culprit = values[~valid].flat[0]
        raise ValueError(f"a {kind} of {culprit:g} {unit} is not positive and finite.")
    # The product rounds: without this, data that end at 1.001 µm would end at 1000.9999999999999.
    rounded = [float(f"{value:.15g}") for value in wavelength.flat]
    return np.reshape(rounded, wavelength.shape)
