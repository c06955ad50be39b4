"""A logarithm in plain arithmetic, which XLA can vectorize.

XLA calls a scalar library routine for `jnp.log` on a CPU and stores its result, which costs a map
of lattice sums a third of its time. This one vectorizes and fuses with its neighbours.
"""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Float

from diffchain.special.series import economized, horner

Real = Float[Array, "..."]

# The terms of the economized series for each precision.
_TERMS = {64: 20, 32: 9}
# The mantissa is taken from √½ to √2, where its logarithm is least.
_LOWEST = math.sqrt(0.5)


@functools.cache
def _fitted(bits: int) -> list[float]:
    """Polynomial coefficients of log(1 + y)/y, for a mantissa 1 + y between 1/√2 and √2."""
    series = [(-1) ** k / (k + 1) for k in range(48)]
    return economized(series, (_LOWEST - 1, 2 * _LOWEST - 1), _TERMS[bits])


@jax.custom_jvp
def fused_log(x: Real) -> Real:
    """log x, for a positive, finite, normal x only."""
    precision = np.finfo(x.dtype)
    whole = np.dtype(f"int{precision.bits}")
    bits = jax.lax.bitcast_convert_type(x, whole)
    exponent = (bits - np.array(_LOWEST, x.dtype).view(whole)) >> precision.nmant
    y = jax.lax.bitcast_convert_type(bits - (exponent << precision.nmant), x.dtype) - 1
    octaves = exponent.astype(np.int32).astype(x.dtype)
    return octaves * math.log(2) + y * horner(_fitted(precision.bits), y)


@fused_log.defjvp
def _fused_log_jvp(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    return fused_log(*primals), tangents[0] / primals[0]
