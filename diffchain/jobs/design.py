"""The design job: optimize, check the result again, and write it."""

import dataclasses
import math
from typing import Any

import numpy as np
import optax

from diffchain.design import Design, StopReason, optimize
from diffchain.io.results import Result
from diffchain.jobs.early import Early
from diffchain.jobs.memory import check_design_memory, design_passes
from diffchain.jobs.mode_table import count_bound
from diffchain.jobs.model import Model, Values, load_model
from diffchain.jobs.objective import (
    Cases,
    Criterion,
    caption,
    changes_chain,
    each_case,
    make_cases,
    modes_table,
    same_chain,
    spec_objective,
)
from diffchain.jobs.output import CHECKPOINT, Output
from diffchain.jobs.start import (
    relaxed_criterion,
    variables,
    with_modes,
)
from diffchain.jobs.truncation import Figure, Headline, truncation, with_chosen_order
from diffchain.jobs.watch import Watch
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.parameters import label, method_name
from diffchain.spec.tables import STEP_FINDERS, DesignTable, Tables

# In the optimizer's angles, which are π from bound to bound: under 1% of the range a step.
_LEARNING_RATE = 0.02
# A reflected power below this is the solver's rounding, so further steps would gain nothing.
_NOTHING = 1e-20


def run_design(output: Output, watch: Watch, *, resume: bool = False) -> Result:
    """Run the spec's [design] table."""
    spec = output.spec
    tables, table = spec.tables, spec.tables.design
    if table is None:
        raise SpecError(f"{spec.path}: the table [design] is missing.")
    model, start = load_model(spec)
    robust = tables.errors is not None and tables.errors.use == "design"
    cases = make_cases(tables, start, seed=table.seed if robust else None)
    statistic = "mean" if table.statistic == "mean" else "min" if table.maximize else "max"

    def at_the_start(model: Model) -> Headline:
        _check_memory(model, tables, table, start, cases)
        relaxed = relaxed_criterion(spec, table, model, start).with_model(model)
        criterion = with_modes(spec, relaxed, start)
        return _measured(criterion, tables, {"initial": start}, cases, statistic)

    _check_memory(model, tables, table, start, cases)
    model = with_chosen_order(model, tables.particle, at_the_start, watch)
    watch.stage("Finding the guided modes")
    relaxed = relaxed_criterion(spec, table, model, start)
    early = Early(relaxed, cases, _check_memory(model, tables, table, start, cases))
    early.objective(tables, table, start, statistic)
    criterion = with_modes(spec, relaxed, start)
    early.checks(start)
    # Matplotlib and xarray take a second to import, which the threads above need not wait for.
    from diffchain.jobs.design_report import Report

    watch.stage("Compiling the objective (the next run reuses it)")
    with blaming(spec, "errors.sigma" if robust else "design"):
        objective = spec_objective(criterion, start, table.vary, cases, statistic)
    design = optimized(output, table, objective, start, watch, resume)

    watch.stage("Checking the design on a long finite chain")
    early.checks(start | design.parameters)
    report = Report(output, table, criterion, start, design)
    report.add_check(cases, early.fits)
    if tables.band is not None:
        watch.stage("Computing the spectrum")
        report.add_band(tables.band.points)
    if tables.errors is not None:
        watch.stage("Trying fabrication errors")
        report.add_errors(tables.errors)
    if tables.map is not None:
        watch.stage("Mapping the reflection")
        report.add_map(tables.map)
    designs = {"initial": start, "final": report.final}
    own = Headline(
        _figure(criterion, "initial", design.initial_value)
        | _figure(criterion, "final", design.value),
        _bound_modes(criterion, tables, designs),
    )

    def again(other: Model) -> Headline:
        # Fewer modes are reported as such, and are no reason to withhold the figure.
        return _measured(relaxed.with_model(other), tables, designs, cases, statistic)

    compared = truncation(model, tables.particle, own, again, watch)
    watch.stage("Drawing the dispersion")
    report.add_chain(compared)
    summary = outcome(spec, table, criterion.name, model, design)
    summary["over"] = _over(tables, table, robust) | {"modes": int(criterion.options["modes"])}
    return output.finish(summary | report.summary, report.arrays)


