"""Free particles among half chains: where they stand, and how a solution's waves are read.

An end has one half chain, and a junction two.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, PyTree

from diffchain._base.products import each_product
from diffchain.coupling.geometry import Places, Positions
from diffchain.coupling.medium import Medium
from diffchain.infinite.absorption import Loss, absorbed_beside_modes, carried_power
from diffchain.infinite.expansion import bloch_phase, offsets, superpose
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.poles import Poles
from diffchain.semi_infinite.discretization import Discretization, behind_sums, geometric, pushed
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

    def sums(
        self, t: Inexact[Array, " nodes"], phase: Complex[Array, " k"]
    ) -> Complex[Array, "nodes k"]:
        """Sum exp((i·phase − t)·m) over the half chain's sites m, at its nodes or the other's."""
        return geometric(t, phase, self.half.bloch.planes.has_tail)

    def launched(
        self, transform: Callable[[Array, Array], Complex[Array, "unfolded n cases"]]
    ) -> Complex[Array, "unfolded cases"]:
        """The amplitudes at the first site of the guided modes that a drive launches, `unfolded`.

        `transform` gives the drive's at βd = ±kd + (ahead, behind).
        """
        poles = unfolded(self.half.outgoing, "dual")
        drive = transform(*_offsets(self.half, poles))
        return jnp.einsum("p,pi,pic->pc", 1j * poles.normalization, poles.roots.dual, drive)

    def outgoing(self, launched: Complex[Array, "unfolded cases"]) -> Complex[Array, "modes cases"]:
        """These `launched` amplitudes, referred to the side's `lead`."""
        back = advance(self.half, unfolded(self.half.outgoing, "dual"), -self.lead)
        return folded(back[:, None] * launched, self.half.outgoing)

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
    """One half chain's part of a solution, in its own frame. None stands for what is absent."""

    waves: Complex[Array, "nodes rank cases"]  # The waves that leave the half chain.
    sent: Complex[Array, "nodes rank cases"] | None  # Those that the free particles send to it.
    across: Complex[Array, "others n cases"] | None  # The other side's field at its first site.

    def received(self, rule: Discretization) -> list[Fields]:
        """The fields at the first site, from the free particles and from the other side."""
        own = None if self.sent is None else each_product(rule.entering, self.sent)
        return [field for field in (own, self.across) if field is not None]


class Excited(NamedTuple):
    """The solution for each of several excitations, on the last axis."""

    dipoles: Complex[Array, "k n cases"]  # Of the free particles.
    arms: tuple[Arm, ...]


def on_both_rules(scene: Scene, function: Callable[..., Tree], *more: PyTree) -> tuple[Tree, Tree]:
    """The mean of `function(rules, *more)` over the two rules, and the size of its difference."""
    both = jax.vmap(function)(tuple(side.half.rules for side in scene.sides), *more)
    spread = jax.tree.map(lambda x: jnp.abs(x[0] - x[1]), jax.lax.stop_gradient(both))
    return jax.tree.map(lambda x: x.mean(axis=0), both), spread


def advance(half: HalfChain, poles: Poles, sites: Array | int) -> Complex[Array, " modes"]:
    """The factor Zⁿ of each mode over so many sites, and 1 in the unused slots."""
    return exp(1j * jnp.where(poles.found, poles.beta_d(half.bloch.line), 0) * sites)


def _offsets(half: HalfChain, poles: Poles) -> tuple[Array, Array]:
    """The poles' offsets βd ∓ kd, with a harmless value in the unused slots."""
    ahead, behind = offsets(half.bloch.line, poles, 1)
    return jnp.where(poles.found, ahead, 1), jnp.where(poles.found, behind, 1)


def rates(
    scene: Scene, rules: Sequence[Discretization], index: int
) -> list[Inexact[Array, " nodes"]]:
    """The t of each of a side's `received` fields, in its own periods."""
    own, other = scene.sides[index], scene.sides[index - 1]
    across = rules[index - 1].nodes.t * jnp.abs(own.period / other.period)
    if rules[index].nodes.used is not None:
        across = rules[index].nodes.t  # Nodes that stand for all waves take the other side's too.
    return [rules[index].nodes.t] * bool(len(scene.positions)) + [across] * (len(rules) - 1)


