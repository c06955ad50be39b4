"""The mode matrix M(βd) of a block, in the form that the solvers need.

A point of the βd plane is a `side` (±1) and a `log_offset`, with βd = side·(kd + exp(log_offset)).
Each half of the plane is thus charted about its own branch point, to any scale. Over a substrate,
kd stands here for the `line` of the denser medium.
"""

import abc
import math
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.medium import Medium
from diffchain.coupling.planes import Planes
from diffchain.coupling.site import Site
from diffchain.special.clausen import reduce_angle
from diffchain.status import Status

Values = Inexact[Array, "..."]
Sides = Int[Array, "..."]

# The extra loss on the way between two chains, as a share of the step in detuning.
_DETOUR = 0.05
# Its limit, as a share of the lattice sums. A wide detour can go round a point where two modes
# merge, and come back on the other one.
_WIDEST_DETOUR = 1e-4


class Partner(NamedTuple):
    """How each pole couples to another in the same place, where no basis can follow a change.

    The pair's positions form a 2 × 2 matrix. The last three fields hold its off-diagonal entries.
    """

    midpoint: Complex[Array, " poles"]  # Of the two, from this pole's `log_offset`.
    vector: Complex[Array, "poles n"]  # The partner's vector, times the entry that leads to it,
    dual: Complex[Array, "poles n"]  # and its dual, times the entry that leads back.
    round_trip: Complex[Array, " poles"]  # The product of the two entries.


class Roots(NamedTuple):
    """Simple poles of M⁻¹, each vector·dualᵀ/(slope·Δ`log_offset`) with unit vectors."""

    log_offset: Inexact[Array, " poles"]
    vector: Inexact[Array, "poles n"]
    dual: Inexact[Array, "poles n"]
    slope: Inexact[Array, " poles"]
    partner: Partner | None = None


