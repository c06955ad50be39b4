"""The power that the waves on an unbounded chain carry and lose, in closed form.

Two waves w·exp(iφn) and w′·exp(iφ′n) heat the sites n ≥ 0 by w†Lw′/(1 − exp(i(φ′ − φ*))). What the
guided waves alone give is the power that they carry in, which stays finite as the loss L vanishes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import loss_matrix, outer, response, wave_scale
from diffchain.infinite.expansion import offsets, one_minus_exp
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.brackets import derivative
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.poles import Poles
from diffchain.special.elementary import exp, square_size

Loss = Inexact[Array, "n n"]


@jit
def bulk_loss(chain: Chain, block: Block) -> Loss:
    """The `loss_matrix` of a site. A loss of mere rounding becomes 0, but keeps its derivative."""
    loss = loss_matrix(chain.particle, block)
    alpha, fixed = jax.lax.stop_gradient((response(chain.particle, block), loss))
    scale = outer(wave_scale(alpha, block, chain.kd))
    absorbed, size = (jnp.abs(x * scale).max() for x in (alpha.conj().T @ fixed @ alpha, alpha))
    return loss - jnp.where(absorbed < 1e3 * jnp.finfo(size.dtype).eps * size, fixed, 0)


def loss_if_any(chain: Chain, block: Block) -> Loss | None:
    """The `bulk_loss`, or None for particles that are known not to absorb."""
    return None if chain.particle.lossless else bulk_loss(chain, block)


def carried_power(
    bloch: BlochMatrix,
    loss: Loss | None,
    poles: Poles,
    amplitudes: Complex[Array, "unfolded cases"],
) -> Float[Array, " 2"]:
    """The power that the guided modes carry into a site, towards +z and −z, summed over the cases.

    The `amplitudes` at that site are those of the poles `unfolded` by their duals.
    """
    ways = poles.guided[None] & (poles.direction[None] == np.array([[1], [-1]]))
    if loss is None:
        return jnp.where(ways, square_size(folded(amplitudes, poles)).sum(-1)[None] / 2, 0).sum(-1)
    eps, every = float(jnp.finfo(bloch.kd.dtype).eps), unfolded(poles, "dual")
    copies = len(amplitudes) // poles.side.size
    own = jnp.tile(jax.lax.stop_gradient(poles.roots.log_offset), copies)
    ways = jnp.tile(ways, (1, copies))
    counts = ways.any(0) & (own.real > 2 * np.log(eps))  # A wider mode takes no power.
    pairs = outer(counts) & (outer(every.direction) > 0)
    close = (outer(every.side) > 0) & (jnp.abs(_differences(own)) < eps**0.2)

    at = jnp.where(counts, every.roots.log_offset, -1 - 1j)
    every = every._replace(roots=every.roots._replace(log_offset=at))
    vectors = every.roots.vector + 0j
    heat = vectors.conj() @ (loss + 0j) @ vectors.T / _denominators(bloch, every, pairs & ~close)
    power = jnp.where(close, _flux(bloch, every, pairs & close), heat)
    waves = jnp.where(counts[:, None], every.normalization[:, None] * amplitudes, 0)
    each = jnp.where(pairs, power * (waves.conj() @ waves.T), 0).real.sum(-1)
    return jnp.where(ways, each[None], 0).sum(-1)


def absorbed_beside_modes(
    loss: Loss,
    ahead: Complex[Array, " waves"],
    guided: Complex[Array, " waves"],
    vectors: Complex[Array, "waves n"],
) -> Float[Array, ""]:
    """The heat that Σ vector·exp(i·(kd + ahead)·n) leaves on n ≥ 0, less its `carried_power`.

    `guided` is as in `Waves`.
    """
    # 1 − exp(i(φ′ − φ*)) from each wave's own exponential, since there are thousands of waves.
    own, alone = one_minus_exp(ahead), -jnp.expm1(-2 * ahead.imag)
    gaps = own[None] + own.conj()[:, None] * (1 - own[None])
    gaps = jnp.where(jnp.eye(len(own), dtype=bool), alone[None], gaps)
    counts = (guided != 1)[:, None] & (square_size(gaps) > jnp.finfo(gaps.dtype).eps ** 4)
    rest, both = ((1 + sign * guided)[:, None] * vectors for sign in (-1, 1))
    sums = jnp.where(counts, 1 / jnp.where(counts, gaps, 1), 0) @ both
    return ((rest.conj() @ (loss + 0j)) * sums).real.sum()


def _differences(phases: Complex[Array, " waves"]) -> Complex[Array, "waves waves"]:
    """The difference φ′ − φ* for each pair of waves, with φ′ on the last axis."""
    return phases[None] - phases.conj()[:, None]


def _denominators(
    bloch: BlochMatrix, poles: Poles, wanted: Bool[Array, "poles poles"]
) -> Complex[Array, "poles poles"]:
    """The factors 1 − exp(i(φ′ − φ*)) of the `wanted` pairs, exact beside either light line."""
    ahead, behind = offsets(bloch.line, poles, poles.direction)
    backward = outer(poles.side != poles.direction)
    gaps = jnp.where(backward, _differences(behind), _differences(ahead))
    return one_minus_exp(jnp.where(wanted, gaps, 1j))


def _flux(
    bloch: BlochMatrix, poles: Poles, wanted: Bool[Array, "poles poles"]
) -> Complex[Array, "poles poles"]:
    """A matrix whose Hermitian part is the heat of the `wanted` pairs, where that is nearly 0/0.

    For two modes, 2i·v†Lv′ is the change of −v†Λv′ from βd* to βd′. Its mean slope on that way
    comes from the first two derivatives at both ends, by Hermite's rule.
    """
    at, vectors = poles.roots.log_offset, poles.roots.vector + 0j
    slope = derivative(lambda at: bloch.lattice_field(poles.side, at, vectors))
    first, second = (vectors.conj() @ x.T for x in jax.jvp(slope, (at,), (jnp.ones_like(at),)))
    step = jnp.where(wanted, _differences(at), 0)
    # dφ/d(log offset), as a mean over the step.
    rate = (poles.direction * poles.side * exp(at))[None] * exp(-step / 2) * (1 + step**2 / 24)
    rate = jnp.where(wanted, rate, 1)
    gap = rate * step
    return (step * second / 6 - first) * exp(-0.5j * gap) / (2 * rate * (1 - gap**2 / 24))
