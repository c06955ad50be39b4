"""Polylogarithms of orders 0 to 3 in the whole complex plane."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from diffchain._checks import as_inexact
from diffchain.special.series import ZETA_2, ZETA_3, horner, tail_coefficients

Values = Complex[Array, "..."]

# Within this |log|z|| the series in log z is used, beyond it the series in z or 1/z.
# Both gain a factor of 3.5 a term there.
_ANNULUS = 1.25
_TERMS = {64: 28, 32: 13}


def polylog(s: int, z: Any) -> Values:
    """The polylogarithm Li_s(z) on its principal sheet.

    On the cut z > 1 the value is the limit from below, as in mpmath. A z whose modulus is within
    rounding of 1 counts as on the unit circle, so `polylog(s, exp(1j * φ))` holds for tiny φ.

    Args:
        s: The order: 0, 1, 2 or 3, as a Python integer.
        z: Real or complex numbers of any shape.

    Returns:
        Complex values. Orders 0 and 1 are infinite at z = 1.
    """
    if not isinstance(s, int | np.integer) or not 0 <= s <= 3:
        raise ValueError(f"`s` must be the integer 0, 1, 2 or 3 (static under jit), not {s!r}.")
    return _polylog(int(s), as_inexact("z", z) + 0j)


@functools.partial(jax.jit, static_argnums=0)
def _polylog(s: int, z: Values) -> Values:
    if s == 0:
        return jnp.where(z == 1, jnp.inf, z / (1 - z))
    tiny = jnp.abs(z) < 1e-3  # The logarithm would spoil the derivatives at z = 0.
    away = jnp.where(tiny, 0.5, z)
    close = jnp.abs(away - 1) < 0.5
    mu = jnp.where(close, jnp.log1p(jnp.where(close, away - 1, 0)), jnp.log(away))
    on_circle = (jnp.abs(mu.real) < 0.5 * jnp.finfo(z.dtype).eps) & (z.imag != 0)
    mu -= jax.lax.stop_gradient(jnp.where(on_circle, mu.real, 0))
    series = horner([0, *(n**-s for n in range(1, 9))], jnp.where(tiny, z, 0))
    return jnp.where(tiny, series, polylogs_of_exp(mu, log_of_negative(mu))[s - 1])


def log_of_negative(mu: Values) -> Values:
    """log(−μ), with imaginary part +π for μ > 0 whatever the sign of its zero."""
    value = jnp.log(-mu)
    # XLA's complex logarithm is some 100 roundings out near |μ| = 0.77, and its real one is not.
    value += jax.lax.stop_gradient(jnp.log(jnp.abs(mu)) - value.real)
    value = jnp.where((mu.imag == 0) & (value.imag < 0), value + 2j * math.pi, value)
    return jnp.where(mu == 0, -jnp.inf, value)


@jax.custom_jvp
def polylogs_of_exp(mu: Values, log_minus_mu: Values) -> tuple[Values, Values, Values]:
    """Li_1, Li_2 and Li_3 of exp(μ), for |Im μ| ≤ π.

    The caller supplies log(−μ): then μ may be smaller than any float, and a logarithm whose
    imaginary part passes ±π continues the functions across their cut.
    """
    near, outside = jnp.abs(mu.real) <= _ANNULUS, mu.real > 0
    y = jnp.where(near, -mu * mu, jnp.exp(jnp.where(outside, -mu, mu)))
    first, second, third = _series(y, near)

    log = jnp.where(mu == 0, 0, log_minus_mu)
    around_one = (
        first - mu / 2 - log_minus_mu,
        ZETA_2 + mu * (1 - log - mu / 4 + second),
        ZETA_3 + mu * (ZETA_2 + mu * (0.75 - log / 2 - mu / 12 + third)),
    )
    turn = mu + jnp.where(log.imag > 0, 1j * math.pi, -1j * math.pi)
    inverted = (first - turn, -second - ZETA_2 - turn**2 / 2, third - ZETA_2 * turn - turn**3 / 6)
    li_1, li_2, li_3 = (
        jnp.where(near, a, jnp.where(outside, b, c))
        for a, b, c in zip(around_one, inverted, (first, second, third), strict=True)
    )
    return li_1, li_2, li_3


def _series(y: Values, near: Array) -> Complex[Array, "3 ..."]:
    """For each order, the tail of the series in log z where `near`, and Σ yⁿ/nˢ elsewhere."""
    terms = _TERMS[jnp.finfo(y.dtype).bits]
    n = np.arange(1.0, terms + 1)
    table = np.array([[tail_coefficients(s, terms), n**-s] for s in (1, 2, 3)], y.real.dtype)
    table = np.moveaxis(table, 2, 0)[::-1].reshape(terms, 3, 2, *(1,) * y.ndim)

    def step(total: Values, row: Any) -> tuple[Values, None]:
        return (total + jnp.where(near[None], row[:, 0], row[:, 1])) * y[None], None

    # A loop of short unrolled runs compiles several times faster than the whole polynomial.
    return jax.lax.scan(step, jnp.zeros((3, *y.shape), y.dtype), table, unroll=4)[0]


@polylogs_of_exp.defjvp
def _polylogs_jvp(
    primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[tuple[Values, Values, Values], tuple[Values, Values, Values]]:
    mu, d_mu, d_log = primals[0], *tangents
    li_1, li_2, _ = values = polylogs_of_exp(*primals)
    return values, (_mu_times_li_0(mu) * d_log, li_1 * d_mu, li_2 * d_mu)


def _mu_times_li_0(mu: Values) -> Values:
    """μ/(exp(−μ) − 1), smooth through μ = 0 and free of overflow."""
    small, outside = jnp.abs(mu) < 0.1, mu.real > 0
    even = [-1.0, *(2 * (k + 1) * c for k, c in enumerate(tail_coefficients(1, 5).tolist()))]
    inward = jnp.where(small, -1, jnp.where(outside, -mu, mu))
    direct = jnp.where(outside, 1, jnp.exp(inward)) * inward / -jnp.expm1(inward)
    return jnp.where(small, horner(even, -jnp.where(small, mu * mu, 0)) - mu / 2, direct)
