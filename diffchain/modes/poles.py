"""The poles of M⁻¹ on the principal sheet: where they are, what they are, and which way they go."""

import enum
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from diffchain.modes.bloch_matrix import BlochMatrix, Roots
from diffchain.modes.rings import ring_roots
from diffchain.modes.search import find_zeros, seen_from_other_side
from diffchain.special.clausen import reduce_angle
from diffchain.special.elementary import exp, sqrt
from diffchain.status import Status, first_failure, frozen_unless

# Poles are always sought this far from the real axis: a wave beyond falls 3,000-fold in a period.
HEIGHT = 8.0
# A decay counts as lost in rounding within this many times its uncertainty.
_MARGIN = 100
# A lossy metal's higher multipoles have flat bands whose waves die within a particle or two. Beyond
# this Im βd for each particle, 8.7 dB, such a wave is part of the near field.
_MOST_ATTENUATION = 1.0


class ModeKind(enum.IntEnum):
    """What a pole of the Green's function stands for."""

    NONE = 0
    """An unused slot."""
    GUIDED = 1
    """Real βd outside the light cone."""
    LIGHT_LINE = 2
    """A forward guided or lossy wave within 1% of the light line, and so very wide."""
    LEAKY = 3
    """Re βd inside the light cone: it radiates."""
    EVANESCENT = 4
    """Outside the light cone, and decaying for want of a band rather than by absorption."""
    LOSSY = 5
    """A guided wave that absorption attenuates."""


