"""The design loop: `optimize`, with its starts, its checkpoints and its outcome."""

import dataclasses
import time
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from diffchain._base.types import Optimizer
from diffchain.batch.progress import progress_display
from diffchain.design.checkpoint import (
    LEAST_GAP,
    SETTINGS,
    Identity,
    has_identity,
    is_gauss_newton,
    read_checkpoint,
    restore_run,
    save_checkpoint,
)
from diffchain.design.clearance import Clearance, Clearances
from diffchain.design.descent import Descent
from diffchain.design.gauss_newton import MOST_VARIABLES, GaussNewton
from diffchain.design.merit import Objective
from diffchain.design.optimizers import Optax, adapt, fingerprint, probes
from diffchain.design.outcome import Design, StopReason, format_step
from diffchain.design.problem import Problem, parameters_at
from diffchain.design.starts import distinct, thinned
from diffchain.design.steps import DROPPED, NOT_FINITE, Point, State
from diffchain.design.variables import Box, Variable, pack
from diffchain.status import Status

# A kill loses little, and quick steps do not wait for the disk.
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_OWN_METHODS = ("gauss_newton", "lbfgs")
_START = "start or seed"

Method = Descent | GaussNewton


class Run(NamedTuple):
    """A run between two evaluations. Each row of `log` is a step: start, value, angles."""

    state: State
    log: Float[np.ndarray, "steps columns"]
    evaluations: Int[np.ndarray, " starts"]


def optimize(
    objective: Objective,
    variables: Mapping[str, Variable],
    *,
    maximize: bool = False,
    optimizer: str | Optimizer | None = None,
    max_steps: int = 500,
    target: float | None = None,
    tolerance: float = 1e-10,
    starts: int = 1,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = True,
    callback: Callable[[int, float, dict[str, Any]], Any] | None = None,
    clearances: Clearances | None = None,
    min_gap: float = 0.0,
    finalists: int | None = None,
) -> Design:
    """Minimize or maximize a function of bounded variables.

    The optimizer moves real angles, π apart from bound to bound, and sees the objective divided
    by its first value, so its settings do not depend on your units. This is a Python loop: call
    it outside `jit`.

    Args:
        objective: A JAX function of a dict of values, named as in `variables`. It returns a
            real number, or a `Merit` such as `reflected_power` gives.
        variables: A `Variable` for each name.
        maximize: Seek the highest value instead of the lowest.
        optimizer: "gauss_newton", "lbfgs", or any optax optimizer. The default is the first if
            the objective has residuals (see `reflected_power`), and otherwise the second. Those
            two step back from a NaN or a refused design; the others stop there.
        max_steps: The limit on steps, for each start.
        target: Stop once the objective is this good.
        tolerance: Stop once the objective changes by less than this fraction, eight steps running.
            Gauss-Newton stops once its model promises less.
        starts: How many starts to run side by side. The first is the given one, and the others
            are drawn uniformly within the bounds.
        seed: The seed of those draws.
        checkpoint: A file that holds the run. It is replaced atomically every two seconds, on
            any exception (Ctrl-C included) and at the end.
        resume: Go on from `checkpoint` if it exists, to the result of an unbroken run.
        progress: Show progress on standard error.
        callback: Called after every evaluation with the step, the best value so far and the
            parameters that gave it.
        clearances: A JAX function of the same dict, which gives the distances between the
            surfaces of neighbours. List them all: their minimum has kinks.
        min_gap: The least of those distances, in their unit. The start must keep it, and then
            so does every design that is tried. A drawn start moves to the nearest that does.
        finalists: Drop the starts that fall behind, half at a time, until so many are left. The
            given start is never dropped. By default all run to their end.

    Returns:
        The best `Design`, with its history and the reason for stopping.

    Raises:
        ValueError: The objective fails at the start, the start is closer than `min_gap`, or the
            checkpoint is of another problem.
        FileExistsError: `checkpoint` exists and `resume` is false.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> half = dc.half_chain(chain)
        >>> def reflected(values):
        ...     return dc.reflected_power(half, dc.Particle.sphere(values["size"], 3.48))
        >>> variables = {"size": dc.Variable([0.84], 0.7, 0.88)}
        >>> design = dc.optimize(reflected, variables, progress=False)
        >>> print(f"{design.initial_value:.4f} to {design.value:.4f}")
        0.1129 to 0.0635
        >>> print(design.parameters["size"].round(3))
        [0.827]
    """
    path = _checked_options(checkpoint, resume, starts, max_steps, optimizer, finalists)
    box, first = pack(variables)
    drawn = np.arcsin(np.random.default_rng(seed).uniform(-1, 1, (starts - 1, first.size)))
    angles = jnp.asarray(np.concatenate([first[None], drawn]))
    adapted = None if isinstance(optimizer, str | None) else adapt(optimizer, angles[0])
    clearance = _clearance(clearances, min_gap, box, variables, starts, adapted)
    stored = read_checkpoint(path) if path is not None and path.exists() else None

    with progress_display(progress) as display:
        display.announce("Compiling the objective")
        problem = Problem(objective, box, _scalar(1))
        settings = starts, tolerance, clearance
        method = _method(problem, adapted or optimizer, maximize, stored, settings)
        unscaled: tuple[Point, PyTree] = method.evaluate(problem, angles)
        initial, slope, fault = (np.asarray(x)[0] for x in unscaled[0][1:])
        if fault:
            raise ValueError(f"The objective fails at the start. {_cause(int(fault))}")
        scale = (-1 if maximize else 1) * (float(abs(initial)) or 1.0)
        problem = Problem(objective, box, _scalar(scale))
        state = method.begin(problem, unscaled)
        run = Run(state, _log_rows(state, np.ones(starts, bool)), np.ones(starts, int))

        identity: Identity = {
            **({LEAST_GAP: clearance.at_start - min_gap} if clearance else {}),
            "list of variables": repr(box.layout),
            "lower bound": box.lower,
            "upper bound": box.upper,
            _START: angles,
            "objective": np.append(slope, scale),
        }
        if isinstance(method, Descent):
            identity["optimizer"] = state.trial[0]
        if path is not None and adapted is not None:
            identity[SETTINGS] = fingerprint(adapted, angles[0])
        if path is not None and stored is not None:
            run = restore_run(path, stored, identity, run)
            if isinstance(method, Descent):
                run = run._replace(state=method.confirmed(problem, run.state, run.evaluations > 0))

        goal = -np.inf if target is None else target / scale
        saved_at = time.monotonic()
        try:
            while True:
                step, best, leader = _standing(run.state)
                display.update(format_step(step, max_steps, best * scale), step, max_steps)
                if callback is not None:
                    named = jax.device_get(parameters_at(box, jnp.asarray(leader[None])))
                    callback(step, best * scale, {name: named[name][0] for name in variables})
                active = ~np.asarray(run.state.stalled) & (np.asarray(run.state.steps) < max_steps)
                if best <= goal or not active.any():
                    break
                # One assignment, so that an interrupt finds the run in a consistent state.
                run = _next(run, problem, method, active, finalists or starts)
                if path is not None and time.monotonic() > saved_at + _SECONDS_BETWEEN_CHECKPOINTS:
                    save_checkpoint(path, identity, run)
                    saved_at = time.monotonic()
        finally:
            if path is not None:
                save_checkpoint(path, identity, run)
    return _outcome(run, problem, method, goal, max_steps, float(initial))


