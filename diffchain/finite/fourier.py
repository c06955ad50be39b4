"""Circular convolutions, whose matrices are given by their Fourier multipliers."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain.finite.system import LinearMap, Vectors, multiply

Multipliers = Complex[Array, "n n length"]

# From this length on, a pair's transform no longer fits in a CPU's cache, and is faster in strips.
LONG = 250_000
# Rows or columns that are transformed together: few enough to stay in the cache.
STRIP = 20


def fast_length(least: int, n: int = 2) -> int:
    """The shortest length from `least` on that has no prime factor above 5 and fits the strips."""
    unit = STRIP**2 if least * n >= 2 * LONG else 1
    odd = (unit * 3**i * 5**j for i in range(16) for j in range(11))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def convolution(multipliers: Multipliers) -> LinearMap:
    """The convolution of vectors that are padded with zeros, cut back to their length."""

    def convolve(vectors: Vectors) -> Vectors:
        product = multiply(multipliers, jnp.fft.fft(vectors, multipliers.shape[-1]))
        return jnp.fft.ifft(product)[..., : vectors.shape[-1]]

    return convolve


def fixed_convolution(multipliers: Multipliers) -> LinearMap:
    """A `convolution` that is faster if long, and has a transpose but no other derivative."""
    length = multipliers.shape[-1]
    if length * len(multipliers) < 2 * LONG or length % STRIP**2 or jax.default_backend() != "cpu":
        return convolution(multipliers)
    tiles = length // STRIP**2
    rows = STRIP * max(d for d in range(1, math.isqrt(tiles) + 1) if tiles % d == 0)
    row, column = (jnp.arange(n, dtype=multipliers.real.dtype) for n in (rows, length // rows))
    twiddles = jnp.exp(-2j * jnp.pi / length * jnp.outer(column, row))
    table = multipliers.reshape(*multipliers.shape[:2], -1, rows).mT
    return functools.partial(_in_strips, False, table, twiddles)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _in_strips(
    adjoint: bool,
    table: Complex[Array, "n n rows columns"],
    twiddles: Complex[Array, "columns rows"],
    vectors: Vectors,
) -> Vectors:
    """The four-step FFT: the sites fill a table, whose columns and then rows are transformed."""
    (columns, rows), (*batch, sites) = twiddles.shape, vectors.shape

    def down(strip: Array, start: Array) -> Array:
        return (jnp.fft.fft(strip.mT) * _strip(twiddles, start, 0)[None, None]).mT

    def across(strip: Array, start: Array) -> Array:
        matrices = _strip(table, start, 2).reshape(*table.shape[:2], -1)
        matrices = matrices.swapaxes(0, 1).conj() if adjoint else matrices
        product = multiply(matrices, jnp.fft.fft(strip).reshape(*batch, -1))
        return jnp.fft.ifft(product.reshape(strip.shape))

    def up(strip: Array, start: Array) -> Array:
        return jnp.fft.ifft(strip.mT * _strip(twiddles, start, 0).conj()[None, None]).mT

    values = jnp.pad(vectors, ((0, 0), (0, 0), (0, rows * columns - sites)))
    values = values.reshape(*batch, rows, columns)
    for step, axis in ((down, 3), (across, 2), (up, 3)):
        values = _each_strip(step, values, axis)
    return values.reshape(*batch, -1)[..., :sites]


def _forward(adjoint: bool, table: Array, twiddles: Array, vectors: Vectors) -> tuple:
    return _in_strips(adjoint, table, twiddles, vectors), (table, twiddles)


def _backward(adjoint: bool, saved: tuple[Array, Array], vectors: Vectors) -> tuple:
    # JAX's own transpose of the loops would add up a whole table for each strip.
    return None, None, _in_strips(not adjoint, *saved, vectors.conj()).conj()


_in_strips.defvjp(_forward, _backward)


def _strip(values: Array, start: Array, axis: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, STRIP, axis)


def _each_strip(step: Callable[[Array, Array], Array], values: Array, axis: int) -> Array:
    def replace(i: Array, values: Array) -> Array:
        strip = step(_strip(values, i * STRIP, axis), i * STRIP)
        return jax.lax.dynamic_update_slice_in_dim(values, strip, i * STRIP, axis)

    return jax.lax.fori_loop(0, values.shape[axis] // STRIP, replace, values)
