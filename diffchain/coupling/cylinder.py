"""A row of spherical waves in a Bloch wave, as cylindrical harmonics.

With lengths in k·r, a row of h_0 gives −2i/kd·K₀(κρ)·exp(iβz) for each space harmonic, and
h_p·y_pq is i⁻ᵖ·y_pq(−i∇) of h_0.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from diffchain.coupling.translation import harmonic_polynomials
from diffchain.special.bessel import bessel_k01


def cylinder_weights(top: int, axial: Complex[Array, "*terms"]) -> Complex[Array, "p *terms q"]:
    """The factor of κ^|q|·K_|q|·exp(iqφ) in h_p·y_pq, for a wave with β/k = `axial`."""
    turns = np.abs(np.arange(-top, top + 1))[None] - np.arange(top + 1)[:, None] - 1
    phases = np.array([1, 1j, -1, -1j])[turns % 4].astype(axial.dtype)
    return harmonic_polynomials(top, axial) * phases.reshape(top + 1, *(1,) * axial.ndim, -1)


def radial_waves(
    top: int, kappa: Complex[Array, "..."], rho: Inexact[Array, "..."]
) -> Complex[Array, "... q"]:
    """The waves κ^|q|·K_|q|(κρ) for q from −`top` to `top`, which are finite on the light line."""
    k0, k1 = bessel_k01(kappa * rho)
    waves = [k0, kappa * k1]
    for q in range(1, top):
        waves.append(kappa**2 * waves[-2] + 2 * q / rho * waves[-1])
    return jnp.stack(waves[:0:-1] + waves, axis=-1)


def regular_waves(top: int, quarter: Complex[Array, "..."]) -> Complex[Array, "... q"]:
    """Sum J_|q|(x)·(2/x)^|q| from `quarter` = x²/4, to the rounding of exp|x| for |x| ≤ 35."""
    order = np.arange(top + 1).astype(quarter.real.dtype)[(None,) * quarter.ndim]

    def step(total: Array, j: Array) -> tuple[Array, None]:
        return 1 - total * quarter[..., None] / (j * (j + order)), None

    one = jnp.ones((*quarter.shape, order.size), quarter.dtype)
    total = jax.lax.scan(step, one, jnp.arange(56, 0, -1, dtype=order.dtype))[0]
    total /= np.vectorize(math.gamma)(order + 1).astype(order.dtype)
    return jnp.concatenate([total[..., :0:-1], total], axis=-1)
