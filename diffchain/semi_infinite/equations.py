"""The linear equations of free particles among half chains, on one rule.

The unknowns are the particles' multipoles Π and, for each half chain, the waves y that leave it,
the waves a that the particles send to it, and the field f of the other half chain:

    Π = α·(drive + direct·Π + Σ seen·y),        a = sent·Π,        f = link·(the other's y),

and the half chain's own equation for y, whose right side comes from its incident modes, a and f.
Only `direct`, `seen` and `sent` depend on where the particles are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain._base.products import each_product
from diffchain.coupling.cutoff import Hull, mutual_excess
from diffchain.coupling.geometry import Positions
from diffchain.coupling.planes import Nodes, Taps
from diffchain.semi_infinite.discretization import (
    Discretization,
    Illumination,
    at_missing_site,
    behind_sums,
    illumination,
)
from diffchain.semi_infinite.scattering import Arm, Excited, Scene, Side, Solved, incoming, rates

Dipoles = Complex[Array, "k n cases"]
Outgoing = Complex[Array, "_nodes _rank cases"]
# The free particles' positions in the scene, and then in each side's own frame.
Frames = Float[Array, "frames k"] | Float[Array, "frames k 3"]


class Setup(NamedTuple):
    """All that the equations on one rule depend on."""

    scene: Scene
    rules: tuple[Discretization, ...]
    amplitudes: tuple[Complex[Array, "_modes cases"], ...]  # Of each side's incident modes.
    polarizability: Complex[Array, "k n n"]
    drive: Complex[Array, "k n"] | None = None  # The same in every case.
    hull: Hull | None = None  # Of the free particles, if their coupling may be cut off.
    lit: Outgoing | None = None  # What plane waves add to the right side of an end's half chain.

    def solved(self, state: Excited) -> list[Solved]:
        """Each half chain's part of a solution."""
        each = zip(self.scene.sides, self.rules, state.arms, self.amplitudes, strict=True)
        return [
            Solved(side, rule, rates(self.scene, self.rules, index), arm, amplitudes)
            for index, (side, rule, arm, amplitudes) in enumerate(each)
        ]

    def refined(self, state: Excited) -> list[Solved]:
        """The same on the `fine_nodes`, which hold at every site and in every direction."""
        scene, rules, waves = self.scene, [], []
        for side, rule, arm in zip(scene.sides, self.rules, state.arms, strict=True):
            bloch = side.half.bloch
            if (nodes := bloch.planes.fine_nodes()) is None:
                return self.solved(state)
            ports = at_missing_site(bloch, nodes), bloch.planes.entering(bloch.kd, nodes)
            rules.append(rule._replace(nodes=nodes, missing=ports[0], entering=ports[1]))
            waves.append(jnp.tensordot(bloch.planes.spread(rule.nodes, nodes.t), arm.waves, 1))
        arms = []
        for index, (side, rule) in enumerate(zip(scene.sides, rules, strict=True)):
            sent = across = None
            if len(scene.positions):
                taps = taps_at(side, rule, side.local(scene.positions))[1]
                sent = taps.spread(jax.lax.collapse(state.dipoles, 0, 2))
            if len(rules) > 1:
                link = _link(side, scene.sides[index - 1], rules[index - 1].nodes)
                across = each_product(link, waves[index - 1])
            arms.append(Arm(waves[index], sent, across))
        return self._replace(rules=tuple(rules)).solved(Excited(state.dipoles, tuple(arms)))


class Terms(NamedTuple):
    """What joins one half chain to the rest. An end has no `link` and no `by_other`."""

    rule: Discretization
    amplitudes: Complex[Array, "modes cases"]  # Of the incident modes,
    incoming: Complex[Array, "nodes rank cases"]  # and their share of the right side.
    seen: Taps
    sent: Taps
    by_particles: Illumination
    link: Complex[Array, "others n _rank"] | Complex[Array, "others n _nodes _rank"] | None = None
    by_other: Illumination | None = None

    def lit(self, arm: Arm) -> Outgoing:
        """The right side of the half chain's equation, from the fields that an arm receives."""
        own = self.by_particles.of(arm.received(self.rule)[0])
        return own if self.by_other is None else own + self.by_other.of(arm.received(self.rule)[1])


