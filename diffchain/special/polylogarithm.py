"""Polylogarithms of whole order in the whole complex plane."""

import functools
import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import as_inexact
from diffchain._base.types import NumberArray
from diffchain.special import elementary
from diffchain.special.series import (
    MAX_ORDER,
    head_coefficients,
    horner,
    powers,
    tail_coefficients,
    zeta,
)

Values = Complex[Array, "..."]

# Within this |log|z|| the series in log z is used, beyond it the series in z or 1/z.
# Both gain a factor of 3.5 a term there.
_ANNULUS = 1.25
_TERMS = {64: 28, 32: 13}


def polylog(s: int, z: NumberArray) -> Values:
    """The polylogarithm Li_s(z) on its principal sheet.

    On the cut z > 1 the value is the limit from below, as in mpmath. A z whose modulus is within
    rounding of 1 counts as on the unit circle, so `polylog(s, exp(1j * φ))` holds for tiny φ.

    Args:
        s: The order: from 0 to 32, as a Python integer.
        z: Real or complex numbers of any shape.

    Returns:
        Complex values. Orders 0 and 1 are infinite at z = 1.

    Example:
        >>> print(f"{dc.polylog(2, 1.0).real:.10f}")  # π²/6
        1.6449340668
    """
    if not isinstance(s, int | np.integer) or not 0 <= s <= MAX_ORDER:
        raise ValueError(
            f"`s` must be an integer from 0 to {MAX_ORDER} (static under jit), not {s!r}."
        )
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
    return jnp.where(tiny, series, _orders(range(s, s + 1), mu, log_of_negative(mu))[0])


def log_of_negative(mu: Values) -> Values:
    """log(−μ), with imaginary part +π for μ > 0 whatever the sign of its zero."""
    value = elementary.log(-mu)
    value = jnp.where((mu.imag == 0) & (value.imag < 0), value + 2j * math.pi, value)
    return jnp.where(mu == 0, -jnp.inf, value)


def polylogs_of_exp(
    mu: Values, log_minus_mu: Values, highest: int = 3, lowest: Literal[0, 1] = 0
) -> Complex[Array, "orders ..."]:
    """Li_`lowest` … Li_`highest` of exp(μ), for |Im μ| ≤ π, with the order on the first axis.

    The caller supplies log(−μ): then μ may be smaller than any float, and a logarithm whose
    imaginary part passes ±π continues the functions across their cut. Li_0 is then infinite, and
    has no derivative.
    """
    positive = _orders(range(1, highest + 1), mu, log_minus_mu)
    if lowest == 1:
        return positive
    pole = log_minus_mu.real < math.log(jnp.finfo(mu.dtype).tiny) + 1
    li_0 = -_mu_times_li_0(mu) * jnp.exp(-jnp.where(pole, 0, log_minus_mu))
    return jnp.concatenate([jnp.where(pole, jnp.inf, li_0)[None], positive])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _orders(orders: range, mu: Values, log_minus_mu: Values) -> Complex[Array, "s ..."]:
    near, outside = jnp.abs(mu.real) <= _ANNULUS, mu.real > 0
    series, polynomial, factors = (
        np.expand_dims(table[..., orders[0] - 1 :], tuple(range(-mu.ndim, 0))).astype(mu.real.dtype)
        for table in _tables(orders[-1], _TERMS[jnp.finfo(mu.dtype).bits])
    )
    log = jnp.where(mu == 0, 0, log_minus_mu)
    turn = mu + jnp.where(log.imag > 0, 1j * math.pi, -1j * math.pi)
    y = jnp.where(near, -mu * mu, elementary.exp(_inward(mu)))
    tail = _either(series, near, y) * y[None]
    head = _either(polynomial, near, jnp.where(near, mu, turn))

    below = np.reshape(orders, factors[0].shape) - 1
    around_one = head + powers(mu[None], below) * (tail - factors[0] * log[None])
    # Only Li_1 diverges with the logarithm.
    around_one = jnp.where((below == 0) & (mu == 0)[None], -log_minus_mu[None], around_one)
    far = jnp.where(outside[None], head + factors[1] * tail, tail)
    return jnp.where(near[None], around_one, far)


@functools.cache
def _tables(highest: int, terms: int) -> tuple[Float[np.ndarray, "..."], ...]:
    """Two tables [power, near or far, order] of series and of polynomials, and two factors.

    Far from the circle the series is Σ yⁿ/nˢ, and the polynomial is that of the inversion formula,
    Li_s(z) = (−1)ˢ⁻¹·Li_s(1/z) − Σ 2η(k)·log(−z)ˢ⁻ᵏ/(s − k)! over even k.
    """
    series, polynomial = np.zeros((terms, 2, highest)), np.zeros((highest + 1, 2, highest))
    for s in range(1, highest + 1):
        series[..., s - 1] = np.c_[tail_coefficients(s, terms), np.arange(1.0, terms + 1) ** -s]
        polynomial[: s + 1, 0, s - 1] = head_coefficients(s)
        for k in range(0, s + 1, 2):
            twice_eta = (2 - 2.0 ** (2 - k)) * zeta(k) if k else 1
            polynomial[s - k, 1, s - 1] = -twice_eta / math.factorial(s - k)
    return (
        series,
        polynomial,
        np.array([[1 / math.factorial(k), (-1) ** k] for k in range(highest)]).T,
    )


def _either(table: Float[np.ndarray, "powers 2 s ..."], near: Array, y: Values) -> Array:
    """Evaluate each order's first polynomial in y where `near`, and its second elsewhere."""

    def step(total: Values, row: JaxOrNumPy) -> tuple[Values, None]:
        return total * y[None] + jnp.where(near[None], row[0], row[1]), None

    # A loop of short unrolled runs compiles several times faster than the whole polynomial.
    rows = np.pad(table, [(0, -len(table) % 4)] + [(0, 0)] * (table.ndim - 1))[::-1]
    return jax.lax.scan(step, jnp.zeros((table.shape[2], *y.shape), y.dtype), rows, unroll=4)[0]


@_orders.defjvp
def _orders_jvp(
    orders: range, primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[Values, Values]:
    mu, d_mu, d_log = primals[0], *tangents
    if orders[0] > 1:
        values = _orders(range(orders[0] - 1, orders.stop), *primals)
        return values[1:], values[:-1] * d_mu[None]
    values = _orders(orders, *primals)
    return values, jnp.concatenate([(_mu_times_li_0(mu) * d_log)[None], values[:-1] * d_mu[None]])


def _inward(mu: Values) -> Values:
    """The logarithm of z or of 1/z, whichever lies in the unit disc."""
    return jnp.where(mu.real > 0, -mu, mu)


def _mu_times_li_0(mu: Values) -> Values:
    """μ/(exp(−μ) − 1), smooth through μ = 0 and free of overflow."""
    small, inward = elementary.square_size(mu) < 0.25, _inward(mu)
    even = [-1.0, *(2 * (k + 1) * c for k, c in enumerate(tail_coefficients(1, 7).tolist()))]
    z = elementary.exp(inward)  # The series has computed the same.
    direct = jnp.where(mu.real > 0, 1, z) * inward * elementary.reciprocal(1 - z * ~small)
    return jnp.where(small, horner(even, -jnp.where(small, mu * mu, 0)) - mu / 2, direct)
