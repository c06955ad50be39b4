"""Free particles and the half chains around them, solved together on one rule.

An end has one half chain, and a junction two. Every multipole of a free particle is one more
excitation of the half chains, so their part of the work does not depend on what the particles are.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from diffchain._base import linalg as _linalg
from diffchain._base.products import each_product
from diffchain.coupling.geometry import Places, Positions
from diffchain.coupling.medium import Medium
from diffchain.coupling.response import wave_scale
from diffchain.infinite.absorption import Loss, absorbed_beside_modes, carried_power
from diffchain.infinite.expansion import bloch_phase, offsets, superpose
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.poles import Poles
from diffchain.semi_infinite.discretization import Discretization, behind_sums, geometric, pair_sums
from diffchain.semi_infinite.half import HalfChain
from diffchain.special.elementary import exp

Tree = TypeVar("Tree")
Fields = Complex[Array, "nodes n cases"]


class Side(eqx.Module):
    """A half chain at its place. Lengths are in periods of the last side, which runs to +z.

    Attributes:
        origin: The z of the half chain's first site.
        period: The half chain's period, which is negative for one that runs to −z.
        lead: How many sites before the first its modes' phases are taken.
    """

    half: HalfChain
    origin: Float[Array, ""]
    period: Float[Array, ""]
    lead: int = eqx.field(static=True)

    def local(self, positions: Positions) -> Positions:
        """Move these places into the half chain's own frame."""
        return (positions - self._origin()) / self.period

    def first_cell(self) -> Positions:
        """The places of the half chain's first particles."""
        own = jnp.asarray(self.half.bloch.site.offsets, self.period.dtype)
        return own * self.period + self._origin()

    def signs(self, particles: int) -> Int[np.ndarray, " rows"]:
        """What turns the components of so many particles into the half chain's, and back."""
        parity = self.half.bloch.site.block.parity.astype(np.int8)
        return np.tile(parity if self.half.inverted else abs(parity), particles)

    def _origin(self) -> Places:
        return self.half.bloch.medium.places(self.origin[None])


class Scene(NamedTuple):
    """The half chains, and the places of the free particles."""

    sides: tuple[Side, ...]
    positions: Positions

    @property
    def medium(self) -> Medium:
        return self.sides[0].half.bloch.medium

    @property
    def within_reach(self) -> Bool[Array, ""]:
        each = (s.half.bloch.planes.reaches(s.local(self.positions)) for s in self.sides)
        return jnp.stack(list(each)).all()


class Arm(NamedTuple):
    """One half chain's part of a solution, in its own frame."""

    received: tuple[Fields, ...]  # At its first site, from the free particles and the other side.
    emitted: Fields  # Its own field at the first missing site.
    incident: Complex[Array, "modes n cases"]  # The incident modes at its first site.


class Excited(NamedTuple):
    """The solution for each of several excitations, on the last axis."""

    dipoles: Complex[Array, "k n cases"]  # Of the free particles.
    arms: tuple[Arm, ...]


class Surroundings(NamedTuple):
    """The response to each incident wave, and then to each multipole of the free particles."""

    field: Complex[Array, "rows cases"]  # At the free particles.
    arms: tuple[Arm, ...]


def on_both_rules(
    scene: Scene, function: Callable[..., Tree], *more: Surroundings
) -> tuple[Tree, Tree]:
    """The mean of `function(rules, *more)` over the two rules, and the size of its difference."""
    both = jax.vmap(function)(tuple(side.half.rules for side in scene.sides), *more)
    spread = jax.tree.map(lambda x: jnp.abs(x[0] - x[1]), jax.lax.stop_gradient(both))
    return jax.tree.map(lambda x: x.mean(axis=0), both), spread


def advance(half: HalfChain, poles: Poles, sites: Array | int) -> Complex[Array, " modes"]:
    """The factor Zⁿ of each mode over so many sites, and 1 in the unused slots."""
    return exp(1j * jnp.where(poles.found, poles.beta_d(half.bloch.kd), 0) * sites)


def _offsets(half: HalfChain, poles: Poles) -> tuple[Array, Array]:
    """The poles' offsets βd ∓ kd, with a harmless value in the unused slots."""
    ahead, behind = offsets(half.bloch.kd, poles, 1)
    return jnp.where(poles.found, ahead, 1), jnp.where(poles.found, behind, 1)


def rates(
    scene: Scene, rules: Sequence[Discretization], index: int
) -> list[Inexact[Array, " nodes"]]:
    """The t of each of a side's `received` fields, in its own periods."""
    own, other = scene.sides[index], scene.sides[index - 1]
    across = rules[index - 1].nodes.t * jnp.abs(own.period / other.period)
    return [rules[index].nodes.t] * bool(len(scene.positions)) + [across] * (len(rules) - 1)


