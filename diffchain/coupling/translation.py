"""The coupling in any direction: Σ_p table(p) · h_p(r) · y_pq(r̂), with q the change of order.

y_pq is the spherical harmonic with y_p0 = P_p. It is a polynomial in r̂, so derivatives hold on
the axis too. The tables follow from the plane waves that make up a regular wave.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain.coupling.angular import (
    HELICITIES,
    ascending_powers,
    reduced,
    strengths,
    wigner_samples,
)
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.dyad import dyad_at
from diffchain.particles.multipoles import Multipoles


def translation(
    rows: Block, columns: Block, kd: Inexact[Array, ""], separation: Float[Array, "*pairs 3"]
) -> Complex[Array, "*pairs k n"]:
    """The waves `rows` at r of the multipoles `columns` at r′. r − r′ must not be 0."""
    if rows.lmax == columns.lmax == 1:
        matrix = DIPOLES.converted(dyad_at(kd, separation).conj(), columns).conj()
        return DIPOLES.converted(matrix.mT, rows).mT
    return assemble(rows, columns, outgoing_waves(rows.lmax + columns.lmax, kd, separation))


def outgoing_waves(
    top: int, kd: Inexact[Array, ""], separation: Float[Array, "*pairs 3"]
) -> Complex[Array, "p *pairs q"]:
    """The scalar waves h_p·y_pq up to the degree `top`."""
    distance = jnp.sqrt(jnp.sum(separation * separation, axis=-1))
    x, y, z = jnp.unstack(separation / distance[..., None], axis=-1)
    around = turning(jax.lax.complex(x, y), top)
    return _hankel(top, kd * distance)[..., None] * harmonic_polynomials(top, z) * around[None]


def turning(across: Complex[Array, "*points"], top: int) -> Complex[Array, "*points q"]:
    """The factors (x + iy)^q, or (x − iy)^|q| for q < 0, for q from −`top` to `top`."""
    powers = ascending_powers(across, top)
    return jnp.concatenate([powers[..., :0:-1].conj(), powers], axis=-1)


def harmonic_polynomials(top: int, z: Inexact[Array, "*points"]) -> Inexact[Array, "p *points q"]:
    """The harmonics y_pq, divided by their factors of `turning`."""
    order = np.arange(-top, top + 1)
    halves = (0.5 ** abs(order)).astype(z.real.dtype)
    return reduced(order, 0 * order, top, z) * halves[(None,) * (z.ndim + 1)]


def plane_wave_matrix(block: Block, k: Inexact[Array, "*waves 3"]) -> Complex[Array, "*waves 3 n"]:
    """The block's components of a plane wave along the unit vector k, for E along each axis.

    They are polynomials in k, which may be complex, as for an evanescent wave.
    """
    top, (x, y, z), axes = block.lmax, jnp.unstack(k + 0j, axis=-1), (None,) * (k.ndim - 1)
    lowering, raising = ascending_powers(jnp.stack([x + 1j * y, x - 1j * y]), top)
    around = jnp.concatenate([lowering[..., :0:-1], raising], axis=-1)
    harmonics = jnp.moveaxis(harmonic_polynomials(top, z) * around[None], 0, -2)
    degree, order, magnetic = (part.astype(np.int32) for part in block.waves)
    up, own, down = (
        harmonics[..., degree, np.clip(order + step, -top, top) + top]
        * size.astype(z.real.dtype)[axes]
        for step, size in (
            (1, np.sqrt((degree - order) * (degree + order + 1)) / 2),
            (0, order),
            (-1, np.sqrt((degree + order) * (degree - order + 1)) / 2),
        )
    )
    # The conjugate of L·Y is a magnetic wave's field, and its product with k an electric one's.
    field = jnp.stack([up + down, 1j * (up - down), own], axis=-2)
    field = jnp.where(
        magnetic[axes][..., None, :] > 0, field, 1j * jnp.cross(field, k[..., None], axis=-2)
    )
    front = strengths(block.waves)[0] * np.sqrt(2 / (degree * (degree + 1)))
    return block.from_waves(field * front.astype(field.dtype)[axes][..., None, :])


def dipole_fields(block: Block, vector: Inexact[Array, " n"]) -> Complex[Array, "p q 6"]:
    """The field (E, η₀H) of these multipoles, as a multiple of each scalar wave h_p·y_pq."""
    rows, waves, top = DIPOLES.waves, block.waves, block.lmax + 1
    values = block.as_waves(vector)
    change = waves.order[None] - rows.order[:, None] == np.arange(-top, top + 1)[:, None, None]
    table = _table(DIPOLES, block)[:, None] * change[None]
    return DIPOLES.from_waves(jnp.tensordot(table.astype(values.dtype), values, 1))


@functools.cache
def dipole_field_table(block: Block) -> Complex[np.ndarray, "p q 6 n"]:
    """The `dipole_fields` of each component in the half plane φ = 0, where q ≥ 0 is enough."""
    change = block.waves.order[None] - DIPOLES.waves.order[:, None]
    folded = abs(change) == np.arange(block.lmax + 2)[:, None, None]
    table = (_table(DIPOLES, block) * (-1.0) ** np.minimum(change, 0))[:, None] * folded
    table = np.asarray(DIPOLES.embedding).conj().T @ table
    return table if block.embedding is None else table @ block.embedding


def _hankel(top: int, r: Inexact[Array, "*pairs"]) -> Complex[Array, "p *pairs"]:
    """The Hankel functions h_0 … h_top, by recurrence upwards, the way in which they grow."""

    def step(pair: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], Array]:
        below, here = pair
        return (here, factor * inverse * here - below), here

    inverse = 1 / r
    wave = jnp.exp(1j * r) * inverse
    factors = jnp.arange(1, 2 * top + 2, 2, dtype=r.real.dtype)
    return jax.lax.scan(step, (wave, -1j * wave), factors)[1]


@functools.cache
def _table(rows: Block, columns: Block) -> Complex[np.ndarray, "p rows columns"]:
    """The factor of h_p·y_pq between each two spherical waves."""
    top, first, second = rows.lmax + columns.lmax, rows.waves, columns.waves
    cosine, weights = np.polynomial.legendre.leggauss(top + 1)

    def samples(waves: Multipoles) -> Complex[np.ndarray, "2 waves nodes"]:
        each = np.arange(len(waves.order))
        values = [wigner_samples(waves.order, 0 * each + s, top, cosine) for s in HELICITIES]
        return strengths(waves)[..., None] * np.array(values)[:, waves.degree, each]

    products = np.einsum("sik,sjk,k->ijk", samples(first), samples(second).conj(), weights / 2)
    order = np.arange(-top, top + 1)
    change = second.order[None] - first.order[:, None] + top
    harmonics = wigner_samples(order, 0 * order, top, cosine)
    table = np.array([(products * harmonic[change]).sum(-1) for harmonic in harmonics])
    p = np.arange(top + 1)[:, None, None]
    # h_p grows so fast that the rounding in an entry that should vanish would swamp the rest.
    allowed = p <= np.add.outer(first.degree, second.degree)
    allowed &= (p + np.add.outer(*(w.degree + w.magnetic for w in (first, second)))) % 2 == 0
    return table * allowed * (2 * p + 1) * np.array([1j, -1, -1j, 1])[p % 4]


def assemble(
    rows: Block, columns: Block, scalar: Complex[Array, "p *pairs q"]
) -> Complex[Array, "*pairs k n"]:
    """Sum the scalar waves over p into the coupling, with one product for each two orders."""
    (m, i, a), (n, j, b) = _by_order(rows), _by_order(columns)
    table = np.zeros((len(scalar), len(m), len(n), 2 * rows.lmax, 2 * columns.lmax), complex)
    place = i[:, None], j[None], a[:, None], b[None]
    table[:, *place] = _table(rows, columns)
    scalar = scalar[..., n[None] - m[:, None] + len(scalar) - 1]
    matrix = jnp.einsum("p...ij,pijab->...ijab", scalar, table.astype(scalar.dtype))[..., *place]
    return rows.from_waves(columns.from_waves(matrix.conj()).conj().mT).mT


def _by_order(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The orders, and each wave's place among them and within its order."""
    orders, which = np.unique(block.waves.order, return_inverse=True)
    return orders, which, 2 * (block.waves.degree - 1) + block.waves.magnetic
