"""Numbers as material files spell them, and the columns that the readers hand over."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SIZE = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][-+−]?[0-9]+)?"
IMAGINARY = rf"{_SIZE}\*?[ijIJ]|[ijIJ]\*?{_SIZE}"
_NUMBER = re.compile(rf"[-+−]?{_SIZE}")
_COMPLEX = re.compile(rf"\(?({_NUMBER.pattern})\+?([-+−])({IMAGINARY})\)?")
_TO_PYTHON = str.maketrans(",−dD", ".-ee")


class Column(NamedTuple):
    """One optical constant against the wavelength, as the file lists it."""

    wavelength_nm: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, " rows"]


def is_number(text: str) -> bool:
    """Whether `text` is one number, with a decimal point or a decimal comma."""
    return len(text) < 100 and _NUMBER.fullmatch(text) is not None


def is_value(text: str) -> bool:
    """Whether `text` is a real number, or a complex one such as "0.3+3i" or "(0.3+3j)"."""
    return is_number(text) or (len(text) < 100 and _COMPLEX.fullmatch(text) is not None)


class NumberReader:
    """Reads the numbers of one file, and refuses a mix of decimal points and decimal commas.

    In such a file, "1,550" could mean either of two numbers.
    """

    def __init__(self) -> None:
        self._examples: dict[str, str] = {}

    def __call__(self, text: str, place: str) -> float:
        if not is_number(text) or not math.isfinite(value := float(text.translate(_TO_PYTHON))):
            raise ValueError(f"{place}: {text[:40]!r} is not a finite number.")
        for mark in ".,":
            if mark in text:
                self._examples.setdefault(mark, text)
        if len(self._examples) == 2:
            raise ValueError(
                f"{place}: the file has both {self._examples['.']!r} and {self._examples[',']!r}, "
                "so the decimal mark is unclear. Use one, and no thousands separator."
            )
        return value

    def value(self, text: str, place: str) -> complex:
        """Read a number that may be complex."""
        if len(text) < 100 and (match := _COMPLEX.fullmatch(text)):
            imaginary = match[2] + match[3].strip("ijIJ*")
            return complex(self(match[1], place), self(imaginary, place))
        return self(text, place)
