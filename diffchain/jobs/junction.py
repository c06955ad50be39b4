"""The junction job: the S-parameters of a spec's junction as it stands."""

from diffchain.io.results import Result
from diffchain.jobs.devices.junction import JoinedChains
from diffchain.jobs.output import Output
from diffchain.jobs.report import Report
from diffchain.jobs.truncation import truncation
from diffchain.jobs.watch import Watch
from diffchain.spec.keys import SpecError
from diffchain.spec.parameters import is_junction
from diffchain.spec.tables import DesignTable


def run_junction(output: Output, watch: Watch) -> Result:
    """Solve the junction along its band, and under its errors."""
    spec, tables = output.spec, output.spec.tables
    if not is_junction(tables):
        raise SpecError(f"{spec.path}: a junction needs the table [middle] or [right].")
    kept = {key: v for key, v in tables.design or () if key in ("seed", "max_width")}
    table = DesignTable(maximize="transmission", vary={}).model_copy(update=kept)
    device = JoinedChains(output, watch, table)
    model, values = device.chosen_model(), device.start
    while True:
        watch.stage(f"Solving the junction at lmax = {model.block.lmax}")
        solved = device.solve(model, values, device.band)
        device.compare_on_flanks(found := device.among_ports(solved, device.band))
        device.model = model
        if len(device.compared) == len(device.band):
            break
        # The order was chosen before the band's flanks were known, and must hold there too.
        if (model := device.chosen_model()).lmax == device.model.lmax:
            break
    own = device.headline(found, device.compared)
    compared = truncation(model, tables.particle, values, own, device.at_the_start, watch)
    output.clear()
    output.begin()

    entries = {"command": "junction", "status": "finished", "materials": model.readings}
    report = Report(output, entries)
    device.describe(model, {"": values}, solved, compared, report)
    if tables.errors is not None:
        watch.stage("Trying fabrication errors")
        samples = device.sampled(device.criterion(model), {"final": values}, tables.errors)
        report.add_errors(tables.errors, samples, maximize=True)
    return output.finish(report.summary, report.arrays)
