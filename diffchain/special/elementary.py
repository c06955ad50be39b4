"""Complex elementary functions in a few real operations.

XLA's own guard against every overflow and signed infinity, and each takes it four to fifteen
kernels to compile. These are for arguments whose range the caller knows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

Values = Inexact[Array, "..."]
Function = Callable[[Values], Values]


def _holomorphic(
    real: Function, slope: Callable[[Values, Values], Values]
) -> Callable[[Function], Function]:
    """A decorator that gives a complex function the derivative `slope(z, value)`.

    A real argument goes to the function `real`.
    """

    def decorate(function: Function) -> Function:
        smooth = jax.custom_jvp(function)

        @smooth.defjvp
        def rule(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Values, Values]:
            value = smooth(*primals)
            return value, slope(primals[0], value) * tangents[0]

        return lambda z: smooth(z) if jnp.iscomplexobj(z) else real(z)

    return decorate


@_holomorphic(jnp.exp, lambda z, value: value)
def exp(z: Values) -> Values:
    """The exponential, for a result that does not overflow."""
    size, angle = lax.exp(lax.real(z)), lax.imag(z)
    return lax.complex(size * lax.cos(angle), size * lax.sin(angle))


@_holomorphic(jnp.log, lambda z, value: 1 / z)
def log(z: Values) -> Values:
    """The principal logarithm, to an absolute rounding error.

    XLA's is some 100 roundings out near |z| = 0.77.
    """
    return lax.complex(lax.log(lax.abs(z)), lax.atan2(lax.imag(z), lax.real(z)))


@_holomorphic(jnp.sqrt, lambda z, value: 0.5 / value)
def sqrt(z: Values) -> Values:
    """The principal root of a finite number."""
    x, y = lax.real(z), lax.imag(z)
    larger = lax.sqrt((lax.abs(z) + lax.abs(x)) / 2)
    smaller = lax.abs(y) / jnp.where(larger == 0, 1, 2 * larger)
    imaginary = jnp.where(x < 0, larger, smaller)
    return lax.complex(jnp.where(x < 0, smaller, larger), jnp.where(y < 0, -imaginary, imaginary))


def square_size(z: Values) -> Values:
    """|z|², which overflows from the root of the largest float on."""
    return z.real**2 + z.imag**2


@_holomorphic(jnp.reciprocal, lambda z, value: -value * value)
def reciprocal(z: Values) -> Values:
    """1/z, where |z|² neither overflows nor underflows. Unlike XLA's quotient, it vectorizes."""
    x, y = lax.real(z), lax.imag(z)
    scale = 1 / (x * x + y * y)
    return lax.complex(x * scale, -y * scale)
