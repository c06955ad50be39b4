"""The Bloch sum L(βd) of a block, in a frame W with L = W·Λ·W†.

In that frame each light line's logarithm, which may be 1e13, sits in diagonal entries of its own,
and the responses of all degrees are of one size.
"""

import abc
import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain.coupling.angular import ascending_powers
from diffchain.coupling.block import Block
from diffchain.coupling.cutoff import excess_between
from diffchain.coupling.density import joined_blocks
from diffchain.coupling.lattice import Phases, phases_off_light_line, polylogs_at
from diffchain.coupling.site import Site
from diffchain.special.polylogarithm import polylogs_of_exp

Matrices = Complex[Array, "... n n"]
Sides = Int[Array, "..."]
Points = Complex[Array, "..."]

_STEPS = np.array([-1, 0, 1], np.int8)


class BlochSum(eqx.Module):
    """The Bloch sum Λ at βd = side·(kd + exp(log_offset)), or a fixed matrix times Λ."""

    kd: Inexact[Array, ""]
    frame: Complex[Array, "n n"]
    unframe: Complex[Array, "n n"]

    @property
    def highest(self) -> float:
        """The |Im βd| up to which the sum holds."""
        return math.inf

    @abc.abstractmethod
    def at(self, beta_d: Inexact[Array, "..."]) -> Matrices:
        """The sum at any βd off the light lines."""

    @abc.abstractmethod
    def __call__(self, side: Sides, log_offset: Points) -> Matrices:
        """The sum in the chart. The arguments have equally many axes, and broadcast."""

    @abc.abstractmethod
    def rounding(self, side: Sides, log_offset: Points) -> Float[Array, "... n n"]:
        """A bound on each entry's rounding, in units of the machine's epsilon."""

    @abc.abstractmethod
    def after(self, matrix: Complex[Array, "n n"]) -> Self:
        """The product matrix·Λ, with as much of the work as possible done beforehand."""


def on_side(side: Sides, phases: Phases) -> Phases:
    """The phases at −βd where `side` is negative."""
    return Phases(*(jnp.where(side[None] > 0, part, part[::-1]) for part in phases))


@functools.cache
def along_the_axis(block: Block) -> tuple[Int[np.ndarray, " k"], Complex[np.ndarray, "n k"]]:
    """The dipoles across the axis, and a plane wave for each: to +z if electric, else to −z."""
    along = block.axial.series[0]
    which = np.flatnonzero((block.degree == 1) & (np.diagonal(along) != 0))
    backward = np.where(block.magnetic[which], block.parity[:, None], 1)
    return which, along[:, which] * backward * math.sqrt(0.5)


def light_line_frame(
    block: Block, phases: Complex[Array | np.ndarray, "count k"]
) -> tuple[Complex[Array | np.ndarray, "n n"], Complex[Array | np.ndarray, "n n"]]:
    """The basis with the waves `along_the_axis` in place of the first dipoles, and its inverse.

    Each wave has these `phases` on the particles, and 1 on the first. The inverse is in closed
    form: elimination leaves rounding where a dipole holds no multipole, whose sums may be 1e40.
    """
    which, waves = along_the_axis(block)
    size, dtype = len(phases) * block.size, phases.dtype
    identity, back = np.eye(size, dtype=dtype), np.linalg.inv(waves[which]).astype(dtype)
    dipoles, others = identity[which], ~np.isin(np.arange(size), which)[:, None]
    columns = (phases[:, None] * waves.astype(dtype)[None]).reshape(size, len(which))
    inverse = (dipoles.T - others * columns) @ back
    return others * identity + columns @ dipoles, others * identity + inverse @ dipoles


