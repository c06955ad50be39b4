"""How much of each multipole a plane wave holds, at real and at complex angles.

The wave of helicity σ towards (θ, φ), with E = (θ̂ + iσφ̂)/√2, holds the electric multipole

    −σ · i^(l − 1) · √((2l + 1)/3) · d^l_mσ(θ) · exp(−imφ)

and σ times as much of the magnetic one. Wigner's d is sin(θ/2)^|m − σ| · cos(θ/2)^|m + σ| times a
polynomial in cos θ, called "reduced" here, which continues to any complex angle.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from diffchain.particles.multipoles import Multipoles

HELICITIES = np.array([1, -1])

Orders = Int[np.ndarray, " channels"]


def strengths(waves: Multipoles) -> Complex[np.ndarray, "2 waves"]:
    """The factor before Wigner's d, for each helicity."""
    sigma = HELICITIES[:, None]
    phase = np.array([1, 1j, -1, -1j])[(waves.degree - 1) % 4]
    return -sigma * sigma**waves.magnetic * phase * np.sqrt((2 * waves.degree + 1) / 3)


def _recurrence(order: Orders, helicity: Orders, lmax: int) -> Float[np.ndarray, "l 4 channels"]:
    """The coefficients (a, b, c, seed) of d_l = (a·cos θ + b)·d_(l − 1) − c·d_(l − 2) + seed."""
    table = np.zeros((lmax + 1, 4, len(order)))
    for channel, (m, s) in enumerate(zip(order.tolist(), helicity.tolist(), strict=True)):
        first = max(abs(m), abs(s))
        if first <= lmax:
            sign = (-1) ** (m - s) if m > s else 1
            table[first, 3, channel] = sign * math.sqrt(math.comb(2 * first, abs(m - s)))
        for n in range(first, lmax):
            here, above = (math.sqrt((k * k - m * m) * (k * k - s * s)) for k in (n, n + 1))
            row = (2 * n + 1) * n * (n + 1), -(2 * n + 1) * m * s, (n + 1) * here
            table[n + 1, :3, channel] = np.array(row) / (n * above) if n else (1, 0, 0)
    return table


def reduced(
    order: Orders, helicity: Orders, lmax: int, cosine: Inexact[Array, "*points"]
) -> Inexact[Array, "l *points channels"]:
    """The reduced d^l_mσ for l = 0 … `lmax`, and 0 where the degree is too low."""
    table = _recurrence(order, helicity, lmax).astype(cosine.real.dtype)
    table = table.reshape(lmax + 1, 4, *(1,) * cosine.ndim, -1)

    def step(below: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        value = (row[0] * cosine[..., None] + row[1]) * below[0] - row[2] * below[1] + row[3]
        return (value, below[0]), value

    zero = jnp.zeros((*cosine.shape, len(order)), cosine.dtype)
    return jax.lax.scan(step, (zero, zero), jnp.asarray(table), unroll=lmax <= 2)[1]


def tabulated(
    order: Orders,
    helicity: Orders,
    lmax: int,
    one: Inexact[np.ndarray, " k"],
    times_cosine: Callable[[np.ndarray], np.ndarray],
) -> Inexact[np.ndarray, "l channels k"]:
    """Run the recurrence of `reduced` in NumPy. `one` is 1, as samples or as coefficients."""
    values = [np.zeros((len(order), len(one)))] * 2
    for a, b, c, seed in _recurrence(order, helicity, lmax)[..., None]:
        values.append(a * times_cosine(values[-1]) + b * values[-1] - c * values[-2] + seed * one)
    return np.array(values[2:])


def wigner_samples(
    order: Orders, helicity: Orders, lmax: int, cosine: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "l channels k"]:
    """Sample Wigner's d, with its half-angle factors, in NumPy."""
    sine_part = ((1 - cosine) / 2) ** (abs(order - helicity)[:, None] / 2)
    cosine_part = ((1 + cosine) / 2) ** (abs(order + helicity)[:, None] / 2)
    values = tabulated(order, helicity, lmax, np.ones_like(cosine), lambda f: f * cosine)
    return sine_part * cosine_part * values


def ascending_powers(base: Inexact[Array, "*points"], top: int) -> Inexact[Array, "*points k"]:
    """The powers base⁰ … base^`top`, with the right derivatives at 0."""
    values = [jnp.ones_like(base), base]
    for power in range(2, top + 1):
        values.append(values[power // 2] * values[power - power // 2])
    return jnp.stack(values[: top + 1], axis=-1)


def plane_waves(
    waves: Multipoles, polar: Float[Array, "*angles"]
) -> Complex[Array, "*angles 2 waves"]:
    """The multipoles of the plane waves towards (θ, φ = 0) whose E is θ̂ and φ̂."""
    orders, which = np.unique(waves.order, return_inverse=True)
    order, helicity = np.tile(orders, 2), np.repeat(HELICITIES, len(orders))
    top = int(abs(orders).max()) + 1
    sines, cosines = (ascending_powers(f(polar / 2), top) for f in (jnp.sin, jnp.cos))
    front = sines[..., abs(order - helicity)] * cosines[..., abs(order + helicity)]
    values = reduced(order, helicity, int(waves.degree.max()), jnp.cos(polar)) * front[None]
    # A fresh array: JAX remembers a shared one's dtype when x64 is switched off.
    degree = waves.degree.astype(np.int32)
    values = jnp.moveaxis(values, 0, -2)[..., degree, [which, which + len(orders)]]
    weights = (strengths(waves) * math.sqrt(0.5)).astype(jnp.result_type(polar, 1j))
    right, left = jnp.unstack(values * weights[(None,) * polar.ndim], axis=-2)
    return jnp.stack([right + left, -1j * (right - left)], axis=-2)
