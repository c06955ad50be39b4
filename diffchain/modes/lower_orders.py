"""The error of the modes of bodies whose circumscribing spheres overlap, from lower orders."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain.coupling.cutoff import overlap
from diffchain.modes.bloch_matrix import BlochMatrix
from diffchain.modes.general import GeneralBlochMatrix
from diffchain.modes.poles import ModeKind, Poles
from diffchain.particles.orders import estimate, lower_orders
from diffchain.particles.storage import LEAST_CUT_ORDER

# Newton's steps in log(βd − kd), the longest of them, and the last one of a mode that is found.
_STEPS, _LONGEST, _FOUND = 16, 0.5, 1e-4
# A wave whose decay grows by more than this factor has left its band.
_DECAY = 10


def cutoff_error(bloch: BlochMatrix, guided: Poles) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The estimated error of βd, and whether every lower order keeps each bound mode.

    Both are trivial where the spheres are apart, and in a copy that stands for a lower order.
    """
    hull, lmax = bloch.site.hull, bloch.site.block.lmax
    nothing = jnp.zeros((), bloch.kd.dtype), jnp.array(True)
    if hull is None or lmax < LEAST_CUT_ORDER:
        return nothing
    assert isinstance(bloch, GeneralBlochMatrix)
    bloch, guided = jax.lax.stop_gradient((bloch, guided))
    found, side = guided.found, guided.side
    start = jnp.where(found, guided.roots.log_offset, -1)

    def at(degree: Int[Array, ""]) -> tuple[Float[Array, " poles"], Bool[Array, " poles"]]:
        lower = bloch.lowered(degree)

        def newton(place: Complex[Array, " poles"], _: None) -> tuple[Array, Array]:
            value, rate = lower.logarithmic_derivative(side, place)
            step = jnp.where(value == 0, 0, -1 / rate)
            return place + step / jnp.maximum(1, abs(step) / _LONGEST), abs(step)

        place, steps = jax.lax.scan(newton, start, length=_STEPS)
        own, other = jnp.exp(start), jnp.exp(place)
        kept = (steps[-1] < _FOUND) & (other.real > 0)
        kept &= abs(other.imag) <= _DECAY * abs(own.imag) + _FOUND
        # A very wide mode may merge with the light line, and is then off by its offset.
        change = jnp.where(kept, abs(other - own), abs(own))
        return found * change, kept | ~found | (guided.kind == ModeKind.LIGHT_LINE)

    def estimated() -> tuple[Float[Array, ""], Bool[Array, ""]]:
        changes, kept = jax.lax.map(at, jnp.array(lower_orders(lmax)))
        return jnp.asarray(estimate(changes).max()), kept.all()

    order = jnp.argsort(z := jnp.asarray(bloch.site.offsets, bloch.kd.dtype))
    gaps = jnp.diff(z[order], append=z.min() + 1)
    close = overlap(bloch.kd, gaps, hull.at(order), hull.at(jnp.roll(order, -1))) > 0
    return jax.lax.cond(close.any() & (hull.degree.max() == lmax), estimated, lambda: nothing)
