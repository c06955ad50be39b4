"""The units that a spec is written in. Inside, every length and vacuum wavelength is in nm."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from diffchain._base.aliases import JsonObject
from diffchain.io.wavelength import kind_of, to_nanometres

LENGTHS = ("pm", "Å", "nm", "um", "mm", "cm", "m")
PHOTON_UNITS = ("Hz", "kHz", "MHz", "GHz", "THz", "meV", "eV")
AREAS = ("extinction", "scattering", "absorption")
_NUMBER = r"\d[\d.]*(?:e[-+]?\d+)?"

# A number or an array: real or complex, of either library, and perhaps traced.
Numbers: TypeAlias = Any


@dataclass(frozen=True)
class Unit:
    """One of `LENGTHS` or `PHOTON_UNITS`. The conversions also take complex and traced values."""

    name: str = "nm"

    @property
    def reciprocal(self) -> bool:
        """Whether the unit is of a frequency or an energy, which falls as wavelength rises."""
        return self.name in PHOTON_UNITS

    @property
    def quantity(self) -> str:
        """The quantity that the unit measures: "wavelength", "frequency" or "energy"."""
        return kind_of(self.name) if self.reciprocal else "wavelength"

    @property
    def key(self) -> str:
        """The name of the quantity in results, with the unit, such as "frequency_GHz"."""
        return f"{self.quantity}_{self.name}"

    @property
    def symbol(self) -> str:
        """The unit's name on a plot."""
        return self.name.replace("u", "µ")

    def to_nm(self, value: Numbers) -> Numbers:
        return self._one_in_nm / value if self.reciprocal else value * self._one_in_nm

    def from_nm(self, nm: Numbers) -> Numbers:
        return self._one_in_nm / nm if self.reciprocal else nm / self._one_in_nm

    def tidy(self, nm: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """`from_nm` without the rounding of the way there and back, so that 9 GHz is 9 again."""
        return np.array([float(f"{value:.14g}") for value in self.from_nm(nm)])

    def grid(self, limits_nm: Iterable[float], points: int) -> Float[np.ndarray, " points"]:
        """Wavelengths in nm that rise evenly in this unit."""
        low, high = sorted(limits_nm)
        if not self.reciprocal:
            return np.linspace(low, high, points)
        grid = 1 / np.linspace(1 / high, 1 / low, points)
        grid[[0, -1]] = high, low  # A material's table may end just there.
        return grid

    def format(self, nm: Numbers, digits: int = 6) -> str:
        return f"{self.from_nm(nm):.{digits}g} {self.name}"

    def span(self, limits_nm: Iterable[float], digits: int = 6) -> str:
        low, high = sorted(map(self.from_nm, limits_nm))
        return f"from {low:.{digits}g} to {high:.{digits}g} {self.name}"

    def reworded(self, message: str) -> str:
        """A message of the library about wavelengths in nm, with each in this unit beside it."""

        def beside(match: re.Match[str]) -> str:
            found = [float(number) for number in re.findall(_NUMBER, match[0])]
            if self.name == "nm" or 0 in found:
                return match[0]
            there = self.span(found).removeprefix("from ") if found[1:] else self.format(found[0])
            return f"{match[0]} ({there})"

        return re.sub(rf"(?<![\w.-]){_NUMBER}(?: (?:to|and) {_NUMBER})? nm\b", beside, message)

    @property
    def _one_in_nm(self) -> float:
        return float(to_nanometres(np.ones(1), self.name)[0])


@dataclass(frozen=True)
class Units:
    """The units that a run answers in. The methods take a result's name, such as "radius_nm"."""

    length: Unit = Unit()
    spectral: Unit = Unit()

    @classmethod
    def of_summary(cls, summary: JsonObject) -> "Units":
        return cls(**{key: Unit(name) for key, name in summary.get("units", {}).items()})

    @property
    def entry(self) -> dict[str, str]:
        """The summary's `units`."""
        return {"length": self.length.name, "spectral": self.spectral.name}

    def of(self, key: str) -> Unit | None:
        if not key.endswith("_nm"):
            return None
        return self.spectral if key.endswith("wavelength_nm") else self.length

    def name(self, key: str) -> str:
        return self.spectral.quantity if key == "wavelength_nm" else key.removesuffix("_nm")

    def value(self, key: str, stored: Numbers) -> Numbers:
        unit = self.of(key)
        return stored if unit is None else unit.from_nm(np.asarray(stored))

    def suffix(self, key: str) -> str:
        """The unit as it follows a number, after a space, or "" for a plain number."""
        return f" {unit.name}" if (unit := self.of(key)) else ""

    def format(self, key: str, stored: Numbers, digits: int = 6) -> str:
        return f"{self.value(key, stored):.{digits}g}{self.suffix(key)}"

    def span(self, key: str, limits: Iterable[Numbers], digits: int = 6) -> str:
        if unit := self.of(key):
            return unit.span(limits, digits)
        return "from {:.{digits}g} to {:.{digits}g}".format(*limits, digits=digits)

    def place(self, key: str, stored: float) -> str:
        """A quantity's name and value in words, such as "frequency 9 GHz"."""
        return f"{self.name(key)} {self.format(key, stored)}"

    def area(self, axis: str, stored: Numbers) -> Numbers:
        """A cross section along this axis. Along "kd" there is no length, and it is times k²."""
        return stored if axis == "kd" else self.length.from_nm(self.length.from_nm(stored))

    def area_name(self, axis: str) -> str:
        return "k^-2" if axis == "kd" else f"{self.length.name}^2"

    def format_area(self, axis: str, stored: float, digits: int = 6) -> str:
        return f"{self.area(axis, stored):.{digits}g} {self.area_name(axis)}"

    def at(self, axis: str, stored: float, digits: int = 6) -> str:
        """A place on the axis in words, such as "at 9 GHz" or "at kd = 2"."""
        return f"at {'kd = ' * (axis == 'kd')}{self.format(axis, stored, digits)}"


class Nanometres(float):
    """A length or a vacuum wavelength, with the `unit` that the user gave it.

    `key` is "frequency" or "energy" if it stood under that key in place of "wavelength".
    """

    unit: Unit
    key: str

    def __new__(cls, nm: float, unit: str = "nm", key: str = "wavelength") -> "Nanometres":
        self = super().__new__(cls, nm)
        self.unit, self.key = Unit(unit), key
        return self


class BandMiddle(Nanometres):
    """The wavelength of a chain for which the spec gives none."""


def unit_of(value: object) -> Unit:
    """The unit that a value or a range of a spec was written in."""
    return getattr(value[0] if isinstance(value, tuple) else value, "unit", Unit())
