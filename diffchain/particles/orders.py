"""A particle at a lower order, and the error of a figure that its lower orders show."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module
from diffchain._base.linalg import solve

# Over random chains of flat disks, twice the largest change was barely more than the error.
_SAFETY = 3


def closed(matrix: Complex[Array, "n n"], kept: Bool[JaxOrNumPy, " n"]) -> Complex[Array, "n n"]:
    """The T-matrix after a cut of K to the `kept` waves, with zeros for the others.

    As 1 + T is the inverse of 1 − iK, that cut is a Schur complement of 1 + T.
    """
    rows, columns = kept[:, None], kept[None]
    above = jnp.where(rows | columns, 0, matrix) + jnp.eye(len(matrix), dtype=matrix.dtype)
    through = jnp.where(columns, 0, matrix) @ solve(above, jnp.where(rows, 0, matrix))
    return jnp.where(rows & columns, matrix - through, 0)


def lower_orders(lmax: int) -> range:
    """The orders that a figure is compared with. Its values rest on plateaus, so one is too few."""
    return range(lmax // 2, lmax)


def estimate(changes: Inexact[JaxOrNumPy, "orders ..."]) -> Float[JaxOrNumPy, "..."]:
    """The error of a figure that changes by so much at each of the `lower_orders`."""
    xp = array_module(changes)
    return xp.asarray(_SAFETY * xp.abs(changes).max(axis=0))
