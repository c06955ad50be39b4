"""One cycle of GMRES, with a cost that follows the steps taken and not the size of the basis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

Vector = Complex[Array, " size"]


def basis_length(size: int) -> int:
    """The steps before a restart: as many as 1.6 GB holds, within reason."""
    return min(size, max(30, min(80, 10**8 // size)))


def norm(vectors: Complex[Array, "*batch size"]) -> Float[Array, "*batch"]:
    """The Euclidean norm of the last axis."""
    return jnp.sqrt(jnp.sum(vectors.real**2 + vectors.imag**2, axis=-1))


def gmres(operator: Callable[[Vector], Vector], right: Vector, goal: Float[Array, ""]) -> Vector:
    """Reduce |right − operator(x)| to `goal`, or as far as one basis allows."""
    length = basis_length(right.size)

    def unit(vector: Vector) -> tuple[Vector, Float[Array, ""]]:
        size = norm(vector)
        return vector * (1 / jnp.where(size > 0, size, 1)), size

    def unfinished(state: tuple) -> Array:
        step, _, _, _, rotations = state
        return (step < length) & (start * jnp.abs(rotations[step, 0]) > goal)

    def extend(state: tuple) -> tuple:
        step, newest, basis, triangle, rotations = state
        basis = basis.at[step].set(newest)

        def project(i: Array, carry: tuple) -> tuple:
            vector, column = carry
            overlap = jnp.vdot(basis[i], vector)
            return vector - overlap * basis[i], column.at[i].set(overlap)

        vector, column = jax.lax.fori_loop(
            0, step + 1, project, (operator(newest), jnp.zeros(length + 1, right.dtype))
        )
        newest, below = unit(vector)
        # The product of all earlier Givens rotations is kept as a matrix: one loop fewer.
        column = rotations @ column
        pivot = column[step]
        radius = jnp.hypot(jnp.abs(pivot), below)
        givens = jnp.array([[pivot.conj(), below], [-below, pivot]]) / radius
        rows = givens @ jax.lax.dynamic_slice_in_dim(rotations, step, 2)
        rotations = jax.lax.dynamic_update_slice_in_dim(rotations, rows, step, 0)
        triangle = triangle.at[:, step].set(column.at[step].set(radius)[:length])
        return step + 1, newest, basis, triangle, rotations

    first, start = unit(right)
    identity = jnp.eye(length + 1, dtype=right.dtype)
    empty = jnp.zeros((length, right.size), right.dtype)
    steps, _, basis, triangle, rotations = jax.lax.while_loop(
        unfinished, extend, (0, first, empty, identity[:length, :length], identity)
    )
    reached = jnp.where(jnp.arange(length) < steps, start * rotations[:length, 0], 0)
    weights = solve_triangular(triangle, reached)
    return jax.lax.fori_loop(
        0, steps, lambda i, total: total + weights[i] * basis[i], jnp.zeros_like(right)
    )
