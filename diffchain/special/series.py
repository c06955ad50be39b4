"""The series that the polylogarithms and the Clausen functions share.

Near μ = 0, Li_s(exp μ) is a logarithm plus a power series whose tail has the coefficients
c_k = ζ(2k) / (k·(2π)^2k), integrated s − 1 times (DLMF 25.12.12, at whole s):

    Li_s(exp μ) = head(μ) + μˢ⁻¹·(tail(−μ²) − log(−μ)/(s − 1)!)
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

# Beyond this order 1/s! leaves the range of float32.
MAX_ORDER = 32


@functools.cache
def _bernoulli(n: int) -> Fraction:
    if n == 0:
        return Fraction(1)
    return -sum((math.comb(n + 1, k) * _bernoulli(k) for k in range(n)), Fraction()) / (n + 1)


@functools.cache
def zeta(n: int) -> float:
    """Riemann's ζ(n) for a whole n >= 2, by Euler and Maclaurin's sum."""
    cut = Fraction(12)
    total = sum(Fraction(k) ** -n for k in range(1, 12)) + cut ** (1 - n) / (n - 1) + cut**-n / 2
    for k in range(2, 22, 2):
        total += (
            _bernoulli(k) * math.perm(n + k - 2, k - 1) / math.factorial(k) * cut ** (1 - n - k)
        )
    return float(total)


def head_coefficients(order: int) -> Float[np.ndarray, " {order}+1"]:
    """Coefficients of Li_s(exp μ) up to μˢ, lowest first, without −μˢ⁻¹·log(−μ)/(s − 1)!."""
    harmonic = sum(1 / k for k in range(1, order))
    numerators = [*map(zeta, range(order, 1, -1)), harmonic, -0.5]
    return np.array([c / math.factorial(k) for k, c in enumerate(numerators)])


def tail_coefficients(order: int, terms: int) -> Float[np.ndarray, " terms"]:
    """Coefficients of the tail: c_k·(2k)!/(2k + order − 1)! for k = 1 … `terms`."""
    return np.array(
        [
            float(abs(_bernoulli(2 * k)) / (2 * k * math.factorial(2 * k + order - 1)))
            for k in range(1, terms + 1)
        ]
    )


def economized(
    series: Float[np.ndarray, " _"] | Sequence[float], domain: tuple[float, float], terms: int
) -> list[float]:
    """The few coefficients that stand in best for a long power series on this interval."""
    chebyshev = np.polynomial.Polynomial(series).convert(domain, np.polynomial.Chebyshev)
    shortened = chebyshev.truncate(terms).convert(kind=np.polynomial.Polynomial)
    return [float(coefficient.real) for coefficient in shortened.coef]


def horner(coefficients: Sequence[Any], y: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Evaluate a polynomial at y, lowest power first. The loop is unrolled so that it fuses."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * y + coefficient
    return total


def powers(x: Inexact[Array, "..."], exponents: Int[np.ndarray, "..."]) -> Inexact[Array, "..."]:
    """x to whole powers, which broadcast with it. Unlike `pow`, squaring is smooth at 0."""
    total = jnp.where(exponents & 1 == 1, x, 1)
    for bit in range(1, int(exponents.max()).bit_length()):
        # A square that is not needed might overflow, and spoil a derivative.
        x = jnp.where(exponents >> bit > 0, x, 1) ** 2
        total *= jnp.where(exponents >> bit & 1 == 1, x, 1)
    return total


def geometric_tail(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """q/(1 − q) for q = exp(x), without overflow. It is a pole's error in a trapezoid rule."""
    small = x.real < 0
    q = jnp.exp(jnp.where(small, x, -x))
    return jnp.where(small, q, -1) / (1 - q)
