"""From a spec's numbers to its chain at a complex frequency.

A frequency is here the middle wavelength of the search, `values["wavelength"]`, over its own.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffchain._base.digits import apart
from diffchain.coupling.chain import Chain
from diffchain.jobs.loading import load_model
from diffchain.particles import PoleModel
from diffchain.spec.keys import Values
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.model import Model
from diffchain.spec.resonances import limits_nm
from diffchain.spec.tables import ResonancesTable
from diffchain.spec.units import unit_of

# A contour runs outside what it encloses, so a fit must reach further than the search.
_MARGIN, LEAST_MARGIN = 1.03, 1.003


class Region(NamedTuple):
    """A band of frequencies down to a lowest Q or, without one, the disc on that diameter."""

    low: float
    high: float
    min_quality: float | None

    def depth(self, left: float, right: float) -> float:
        """How far it reaches below the real axis between these frequencies."""
        if self.min_quality is not None:
            return right / (2 * self.min_quality)
        nearest = min(max((self.low + self.high) / 2, left), right)
        return math.sqrt(max(0, (nearest - self.low) * (self.high - nearest)))

    def holds(self, frequency: complex) -> bool:
        at = frequency.real
        return self.low <= at <= self.high and -frequency.imag <= self.depth(at, at)

    @property
    def reach(self) -> float:
        """Its largest modulus."""
        return math.hypot(self.high, self.depth(self.high, self.high))


class Cavity(eqx.Module):
    """A finite chain of `sites`, or an infinite one at `beta_d`, with its materials fitted.

    Its methods take `unfolded` values.
    """

    model: Model
    beta_d: Any
    sites: int | None = eqx.field(static=True)
    mirrored: bool = eqx.field(static=True)

    def at_order_of(self, model: Model) -> "Cavity":
        return dataclasses.replace(self, model=self.model.with_shape(lmax=model.lmax))

    def unfolded(self, values: Values) -> Values:
        """With the far end's numbers after the near end's, so that each can have its own error."""
        names = self.model.own if self.mirrored else ()
        return values | {name: jnp.tile(values[name], 2) for name in names}

    def chain(self, frequency: Any, values: Values) -> Chain:
        radii = [name.removeprefix("end_") for name in self.model.own if name != "end_gap"]
        each = {key: self._along(values[f"end_{key}"], values[key], 0) for key in radii}
        return self.model.chain(values | each | {"wavelength": values["wavelength"] / frequency})

    def positions(self, values: Values) -> Float[Array, " sites"] | None:
        if self.sites is None:
            return None
        if (gaps := self.model.gaps(values)) is None:
            return jnp.arange(self.sites, dtype=float)
        return jnp.append(0, jnp.cumsum(self._along(gaps, 1, 1)))

    def kd(self, values: Values) -> float:
        """At the frequency 1."""
        return float(self.model.kd(values))

    def known_range(self, values: Values) -> tuple[float, float]:
        """The moduli of the frequencies at which every material has a value."""
        shortest, longest = self.model.shape.known_wavelengths
        own = float(values["wavelength"])
        return own / longest, own / shortest if shortest else math.inf

    def _along(self, ends: Array, plain: Any, fewer: int) -> Float[Array, " n"]:
        assert self.sites is not None
        whole, count = jnp.full(self.sites - fewer, plain, float), len(ends) // (1 + self.mirrored)
        if self.mirrored:
            whole = whole.at[-count:].set(ends[count:][::-1])
        return whole.at[:count].set(ends[:count])


class Setup(NamedTuple):
    """`model` still holds the materials' tables, and `cavity` their fits."""

    table: ResonancesTable
    model: Model
    cavity: Cavity
    values: Values
    region: Region


def load_setup(spec: Spec) -> Setup:
    if (table := spec.tables.resonances) is None:
        raise SpecError(f"{spec.path}: the table [resonances] is missing.")
    model, values = load_model(spec, "resonances")
    unit = unit_of(table.wavelength or table.centre)
    model = dataclasses.replace(model, units=dataclasses.replace(model.units, spectral=unit))
    shortest, longest = limits_nm(table)
    values["wavelength"] = middle = np.array((shortest + longest) / 2)
    region = Region(middle / longest, middle / shortest, table.wavelength and table.min_quality)
    fits = {}
    for key, material in model.shape.data.items():
        with blaming(spec, f"particle.{key}"):
            fits[key] = _fitted(material, region, float(middle))
    beta_d = None if table.beta_d is None else jnp.asarray(np.float64(table.beta_d))
    cavity = Cavity(model.with_shape(data=fits), beta_d, table.sites, table.ends == "both")
    return Setup(table, model, cavity, values, region)


def _fitted(material: Any, region: Region, middle: float) -> PoleModel:
    first, last = map(float, material.wavelength_range_nm)
    shortest, longest = middle / region.reach, middle / region.low
    if not first <= shortest / LEAST_MARGIN < longest * LEAST_MARGIN <= last:
        low, begins = apart(shortest / LEAST_MARGIN, first)
        high, ends = apart(longest * LEAST_MARGIN, last)
        raise ValueError(
            f"the search needs data from {low} to {high} nm, but they run from {begins} to {ends} "
            "nm. Narrow [resonances]."
        )
    with warnings.catch_warnings():  # The summary says it.
        warnings.filterwarnings("ignore", "The fit of ")
        fit = material.fit((max(first, shortest / _MARGIN), min(last, longest * _MARGIN)))
    for pole in middle / np.asarray(fit.poles_nm):
        if region.holds(pole):
            raise ValueError(
                f"its fit has a pole at {middle / pole.real:.6g} nm with Q = "
                f"{pole.real / (-2 * pole.imag):.3g}, about which resonances pile up without end. "
                "Leave it out of [resonances], by another range or a higher `min_quality`."
            )
    return fit
