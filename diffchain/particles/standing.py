"""Cylinders that stand on a substrate or just above it: their limits and their T-matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.checks import known
from diffchain._base.jit import jit_static
from diffchain.particles.multipoles import multipoles, pack, unpack, wave_count
from diffchain.particles.orders import closed
from diffchain.particles.revolution import bodies
from diffchain.particles.revolution.upright import MESH, upright_transition
from diffchain.particles.rotation import STANDING, rotate_waves
from diffchain.particles.storage import Recipe

Matrices = Complex[Array, "*each n n"]
# The cylinders, k times the gap under each, and the substrate's index.
Stands = tuple[Recipe, Inexact[Array, "*each"], Float[Array, "*each"]]

_ADVICE = " For a finer mesh, use a `BodyTable` with `substrate_index` and refinement=1."
# What is solved in place of a cylinder that is not wanted, where a `vmap` solves it all the same.
_HARMLESS = Recipe(1.0, 1.0, 2.0, 1.0), 0.0, 1.5


def standing_matrices(
    lmax: int, wanted: Bool[Array, "*each"], stands: Stands
) -> tuple[Matrices, Float[Array, "*each"]]:
    """T̃ and its error for each cylinder that is `wanted`, and zeros for the others.

    A mesh that fails warns or raises, as for a free body, or under `jit` gives NaN.
    """
    leaves, structure = jax.tree.flatten((wanted, stands))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        matrices, error = _each(lmax, *jax.tree.map(jnp.ravel, (wanted, stands)))
    else:
        # Most sites of a chain are alike. One at a time, any number of them shares one program.
        columns = [np.ravel(leaf) for leaf in leaves]
        rows = np.nan_to_num(np.column_stack(columns) * 1.0)
        _, firsts, copies = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        solved = [
            _each(lmax, *jax.tree.unflatten(structure, [column[[row]] for column in columns]))
            for row in firsts
        ]
        matrices, error = (jnp.concatenate(x)[copies.ravel()] for x in zip(*solved, strict=True))
    error = error.reshape(wanted.shape)
    if (errors := known(error)) is not None:
        bodies.judge(bodies.CYLINDER, known(stands[0].permittivity), errors, _ADVICE)
    return matrices.reshape(wanted.shape + matrices.shape[1:]), error


@jit_static("lmax")
def _each(
    lmax: int, wanted: Bool[Array, " count"], stands: Stands
) -> tuple[Complex[Array, "count n n"], Float[Array, " count"]]:
    dtype = jnp.result_type(*jax.tree.leaves(stands), 1j)

    def solved(recipe: Recipe, gap: Array, index: Array) -> tuple[Array, Array]:
        given = jnp.stack([recipe.radius, recipe.height, gap]), recipe.permittivity, index
        lengths, eps, index = (bodies.widened(jnp.asarray(x)) for x in given)
        both = upright_transition(MESH, lmax, lengths, eps, index)
        entries, error = bodies.assessed(bodies.CYLINDER, both, 0.0, lengths[:2], eps, dtype)
        matrix = rotate_waves(unpack(entries, lmax, "axial"), jnp.asarray(STANDING), lmax)
        matrix = closed(matrix, multipoles(lmax).degree <= recipe.degree)
        return pack(matrix, lmax, "mirror"), error

    def skipped(*_: object) -> tuple[Array, Array]:
        return jnp.zeros((wave_count(lmax),) * 2, dtype), jnp.zeros((), jnp.finfo(dtype).dtype)

    stands = jax.tree.map(lambda own, other: jnp.where(wanted, own, other), stands, _HARMLESS)
    return jax.lax.map(lambda one: jax.lax.cond(one[0], solved, skipped, *one[1]), (wanted, stands))
