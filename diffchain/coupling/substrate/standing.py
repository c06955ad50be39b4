"""Particles on a substrate: how a body is placed there, and whether particles clear its surface.

The waves of a T-matrix converge only outside the sphere around its body. Where the surface cuts
that sphere, a standing cylinder is solved with the substrate, and anything else is refused.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import known, require
from diffchain._base.jit import jit, jit_static
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.cell import AnyParticle, Cell, Single, broadcast, contents
from diffchain.coupling.substrate.interface import Surface
from diffchain.coupling.substrate.points import reflection_between
from diffchain.particles import TMatrix
from diffchain.particles.arguments import common_shape
from diffchain.particles.multipoles import ROUND, Symmetry, wave_count
from diffchain.particles.revolution.upright import conditions
from diffchain.particles.standing import standing_matrices
from diffchain.particles.storage import Body, Footing, Recipe, Stored, footing_of

Flags = Bool[Array, "..."]
Values = Inexact[Array, "..."]

# Lengths and indices that differ by so many roundings are the same.
_ROUNDINGS = 256

_CUTS = (
    "A particle cuts the substrate's surface, which lies at x = −height: its centre must be at "
    "least its radius (size_parameter / kd, in periods) above it."
)
_SUNK = (
    "A body cuts the substrate's surface, which lies at x = −height, in periods. For a cylinder "
    "that stands on the surface, that is half its height over the period."
)
_TOO_NEAR = (
    "The substrate's surface cuts the sphere around a body, where its T-matrix does not hold. Only "
    'a cylinder with axis="x" may stand so near: raise any other body to its circumscribing '
    "radius (size_parameter / kd, in periods)."
)
_ELSEWHERE = (
    "This cylinder was solved for another substrate, or for another height above it. Give the "
    "Chain a particle that no chain has placed, or one from a `BodyTable` with this "
    "`substrate_index` and `gap`; the substrate's `height` is then (gap + height/2) / period. A "
    "cylinder that stands must not be moved along x by `positions`: use a Cell for that."
)
_NO_SUBSTRATE = (
    "This cylinder was solved with a substrate under it, and this chain has none. Give the Chain "
    "that `Substrate`, or a particle that no chain has placed."
)


def placed_on(site: AnyParticle, surface: Surface | None, kd: Inexact[Array, "..."]) -> AnyParticle:
    """The particles or cells as they respond over this surface, with their sites on the axis.

    Bodies get a footing, and take the shape that they and the surface broadcast to. One that may
    not lie there keeps its plain matrix, and `check_clear` says why.
    """
    particles, offsets = contents(site)
    if surface is None or not isinstance(particles, TMatrix) or not particles._body:
        return site
    if (footing := footing_of(particles)) and footing.complete:
        return site
    index, depth = surface
    if not isinstance(site, Cell):
        return _placed(particles, index, depth)
    assert offsets is not None
    index, depth = index[..., None], depth[..., None]
    if not site.on_axis:
        depth, step, x = jnp.broadcast_arrays(depth, kd[..., None], offsets[..., 0])
        depth = depth + step * x
    placed = _placed(particles, index, depth)
    if placed.shape != particles.shape:
        offsets = jnp.broadcast_to(offsets, placed.shape + offsets.shape[len(particles.shape) :])
    return eqx.tree_at(lambda cell: (cell.particles, cell.positions), site, (placed, offsets))


def _placed(particles: TMatrix, index: Values, depth: Values) -> TMatrix:
    shape = common_shape(particle=particles.shape, substrate=index, kd=depth)
    if shape != particles.shape:
        particles = broadcast(particles, shape)  # type: ignore[assignment]
    body, lmax, coefficients = particles._body, particles.lmax, particles.coefficients
    assert body
    symmetry: Symmetry = "mirror" if particles.symmetry == "orthorhombic" else particles.symmetry
    stands: Flags | None
    if footing := body.footing:  # From a table.
        index, stands = _fixed(index), jnp.ones(shape, bool)
    else:
        stands, gap, footing = _stance(particles, index, depth)
        flags = np.zeros((), bool) if symmetry in ROUND or not body.recipe else known(stands)
        if flags is None or flags.any():
            assert body.recipe
            given = body.recipe, gap, footing.refractive_index
            matrices, error = standing_matrices(lmax, stands, given)
            coefficients = jnp.where(stands[..., None, None], matrices, coefficients)
            body = body._replace(error=jnp.where(stands, error, body.error))
        else:
            stands = None
    if stands is None:
        reactive = jnp.zeros(shape + (wave_count(lmax),) * 2, coefficients.dtype)
    else:
        reactive = _reactive(lmax, index.real, depth, stands)
    body = body._replace(footing=footing._replace(reactive=reactive))
    stored = Stored(coefficients, lmax, symmetry, particles.lossless)
    return TMatrix(stored, size_parameter=particles.size_parameter, error=body)


# A table has no derivative in its substrate's index, and must not seem to have a part of one.
_fixed = jax.custom_jvp(lambda index: index)
_fixed.defjvp(lambda primals, tangents: (*primals, np.nan * tangents[0]))


@jit
def _stance(particles: TMatrix, index: Values, depth: Values) -> tuple[Flags, Values, Footing]:
    """Which bodies are to be solved with the substrate, k times their gaps, and their footings."""
    room = _room(particles, index, depth)
    stands = ~room.clear & room.above & room.upright & room.limits.all(axis=0)
    index, depth, height, _ = jnp.broadcast_arrays(index, depth, _recipe(particles).height, stands)
    gap = depth - height / 2
    # A gap that rounding has made negative is none, but keeps its derivative.
    gap -= jax.lax.stop_gradient(jnp.where(gap.real < 0, gap, 0))
    return stands, gap, Footing(jnp.where(stands, index.real, 1), jnp.where(stands, depth, 0))


@jit_static("lmax")
def _reactive(
    lmax: int, index: Float[Array, "..."], depth: Values, stands: Flags
) -> Complex[Array, "... n n"]:
    """X: the Hermitian part of a body's own reflection, continued to a complex frequency."""
    block, (index, depth) = Block(WHOLE, lmax), jnp.broadcast_arrays(index, depth)
    origin, unit = jnp.zeros(3, depth.real.dtype), jnp.ones((), depth.real.dtype)

    def reflection(surface: Surface) -> Array:
        own = reflection_between(block, block, surface, unit, origin, origin)
        return block.as_waves(block.as_waves(own.mT).mT.conj()).conj()

    depths = jnp.stack([depth, depth.conj()] if jnp.iscomplexobj(depth) else [depth])
    surfaces = Surface(*map(jnp.ravel, jnp.broadcast_arrays(index, depths)))
    each = jax.lax.map(reflection, surfaces)
    each = each.reshape(depths.shape + each.shape[1:])
    wanted, reactive = jnp.broadcast_arrays(
        stands[..., None, None], (each[0] + each[-1].conj().mT) / 2
    )
    return jnp.where(wanted, reactive, 0)


