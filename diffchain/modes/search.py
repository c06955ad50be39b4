"""Every zero of the determinant in the complex plane, with no starting guess.

A swarm of Newton iterations runs in log(βd − kd). Each zero that one reaches is divided out, and
the search goes on until the zeros match the count by the argument principle. Where the path of that
count is too coarse, an unknown zero is near: new iterations start there, and refine the path.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from diffchain.coupling.lattice import mirrored_offset
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.lenses import HEIGHT, lenses_of
from diffchain.modes.winding import (
    TAIL,
    Boundary,
    Samples,
    boundary_points,
    deepest,
    enclosed_zeros,
    wrap,
)
from diffchain.special.elementary import exp, log, square_size
from diffchain.status import Status, first_failure

Points = Complex[Array, "..."]

_SWARM = 40  # For each side.
# Newton's method converges in about so many steps, and only then is a new count worth its cost.
_STEPS_A_ROUND = 8
# A backstop. A search that still differs from the count fails with a status.
_ROUNDS = 100
# The segments of each half of the path that a round may split, and how many all rounds may.
_SPLITS_A_ROUND, _SPARE = 2, 64


class Zeros(NamedTuple):
    """A list of zeros on the principal sheet. A reciprocal matrix lists one of each pair ±βd."""

    side: Int[Array, " slots"]
    log_offset: Complex[Array, " slots"]
    found: Bool[Array, " slots"]
    enclosed: Int[Array, ""]  # By the argument principle.
    status: Int[Array, ""]


class _Swarm(NamedTuple):
    points: Complex[Array, "sides swarm"]
    age: Int[Array, "sides swarm"]
    last: Float[Array, "sides swarm"]  # The length of the last step, if it was a small one.
    # Each zero's `_images`. Those just across the cut are kept too: the count needs them.
    zeros: Complex[Array, "3 room"]
    zero_side: Int[Array, " room"]  # 0 in an empty slot.
    steps: Int[Array, ""]


class _Search(NamedTuple):
    swarm: _Swarm
    boundary: Boundary
    roughness: Float[Array, "sides 2 segments"]
    enclosed: Int[Array, ""]
    status: Int[Array, ""]


def on_principal_sheet(log_offset: Points, margin: Array | float = 0.0) -> Bool[Array, "..."]:
    """Whether a point lies between the two faces of the branch cut."""
    return jnp.abs(log_offset.imag + math.pi / 2) <= math.pi + margin


def principal_log(offset: Inexact[Array, "..."]) -> Points:
    """The logarithm of βd − kd that lies on the principal sheet."""
    return log(1j * offset) - 0.5j * math.pi


def seen_from_other_side(kd: Float[Array, "..."], log_offset: Points) -> Points:
    """Chart a point of the principal sheet about the other branch point."""
    return principal_log(mirrored_offset(kd, exp(log_offset)))


def on_own_side(kd: Float[Array, "..."], log_offset: Points, reach: float = 1.0) -> Array:
    """Whether Re βd lies between the two multiples of π around kd, or `reach` times as far."""
    below, offset = kd % math.pi, exp(log_offset).real
    return (offset >= -reach * below) & (offset <= reach * (math.pi - below))


def is_searched(bloch: BlochMatrix, log_offset: Points, margin: float = 0.0) -> Array | bool:
    """Whether points lie where poles are sought, or within this angle of it: in the `Lenses`."""
    if (lenses := lenses_of(bloch)) is None:
        return True
    image = seen_from_other_side(bloch.line, log_offset)
    # Past half a turn, a point is under the rim of the next zone.
    own = jnp.where(
        abs(exp(log_offset).real) > math.pi, seen_from_other_side(bloch.line, image), log_offset
    )
    return lenses.under_rim(jnp.stack([own, image]), margin).all(0) & on_principal_sheet(log_offset)


def _images(kd: Float[Array, ""], log_offset: Complex[Array, ""]) -> Complex[Array, " 3"]:
    """A point, and its two nearest copies in the other side's chart."""
    first = mirrored_offset(kd, exp(log_offset))
    turns = jnp.where(first.real > 0, math.tau, -math.tau) * np.arange(2, dtype=np.int8)
    return jnp.append(log_offset, principal_log(first - turns))


