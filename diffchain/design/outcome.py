"""The result of a design run, and the reasons why one stops."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from diffchain._base.table import Outcome, Printed, View


class StopReason(enum.StrEnum):
    """Why a design run, or one of its starts, stopped."""

    TARGET_REACHED = "target_reached"
    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    NOT_FINITE = "not_finite"
    BLOCKED = "blocked"
    ZERO_GRADIENT = "zero_gradient"
    OVERTAKEN = "overtaken"
    DROPPED = "dropped"

    @property
    def message(self) -> str:
        """The reason in words."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.TARGET_REACHED: "The objective reached its target.",
    StopReason.CONVERGED: "The objective no longer improves.",
    StopReason.MAX_STEPS: "The limit on steps was reached. Raise `max_steps` and resume to go on.",
    StopReason.NOT_FINITE: (
        "The objective or its gradient is NaN or infinite one step further. "
        "This is the last good design, not an optimum."
    ),
    StopReason.BLOCKED: (
        "A guard or a solver refuses the next step. This is the last good design, not an optimum."
    ),
    StopReason.ZERO_GRADIENT: (
        "The gradient is exactly zero, yet a design nearby is better, so this is not an optimum. "
        "Start elsewhere; and if the objective uses jnp.max or jnp.min, use `over_cases` instead."
    ),
    StopReason.OVERTAKEN: "Another start reached the target first.",
    StopReason.DROPPED: "This start fell behind the others, and was stopped short of its optimum.",
}


def format_step(step: int, max_steps: int, value: float) -> str:
    return f"Step {step} of at most {max_steps}: {value:.6g}"


@dataclass(frozen=True, repr=False)
class Design(Printed):
    """The result of `optimize`.

    Attributes:
        parameters: The best values found, by name.
        value: The objective there.
        initial_value: The objective at the given start.
        stop_reason: Why the run stopped.
        message: The same in words, with the guard's own message if one stopped the run.
        on_bounds: The names of the variables that ended on a bound.
        history: The objective at the start and after each step, [steps + 1].
        path: The parameters at those steps, by name, each [steps + 1, ...].
        evaluations: How often the objective and its gradient were computed.
        starts: With several starts, the `Design` of each. The fields above describe the winner.
        alternatives: The other starts that ran to their end and differ from every better one, best
            first. Designs differ if some variable does by a twentieth of its range.
    """

    parameters: dict[str, Any]
    value: float
    initial_value: float
    stop_reason: StopReason
    message: str
    on_bounds: tuple[str, ...]
    history: Float[np.ndarray, " steps"]
    path: dict[str, Inexact[np.ndarray, "steps ..."]]
    evaluations: int
    starts: tuple["Design", ...] = ()
    alternatives: tuple["Design", ...] = ()

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return len(self.history) - 1

    @property
    def ok(self) -> bool:
        """False if a NaN, a guard or a misleading gradient stopped the run."""
        failures = StopReason.NOT_FINITE, StopReason.BLOCKED, StopReason.ZERO_GRADIENT
        return self.stop_reason not in failures

    def _outcome(self) -> Outcome:
        return Outcome(self.stop_reason.name, ["Failed. " * (not self.ok) + self.message])

    def _view(self) -> View:
        rows = [
            {"parameter": name, "value": value}
            | ({"bound": "reached"} if name in self.on_bounds else {})
            for name, value in self.parameters.items()
        ]
        figures = self._values("initial_value", "value", "steps", "evaluations")
        return View(figures | ({"starts": len(self.starts)} if self.starts else {}), rows)
