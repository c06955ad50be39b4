"""Refinement against the true residual, and its implicit derivative."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffchain.finite.gmres import gmres, norm
from diffchain.finite.system import LinearMap, Method, System, Vectors, transposed

MAX_PASSES = 20
# Aim well below the tolerance: a resonance makes the error of the dipoles exceed the residual.
AIM, ENOUGH = 1e-4, 1e-2


def solve(
    method: Method, system: System, drive: Vectors, tolerance: Float[Array, ""]
) -> tuple[Vectors, Float[Array, " drives"]]:
    """The dipoles and the relative residual. A drive that misses the tolerance gets zeros."""
    fixed = jax.lax.stop_gradient(system)
    forward = _operator(method, fixed), method.inverse(fixed)
    backward = transposed(forward[0], drive), transposed(forward[1], drive)
    field, residual = _refine(*forward, jax.lax.stop_gradient(drive), tolerance, method.iterative)
    field = jnp.where((residual <= tolerance)[:, None, None], field, 0)

    def derivative(maps: tuple[LinearMap, LinearMap], right: Vectors) -> Vectors:
        # A derivative has no status, so it fails by NaN. Its right side is often the resonant
        # mode itself, whose residual rounding keeps higher than that of the drive.
        solution, missed = _refine(*maps, right, tolerance, method.iterative)
        return jnp.where((missed <= jnp.sqrt(tolerance))[:, None, None], solution, jnp.nan)

    field = jax.lax.custom_root(
        lambda field: _operator(method, system)(field) - drive,
        field,
        lambda _, field: field,
        lambda linearized, right: jax.lax.custom_linear_solve(
            linearized,
            right,
            lambda _, right: derivative(forward, right),
            lambda _, right: derivative(backward, right),
        ),
    )
    return system.induced(field), residual


def _operator(method: Method, system: System) -> LinearMap:
    coupling = method.coupling(system)
    return lambda field: field - coupling(system.induced(field))


def _refine(
    operator: LinearMap,
    inverse: LinearMap,
    right: Vectors,
    tolerance: Float[Array, ""],
    iterative: bool,
) -> tuple[Vectors, Float[Array, " drives"]]:
    """Correct the solution until its residual is small or has stopped falling."""
    # Scaling keeps the squares in the norms in range, whatever the units of the drive.
    scale = jnp.max(jnp.abs(right), axis=(1, 2), keepdims=True)
    right = right * (1 / jnp.where(scale > 0, scale, 1))
    size = norm(right.reshape(len(right), -1))
    aim = jnp.maximum(AIM * tolerance, 4 * jnp.finfo(size.dtype).eps)

    def cycle(arguments: tuple) -> Array:
        remainder, goal = arguments
        shape = (1, *remainder.shape)
        found = gmres(
            lambda v: operator(inverse(v.reshape(shape))).ravel(), remainder.ravel(), goal
        )
        return found.reshape(remainder.shape)

    def correct(state: tuple) -> tuple:
        passes, active, solution, remainder, before = state
        remainder = jnp.where(active[:, None, None], remainder, 0)
        if iterative:
            remainder = jax.lax.map(cycle, (remainder, aim * size))
        solution = jnp.where(active[:, None, None], solution + inverse(remainder), solution)
        remainder = right - operator(solution)
        after = jnp.where(active, norm(remainder.reshape(len(right), -1)), before)
        active &= (after > ENOUGH * tolerance * size) & (after < before / 2)
        return passes + 1, active, solution, remainder, after

    _, _, solution, _, missed = jax.lax.while_loop(
        lambda state: (state[0] < MAX_PASSES) & state[1].any(),
        correct,
        (0, size > 0, jnp.zeros_like(right), right, size),
    )
    return solution * scale, missed / jnp.where(size > 0, size, 1)
