"""The junction jobs: S-parameters along the band, after a design if one is asked for."""

import contextlib
from typing import Any

import numpy as np

from diffchain.circuit import SParameters
from diffchain.circuit.band import PLANES, passivity_of
from diffchain.design.guards import MAX_WIDTH
from diffchain.design.long_chain import LongChainFit, long_chain_junction
from diffchain.io.results import Result
from diffchain.jobs import field_figure, figures, junction_model
from diffchain.jobs.check import DOUBTS, of_a_power
from diffchain.jobs.design import outcome
from diffchain.jobs.design_report import finer
from diffchain.jobs.holding import Optimize, Round, until_it_holds
from diffchain.jobs.junction_model import AlongBand
from diffchain.jobs.memory import design_passes
from diffchain.jobs.model import Model, Values, load_model
from diffchain.jobs.objective import caption
from diffchain.jobs.output import TOUCHSTONE, Output
from diffchain.jobs.truncation import (
    Figure,
    FinalObjective,
    Headline,
    truncation,
    with_chosen_order,
)
from diffchain.jobs.watch import Watch
from diffchain.spec.load import SpecError, blaming
from diffchain.spec.parameters import band_points, is_junction, label
from diffchain.spec.tables import DesignTable
from diffchain.spec.units import Unit
from diffchain.status import SolverError


