"""Two half chains, and the particles between them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.checks import as_real, require
from diffchain._base.jit import jit
from diffchain._base.table import Outcome, Printed, View
from diffchain._base.types import RealList
from diffchain.coupling.block import Block
from diffchain.coupling.block_choice import Polarization, describe, is_named, keeps_to
from diffchain.coupling.cell import Single, check_single
from diffchain.coupling.chain import Chain
from diffchain.coupling.cutoff import Hull
from diffchain.coupling.geometry import clearances, heights, require_room, shifted
from diffchain.coupling.substrate.interface import surface_of
from diffchain.modes.matrix import check_memory
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.equations import Setup, equations_of
from diffchain.semi_infinite.half import HalfChain, facing_half_chains
from diffchain.semi_infinite.scattering import Scene, Side
from diffchain.semi_infinite.solver import Answer, solve
from diffchain.semi_infinite.surroundings import Surroundings, surround_in_turn
from diffchain.semi_infinite.termination import (
    MOST_ROWS,
    any_hull,
    beside,
    check_free,
    laid_out,
    warn_of_lengths,
)
from diffchain.status import Status, first_failure, outcome_of

# A transmission is off by 0.01·(the last node's t/|βd − kd|)³.
_NARROWER = 1e3


class OpenJunction(Printed, eqx.Module):
    """Two half chains at their places, from `open_junction`. It has no public fields."""

    scene: Scene
    around: Surroundings  # On both rules.
    # Of the free particles: the first sites of each chain, with room for the middle between.
    polarizability: Complex[Array, "k n n"]
    hull: Hull
    valid: Bool[Array, ""]

    @property
    def block(self) -> Block:
        return self.scene.sides[0].half.bloch.site.block

    @property
    def middle(self) -> slice:
        """The middle's place among the free particles."""
        left, right = (side.lead * side.half.bloch.site.count for side in self.scene.sides)
        return slice(left, len(self.hull.size) - right)

    def _batch(self) -> tuple[int, ...]:
        return self.valid.shape

    def _outcome(self) -> Outcome:
        left, right = (side.half for side in self.scene.sides)
        status = np.where(left.status == Status.OK, right.status, left.status)
        return outcome_of(
            np.where(self.valid, status, Status.INVALID_INPUT), left.error + right.error
        )

    def _view(self) -> View:
        left, right = (side.half.chain.kd for side in self.scene.sides)
        room = self.middle.stop - self.middle.start
        return View({"left kd": left, "right kd": right, "middle particles": room})


class Filled(NamedTuple):
    """An open junction with its middle in place."""

    opened: OpenJunction
    middle: Single | None
    polarizability: Complex[Array, "k n n"]
    valid: Bool[Array, ""]
    hull: Hull | None

    def solve(self, rules: Sequence[Discretization], around: Surroundings) -> Answer:
        """The solution for the incident modes of these surroundings."""
        given = self.opened.scene, tuple(rules), around.amplitudes, self.polarizability
        return solve(Setup(*given, hull=self.hull), around)


