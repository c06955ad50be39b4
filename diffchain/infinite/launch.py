"""The power that a source delivers to an infinite chain, and how much each pole takes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from diffchain._base.checks import resolve_tolerance
from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.chain import Chain
from diffchain.coupling.response import absorption
from diffchain.infinite.absorption import Loss, absorbed_beside_modes, carried_power
from diffchain.infinite.expansion import expand_green
from diffchain.infinite.response import TOLERANCE, along_drive, parts_of
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.complex_plane import PoleList
from diffchain.modes.double_poles import folded, unfolded
from diffchain.modes.matrix import checked_bloch_matrix
from diffchain.special.elementary import square_size
from diffchain.status import Solution, Status, frozen_unless


class Launch(Solution):
    """Where a source's power goes, other than into radiation.

    Attributes:
        delivered: The work of the source.
        power: |amplitude|²/2 of each of the `modes`, one site beyond the source.
        guided: The `carried_power` there, towards +z and −z.
        absorbed: The rest of the heat.
    """

    delivered: Float[Array, ""]
    power: Float[Array, " slots"]
    guided: Float[Array, " 2"]
    absorbed: Float[Array, ""]
    modes: PoleList


def launch(
    chain: Chain, drive: Inexact[Array, "k n"], block: Block, loss: Loss | None = None
) -> Launch:
    """What a checked `drive` on consecutive sites sends into the chain.

    `guided` and `absorbed` hold for a chain that absorbs only if its `loss` is given.
    """
    bloch, valid = checked_bloch_matrix(chain, block)
    tolerance = resolve_tolerance("green", None, TOLERANCE, bloch.kd)
    return _launch(bloch, valid, drive, loss, tolerance)


@jit
def _launch(
    bloch: BlochMatrix,
    valid: Bool[Array, ""],
    drive: Inexact[Array, "k n"],
    loss: Loss | None,
    tolerance: Float[Array, ""],
) -> Launch:
    expansion, sites = expand_green(bloch), len(drive)
    separations = jnp.asarray(np.fft.ifftshift(np.arange(1 - sites, sites)))
    green = parts_of(bloch, expansion, valid, separations, tolerance)
    inputs = bloch, expansion, loss, drive.astype(green.total.dtype), green.total
    bloch, expansion, loss, drive, kernel = frozen_unless(green.status == Status.OK, inputs)

    # Π = G ∗ F, as a product of FFTs.
    spectra = jnp.fft.fft(kernel, axis=0), jnp.fft.fft(drive, len(kernel), axis=0)
    dipoles = jnp.fft.ifft(jnp.einsum("lij,lj->li", *spectra), axis=0)[:sites]

    poles, site = expansion.poles, jnp.arange(sites)[None]
    every = unfolded(poles, "dual")
    travelled = jnp.where(every.direction[:, None] > 0, sites, -1) - site
    phases = jnp.exp(1j * jnp.where(every.guided, every.beta_d(bloch.line), 0)[:, None] * travelled)
    amplitude = every.normalization * (every.roots.dual * (phases @ drive)).sum(-1)
    power = square_size(folded(amplitude, poles)) / 2
    guided = carried_power(bloch, loss, poles, amplitude[:, None])

    absorbed = jnp.zeros_like(guided[0])
    if loss is not None:
        absorbed = absorption(loss, dipoles).sum()
        for waves, ordered in (expansion.forward, drive), (expansion.backward, drive[::-1]):
            _, leaving = along_drive(bloch.line, waves, ordered)
            absorbed += absorbed_beside_modes(loss, waves.ahead, waves.guided, leaving)
    delivered = jnp.vdot(drive, dipoles).imag
    return Launch(green.status, green.error, delivered, power, guided, absorbed, green.modes)
