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
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.chunks import map_in_chunks
from diffchain.coupling.angular import ascending_powers
from diffchain.coupling.block import DIPOLES, Block
from diffchain.coupling.cylinder import regular_waves
from diffchain.coupling.substrate.interface import Surface, across
from diffchain.coupling.substrate.paths import around, graded, reach
from diffchain.coupling.substrate.tables import Scalars, reflected, span_of
from diffchain.special.bessel import bessel_k01
from diffchain.special.elementary import exp

Points = Float[Array, "*pairs 3"]
Number = Inexact[Array, ""]

# Up to this slope of the line from the image, and along this ray, both paths converge alike.
_STEEP, _RAY = math.tan(math.pi / 6), cmath.exp(-1j * math.pi / 6)
# The rules hold up to this phase on the way down to the surface and up again.
HIGHEST = 60.0
_PAIRS = 16  # At once, so that their nodes stay in a CPU's cache.
# The sign of (E, H) in the surface's mirror, and whether the component is E across the surface.
_IMAGE, _NORMAL = np.array([1, -1, -1, -1, 1, 1], np.int8), np.arange(6) == 0


def reflection_between(
    rows: Block, columns: Block, surface: Surface, kd: Number, receivers: Points, sources: Points
) -> Complex[Array, "*pairs k n"]:
    """The reflected waves `rows` at the `receivers`, of the multipoles `columns` at `sources`."""

    def some(pairs: tuple[Points, Points]) -> Array:
        return reflected(
            rows, columns, _integrals(span_of(rows, columns), surface, kd, False, pairs)
        )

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
        scalars = _integrals(span_of(DIPOLES, columns), surface, kd, True, pairs)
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
    span: int, surface: Surface, kd: Number, enters: bool, pairs: tuple[Points, Points]
) -> Scalars:
    """The `Scalars` of some pairs. If the receivers may enter, a third term has the weight 1."""
    paths = functools.partial(_paths, span, surface, kd, enters)
    steep = jax.vmap(lambda *pair: paths(*pair)[0])(*pairs)[:, None, None, None]

    def by(which: int, wanted: Array) -> Scalars:
        each = jax.vmap(lambda *pair: paths(*pair)[1][which]())
        shape = len(steep), 2 + enters, span + 3, 2 * span + 2
        nothing = jnp.zeros(shape, jnp.result_type(kd, *surface, *pairs, 1j))
        return jax.lax.cond(
            wanted.any(), lambda: each(*pairs).astype(nothing.dtype), lambda: nothing
        )

    return jnp.where(steep, by(0, steep), by(1, ~steep))


def _paths(
    span: int,
    surface: Surface,
    kd: Number,
    enters: bool,
    receiver: Float[Array, " 3"],
    source: Float[Array, " 3"],
) -> tuple[Bool[Array, ""], tuple[Callable[[], Scalars], ...]]:
    """Whether a pair needs the first of the two paths, and the integrals along each."""
    level = kd * receiver[0] + surface.depth
    inside = is_inside(surface, kd, receiver) & enters
    rise = kd * source[0] + surface.depth + jnp.where(inside, 0, level)
    dive = jnp.where(inside, -level, 0)
    y, z = receiver[1] - source[1], receiver[2] - source[2]

    fixed = jax.lax.stop_gradient((surface.singularities, kd * jnp.hypot(y, z), rise + dive, dive))
    points, (rho, height, under) = fixed[0], map(abs, fixed[1:])
    steep, count, decay = rho < _STEEP * height, 44 + 2 * span, reach(span)
    onset = height + under * abs(points[1])  # The phase of the waves that do not decay.

    def along(
        q: Complex[Array, " nodes"], radial: Complex[Array, "orders nodes"], unit: Array
    ) -> Scalars:
        a, b = across(1, q), across(surface.index, q)
        terms = surface.reflection(a, b)
        terms = jnp.concatenate([terms, jnp.ones_like(terms[:1])]) if enters else terms
        terms *= (q * exp(1j * (a * rise + b * dive)) / a)[None]
        # XLA would repeat an unrolled recurrence for each of its results.
        powers = jax.lax.scan(lambda each, _: (each * a[None], each), terms, length=span + 3)[1]
        sums = (powers @ radial.T).swapaxes(0, 1)
        turns = ascending_powers(jax.lax.complex(z * unit, -y * unit), span)[None, None]
        return jnp.concatenate([sums * turns.real, sums * (1j * turns.imag)], axis=-1)

    def by_bessel() -> Scalars:
        finest = jnp.minimum(abs(points).min() / 2, height**-0.5)
        lengths, steps = graded(
            finest, (1.8 * decay + jnp.sqrt(2.4 * decay * onset)) / height, 3 * count // 2
        )
        q = _RAY * lengths
        radial = regular_waves(span, (kd * q) ** 2 * jnp.where(steep, y * y + z * z, 0) / 4)[
            :, span:
        ]
        radial *= ascending_powers(0.5j * kd * q * q, span) * (1j * _RAY * steps)[:, None]
        return along(q, radial.T, steep.astype(y.dtype))

    def by_hankel() -> Scalars:
        # Where the other path counts, a harmless distance stands in.
        distance = jnp.sqrt(jnp.where(steep, (height / abs(kd)) ** 2, y * y + z * z))
        extent = jnp.where(steep, height, rho) + height
        below = jnp.minimum(1 / extent, abs(points) / 4)
        q, weights = around(points, below, (decay + onset + height * abs(points)) / extent, count)
        k0, k1 = bessel_k01(-1j * q * kd * distance)

        def raised(pair: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], Array]:
            lower, own = pair
            return (own, q * q * lower + 2j * order / (kd * distance) * own), lower

        first = k0 * weights / math.pi, q * k1 * weights / math.pi
        return along(
            q, jax.lax.scan(raised, first, jnp.arange(1, span + 2, dtype=y.dtype))[1], 1 / distance
        )

    return steep, (by_bessel, by_hankel)
