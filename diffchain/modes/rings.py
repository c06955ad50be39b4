"""Poles that may be double, as symmetry makes many when all orders m are solved together.

Each is described by integrals on a ring about it, which stay smooth at a double pole.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain.coupling.lattice import mirrored_offset
from diffchain.coupling.response import outer
from diffchain.modes.bloch_matrix import BlochMatrix, Partner, Roots, unit_roots

# The next pole is 8 radii away or more, so 16 points leave an error of 8⁻¹⁶, or 4e-15.
_RING = np.exp(1j * math.tau * (np.arange(16) + 0.5) / 16)
_SAME_RING = 3e-5  # Poles this close share a ring.


def ring_roots(
    bloch: BlochMatrix,
    side: Int[Array, " poles"],
    log_offset: Complex[Array, " poles"],
    found: Bool[Array, " poles"],
    distance: Float[Array, "poles poles"],
) -> tuple[Roots, Float[Array, " poles"]]:
    """Describe the poles, and give the distance to the nearest pole outside each ring.

    `distance[i, j]` is how far pole j lies from pole i in the latter's chart.
    """
    index = jnp.arange(found.size)
    scale = 1 + 0.01 * jnp.abs(log_offset)
    close = distance < _SAME_RING * scale[:, None]
    paired, second = close.any(axis=1), (close & (index[None] < index[:, None])).any(axis=1)
    # A pair must be split the same way, so both use the first one's ring.
    owner = jnp.where(second & (side == side[close.argmax(axis=1)]), close.argmax(axis=1), index)
    room = jnp.where(close, jnp.inf, distance).min(axis=1)
    clear = jnp.minimum(room, _to_other_cut(jax.lax.stop_gradient(bloch.kd), log_offset))
    radius = jnp.minimum(clear / 8, 0.02 * scale)[owner]
    centre = log_offset[owner]

    ring = radius[:, None] * jnp.asarray(_RING, centre.dtype)[None]
    inverse = bloch.inverse(side[:, None], centre[:, None] + ring)
    residue, moment = (
        jnp.einsum("pr,prij->pij", ring**k, inverse) * outer(bloch.scale)[None] / _RING.size
        for k in (1, 2)
    )
    stand_in = jnp.diag(jnp.arange(bloch.site.size, 0, -1)).astype(residue.dtype)[None]
    residue = jnp.where(found[:, None, None], residue, stand_in)
    shift, right, left, partner = jax.vmap(_split)(residue, moment, paired & found, second)

    back = 1 / bloch.scale[None]
    partner = partner._replace(vector=partner.vector * back, dual=partner.dual * back)
    at = centre + jnp.where(found, shift, 0)
    return unit_roots(Roots(at, right * back, left * back, jnp.ones_like(at), partner)), room


def _to_other_cut(kd: Float[Array, ""], log_offset: Complex[Array, " poles"]) -> Array:
    """The distance to the other side's branch cut, in this side's chart."""
    offset = jnp.exp(log_offset)
    other = mirrored_offset(kd, offset)
    gap = jnp.where(other.imag > 0, jnp.abs(other.real), jnp.abs(other))
    return jnp.log1p(gap / jnp.abs(offset))


def _rank_one(
    matrix: Complex[Array, "n n"],
) -> tuple[Complex[Array, " n"], Complex[Array, " n"], Int[Array, ""]]:
    """Take one step of pivoted elimination, shared so that a Hermitian matrix gives v and v*."""
    size = jnp.abs(jnp.diagonal(matrix))
    pivot = jnp.argmax(size > 0.7 * size.max())  # The first of equals, whatever the rounding.
    phase = matrix[pivot, pivot] / jnp.abs(matrix[pivot, pivot])
    root = jnp.sqrt(jnp.abs(matrix[pivot, pivot]))
    return matrix[:, pivot] / (root * phase), matrix[pivot] / root, pivot


def _split(
    residue: Complex[Array, "n n"],
    moment: Complex[Array, "n n"],
    paired: Bool[Array, ""],
    second: Bool[Array, ""],
) -> tuple[Complex[Array, ""], Complex[Array, " n"], Complex[Array, " n"], Partner]:
    """One pole's position and factors from Σ right·leftᵀ and Σ position·right·leftᵀ in its ring."""
    right_1, left_1, first = _rank_one(residue)
    spare = jnp.diag(jnp.arange(len(residue)) != first).astype(residue.dtype)
    right_2, left_2, other = _rank_one(
        jnp.where(paired, residue - jnp.outer(right_1, left_1), spare)
    )
    right, left = jnp.stack([right_1, right_2], axis=1), jnp.stack([left_1, left_2])
    pivots = jnp.stack([first, other])
    (a, b), (c, d) = _invert(right[pivots]) @ moment[pivots][:, pivots] @ _invert(left[:, pivots])

    # A unitary step makes the 2 × 2 matrix of positions triangular, and a shear diagonal. Each is
    # skipped if it would act on rounding noise, as for a pair that symmetry keeps equal.
    noise = 1e5 * jnp.finfo(residue.dtype).eps
    half = (a - d) / 2
    turns = paired & (jnp.abs(half**2 + b * c) > noise**2)
    gap = jnp.sqrt(jnp.where(turns, half**2 + b * c, 1))
    gap *= jnp.where((gap * half.conj()).real < 0, -1, 1)
    tangent = jnp.where(turns, c / jnp.where(turns, half + gap, 1), 0)
    unitary = jnp.array([[1, -tangent.conj()], [tangent, 1]]) / jnp.sqrt(
        1 + tangent * tangent.conj()
    )
    (a, b), (c, d) = unitary.conj().T @ jnp.array([[a, b], [c, d]]) @ unitary
    shears = turns & (jnp.abs(b) > noise * 1e-3) | turns & (jnp.abs(a - d) > 1e-6)
    basis = unitary @ jnp.array(
        [[1, jnp.where(shears, b / jnp.where(shears, d - a, 1), 0)], [0, 1]]
    )
    which = second.astype(int)
    right, left = right @ basis, _invert(basis) @ left
    # What a skipped step leaves off the diagonal is small, but its derivative need not be.
    rest = jnp.where(paired & ~shears, jnp.array([[a, b], [c, d]]), 0)
    into, out_of = rest[1 - which, which], rest[which, 1 - which]
    partner = Partner(
        midpoint=(rest[1 - which, 1 - which] - rest[which, which]) / 2,
        vector=right[:, 1 - which] * into,
        dual=left[1 - which] * out_of,
        round_trip=into * out_of,
    )
    return jnp.where(second, d, a), right[:, which], left[which], partner


def _invert(matrix: Complex[Array, "2 2"]) -> Complex[Array, "2 2"]:
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
