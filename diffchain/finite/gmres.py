"""One cycle of GMRES, with a cost that follows the steps taken and not the size of the basis.

The method is Saad and Schultz's (1986), with modified Gram-Schmidt and Givens rotations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from diffchain._base.linalg import solve_triangular
from diffchain.special.elementary import square_size

Vector = Complex[Array, " size"]


def basis_length(size: int) -> int:
    """The steps before a restart: as many as 1.6 GB holds, within reason."""
    return min(size, max(30, min(80, 10**8 // size)))


def norm(vectors: Complex[Array, "*batch size"]) -> Float[Array, "*batch"]:
    """The Euclidean norm of the last axis."""
    return jnp.sqrt(jnp.sum(square_size(vectors), axis=-1))


def gmres(operator: Callable[[Vector], Vector], right: Vector, target: Float[Array, ""]) -> Vector:
    """Reduce |right − operator(x)| to `target`, or as far as one basis allows."""
    length = basis_length(right.size)

    def unit(vector: Vector) -> tuple[Vector, Float[Array, ""]]:
        size = norm(vector)
        return vector * (1 / jnp.where(size > 0, size, 1)), size

    def unfinished(state: tuple) -> Array:
        step, needed, *_ = state
        return (step < length) & _for_any_member(step < needed)

    def extend(state: tuple) -> tuple:
        step, needed, newest, basis, triangle, rotations = state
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
        needed += (needed == step + 1) & (start * jnp.abs(rows[1, 0]) > target)
        return step + 1, needed, newest, basis, triangle, rotations

    first, start = unit(right)
    identity = jnp.eye(length + 1, dtype=right.dtype)
    empty, square = jnp.zeros((length, right.size), right.dtype), identity[:length, :length]
    steps, needed, _, basis, triangle, rotations = jax.lax.while_loop(
        unfinished, extend, (0, (start > target).astype(int), first, empty, square, identity)
    )
    # Under vmap, steps beyond those that this member needed may hold anything.
    used = jnp.arange(length) < needed
    rotated = jnp.where(used[:, None], start * rotations[:length, :1], 0)
    weights = solve_triangular(jnp.where(used[None], triangle, square), rotated)[:, 0]

    def combine(i: Array, total: Vector) -> Vector:
        return total + jnp.where(used[i], weights[i] * basis[i], 0)

    return jax.lax.fori_loop(0, steps, combine, jnp.zeros_like(right))


@jax.custom_batching.custom_vmap
def _for_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag itself or, under vmap, whether it is set anywhere in the batch.

    A loop whose condition differs among the members would copy the whole basis at every step.
    """
    return flag


@_for_any_member.def_vmap
def _(_size: int, _batched: list[bool], flags: Bool[Array, " members"]) -> tuple[Array, bool]:
    return _for_any_member(flags.any()), False