@functools.cache
def _channels(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frame, its inverse, and the coupling's series towards +z and −z in that frame."""
    alone = np.ones((1, len(along_the_axis(block)[0])), complex)
    basis, inverse = map(np.asarray, light_line_frame(block, alone))
    series = block.axial.series
    both = np.stack([series, series * np.outer(block.parity, block.parity)])
    both = inverse @ both @ inverse.conj().T
    both[:, 0] = both[:, 0].round()  # 2 or 0: no rounding may multiply the logarithm.
    return basis, inverse, both


@functools.partial(jax.jit, static_argnums=3)  # Traced once for all sums at the same points.
def _charted_factors(
    kd: Float[Array, ""], side: Sides, log_offset: Points, powers: int
) -> Complex[Array, "... 2 powers"]:
    polylogs = polylogs_of_exp(*phases_off_light_line(kd, log_offset), powers, lowest=1)
    factors = jnp.moveaxis(polylogs, (1, 0), (-2, -1))
    return jnp.where(side[..., None, None] > 0, factors, factors[..., ::-1, :])


class PolylogSum(BlochSum):
    """The Bloch sum of a lone particle: Σ Li_s·terms, over the sites behind and those ahead."""

    terms: Complex[Array, "2 powers n n"]

    def __init__(self, block: Block, kd: Inexact[Array, ""], scale: Float[Array, " n"]) -> None:
        basis, inverse, series = (jnp.asarray(x, jnp.result_type(kd, 1j)) for x in _channels(block))
        self.kd, self.frame, self.unframe = kd, basis * scale[None], inverse / scale[:, None]
        powers = jnp.cumprod(jnp.broadcast_to(1 / kd, series.shape[1]))
        self.terms = series * (powers[:, None, None] / jnp.outer(scale, scale)[None])[None]

    def at(self, beta_d: Inexact[Array, "..."]) -> Matrices:
        polylogs, holds = polylogs_at(self.kd, beta_d, self.terms.shape[1])
        polylogs = jnp.where(holds[None, None], polylogs, jnp.nan)
        return jnp.tensordot(polylogs, self.terms, ((1, 0), (0, 1)))

    def __call__(self, side: Sides, log_offset: Points) -> Matrices:
        factors = _charted_factors(self.kd, side, log_offset, self.terms.shape[1])
        return jnp.tensordot(factors, self.terms, 2)

    def rounding(self, side: Sides, log_offset: Points) -> Float[Array, "... n n"]:
        # A polylogarithm is good to the rounding of its largest term, |μ|ᵏ/k!.
        top = self.terms.shape[1]
        mu = jnp.abs(on_side(side, phases_off_light_line(self.kd, log_offset)).mu)
        factorials = np.cumprod(np.maximum(np.arange(top + 1.0), 1)).astype(mu.dtype)
        sizes = ascending_powers(jnp.moveaxis(mu, 0, -1), top) / factorials[(None,) * mu.ndim]
        sizes = jnp.maximum(1, jax.lax.cummax(sizes, axis=mu.ndim)[..., 1:] / 2)
        return jnp.tensordot(sizes, jnp.abs(self.terms), 2)

    def after(self, matrix: Complex[Array, "n n"]) -> Self:
        terms = jnp.einsum("ij,dsjk->dsik", matrix, self.terms)
        return eqx.tree_at(lambda own: own.terms, self, terms)


class TruncatedSum(BlochSum):
    """A Bloch sum less the `excess` towards the site behind, its own, and the one ahead."""

    plain: BlochSum
    terms: Complex[Array, "3 n n"]

    def __init__(self, plain: BlochSum, site: Site) -> None:
        assert site.hull is not None
        self.plain, self.kd, self.frame, self.unframe = plain, plain.kd, plain.frame, plain.unframe
        z = jnp.asarray(site.offsets, plain.kd.real.dtype)
        distinct = (_STEPS != 0)[:, None, None] | ~np.eye(site.count, dtype=bool)[None]
        between = functools.partial(excess_between, site.block.axial, plain.kd, z)
        each = jax.vmap(between, (0, None, 0))(z[None] + _STEPS[:, None], site.hull, distinct)
        self.terms = jnp.einsum(
            "ia,dab,jb->dij", self.unframe, joined_blocks(each), self.unframe.conj()
        )

    @property
    def highest(self) -> float:
        return self.plain.highest

    def _phases(self, beta_d: Inexact[Array, "..."]) -> Complex[Array, "... 3"]:
        return jnp.exp(1j * jnp.tensordot(beta_d, _STEPS, 0))

    def _charted(self, side: Sides, log_offset: Points) -> Complex[Array, "... 3"]:
        return self._phases(side * (self.kd + jnp.exp(log_offset)))

    def at(self, beta_d: Inexact[Array, "..."]) -> Matrices:
        return self.plain.at(beta_d) - jnp.tensordot(self._phases(beta_d), self.terms, 1)

    def __call__(self, side: Sides, log_offset: Points) -> Matrices:
        taken = jnp.tensordot(self._charted(side, log_offset), self.terms, 1)
        return self.plain(side, log_offset) - taken

    def rounding(self, side: Sides, log_offset: Points) -> Float[Array, "... n n"]:
        sizes = jnp.tensordot(abs(self._charted(side, log_offset)), abs(self.terms), 1)
        return self.plain.rounding(side, log_offset) + sizes

    def after(self, matrix: Complex[Array, "n n"]) -> Self:
        changed = self.plain.after(matrix), jnp.einsum("ij,djk->dik", matrix, self.terms)
        return eqx.tree_at(lambda own: (own.plain, own.terms), self, changed)
