"""The methods that need only a gradient, with all starts side by side."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from diffchain._base.jit import filter_jit
from diffchain.batch import solve_each, take
from diffchain.batch.rows import replaced
from diffchain.design import steps
from diffchain.design.cases import map_leading
from diffchain.design.clearance import Clearance
from diffchain.design.optimizers import Optax
from diffchain.design.problem import Problem, evaluate
from diffchain.design.steps import QUIET_STEPS, Point, State

_PROBES = 1e-2, 1e-4, 1e-6, 1e-8  # In radians.


class Descent:
    """A descent by the user's optax optimizer or, without one, by L-BFGS."""

    # Its starts show their worth after about so many evaluations.
    patience = 25

    def __init__(
        self, optimizer: Optax | None, starts: int, tolerance: float, clearance: Clearance | None
    ) -> None:
        self.optimizer, self.starts = optimizer, starts
        self.tolerance, self.clearance = tolerance, clearance

    def evaluate(
        self, problem: Problem, angles: Float[ArrayLike, "starts n"], origin: Point | None = None
    ) -> tuple[Point, None]:
        """The objective at the angles or, under a least gap, where the steps from `origin` end."""
        if (clearance := self.clearance) is not None:
            angles = clearance.kept(np.asarray(angles), origin)
        points = solve_each(evaluate, (problem,), angles, most=self.starts)
        return points if clearance is None else clearance.along(points), None

    def begin(self, problem: Problem, first: tuple[Point, None]) -> State:
        """The state after the evaluation `first`, which was made with a scale of 1."""
        points = jax.device_put(first[0].over(np.asarray(problem.scale)))
        state = _begin(self.optimizer, points)
        if self.optimizer is None:
            return state
        return self._consume(problem, state, points, np.ones(len(points.value), bool))

    def advance(self, problem: Problem, state: State, active: Bool[np.ndarray, " starts"]) -> State:
        trial, point = jax.device_get((state.trial, state.point))
        points = replaced(point, active, self.evaluate(problem, *take((trial, point), active))[0])
        return self.confirmed(problem, self._consume(problem, state, points, active), active)

    def confirmed(
        self, problem: Problem, state: State, among: Bool[np.ndarray, " starts"]
    ) -> State:
        """Wake the starts whose objective stood still although a step downhill would lower it.

        An optimizer that accumulates gradients or warms up takes no steps, or tiny ones, far from
        any optimum. So only a step of our own can tell.
        """
        stalled, quiet, point = jax.device_get((state.stalled, state.quiet, state.point))
        steepest = np.abs(point.gradient).max(axis=1)
        doubted = among & stalled & (quiet >= QUIET_STEPS) & (steepest > 0)
        if self.optimizer is None or not doubted.any():
            return state
        downhill = -point.gradient / np.where(doubted, steepest, np.inf)[:, None]
        share = QUIET_STEPS * max(self.tolerance, 16 * np.finfo(point.value.dtype).eps)
        woken = np.zeros_like(doubted)
        for length in _PROBES:
            trial = (point.angles + length * downhill).astype(point.angles.dtype)
            probed = self.evaluate(problem, *take((trial, point), doubted))[0].value
            woken[doubted] |= probed < (point.value - share * np.abs(point.value))[doubted]
            if np.array_equal(woken, doubted):
                break
        return state._replace(
            stalled=jnp.asarray(stalled & ~woken), quiet=jnp.asarray(np.where(woken, 0, quiet))
        )

    def _consume(
        self, problem: Problem, state: State, points: Point, active: Bool[np.ndarray, " starts"]
    ) -> State:
        # Without the objective among its arguments, L-BFGS compiles once for all problems.
        objective = None if self.optimizer is None else problem
        tolerance = jnp.asarray(np.float64(self.tolerance))
        return _advance(self.optimizer, objective, state, points, jnp.asarray(active), tolerance)


@filter_jit
def _begin(optimizer: Optax | None, points: Point) -> State:
    return map_leading(lambda point: steps.begin(point, optimizer), points)


@filter_jit
def _advance(
    optimizer: Optax | None,
    problem: Problem | None,
    states: State,
    points: Point,
    active: Bool[Array, " starts"],
    tolerance: Float[Array, ""],
) -> State:
    def one(state: State, point: Point, active: Bool[Array, ""]) -> State:
        moved = steps.advance(state, point, optimizer, problem, tolerance)
        return steps.select(active, moved, state)

    return map_leading(one, states, points, active)
