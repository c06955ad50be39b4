"""A run's findings, gathered as summary entries and arrays."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray
from jaxtyping import Float

from diffchain._base.aliases import JsonObject
from diffchain.fields.pattern import FarField
from diffchain.fields.power import Power
from diffchain.jobs.check import WARNINGS
from diffchain.jobs.output import Output
from diffchain.spec.keys import Values
from diffchain.spec.parameters import label
from diffchain.spec.tables import ErrorsTable
from diffchain.spec.units import unit_of

Samples = Float[np.ndarray, " samples"]


class Report:
    """A summary and its arrays, to which each study of a device adds its own."""

    def __init__(self, output: Output, entries: JsonObject) -> None:
        self.output, self.arrays = output, xarray.Dataset()
        self.summary: JsonObject = {"warnings": []} | entries

    def add(self, entries: JsonObject) -> None:
        """Add summary entries. Their `warnings` go after those so far."""
        self.summary |= entries | {
            "warnings": self.summary["warnings"] + entries.get("warnings", [])
        }

    def warn(self, *warnings: str) -> None:
        self.add({"warnings": list(warnings)})

    def add_check(self, entry: JsonObject, warnings: Mapping[str, str] = WARNINGS) -> None:
        """Add the independent check, with the warning that its verdict calls for."""
        self.summary["check"] = entry | {"agrees": entry["verdict"] == "agrees"}
        if entry["verdict"] in warnings:
            self.warn(warnings[entry["verdict"]])

    def add_failed_check(self, entry: JsonObject, error: Exception) -> None:
        nothing = {"independent_objective": None, "difference": None, "verdict": "unresolved"}
        warning = f"The independent check failed to run. {error}"
        self.add_check(entry | nothing, {"unresolved": warning})

    def add_radiation(self, found: FarField | Power, values: Values, unit: float = 1.0) -> None:
        """Add the shares of the power `unit` that go into the host and into the substrate."""
        if not found.ok or found.substrate is None:
            return self.warn(f"The radiated power could not be computed. {found.message}")
        below, whole = float(found.substrate) / unit, float(found.radiated) / unit
        place = {"wavelength_nm": values["wavelength"]} if "wavelength" in values else {}
        self.summary["radiated"] = {"host": whole - below, "substrate": below} | place

    def add_errors(self, errors: ErrorsTable, designs: dict[str, Samples], maximize: bool) -> None:
        """Add the spread of the "final" design under errors, and of others. NaN is a refusal."""
        worst, best = (np.min, np.max) if maximize else (np.max, np.min)
        statistics: dict[str, Callable[[Samples], float]] = {
            "median": np.median,
            "worst": worst,
            "best": best,
        }
        found = {}
        for name, samples in designs.items():
            self.arrays[f"{name}_with_errors"] = "sample", samples
            good = samples[~np.isnan(samples)]
            found[name] = {key: of(good) if good.size else None for key, of in statistics.items()}
            found[name]["failed"] = samples.size - good.size
        sigma = {label(self.output.spec.tables, name): v for name, v in errors.sigma.items()}
        if (unit := unit_of(errors.sigma.get("wavelength"))).reciprocal:
            sigma[unit.key] = unit.from_nm(sigma.pop("wavelength_nm"))
        self.summary["errors"] = {"sigma": sigma, "samples": errors.samples} | found.pop("final")
        self.summary["errors"] |= found
