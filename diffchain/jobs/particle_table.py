"""The table of a design's particles: where each stands, and its sizes."""

import csv

import numpy as np

from diffchain._base.aliases import JsonObject
from diffchain._base.files import atomic
from diffchain.jobs.output import PARTICLES, Output
from diffchain.spec.keys import Values
from diffchain.spec.parameters import is_length, units_of
from diffchain.spec.placed import Placed
from diffchain.spec.units import Unit

FORMAT_VERSION = 1
_REPEATS = {(): "no", (1,): "+z", (-1,): "-z", (-1, 1): "both"}


def write_particles(output: Output, variables: Values) -> JsonObject:
    """Write the particles of the design with these `variables`, and return the summary's entry."""
    tables = output.spec.tables
    placed = Placed.of(tables, variables)
    runs = [placed.runs[index] for index in placed.run]
    lengths = dict(zip("xyz", placed.centres.T, strict=True))
    lengths |= {key: v for key, v in placed.values.items() if is_length(tables, key)}
    lengths["period"] = np.array([run.period for run in runs])
    numbers = {f"{key}_periods": v for key, v in lengths.items()}
    if is_length(tables, "gap"):
        units = units_of(tables).length, Unit()
        numbers = {
            f"{k}_{unit.name}": unit.from_nm(v) for unit in units for k, v in lengths.items()
        }
    numbers |= {key: v for key, v in placed.values.items() if key not in lengths}
    with (
        atomic(output.folder / PARTICLES) as partial,
        partial.open("w", encoding="utf-8", newline="") as file,
    ):
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["part", "site", "repeats", *numbers])
        for run, site, *row in zip(runs, placed.site, *numbers.values(), strict=True):
            table.writerow([run.name, site, _REPEATS[run.ways], *(f"{x:.15g}" for x in row)])
    repeats = {run.name: _REPEATS[run.ways] for run in placed.runs}
    return {"format_version": FORMAT_VERSION, "rows": len(runs), "repeats": repeats}
