"""The optimizer's run of any design, which with lmax = "auto" goes on until its figure holds."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import optax

from diffchain._base.aliases import JsonObject
from diffchain.design import Design, StopReason, Variable, optimize
from diffchain.design.loop import begins_at
from diffchain.design.merit import Objective
from diffchain.jobs.output import CHECKPOINT, LATER_CHECKPOINTS, Output
from diffchain.jobs.truncation import SEVERAL, cause_of, factor_between
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import Values
from diffchain.spec.model import Model
from diffchain.spec.parameters import extremes, label, method_name
from diffchain.spec.room import Room
from diffchain.spec.tables import AUTO, STEP_FINDERS, DesignTable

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
    compared: JsonObject | None
    kept: Kept


def until_it_holds(
    output: Output,
    table: DesignTable,
    model: Model,
    start: Values,
    watch: Watch,
    at_order: Callable[[Model, DesignTable, Optimize], Round[Kept]],
) -> tuple[Round[Kept], JsonObject]:
    """The last round, whose design has the steps of all, and the summary's `orders` and `quoted`.

    `at_order` makes the objective, hands it to its last argument, and compares with another order.
    """
    room = None if table.min_gap is None else Room.of(output.spec.tables, model.shape)
    runs = _Runs(output, table, start, room, watch)
    rounds, obstacle = [at_order(model, table, runs.first)], ""
    runs = runs._replace(table=table.model_copy(update={"starts": 1}))
    unused = dict(LATER_CHECKPOINTS)
    while output.spec.tables.particle.lmax == AUTO and (lmax := _next_order(last := rounds[-1])):
        if not last.design.ok:
            obstacle = f"The design did not go on at lmax = {lmax}, since it had failed."
            break
        watch.stage(f"The figure does not hold yet: going on at lmax = {lmax}")
        further = functools.partial(runs.further, last.design, output.folder / unused.pop(lmax))
        try:
            rounds.append(at_order(model.at_order(lmax), runs.table, further))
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
    entries: JsonObject = {"orders": orders, "quoted": quoted(last, lmax, value)}
    if room is not None:
        gaps = {"min_gap": table.min_gap, "least_gap": room.least_gap(last.design.parameters)}
        entries |= {label(output.spec.tables, name): gap for name, gap in gaps.items()}
    return last, entries


def quoted(last: Round[Kept], lmax: int, value: float) -> JsonObject:
    """The figure to quote: this `value`, if it is of a higher order and several times off."""
    factor = factor_between(last.design.value, value)
    if lmax > last.model.block.lmax and factor >= SEVERAL:
        return {"lmax": lmax, "objective": value, "factor": factor}
    return {"lmax": last.model.block.lmax, "objective": last.design.value, "factor": 1.0}


def _next_order(last: Round[Kept]) -> int | None:
    entry = last.compared
    if entry is None or entry["verdict"] in ("converged", "failed"):
        return None
    return entry["other_lmax"] if entry["other_lmax"] > entry["lmax"] else None


class _Runs(NamedTuple):
    """The optimizer's runs of one design. With a `room`, they keep the table's least gap."""

    output: Output
    table: DesignTable
    start: Values
    room: Room | None
    watch: Watch

    def first(self, objective: Objective) -> Design:
        """The first round. The folder's other results stay until the objective has proved sound."""
        self.output.clear([CHECKPOINT])

        @functools.cache
        def begin() -> None:
            self.output.clear()
            self.output.begin()

        return self._run(objective, self.output.folder / CHECKPOINT, self.output.resume, begin)

    def further(self, before: Design, checkpoint: Path, objective: Objective) -> Design:
        """A later round, from the design `before`. The start is valued again, at this order."""
        onwards = self._replace(start=self.start | before.parameters)
        # A raised `max_steps` lets the round before end elsewhere.
        if checkpoint.exists() and not begins_at(checkpoint, onwards._variables()):
            checkpoint.unlink()
        still = self._replace(table=self.table.model_copy(update={"max_steps": 0}), watch=Watch())
        initial = still._run(objective).initial_value
        design = onwards._run(objective, checkpoint, resume=True)
        return dataclasses.replace(
            design,
            initial_value=initial,
            history=np.concatenate([before.history[:-1], design.history]),
            path={k: np.concatenate([before.path[k][:-1], v]) for k, v in design.path.items()},
            evaluations=before.evaluations + design.evaluations,
            starts=before.starts,
            alternatives=before.alternatives,
        )

    def _variables(self) -> dict[str, Variable]:
        return {
            name: Variable(self.start[name], *extremes(name, limits, self.start))
            for name, limits in self.table.vary.items()
        }

    def _run(
        self,
        objective: Objective,
        checkpoint: Path | None = None,
        resume: bool = False,
        begin: Callable[[], None] = lambda: None,
    ) -> Design:
        """Run the optimizer as the table says. `begin` is called after each evaluation."""
        tables, table = self.output.spec.tables, self.table

        def follow(step: int, value: float, parameters: Values) -> None:
            begin()
            self.watch.step(step, value, {label(tables, k): v for k, v in parameters.items()})

        design = optimize(
            objective,
            self._variables(),
            maximize=table.maximize is not None,
            optimizer=method_name(tables, table)
            if table.optimizer in STEP_FINDERS
            else getattr(optax, table.optimizer)(table.learning_rate or _LEARNING_RATE),
            max_steps=table.max_steps,
            target=_NOTHING if table.target is None and table.minimize else table.target,
            starts=table.starts,
            finalists=table.finalists,
            seed=table.seed,
            checkpoint=checkpoint,
            resume=resume,
            progress=False,
            callback=follow,
            clearances=self.room,
            min_gap=table.min_gap or 0.0,
        )
        if table.target is None and design.stop_reason == StopReason.TARGET_REACHED:
            message = f"The objective fell below {_NOTHING:g}, which is zero to the solver."
            design = dataclasses.replace(design, stop_reason=StopReason.CONVERGED, message=message)
        return design
