"""One mode, followed through a sweep of chains.

Between two chains of the sweep the path takes a little extra loss. It then passes beside turning
points, crossings and the light line instead of through them, and the mode keeps its direction.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain._base.checks import as_inexact, warn_if_float32
from diffchain._base.jit import jit
from diffchain._base.types import Number
from diffchain.coupling.block_choice import Polarization, X, block_of, keeps_to
from diffchain.coupling.cell import member
from diffchain.coupling.chain import Chain, check_is_chain, shape_of
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.complex_plane import PoleList, list_poles
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.modes.poles import classify, find_poles
from diffchain.modes.search import (
    is_searched,
    on_own_side,
    on_principal_sheet,
    seen_from_other_side,
)
from diffchain.modes.winding import TAIL, wrap
from diffchain.status import Solution, Status, first_failure, frozen_unless, nan_unless

# As a share of the way between two chains, so that the path does take its detour through loss.
_LONGEST_STEP = 0.25
# The share of a step over which the pole's slope is measured.
_EARLY = 0.02
# Two poles that pass each other within this share of the way count as crossing.
_CROSSING = 1e-5
# A backstop. A mode that needs more steps between two chains counts as lost.
_ATTEMPTS = 2000


class FollowedMode(PoleList, Solution):
    """A `PoleList` with one slot, one `status` and one `error` for each chain of the sweep.

    From the chain where the mode is lost onwards, the status is MODE_LOST and the numbers are NaN.
    """

    def _batch(self) -> tuple[int, ...]:
        return self.status.shape


class _Place(NamedTuple):
    side: Int[Array, ""]
    log_offset: Complex[Array, ""]
    alive: Bool[Array, ""]


def follow_mode(
    chains: Chain, beta_d: Number, *, polarization: Polarization = X, m: int | None = None
) -> FollowedMode:
    """Follow one mode through a sweep without swapping branches, from guided to leaky too.

    Between the chains, kd and inv_alpha (for any other particle, its matrix) are interpolated
    linearly, so the sweep must not step across a pole of inv_alpha or a narrow resonance. A mode
    that symmetry makes double is lost: follow it in one order `m`.

    Args:
        chains: A chain whose fields broadcast to one axis, that of the sweep.
        beta_d: A value near the wanted pole of the first chain, as from `complex_modes`.
        polarization: "x", "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.

    Returns:
        The fields of `complex_modes` but `.count`, with one slot and one status for each chain.
        From where the mode is lost, the status is MODE_LOST and the numbers are NaN.

    Example:
        >>> chains = dc.Chain(dc.Particle.sphere(jnp.array([0.84, 0.8]), 3.48), kd=1.8)
        >>> print(dc.follow_mode(chains, 2.7).beta_d.real.round(4))
        [2.6786 2.1075]
    """
    check_is_chain(chains)
    shape = shape_of(chains)
    beta_d = as_inexact("beta_d", beta_d)
    if len(shape) != 1 or beta_d.ndim != 0:
        raise ValueError(
            "`chains` must have one axis and `beta_d` none, "
            f"but their shapes are {list(shape)} and {list(beta_d.shape)}."
        )

    bare = eqx.tree_at(lambda chain: chain.particle, chains, None)

    def at(index: Int[Array, ""]) -> tuple[BlochMatrix, Bool[Array, ""]]:
        chain = jax.tree.map(lambda field: jnp.broadcast_to(field, shape)[index], bare)
        chain = eqx.tree_at(
            lambda chain: chain.particle,
            chain,
            member(chains.particle, index),
            is_leaf=lambda x: x is None,
        )
        return checked_bloch_matrix(chain, polarization, m)

    keeps_to(chains.particle, block_of(chains.particle, polarization, m, chains.substrate))
    bloch_matrices, valid = jax.vmap(at)(jnp.arange(shape[0]))
    warn_if_float32("follow_mode", bloch_matrices.kd)
    return _follow(bloch_matrices, valid & jnp.isfinite(beta_d), beta_d)


@jit
def _follow(
    bloch_matrices: BlochMatrix, valid: Bool[Array, " sweep"], beta_d: Array
) -> FollowedMode:
    first = jax.tree.map(lambda field: jax.lax.stop_gradient(field[0]), bloch_matrices)
    poles, _, status = find_poles(first)
    apart = wrap(poles.beta_d(first.line) - beta_d)
    nearest = jnp.where(poles.found, jnp.abs(apart), jnp.inf).argmin()
    pole = jax.tree.map(lambda field: field[nearest], poles)
    if bloch_matrices.splits:
        which = jnp.asarray(bloch_matrices.site.magnetic > 0, int)[
            jnp.abs(pole.roots.vector).argmax()
        ]
        parts = jax.vmap(type(bloch_matrices).electric_and_magnetic)(bloch_matrices)
        bloch_matrices = jax.tree.map(lambda field: field[:, which], parts)

    fixed = jax.lax.stop_gradient(bloch_matrices)
    previous = jax.tree.map(lambda field: jnp.concatenate([field[:1], field[:-1]]), fixed)
    start = _Place(pole.side, pole.roots.log_offset, pole.found)
    places = jax.lax.scan(
        lambda place, ends: (_track(*ends, place),) * 2, start, (previous, fixed)
    )[1]

    def examine(bloch: BlochMatrix, place: _Place) -> tuple[PoleList, Float[Array, ""]]:
        bloch, found = frozen_unless(place.alive, bloch), place.alive[None]
        side, at = place.side[None], jnp.where(found, place.log_offset[None], -1 - 1j)
        here = classify(bloch, side, bloch.roots(side, at, found), found)
        return jax.tree.map(lambda field: field[0], (list_poles(bloch.line, here), here.rounding))

    modes, error = jax.vmap(examine)(bloch_matrices, places)
    kept = (modes.direction == pole.direction) & modes.found & on_principal_sheet(places.log_offset)
    kept &= jax.vmap(is_searched)(fixed, places.log_offset)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (status == Status.OK, status),
        (jnp.cumsum(~(kept & valid)) == 0, Status.MODE_LOST),
    )
    ok = status == Status.OK
    fields = vars(jax.vmap(nan_unless)(ok, modes))
    fields |= {"found": ok, "kind": ok * modes.kind, "direction": ok * modes.direction}
    return FollowedMode(status=status, error=error, **fields)


def _track(start: BlochMatrix, end: BlochMatrix, place: _Place) -> _Place:
    """Carry a pole from one chain to the next, in steps that Newton's method takes at once."""

    def sound(share: Float[Array, ""], place: _Place) -> tuple[Array, Array, tuple[Array, Array]]:
        """The kd and the pole at this share of the way, and Newton's moves and slopes of det M."""
        bloch = start.towards(end, share)

        def newton(at: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            value, rate = bloch.logarithmic_derivative(place.side, at)
            move = jnp.where(value == 0, 0, -1 / rate)
            return at + move, (jnp.abs(move), value * rate)

        return bloch.line, *jax.lax.scan(newton, place.log_offset, length=5)

    def attempt(state: tuple) -> tuple:
        tries, done, length, place = state
        share = jnp.minimum(done + length, 1)
        shares = jnp.stack([done + _EARLY * (share - done), share])
        (_, kd), (early, at), ((_, moves), slopes) = jax.lax.map(lambda s: sound(s, place), shares)
        # The ratio of the first two moves is about the step over the distance to the next pole.
        floor = jnp.finfo(kd.dtype).eps ** 0.5 * (1 + jnp.abs(at))
        short = (moves[0] < 0.3) | (jnp.maximum(at.real, place.log_offset.real) < -TAIL / 2)
        good = short & (moves[1] < 0.1 * moves[0] + floor) & (moves[-1] < floor)
        # Another pole may have come to where this one was. The slope at the start would miss it
        # by much of the step, and of the distance between the two.
        miss = jnp.abs((early - place.log_offset) / _EARLY - (at - place.log_offset))
        good &= (miss < 0.3 * moves[0] + floor / _EARLY) | (miss * moves[1] < 0.03 * moves[0] ** 2)
        # The slope of det M changes its sign if another pole has passed. A step may then have
        # jumped an avoided crossing, along the straight line that neither branch takes.
        good &= ~((slopes[0, 0] * slopes[1, 0].conj()).real < 0) | (length < _CROSSING)
        crosses = ~on_own_side(kd, at) & on_principal_sheet(at)
        moved = _Place(
            jnp.where(crosses, -place.side, place.side),
            jnp.where(crosses, seen_from_other_side(kd, at), at),
            place.alive,
        )
        place = jax.tree.map(lambda new, old: jnp.where(good, new, old), moved, place)
        length = jnp.where(good, jnp.minimum(1.5 * length, _LONGEST_STEP), length / 3)
        return tries + 1, jnp.where(good, share, done), length, place

    def unfinished(state: tuple) -> Array:
        return (state[1] < 1) & (state[0] < _ATTEMPTS) & place.alive

    zero = jnp.zeros_like(end.kd)
    _, done, _, place = jax.lax.while_loop(
        unfinished, attempt, (0, zero, zero + _LONGEST_STEP, place)
    )
    return place._replace(alive=done >= 1)
