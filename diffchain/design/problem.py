"""An objective over a box of variables, evaluated and stepped for all starts at once."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffchain.design import steps
from diffchain.design.cases import map_leading
from diffchain.design.merit import as_merit
from diffchain.design.steps import NOT_FINITE, Optax, Point, State
from diffchain.design.variables import Box


class Problem(eqx.Module):
    """What the optimizer sees: the objective divided by `scale`, as a function of the angles.

    A negative scale maximizes. The arrays inside `objective` are arguments of the compiled code,
    so a run with other numbers reuses it.
    """

    objective: Any
    box: Box
    scale: Float[Array, ""]

    def merit(self, angles: Float[Array, " n"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
        merit = as_merit(self.objective(self.box.parameters(angles)))
        return merit.value / self.scale, merit.status

    def __call__(self, angles: Float[Array, " n"]) -> Float[Array, ""]:
        return self.merit(angles)[0]


@eqx.filter_jit
def evaluate(problem: Problem, angles: Float[Array, "starts n"]) -> Point:
    def one(angles: Float[Array, " n"]) -> Point:
        (value, status), gradient = jax.value_and_grad(problem.merit, has_aux=True)(angles)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        fault = jnp.where((status == 0) & ~finite, NOT_FINITE, status).astype(jnp.int32)
        return Point(angles, value, gradient, fault)

    return map_leading(one, angles)


@eqx.filter_jit
def begin(optimizer: Optax | None, points: Point) -> State:
    return map_leading(lambda point: steps.begin(point, optimizer), points)


@eqx.filter_jit
def advance(
    optimizer: Optax | None,
    states: State,
    points: Point,
    active: Bool[Array, " starts"],
    tolerance: Float[Array, ""],
) -> State:
    def one(state: State, point: Point, active: Bool[Array, ""]) -> State:
        moved = steps.advance(state, point, optimizer, tolerance)
        return steps.select(active, moved, state)

    return map_leading(one, states, points, active)


@eqx.filter_jit
def parameters_at(box: Box, angles: Float[Array, "rows n"]) -> dict[str, Array]:
    return jax.vmap(box.parameters)(angles)
