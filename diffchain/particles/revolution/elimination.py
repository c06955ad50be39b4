"""Solving the elements' equations of all orders m, by elimination from column to column.

The first column starts on the axis. The first row starts at a point or on a conducting wall, where
the tangential field vanishes. What lies beyond the last row and the last column is the caller's
closure; without one it is a magnetic wall.

The matrix is bordered with the closure's own unknowns and with the loads f. Each element's interior
is eliminated, and then each column. That leaves a small matrix on the last column's far edge and on
the border. Its corner is −fᵀA⁻¹f once the rest is eliminated too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from diffchain._base.linalg import solve
from diffchain.particles.revolution.elements import (
    A,
    U,
    components,
    element_matrices,
    form_between,
    unknowns,
)


class Problem(NamedTuple):
    """The equations on one grid, for the orders m = 0, 1, … and n loads.

    Attributes:
        weights: The form, from `form_weights`.
        sources: The loads, from `source_weights`.
        rim: How each of the closure's h unknowns couples to the potentials on the last row's far
            edge, by their functions in t.
    """

    weights: Inexact[Array, "columns rows 8 q q"]
    sources: Inexact[Array, "orders n columns rows 3 q q"]
    rim: Inexact[Array, "orders h columns 3 functions"]

    @property
    def degree(self) -> int:
        """The elements' degree."""
        return self.weights.shape[-1] - 2


class Eliminated(NamedTuple):
    """The unknowns that were eliminated, as minus these matrices times those that were kept."""

    in_elements: Inexact[Array, "columns orders rows interior _"]
    in_columns: Inexact[Array, "columns orders dropped kept"]


class _Column(NamedTuple):
    """The order of a column's unknowns: its middle, its near edge, the border, its far edge.

    Attributes:
        places: Where each element's shared unknowns and its loads stand. Those that the first row
            fixes are out of range.
        rim: Where the potentials of `Problem.rim` stand.
        edge: The potential of each unknown on an edge.
        dropped: The number in the middle and on the near edge.
        size: The number of all.
    """

    places: Int[np.ndarray, "rows _"]
    rim: Int[np.ndarray, "3 functions"]
    edge: Int[np.ndarray, " edge"]
    dropped: int
    size: int


@functools.cache
def _column(degree: int, rows: int, closure: int, loads: int) -> _Column:
    number = np.full((3, rows * degree + 1, degree + 1), -1, np.int32)
    potential, level, in_t = np.indices(number.shape)
    on_edge = (potential != A) & (in_t % degree == 0)
    middle = ~on_edge & (in_t < degree) & (level % degree == 0)
    size, starts = 0, []
    for chosen, before in (
        (middle, 0),
        (on_edge & (in_t == 0), 0),
        (on_edge & (in_t > 0), closure + loads),
    ):
        chosen = chosen & (level > 0)
        starts.append(size + before)
        size = starts[-1] + int(chosen.sum())
        number[chosen] = np.arange(starts[-1], size)
    number[number < 0] = size
    own = unknowns(degree)
    levels = own.in_s + degree * np.arange(rows)[:, None]
    shared = number[own.potential, levels, own.in_t][:, own.interior :]
    places = np.hstack([shared, np.tile(np.arange(starts[2] - loads, starts[2]), (rows, 1))])
    edge = potential[chosen]
    return _Column(places.astype(np.int32), number[:, -1], edge, starts[1] + len(edge), size)


def schur(
    dropped: Inexact[Array, "d d"], coupling: Inexact[Array, "d k"], kept: Inexact[Array, "k k"]
) -> tuple[Inexact[Array, "k k"], Inexact[Array, "d k"]]:
    """The Schur complement of a symmetric matrix, and `dropped`⁻¹·`coupling`."""
    # The rows of u are smaller than the others by the element's size squared, which would mislead
    # the choice of pivots.
    values = jax.lax.stop_gradient(dropped)
    scale = 1 / (abs(values.real) + abs(values.imag)).max(1, keepdims=True)
    solved = solve(dropped * scale, coupling * scale)
    return kept - coupling.T @ solved, solved


