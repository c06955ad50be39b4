"""The optimizer's run of any design, which with lmax = "auto" goes on until its figure holds."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import optax

from diffchain.design import Design, StopReason, Variable, optimize
from diffchain.design.loop import begins_at
from diffchain.design.merit import Objective
from diffchain.jobs.output import CHECKPOINT, LATER_CHECKPOINTS, Output
from diffchain.jobs.truncation import SEVERAL, cause_of, factor_between
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.parameters import label, method_name
from diffchain.spec.tables import AUTO, STEP_FINDERS, DesignTable, Tables

# In the optimizer's angles, which are π from bound to bound: under 1% of the range a step.
_LEARNING_RATE = 0.02
# A reflected power below this is the solver's rounding, so further steps would gain nothing.
_NOTHING = 1e-20

Kept = TypeVar("Kept")
Optimize = Callable[[Objective], Design]


class Round(NamedTuple, Generic[Kept]):
    """A design at one order, its `truncation` entry, and what its job has `kept` for the report."""

    model: Model
    design: Design
    compared: dict[str, Any] | None
    kept: Kept


def until_it_holds(
    output: Output,
    table: DesignTable,
    model: Model,
    start: Values,
    watch: Watch,
    resume: bool,
    at_order: Callable[[Model, DesignTable, Optimize], Round[Kept]],
) -> tuple[Round[Kept], dict[str, Any]]:
    """The last round, whose design has the steps of all, and the summary's `orders` and `quoted`.

    `at_order` makes the objective, hands it to its last argument, and compares with another order.
    """
    first = functools.partial(optimized, output, table, start=start, watch=watch, resume=resume)
    rounds, obstacle = [at_order(model, table, first)], ""
    alone = table.model_copy(update={"starts": 1})
    unused = dict(LATER_CHECKPOINTS)
    while output.spec.tables.particle.lmax == AUTO and (lmax := _next_order(last := rounds[-1])):
        if not last.design.ok:
            obstacle = f"The design did not go on at lmax = {lmax}, since it had failed."
            break
        watch.stage(f"The figure does not hold yet: going on at lmax = {lmax}")
        checkpoint = output.folder / unused.pop(lmax)
        further = functools.partial(
            _continued, output, alone, start, last.design, checkpoint, watch
        )
        try:
            rounds.append(at_order(model.at_order(lmax), alone, further))
        except Exception as error:
            obstacle = f"The design could not go on at lmax = {lmax}. {cause_of(error)}"
            break
    for name in unused.values():  # Of a run that this one has extended.
        (output.folder / name).unlink(missing_ok=True)
    last = rounds[-1]
    if obstacle and last.compared:
        last.compared["message"] += f" {obstacle}"
    steps = np.diff([0, *(each.design.steps for each in rounds)])
    orders = [
        {"lmax": each.model.block.lmax, "steps": count, "final_objective": each.design.value}
        for each, count in zip(rounds, steps, strict=True)
    ]
    lmax, value = last.model.block.lmax, last.design.value
    if last.compared and "objective" in last.compared:
        lmax, value = last.compared["other_lmax"], last.compared["objective"]["other"]
    return last, {"orders": orders, "quoted": quoted(last, lmax, value)}


def quoted(last: Round[Kept], lmax: int, value: float) -> dict[str, Any]:
    """The figure to quote: this `value`, if it is of a higher order and several times off."""
    factor = factor_between(last.design.value, value)
    if lmax > last.model.block.lmax and factor >= SEVERAL:
        return {"lmax": lmax, "objective": value, "factor": factor}
    return {"lmax": last.model.block.lmax, "objective": last.design.value, "factor": 1.0}


def variables(table: DesignTable, start: Values) -> dict[str, Variable]:
    return {name: Variable(start[name], *bounds) for name, bounds in table.vary.items()}


def _next_order(last: Round[Kept]) -> int | None:
    entry = last.compared
    if entry is None or entry["verdict"] in ("converged", "failed"):
        return None
    return entry["other_lmax"] if entry["other_lmax"] > entry["lmax"] else None


def optimized(
    output: Output,
    table: DesignTable,
    objective: Objective,
    start: Values,
    watch: Watch,
    resume: bool,
) -> Design:
    """The first round. The folder's other results stay until the objective has proved sound."""
    output.clear([CHECKPOINT])

    @functools.cache
    def begin() -> None:
        output.clear()
        output.begin()

    checkpoint = output.folder / CHECKPOINT
    return _run(output.spec.tables, table, objective, start, watch, checkpoint, resume, begin)


def _continued(
    output: Output,
    table: DesignTable,
    start: Values,
    before: Design,
    checkpoint: Path,
    watch: Watch,
    objective: Objective,
) -> Design:
    """A later round, from the design `before`. The start is valued again, at this order."""
    tables, reached = output.spec.tables, start | before.parameters
    # A raised `max_steps` lets the round before end elsewhere.
    if checkpoint.exists() and not begins_at(checkpoint, variables(table, reached)):
        checkpoint.unlink()
    no_steps = table.model_copy(update={"max_steps": 0})
    initial = _run(tables, no_steps, objective, start, Watch()).initial_value
    design = _run(tables, table, objective, reached, watch, checkpoint, resume=True)
    return dataclasses.replace(
        design,
        initial_value=initial,
        history=np.concatenate([before.history[:-1], design.history]),
        path={k: np.concatenate([before.path[k][:-1], v]) for k, v in design.path.items()},
        evaluations=before.evaluations + design.evaluations,
        starts=before.starts,
    )


def _run(
    tables: Tables,
    table: DesignTable,
    objective: Objective,
    start: Values,
    watch: Watch,
    checkpoint: Path | None = None,
    resume: bool = False,
    begin: Callable[[], None] = lambda: None,
) -> Design:
    """Run the optimizer as the table says. `begin` is called after each evaluation."""

    def follow(step: int, value: float, parameters: Values) -> None:
        begin()
        watch.step(step, value, {label(tables, k): v for k, v in parameters.items()})

    design = optimize(
        objective,
        variables(table, start),
        maximize=table.maximize is not None,
        optimizer=_optimizer(tables, table),
        max_steps=table.max_steps,
        target=_NOTHING if table.target is None and table.minimize else table.target,
        starts=table.starts,
        seed=table.seed,
        checkpoint=checkpoint,
        resume=resume,
        progress=False,
        callback=follow,
    )
    if table.target is None and design.stop_reason == StopReason.TARGET_REACHED:
        message = f"The objective fell below {_NOTHING:g}, which is zero to the solver."
        design = dataclasses.replace(design, stop_reason=StopReason.CONVERGED, message=message)
    return design


def _optimizer(tables: Tables, table: DesignTable) -> Any:
    if table.optimizer in STEP_FINDERS:
        return method_name(tables, table)
    return getattr(optax, table.optimizer)(table.learning_rate or _LEARNING_RATE)