def incident_modes(
    side: Side, amplitudes: Complex[Array, "modes cases"]
) -> Complex[Array, "unfolded n cases"]:
    """The multipoles at the first site of each incident mode, `unfolded`."""
    poles = unfolded(side.half.incident, "vector")
    strength = poles.normalization * advance(side.half, poles, side.lead)
    amplitudes = jnp.tile(amplitudes, (len(strength) // len(amplitudes), 1))
    return jnp.einsum("p,pi,pc->pic", strength, poles.roots.vector, amplitudes)


def incoming(
    side: Side, rule: Discretization, amplitudes: Complex[Array, "modes cases"]
) -> Complex[Array, "nodes rank cases"]:
    """The right side of a half chain's equation under incident modes of these amplitudes."""
    behind = _offsets(side.half, unfolded(side.half.incident, "vector"))[1]
    moments = jnp.tensordot(side.sums(rule.nodes.t, behind), incident_modes(side, amplitudes), 1)
    return each_product(rule.leaving, moments)


class Solved(NamedTuple):
    """One half chain of a solution, with all that is needed to read its waves."""

    side: Side
    rule: Discretization
    rates: list[Inexact[Array, " nodes"]]
    arm: Arm
    amplitudes: Complex[Array, "modes _cases"]  # Of the incident modes.

    def equivalent_drive(
        self, ahead: Complex[Array, " p"], behind: Complex[Array, " p"]
    ) -> Complex[Array, "p n cases"]:
        """The transform, at βd = ±kd + (ahead, behind), of the infinite chain's drive."""
        hop = exp(1j * (behind - self.side.half.bloch.line))
        missing = self.side.sums(self.rule.nodes.t, behind) * hop[None]
        total = -jnp.tensordot(missing.T, each_product(self.rule.missing, self.arm.waves), 1)
        for t, field in zip(self.rates, self.arm.received(self.rule), strict=True):
            total += jnp.tensordot(self.side.sums(t, -ahead).T, field, 1)
        return total

    def launched(self) -> Complex[Array, "unfolded cases"]:
        """The amplitudes at the first site of the guided modes that leave, `unfolded`."""
        return self.side.launched(self.equivalent_drive)

    def outgoing(self) -> Complex[Array, "modes cases"]:
        """The amplitudes of the guided modes that leave, referred to the side's `lead`."""
        return self.side.outgoing(self.launched())

    def leaving(self) -> tuple[Complex[Array, " waves"], Complex[Array, "waves n cases"]]:
        """The βd − kd and the first site's multipoles of all but the incident waves, G's first."""
        (waves, backward), push = self.side.half.waves, self.rule.push
        waves = waves._replace(weight=waves.weight * pushed(waves, push)[:, None, None])
        ahead = [waves.ahead]
        weights = [waves.weight @ self.equivalent_drive(waves.ahead, waves.behind)]
        for t, field in zip(self.rates, self.arm.received(self.rule), strict=True):
            # A field also forces a wave of its own shape, λⁿ.
            shed = jnp.tensordot(self.side.sums(t, -waves.ahead) - 1, waves.weight, 1)
            ahead.append(1j * t)
            weights.append((behind_sums(backward, push, t) - shed) @ field)
        return jnp.concatenate(ahead), jnp.concatenate(weights)

    def dipoles(self, sites: Int[Array, " sites"]) -> Complex[Array, "sites n cases"]:
        """The multipoles at any sites, counted from the half chain's first."""
        kd, poles = self.side.half.bloch.line, unfolded(self.side.half.incident, "vector")
        ahead, weights = self.leaving()
        phases = jnp.append(bloch_phase(kd, ahead), jnp.where(poles.found, poles.beta_d(kd), 0))
        incident = incident_modes(self.side, self.amplitudes)
        return superpose(phases, jnp.concatenate([weights, incident]), sites)

    def power(self, loss: Loss | None) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """What the guided modes carry in under one drive, and the rest of the heat."""
        half = self.side.half
        carried = carried_power(half.bloch, loss, half.outgoing, self.launched())[0]
        if loss is None:
            return carried, jnp.zeros_like(carried)
        (ahead, weights), guided = self.leaving(), half.waves[0].guided
        guided = jnp.pad(guided, (0, len(ahead) - len(guided)))
        return carried, absorbed_beside_modes(loss, ahead, guided, weights[..., 0])


def phase_error(half: HalfChain, sites: Array | int) -> Float[Array, ""]:
    """The rounding error of a guided wave's phase after a round trip over so many `sites`."""
    return 2 * sites * half.outgoing.rounding.max()
