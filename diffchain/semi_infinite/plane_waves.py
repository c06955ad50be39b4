"""The guided modes that plane waves launch through an end.

A plane wave lights every site, as exp(i·βd·n) with a real βd. The half chain takes that as it takes
the field of a free particle, but with an imaginary rate t, so no site is left out of the sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from diffchain.coupling.geometry import Positions
from diffchain.infinite.expansion import geometric_sums
from diffchain.semi_infinite.discretization import Discretization, behind_sums, illumination
from diffchain.semi_infinite.solver import outgoing
from diffchain.semi_infinite.termination import Termination


class Lighting(NamedTuple):
    """What plane waves do to an end on one rule. The parts of several waves add up."""

    drive: Complex[Array, "k n"]  # Of the free particles.
    right: Complex[Array, "nodes rank 1"]  # Of the half chain's equation.
    direct: Complex[Array, " modes"]  # What the half chain's own drive sends into each mode.


def lit_places(end: Termination) -> Positions:
    """The places of the free particles, and then of the half chain's first site."""
    return jnp.concatenate([end.scene.positions, end.scene.sides[0].first_cell()])


def lighting(
    end: Termination,
    rule: Discretization,
    beta_d: Float[Array, " waves"],
    fields: Complex[Array, "waves places n"],
) -> Lighting:
    """The `Lighting` by waves with these βd and these fields at the `lit_places`."""
    (side,), free = end.scene.sides, len(end.scene.positions)
    line, first = side.half.bloch.line, fields[:, free:].reshape(len(beta_d), -1, 1)
    t = -1j * (beta_d - line)
    right = illumination(rule, line, t, behind_sums(side.half.waves[1], rule.push, t)).of(first)
    launched = side.launched(lambda ahead, _: jnp.tensordot(geometric_sums(t, -ahead).T, first, 1))
    return Lighting(fields[:, :free].sum(0), right, side.outgoing(launched)[:, 0])


def launched_by(
    end: Termination, rules: Sequence[Discretization], light: Lighting
) -> Complex[Array, " modes"]:
    """The amplitudes at site 0 of the guided modes that leave a lit end."""
    none = jnp.zeros_like(light.direct)[:, None]
    setup = end.setup(rules, none, light.drive)._replace(lit=light.right)
    return outgoing(setup)[: len(none), 0] + light.direct
