"""The end of a chain, which a guided mode or a source feeds."""

import numpy as np
from jaxtyping import Array, Float, Int

from diffchain._base.aliases import JsonObject
from diffchain._base.digits import apart
from diffchain.batch import solve_each, stack, take
from diffchain.batch.rows import replaced
from diffchain.design import reflection_map
from diffchain.design.guards import light_line
from diffchain.fields import end_far_field, semi_infinite_power
from diffchain.jobs.beam import Curve, Directivity, Grid, Source, batched, find_beam, pattern_angles
from diffchain.jobs.cases import make_cases, same_chain
from diffchain.jobs.check import Check, of_a_beam, of_a_power
from diffchain.jobs.devices.device import Designs, Driven, Parts, finer
from diffchain.jobs.holding import Optimize, Round
from diffchain.jobs.mode_table import (
    check_found,
    count_bound,
    mode_table,
    modes_of,
    no_mode_message,
)
from diffchain.jobs.objective import Criterion, each_case
from diffchain.jobs.plots import band_figure, field_figure, figures
from diffchain.jobs.report import Report, Samples
from diffchain.jobs.truncation import Figure, FinalObjective, Headline, truncation
from diffchain.jobs.validity import validity
from diffchain.modes.guided import GuidedModes
from diffchain.semi_infinite.half import HalfChain, half_chain, its_modes
from diffchain.semi_infinite.passivity import NOTABLE, not_orthogonal
from diffchain.spec.keys import SpecError, Values
from diffchain.spec.model import Model
from diffchain.spec.parameters import SOURCE_WEIGHTS, label
from diffchain.spec.spectral import as_written
from diffchain.spec.tables import DesignTable, ErrorsTable, MapTable
from diffchain.status import SolverError

# For the figures alone: enough for the wave to settle beyond the end.
_SHOWN_SITES = 40
_STAGES = ["initial", "final"]


