"""The half chain n ≥ 0, solved once as a scatterer that others can stand in front of."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffchain._checks import warn_if_float32
from diffchain._jit import jit
from diffchain._table import Outcome, Printed, View
from diffchain.coupling.chain import Chain
from diffchain.coupling.door import X, describe, is_named, named_block
from diffchain.infinite.expansion import each_way, expand_green, offsets
from diffchain.modes.guided import GuidedModes, guided_ones, judged_modes
from diffchain.modes.matrix import check_memory, checked_symbol
from diffchain.modes.poles import ModeKind, Poles
from diffchain.modes.symbol import Symbol
from diffchain.semi_infinite.planes import around_poles, interleaved_nodes, unknowns
from diffchain.semi_infinite.rule import Rule, factorized, make_rules
from diffchain.status import Status, first_failure, frozen_unless, outcome_of


class HalfChain(Printed, eqx.Module):
    """A factorized semi-infinite chain, from `half_chain`. Only `status` and `chain` are public.

    It holds two interleaved rules, whose poles are pushed to either side by their rounding error.
    Results are their mean, and their difference is the error estimate.
    """

    status: Int[Array, ""]
    chain: Chain
    symbol: Symbol
    incident: Poles
    outgoing: Poles
    rules: Rule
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
    chain: Chain, *, polarization: str = X, m: int | None = None, direction: int = 1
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
    warn_if_float32("half_chain", half.symbol.kd)
    rules = half.rules._replace(factors=factorized(half.rules.equation))
    return dataclasses.replace(half, rules=rules)


def as_half_chain(
    chain: Chain | HalfChain, polarization: Any, m: Any, *, inverted: bool = False
) -> HalfChain:
    """The half chain given, if it is for this block and side, or a new one without LU factors."""
    if not isinstance(chain, HalfChain):
        return _made(chain, polarization, m, inverted)
    if chain.status.shape != ():
        raise ValueError("This call needs one half chain. Use jax.vmap for a batch of them.")
    block = chain.symbol.block.inner
    if is_named(polarization, m) and polarization != block.name:
        asked = named_block(block.lmax, polarization, m)
        if asked != block:
            raise ValueError(
                f"This half chain was made for {describe(block)}, not {describe(asked)}. Give "
                "`polarization` or `m` to `half_chain`."
            )
    if chain.inverted != inverted and not chain.symbol.reciprocal:
        raise ValueError(
            "This half chain runs the other way, and is not its own image. Make it with "
            f"half_chain(chain, direction={-1 if inverted else 1})."
        )
    return dataclasses.replace(chain, inverted=inverted)


@jit
def its_modes(half: HalfChain) -> GuidedModes:
    """`guided_modes` of a chain that runs to +z, without another search."""
    poles = jax.tree.map(lambda *ways: jnp.concatenate(ways), half.outgoing, half.incident)
    return judged_modes(half.symbol, poles, half.status)


def names_block(chain: Chain | HalfChain, polarization: Any, m: Any) -> bool:
    """Whether the caller chose a block, here or by making a half chain."""
    return is_named(polarization, m) or isinstance(chain, HalfChain)


def _made(chain: Chain, polarization: Any, m: Any, inverted: bool) -> HalfChain:
    symbol, valid = checked_symbol(chain, polarization, m)
    check_memory(symbol.block, 12 * 16 * unknowns(symbol.block, symbol.kd.dtype) ** 2)
    if inverted and not symbol.reciprocal:
        symbol = _inverted(symbol)
    return dataclasses.replace(_factorize(chain, symbol, valid), inverted=inverted)


@jit
def _inverted(symbol: Symbol) -> Symbol:
    return symbol.inverted()


@jit
def _factorize(chain: Chain, symbol: Symbol, valid: Bool[Array, ""]) -> HalfChain:
    expansion = expand_green(symbol)
    guided, fit = guided_ones(symbol, expansion.ways)
    outgoing, incident = each_way(guided)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (expansion.status == Status.OK, expansion.status),
        (fit, Status.UNRESOLVED),
        (jnp.isfinite(expansion.error), Status.INACCURATE),
    )
    symbol = frozen_unless(status == Status.OK, symbol)
    nodes = interleaved_nodes(symbol.block, symbol.kd.dtype)
    if not (symbol.lossless or symbol.block.whole):  # A whole block's poles may be double.
        poles = 1j * offsets(symbol.kd, incident, 1)[1]
        nodes = jax.vmap(lambda own: around_poles(symbol.block, own, poles, incident.found))(nodes)
    rules = make_rules(symbol, expansion.forward, expansion.backward, nodes)
    error = expansion.error + _mixing(incident) + _mixing(outgoing)
    return HalfChain(status, chain, symbol, incident, outgoing, rules, error)


def _mixing(poles: Poles) -> Float[Array, ""]:
    """How far rounding can turn a mode's vector towards that of a pole close by.

    Both rules share that error. A light-line mode is uncertain in its offset alone.
    """
    counts = poles.found & (poles.kind != ModeKind.LIGHT_LINE)
    angle = jnp.where(counts, 2 * poles.uncertainty * (poles.sensitivity - 1), 0)
    return jax.lax.stop_gradient(angle.max())
