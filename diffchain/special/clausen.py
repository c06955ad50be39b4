"""The polylogarithms on the unit circle: one logarithm, and short polynomials in the angle."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain.special.series import (
    economized,
    head_coefficients,
    horner,
    powers,
    tail_coefficients,
    zeta,
)

Real = Float[Array, "..."]
Orders = Float[Array, "orders ..."]

# Terms kept for orders 1, 2 and 3. Each one gains a factor of 14.
_TERMS = {64: (13, 12, 11), 32: (6, 5, 4)}
_ANY_ORDER_TERMS = {64: 14, 32: 7}
# 2π less its nearest float64.
_TWO_PI_ROUNDING = 2.4492935982947064e-16


def reduce_angle(a: Real, b: Real) -> tuple[Real, Real]:
    """The angle a + b less the nearest multiple of 2π, and the number of turns taken off.

    The sum's rounding error is carried along, since the result feeds a logarithm. A result
    within rounding of a whole turn is 0, so that βd = 2π − kd lies on the light line.
    """
    total = a + b
    b_seen = total - a
    rounding = jax.lax.stop_gradient((a - (total - b_seen)) + (b - b_seen))
    turns = jnp.round(total * (1 / math.tau))
    precision = jnp.finfo(total.dtype)
    # The head of 2π has half the digits, so that its product with `turns` is exact.
    head = math.ldexp(round(math.ldexp(math.tau, precision.nmant // 2)), -(precision.nmant // 2))
    angle = (total - turns * head) + (rounding - turns * (math.tau - head + _TWO_PI_ROUNDING))
    whole = jnp.abs(angle) < jnp.abs(turns) * (math.pi * float(precision.eps))
    return angle - jax.lax.stop_gradient(jnp.where(whole, angle, 0)), turns


@functools.cache
def _fitted(order: int, bits: int) -> list[float]:
    """The series' tail as a polynomial in φ², economized on |φ| ≤ π."""
    return economized(tail_coefficients(order, 32), (0, math.pi**2), _TERMS[bits][order - 1])


@jax.custom_jvp
def clausen(angle: Real, log_angle: Real) -> tuple[Real, Real, Real]:
    """Σ cos(nφ)/n, Σ sin(nφ)/n² and Σ cos(nφ)/n³ for |φ| ≤ π.

    The caller supplies log|φ|, so that φ may be smaller than any float.
    """
    y = angle * angle
    first, second, third = (
        y * horner(_fitted(order, jnp.finfo(y.dtype).bits), y) for order in (1, 2, 3)
    )
    finite_log = jnp.where(angle == 0, 0, log_angle)
    return (
        first - log_angle,
        angle * (1 - finite_log + second),
        zeta(3) + y * (0.5 * finite_log - 0.75 - third),
    )


@clausen.defjvp
def _clausen_jvp(
    primals: tuple[Real, Real], tangents: tuple[Real, Real]
) -> tuple[tuple[Real, Real, Real], tuple[Real, Real, Real]]:
    angle, d_angle, d_log = primals[0], *tangents
    first, second, _ = values = clausen(*primals)
    return values, (_smooth_slope(angle) * d_angle - d_log, first * d_angle, -second * d_angle)


def _smooth_slope(angle: Real) -> Real:
    """The derivative of Σ cos(nφ)/n + log|φ|."""
    fitted = _fitted(1, jnp.finfo(angle.dtype).bits)
    return angle * horner([2 * (k + 1) * c for k, c in enumerate(fitted)], angle * angle)


def polylogs_on_circle(angle: Real, log_angle: Real, highest: int) -> Complex[Array, "orders ..."]:
    """Li_1 … Li_`highest` of exp(iφ), with the order first. The arguments are as in `clausen`."""
    parts = clausen_parts(angle, log_angle, highest)
    odd = _below(highest, angle) % 2 == 0
    return jax.lax.complex(jnp.where(odd, *parts), jnp.where(~odd, *parts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def clausen_parts(angle: Real, log_angle: Real, highest: int) -> tuple[Orders, Orders]:
    """(Cl_s, Sl_s) for s = 1 … `highest`, with the order first. The arguments are as in `clausen`.

    Li_s(exp iφ) is Cl_s + i·Sl_s for an odd s, and Sl_s + i·Cl_s for an even one. Cl holds the
    logarithm, and Sl is a polynomial on either side of 0. Each is good to a few roundings of 1.
    """
    below, phi = _below(highest, angle), angle[None]
    table, factor = _fitted_orders(highest, jnp.finfo(angle.dtype).bits)
    table = table.reshape(-1, 2, *below.shape).astype(angle.dtype)
    cl, sl = (horner(list(table[:, part]), phi * phi) for part in (0, 1))
    singular = factor.reshape(below.shape).astype(angle.dtype) * powers(phi, below)
    log = jnp.where((below > 0) & (phi == 0), 0, log_angle[None])
    # A zero with a finite logarithm is an angle that has underflowed, and it keeps its sign.
    step = jnp.where(jnp.isinf(log_angle), 0, jnp.copysign(math.pi / 2, angle))[None]
    odd = below % 2 == 0
    return (
        jnp.where(odd, cl, phi * cl) - singular * log,
        jnp.where(odd, phi * sl + singular * step, sl - singular * step),
    )


@clausen_parts.defjvp
def _clausen_parts_jvp(
    highest: int, primals: tuple[Real, Real], tangents: tuple[Real, Real]
) -> tuple[tuple[Orders, Orders], tuple[Orders, Orders]]:
    angle, d_angle, d_log = primals[0], *tangents
    cl, sl = clausen_parts(*primals, highest)
    signed = ((-1) ** _below(highest, angle)[:-1]).astype(angle.dtype) * d_angle[None]
    return (cl, sl), (
        jnp.concatenate([(_smooth_slope(angle) * d_angle - d_log)[None], cl[:-1] * signed]),
        jnp.concatenate([-0.5 * d_angle[None], -sl[:-1] * signed]),
    )


def _below(highest: int, angle: Real) -> np.ndarray:
    """s − 1 for each order, on an axis before the angle's."""
    return np.arange(highest).reshape(-1, *(1,) * angle.ndim)


@functools.cache
def _fitted_orders(
    highest: int, bits: int
) -> tuple[Float[np.ndarray, "terms 2 orders"], Float[np.ndarray, " orders"]]:
    """Polynomial tables for Cl and Sl of every order, and the factor of each φˢ⁻¹·log|φ|.

    The polynomials are the smooth parts in φ², less a factor φ where a part is odd.
    """
    table = np.zeros((_ANY_ORDER_TERMS[bits], 2, highest))
    for s in range(1, highest + 1):
        series = np.zeros(s + 64)  # In μ = iφ.
        series[: s + 1] = head_coefficients(s)
        series[s + 1 :: 2] = tail_coefficients(s, 32) * (-1) ** np.arange(1, 33)
        series *= (-1) ** (np.arange(len(series)) // 2)
        for part, first in enumerate(((s - 1) % 2, s % 2)):
            fitted = economized(series[first::2], (0, math.pi**2), len(table))
            table[: len(fitted), part, s - 1] = fitted
    return table, np.array([(-1) ** (k // 2) / math.factorial(k) for k in range(highest)])