def optimized(
    output: Output, table: DesignTable, objective: Any, start: Values, watch: Watch, resume: bool
) -> Design:
    """Run the optimizer as the table says, with its checkpoint in the output's folder."""
    tables = output.spec.tables
    # The other results stay until the objective has proved sound at the start.
    output.clear([CHECKPOINT])
    begun = False

    def follow(step: int, value: float, parameters: Values) -> None:
        nonlocal begun
        if not begun:
            output.clear()
            output.begin()
            begun = True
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
        checkpoint=output.folder / CHECKPOINT,
        resume=resume,
        progress=False,
        callback=follow,
    )
    if table.target is None and design.stop_reason == StopReason.TARGET_REACHED:
        message = f"The objective fell below {_NOTHING:g}, which is zero to the solver."
        design = dataclasses.replace(design, stop_reason=StopReason.CONVERGED, message=message)
    return design


def _check_memory(
    model: Model, tables: Tables, table: DesignTable, start: Values, cases: Cases
) -> int:
    passes = design_passes(tables, table, start)
    if table.maximize == "launch_efficiency":  # It has no half chain.
        return 0
    site = (tables.source.site or 0) * (table.minimize == "returned_power")
    rows, ends = cases.shape[0], math.prod(cases.shape)
    return check_design_memory(
        model,
        max(tables.end.sites if tables.end else 0, site),
        chains=rows * (passes if changes_chain(table.vary) else 1),
        layouts=ends if "end_gap" in cases.errors else rows,
        ends=ends,
        passes=passes,
    )


def _measured(
    criterion: Criterion, tables: Tables, designs: dict[str, Values], cases: Cases, statistic: str
) -> Headline:
    """The objective of each design, at the order of the criterion's model."""
    refusals: dict[int, str] = {}
    found: dict[str, Figure] = {}
    failure = ""
    values = getattr(np, statistic)(each_case(criterion, designs.values(), cases, refusals), (1, 2))
    for index, stage in enumerate(designs):
        if index in refusals:
            failure = f"For the {stage} design: {refusals[index]}"
        else:
            found |= _figure(criterion, stage, float(values[index]))
    return Headline(found, _bound_modes(criterion, tables, designs), failure)


def _figure(criterion: Criterion, stage: str, value: float) -> dict[str, Figure]:
    words = f"{stage} {caption(criterion.name)}"
    return {f"{stage}_objective": Figure(words, value, "polar" not in criterion.options)}


def _bound_modes(
    criterion: Criterion, tables: Tables, designs: dict[str, Values]
) -> dict[str, int]:
    counts = {}
    place = criterion.model.units.place
    if "final" in designs and same_chain(*designs.values()):
        designs = {"final": designs["final"]}
    for stage, values in designs.items():
        band = make_cases(tables, values)
        for row in range(band.shape[0]):
            where = "".join(f" at {place(label(tables, k), v[row])}" for k, v in band.band.items())
            count = count_bound(modes_table(criterion, band.values(values, row)), 1)
            counts[f"for the {stage} design{where}"] = count
    return counts


def _over(tables: Tables, table: DesignTable, robust: bool) -> dict[str, Any]:
    """The cases that the objective sums up."""
    return {
        "statistic": table.statistic,
        "band_points": tables.band.points if tables.band else None,
        "samples": tables.errors.samples if tables.errors and robust else None,
    }


def _optimizer(tables: Tables, table: DesignTable) -> Any:
    if table.optimizer in STEP_FINDERS:
        return method_name(tables, table)
    return getattr(optax, table.optimizer)(table.learning_rate or _LEARNING_RATE)


def outcome(
    spec: Spec, table: DesignTable, name: str, model: Model, design: Design
) -> dict[str, Any]:
    stopped = "stopped" if design.stop_reason == StopReason.MAX_STEPS else "converged"
    return {
        "command": "design",
        "materials": model.readings,
        "status": stopped if design.ok else "failed",
        "stop_reason": str(design.stop_reason),
        "message": design.message,
        "objective": name,
        "initial_objective": design.initial_value,
        "final_objective": design.value,
        "target": table.target,
        "parameters": {label(spec.tables, k): v for k, v in design.parameters.items()},
        "on_bounds": [label(spec.tables, key) for key in design.on_bounds],
        "steps": design.steps,
        "evaluations": design.evaluations,
        "starts": [
            {"final_objective": start.value, "stop_reason": str(start.stop_reason)}
            for start in design.starts or [design]
        ],
    }
