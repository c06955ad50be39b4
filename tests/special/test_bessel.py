import jax
import mpmath
import numpy as np

from diffchain.special.bessel import bessel_k01

RADII = [1e-20, 1e-6, 0.1, 1.0, 2.499, 2.501, 4.0, 20.0, 300.0]
POINTS = np.outer(RADII, np.exp(0.25j * np.pi * np.arange(-3, 4))).ravel()


def test_values_and_derivatives_match_mpmath():
    values, slopes = jax.jit(lambda z: jax.jvp(bessel_k01, (z,), (1 + 0 * z,)))(POINTS)
    k0, k1, k2 = (np.array([complex(mpmath.besselk(n, z)) for z in POINTS]) for n in range(3))
    np.testing.assert_allclose(values, [k0, k1], rtol=1e-13)
    np.testing.assert_allclose(slopes, [-k1, -(k0 + k2) / 2], rtol=2e-13)
