"""Solving the elements' equations of all orders m, by elimination from column to column.

The first column starts on the axis. The first row starts at a point or on a conducting wall, where
the tangential field vanishes. What lies beyond the last row and the last column is the caller's
closure; without one it is a magnetic wall.

The matrix is bordered with the closure's own unknowns and with the loads f. Each element's interior
is eliminated, and then each column. That leaves a small matrix on the last column's far edge and on
the border. Its corner is −fᵀA⁻¹f once the rest is eliminated too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from diffchain._base.batching import in_turn
from diffchain._base.linalg import eliminate, solve
from diffchain.particles.revolution.elements import (
    A,
    U,
    components,
    element_blocks,
    element_loads,
    element_matrix,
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


def edge_size(degree: int, rows: int) -> int:
    """The number of unknowns between two columns."""
    return 2 * degree * rows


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
    dropped: Inexact[Array, "d d"],
    coupling: Inexact[Array, "k d"],
    kept: Inexact[Array, "k k"],
    solver: Callable[[Array, Array], Array] = solve,
) -> tuple[Inexact[Array, "k k"], Inexact[Array, "d k"]]:
    """The Schur complement of a symmetric matrix, and `dropped`⁻¹·`coupling`ᵀ."""
    # The equations of u are smaller than the others by the element's size squared, which would
    # mislead the choice of pivots. Columns are scaled and then turned, as LAPACK stores them.
    values = jax.lax.stop_gradient(dropped)
    scale = 1 / (abs(values.real) + abs(values.imag)).max(0, keepdims=True)
    solved = solver((dropped * scale).T, (coupling * scale).T)
    return kept - coupling @ solved, solved


def _pinned(
    matrix: Inexact[Array, "... n n"], fixed: Bool[Array, " n"]
) -> Inexact[Array, "... n n"]:
    """The matrix in which the `fixed` unknowns couple to nothing, and so stay zero."""
    return jnp.where(fixed[:, None] | fixed[None], jnp.eye(len(fixed)), matrix)


@functools.cache
def _without_interior(degree: int) -> Callable:
    """The `schur` of an element's interior. A CPU takes elements singly, which fit its cache."""
    own = unknowns(degree)
    inner, outer = slice(own.interior), slice(own.interior, None)
    highest = (own.in_s == degree - 1) | (own.in_t == degree - 1)

    def one(element: tuple[Array, ...], solver: Callable = solve) -> tuple[Array, Array]:
        order, blocks, load, lowered = element
        part, unused = functools.partial(element_matrix, degree, order, blocks), lowered & highest
        load = jnp.where(unused[:, None], 0, load)
        coupling = jnp.where(unused[outer, None] | unused[None, inner], 0, part(outer, inner))
        kept = [
            [_pinned(part(outer, outer), unused[outer]), load[outer]],
            [load[outer].T, jnp.zeros((load.shape[1],) * 2)],
        ]
        dropped = _pinned(part(inner, inner), unused[inner])
        return schur(dropped, jnp.vstack([coupling, load[inner].T]), jnp.block(kept), solver)

    return in_turn(one, functools.partial(one, solver=eliminate))


def condense(
    problem: Problem, lowered: Bool[Array, ""]
) -> tuple[Inexact[Array, "orders kept kept"], Eliminated]:
    """The matrix on the last column's far edge, the closure's unknowns and the loads, in turn.

    `lowered` leaves out the functions of the highest degree, so one program serves two meshes.
    """
    degree, (count, loads, columns, rows) = problem.rim.shape[-1] - 1, problem.sources.shape[:4]
    layout = _column(degree, rows, problem.rim.shape[1], loads)
    dropped, edge = layout.dropped, len(layout.edge)
    dtype, orders = jnp.result_type(*problem), jnp.arange(count, dtype=float)
    rims = jnp.where(lowered & (np.arange(degree + 1) == degree - 1), 0, problem.rim)
    closure = dropped + np.arange(rims.shape[1], dtype=np.int32)
    ends = np.array(np.broadcast_arrays(closure[:, None, None], layout.rim))

    def one_order(
        order: Array, before: Array, sources: Array, rim: Array, blocks: Array, first: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        load = jnp.moveaxis(element_loads(degree, order, sources), 0, -1)
        shared, in_elements = jax.vmap(_without_interior(degree), ((None, 0, 0, None),))(
            (order, blocks, load, lowered)
        )
        whole = jnp.pad(before, (dropped - edge, edge))
        whole = whole.at[layout.places[:, :, None], layout.places[:, None]].add(shared, mode="drop")
        whole = whole.at[ends, ends[::-1]].add(rim[None].astype(dtype), mode="drop")
        # On the axis ρ·e_φ vanishes, and so does e_z unless m = 0.
        fixed = jnp.pad(first & ((layout.edge != U) | (order > 0)), (dropped - edge, 0))
        kept, in_column = schur(
            _pinned(whole[:dropped, :dropped], fixed),
            jnp.where(fixed[None], 0, whole[dropped:, :dropped]),
            whole[dropped:, dropped:],
        )
        return jnp.roll(kept, edge, (0, 1)), (in_elements, in_column)

    def one_column(before: Array, column: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        weights, sources, rim, first = column
        blocks = element_blocks(degree, weights.astype(dtype))
        each = jax.vmap(one_order, (0, 0, 0, 0, None, None))
        return each(orders, before, sources, rim, blocks, first)

    start = jnp.zeros((count, layout.size - dropped, layout.size - dropped), dtype)
    by_column = (jnp.moveaxis(x, 2, 0) for x in (problem.sources, rims))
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
    degree: int, eliminated: Eliminated, values: Inexact[Array, "orders edge_and_h n"]
) -> Fields:
    """The solutions −A⁻¹f everywhere, from their values on the far edge and in the closure."""
    (count, _, loads), rows = values.shape, eliminated.in_elements.shape[2]
    edge = edge_size(degree, rows)
    layout = _column(degree, rows, values.shape[1] - edge, loads)

    def one_order(order: Array, values: Array, eliminated: Eliminated) -> Fields:
        border = jnp.vstack([values[edge:], jnp.eye(loads)])

        def back(far: Array, in_column: Array) -> tuple[Array, Array]:
            kept = jnp.vstack([border, far])
            dropped = -in_column @ kept
            return dropped[-edge:], jnp.vstack([dropped, kept, jnp.zeros((1, loads))])

        _, whole = jax.lax.scan(back, values[:edge], eliminated.in_columns, reverse=True)
        shared = whole[:, layout.places]
        own = jnp.concatenate([-eliminated.in_elements @ shared, shared[:, :, :-loads]], axis=2)
        inside = components(degree, order, jnp.moveaxis(own, -1, 0))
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
