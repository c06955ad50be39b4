"""From a spec's named numbers to its chains, their ends and its source."""

import dataclasses
from typing import TypedDict, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain.batch import solve_each
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import Polarization, named_block
from diffchain.coupling.cell import AnyParticle, Cell, Single, broadcast
from diffchain.coupling.chain import Chain
from diffchain.coupling.substrate.interface import Substrate
from diffchain.design.with_end import with_end
from diffchain.particles import Particle
from diffchain.particles.revolution.table import SAMPLES
from diffchain.spec.keys import (
    EMITTER_MOMENT,
    EMITTER_PLACE,
    SUBSTRATE_GAP,
    SUBSTRATE_INDEX,
    Values,
)
from diffchain.spec.layout import along_z
from diffchain.spec.parameters import PARTS, SOURCE_WEIGHTS, followed
from diffchain.spec.shapes import Shape
from diffchain.spec.substrate import Support
from diffchain.spec.units import Units

_MATERIAL = "refractive_index", "permittivity", "loss_tangent", "host_index"


class Ending(TypedDict):
    """The keywords that describe an end to a solver."""

    end: AnyParticle | None
    gaps: Float[Array, " sites"] | None
    polarization: Block


class Beam(TypedDict):
    """The keywords that describe a beam, and the end that it lights, to a solver."""

    waist: Float[Array, ""]
    focus: Float[Array, "..."]
    end: AnyParticle | None
    gaps: Float[Array, " sites"] | None
    polarization: Polarization