def surround(
    scene: Scene,
    rules: Sequence[Discretization],
    amplitudes: Sequence[Complex[Array, "modes cases"]],
) -> Surroundings:
    """The half chains' response, for incident modes of these `amplitudes` on each."""
    sides, count, cases = scene.sides, len(scene.positions), amplitudes[0].shape[1]
    bloch = sides[-1].half.bloch
    rows = count * bloch.site.block.size
    incident, sources, rights = zip(
        *(_excite(*each, scene.positions) for each in zip(sides, rules, amplitudes, strict=True)),
        strict=True,
    )
    received: list[tuple] = [(source,) * bool(count) for source in sources]
    if len(sides) == 1:
        waves = [rules[0].solve(rights[0])]
    else:
        waves, across = _across(scene, rules, rights)
        received = [own + (field,) for own, field in zip(received, across, strict=True)]
    arms = tuple(
        Arm(fields, each_product(rule.missing, y), mode)
        for fields, rule, y, mode in zip(received, rules, waves, incident, strict=True)
    )
    if count == 0:
        return Surroundings(jnp.zeros((0, cases), waves[0].dtype), arms)
    direct = bloch.medium.mutual_coupling(bloch.site.block, bloch.kd, scene.positions)
    field = jnp.pad(direct, ((0, 0), (cases, 0)))
    for side, rule, y in zip(sides, rules, waves, strict=True):
        own = side.half.bloch
        seen = own.planes.seen_at(own.kd, rule.nodes, side.local(scene.positions))
        field += side.signs(count).reshape(rows, 1) * jnp.einsum("tia,tac->ic", seen, y)
    return Surroundings(field, arms)


