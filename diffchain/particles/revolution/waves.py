"""Spherical waves of the orders m ≥ 0, in the real form that the elements take.

With y = Y_lm(θ, 0), ν = √(l(l + 1)), π = m·y/(ν sin θ), τ = ∂y/∂θ/ν and D = (r·j_l)′/r, the
components (e_r, e_θ, e_φ) are (ν·y·j_l/r, τD, πD) for an electric wave over i, and
(0, −π·j_l, −τ·j_l) for a magnetic one. Each order lists l = 1, 2, … as (electric, magnetic), and
its waves with l < m are zero.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import Legendre

from diffchain.particles.revolution.elements import Values
from diffchain.special.elementary import sqrt
from diffchain.special.series import powers

# Up to this k·r the power series of j_l reaches rounding in so many terms, and loses 3 digits.
LARGEST_SIZE = 8.0
_TERMS = 26


def polar(points: Inexact[Array, "2 *points"]) -> tuple[Values, Values]:
    """(r, θ) of (ρ, z), analytically."""
    r = sqrt((points**2).sum(0))
    return r, 2 * jnp.arctan(points[0] / (r + points[1]))


def angular(
    orders: int, degrees: int, theta: Inexact[Array, "*points"]
) -> Inexact[Array, "3 orders degrees *points"]:
    """(ν·y, τ, π) for m = 0 … `orders` − 1 and l = 1 … `degrees`."""
    multiple, shift, series = _fourier_series(orders, degrees)
    terms = jnp.cos(multiple[:, None] * theta.ravel() - shift[:, None])
    return (series.reshape(-1, len(shift)) @ terms).reshape(3, orders, degrees, *theta.shape)


@functools.cache
def _fourier_series(orders: int, degrees: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(k, δ, c) such that the functions of `angular` are Σ c·cos(kθ − δ)."""
    multiple = np.r_[: degrees + 1, 1 : degrees + 1].astype(float)
    shift = np.pi / 2 * (np.arange(len(multiple)) > degrees)
    theta = np.pi * (np.arange(2 * degrees + 2) + 0.5) / (degrees + 1)
    sin, cos = np.sin(theta), np.cos(theta)
    samples = np.zeros((3, orders, degrees, len(theta)))
    for m in range(orders):
        for n in range(max(m, 1), degrees + 1):
            nu, derived = math.sqrt(n * (n + 1)), Legendre.basis(n).deriv(m)
            front = math.sqrt((2 * n + 1) / (4 * math.pi * math.perm(n + m, 2 * m))) * (-sin) ** m
            y = front * derived(cos)
            slope = m * y * cos / sin - front * sin * derived.deriv()(cos)
            samples[:, m, n - 1] = nu * y, slope / nu, m * y / (nu * sin)
    return (
        multiple,
        shift,
        samples @ np.linalg.pinv(np.cos(multiple[:, None] * theta - shift[:, None])),
    )


def regular_waves(
    lmax: int, points: Inexact[Array, "2 *points"]
) -> Inexact[Array, "orders waves 3 *points"]:
    """The regular waves up to `lmax` at (ρ, z), with components along (ρ, z, φ)."""
    r, theta = polar(points.reshape(2, -1))
    n = np.arange(lmax + 1)[:, None]
    steps = np.arange(_TERMS, 0, -1)[:, None, None]

    def horner(total: Array, factor: Array) -> tuple[Array, None]:
        return 1 - total * factor * r**2, None

    ones = jnp.ones((lmax + 1, len(r)), r.dtype)
    series, _ = jax.lax.scan(horner, ones, jnp.asarray(0.5 / (steps * (2 * (n + steps) + 1))))
    bessel = series * powers(r[None], n) / np.cumprod(2.0 * n + 1, axis=0)
    over_r = bessel[1:] / r
    slope = bessel[:-1] - n[1:] * over_r
    y, tau, pi = angular(lmax + 1, lmax, theta)
    outward = jnp.stack([y * over_r, jnp.zeros_like(y)], axis=2)
    down = jnp.stack([tau * slope, -pi * bessel[1:]], axis=2)
    around = jnp.stack([pi * slope, -tau * bessel[1:]], axis=2)
    sin, cos = points.reshape(2, -1) / r
    waves = jnp.stack([outward * sin + down * cos, outward * cos - down * sin, around], axis=3)
    return waves.reshape(lmax + 1, 2 * lmax, 3, *points.shape[1:])


def standing_slopes(degrees: int, r: Inexact[Array, ""]) -> Inexact[Array, " degrees"]:
    """(r·y_l)′/y_l of Neumann's spherical functions, for l = 1 … `degrees`."""

    def upward(ratio: Array, n: Array) -> tuple[Array, Array]:
        ratio = r**2 / (2 * n - 1 - ratio)  # r·y_(l − 1)/y_l
        return ratio, ratio - n

    return jax.lax.scan(upward, -r * jnp.tan(r), jnp.arange(1.0, degrees + 1))[1]


def parities(orders: int, degrees: int) -> Float[np.ndarray, "orders waves"]:
    """The sign that each wave takes in the mirror z = 0."""
    m, n, magnetic = np.ogrid[:orders, 1 : degrees + 1, :2]
    return ((-1.0) ** (m + n + magnetic)).reshape(orders, -1)
