"""The half chain n ≥ 0, solved once as a scatterer that others can stand in front of."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffchain._base.checks import array_module, warn_if_float32
from diffchain._base.jit import jit
from diffchain._base.memory import default_device
from diffchain._base.table import Outcome, Printed, View
from diffchain.batch import take
from diffchain.coupling.block_choice import (
    Polarization,
    X,
    describe,
    is_named,
    named_block,
    symmetry_of,
)
from diffchain.coupling.chain import Chain
from diffchain.coupling.planes import Carried
from diffchain.infinite.expansion import Waves, each_way, expand_green, offsets, scaled
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.guided import GuidedModes, guided_ones, judged_modes
from diffchain.modes.lower_orders import cutoff_error
from diffchain.modes.matrix import check_memory, checked_bloch_matrix
from diffchain.modes.poles import ModeKind, Poles
from diffchain.semi_infinite.discretization import Discretization, factorized, make_rules
from diffchain.status import Status, first_failure, frozen_unless, outcome_of


class HalfChain(Printed, eqx.Module):
    """A factorized semi-infinite chain, from `half_chain`. Only `status` and `chain` are public.

    It holds two interleaved rules, whose poles are pushed to either side by their rounding error.
    Results are their mean, and their difference is the error estimate.
    """

    status: Int[Array, ""]
    chain: Chain
    bloch: BlochMatrix
    incident: Poles
    outgoing: Poles
    waves: tuple[Waves, Waves]  # Of G, towards +z and −z.
    rules: Discretization
    error: Float[Array, ""]
    inverted: bool = eqx.field(static=True, default=False)  # If so, it is the image of `chain`.

    def _batch(self) -> tuple[int, ...]:
        return self.status.shape

    def _outcome(self) -> Outcome:
        return outcome_of(self.status, self.error)

    def _view(self) -> View:
        modes = self.incident.found.sum()
        return View({"kd": self.chain.kd, "lmax": self.chain.particle.lmax, "guided modes": modes})


def half_chain(
    chain: Chain, *, polarization: Polarization = X, m: int | None = None, direction: int = 1
) -> HalfChain:
    """Factorize the chain on n ≥ 0 once, for many ends or drives.

    Pass the result to `reflection`, `semi_infinite_response` or `junction` in place of the chain.
    Each call then costs one small solve.

    Args:
        chain: One particle and one real kd; use `jax.vmap` for more.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        direction: −1 for the chain on n ≤ 0, as the left side of a junction. A chain of spheres
            serves on either side.

    Returns:
        A `HalfChain`, whose `.status` says whether it could be factorized.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> half = dc.half_chain(chain)
        >>> for size in (0.84, 0.827):
        ...     print(f"{dc.reflection(half, dc.Particle.sphere([size], 3.48)).power[0, 0]:.4f}")
        0.1129
        0.0636
    """
    if direction not in (1, -1):
        raise ValueError(f"`direction` must be 1 or -1, not {direction!r}.")
    half = _made(chain, polarization, m, direction < 0)
    warn_if_float32("half_chain", half.bloch.kd)
    rules = half.rules._replace(factors=factorized(half.rules.equation))
    return dataclasses.replace(half, rules=rules)


def as_half_chain(
    chain: Chain | HalfChain,
    polarization: Polarization | None,
    m: int | None,
    *,
    inverted: bool = False,
) -> HalfChain:
    """Check that a half chain suits this block and side, or make one without LU factors."""
    if not isinstance(chain, HalfChain):
        return _made(chain, polarization, m, inverted)
    if chain.status.shape != ():
        raise ValueError("This call needs one half chain. Use jax.vmap for a batch of them.")
    block = chain.bloch.site.block
    if is_named(polarization, m) and (polarization != block.name or m is not None):
        asked = named_block(
            block.lmax, polarization, m, symmetry_of(chain.chain.particle, chain.chain.substrate)
        )
        if asked != block:
            raise ValueError(
                f"This half chain was made for {describe(block)}, not {describe(asked)}. Give "
                "`polarization` or `m` to `half_chain`."
            )
    if chain.inverted != inverted and not chain.bloch.reciprocal:
        raise ValueError(
            "This half chain runs the other way, and is not its own image. Make it with "
            f"half_chain(chain, direction={-1 if inverted else 1})."
        )
    return dataclasses.replace(chain, inverted=inverted)


@jit
def its_modes(half: HalfChain) -> GuidedModes:
    """The `guided_modes` of a half chain that runs to +z, without another search."""
    poles = jax.tree.map(lambda *ways: jnp.concatenate(ways), half.outgoing, half.incident)
    return judged_modes(half.bloch, poles, half.status)


def periodic(chain: Chain | HalfChain) -> Chain:
    """The chain itself, or the one that a half chain was made from."""
    return chain.chain if isinstance(chain, HalfChain) else chain


def names_block(chain: Chain | HalfChain, polarization: Polarization | None, m: int | None) -> bool:
    """Whether the caller chose a block, here or by making a half chain."""
    return is_named(polarization, m) or isinstance(chain, HalfChain)


def facing_half_chains(
    left: Chain | HalfChain,
    right: Chain | HalfChain,
    polarization: Polarization | None,
    m: int | None,
) -> tuple[HalfChain, HalfChain]:
    """`as_half_chain` for the two sides of a junction.

    Under a transform on a CPU, like chains take turns in one copy of the solver, which halves its
    code and cuts its work space. The form for a GPU needs less memory without the loop.
    """
    if isinstance(left, HalfChain) or isinstance(right, HalfChain):
        first = as_half_chain(left, polarization, m, inverted=True)
        return first, as_half_chain(right, polarization, m)
    sides = _checked(left, polarization, m, True), _checked(right, polarization, m, False)
    forms = [(jax.tree.structure(x), [*map(jax.typeof, jax.tree.leaves(x))]) for x in sides]
    traced = all(array_module(side) is jnp for side in sides)
    if traced and forms[0] == forms[1] and default_device().platform == "cpu":
        halves = _factorize_in_turn(*sides)
    else:
        halves = [_factorize(*side) for side in sides]
    return dataclasses.replace(halves[0], inverted=True), halves[1]


@jit
def _factorize_in_turn(*sides: tuple[Chain, BlochMatrix, Bool[Array, ""]]) -> list[HalfChain]:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sides)
    halves = jax.lax.map(lambda side: _factorize(*side), stacked)
    return [take(halves, index) for index in range(len(sides))]


def _made(
    chain: Chain, polarization: Polarization | None, m: int | None, inverted: bool
) -> HalfChain:
    half = _factorize(*_checked(chain, polarization, m, inverted))
    return dataclasses.replace(half, inverted=inverted)


def _checked(
    chain: Chain, polarization: Polarization | None, m: int | None, inverted: bool
) -> tuple[Chain, BlochMatrix, Bool[Array, ""]]:
    bloch, valid = checked_bloch_matrix(chain, polarization, m)
    check_memory(bloch.site.block, 12 * 16 * bloch.planes.unknowns(bloch.kd.dtype) ** 2)
    if inverted and not bloch.reciprocal:
        bloch = _inverted(bloch)
    return chain, bloch, valid


@jit
def _inverted(bloch: BlochMatrix) -> BlochMatrix:
    return bloch.inverted()


@jit
def _factorize(chain: Chain, bloch: BlochMatrix, valid: Bool[Array, ""]) -> HalfChain:
    expansion = expand_green(bloch)
    guided, fit = guided_ones(bloch, expansion.ways)
    outgoing, incident = each_way(guided)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (expansion.status == Status.OK, expansion.status),
        (fit, Status.UNRESOLVED),
        (jnp.isfinite(expansion.error), Status.INACCURATE),
        (cutoff_error(bloch, outgoing)[1], Status.ORDER_TOO_LOW),
    )
    bloch = frozen_unless(status == Status.OK, bloch)
    waves = expansion.forward, expansion.backward
    carried = _carried(bloch, waves, incident, outgoing)
    medium = bloch.medium.for_half_chain(bloch.site, bloch.kd, bloch.scale, carried)
    if medium is not bloch.medium:
        bloch = eqx.tree_at(lambda own: own.medium, bloch, medium)
    planes = bloch.planes
    nodes = planes.nodes_for(carried)
    # A whole block's poles may be double.
    if planes.has_tail and not (bloch.lossless or bloch.site.block.whole):
        poles = 1j * offsets(bloch.line, incident, 1)[1]
        nodes = jax.vmap(lambda own: planes.around_poles(own, poles, incident.found))(nodes)
    rules = make_rules(bloch, *waves, nodes)
    error = expansion.error + _mixing(incident) + _mixing(outgoing) + planes.error()
    return HalfChain(status, chain, bloch, incident, outgoing, waves, rules, error)


def _carried(
    bloch: BlochMatrix, waves: Sequence[Waves], incident: Poles, outgoing: Poles
) -> Carried:
    """The waves that a half chain with this Green's function and these modes carries."""
    sizes = [abs(scaled(bloch, way).weight).max(axis=(1, 2)) for way in waves]
    phases = bloch.line + jnp.concatenate([way.ahead for way in waves])
    found = jnp.append(incident.found, outgoing.found)
    modes = jnp.append(incident.beta_d(bloch.line), -outgoing.beta_d(bloch.line))
    return Carried(phases, jnp.concatenate(sizes), jnp.where(found, modes, 1j), found)


def _mixing(poles: Poles) -> Float[Array, ""]:
    """How far rounding can turn a mode's vector towards that of a pole close by.

    Both rules share that error. A light-line mode is uncertain in its offset alone.
    """
    counts = poles.found & (poles.kind != ModeKind.LIGHT_LINE)
    angle = jnp.where(counts, 2 * poles.uncertainty * (poles.sensitivity - 1), 0)
    return jax.lax.stop_gradient(angle.max())
