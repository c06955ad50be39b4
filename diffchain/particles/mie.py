"""Mie theory of a sphere, with or without a shell.

A multipole of degree n has a radial function u(r) in each layer. It is carried outward as the pair
(u, q) with q = (n + 1)·u − r·u′, up to a common factor. Unlike u′/u this has no poles, and the
magnetic response of a small sphere, which is two orders of size down, loses no digits. All
functions depend on w = (kr)², so no root of ε·μ is chosen and a real ε gives a real result.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from diffchain.particles.arguments import broadcast_apart

Values = Inexact[Array, "..."]
Layer = tuple[Values | float, ...]
Radial = tuple[Values, Values]

_SERIES_RADIUS = 4.0
_SERIES_TERMS = 13


def _series(degree: int) -> Float[np.ndarray, " terms"]:
    """Taylor coefficients of j_n(z)/zⁿ in w = z², highest first."""
    return np.array(
        [
            (-0.5) ** k / (math.factorial(k) * math.prod(range(1, 2 * (degree + k) + 2, 2)))
            for k in reversed(range(_SERIES_TERMS))
        ]
    )


def _upper_root(w: Values) -> Values:
    """√w with Im >= 0 beyond the series' range; a harmless constant within it."""
    z = jnp.sqrt(jnp.where(jnp.abs(w) < _SERIES_RADIUS, _SERIES_RADIUS, w) + 0j)
    return jnp.where(z.imag < 0, -z, z)


def _bessel(degree: int, w: Values) -> tuple[Radial, Radial, Values]:
    """(u, q) of the regular and the singular solution, and the log of the factor taken out of both.

    The powers r^(n+1) and r^(−n) are left out. With J_n = j_n(z)/zⁿ, the u are J_n and J_(−n−1).
    """
    small = jnp.abs(w) < _SERIES_RADIUS
    z = _upper_root(w)
    growth = jax.lax.stop_gradient(z.imag)
    decaying, growing = jnp.exp(1j * z - growth), jnp.exp(-1j * z - growth)
    lower, upper = (growing + decaying) / 2, 1j * (growing - decaying) / (2 * z)
    for n in range(degree + 1):
        lower, upper = upper, ((2 * n + 1) * upper - lower) / z**2
    if not jnp.iscomplexobj(w):
        lower, upper = lower.real, upper.real

    near = jnp.where(small, w, 0)
    lower, upper = (
        jnp.where(small, jnp.polyval(jnp.asarray(_series(n), w.dtype), near), far)
        for n, far in ((degree, lower), (degree + 1, upper))
    )
    regular = lower, w * upper
    # Through the positive degrees this recurrence runs in its stable direction.
    for n in range(degree, -degree - 2, -1):
        lower, upper = (2 * n + 1) * lower - w * upper, lower
    return regular, (upper, -lower), growth


def _wronskian(first: Radial, second: Radial) -> Values:
    return first[0] * second[1] - first[1] * second[0]


def _cross(degree: int, field: Radial, inside: Values, outside: Values | float) -> Radial:
    """Cross an interface, where u and u′/ε (or u′/μ) are continuous."""
    u, q = field
    return inside * u, (degree + 1) * (inside - outside) * u + outside * q


def _hankel(degree: int, z: Values) -> Radial:
    """(u, q) of the solution that decays outward, without its factor exp(iz)·r^(−n)."""
    lower, upper = jnp.ones_like(z), 1 - 1j * z
    for n in range(1, degree + 1):
        lower, upper = upper, (2 * n + 1) * upper - z**2 * lower
    return lower, upper


def _through_shell(degree: int, field: Radial, w: Values, ratio: Values) -> Radial:
    """Carry a field from `ratio` times the outer radius to the outer radius, where (kr)² = w."""
    regular, singular, growth = _bessel(degree, jnp.stack([w * ratio**2, w]) + 0j)
    # In a thick metal both Bessel functions grow alike, and only a Hankel function is distinct.
    z = _upper_root(w)
    small = jnp.abs(w) < _SERIES_RADIUS
    hankel = _hankel(degree, jnp.stack([z * ratio, z]))
    u, q = (jnp.where(small[None], *pair) for pair in zip(singular, hankel, strict=True))
    decay = jnp.exp(jnp.where(small, 0, 1j * z * (1 - ratio)) + growth[0] - growth[1])
    first = _wronskian(field, (u[0], q[0]))
    second = _wronskian((regular[0][0], regular[1][0]), field) * decay * ratio ** (2 * degree + 1)
    return first * regular[0][1] + second * u[1], first * regular[1][1] + second * q[1]


@functools.partial(jax.jit, static_argnums=0)
def mie_fraction(
    degree: int,
    size: Values,
    material: Layer,
    core: Layer | None = None,
) -> tuple[Inexact[Array, "2 ..."], Inexact[Array, "2 ..."]]:
    """(N, D) such that Mie's (a_n, b_n) = D/(D + iN), electric and magnetic on the first axis.

    `material` is the outer (ε, μ) relative to the host, and `core` is (size, ε, μ). N/D is real if
    the arguments are.
    """
    size, *rest = broadcast_apart(size, *material, *(core or ()))
    outer = jnp.stack(rest[:2])
    w = (size**2 * outer[0] * outer[1])[None]
    if core is None:
        field = _bessel(degree, w)[0]
    else:
        core_size, inner = rest[2], jnp.stack(rest[3:])
        field = _bessel(degree, (core_size**2 * inner[0] * inner[1])[None])[0]
        ratio = (core_size / jnp.where(size == 0, 1, size))[None]
        field = _through_shell(degree, _cross(degree, field, inner, outer), w, ratio)
        # Dividing by the larger part removes the phase that the Hankel function brought in.
        scale = jnp.where(jnp.abs(field[0]) > jnp.abs(field[1]), *field)
        field = field[0] / scale, field[1] / scale
        if not any(jnp.iscomplexobj(value) for value in rest):
            field = field[0].real, field[1].real
    field = _cross(degree, field, outer, 1.0)
    regular, singular, _ = _bessel(degree, size[None] ** 2)
    numerator = (-1) ** (degree + 1) * _wronskian(field, singular)
    denominator = _wronskian(field, regular) * size[None] ** (2 * degree + 1)
    return numerator, denominator


@jax.jit
def mie_inv_alpha(
    size: Values, material: Layer, core: Layer | None = None
) -> tuple[Values, Values]:
    """(a_e, a_m) = (2/3)·N/D; infinite where the sphere does not scatter."""
    numerator, denominator = mie_fraction(1, size, material, core)
    inv_alpha = quotient(2 / 3 * numerator, denominator)
    return inv_alpha[0], inv_alpha[1]


def quotient(numerator: Values, denominator: Values) -> Values:
    """N/D, with a plain infinity and a finite gradient where D = 0."""
    absent = (denominator == 0) & ~jnp.isnan(numerator)
    return jnp.where(absent, jnp.inf, numerator / jnp.where(absent, 1, denominator))
