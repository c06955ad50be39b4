"""Where a leaky band stops radiating: a bound state in the continuum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.checks import as_real, resolve_tolerance
from diffchain._base.jit import exact
from diffchain._base.types import Number, RealNumber
from diffchain.coupling.block_choice import Polarization, X
from diffchain.coupling.chain import Chain
from diffchain.modes.brackets import derivative, implicit_zero
from diffchain.resonance.model import Resonator, as_frequency
from diffchain.resonance.newton import ACCURACY, Resonant, Root, describe, with_derivatives
from diffchain.resonance.trail import Trail, advance, begin
from diffchain.special.clausen import reduce_angle
from diffchain.status import Status, first_failure, frozen_unless, nan_unless

# In βd. A short first step measures the curvature for the secant method, a capped one stays on the
# band, and so many of those span more than half the zone.
_FIRST_STEP, _LONGEST_STEP, _MOST_STEPS = 1e-3, 0.05, 100


class BoundState(Resonant):
    """The point of a leaky band that decays most slowly.

    Attributes:
        beta_d: Its Bloch wavenumber times the period. `error` covers it too.
        bound: Whether it does not decay at all. If it does, `quality` is that of the peak.
    """

    beta_d: Float[Array, "..."]
    bound: Bool[Array, "..."]


class _Climb(NamedTuple):
    steps: Array
    trail: Trail
    slope: Float[Array, ""]  # Of Im ω/Re ω by βd,
    curvature: Float[Array, ""]  # and its own, from the last two points.
    move: Float[Array, ""]


@exact
def bound_state(
    chain_at: Callable[[Complex[Array, ""]], Chain],
    beta_d: RealNumber,
    frequency: Number,
    *,
    polarization: Polarization = X,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> BoundState:
    """Climb along a leaky band of an infinite chain to where its decay is least.

    Args:
        chain_at: As for `resonances`.
        beta_d: A real Bloch wavenumber times the period, to start from.
        frequency: The band's resonance there, as for `follow_resonance`.
        polarization: "x", "y" or "z", as for `resonances`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error of βd, and of the relative frequency, that counts as OK;
            1e-9 by default.

    Returns:
        A `BoundState`, with `.beta_d`, `.frequency`, `.quality` and `.bound`. The status is
        `MODE_LOST` if the climb leaves the light cone, outside which every mode is bound.

    Example:
        >>> def chain_at(kd):
        ...     return dc.Chain(dc.TMatrix.sphere(0.4 * kd, 15**0.5, lmax=4), kd)
        >>> state = dc.bound_state(chain_at, 1.15, 3.648, m=0)
        >>> print(state.bound, f"{state.beta_d:.4f} {state.frequency.real:.4f}")
        True 1.2067 3.6506
    """
    model = Resonator(lambda frequency, _: chain_at(frequency), None, lambda beta_d: beta_d)
    frequency = as_frequency("frequency", frequency)
    start = jax.lax.stop_gradient(as_real("beta_d", beta_d).astype(frequency.real.dtype))
    tolerance = resolve_tolerance("bound_state", tolerance, ACCURACY, start)
    frame, shape, valid = model.checked(frequency, start, polarization, m)

    def root_at(beta_d: Float[Array, ""], root: Root, good: Bool[Array, ""]) -> Root:
        listed = jax.tree.map(lambda field: field[None], root)
        each = jax.vmap(lambda frequency: model(frequency, frozen_unless(good, beta_d)))
        return with_derivatives(each, frame, listed, good[None])

    def slope_at(beta_d: Float[Array, ""], root: Root, good: Bool[Array, ""]) -> Float[Array, ""]:
        rate = derivative(lambda beta_d: root_at(beta_d, root, good).frequency[0].imag)(beta_d)
        return rate / root.frequency.real

    def climb(state: _Climb) -> _Climb:
        trail = advance(model, frame, state.trail, state.trail.value + state.move)
        slope = jax.lax.stop_gradient(slope_at(trail.value, trail.root, trail.alive))
        # Over a very short move the difference is rounding, and the last curvature still holds.
        telling = jnp.abs(state.move) > jnp.finfo(slope.dtype).eps ** 0.5
        curvature = jnp.where(telling, (slope - state.slope) / state.move, state.curvature)
        move = jnp.where(curvature < 0, -slope / curvature, jnp.sign(slope) * _LONGEST_STEP)
        move = jnp.where(state.steps, jnp.clip(move, -_LONGEST_STEP, _LONGEST_STEP), _FIRST_STEP)
        return _Climb(state.steps + 1, trail, slope, curvature, move)

    def unfinished(state: _Climb) -> Array:
        moving = (state.steps == 0) | (jnp.abs(state.move) > tolerance / 100)
        return state.trail.alive & moving & (state.steps < _MOST_STEPS)

    zero, first = jnp.zeros_like(start), begin(frame, frequency, start)._replace(alive=valid)
    end = jax.lax.while_loop(unfinished, climb, _Climb(jnp.array(0), first, zero, zero, zero))
    peak, root = end.trail.value, end.trail.root
    kd = jax.lax.stop_gradient(model(root.frequency, peak).kd.real)
    error = jnp.maximum(jnp.abs(end.move) + root.rounding / jnp.abs(end.curvature), root.error)
    status = first_failure(
        (valid, Status.INVALID_INPUT),
        (end.trail.alive & (jnp.abs(reduce_angle(peak, zero)[0]) < kd), Status.MODE_LOST),
        (error <= tolerance, Status.INACCURATE),
    )
    ok = status == Status.OK
    peak = implicit_zero(lambda at: jnp.where(ok, slope_at(at, root, ok), at), peak)
    listed = describe(frame, root_at(peak, root, ok), status[None], shape)
    figures = listed.frequency[0], listed.quality[0], listed.vector[0]
    return BoundState(status, error, *figures, nan_unless(ok, peak), jnp.isinf(figures[1]))
