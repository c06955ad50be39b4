"""A junction of two chains, with particles between them."""

import contextlib
import functools
import itertools

import numpy as np
from jaxtyping import Array, Float, Int

from diffchain._base.aliases import JsonObject
from diffchain.batch import solve_each, take
from diffchain.circuit import SParameters
from diffchain.circuit.band import PLANES, passivity_of, s_parameters_of
from diffchain.design.long_chain import LongChainFit
from diffchain.fields import junction_far_field
from diffchain.jobs.check import of_a_power
from diffchain.jobs.devices.device import Designs, Driven, Parts, finer
from diffchain.jobs.holding import Optimize, Round
from diffchain.jobs.objective import Criterion, each_case
from diffchain.jobs.output import REFINED, TOUCHSTONE, Output
from diffchain.jobs.plots import field_figure, figures
from diffchain.jobs.refined import refined_arrays, write_columns
from diffchain.jobs.report import Report, Samples
from diffchain.jobs.sampling import TOLERANCE, Amplitudes, Curves, Response, refine
from diffchain.jobs.truncation import (
    Figure,
    FinalObjective,
    Headline,
    compared_points,
    spread,
    truncation,
)
from diffchain.jobs.validity import validity
from diffchain.jobs.watch import Watch
from diffchain.semi_infinite import junction
from diffchain.semi_infinite.ports import Junction
from diffchain.spec.junction import AlongBand, wanted
from diffchain.spec.keys import Values
from diffchain.spec.load import blaming
from diffchain.spec.model import Model
from diffchain.spec.parameters import band_points
from diffchain.spec.tables import DesignTable, ErrorsTable
from diffchain.status import SolverError

# The criterion, the S-parameters of the start, and the result along the band.
Solved = tuple[Criterion, SParameters, Junction]
Rows = Int[np.ndarray, " rows"] | slice
_COMPARED_POINTS = 5
# A refined band shows each power above this one to so many dB.
_FAINTEST, _DECIBELS = 1e-6, 0.25