def run_junction(
    output: Output, watch: Watch, table: DesignTable | None = None, *, resume: bool = False
) -> Result:
    """The spec's junction as it stands or, with a `table`, as that designs it."""
    spec, tables = output.spec, output.spec.tables
    if not is_junction(tables):
        raise SpecError(f"{spec.path}: a junction needs the table [middle] or [right].")
    model, values = load_model(spec)
    band = band_points(tables).get("wavelength", np.atleast_1d(values["wavelength"]))
    unit = model.units.spectral
    max_width = next(
        (t.max_width for t in (tables.junction, tables.design) if t and t.max_width), MAX_WIDTH
    )

    def measure(model: Model) -> Headline:
        return _headline(junction_model.along(model, values, band, max_width), unit)

    with blaming(spec, "band" if tables.band else "particle"):
        for wavelength in band[[0, -1]]:  # A material's table may not reach so far.
            model.chain(junction_model.at(values, wavelength))
    model = with_chosen_order(model, tables.particle, measure, watch)
    shown = band if table is None or len(band) == 1 else unit.grid(band[[0, -1]], finer(len(band)))
    fitted = slice(None, None, max(1, (len(shown) - 1) // max(1, len(band) - 1)))

    def at_order(
        model: Model, table: DesignTable, optimize: Optimize
    ) -> Round[tuple[SParameters, SParameters]]:
        passes = design_passes(tables, table, start)
        junction_model.check_memory(model, start, table, passes, len(band))
        watch.stage("Solving the junction")
        initial = junction_model.along(model, start, shown, max_width)
        watch.stage("Compiling the objective (the next run reuses it)")
        # A target is a share of the power, and each mode of the left chain brings one unit.
        arriving = junction_model.on_the_left(initial)
        target = arriving * junction_model.wanted(tables.target, band) if tables.target else None
        design = optimize(
            junction_model.junction_objective(model, start, table, band, target, max_width)
        )
        reached = start | design.parameters
        watch.stage("Computing the S-parameters")
        final = junction_model.along(model, reached, shown, max_width)

        def judged(found: SParameters, points: slice = slice(None)) -> Headline:
            objective = _objective(table, junction_model.transmission(found)[points], target)
            return _headline(found, unit, points)._replace(objective=objective)

        def again(other: Model) -> Headline:
            return judged(junction_model.along(other, reached, band, max_width))

        compared = truncation(model, tables.particle, judged(final, fitted), again, watch)
        return Round(model, design, compared, (initial, final))

    summary: dict[str, Any] = {"command": "junction", "status": "finished"}
    spectra, paths, start = {}, {}, values
    if table is None:
        watch.stage("Solving the junction")
        found = junction_model.along(model, values, shown, max_width)
        compared = truncation(model, tables.particle, _headline(found, unit), measure, watch)
        output.clear()
        output.begin()
    else:
        held, entries = until_it_holds(output, table, model, start, watch, resume, at_order)
        model, design, compared, (initial, found) = held
        spectra["initial"] = junction_model.transmission(initial)
        name = str(table.minimize or table.maximize)
        summary = outcome(spec, table, name, model, design) | entries
        points = tables.band and len(band)
        summary["over"] = {"statistic": table.statistic, "band_points": points, "samples": None}
        output.plot("convergence", figures.convergence(design, name, tables, entries))
        paths = {"objective": ("step", design.history)} | {
            f"path_{label(tables, k)}": (("step", k), path) for k, path in design.path.items()
        }
        values = values | design.parameters
    spectra["final"] = power = junction_model.transmission(found)
    if table is not None and tables.target is not None:
        spectra["target"] = junction_model.on_the_left(initial) * junction_model.wanted(
            tables.target, shown
        )
        summary["filter"] = tables.target.filter and _line(shown, power, tables.target.filter)

    found.write_touchstone(output.folder / TOUCHSTONE, overwrite=True)
    arrays = found.to_xarray().assign(paths)
    arrays["transmission"] = "wavelength_nm", power
    arrays = arrays.assign(
        {f"{k}_transmission": ("wavelength_nm", v) for k, v in spectra.items() if k != "final"}
    )
    if len(shown) > 1:
        output.plot("s-parameters", figures.s_parameters(arrays, model.units))
    watch.stage("Checking the junction on a long finite chain")
    check, warnings, fit = _check(model, values, shown, power, max_width)
    if fit is not None:
        there = junction_model.at(values, check["case"]["wavelength_nm"])
        stages = {"": (there, fit)}
        if table is not None:
            # A design is shown at the chain's own wavelength, which is a filter's centre.
            place = np.clip(values["wavelength"], band.min(), band.max())
            before, after = (junction_model.at(each, place) for each in (start, values))
            with contextlib.suppress(SolverError):  # Then the checked case stands alone.
                last = fit if place == there["wavelength"] else _long_chain(model, after, max_width)
                order = f", lmax {model.block.lmax}" * (
                    entries["quoted"]["lmax"] > model.block.lmax
                )
                stages = {
                    f"initial{order}: ": (before, _long_chain(model, before, max_width)),
                    f"final{order}: ": (after, last),
                }
        output.plot("field", field_figure.of_a_junction(model, stages))
    if compared is not None and compared["verdict"] != "converged":
        warnings.append(compared["message"])
    judged = passivity_of(found)
    if sentences := judged.sentences(unit.format):
        warnings.append(" ".join(sentences))
    summary |= {
        "materials": model.readings,
        "junction": {
            "ports": list(found.ports),
            "reference_planes": PLANES,
            "length_nm": values["middle_gap"].sum(),
            "wavelength_nm": np.sort(shown[[0, -1]]),
            "points": len(shown),
            "transmission": [power.min(), power.max()],
            "overlap": judged.overlap,
            "singular_value_excess": judged.excess,
            "touchstone_waves": "modes" if judged.power_waves is None else "power",
        },
        "check": check,
        "truncation": compared,
        "dipole_model": compared and compared["message"],
        "warnings": warnings,
    }
    return output.finish(summary, arrays)


def _headline(found: SParameters, unit: Unit, points: slice = slice(None)) -> Headline:
    band, power = found.wavelength_nm[points], junction_model.transmission(found)[points]
    shares = {
        f"transmission_{i}": Figure(
            f"transmission at {unit.format(w)}", share, True, len(band) == 1
        )
        for i, (w, share) in enumerate(zip(band, power, strict=True))
    }
    left = junction_model.on_the_left(found)
    counts = {"in the left chain": left, "in the right chain": len(found.ports) - left}
    return Headline(shares, counts)


def _objective(table: DesignTable, power: AlongBand, target: AlongBand | None) -> FinalObjective:
    """What `junction_objective` gives for this transmission."""
    values = power if target is None else (power - target) ** 2
    worst = values.min() if table.maximize else values.max()
    name = f"final {caption(str(table.minimize or table.maximize))}"
    return FinalObjective.of_a_power(name, values.mean() if table.statistic == "mean" else worst)


def _check(
    model: Model, values: Values, band: AlongBand, power: AlongBand, max_width: float
) -> tuple[dict[str, Any], list[str], LongChainFit | None]:
    """Half way between the lowest and the highest transmission, where a shift would show most."""
    point = np.abs(power - (power.min() + power.max()) / 2).argmin()
    there, expected = junction_model.at(values, band[point]), float(power[point])
    check = {"method": "long finite chain", "objective": expected}
    check["case"] = {"wavelength_nm": band[point]}
    try:
        fit = _long_chain(model, there, max_width)
    except (SolverError, ValueError) as error:
        nothing = {"independent_objective": None, "agrees": False, "verdict": "unresolved"}
        return check | nothing, [f"The independent check failed to run. {error}"], None
    check |= of_a_power(fit).entries(expected)
    return (
        check,
        [message for verdict, message in DOUBTS.items() if verdict == check["verdict"]],
        fit,
    )


def _long_chain(model: Model, values: Values, max_width: float) -> LongChainFit:
    middle, gaps = junction_model.middle(model, values), junction_model.gaps(values)
    return long_chain_junction(
        *junction_model.chains(model, values), middle, gaps, max_width, model.block
    )


def _line(band: AlongBand, power: AlongBand, kind: str) -> dict[str, Any]:
    """The peak or the dip: its full width at half height, and the middle of that.

    A dip's height counts from the highest transmission in the band.
    """
    height = power if kind == "band_pass" else power.max() - power
    top, excess = height.argmax(), height - height.max() / 2
    crossings = np.flatnonzero(np.diff(excess > 0))
    line = {"kind": kind, "extreme": power[top], "centre_nm": None, "width_nm": None}
    below, above = crossings[crossings < top], crossings[crossings >= top]
    if below.size and above.size:
        i = np.array([below[-1], above[0]])
        edges = band[i] + np.diff(band)[i] * excess[i] / (excess[i] - excess[i + 1])
        line |= {"centre_nm": edges.mean(), "width_nm": np.ptp(edges)}
    return line