def _excite(
    side: Side,
    rule: Discretization,
    amplitudes: Complex[Array, "modes cases"],
    positions: Positions,
) -> tuple[Array, Complex[Array, "nodes n free"], Complex[Array, "nodes rank excitations"]]:
    """The incident modes, the free particles' field, and the right side of the half chain."""
    half, bloch = side.half, side.half.bloch
    poles = unfolded(half.incident, "vector")
    strength = poles.normalization * advance(half, poles, side.lead)
    amplitudes = jnp.tile(amplitudes, (len(strength) // len(amplitudes), 1))
    incident = jnp.einsum("p,pi,pc->pic", strength, poles.roots.vector, amplitudes)
    moments = jnp.tensordot(geometric(rule.nodes.t, _offsets(half, poles)[1]), incident, 1)
    if not len(positions):
        return incident, moments[..., :0], each_product(rule.leaving, moments)
    sources = bloch.planes.arriving(bloch.kd, rule.nodes, side.local(positions))
    sources *= side.signs(len(positions))[None, None]
    # The infinite chain's response to Σ λ′ᵐ·source on its sites m ≥ 0.
    pairs = pair_sums(bloch.kd, rule.nodes.t, rule.nodes.t)
    driven = each_product(rule.forward, jnp.tensordot(pairs, sources, 1))
    driven += jnp.tensordot(pairs, each_product(rule.backward, sources), 1)
    return (
        jnp.pad(incident, ((0, 0), (0, 0), (0, sources.shape[-1]))),
        jnp.pad(sources, ((0, 0), (0, 0), (moments.shape[-1], 0))),
        each_product(rule.leaving, jnp.concatenate([moments, driven], axis=-1)),
    )


def _across(
    scene: Scene, rules: Sequence[Discretization], rights: Sequence[Array]
) -> tuple[list, list]:
    """The waves that leave two half chains that light each other, and the field each receives."""
    links, couplings, own = [], [], [rule.equation.matrix() for rule in rules]
    for index, (side, rule) in enumerate(zip(scene.sides, rules, strict=True)):
        other, bloch = scene.sides[index - 1], side.half.bloch
        places, theirs = other.local(side.first_cell()), other.half.bloch
        link = theirs.planes.seen_at(theirs.kd, rules[index - 1].nodes, places, near=False)
        link *= (side.signs(len(places)) * other.signs(len(places)))[None, :, None]
        t = rates(scene, rules, index)[-1]
        backward = behind_sums(rule.waves[1], t)
        coupling = jnp.einsum("tai,sib->tasb", rule.leaving @ rule.forward, link)
        coupling += jnp.einsum("tai,sib->tasb", rule.leaving, backward @ link)
        coupling *= pair_sums(bloch.kd, rule.nodes.t, t)[:, None, :, None]
        links.append(link)
        couplings.append(-coupling.reshape(len(own[index]), -1))
    matrix = jnp.block([[own[0], couplings[0]], [couplings[1], own[1]]])
    flat = jnp.concatenate([right.reshape(-1, right.shape[-1]) for right in rights])
    parts = jnp.split(_linalg.solve(matrix, flat), [len(own[0])])
    waves = [part.reshape(right.shape) for part, right in zip(parts, rights, strict=True)]
    return waves, [links[0] @ waves[1], links[1] @ waves[0]]


def solve(
    scene: Scene,
    around: Surroundings,
    polarizability: Complex[Array, "k n n"],
    drive: Complex[Array, "k n cases"] | None = None,
) -> Excited:
    """The response with these particles in place, under the incident waves and a `drive`."""
    (count, width, _), bloch = polarizability.shape, scene.sides[-1].half.bloch
    rows, columns = around.field.shape
    cases = columns - rows
    if count == 0:
        return Excited(jnp.zeros((0, width, cases), around.field.dtype), around.arms)
    field = around.field.reshape(count, width, columns)
    local = field[..., :cases] if drive is None else field[..., :cases] + drive
    coupling = (polarizability @ field[..., cases:]).reshape(rows, rows)
    scale = wave_scale(polarizability, bloch.site.block, bloch.kd).reshape(rows, 1)
    matrix = scale * (jnp.eye(rows, dtype=coupling.dtype) - coupling)
    dipoles = _linalg.solve(matrix, scale * (polarizability @ local).reshape(rows, cases))
    arms = jax.tree.map(
        lambda each: each[..., :cases] + jnp.tensordot(each[..., cases:], dipoles, 1), around.arms
    )
    return Excited(dipoles.reshape(count, width, cases), arms)


class Solved(NamedTuple):
    """One half chain of a solution, with all that is needed to read its waves."""

    side: Side
    rule: Discretization
    rates: list[Inexact[Array, " nodes"]]
    arm: Arm

    def equivalent_drive(
        self, ahead: Complex[Array, " p"], behind: Complex[Array, " p"]
    ) -> Complex[Array, "p n cases"]:
        """The transform, at βd = ±kd + (ahead, behind), of the infinite chain's drive."""
        hop = exp(1j * (behind - self.side.half.bloch.kd))
        missing = geometric(self.rule.nodes.t, behind) * hop[None]
        total = -jnp.tensordot(missing.T, self.arm.emitted, 1)
        for t, field in zip(self.rates, self.arm.received, strict=True):
            total += jnp.tensordot(geometric(t, -ahead).T, field, 1)
        return total

    def launched(self) -> Complex[Array, "unfolded cases"]:
        """The amplitudes at the first site of the guided modes that leave, `unfolded`."""
        poles = unfolded(self.side.half.outgoing, "dual")
        drive = self.equivalent_drive(*_offsets(self.side.half, poles))
        return jnp.einsum("p,pi,pic->pc", 1j * poles.normalization, poles.roots.dual, drive)

    def outgoing(self) -> Complex[Array, "modes cases"]:
        """The amplitudes of the guided modes that leave, referred to the side's `lead`."""
        half = self.side.half
        back = advance(half, unfolded(half.outgoing, "dual"), -self.side.lead)
        return folded(back[:, None] * self.launched(), half.outgoing)

    def leaving(self) -> tuple[Complex[Array, " waves"], Complex[Array, "waves n cases"]]:
        """The βd − kd and the first site's multipoles of all but the incident waves, G's first."""
        waves, backward = self.rule.waves
        ahead = [waves.ahead]
        weights = [waves.weight @ self.equivalent_drive(waves.ahead, waves.behind)]
        for t, field in zip(self.rates, self.arm.received, strict=True):
            # A field also forces a wave of its own shape, λⁿ.
            shed = jnp.tensordot(geometric(t, -waves.ahead) - 1, waves.weight, 1)
            ahead.append(1j * t)
            weights.append((behind_sums(backward, t) - shed) @ field)
        return jnp.concatenate(ahead), jnp.concatenate(weights)

    def dipoles(self, sites: Int[Array, " sites"]) -> Complex[Array, "sites n cases"]:
        """The multipoles at any sites, counted from the half chain's first."""
        kd, poles = self.side.half.bloch.kd, unfolded(self.side.half.incident, "vector")
        ahead, weights = self.leaving()
        phases = jnp.append(bloch_phase(kd, ahead), jnp.where(poles.found, poles.beta_d(kd), 0))
        return superpose(phases, jnp.concatenate([weights, self.arm.incident]), sites)

    def power(self, loss: Loss | None) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """What the guided modes carry in under one drive, and the rest of the heat."""
        half = self.side.half
        carried = carried_power(half.bloch, loss, half.outgoing, self.launched())[0]
        if loss is None:
            return carried, jnp.zeros_like(carried)
        (ahead, weights), guided = self.leaving(), self.rule.waves[0].guided
        guided = jnp.pad(guided, (0, len(ahead) - len(guided)))
        return carried, absorbed_beside_modes(loss, ahead, guided, weights[..., 0])


def solved_sides(scene: Scene, rules: Sequence[Discretization], excited: Excited) -> list[Solved]:
    """Each half chain's part of a solution."""
    each = enumerate(zip(scene.sides, rules, excited.arms, strict=True))
    return [Solved(side, rule, rates(scene, rules, i), arm) for i, (side, rule, arm) in each]


def phase_error(half: HalfChain, sites: Array | int) -> Float[Array, ""]:
    """The rounding error of a guided wave's phase after a round trip over so many `sites`."""
    return 2 * sites * half.outgoing.rounding.max()
