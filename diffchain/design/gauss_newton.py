"""A trust-region method for a sum of squares, or for the worst of several.

It steps in the sines of the angles, in which the variables are linear and the bounds are ±1. Its
own work is small and runs in NumPy, so nothing is compiled but the objective.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from diffchain.design.clearance import Clearance, Vector, Walls
from diffchain.design.problem import Problem, linearize
from diffchain.design.steps import NOT_FINITE, Point, State, row, stack
from diffchain.design.surrogate import Surrogate, best_step, learnt

# A `State`, a `Point` or one of their fields, with NumPy's arrays in place of JAX's.
OnHost: TypeAlias = Any

# Forward differentiation costs a pass for each variable, and the model holds n² numbers a residual.
MOST_VARIABLES = 64
# A tenth of the range, which is 2 in the sines. The region soon finds its own size.
_FIRST_RADIUS = 0.2
# The shares of the predicted gain below which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.7


class TrustRegion(NamedTuple):
    """The surrogate about the current point, and the radius within which it is trusted."""

    model: Surrogate
    radius: Float[np.ndarray, "*starts"]


class GaussNewton:
    """The Gauss-Newton method. It runs the starts in turn, so a stopped one costs nothing."""

    def __init__(self, tolerance: float, clearance: Clearance | None) -> None:
        self.tolerance, self.clearance = tolerance, clearance

    def evaluate(
        self, problem: Problem, angles: Float[ArrayLike, "starts n"]
    ) -> tuple[Point, Surrogate]:
        return stack([_evaluate(problem, self._kept(each)) for each in np.asarray(angles)])

    def begin(self, problem: Problem, first: tuple[Point, Surrogate]) -> State:
        """The state after the evaluation `first`, which was made with a scale of 1."""
        points, models = first
        scale = np.asarray(problem.scale)
        first = points.over(scale), Surrogate(*(part / np.sqrt(scale) for part in models))
        states = []
        for start in range(len(points.value)):
            point, model = row(first, start)
            region = TrustRegion(model, np.array(_FIRST_RADIUS))
            zero: OnHost = np.int32(0)
            state = State(point, point, point.angles, region, zero, zero, zero == 0, point.fault)
            states.append(state if point.fault else self._propose(state))
        return stack(states)

    def advance(self, problem: Problem, state: State, active: Bool[np.ndarray, " starts"]) -> State:
        states = [row(state, start) for start in range(len(active))]
        for start in np.flatnonzero(active):
            new = _evaluate(problem, states[start].trial)
            states[start] = self._propose(_judge(states[start], *new))
        return stack(states)

    def _kept(self, angles: Vector) -> Vector:
        return angles if self.clearance is None else self.clearance.kept(angles)

    def _walls(self, sines: Float[np.ndarray, " n"], radius: float) -> Walls:
        """The bounds, and the limits of the least gap that a step of this length can reach."""
        identity = np.eye(len(sines))
        distance, normal = np.append(1 + sines, 1 - sines), np.vstack([identity, -identity])
        if self.clearance is None:
            return Walls(distance, normal)
        gaps = self.clearance.walls(sines)
        room = np.maximum(gaps.distance[near := gaps.distance < radius] - self.clearance.margin, 0)
        return Walls(np.append(distance, room), np.vstack([normal, gaps.normal[near]]))

    def _propose(self, state: OnHost) -> State:
        """The state with its next trial, or stalled if the model sees nothing more to gain."""
        model, radius = state.optimizer
        here, eps = _sines(state.point.angles), np.finfo(state.point.angles.dtype).eps
        value = model.value(0 * here)
        if value == 0 or radius < 4 * eps:
            return state._replace(stalled=np.True_, fault=np.int32(state.fault * (value > 0)))
        walls = self._walls(here, float(radius))
        # A learnt curvature can be wrong, so only the exact derivatives may end the run.
        for candidate in (model, model.straight()):
            step = best_step(candidate, walls, float(radius))
            gain = value - candidate.value(step)
            if gain > max(self.tolerance, 4 * eps) * value and np.abs(step).max() > eps:
                trial = np.arcsin(np.clip(here + step, -1, 1)).astype(state.trial.dtype)
                region = TrustRegion(candidate, radius)
                return state._replace(trial=self._kept(trial), optimizer=region, stalled=np.False_)
        return state._replace(stalled=np.True_)


def _judge(state: OnHost, new: OnHost, there: Surrogate) -> State:
    """Accept or reject the trial, learn from it, and resize the region."""
    old, (model, radius) = state.point, state.optimizer
    step = _sines(new.angles) - _sines(old.angles)
    length = np.linalg.norm(step)
    if new.fault:
        return state._replace(
            optimizer=TrustRegion(model, min(radius, length) / 3), fault=new.fault
        )
    accept = bool(new.value < old.value)
    predicted, gain = model.value(0 * step) - model.value(step), old.value - new.value
    # A guard is what stops the run only as long as the region that it shrank holds the step back.
    fault = state.fault if accept and length > 0.9 * radius else np.int32(0)
    if not accept or gain < _POOR * predicted:
        radius = min(radius, length) / 2
    elif gain > _GOOD * predicted:
        radius = max(radius, 2 * length)
    curvature = learnt(model, there, step, moving=accept).astype(model.curvature.dtype)
    region = TrustRegion((there if accept else model)._replace(curvature=curvature), radius)
    point = new if accept else old
    steps = state.steps + np.int32(accept)
    return state._replace(point=point, best=point, optimizer=region, steps=steps, fault=fault)


def _evaluate(problem: Problem, angles: Vector) -> tuple[Point, Surrogate]:
    value, status, residuals, jacobian = jax.device_get(linearize(problem, np.sin(angles)))
    finite = np.isfinite(value) and np.isfinite(residuals).all() and np.isfinite(jacobian).all()
    fault: OnHost = np.int32(status or (0 if finite else NOT_FINITE))
    if fault:
        residuals, jacobian = np.zeros_like(residuals), np.zeros_like(jacobian)
    worst = np.argmax(np.sum(residuals**2, axis=-1))
    gradient = 2 * residuals[worst] @ jacobian[worst] * np.cos(angles)
    curvature = np.zeros((*jacobian.shape, len(angles)), jacobian.dtype)
    return Point._make((angles, value, gradient, fault)), Surrogate(residuals, jacobian, curvature)


def _sines(angles: Vector) -> Float[np.ndarray, " n"]:
    return np.sin(angles).astype(float)