class End(Driven[Criterion]):
    name = "end"

    @staticmethod
    def particles(model: Model, values: Values) -> Parts:
        return model.chain(values).particle, model.end(values)

    def chosen_model(self) -> Model:
        self._check_memory(self.model, self.table)
        return super().chosen_model()

    def at_the_start(self, model: Model) -> Headline:
        self._check_memory(model, self.table)
        criterion = self._with_modes(self.criterion(model).with_model(model))
        return self._measured(criterion, {"initial": self.start})

    def at_order(self, model: Model, table: DesignTable, optimize: Optimize) -> Round[Criterion]:
        self._check_memory(model, table)
        self.watch.stage("Finding the guided modes")
        relaxed = self.criterion(model)
        criterion = self._with_modes(relaxed)
        design = optimize(self.objective(criterion))
        designs = {"initial": self.start, "final": self.start | design.parameters}
        values = {"initial": design.initial_value, "final": design.value}

        def again(other: Model) -> Headline:
            # Fewer modes are reported as such, and are no reason to withhold the figure.
            return self._measured(relaxed.with_model(other), designs)

        own = self._headline(criterion, designs, values)
        compared = truncation(model, self.tables.particle, designs["final"], own, again, self.watch)
        return Round(model, design, compared, criterion)

    def examine(self, last: Round[Criterion], report: Report) -> None:
        criterion, final = last.kept, self.start | last.design.parameters
        report.summary["over"]["modes"] = int(criterion.options["modes"])
        report.arrays.coords["stage"] = _STAGES
        electric, magnetic = (final[name] for name in SOURCE_WEIGHTS)
        if set(SOURCE_WEIGHTS) & set(self.table.vary) and np.all(electric != 0):
            report.summary["source_ratio_m_over_e"] = magnetic / electric
        self.watch.stage("Checking the design on a long finite chain")
        self._add_check(last, report)
        if last.model.support and not self.goal.endless and self.goal.feed != "beam":
            self.watch.stage("Finding where the end radiates")
            self._add_radiation(criterion, final, report)
        stages = {"initial": self.start, "final": final}
        if self.goal.beam:
            self.watch.stage("Searching the pattern for its peak")
            self._add_pattern(criterion, stages, report)
        if self.tables.band is not None:
            self.watch.stage("Computing the spectrum")
            self._add_band(last, self.tables.band.points, report)
        if self.tables.map is not None:
            self.watch.stage("Mapping the reflection")
            self._add_map(last, self.tables.map, report)

        self.watch.stage("Drawing the dispersion")
        found = take(_modes(criterion, stack([final])), 0)
        modes = mode_table(last.model, final, self.max_width, found)
        wavelengths = np.asarray(report.arrays.get("wavelength_nm", []))
        report.add(validity(last.model, final, wavelengths, last.compared) | {"modes": modes})
        overlap = max((row["overlap"] for row in modes if row["bound"]), default=0)
        if overlap > NOTABLE and self.goal.per_incident_mode:
            report.warn(not_orthogonal(overlap))
        self.output.plot("dispersion", band_figure.before_and_after(stages, last.model))

    def with_errors(
        self, last: Round[Criterion], designs: Designs, errors: ErrorsTable
    ) -> dict[str, Samples]:
        return self.sampled(last.kept, self._final_and_plain(last) | designs, errors)

    def _check_memory(self, model: Model, table: DesignTable) -> None:
        if not self.goal.endless:
            self.check_memory(model, table, "end_gap", sides=1)

    def _with_modes(self, criterion: Criterion) -> Criterion:
        """The criterion that asks for as many bound modes as the start has all along the band."""
        band = make_cases(self.tables, self.start)
        counts = _count_bound(criterion, band.rows(self.start), 1 if self.goal.feed else -1)
        if not counts.all():
            place = as_written(self.tables, "".join(f"within `band.{k}`: " for k in band.band))
            values = band.values(self.start, int(counts.argmin()))
            why = no_mode_message(criterion.model, values, self.max_width)
            raise SpecError(f"{self.spec.path}: {place}{why}")
        return criterion.with_options(modes=counts.min())

    def _measured(self, criterion: Criterion, designs: dict[str, Values]) -> Headline:
        """The objective of each design, at the order of the criterion's model."""
        refusals: dict[int, str] = {}
        tables = each_case(criterion, designs.values(), self.cases, refusals)
        found, failure = {}, ""
        for index, stage in enumerate(designs):
            if index in refusals:
                failure = f"For the {stage} design: {refusals[index]}"
            else:
                found[stage] = float(self.over_band(tables[index].ravel()))
        return self._headline(criterion, designs, found)._replace(failure=failure)

    def _headline(
        self, criterion: Criterion, designs: dict[str, Values], values: dict[str, float]
    ) -> Headline:
        found = {
            f"{stage}_objective": Figure(f"{stage} {self.goal.caption}", value, not self.goal.beam)
            for stage, value in values.items()
        }
        if "final" in designs and same_chain(*designs.values()):
            designs = {"final": designs["final"]}
        counts, place = {}, criterion.model.units.place
        for stage, each in designs.items():
            band = make_cases(self.tables, each)
            for row, count in enumerate(_count_bound(criterion, band.rows(each), 1).tolist()):
                at = (f" at {place(label(self.tables, k), v[row])}" for k, v in band.band.items())
                counts[f"for the {stage} design{''.join(at)}"] = count
        final = found.get("final_objective")
        objective = FinalObjective.of_a_power(final.caption, final.value) if final else None
        return Headline(found, counts, "", objective)

    def _final_and_plain(self, last: Round[Criterion]) -> dict[str, Values]:
        final = self.start | last.design.parameters
        plain = last.model.periodic.followed(final)
        return {"final": final} | ({"plain_end": plain} if self.tables.end else {})

    def _add_check(self, last: Round[Criterion], report: Report) -> None:
        """Compute the worst case again on a long finite chain, which also gives the dipoles."""
        criterion, model, cases = last.kept, last.model, self.cases
        designs = self.start, self.start | last.design.parameters
        row, column, expected = 0, 0, [last.design.initial_value, last.design.value]
        if cases.shape != (1, 1):
            tables = each_case(criterion, designs, cases)
            worst = np.argmin(tables[1]) if self.goal.maximize else np.argmax(tables[1])
            row, column = map(int, np.unravel_index(worst, cases.shape))
            expected = list(tables[:, row, column])
        case = {label(self.tables, name): array[row] for name, array in cases.band.items()}
        if cases.errors and self.tables.errors:
            case["sample"] = (row * cases.shape[1] + column) % self.tables.errors.samples
        entry = {"method": "long finite chain", "objective": expected[1], "case": case}
        stages = [cases.values(values, row, column) for values in designs]
        angles = pattern_angles(max(model.end_length(v) * float(model.kd(v)) for v in stages))

        def check(values: Values) -> Check:
            fit = self.goal.long_fit(model, values, known_half(criterion, values), self.max_width)
            return of_a_beam(criterion, values, fit, angles) if self.goal.beam else of_a_power(fit)

        try:
            before, after = map(check, stages)
        except (SolverError, ValueError) as error:  # The second if the chain is too large.
            return report.add_failed_check(entry, error)
        verdict = before.verdict(expected[0])
        initial = {"objective": expected[0], "independent_objective": before.value}
        report.add_check(entry | after.entries(expected[1]))
        report.summary["check"]["initial"] = initial | {"verdict": verdict}
        if verdict == "disagrees":
            found, wanted = apart(before.value, expected[0])
            report.warn(f"The independent check disagrees at the start: {found}, against {wanted}.")
        titles = [
            self._title(last, report.summary["quoted"], stage, value)
            + ("" if each.resolved else "\n(these dipoles are not resolved)")
            for stage, value, each in zip(_STAGES, expected, (before, after), strict=True)
        ]
        self._add_fields(
            model, dict(zip(titles, stages, strict=True)), [before, after], angles, report
        )

    def _add_radiation(self, criterion: Criterion, values: Values, report: Report) -> None:
        model = criterion.model
        chain, ending = known_half(criterion, values) or model.chain(values), model.ending(values)
        if not self.goal.feed:
            return report.add_radiation(end_far_field(chain, np.pi, **ending), values)
        power = semi_infinite_power(chain, model.drive(values, self.goal.site), **ending)
        report.add_radiation(power, values, float(power.delivered))

    def _title(self, last: Round[Criterion], quoted: JsonObject, stage: str, value: float) -> str:
        """A panel's title, with the drawn case's `value` unless another order's is quoted."""
        name, lmax = self.goal.caption, last.model.block.lmax
        known = last.compared["figures"] if last.compared and quoted["lmax"] > lmax else {}
        if (figure := known.get(f"{stage}_objective")) is None:
            return f"{stage}: {name} {value:.3g}"
        if self.tables.band or self.robust:
            name = f"{self.table.statistic} {name}"
        orders = f"at lmax {quoted['lmax']}; drawn with lmax {lmax}"
        return f"{stage}: {name} {figure['other']:.3g} {orders}"

    def _add_fields(
        self,
        model: Model,
        stages: dict[str, Values],
        checks: list[Check],
        angles: Curve,
        report: Report,
    ) -> None:
        """Add the long chain's dipoles and pattern, in each of the titled stages."""
        arrays, fits, endless = report.arrays, [each.fit for each in checks], self.goal.endless
        shown = _SHOWN_SITES + max(self.goal.site, self.tables.end.sites if self.tables.end else 0)
        origins = [len(fit.positions) // 2 * endless for fit in fits]
        # A wave that decays quickly is followed over fewer sites.
        shown = min(shown, *(len(f.positions) - o for f, o in zip(fits, origins, strict=True)))
        sites = np.arange(-shown if endless else 0, shown)
        dipoles = [fit.dipoles[0, o + sites] for fit, o in zip(fits, origins, strict=True)]
        arrays.coords.update(
            {"site": sites, "component": figures.components(model.block, model.count)}
        )
        arrays["dipoles"] = ("stage", "site", "component"), np.stack(dipoles)
        self.output.plot("dipoles", figures.dipoles(arrays["dipoles"], model.block, list(stages)))
        if not model.in_space:
            self.output.plot("field", field_figure.of_an_end(model, stages, fits, self.goal))
        if self.goal.beam:
            arrays.coords["polar_degrees"] = np.degrees(angles)
            arrays["directivity"] = ("stage", "polar_degrees"), [each.pattern for each in checks]

    def _add_pattern(self, criterion: Criterion, stages: dict[str, Values], report: Report) -> None:
        """Add the final design's peak over the whole sphere, and both stages' cuts through it."""
        model = criterion.model
        source = max(Source.of(model, each, model.end_length(each)) for each in stages.values())

        def pattern_of(values: Values) -> Directivity:
            half = known_half(criterion, values) or half_chain(
                model.chain(values), polarization=model.block
            )

            def directivity(polar: Grid, azimuth: Grid) -> Grid:
                far = end_far_field(half, polar, azimuth, **model.ending(values))
                if not far.ok:
                    raise SolverError(far.message)
                return np.asarray(far.directivity)

            return batched(directivity, source.size)

        try:
            beam = find_beam(pattern_of(stages["final"]), source, bool(model.support))
            azimuths = np.array([[cut.azimuth] for cut in beam.cuts])
            initial = pattern_of(stages["initial"])(beam.cuts[0].angles, azimuths)
        except SolverError as error:
            return report.warn(f"The pattern could not be computed. {error}")
        report.summary["pattern_peak"] = beam.entry
        report.arrays["cut_directivity"] = beam.array.expand_dims(stage=_STAGES).copy()
        report.arrays["cut_directivity"][0] = initial
        self.output.plot("pattern", figures.pattern(beam, bool(model.support), initial))

    def _add_band(self, last: Round[Criterion], points: int, report: Report) -> None:
        """Add the spectrum beside the plain end's, on a finer grid than the design's."""
        model, arrays, quoted = last.model, report.arrays, report.summary["quoted"]
        points = finer(points, model) if model.shape.is_smooth else points
        fine = make_cases(self.tables, self.start, points=points)
        ((name, grid),) = fine.band.items()
        axis = label(self.tables, name)
        designs = {"initial": self.start} | self._final_and_plain(last)
        arrays.coords.update({axis: grid, "design": list(designs)})

        def solved(criterion: Criterion, name: str) -> JsonObject:
            spectra = each_case(criterion, designs.values(), fine)[..., 0]
            arrays[name] = ("design", axis), spectra
            band = dict(zip(designs, self.over_band(spectra.T), strict=True))
            return {"statistic": self.table.statistic, "points": points, **band}

        report.summary["band"] = solved(last.kept, "spectrum")
        shown, order = arrays["spectrum"], ""
        if quoted["lmax"] > model.block.lmax:
            # The bound modes were counted at the run's own order.
            higher = last.kept.with_model(model.at_order(quoted["lmax"])).with_options(modes=1)
            quoted["band"] = solved(higher, "quoted_spectrum")
            shown, order = arrays["quoted_spectrum"], f" at lmax {quoted['lmax']}"
        if refused := int((arrays["spectrum"] + shown).sel(design="final").isnull().sum()):
            report.warn(
                f"A guard or a solver refuses the design at {refused} of {points} points across "
                "the band, between those that it was fitted on. Raise `band.points`."
            )
        self.output.plot("band", figures.band(shown, self.goal.caption + order, model.units))

    def _add_map(self, last: Round[Criterion], table: MapTable, report: Report) -> None:
        """Add the plain end's reflection over (inv_alpha, δ), with the path of the particle."""
        model, design = last.model, last.design
        steps = [
            self.start | {k: v[step] for k, v in design.path.items()}
            for step in range(design.steps + 1)
        ]
        electric, magnetic = np.array([model.inv_alpha(values) for values in steps]).T
        path = {"inv_alpha": electric, "delta": magnetic - electric}
        margin = 0.5 * max(*map(np.ptp, path.values()), 0.1 * np.abs(electric).max(), 0.1)
        axes = {}
        for name, visited in path.items():
            around = visited.min() - margin, visited.max() + margin
            low, high = getattr(table, name) or self.table.vary.get(name, around)
            axes[name] = np.linspace(low, high, table.points)
        grid = np.stack(np.meshgrid(*axes.values(), indexing="ij"), axis=-1) / model.shape.scale
        given = np.asarray(model.kd(steps[-1])), np.array(self.max_width), model.polarization
        power = solve_each(_plain_reflection, given, grid.reshape(-1, 2, 1), resumable=True)
        report.arrays.coords.update(axes)
        report.arrays["reflection_map"] = tuple(axes), power.reshape(grid.shape[:2])
        figure = figures.reflection_map(report.arrays["reflection_map"], path, model)
        self.output.plot("reflection-map", figure)


def _plain_reflection(
    kd: Float[Array, ""], max_width: Float[Array, ""], polarization: str, point: Float[Array, "2 1"]
) -> Float[Array, "1 1"]:
    return reflection_map(kd, *point, max_width=max_width, polarization=polarization).value


def known_half(criterion: Criterion, values: Values) -> HalfChain | None:
    """A sound half chain, if the run compiles one anyway."""
    half = take(criterion.fixed(stack([values])), 0) if criterion.factorizes else None
    return half if isinstance(half, HalfChain) and not int(half.status) else None


def _modes(criterion: Criterion, rows: Values) -> GuidedModes:
    """The modes of each row's chain. Those of its half chain spare compiling a search."""
    model = criterion.model
    if criterion.goal.endless or not criterion.factorizes:
        modes = modes_of(model.chains(rows), model.block)
    else:
        modes = solve_each(_its_modes, (), rows, prepare=criterion.fixed)
        if (failed := modes.status != 0).any():  # A chain may have modes and no half chain.
            criterion.check_chains(take(rows, failed.argmax()))
            modes = replaced(modes, failed, modes_of(model.chains(take(rows, failed)), model.block))
    check_found(take(modes, np.argmax(modes.status != 0)))
    return modes


def _its_modes(half: HalfChain) -> GuidedModes:
    return its_modes(half)


def _count_bound(criterion: Criterion, rows: Values, direction: int) -> Int[np.ndarray, " rows"]:
    line = np.asarray(light_line(criterion.model.chains(rows)))
    width = float(criterion.options["max_width"])
    return count_bound(_modes(criterion, rows), line, width, direction)