def is_guided(kind: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Whether a `ModeKind` is that of a guided wave, with or without loss."""
    return (kind == ModeKind.GUIDED) | (kind == ModeKind.LIGHT_LINE) | (kind == ModeKind.LOSSY)


class Poles(NamedTuple):
    """A list of poles. `direction` is that of the wave's energy or decay, and 0 if unused."""

    side: Int[Array, " poles"]
    roots: Roots
    direction: Int[Array, " poles"]
    kind: Int[Array, " poles"]
    uncertainty: Float[Array, " poles"]  # Of `log_offset`, from rounding.
    sensitivity: Float[Array, " poles"]  # How much more uncertain the residue is, relatively.

    @property
    def found(self) -> Bool[Array, "*poles"]:
        return self.direction != 0

    @property
    def guided(self) -> Bool[Array, "*poles"]:
        return self.found & is_guided(self.kind)

    @property
    def offset(self) -> Inexact[Array, "*poles"]:
        """The distance |βd| − kd from the light line."""
        return exp(self.roots.log_offset)

    @property
    def rounding(self) -> Float[Array, " poles"]:
        """A bound on the rounding error of βd; 0 in the unused slots."""
        bound = 3 * (self.uncertainty * jnp.abs(self.offset) + jnp.finfo(self.offset.dtype).eps)
        bound *= 1 + jnp.abs(self.offset.imag)  # Off the axis the sums' terms cancel more.
        return jax.lax.stop_gradient(jnp.where(self.found, bound, 0))

    @property
    def residue(self) -> Complex[Array, "*poles n n"]:
        """The matrix that multiplies Zⁿ in the Green's function, on the side the wave goes to."""
        weight = 1j * self.direction * self.side * self.offset / self.roots.slope
        return (weight[..., None] * self.roots.vector)[..., None] * self.roots.dual[..., None, :]

    @property
    def normalization(self) -> Complex[Array, " poles"]:
        """The factor 1/√|flux|, from the offset's logarithm so that no wide mode overflows."""
        log_offset = self.roots.log_offset
        turned = self.direction * self.side * exp(1j * log_offset.imag) / self.roots.slope
        root = sqrt(jnp.where(self.found, turned, 1))
        return self.found * exp(log_offset.real / 2) * root

    def beta_d(self, kd: Float[Array, ""]) -> Inexact[Array, " poles"]:
        """The Bloch wavenumber βd, with its real part in (−π, π]."""
        real = self.side * reduce_angle(kd, self.offset.real)[0]
        real += jax.lax.stop_gradient(
            jnp.where(jnp.abs(real) >= math.pi - _slack(kd), math.pi - real, 0)
        )
        lossless = not jnp.iscomplexobj(self.offset)
        return real if lossless else jax.lax.complex(real, self.side * self.offset.imag)

    def both_ways(self, wanted: Bool[Array, " poles"]) -> "Poles":
        """The wanted poles that go to +z and those that go to −z, on a new first axis."""
        ways = wanted[None] & (self.direction[None] == np.array([[1], [-1]]))
        return jax.vmap(lambda way: self.select(way, wanted.size // 2))(ways)

    def select(self, wanted: Bool[Array, " poles"], slots: int) -> "Poles":
        """The wanted poles in a list of `slots`: guided ones first, the most bound ahead."""
        log_offset = jax.lax.stop_gradient(self.roots.log_offset)
        # Without loss, βd and −βd* decay alike. Rounding must not decide which comes first.
        lead = float(jnp.finfo(log_offset.dtype).eps) ** 0.5 * self.direction * self.side
        rank = jnp.where(self.guided, -log_offset.real, jnp.abs(exp(log_offset).imag) * (1 - lead))
        keys = 2 * ~wanted + ~self.guided, rank, jnp.arange(wanted.size, dtype=jnp.uint32)
        order = jax.lax.sort(keys, num_keys=2)[2][:slots]
        return jax.tree.map(lambda field: field[order], self.only(wanted))

    def only(self, wanted: Bool[Array, "*poles"]) -> "Poles":
        """Keep the `wanted` poles, and mark the other slots as unused."""
        return self._replace(direction=self.direction * wanted, kind=self.kind * wanted)


def _slack(kd: Float[Array, ""]) -> float:
    """The rounding within which a pole counts as on the zone's edge."""
    return 16 * float(jnp.finfo(kd.dtype).eps)


def _slots(bloch: BlochMatrix) -> int:
    """The number of slots for the poles of one search. No random multipolar chain fills them."""
    site = bloch.site
    if bloch.medium.surface is not None:  # The lenses are low, but a wide gap fills them.
        return (28 + 4 * site.count) * (1 if bloch.reciprocal else 2)
    if bloch.reciprocal:
        return site.size // 2 + 2 if bloch.splits else site.size + 4
    return 2 * (site.size + 2 * site.block.rank + 4 * site.count - 2)


def find_poles(bloch: BlochMatrix, height: Array | float = HEIGHT) -> tuple[Poles, Array, Array]:
    """Find every pole with |Im βd| < `height`, their count by the argument principle, a status."""
    height = jnp.asarray(height, bloch.kd.dtype)
    if bloch.splits:
        parts = bloch.electric_and_magnetic()
        poles, count, status = jax.vmap(_find_poles, (0, None))(parts, height)
        return joined(poles), count.sum(), status.max()
    return _find_poles(bloch, height)


@jax.jit  # Traced once for the modes and for every solver that builds on them.
def _find_poles(bloch: BlochMatrix, height: Float[Array, ""]) -> tuple[Poles, Array, Array]:
    zeros = find_zeros(jax.lax.stop_gradient(bloch), height, _slots(bloch))
    apart = jnp.abs(reduce_angle(bloch.line, bloch.line)[0]) > 0
    status = first_failure((apart, Status.UNRESOLVED), (zeros.status == Status.OK, zeros.status))
    bloch = frozen_unless(status == Status.OK, bloch)
    at, found = zeros.log_offset, zeros.found & (status == Status.OK)
    across = seen_from_other_side(jax.lax.stop_gradient(bloch.line), at)
    same = jnp.where(
        found[None] & ~jnp.eye(at.size, dtype=bool), jnp.abs(at[None] - at[:, None]), jnp.inf
    )
    other = jnp.where(found[None], jnp.abs(across[None] - at[:, None]), jnp.inf)
    if bloch.reciprocal:
        side, distance = jnp.ones_like(zeros.side), jnp.minimum(same, other)
    else:
        side = zeros.side
        same = distance = jnp.where(side[:, None] == side[None], same, other)
    if bloch.site.block.whole:
        roots, room = ring_roots(bloch, side, at, found, distance)
    else:
        roots, room = bloch.roots(side, at, found), distance.min(axis=1)
    poles = classify(bloch, side, roots, found)._replace(sensitivity=1 + 1 / room)
    # A zero that was accepted twice would hide a missing one from the count.
    distinct = (same.min(axis=1) > 4 * poles.uncertainty) | ~found | bloch.site.block.whole
    status = first_failure((status == Status.OK, status), (distinct.all(), Status.INACCURATE))
    if bloch.reciprocal:
        return with_mirror_images(bloch, poles), 2 * zeros.enclosed, status
    return poles, zeros.enclosed, status


def with_mirror_images(bloch: BlochMatrix, poles: Poles) -> Poles:
    """The poles that go to +z, then their images in the same order."""
    both = joined(jax.tree.map(lambda field: jax.lax.broadcast(field, (2,)), poles))
    flip = jnp.concatenate([poles.direction < 0, poles.direction > 0])
    sign, roots = jnp.where(flip, -1, 1), bloch.mirror(both.roots, flip)
    return both._replace(side=sign * both.side, roots=roots, direction=sign * both.direction)


def joined(lists: Poles) -> Poles:
    """Join the lists of poles on the first axis into one list."""
    return jax.tree.map(lambda field: jax.lax.collapse(field, 0, 2), lists)


def classify(
    bloch: BlochMatrix, side: Int[Array, " poles"], roots: Roots, found: Bool[Array, " poles"]
) -> Poles:
    """Give each pole its kind and direction, and make a pole real if it is so to rounding."""
    bloch, fixed = jax.lax.stop_gradient((bloch, roots))
    angle, uncertainty = fixed.log_offset.imag, bloch.uncertainty(side, fixed)
    real = jnp.abs(jnp.sin(angle)) <= 4 * uncertainty
    # Well before the decay is lost in rounding, the flux is the safer guide to the direction.
    level = jnp.abs(jnp.sin(angle)) <= jnp.minimum(_MARGIN * uncertainty, 0.1)
    outside = (jnp.cos(angle) > 0) & bloch.guides

    # First-order theory gives a guided wave's attenuation as absorption over flux. At a band edge
    # that explains a share cos(arg(βd − edge)) of it, so the band ends where the share is 1/√2.
    absorption = bloch.absorption(side, fixed)
    explained = jnp.abs(absorption / fixed.slope) > jnp.abs(jnp.sin(angle)) / math.sqrt(2)
    if bloch.site.block.lmax > 1:
        attenuation = jnp.abs(exp(fixed.log_offset).imag)
        explained &= attenuation < _MOST_ATTENUATION * bloch.site.count
    guided = outside & (real | level | explained)
    real |= outside & level & bloch.lossless
    flux = (
        side
        * (fixed.slope * jnp.cos(angle)).real
        * jnp.sign((fixed.vector * fixed.dual).sum(-1).real)
    )
    decay = side * jnp.sin(angle) * jnp.where(guided & (absorption < 0), -1, 1)
    direction = jnp.where(jnp.where(real | (level & outside), flux, decay) > 0, 1, -1)

    hugging = (fixed.log_offset.real < jnp.log(0.01 * bloch.line)) & (direction == side)
    bound = jnp.where(
        hugging, ModeKind.LIGHT_LINE, jnp.where(real, ModeKind.GUIDED, ModeKind.LOSSY)
    )
    unbound = jnp.where(outside, ModeKind.EVANESCENT, ModeKind.LEAKY)
    kind = jnp.where(found, jnp.where(guided, bound, unbound), ModeKind.NONE).astype(int)
    if jnp.iscomplexobj(roots.log_offset):
        roots = roots._replace(
            log_offset=roots.log_offset - 1j * jnp.where(real & outside, angle, 0)
        )
    return Poles(side, roots, direction * found, kind, uncertainty, jnp.ones_like(uncertainty))
