"""An objective over a box of variables. It is traced once, whatever derivatives are taken of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from diffchain._base.jit import filter_jit
from diffchain.design.merit import Merit, Objective, Squares, as_merit
from diffchain.design.steps import NOT_FINITE, Point
from diffchain.design.variables import Box


class Problem(eqx.Module):
    """The objective as the optimizer sees it: divided by `scale`, as a function of the angles.

    A negative scale maximizes. The arrays inside `objective` are arguments of the compiled code,
    so a run with other numbers reuses it.
    """

    objective: Objective
    box: Box
    scale: Float[Array, ""]

    def merit(self, angles: Float[Array, " n"]) -> tuple[Float[Array, ""], Int[Array, ""]]:
        merit = _merit(self.objective, self.box, jnp.sin(angles))
        return merit.value / self.scale, merit.status

    def __call__(self, angles: Float[Array, " n"]) -> Float[Array, ""]:
        return self.merit(angles)[0]

    def has_residuals(self) -> bool:
        return _has_residuals(self.objective, self.box)


@filter_jit  # So that a command keeps the answer, and need not trace the objective for it.
def _has_residuals(objective: Objective, box: Box) -> bool:
    return isinstance(eqx.filter_eval_shape(_merit, objective, box, box.lower), Squares)


@filter_jit
def _merit(objective: Objective, box: Box, sines: Float[Array, " n"]) -> Merit:
    return as_merit(objective(box.parameters(sines)))


def evaluate(problem: Problem, angles: Float[Array, " n"]) -> Point:
    """The objective and its gradient at one start's angles."""
    (value, status), gradient = jax.value_and_grad(problem.merit, has_aux=True)(angles)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    fault = jnp.where((status == 0) & ~finite, NOT_FINITE, status).astype(jnp.int32)
    return Point(angles, value, gradient, fault)


def linearize(
    problem: Problem, sines: Float[ArrayLike, " n"]
) -> tuple[Float[Array, ""], Int[Array, ""], Float[Array, "groups m"], Float[Array, "groups m n"]]:
    """The value, the status, the residuals, and their Jacobian in the sines of the angles."""

    def residuals(sines: Float[Array, " n"]) -> tuple[Array, tuple[Array, Array, Array]]:
        merit = _merit(problem.objective, problem.box, sines)
        assert isinstance(merit, Squares)
        scaled = merit.residuals / jnp.sqrt(problem.scale)
        return scaled, (merit.value / problem.scale, merit.status, scaled)

    jacobian, rest = jax.jacfwd(residuals, has_aux=True)(sines)
    return *rest, jacobian


@filter_jit
def parameters_at(box: Box, angles: Float[Array, "rows n"]) -> dict[str, Array]:
    return jax.vmap(box.parameters)(jnp.sin(angles))
