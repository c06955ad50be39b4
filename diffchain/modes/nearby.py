"""The poles that some guesses lead to. No count is proved, so this is far cheaper than a search."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Int

from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.matrix import bloch_matrix_of
from diffchain.modes.poles import ModeKind, classify
from diffchain.modes.search import (
    is_searched,
    on_own_side,
    on_principal_sheet,
    principal_log,
    seen_from_other_side,
)
from diffchain.modes.winding import TAIL, wrap
from diffchain.special.elementary import exp

Guesses = Complex[Array, " guesses"]

# A guess is dropped after so many steps, or beyond this |Im βd|.
_STEPS, _HEIGHT = 16, 2.0
# In log(βd − kd): the step that counts as settled, and the angle that counts as real.
_SETTLED, _REAL = 1e-7, 1e-6


@jit
def poles_near(
    chain: Chain, block: Block, beta_d: Complex[ArrayLike, " guesses"]
) -> tuple[Complex[Array, " poles"], Int[Array, " poles"]]:
    """The βd that Newton's method reaches from each guess, and its `ModeKind`, or NONE."""
    bloch, guesses = bloch_matrix_of(chain, block), jnp.asarray(beta_d)
    if not bloch.splits:
        return _from_guesses(bloch, guesses)
    found = jax.vmap(_from_guesses, (0, None))(bloch.electric_and_magnetic(), guesses)
    return found[0].ravel(), found[1].ravel()


def _from_guesses(bloch: BlochMatrix, beta_d: Guesses) -> tuple[Guesses, Int[Array, " guesses"]]:
    kd = bloch.line
    ahead, behind = (wrap(way.real - kd) + 1j * way.imag for way in (beta_d, -beta_d))
    forward = jnp.abs(ahead) <= jnp.abs(behind)
    side = jnp.where(forward | bloch.reciprocal, 1, -1)
    at, found = _newton(bloch, side, principal_log(jnp.where(forward, ahead, behind) + 1e-12))
    own, found = on_own_side(kd, at), found & is_searched(bloch, at)
    at = jnp.where(found, jnp.where(own, at, seen_from_other_side(kd, at)), -1 - 1j)
    side = jnp.where(own | bloch.reciprocal, side, -side)
    if bloch.lossless:  # Only absorption needs the poles' vectors.
        bound = jnp.where(jnp.abs(at.imag) < _REAL, ModeKind.GUIDED, ModeKind.EVANESCENT)
        kind = found * jnp.where((jnp.cos(at.imag) > 0) & bloch.guides, bound, ModeKind.LEAKY)
    else:
        kind = classify(bloch, side, bloch.roots(side, at, found), found).kind
    offset = exp(at)
    return side * (wrap(kd + offset.real) + 1j * offset.imag), kind


def _newton(
    bloch: BlochMatrix, side: Int[Array, " guesses"], start: Guesses
) -> tuple[Guesses, Bool[Array, " guesses"]]:
    """Each point's log(βd − kd) once it has settled, and whether it has."""
    State = tuple[
        Int[Array, ""], Guesses, Guesses, Bool[Array, " guesses"], Bool[Array, " guesses"]
    ]

    def step(state: State) -> State:
        count, at, last, going, settled = state
        value, rate = bloch.logarithmic_derivative(side, at)
        move = jnp.where(value == 0, 0, -1 / rate)
        # Towards a double zero, as of "x" and "y" together, each plain step is half the last.
        double = jnp.abs(move - last / 2) < jnp.abs(last) / 20
        size = jnp.abs(taken := jnp.where(double, 2 * move, move))
        in_tail = jnp.maximum(at.real, (at + taken).real) < -TAIL / 2
        at = jnp.where(going, at + taken / jnp.where(in_tail, 1, jnp.maximum(1, size)), at)
        offset = exp(at)
        within = (jnp.abs(offset.imag) < _HEIGHT) & (jnp.abs(offset.real) < math.pi + 0.3)
        done = going & (size < _SETTLED * (1 + jnp.abs(at)))
        going &= ~done & within & on_principal_sheet(at, 1.0 + jnp.maximum(0, -at.real - TAIL / 2))
        return count + 1, at, move, going, settled | (done & within & on_principal_sheet(at))

    every = jnp.ones(start.shape, bool)
    first = jnp.zeros((), int), start, 0 * start, every, ~every
    _, at, _, _, settled = jax.lax.while_loop(lambda s: (s[0] < _STEPS) & s[3].any(), step, first)
    return at, settled
