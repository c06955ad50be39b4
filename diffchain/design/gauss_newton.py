"""A trust-region method for a sum of squares, or for the worst of several.

It steps in the sines of the angles, in which the variables are linear and the bounds are ±1. Its
own work is small and runs in NumPy, on all starts at once. Nothing is compiled but the objective.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from diffchain.batch import solve_each, take
from diffchain.batch.rows import Tree, replaced
from diffchain.design.clearance import Clearance, Walls
from diffchain.design.problem import Problem, linearize
from diffchain.design.steps import NOT_FINITE, Point, State
from diffchain.design.surrogate import Steps, Surrogate, along, learnt
from diffchain.design.trust_step import best_steps

# A `State`, a `Point` or one of their fields, with NumPy's arrays in place of JAX's.
OnHost: TypeAlias = Any

# The model holds n² numbers for each residual.
MOST_VARIABLES = 64
# A tenth of the range, which is 2 in the sines. The region soon finds its own size.
_FIRST_RADIUS = 0.2
# The shares of the predicted gain below which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.7


class TrustRegion(NamedTuple):
    """The surrogate about the current point, and the radius within which it is trusted.

    Most residuals stand for unused slots of modes. The model holds only those that are `used`,
    which are the same for all starts.
    """

    model: Surrogate
    radius: Float[np.ndarray, " starts"]
    used: Bool[np.ndarray, "starts residuals"]

    def with_used(self, used: Bool[np.ndarray, " residuals"]) -> "TrustRegion":
        """The region with a model of these residuals, which include its own."""

        def widened(part: np.ndarray) -> np.ndarray:
            wide = np.zeros((*part.shape[:2], used.sum(), *part.shape[3:]), part.dtype)
            wide[:, :, self.used[0, used]] = part
            return wide

        if np.array_equal(used, self.used[0]):
            return self
        model = Surrogate(*map(widened, self.model))
        return TrustRegion(model, self.radius, np.broadcast_to(used, self.used.shape))


class GaussNewton:
    """The Gauss-Newton method. Only the starts that are still going are evaluated."""

    # Its starts show their worth after about so many evaluations.
    patience = 5

    def __init__(self, starts: int, tolerance: float, clearance: Clearance | None) -> None:
        self.starts, self.tolerance, self.clearance = starts, tolerance, clearance

    def evaluate(
        self, problem: Problem, angles: Float[ArrayLike, "starts n"]
    ) -> tuple[Point, TrustRegion]:
        """The objective at the nearest angles that keep any least gap, and a first region."""
        return self._evaluate(problem, self._kept(np.asarray(angles)))

    def begin(self, problem: Problem, first: tuple[Point, TrustRegion]) -> State:
        """The state after the evaluation `first`, which was made with a scale of 1."""
        scale = np.asarray(problem.scale)
        point, region = first[0].over(scale), first[1]
        region = region._replace(model=Surrogate(*(x / np.sqrt(scale) for x in region.model)))
        zero: OnHost = np.zeros(self.starts, np.int32)
        state = State(point, point, point.angles, region, zero, zero, zero == 0, point.fault)
        sound = np.asarray(point.fault) == 0
        return replaced(state, sound, self._proposed(take(state, sound)))

    def advance(self, problem: Problem, state: State, active: Bool[np.ndarray, " starts"]) -> State:
        new, there = self._evaluate(problem, np.asarray(state.trial)[active])
        used = state.optimizer.used[0] | there.used[0]
        state = state._replace(optimizer=state.optimizer.with_used(used))
        judged = _judged(take(state, active), new, there.with_used(used).model)
        return replaced(state, active, self._proposed(judged))

    def _evaluate(self, problem: Problem, angles: Steps) -> tuple[Point, TrustRegion]:
        found: OnHost = solve_each(linearize, (problem,), np.sin(angles), most=self.starts)
        value, status, residuals, jacobian = found
        finite = np.isfinite(residuals + jacobian.sum(axis=3)).all(axis=(1, 2)) & np.isfinite(value)
        fault = np.where((status == 0) & ~finite, NOT_FINITE, status).astype(np.int32)
        residuals[fault != 0] = jacobian[fault != 0] = 0
        used = residuals.any(axis=(0, 1)) | jacobian.any(axis=(0, 1, 3))
        used[0] = True  # So that no array is empty.
        residuals, jacobian = residuals[:, :, used], jacobian[:, :, used]
        worst = np.arange(len(angles)), np.sum(residuals**2, axis=-1).argmax(axis=1)
        gradient = 2 * along(jacobian[worst].mT, residuals[worst]) * np.cos(angles)
        curvature = np.zeros((*jacobian.shape, angles.shape[1]), jacobian.dtype)
        region = TrustRegion(
            Surrogate(residuals, jacobian, curvature),
            np.full(len(angles), _FIRST_RADIUS),
            np.broadcast_to(used, (len(angles), len(used))),
        )
        return Point._make((angles, value, gradient, fault)), region

    def _kept(self, angles: Steps) -> Steps:
        return angles if self.clearance is None else self.clearance.kept(angles)

    def _walls(self, sines: Steps) -> Walls:
        """The bounds, and the limits of any least gap."""
        count, n = sines.shape
        distance = np.hstack([1 + sines, 1 - sines])
        normal = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
        if self.clearance is None:
            return Walls(distance, normal)
        gaps = self.clearance.walls(sines)
        room = np.maximum(gaps.distance - self.clearance.margin, 0)
        return Walls(np.hstack([distance, room]), np.hstack([normal, gaps.normal]))

    def _proposed(self, state: OnHost) -> State:
        """The state with each start's next trial, or stalled if its model sees nothing to gain."""
        if not len(state.trial):
            return state
        (model, radius, _), here = state.optimizer, _sines(state.point.angles)
        eps, walls, value = (
            np.finfo(state.trial.dtype).eps,
            self._walls(here),
            model.value(0 * here),
        )
        trial, stalled = state.trial.copy(), np.ones(len(here), bool)
        curvature = model.curvature.copy()
        # A learnt curvature can be wrong, so only the exact derivatives may end the run.
        for candidate in (model, model.straight()):
            if not (rows := np.flatnonzero(stalled & (value > 0) & (radius >= 4 * eps))).size:
                break
            own = take(candidate, rows)
            reached = np.clip(here[rows] + best_steps(own, take(walls, rows), radius[rows]), -1, 1)
            gain = 1 - own.value(steps := reached - here[rows]) / value[rows]
            moves = (gain > max(self.tolerance, 4 * eps)) & (np.abs(steps).max(axis=1) > eps)
            trial[rows[moves]], stalled[rows[moves]] = np.arcsin(reached[moves]), False
            curvature[rows[moves]] = own.curvature[moves]
        if not stalled.all():
            trial[~stalled] = self._kept(trial[~stalled])
        region = state.optimizer._replace(model=model._replace(curvature=curvature))
        fault = np.where(value > 0, state.fault, 0)
        return state._replace(trial=trial, optimizer=region, stalled=stalled, fault=fault)


