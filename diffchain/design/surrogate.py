"""A quadratic model of every residual, and the step that is best for it.

With no curvature this is Gauss-Newton's model, and the step is Levenberg and Marquardt's. But a
matched end has long, curved valleys, which a straight step soon leaves. So each residual also has
a Hessian, learnt from the change of its gradient, and the step follows the valley round.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffchain.design.clearance import Walls

Step = Float[np.ndarray, " n"]


class Surrogate(NamedTuple):
    """The residuals near a point. The objective is the largest sum of squares of any group."""

    residuals: Float[np.ndarray, "*starts groups m"]
    jacobian: Float[np.ndarray, "*starts groups m n"]
    curvature: Float[np.ndarray, "*starts groups m n n"]

    def at(self, step: Step) -> tuple[Float[np.ndarray, "groups m"], Float[np.ndarray, "..."]]:
        """The residuals and their Jacobian after `step`."""
        bend = self.curvature @ step
        return self.residuals + (self.jacobian + bend / 2) @ step, self.jacobian + bend

    def value(self, step: Step) -> float:
        return float(np.max(np.sum(self.at(step)[0] ** 2, axis=-1)))

    def straight(self) -> "Surrogate":
        return self._replace(curvature=np.zeros_like(self.curvature))


def learnt(
    here: Surrogate, there: Surrogate, step: Step, *, moving: bool
) -> Float[np.ndarray, "groups m n n"]:
    """The curvature once the point `step` away is known: at that point if `moving`, else here.

    It is Powell's symmetric Broyden update, the least change that explains the new Jacobian.
    """
    length = step @ step
    if length < 1e6 * np.finfo(here.jacobian.dtype).eps ** 2:
        return here.curvature  # The change of the Jacobian is rounding.
    change = there.jacobian - here.jacobian
    # The cubic through both values and slopes gives the curvature at an end, not its mean.
    cubic = 3 * (here.jacobian + there.jacobian) @ step - 6 * (there.residuals - here.residuals)
    if length > np.finfo(here.jacobian.dtype).eps ** 0.5:
        change = change + (1 if moving else -1) * cubic[..., None] * step / length
    miss = (change - here.curvature @ step) / length
    outer = (miss - (miss @ step)[..., None] * step / (2 * length))[..., None] * step
    return here.curvature + outer + outer.swapaxes(-1, -2)


def best_step(model: Surrogate, walls: Walls, radius: float) -> Step:
    """The step within the walls and this length that gives the model its lowest value.

    The first walls are the lower bounds, and the next the upper.
    """
    from scipy.optimize import minimize

    n = walls.normal.shape[1]
    lower, upper = -walls.distance[:n], walls.distance[n : 2 * n]
    size = np.sqrt(model.value(0 * lower))
    used = model.jacobian.any(axis=(0, 2)) | model.residuals.any(axis=0)
    model = Surrogate(*(np.asarray(part[:, used], float) / size for part in model))
    # In these coordinates the first guess of SLSQP's Hessian, the identity, is about right.
    rows = model.jacobian.reshape(-1, n) / np.sqrt(len(model.jacobian))
    _, strength, axes = np.linalg.svd(np.vstack([rows, np.eye(n) / radius]), full_matrices=False)
    basis = axes.T / strength

    # The unknowns are the step, and a ceiling on every group's sum of squares.
    def slack(unknowns: np.ndarray) -> np.ndarray:
        step = basis @ unknowns[:n]
        squares = np.sum(model.at(step)[0] ** 2, axis=-1)
        room = (walls.distance + walls.normal @ step) / radius
        return np.concatenate([unknowns[n] - squares, room, [1 - step @ step / radius**2]])

    def slopes(unknowns: np.ndarray) -> np.ndarray:
        step = basis @ unknowns[:n]
        gradients = 2 * np.einsum("gm,gmn->gn", *model.at(step))
        limits = np.vstack([walls.normal, -2 * step / radius]) / radius
        ceiling = np.arange(len(gradients) + len(limits)) < len(gradients)
        return np.column_stack([np.vstack([-gradients, limits]) @ basis, ceiling])

    # SLSQP can end on a worse point than it has passed, or just outside the constraints.
    steps = [np.zeros(n)]

    def keep(unknowns: np.ndarray) -> None:
        step = np.clip(np.nan_to_num(basis @ unknowns[:n]), lower, upper)
        step = step * radius / max(radius, float(np.linalg.norm(step)))
        if (walls.distance + walls.normal @ step >= -1e-9 * radius).all():
            steps.append(step)

    last = np.eye(n + 1)[n]
    found = minimize(
        lambda unknowns: unknowns[n],
        last,
        jac=lambda _: last.copy(),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack, "jac": slopes},
        callback=keep,
        options={"maxiter": 200, "ftol": 1e-14},
    )
    keep(found.x)
    return min(steps, key=model.value)
