"""The mode matrix M(βd), whose null vectors are the chain's modes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from diffchain._base.checks import as_inexact, as_real
from diffchain._base.jit import jit
from diffchain._base.memory import require_memory
from diffchain._base.types import NumberArray
from diffchain.coupling.block import Block, MirrorBlock
from diffchain.coupling.block_choice import Polarization, X, block_of, keeps_to, site_block
from diffchain.coupling.chain import (
    Chain,
    check_chain,
    check_is_chain,
    check_one_substrate,
    check_periodic,
)
from diffchain.modes.bloch_matrix import BlochMatrix, Values
from diffchain.modes.general import GeneralBlochMatrix
from diffchain.modes.pair import PairBlochMatrix
from diffchain.particles import Particle
from diffchain.status import nan_unless


def mode_matrix(
    chain: Chain, beta_d: NumberArray, *, polarization: Polarization = X, m: int | None = None
) -> Complex[Array, "... n n"]:
    """The matrix M(βd): a Bloch wave Π·exp(i·βd·n) needs the drive M·Π.

    Args:
        chain: The chain. Its fields broadcast with `beta_d`, and kd may be complex.
        beta_d: The Bloch wavenumber times the period, real or complex.
        polarization: "x" for the pair (p_x, m_y), "y" for (p_y, m_x), "z" for (p_z, m_z), each
            with the higher multipoles that couple to it. For a body that stands across the chain,
            "x" holds p_z too, and "y" holds m_z.
        m: The azimuthal order, in place of `polarization`. For a standing cylinder or spheroid it
            keeps the odd (1) or the even (0) orders of the `polarization`, which is faster still.

    Returns:
        2 × 2 matrices for a `Particle`. For any other particle or a cell, whose response may have
        no inverse, the matrices α·M = 1 − α·(lattice sums): they have the same null vectors.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> modes = dc.guided_modes(chain)
        >>> drive = dc.mode_matrix(chain, modes.beta_d[0]) @ modes.vector[0]
        >>> print(f"{abs(drive).max():.9f}")  # A mode needs no drive.
        0.000000000
    """
    return _mode_matrix(chain, *_checked(chain, beta_d, polarization, m))


def determinant(
    chain: Chain, beta_d: NumberArray, *, polarization: Polarization = X, m: int | None = None
) -> Complex[Array, "..."]:
    """The determinant of `mode_matrix`. It vanishes at a mode.

    Towards a light line the transverse determinant grows as log|βd ∓ kd|. On it, the result for
    a `Particle` is that limit: infinite, with the sign of its real and imaginary parts. A dipole
    that is switched off by an infinite inv_alpha is left out of the matrix.

    Args:
        chain: The chain. Its fields broadcast with `beta_d`, and kd may be complex.
        beta_d: The Bloch wavenumber times the period, real or complex.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        Complex values, in the shape that the chain and `beta_d` broadcast to.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> print(dc.determinant(chain, [2.6, 2.7]).real.round(4))  # A mode lies between.
        [-0.0792  0.0188]
    """
    return _determinant(chain, *_checked(chain, beta_d, polarization, m))


def _checked(
    chain: Chain, beta_d: NumberArray, polarization: Polarization | None, m: int | None
) -> tuple[Values, Block, Bool[Array, ""] | None]:
    check_is_chain(chain)
    block = block_of(chain.particle, polarization, m, chain.substrate, strict=False)
    closed = keeps_to(chain.particle, block) & check_periodic(chain)
    return as_inexact("beta_d", beta_d), block, None if isinstance(closed, bool) else closed


def form_of(chain: Chain, block: Block) -> type[BlochMatrix]:
    """The class of a chain's matrix. An isotropic pair of dipoles has a faster, closed form."""
    is_pair = isinstance(chain.particle, Particle) and not block.mixes
    return PairBlochMatrix if is_pair else GeneralBlochMatrix


@jit
def _mode_matrix(chain: Chain, beta_d: Values, block: Block, closed: Array | None) -> Values:
    matrices = form_of(chain, block).matrices(chain, beta_d, block)
    return matrices if closed is None else nan_unless(closed, matrices)


@jit
def _determinant(chain: Chain, beta_d: Values, block: Block, closed: Array | None) -> Values:
    values = form_of(chain, block).determinants(chain, beta_d, block)
    return values if closed is None else nan_unless(closed, values)


def checked_bloch_matrix(
    chain: Chain, polarization: Polarization | None = None, m: int | None = None
) -> tuple[BlochMatrix, Bool[Array, ""]]:
    """The Bloch matrix of one uniform chain, and whether the chain is physical."""
    check_is_chain(chain)
    check_one_substrate(chain)
    block = block_of(chain.particle, polarization, m, chain.substrate)
    if chain.particle.shape != () or chain.kd.shape != ():
        raise ValueError(
            f"This call needs one particle and one kd, but they have the shapes "
            f"{chain.particle.shape} and {chain.kd.shape}. Use jax.vmap for a batch of chains."
        )
    as_real("kd", chain.kd)
    if block.mixes:  # Some 64 matrices for each pole, and 2,000 around the branch cut.
        size = site_block(chain.particle, block).size
        check_memory(block, 16 * size**2 * (128 * size + 4000))
    valid = check_chain(chain) & keeps_to(chain.particle, block) & check_periodic(chain)
    return bloch_matrix_of(chain, block, valid), valid


def check_memory(block: Block, needed: float) -> None:
    """Refuse a particle that mixes m and is too large to solve whole."""
    what = "A particle or cell that mixes the orders m is solved whole, which"
    advice = 'Truncate it or, if it is round about z, give it symmetry="axial".'
    if isinstance(block, MirrorBlock):
        what, advice = "A body that stands across the chain", "Truncate it, or give `m` too."
    require_memory(needed, f"{what} at lmax = {block.lmax}", advice)


@jit
def bloch_matrix_of(
    chain: Chain, block: Block, valid: Bool[Array, ""] | bool = True
) -> BlochMatrix:
    """Make a chain's Bloch matrix. A harmless chain replaces an invalid one, so that loops end."""
    real = jnp.result_type(*(leaf.real for leaf in jax.tree.leaves(chain)))
    valid = jnp.asarray(valid)
    return form_of(chain, block).of(chain, jnp.where(valid, chain.kd, 1).astype(real), block, valid)
