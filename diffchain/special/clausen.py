"""The polylogarithms on the unit circle: one logarithm and three short polynomials."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffchain.special.series import ZETA_3, economized, horner, tail_coefficients

Real = Float[Array, "..."]

# Terms kept for orders 1, 2 and 3. Each one gains a factor of 14.
_TERMS = {64: (13, 12, 11), 32: (6, 5, 4)}
_TWO_PI_ROUNDING = 2.4492935982947064e-16


def reduce_angle(a: Real, b: Real) -> tuple[Real, Real]:
    """a + b less the nearest multiple of 2π, and that multiple.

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
        ZETA_3 + y * (0.5 * finite_log - 0.75 - third),
    )


@clausen.defjvp
def _clausen_jvp(
    primals: tuple[Real, Real], tangents: tuple[Real, Real]
) -> tuple[tuple[Real, Real, Real], tuple[Real, Real, Real]]:
    angle, d_angle, d_log = primals[0], *tangents
    first, second, _ = values = clausen(*primals)
    fitted = _fitted(1, jnp.finfo(angle.dtype).bits)
    slope = angle * horner([2 * (k + 1) * c for k, c in enumerate(fitted)], angle * angle)
    return values, (slope * d_angle - d_log, first * d_angle, -second * d_angle)
