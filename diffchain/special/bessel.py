"""The modified Bessel functions K₀ and K₁ of a complex argument."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from diffchain.special.elementary import square_size
from diffchain.special.series import horner

Values = Complex[Array, "..."]

# Within it 15 terms of the series in z²/4 reach rounding. Beyond it they cancel, and the integral
# (DLMF 10.32.8) takes over.
_SERIES_RADIUS = 2.5
_ORDERS = range(15)
_I0 = [1 / math.factorial(k) ** 2 for k in _ORDERS]
_I1 = [c / (k + 1) for k, c in enumerate(_I0)]
_DIGAMMA = [sum(1 / j for j in range(1, k + 1)) - float(np.euler_gamma) for k in _ORDERS]
_K0 = [c * _DIGAMMA[k] for k, c in enumerate(_I0)]
_K1 = [c * (_DIGAMMA[k] + 0.5 / (k + 1)) for k, c in enumerate(_I1)]

# The midpoint rule converges geometrically on a Gaussian times an analytic function.
_STEP = 0.17
_SQUARED_NODES = (_STEP * (np.arange(36) + 0.5)) ** 2
_WEIGHTS = _STEP * np.exp(-_SQUARED_NODES)


@jax.custom_jvp
def bessel_k01(z: Values) -> tuple[Values, Values]:
    """K₀(z) and K₁(z) to 1e-13, for |arg z| ≤ 3π/4: wide enough for leaky waves."""
    small = jnp.abs(z) < _SERIES_RADIUS
    near = _series(jnp.where(small, z, 1))
    far = _integral(jnp.where(small, _SERIES_RADIUS, z))
    return jnp.where(small, near[0], far[0]), jnp.where(small, near[1], far[1])


@bessel_k01.defjvp
def _bessel_k01_jvp(
    primals: tuple[Values], tangents: tuple[Values]
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    (z,), (dz,) = primals, tangents
    k0, k1 = bessel_k01(z)
    return (k0, k1), (-k1 * dz, -(k0 + k1 / z) * dz)


def _series(z: Values) -> tuple[Values, Values]:
    half = z / 2
    coefficients = np.array([_I0, _I1, _K0, _K1]).T.reshape(-1, 4, *(1,) * z.ndim)
    i0, i1, k0, k1 = horner(list(coefficients.astype(z.real.dtype)), (half * half)[None])
    log = jnp.log(half)
    return k0 - log * i0, 1 / z + half * (log * i1 - k1)


def _integral(z: Values) -> tuple[Values, Values]:
    """K₀ and K₁ of a large argument, by quadrature.

    K_ν = √(2/z)·exp(−z)·∫ exp(−s²)·(2s²)^ν·(1 + s²/2z)^(ν − ½) ds over s > 0.
    """
    scale = 0.5 / z

    def add(sums: tuple[Values, Values], node: Array) -> tuple[tuple[Values, Values], None]:
        square, weight = node
        base = 1 + square * scale
        # The inverse root in real operations, which vectorize. Its phase is below 3π/8.
        size = jnp.sqrt(square_size(base))
        real = jnp.sqrt((size + base.real) / 2)
        term = jax.lax.complex(real * weight / size, base.imag * weight / (-2 * real * size))
        return (sums[0] + term, sums[1] + 2 * square * base * term), None

    nodes = jnp.asarray(np.stack([_SQUARED_NODES, _WEIGHTS], axis=1), z.real.dtype)
    (zeroth, first), _ = jax.lax.scan(add, (jnp.zeros_like(z), jnp.zeros_like(z)), nodes)
    front = 2 * jnp.sqrt(scale) * jnp.exp(-z)
    return front * zeroth, front * first
