"""The guards that keep an objective from false optima: lost or unbound modes, and added loss."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Num

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.jit import jit
from diffchain._base.types import RealNumber
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.cell import AnyParticle, contents
from diffchain.coupling.chain import Chain
from diffchain.coupling.medium import medium_of
from diffchain.coupling.response import response
from diffchain.modes.complex_plane import PoleList
from diffchain.modes.guided import Modes
from diffchain.modes.poles import is_guided
from diffchain.particles.particle import RADIATION_DAMPING

# In wavelengths. A wider mode is nearly a free wave, which any end lets out without reflection.
MAX_WIDTH = 1.0
# Room for a real material's absorption, but not for an end that works as an absorber.
MAX_LOSS = 0.01


def light_line(chain: Chain) -> Num[Array, "..."]:
    """The kd of the denser medium, in whose wavelengths a mode's width is counted."""
    return chain.kd if chain.substrate is None else medium_of(chain).light_line(chain.kd)


def light_lines(chain: Chain) -> list[float]:
    """The βd of one chain's light lines: the host's, and then that of any substrate."""
    return [float(line.real) for line in medium_of(chain).branch_points(chain.kd)]


def width_in_wavelengths(
    modes: Modes, kd: Num[ArrayLike, "..."]
) -> Float[JaxOrNumPy, "*rows slots"]:
    return modes.width * kd / (2 * math.pi)


def is_bound(
    modes: Modes, kd: Num[ArrayLike, "..."], max_width: RealNumber = MAX_WIDTH
) -> Bool[JaxOrNumPy, "*rows slots"]:
    """Which slots hold a mode whose field falls by e within `max_width` wavelengths."""
    return modes.found & (width_in_wavelengths(modes, kd) <= max_width)


def is_bound_pole(
    poles: PoleList, kd: Num[ArrayLike, ""], max_width: RealNumber
) -> Bool[Array, " slots"]:
    """Which of the Green's function's poles are bound modes, in the sense of `is_bound`."""
    decay = jnp.sqrt(poles.beta_d**2 - kd**2).real
    return is_guided(poles.kind) & (2 * math.pi * max_width * decay >= kd)


@jit
def loss_ratio(*particles: AnyParticle | None) -> Float[Array, ""]:
    """The largest |absorption| / scattering of any lone particle, averaged over directions."""
    ratios = []
    for particle in particles:
        if particle is None:
            continue
        particle = contents(particle)[0]
        alpha = response(jax.lax.stop_gradient(particle), Block(WHOLE, particle.lmax))
        diagonal, axes = jnp.diagonal(alpha, axis1=-2, axis2=-1), (-2, -1)
        scattered = RADIATION_DAMPING.imag * jnp.sum(jnp.abs(alpha) ** 2, axes)
        rounding = 64 * jnp.finfo(alpha.dtype).eps * jnp.sum(jnp.abs(alpha), axes)
        absorbed = jnp.maximum(jnp.abs(diagonal.imag.sum(-1) - scattered) - rounding, 0)
        ratios.append(jnp.max(absorbed / jnp.where(scattered > 0, scattered, 1)))
    return jnp.max(jnp.stack(ratios))