def find_zeros(bloch: BlochMatrix, height: Float[Array, ""], slots: int) -> Zeros:
    """The zeros with |Im βd| < `height`, each charted on its own side.

    With two light lines, they are those in the `Lenses`.
    """
    kd = bloch.line
    sides = jnp.array([1] if bloch.reciprocal else [1, -1])[:, None]
    if (lenses := lenses_of(bloch)) is None:
        path = boundary_points(height, bloch.medium.cut_density)
    else:
        path, height = lenses.rim(), jnp.full_like(height, 1.01 * HEIGHT)
    path = jnp.broadcast_to(path, (sides.size, *path.shape))
    samples = Samples(path, *bloch.logarithmic_derivative(sides[..., None], path))
    # In a uniform host, a sphere's few zeros never crowd the path.
    sparse = bloch.reciprocal and lenses is None
    boundary = Boundary.through(samples, 0 if sparse else _SPARE)

    def inside(swarm: _Swarm) -> Bool[Array, " room"]:
        low = (jnp.abs(exp(swarm.zeros[0]).imag) < height) & is_searched(bloch, swarm.zeros[0])
        return (swarm.zero_side != 0) & on_principal_sheet(swarm.zeros[0]) & low

    def advanced(swarm: _Swarm) -> tuple[_Swarm, Samples]:
        """The swarm after a round, and the determinant where the round began."""

        def step(count: Array, state: tuple[_Swarm, Samples]) -> tuple[_Swarm, Samples]:
            swarm, first = state
            here = Samples(swarm.points, *bloch.logarithmic_derivative(sides, swarm.points))
            first = jax.tree.map(lambda new, old: jnp.where(count == 0, new, old), here, first)
            return _advance(bloch, sides, height, swarm, here), first

        return jax.lax.fori_loop(0, _STEPS_A_ROUND, step, (swarm, Samples(*[swarm.points] * 3)))

    def search_round(state: _Search) -> _Search:
        if sparse:
            swarm, path = advanced(state.swarm)[0], boundary
        else:
            swarm, path = _refined(state, advanced)
        shares, resolved, roughness = enclosed_zeros(path, swarm.zeros, _known(bloch, sides, swarm))
        count = shares.sum()
        status = first_failure(
            (resolved, Status.UNRESOLVED), (inside(swarm).sum() == count, Status.COUNT_MISMATCH)
        )
        return _Search(swarm, path, roughness, count, status)

    def unfinished(state: _Search) -> Array:
        hopeful = jnp.isfinite(samples.value).all() & (state.swarm.steps < _ROUNDS * _STEPS_A_ROUND)
        return (state.status != Status.OK) & hopeful

    points = _seeds(bloch, sides.size, 0, height).astype(path.dtype)
    room, age = jnp.zeros(2 * slots, int), jnp.zeros(points.shape, int)
    none, smooth = jnp.zeros((3, room.size), path.dtype), jnp.zeros_like(boundary.start.points.real)
    swarm = _Swarm(points, age, jnp.full_like(points.real, jnp.inf), none, room, room[0])
    start = _Search(swarm, boundary, smooth, room[0], jnp.int32(Status.UNRESOLVED))
    swarm, _, _, count, status = jax.lax.while_loop(unfinished, search_round, start)

    own = on_own_side(kd, swarm.zeros[0])
    places = jnp.where(own, swarm.zeros[0], swarm.zeros[1])
    sides = jnp.where(own, 1, -1) * swarm.zero_side
    unused, zeros, side = (x[:slots] for x in jax.lax.sort((~inside(swarm), places, sides)))
    found = ~unused
    status = first_failure((status == Status.OK, status), (count <= slots, Status.COUNT_MISMATCH))
    return Zeros(jnp.where(found, side, 1), jnp.where(found, zeros, -1 - 1j), found, count, status)


def _refined(
    state: _Search, advanced: Callable[[_Swarm], tuple[_Swarm, Samples]]
) -> tuple[_Swarm, Boundary]:
    """Run a round in which some of the swarm start on the roughest segments, to split them."""
    swarm, boundary = state.swarm, state.boundary
    rounds = swarm.steps // _STEPS_A_ROUND
    worst, segments = jax.lax.top_k(state.roughness, _SPLITS_A_ROUND)
    start, end = (
        jnp.take_along_axis(ends.points, segments, axis=-1)
        for ends in (boundary.start, boundary.end)
    )
    # The place varies, so that a start is not tried twice once no segment is spare.
    inner = start + (end - start) * (0.5 + 0.1 * jnp.sin(rounds.astype(worst.dtype)))
    # Each round takes other members, so that the last ones have time to converge.
    members = (rounds * inner[0].size + jnp.arange(inner[0].size)) % _SWARM

    def planted(old: Array, new: Array | float) -> Array:
        new = jnp.where(worst >= 1, new, old[:, members].reshape(inner.shape))
        return old.at[:, members].set(new.reshape(len(old), -1))

    points, age = planted(swarm.points, inner), planted(swarm.age, 0)
    swarm, first = advanced(
        swarm._replace(points=points, age=age, last=planted(swarm.last, jnp.inf))
    )
    first = Samples(*(field[:, members].reshape(inner.shape) for field in first))
    return swarm, boundary.split(segments, (worst >= 1) & jnp.isfinite(first.rate), first)


