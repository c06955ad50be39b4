"""The Green's function as a sum of exponentials: its poles, and nodes around its branch cut.

Z·exp(−i·kd) = tanh²(s/2) maps the unit disc, slit along the cut, onto the strip 0 < Im s < π/2.
The contour moves to the strip's middle line, where the trapezoid rule converges geometrically at
every scale. A pole's effect on that rule is known exactly, so each pole enters with a weight that
runs from 1 on the unit circle to 0 on the cut, and none can spoil the rule. Over a substrate,
the contour runs likewise through the middle of the upper half of each of the `Lenses`.
"""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from diffchain._base.batching import in_turn
from diffchain.coupling.lattice import mirrored_offset
from diffchain.coupling.response import outer
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.double_poles import unfolded
from diffchain.modes.lenses import Lenses, lenses_of
from diffchain.modes.poles import Poles, find_poles, joined
from diffchain.special.clausen import reduce_angle
from diffchain.special.elementary import exp, log, reciprocal, square_size

Tree = TypeVar("Tree")

_STEP = 0.16  # The error is exp(−π²/(2·step)), or 4e-14 (Trefethen and Weideman, 2014).
# The rule's weights fall as exp(−|s|), so here they are near the rounding of each precision.
_REACH = {64: 34.0, 32: 16.0}
# Sites at once, each with a phase for every wave.
_CHUNK = 1024
# Real βd − kd at which the sum is compared with M⁻¹.
_PROBES = np.array([0.0317, 0.283, 1.21, 2.87, -0.0111, -0.137, -0.733, -2.03])
_LOG_PROBES = np.log(np.abs(_PROBES)) - 1j * math.pi * (_PROBES < 0)
# In a lens: the nodes from the outer light line to the inner one, and their step over its angle.
_IN_LENS, _LENS_STEP = np.arange(-190, 170), math.pi / 25
_WAYS = np.array([1, -1], np.int8)


class Waves(NamedTuple):
    """The Green's function m ≥ 0 sites away in one direction: Σ weight·exp(i·(kd + ahead)·m).

    The poles come first. `behind` is `ahead` + 2·kd; each is exact where it is small. The nodes
    may hold part of a guided pole's residue: `guided`·`weight` is all of it, and 0 for other waves.
    """

    ahead: Complex[Array, " waves"]
    behind: Complex[Array, " waves"]
    weight: Complex[Array, "waves n n"]
    guided: Complex[Array, " waves"]
    uncertainty: Float[Array, " waves"]  # The relative uncertainty of `weight`.
    drift: Float[Array, " waves"]  # The uncertainty of the phase, for each period.


class Expansion(NamedTuple):
    """The waves of G both ways. `error` is relative to `scale`, G₀'s largest `scaled` entry."""

    ways: Poles  # As from `both_ways`.
    forward: Waves
    backward: Waves
    scale: Float[Array, ""]
    error: Float[Array, ""]
    status: Int[Array, ""]

    @property
    def poles(self) -> Poles:
        return joined(self.ways)


def offsets(kd: Float[Array, ""], poles: Poles, direction: ArrayLike) -> tuple[Array, Array]:
    """The poles' distances from both light lines: direction·βd − kd and direction·βd + kd."""
    own, other = poles.offset, mirrored_offset(kd, poles.offset)
    forward = poles.side == direction
    return jnp.where(forward, own, other), -jnp.where(forward, other, own)


def one_minus_exp(phase: Complex[Array, "..."]) -> Complex[Array, "..."]:
    """Compute 1 − exp(i·phase), exactly for a small phase too."""
    return -jnp.expm1(1j * phase)


def geometric_sums(
    t: Inexact[Array, " rates"], phase: Complex[Array, " k"]
) -> Complex[Array, "rates k"]:
    """Sum exp((i·phase − t)·m) over m ≥ 0, exactly where the phase and t are both small too."""
    return reciprocal(exp(-t)[:, None] * one_minus_exp(phase)[None] - jnp.expm1(-t)[:, None])


