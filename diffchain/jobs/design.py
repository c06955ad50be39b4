"""The design job, for any device: choose the order, optimize, examine, try errors, and write."""

import numpy as np

from diffchain._base.aliases import JsonObject
from diffchain.design import Design, StopReason
from diffchain.io.results import Result
from diffchain.jobs.devices import DEVICES
from diffchain.jobs.holding import until_it_holds
from diffchain.jobs.output import Output
from diffchain.jobs.particle_table import write_particles
from diffchain.jobs.plots import figures
from diffchain.jobs.report import Report
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import SpecError
from diffchain.spec.model import Model
from diffchain.spec.parameters import label
from diffchain.spec.tables import DesignTable, Tables

# The first axis of a parameter with several values, by the first word of its name.
_AXES = {"end": ("end_site",), "source": ("source_site",), "cell": (), "right": ()}
_MOST_ALTERNATIVES = 3


def run_design(output: Output, watch: Watch) -> Result:
    """Run the spec's [design] table."""
    tables = output.spec.tables
    if (table := tables.design) is None:
        raise SpecError(f"{output.spec.path}: the table [design] is missing.")
    device = DEVICES[table.goal.device](output, watch, table)
    model = device.chosen_model()
    last, orders = until_it_holds(output, table, model, device.start, watch, device.at_order)

    design = last.design
    report = Report(output, outcome(tables, table, last.model, design) | orders)
    report.add({"over": device.over, "truncation": last.compared, "dipole_model": None})
    device.examine(last, report)
    if tables.errors is not None:
        watch.stage("Trying fabrication errors")
        others = {f"alternative_{i}": each for i, each in enumerate(_alternatives(design), 1)}
        designs = {k: device.start | v.parameters for k, v in ({"final": design} | others).items()}
        samples = device.with_errors(last, designs, tables.errors)
        report.add_errors(tables.errors, samples, table.goal.maximize)
        for name, entry in zip(others, report.summary["alternatives"], strict=True):
            entry["errors"] = report.summary["errors"].pop(name)

    report.arrays.coords["step"] = np.arange(design.steps + 1)
    report.arrays["objective"] = "step", design.history
    for name, path in design.path.items():
        axes = "step", *_AXES.get(name.partition("_")[0], (name,)), "particle", "coordinate"
        report.arrays[f"path_{label(tables, name)}"] = axes[: path.ndim], path
    output.plot("convergence", figures.convergence(design, table.goal, tables, report.summary))
    report.add({"particles": write_particles(output, design.parameters)})
    return output.finish(report.summary, report.arrays)


def outcome(tables: Tables, table: DesignTable, model: Model, design: Design) -> JsonObject:
    """The summary's entries on the optimizer's run."""
    unfinished = design.stop_reason in (StopReason.MAX_STEPS, StopReason.DROPPED)
    stopped = "stopped" if unfinished else "converged"
    return {
        "command": "design",
        "materials": model.readings,
        "status": stopped if design.ok else "failed",
        "stop_reason": str(design.stop_reason),
        "message": design.message,
        "objective": table.goal.name,
        "initial_objective": design.initial_value,
        "final_objective": design.value,
        "target": table.target,
        "parameters": {label(tables, k): v for k, v in design.parameters.items()},
        "on_bounds": [label(tables, key) for key in design.on_bounds],
        "steps": design.steps,
        "evaluations": design.evaluations,
        "starts": [
            {"final_objective": start.value, "stop_reason": str(start.stop_reason)}
            for start in design.starts or [design]
        ],
        "alternatives": [
            {
                "final_objective": each.value,
                "stop_reason": str(each.stop_reason),
                "parameters": {label(tables, k): v for k, v in each.parameters.items()},
            }
            for each in _alternatives(design)
        ],
    }


def _alternatives(design: Design) -> tuple[Design, ...]:
    return design.alternatives[:_MOST_ALTERNATIVES]
