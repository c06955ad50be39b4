"""Mie theory of a sphere, with or without a shell, for all degrees at once.

A multipole of degree n has a radial function u(r) in each layer. It is carried outward as the pair
(u, q) with q = (n + 1)·u − r·u′, up to a common factor. Unlike u′/u this has no poles, and the
magnetic response of a small sphere, which is two orders of size down, loses no digits. All
functions depend on w = (kr)², so no root of ε·μ is chosen and a real ε gives a real result.

The solutions are F_n = (2n + 1)!!·j_n(z)/zⁿ and F_(−n−1) = −y_n(z)·zⁿ⁺¹/(2n − 1)!!, without their
powers r^(n+1) and r^(−n). Both are 1 at z = 0, and for every whole n

    F_(n−1) = F_n − w·F_(n+1)/((2n + 1)(2n + 3)).

Arrays have the degree on their first axis, and (electric, magnetic) on the second.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, Int

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.jit import jit, jit_static
from diffchain.particles.arguments import broadcast_apart
from diffchain.special.elementary import exp, reciprocal, sqrt
from diffchain.special.series import powers

Values = Inexact[Array, "..."]
Layer = tuple[Values | float, ...]
Radial = tuple[Values, Values]

# Below this |w| the two real solutions in a shell are distinct enough.
_THIN = 4.0


def _degrees(lmax: int, like: Values) -> Int[np.ndarray, "lmax ..."]:
    return np.arange(1, lmax + 1).reshape(-1, *(1,) * like.ndim)


def _real(values: np.ndarray, like: Values) -> np.ndarray:
    return values.astype(jnp.finfo(like.dtype).dtype)


def _recur(
    lmax: int, step: Callable[[Values, Values, JaxOrNumPy], Values], start: Radial, degrees: range
) -> Values:
    """Run a three-term recurrence from the two terms of `start`, and return the later terms."""

    def advance(pair: Radial, product: JaxOrNumPy) -> tuple[Radial, Values]:
        term = step(*pair, product)
        return (pair[1], term), term

    n = np.array(degrees)
    products = _real((2 * n + 1) * (2 * n + 3), start[0])
    # The dipoles' few steps fuse into one pass over a large array.
    return jax.lax.scan(advance, start, products, unroll=lmax == 1)[1]


def _descend(lmax: int, w: Values, start: Radial, degrees: range) -> Values:
    """F_(n−1) for each n of the falling `degrees`, from F_(n+1) and F_n at the first."""
    return _recur(lmax, lambda above, at, product: at - w * above * (1 / product), start, degrees)


def _first_degree(top: int, reach: float) -> int:
    """The degree at which a downward recurrence must start to be accurate by degree `top`."""
    degree, error = max(top, math.ceil(reach)), 1.0
    while error > 1e-17:
        degree += 1
        error *= math.exp(-2 * math.acosh((degree + 0.5) / reach))
    return degree


def _upper_root(w: Values, small: Array, instead: float) -> Values:
    """√w with Im >= 0, or a harmless constant where w is `small`."""
    z = sqrt(jnp.where(small, instead, w) + 0j)
    return jnp.where(z.imag < 0, -z, z)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _terms(top: int, w: Values) -> Values:
    """F_(−1) … F_`top`, with one arbitrary factor, which derivatives take as constant."""
    # Ascending is unstable for |z| < n, and beyond that loses a factor of exp(n²·Im z/|z|²).
    reach = max(top, top**2 / 3)
    small = jnp.abs(w) < reach**2
    ones, falling = jnp.ones_like(w), range(_first_degree(top, reach), -1, -1)
    descended = _descend(top - 1, jnp.where(small, w, 0), (ones, ones), falling)[: -top - 3 : -1]

    z = _upper_root(w, small, reach**2)
    turn = exp(jax.lax.complex(jnp.zeros_like(z.real), z.real))
    decaying, growing = turn * jnp.exp(-2 * z.imag), turn.conj()
    start = (growing + decaying) * 0.5, 0.5j * (growing - decaying) * reciprocal(z)
    if not jnp.iscomplexobj(w):
        start = start[0].real, start[1].real
    inverse = 1 / jnp.where(small, reach**2, w)
    rest = _recur(top - 1, lambda below, at, c: (at - below) * c * inverse, start, range(top))

    f = jnp.where(small[None], descended, jnp.concatenate([jnp.stack(start), rest]))
    return f * (1 / jnp.abs(f[:2]).sum(axis=0))[None]


@_terms.defjvp
def _terms_jvp(top: int, primals: tuple[Values], tangents: tuple[Values]) -> Radial:
    (w,), f = primals, _terms(top + 1, *primals)
    return f[:-1], f[1:] * _real(-0.5 / (2 * _degrees(top + 2, w) - 1), w) * tangents[0][None]


def _regular(lmax: int, w: Values) -> tuple[Radial, Radial]:
    """The regular (u, q), and F_(−1) and F_(−2). All share one arbitrary factor."""
    f = _terms(lmax + 1, w)
    q = w[None] * f[3:] * _real(1 / (2 * _degrees(lmax, w) + 3), w)
    return (f[2:-1], q), (f[0], f[0] + w * f[1])


def _two_regular(lmax: int, first: Values, second: Values) -> list[tuple[Radial, Radial]]:
    """`_regular` of two arguments. Where their dtypes agree, one pass halves the compile time."""
    if first.dtype != second.dtype:
        return [_regular(lmax, w) for w in (first, second)]
    both = jax.vmap(functools.partial(_regular, lmax))(jnp.stack([first, second]))
    return [jax.tree.map(operator.itemgetter(which), both) for which in (0, 1)]


def _singular(lmax: int, w: Values, start: Radial) -> Radial:
    """(u, q) of a singular solution, from its terms −1 and −2. This direction is stable."""
    f = jnp.concatenate([start[1][None], _descend(lmax, w, start, range(-2, -lmax - 2, -1))])
    return f[:-1], f[1:] * _real(2 * _degrees(lmax, w) + 1, w)


def _wronskian(first: Radial, second: Radial) -> Values:
    return first[0] * second[1] - first[1] * second[0]


def _cross(field: Radial, inside: Values, outside: Values) -> Radial:
    """Carry a field across an interface, where u and u′/ε (or u′/μ) are continuous."""
    u, q = field
    jump = _real(_degrees(len(u), inside) + 1, u) * (inside - outside)[None]
    return inside[None] * u, jump * u + outside[None] * q


def _larger(field: Radial) -> Values:
    return jnp.where(jnp.abs(field[0]) > jnp.abs(field[1]), *field)


def _through_shell(field: Radial, w: Values, ratio: Values) -> Radial:
    """Carry a field from `ratio` times the outer radius to the outer radius, where (kr)² = w."""
    lmax, thin = len(field[0]), jnp.abs(w) < _THIN
    both = jnp.stack([w * ratio**2, w]) + 0j
    regular, start = _regular(lmax, both)
    # In a thick metal both Bessel functions grow alike, and only a Hankel function is distinct.
    # It is taken without its exp(iz), and times exp(−iz) with the regular solution's own factor.
    root = _upper_root(w, thin, _THIN)
    z = jnp.stack([root * ratio, root])
    factor = start[0] - 1j * (start[1] - start[0]) / jnp.where(z == 0, 1, z)
    hankel = factor, factor * (1 - 1j * z)
    below, lowest = (jnp.where(thin[None], *pair) for pair in zip(start, hankel, strict=True))
    u, q = _singular(lmax, both, (below, lowest))
    decay = exp(jnp.where(thin, 0, 2j * root * (1 - ratio)))[None]
    decay *= powers(ratio[None], 2 * _degrees(lmax, w) + 1)
    first = _wronskian(field, (u[:, 0], q[:, 0]))
    second = _wronskian((regular[0][:, 0], regular[1][:, 0]), field) * decay
    return first * regular[0][:, 1] + second * u[:, 1], first * regular[1][:, 1] + second * q[:, 1]


@jit_static("lmax")
def mie_fractions(
    lmax: int, size: Values, material: Layer, core: Layer | None = None
) -> tuple[Inexact[Array, "lmax 2 ..."], Inexact[Array, "lmax 2 ..."]]:
    """(N, D) such that Mie's (a_n, b_n) = D/(D + iN), for n = 1 … `lmax`.

    `material` is the outer (ε, μ) relative to the host, and `core` is (size, ε, μ). N/D is real if
    the arguments are. The sizes may be complex, as at a complex frequency.
    """
    size, *rest = broadcast_apart(size, *material, *(core or ()))
    outer = jnp.stack(rest[:2])
    w = (size**2 * outer[0] * outer[1])[None]
    innermost = w if core is None else (rest[2] ** 2 * rest[3] * rest[4])[None]
    (field, _), (regular, start) = _two_regular(lmax, innermost, size[None] ** 2)
    if core is not None:
        ratio = (rest[2] / jnp.where(size == 0, 1, size))[None]
        field = _through_shell(_cross(_rescaled(field), jnp.stack(rest[3:]), outer), w, ratio)
        # Dividing by the larger part removes the phase that the Hankel function brought in.
        scale = _larger(field)
        field = field[0] / scale, field[1] / scale
        if not any(jnp.iscomplexobj(value) for value in (size, *rest)):
            field = field[0].real, field[1].real
    field = _cross(_rescaled(field), outer, jnp.ones_like(outer))
    size = size[None]
    singular = _singular(lmax, size**2, start)
    # size^(2n+1)/((2n + 1)!!·(2n − 1)!!), in a way that keeps within the range of float32.
    odd = 2 * _degrees(lmax, size) + 1
    roots = (odd / np.cumprod(odd.astype(float), axis=0) ** 2) ** (1 / odd)
    strength = powers(size[None] * _real(roots, size), odd)
    return _wronskian(singular, field), _wronskian(field, regular) * strength


def _rescaled(field: Radial) -> Radial:
    """The field scaled to a size of about 1, by a power of two so that nothing is rounded."""
    size = jax.lax.stop_gradient(jnp.abs(field[0]) + jnp.abs(field[1]))
    scale = jnp.frexp(size)[0] / size
    return field[0] * scale, field[1] * scale


@jit
def mie_inv_alpha(
    size: Values, material: Layer, core: Layer | None = None
) -> tuple[Values, Values]:
    """A sphere's inverse polarizabilities (a_e, a_m) = (2/3)·N/D; infinite where D = 0."""
    numerator, denominator = mie_fractions(1, size, material, core)
    inv_alpha = quotient(2 / 3 * numerator[0], denominator[0])
    return inv_alpha[0], inv_alpha[1]


@jit_static("lmax")
def mie_coefficients(
    lmax: int, size: Values, material: Layer, core: Layer | None = None
) -> Complex[Array, "... lmax 2"]:
    """Mie's (a_n, b_n), with the degree and the kind on the last two axes."""
    numerator, denominator = mie_fractions(lmax, size, material, core)
    return jnp.moveaxis(denominator / (denominator + 1j * numerator), (0, 1), (-2, -1))


def quotient(numerator: Values, denominator: Values) -> Values:
    """N/D, with a plain infinity and a finite gradient where D = 0."""
    absent = (denominator == 0) & ~jnp.isnan(numerator)
    # XLA may compute D twice, and round only one of them to 0. So what stands in for it is small.
    small = float(jnp.finfo(denominator.dtype).tiny) ** 0.2
    return jnp.where(absent, jnp.inf, numerator / jnp.where(absent, small, denominator))
