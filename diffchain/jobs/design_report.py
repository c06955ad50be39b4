"""What a finished design is examined for, gathered as summary entries, arrays and plots."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray
from jaxtyping import Float

from diffchain._digits import apart
from diffchain.design import Design, reflection_map
from diffchain.jobs import band_figure, field_figure, figures
from diffchain.jobs.beam import Curve, pattern_angles
from diffchain.jobs.check import DOUBTS, Check, long_fit, of_a_fit
from diffchain.jobs.model import Values
from diffchain.jobs.objective import Cases, Criterion, caption, each_case, make_cases, modes_table
from diffchain.jobs.output import Output
from diffchain.jobs.validity import validity
from diffchain.semi_infinite.passivity import NOTABLE, not_orthogonal
from diffchain.spec.parameters import SOURCE_WEIGHTS, label, plain_end
from diffchain.spec.tables import DesignTable, ErrorsTable, MapTable
from diffchain.spec.units import unit_of
from diffchain.status import SolverError

# For the figures alone: enough for a smooth curve, and for the wave to settle beyond the end.
_SPECTRUM_INTERVALS, _SHOWN_SITES = 24, 40
_STAGES = ["initial", "final"]
# These criteria are shares of an incident mode's power.
_PER_INCIDENT_MODE = "reflection", "realized_gain"


def finer(points: int) -> int:
    """The size of a grid that holds these points of a band, and more between them."""
    return (points - 1) * max(2, math.ceil(_SPECTRUM_INTERVALS / (points - 1))) + 1


class Report:
    """Starts with the run's history; each `add_` method adds one study of the design.

    `compared` is the summary's `truncation`, and `entries` are its `orders` and `quoted`.
    """

    def __init__(
        self,
        output: Output,
        table: DesignTable,
        criterion: Criterion,
        start: Values,
        design: Design,
        compared: dict[str, Any] | None,
        entries: dict[str, Any],
    ) -> None:
        self.output, self.table, self.criterion, self.design = output, table, criterion, design
        self.tables, self.model = output.spec.tables, criterion.model
        self.start, self.final = start, start | design.parameters
        self.summary: dict[str, Any] = {"warnings": []} | entries
        self.compared, self.quoted = compared, entries["quoted"]
        self.quotes_higher = self.quoted["lmax"] > self.model.block.lmax
        self.arrays = xarray.Dataset(
            {"objective": ("step", design.history)},
            {"step": np.arange(design.steps + 1), "stage": _STAGES},
        )
        for name, path in design.path.items():
            axis = "end_site" if name.startswith("end_") else "source_site"
            self.arrays[f"path_{label(self.tables, name)}"] = ("step", axis)[: path.ndim], path
        electric, magnetic = (self.final[name] for name in SOURCE_WEIGHTS)
        if set(SOURCE_WEIGHTS) & set(table.vary) and np.all(electric != 0):
            self.summary["source_ratio_m_over_e"] = magnetic / electric
        output.plot(
            "convergence", figures.convergence(design, criterion.name, self.tables, entries)
        )

    def add_check(self, cases: Cases) -> None:
        """Compute the worst case again on a long finite chain, which also gives the dipoles."""
        row = column = 0
        expected = [self.design.initial_value, self.design.value]
        if cases.shape != (1, 1):
            tables = each_case(self.criterion, [self.start, self.final], cases)
            worst = np.argmin(tables[1]) if self.table.maximize else np.argmax(tables[1])
            row, column = map(int, np.unravel_index(worst, cases.shape))
            expected = list(tables[:, row, column])
        check: dict[str, Any] = {"method": "long finite chain", "objective": expected[1]}
        check["case"] = {label(self.tables, name): array[row] for name, array in cases.band.items()}
        if cases.errors and self.tables.errors:
            check["case"]["sample"] = (row * cases.shape[1] + column) % self.tables.errors.samples
        stages = [cases.values(values, row, column) for values in (self.start, self.final)]
        angles = pattern_angles(
            max(self.model.end_length(each) * float(self.model.chain(each).kd) for each in stages)
        )
        try:
            fits = [long_fit(self.criterion, each) for each in stages]
            before, after = (
                of_a_fit(self.criterion, *each, angles) for each in zip(stages, fits, strict=True)
            )
        except (SolverError, ValueError) as error:  # The second if the chain is too large.
            nothing = dict.fromkeys(["independent_objective", "difference"])
            self.summary["check"] = check | nothing | {"agrees": False, "verdict": "unresolved"}
            self.summary["warnings"].append(f"The independent check failed to run. {error}")
            return
        verdict = after.verdict(expected[1])
        self.summary["check"] = check | after.entries(expected[1])
        self.summary["check"]["initial"] = {
            "objective": expected[0],
            "independent_objective": before.value,
            "verdict": before.verdict(expected[0]),
        }
        if verdict in DOUBTS:
            self.summary["warnings"].append(DOUBTS[verdict])
        if before.verdict(expected[0]) == "disagrees":
            found, wanted = apart(before.value, expected[0])
            self.summary["warnings"].append(
                f"The independent check disagrees at the start: {found}, against {wanted}."
            )
        self._add_fields(stages, [before, after], expected, angles)

    def _add_fields(
        self, stages: list[Values], checks: list[Check], expected: list[float], angles: Curve
    ) -> None:
        """The long chain's dipoles and pattern, before and after."""
        shown = _SHOWN_SITES + max(
            self.criterion.site, self.tables.end.sites if self.tables.end else 0
        )
        endless = self.criterion.name == "launch_efficiency"
        origins = [len(c.fit.positions) // 2 if endless else 0 for c in checks]
        # A wave that decays quickly is followed over fewer sites.
        shown = min(
            shown, *(len(c.fit.positions) - o for c, o in zip(checks, origins, strict=True))
        )
        sites = np.arange(-shown if endless else 0, shown)
        dipoles = [c.fit.dipoles[0, o + sites] for c, o in zip(checks, origins, strict=True)]
        self.arrays.coords.update(
            {"site": sites, "component": figures.components(self.model.block)}
        )
        self.arrays["dipoles"] = ("stage", "site", "component"), np.stack(dipoles)
        titles = [
            self._title(stage, value)
            + ("" if check.resolved else "\n(these dipoles are not resolved)")
            for stage, value, check in zip(_STAGES, expected, checks, strict=True)
        ]
        self.output.plot(
            "dipoles", figures.dipoles(self.arrays["dipoles"], self.model.block, titles)
        )
        self.output.plot(
            "field", field_figure.of_an_end(self.criterion, titles, stages, [c.fit for c in checks])
        )
        if "polar" in self.criterion.options:
            patterns = [check.pattern for check in checks]
            self.arrays.coords["polar_degrees"] = np.degrees(angles)
            self.arrays["directivity"] = ("stage", "polar_degrees"), patterns
            self.output.plot("pattern", figures.pattern(self.arrays["directivity"]))

    def _title(self, stage: str, value: float) -> str:
        """With the drawn case's `value`, unless the summary quotes another order's figure."""
        name = caption(self.criterion.name)
        known = self.compared["figures"] if self.compared and self.quotes_higher else {}
        if (figure := known.get(f"{stage}_objective")) is None:
            return f"{stage}: {name} {value:.3g}"
        if self.tables.band or (self.tables.errors and self.tables.errors.use == "design"):
            name = f"{self.table.statistic} {name}"
        orders = f"at lmax {self.quoted['lmax']}; drawn with lmax {self.model.block.lmax}"
        return f"{stage}: {name} {figure['other']:.3g} {orders}"

    def add_band(self, points: int) -> None:
        """The spectrum beside the plain end's, on a finer grid than the design was fitted on."""
        if self.model.shape != "tmatrix" or self.model.lmax:  # A file's dipoles keep to the band's.
            points = finer(points)
        fine = make_cases(self.tables, self.start, points=points)
        ((name, grid),) = fine.band.items()
        axis = label(self.tables, name)
        designs = {"initial": self.start} | self._final_and_plain()
        self.arrays.coords.update({axis: grid, "design": list(designs)})

        def solved(criterion: Criterion, name: str) -> dict[str, Any]:
            spectra = each_case(criterion, designs.values(), fine)[..., 0]
            self.arrays[name] = ("design", axis), spectra
            band = dict(zip(designs, self._over_band(spectra.T), strict=True))
            return {"statistic": self.table.statistic, "points": points, **band}

        self.summary["band"] = solved(self.criterion, "spectrum")
        shown, order = self.arrays["spectrum"], ""
        if self.quotes_higher:
            # The bound modes were counted at the run's own order.
            options = self.criterion.options | {"modes": jax.device_put(np.float64(1))}
            higher = self.criterion.with_model(self.model.at_order(self.quoted["lmax"]))
            self.quoted["band"] = solved(replace(higher, options=options), "quoted_spectrum")
            shown, order = self.arrays["quoted_spectrum"], f" at lmax {self.quoted['lmax']}"
        both = self.arrays["spectrum"] + shown
        if refused := int(both.sel(design="final").isnull().sum()):
            self.summary["warnings"].append(
                f"A guard or a solver refuses the design at {refused} of {points} points across "
                "the band, between those that it was fitted on. Raise `band.points`."
            )
        label_y = caption(self.criterion.name) + order
        self.output.plot("band", figures.band(shown, label_y, self.model.units))

    def add_errors(self, errors: ErrorsTable) -> None:
        """The design and the plain end, each under the same errors."""
        # Another seed, so that a design is not judged on the errors that it was fitted to.
        cases = make_cases(self.tables, self.start, seed=self.table.seed + 1)
        designs, found = self._final_and_plain(), {}
        for key, table in zip(
            designs, each_case(self.criterion, designs.values(), cases), strict=True
        ):
            samples = self._over_band(table.reshape(-1, errors.samples))
            self.arrays[f"{key}_with_errors"] = "sample", samples
            good = samples[np.isfinite(samples)]
            found[key] = {
                "failed": len(samples) - len(good),
                "median": np.median(good) if len(good) else None,
                "worst": self._worst(good) if len(good) else None,
            }
        sigma = {label(self.tables, name): value for name, value in errors.sigma.items()}
        if (unit := unit_of(errors.sigma.get("wavelength"))).reciprocal:
            sigma[unit.key] = unit.from_nm(sigma.pop("wavelength_nm"))
        self.summary["errors"] = {"sigma": sigma, "samples": errors.samples}
        self.summary["errors"] |= found.pop("final") | found

    def add_chain(self) -> None:
        """The final chain's modes and dispersion, and how far the particle's model holds."""
        modes = modes_table(self.criterion, self.final)
        wavelengths: Any = self.arrays.get("wavelength_nm", [])
        entries = validity(self.model, self.final, wavelengths, self.compared)
        self.summary["warnings"] += entries.pop("warnings")
        overlap = max((row["overlap"] for row in modes if row["bound"]), default=0)
        if overlap > NOTABLE and self.criterion.name in _PER_INCIDENT_MODE:
            self.summary["warnings"].append(not_orthogonal(overlap))
        self.summary |= entries | {"modes": modes}
        stages = {"initial": self.start, "final": self.final}
        self.output.plot("dispersion", band_figure.before_and_after(stages, self.model))

    def add_map(self, table: MapTable) -> None:
        """The plain end's reflection over (inv_alpha, δ), with the path of the chain's particle."""
        scale = self.model.scale
        steps = [
            self.start | {k: v[step] for k, v in self.design.path.items()}
            for step in range(self.design.steps + 1)
        ]
        electric, magnetic = np.array([self.model.inv_alpha(values) for values in steps]).T
        path = {"inv_alpha": electric, "delta": magnetic - electric}
        margin = 0.5 * max(*map(np.ptp, path.values()), 0.1 * np.abs(electric).max(), 0.1)
        axes = {}
        for name, visited in path.items():
            around = visited.min() - margin, visited.max() + margin
            low, high = getattr(table, name) or self.table.vary.get(name, around)
            axes[name] = np.linspace(low, high, table.points)
        power = reflection_map(
            self.model.chain(steps[-1]).kd,
            *(axis / scale for axis in axes.values()),
            max_width=self.criterion.options["max_width"],
            polarization=self.model.polarization,
        ).value
        self.arrays.coords.update(axes)
        self.arrays["reflection_map"] = tuple(axes), np.asarray(power)
        figure = figures.reflection_map(self.arrays["reflection_map"], path, self.model)
        self.output.plot("reflection-map", figure)

    def _final_and_plain(self) -> dict[str, Values]:
        plain = plain_end(self.tables, self.final)
        return {"final": self.final} | ({"plain_end": self.final | plain} if plain else {})

    def _worst(self, table: Float[np.ndarray, "cases ..."]) -> Any:
        return (np.min if self.table.maximize else np.max)(table, axis=0)

    def _over_band(self, table: Float[np.ndarray, "rows ..."]) -> Any:
        return np.mean(table, axis=0) if self.table.statistic == "mean" else self._worst(table)