def open_junction(
    left: Chain | HalfChain,
    right: Chain | HalfChain,
    gaps: RealList,
    *,
    polarization: Polarization | None = None,
    m: int | None = None,
) -> OpenJunction:
    """Do all the work of `junction` that does not depend on what the middle's particles are.

    Pass the result to it in place of `left`, with no `right` and no `gaps`. Each call is then one
    small solve.

    Args:
        left: The chain that runs to −z, or its `half_chain`.
        right: The chain that runs to +z, or its `half_chain`.
        gaps: [K + 1] distances from the left chain to the right, as for `junction`. They set the
            number K of the middle's particles.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        An object with no public fields, for `junction` and the functions like it.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> other = dc.Chain(dc.Particle.sphere(0.8, 3.48), kd=1.8)
        >>> opened = dc.open_junction(chain, other, gaps=[1.0, 1.0])
        >>> result = dc.junction(opened, middle=dc.Particle.sphere([0.82], 3.48))
        >>> print(f"{result.power[1, 0, 0, 0]:.4f}")  # Transmitted.
        0.8801
    """
    given = [chain for chain in (left, right) if isinstance(chain, HalfChain)]
    if given and not is_named(polarization, m):
        polarization = given[0].bloch.site.block
    half_chains = facing_half_chains(left, right, polarization, m)
    first, second = (half.bloch.site.block for half in half_chains)
    same = _check_substrates(*(half.chain for half in half_chains))
    if first != second or len({type(half.bloch.medium) for half in half_chains}) > 1:
        raise ValueError(
            f"The left chain is solved for {describe(first)} up to degree {first.lmax}, and the "
            f"right for {describe(second)} up to degree {second.lmax}. Give both the same lmax "
            "and symmetry. If one is a Cell with positions in space, make the other one too."
        )
    gaps = as_real("gaps", gaps)
    if gaps.ndim != 1 or not gaps.size:
        raise ValueError(f"`gaps` must have the shape [K + 1], not {list(gaps.shape)}.")
    warn_of_lengths(gaps)
    if (rows := gaps.size * second.size) > MOST_ROWS:
        raise ValueError(
            f"A middle of {gaps.size - 1} particles needs about {rows**2 * 128e-9:.0f} GB. "
            "Cascade shorter junctions, or use `finite_response`."
        )
    waves = sum(half.bloch.planes.unknowns(half.bloch.kd.dtype) for half in half_chains)
    check_memory(second, 12 * 16 * waves**2)
    apart = require(
        (gaps > 0) & jnp.isfinite(gaps),
        "`gaps` must be positive and finite: two particles cannot share a position.",
    )
    return _open(half_chains, gaps, apart & same)


def _check_substrates(left: Chain, right: Chain) -> Bool[Array, ""] | bool:
    """Whether both chains lie over one substrate, or both over none."""
    first, second = (surface_of(chain.substrate, chain.kd) for chain in (left, right))
    if first is None and second is None:
        return True
    if first is None or second is None:
        raise ValueError("One chain of the junction has a substrate. Give it to both.")
    one, other = jnp.array(first), jnp.array(second)
    return require(
        abs(one - other) <= 100 * jnp.finfo(one.dtype).eps * abs(one),
        "The chains of a junction must lie equally high over one substrate. Each `height` is in "
        "that chain's own periods, so height · kd must agree.",
    )


@jit
def _open(
    half_chains: tuple[HalfChain, HalfChain], gaps: Float[Array, " gaps"], apart: Bool[Array, ""]
) -> OpenJunction:
    half_chains = _with_ports(half_chains[0]), _with_ports(half_chains[1])
    right = half_chains[1].bloch
    kd = right.kd
    along = jnp.cumsum(jnp.where(apart, gaps, 1).astype(kd.dtype))
    # The first sites count as free, so that no half chain has a stranger close by.
    lead = right.planes.lead
    sides, parts = [], []
    for half, sign, edge in zip(half_chains, (-1, 1), (0 * along[-1], along[-1]), strict=True):
        bloch = half.bloch
        alpha, _, hull = laid_out(half.chain.particle, bloch.site.block, lead, kd)
        period, own = sign * bloch.kd / kd, jnp.asarray(bloch.site.offsets, kd.dtype)
        start = edge - period * heights(own).min()
        origins = start + period * jnp.arange(lead, dtype=kd.dtype)
        places = shifted(jnp.broadcast_to(period * own, (lead, *own.shape)), origins)
        sides.append(Side(half, start + lead * period, period, lead))
        parts.append((alpha.reshape(-1, *alpha.shape[2:]), Hull(*map(jnp.ravel, hull)), places))
    count = len(along) - 1
    middle = (
        jnp.zeros((count, *parts[0][0].shape[1:]), parts[0][0].dtype),
        Hull.of_spheres(jnp.zeros(count, kd.dtype)),
        right.medium.places(along[:-1]),
    )
    alpha, hull, positions = jax.tree.map(lambda *x: jnp.concatenate(x), parts[0], middle, parts[1])
    scene = Scene(tuple(sides), positions)
    slots = [half.incident.side.size for half in half_chains]
    each = jnp.split(jnp.eye(sum(slots), dtype=alpha.dtype), slots[:1])
    both = jax.vmap(lambda rules: equations_of(Setup(scene, rules, tuple(each), alpha)))
    equations = jax.lax.stop_gradient(both(tuple(half.rules for half in half_chains)))
    return OpenJunction(scene, surround_in_turn(equations), alpha, hull, apart)


