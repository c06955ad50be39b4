"""The Zak phase of a band."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.checks import as_real, require
from diffchain._base.jit import jit
from diffchain._base.linalg import hermitian_eigenpairs, pseudo_inverse
from diffchain._base.types import RealNumber
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain, without_substrate
from diffchain.coupling.response import outer
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.modes.winding import wrap
from diffchain.status import Solution, Status, first_failure, nan_unless

# The product of overlaps (King-Smith and Vanderbilt, 1993). Half the points give its error.
_POINTS = 512
# A vector that turns by more than 26° in one step has met another band.
_LEAST_OVERLAP = 0.9


class ZakPhase(Solution):
    """The `phase`, from −π/2 to 3π/2. `error` is its change when half the points are left out."""

    phase: Float[Array, "..."]


def zak_phase(
    chain: Chain, beta_d: RealNumber, *, polarization: Polarization = X, m: int | None = None
) -> ZakPhase:
    """The Berry phase that one band gathers across the Brillouin zone.

    A band is an eigenvalue of the Hermitian part of M(βd) at the chain's own frequency, so that it
    goes on through the light cone. A mode lies where it is zero. The vectors have the period 2π in
    βd, so the phase of a cell with a mirror plane across z is 0 or π. If the band touches another,
    the status is BANDS_TOUCH.

    Args:
        chain: One particle or cell, and one real kd.
        beta_d: Picks the band whose eigenvalue is nearest to zero there, as at a guided mode.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        The `.phase`, from −π/2 to 3π/2. `.error` is its change when half the points are left out.

    Example:
        >>> for place in (0.45, 0.55):  # The closer pair is within a cell, and then across two.
        ...     dimers = dc.Chain(dc.Cell(dc.Particle(1.0, jnp.inf), [0, place]), kd=1.0)
        ...     print(f"{abs(dc.zak_phase(dimers, 2.0, m=0).phase) / jnp.pi:.2f}")
        0.00
        1.00
    """
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    without_substrate("`zak_phase`", chain, "Take the phase of the chain in a uniform host.")
    beta_d = as_real("beta_d", beta_d)
    valid &= require(jnp.isfinite(beta_d) & (beta_d.ndim == 0), "`beta_d` must be one real number.")
    return _zak_phase(bloch, valid, beta_d)


@jit
def _zak_phase(bloch: BlochMatrix, valid: Bool[Array, ""], beta_d: Float[Array, ""]) -> ZakPhase:
    kd, scale = bloch.kd, outer(bloch.scale)
    lattice = bloch.medium.bloch_sum(bloch.site, kd, bloch.scale)
    alpha = bloch.polarizability * scale
    inverse = pseudo_inverse(alpha)
    responds = alpha @ inverse
    zone = (jnp.arange(_POINTS, dtype=kd.dtype) + 0.5) * (math.tau / _POINTS)
    points = jnp.append(jnp.where(valid, beta_d, 1).astype(kd.dtype), zone)
    frame = responds @ (lattice.frame / bloch.scale[:, None])
    sums = lattice.at(points)
    matrices = inverse[None] - jnp.einsum("ia,pab,jb->pij", frame, sums, frame.conj())
    # What does not respond goes above every band.
    above = 4 * len(alpha) * jnp.abs(jax.lax.stop_gradient(matrices)).max()
    matrices += above * (jnp.eye(len(alpha), dtype=alpha.dtype) - responds)[None]
    matrices = (matrices + matrices.conj().mT) / 2
    values, bases = hermitian_eigenpairs(matrices)
    band = jnp.abs(values[0]).argmin()
    vectors = jax.vmap(_eigenvector, (0, 0, 0, None))(matrices[1:], values[1:], bases[1:], band)

    def overlaps(vectors: Complex[Array, "points n"]) -> Complex[Array, " points"]:
        return (vectors.conj() * jnp.roll(vectors, -1, axis=0)).sum(-1)

    fine, coarse = (-jnp.angle(overlaps(vectors[::step])).sum() for step in (1, 2))
    smooth = (jnp.abs(overlaps(vectors)) > _LEAST_OVERLAP).all()
    status = first_failure((valid, Status.INVALID_INPUT), (smooth, Status.BANDS_TOUCH))
    phase = nan_unless(status == Status.OK, wrap(fine - math.pi / 2) + math.pi / 2)
    return ZakPhase(status, jax.lax.stop_gradient(jnp.abs(wrap(fine - coarse))), phase)


def _eigenvector(
    matrix: Complex[Array, "n n"],
    values: Float[Array, " n"],
    basis: Complex[Array, "n n"],
    band: Array,
) -> Complex[Array, " n"]:
    """A known eigenvector with three derivatives, whatever ties the other eigenvalues have."""
    gaps = values - values[band]
    reduced = (basis * jnp.where(gaps == 0, 0, 1 / gaps)[None]) @ basis.conj().T

    def improve(_: Array, vector: Array) -> Array:
        image = matrix @ vector
        return vector - reduced @ (
            image - vector * (jnp.vdot(vector, image) / jnp.vdot(vector, vector))
        )

    return jax.lax.fori_loop(0, 3, improve, basis[:, band])
