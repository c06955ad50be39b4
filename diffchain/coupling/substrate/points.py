"""Sommerfeld's integrals: what the substrate adds to the coupling between any two places.

The azimuth gives a Bessel function J_ν(qρ). Well above the source's image it is taken along a ray
below the real axis. Elsewhere it becomes a Hankel function, on a path `around` the singularities.
"""

import cmath
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from diffchain._base.chunks import map_in_chunks
from diffchain.coupling.angular import ascending_powers
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.cylinder import radial_waves, regular_waves
from diffchain.coupling.substrate.interface import Surface, across
from diffchain.coupling.substrate.paths import around, graded, reach
from diffchain.coupling.substrate.tables import Scalars, reflected, span_of
from diffchain.special.elementary import exp, reciprocal

Points = Float[Array, "*pairs 3"]
Number = Inexact[Array, ""]

# Up to this slope of the line from the image, and along this ray, both paths converge alike.
_STEEP, _RAY = math.tan(math.pi / 6), cmath.exp(-1j * math.pi / 6)
# The rules hold up to this phase on the way down to the surface and up again.
HIGHEST = 60.0
_PAIRS = 64  # At once, so that their nodes stay in a CPU's cache.
# The sign of (E, H) in the surface's mirror, and whether the component is E across the surface.
_IMAGE, _NORMAL = np.array([1, -1, -1, -1, 1, 1], np.int8), np.arange(6) == 0


def reflection_between(
    rows: Block, columns: Block, surface: Surface, kd: Number, receivers: Points, sources: Points
) -> Complex[Array, "*pairs k n"]:
    """The reflected waves `rows` at the `receivers`, of the multipoles `columns` at `sources`."""

    def some(pairs: tuple[Points, Points]) -> Array:
        one = functools.partial(_integrals, span_of(rows, columns), surface, kd, False)
        return reflected(rows, columns, jax.vmap(one)(*pairs))

    return _for_each_pair(some, receivers, sources)


def with_surface(
    direct: Complex[Array, "*pairs 6 n"],
    columns: Block,
    surface: Surface,
    kd: Number,
    points: Points,
    sources: Points,
) -> Complex[Array, "*pairs 6 n"]:
    """The (E, η₀H) at `points` on either side of the surface, from that in a uniform host."""

    def some(pairs: tuple[Points, Points]) -> Array:
        one = functools.partial(_integrals, span_of(DIPOLES, columns), surface, kd, True)
        scalars = jax.vmap(one)(*pairs)
        # The wave that comes down to the surface is the image of what a mirror would reflect.
        direct = scalars[:, 2:] * np.array([1, 0], np.int8).reshape(1, 2, 1, 1)
        up, down = reflected(DIPOLES, columns, jnp.stack([scalars[:, :2], direct]))
        scale = jnp.where(_NORMAL, 1 / surface.index**2, 1) * ~surface.mirror
        inside = (up + _IMAGE[None, :, None] * down) * scale[None, :, None]
        return jnp.where(is_inside(surface, kd, pairs[0])[:, None, None], inside, up)

    inside = is_inside(surface, kd, points)[..., None, None]
    return jnp.where(inside, 0, direct) + _for_each_pair(some, points, sources)


def is_inside(surface: Surface, kd: Number, points: Points) -> Array:
    """Whether these points lie in the substrate. The surface itself counts as the host."""
    return points[..., 0] < -(surface.depth / kd).real * (1 + 8 * jnp.finfo(points.dtype).eps)


def is_in_reach(surface: Surface, kd: Number, points: Points, source: Float[Array, " 3"]) -> Array:
    """Whether the rules hold between these points and a source, or any source below that one."""
    index = jnp.where(is_inside(surface, kd, points), surface.index.real, 1)
    way = abs(kd * points[..., 0] + surface.depth) * jnp.maximum(index, 1)
    return way + abs(kd * source[0] + surface.depth) <= HIGHEST


def _for_each_pair(function: Callable, receivers: Points, sources: Points) -> Array:
    receivers, sources = jnp.broadcast_arrays(receivers, sources)
    flat = map_in_chunks(function, (receivers.reshape(-1, 3), sources.reshape(-1, 3)), _PAIRS)
    return flat.reshape(receivers.shape[:-1] + flat.shape[1:])


def _integrals(
    span: int,
    surface: Surface,
    kd: Number,
    enters: bool,
    receiver: Float[Array, " 3"],
    source: Float[Array, " 3"],
) -> Scalars:
    """The `Scalars` of one pair. If the receiver `enters`, a third term has the weight 1."""
    level = kd * receiver[0] + surface.depth
    inside = is_inside(surface, kd, receiver) & enters
    rise = kd * source[0] + surface.depth + jnp.where(inside, 0, level)
    dive = jnp.where(inside, -level, 0)
    y, z = receiver[1] - source[1], receiver[2] - source[2]

    fixed = jax.lax.stop_gradient((surface.singularities, kd * jnp.hypot(y, z), rise + dive, dive))
    points, (rho, height, under) = fixed[0], map(abs, fixed[1:])
    steep, count, decay = rho < _STEEP * height, 48 + 2 * span, reach(span)
    onset = height + under * abs(points[1])  # The phase of the waves that do not decay.
    rho = jnp.where(steep, height, rho)
    below = jnp.minimum(1 / (rho + height), abs(points) / 4)
    wrapped = around(points, below, (decay + onset + height * abs(points)) / (rho + height), count)
    finest = jnp.minimum(abs(points).min() / 2, height**-0.5)
    length = (1.8 * decay + jnp.sqrt(2.4 * decay * onset)) / height
    along, steps = graded(finest, length, 3 * count // 2)

    # Each path is given a harmless distance where the other one counts.
    near = [jnp.where(steep, part, 0) for part in (y, z)]
    far = jnp.where(steep, 0, y), jnp.where(steep, height / abs(kd), z)
    distance, q = jnp.sqrt(far[0] ** 2 + far[1] ** 2), _RAY * along
    bessel = regular_waves(span, (kd * q) ** 2 * (near[0] ** 2 + near[1] ** 2) / 4)[:, span:]
    bessel *= ascending_powers(0.5j * kd * q * q, span) * (1j * _RAY * steps * steep)[:, None]
    hankel = radial_waves(span, -1j * wrapped.nodes, kd * distance)[:, span:]
    hankel *= (wrapped.weights * ~steep / math.pi)[:, None]
    hankel *= (1j ** (np.arange(span + 1) % 4)).astype(hankel.dtype)[None]

    q = jnp.concatenate([q, wrapped.nodes])
    a, b = across(1, q), across(surface.index, q)
    terms = surface.reflection(a, b)
    terms = jnp.concatenate([terms, jnp.ones_like(terms[:1])]) if enters else terms
    terms *= (q * reciprocal(a) * exp(1j * (a * rise + b * dive)))[None]
    weighted = terms[:, None] * ascending_powers(a, span + 2).T[None]
    radial = weighted @ jnp.concatenate([bessel, hankel])

    unit = jnp.where(steep, 1, 1 / distance)
    turns = ascending_powers(jax.lax.complex(z * unit, -y * unit), span)[None, None]
    return jnp.concatenate([radial * turns.real, radial * (1j * turns.imag)], axis=-1)
