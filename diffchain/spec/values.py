"""The values in a spec, as people type them. They are matched by patterns and never evaluated."""

import cmath
import contextlib
import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from diffchain.io.wavelength import find_unit, fold_case, kind_of, to_nanometres
from diffchain.spec.units import PHOTON_UNITS, Nanometres, unit_of

_NM_PER_UNIT = {"pm": -3, "å": -1, "nm": 0, "um": 3, "μm": 3, "mm": 6, "cm": 7, "m": 9}
_UNIT_WORDS = {
    "angstrom": "å",
    "micron": "um",
    **{
        f"{prefix}met{ending}": f"{symbol}m"
        for prefix, symbol in {
            "nano": "n",
            "micro": "u",
            "milli": "m",
            "centi": "c",
            "": "",
        }.items()
        for ending in ("er", "re")
    },
}
_LENGTH = re.compile(r"([-+]?[\d.,' ]*\d[.,]?(?:e[-+]?\d{1,3})?) *([^\W\d]*)")
_PHOTON_UNITS = {unit.lower(): unit for unit in PHOTON_UNITS}
_LONGEST_VALUE = 100
# The field's words for what a spec calls otherwise. The keys of `HALVED` are twice theirs.
HALVED = {"diameter": "radius"} | dict.fromkeys(("mfd", "mode_field_diameter"), "waist")
_MEANT = HALVED | {"te": "y", "tm": "x"}

# What a reader makes of a TOML value: a number, a word, or a tuple of those.
Value = Any
Reader = Callable[[object], Value]


def nearest(word: str, choices: Iterable[str]) -> str:
    """The valid form that is most like `word`."""
    if (meant := _MEANT.get(word, "")) in (valid := list(choices)):
        return meant
    return difflib.get_close_matches(word[:_LONGEST_VALUE], valid, n=1, cutoff=0)[0]


def shown(value: object) -> str:
    """The value much as it stands in the spec, cut short."""
    text = f'"{value}"' if isinstance(value, str) else str(value).lower()
    return text if len(text) <= 40 else text[:37] + "..."


def keyword(text: str) -> str:
    """A key or a choice without regard to letter case, hyphens or spaces."""
    return re.sub(r"[-\s]+", "_", unicodedata.normalize("NFKC", text).strip().lower())


def choice(*choices: str) -> Callable[[object], str]:
    """A reader of one of `choices`."""

    def read(value: object) -> str:
        word = keyword(str(value)).replace("π", "pi")
        for known in choices:
            if word.replace("_", "") == known.replace("_", ""):
                return known
        listed = ", ".join(f'"{known}"' for known in choices)
        raise ValueError(
            f'{shown(value)} is not one of {listed}. Did you mean "{nearest(word, choices)}"?'
        )

    return read


def complex_number(value: object, *, infinite: bool = False) -> float | complex:
    """A number, or a string such as "3.48+0.01i". It is a float unless it has an imaginary part."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"a number is needed, not {shown(value)}.")
    if isinstance(value, str):
        text = re.sub(r" *([-+]) *| +(?=[ij]$)", r"\1", _with_decimal_point(_plain(value)))
        text = re.sub("i$", "j", text)
    try:
        number = complex(text if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(value)} is not a number. Write it without a unit, as in 0.2, or as "
            '"3.48+0.01i" if it is complex.'
        ) from None
    if cmath.isnan(number) or (cmath.isinf(number) and not infinite):
        raise ValueError(f"a finite number is needed, not {shown(value)}.")
    return number if number.imag else number.real


def real_number(value: object, *, infinite: bool = False) -> float:
    number = complex_number(value, infinite=infinite)
    if isinstance(number, complex):
        raise ValueError(f"a real number is needed, not {shown(value)}.")
    return number


def whole_number(lowest: int, highest: int) -> Callable[[object], int]:
    """A reader of an integer within limits."""

    def read(value: object) -> int:
        number = real_number(value)
        if number != int(number) or not lowest <= number <= highest:
            raise ValueError(
                f"a whole number from {lowest} to {highest:,} is needed, not {shown(value)}."
            )
        return int(number)

    return read


def length(value: object) -> Nanometres:
    """A string such as "450 nm" or "0.45 um"."""
    digits, unit = _digits_and_unit(value)
    if not digits:
        raise ValueError(f'a length such as "450 nm" is needed, not {shown(value)}.')
    if not unit:
        raise ValueError(f'a length needs a unit. Did you mean "{digits} nm"?')
    unit = _UNIT_WORDS.get(unit.removesuffix("s"), unit)
    if unit not in _NM_PER_UNIT:
        raise ValueError(_not_a_length(value, digits, unit))
    # Decimal keeps "0.207 um" and "207 nm" the very same float.
    size = float(Decimal(repr(real_number(digits))).scaleb(_NM_PER_UNIT[unit]))
    if math.isinf(size):
        raise ValueError(f"a finite length is needed, not {shown(value)}.")
    return Nanometres(size, find_unit(unit) or unit)


def photon(value: object) -> Nanometres:
    """The vacuum wavelength of a frequency or a photon energy, such as "9 GHz" or "2 eV"."""
    digits, unit = _digits_and_unit(value)
    if digits and not unit:
        raise ValueError(f'a unit is needed, as in "{digits} GHz" or "{digits} eV".')
    if unit not in _PHOTON_UNITS:
        is_length = kind_of(find_unit(unit) or "Hz") == "length"
        raise ValueError(
            f"{shown(value)} is not a frequency or a photon energy in {', '.join(PHOTON_UNITS)}."
            + " For a length, the key is `wavelength`." * is_length
        )
    (size,) = to_nanometres(np.array([real_number(digits)]), _PHOTON_UNITS[unit])
    return Nanometres(size, _PHOTON_UNITS[unit])


def spectral(value: object) -> Nanometres:
    """A vacuum wavelength, given as a length, a frequency or a photon energy."""
    return photon(value) if _digits_and_unit(value)[1] in _PHOTON_UNITS else length(value)


def _digits_and_unit(value: object) -> tuple[str, str]:
    """A value's digits and its unit after `fold_case`. Both are empty if it has no such form."""
    match = _LENGTH.fullmatch(_plain(str(value))) if isinstance(value, str | int | float) else None
    digits, unit = match.groups() if match else ("", "")
    return re.sub(r"(?<=\d)[' ](?=\d{3}(?!\d))", "", digits), unit


