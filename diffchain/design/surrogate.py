"""A quadratic model of every residual, for each of many starts.

With no curvature this is Gauss-Newton's model. But a matched end has long, curved valleys, which a
straight step soon leaves. So each residual also has a Hessian, learnt from the change of its
gradient, and the step follows the valley round.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Steps = Float[np.ndarray, "starts n"]
Residuals = Float[np.ndarray, "starts groups m"]
Jacobian = Float[np.ndarray, "starts groups m n"]
Curvature = Float[np.ndarray, "starts groups m n n"]


class Surrogate(NamedTuple):
    """The residuals near a point. The objective is the largest sum of squares of any group."""

    residuals: Residuals
    jacobian: Jacobian
    curvature: Curvature

    def at(self, steps: Steps) -> tuple[Residuals, Jacobian]:
        """The residuals and their Jacobian after each start's step."""
        bend = along(self.curvature, steps)
        return self.residuals + along(self.jacobian + bend / 2, steps), self.jacobian + bend

    def value(self, steps: Steps) -> Float[np.ndarray, " starts"]:
        return np.sum(self.at(steps)[0] ** 2, axis=-1).max(axis=-1)

    def straight(self) -> "Surrogate":
        return self._replace(curvature=np.zeros_like(self.curvature))


def along(slopes: Float[np.ndarray, "starts *more n"], steps: Steps) -> Float[np.ndarray, "..."]:
    """Contract the last axis of each start's array with its step."""
    rows = slopes.reshape(len(steps), -1, steps.shape[1])
    return (rows @ steps[..., None]).reshape(slopes.shape[:-1])


def learnt(
    here: Surrogate, there: Surrogate, steps: Steps, moving: Bool[np.ndarray, " starts"]
) -> Curvature:
    """The curvature once the points `steps` away are known: there if `moving`, and else here.

    It is Powell's symmetric Broyden update, the least change that explains the new Jacobian.
    """
    eps, step = np.finfo(here.jacobian.dtype).eps, steps[:, None, None]
    length = np.sum(step**2, axis=-1, keepdims=True)
    # Over a very short step, the change of the Jacobian is rounding.
    length = np.where(length < 1e6 * eps**2, np.inf, length)
    # The cubic through both values and slopes gives the curvature at an end, not its mean.
    cubic = along(3 * (here.jacobian + there.jacobian), steps)
    cubic -= 6 * (there.residuals - here.residuals)
    sign = np.where(moving, 1, -1)[:, None, None, None] * (length > eps**0.5)
    change = there.jacobian - here.jacobian + sign * cubic[..., None] * step / length
    miss = (change - along(here.curvature, steps)) / length
    miss -= along(miss, steps)[..., None] * step / (2 * length)
    outer = miss[..., None] * step[..., None, :]
    return here.curvature + outer + outer.swapaxes(-1, -2)
