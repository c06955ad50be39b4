"""From a spec's named numbers to its chains, their ends and its source."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.cell import Single
from diffchain.coupling.chain import Chain
from diffchain.design.long_chain import with_end
from diffchain.particles import Particle
from diffchain.spec.keys import Values
from diffchain.spec.parameters import SOURCE_WEIGHTS, followed
from diffchain.spec.shapes import Shape
from diffchain.spec.units import Units


class Model(eqx.Module):
    """What a spec says besides its numbers. The methods take the numbers, and are differentiable.

    Attributes:
        polarization: With an order `m`, the pair of dipoles that has the same dispersion, if any.
        own: The parameters of an end or a junction that do not follow the chain.
        units: Those to answer in.
    """

    shape: Shape
    polarization: str = eqx.field(static=True, default="x")
    own: tuple[str, ...] = eqx.field(static=True, default=())
    m: int | None = eqx.field(static=True, default=None)
    units: Units = eqx.field(static=True, default=Units())

    @property
    def lmax(self) -> int | None:
        return self.shape.lmax

    @property
    def block(self) -> Block:
        """The waves that are solved for. Its `options` name it to a solver."""
        return Block(WHOLE if self.shape.mixes else self._waves, self.lmax or 1)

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
        return self.with_shape(lmax=None if lmax == 1 and self.shape.isotropic else lmax)

    def kd(self, values: Values) -> Float[Array, ""]:
        return values["kd"] if "kd" in values else self.shape.wavenumber(values) * values["period"]

    def chain(self, values: Values) -> Chain:
        return Chain(self.shape.particle(values), self.kd(values))

    def inv_alpha(self, values: Values) -> Float[np.ndarray, " 2"]:
        """Re (a_e, a_m) of an isotropic particle, in the spec's normalization."""
        particle = cast(Particle, self.shape.particle(values))
        return self.shape.scale * np.asarray(particle.inv_alpha).real

    def followed(self, values: Values) -> Values:
        """The values, with those of an end or a junction that follow the chain updated."""
        return followed(type(self.shape), values, self.own)

    def part(self, values: Values, prefix: str) -> Values:
        """The values that describe the particles of the part with this prefix, such as "end_"."""
        values = self.followed(values)
        site = {key: values[prefix + key] for key in self.shape.site_readers()}
        return self.shape.changed(values, site)

    def end(self, values: Values) -> Single | None:
        """The end's particles, or None if they are the chain's own."""
        shaped = any(f"end_{key}" in self.own for key in self.shape.site_readers())
        return self.shape.particle(self.part(values, "end_")) if shaped else None

    def gaps(self, values: Values) -> Float[Array, " sites"] | None:
        """The end's gaps in periods, or None if they are all 1."""
        return values["end_gap"] / values.get("period", 1) if "end_gap" in self.own else None

    def end_length(self, values: Values) -> float:
        """The distance from the first site to the first that is the chain's own, in periods."""
        gaps = self.gaps(values)
        return np.size(values.get("end_gap", [])) if gaps is None else float(np.sum(gaps))

    def finite_chain(self, values: Values, sites: int) -> Chain:
        """A chain of so many particles, of which the first are the end's."""
        chain, end = self.chain(values), self.end(values)
        return chain if end is None else with_end(chain, end, sites)

    def positions(self, values: Values, sites: int) -> Float[np.ndarray, " sites"] | None:
        """The places of that chain's particles in periods, or None if they lie a period apart."""
        if (gaps := self.gaps(values)) is None:
            return None
        return np.cumsum(np.concatenate([[0], gaps, np.ones(sites - 1 - len(gaps))]))

    def sides(self, values: Values) -> tuple[Chain, Chain]:
        """A junction's left and right chain."""
        right = self.part(values, "right_")
        return self.chain(values), self.chain(right | {"period": right["right_period"]})

    def middle(self, values: Values) -> Single | None:
        """The particles between a junction's chains, if it has any."""
        if not (sites := len(values["middle_gap"]) - 1):
            return None
        particles = self.shape.particle(self.part(values, "middle_"))
        if particles.shape:
            return particles
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (sites, *leaf.shape)), particles)

    def middle_gaps(self, values: Values) -> Float[Array, " gaps"]:
        """A junction's gaps, in the right chain's periods."""
        values = self.followed(values)
        return values["middle_gap"] / values["right_period"]

    @property
    def amplitudes(self) -> tuple[int, int]:
        """Those of a plane wave in the plane y = 0: TE with E along y, and otherwise TM."""
        return (0, 1) if self.polarization == "y" else (1, 0)

    def drive(self, values: Values, site: int) -> Complex[Array, "sites n"]:
        """The source's weights from `site` on, with zeros before them."""
        weights = jnp.stack([jnp.atleast_1d(values[name]) for name in SOURCE_WEIGHTS], axis=1)
        lowest = Block(self._waves, self.lowest_lmax)
        return jnp.pad(lowest.converted(weights, self.block), ((site, 0), (0, 0)))
