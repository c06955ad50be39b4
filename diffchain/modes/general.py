"""The mode matrix of any response α in any block: M⁻¹ = (1 − αL)⁻¹·α, with the Bloch sum L.

It is worked in the frame W of that sum, with L = W·Λ·W† and A = W†·α·W.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.linalg import determinant_of_one_minus, invert, invert_with_phase
from diffchain.coupling.bloch import BlochSum, Matrices
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import site_block
from diffchain.coupling.cell import contents
from diffchain.coupling.chain import Chain
from diffchain.coupling.cutoff import hull_of
from diffchain.coupling.medium import Medium, medium_of
from diffchain.coupling.response import outer, response, wave_scale
from diffchain.coupling.site import Site
from diffchain.modes.bloch_matrix import BlochMatrix, Roots, Sides, Values, phase_setter, unit_roots
from diffchain.modes.brackets import implicit_zero
from diffchain.particles.orders import closed
from diffchain.particles.particle import RADIATION_DAMPING


class GeneralBlochMatrix(BlochMatrix):
    """The mode matrix M(βd) of a `TensorParticle`, a `TMatrix` or a `Cell`."""

    polarizability: Complex[Array, "n n"]
    scale: Float[Array, " n"]
    framed: Complex[Array, "n n"]  # A
    lattice: BlochSum  # Λ
    scattering: BlochSum  # A·Λ
    isotropic: bool = eqx.field(static=True)
    lossless: bool = eqx.field(static=True)

    real: ClassVar[bool] = False

    def __init__(
        self,
        alpha: Matrices,
        kd: Values,
        site: Site,
        medium: Medium,
        isotropic: bool,
        lossless: bool,
    ) -> None:
        self.kd, self.site, self.medium = kd, site, medium
        self.isotropic, self.lossless = isotropic, lossless
        self.polarizability, self.scale = alpha, wave_scale(alpha, site.block, kd)
        self.lattice = medium.bloch_sum(site, kd, self.scale)
        self.framed = self.lattice.frame.conj().T @ alpha @ self.lattice.frame
        self.scattering = self.lattice.after(self.framed)

    @classmethod
    def of(cls, chain: Chain, kd: Float[Array, ""], block: Block, valid: Bool[Array, ""]) -> Self:
        def harmless(offsets: Array) -> Array:
            even = np.arange(len(offsets)).reshape(-1, *(1,) * (offsets.ndim - 1)) / len(offsets)
            return jnp.where(valid, offsets, even).astype(kd.dtype)

        particle = chain.particle
        site = site_block(particle, block)
        hull = jax.tree.map(lambda field: jnp.where(valid, field, 0).astype(kd.dtype), site.hull)
        site = Site(block, jax.tree.map(harmless, site.positions), hull)
        alpha = jnp.where(valid, response(particle, block), 0).astype(jnp.result_type(kd, 1j))
        isotropic = contents(particle)[0].symmetry == "spherical"
        medium = jax.tree.map(
            lambda x: jnp.where(valid, x.real, 2).astype(kd.dtype), medium_of(chain)
        )
        return cls(alpha, kd, site, medium, isotropic, particle.lossless)

    def _with(
        self, alpha: Matrices, kd: Float[Array, ""], site: Site, medium: Medium | None = None
    ) -> Self:
        return type(self)(alpha, kd, site, medium or self.medium, self.isotropic, self.lossless)

    @property
    def highest(self) -> float:
        return self.lattice.highest

    @staticmethod
    def matrices(chain: Chain, beta_d: Values, block: Block) -> Matrices:
        def unframed(bloch: GeneralBlochMatrix, scattering: Matrices) -> Matrices:
            lattice = bloch.lattice
            return _one_minus(lattice.unframe.conj().T @ scattering @ lattice.frame.conj().T)

        return _broadcast(unframed, "(n,n)", chain, beta_d, block)

    @staticmethod
    def determinants(chain: Chain, beta_d: Values, block: Block) -> Complex[Array, "..."]:
        return _broadcast(lambda _, x: determinant_of_one_minus(x), "()", chain, beta_d, block)

    def inverse(self, side: Sides, log_offset: Values) -> Matrices:
        solved = jnp.ones((1,) * side.ndim, int) if self.reciprocal else side
        inverse, back = (
            invert(_one_minus(self.scattering(solved, log_offset))),
            self.lattice.unframe,
        )
        inverse = jnp.einsum("ai,...ab,bj->...ij", back.conj(), inverse, self.framed @ back)
        odd = (np.outer(self.site.parity, self.site.parity) < 0)[(None,) * side.ndim]
        return jnp.where((side != solved)[..., None, None] & odd, -inverse, inverse)

    def logarithmic_derivative(self, side: Sides, log_offset: Values) -> tuple[Values, Values]:
        scattering, slope = _with_slope(self.scattering, side, log_offset)
        inverse, phase = invert_with_phase(_one_minus(scattering))
        rate = -(inverse.mT * slope).sum(axis=(-2, -1))
        singular = jnp.isfinite(scattering + slope).all(axis=(-2, -1)) & ~jnp.isfinite(rate)
        return jnp.where(singular, 0, phase), rate

    def roots(self, side: Sides, log_offset: Values, found: Bool[Array, " poles"]) -> Roots:
        """Describe the zeros by bordering: one added entry makes the singular 1 − AΛ regular.

        The entry's column and row of that inverse are the null vectors, and stay smooth nearby.
        """
        fixed, eps = jax.lax.stop_gradient(self), jnp.finfo(self.kd.dtype).eps
        beside = log_offset + eps**0.6 * (1 + jnp.abs(log_offset))
        matrix = _one_minus(fixed.scattering(side, jax.lax.stop_gradient(beside)))
        size = jnp.maximum(jnp.abs(matrix).max(axis=-2), 1)
        weight = (jnp.abs(invert(matrix)) * size[..., None]).reshape(len(size), -1)
        column, row = (
            jax.nn.one_hot(index, size.shape[1], dtype=size.dtype)
            for index in jnp.divmod(weight.argmax(axis=-1), size.shape[1])
        )
        column *= size

        def null_vectors(scattering: Matrices) -> tuple[Values, Values]:
            inverse = invert(_one_minus(scattering) + row[..., None] * column[:, None])
            return (inverse * row[:, None]).sum(axis=2), (inverse * column[..., None]).sum(axis=1)

        def defect(at: Values) -> Values:
            right, _ = null_vectors(self.scattering(side, at))
            return jnp.where(found, (column * right).sum(axis=-1) - 1, at)

        log_offset = implicit_zero(defect, log_offset)
        lattice, slope = _with_slope(self.lattice, side, log_offset)
        right, left = null_vectors(jnp.einsum("ij,pjk->pik", self.framed, lattice))
        left = left @ self.framed
        slope = -_between(left, slope, right)
        back = self.lattice.unframe
        right, left = (jnp.where(found[:, None], x, 1) for x in (right @ back.conj(), left @ back))
        return unit_roots(Roots(log_offset, right, left, jnp.where(found, slope, 1)))

    def mirror(self, roots: Roots, flip: Bool[Array, " poles"]) -> Roots:
        odd = flip[:, None] & (self.site.parity < 0)[None]
        turned = odd != (odd & phase_setter(roots)).any(axis=1, keepdims=True)
        vector, dual = (jnp.where(turned, -part, part) for part in (roots.vector, roots.dual))
        return roots._replace(vector=vector, dual=dual)

    def lattice_field(
        self, side: Sides, log_offset: Values, vectors: Complex[Array, "poles n"]
    ) -> Complex[Array, "poles n"]:
        frame = self.lattice.frame
        field = jnp.einsum("pij,pj->pi", self.lattice(side, log_offset), vectors @ frame.conj())
        return field @ frame.T + RADIATION_DAMPING * vectors

    def absorption(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        field = self.lattice_field(side, roots.log_offset, roots.vector)
        return -(roots.vector.conj() * field).imag.sum(-1)

    def rounding(self, side: Sides, roots: Roots) -> Float[Array, " poles"]:
        frame = self.lattice.frame
        left, right = jnp.abs(roots.dual @ frame), jnp.abs(roots.vector @ frame.conj())
        return _between(left, self.lattice.rounding(side, roots.log_offset), right)

    def inverted(self) -> Self:
        sign = np.outer(self.site.parity, self.site.parity).astype(np.int8)
        return self._with(self.polarizability * sign, self.kd, self.site.inverted())

    def lowered(self, degree: Int[Array, ""]) -> Self:
        """The matrix of these bodies at a lower order, in the same shapes."""
        hull = self.site.hull
        assert hull is not None
        hull = hull._replace(degree=jnp.minimum(hull.degree, degree.astype(self.kd.dtype)))
        alpha = closed(RADIATION_DAMPING * self.polarizability, self.site.degree <= degree)
        site = dataclasses.replace(self.site, hull=hull)
        return self._with(alpha / RADIATION_DAMPING, self.kd, site)

    def electric_and_magnetic(self) -> Self:
        kinds = jnp.asarray(self.site.magnetic == np.arange(2)[:, None])
        alphas = self.polarizability[None] * outer(kinds)
        return jax.vmap(lambda alpha: self._with(alpha, self.kd, self.site))(alphas)

    def towards(self, end: Self, share: Float[Array, ""]) -> Self:
        scale = outer(end.scale)
        first, last = self.polarizability * scale, end.polarizability * scale
        size = jnp.maximum(jnp.abs(first).max(), jnp.abs(last).max())
        kd, loss = self.detour(end, share, jnp.abs(last - first).max() / size**2)
        alpha = last - (1 - share) * (last - first)
        lossy = invert(jnp.eye(len(alpha), dtype=alpha.dtype) - 1j * loss * alpha) @ alpha
        ends = ((each.site, each.medium) for each in (self, end))
        site, medium = jax.tree.map(lambda a, b: b - (1 - share) * (b - a), *ends)
        return self._with(lossy / scale, kd, site, medium)


def _one_minus(matrices: Matrices) -> Matrices:
    identity = jnp.eye(matrices.shape[-1], dtype=matrices.dtype)
    return identity[(None,) * (matrices.ndim - 2)] - matrices


def _with_slope(lattice: BlochSum, side: Sides, log_offset: Values) -> tuple[Matrices, Matrices]:
    return jax.jvp(functools.partial(lattice, side), (log_offset,), (jnp.ones_like(log_offset),))


def _between(left: Values, matrices: Values, right: Values) -> Values:
    return (left[..., None] * matrices * right[..., None, :]).sum(axis=(-2, -1))


def _broadcast(
    function: Callable, shape: str, chain: Chain, beta_d: Values, block: Block
) -> Values:
    """Evaluate `function(bloch, A·Λ)` at every point of the broadcast arguments."""
    alpha, offsets = response(chain.particle, block), contents(chain.particle)[1]
    dtype = jnp.result_type(alpha, chain.kd, beta_d)
    # Real arguments stay real, since their polylogarithms are much cheaper.
    kd, beta_d = (
        x.astype(dtype if jnp.iscomplexobj(x) else jnp.finfo(dtype).dtype)
        for x in (jnp.where(chain.kd.real > 0, chain.kd, jnp.nan), beta_d)
    )

    medium = medium_of(chain)
    hull = hull_of(contents(chain.particle)[0]) if medium.on_axis else None
    hull = jax.tree.map(lambda field: field[..., None] if offsets is None else field, hull)
    places, numbers = jax.tree.leaves(site := Site(block, offsets, hull)), jax.tree.leaves(medium)
    structure = jax.tree.structure((site, medium))

    def at(alpha: Matrices, kd: Values, beta_d: Values, *fields: Array) -> Values:
        site, medium = jax.tree.unflatten(structure, fields)
        bloch = GeneralBlochMatrix(alpha, kd, site, medium, False, False)
        return function(bloch, bloch.scattering.at(beta_d))

    own = "".join(",(p)" if x.ndim == alpha.ndim - 1 else ",(p,3)" for x in places)
    each = jnp.vectorize(at, signature=f"(n,n),(),(){own}{',()' * len(numbers)}->{shape}")
    with jax.numpy_rank_promotion("allow"):
        return each(alpha.astype(dtype), kd, beta_d, *places, *numbers)