def begins_at(checkpoint: Path, variables: Mapping[str, Variable]) -> bool:
    """Whether the stored run has one start, which is that of these variables."""
    return has_identity(read_checkpoint(checkpoint), _START, pack(variables)[1][None])


def _checked_options(
    checkpoint: str | PathLike[str] | None,
    resume: bool,
    starts: int,
    max_steps: int,
    optimizer: object,
    finalists: int | None,
) -> Path | None:
    if finalists is not None and not (isinstance(finalists, int | np.integer) and finalists > 0):
        raise ValueError(f"`finalists` must be a positive integer or None, not {finalists!r}.")
    if starts < 1 or max_steps < 0:
        raise ValueError("`starts` must be at least 1, and `max_steps` at least 0.")
    if not (optimizer is None or hasattr(optimizer, "update") or optimizer in _OWN_METHODS):
        raise TypeError(
            '`optimizer` must be "gauss_newton", "lbfgs" or like optax.adam(0.05), '
            f"not {optimizer!r}."
        )
    if checkpoint is None:
        if resume:
            raise ValueError("`resume` needs the `checkpoint` to resume from.")
        return None
    if Path(checkpoint).exists() and not resume:
        raise FileExistsError(f"{checkpoint} exists. Pass resume=True, or name another file.")
    return Path(checkpoint)


def _clearance(
    clearances: Clearances | None,
    min_gap: float,
    box: Box,
    variables: Mapping[str, Variable],
    starts: int,
    optimizer: Optax | None,
) -> Clearance | None:
    if not 0 <= min_gap < np.inf:
        raise ValueError(f"`min_gap` must be zero or positive, and finite, not {min_gap}.")
    if clearances is None:
        if min_gap:
            raise ValueError("`min_gap` needs `clearances`, the function that gives the gaps.")
        return None
    if optimizer is not None and probes(optimizer, box.lower):
        raise ValueError(
            "This optimizer tries designs of its own between its steps, which need not keep "
            '`min_gap`. Use "lbfgs", or one that needs only the gradient, such as optax.adam(0.05).'
        )
    return Clearance(clearances, float(min_gap), box, variables, starts)