def condense(problem: Problem) -> tuple[Inexact[Array, "orders kept kept"], Eliminated]:
    """The matrix on the last column's far edge, the closure's unknowns and the loads, in turn."""
    degree, (count, loads, columns, rows) = problem.degree, problem.sources.shape[:4]
    layout = _column(degree, rows, problem.rim.shape[1], loads)
    inner, dropped, edge = unknowns(degree).interior, layout.dropped, len(layout.edge)
    dtype, orders = jnp.result_type(*problem), jnp.arange(count, dtype=float)
    closure = dropped + np.arange(problem.rim.shape[1])

    def one_order(
        order: Array, before: Array, sources: Array, rim: Array, powers: Array, first: Array
    ) -> tuple[Array, Eliminated]:
        matrices = powers[:, 0] + order * (powers[:, 1] + order * powers[:, 2])
        load = jnp.einsum("icst,nrcst->rin", components(degree, order)[:, :3], sources)
        bordered = jnp.concatenate([matrices[:, :, inner:], load], axis=2)
        below = jnp.pad(load[:, inner:].mT, ((0, 0), (0, 0), (0, loads)))
        shared, in_elements = jax.vmap(schur)(
            matrices[:, :inner, :inner],
            bordered[:, :inner],
            jnp.concatenate([bordered[:, inner:], below], axis=1),
        )
        whole = jnp.pad(before, (dropped - edge, edge))
        whole = whole.at[layout.places[:, :, None], layout.places[:, None]].add(shared, mode="drop")
        # The rim's unknowns come before the closure's, or else on the far edge after them.
        ends = layout.rim[None], closure[:, None, None]
        whole = whole.at[np.stack(ends := np.broadcast_arrays(*ends)), np.stack(ends[::-1])].add(
            rim[None].astype(dtype), mode="drop"
        )
        # On the axis ρ·e_φ vanishes, and so does e_z unless m = 0.
        fixed = jnp.pad(first & ((layout.edge != U) | (order > 0)), (dropped - edge, 0))
        kept, in_column = schur(
            jnp.where(fixed[:, None] | fixed, jnp.eye(dropped), whole[:dropped, :dropped]),
            jnp.where(fixed[:, None], 0, whole[:dropped, dropped:]),
            whole[dropped:, dropped:],
        )
        return jnp.roll(kept, edge, (0, 1)), (in_elements, in_column)

    def one_column(before: Array, column: tuple[Array, ...]) -> tuple[Array, Eliminated]:
        weights, sources, rim, first = column
        powers = element_matrices(weights.astype(dtype), degree)
        each = jax.vmap(one_order, (0, 0, 0, 0, None, None))
        return each(orders, before, sources, rim, powers, first)

    start = jnp.zeros((count, layout.size - dropped, layout.size - dropped), dtype)
    by_column = (jnp.moveaxis(x, 2, 0) for x in (problem.sources, problem.rim))
    kept, parts = jax.lax.scan(
        one_column, start, (problem.weights, *by_column, np.arange(columns) == 0)
    )
    return kept, Eliminated(*parts)


class Fields(NamedTuple):
    """The n solutions of each order, as far as the form, the loads and the closure see them."""

    inside: Inexact[Array, "orders n columns rows 6 q q"]
    rim: Inexact[Array, "orders n columns 3 functions"]
    closure: Inexact[Array, "orders h n"]


def expand(
    problem: Problem, eliminated: Eliminated, values: Inexact[Array, "orders edge_and_h n"]
) -> Fields:
    """The solutions −A⁻¹f everywhere, from their values on the far edge and in the closure."""
    degree, (count, loads, _, rows) = problem.degree, problem.sources.shape[:4]
    layout = _column(degree, rows, problem.rim.shape[1], loads)
    edge = len(layout.edge)

    def one_order(order: Array, values: Array, eliminated: Eliminated) -> Fields:
        border = jnp.vstack([values[edge:], jnp.eye(loads)])

        def back(far: Array, in_column: Array) -> tuple[Array, Array]:
            kept = jnp.vstack([border, far])
            dropped = -in_column @ kept
            return dropped[-edge:], jnp.vstack([dropped, kept, jnp.zeros((1, loads))])

        _, whole = jax.lax.scan(back, values[:edge], eliminated.in_columns, reverse=True)
        shared = whole[:, layout.places]
        own = jnp.concatenate([-eliminated.in_elements @ shared, shared[:, :, :-loads]], axis=2)
        inside = jnp.einsum("icst,krin->nkrcst", components(degree, order), own)
        return Fields(inside, jnp.moveaxis(whole[:, layout.rim], -1, 0), values[edge:])

    return jax.vmap(one_order, (0, 0, 1))(jnp.arange(count, dtype=float), values, eliminated)


def stationary_form(problem: Problem, fields: Fields) -> Inexact[Array, "orders n n"]:
    """The bordered matrix between the solutions, without the closure's own block.

    With that block it equals −fᵀA⁻¹f, and is stationary in the solutions. So its first derivative
    in the problem needs no further solve.
    """
    mixed = jnp.einsum("makrcst,mbkrcst->mab", problem.sources, fields.inside[..., :3, :, :])
    mixed += jnp.einsum("mhkpj,mbkpj->mbh", problem.rim, fields.rim) @ fields.closure
    return jax.vmap(form_between, (None, 0))(problem.weights, fields.inside) + mixed + mixed.mT