def _with_ports(half: HalfChain) -> HalfChain:
    """Drop the modes of a half chain that are too wide for its nodes to carry across."""
    least = _NARROWER * half.bloch.planes.finest(half.rules.nodes)
    incident, outgoing = (
        poles._replace(direction=poles.direction * (jnp.abs(poles.offset) > least))
        for poles in (half.incident, half.outgoing)
    )
    kept = incident.found.any() | ~half.incident.found.any()
    status = first_failure((half.status == Status.OK, half.status), (kept, Status.TOO_WIDE))
    return dataclasses.replace(half, status=status, incident=incident, outgoing=outgoing)


def filled(
    left: Chain | HalfChain | OpenJunction,
    right: Chain | HalfChain | None,
    middle: Single | None,
    gaps: RealList | None,
    polarization: Polarization | None,
    m: int | None,
) -> Filled:
    """The checked junction of a public call."""
    if middle is not None:
        check_single("middle", middle, "Give it fields of the shape [K].")
    count = 0 if middle is None or len(middle.shape) != 1 else middle.shape[0]
    if isinstance(left, OpenJunction):
        if right is not None or gaps is not None or is_named(polarization, m):
            raise ValueError(
                "An open junction holds both chains, the gaps and the polarization. Call it as "
                "junction(opened, middle=particles)."
            )
        opened = left
    elif right is None:
        raise ValueError("A junction needs a `right` chain. For a free end, use `reflection`.")
    else:
        gaps = np.ones(count + 1) if gaps is None else gaps
        opened = open_junction(left, right, gaps, polarization=polarization, m=m)
    closed: Bool[Array, ""] | bool = True
    if middle is not None:
        check_free("middle", middle, opened.block)
        middle, closed = beside(opened.scene.sides[1].half.chain, middle)
        closed &= keeps_to(middle, opened.block)
    if (room := opened.middle.stop - opened.middle.start) != count:
        raise ValueError(
            f"A middle of {count} particles needs {count + 1} `gaps`, not {room + 1}. They run "
            "from the left chain's last particle to the right chain's first."
        )
    alpha, hull, defined, clear, crowding = _fill(opened, middle)
    require(defined, "The polarizability of `middle` is NaN.")
    overlap = "Particles of the junction overlap: the sum of two radii exceeds their gap."
    require_room(clear, crowding, overlap)
    return Filled(opened, middle, alpha, opened.valid & defined & clear & closed, hull)


@jit
def _fill(
    opened: OpenJunction, middle: Single | None
) -> tuple[Array, Hull | None, Array, Array, Array | None]:
    scene, parts, defined = opened.scene, (opened.polarizability, opened.hull), jnp.asarray(True)
    kd = scene.sides[1].half.bloch.kd
    if middle is not None:
        own, _, hull = laid_out(middle, opened.block, middle.shape[0], kd)
        parts = jax.tree.map(lambda x, new: x.at[opened.middle].set(new[:, 0]), parts, (own, hull))
        defined = ~jnp.isnan(own).any()
    (alpha, hulls), chains = parts, (side.half.chain.particle for side in scene.sides)
    bodies = hulls if any_hull(middle, *chains) else None
    *checks, crowding = clearances(kd, hulls.size, scene.positions, len(alpha), bodies)
    usable = defined & (clear := jnp.stack(checks).all()) & ~jnp.isnan(alpha).any()
    kept = alpha, bodies if scene.medium.on_axis else None
    alpha, bodies = jax.tree.map(lambda x: jnp.where(usable, x, 0), kept)
    return alpha, bodies, defined, clear, crowding