def _seeds(
    bloch: BlochMatrix, sides: int, steps: Int[Array, ""] | int, height: Float[Array, ""]
) -> Points:
    """Draw fresh starting points from a low-discrepancy sequence, most at ordinary scales."""
    index = np.arange(sides * _SWARM).reshape(sides, _SWARM)
    # The plastic number's powers spread points evenly over a square.
    turns = ((index + steps * index.size) * c for c in (0.7548776662, 0.5698402910))
    radial, angular = (each - jnp.floor(each) for each in turns)
    depth = 7 * radial + 4 * radial**4 + 2 * TAIL * radial**24
    around = log(height) - depth + 1j * (6.8 * (angular - 0.5) - math.pi / 2)
    # Far from the real axis a large determinant is steep, and its zeros draw only from nearby.
    across = math.pi * (1.1 * radial - 0.05) - bloch.line % math.pi
    even = principal_log(jnp.asarray(across + 2.3j * height * (angular - 0.5)))
    if (lenses := lenses_of(bloch)) is not None:  # Zeros also crowd about the inner light line.
        inner = principal_log(exp(around + 2 * radial**4) + wrap(lenses.spans[0]))
        around = jnp.where(index % 4 == 1, inner, around)
    return jnp.where((index % 2 == 0) & ((steps > 16) | (bloch.site.size > 2)), even, around)


def _known(
    bloch: BlochMatrix, sides: Int[Array, "sides 1"], swarm: _Swarm
) -> Bool[Array, "sides 3 room"]:
    """Which images of the zeros found so far lie in each side's chart."""
    used = (swarm.zero_side != 0)[None]
    own = used if bloch.reciprocal else swarm.zero_side[None] == sides
    other = used if bloch.reciprocal else swarm.zero_side[None] == -sides
    other &= on_principal_sheet(swarm.zeros[:1])
    return jnp.stack([own, other, other], axis=1)


def _size(points: Points) -> Float[Array, "..."]:
    return jnp.sqrt(square_size(points))


def _advance(
    bloch: BlochMatrix,
    sides: Int[Array, "sides 1"],
    height: Float[Array, ""],
    swarm: _Swarm,
    here: Samples,
) -> _Swarm:
    """Take one Newton step of the swarm, and accept at most one zero."""
    (points, value, rate), eps = here, float(jnp.finfo(swarm.points.dtype).eps)
    known = _known(bloch, sides, swarm).reshape(len(sides), 1, -1)
    apart = points[..., None] - swarm.zeros.reshape(1, 1, -1)
    square = square_size(apart)
    # Each zero is divided out only nearby; otherwise points would flee to infinity.
    repulsion = jnp.where(known, apart.conj() * (1 / (square * (1 + square))), 0).sum(axis=-1)
    # XLA repeats a formula in each kernel that reads it, unless it ends in a quotient or a root.
    move = jnp.where(value == 0, 0, -1) / jnp.where(value == 0, 1, rate - repulsion)
    size = _size(move)
    in_tail = (points.real < -TAIL / 2) & ((points + move).real < -TAIL / 2)
    points += move * jnp.where(in_tail, 1, 1 / jnp.maximum(1, size))

    tolerance = 4 * eps**0.5 * (1 + _size(points))
    close = (size == 0) | ((size < tolerance) & (_size(rate) * tolerance > 0.5))
    # Beside a second zero a small step is not enough: go on until the next would be rounding.
    exact = (size**3 <= eps * swarm.last**2) | (size > 0.7 * swarm.last) | (size <= eps)
    # The poles of a whole block are polished later, by their rings.
    settled = close & jnp.isfinite(swarm.last) & (exact | bloch.site.block.whole)
    offset = exp(points)
    within = (
        on_principal_sheet(points, 0.7 + jnp.maximum(0, -points.real - TAIL / 2))
        & (jnp.abs(offset.real) < math.pi + 0.3)
        & (jnp.abs(offset.imag) < 1.3 * height)
        & (points.real > -deepest(points.dtype))
        & is_searched(bloch, points, 0.2)
    )
    wanted = settled & within & (on_own_side(bloch.line, points, 1.3) | ~on_principal_sheet(points))
    winner, slot = jnp.argmax(wanted.ravel()), (swarm.zero_side != 0).sum()
    zero, side = _images(bloch.line, points.ravel()[winner]), jnp.where(winner < _SWARM, 1, -1)
    accepted = wanted.any() & (jnp.arange(swarm.zero_side.size) == slot)

    # Points at the new zero, in any chart, would accept it again. Nudged off, they come back
    # only if a second zero is there.
    scale = 1 + 1e-3 * _size(points)
    apart = points[None] - zero[:, None, None]
    nudged = wanted.any() & (square_size(apart).min(axis=0) < eps**0.4 * scale**2)
    seeds = _seeds(bloch, sides.size, swarm.steps + 1, height).astype(points.dtype)
    points += jnp.where(nudged, 0.03 * scale * exp(1j * seeds.imag), 0)
    # A point that still creeps, as towards a double zero, is given longer.
    stale = swarm.age > jnp.where(size < 0.03 * scale, 80, 16)
    fresh = ~within | stale | (settled & ~wanted)
    return _Swarm(
        jnp.where(fresh, seeds, points),
        jnp.where(fresh | nudged, 0, swarm.age + 1),
        jnp.where(close & ~fresh & ~nudged, size, jnp.inf),
        jnp.where(accepted[None], zero[:, None], swarm.zeros),
        jnp.where(accepted, side, swarm.zero_side),
        swarm.steps + 1,
    )