class JoinedChains(Driven[Solved]):
    """A junction. `band` has the spec's wavelengths, and `shown` has more between them.

    `compared` are the rows of the band at which the start is solved at other orders.
    """

    name = "junction"

    def __init__(self, output: Output, watch: Watch, table: DesignTable) -> None:
        super().__init__(output, watch, table)
        tables, own = self.tables, np.atleast_1d(self.start["wavelength"])
        self.max_width = (tables.junction and tables.junction.max_width) or self.max_width
        self.band = self.shown = band_points(tables).get("wavelength", own)
        self.compared = spread(len(self.band), _COMPARED_POINTS)
        if table.vary and len(self.band) > 1 and self.model.shape.is_smooth:
            self.shown = band_points(tables, finer(len(self.band), self.model))["wavelength"]
        with blaming(self.spec, "band" if tables.band else "particle"):
            for wavelength in self.band[[0, -1]]:  # A material's table may not reach so far.
                self.model.chain(_at(self.start, wavelength))

    @staticmethod
    def particles(model: Model, values: Values) -> Parts:
        return *(side.particle for side in model.sides(values)), model.middle(values)

    @staticmethod
    def solve(model: Model, values: Values, band: AlongBand) -> Junction:
        return solve_each(_junction, (model, values), band, resumable=True)

    def among_ports(
        self, solved: Junction, band: AlongBand, *, followed: bool = True
    ) -> SParameters:
        """The S-parameters at these wavelengths. Unless `followed`, only sums over ports hold."""
        try:
            return s_parameters_of(solved, band, self.max_width, followed=followed)
        except SolverError as error:
            message = str(error).replace("`max_width`", "`junction.max_width`")
            raise SolverError(self.model.units.spectral.reworded(message)) from None

    def along(
        self, model: Model, values: Values, band: AlongBand, *, followed: bool = True
    ) -> SParameters:
        return self.among_ports(self.solve(model, values, band), band, followed=followed)

    def compare_on_flanks(self, found: SParameters) -> None:
        """Choose the `compared` rows by the transmission that was `found` on the whole band."""
        self.compared = compared_points(-_transmission(found), _COMPARED_POINTS)

    def headline(self, found: SParameters, points: Rows = slice(None)) -> Headline:
        band, power = found.wavelength_nm[points], _transmission(found)[points]
        unit, alone = self.model.units.spectral, len(band) == 1
        shares = {
            f"transmission_{i}": Figure(f"transmission at {unit.format(place)}", share, True, alone)
            for i, (place, share) in enumerate(zip(band, power, strict=True))
        }
        counts = zip(("in the left chain", "in the right chain"), _ports(found), strict=True)
        return Headline(shares, dict(counts))

    def at_the_start(self, model: Model) -> Headline:
        return self.headline(
            self.along(model, self.start, self.band[self.compared], followed=False)
        )

    def at_order(self, model: Model, table: DesignTable, optimize: Optimize) -> Round[Solved]:
        self.check_memory(model, table, "middle_gap", sides=2)
        self.watch.stage("Solving the junction")
        initial = self.along(model, self.start, self.shown)
        arriving = _ports(initial)[0]
        criterion = self.criterion(model).with_options(modes=min(_ports(initial)))
        if self.tables.target is not None:
            criterion = criterion.with_options(arriving=arriving)
        design = optimize(self.objective(criterion))
        reached = self.start | design.parameters
        self.watch.stage("Computing the S-parameters")
        solved = self.solve(model, reached, self.shown)
        final = self.among_ports(solved, self.shown)

        def judged(at: Model, found: SParameters, points: slice = slice(None)) -> Headline:
            """The headline with the objective, which without errors needs no further solve."""
            values = _transmission(found)[points]
            if self.robust:
                relaxed = criterion.with_model(at).with_options(modes=1)
                values = each_case(relaxed, [reached], self.cases).ravel()
            elif self.tables.target is not None:
                values = (values - arriving * wanted(self.tables.target, self.band)) ** 2
            if np.isnan(value := float(self.over_band(values))):
                raise SolverError("A guard or a solver refuses the design in one of its samples.")
            objective = FinalObjective.of_a_power(f"final {self.goal.caption}", value)
            return self.headline(found, points)._replace(objective=objective)

        def again(other: Model) -> Headline:
            return judged(other, self.along(other, reached, self.band, followed=False))

        fitted = slice(None, None, max(1, (len(self.shown) - 1) // max(1, len(self.band) - 1)))
        compared = truncation(
            model, self.tables.particle, reached, judged(model, final, fitted), again, self.watch
        )
        return Round(model, design, compared, (criterion, initial, solved))

    def examine(self, last: Round[Solved], report: Report) -> None:
        model, (_, initial, solved), target = last.model, last.kept, self.tables.target
        final = self.among_ports(solved, self.shown)
        spectra = {"initial": _transmission(initial)}
        if target is not None:
            spectra["target"] = _ports(initial)[0] * wanted(target, self.shown)
            line = target.filter and filter_line(self.shown, _transmission(final), target.filter)
            report.add({"filter": line})
        for name, spectrum in spectra.items():
            report.arrays[f"{name}_transmission"] = "wavelength_nm", spectrum
        order = f", lmax {model.block.lmax}" * (report.summary["quoted"]["lmax"] > model.block.lmax)
        reached = self.start | last.design.parameters
        stages = {f"initial{order}: ": self.start, f"final{order}: ": reached}
        self.describe(model, stages, solved, last.compared, report)

    def with_errors(
        self, last: Round[Solved], designs: Designs, errors: ErrorsTable
    ) -> dict[str, Samples]:
        return self.sampled(last.kept[0], designs, errors)

    def describe(
        self,
        model: Model,
        stages: dict[str, Values],
        solved: Junction,
        compared: JsonObject | None,
        report: Report,
    ) -> None:
        """Write the S-parameters `solved` for the last of the titled `stages`, and check them."""
        found, refined = self.among_ports(solved, self.shown), {}
        values, power = [*stages.values()][-1], _transmission(found)
        found.write_touchstone(self.output.folder / TOUCHSTONE, overwrite=True)
        report.arrays = found.to_xarray().assign(report.arrays.data_vars)
        report.arrays["transmission"] = "wavelength_nm", power
        if len(power) > 1 and model.shape.is_smooth:
            self.watch.stage("Refining the band")
            try:
                refined = {"refined": self._add_refined(model, values, solved, report)}
            except SolverError as error:
                report.warn(f"The band could not be refined, so it may miss a resonance. {error}")
        if len(power) > 1:
            self.output.plot("s-parameters", figures.s_parameters(report.arrays, model.units))
        self.watch.stage("Checking the junction on a long finite chain")
        self._check(model, stages, power, report)
        if model.support:
            self.watch.stage("Finding where the junction radiates")
            own = _at(values, np.clip(values["wavelength"], self.band.min(), self.band.max()))
            parts, gaps = (*model.sides(own), model.middle(own)), model.middle_gaps(own)
            far = junction_far_field(*parts, polar=np.pi / 2, gaps=gaps, polarization=model.block)
            report.add_radiation(far, own)
        report.add(validity(model, values, self.shown, compared))
        judged = passivity_of(found)
        if sentences := judged.sentences(model.units.spectral.format):
            report.warn(" ".join(sentences))
        report.summary["junction"] = {
            "ports": list(found.ports),
            "reference_planes": PLANES,
            "length_nm": model.followed(values)["middle_gap"].sum(),
            "wavelength_nm": np.sort(self.shown[[0, -1]]),
            "points": len(power),
            "transmission": [power.min(), power.max()],
            "overlap": judged.overlap,
            "singular_value_excess": judged.excess,
            "touchstone_waves": "modes" if judged.power_waves is None else "power",
        } | refined

    def _add_refined(
        self, model: Model, values: Values, solved: Junction, report: Report
    ) -> JsonObject:
        """Add the S-parameters on the refined band, and return the summary's entry on them."""
        # The ports are named at the band's first wavelength, so the band keeps its direction.
        way = slice(None, None, -1 if self.shown[0] < self.shown[-1] else 1)

        def followed(frequencies: AlongBand, rows: Junction) -> SParameters:
            return self.among_ports(take(rows, way), 1 / frequencies[way])

        left = _ports(self.among_ports(solved, self.shown))[0]
        response = Response(
            lambda frequencies: self.solve(model, values, 1 / frequencies),
            lambda *at: followed(*at).s[way, :, :left].reshape(len(at[0]), -1),
            functools.partial(_resolved_curves, left),
        )
        refined = refine(response, 1 / self.shown, solved, finer(2, model) - 1)
        found, added = followed(refined.frequencies, refined.rows), refined.added[way]
        places, power, unit = found.wavelength_nm, _transmission(found), model.units.spectral
        places[~added] = self.shown  # Two divisions would round them.
        arrays = refined_arrays("wavelength_nm", places, added, {"transmission": power})
        arrays["refined_s"] = ("refined_wavelength_nm", "out_port", "in_port"), found.s
        report.arrays = report.arrays.merge(arrays)
        columns = {unit.key: unit.tidy(places), "wavelength_nm": places, "transmission": power}
        for (i, source), (j, port) in itertools.product(enumerate(found.ports), repeat=2):
            name, wave = f"{source}_to_{port}", found.s[:, j, i]
            columns |= {f"{name}_real": wave.real, f"{name}_imag": wave.imag}
        write_columns(self.output.folder / REFINED, columns | {"added": added})
        report.warn(*refined.warnings(lambda place: f"at {unit.format(1 / place)}"))
        return {
            "added_points": int(added.sum()),
            "transmission": [power.min(), power.max()],
            "resonances": [
                {
                    "wavelength_nm": places[way][row],
                    "transmission": power[way][row],
                    "quality_factor": quality,
                }
                for row, quality in refined.resonances.items()
            ],
            "doubts": 1 / refined.doubts,
        }

    def _check(
        self, model: Model, stages: dict[str, Values], power: AlongBand, report: Report
    ) -> None:
        """Check the point half way up the transmission, where a shift shows most, and draw it."""

        def solved(values: Values, wavelength: float) -> tuple[Values, LongChainFit]:
            there = model.followed(_at(values, wavelength))
            return there, self.goal.long_fit(model, there, None, self.max_width)

        point = np.abs(power - (power.min() + power.max()) / 2).argmin()
        place, expected, final = self.shown[point], float(power[point]), [*stages.values()][-1]
        entry = {"method": "long finite chain", "objective": expected}
        entry["case"] = {"wavelength_nm": place}
        try:
            drawn = {"": solved(final, place)}
        except (SolverError, ValueError) as error:
            return report.add_failed_check(entry, error)
        report.add_check(entry | of_a_power(drawn[""][1]).entries(expected))
        if model.in_space:
            return
        if len(stages) > 1:
            # A design is shown at the chain's own wavelength, which is a filter's centre.
            own = np.clip(final["wavelength"], self.band.min(), self.band.max())
            with contextlib.suppress(SolverError):  # Then the checked case stands alone.
                drawn = {
                    title: drawn[""] if each is final and own == place else solved(each, own)
                    for title, each in stages.items()
                }
        self.output.plot("field", field_figure.of_a_junction(model, drawn))


def _at(values: Values, wavelength: float) -> Values:
    return values | {"wavelength": np.asarray(wavelength)}


def _junction(model: Model, values: Values, wavelength: Float[Array, ""]) -> Junction:
    there = values | {"wavelength": wavelength}
    gaps, middle = model.middle_gaps(there), model.middle(there)
    return junction(*model.sides(there), middle, gaps=gaps, polarization=model.block)


def _ports(found: SParameters) -> tuple[int, int]:
    """The number of the left chain's ports, which come first, and of the right chain's."""
    return (left := found.ports.index("right0")), len(found.ports) - left


def _transmission(found: SParameters) -> AlongBand:
    """The value of `transmitted_power` at each wavelength."""
    left = _ports(found)[0]
    return (np.abs(found.s[:, left:, :left]) ** 2).sum(axis=(1, 2))


def _resolved_curves(left: int, amplitudes: Amplitudes) -> Curves:
    """The transmission, and each power as it is and in dB, for `refine`."""
    power = np.abs(amplitudes) ** 2
    through = power[:, left**2 :].sum(axis=1, keepdims=True)
    levels = 10 * np.log10(power + _FAINTEST) * TOLERANCE / _DECIBELS
    return np.hstack([through, power, levels])


def filter_line(band: AlongBand, power: AlongBand, kind: str) -> JsonObject:
    """The centre and the full width at half height of a filter's peak or dip.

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