class _Room(NamedTuple):
    """How particles lie over a surface.

    Attributes:
        clear: Whether the sphere around each stays out of the substrate.
        above: Whether the body itself does.
        upright: Whether it is a cylinder with its axis along x.
        limits: Whether it keeps to each of the `conditions` of such a cylinder.
        made_for: Whether its footing is that of this surface.
    """

    clear: Flags
    above: Flags
    upright: Flags
    limits: Bool[Array, "conditions ..."]
    made_for: Flags


def _recipe(particles: Single) -> Recipe:
    body = getattr(particles, "_body", ())
    return (body and body.recipe) or Recipe(0.0, 0.0, 0.0, 0.0)


@jit
def _room(particles: Single, index: Values, depth: Values) -> _Room:
    particles, index, depth = jax.lax.stop_gradient((particles, index, depth))
    size = 0 * depth.real if particles.size_parameter is None else particles.size_parameter
    slack = _ROUNDINGS * max(jnp.finfo(x.dtype).eps for x in (size, depth))
    body: Body | tuple[()] = getattr(particles, "_body", ())
    reach = tilt = jnp.ones((), depth.real.dtype)
    if body:
        reach = -jnp.asarray(body.outline.farthest(np.array([-1.0, 0, 0])))[..., 0]
        tilt = abs(jnp.asarray(body.outline.axis)[..., 1:]).max(axis=-1)
    solved = (footing_of(particles) or (1.0, 0.0))[:2]
    size, reach, tilt, index, depth, radius, height, eps, own_index, own_depth = (
        jnp.broadcast_arrays(size, reach, tilt, index, depth, *_recipe(particles)[:3], *solved)
    )

    def fits(length: Array) -> Array:
        return (depth.real > 0) & (length.real <= depth.real * (1 + slack))

    limits = conditions(particles.lmax, radius, height, depth, eps, index)
    same = (index == own_index) | (abs(index - own_index) <= slack * jnp.minimum(own_index, 10))
    return _Room(
        fits(size),
        fits(size * reach),
        (radius != 0) & (tilt <= slack),
        jnp.stack([holds for holds, _ in limits]),
        same & (abs(depth - own_depth) <= slack * abs(depth)),
    )


def check_clear(
    particles: Single, surface: Surface | None, level: Inexact[Array, "..."] | float = 0.0
) -> Bool[Array, ""]:
    """Whether particles whose centres are at k·x = `level` lie rightly over the substrate, if any.

    It raises where the values are known.
    """
    footing = footing_of(particles)
    if surface is None:
        return require(footing.depth == 0, _NO_SUBSTRATE) if footing else jnp.array(True)
    room = _room(
        particles, surface.given_index, jnp.add(*jnp.broadcast_arrays(surface.depth, level))
    )
    if not getattr(particles, "_body", ()):
        return require(room.clear, _CUTS)
    solved = jnp.broadcast_to(footing.depth != 0 if footing else False, room.clear.shape)
    plain = room.clear & ~solved
    one = np.ones(())
    messages = [message for _, message in conditions(particles.lmax, one, one, one, one, one)]
    valid = require(room.above, _SUNK) & require(room.clear | room.upright, _TOO_NEAR)
    for holds, message in zip(room.limits, messages, strict=True):
        valid &= require(plain | holds, message)
    return valid & require(plain | (room.made_for & bool(footing and footing.complete)), _ELSEWHERE)