class Model(eqx.Module):
    """A spec's structure, without its numbers. The methods take those, and are differentiable.

    Attributes:
        polarization: With an order `m`, the pair of dipoles that has the same dispersion, if any.
        own: The parameters of a cell, an end or a junction that do not follow the chain.
        units: The units to answer in.
        cell: The shape of a cell's positions, or () for one particle a period.
        support: The substrate, if there is one.
    """

    shape: Shape
    polarization: str = eqx.field(static=True, default="x")
    own: tuple[str, ...] = eqx.field(static=True, default=())
    m: int | None = eqx.field(static=True, default=None)
    units: Units = eqx.field(static=True, default=Units())
    cell: tuple[int, ...] = eqx.field(static=True, default=())
    support: Support | None = None

    @property
    def lmax(self) -> int | None:
        return self.shape.lmax

    @property
    def block(self) -> Block:
        """The waves of each particle that are solved for."""
        lmax, shape = self.lmax or 1, self.shape
        if shape.mixes or self.in_space:
            return Block(WHOLE, lmax)
        if self.support or shape.stands:
            symmetry = "mirror" if self.support else str(shape.symmetry)
            return named_block(lmax, self.polarization, self.m, symmetry)
        return Block(self._waves, lmax)

    @property
    def readings(self) -> dict[str, str]:
        """For each material, a sentence on how its file was read."""
        own = self.support and self.support.reading
        return self.shape.readings | ({"substrate": own} if own else {})

    @property
    def count(self) -> int:
        """The number of particles on a site."""
        return self.cell[0] if self.cell else 1

    @property
    def in_space(self) -> bool:
        return len(self.cell) == 2

    @property
    def periodic(self) -> "Model":
        """The model in which an end and a junction follow the chain."""
        own = tuple(name for name in self.own if name.startswith("cell_"))
        return dataclasses.replace(self, own=own)

    @property
    def _waves(self) -> str | int:
        return self.polarization if self.m is None else self.m

    @property
    def lowest_lmax(self) -> int:
        return max(1, abs(self.m or 0))

    def with_shape(self, **fields: object) -> "Model":
        """The model with these fields of its shape replaced."""
        return dataclasses.replace(self, shape=dataclasses.replace(self.shape, **fields))  # type: ignore[arg-type]

    def at_order(self, lmax: int) -> "Model":
        """The model with multipoles up to this degree. Dipoles keep their closed form."""
        return dataclasses.replace(self, shape=self.shape.at_order(lmax))

    def lowered(self, degree: int) -> "Model":
        """The model at a lower order, for which a body's programs need not be compiled again."""
        return dataclasses.replace(self, shape=self.shape.lowered(degree))

    def ranges(
        self, *extremes: Values, wavelengths: Inexact[np.ndarray, " more"] | None = None
    ) -> Values:
        """The values that each key of the particle takes, on any site, between these extremes."""
        every, ranges = [self.followed(values) for values in extremes], {}
        for key in (*self.shape.sizes, *_MATERIAL, "wavelength"):
            names = key, *(f"{part}_{key}" for part in PARTS)
            found = [np.ravel(each[name]) for each in every for name in names if name in each]
            if found:
                low, *_, high = np.sort(np.concatenate(found * 2))
                count = 1 if low == high else SAMPLES if key == "wavelength" else 2
                ranges[key] = np.linspace(low, high, count)
        for key in every[0].keys() & {SUBSTRATE_GAP, SUBSTRATE_INDEX}:
            ranges[key] = np.ravel(every[0][key])  # A table holds one substrate.
        if wavelengths is not None:
            ranges["wavelength"] = np.append(ranges["wavelength"], wavelengths)
        return ranges

    def covering(
        self, *extremes: Values, wavelengths: Inexact[np.ndarray, " more"] | None = None
    ) -> "Model":
        """The model made ready for any values between these extremes, and these wavelengths too."""
        if not self.shape.meshed:
            return self
        ranges = self.ranges(*extremes, wavelengths=wavelengths)
        return dataclasses.replace(self, shape=self.shape.covering(ranges))

    def kd(self, values: Values) -> Float[Array, ""]:
        return values["kd"] if "kd" in values else self.shape.wavenumber(values) * values["period"]

    def chain(self, values: Values) -> Chain:
        particle = self._sites(values, "cell_") if self.cell else self.shape.particle(values)
        return Chain(particle, self.kd(values), self.substrate(values))

    def substrate(self, values: Values, period: str = "period") -> Substrate | None:
        """The substrate, with its height in the period of this name."""
        if self.support is None:
            return None
        values = self.followed(values)
        return self.support.under(self.shape, values, values.get(period, 1))

    def chains(self, rows: Values) -> Chain:
        """The chain of each row of values, stacked."""
        return solve_each(Model.chain, (self,), rows)

    def tuned_range(self, values: Values) -> tuple[float, float]:
        """A range of the shape's `tuned` key that holds every bound mode."""
        kd, period = float(self.kd(values)), values.get("period", 1)
        if self.cell:  # The closest pair couples as a chain of that period does.
            z = along_z(values["cell_positions"], self.in_space) / period
            kd *= max(np.diff(z, append=z[0] + 1).min(), 0.1 / self.count)
        return self.shape.tuned_range(values, kd, self.polarization)

    def inv_alpha(self, values: Values) -> Float[np.ndarray, " 2"]:
        """Re (a_e, a_m) of an isotropic particle, in the spec's normalization."""
        particle = cast(Particle, self.shape.particle(values))
        return self.shape.scale * np.asarray(particle.inv_alpha).real

    def followed(self, values: Values) -> Values:
        """The values, with those of a cell, an end or a junction that follow the chain updated."""
        return followed(type(self.shape), values, self.own)

    def particles(self, values: Values, prefix: str) -> Single:
        """The particles of the part with this prefix, such as "end_", from `followed` values."""
        site = {key: values[prefix + key] for key in self.shape.site_readers()}
        return self.shape.particle(self.shape.changed(values, site))

    def _sites(self, values: Values, prefix: str) -> AnyParticle:
        """A part's particles or, if the chain has a cell, its cells."""
        values = self.followed(values)
        particles = self.particles(values, prefix)
        if not self.cell:
            return particles
        period = values["right_period"] if prefix == "right_" else values.get("period", 1)
        positions = values[f"{prefix}positions"] / period
        if prefix != "end_":
            return Cell(particles, positions)
        cells = Cell(broadcast(particles, positions.shape[:2]), positions[0])
        return eqx.tree_at(lambda cells: cells.positions, cells, jnp.asarray(positions))

    def end(self, values: Values) -> AnyParticle | None:
        """The end's sites, or None if they are the chain's own."""
        shaped = any(name.startswith("end_") and name != "end_gap" for name in self.own)
        return self._sites(values, "end_") if shaped else None

    def gaps(self, values: Values) -> Float[Array, " sites"] | None:
        """The end's gaps in periods, or None if they are all 1."""
        return values["end_gap"] / values.get("period", 1) if "end_gap" in self.own else None

    def ending(self, values: Values) -> Ending:
        return Ending(end=self.end(values), gaps=self.gaps(values), polarization=self.block)

    def beam(self, values: Values) -> Beam:
        """The beam and its end, in periods."""
        period, focus = values.get("period", 1), values["beam_focus"]
        if "beam_offset" in values:
            focus = jnp.stack([values["beam_offset"], 0 * focus, focus])
        # A chain that mixes the polarizations has them all, so the name is for the beam.
        waves = self.polarization if self.block.whole else self.block
        end, gaps, waist = self.end(values), self.gaps(values), values["beam_waist"] / period
        return Beam(waist=waist, focus=focus / period, end=end, gaps=gaps, polarization=waves)

    def emitter(self, values: Values) -> tuple[Float[Array, " 3"], Complex[Array, " 6"]]:
        """The emitter's place in periods, and its moment (p, m)."""
        place, moment = jnp.stack([values[name] for name in EMITTER_PLACE]), values[EMITTER_MOMENT]
        return place / values.get("period", 1), jnp.pad(moment, (0, 6 - len(moment)))

    def end_length(self, values: Values) -> float:
        """The distance from the first site to the first that is the chain's own, in periods."""
        gaps = self.gaps(values)
        return np.size(values.get("end_gap", [])) if gaps is None else float(np.sum(gaps))

    def finite_chain(self, values: Values, sites: int) -> Chain:
        """A chain with this number of sites, of which the first are the end's."""
        chain, end = self.chain(values), self.end(values)
        return chain if end is None else with_end(chain, end, sites)

    def positions(self, values: Values, sites: int) -> Float[np.ndarray, " sites"] | None:
        """The places of `finite_chain`'s sites in periods, or None if they lie a period apart."""
        if (gaps := self.gaps(values)) is None:
            return None
        return np.cumsum(np.concatenate([[0], gaps, np.ones(sites - 1 - len(gaps))]))

    def sides(self, values: Values) -> tuple[Chain, Chain]:
        """A junction's left and right chain."""
        kd = self.kd(values | {"period": self.followed(values)["right_period"]})
        right = Chain(self._sites(values, "right_"), kd, self.substrate(values, "right_period"))
        return self.chain(values), right

    def middle(self, values: Values) -> Single | None:
        """The particles between a junction's chains, if it has any."""
        if not (sites := len(values["middle_gap"]) - 1):
            return None
        particles = self.particles(self.followed(values), "middle_")
        return particles if particles.shape else broadcast(particles, (sites,))

    def middle_gaps(self, values: Values) -> Float[Array, " gaps"]:
        """A junction's gaps, in the right chain's periods."""
        values = self.followed(values)
        return values["middle_gap"] / values["right_period"]

    @property
    def amplitudes(self) -> tuple[int, int]:
        """The (TM, TE) amplitudes of a plane wave in the plane y = 0. TE has E along y."""
        return (0, 1) if self.polarization == "y" else (1, 0)

    @property
    def azimuth(self) -> float:
        """The azimuth of a plane wave, with which a positive angle from +z comes from the host."""
        return np.pi if self.support else 0.0

    def drive(self, values: Values, site: int) -> Complex[Array, "sites n"]:
        """The source's weights on the particles from `site` on, with zeros around them."""
        weights = jnp.stack([jnp.atleast_1d(values[name]) for name in SOURCE_WEIGHTS], axis=1)
        lowest = Block(self._waves, self.lowest_lmax)
        if self.shape.stands:
            lowest = Block("z" if self.m == 0 else self.polarization, 1)
        zeros = (site * self.count, -len(weights) % self.count), (0, 0)
        drive = jnp.pad(lowest.converted(weights, self.block), zeros)
        return drive.reshape(-1, self.count * self.block.size)