def each_way(both: Tree) -> tuple[Tree, Tree]:
    """What goes to +z and what goes to −z, from their common first axis."""
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def superpose(
    phase: Complex[Array, " waves"],
    weight: Complex[Array, "waves ..."],
    steps: Int[Array, " sites"],
) -> Complex[Array, "sites ..."]:
    """Sum weight·exp(i·phase·steps) over the waves, in chunks that take little memory."""

    def at(step: Array) -> Array:
        return jnp.tensordot(exp(1j * phase * step), weight, 1)

    if steps.size <= _CHUNK:
        return jax.vmap(at)(steps)
    return jax.lax.map(jax.checkpoint(at), steps, batch_size=_CHUNK)


def expand_green(bloch: BlochMatrix) -> Expansion:
    """The waves that a source at one site excites in the infinite chain."""
    kd = bloch.line
    poles, _, status = find_poles(bloch)
    ways, signs = poles.both_ways(poles.found), np.array([[1], [-1]])
    going = jax.vmap(lambda part: unfolded(part, "dual"))(ways)
    ahead, behind = offsets(kd, going, signs)

    lenses = lenses_of(bloch)
    turn = _turn(ahead, going.found) if lenses is None else _turn_in(lenses, ahead, going.found)
    # Of two interleaved sets of nodes, take the one that stays further from the poles.
    shifted = jnp.abs(1 + turn).min() > jnp.abs(1 - turn).min()
    if lenses is None:
        sets = zip(_nodes(0.0, kd.dtype), _nodes(0.5, kd.dtype), strict=True)
        log_offset, rule = (jnp.where(shifted, b, a).astype(turn.dtype) for a, b in sets)
    else:
        log_offset, rule = _nodes_in(lenses, shifted)
    inverse = bloch.inverse(jnp.asarray(signs), log_offset[None])
    nodes, probed = exp(log_offset)[_PROBES.size :], inverse[:, : _PROBES.size]

    whole = 1 - jnp.where(shifted, -1, 1) * turn
    on_circle = jnp.abs(turn) < 1e4 * jnp.finfo(kd.dtype).eps
    fixed = jax.lax.stop_gradient(going)
    of_poles = Waves(
        jnp.where(going.found, ahead, 1j),
        jnp.where(going.found, behind, 1j),
        (going.found / whole)[..., None, None] * going.residue,
        going.guided * jnp.where(on_circle, 1, whole),
        jnp.minimum(fixed.uncertainty * fixed.sensitivity, 0.1),
        fixed.uncertainty * jnp.abs(fixed.offset) + jnp.finfo(kd.dtype).eps * kd,
    )
    nodes = jax.lax.broadcast(nodes, (2,))
    exact, weight = (
        jnp.zeros_like(nodes.real),
        rule[None, :, None, None] * inverse[:, _PROBES.size :],
    )
    of_cut = Waves(nodes, -mirrored_offset(kd, nodes), weight, exact + 0j, exact, exact)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), of_poles, of_cut)

    units = outer(bloch.scale)[None, None]
    judged = both._replace(weight=both.weight * units), probed * units
    scale, error = _check(*jax.lax.stop_gradient(judged))
    return Expansion(ways, *each_way(both), scale, error, status)


def scaled(bloch: BlochMatrix, waves: Waves) -> Waves:
    """The waves in the units of `wave_scale`, in which errors are judged."""
    return waves._replace(weight=waves.weight * outer(bloch.scale)[None])


def _nodes(
    shift: float, dtype: np.dtype
) -> tuple[Complex[np.ndarray, " points"], Complex[np.ndarray, " q"]]:
    """The log(βd − kd) of the probes and the nodes, and the nodes' weights for (1/2π)∮ dβd."""
    count = round(_REACH[jnp.finfo(dtype).bits] / _STEP)
    s = _STEP * (np.arange(-count, count) + shift) + 0.25j * math.pi
    right = s.real >= 0
    mu = 4 * np.arctanh(np.exp(np.where(right, -s, s)))
    rule = 1j * _STEP / (math.pi * np.sinh(s))
    rule[[0, -1]] /= -math.expm1(-_STEP)  # The end nodes stand for all those beyond them.
    return np.append(_LOG_PROBES, np.log(mu) + 1j * math.pi * np.where(right, 0.5, -1.5)), rule


