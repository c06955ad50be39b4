"""The paper's particle: two point dipoles, given by their inverse polarizabilities."""

import functools
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from diffchain.modes import one_way_window
from diffchain.particles import Particle
from diffchain.particles.particle import NORMALIZATIONS
from diffchain.spec import keys
from diffchain.spec import values as read
from diffchain.spec.keys import Values
from diffchain.spec.shapes.shape import Shape
from diffchain.spec.values import Reader, Value

_DETUNINGS = "detuning_e", "detuning_m"


class Ideal(Shape):
    name = "ideal"
    readers: ClassVar = {
        "inv_alpha": read.real_number,
        "delta": functools.partial(read.real_number, infinite=True),
        "normalization": read.choice(*NORMALIZATIONS),
        "loss": keys.non_negative,
    }
    needed = ("inv_alpha",)
    tuned = "inv_alpha"
    physical = False
    not_etched = "is a point with no size"

    @classmethod
    def defaults(cls, given: Mapping[str, Value]) -> dict[str, float]:
        return {"delta": 0.0}

    @classmethod
    def site_readers(cls) -> dict[str, Reader]:
        return dict.fromkeys(_DETUNINGS, read.real_number)

    @classmethod
    def plain_site(cls, values: Values) -> Values:
        return dict.fromkeys(_DETUNINGS, 0.0)

    def changed(self, values: Values, site: Values) -> Values:
        electric, magnetic = (site.get(key, 0) for key in _DETUNINGS)
        inv_alpha, delta = values["inv_alpha"] + electric, values["delta"] + magnetic - electric
        return values | {"inv_alpha": inv_alpha, "delta": delta}

    def particle(self, values: Values) -> Particle:
        lossless = Particle.imbalanced(values["inv_alpha"], values["delta"], self.normalization)
        return lossless.with_loss(values["loss"] / self.scale) if "loss" in values else lossless

    def tuned_range(self, values: Values, kd: float, polarization: str) -> tuple[float, float]:
        # The lattice sums are at most ζ(3)/kd³ and ζ(2)/kd² times small factors, and a logarithm.
        reach = self.scale * ((5 if polarization == "z" else 2.6) / kd**3 + 4 / kd**2 + 10 / kd)
        shift = -float(values["delta"]) if np.isfinite(values["delta"]) else 0
        return min(shift, 0) - reach, max(shift, 0) + reach

    def hints(self, values: Values, kd: float, polarization: str) -> Iterator[str]:
        if polarization != "z" and values["delta"] == 0 and (window := one_way_window(kd)).exists:
            lower, upper = self.scale * float(window.lower), self.scale * float(window.upper)
            yield f"The one-way window is from {lower:.5g} to {upper:.5g}."
        if self.normalization == "4pi":
            given = values["inv_alpha"]
            yield (
                'For a value taken from the paper, add normalization = "6pi" under [particle]: '
                f"its {given:g} is {given / NORMALIZATIONS['6pi']:.5g} here."
            )
