"""The design job: optimize, check the result again, and write it."""

import math
from typing import Any

import numpy as np

from diffchain.design import Design, StopReason
from diffchain.io.results import Result
from diffchain.jobs.design_report import Report
from diffchain.jobs.holding import Optimize, Round, until_it_holds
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
from diffchain.jobs.output import Output
from diffchain.jobs.start import (
    relaxed_criterion,
    with_modes,
)
from diffchain.jobs.truncation import (
    Figure,
    FinalObjective,
    Headline,
    truncation,
    with_chosen_order,
)
from diffchain.jobs.watch import Watch
from diffchain.spec.load import Spec, SpecError, blaming
from diffchain.spec.parameters import label
from diffchain.spec.tables import DesignTable, Tables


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

    def at_order(model: Model, table: DesignTable, optimize: Optimize) -> Round[Criterion]:
        _check_memory(model, tables, table, start, cases)
        watch.stage("Finding the guided modes")
        relaxed = relaxed_criterion(spec, table, model, start)
        criterion = with_modes(spec, relaxed, start)
        watch.stage("Compiling the objective (the next run reuses it)")
        with blaming(spec, "errors.sigma" if robust else "design"):
            objective = spec_objective(criterion, start, table.vary, cases, statistic)
        design = optimize(objective)
        designs = {"initial": start, "final": start | design.parameters}
        values = {"initial": design.initial_value, "final": design.value}
        own = _headline(criterion, tables, designs, values)

        def again(other: Model) -> Headline:
            # Fewer modes are reported as such, and are no reason to withhold the figure.
            return _measured(relaxed.with_model(other), tables, designs, cases, statistic)

        compared = truncation(model, tables.particle, own, again, watch)
        return Round(model, design, compared, criterion)

    last, entries = until_it_holds(output, table, model, start, watch, resume, at_order)
    model, design, compared, criterion = last
    watch.stage("Checking the design on a long finite chain")
    report = Report(output, table, criterion, start, design, compared, entries)
    report.add_check(cases)
    if tables.band is not None:
        watch.stage("Computing the spectrum")
        report.add_band(tables.band.points)
    if tables.errors is not None:
        watch.stage("Trying fabrication errors")
        report.add_errors(tables.errors)
    if tables.map is not None:
        watch.stage("Mapping the reflection")
        report.add_map(tables.map)
    watch.stage("Drawing the dispersion")
    report.add_chain()
    summary = outcome(spec, table, criterion.name, model, design)
    summary["over"] = _over(tables, table, robust) | {"modes": int(criterion.options["modes"])}
    return output.finish(summary | report.summary, report.arrays)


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
    found: dict[str, float] = {}
    failure = ""
    values = getattr(np, statistic)(each_case(criterion, designs.values(), cases, refusals), (1, 2))
    for index, stage in enumerate(designs):
        if index in refusals:
            failure = f"For the {stage} design: {refusals[index]}"
        else:
            found[stage] = float(values[index])
    return _headline(criterion, tables, designs, found, failure)


def _headline(
    criterion: Criterion,
    tables: Tables,
    designs: dict[str, Values],
    values: dict[str, float],
    failure: str = "",
) -> Headline:
    is_share = "polar" not in criterion.options
    figures = {
        f"{stage}_objective": Figure(f"{stage} {caption(criterion.name)}", value, is_share)
        for stage, value in values.items()
    }
    final = figures.get("final_objective")
    objective = FinalObjective.of_a_power(final.caption, final.value) if final else None
    return Headline(figures, _bound_modes(criterion, tables, designs), failure, objective)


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