def _turn(ahead: Complex[Array, "*poles"], found: Array) -> Complex[Array, "*poles"]:
    """Each pole's place among the nodes: 1 on a node, and nearly 0 on the unit circle.

    A pole at the branch point counts as on that circle.
    """
    matters = found & (jnp.abs(ahead) > jnp.finfo(ahead.dtype).eps ** 2)
    mu = -1j * jnp.where(matters, ahead, 1)
    s = jnp.where(mu.imag < 0, -1, 1) * log(jnp.tanh(mu / 4))
    return exp(1j * math.tau / _STEP * (s - 0.25j * math.pi))


def _nodes_in(
    lenses: Lenses, shifted: Array
) -> tuple[Complex[Array, " points"], Complex[Array, " q"]]:
    """`_nodes` on the middle lines of both lenses, where βd − kd = ±span/(1 + exp(−s))."""
    angles = jax.lax.stop_gradient(lenses.angles)[:, None]
    step = _LENS_STEP * angles
    s = jax.lax.complex(
        step * (_IN_LENS.astype(step.dtype)[None] + shifted / 2), _WAYS[:, None] * angles / 2
    )
    shares = 1 / (1 + exp(jnp.stack([-s, s])))
    rule = lenses.spans[:, None] * shares[0] * shares[1] * step / math.tau
    rule = rule.at[:, np.array([0, -1])].divide(-jnp.expm1(-step))
    charted = log(lenses.spans[:, None] * shares[0]) - 1j * math.pi * (_WAYS < 0)[:, None]
    return jnp.append(_LOG_PROBES.astype(s.dtype), charted), rule.ravel()


def _turn_in(
    lenses: Lenses, ahead: Complex[Array, "*poles"], found: Array
) -> Complex[Array, "*poles"]:
    """`_turn` among the nodes of the lens that each pole lies in."""
    ahead = jnp.where(found, ahead, lenses.spans[0] / 2)
    ahead -= math.tau * (ahead.real > lenses.spans[0]) - math.tau * (ahead.real < -lenses.spans[1])
    which, way = (ahead.real < 0).astype(int), jnp.where(ahead.real < 0, -1, 1)
    angle = jax.lax.stop_gradient(lenses.angles)[which]
    s = log(ahead / (way * lenses.spans[which] - ahead))
    return exp(-1j * math.tau / _LENS_STEP * (way * s / angle - 0.5j))


@in_turn
def _check(
    both: Waves, inverse: Complex[Array, "2 probes n n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The scale of G, and the relative error with which Σ Gₘ·Z⁻ᵐ gives M⁻¹ back.

    A missed pole or a poor rule shows here, whatever its cause.
    """
    centres = both.weight.sum(axis=1)
    scale = jnp.maximum(jnp.abs(centres[0]).max(), jnp.finfo(inverse.dtype).tiny)
    # For each direction, the waves that run along it and then those that run against it.
    phases, weights = jnp.stack([both.ahead, both.behind]), both.weight
    rates = jnp.asarray(np.outer([1j, -1j], _PROBES), inverse.dtype)
    factor = jax.vmap(geometric_sums)(rates, phases.reshape(2, -1))
    factor = factor.reshape(2, _PROBES.size, *both.ahead.shape)
    sums = jnp.einsum("apdw,dwij->adpij", factor, weights)
    # A probe that falls beside a pole magnifies its rounding error.
    sizes = jnp.abs(weights).max(axis=(2, 3))
    noise = jnp.einsum("apdw,dw->adp", square_size(factor), sizes) / 4
    misses = jnp.abs(sums[0] + sums[1, ::-1] - centres[None, :1] - inverse).max(axis=(2, 3))
    error = (misses / (scale + noise[0] + noise[1, ::-1])).max()
    return scale, 4 * jnp.maximum(error, jnp.abs(centres[0] - centres[1]).max() / scale)


def bloch_phase(kd: Float[Array, ""], ahead: Complex[Array, " waves"]) -> Complex[Array, " waves"]:
    """The phase βd = kd + `ahead`, reduced so that its large multiples round least."""
    return jax.lax.complex(reduce_angle(kd, ahead.real)[0], ahead.imag)
