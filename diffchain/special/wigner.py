"""Wigner's D-matrices, which turn spherical harmonics."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.jit import jit_static

# The spherical unit vectors of order −1, 0 and 1, one in each row.
SPHERICAL_VECTORS = np.array([[1, -1j, 0], [0, 0, math.sqrt(2)], [-1, -1j, 0]]) / math.sqrt(2)


@jit_static("lmax")
def wigner_matrices(rotation: Float[Array, "3 3"], lmax: int) -> Complex[Array, "lmax m m"]:
    """Dˡ for l = 1 … lmax at [l − 1, m′ + lmax, m + lmax], where Y_lm(R⁻¹r) = Σ Y_lm′(r)·Dˡ_m′m.

    Each degree is the top part of the product of the one below with D¹. That is a polynomial in
    the entries of R, so it is smooth where Euler's angles are not, and holds for a reflection.
    """
    dtype = jnp.result_type(rotation, 1j)
    vectors = SPHERICAL_VECTORS.astype(dtype)
    first = vectors.conj() @ rotation.astype(dtype) @ vectors.T

    def step(below: Array, coupling: Array) -> tuple[Array, Array]:
        matrix = jnp.einsum("aij,ab,jk,blk->il", coupling, first, below, coupling)
        return matrix, matrix

    zeroth = np.diag(np.arange(-lmax, lmax + 1) == 0).astype(dtype)
    return jax.lax.scan(step, jnp.asarray(zeroth), jnp.asarray(_clebsch_gordan(lmax), dtype))[1]


@functools.cache
def _clebsch_gordan(lmax: int) -> Float[np.ndarray, "lmax 3 m m"]:
    """⟨l − 1, m − μ; 1, μ | l, m⟩ at [l − 1, μ + 1, m + lmax, m − μ + lmax]."""
    table = np.zeros((lmax, 3, 2 * lmax + 1, 2 * lmax + 1))
    for degree in range(1, lmax + 1):
        for mu in (-1, 0, 1):
            for m in range(mu - degree + 1, mu + degree):
                ways = math.comb(degree + m, 1 + mu) * math.comb(degree - m, 1 - mu)
                share = ways / math.comb(2 * degree, 2)
                table[degree - 1, mu + 1, m + lmax, m - mu + lmax] = math.sqrt(share)
    return table