class Equations(NamedTuple):
    """The equations as product(state) = right. A cutoff takes `excess` from `direct`."""

    polarizability: Complex[Array, "k n n"]
    drive: Complex[Array, "k n 1"]
    direct: Complex[Array, "rows rows"]
    sides: tuple[Terms, ...]
    excess: Complex[Array, "rows rows"] | None

    def right(self) -> Excited:
        """The right side of every equation."""
        arms = []
        for terms in self.sides:
            waves, link = terms.incoming, terms.link
            across = (
                None
                if link is None
                else jnp.zeros_like(waves, shape=link.shape[:2] + waves.shape[2:])
            )
            arms.append(Arm(waves, jnp.zeros_like(waves), across))
        induced = self.polarizability @ self.drive
        return Excited(jnp.repeat(induced, waves.shape[2], axis=2), tuple(arms))

    def product(self, state: Excited) -> Excited:
        """The left side of every equation."""
        waves = [arm.waves for arm in state.arms]
        direct = self.direct if self.excess is None else self.direct - self.excess
        field = direct @ jax.lax.collapse(state.dipoles, 0, 2) + self.field(waves)
        arms = []
        for terms, arm, made in zip(
            self.sides, state.arms, self.arms(state.dipoles, waves), strict=True
        ):
            own = terms.rule.equation.matrix() @ jax.lax.collapse(arm.waves, 0, 2)
            missed = jax.tree.map(jnp.subtract, arm, made)
            arms.append(missed._replace(waves=own.reshape(arm.waves.shape) - terms.lit(arm)))
        induced = self.polarizability @ field.reshape(state.dipoles.shape)
        return Excited(state.dipoles - induced, tuple(arms))

    def residual(self, state: Excited) -> Excited:
        """The right side less the left."""
        return jax.tree.map(jnp.subtract, self.right(), self.product(state))

    def field(self, waves: list[Outgoing]) -> Complex[Array, "rows cases"]:
        """The field at the free particles of the waves that leave each half chain."""
        fields = [terms.seen.gather(y) for terms, y in zip(self.sides, waves, strict=True)]
        return sum(fields[1:], fields[0])

    def arms(self, dipoles: Dipoles, waves: list[Outgoing]) -> tuple[Arm, ...]:
        """Each half chain's outgoing waves, with what the particles and the other side send it."""
        flat = jax.lax.collapse(dipoles, 0, 2)
        return tuple(
            Arm(
                waves[index],
                terms.sent.spread(flat),
                None if terms.link is None else _across(terms.link, waves[index - 1]),
            )
            for index, terms in enumerate(self.sides)
        )


def frames_of(scene: Scene) -> Frames:
    """The `Frames` of a scene."""
    return jnp.stack([scene.positions, *(side.local(scene.positions) for side in scene.sides)])


def taps_at(side: Side, rule: Discretization, places: Positions) -> tuple[Taps, Taps]:
    """The factors `seen` and `sent` of particles at these places in the side's own frame."""
    bloch = side.half.bloch

    def signed(taps: Taps) -> Taps:
        signs = side.signs(len(places) // len(taps.travel))
        return taps._replace(factors=signs[None, :, None] * taps.factors)

    seen, sent = (
        way(bloch.kd, rule.nodes, places) for way in (bloch.planes.seen_at, bloch.planes.sent_from)
    )
    return signed(seen), signed(sent)


@jax.jit  # A derivative asks for the same equations several times, which are then traced once.
def equations_of(setup: Setup, frames: Frames | None = None) -> Equations:
    """The equations of a setup with free particles, which `frames` may put elsewhere."""
    scene, rules, amplitudes, alpha, drive, hull, lit = setup
    positions, *places = frames_of(scene) if frames is None else frames
    sides = []
    for index, (side, rule) in enumerate(zip(scene.sides, rules, strict=True)):
        kd, taps = side.half.bloch.line, taps_at(side, rule, places[index])
        right = incoming(side, rule, amplitudes[index])
        modes = amplitudes[index], right if lit is None else right + lit
        terms = Terms(rule, *modes, *taps, illumination(rule, kd, rule.nodes.t, rule.backward))
        if len(rules) > 1:
            t = rates(scene, rules, index)[-1]
            by_other = illumination(rule, kd, t, behind_sums(side.half.waves[1], rule.push, t))
            link = _link_on(side, rule, scene.sides[index - 1], rules[index - 1])
            terms = terms._replace(link=link, by_other=by_other)
        sides.append(terms)
    bloch = scene.sides[-1].half.bloch
    direct = bloch.medium.mutual_coupling(bloch.site.block, bloch.kd, positions)
    drive = jnp.zeros_like(alpha[..., 0]) if drive is None else drive
    excess = hull and mutual_excess(bloch.site.block.axial, bloch.kd, positions, hull)
    return Equations(alpha, drive[..., None], direct, tuple(sides), excess)


def _across(link: Array, waves: Outgoing) -> Complex[Array, "others n cases"]:
    return each_product(link, waves) if link.ndim == 3 else jnp.tensordot(link, waves, 2)


def _link_on(side: Side, rule: Discretization, other: Side, theirs: Discretization) -> Array:
    """The `Terms.link` of two rules. Nodes that stand for finer ones all reach each other."""
    own, planes = side.half.bloch.planes, other.half.bloch.planes
    if (fine := planes.fine_nodes()) is None:
        return _link(side, other, theirs.nodes)
    arriving = own.spread(rule.nodes, fine.t * jnp.abs(side.period / other.period))
    shares = arriving[:, :, None] * planes.spread(theirs.nodes, fine.t)[:, None]
    return jnp.tensordot(shares, _link(side, other, fine), (0, 0)).swapaxes(1, 2)


def _link(side: Side, other: Side, nodes: Nodes) -> Complex[Array, "others n rank"]:
    """The field at one side's first site of the waves that leave the other side at its nodes."""
    places, bloch = other.local(side.first_cell()), other.half.bloch
    link = bloch.planes.seen_at(bloch.kd, nodes, places, near=False).dense()
    return link * (side.signs(len(places)) * other.signs(len(places)))[None, :, None]