def _not_a_length(value: object, digits: str, unit: str) -> str:
    """The message for a unit that is not of length. Only a misspelt word gets a guess."""
    other = find_unit(unit)
    if other and (kind := kind_of(other)) != "length":
        cause = f"{shown(value)} is {'an' if kind == 'energy' else 'a'} {kind}, not a length."
        # The case that tells meV from MeV is in the value as it was typed.
        if str(value).strip().endswith(other) or other[0] not in "mM":
            with contextlib.suppress(ValueError):
                (size,) = to_nanometres(np.array([real_number(digits)]), other)
                scale, name = (1e6, "mm") if size >= 1e6 else (1, "nm")
                if other in PHOTON_UNITS:
                    cause += f" In place of `wavelength`, the key for it is `{kind}`."
                return f'{cause} Its vacuum wavelength is "{size / scale:.10g} {name}".'
        return cause
    guesses = difflib.get_close_matches(unit, _UNIT_WORDS, n=1, cutoff=0.75)
    if unit in ("nn", "un"):  # The key beside m.
        guesses = [f"{unit[0]}m"]
    step = f'Did you mean "{digits} {guesses[0]}"?' if guesses else "Use nm, um, mm, cm or m."
    return f'"{unit}" is not a unit of length. {step}'


def quantity(value: object) -> float | complex:
    """A length, frequency or energy if it ends in a word, and otherwise a number."""
    has_unit = isinstance(value, str) and re.search(r"[^\W\d]$", _plain(value).rstrip("ij"))
    return spectral(value) if has_unit else complex_number(value)


def positive(read: Reader, *, or_zero: bool = False) -> Reader:
    """A reader that refuses what is not above zero."""

    def checked(value: object) -> Value:
        number = read(value)
        if isinstance(number, complex) or number < 0 or (number == 0 and not or_zero):
            sign = "zero or positive" if or_zero else "positive"
            raise ValueError(f"it must be {sign}, not {shown(value)}.")
        return number

    return checked


def one_or_more(read: Reader, depth: int = 1) -> Reader:
    """A reader of one value, or of each in a list. The lists may be nested so deep."""

    def each(value: object) -> Value:
        if value == []:
            raise ValueError("the list is empty.")
        if not (isinstance(value, list) and depth):
            return read(value)
        entries = tuple(map(one_or_more(read, depth - 1), value))
        if len({np.shape(entry) for entry in entries}) > 1:
            raise ValueError("the lists within it must be of one length.")
        return entries

    return each


def leaves(value: Value) -> list[Value]:
    """The entries of a value that may be a list, however deeply nested."""
    return [x for entry in value for x in leaves(entry)] if isinstance(value, tuple) else [value]


def coordinate(value: object) -> float:
    """A length of either sign, or a plain number of periods."""
    has_unit = isinstance(value, str) and re.search(r"[^\W\d]$", _plain(value))
    return length(value) if has_unit else real_number(value)


def interval(read: Reader) -> Reader:
    """A reader of [lowest, highest]. Frequencies come back as wavelengths, the shortest first."""

    def pair(value: object) -> tuple[Value, Value]:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"a range [lowest, highest] is needed, not {shown(value)}.")
        low, high = map(read, value)
        if unit_of(low).reciprocal != unit_of(high).reciprocal:
            raise ValueError(f"{shown(value[0])} and {shown(value[1])} need one kind of unit.")
        if unit_of(low).reciprocal:
            low, high = high, low
        if low == high or low.real > high.real or low.imag > high.imag:
            raise ValueError(
                f"the range must rise, but it runs from {shown(value[0])} to {shown(value[1])}."
            )
        return low, high

    return pair


def _plain(text: str) -> str:
    if len(text) > _LONGEST_VALUE:
        raise ValueError(f"{shown(text)} is too long for a number.")
    # Compatibility forms would also turn the square in "10²" into a digit.
    text = "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
    )
    return fold_case(re.sub("[−–]", "-", text).strip())


def _with_decimal_point(text: str) -> str:
    if re.search(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\d.,])", text):
        raise ValueError(
            f'the comma in "{text}" may mark decimals or thousands. '
            f'Write "{text.replace(",", ".")}" or "{text.replace(",", "")}".'
        )
    return text.replace(",", ".")
