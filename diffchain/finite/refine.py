"""Iterative refinement against the true residual."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffchain.finite.gmres import gmres, norm
from diffchain.finite.system import LinearMap, Vectors

# Only a backstop: the loop ends as soon as a pass fails to halve the residual.
MAX_PASSES = 20
# Aim well below the tolerance: a resonance makes the error of the dipoles exceed the residual.
AIM, ENOUGH = 1e-4, 1e-2
# A residual below this many roundings of the local field cannot be told from rounding itself.
ROUNDINGS = 1e3


def refine(
    operator: LinearMap,
    inverse: LinearMap,
    right: Vectors,
    tolerance: Float[Array, ""],
    iterative: bool,
) -> tuple[Vectors, Float[Array, " drives"], Float[Array, " drives"]]:
    """Correct the solution until its residual is small or has stopped falling.

    Returns the solution, its relative residual, and the residual that rounding can explain.
    """
    right, scale = scaled(right)
    size, eps = norms(right), jnp.finfo(right.dtype).eps
    aim = jnp.maximum(AIM * tolerance, 4 * eps)

    def cycle(arguments: tuple) -> Array:
        remainder, target = arguments
        shape = (1, *remainder.shape)
        found = gmres(
            lambda v: operator(inverse(v.reshape(shape))).ravel(), remainder.ravel(), target
        )
        return found.reshape(remainder.shape)

    def correct(state: tuple) -> tuple:
        passes, active, solution, remainder, before = state
        remainder = jnp.where(active[:, None, None], remainder, 0)
        if iterative:
            remainder = jax.lax.map(cycle, (remainder, aim * size))
        solution = jnp.where(active[:, None, None], solution + inverse(remainder), solution)
        remainder = right - operator(solution)
        after = jnp.where(active, norms(remainder), before)
        active &= (after > ENOUGH * tolerance * size) & (after < before / 2)
        return passes + 1, active, solution, remainder, after

    _, _, solution, _, missed = jax.lax.while_loop(
        lambda state: (state[0] < MAX_PASSES) & state[1].any(),
        correct,
        (0, size > 0, jnp.zeros_like(right), right, size),
    )
    size = jnp.where(size > 0, size, 1)
    return solution * scale, missed / size, ROUNDINGS * eps * norms(solution) / size


def scaled(vectors: Vectors) -> tuple[Vectors, Float[Array, "drives 1 1"]]:
    """Scale the vectors to order one, so that their squares stay in range; give the scales too."""
    largest = jnp.maximum(jnp.abs(vectors.real), jnp.abs(vectors.imag))
    scale = jnp.max(largest, axis=(1, 2), keepdims=True)
    return vectors * (1 / jnp.where(scale > 0, scale, 1)), scale


def norms(vectors: Vectors) -> Float[Array, " drives"]:
    return norm(vectors.reshape(len(vectors), -1))
