"""A resonance carried from one value to another, in steps that are sure of their branch.

That a step ends on a root like the last one proves nothing: a sphere's radial overtones all have
the same vector, and a long step can land on any of them. So each trial takes four soundings:

1. just after the start, where the root is beyond doubt. Its slope foretells the end;
2. the end itself, to rounding;
3. a point between, which foretells the end a second time;
4. the end again, from several times as far off as those forecasts missed it. If Newton's method
   comes straight back, there is no other root that they could have meant.

An infinite chain's band is not smooth at a light line: its root ends there, and another begins
close by. So a walk that is lost starts again, and may then hop across a light line.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.types import ArrayTree
from diffchain.resonance.contour import probes
from diffchain.resonance.equations import Frame, settings_at
from diffchain.resonance.model import Resonator
from diffchain.resonance.newton import Root, beside, first_guess, newton_step

# The golden section, so that a path with a simple period cannot look the same there.
_BETWEEN = 0.618
# No forecast may miss by more than this share of the frequency, and Newton's method must come
# back from so many times the miss, to within the miss.
_MOST_MISS, _CLEARANCE = 0.005, 4
# The vector may turn by 11° in a step. Between the ends it must keep to the straight line, within
# a share of that turn and a little more: an avoided crossing would bend it.
_MOST_TURN, _BEND, _SLACK = 0.2, 0.06, 3e-4
# The share of the frequency that a hop may span. No step of Newton's method is longer.
_LONGEST_HOP = 0.02
# The factor by which a root's rounding error may grow in a step.
_ROUGHER = 100
# The roots that a forecast remembers. A sharp resonance draws only from within its own width.
_MEMORY = 4
# Backstops: the least share of the way in a step, and the most steps, before the mode is lost.
_SHORTEST, _MOST_TRIALS = 2.0**-26, 1000
# Newton steps at a trial's end. The start gets more, after some that only seek its vector.
_STEPS, _FIRST_STEPS, _SEEKING = 7, 30, 4


class Trail(NamedTuple):
    """A root at a value. The root is a mere guess until `started`, and void unless `alive`."""

    value: ArrayTree
    root: Root
    started: Bool[Array, ""]
    alive: Bool[Array, ""]


class _Walk(NamedTuple):
    """The way so far, in shares of the whole. The newest root is first, and NaN is none."""

    shares: Float[Array, " memory"]
    frequencies: Complex[Array, " memory"]
    root: Root
    length: Float[Array, ""]  # Of the next step.
    trials: Int[Array, ""]
    may_hop: Bool[Array, ""]


def begin(frame: Frame, frequency: Complex[Array, ""], value: ArrayTree) -> Trail:
    """The trail before its first step."""
    vector = jnp.asarray(probes(frame.scale.size, 1, frequency.dtype)[:, 0])
    guess = first_guess(jax.lax.stop_gradient(frequency), vector)
    return Trail(value, guess, jnp.array(False), jnp.array(True))


def advance(model: Resonator, frame: Frame, trail: Trail, target: ArrayTree) -> Trail:
    """Move the trail to the `target`. A trail that is lost keeps its last good root."""

    def trial(walk: _Walk) -> _Walk:
        done = walk.shares[0]
        share = jnp.minimum(done + walk.length, 1)
        root, taken = _sound(model, frame, trail, target, walk, share)
        moved = jnp.append(share, walk.shares[:-1])
        new = moved, jnp.append(root.frequency, walk.frequencies[:-1]), root
        kept = jax.tree.map(lambda a, b: jnp.where(taken, a, b), new, walk[:3])
        length = (share - done) * jnp.where(taken, 1.6, jnp.where(trail.started, 0.35, 0))
        walk = _Walk._make([*kept, length.astype(done.dtype), walk.trials + 1, walk.may_hop])
        if model.beta_d is None:
            return walk
        again = trail.started & ~walk.may_hop & (walk.shares[0] < 1) & ~unfinished(walk)
        return jax.tree.map(
            lambda a, b: jnp.where(again, a, b), start._replace(may_hop=again), walk
        )

    def unfinished(walk: _Walk) -> Array:
        hopeful = (walk.length > _SHORTEST) & (walk.trials < _MOST_TRIALS)
        return trail.alive & (walk.shares[0] < 1) & hopeful

    root = trail.root
    shares = jnp.array([0] + [np.nan] * (_MEMORY - 1), root.step.dtype)
    frequencies = jnp.full(_MEMORY, root.frequency)
    start = _Walk(shares, frequencies, root, shares[0] + 1, jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(unfinished, trial, start)
    return Trail(target, end.root, jnp.array(True), end.shares[0] >= 1)


def _sound(
    model: Resonator, frame: Frame, trail: Trail, target: ArrayTree, walk: _Walk, share: Array
) -> tuple[Root, Bool[Array, ""]]:
    """The root at this `share` of the way, and whether the walk leads to that root."""
    last, done = walk.root, walk.shares[0]
    early = float(jnp.finfo(share.dtype).eps) ** 0.15
    shares = share - (share - done) * np.array([1 - early, 0, 1 - _BETWEEN, 0], share.dtype)
    expected, leverage = _extrapolated(walk, shares)

    def value_at(share: Float[Array, ""]) -> ArrayTree:
        return jax.tree.map(lambda a, b: b - (1 - share) * (b - a), trail.value, target)

    def open_orders(frequency: Complex[Array, ""], share: Float[Array, ""]) -> Array:
        _, kd, _, beta_d, medium = jax.lax.stop_gradient(model(frequency, value_at(share)))
        assert beta_d is not None
        return medium.open_orders(kd, beta_d)

    hops = walk.may_hop
    if model.beta_d is not None:
        ends = jnp.stack([last.frequency, expected[1]]), jnp.stack([done, share])
        before, after = jax.vmap(open_orders)(*ends)
        hops &= (before != after).any()

    def misses(found: Root) -> Float[Array, " 2"]:
        forecasts = expected[1] + (found.frequency[::2] - expected[::2]) / leverage[::2]
        return jnp.abs(forecasts / found.frequency[1] - 1)

    def guess(index: Array, found: Root) -> Root:
        # The early sounding leads on to the end, and the end back to the point between.
        known = jnp.clip(index - 1, 0, 1)
        lever = jnp.where(known, leverage[index], 1 / leverage[0])
        frequency = expected[index] + lever * (found.frequency[known] - expected[known])
        frequency *= 1 + jnp.where(index == 3, _CLEARANCE * misses(found).max(), 0)
        # Towards a light line a band bends away from the one beyond it, so its slope misleads.
        frequency = jnp.where(hops & (index == 1), last.frequency, frequency)
        along = jnp.array([0, 1 / early, _BETWEEN, 1], share.dtype)[index]
        turn = _turn(last.vector, found.vector[known])
        return first_guess(frequency, last.vector + along * turn)

    def sounding(index: Array, state: tuple[Root, Array]) -> tuple[Root, Array]:
        found, settled = state
        value = value_at(shares[index])
        # The first root has no branch to keep to, and an end that did not settle needs no check.
        checks = trail.started & ((index == 0) | settled)
        most = jnp.where(index == 1, jnp.where(trail.started, _STEPS, _FIRST_STEPS), checks)
        root, reached = _converge(model, frame, value, guess(index, found), trail.started, most)
        found = jax.tree.map(lambda all, one: all.at[index].set(one), found, root)
        return found, settled | reached

    blank = jax.tree.map(lambda field: jnp.stack([field] * 4), last)._replace(frequency=expected)
    # One loop, so that the chain and Newton's step are compiled once.
    found, settled = jax.lax.fori_loop(0, 4, sounding, (blank, jnp.array(False)))
    root, miss = jax.tree.map(lambda field: field[1], found), misses(found).max()
    alone = jnp.abs(found.frequency[3] / root.frequency - 1) <= miss + 20 * root.rounding
    between, whole = (_turn(last.vector, found.vector[index]) for index in (2, 1))
    turn, bend = jnp.linalg.norm(jnp.stack([whole, between - _BETWEEN * whole]), axis=1)
    sure = (miss < _MOST_MISS) & alone & (bend < _BEND * turn + _SLACK)
    span = jnp.append(jnp.abs(found.frequency[1:3] / last.frequency - 1), misses(found)[0])
    sure |= hops & (span.max() < _LONGEST_HOP)
    # Off a sharp resonance A hardly depends on the frequency, and any point seems a rough root.
    sure &= (turn < _MOST_TURN) & (root.rounding < _ROUGHER * last.rounding)
    return root, settled & (sure | ~trail.started)


def _extrapolated(
    walk: _Walk, shares: Float[Array, " 4"]
) -> tuple[Complex[Array, " 4"], Float[Array, " 4"]]:
    """The polynomial through the known roots, and the share of its error at the end in each."""
    used, ahead = ~jnp.isnan(walk.shares), shares[:, None] - walk.shares[None]
    others = used[None] & ~np.eye(_MEMORY, dtype=bool)
    ratios = ahead[:, None] / (walk.shares[:, None] - walk.shares[None])[None]
    weights = jnp.where(used[None], jnp.where(others[None], ratios, 1).prod(axis=2), 0)
    change = (weights * (walk.frequencies - walk.root.frequency)[None]).sum(axis=1)
    return walk.root.frequency + change, jnp.where(used[None], ahead / ahead[1:2], 1).prod(axis=1)


def _turn(start: Complex[Array, " n"], end: Complex[Array, " n"]) -> Complex[Array, " n"]:
    """What to add to a unit vector, at right angles, to make it parallel to another."""
    return end / jnp.vdot(start, end) - start


def _converge(
    model: Resonator, frame: Frame, value: ArrayTree, root: Root, started: Array, most: Array
) -> tuple[Root, Bool[Array, ""]]:
    """Take at `most` so many of Newton's steps; say whether two or more reached rounding."""
    seeking = jnp.where(started, 0, _SEEKING)

    def settled(steps: Array, root: Root) -> Array:
        return (steps > seeking + 1) & (root.step <= 10 * root.rounding)

    def unfinished(state: tuple[Array, Root]) -> Array:
        astray = started & (state[0] > 0) & ~(state[1].step < _LONGEST_HOP)
        return (state[0] < most) & ~settled(*state) & ~astray

    def step(state: tuple[Array, Root]) -> tuple[Array, Root]:
        steps, root = state
        setting = settings_at(lambda at: model(at, value), beside(root.frequency))
        new = newton_step(frame, *setting, root)
        frequency = jnp.where(steps < seeking, root.frequency, new.frequency)
        return steps + 1, new._replace(frequency=frequency)

    steps, root = jax.lax.while_loop(unfinished, step, (jnp.array(0), root))
    return root, settled(steps, root)