def _method(
    problem: Problem,
    optimizer: Optax | Optimizer | str | None,
    maximize: bool,
    stored: dict[str, np.ndarray] | None,
    settings: tuple[int, float, Clearance | None],
) -> Method:
    if isinstance(optimizer, Optax):
        return Descent(optimizer, *settings)
    fits = optimizer != "lbfgs" and not maximize and problem.has_residuals()
    if optimizer == "gauss_newton" and not fits:
        raise ValueError(
            '"gauss_newton" minimizes a sum of squares, or the worst or the mean of several. '
            'Pass residuals=True to `reflected_power` or `returned_power`, or use "lbfgs".'
        )
    # A run that is resumed keeps the method that it began with.
    usual = len(problem.box.lower) <= MOST_VARIABLES if stored is None else is_gauss_newton(stored)
    if optimizer == "gauss_newton" or (fits and usual):
        return GaussNewton(*settings)
    return Descent(None, *settings)


def _scalar(value: float) -> jax.Array:
    return jnp.asarray(np.float64(value))


def _cause(fault: int) -> str:
    return "It or its gradient is not finite." if fault == NOT_FINITE else Status(fault).message


def _standing(state: State) -> tuple[int, float, Float[np.ndarray, " n"]]:
    """The furthest step of any start, and the best value with its angles."""
    steps, best = jax.device_get((state.steps, state.best))
    leader = np.nanargmin(best.value)
    return int(steps.max()), float(best.value[leader]), best.angles[leader]


def _log_rows(
    state: State, moved: Bool[np.ndarray, " starts"]
) -> Float[np.ndarray, "steps columns"]:
    return np.column_stack([np.arange(len(moved)), state.point.value, state.point.angles])[moved]


def _next(
    run: Run, problem: Problem, method: Method, active: Bool[np.ndarray, " starts"], finalists: int
) -> Run:
    state, evaluations = method.advance(problem, run.state, active), run.evaluations + active
    state = thinned(state, problem.box, int(evaluations.max()), method.patience, finalists)
    rows = _log_rows(state, np.asarray(state.steps) > np.asarray(run.state.steps))
    return Run(state, np.concatenate([run.log, rows]), evaluations)


def _falsely_level(point: Point, problem: Problem, method: Method) -> Bool[np.ndarray, " starts"]:
    """Which starts have a gradient of exactly zero, and a better design next to them."""
    level = np.count_nonzero(np.asarray(point.gradient), axis=1) == 0
    if isinstance(method, GaussNewton):
        level &= np.asarray(point.value) > 0  # No sum of squares is lower.
    if not level.any():
        return level
    nudge = 1e-3 * np.random.default_rng(0).standard_normal(point.angles.shape)
    angles, value = np.asarray(point.angles), np.asarray(point.value)[level]
    around = [(angles + step).astype(angles.dtype)[level] for step in (nudge, -nudge)]
    nearby = np.fmin.reduce([method.evaluate(problem, x)[0].value for x in around])
    level[level.copy()] = nearby < value - 1e3 * np.finfo(value.dtype).eps * np.abs(value)
    return level


def _outcome(
    run: Run, problem: Problem, method: Method, goal: float, max_steps: int, initial: float
) -> Design:
    state, scale = run.state, float(problem.scale)
    best_angles, values = np.asarray(state.best.angles), np.asarray(state.best.value)
    visited = jnp.asarray(np.concatenate([best_angles, run.log[:, 2:]]))
    named = jax.device_get(parameters_at(problem.box, visited))
    misled = _falsely_level(state.point, problem, method)
    designs = []
    for start, (stalled, fault, steps) in enumerate(
        zip(*jax.device_get((state.stalled, state.fault, state.steps)), strict=True)
    ):
        if values[start] <= goal:
            reason = StopReason.TARGET_REACHED
        elif not stalled:
            reason = StopReason.MAX_STEPS if steps >= max_steps else StopReason.OVERTAKEN
        elif fault == DROPPED:
            reason = StopReason.DROPPED
        elif fault:
            reason = StopReason.NOT_FINITE if fault == NOT_FINITE else StopReason.BLOCKED
        else:
            reason = StopReason.ZERO_GRADIENT if misled[start] else StopReason.CONVERGED
        rows = np.flatnonzero(run.log[:, 0] == start)
        history = run.log[rows, 1] * scale
        designs.append(
            Design(
                parameters={name: named[name][start] for name, *_ in problem.box.layout},
                value=float(values[start]) * scale,
                initial_value=float(history[0]),
                stop_reason=reason,
                message=reason.message
                + (f" {_cause(int(fault))}" if reason == StopReason.BLOCKED else ""),
                on_bounds=problem.box.on_bounds(best_angles[start]),
                history=history,
                path={name: named[name][len(values) + rows] for name, *_ in problem.box.layout},
                evaluations=int(run.evaluations[start]),
            )
        )
    # A start that ran into a guard was heading for a false optimum, so any other beats it.
    first, *rest = np.lexsort((values, np.array([not each.ok for each in designs]))).tolist()
    unfinished = StopReason.DROPPED, StopReason.OVERTAKEN
    ended = [i for i in rest if designs[i].ok and designs[i].stop_reason not in unfinished]
    others = distinct([first, *ended], problem.box, best_angles)[1:]
    return dataclasses.replace(
        designs[first],
        initial_value=initial,
        starts=tuple(designs) if rest else (),
        alternatives=tuple(designs[i] for i in others),
    )
