"""From a spec's numbers to its chain at a complex frequency.

A frequency is here the middle wavelength of the search, `values["wavelength"]`, over its own.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.digits import apart
from diffchain.coupling.cell import broadcast
from diffchain.coupling.chain import Chain
from diffchain.jobs.loading import check_endless, covered, load_model
from diffchain.particles.revolution.table import SAMPLES
from diffchain.spec.keys import Values
from diffchain.spec.layout import Row, chain_row, unfolded
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.model import Model
from diffchain.spec.resonances import limits_nm
from diffchain.spec.shapes import Shape
from diffchain.spec.tables import DesignTable, ResonancesTable
from diffchain.spec.units import unit_of

# A contour runs outside what it encloses, so a fit must reach further than the search.
_MARGIN, LEAST_MARGIN = 1.03, 1.003
# In the logarithm of the frequency: how far a body's table reaches beyond the search, and how much
# further for a resonance that is followed.
_BEYOND, _DRIFT = 0.07, 0.1


class Region(NamedTuple):
    """A band of frequencies down to a lowest Q or, without one, the disc on that diameter."""

    low: float
    high: float
    min_quality: float | None

    def depth(self, left: float, right: float) -> float:
        """How far the region reaches below the real axis between these frequencies."""
        if self.min_quality is not None:
            return right / (2 * self.min_quality)
        nearest = min(max((self.low + self.high) / 2, left), right)
        return math.sqrt(max(0, (nearest - self.low) * (self.high - nearest)))

    def holds(self, frequency: complex) -> bool:
        at = frequency.real
        return self.low <= at <= self.high and -frequency.imag <= self.depth(at, at)

    @property
    def reach(self) -> float:
        """The largest modulus of any frequency in the region."""
        return math.hypot(self.high, self.depth(self.high, self.high))


class Cavity(eqx.Module):
    """A finite chain of `sites`, or an infinite one at `beta_d`, with its files fitted.

    Its methods take `unfolded` values.
    """

    model: Model
    beta_d: Float[Array, ""] | None
    sites: int | None = eqx.field(static=True)
    mirrored: bool = eqx.field(static=True)

    def at_order_of(self, model: Model) -> "Cavity":
        (lmax, degree), shape = model.shape.order, self.model.shape
        if (lmax, degree) == shape.order:
            return self
        shape = shape.at_order(lmax).lowered(degree)
        return self.with_shape(shape.continued(shape.known_wavelengths))

    def with_shape(self, shape: Shape) -> "Cavity":
        return dataclasses.replace(self, model=dataclasses.replace(self.model, shape=shape))

    def unfolded(self, values: Values) -> Values:
        return unfolded(values) if self.mirrored else values

    def row(self, values: Values) -> Row:
        assert self.sites is not None
        model = self.model
        return chain_row(type(model.shape), model.followed(values), self.sites, self.mirrored)

    def chain(self, frequency: Inexact[Array, ""], values: Values) -> Chain:
        """The chain. A finite one has a site for each particle."""
        model, shape = self.model, self.model.shape
        there = values | {"wavelength": values["wavelength"] / frequency}
        if self.sites is None or set(model.own) <= {"end_gap"}:
            return model.chain(there)
        particles = shape.particle(shape.changed(there, self.row(values).values))
        # An array of particles is not taken to lie a period apart.
        particles = broadcast(particles, (self.sites * model.count,))
        return Chain(particles, model.kd(there), model.substrate(there))

    def positions(self, values: Values) -> Float[JaxOrNumPy, "particles ..."] | None:
        return None if self.sites is None else self.row(values).places / values["period"]

    def kd(self, values: Values) -> float:
        """The chain's kd at the frequency 1."""
        return float(self.model.kd(values))

    def known_range(self, values: Values) -> tuple[float, float]:
        """The moduli of the frequencies at which every file has a value."""
        shortest, longest = self.model.shape.known_wavelengths
        own = float(values["wavelength"])
        return own / longest, own / shortest if shortest else math.inf


class Setup(NamedTuple):
    """The inputs of a search. `model` holds the files' tables, and `cavity` their fits."""

    table: ResonancesTable
    model: Model
    cavity: Cavity
    values: Values
    region: Region


def load_setup(spec: Spec, design: DesignTable | None = None) -> Setup:
    """The inputs of the spec's search, or of a `design` that starts from it."""
    if (table := spec.tables.resonances) is None:
        raise SpecError(f"{spec.path}: the table [resonances] is missing.")
    model, values = load_model(spec, "resonances")
    if table.sites is None:
        check_endless(spec, model, values)
    unit = unit_of(table.wavelength or table.centre)
    model = dataclasses.replace(model, units=dataclasses.replace(model.units, spectral=unit))
    shortest, longest = limits_nm(table)
    values["wavelength"] = middle = np.array((shortest + longest) / 2)
    region = Region(middle / longest, middle / shortest, table.wavelength and table.min_quality)
    fits: dict[str, object] = {}
    for key, data in model.shape.data.items():
        with blaming(spec, f"particle.{key}"):
            fits |= _fitted(model.with_shape(data={key: data}).shape, region, float(middle)).data
    follows = design is not None or len(table.phases) > 1
    fitted = covered(
        spec,
        model.with_shape(data=fits),
        values,
        limits=design.vary if design else {},
        errors=spec.tables.errors if design else None,
        wavelengths=middle / _surrounding(region, _BEYOND + _DRIFT * follows),
        key="design.vary" if design else "resonances",
    )
    beta_d = None if table.beta_d is None else jnp.asarray(table.phases[0])
    cavity = Cavity(fitted, beta_d, table.sites, table.ends == "both")
    return Setup(table, model, cavity, values, region)


def _surrounding(region: Region, beyond: float) -> Complex[np.ndarray, " points"]:
    """Frequencies along the top and the bottom of all that the discs of a search can reach."""
    slope = math.atan2(region.depth(region.low, region.high), region.high)
    reach = beyond + slope / 2
    moduli = np.geomspace(region.low / math.exp(reach), region.high * math.exp(reach), SAMPLES)
    return np.append(moduli, moduli * np.exp(-1.3j * slope))


def _fitted(shape: Shape, region: Region, middle: float) -> Shape:
    first, last = map(float, shape.known_wavelengths)
    shortest, longest = middle / region.reach, middle / region.low
    if not first <= shortest / LEAST_MARGIN < longest * LEAST_MARGIN <= last:
        low, begins = apart(shortest / LEAST_MARGIN, first)
        high, ends = apart(longest * LEAST_MARGIN, last)
        raise ValueError(
            f"the search needs data from {low} to {high} nm, but they run from {begins} to {ends} "
            "nm. Narrow [resonances]."
        )
    fit = shape.continued((max(first, shortest / _MARGIN), min(last, longest * _MARGIN)))
    for pole in middle / np.array(fit.singularities_nm):
        if region.holds(pole):
            raise ValueError(
                f"its fit has a pole at {middle / pole.real:.6g} nm with Q = "
                f"{pole.real / (-2 * pole.imag):.3g}, about which resonances pile up without end. "
                "Leave it out of [resonances], by another range or a higher `min_quality`."
            )
    return fit
