"""A particle's n × n response in a block: all that a solver needs to know of it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Shaped

from diffchain._base.jit import jit
from diffchain._base.linalg import pseudo_inverse, solve
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.cell import AnyParticle, Cell, Single, check_single
from diffchain.coupling.density import joined_blocks
from diffchain.particles import Particle, TMatrix
from diffchain.particles.multipoles import ROUND, unpack, wave_index
from diffchain.particles.particle import RADIATION_DAMPING
from diffchain.particles.storage import footing_of

Matrices = Complex[Array, "... n n"]


def check_particle(name: str, site: object, advice: str) -> None:
    """Raise unless this is a particle or a cell."""
    check_single(name, site.particles if isinstance(site, Cell) else site, advice)


@jit
def is_defined(particle: AnyParticle) -> Bool[Array, ""]:
    """Whether no value of the particle is NaN. An infinite value switches a dipole off."""
    leaves = jax.tree.leaves(particle)
    return jnp.stack([(jnp.isinf(leaf) | ~jnp.isnan(leaf)).all() for leaf in leaves]).all()


def response(site: AnyParticle, block: Block) -> Matrices:
    """The matrix α with which a local field F in this block induces the multipoles α·F."""
    return _of_each(_response, site, block)


def loss_matrix(site: AnyParticle, block: Block) -> Inexact[Array, "... n n"]:
    """The Hermitian L for which a particle absorbs Π†LΠ: −Im α⁻¹, less the damping."""
    return _of_each(_loss, site, block)


def absorption(
    loss: Inexact[Array, "..."], dipoles: Inexact[Array, "*sites n"]
) -> Float[Array, "*sites"]:
    """The absorbed power Π†LΠ of each vector of multipoles, with one L or an L for each."""
    indices = "ij,...j->...i" if loss.ndim == 2 else "...ij,...j->...i"
    return (dipoles.conj() * jnp.einsum(indices, loss + 0j, dipoles + 0j)).real.sum(-1)


def _of_each(function: Callable, site: AnyParticle, block: Block) -> Inexact[Array, "... n n"]:
    if not isinstance(site, Cell):
        return function(site, block)
    matrices = function(site.particles, block)
    own = np.eye(matrices.shape[-3], dtype=bool)[(None,) * (matrices.ndim - 3)][..., None, None]
    return joined_blocks(jnp.where(own, matrices[..., None, :, :], 0))


def _response(particle: Single, block: Block) -> Matrices:
    alpha, footing = _stored(particle, block), footing_of(particle)
    if not footing or isinstance(footing.reactive, tuple) or particle.symmetry in ROUND:
        return alpha
    # The solvers add the whole of the body's own reflection, so its reactive part must go first.
    rows = np.where(block.waves.degree <= particle.lmax, wave_index(*block.waves), -1)
    reactive = unpack(footing.reactive, particle.lmax, "none", rows)
    return _without(alpha, _in_block(reactive, block), block)


@jit
def _without(alpha: Matrices, reactive: Matrices, block: Block) -> Matrices:
    """(1 + α·X)⁻¹·α, in units in which all degrees are alike."""

    def one(alpha: Array, reactive: Array) -> Array:
        scale = outer(wave_scale(alpha, block, jnp.ones((), alpha.real.dtype)))
        alpha, reactive = alpha * scale, reactive / scale
        return solve(jnp.eye(len(alpha), dtype=alpha.dtype) + alpha @ reactive, alpha) / scale

    return jnp.vectorize(one, signature="(n,n),(n,n)->(n,n)")(alpha, reactive)


def _in_block(entries: Complex[Array, "... waves waves"], block: Block) -> Matrices:
    return block.from_waves(block.from_waves(entries.mT).mT.conj()).conj()


def _stored(particle: Single, block: Block) -> Matrices:
    spherical = particle.symmetry == "spherical"
    if not isinstance(particle, TMatrix):
        if spherical:
            return _diagonal(particle.polarizability, block)
        left = DIPOLES.converted(particle.polarizability.mT, block).mT
        return DIPOLES.converted(left.conj(), block).conj()
    if spherical:
        values = particle.coefficients.reshape(*particle.shape, 2 * particle.lmax)
        return _diagonal(values, block) / RADIATION_DAMPING
    return _in_block(particle.entries(*block.waves), block) / RADIATION_DAMPING


def _diagonal(values: Inexact[Array, "... kinds"], block: Block) -> Inexact[Array, "... n n"]:
    """The matrix of a sphere from its (electric, magnetic) values of each degree."""
    place = 2 * (block.degree - 1) + block.magnetic
    present = np.diag(place < values.shape[-1])[(None,) * (values.ndim - 1)]
    return jnp.where(present, values[..., np.minimum(place, values.shape[-1] - 1), None], 0)


def wave_scale(alpha: Matrices, block: Block, kd: Inexact[Array, ""]) -> Float[Array, "... n"]:
    """The size that a field of each degree needs to matter as much as one of the lowest.

    Responses span many decades. In these units they are all alike, so norms and pivots mean
    something. Past the last degree that responds, it grows as a neighbour's field does.
    """
    size = jnp.abs(jnp.diagonal(jax.lax.stop_gradient(alpha), axis1=-2, axis2=-1))
    shape = size.shape
    size = size.reshape(*shape[:-1], shape[-1] // block.size, block.size)
    degrees = np.unique(block.degree)
    if len(degrees) == 1:
        return jnp.ones(shape, size.dtype)
    axes = (None,) * (size.ndim - 1)
    beyond = jnp.where((block.degree >= degrees[:, None])[axes], size[..., None, :], 0).max(-1)
    growth = 1 + (4 * degrees[1:] - 2).astype(size.dtype) / jnp.abs(jax.lax.stop_gradient(kd))
    steps = jnp.sqrt(beyond[..., :-1]) / jnp.sqrt(beyond[..., 1:])
    steps = jnp.where(beyond[..., 1:] > 0, steps, growth[axes])
    scale = jnp.concatenate([jnp.ones_like(steps[..., :1]), jnp.cumprod(steps, axis=-1)], axis=-1)
    return scale[..., block.degree - degrees[0]].reshape(shape)


def outer(scale: Shaped[Array, "... n"]) -> Shaped[Array, "... n n"]:
    """The factor of each entry of a matrix whose rows and columns are scaled alike."""
    return scale[..., :, None] * scale[..., None, :]


def _loss(particle: Single, block: Block) -> Inexact[Array, "... n n"]:
    if isinstance(particle, Particle):  # Exact, however small the loss.
        absent = jnp.isinf(particle.inv_alpha)
        return _diagonal(jnp.where(absent, 0, -particle.inv_alpha.imag), block)
    alpha = _stored(particle, block)  # A footing's X is Hermitian, and adds no loss.
    if particle.symmetry == "spherical":
        absent = alpha == 0
        loss = -(1 / jnp.where(absent, 1, alpha)).imag - RADIATION_DAMPING.imag
        return jnp.where(absent | particle.lossless, 0, loss)
    scale = outer(wave_scale(alpha, block, jnp.ones(())))
    inverse, adjoint = pseudo_inverse(alpha * scale) * scale, alpha.conj().mT
    absorbed = (alpha - adjoint) / 2j - RADIATION_DAMPING.imag * adjoint @ alpha
    return inverse.conj().mT @ absorbed @ inverse
