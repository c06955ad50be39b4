"""The host's coupling between groups of particles as scalar waves, and their density over t.

    exp(iR)/R = ∫₀^∞ J₀(ρ·√(t² − 2it))·exp((i − t)z) dt,        R² = ρ² + z²

The trapezoid rule in log t holds that to rounding for z ≥ 2ρ. Separations are [rows, columns] along
z or [rows, columns, 3], in periods. On the axis the scalar waves have q = 0 alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain.coupling.angular import ascending_powers
from diffchain.coupling.block import Block
from diffchain.coupling.cylinder import cylinder_weights, regular_waves
from diffchain.coupling.translation import assemble, outgoing_waves, turning

Separations = Float[Array, "rows columns"] | Float[Array, "rows columns 3"]


def joined_blocks(matrices: Inexact[Array, "... i j k n"]) -> Inexact[Array, "... rows columns"]:
    """Join the matrices between each two particles into one matrix."""
    *batch, i, j, k, n = matrices.shape
    return matrices.swapaxes(-2, -3).reshape(*batch, i * k, j * n)


def scalar_waves(
    block: Block, kd: Inexact[Array, ""], apart: Separations
) -> Complex[Array, "rows columns p q"]:
    """The scalar waves h_p·y_pq that the block's coupling needs."""
    top = 2 * block.lmax
    if apart.ndim == 3:
        return jnp.moveaxis(outgoing_waves(top, kd, apart), 0, -2)
    waves = outgoing_waves(top, kd, jnp.pad(apart[..., None], ((0, 0), (0, 0), (2, 0))))
    return jnp.moveaxis(waves[..., top, None], 0, -2)


def density(
    block: Block, kd: Inexact[Array, ""], t: Complex[Array, "*nodes"], apart: Separations, lead: int
) -> Complex[Array, "*nodes rows columns p q"]:
    """The w(t)·exp(−`lead`·t) for which `scalar_waves` is ∫ w·exp((i·kd − t)m) dt, m periods on."""
    top, space, axes = 2 * block.lmax, apart.ndim == 3, (None,) * t.ndim
    rate, z = t[..., None, None], (apart[..., 2] if space else apart)[axes]
    along = (jnp.exp(1j * kd * z - rate * (z + lead)) / kd)[..., None]
    weights = jnp.moveaxis(cylinder_weights(top, 1 + 1j * t / kd), 0, -2)[..., None, None, :, :]
    if not space:
        return weights[..., top, None] * along[..., None]
    square = rate * (rate - 2j * kd)  # (κ·kd)²
    x, y = apart[..., 0], apart[..., 1]
    order = np.abs(np.arange(-top, top + 1))
    waves = regular_waves(top, square * (x * x + y * y)[axes] / 4)
    waves *= ascending_powers(square / (2 * kd), top)[..., order]
    return weights * (waves * turning(jax.lax.complex(x, y), top)[axes] * along)[..., None, :]


def as_matrices(
    block: Block, scalar: Complex[Array, "... rows columns p q"]
) -> Complex[Array, "... received emitted"]:
    """The coupling that these scalar waves stand for."""
    missing = scalar.shape[-2] - 1 - scalar.shape[-1] // 2
    scalar = jnp.pad(scalar, [(0, 0)] * (scalar.ndim - 1) + [(missing, missing)])
    return joined_blocks(assemble(block, block, jnp.moveaxis(scalar, -2, 0)))