def _judged(state: OnHost, new: OnHost, there: Surrogate) -> State:
    """Accept or reject each start's trial, learn from it, and resize the region."""
    old, (model, radius, used) = state.point, state.optimizer
    steps, sound = _sines(new.angles) - _sines(old.angles), new.fault == 0
    length, gain = np.linalg.norm(steps, axis=1), old.value - new.value
    accept, predicted = sound & (gain > 0), model.value(0 * steps) - model.value(steps)
    # A guard is what stops the run only as long as the region that it shrank holds the step back.
    fault = np.where(accept & (length > 0.9 * radius), state.fault, new.fault)
    radius = np.select(
        [~sound, ~accept | (gain < _POOR * predicted), gain > _GOOD * predicted],
        [
            np.minimum(radius, length) / 3,
            np.minimum(radius, length) / 2,
            np.fmax(radius, 2 * length),
        ],
        radius,
    )
    curvature = learnt(model, there, steps * sound[:, None], accept).astype(model.curvature.dtype)
    point, model = _where(accept, (new, there), (old, model))
    region = TrustRegion(model._replace(curvature=curvature), radius, used)
    steps = state.steps + accept
    return state._replace(point=point, best=point, optimizer=region, steps=steps, fault=fault)


def _where(rows: Bool[np.ndarray, " starts"], chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, chosen, otherwise)


def _sines(angles: Float[ArrayLike, "starts n"]) -> Steps:
    return np.sin(np.asarray(angles)).astype(float)