class BlochMatrix(eqx.Module):
    """What every solver of a uniform chain asks of M.

    Attributes:
        polarizability: The response of the site's particles.
        scale: The `wave_scale` of the response.
        isotropic: Whether the particles are spheres.
        lossless: Whether the particle is known not to absorb.
        real: Whether M is a real matrix outside the light cone.
        highest: The |Im βd| up to which M holds.
    """

    kd: Float[Array, "..."]  # One number, but for the batch of `electric_and_magnetic`.
    site: Site
    medium: Medium

    if TYPE_CHECKING:  # Each is a field or a property.

        @property
        def polarizability(self) -> Complex[Array, "n n"]: ...
        @property
        def scale(self) -> Float[Array, " n"]: ...
        @property
        def isotropic(self) -> bool: ...
        @property
        def lossless(self) -> bool: ...
        @property
        def real(self) -> bool: ...
        @property
        def highest(self) -> float: ...

    @classmethod
    @abc.abstractmethod
    def of(cls, chain: Chain, kd: Float[Array, ""], block: Block, valid: Bool[Array, ""]) -> Self:
        """The chain's matrix at this `kd`. Unless `valid`, a harmless particle stands in."""

    @staticmethod
    @abc.abstractmethod
    def matrices(chain: Chain, beta_d: Values, block: Block) -> Complex[Array, "... n n"]:
        """The values of `mode_matrix`. The arguments broadcast, and kd may be complex."""

    @staticmethod
    @abc.abstractmethod
    def determinants(chain: Chain, beta_d: Values, block: Block) -> Complex[Array, "..."]:
        """The determinants of `matrices`."""

    @abc.abstractmethod
    def inverse(self, side: Sides, log_offset: Values) -> Complex[Array, "... n n"]:
        """The inverse M⁻¹ in the chart. The arguments have equally many axes, and broadcast."""

    @abc.abstractmethod
    def logarithmic_derivative(self, side: Sides, log_offset: Values) -> tuple[Values, Values]:
        """A number with the phase of det M (0 at a zero), and d(log det M)/d(`log_offset`)."""

    @abc.abstractmethod
    def roots(self, side: Sides, log_offset: Values, found: Bool[Array, " poles"]) -> Roots:
        """Describe simple zeros of the determinant, with their implicit derivatives."""

    @abc.abstractmethod
    def mirror(self, roots: Roots, flip: Bool[Array, " poles"]) -> Roots:
        """Turn each pole to `flip` into its image at −βd, a pole of the `inverted` matrix."""

    @abc.abstractmethod
    def lattice_field(
        self, side: Sides, log_offset: Values, vectors: Complex[Array, "poles n"]
    ) -> Complex[Array, "poles n"]:
        """The Bloch sum times each vector, with the radiation damping added to its diagonal."""

    @abc.abstractmethod
    def absorption(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        """The power that each unit vector loses in one particle; negative for gain."""

    @abc.abstractmethod
    def rounding(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        """A bound on the rounding of dualᵀ·M·vector, in units of the machine's epsilon."""

    @abc.abstractmethod
    def electric_and_magnetic(self) -> Self:
        """A batch of two matrices, whose particles keep one kind of multipole each."""

    @abc.abstractmethod
    def towards(self, end: Self, share: Float[Array, ""]) -> Self:
        """The matrix a `share` of the way to another, with the extra loss of `detour`."""

    @abc.abstractmethod
    def inverted(self) -> Self:
        """The matrix of the chain's image in the origin."""

    @property
    def reciprocal(self) -> bool:
        """Whether the chain is its own image, so that each pole has one at −βd."""
        return self.isotropic and self.site.lone

    @property
    def splits(self) -> bool:
        """Whether electric and magnetic waves do not couple, as for a sphere at m = 0.

        They are then solved apart: for a balanced particle their poles coincide.
        """
        return self.isotropic and self.site.block.orders == (0,)

    @property
    def line(self) -> Float[Array, "..."]:
        """The outer light line, about which the plane is charted. In a uniform host it is kd."""
        return self.medium.light_line(self.kd)

    @property
    def guides(self) -> Bool[Array, ""]:
        """Whether any real βd lies outside the light cone."""
        return self.medium.guides(self.kd)

    @property
    def planes(self) -> Planes:
        """The waves across the end of a half of this chain."""
        return self.medium.planes(self.site)

    def uncertainty(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        """How far rounding can move each `log_offset`."""
        moved = self.rounding(side, roots) / jnp.abs(roots.slope)
        return 2 * jnp.finfo(self.kd.dtype).eps * (moved + 1 + jnp.abs(roots.log_offset))

    def detour(
        self, end: Self, share: Float[Array, ""], change: Float[Array, ""]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The kd and the extra loss on the way to `end`, whose inv_alpha differs by `change`."""
        # A change of kd detunes the chain too, since the lattice sums go as 1/kd³.
        detuning = change + 4 * jnp.abs(end.kd - self.kd) / end.kd**4
        kd = end.kd - (1 - share) * (end.kd - self.kd)
        loss = jnp.minimum(_DETOUR * detuning, _WIDEST_DETOUR * (1 + kd**-3))
        return kd, 4 * loss * share * (1 - share)

    def resolvent(self, beta_d: Float[Array, "..."]) -> Complex[Array, "... n n"]:
        """The inverse M⁻¹ at real βd. A point on a light line moves one rounding into the cone."""
        ahead, behind = light_line_offsets(self.line, beta_d)
        forward = jnp.abs(ahead) < jnp.abs(behind)
        offset = jnp.where(forward, ahead, -behind)
        turn = jnp.where(offset < 0, -math.pi, 0).astype(offset.dtype)
        log_offset = jax.lax.complex(jnp.log(jnp.abs(offset)), turn)
        return self.inverse(jnp.where(forward, 1, -1), log_offset)


def light_line_offsets(
    kd: Float[Array, ""], beta_d: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The offsets βd ∓ kd in the first zone. A zero moves one rounding into the light cone."""
    least = jnp.finfo(kd.dtype).eps * kd
    ahead, behind = (reduce_angle(beta_d, -sign * kd)[0] for sign in (1, -1))
    return jnp.where(ahead == 0, -least, ahead), jnp.where(behind == 0, least, behind)


def light_line_status(kd: Float[Array, ""], beta_d: Float[Array, "..."]) -> Int[Array, "..."]:
    """The status of a value at real βd that rounding has spoilt."""
    nearest = jnp.minimum(*map(jnp.abs, light_line_offsets(kd, beta_d)))
    close = nearest < 100 * jnp.finfo(kd.dtype).eps ** 0.5 * kd
    return jnp.where(close, Status.ON_LIGHT_LINE, Status.INACCURATE)


def first_that_matters(size: Float[Array, "... n"], least: float) -> Bool[Array, "... n"]:
    """The first component whose `size` is more than the share `least` of the largest."""
    matters = size > least * size.max(axis=-1, keepdims=True)
    index = jax.lax.broadcasted_iota(jnp.int32, size.shape, size.ndim - 1)
    return index == jnp.where(matters, index, size.shape[-1]).min(axis=-1, keepdims=True)


def unit_scale(vector: Inexact[Array, "... n"], first: Bool[Array, "... n"]) -> Values:
    """The factor that gives a unit vector whose `first` component is positive."""
    shrink = 1 / jnp.abs(jax.lax.stop_gradient(vector)).max(axis=-1)
    scaled = vector * shrink[..., None]
    reference = jnp.where(first, scaled, 0).sum(axis=-1)
    norm = jnp.sqrt((scaled * scaled.conj()).real.sum(axis=-1))
    return reference.conj() * (shrink / (norm * jnp.abs(reference)))


def phase_setter(roots: Roots) -> Bool[Array, "poles n"]:
    """The component that sets each pole's phase, which is the first well above the noise."""
    vector, dual = jax.lax.stop_gradient((roots.vector, roots.dual))
    return first_that_matters(jnp.sqrt(jnp.abs(vector) * jnp.abs(dual)), 1e-4)


def unit_roots(roots: Roots) -> Roots:
    """Scale the poles' vectors to unit length, with a positive `phase_setter`."""
    both = jnp.stack([roots.vector, roots.dual])
    right, left = unit_scale(both, phase_setter(roots)[None])[..., None]
    partner = roots.partner and roots.partner._replace(
        vector=roots.partner.vector * right, dual=roots.partner.dual * left
    )
    slope = roots.slope * (right * left)[:, 0]
    return Roots(roots.log_offset, roots.vector * right, roots.dual * left, slope, partner)
