"""The mode matrix of an electric and a magnetic dipole, in closed form.

With the lattice sums A and B, and the radiation damping counted in A,

    M = [[a_e − A, −B], [−B, a_m − A]].

Towards a light line A and B diverge and A − B does not, so everything is written in A − B and B.
"""

import math
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.lattice import sums_at, sums_off_light_line
from diffchain.coupling.medium import medium_of
from diffchain.coupling.site import Site
from diffchain.modes.bloch_matrix import (
    BlochMatrix,
    Roots,
    Sides,
    Values,
    first_that_matters,
    unit_scale,
)
from diffchain.modes.brackets import implicit_zero
from diffchain.particles import Particle
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.special.elementary import exp

# XLA may repeat a comparison with other roundings, and so take both of two equal branches at once.
# A choice between them must not fall on a case that symmetry makes a tie.
_NO_TIE = 0.0731


class PairBlochMatrix(BlochMatrix):
    """The mode matrix M(βd) of a `Particle`. The block's order is the sign of B."""

    particle: Particle

    isotropic: ClassVar[bool] = True
    highest: ClassVar[float] = math.inf

    @classmethod
    def of(cls, chain: Chain, kd: Float[Array, ""], block: Block, valid: Bool[Array, ""]) -> Self:
        pair = jnp.where(valid, cast(Particle, chain.particle).inv_alpha, 1)
        particle = Particle(*pair.astype(jnp.result_type(kd, pair)))
        return cls(kd, Site(block), medium_of(chain), particle)

    def _with(self, kd: Float[Array, "..."], particle: Particle) -> Self:
        return type(self)(kd, self.site, self.medium, particle)

    @property
    def polarizability(self) -> Complex[Array, "2 2"]:
        return jnp.diag(self.particle.polarizability)

    @property
    def scale(self) -> Float[Array, " 2"]:
        return jnp.ones(2, self.kd.dtype)

    @property
    def lossless(self) -> bool:
        return self.particle.lossless

    real = lossless

    @staticmethod
    def matrices(chain: Chain, beta_d: Values, block: Block) -> Complex[Array, "... 2 2"]:
        sums, (sign,) = sums_at(chain.kd, beta_d), block.orders
        own = (sums.transverse if sign else sums.longitudinal) + RADIATION_DAMPING
        cross = (jnp.zeros_like(own), -sums.coupling, sums.coupling)[sign]
        particle = cast(Particle, chain.particle)
        electric, magnetic, own, cross = jnp.broadcast_arrays(
            particle.inv_alpha_e, particle.inv_alpha_m, own, cross
        )
        return _two_by_two(electric - own, cross, cross, magnetic - own)

    @staticmethod
    def determinants(chain: Chain, beta_d: Values, block: Block) -> Complex[Array, "..."]:
        shape = jnp.broadcast_shapes(chain.particle.shape, chain.kd.shape, beta_d.shape)
        sums = sums_at(chain.kd, jnp.broadcast_to(beta_d, shape))
        particle = jax.tree.map(lambda field: jnp.broadcast_to(field, shape), chain.particle)
        if block.orders == (0,):
            return _determinant(particle, sums.longitudinal + RADIATION_DAMPING, jnp.zeros(shape))
        forward = sums.coupling.real > _NO_TIE
        finite = jnp.where(forward, sums.minus, sums.plus) + RADIATION_DAMPING
        return _determinant(particle, finite, jnp.where(forward, sums.coupling, -sums.coupling))

    def channels(self, log_offset: Values) -> tuple[Values, Values, Values]:
        """A + B, A − B and B on the + side."""
        sums = sums_off_light_line(self.kd, log_offset)
        if self.splits:
            return sums.longitudinal, sums.longitudinal, jnp.zeros_like(sums.longitudinal)
        return sums.plus, sums.minus, sums.coupling

    def determinant(self, log_offset: Values) -> Values:
        """The determinant of M, which is the same on both sides."""
        return _determinant(self.particle, *self.channels(log_offset)[1:])

    def logarithmic_derivative(self, side: Sides, log_offset: Values) -> tuple[Values, Values]:
        value, slope = jax.jvp(self.determinant, (log_offset,), (jnp.ones_like(log_offset),))
        return value, slope / value

    def inverse(self, side: Sides, log_offset: Values) -> Complex[Array, "... 2 2"]:
        _, finite, coupling = self.channels(log_offset)
        electric, magnetic, has_e, has_m = _detunings(self.particle, finite)
        scale = 1 / _determinant(self.particle, finite, coupling)
        ee = has_e * (magnetic - has_m * coupling) * scale
        mm = has_m * (electric - has_e * coupling) * scale
        cross = (has_e & has_m) * self.site.block.orders[0] * side * coupling * scale
        return _two_by_two(*jnp.broadcast_arrays(ee, cross, cross, mm))

    def roots(self, side: Sides, log_offset: Values, found: Bool[Array, " poles"]) -> Roots:
        log_offset = implicit_zero(
            lambda at: jnp.where(found, self.determinant(at), at), log_offset
        )
        (_, finite, coupling), (d_plus, d_minus, _) = jax.jvp(
            self.channels, (log_offset,), (jnp.ones_like(log_offset),)
        )
        # The null vector's parts along (1, 1) and (1, −1), from the better row of M.
        electric, magnetic, has_e, has_m = _detunings(self.particle, finite)
        larger = jnp.abs(electric - coupling) > (1 + _NO_TIE) * jnp.abs(magnetic - coupling)
        first_row = ~has_e | (has_m & larger)
        both = has_e & has_m & found
        plus = jnp.where(both, jnp.where(first_row, electric, magnetic), 1)
        minus = jnp.where(first_row, -1, 1) * jnp.where(both, plus - 2 * coupling, 1)
        vector = jnp.stack([plus + minus, (self.site.block.orders[0] or 1) * (plus - minus)], -1)
        least = float(jnp.finfo(self.kd.dtype).eps) ** 0.75
        scale = unit_scale(vector, first_that_matters(jnp.abs(vector), least))
        slope = -2 * (d_plus * (plus * scale) ** 2 + d_minus * (minus * scale) ** 2)
        vector *= scale[:, None]
        return self.mirror(Roots(log_offset, vector, vector, jnp.where(found, slope, 1)), side < 0)

    def mirror(self, roots: Roots, flip: Bool[Array, " poles"]) -> Roots:
        sign = jnp.where(flip & (roots.vector[:, 0] != 0), -1, 1)
        vector = jnp.stack([roots.vector[:, 0], sign * roots.vector[:, 1]], axis=-1)
        return roots._replace(vector=vector, dual=vector)

    def lattice_field(
        self, side: Sides, log_offset: Values, vectors: Complex[Array, "poles 2"]
    ) -> Complex[Array, "poles 2"]:
        _, finite, coupling = self.channels(log_offset)
        cross = self.site.block.orders[0] * side * coupling
        return (finite + coupling)[:, None] * vectors + cross[:, None] * vectors[:, ::-1]

    def absorption(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        loss = jnp.where(jnp.isinf(self.particle.inv_alpha), 0, -self.particle.inv_alpha.imag)
        return (roots.vector * roots.vector.conj()).real @ loss

    def rounding(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        offset, kd = exp(roots.log_offset), self.kd
        height, series = jnp.abs(offset.imag), 2.4 + offset.real**2 / 2
        return (series + height**3 / 3) / kd**3 + (2 + height**2) / kd**2 + (2 + height) / kd

    def inverted(self) -> Self:
        return self

    def electric_and_magnetic(self) -> Self:
        own = jnp.where(jnp.eye(2, dtype=bool), self.particle.inv_alpha[None], jnp.inf)
        return self._with(jnp.stack([self.kd] * 2), Particle(own[:, 0], own[:, 1]))

    def towards(self, end: Self, share: Float[Array, ""]) -> Self:
        first, last = self.particle.inv_alpha, end.particle.inv_alpha
        change = jnp.where(jnp.isinf(first) | jnp.isinf(last), 0, last - first)
        kd, loss = self.detour(end, share, jnp.abs(change).max())
        return self._with(kd, Particle(*(last - (1 - share) * change - 1j * loss)))


def _detunings(particle: Particle, own: Values) -> tuple[Values, Values, Array, Array]:
    """The detunings a_e − `own` and a_m − `own`, 1 if a dipole is absent, and which exist."""
    has_e, has_m = ~jnp.isinf(particle.inv_alpha_e), ~jnp.isinf(particle.inv_alpha_m)
    electric = jnp.where(has_e, particle.inv_alpha_e - own, 1)
    return electric, jnp.where(has_m, particle.inv_alpha_m - own, 1), has_e, has_m


@jax.jit  # The search and the derivatives trace it many times.
def _determinant(particle: Particle, finite: Values, coupling: Values) -> Values:
    """The determinant of M from A − B and B. The two B² terms cancel, so none is formed."""
    electric, magnetic, has_e, has_m = _detunings(particle, finite)
    weight = jnp.where(has_m, electric, 0) + jnp.where(has_e, magnetic, 0)
    if not jnp.iscomplexobj(coupling):
        return electric * magnetic - weight * coupling
    # Written out, so that an infinite B times a zero part is 0.
    real, imag = (
        part * jnp.where(jnp.isinf(coupling.real) & (part == 0), 0, coupling.real)
        for part in (weight.real, weight.imag)
    )
    return electric * magnetic - jax.lax.complex(
        real - weight.imag * coupling.imag, imag + weight.real * coupling.imag
    )


def _two_by_two(a: Values, b: Values, c: Values, d: Values) -> Inexact[Array, "... 2 2"]:
    return jnp.stack([a, b, c, d], axis=-1).reshape(*a.shape, 2, 2)
