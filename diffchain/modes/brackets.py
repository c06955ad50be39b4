"""Every real zero of the determinant outside the light cone, by Rolle's theorem.

The determinant is sampled in log(βd − kd). The zeros of its second derivative are added to the
samples, then those of the first. It is then monotonic between samples, so a change of sign
brackets each zero, however close two or three of them lie.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

Real = Float[Array, "..."]
Function = Callable[[Inexact[Array, "..."]], Inexact[Array, "..."]]

# They need only separate the zeros of the second derivative.
_SAMPLES = 32
_TURNS = 4  # Room for the zeros of each derivative.


def derivative(function: Function) -> Function:
    """The derivative of a function that acts on each element alone."""
    return lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def implicit_zero(function: Function, zero: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A known zero of such a function, with the derivatives of the implicit function theorem."""
    return jax.lax.custom_root(
        function,
        zero,
        solve=lambda _, at: at,
        tangent_solve=lambda linear, rhs: rhs / linear(jnp.ones_like(rhs)),
    )


def monotonic_samples(
    function: Function, kd: Float[Array, ""]
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, ""]]:
    """Sample `function` at falling values of log(βd − kd), between which it is monotonic.

    They run from βd = π to where the offset is lost in rounding. The slope there comes last.
    """
    eps, span = float(jnp.finfo(kd.dtype).eps), math.pi - kd

    def slope(at: Real) -> Real:  # Even in βd − π, the determinant always turns at π.
        return derivative(function)(at) / (span - jnp.exp(at))

    depth = jnp.log(span / jnp.minimum(kd, span)) - math.log(eps) + 2
    share = np.linspace(0, 1, _SAMPLES - 2)[1:]
    near_edge = np.array([0, 4 * eps**0.5, 2 * eps**0.25])
    below = jnp.concatenate([near_edge, depth * (0.2 * share + 0.8 * share**4)], dtype=kd.dtype)
    grid = jnp.log(span) - below
    (values, slopes), (_, bends) = jax.jvp(
        lambda at: (function(at), slope(at)), (grid,), (jnp.ones_like(grid),)
    )
    # Nearer to π than the second and third samples, the quotients are rounding noise.
    slopes, bends = slopes.at[0].set(slopes[1]), bends.at[:2].set(bends[2])
    last_slope = slopes[-1] * span

    zeros, cells, _ = _refine(derivative(slope), grid, bends, _TURNS, 1e-3)
    values, slopes = _insert(values, cells, function(zeros)), _insert(slopes, cells, slope(zeros))
    grid = _insert(grid, cells, zeros)
    zeros, cells, _ = _refine(slope, grid, slopes, _TURNS, eps**0.5)
    return _insert(grid, cells, zeros), _insert(values, cells, function(zeros)), last_slope


def real_zeros(
    function: Function, kd: Float[Array, ""], slots: int, *, diverges: bool
) -> tuple[Float[Array, " slots"], Bool[Array, " slots"], Bool[Array, ""]]:
    """Find the zeros in kd < βd ≤ π: log(βd − kd), largest first; which exist; whether all fit.

    A function that `diverges` on the light line is linear in the logarithm past the last sample.
    """
    grid, values, slope = monotonic_samples(function, kd)
    has_tail = diverges & (jnp.sign(slope) * values[-1] > 0)
    tail = grid[-1] - values[-1] / jnp.where(has_tail, slope, 1)
    zeros, _, count = _refine(function, grid, values, slots, 4 * float(jnp.finfo(kd.dtype).eps))
    slot, total = jnp.arange(slots), count + has_tail
    return jnp.where(slot < count, zeros, tail), slot < total, total <= slots


def _insert(old: Float[Array, " n"], cells: Int[Array, " k"], new: Float[Array, " k"]) -> Real:
    """Put new[j] after old[cells[j]]; `cells` is sorted, and the last cell repeats the end."""
    new = jnp.where(cells < old.size - 1, new, old[-1])
    place = (cells + 1 + jnp.arange(cells.size))[None]
    index = jnp.arange(old.size + cells.size)
    passed = (place < index[:, None]).sum(axis=1)
    source = jnp.where((place == index[:, None]).any(axis=1), old.size + passed, index - passed)
    return jnp.concatenate([old, new])[source]


def _refine(
    function: Function, grid: Real, values: Real, slots: int, tolerance: float
) -> tuple[Float[Array, " slots"], Int[Array, " slots"], Int[Array, ""]]:
    """The first `slots` zeros, their cells, and the number of sign changes.

    Muller's parabola stays fast beside a double zero, where secants stall. Unused slots
    hold the grid's last point.
    """
    changes = jnp.cumsum((values[1:] > 0) != (values[:-1] > 0))
    cells = (changes[None] <= jnp.arange(slots)[:, None]).sum(axis=1)
    a, fa = grid[cells], values[cells]
    b, fb = (array[jnp.minimum(cells + 1, grid.size - 1)] for array in (grid, values))

    def step(state: tuple) -> tuple:
        count, done, at, (a, fa), (b, fb) = state
        value = function(at)
        chord_a, chord_b = (value - fa) / (at - a), (value - fb) / (at - b)
        curvature = (chord_b - chord_a) / (b - a)
        gradient = chord_a + curvature * (at - a)
        keeps_a = (value > 0) != (fa > 0)
        other, f_other = jnp.where(keeps_a, a, b), jnp.where(keeps_a, fa, fb)
        # Of the parabola's two zeros, the one with the bracket's own slope lies inside it.
        ratio = 4 * (curvature / gradient) * (value / gradient)
        root = jnp.abs(gradient) * jnp.sqrt(1 - ratio)
        move = (
            -2
            * value
            / (gradient + jnp.where(jnp.where(keeps_a, chord_a, chord_b) > 0, root, -root))
        )
        limit = tolerance * (1 + jnp.abs(at))
        settled = (jnp.abs(move) <= limit) | (jnp.abs(other - at) <= limit) | (value == 0)
        inside = (move / (other - at) > 0) & (move / (other - at) < 1)
        trusted = inside & (settled | (count < 8) | (count % 2 == 1))
        fallback = jnp.where(settled, at, (at + other) / 2)
        following = jnp.where(done, at, jnp.where(trusted, at + move, fallback))
        return count + 1, done | settled, following, (other, f_other), (at, value)

    start = (0, cells == grid.size - 1, (a + b) / 2, (a, fa), (b, fb))
    # Bisection on every other step ends any bracket within this count.
    final = jax.lax.while_loop(lambda state: (state[0] < 128) & ~state[1].all(), step, start)
    return final[2], cells, changes[-1]
