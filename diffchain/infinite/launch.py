"""The power that a source delivers to an infinite chain, and how much each pole takes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._checks import resolve_tolerance
from diffchain._jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.infinite.expansion import expand_green
from diffchain.infinite.response import TOLERANCE, parts_of
from diffchain.modes.complex_plane import PoleList
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.matrix import checked_symbol
from diffchain.modes.symbol import Symbol
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, frozen_unless


class Launch(Solution):
    """The `delivered` power, and for each of the `modes` its unit `vector` and its `power`.

    That power is taken one site beyond the source, and means something for guided modes only.
    """

    delivered: Float[Array, ""]
    power: Float[Array, " slots"]
    vector: Complex[Array, "slots n"]
    modes: PoleList


def launch(chain: Chain, drive: Inexact[Array, "k n"], block: Block) -> Launch:
    """What a checked `drive` on consecutive sites sends into the chain."""
    symbol, valid = checked_symbol(chain, **block.options)
    tolerance = resolve_tolerance("green", None, TOLERANCE, symbol.kd)
    return _launch(symbol, valid, drive, tolerance)


@jit
def _launch(
    symbol: Symbol,
    valid: Bool[Array, ""],
    drive: Inexact[Array, "k n"],
    tolerance: Float[Array, ""],
) -> Launch:
    expansion, sites = expand_green(symbol), len(drive)
    separations = jnp.asarray(np.fft.ifftshift(np.arange(1 - sites, sites)))
    green = parts_of(symbol, expansion, valid, separations, tolerance)
    inputs = drive, green.total, expansion.poles
    drive, kernel, poles = frozen_unless(green.status == Status.OK, inputs)

    # Im F†Π, with Π = G ∗ F as a product of FFTs.
    transform = jnp.fft.fft(drive, len(kernel), axis=0)
    work = jnp.einsum("li,lij,lj->", transform.conj(), jnp.fft.fft(kernel, axis=0), transform)

    every, site = unfolded(poles, "dual"), jnp.arange(sites)[None]
    travelled = jnp.where(every.direction[:, None] > 0, sites, -1) - site
    phases = jnp.exp(1j * jnp.where(every.guided, every.beta_d(symbol.kd), 0)[:, None] * travelled)
    amplitude = folded(every.normalization * (every.roots.dual * (phases @ drive)).sum(-1), poles)
    power = square_size(amplitude) / 2
    return Launch(
        green.status, green.error, work.imag / len(kernel), power, poles.roots.vector, green.modes
    )
